//! Forwards an admitted request, and streams both bodies while admission observes them.

mod duplex;
mod early_response;
mod error;
mod grpc_status;
mod http2;
mod request;
mod response;
mod splice;
mod websocket;
mod websocket_frames;

use bytes::Bytes;
use http::Method;
use tokio::time::Instant;

use super::batching::yield_to_batch;
use super::downstream::{Client, MAX_BODY_WITH_HEAD, ResponseEnd};
use super::grpc;
use super::upstream::{Http1Session, Reuse, SelectedEndpoint, Session};
use super::upstream_head::UpstreamHead;
use super::worker::Worker;
use crate::admission::{Admitted, Failure, Gate, Settled};
use error::{RelayError, send_error};

pub(super) struct Relay<'r, 'c> {
    client: &'r mut Client<'c>,
    upstream: Session,
    /// What the client gets in place of the upstream's head, if a URL in it had to change.
    public_head: Option<Box<UpstreamHead>>,
    upload: Upload,
    /// Whether the response's final head has come.
    has_head: bool,
    /// Whether the client gets as many bytes as the upstream sends.
    keeps_length: bool,
    client_aborted: bool,
    /// Since when more of the request's body has been awaited, before the response.
    client_idle_since: Option<Instant>,
    /// Since when the response has been read only to settle it.
    abandoned_at: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq)]
enum Upload {
    Running,
    Complete,
    /// The client broke it off, and the upstream has not been told.
    Orphaned,
    /// One side gave up on it. The upstream may still respond.
    Stopped,
}

impl<'r, 'c> Relay<'r, 'c> {
    /// `early_body` is what was read of the body before the decision.
    pub async fn forward<'a>(
        worker: &Worker,
        gate: &Gate,
        client: &'r mut Client<'c>,
        mut request: Admitted<'a>,
        early_body: &Bytes,
    ) -> (ResponseEnd, Settled<'a>) {
        client.watch_access(request.context());
        client.timeouts.response = request.upstream().response_timeout.unwrap_or(client.timeouts.response);
        // The upstream may close an idle connection just as we use it. Only a safe request is
        // sent again once it may have arrived.
        let length = client.body_length;
        let is_safe = matches!(*request.context().request().method, Method::GET | Method::HEAD | Method::OPTIONS)
            && length == Some(0);
        let goes_with_head = request.changed_body().is_some()
            || length.is_some_and(|length| length == early_body.len() as u64 && length <= MAX_BODY_WITH_HEAD);
        if goes_with_head && let Some(refusal) = request.uploading(early_body, true).await {
            return Box::pin(send_error(gate, client, request, RelayError::Refused(refusal))).await;
        }
        let upload = if goes_with_head { Upload::Complete } else { Upload::Running };
        if request.upstream().http2 {
            return Box::pin(Self::forward_http2(worker, gate, client, request, early_body, upload, is_safe)).await;
        }
        if grpc::is_call(client.session.req_header()) {
            grpc_status::warn_of_http1(gate, request.upstream());
        }
        yield_to_batch().await;
        let mut may_have_arrived = false;
        let mut may_reuse = true;
        let stop = loop {
            let (selected, connection) = match worker
                .proxy
                .upstreams
                .connect(request.upstream(), &worker.pool, may_reuse, client.timeouts.connect)
                .await
            {
                Ok(connected) => connected,
                Err(error) => {
                    break RelayError::Upstream(
                        if may_have_arrived { Failure::Broken } else { Failure::Unreached },
                        Some(error),
                    );
                }
            };
            may_reuse = false;
            let mut relay = Relay::new(client, Session::Http1(Http1Session::new(connection)), upload);
            let started = relay.request(gate, &mut request, &selected, early_body).await;
            if selected.is_reused && started.as_ref().is_err_and(RelayError::is_invalid_head) {
                selected.endpoint.stray_bytes.were_seen();
            }
            match started {
                Ok(()) => {
                    let ended = relay.respond(worker, gate, &selected, request).await;
                    relay.release(worker, &selected);
                    return ended;
                }
                Err(RelayError::Upstream(Failure::Unreached, _)) if selected.is_reused => {}
                Err(RelayError::Upstream(Failure::Broken, _)) if selected.is_reused && is_safe => {
                    may_have_arrived = true
                }
                Err(RelayError::Refused(refusal)) if request.takes_hold() => {
                    return Box::pin(relay.cut_off(request, refusal)).await;
                }
                Err(stop) => break stop,
            }
        };
        Box::pin(send_error(gate, client, request, stop)).await
    }

    fn new(client: &'r mut Client<'c>, upstream: Session, upload: Upload) -> Self {
        Self {
            client,
            upstream,
            public_head: None,
            upload,
            has_head: false,
            keeps_length: true,
            client_aborted: false,
            client_idle_since: None,
            abandoned_at: None,
        }
    }

    /// Keeps the upstream's connection for the next request, if both messages are over.
    fn release(self, worker: &Worker, selected: &SelectedEndpoint) {
        let Session::Http1(upstream) = self.upstream else { return };
        if self.upload != Upload::Complete || selected.endpoint.stray_bytes.were_just_seen() {
            return;
        }
        let has_body = self.client.may_have_body();
        let head = upstream.head.as_ref().filter(|_| !upstream.was_upgraded());
        let reuse = head.map(|head| Reuse::after(self.client.session.req_header(), has_body, head));
        let connection = upstream.into_reusable().and_then(|connection| match reuse? {
            Reuse::Safe => Some(connection),
            Reuse::IfNoStrayBytes => selected.endpoint.stray_bytes.vet(connection),
            Reuse::Unsafe => None,
        });
        if let Some(connection) = connection {
            worker.pool.put(selected.endpoint.id, connection);
        }
    }
}
