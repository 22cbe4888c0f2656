//! An HTTP/1 connection: reads each request's head in time, and closes without losing a response.

use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use arc_swap::Cache;
use bytes::BytesMut;
use http::Version;
use http::header::{HOST, TRANSFER_ENCODING};
use pingora::http::RequestHeader;
use pingora::protocols::Stream;
use pingora::protocols::http::ServerSession;

use super::bad_request::{HeadError, refuse_head};
use super::request_line;
use crate::proxy::downstream::{Client, Peer, ResponseEnd, Timer, lingering_close};
use crate::proxy::exchange;
use crate::proxy::headers::is_valid_host;
use crate::proxy::socket::{MAX_HEAD_SIZE, Socket};
use crate::proxy::target::OddTarget;
use crate::proxy::transport::Transport;
use crate::proxy::worker::Worker;

pub(super) async fn serve(worker: &Worker, stream: impl Transport, peer: Peer) {
    let socket = Socket::new(stream);
    let mut timer = Timer::new();
    let mut gates = Cache::new(&*worker.proxy.gate);
    let mut next: (Stream, Option<BytesMut>) = (Box::new(socket.clone()), None);
    let mut is_first = true;
    loop {
        let (mut stream, mut buffer) = (next.0, next.1.unwrap_or_default());
        let timeouts = gates.load().settings.timeouts;
        let idle_timeout = if std::mem::take(&mut is_first) { timeouts.client_headers } else { timeouts.client_idle };
        socket.start_head(buffer.len());
        let start = timer.timeout(idle_timeout, request_line::wait_for_start(&mut stream, &mut buffer)).await;
        let Some(in_flight) = start.flatten().and_then(|()| worker.begin_request()) else { return };
        let mut time_left = timeouts.client_headers;
        let line = request_line::read(&mut stream, &mut buffer, &mut timer, &mut time_left).await;
        let mut session = start_session(stream, buffer);
        let head = match line {
            Ok(odd_target) => read_head(&mut session, odd_target, &socket, &mut timer, time_left).await,
            Err(error) => Err(error),
        };
        socket.end_head();
        if let Err(error) = head {
            drop(in_flight);
            let Some(error) = error else { return };
            return Box::pin(refuse_head(session, error, &mut timer)).await;
        }
        // A reload may have come while the connection was idle.
        let gate = gates.load();
        let timeouts = gate.settings.timeouts;
        let mut client = Client::new(
            &mut session,
            &peer,
            Some(&socket),
            &mut timer,
            timeouts,
            &worker.proxy.gate,
            &worker.proxy.draining,
        );
        if let ResponseEnd::Aborted = exchange::handle(worker, gate, &mut client).await {
            return;
        }
        let has_malformed_body = client.has_malformed_body();
        drop(in_flight);
        if session.get_keepalive().is_none() {
            let expects_more = has_malformed_body || !session.is_body_done();
            return Box::pin(lingering_close::http1_after_response(session, expects_more, &mut timer)).await;
        }
        if !session.is_body_done() {
            let discard = Box::pin(session.drain_request_body());
            let Some(Ok(())) = timer.timeout(timeouts.client_body, discard).await else { return };
        }
        let Some(parts) = into_parts(session) else { return };
        next = parts;
    }
}

/// The stream, and what has been read of the next request. Awaiting this would copy the session five times.
fn into_parts(session: ServerSession) -> Option<(Stream, Option<BytesMut>)> {
    let ServerSession::H1(session) = session else { return None };
    let Poll::Ready(reused) = pin!(session.reuse()).poll(&mut Context::from_waker(Waker::noop())) else { return None };
    Some(reused.ok()??.into_parts())
}

fn start_session(stream: Stream, already_read: BytesMut) -> ServerSession {
    let mut session = ServerSession::new_http1(stream);
    session.set_read_timeout(None);
    session.set_pipelining_enabled(true);
    session.set_pipelined_prefix(already_read);
    session
}

/// The error is `None` where there is nobody to tell.
async fn read_head(
    session: &mut ServerSession,
    odd_target: Option<OddTarget>,
    socket: &Socket,
    timer: &mut Timer,
    time_left: Duration,
) -> Result<(), Option<HeadError>> {
    let read = timer.timeout(time_left, session.read_request()).await;
    let may_be_too_large = socket.head_bytes() > MAX_HEAD_SIZE;
    let head_error = match read {
        None => HeadError::TooSlow,
        Some(Ok(false)) => return Err(None),
        Some(Ok(true)) if may_be_too_large && session.to_h1_raw().len() > MAX_HEAD_SIZE => HeadError::TooLarge,
        Some(Ok(true)) if let Some(error) = transfer_coding_error(session) => error,
        Some(Ok(true)) if !has_valid_host(session.req_header()) => HeadError::Host,
        Some(Ok(true)) => {
            if let Some(target) = odd_target {
                session.req_header_mut().extensions_mut().insert(target);
            }
            return Ok(());
        }
        Some(Err(error)) => match error.root_cause().downcast_ref() {
            Some(httparse::Error::TooManyHeaders) => HeadError::TooLarge,
            _ if may_be_too_large => HeadError::TooLarge,
            _ if error.etype == pingora::ErrorType::InvalidHTTPHeader => HeadError::Malformed,
            _ => return Err(None),
        },
    };
    Err(Some(head_error))
}

/// Pingora has refused a second one.
fn has_valid_host(request: &RequestHeader) -> bool {
    request.headers.get(HOST).map_or(request.version == Version::HTTP_10, |host| is_valid_host(host.as_bytes()))
}

fn transfer_coding_error(session: &ServerSession) -> Option<HeadError> {
    let mut lines = session.req_header().headers.get_all(TRANSFER_ENCODING).into_iter();
    let first = lines.next()?;
    // Pingora drops the length, but a proxy in front of us may have gone by it.
    let names_length = |line: &[u8]| line.get(..15).is_some_and(|name| name.eq_ignore_ascii_case(b"content-length:"));
    if session.to_h1_raw().split(|byte| *byte == b'\n').any(names_length) {
        return Some(HeadError::Malformed);
    }
    // Pingora undoes only the last `chunked`. An upstream that undoes more would read another body.
    (!first.as_bytes().eq_ignore_ascii_case(b"chunked") || lines.next().is_some()).then_some(HeadError::TransferCoding)
}
