//! Sends the request's head to the upstream, and waits for the head of the response.

use std::future::poll_fn;
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use pingora::{ErrorType, OrErr};

use super::error::RelayError;
use super::{Relay, Upload};
use crate::admission::{Admitted, Failure, Gate};
use crate::proxy::upstream::{Http1Head, SelectedEndpoint, Session, request_head};

/// An upstream that gives up on an upload after this much silence from the client has not failed.
const STALL_THRESHOLD: Duration = Duration::from_secs(1);
/// Each starts `timeouts.response` anew.
const MAX_INTERIM_RESPONSES: usize = 1000;

impl Relay<'_, '_> {
    /// Sends the request, and waits for the head of its response.
    pub(super) async fn request<'a>(
        &mut self,
        gate: &Gate,
        request: &mut Admitted<'a>,
        selected: &SelectedEndpoint,
        early_body: &Bytes,
    ) -> Result<(), RelayError> {
        self.send_head(gate, request, selected, early_body).await?;
        if self.upload == Upload::Running {
            let ends = self.client.session.is_body_done();
            if ends || !early_body.is_empty() {
                Box::pin(self.send_request_chunk(request, early_body.clone(), ends)).await?;
            } else if self.client.send_continue().await.is_err() {
                self.on_client_abort(request).await?;
            }
        }
        self.read_head(request).await
    }

    pub(super) async fn read_head<'a>(&mut self, request: &mut Admitted<'a>) -> Result<(), RelayError> {
        let mut interim_count = 0;
        while !self.has_head {
            let head = self.next_chunk(request, self.client.timeouts.response).await;
            let status = self.upstream.head().map(|head| head.status).unwrap_or_default();
            if self.upload == Upload::Running && (head.is_err() || status.as_u16() >= 400) {
                self.detect_stalled_client(request, status);
            }
            head?;
            if status == StatusCode::SWITCHING_PROTOCOLS && !self.upstream.was_upgraded() {
                return Err(RelayError::Upstream(Failure::Broken, None));
            }
            if !status.is_informational() || self.upstream.was_upgraded() {
                self.has_head = true;
                break;
            }
            interim_count += 1;
            if interim_count > MAX_INTERIM_RESPONSES {
                return Err(broken("too many interim responses"));
            }
            // We have sent our own `100 Continue`.
            if let Some(interim) = self.upstream.head().filter(|_| status != StatusCode::CONTINUE)
                && !self.client_aborted
                && Box::pin(self.client.send_interim(interim)).await.is_err()
            {
                self.on_client_abort(request).await?;
            }
        }
        Ok(())
    }

    /// The upstream's own timeout may be shorter than `client_body`.
    fn detect_stalled_client(&self, request: &mut Admitted, status: StatusCode) {
        if self
            .client_idle_since
            .is_some_and(|since| status == StatusCode::REQUEST_TIMEOUT || since.elapsed() >= STALL_THRESHOLD)
        {
            request.upload_broke();
        }
    }

    /// With the body, if that is short and whole, or one that the gateway has changed.
    async fn send_head<'a>(
        &mut self,
        gate: &Gate,
        request: &Admitted<'a>,
        selected: &SelectedEndpoint,
        early_body: &[u8],
    ) -> Result<(), RelayError> {
        let body = request.changed_body().unwrap_or(early_body);
        let has_body = self.upload == Upload::Complete && !body.is_empty();
        let Session::Http1(upstream) = &mut self.upstream else {
            return self.start_stream(gate, request, selected, if has_body { body } else { &[] });
        };
        let unreached = |error| RelayError::Upstream(Failure::Unreached, Some(error));
        let head = request_head::build(&gate.settings, self.client, request, &selected.endpoint, Http1Head::new);
        upstream.queue_head(head.map_err(unreached)?);
        if has_body {
            upstream.writer.queue_copy(body);
        }
        let send = poll_fn(|context| upstream.poll_flush(context));
        let sent = self.client.timer.timeout(self.client.timeouts.response, send).await;
        match sent.ok_or(RelayError::Upstream(Failure::TimedOut, None))? {
            // The upstream may act on the head alone.
            Err(_) if has_body && upstream.writer.has_sent() => self.upload = Upload::Stopped,
            sent => sent.or_err(ErrorType::WriteError, "cannot send the request").map_err(unreached)?,
        }
        Ok(())
    }
}

fn broken(cause: &'static str) -> RelayError {
    RelayError::Upstream(Failure::Broken, Some(pingora::Error::new_str(cause)))
}
