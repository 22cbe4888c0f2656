//! Reads single headers, and writes those of a request in any version of HTTP.
//!
//! Code that decides what a head holds appends to a [`HeaderSink`], and never learns how the
//! headers are encoded.

use http::header::{CONNECTION, CONTENT_LENGTH, HOST, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue};
use pingora::{Error, ErrorType, OrErr};

use super::http1::members;
use crate::policy::HeaderLabel;

/// Bytes that are valid as a header's value. A `&HeaderValue` is shared, and not copied.
pub trait Value: AsRef<[u8]> + TryInto<HeaderValue> {}

impl<V: AsRef<[u8]> + TryInto<HeaderValue>> Value for V {}

pub trait HeaderSink {
    /// `spelling` is `name` in the letter case that an HTTP/1 peer is to see.
    fn append(&mut self, name: &HeaderName, spelling: &[u8], value: impl Value) -> pingora::Result<()>;

    #[inline(always)]
    fn append_label(&mut self, label: &HeaderLabel, value: impl Value) -> pingora::Result<()> {
        self.append(&label.name, &label.spelling, value)
    }
}

/// The form that HTTP/2 takes for a head or trailers. Every name is in lower case.
impl HeaderSink for HeaderMap {
    fn append(&mut self, name: &HeaderName, _: &[u8], value: impl Value) -> pingora::Result<()> {
        let value = value.try_into().map_err(|_| Error::explain(ErrorType::InvalidHTTPHeader, "an invalid value"))?;
        self.try_append(name, value).map(drop).or_err(ErrorType::InvalidHTTPHeader, "too many headers")
    }
}

/// Pingora or h2 has checked that all of `2, 02` and further lines agree.
pub fn content_length(headers: &HeaderMap) -> Option<u64> {
    str::from_utf8(members(headers.get(CONTENT_LENGTH)?.as_bytes()).next()?).ok()?.parse().ok()
}

/// A name or an address, and at most a port, as in RFC 3986, section 3.2.2.
pub fn is_valid_host(host: &[u8]) -> bool {
    let is_plain = |byte: &u8| {
        byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.' | b'_' | b'~' | b'!' | b'$'..=b',' | b';' | b'=')
    };
    let name_length = match host {
        [b'[', rest @ ..] => match rest.iter().position(|byte| !is_plain(byte) && *byte != b':') {
            Some(inner @ 1..) if rest[inner] == b']' => inner + 2,
            _ => 0,
        },
        _ => host.iter().position(|byte| !is_plain(byte)).unwrap_or(host.len()),
    };
    match &host[name_length..] {
        [] => name_length > 0,
        [b':', port @ ..] => name_length > 0 && port.iter().all(u8::is_ascii_digit),
        _ => false,
    }
}

/// The headers that `Connection` names. Those that frame the message cannot be removed this way.
pub fn connection_options(headers: &HeaderMap) -> Vec<HeaderName> {
    let options = headers.get_all(CONNECTION).into_iter().flat_map(|line| members(line.as_bytes()));
    let unusual = options.filter(|member| !member.eq_ignore_ascii_case(b"keep-alive"));
    let names = unusual.filter_map(|member| HeaderName::from_bytes(member).ok());
    names.filter(|name| ![CONTENT_LENGTH, TRANSFER_ENCODING, HOST].contains(name)).collect()
}

/// As HTTP/2 counts it, in RFC 9113, section 6.5.2.
pub fn http2_size(fields: &HeaderMap) -> usize {
    fields.iter().map(|(name, value)| name.as_str().len() + value.len() + 32).sum()
}
