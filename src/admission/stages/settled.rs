//! Nothing more is charged. What is left describes the request, for its headers and the logs.

use std::borrow::Borrow;

use http::HeaderMap;

use crate::admission::account::Account;
use crate::admission::charges::Charges;
use crate::admission::context::Context;
use crate::admission::idempotency::Claim;
use crate::admission::pricing;
use crate::admission::reply::{Headers, Reply, Responder};
use crate::admission::reserves::Unsettled;
use crate::policy::{BuiltIn, Limit};
use crate::store::{Charge, Entry};
use crate::telemetry::metrics::Outcome;
use crate::telemetry::refusals::{self, Refusal};

/// Why the rest of an upload or a gRPC call is refused.
#[derive(Clone, Copy)]
pub enum CutOff {
    Invalid(&'static str),
    Limited,
    Unavailable,
    PastDeadline,
}

pub struct Settled<'a> {
    pub(super) charges: Box<Charges<'a>>,
    /// Only one whose response ended before the request did.
    claim: Option<Box<Claim<'a>>>,
    context: Box<Context<'a>>,
    outcome: Outcome,
    unsettled: Vec<Unsettled>,
}

impl<'a> Settled<'a> {
    pub(super) fn new(charges: Box<Charges<'a>>, context: Box<Context<'a>>, outcome: Outcome) -> Self {
        Self { charges, claim: None, context, outcome, unsettled: Vec::new() }
    }

    pub(super) fn with_unsettled(self, unsettled: Vec<Unsettled>) -> Self {
        Self { unsettled, ..self }
    }

    pub(super) fn with_claim(self, claim: Option<Box<Claim<'a>>>) -> Self {
        Self { claim, ..self }
    }

    pub(super) async fn refunded(mut self) -> Self {
        self.charges.refund(|_| true).await;
        self.charges.leave_slots();
        self
    }

    pub fn context(&self) -> &Context<'a> {
        &self.context
    }

    pub fn outcome(&self) -> Outcome {
        self.outcome
    }

    /// The limit whose reply was sent.
    pub fn refused_by(&self) -> Option<&'a Limit> {
        self.charges.refusing_limit()
    }

    /// The seconds until this refused request would pass, if waiting helps.
    pub fn retry_after(&self) -> Option<u64> {
        self.responder().retry_after()
    }

    /// Each limit that the store was asked about, with its state as last seen.
    pub fn readings(&self) -> impl Iterator<Item = (&Charge<'a>, &Entry)> {
        self.charges.iter()
    }

    /// The name of each limit whose reserve was billed, with the reason.
    pub fn unsettled_limits(&self) -> impl Iterator<Item = (&str, &'static str)> {
        self.unsettled.iter().map(|(index, why)| (self.charges.charge(*index).meter.limit.name.as_str(), why.name()))
    }

    /// What to set on the upstream's response, which has the headers `upstream`.
    pub fn response_headers(&self, upstream: &impl Borrow<HeaderMap>) -> Headers<'a> {
        self.responder().response_headers(upstream)
    }

    /// It is written last, so that its headers show what was given back.
    pub fn cut_off_reply(&self, cause: CutOff) -> Box<Reply<'a>> {
        match cause {
            CutOff::Invalid(reason) => self.responder().built_in(BuiltIn::BadRequest, reason),
            CutOff::Limited => self.responder().refusal(),
            CutOff::Unavailable => self.responder().unavailable(),
            CutOff::PastDeadline => {
                self.responder().built_in(BuiltIn::GatewayTimeout, "The call's deadline has passed.")
            }
        }
    }

    /// For a body that broke off in invalid framing. It does not show whether the credential was good.
    pub fn malformed_body_reply(&self) -> Box<Reply<'a>> {
        let account = &Account::anonymous(self.context.limiter, self.context.request.client);
        let responder = Responder { account, ..self.responder() };
        responder.built_in(BuiltIn::BadRequest, "The body is not in valid chunked encoding.")
    }

    /// An idempotency key whose response waits for the rest of the request's body.
    pub fn take_claim(&mut self) -> Option<Box<Claim<'a>>> {
        self.claim.take()
    }

    pub(super) fn responder(&self) -> Responder<'_, 'a> {
        Responder::new(&self.context, &self.charges, self.outcome)
    }
}

/// A reply that costs nothing and has the caller's limit headers, unless a charge added so far refuses.
pub(super) async fn free_reply<'a>(
    context: &Context<'a>,
    charges: &mut Charges<'a>,
    outcome: Outcome,
    write: impl FnOnce(Responder<'_, 'a>) -> Box<Reply<'a>>,
) -> (Outcome, Box<Reply<'a>>) {
    pricing::add_standing_limits(charges, context);
    // Such a reply is right with or without the store.
    match charges.decide(&context.account, context.route()).await {
        Ok(false) => (Outcome::Limited, Responder::new(context, charges, Outcome::Limited).refusal()),
        _ => (outcome, write(Responder::new(context, charges, outcome))),
    }
}

/// Once for each request that gets a verdict.
pub(super) fn count<'a>(context: &Context<'a>, charges: &Charges<'a>, outcome: Outcome) {
    context.limiter.metrics.request(outcome, context.account.own_plan_id(), context.pattern_index());
    if matches!(outcome, Outcome::Limited | Outcome::Forbidden) {
        remember_refusal(Responder::new(context, charges, outcome));
    }
}

pub(super) fn remember_refusal(responder: Responder) {
    let Responder { context, charges, outcome, .. } = responder;
    let Some(caller) = context.caller() else { return };
    let limit = |index| Some((charges.charge(index).meter.limit.name.as_str().into(), *charges.reading(index)?));
    let now = context.limiter.clock.now();
    let refusal = || Refusal {
        at: now,
        request_id: context.request_id().map(Into::into),
        outcome,
        method: refusals::shortened(context.request.method.as_str()),
        path: refusals::shortened(context.request.path),
        key_id: caller.key_id.clone(),
        user: caller.user.clone(),
        plan: context.account.plan().name.as_str().into(),
        limit: charges.refused_by().and_then(limit),
        retry_after: responder.retry_after(),
        reason: context.denial().map(|denial| denial.reason),
    };
    refusals::record(&caller.tenant, now, refusal);
}
