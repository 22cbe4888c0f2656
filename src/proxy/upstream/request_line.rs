//! The method and target that the upstream gets.

use std::borrow::Cow;

use http::Method;
use pingora::http::RequestHeader;
use pingora::{Error, ErrorType};

use crate::proxy::target::OddTarget;

/// What a `Uri` can hold.
const MAX_TARGET: usize = u16::MAX as usize - 1;

pub struct RequestLine<'r> {
    pub method: &'r Method,
    pub target: Cow<'r, [u8]>,
    /// Bytes that the client sent raw, and that `target` has escaped.
    pub odd_target: Option<&'r OddTarget>,
}

impl<'r> RequestLine<'r> {
    /// The target goes as it was sent, unless `path` differs or it named a host.
    pub fn new(received: &'r RequestHeader, path: &str) -> pingora::Result<Self> {
        let target: Cow<[u8]> = if path == received.uri.path() && received.raw_path().starts_with(b"/") {
            received.raw_path().into()
        } else {
            let query = received.uri.query().map_or(["", ""], |query| ["?", query]);
            [path, query[0], query[1]].concat().into_bytes().into()
        };
        // The message must not quote the base path, which may hold a secret.
        if target.len() > MAX_TARGET || target.iter().fold(false, |found, byte| found | (*byte <= b' ')) {
            return Error::e_explain(ErrorType::InvalidHTTPHeader, "the target is too long or invalid");
        }
        Ok(Self { method: &received.method, target, odd_target: received.extensions.get() })
    }
}
