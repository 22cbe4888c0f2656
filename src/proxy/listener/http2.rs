//! An HTTP/2 connection. Each stream is converted to an HTTP/1.1 request, and goes the same way.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use h2::Reason;
use http::header::{CONTENT_LENGTH, COOKIE, HOST, TRANSFER_ENCODING};
use http::{HeaderValue, Method};
use pingora::protocols::Digest;
use pingora::protocols::http::ServerSession;
use pingora::protocols::http::v2::server::{H2Accept, H2Options, HttpSession, handshake};
use tokio::task::JoinSet;

use crate::proxy::downstream::lingering_close::Lingering;
use crate::proxy::downstream::{Client, Peer, ResponseEnd, Timer, lingering_close};
use crate::proxy::headers::is_valid_host;
use crate::proxy::socket::{MAX_HEAD_SIZE, Socket};
use crate::proxy::transport::Transport;
use crate::proxy::worker::Worker;
use crate::proxy::{exchange, grpc};
use crate::telemetry::metrics;

const MAX_STREAMS: u32 = 128;
/// A request may go on after the client has reset its stream, which no longer counts as open.
const MAX_REQUESTS: usize = 2 * MAX_STREAMS as usize;
const MAX_MALFORMED: usize = 32;
/// After so many streams that ended in a reset, the client is asked to move to a new connection. Its
/// running requests finish, so one that merely cancels often loses nothing.
const RESETS_BEFORE_GOAWAY: usize = 256;
/// A client that goes on regardless is cut off.
const MAX_RESETS: usize = 2 * RESETS_BEFORE_GOAWAY;
/// How much of its bodies a client may send ahead.
const STREAM_WINDOW: u32 = 512 << 10;
const CONNECTION_WINDOW: u32 = 2 << 20;
/// h2 counts 256 bytes for each unread frame, and closes the connection past this. A streaming gRPC
/// call can fill its window with tiny messages, for which h2's default is too small.
const SMALL_FRAME_BUDGET: usize = 8 << 20;
/// For a client to read to the end and close, after our GOAWAY.
const GOAWAY_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) async fn serve(worker: &Arc<Worker>, stream: impl Transport, peer: Peer) {
    let stream = Box::new(Socket::new(Lingering::new(stream)));
    let timeouts = || worker.proxy.gate.load().settings.timeouts;
    let mut timer = Timer::new();
    let mut idle_timeout = timeouts().client_headers;
    let Some(Ok(mut connection)) = timer.timeout(idle_timeout, handshake(stream, Some(options()))).await else {
        return;
    };
    let (peer, digest) = (Arc::new(peer), Arc::new(Digest::default()));
    let mut draining = worker.draining.subscribe();
    let mut drain = pin!(async { _ = draining.wait_for(|is_draining| *is_draining).await });
    let mut requests = JoinSet::new();
    let (mut is_closing, mut malformed, mut resets) = (false, 0, 0);
    let mut sending = None;
    while malformed < MAX_MALFORMED && resets < MAX_RESETS {
        if resets >= RESETS_BEFORE_GOAWAY && !std::mem::replace(&mut is_closing, true) {
            connection.graceful_shutdown();
        }
        // The end of a response is still on its way when its request is over.
        let has_streams = connection.has_streams();
        if is_closing && has_streams && sending.is_none() {
            sending = worker.begin_request();
        }
        tokio::select! {
            accepted = HttpSession::from_h2_conn(&mut connection, Arc::clone(&digest)) => match accepted {
                Ok(Some(H2Accept::Session(mut session))) if requests.len() >= MAX_REQUESTS => {
                    session.shutdown_with_reason(Reason::REFUSED_STREAM);
                    resets += 1;
                }
                Ok(Some(H2Accept::Session(session))) => {
                    requests.spawn(serve_stream(Arc::clone(worker), Arc::clone(&peer), session));
                }
                Ok(Some(H2Accept::Rejected)) => {
                    metrics::protocol_error("malformed");
                    malformed += 1;
                }
                Ok(None) => break,
                Err(error) => {
                    count_connection_error(&error);
                    break;
                }
            },
            Some(first) = requests.join_next() => {
                let ends = std::iter::once(first).chain(std::iter::from_fn(|| requests.try_join_next()));
                resets += ends.filter(|end| matches!(end, Ok(ResponseEnd::Aborted))).count();
                idle_timeout = timeouts().client_idle;
            }
            () = &mut drain, if !is_closing => {
                connection.graceful_shutdown();
                is_closing = true;
            }
            _ = timer.timeout(if is_closing { GOAWAY_TIMEOUT } else { idle_timeout }, std::future::pending::<()>()), if requests.is_empty() => {
                if !std::mem::replace(&mut is_closing, true) {
                    connection.graceful_shutdown();
                    idle_timeout = timeouts().client_body;
                } else if connection.has_streams() && idle_timeout > GOAWAY_TIMEOUT {
                    idle_timeout -= GOAWAY_TIMEOUT;
                } else {
                    break;
                }
            }
        }
    }
    // Hanging up dodges nothing: each request sees for itself that its client has left.
    requests.detach_all();
    if resets >= MAX_RESETS {
        metrics::protocol_error("flood");
        connection.abrupt_shutdown(Reason::ENHANCE_YOUR_CALM);
        timer.timeout(GOAWAY_TIMEOUT, poll_fn(|context| connection.poll_closed(context))).await;
    }
}

/// Only where h2 has closed the connection for what the client sent.
fn count_connection_error(error: &pingora::Error) {
    let cause = error.root_cause().downcast_ref::<h2::Error>().filter(|cause| cause.is_library());
    if let Some(reason) = cause.and_then(h2::Error::reason) {
        metrics::protocol_error(if reason == Reason::ENHANCE_YOUR_CALM { "flood" } else { "malformed" });
    }
}

fn options() -> H2Options {
    let mut options = H2Options::new();
    options
        .max_concurrent_streams(MAX_STREAMS)
        // A client may cancel all that it has just opened.
        .max_pending_accept_reset_streams(MAX_STREAMS as usize)
        .data_frame_budget(SMALL_FRAME_BUDGET)
        .max_header_list_size(MAX_HEAD_SIZE as u32)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW);
    options
}

async fn serve_stream(worker: Arc<Worker>, peer: Arc<Peer>, mut session: HttpSession) -> ResponseEnd {
    // A stream that is reset already is neither charged nor forwarded.
    if session.idle().now_or_never().is_some() {
        return ResponseEnd::Aborted;
    }
    let Some(in_flight) = worker.begin_request() else {
        session.shutdown_with_reason(Reason::REFUSED_STREAM);
        return ResponseEnd::Aborted;
    };
    if convert_to_http1(&mut session).is_err() {
        session.shutdown();
        return ResponseEnd::Aborted;
    }
    let mut session = ServerSession::new_http2(session);
    let gate = worker.proxy.gate.load_full();
    let mut timer = Timer::new();
    let timeouts = gate.settings.timeouts;
    let mut client =
        Client::new(&mut session, &peer, None, &mut timer, timeouts, &worker.proxy.gate, &worker.proxy.draining);
    if let ResponseEnd::Aborted = exchange::handle(&worker, &gate, &mut client).await {
        session.shutdown().await;
        return ResponseEnd::Aborted;
    }
    drop((in_flight, gate));
    // gRPC asks for the reset without an error that dropping the stream sends.
    if !session.is_body_done() && !grpc::is_call(session.req_header()) {
        lingering_close::http2(&mut session, &mut timer).await;
    }
    ResponseEnd::Complete
}

/// Adds what HTTP/2 says in other ways, as RFC 9113 asks of a proxy in sections 8.2.3 and 8.3.1.
fn convert_to_http1(session: &mut HttpSession) -> pingora::Result<()> {
    let has_body = !session.is_body_empty();
    let head = session.req_header_mut();
    if let Some(authority) = head.uri.authority().cloned() {
        head.insert_header(HOST, authority.as_str())?;
    }
    if !head.headers.get(HOST).is_some_and(|host| is_valid_host(host.as_bytes())) {
        return pingora::Error::err(pingora::ErrorType::InvalidHTTPHeader);
    }
    if head.headers.get_all(COOKIE).iter().nth(1).is_some() {
        let crumbs: Vec<_> = head.headers.get_all(COOKIE).iter().map(HeaderValue::as_bytes).collect();
        let line = crumbs.join(&b"; "[..]);
        head.insert_header(COOKIE, line)?;
    }
    if !head.headers.contains_key(CONTENT_LENGTH) {
        if has_body {
            head.insert_header(TRANSFER_ENCODING, "chunked")?;
        } else if matches!(head.method, Method::POST | Method::PUT | Method::PATCH) {
            head.insert_header(CONTENT_LENGTH, "0")?;
        }
    }
    Ok(())
}
