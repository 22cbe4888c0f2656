//! The request is paid for and on its way to the upstream, whose response has not begun.

use std::time::Duration;

use http::{HeaderMap, StatusCode};

use super::settled::{self, CutOff, Settled};
use crate::admission::body_override::{BodyWatch, HeadWatch};
use crate::admission::charges::Charges;
use crate::admission::context::Context;
use crate::admission::destination;
use crate::admission::holds::Holds;
use crate::admission::idempotency::Claim;
use crate::admission::pricing;
use crate::admission::reply::{Reply, Responder};
use crate::admission::reserves::{self, Reserve, Settling};
use crate::admission::response::Sizes;
use crate::admission::stream_usage::StreamUsage;
use crate::admission::upload::MeteredUpload;
use crate::admission::values::{Invalid, RequestValues};
use crate::config::{OnFailure, UpstreamSettings};
use crate::limit::Micros;
use crate::policy::{BuiltIn, Source, Unroutable};
use crate::store::Meter;
use crate::telemetry::metrics::Outcome;

/// Why a forwarded request has no response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The upstream never got it.
    Unreached,
    /// The upstream may have got it, and then broke off.
    Broken,
    TimedOut,
}

/// What is left to do after the decision. Most requests have none of it.
#[derive(Default)]
pub(super) struct Obligations<'a> {
    /// An index into the upstreams.
    upstream: usize,
    pub holds: Option<Box<Holds<'a>>>,
    pub claim: Option<Box<Claim<'a>>>,
    pub auth_failures_by_value: Vec<Meter<'a>>,
    stream_usage: Option<Box<StreamUsage>>,
    upload: Option<Box<MeteredUpload>>,
    body_watch: Option<Box<BodyWatch>>,
    head_watch: Option<Box<HeadWatch>>,
}

impl<'a> Obligations<'a> {
    pub fn only_forward(upstream: usize) -> Self {
        Self { upstream, ..Self::default() }
    }

    pub fn of(values: &RequestValues<'a, '_>, body_watch: Option<Box<BodyWatch>>) -> Result<Self, Invalid> {
        Ok(Self {
            upstream: destination::of_route(values.context, values.context.route())?,
            head_watch: HeadWatch::of(values.context, values.content.headers)?,
            holds: Holds::of(values)?,
            auth_failures_by_value: pricing::auth_failures_by_value(values)?,
            stream_usage: StreamUsage::of(values)?,
            upload: MeteredUpload::of(values.context, values.content.length),
            body_watch,
            claim: None,
        })
    }
}

/// It ends with [`Responding::begin`](super::Responding::begin), [`fail`](Self::fail) or [`abandon`](Self::abandon).
#[must_use]
pub struct Admitted<'a> {
    pub(super) charges: Box<Charges<'a>>,
    pub(super) obligations: Obligations<'a>,
    pub(super) context: Box<Context<'a>>,
    pub(super) outcome: Outcome,
    upload_is_broken: bool,
    uploaded_bytes: u64,
    /// Noted only where a formula may ask for it.
    admitted_at: Micros,
}

impl<'a> Admitted<'a> {
    pub(super) fn new(
        context: Box<Context<'a>>,
        charges: Box<Charges<'a>>,
        outcome: Outcome,
        obligations: Obligations<'a>,
    ) -> Self {
        settled::count(&context, &charges, outcome);
        let admitted_at = context.quotes.get().map_or(0, |_| context.limiter.clock.now());
        Self { context, charges, outcome, obligations, upload_is_broken: false, uploaded_bytes: 0, admitted_at }
    }

    pub fn context(&self) -> &Context<'a> {
        &self.context
    }

    pub fn upstream(&self) -> &'a UpstreamSettings {
        &self.context.limiter.settings.upstreams[self.obligations.upstream]
    }

    /// For a simulation, whose response comes at once: `{response.seconds}` will be this much more.
    pub fn backdate(&mut self, by: Duration) {
        self.admitted_at -= Micros::try_from(by.as_micros()).unwrap_or(Micros::MAX).min(self.admitted_at);
    }

    pub fn outcome(&self) -> Outcome {
        self.outcome
    }

    pub fn settles_by_response_body(&self) -> bool {
        self.reserves().any(|reserve| reserve.is_in_body())
    }

    /// Whether a stream of events gives the same amounts as one document.
    pub fn settles_by_events_too(&self) -> bool {
        self.reserves().filter(Reserve::is_in_body).all(|reserve| reserve.may_come_as_events())
    }

    pub fn reads_response_body(&self) -> bool {
        self.settles_by_response_body() || self.context.route().sources().any(Source::in_response_body)
    }

    /// What the upstream gets in place of the client's body, which has then been read whole.
    pub fn changed_body(&self) -> Option<&[u8]> {
        self.obligations.stream_usage.as_ref().map(|stream_usage| &stream_usage.body[..])
    }

    /// Whether the gateway has asked for a usage chunk that the client did not.
    pub fn hides_usage_chunk(&self) -> bool {
        self.obligations.stream_usage.as_ref().is_some_and(|stream_usage| stream_usage.hides_chunk)
    }

    pub fn takes_hold(&self) -> bool {
        self.context.route().hold.is_some()
    }

    /// Whether the upstream's response must be awaited even when the client has left.
    pub fn outlives_client(&self) -> bool {
        self.obligations.holds.is_some() || self.obligations.claim.is_some() || self.reserves().next().is_some()
    }

    /// Call it with each part of the request's body before that is forwarded. After a cut-off,
    /// what the upstream already has stays paid for.
    pub async fn uploading(&mut self, chunk: &[u8], ends: bool) -> Option<CutOff> {
        self.uploaded_bytes += chunk.len() as u64;
        let Obligations { head_watch, body_watch, claim, upload, .. } = &mut self.obligations;
        let reason = if head_watch.as_mut().is_some_and(|watch| watch.finds_head(chunk, ends)) {
            Some(HeadWatch::REASON)
        } else {
            let is_late = body_watch.as_mut().is_some_and(|watch| watch.finds_late_field(chunk));
            is_late.then(|| Unroutable::UnreadableOverride.reason())
        };
        let refusal = if let Some(reason) = reason {
            self.outcome = Outcome::BadRequest;
            Some(CutOff::Invalid(reason))
        } else {
            claim.iter_mut().for_each(|claim| claim.observe_request(chunk, ends));
            if upload.is_some() { Box::pin(self.meter_upload(chunk.len(), ends)).await } else { None }
        };
        self.upload_is_broken |= refusal.is_some();
        refusal
    }

    /// The client has left, stalled or sent a malformed chunk before its body ended. What it has spent
    /// stays spent, whatever the upstream makes of the part.
    pub fn upload_broke(&mut self) {
        self.upload_is_broken = true;
    }

    pub fn upload_is_broken(&self) -> bool {
        self.upload_is_broken
    }

    /// The request's idempotency key, while it has one.
    pub fn claim(&mut self) -> Option<&mut Claim<'a>> {
        self.obligations.claim.as_deref_mut()
    }

    /// No response came. The status that the client gets counts for `refund_status`.
    pub async fn fail(mut self, failure: Failure) -> (Box<Reply<'a>>, Settled<'a>) {
        let (status, reply, reason) = match failure {
            Failure::Unreached => (StatusCode::BAD_GATEWAY, BuiltIn::BadGateway, "The API cannot be reached."),
            Failure::Broken => (StatusCode::BAD_GATEWAY, BuiltIn::BadGateway, "The API gave no valid answer."),
            Failure::TimedOut => {
                (StatusCode::GATEWAY_TIMEOUT, BuiltIn::GatewayTimeout, "The API did not answer in time.")
            }
        };
        let is_refunded = |meter: &Meter| meter.limit.refund.covers(status, &HeaderMap::new());
        self.charges.refund(|meter| failure == Failure::Unreached || is_refunded(meter)).await;
        let settled = self.abandon().await;
        (settled.responder().built_in(reply, reason), settled)
    }

    /// No response will come, and the reserves stand.
    pub async fn abandon(mut self) -> Settled<'a> {
        if self.upload_is_broken {
            self.charges.refund_hold().await;
        }
        let mut settling = Settling::default();
        settling.settle(&self.context, &mut self.charges, None).await;
        if let Some(holds) = &self.obligations.holds {
            holds.keep_unnamed(&mut self.charges, "the upstream gave no answer");
        }
        self.charges.leave_slots();
        Settled::new(self.charges, self.context, self.outcome).with_unsettled(settling.unsettled)
    }

    pub(super) fn reserves(&self) -> impl Iterator<Item = Reserve<'_>> {
        reserves::of(&self.context, &self.charges)
    }

    pub(super) fn sizes(&self, response_bytes: u64) -> Sizes {
        let micros = u64::try_from(self.context.limiter.clock.now() - self.admitted_at).unwrap_or(0);
        Sizes { request_bytes: self.uploaded_bytes, response_bytes, duration: Duration::from_micros(micros) }
    }

    pub(super) fn responder(&self) -> Responder<'_, 'a> {
        Responder::new(&self.context, &self.charges, self.outcome)
    }

    async fn meter_upload(&mut self, bytes: usize, ends: bool) -> Option<CutOff> {
        let (context, charges, upload) = (&*self.context, &mut *self.charges, self.obligations.upload.as_mut()?);
        let paid = match upload.add(bytes) {
            Some(unpaid) => upload.pay(context, charges, unpaid).await,
            None => Ok(true),
        };
        match paid {
            Ok(false) => {
                charges.choose_refuser();
                charges.count_refusals(&context.account);
                self.outcome = Outcome::Limited;
                settled::remember_refusal(self.responder());
                Some(CutOff::Limited)
            }
            Err(_) if context.limiter.settings.store.on_failure == OnFailure::Closed => {
                self.outcome = Outcome::Unavailable;
                Some(CutOff::Unavailable)
            }
            _ if ends => {
                upload.end(context, charges).await;
                None
            }
            _ => None,
        }
    }
}
