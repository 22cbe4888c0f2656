//! The head that the client gets.

use http::header::{CONTENT_LENGTH, DATE};
use http::{HeaderMap, HeaderValue, Method, StatusCode, Version};
use pingora::http::RequestHeader;

use crate::admission::{Headers, Reply};
use crate::proxy::headers::HeaderSink;
use crate::proxy::http1::{EncodedHead, Framing, members};
use crate::proxy::upstream_head::UpstreamHead;

const USUAL_HEADER_COUNT: usize = 12;

pub struct ResponseHead {
    pub(super) status: StatusCode,
    pub(super) encoding: Encoding,
}

pub(super) enum Encoding {
    /// It lacks `Date` and `Connection`, which are added as it is sent.
    Http1(EncodedHead, Framing),
    Http2(Box<HeaderMap>),
}

/// The headers of a response that the upstream made, now or earlier.
trait Theirs {
    /// For HTTP/1, which keeps the spelling of names.
    fn lines(&self) -> impl Iterator<Item = (&[u8], &[u8])>;
    fn map(&self) -> &HeaderMap;
}

impl Theirs for UpstreamHead {
    fn lines(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.lines()
    }

    fn map(&self) -> &HeaderMap {
        self.headers()
    }
}

impl Theirs for Reply<'_> {
    fn lines(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.stored_spellings.iter().map(String::as_bytes).zip(self.stored_headers.values().map(HeaderValue::as_bytes))
    }

    fn map(&self) -> &HeaderMap {
        &self.stored_headers
    }
}

impl ResponseHead {
    pub fn of_reply(request: &RequestHeader, reply: &Reply) -> pingora::Result<Self> {
        let length = may_have_body(reply.status).then_some(reply.body.len() as u64);
        Self::new(request, (reply.status, None), length, reply, &reply.headers)
    }

    /// The headers that describe the upstream's connection are replaced by ones for the client's.
    pub fn of_upstream(
        request: &RequestHeader,
        upstream: &UpstreamHead,
        ours: &Headers,
        keeps_length: bool,
    ) -> pingora::Result<Self> {
        let is_never_framed = upstream.status.is_informational() || upstream.status == StatusCode::NO_CONTENT;
        let length = upstream.length.filter(|_| keeps_length && !is_never_framed);
        Self::new(request, (upstream.status, upstream.reason()), length, upstream, ours)
    }

    /// A trailers-only response.
    pub fn of_grpc_status(fields: HeaderMap) -> Self {
        Self { status: StatusCode::OK, encoding: Encoding::Http2(Box::new(fields)) }
    }

    /// Our own framing, the end-to-end headers of `theirs`, and then `ours`.
    fn new(
        request: &RequestHeader,
        (status, reason): (StatusCode, Option<&[u8]>),
        length: Option<u64>,
        theirs: &impl Theirs,
        ours: &Headers,
    ) -> pingora::Result<Self> {
        let passes = filter(status, theirs, ours);
        let mut ours = ours.fields().filter(|(label, _)| label.name != DATE);
        if request.version == Version::HTTP_2 {
            let mut map = Box::new(HeaderMap::with_capacity(USUAL_HEADER_COUNT));
            map.extend(length.map(|length| (CONTENT_LENGTH, HeaderValue::from(length))));
            let mut passing = theirs.map().iter().filter(|(name, _)| passes(name.as_ref()));
            passing.try_for_each(|(name, value)| HeaderSink::append(&mut *map, name, name.as_ref(), value))?;
            ours.try_for_each(|(label, value)| map.append_label(label, value))?;
            return Ok(Self { status, encoding: Encoding::Http2(map) });
        }
        let mut head = EncodedHead::response(status, reason);
        let framing = match length {
            _ if request.method == Method::HEAD || !may_have_body(status) => Framing::Length(0),
            Some(length) => Framing::Length(length),
            None if request.version == Version::HTTP_11 => Framing::Chunked,
            None => Framing::UntilClose,
        };
        match length {
            Some(length) => head.add(b"Content-Length", itoa::Buffer::new().format(length).as_bytes()),
            None if framing == Framing::Chunked => head.add(b"Transfer-Encoding", b"chunked"),
            None => {}
        }
        theirs.lines().filter(|(name, _)| passes(name)).for_each(|(name, value)| head.add(name, value));
        ours.for_each(|(label, value)| head.add(&label.spelling, value));
        Ok(Self { status, encoding: Encoding::Http1(head, framing) })
    }
}

/// Says by its name whether one of their headers reaches the client.
fn filter(status: StatusCode, theirs: &impl Theirs, ours: &Headers) -> impl Fn(&[u8]) -> bool {
    const FRAMING: [&str; 2] = ["content-length", "transfer-encoding"];
    // We write the first two ourselves.
    const OF_THEIR_CONNECTION: [&str; 6] = ["connection", "date", "keep-alive", "proxy-connection", "te", "upgrade"];
    let is = |name: &[u8], known: &str| name.eq_ignore_ascii_case(known.as_bytes());
    let mut options = Vec::new();
    theirs.lines().filter(|(name, _)| is(name, "connection")).for_each(|(_, value)| {
        options.extend(members(value).filter(|option| !is(option, "keep-alive") && !is(option, "host")));
    });
    move |name| {
        let is_hop_by_hop = || {
            OF_THEIR_CONNECTION.iter().any(|known| is(name, known))
                || options.iter().any(|option| name.eq_ignore_ascii_case(option))
        };
        !FRAMING.iter().any(|known| is(name, known))
            && (status == StatusCode::SWITCHING_PROTOCOLS || !is_hop_by_hop())
            && !ours.replaces(name)
    }
}

pub(super) fn may_have_body(status: StatusCode) -> bool {
    !status.is_informational() && !matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED)
}
