//! Writes the head of a request in the form of HTTP/2.

use bytes::Bytes;
use http::header::{CONNECTION, HOST, TE, TRANSFER_ENCODING, UPGRADE};
use http::uri::{Authority, PathAndQuery, Scheme};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Uri, Version};
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use pingora::{Error, ErrorType};

use crate::config::Server;
use crate::proxy::headers::{HeaderSink, Value};
use crate::proxy::upstream::request_line::RequestLine;

const USUAL_HEADER_COUNT: usize = 20;
/// What HTTP/1 clients send raw in a target, and `Uri` may not take.
const UNFIT_FOR_URI: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

pub struct Http2Head {
    method: Method,
    target: Option<PathAndQuery>,
    authority: Option<Authority>,
    headers: HeaderMap,
}

impl Http2Head {
    pub fn new(line: RequestLine) -> Self {
        let (method, target) = (line.method.clone(), target(&line.target));
        Self { method, target, authority: None, headers: HeaderMap::with_capacity(USUAL_HEADER_COUNT) }
    }

    /// gRPC servers refuse a call without this.
    pub fn accept_trailers(&mut self) {
        self.headers.insert(TE, HeaderValue::from_static("trailers"));
    }

    pub fn into_request(self, server: &Server) -> pingora::Result<Request<()>> {
        let mut uri = http::uri::Parts::default();
        uri.scheme = Some(if server.tls { Scheme::HTTPS } else { Scheme::HTTP });
        // HTTP/1 allows an empty `Host`.
        uri.authority = self.authority.or_else(|| server.authority.as_bytes().try_into().ok());
        uri.path_and_query = self.target;
        let invalid = |_| Error::explain(ErrorType::InvalidHTTPHeader, "the target is not valid in HTTP/2");
        let (mut parts, ()) = Request::new(()).into_parts();
        parts.uri = Uri::from_parts(uri).map_err(invalid)?;
        (parts.method, parts.version, parts.headers) = (self.method, Version::HTTP_2, self.headers);
        Ok(Request::from_parts(parts, ()))
    }
}

impl HeaderSink for Http2Head {
    fn append(&mut self, name: &HeaderName, spelling: &[u8], value: impl Value) -> pingora::Result<()> {
        match *name {
            HOST => self.authority = Authority::try_from(value.as_ref()).ok(),
            CONNECTION | TRANSFER_ENCODING | UPGRADE => {}
            _ => HeaderSink::append(&mut self.headers, name, spelling, value)?,
        }
        Ok(())
    }
}

fn target(raw: &[u8]) -> Option<PathAndQuery> {
    let encoded = || PathAndQuery::from_maybe_shared(Bytes::from(percent_encode(raw, UNFIT_FOR_URI).to_string())).ok();
    PathAndQuery::try_from(raw).ok().or_else(encoded)
}
