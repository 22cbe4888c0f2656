//! Waits on both sides at once: the upstream's response, and the client's body or its leaving.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::error::RelayError;
use super::{Relay, Upload};
use crate::admission::{Admitted, Failure, Responding};
use crate::proxy::downstream::{Client, read_body_or_idle};
use crate::proxy::grpc;

/// Many servers abort a response once they see its request break off, and the amount would be lost
/// with it. So they are told only when the response has paused for this long.
const ORPHANED_TIMEOUT: Duration = Duration::from_secs(2);
/// A handler that does not wait for the body may be making the thing that a slot is held for.
pub(super) const ORPHANED_HOLD_TIMEOUT: Duration = Duration::from_millis(500);

/// The two stages in which a request's body can be on its way.
pub(super) trait InFlight<'a> {
    fn admitted(&mut self) -> &mut Admitted<'a>;
    /// Whether more of the response is needed, even if the client has left.
    fn needs_response(&self) -> bool;
}

impl<'a> InFlight<'a> for Admitted<'a> {
    fn admitted(&mut self) -> &mut Self {
        self
    }

    fn needs_response(&self) -> bool {
        self.outlives_client()
    }
}

impl<'a> InFlight<'a> for Responding<'a> {
    fn admitted(&mut self) -> &mut Admitted<'a> {
        self
    }

    fn needs_response(&self) -> bool {
        self.wants_response_body()
    }
}

enum Event {
    Upstream(pingora::Result<Bytes>),
    /// The upstream has taken all of the body that was waiting for it.
    BacklogSent,
    Client(pingora::Result<Option<Bytes>>),
}

impl Relay<'_, '_> {
    /// The next chunk of the response. Meanwhile it passes the request's body on, or watches for the
    /// client to leave.
    pub(super) async fn next_chunk<'a>(
        &mut self,
        request: &mut impl InFlight<'a>,
        read_timeout: Duration,
    ) -> Result<Bytes, RelayError> {
        loop {
            let has_backlog = self.upstream.has_backlog();
            // Taking no more of the body than the upstream does keeps memory flat.
            let is_uploading = self.upload == Upload::Running && !has_backlog;
            // Only HTTP/2 can tell that a client has left while some of its body is unread.
            let sees_leaving = self.upload == Upload::Complete || self.client.http2.is_some();
            let listens = is_uploading || (sees_leaving && !self.client_aborted);
            let waits_for_client = is_uploading && !self.has_head;
            self.client_idle_since = waits_for_client.then(Instant::now);
            let limit = match self.upload {
                _ if has_backlog => self.client.timeouts.response,
                // A pause between the messages of a call is no stall.
                _ if waits_for_client && grpc::is_call(self.client.session.req_header()) => self.client.timeouts.stream,
                _ if waits_for_client => self.client.timeouts.client_body,
                Upload::Orphaned if self.has_head => ORPHANED_TIMEOUT,
                Upload::Orphaned => ORPHANED_HOLD_TIMEOUT,
                _ => read_timeout,
            };
            let time_left =
                self.abandoned_at.map(|since| self.client.timeouts.abandoned.saturating_sub(since.elapsed()));
            if time_left == Some(Duration::ZERO) {
                return Err(RelayError::ClientAborted);
            }
            let event = {
                let Client { session, http2, timer, watch, .. } = self.client;
                let mut from_client = pin!(read_body_or_idle(session, http2, !is_uploading));
                let first = poll_fn(|context| match self.upstream.poll_read(context, self.has_head) {
                    Poll::Ready(chunk) => Poll::Ready(Event::Upstream(chunk)),
                    Poll::Pending if has_backlog && !self.upstream.has_backlog() => Poll::Ready(Event::BacklogSent),
                    Poll::Pending if listens => from_client.as_mut().poll(context).map(Event::Client),
                    Poll::Pending => Poll::Pending,
                });
                timer.timeout_or_revoked(watch, time_left.map_or(limit, |left| left.min(limit)), first).await
            };
            match event {
                Some(Event::Upstream(chunk)) => {
                    return chunk.map_err(|error| RelayError::Upstream(Failure::Broken, Some(error)));
                }
                Some(Event::BacklogSent) => {}
                Some(Event::Client(Ok(chunk))) => {
                    let ends = chunk.is_none() || self.client.session.is_body_done();
                    Box::pin(self.send_request_chunk(request.admitted(), chunk.unwrap_or_default(), ends)).await?;
                }
                None if self.client.must_be_closed() => self.on_client_abort(request).await?,
                None if time_left.is_some_and(|left| left < limit) => return Err(RelayError::ClientAborted),
                None if self.upload == Upload::Orphaned => Box::pin(self.stop_upload()).await,
                None if !waits_for_client => return Err(RelayError::Upstream(Failure::TimedOut, None)),
                None => self.on_client_abort(request).await?,
                Some(Event::Client(Err(error))) => {
                    self.client.read_failed(&error);
                    self.on_client_abort(request).await?;
                }
            }
        }
    }

    pub(super) async fn send_request_chunk<'a>(
        &mut self,
        request: &mut Admitted<'a>,
        chunk: Bytes,
        ends: bool,
    ) -> Result<(), RelayError> {
        if let Some(refusal) = request.uploading(&chunk, ends).await {
            return Err(RelayError::Refused(refusal));
        }
        self.upload = match self.upstream.write_body(chunk, ends) {
            true if ends => Upload::Complete,
            true => Upload::Running,
            false => Upload::Stopped,
        };
        Ok(())
    }

    /// Goes on without the client if the response is still needed. An upstream may act on a
    /// part of a body, so that holds after a broken upload too.
    pub(super) async fn on_client_abort<'a>(&mut self, request: &mut impl InFlight<'a>) -> Result<(), RelayError> {
        self.client_aborted = true;
        if self.upload == Upload::Running {
            request.admitted().upload_broke();
        }
        if !request.needs_response() {
            return Err(RelayError::ClientAborted);
        }
        self.abandoned_at.get_or_insert_with(Instant::now);
        if self.client.must_be_closed() {
            Box::pin(self.client.close()).await;
        }
        match self.upload {
            Upload::Running if self.has_head || request.admitted().takes_hold() => self.upload = Upload::Orphaned,
            Upload::Running => Box::pin(self.stop_upload()).await,
            _ => {}
        }
        Ok(())
    }

    async fn stop_upload(&mut self) {
        self.upload = Upload::Stopped;
        self.client.timer.timeout(self.client.timeouts.response, self.upstream.shutdown()).await;
    }
}
