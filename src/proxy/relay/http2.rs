//! What differs for an HTTP/2 upstream: how a request starts, when it is sent again, and that its body
//! flows while the response waits.

use std::future::poll_fn;

use bytes::Bytes;
use http::Version;
use http::header::TE;

use super::error::{RelayError, send_error};
use super::{Relay, Upload};
use crate::admission::{Admitted, Failure, Gate, Settled};
use crate::proxy::downstream::{Client, ClientAborted, ResponseEnd};
use crate::proxy::grpc;
use crate::proxy::headers::http2_size;
use crate::proxy::upstream::{Http2Head, Http2Stream, SelectedEndpoint, Session, request_head};
use crate::proxy::worker::Worker;

const MAX_ATTEMPTS: usize = 3;
/// Some servers close the whole connection on a larger head, so such a request gets its own.
const MAX_SHARED_HEAD: usize = 8 * 1024;

impl<'r, 'c> Relay<'r, 'c> {
    /// `is_safe` says that the request may be sent twice.
    pub(super) async fn forward_http2<'a>(
        worker: &Worker,
        gate: &Gate,
        client: &'r mut Client<'c>,
        mut request: Admitted<'a>,
        early_body: &Bytes,
        upload: Upload,
        is_safe: bool,
    ) -> (ResponseEnd, Settled<'a>) {
        let (mut selected, session) = match connect(worker, client, &request).await {
            Ok(connected) => connected,
            Err(stop) => return Box::pin(send_error(gate, client, request, stop)).await,
        };
        let mut relay = Relay::new(client, session, upload);
        let mut started = relay.request(gate, &mut request, &selected, early_body).await;
        let mut may_have_arrived = false;
        for attempt in 1..=MAX_ATTEMPTS {
            let Some(stream) = relay.upstream.http2() else { break };
            match &mut started {
                Err(RelayError::Upstream(failure, _)) if stream.was_refused() => *failure = Failure::Unreached,
                Err(RelayError::Upstream(Failure::Broken, _)) if is_safe && selected.is_reused => {
                    may_have_arrived = true
                }
                _ => break,
            }
            let Some(sent) = stream.take_sent().filter(|_| attempt < MAX_ATTEMPTS && !relay.client_aborted) else {
                break;
            };
            started = Box::pin(relay.resend(worker, gate, &mut request, &mut selected, sent.as_ref())).await;
        }
        match started.map_err(|stop| relay.explain(stop)) {
            Ok(()) => relay.respond(worker, gate, &selected, request).await,
            Err(RelayError::Refused(cause)) if request.takes_hold() && request.upload_is_broken() => {
                Box::pin(relay.cut_off(request, cause)).await
            }
            Err(mut stop) => {
                match (&mut stop, relay.upstream.http2()) {
                    (RelayError::Upstream(Failure::TimedOut, _), Some(stream)) => stream.retire_connection(),
                    (RelayError::Upstream(failure, _), _) if may_have_arrived => *failure = Failure::Broken,
                    _ => {}
                }
                drop(relay);
                Box::pin(send_error(gate, client, request, stop)).await
            }
        }
    }

    /// Admission has seen `sent` already.
    async fn resend(
        &mut self,
        worker: &Worker,
        gate: &Gate,
        request: &mut Admitted<'_>,
        selected: &mut SelectedEndpoint,
        sent: &[u8],
    ) -> Result<(), RelayError> {
        (*selected, self.upstream) = connect(worker, self.client, request).await?;
        self.start_stream(gate, request, selected, sent)?;
        self.read_head(request).await
    }

    /// Sends the head, and `body` as the start of the request's, or as all of it if the upload is complete.
    pub(super) fn start_stream(
        &mut self,
        gate: &Gate,
        request: &Admitted,
        selected: &SelectedEndpoint,
        body: &[u8],
    ) -> Result<(), RelayError> {
        let mut start = || {
            let mut head =
                request_head::build(&gate.settings, self.client, request, &selected.endpoint, Http2Head::new)?;
            let received = self.client.session.req_header();
            let takes_trailers = received.version == Version::HTTP_2 && received.headers.contains_key(TE);
            if takes_trailers || grpc::has_content_type(&received.headers) {
                head.accept_trailers();
            }
            let (head, ends) = (head.into_request(&selected.endpoint.server)?, self.upload == Upload::Complete);
            self.upstream.http2().map_or(Ok(()), |stream| stream.start(head, body, ends))
        };
        start().map_err(|error| RelayError::Upstream(Failure::Unreached, Some(error)))
    }

    /// Whether both sides speak HTTP/2, and more of the request is to pass.
    pub(super) fn is_full_duplex(&self) -> bool {
        matches!(self.upstream, Session::Http2(_))
            && self.client.http2.is_some()
            && (self.upload == Upload::Running || self.upstream.has_backlog())
    }

    /// A client may read nothing until it has sent everything, so the upload must not wait for this chunk.
    pub(super) async fn send_while_uploading(
        &mut self,
        request: &mut Admitted<'_>,
        mut chunk: Bytes,
    ) -> Result<Result<(), ClientAborted>, RelayError> {
        while self.is_full_duplex() {
            let has_backlog = self.upstream.has_backlog();
            let Client { session, http2, timer, watch, timeouts, .. } = self.client;
            let writer = http2.as_mut().and_then(|response| response.writer.as_mut());
            let Some((writer, upstream)) = writer.zip(self.upstream.http2()) else { break };
            if !chunk.is_empty() && writer.queue(std::mem::take(&mut chunk), false).is_err() {
                return Ok(Err(ClientAborted));
            }
            let first = async {
                tokio::select! {
                    biased;
                    sent = poll_fn(|context| writer.poll_flush(context)) => sent.ok().map(|()| Event::ChunkSent),
                    () = poll_fn(|context| upstream.poll_flush(context)), if has_backlog => Some(Event::BacklogSent),
                    read = session.read_request_body(), if !has_backlog => read.ok().map(Event::Client),
                }
            };
            match timer.timeout_or_revoked(watch, timeouts.client_body, first).await.flatten() {
                None => return Ok(Err(ClientAborted)),
                Some(Event::ChunkSent) => return Ok(Ok(())),
                Some(Event::BacklogSent) => {}
                Some(Event::Client(read)) => {
                    let ends = read.is_none() || self.client.session.is_body_done();
                    self.send_request_chunk(request, read.unwrap_or_default(), ends).await?;
                }
            }
        }
        Ok(self.client.send_chunk(chunk, false).await)
    }
}

enum Event {
    ChunkSent,
    BacklogSent,
    Client(Option<Bytes>),
}

async fn connect(
    worker: &Worker,
    client: &mut Client<'_>,
    request: &Admitted<'_>,
) -> Result<(SelectedEndpoint, Session), RelayError> {
    let head = client.session.req_header();
    let pool = (http2_size(&head.headers) + head.raw_path().len() <= MAX_SHARED_HEAD).then_some(&worker.http2_pool);
    match worker.proxy.upstreams.connect_http2(request.upstream(), pool, client.timeouts.connect).await {
        Ok((selected, connection)) => Ok((selected, Session::Http2(Box::new(Http2Stream::new(connection))))),
        Err(error) => Err(RelayError::Upstream(Failure::Unreached, Some(error))),
    }
}
