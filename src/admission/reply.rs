//! The gateway's own replies.

use http::{HeaderMap, HeaderValue, StatusCode};

use super::view::View;
use super::{Call, Headers, Outcome};
use crate::policy::{BuiltIn, HeaderLabel, ReplyId};

static CONTENT_TYPE: HeaderLabel = HeaderLabel::new("content-type", "Content-Type");
static CACHE_CONTROL: HeaderLabel = HeaderLabel::new("cache-control", "Cache-Control");
static RETRY_AFTER: HeaderLabel = HeaderLabel::new("retry-after", "Retry-After");

pub struct Reply<'a> {
    pub status: StatusCode,
    /// The upstream's, where the reply repeats a stored answer.
    pub stored_headers: HeaderMap,
    pub headers: Headers<'a>,
    pub body: Vec<u8>,
}

impl Reply<'_> {
    pub(super) fn empty(status: StatusCode) -> Self {
        Self { status, stored_headers: HeaderMap::new(), headers: Headers::default(), body: Vec::new() }
    }

    /// For a receiver that does not mind the letter case of names.
    pub fn into_parts(self) -> (StatusCode, HeaderMap, Vec<u8>) {
        let theirs = self.stored_headers.iter().filter(|(name, _)| !self.headers.replaces(name));
        let mut headers: HeaderMap = theirs.map(|(name, value)| (name.clone(), value.clone())).collect();
        let ours = self.headers.fields().map(|(label, value)| (label.name.clone(), HeaderValue::from_bytes(value)));
        headers.extend(ours.filter_map(|(name, value)| Some((name, value.ok()?))));
        (self.status, headers, self.body)
    }
}

impl<'a> Call<'a> {
    pub(super) fn refusal(&mut self) -> Reply<'a> {
        self.outcome = Outcome::Limited;
        let reply = self.refused_by().map_or(BuiltIn::RateLimited.id(), |limit| limit.refusal);
        self.render(reply, StatusCode::TOO_MANY_REQUESTS, self.refused_by, "")
    }

    pub(super) fn unavailable(&mut self) -> Reply<'a> {
        self.outcome = Outcome::Unavailable;
        self.built_in(BuiltIn::Unavailable, "Usage cannot be recorded just now.")
    }

    pub(super) fn built_in(&self, reply: BuiltIn, reason: &str) -> Reply<'a> {
        self.render(reply.id(), StatusCode::INTERNAL_SERVER_ERROR, self.shown().first().copied(), reason)
    }

    /// Filled in from the charge `of`, else from the tightest limit.
    pub(super) fn named_reply(&self, reply: ReplyId, of: Option<usize>) -> Reply<'a> {
        self.render(reply, StatusCode::OK, of.or_else(|| self.shown().first().copied()), "")
    }

    pub(super) fn json_reply(&self, body: &serde_json::Value) -> Reply<'a> {
        let mut reply = self.start_reply(StatusCode::OK, body.to_string().into_bytes());
        self.add_cors_headers(&reply.stored_headers, &mut reply.headers);
        reply
    }

    fn render(&self, reply: ReplyId, default_status: StatusCode, charge: Option<usize>, reason: &str) -> Reply<'a> {
        let template = &self.gate.policy.replies[reply];
        let view = View { call: self, charge, reason };
        let body = template.body.as_ref().map(|body| body.render(&view)).unwrap_or_default();
        let mut reply = self.start_reply(template.status.unwrap_or(default_status), body);
        reply.headers.add_templates(&template.headers, &view);
        self.add_cors_headers(&reply.stored_headers, &mut reply.headers);
        reply
    }

    fn start_reply(&self, status: StatusCode, body: Vec<u8>) -> Reply<'a> {
        let mut reply = Reply { body, ..Reply::empty(status) };
        if !reply.body.is_empty() {
            reply.headers.add(&CONTENT_TYPE, b"application/json");
        }
        // A shared cache must not show one caller's usage to another. It keeps no refusal anyway.
        if status.is_success() {
            reply.headers.add(&CACHE_CONTROL, b"no-store");
        }
        if let (StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE, Some(seconds)) =
            (status, self.retry_after())
        {
            reply.headers.add(&RETRY_AFTER, itoa::Buffer::new().format(seconds).as_bytes());
        }
        self.add_limit_headers(&mut reply.headers);
        reply
    }
}
