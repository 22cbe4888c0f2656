//! The charges are known, and nothing is spent yet.

use std::sync::Arc;

use super::admitted::{Admitted, Failure, Obligations};
use super::repeat::{Conflict, Repeat};
use super::settled::{self, Settled};
use crate::admission::account::Account;
use crate::admission::charges::Charges;
use crate::admission::context::{Context, Denial};
use crate::admission::lockout;
use crate::admission::reply::{self, Reply, Responder};
use crate::admission::request::Content;
use crate::admission::values::Invalid;
use crate::auth::NO_KEYS;
use crate::config::OnFailure;
use crate::policy::{BuiltIn, LimitId, OwnReply};
use crate::store::Replay;
use crate::telemetry::metrics::Outcome;

#[must_use]
pub enum Verdict<'a> {
    Forward(Admitted<'a>),
    Reply(Box<Reply<'a>>, Settled<'a>),
    Repeat(Box<Repeat<'a>>),
}

impl<'a> Verdict<'a> {
    /// The shadow limits that would have refused it.
    pub fn shadow_refusals(&self) -> impl Iterator<Item = LimitId> {
        let charges = match self {
            Self::Forward(admitted) => &admitted.charges,
            Self::Reply(_, settled) => &settled.charges,
            Self::Repeat(repeat) => &repeat.charges,
        };
        let would_refuse = charges.iter().filter(|(charge, entry)| charge.meter.limit.shadow && !entry.reading.fits());
        would_refuse.map(|(charge, _)| charge.meter.limit.id)
    }

    /// Gives back all that was spent.
    pub async fn undo(self) -> Settled<'a> {
        match self {
            Self::Forward(admitted) => admitted.fail(Failure::Unreached).await.1,
            Self::Reply(_, settled) => settled.refunded().await,
            Self::Repeat(repeat) => repeat.abandon(),
        }
    }
}

pub(super) struct Priced<'a> {
    pub context: Box<Context<'a>>,
    pub charges: Box<Charges<'a>>,
    pub purpose: Purpose<'a>,
}

/// What is to be done unless a limit refuses.
pub(super) enum Purpose<'a> {
    Forward(Obligations<'a>),
    /// The store has failed already.
    ForwardWithoutStore(Obligations<'a>),
    /// To the upstream with this index.
    ForwardPreflight(usize),
    Reply(ReplyKind),
}

pub(super) enum ReplyKind {
    Preflight,
    Own(OwnReply),
    Denial(Denial),
    Invalid(Invalid),
    /// The token may be good, so this is our failure and not the caller's.
    NoSigningKeys,
    Repeat(Arc<Replay>),
    Conflict(Conflict),
}

/// A reply, with what the metrics call it.
type Response<'a> = (Outcome, Box<Reply<'a>>);

impl<'a> Priced<'a> {
    pub async fn decide(self, content: Content<'_>) -> Verdict<'a> {
        let Self { context, mut charges, purpose } = self;
        let (decided, obligations) = match purpose {
            Purpose::Forward(obligations) => {
                (charges.decide(&context.account, context.route()).await.ok(), obligations)
            }
            Purpose::ForwardWithoutStore(obligations) => (None, obligations),
            Purpose::ForwardPreflight(upstream) => {
                let obligations = Obligations::only_forward(upstream);
                return Verdict::Forward(Admitted::new(context, charges, Outcome::Preflight, obligations));
            }
            Purpose::Reply(kind) => return Box::pin(reply(context, charges, kind, content)).await,
        };
        let may_go_uncounted = || context.limiter.settings.store.on_failure == OnFailure::Open || context.route().free;
        let outcome = match decided {
            Some(true) => Outcome::Allowed,
            None if may_go_uncounted() => Outcome::Uncounted,
            _ => {
                drop(obligations);
                let response = refusal(&context, &charges, decided.is_some());
                return conclude(context, charges, response, content).await;
            }
        };
        Verdict::Forward(Admitted::new(context, charges, outcome, obligations))
    }
}

async fn reply<'a>(
    context: Box<Context<'a>>,
    mut charges: Box<Charges<'a>>,
    kind: ReplyKind,
    content: Content<'_>,
) -> Verdict<'a> {
    let response = match kind {
        ReplyKind::Preflight => (Outcome::Preflight, reply::preflight_reply(&context, content.headers).into()),
        ReplyKind::Own(own_reply) => own(&context, &mut charges, own_reply).await,
        ReplyKind::Denial(Denial { outcome, reply, reason }) => {
            settled::free_reply(&context, &mut charges, outcome, |it| it.built_in(reply, reason)).await
        }
        ReplyKind::Conflict((reply, reason)) => {
            settled::free_reply(&context, &mut charges, Outcome::Conflict, |it| it.built_in(reply, reason)).await
        }
        ReplyKind::Invalid(invalid) => rejection(&context, &mut charges, invalid).await,
        ReplyKind::NoSigningKeys => {
            let responder = Responder::new(&context, &charges, Outcome::Unavailable);
            (Outcome::Unavailable, responder.built_in(BuiltIn::Unavailable, NO_KEYS))
        }
        ReplyKind::Repeat(earlier) => {
            return match locked_out(&context, &charges, Outcome::Replayed, content).await {
                Some((charges, reply)) => counted(context, charges, (Outcome::Limited, reply)),
                None => Verdict::Repeat(Box::new(Repeat::new(context, charges, earlier, content.headers))),
            };
        }
    };
    conclude(context, charges, response, content).await
}

/// A limit's, if the store has decided, and else a 503.
fn refusal<'a>(context: &Context<'a>, charges: &Charges<'a>, was_decided: bool) -> Response<'a> {
    match was_decided {
        true => (Outcome::Limited, Responder::new(context, charges, Outcome::Limited).refusal()),
        false => (Outcome::Unavailable, Responder::new(context, charges, Outcome::Unavailable).unavailable()),
    }
}

async fn own<'a>(context: &Context<'a>, charges: &mut Charges<'a>, own_reply: OwnReply) -> Response<'a> {
    let decided = charges.decide(&context.account, context.route()).await.ok();
    let responder = |outcome| Responder::new(context, charges, outcome);
    match own_reply {
        _ if decided != Some(true) => refusal(context, charges, decided.is_some()),
        OwnReply::Usage => {
            (Outcome::Answered, responder(Outcome::Answered).usage_reply(|limit| reply::is_in_usage(limit, context)))
        }
        OwnReply::Named { reply, of } => {
            let outcome = if reply == BuiltIn::NotFound.id() { Outcome::NotFound } else { Outcome::Answered };
            (outcome, responder(outcome).named(reply, of.and_then(|limit| charges.index_of(limit))))
        }
    }
}

async fn rejection<'a>(context: &Context<'a>, charges: &mut Charges<'a>, invalid: Invalid) -> Response<'a> {
    let (outcome, write) = (Outcome::BadRequest, |it: Responder<'_, 'a>| it.built_in(invalid.reply, &invalid.reason));
    // A 400 counts as no auth failure, so it must not tell a good credential from a bad one.
    if context.limiter.policy.has_lockout() {
        let account = &Account::anonymous(context.limiter, context.request.client);
        return (outcome, write(Responder { context, account, charges, outcome }));
    }
    settled::free_reply(context, charges, outcome, write).await
}

/// Every reply passes here, so that a lockout can replace it.
async fn conclude<'a>(
    context: Box<Context<'a>>,
    charges: Box<Charges<'a>>,
    response: Response<'a>,
    content: Content<'_>,
) -> Verdict<'a> {
    match locked_out(&context, &charges, response.0, content).await {
        Some((charges, reply)) => counted(context, charges, (Outcome::Limited, reply)),
        None => counted(context, charges, response),
    }
}

/// A preflight looks at no credential, and without it a page could not read the refusal.
async fn locked_out<'a>(
    context: &Context<'a>,
    charges: &Charges<'a>,
    outcome: Outcome,
    content: Content<'_>,
) -> Option<(Box<Charges<'a>>, Box<Reply<'a>>)> {
    if !context.limiter.policy.has_lockout() || outcome == Outcome::Preflight {
        return None;
    }
    Box::pin(lockout::refusal(context, charges, content)).await
}

fn counted<'a>(context: Box<Context<'a>>, charges: Box<Charges<'a>>, (outcome, reply): Response<'a>) -> Verdict<'a> {
    settled::count(&context, &charges, outcome);
    Verdict::Reply(reply, Settled::new(charges, context, outcome))
}
