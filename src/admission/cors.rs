//! Preflights, and the headers that let a page read what the gateway says.

use http::header::{ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_REQUEST_METHOD, ORIGIN};
use http::{HeaderMap, Method, StatusCode};

use super::{Call, Content, Headers, Outcome, Reply, Verdict};
use crate::policy::HeaderLabel;

static ALLOW_ORIGIN: HeaderLabel = HeaderLabel::new("access-control-allow-origin", "Access-Control-Allow-Origin");
static ALLOW_CREDENTIALS: HeaderLabel =
    HeaderLabel::new("access-control-allow-credentials", "Access-Control-Allow-Credentials");
static ALLOW_METHODS: HeaderLabel = HeaderLabel::new("access-control-allow-methods", "Access-Control-Allow-Methods");
static ALLOW_HEADERS: HeaderLabel = HeaderLabel::new("access-control-allow-headers", "Access-Control-Allow-Headers");
static EXPOSE_HEADERS: HeaderLabel = HeaderLabel::new("access-control-expose-headers", "Access-Control-Expose-Headers");
static MAX_AGE: HeaderLabel = HeaderLabel::new("access-control-max-age", "Access-Control-Max-Age");
static VARY: HeaderLabel = HeaderLabel::new("vary", "Vary");

impl<'a> Call<'a> {
    /// Keeps the request's origin if it is allowed, and says whether this is a free preflight.
    pub(super) fn note_origin(&mut self, Content { headers, length, .. }: Content) -> bool {
        let is_preflight = self.request.method == Method::OPTIONS
            && length == Some(0)
            && headers.contains_key(ORIGIN)
            && headers.contains_key(ACCESS_CONTROL_REQUEST_METHOD);
        let Some(cors) = &self.gate.policy.cors else {
            if is_preflight {
                static ONCE: std::sync::Once = std::sync::Once::new();
                ONCE.call_once(|| {
                    tracing::warn!(
                        "a browser's preflight was treated as an ordinary request; \
                         to answer preflights for free, add [cors] origins = [...] to the policy"
                    );
                });
            }
            return false;
        };
        self.origin = headers.get(ORIGIN).filter(|origin| cors.allows_any() || cors.names(origin.as_bytes())).cloned();
        is_preflight
    }

    pub(super) fn preflight(&mut self, request: &HeaderMap) -> Verdict<'a> {
        self.outcome = Outcome::Preflight;
        if self.gate.policy.cors.as_ref().is_some_and(|cors| cors.forward_preflight) {
            // Nobody pays for it, so the upstream must not take it for anyone's request.
            (self.caller, self.credential_place, self.origin) = (None, None, None);
            self.routed = self.gate.policy.router.no_match();
            return Verdict::Forward;
        }
        let mut reply = Reply::empty(StatusCode::NO_CONTENT);
        reply.headers.add(&VARY, b"Origin, Access-Control-Request-Method, Access-Control-Request-Headers");
        if self.origin.is_some() {
            self.allow_origin(&mut reply.headers);
            reply.headers.add_with(&ALLOW_METHODS, |out| write_list(request, &ACCESS_CONTROL_REQUEST_METHOD, [], out));
            reply.headers.add_with(&ALLOW_HEADERS, |out| write_list(request, &ACCESS_CONTROL_REQUEST_HEADERS, [], out));
            reply.headers.add(&MAX_AGE, b"7200");
        }
        reply.into()
    }

    /// Exposes the `headers` added so far. What the upstream allows and exposes stays.
    pub(super) fn add_cors_headers(&self, upstream: &HeaderMap, headers: &mut Headers<'a>) {
        if self.gate.policy.cors.is_none() || self.outcome == Outcome::Preflight {
            return;
        }
        if self.origin.is_some() {
            let ours: Vec<_> = headers.fields().map(|(label, _)| &label.spelling[..]).collect();
            headers.add_with(&EXPOSE_HEADERS, |out| write_list(upstream, &EXPOSE_HEADERS.name, ours, out));
            if !upstream.contains_key(&ALLOW_ORIGIN.name) {
                self.allow_origin(headers);
            }
        }
        headers.add_with(&VARY, |out| write_list(upstream, &VARY.name, [&b"Origin"[..]], out));
    }

    fn allow_origin(&self, headers: &mut Headers<'a>) {
        let (Some(cors), Some(origin)) = (&self.gate.policy.cors, &self.origin) else {
            return;
        };
        // Cookies are never allowed from an origin that only `*` lets in.
        let is_named = cors.names(origin.as_bytes()) && origin != "*";
        headers.add(&ALLOW_ORIGIN, if is_named { origin.as_bytes() } else { b"*" });
        if is_named && cors.credentials {
            headers.add(&ALLOW_CREDENTIALS, b"true");
        }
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
