//! Writes replies and headers from what is known of a request. It changes nothing.

use std::borrow::Borrow;

use http::{HeaderMap, StatusCode};
use serde_json::Value;

use super::headers::Headers;
use super::message::Reply;
use super::placeholders::{Placeholders, shown};
use super::{cors, limit_headers, replay, usage};
use crate::admission::account::Account;
use crate::admission::charges::Charges;
use crate::admission::context::Context;
use crate::admission::request_id::X_REQUEST_ID;
use crate::policy::{BuiltIn, HeaderLabel, Limit, ReplyId};
use crate::store::StoredResponse;
use crate::telemetry::metrics::Outcome;

static CONTENT_TYPE: HeaderLabel = HeaderLabel::new("content-type", "Content-Type");
static CACHE_CONTROL: HeaderLabel = HeaderLabel::new("cache-control", "Cache-Control");
static RETRY_AFTER: HeaderLabel = HeaderLabel::new("retry-after", "Retry-After");
static SHOULD_RETRY: HeaderLabel = HeaderLabel::new("x-should-retry", "X-Should-Retry");
static REPLAYED: HeaderLabel = HeaderLabel::new("idempotent-replayed", "Idempotent-Replayed");

#[derive(Clone, Copy)]
pub(in crate::admission) struct Responder<'r, 'a> {
    pub context: &'r Context<'a>,
    /// The context's, unless the reply must not show who asked.
    pub account: &'r Account<'a>,
    pub charges: &'r Charges<'a>,
    pub outcome: Outcome,
}

impl<'r, 'a> Responder<'r, 'a> {
    pub fn new(context: &'r Context<'a>, charges: &'r Charges<'a>, outcome: Outcome) -> Self {
        Self { context, account: &context.account, charges, outcome }
    }

    /// The seconds until a refused request would pass, if waiting helps.
    pub fn retry_after(self) -> Option<u64> {
        match self.outcome {
            Outcome::Unavailable => Some(1),
            _ => self.charges.seconds_to_wait(self.charges.refused_by()?),
        }
    }

    pub fn refusal(self) -> Box<Reply<'a>> {
        let reply = self.charges.refusing_limit().map_or(BuiltIn::RateLimited.id(), |limit| limit.refusal);
        self.render(reply, StatusCode::TOO_MANY_REQUESTS, self.charges.refused_by(), "")
    }

    pub fn unavailable(self) -> Box<Reply<'a>> {
        self.built_in(BuiltIn::Unavailable, "Usage cannot be recorded just now.")
    }

    pub fn built_in(self, reply: BuiltIn, reason: &str) -> Box<Reply<'a>> {
        self.render(reply.id(), StatusCode::INTERNAL_SERVER_ERROR, self.tightest(), reason)
    }

    /// Filled in from the charge `of`, else from the tightest limit.
    pub fn named(self, reply: ReplyId, of: Option<usize>) -> Box<Reply<'a>> {
        self.render(reply, StatusCode::OK, of.or_else(|| self.tightest()), "")
    }

    pub fn usage(self, listed: impl Fn(&Limit) -> bool) -> Value {
        usage::describe(self.context, self.charges, listed)
    }

    pub fn usage_reply(self, listed: impl Fn(&Limit) -> bool) -> Box<Reply<'a>> {
        self.json_reply(&self.usage(listed))
    }

    pub fn json_reply(self, body: &Value) -> Box<Reply<'a>> {
        let mut reply = self.start(StatusCode::OK, body.to_string().into_bytes(), &shown(self.charges));
        self.add_cors_headers(&reply.stored_headers, &mut reply.headers);
        reply
    }

    /// `request` has the headers of the repeat.
    pub fn replay(self, stored: &StoredResponse, request: &HeaderMap) -> Box<Reply<'a>> {
        let mut reply = Box::new(replay::restore(stored, request));
        if !reply.stored_headers.contains_key(&X_REQUEST_ID.name) {
            reply.headers.add_request_id(self.context);
        }
        reply.headers.add(&REPLAYED, b"true");
        limit_headers::add(self.placeholders(&shown(self.charges), None, ""), &mut reply.headers);
        self.add_cors_headers(&reply.stored_headers, &mut reply.headers);
        reply
    }

    /// What to set on the upstream's response, which has the headers `upstream`.
    pub fn response_headers(self, upstream: &impl Borrow<HeaderMap>) -> Headers<'a> {
        let mut headers = Headers::default();
        limit_headers::add(self.placeholders(&shown(self.charges), None, ""), &mut headers);
        self.add_cors_headers(upstream, &mut headers);
        headers
    }

    fn tightest(self) -> Option<usize> {
        shown(self.charges).first().copied()
    }

    fn placeholders<'p>(self, shown: &'p [usize], charge: Option<usize>, reason: &'p str) -> Placeholders<'p, 'a>
    where
        'r: 'p,
    {
        let Self { context, account, charges, .. } = self;
        Placeholders { context, account, charges, shown, charge, reason, retry_after: self.retry_after() }
    }

    fn render(self, reply: ReplyId, default_status: StatusCode, charge: Option<usize>, reason: &str) -> Box<Reply<'a>> {
        let (template, shown) = (&self.context.limiter.policy.replies[reply], shown(self.charges));
        let values = self.placeholders(&shown, charge, reason);
        let body = template.body.as_ref().map(|body| body.render(&values)).unwrap_or_default();
        let mut reply = self.start(template.status.unwrap_or(default_status), body, &shown);
        reply.headers.add_templates(&template.headers, &values);
        self.add_cors_headers(&reply.stored_headers, &mut reply.headers);
        reply
    }

    fn start(self, status: StatusCode, body: Vec<u8>, shown: &[usize]) -> Box<Reply<'a>> {
        let mut reply = Box::new(Reply::empty(status));
        (reply.body, reply.is_limited, reply.retry_after) =
            (body, self.outcome == Outcome::Limited, self.retry_after());
        if !reply.body.is_empty() {
            reply.headers.add(&CONTENT_TYPE, b"application/json");
        }
        // A shared cache must not show one caller's usage to another. It keeps no refusal anyway.
        if status.is_success() {
            reply.headers.add(&CACHE_CONTROL, b"no-store");
        }
        if let (StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE, Some(seconds)) =
            (status, reply.retry_after)
        {
            reply.headers.add(&RETRY_AFTER, itoa::Buffer::new().format(seconds).as_bytes());
            if reply.wait_is_too_long() {
                reply.headers.add(&SHOULD_RETRY, b"false");
            }
        }
        reply.headers.add_request_id(self.context);
        limit_headers::add(self.placeholders(shown, None, ""), &mut reply.headers);
        reply
    }

    fn add_cors_headers(self, upstream: &impl Borrow<HeaderMap>, headers: &mut Headers<'a>) {
        if self.outcome != Outcome::Preflight {
            cors::add_headers(self.context, upstream, headers);
        }
    }
}
