//! A WebSocket after its handshake: bytes both ways, neither direction waiting for the other.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::BytesMut;
use futures_util::FutureExt;
use http::header::CONNECTION;
use pingora::protocols::Stream;
use pingora::protocols::http::ServerSession;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::websocket_frames::{Frames, GOING_AWAY, masked_going_away};
use crate::proxy::transport::ignore_unclean_close;
use crate::proxy::upstream::Http1Session;

/// For the rest of a frame, the close frame, and the other side to close.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(500);
const BUFFER_SIZE: usize = 16 * 1024;
/// Idleness is noticed to within this fraction of its timeout.
const IDLE_CHECKS: u32 = 8;

/// Ends when both sides have closed or either fails. When `cut_off` ends, or nothing has passed for
/// `idle_timeout`, it sends each side a close frame first. Returns how many bytes the upstream sent.
pub(super) async fn tunnel(
    session: &mut ServerSession,
    upstream: &mut Http1Session,
    idle_timeout: Duration,
    cut_off: impl Future<Output = ()>,
) -> u64 {
    // Either side may have sent its first frames right behind its head.
    let (from_upstream, upstream) = upstream.as_tunnel();
    let Some((from_client, client)) = take_connection(session) else { return 0 };
    let (client_reader, client_writer) = tokio::io::split(client);
    let (upstream_reader, upstream_writer) = tokio::io::split(upstream);
    let active = AtomicBool::new(false);
    let mut up = Direction::new((&from_client[..]).chain(client_reader), upstream_writer, &active);
    let mut down = Direction::new((&from_upstream[..]).chain(upstream_reader), client_writer, &active);
    let is_cut_off = tokio::select! {
        _ = async { tokio::try_join!(up.copy(), down.copy()) } => false,
        () = wait_until_idle(&active, idle_timeout) => true,
        () = cut_off => true,
    };
    if is_cut_off {
        let masked = masked_going_away();
        let close = async { tokio::join!(up.close(&masked), down.close(&GOING_AWAY)) };
        let _ = tokio::time::timeout(CLOSE_TIMEOUT, close).await;
    }
    down.received
}

/// What the session has read past its request, and its connection. It hands both over only as if for another request.
fn take_connection(session: &mut ServerSession) -> Option<(BytesMut, Stream)> {
    let mut session = std::mem::replace(session, ServerSession::new_http1(Box::new(io::Cursor::new(Vec::new()))));
    session.req_header_mut().remove_header(&CONNECTION);
    session.set_keepalive(Some(0));
    let (stream, read_ahead) = session.finish().now_or_never()?.ok()??.into_parts();
    Some((read_ahead.unwrap_or_default(), stream))
}

/// One direction. Its futures can be dropped without losing a byte.
struct Direction<'a, R, W> {
    from: R,
    to: W,
    buffer: Vec<u8>,
    unsent: Range<usize>,
    /// Of what has been sent.
    frames: Frames,
    received: u64,
    active: &'a AtomicBool,
}

impl<'a, R: AsyncRead + Unpin, W: AsyncWrite + Unpin> Direction<'a, R, W> {
    fn new(from: R, to: W, active: &'a AtomicBool) -> Self {
        Self { from, to, buffer: vec![0; BUFFER_SIZE], unsent: 0..0, frames: Frames::default(), received: 0, active }
    }

    async fn copy(&mut self) -> io::Result<()> {
        while self.pass(usize::MAX).await? {}
        self.to.shutdown().await
    }

    /// Inside another frame, a close frame would be read as its data.
    async fn close(&mut self, frame: &[u8]) -> io::Result<()> {
        while self.frames.missing() > 0 && self.pass(self.frames.missing()).await? {}
        if self.frames.missing() == 0 && !self.frames.has_closed {
            self.to.write_all(frame).await?;
            self.to.flush().await?;
        }
        self.to.shutdown().await?;
        // Closing a socket with unread bytes would reset it, and could destroy the frame that it was sent.
        tokio::io::copy(&mut self.from, &mut tokio::io::sink()).await.map(drop)
    }

    /// Passes up to `most` bytes on. `false` once there are no more.
    async fn pass(&mut self, most: usize) -> io::Result<bool> {
        if self.unsent.is_empty() {
            self.unsent =
                0..self.from.read(&mut self.buffer).await.or_else(|error| ignore_unclean_close(error).map(|()| 0))?;
            self.received += self.unsent.len() as u64;
            self.active.store(true, Relaxed);
        }
        let bytes = &self.buffer[self.unsent.clone()][..self.unsent.len().min(most)];
        if bytes.is_empty() {
            return Ok(false);
        }
        let sent = Some(self.to.write(bytes).await?).filter(|sent| *sent > 0).ok_or(io::ErrorKind::WriteZero)?;
        self.frames.advance(&bytes[..sent]);
        self.unsent.start += sent;
        self.to.flush().await.map(|()| true)
    }
}

async fn wait_until_idle(active: &AtomicBool, idle_timeout: Duration) {
    let mut idle_checks = 0;
    while idle_checks < IDLE_CHECKS {
        tokio::time::sleep(idle_timeout / IDLE_CHECKS).await;
        idle_checks = if active.swap(false, Relaxed) { 0 } else { idle_checks + 1 };
    }
}
