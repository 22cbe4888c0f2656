//! Reads the body of a client's request.

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::EXPECT;
use http::{StatusCode, Version};

use super::client::{Client, ClientAborted, or_aborted};
use crate::proxy::http1::EncodedHead;

/// An unread body up to this size is discarded, which costs less than a new connection.
const MAX_DISCARDED_BODY: u64 = 64 * 1024;
/// A body up to this size goes to the upstream in one packet with its head, if it came in one.
pub const MAX_BODY_WITH_HEAD: u64 = 8 * 1024;

impl Client<'_> {
    fn expects_continue(&self) -> bool {
        let expects = self.session.get_header_bytes(EXPECT).eq_ignore_ascii_case(b"100-continue");
        expects && !self.sent_continue && self.session.req_header().version != Version::HTTP_10
    }

    /// Sends `100 Continue` to a client that waits for it.
    pub async fn send_continue(&mut self) -> Result<(), ClientAborted> {
        if self.session.is_body_done() || self.status.is_some() || !self.expects_continue() {
            return Ok(());
        }
        self.sent_continue = true;
        if self.http2.is_none() {
            return Box::pin(self.send_interim_head(EncodedHead::response(StatusCode::CONTINUE, None))).await;
        }
        let write = Box::pin(self.session.write_continue_response());
        or_aborted(self.timer.timeout(self.timeouts.client_body, write).await)
    }

    pub async fn read_chunk(&mut self) -> Result<Option<Bytes>, ClientAborted> {
        self.send_continue().await?;
        let read = self.session.read_request_body();
        let read = self.timer.timeout_or_revoked(&mut self.watch, self.timeouts.client_body, read).await;
        read.ok_or(ClientAborted)?.map_err(|error| self.read_failed(&error))
    }

    /// Call it with each error in reading the body.
    pub fn read_failed(&mut self, error: &pingora::Error) -> ClientAborted {
        if matches!(error.etype.as_str(), "InvalidChunk" | "InvalidTrailerEnd") {
            self.has_malformed_body = true;
            self.is_closed |= self.status.is_none();
        }
        ClientAborted
    }

    pub fn may_have_body(&self) -> bool {
        self.body_length != Some(0)
    }

    pub fn has_malformed_body(&self) -> bool {
        self.has_malformed_body
    }

    /// `None` if it is longer than `max_size`.
    pub async fn read_whole_body(&mut self, max_size: usize) -> Result<Option<Vec<u8>>, ClientAborted> {
        if self.body_length.is_some_and(|length| length > max_size as u64) {
            return Ok(None);
        }
        let mut body = Vec::new();
        while let Some(chunk) = self.read_chunk().await? {
            if body.len() + chunk.len() > max_size {
                return Ok(None);
            }
            body.extend_from_slice(&chunk);
        }
        Ok(Some(body))
    }

    /// As much of a short body as has come with the head. Of a chunked one it is the first chunk, so that a body
    /// which is not chunked at all costs nothing.
    pub fn buffered_body(&mut self) -> Result<Bytes, ClientAborted> {
        if !self.body_length.map_or(!self.session.is_http2(), |length| (1..=MAX_BODY_WITH_HEAD).contains(&length)) {
            return Ok(Bytes::new());
        }
        let read = self.session.read_request_body().now_or_never();
        read.transpose().map(|part| part.flatten().unwrap_or_default()).map_err(|error| self.read_failed(&error))
    }

    pub(super) fn can_discard_body(&mut self) -> bool {
        self.session.is_body_done()
            || (!self.expects_continue() && self.body_length.is_some_and(|length| length <= MAX_DISCARDED_BODY))
    }
}
