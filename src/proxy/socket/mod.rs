//! A socket as Pingora sees it. It bounds a request's head, adds lines to a head that is written,
//! can join a head and its body into one packet, and can go on writing while its session reads.

mod control;
mod for_pingora;

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use smallvec::SmallVec;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub(super) use control::SocketControl;

/// The request line and headers together.
pub(super) const LARGEST_HEAD: usize = 64 * 1024;
/// Copying more than this costs more than the system call that it saves.
const LARGEST_HELD: usize = 16 * 1024;

#[derive(Debug)]
pub(super) struct Socket<S> {
    stream: S,
    control: Arc<SocketControl>,
    held: Vec<u8>,
}

impl<S> Socket<S> {
    pub fn new(stream: S, control: Arc<SocketControl>) -> Self {
        Self { stream, control, held: Vec::new() }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for Socket<S> {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        // A peer that takes no more may still have answered, and the next write will fail anyway.
        if self.control.has_backlog() && self.poll_all(context).is_ready() {
            self.held.clear();
            self.control.has_backlog.store(false, Relaxed);
        }
        if !self.control.reading_head.load(Relaxed) {
            return Pin::new(&mut self.stream).poll_read(context, buffer);
        }
        let so_far = self.control.head_bytes();
        if so_far > LARGEST_HEAD {
            return Poll::Ready(Err(io::ErrorKind::InvalidData.into()));
        }
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        self.control.head_bytes.store(so_far + buffer.filled().len() - before, Relaxed);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> Socket<S> {
    /// Writes what is held, and returns how much of `then` went with it.
    fn poll_held(&mut self, context: &mut Context, then: &[IoSlice]) -> Poll<io::Result<usize>> {
        while !self.held.is_empty() {
            let written = ready!(self.poll_joined(context, then))?;
            if written == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            self.control.head_has_left.store(true, Relaxed);
            let of_held = self.held.drain(..written.min(self.held.len())).len();
            if self.held.is_empty() {
                // An idle connection keeps no buffer.
                self.held = Vec::new();
            }
            if written > of_held {
                return Poll::Ready(Ok(written - of_held));
            }
        }
        Poll::Ready(Ok(0))
    }

    fn poll_joined(&mut self, context: &mut Context, then: &[IoSlice]) -> Poll<io::Result<usize>> {
        let held = self.held.len();
        if held + length_of(then) > LARGEST_HELD {
            let mut parts = SmallVec::<[IoSlice; 4]>::from_slice(&[IoSlice::new(&self.held)]);
            parts.extend_from_slice(then);
            return write_parts(&mut self.stream, context, &parts);
        }
        then.iter().for_each(|part| self.held.extend_from_slice(part));
        let written = Pin::new(&mut self.stream).poll_write(context, &self.held);
        self.held.truncate(held);
        written
    }

    /// Takes the first line of a head, if there are lines to put behind it. The session then
    /// writes the rest, as after any short write.
    fn hold_first_line(&mut self, head: &[u8]) -> Option<usize> {
        let lines = self.control.lines.lock().take()?;
        let first_line = head.split_inclusive(|byte| *byte == b'\n').next()?;
        match self.held.is_empty() {
            true => self.held = lines.behind(first_line),
            false => self.held.extend(lines.behind(first_line)),
        }
        Some(first_line.len())
    }

    fn poll_all(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        ready!(self.poll_held(context, &[]))?;
        Pin::new(&mut self.stream).poll_flush(context)
    }

    /// Notes a backlog if `polled` would wait and must not.
    fn goes_on_later<T>(&self, polled: &Poll<T>) -> bool {
        let later = polled.is_pending() && self.control.queues.load(Relaxed);
        if later {
            self.control.has_backlog.store(true, Relaxed);
        }
        later
    }
}

fn length_of(parts: &[IoSlice]) -> usize {
    parts.iter().map(|part| part.len()).sum()
}

/// `send` is cheaper than `writev`.
fn write_parts(
    stream: &mut (impl AsyncWrite + Unpin),
    context: &mut Context,
    parts: &[IoSlice],
) -> Poll<io::Result<usize>> {
    match parts {
        [only] => Pin::new(stream).poll_write(context, only),
        _ => Pin::new(stream).poll_write_vectored(context, parts),
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Socket<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        match self.hold_first_line(bytes) {
            Some(taken) => Poll::Ready(Ok(taken)),
            None => self.poll_write_vectored(context, &[IoSlice::new(bytes)]),
        }
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        parts: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let length = length_of(parts);
        if !self.control.corked.load(Relaxed) || self.held.len() + length > LARGEST_HELD {
            let written = match self.poll_held(context, parts) {
                Poll::Ready(Ok(0)) => write_parts(&mut self.stream, context, parts),
                written => written,
            };
            if !self.goes_on_later(&written) {
                return written;
            }
        }
        parts.iter().for_each(|part| self.held.extend_from_slice(part));
        Poll::Ready(Ok(length))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        if self.control.corked.load(Relaxed) {
            return Poll::Ready(Ok(()));
        }
        let flushed = self.poll_all(context);
        if self.goes_on_later(&flushed) { Poll::Ready(Ok(())) } else { flushed }
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        ready!(self.poll_held(context, &[]))?;
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
