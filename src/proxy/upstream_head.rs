//! The head of the upstream's response, in either version of HTTP.

use std::borrow::Borrow;
use std::sync::OnceLock;

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::headers::content_length;
use super::http1::ParsedHead;

/// Most responses only pass through, so an HTTP/1 head becomes a map only if something borrows it as one.
#[derive(Clone)]
pub struct UpstreamHead {
    pub status: StatusCode,
    /// As declared, also where no body follows.
    pub length: Option<u64>,
    http1: Option<ParsedHead>,
    map: OnceLock<HeaderMap>,
}

impl UpstreamHead {
    pub fn of_http1(mut head: ParsedHead, length: Option<u64>) -> Self {
        // No rule may go by a length that chunks override.
        if length.is_none() {
            head.remove("content-length");
        }
        Self { status: head.status, length, http1: Some(head), map: OnceLock::new() }
    }

    pub fn of_http2(head: http::response::Parts) -> Self {
        Self { status: head.status, length: content_length(&head.headers), http1: None, map: head.headers.into() }
    }

    pub fn reason(&self) -> Option<&[u8]> {
        self.http1.as_ref().map(ParsedHead::reason)
    }

    pub fn headers(&self) -> &HeaderMap {
        self.map.get_or_init(|| {
            let field = |(name, value)| HeaderName::from_bytes(name).ok().zip(HeaderValue::from_bytes(value).ok());
            self.http1.iter().flat_map(ParsedHead::lines).filter_map(field).collect()
        })
    }

    /// The first value.
    #[inline]
    pub fn get(&self, name: &str) -> Option<&[u8]> {
        match &self.http1 {
            Some(head) => head.values(name).next(),
            None => self.headers().get(name).map(HeaderValue::as_bytes),
        }
    }

    /// Each name as the upstream spelled it, and its value. HTTP/2 has only lower case.
    pub fn lines(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let http2 = self.map.get().filter(|_| self.http1.is_none()).into_iter().flatten();
        let http2 = http2.map(|(name, value)| (name.as_ref(), value.as_bytes()));
        self.http1.iter().flat_map(ParsedHead::lines).chain(http2)
    }

    /// In place of all its values, if it has any.
    pub fn replace(&mut self, name: &HeaderName, value: HeaderValue) {
        self.http1.iter_mut().for_each(|head| head.replace(name.as_str(), value.as_bytes()));
        self.map.get_mut().map(|map| map.insert(name, value));
    }
}

impl Borrow<HeaderMap> for UpstreamHead {
    fn borrow(&self) -> &HeaderMap {
        self.headers()
    }
}
