//! A reply of the gateway's own.

use http::{HeaderMap, HeaderValue, StatusCode};

use super::headers::Headers;

/// In seconds. Some client libraries sleep for as long as they are told, even for days.
const LONGEST_RETRY_WAIT: u64 = 10 * 60;

pub struct Reply<'a> {
    pub status: StatusCode,
    /// The upstream's, where the reply repeats a stored response.
    pub stored_headers: HeaderMap,
    /// The name of each of those, as the upstream spelled it.
    pub stored_spellings: Vec<String>,
    /// Of a stored gRPC response.
    pub stored_trailers: Option<Box<HeaderMap>>,
    /// Whether a limit refused the request, whatever the status.
    pub is_limited: bool,
    /// In seconds, if waiting helps.
    pub retry_after: Option<u64>,
    pub headers: Headers<'a>,
    pub body: Vec<u8>,
}

impl Reply<'_> {
    pub fn empty(status: StatusCode) -> Self {
        Self {
            status,
            stored_headers: HeaderMap::new(),
            stored_spellings: Vec::new(),
            stored_trailers: None,
            is_limited: false,
            retry_after: None,
            headers: Headers::default(),
            body: Vec::new(),
        }
    }

    /// Whether a client library should give up, and not wait to try again.
    pub fn wait_is_too_long(&self) -> bool {
        self.retry_after.is_some_and(|seconds| seconds > LONGEST_RETRY_WAIT)
    }

    /// For a receiver that does not mind the letter case of names.
    pub fn into_parts(self) -> (StatusCode, HeaderMap, Vec<u8>) {
        let theirs = self.stored_headers.iter().filter(|(name, _)| !self.headers.replaces(name.as_ref()));
        let mut headers: HeaderMap = theirs.map(|(name, value)| (name.clone(), value.clone())).collect();
        let ours = self.headers.fields().map(|(label, value)| (label.name.clone(), HeaderValue::from_bytes(value)));
        headers.extend(ours.filter_map(|(name, value)| Some((name, value.ok()?))));
        (self.status, headers, self.body)
    }
}
