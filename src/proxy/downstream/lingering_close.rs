//! Reads and discards what a client still sends before closing, as nginx's `lingering_close` does.
//!
//! Closing with bytes unread would send a reset, which can overtake the response.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::FutureExt;
use pingora::protocols::Stream;
use pingora::protocols::http::ServerSession;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};

use super::timer::Timer;
use crate::proxy::transport::Transport;

/// How long a client may go on sending after its response, in all and between two reads.
pub const LINGERING_TIME: Duration = Duration::from_secs(30);
const LINGERING_TIMEOUT: Duration = Duration::from_secs(2);
/// Twice what flow control lets an HTTP/2 client send ahead. More is a flood.
const MAX_DISCARDED_FRAMES: usize = 4 << 20;

/// Sends `last_bytes` first, past the session.
pub async fn http1(session: ServerSession, last_bytes: &[u8], timer: &mut Timer) {
    let ServerSession::H1(session) = session else { return };
    let mut stream = session.into_inner();
    if timer.timeout(LINGERING_TIMEOUT, stream.write_all(last_bytes)).await.is_some() {
        linger(stream, timer).await;
    }
}

/// Lingers only if the client is expected to send more, or has done so, as with a blank line after a body.
pub async fn http1_after_response(session: ServerSession, expects_more: bool, timer: &mut Timer) {
    let ServerSession::H1(session) = session else { return };
    let mut stream = session.into_inner();
    if expects_more || matches!(tokio::task::unconstrained(stream.read(&mut [0])).now_or_never(), Some(Ok(1..))) {
        linger(stream, timer).await;
    } else {
        timer.timeout(LINGERING_TIME, AsyncWriteExt::shutdown(&mut stream)).await;
    }
}

async fn linger(mut stream: Stream, timer: &mut Timer) {
    let discard = async {
        let _ = AsyncWriteExt::shutdown(&mut stream).await;
        let mut discarded = vec![0; 16 * 1024];
        while let Some(Ok(1..)) = timer.timeout(LINGERING_TIMEOUT, stream.read(&mut discarded)).await {}
    };
    let _ = tokio::time::timeout(LINGERING_TIME, discard).await;
}

/// A stream that is dropped while the client still sends is reset, and curl then drops the response.
pub async fn http2(session: &mut ServerSession, timer: &mut Timer) {
    let discard =
        async { while let Some(Ok(Some(_))) = timer.timeout(LINGERING_TIMEOUT, session.read_request_body()).await {} };
    let _ = tokio::time::timeout(LINGERING_TIME, discard).await;
}

/// An HTTP/2 connection's stream, whose shutdown waits for the other end to close too. The client
/// sends window updates while it reads, and a closed socket would reset the connection on them.
///
/// Its owner limits how long the shutdown may take.
#[derive(Debug)]
pub struct Lingering<S> {
    stream: S,
    is_shut_down: bool,
    discarded: usize,
}

impl<S> Lingering<S> {
    pub fn new(stream: S) -> Self {
        Self { stream, is_shut_down: false, discarded: 0 }
    }
}

impl<S: Transport> Transport for Lingering<S> {}

impl<S: AsyncRead + Unpin> AsyncRead for Lingering<S> {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for Lingering<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        parts: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        if !self.is_shut_down {
            ready!(Pin::new(&mut self.stream).poll_shutdown(context))?;
            self.is_shut_down = true;
        }
        let mut discarded = [0; 4096];
        while self.discarded < MAX_DISCARDED_FRAMES {
            let mut discarded = ReadBuf::new(&mut discarded);
            if ready!(self.as_mut().poll_read(context, &mut discarded)).is_err() || discarded.filled().is_empty() {
                break;
            }
            self.discarded += discarded.filled().len();
        }
        Poll::Ready(Ok(()))
    }
}
