//! The upstream's head has come, and its body passes.

use std::borrow::Borrow;
use std::ops::{Deref, DerefMut};

use bytes::Bytes;
use http::{HeaderMap, StatusCode};

use super::admitted::Admitted;
use super::settled::Settled;
use crate::admission::capture::Capture;
use crate::admission::charges::Correction;
use crate::admission::reply::Headers;
use crate::admission::reserves::{Reserve, Settling};
use crate::admission::response::{Moment, Seen};
use crate::extract::response::UsageFilter;
use crate::policy::formula::{Measure, Want};
use crate::policy::{ResponseValue, Source, Trigger};
use crate::store::{Amendment, Change, Meter};
use crate::telemetry::metrics::Outcome;

/// It ends with [`finish`](Self::finish).
#[must_use]
pub struct Responding<'a> {
    /// Its upload may still be running. It is only lent, so it cannot be ended another way.
    request: Admitted<'a>,
    /// While the response's body is wanted.
    capture: Option<Box<Capture>>,
    settling: Settling,
}

impl<'a> Responding<'a> {
    /// Refunds, and settles what the head is enough for. `headers` are borrowed only if a rule reads them.
    pub async fn begin(mut request: Admitted<'a>, status: StatusCode, headers: &impl Borrow<HeaderMap>) -> Self {
        let may_refund = !request.upload_is_broken();
        let refunds = request.charges.take_refunds(|meter| may_refund && meter.limit.refund.covers(status, headers));
        let is_auth_failure = matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN);
        let has_work =
            !refunds.is_empty() || is_auth_failure || request.outlives_client() || request.hides_usage_chunk();
        let mut responding = Self { request, capture: None, settling: Settling::default() };
        if has_work {
            let headers = headers.borrow();
            let seen = Seen::head(status, headers);
            Box::pin(async {
                responding.take_status(&refunds, is_auth_failure, seen).await;
                responding.start_capture(status, headers);
            })
            .await;
        }
        responding
    }

    /// For a gRPC response, whose status follows its body. Call [`take_trailers`](Self::take_trailers) before
    /// [`finish`](Self::finish).
    pub fn begin_without_status(request: Admitted<'a>, headers: &HeaderMap) -> Self {
        let mut responding = Self { request, capture: None, settling: Settling::default() };
        if responding.outlives_client() {
            responding.start_capture(StatusCode::OK, headers);
            let awaits_trailers =
                responding.obligations.holds.is_some() || responding.reserves().any(|it| it.is_known_at_head());
            let capture = responding.capture.get_or_insert_with(|| Capture::new(StatusCode::OK, headers, None));
            capture.awaits_trailers = awaits_trailers;
        }
        responding
    }

    /// Does what [`begin`](Self::begin) does with a head. `status` is `None` if the call's ending may be the client's
    /// doing. It then counts as a success, whose response cannot be repeated.
    pub async fn take_trailers(
        &mut self,
        status: Option<StatusCode>,
        headers: &HeaderMap,
        trailers: Option<&HeaderMap>,
    ) {
        let may_refund = status.is_some() && !self.upload_is_broken();
        self.settling.lacks_trailers = status.is_none();
        let status = status.unwrap_or(StatusCode::OK);
        let is_auth_failure = matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN);
        let is_refunded = |meter: &Meter| {
            may_refund && [headers].into_iter().chain(trailers).any(|fields| meter.limit.refund.covers(status, fields))
        };
        let refunds = self.request.charges.take_refunds(is_refunded);
        if refunds.is_empty() && !is_auth_failure && self.capture.is_none() {
            return;
        }
        let mut fields = headers.clone();
        trailers.into_iter().flatten().for_each(|(name, value)| _ = fields.try_append(name, value.clone()));
        self.take_status(&refunds, is_auth_failure, Seen::head(status, &fields)).await;
        if let Some((claim, trailers)) = self.request.claim().zip(trailers) {
            claim.observe_trailers(trailers);
        }
        if let Some(capture) = &mut self.capture {
            (capture.status, capture.headers) = (status, fields);
            capture.copy.take_if(|_| self.settling.lacks_trailers);
        }
    }

    /// What to set on the upstream's response, which has the headers `upstream`.
    pub fn response_headers(&self, upstream: &impl Borrow<HeaderMap>) -> Headers<'a> {
        self.request.responder().response_headers(upstream)
    }

    /// Whether [`pass`](Self::pass) still has a use for the response's body.
    pub fn wants_response_body(&self) -> bool {
        self.capture.as_ref().is_some_and(|capture| capture.wants_more())
    }

    /// Whether the response's body must go through [`pass`](Self::pass).
    pub fn observes_body(&self) -> bool {
        self.capture.is_some()
    }

    /// Whether the client may get fewer bytes than the upstream sends.
    pub fn shortens_body(&self) -> bool {
        self.capture.as_ref().is_some_and(|capture| capture.filter.is_some())
    }

    /// Takes a part of the response's body, and returns what the client gets of it.
    pub fn pass(&mut self, chunk: Bytes, ends: bool) -> Bytes {
        match &mut self.capture {
            Some(capture) => capture.pass(chunk, ends),
            None => chunk,
        }
    }

    /// Takes a part of a body that no client gets.
    pub fn observe(&mut self, chunk: &[u8]) {
        self.capture.iter_mut().for_each(|capture| _ = capture.pass(Bytes::copy_from_slice(chunk), false));
    }

    /// Counts bytes that are not read, such as those of a WebSocket.
    pub fn observe_length(&mut self, bytes: u64) {
        self.capture.iter_mut().for_each(|capture| capture.bytes += bytes);
    }

    /// Call it before the client gets what has passed. It may stop reading at a stream's last event, and
    /// its next request must find the charge settled.
    pub async fn settle_if_over(&mut self) {
        if self.capture.as_mut().is_some_and(|capture| std::mem::take(&mut capture.is_over)) {
            Box::pin(self.take_last_event()).await;
        }
    }

    /// The rest of the response will not be read, for a reason that lies with the client. What has been
    /// read can then only raise a charge.
    pub fn give_up(&mut self) {
        self.capture.iter_mut().for_each(|capture| capture.was_given_up = !capture.ends_with_client());
    }

    /// The response has ended, `whole` or not. Call it before the client gets the last byte, so that
    /// its next request finds everything settled.
    pub async fn finish(mut self, whole: bool) -> Settled<'a> {
        if let Some(capture) = self.capture.take() {
            Box::pin(self.take_body(capture, whole)).await;
        }
        let Admitted { mut charges, context, outcome, obligations, .. } = self.request;
        charges.leave_slots();
        Settled::new(charges, context, outcome).with_unsettled(self.settling.unsettled).with_claim(obligations.claim)
    }

    async fn take_status(&mut self, refunds: &[Correction<'_>], is_auth_failure: bool, seen: Seen<'_>) {
        self.request.charges.correct(refunds).await;
        if is_auth_failure && self.request.outcome == Outcome::Allowed {
            self.count_auth_failure().await;
        }
        self.settle(seen).await;
        self.request.obligations.claim.take_if(|claim| !claim.is_worth_keeping(seen.status));
    }

    fn start_capture(&mut self, status: StatusCode, headers: &HeaderMap) {
        let claim = &self.request.obligations.claim;
        let largest_copy = claim.is_some().then_some(self.request.context.limiter.settings.store.replays.response);
        let wants = self.wants(status.is_success());
        let filter = self.request.hides_usage_chunk().then(|| UsageFilter::new(status, headers)).flatten();
        if !wants.is_empty() || largest_copy.is_some() || filter.is_some() {
            let mut capture = Capture::new(status, headers, largest_copy);
            capture.look_for(&wants);
            capture.filter = filter;
            self.capture = Some(capture);
        }
    }

    async fn take_last_event(&mut self) {
        let Some(capture) = self.capture.as_deref_mut() else { return };
        let sizes = capture.is_measured.then(|| self.request.sizes(capture.bytes));
        let Capture { status, headers, reader, folds, .. } = capture;
        let body = reader.as_mut().map(|reader| reader.so_far());
        let seen = Seen { moment: Moment::LastEvent, status: *status, headers, body, folds, sizes };
        self.settling.settle(&self.request.context, &mut self.request.charges, Some(seen)).await;
    }

    async fn take_body(&mut self, capture: Box<Capture>, whole: bool) {
        let sizes = capture.is_measured.then(|| self.request.sizes(capture.bytes));
        let Capture { status, headers, reader, folds, copy, was_given_up, .. } = *capture;
        let moment = if was_given_up { Moment::GivenUp } else { Moment::End };
        let body = reader.map(|reader| reader.finish(whole));
        self.settle(Seen { moment, status, headers: &headers, body: body.as_ref(), folds: &folds, sizes }).await;
        if let Some(claim) = self.request.obligations.claim.take() {
            let response = (status, &headers, copy.filter(|_| whole));
            self.request.obligations.claim = claim.keep(response, !self.request.upload_is_broken()).await;
        }
    }

    async fn settle(&mut self, seen: Seen<'_>) {
        let Admitted { context, charges, obligations, .. } = &mut self.request;
        self.settling.settle(context, charges, Some(seen)).await;
        if let Some(holds) = obligations.holds.as_ref().filter(|_| seen.moment == Moment::Head || seen.body.is_some()) {
            holds.settle(charges, seen).await;
        }
    }

    async fn count_auth_failure(&mut self) {
        let Admitted { context, charges, obligations, .. } = &mut self.request;
        let mut meters = std::mem::take(&mut obligations.auth_failures_by_value);
        let others = context.limits_on(Trigger::AuthFailure).filter(|limit| !limit.per.needs_request());
        meters.extend(others.map(|limit| context.account.meter(limit)));
        let spend = |meter| Amendment { meter, change: Change::Spend { amount: 1 } };
        charges.amend(&meters.iter().map(spend).collect::<Vec<_>>()).await;
    }

    /// Of the body. Only a success names or releases a hold.
    fn wants(&self, is_success: bool) -> Vec<Want<'_>> {
        let of_holds =
            self.request.context.route().sources().filter(|_| is_success).filter_map(|source| match source {
                Source::Response(ResponseValue::Body(path)) => Some(Want::Field(path, Measure::Scalar)),
                _ => None,
            });
        self.request.reserves().flat_map(Reserve::wants).filter(|want| *want != Want::Head).chain(of_holds).collect()
    }
}

impl<'a> Deref for Responding<'a> {
    type Target = Admitted<'a>;

    fn deref(&self) -> &Admitted<'a> {
        &self.request
    }
}

impl<'a> DerefMut for Responding<'a> {
    fn deref_mut(&mut self) -> &mut Admitted<'a> {
        &mut self.request
    }
}
