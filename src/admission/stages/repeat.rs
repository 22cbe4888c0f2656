//! A request with the key and the head of an earlier one. Only its body tells whether it is the same.

use std::sync::Arc;

use http::HeaderMap;

use super::settled::{self, Settled};
use crate::admission::body_digest::BodyDigest;
use crate::admission::charges::Charges;
use crate::admission::context::Context;
use crate::admission::reply::Reply;
use crate::policy::BuiltIn;
use crate::store::Replay;
use crate::telemetry::metrics::Outcome;

/// A reply that sends no stored response, and its reason.
pub(super) type Conflict = (BuiltIn, &'static str);

pub(super) const ANOTHER_REQUEST: Conflict =
    (BuiltIn::IdempotencyMismatch, "This Idempotency-Key was used for another request.");
pub(super) const STILL_RUNNING: Conflict =
    (BuiltIn::IdempotencyConflict, "A request with this Idempotency-Key is still running.");
const BODY_INCOMPLETE: Conflict =
    (BuiltIn::IdempotencyConflict, "The request with this Idempotency-Key has run, and its body never came whole.");
const RESPONSE_NOT_KEPT: Conflict =
    (BuiltIn::IdempotencyConflict, "The request with this Idempotency-Key has run, and its answer could not be kept.");

#[must_use]
pub struct Repeat<'a> {
    context: Box<Context<'a>>,
    pub(super) charges: Box<Charges<'a>>,
    earlier: Arc<Replay>,
    body: BodyDigest,
    /// Of a multipart body with its boundaries, which is what an earlier version stored.
    exact_body: Option<BodyDigest>,
}

impl<'a> Repeat<'a> {
    pub(super) fn new(
        context: Box<Context<'a>>,
        charges: Box<Charges<'a>>,
        earlier: Arc<Replay>,
        headers: &HeaderMap,
    ) -> Self {
        let body = BodyDigest::new(headers);
        Self { context, charges, earlier, exact_body: body.is_multipart().then(BodyDigest::default), body }
    }

    pub fn observe_request(&mut self, chunk: &[u8]) {
        self.exact_body.iter_mut().chain([&mut self.body]).for_each(|digest| digest.update(chunk));
    }

    /// Once all of the body has been observed. `headers` are the request's.
    pub async fn reply(self, headers: &HeaderMap) -> (Box<Reply<'a>>, Settled<'a>) {
        let Self { context, mut charges, earlier, body, exact_body } = self;
        let mut digests = exact_body.into_iter().chain([body]).map(BodyDigest::finish);
        let stored = match earlier.request.body {
            None => Err(BODY_INCOMPLETE),
            Some(first) if !digests.any(|digest| digest == first) => Err(ANOTHER_REQUEST),
            Some(_) => earlier.response.as_ref().ok_or(RESPONSE_NOT_KEPT),
        };
        let (outcome, reply) = match stored {
            Ok(stored) => {
                settled::free_reply(&context, &mut charges, Outcome::Replayed, |it| it.replay(stored, headers)).await
            }
            Err((reply, reason)) => {
                settled::free_reply(&context, &mut charges, Outcome::Conflict, |it| it.built_in(reply, reason)).await
            }
        };
        settled::count(&context, &charges, outcome);
        (reply, Settled::new(charges, context, outcome))
    }

    /// The client left before its body was read.
    pub fn abandon(self) -> Settled<'a> {
        Settled::new(self.charges, self.context, Outcome::BadRequest)
    }
}
