//! Passes the upstream's response to the client, and settles the request on the way.

use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use http::Method;
use smallvec::SmallVec;
use tokio::time::{Instant, timeout};

use super::duplex::ORPHANED_HOLD_TIMEOUT;
use super::error::{RelayError, report};
use super::{Relay, Upload, websocket};
use crate::admission::{Admitted, CutOff, Failure, Gate, Headers, Responding, Settled};
use crate::config::UpstreamSettings;
use crate::proxy::downstream::{Client, ResponseEnd, ResponseHead};
use crate::proxy::upstream::{SelectedEndpoint, location};
use crate::proxy::upstream_head::UpstreamHead;
use crate::proxy::worker::Worker;

/// Chunks of a body that have already come are sent along with the head, until they are this many or this long.
const MAX_CHUNKS_WITH_HEAD: usize = 3;
const MAX_BYTES_WITH_HEAD: usize = 64 * 1024;
/// A century, since a deadline must fit in an `Instant`.
const NO_TIMEOUT: Duration = Duration::from_hours(100 * 365 * 24);

/// The end of a response, which the client gets only once the request is settled.
enum Tail {
    /// The head, with all of the body.
    Everything(SmallVec<[Bytes; MAX_CHUNKS_WITH_HEAD]>),
    /// For a HEAD that was forwarded as a GET, so that its body could be read.
    HeadOnly {
        body_was_read: bool,
    },
    LastChunk(Bytes),
    InPipe,
    /// The client has left.
    Nothing,
}

impl Relay<'_, '_> {
    pub(super) async fn respond<'a>(
        &mut self,
        worker: &Worker,
        gate: &Gate,
        selected: &SelectedEndpoint,
        mut request: Admitted<'a>,
    ) -> (ResponseEnd, Settled<'a>) {
        let Some(head) = self.upstream.head() else { return (ResponseEnd::Aborted, request.abandon().await) };
        let upstream = request.upstream();
        self.public_head = location::rewrite(head, &gate.settings, self.client, upstream, &selected.endpoint);
        if let Some(claim) = request.claim() {
            claim.observe_response(self.public_head.as_deref().unwrap_or(head).lines());
        }
        let is_grpc = self.has_grpc_response();
        let mut request = match is_grpc {
            true => Responding::begin_without_status(request, head.headers()),
            false => Responding::begin(request, head.status, head).await,
        };
        self.keeps_length = !request.shortens_body();
        if self.upstream.was_upgraded() {
            return Box::pin(self.tunnel(worker, request)).await;
        }
        let was_head = request.context().request().method == Method::HEAD && !self.upstream.is_body_done();
        let tail = match was_head {
            true => {
                Box::pin(self.read_for_settling(&mut request)).await.map(|ends| Tail::HeadOnly { body_was_read: ends })
            }
            false => self.stream(&mut request).await,
        };
        let tail = tail.map_err(|error| self.explain(error));
        let is_whole = match &tail {
            Ok(Tail::HeadOnly { body_was_read }) => *body_was_read,
            Ok(_) if self.upload != Upload::Complete => {
                Box::pin(self.read_pending_upload(&mut request)).await;
                true
            }
            Err(RelayError::Upstream(failure, error)) if !request.upload_is_broken() => {
                report(gate, upstream, *failure, error.as_deref());
                false
            }
            tail => tail.is_ok(),
        };
        let upstream_failed = match tail {
            Err(RelayError::Upstream(Failure::TimedOut, _)) => !self.client_aborted,
            _ => matches!(tail, Err(RelayError::Upstream(..))),
        };
        if !is_whole && (request.upload_is_broken() || !upstream_failed) {
            request.give_up();
        }
        if is_grpc {
            Box::pin(self.take_grpc_status(&mut request, tail.as_ref().err())).await;
        }
        let mut settled = request.finish(is_whole).await;
        let tail = match tail {
            Ok(tail) => tail,
            Err(error) if is_grpc => return (Box::pin(self.break_off_call(&settled, error)).await, settled),
            Err(_) => return (ResponseEnd::Aborted, settled),
        };
        if let Some(stream) = self.upstream.http2() {
            self.client.set_trailers(stream.trailers.take());
        }
        let is_sent = self.send_tail(gate, upstream, &settled, tail).await;
        self.client_aborted |= !is_sent;
        if let Some(claim) = settled.take_claim() {
            Box::pin(self.keep_early_response(claim)).await;
        }
        (if self.client_aborted { ResponseEnd::Aborted } else { ResponseEnd::Complete }, settled)
    }

    /// Refuses the rest of an upload whose request holds a slot. The slot stays if the upstream has
    /// made something of the part.
    pub(super) async fn cut_off<'a>(&mut self, mut request: Admitted<'a>, cause: CutOff) -> (ResponseEnd, Settled<'a>) {
        self.upload = Upload::Stopped;
        let _ = timeout(ORPHANED_HOLD_TIMEOUT, self.read_head(&mut request)).await;
        let settled = match self.upstream.head().filter(|head| self.has_head && head.status.is_success()) {
            Some(head) => {
                let is_grpc = self.has_grpc_response();
                let mut request = match is_grpc {
                    true => Responding::begin_without_status(request, head.headers()),
                    false => Responding::begin(request, head.status, head).await,
                };
                let is_whole = timeout(ORPHANED_HOLD_TIMEOUT, self.read_for_settling(&mut request)).await;
                let is_whole = matches!(is_whole, Ok(Ok(true)));
                if !is_whole {
                    request.give_up();
                }
                if is_grpc {
                    self.take_grpc_status(&mut request, None).await;
                }
                request.finish(is_whole).await
            }
            None => request.abandon().await,
        };
        (self.client.send_reply(settled.cut_off_reply(cause)).await.into(), settled)
    }

    /// Passes on all but the response's end.
    async fn stream<'a>(&mut self, request: &mut Responding<'a>) -> Result<Tail, RelayError> {
        let mut chunks = SmallVec::<[Bytes; MAX_CHUNKS_WITH_HEAD]>::new();
        let mut broke = Ok(());
        let splices = self.start_splicing(request);
        let has_room = |chunks: &[Bytes]| {
            chunks.len() < MAX_CHUNKS_WITH_HEAD && chunks.iter().map(Bytes::len).sum::<usize>() < MAX_BYTES_WITH_HEAD
        };
        while !self.upstream.is_body_done() && !splices && has_room(&chunks) && broke.is_ok() {
            match self.upstream.poll_read(&mut Context::from_waker(Waker::noop()), true) {
                Poll::Ready(Ok(chunk)) => chunks.push(request.pass(chunk, self.upstream.is_body_done())),
                Poll::Ready(Err(error)) => broke = Err(RelayError::Upstream(Failure::Broken, Some(error))),
                Poll::Pending => break,
            }
        }
        if broke.is_ok() && self.upstream.is_body_done() {
            return Ok(Tail::Everything(chunks));
        }
        request.settle_if_over().await;
        // A client that closed only its sending half still reads.
        let head = self.head(|upstream| request.response_headers(upstream))?;
        let mut sent = self.client.start_response(head, &chunks, false).await;
        drop(chunks);
        broke?;
        loop {
            if sent.is_err() || self.client_aborted {
                self.on_client_abort(request).await?;
            }
            if splices {
                return Box::pin(self.splice(request)).await.map(|()| Tail::InPipe);
            }
            let chunk = self.next_chunk(request, self.client.timeouts.stream).await?;
            let ends = self.upstream.is_body_done();
            let chunk = request.pass(chunk, ends);
            if ends {
                return Ok(if sent.is_ok() { Tail::LastChunk(chunk) } else { Tail::Nothing });
            }
            request.settle_if_over().await;
            if sent.is_ok() && !chunk.is_empty() {
                sent = match self.is_full_duplex() {
                    true => Box::pin(self.send_while_uploading(request, chunk)).await?,
                    false => self.client.send_chunk(chunk, false).await,
                };
            }
        }
    }

    /// Reads a body that the client does not get for as long as it is needed, and says whether it ended.
    async fn read_for_settling<'a>(&mut self, request: &mut Responding<'a>) -> Result<bool, RelayError> {
        self.abandoned_at = Some(Instant::now());
        while !self.upstream.is_body_done() && request.wants_response_body() {
            let chunk = self.next_chunk(request, self.client.timeouts.stream).await?;
            request.observe(&chunk);
        }
        Ok(self.upstream.is_body_done())
    }

    async fn send_tail(&mut self, gate: &Gate, upstream: &UpstreamSettings, settled: &Settled<'_>, tail: Tail) -> bool {
        let chunks = match tail {
            Tail::Everything(chunks) => chunks,
            Tail::HeadOnly { .. } => SmallVec::new(),
            Tail::LastChunk(chunk) => return self.client.send_chunk(chunk, true).await.is_ok(),
            Tail::InPipe => return Box::pin(self.drain_pipe()).await.is_ok(),
            Tail::Nothing => return false,
        };
        let head = self.head(|upstream| settled.response_headers(upstream)).inspect_err(|error| {
            if let RelayError::Upstream(failure, error) = error {
                report(gate, upstream, *failure, error.as_deref());
            }
        });
        let Some(head) = head.ok() else { return false };
        self.client.start_response(head, &chunks, true).await.is_ok()
    }

    /// `ours` gives the headers to add to the upstream's.
    fn head<'a>(&self, ours: impl FnOnce(&UpstreamHead) -> Headers<'a>) -> Result<ResponseHead, RelayError> {
        let upstream = self.public_head.as_deref().or(self.upstream.head());
        let upstream = upstream.ok_or(RelayError::Upstream(Failure::Broken, None))?;
        let ours = ours(upstream);
        ResponseHead::of_upstream(self.client.session.req_header(), upstream, &ours, self.keeps_length)
            .map_err(|error| RelayError::Upstream(Failure::Broken, Some(error)))
    }

    /// Its `concurrent` slots stay taken for as long as the WebSocket is open.
    async fn tunnel<'a>(&mut self, worker: &Worker, mut request: Responding<'a>) -> (ResponseEnd, Settled<'a>) {
        let (mut received, mut going_away) = (0, worker.going_away.subscribe());
        if let Ok(head) = self.head(|upstream| request.response_headers(upstream))
            && self.client.start_response(head, &[], false).await.is_ok()
            && let Some(upstream) = self.upstream.http1()
        {
            let Client { session, timer, watch, timeouts, .. } = self.client;
            let cut_off = async {
                timer.timeout_or_revoked(watch, NO_TIMEOUT, going_away.wait_for(|is_going| *is_going)).await;
            };
            received = websocket::tunnel(session, upstream, timeouts.stream, cut_off).await;
        }
        request.observe_length(received);
        (ResponseEnd::Aborted, request.finish(false).await)
    }
}
