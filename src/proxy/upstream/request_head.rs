//! The head that the upstream gets.

use std::borrow::Cow;

use http::header::{ACCEPT, CONNECTION, CONTENT_LENGTH, HOST, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderName, HeaderValue, Method, Version};
use pingora::http::{HeaderNameVariant, RequestHeader};
use pingora::{Error, ErrorType};

use super::changed_request::ChangedRequest;
use super::configured_headers::WithConfigured;
use super::endpoint::Endpoint;
use super::header_filter::{HeaderAction, HeaderFilter};
use super::readable_response::ReadableResponse;
use super::request_line::RequestLine;
use super::reuse::takes_body;
use crate::admission::{Admitted, Context, Outcome, X_REQUEST_ID};
use crate::auth::{is_trusted, target_without_credentials, withheld_credentials};
use crate::config::{Settings, UpstreamSettings};
use crate::policy::{HeaderLabel, is_header_value};
use crate::proxy::downstream::{Client, Peer};
use crate::proxy::headers::HeaderSink;

static X_FORWARDED_FOR: HeaderLabel = HeaderLabel::new("x-forwarded-for", "X-Forwarded-For");
static X_FORWARDED_PROTO: HeaderLabel = HeaderLabel::new("x-forwarded-proto", "X-Forwarded-Proto");
static X_FORWARDED_HOST: HeaderLabel = HeaderLabel::new("x-forwarded-host", "X-Forwarded-Host");
static X_TIERGATE_TENANT: HeaderLabel = HeaderLabel::new("x-tiergate-tenant", "X-Tiergate-Tenant");
static X_TIERGATE_USER: HeaderLabel = HeaderLabel::new("x-tiergate-user", "X-Tiergate-User");
static X_TIERGATE_KEY: HeaderLabel = HeaderLabel::new("x-tiergate-key", "X-Tiergate-Key");
static X_TIERGATE_PLAN: HeaderLabel = HeaderLabel::new("x-tiergate-plan", "X-Tiergate-Plan");

/// `new_head` makes the head for the upstream's version of HTTP from the request line.
pub fn build<S: HeaderSink>(
    settings: &Settings,
    client: &Client,
    request: &Admitted,
    endpoint: &Endpoint,
    new_head: impl FnOnce(RequestLine) -> S,
) -> pingora::Result<S> {
    let received = client.session.req_header();
    let context = request.context();
    let is_websocket = asks_for_websocket(received) && !client.may_have_body();
    let upstream = request.upstream();
    let path = mapped_path(upstream, endpoint, context.upstream_path());
    let mut request_line = RequestLine::new(received, &path)?;
    let strips = upstream.strip_credential.unwrap_or(settings.auth.strip);
    let withholds = context.looks_at_credentials() || strips || request.outcome() == Outcome::Preflight;
    let kept = context.credential_place().filter(|_| !strips);
    if withholds && let Some(target) = target_without_credentials(&settings.auth, &request_line.target, kept) {
        request_line.target = target.into();
    }
    let readable = ReadableResponse::of(request);
    if readable.is_some() {
        request_line.method = ReadableResponse::method(&received.method);
    }
    let mut head = WithConfigured::new(new_head(request_line), upstream)?;
    let host = received.headers.get(HOST);
    head.append(&HOST, b"Host", host.filter(|_| endpoint.preserves_host).unwrap_or(&endpoint.server.authority))?;

    let from_trusted = is_trusted(settings, client.peer.address);
    let filter = HeaderFilter::new(settings, context, &received.headers, from_trusted);
    let withheld = if withholds { withheld_credentials(&settings.auth, &received.headers, kept) } else { Vec::new() };
    let changed = ChangedRequest::of(request);
    let mut forwarding = Forwarding::default();
    let mut is_framed = false;
    let mut names = received.headers.iter().map(|(name, _)| name);
    received.map(|spelling, value| {
        let Some(name) = names.next() else { return Ok(()) };
        let (sent_name, spelling): (_, &[u8]) = match (filter.action(name), &spelling) {
            (HeaderAction::Drop, _) => return Ok(()),
            (HeaderAction::Rename(real), _) => (real, real.as_ref()),
            (HeaderAction::Keep, HeaderNameVariant::Case(spelling)) => (name, spelling.as_slice()),
            (HeaderAction::Keep, HeaderNameVariant::Titled(spelling)) => (name, spelling.as_bytes()),
        };
        match *name {
            _ if changed.as_ref().is_some_and(|changed| changed.replaces(name)) => Ok(()),
            // We write the framing ourselves, once.
            CONTENT_LENGTH | TRANSFER_ENCODING if std::mem::replace(&mut is_framed, true) => Ok(()),
            CONTENT_LENGTH => head.append(name, spelling, itoa::Buffer::new().format(client.body_length.unwrap_or(0))),
            TRANSFER_ENCODING => head.append(name, spelling, HeaderValue::from_static("chunked")),
            HOST => Ok(()),
            _ if withheld.iter().any(|(withheld, _)| withheld == name) => Ok(()),
            _ if from_trusted && forwarding.takes(name, value) => Ok(()),
            _ => match &readable {
                None => head.append(sent_name, spelling, value),
                Some(readable) => {
                    let value = readable.header(name, value.as_bytes());
                    value.map_or(Ok(()), |value| head.append(sent_name, spelling, &*value))
                }
            },
        }
    })?;
    for (name, remaining) in withheld.iter().filter(|(name, _)| !matches!(filter.action(name), HeaderAction::Drop)) {
        remaining.iter().try_for_each(|value| head.append(name, name.as_ref(), value))?;
    }
    if let Some(accept) = readable.as_ref().and_then(ReadableResponse::default_accept)
        && (!received.headers.contains_key(ACCEPT) || matches!(filter.action(&ACCEPT), HeaderAction::Drop))
    {
        head.append(&ACCEPT, b"Accept", accept)?;
    }
    changed.map_or(Ok(()), |changed| changed.add_to(&mut head))?;
    // Any other upgrade, such as h2c, would open a tunnel for requests that nobody counts.
    if is_websocket {
        head.append(&CONNECTION, b"Connection", "Upgrade")?;
        head.append(&UPGRADE, b"Upgrade", "websocket")?;
    } else if !takes_body(&received.method) && client.may_have_body() && !upstream.http2 {
        // A server that leaves the body unread would run it as a request that nobody has counted.
        head.append(&CONNECTION, b"Connection", "close")?;
    }
    forwarding.add_to(&mut head, client.peer, host)?;
    add_identity(&mut head, context)?;
    if let Some(id) = context.request_id().filter(|_| !filter.counts(&X_REQUEST_ID.name)) {
        head.append_label(&X_REQUEST_ID, id)?;
    }
    Ok(head.into_inner())
}

/// Admission has checked that `path` has the prefix, and cannot leave the base path.
fn mapped_path<'p>(upstream: &UpstreamSettings, endpoint: &Endpoint, path: &'p str) -> Cow<'p, str> {
    match (endpoint.server.base_path.as_str(), path.get(upstream.strip_prefix.len()..).unwrap_or_default()) {
        ("", "") => "/".into(),
        ("", rest) => rest.into(),
        (base, rest) => [base, rest].concat().into(),
    }
}

fn asks_for_websocket(request: &RequestHeader) -> bool {
    let names_it = |value: &HeaderValue| value.as_bytes().eq_ignore_ascii_case(b"websocket");
    request.headers.get(UPGRADE).is_some_and(names_it)
        && request.method == Method::GET
        && request.version == Version::HTTP_11
}

/// What a trusted proxy in front of us has said of the client.
#[derive(Default)]
struct Forwarding {
    /// Each address is followed by a comma.
    chain: Vec<u8>,
    has_scheme: bool,
    has_host: bool,
}

impl Forwarding {
    /// Whether the header goes on as part of ours, and not by itself.
    fn takes(&mut self, name: &HeaderName, value: &HeaderValue) -> bool {
        self.has_scheme |= name.as_str() == "x-forwarded-proto";
        self.has_host |= name.as_str() == "x-forwarded-host";
        let is_chain = name.as_str() == "x-forwarded-for";
        if is_chain {
            self.chain.extend_from_slice(value.as_bytes());
            self.chain.extend_from_slice(b", ");
        }
        is_chain
    }

    fn add_to(mut self, head: &mut impl HeaderSink, peer: &Peer, host: Option<&HeaderValue>) -> pingora::Result<()> {
        if self.chain.is_empty() {
            head.append_label(&X_FORWARDED_FOR, &peer.address_text)?;
        } else {
            self.chain.extend_from_slice(peer.address_text.as_bytes());
            head.append_label(&X_FORWARDED_FOR, &self.chain[..])?;
        }
        if !self.has_scheme {
            head.append_label(&X_FORWARDED_PROTO, peer.scheme)?;
        }
        if let Some(host) = host.filter(|_| !self.has_host) {
            head.append_label(&X_FORWARDED_HOST, host)?;
        }
        Ok(())
    }
}

fn add_identity(head: &mut impl HeaderSink, context: &Context) -> pingora::Result<()> {
    let Some((caller, plan)) = context.caller().zip(context.plan()) else {
        return Ok(());
    };
    let identity = [
        (&X_TIERGATE_TENANT, Some(caller.tenant.as_str())),
        (&X_TIERGATE_USER, caller.user.as_deref()),
        (&X_TIERGATE_KEY, caller.key_id.as_deref()),
        (&X_TIERGATE_PLAN, Some(plan.name.as_str())),
    ];
    for (label, value) in identity {
        let Some(value) = value else { continue };
        // Ids are checked where they are made, but a store's records can be edited by hand.
        if !is_header_value(value.as_bytes()) {
            return Error::e_explain(ErrorType::InvalidHTTPHeader, "an id holds a control character");
        }
        head.append_label(label, value)?;
    }
    Ok(())
}
