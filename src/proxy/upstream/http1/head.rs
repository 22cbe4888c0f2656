//! Writes the head of a request in the form of HTTP/1.1.

use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderName, Method};
use pingora::{Error, ErrorType};

use crate::proxy::headers::{HeaderSink, Value};
use crate::proxy::http1::{EncodedHead, Framing};
use crate::proxy::upstream::request_line::RequestLine;

pub struct Http1Head {
    pub(super) encoded: EncodedHead,
    pub(super) framing: Framing,
    pub(super) asked: Asked,
}

/// What the reading of the response depends on.
#[derive(Clone, Copy, Default)]
pub(super) struct Asked {
    pub only_head: bool,
    pub upgrade: bool,
    pub close: bool,
}

impl Http1Head {
    pub fn new(line: RequestLine) -> Self {
        let encoded = match line.odd_target {
            Some(sent) => EncodedHead::request(line.method, &sent.restore(&line.target)),
            None => EncodedHead::request(line.method, &line.target),
        };
        let asked = Asked { only_head: line.method == Method::HEAD, ..Asked::default() };
        Self { encoded, framing: Framing::Length(0), asked }
    }
}

impl HeaderSink for Http1Head {
    // Inlined, since most names are constants.
    #[inline(always)]
    fn append(&mut self, name: &HeaderName, spelling: &[u8], value: impl Value) -> pingora::Result<()> {
        match *name {
            CONTENT_LENGTH => self.framing = Framing::Length(length_in(value.as_ref())?),
            TRANSFER_ENCODING => self.framing = Framing::Chunked,
            CONNECTION => self.asked.close |= value.as_ref().eq_ignore_ascii_case(b"close"),
            UPGRADE => self.asked.upgrade = true,
            _ => {}
        }
        self.encoded.add(spelling, value.as_ref());
        Ok(())
    }
}

fn length_in(value: &[u8]) -> pingora::Result<u64> {
    let length = str::from_utf8(value).ok().and_then(|text| text.parse().ok());
    length.ok_or_else(|| Error::explain(ErrorType::InvalidHTTPHeader, "an invalid Content-Length"))
}
