//! Encodes the head of a request or a response.

use http::{Method, StatusCode};

/// Most heads fit, with a small body behind them.
const INITIAL_CAPACITY: usize = 1024;

/// It checks nothing: each part must be valid where it lands.
pub struct EncodedHead(Vec<u8>);

impl EncodedHead {
    pub fn request(method: &Method, target: &[u8]) -> Self {
        Self::with_first_line([method.as_str().as_bytes(), b" ", target, b" HTTP/1.1\r\n"])
    }

    pub fn response(status: StatusCode, reason: Option<&[u8]>) -> Self {
        let reason = reason.unwrap_or_else(|| status.canonical_reason().unwrap_or_default().as_bytes());
        Self::with_first_line([b"HTTP/1.1 ", status.as_str().as_bytes(), b" ", reason, b"\r\n"])
    }

    /// Inlined, since a call would cost as much as the copying, and most names are constants.
    #[inline(always)]
    pub fn add(&mut self, name: &[u8], value: &[u8]) {
        self.0.extend_from_slice(name);
        self.0.extend_from_slice(b": ");
        self.0.extend_from_slice(value);
        self.0.extend_from_slice(b"\r\n");
    }

    pub(super) fn finish(mut self) -> Vec<u8> {
        self.0.extend_from_slice(b"\r\n");
        self.0
    }

    #[inline(always)]
    fn with_first_line<const PARTS: usize>(parts: [&[u8]; PARTS]) -> Self {
        let mut bytes = Vec::with_capacity(INITIAL_CAPACITY);
        parts.iter().for_each(|part| bytes.extend_from_slice(part));
        Self(bytes)
    }
}
