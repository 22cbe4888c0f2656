//! Preflights, and the headers that let a page read what the gateway says.

use std::borrow::Borrow;

use http::header::{ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_REQUEST_METHOD, ORIGIN};
use http::{HeaderMap, HeaderValue, Method, StatusCode};

use super::headers::Headers;
use super::message::Reply;
use crate::admission::context::Context;
use crate::admission::request::Content;
use crate::policy::{HeaderLabel, Policy};

static ALLOW_ORIGIN: HeaderLabel = HeaderLabel::new("access-control-allow-origin", "Access-Control-Allow-Origin");
static ALLOW_CREDENTIALS: HeaderLabel =
    HeaderLabel::new("access-control-allow-credentials", "Access-Control-Allow-Credentials");
static ALLOW_METHODS: HeaderLabel = HeaderLabel::new("access-control-allow-methods", "Access-Control-Allow-Methods");
static ALLOW_HEADERS: HeaderLabel = HeaderLabel::new("access-control-allow-headers", "Access-Control-Allow-Headers");
static EXPOSE_HEADERS: HeaderLabel = HeaderLabel::new("access-control-expose-headers", "Access-Control-Expose-Headers");
static MAX_AGE: HeaderLabel = HeaderLabel::new("access-control-max-age", "Access-Control-Max-Age");
static VARY: HeaderLabel = HeaderLabel::new("vary", "Vary");

pub(in crate::admission) fn allowed_origin(policy: &Policy, headers: &HeaderMap) -> Option<HeaderValue> {
    let cors = policy.cors.as_ref()?;
    headers.get(ORIGIN).filter(|origin| cors.allows_any() || cors.names(origin.as_bytes())).cloned()
}

/// Whether it is one that the policy lets pass for free.
pub(in crate::admission) fn is_preflight(context: &Context, Content { headers, length, .. }: Content) -> bool {
    let is_preflight = context.request.method == Method::OPTIONS
        && length == Some(0)
        && headers.contains_key(ORIGIN)
        && headers.contains_key(ACCESS_CONTROL_REQUEST_METHOD);
    if is_preflight && context.limiter.policy.cors.is_none() {
        static ONCE: std::sync::Once = std::sync::Once::new();
        ONCE.call_once(|| {
            tracing::warn!(
                "a browser's preflight was treated as an ordinary request; \
                 to answer preflights for free, add [cors] origins = [...] to the policy"
            );
        });
        return false;
    }
    is_preflight
}

pub(in crate::admission) fn preflight_reply<'a>(context: &Context, request: &HeaderMap) -> Reply<'a> {
    let mut reply = Reply::empty(StatusCode::NO_CONTENT);
    reply.headers.add_request_id(context);
    reply.headers.add(&VARY, b"Origin, Access-Control-Request-Method, Access-Control-Request-Headers");
    if context.origin.is_some() {
        allow_origin(context, &mut reply.headers);
        reply.headers.add_with(&ALLOW_METHODS, |out| write_list(request, &ACCESS_CONTROL_REQUEST_METHOD, [], out));
        reply.headers.add_with(&ALLOW_HEADERS, |out| write_list(request, &ACCESS_CONTROL_REQUEST_HEADERS, [], out));
        reply.headers.add(&MAX_AGE, b"7200");
    }
    reply
}

/// Exposes the `headers` added so far. What the upstream allows and exposes stays.
pub(super) fn add_headers(context: &Context, upstream: &impl Borrow<HeaderMap>, headers: &mut Headers) {
    if context.limiter.policy.cors.is_none() {
        return;
    }
    let upstream = upstream.borrow();
    if context.origin.is_some() {
        let ours: Vec<_> = headers.fields().map(|(label, _)| &label.spelling[..]).collect();
        headers.add_with(&EXPOSE_HEADERS, |out| write_list(upstream, &EXPOSE_HEADERS.name, ours, out));
        if !upstream.contains_key(&ALLOW_ORIGIN.name) {
            allow_origin(context, headers);
        }
    }
    headers.add_with(&VARY, |out| write_list(upstream, &VARY.name, [&b"Origin"[..]], out));
}

fn allow_origin(context: &Context, headers: &mut Headers) {
    let (Some(cors), Some(origin)) = (&context.limiter.policy.cors, &context.origin) else {
        return;
    };
    // Cookies are never allowed from an origin that only `*` lets in.
    let is_named = cors.names(origin.as_bytes()) && origin != "*";
    headers.add(&ALLOW_ORIGIN, if is_named { origin.as_bytes() } else { b"*" });
    if is_named && cors.credentials {
        headers.add(&ALLOW_CREDENTIALS, b"true");
    }
}

/// The members of the list header `name`, then `more`, each once.
fn write_list<'h>(
    headers: &'h HeaderMap,
    name: &http::HeaderName,
    more: impl IntoIterator<Item = &'h [u8]>,
    out: &mut Vec<u8>,
) {
    let present = headers.get_all(name).into_iter().flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
    let mut members: Vec<&[u8]> = present.map(<[u8]>::trim_ascii).filter(|member| !member.is_empty()).collect();
    for member in more {
        if !members.iter().any(|other| other.eq_ignore_ascii_case(member)) {
            members.push(member);
        }
    }
    out.extend(members.join(&b", "[..]));
}
