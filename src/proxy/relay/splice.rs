//! Passes a large body that no rule reads from one socket to the other, without copying it.

use super::error::RelayError;
use super::{Relay, Upload};
use crate::admission::Responding;
use crate::proxy::downstream::ClientAborted;
use crate::proxy::pipe::Pipe;

/// Less is copied sooner than a pipe is opened and closed.
const MIN_SPLICED: u64 = 128 * 1024;

impl Relay<'_, '_> {
    /// Whether the rest of the response will be spliced.
    pub(super) fn start_splicing(&mut self, request: &Responding) -> bool {
        let Some(upstream) = self.upstream.http1() else { return false };
        let is_plain = self.upload == Upload::Complete && !request.observes_body();
        if is_plain && upstream.bytes_to_splice() >= MIN_SPLICED && self.client.can_splice() {
            upstream.pipe = Pipe::open();
        }
        upstream.pipe.is_some()
    }

    /// Leaves the response's end in the pipe.
    pub(super) async fn splice(&mut self, request: &mut Responding<'_>) -> Result<(), RelayError> {
        loop {
            let read_with_head = self.next_chunk(request, self.client.timeouts.stream).await?;
            if self.upstream.is_body_done() {
                return Ok(());
            }
            if self.client.send_chunk(read_with_head, false).await.is_err() || self.drain_pipe().await.is_err() {
                self.client_aborted = true;
                return Err(RelayError::ClientAborted);
            }
        }
    }

    pub(super) async fn drain_pipe(&mut self) -> Result<(), ClientAborted> {
        let pipe = self.upstream.http1().and_then(|upstream| upstream.pipe.as_mut());
        self.client.send_from(pipe.ok_or(ClientAborted)?).await
    }
}
