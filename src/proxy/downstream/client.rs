//! The client's side of one request, and the writing of its response.

use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use arc_swap::ArcSwap;
use bytes::Bytes;
use http::header::TRANSFER_ENCODING;
use http::{HeaderMap, Method, StatusCode, Version};
use pingora::protocols::http::ServerSession;
use pingora::protocols::http::date::get_cached_date;

use super::http2::Http2Response;
use super::peer::Peer;
use super::response_head::{Encoding, ResponseHead, may_have_body};
use super::revocation::RevocationWatch;
use super::timer::Timer;
use crate::admission::{Access, Context, Gate, Headers, Reply};
use crate::config::Timeouts;
use crate::proxy::batching::yield_to_batch;
use crate::proxy::grpc;
use crate::proxy::headers::content_length;
use crate::proxy::http1::{EncodedHead, Framing, Writer};
use crate::proxy::pipe::Pipe;
use crate::proxy::socket::Socket;
use crate::proxy::upstream_head::UpstreamHead;

/// Closing under TLS writes a record, which a client that has stopped reading never takes.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(100);
/// An HTTP/2 client must take this much within `client_body`.
const MAX_HTTP2_WRITE: usize = 64 * 1024;

/// The client has left, has stalled for too long, or has lost its access.
#[derive(Debug)]
pub struct ClientAborted;

pub enum ResponseEnd {
    /// The client has its whole response.
    Complete,
    /// The response is missing or cut short, so the connection or stream must be closed.
    Aborted,
}

impl From<Result<(), ClientAborted>> for ResponseEnd {
    fn from(sent: Result<(), ClientAborted>) -> Self {
        if sent.is_ok() { Self::Complete } else { Self::Aborted }
    }
}

pub struct Client<'c> {
    pub session: &'c mut ServerSession,
    pub peer: &'c Peer,
    pub timer: &'c mut Timer,
    pub watch: RevocationWatch<'c>,
    pub timeouts: Timeouts,
    /// Of the response, once its head is written.
    pub status: Option<StatusCode>,
    /// For an HTTP/2 client.
    pub http2: Option<Box<Http2Response>>,
    /// For an HTTP/1 client.
    pub socket: Option<&'c Socket>,
    writer: Writer,
    draining: &'c AtomicBool,
    /// `None` for a chunked body.
    pub body_length: Option<u64>,
    pub(super) sent_continue: bool,
    pub(super) has_malformed_body: bool,
    /// Nothing more of the upstream's is written.
    pub(super) is_closed: bool,
}

impl<'c> Client<'c> {
    pub fn new(
        session: &'c mut ServerSession,
        peer: &'c Peer,
        socket: Option<&'c Socket>,
        timer: &'c mut Timer,
        timeouts: Timeouts,
        gate: &'c ArcSwap<Gate>,
        draining: &'c AtomicBool,
    ) -> Self {
        Self {
            http2: session.is_http2().then(Box::default),
            body_length: body_length(session),
            session,
            peer,
            timer,
            watch: RevocationWatch::new(gate),
            timeouts,
            status: None,
            socket,
            draining,
            writer: Writer::default(),
            sent_continue: false,
            has_malformed_body: false,
            is_closed: false,
        }
    }

    /// From now on, a wait ends early if the caller loses its access.
    pub fn watch_access(&mut self, context: &Context) {
        self.watch.start(|| Access::of(context, &self.session.req_header().headers));
    }

    /// Whether the caller has lost its access, and is still connected.
    pub fn must_be_closed(&self) -> bool {
        self.watch.is_revoked() && !self.is_closed
    }

    /// For a request that goes on without its client.
    pub async fn close(&mut self) {
        self.is_closed = true;
        if !self.end_revoked_call() {
            self.timer.timeout(CLOSE_TIMEOUT, self.session.shutdown()).await;
        }
    }

    /// Tells a gRPC client that it has lost its access, and says whether it has been told. A reset would reach it as
    /// INTERNAL, with no cause.
    pub fn end_revoked_call(&mut self) -> bool {
        // After a WebSocket, the HTTP/1 session has no request left to look at.
        let is_due = self.http2.is_some() && self.watch.is_revoked() && grpc::is_call(self.session.req_header());
        let Some(response) = self.http2.as_mut().filter(|_| is_due) else { return false };
        if !response.was_broken_off {
            let status = grpc::status_fields(grpc::Code::UNAUTHENTICATED, "The credential no longer gives access.");
            response.break_off(self.session, status);
            self.status.get_or_insert(StatusCode::OK);
        }
        response.was_broken_off
    }

    /// The one response that a request with a malformed body can still get, if it has had none.
    pub async fn refuse_malformed_body(&mut self, reply: Box<Reply<'_>>) -> Result<(), ClientAborted> {
        self.is_closed = false;
        self.session.set_keepalive(None);
        self.send_reply(reply).await
    }

    /// Passes on a response such as 103. HTTP/1.0 has none, and Pingora cannot write one in HTTP/2.
    pub async fn send_interim(&mut self, interim: &UpstreamHead) -> Result<(), ClientAborted> {
        let request = self.session.req_header();
        if request.version != Version::HTTP_11 || self.is_closed {
            return Ok(());
        }
        match ResponseHead::of_upstream(request, interim, &Headers::default(), false).map(|head| head.encoding) {
            Ok(Encoding::Http1(head, _)) => self.send_interim_head(head).await,
            _ => Err(ClientAborted),
        }
    }

    pub(super) async fn send_interim_head(&mut self, head: EncodedHead) -> Result<(), ClientAborted> {
        self.writer.queue_head(head, Framing::Length(0));
        // Nothing can follow a part of a head.
        self.flush(false).await.inspect_err(|_| self.is_closed = true)
    }

    pub async fn send_reply(&mut self, mut reply: Box<Reply<'_>>) -> Result<(), ClientAborted> {
        if grpc::has_content_type(&reply.stored_headers) {
            // The stored status is the one that its `grpc-status` counted as.
            reply.status = StatusCode::OK;
            self.set_trailers(reply.stored_trailers.take().map(|trailers| *trailers));
        } else if grpc::is_call(self.session.req_header()) {
            return Box::pin(self.send_grpc_refusal(reply)).await;
        }
        let request = self.session.req_header();
        let head = ResponseHead::of_reply(request, &reply).map_err(|_| ClientAborted)?;
        let body = [Bytes::from(std::mem::take(&mut reply.body))];
        self.start_response(head, if request.method == Method::HEAD { &[] } else { &body }, true).await
    }

    async fn send_grpc_refusal(&mut self, reply: Box<Reply<'_>>) -> Result<(), ClientAborted> {
        let status = reply.status;
        let sent = self.start_response(ResponseHead::of_grpc_status(grpc::refusal_head(*reply)), &[], true).await;
        self.status = Some(status);
        sent
    }

    /// They follow the end of the response. An HTTP/1 client does not get them.
    pub fn set_trailers(&mut self, trailers: Option<HeaderMap>) {
        if let Some(response) = &mut self.http2 {
            response.trailers = trailers;
        }
    }

    /// Sends a head together with as much of its body as has arrived.
    pub async fn start_response(
        &mut self,
        head: ResponseHead,
        body: &[Bytes],
        ends: bool,
    ) -> Result<(), ClientAborted> {
        if self.is_closed {
            return Err(ClientAborted);
        }
        yield_to_batch().await;
        self.status = Some(head.status);
        let body = if may_have_body(head.status) { body } else { &[] };
        let (mut encoded, framing) = match head.encoding {
            Encoding::Http1(encoded, framing) => (encoded, framing),
            Encoding::Http2(headers) => {
                let response = self.http2.as_mut().ok_or(ClientAborted)?;
                let write = Box::pin(response.start(self.session, head.status, *headers, body, ends));
                return or_aborted(
                    self.timer.timeout_or_revoked(&mut self.watch, self.timeouts.client_body, write).await,
                );
            }
        };
        if framing == Framing::UntilClose || self.draining.load(Ordering::Relaxed) || !self.can_discard_body() {
            self.session.set_keepalive(None);
        }
        if !head.status.is_informational() {
            encoded.add(b"Date", get_cached_date().as_bytes());
            encoded.add(b"Connection", if self.session.get_keepalive().is_some() { b"keep-alive" } else { b"close" });
        }
        self.writer.queue_head(encoded, framing);
        body.iter().for_each(|chunk| self.writer.queue(chunk.clone()));
        self.flush(ends).await
    }

    pub async fn send_chunk(&mut self, chunk: Bytes, ends: bool) -> Result<(), ClientAborted> {
        if self.is_closed {
            return Err(ClientAborted);
        }
        let mut chunk = if self.status.is_some_and(may_have_body) { chunk } else { Bytes::new() };
        let Some(response) = &mut self.http2 else {
            self.writer.queue(chunk);
            return self.flush(ends).await;
        };
        loop {
            let part = chunk.split_to(chunk.len().min(MAX_HTTP2_WRITE));
            let write = response.write(part, ends && chunk.is_empty());
            or_aborted(self.timer.timeout_or_revoked(&mut self.watch, self.timeouts.client_body, write).await)?;
            if chunk.is_empty() {
                return Ok(());
            }
        }
    }

    pub fn can_splice(&self) -> bool {
        self.socket.is_some_and(Socket::can_splice)
    }

    /// Empties the pipe, which holds the next bytes of a body with a length.
    pub async fn send_from(&mut self, pipe: &mut Pipe) -> Result<(), ClientAborted> {
        let socket = self.socket.filter(|_| !self.is_closed).ok_or(ClientAborted)?;
        while !pipe.is_empty() {
            let send = poll_fn(|context| socket.poll_splice(context, pipe));
            or_aborted(self.timer.timeout_or_revoked(&mut self.watch, self.timeouts.client_body, send).await)?;
        }
        Ok(())
    }

    /// For HTTP/1. The timeout starts anew whenever the client takes some more.
    async fn flush(&mut self, ends: bool) -> Result<(), ClientAborted> {
        let socket = self.socket.ok_or(ClientAborted)?;
        if ends {
            self.writer.queue_end().map_err(|_| ClientAborted)?;
        }
        while self.writer.has_unsent() {
            let send = poll_fn(|context| socket.poll_send(context, &mut self.writer));
            or_aborted(self.timer.timeout_or_revoked(&mut self.watch, self.timeouts.client_body, send).await)?;
        }
        Ok(())
    }
}

fn body_length(session: &mut ServerSession) -> Option<u64> {
    match session.is_body_empty() && session.get_header(TRANSFER_ENCODING).is_none() {
        true => Some(0),
        false => content_length(&session.req_header().headers),
    }
}

pub(super) fn or_aborted<T, E>(result: Option<Result<T, E>>) -> Result<T, ClientAborted> {
    result.and_then(Result::ok).ok_or(ClientAborted)
}
