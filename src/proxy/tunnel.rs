//! A WebSocket after its handshake: bytes both ways, neither direction waiting for the other.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::FutureExt;
use pingora::protocols::http::ServerSession;
use pingora::protocols::http::v1::client::HttpSession;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

const BUFFER: usize = 16 * 1024;
/// Silence is noticed to within this part of its limit.
const CHECKS: u32 = 8;

/// Ends when both sides have closed, either fails, or nothing has passed for `silence`.
pub(super) async fn run(session: &mut ServerSession, upstream: &mut HttpSession, silence: Duration) {
    // Either side may have sent its first frames right behind its head.
    let from_upstream = upstream.read_body_bytes().now_or_never().and_then(Result::ok).flatten().unwrap_or_default();
    let from_client = session.read_request_body().now_or_never().and_then(Result::ok).flatten().unwrap_or_default();
    let spent = || Box::new(io::Cursor::new(Vec::new()));
    let upstream = std::mem::replace(upstream, HttpSession::new(spent()));
    let ServerSession::H1(client) = std::mem::replace(session, ServerSession::new_http1(spent())) else {
        return;
    };
    let (client_reader, client_writer) = tokio::io::split(client.into_inner());
    let (upstream_reader, upstream_writer) = tokio::io::split(upstream.into_inner());
    let active = AtomicBool::new(false);
    let both_ways = async {
        tokio::try_join!(
            copy((&from_client[..]).chain(client_reader), upstream_writer, &active),
            copy((&from_upstream[..]).chain(upstream_reader), client_writer, &active),
        )
    };
    tokio::select! {
        _ = both_ways => {}
        () = fall_silent(&active, silence) => {}
    }
}

async fn copy(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    active: &AtomicBool,
) -> io::Result<()> {
    let mut buffer = vec![0; BUFFER];
    loop {
        let length = from.read(&mut buffer).await?;
        if length == 0 {
            return to.shutdown().await;
        }
        active.store(true, Relaxed);
        to.write_all(&buffer[..length]).await?;
        to.flush().await?;
    }
}

async fn fall_silent(active: &AtomicBool, silence: Duration) {
    let mut quiet_checks = 0;
    while quiet_checks < CHECKS {
        tokio::time::sleep(silence / CHECKS).await;
        quiet_checks = if active.swap(false, Relaxed) { 0 } else { quiet_checks + 1 };
    }
}
