//! A client's connection. Pingora's session reads requests through one handle, and the gateway writes HTTP/1
//! responses through another. It also bounds a request's head.

mod pingora_traits;

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::http1::Writer;
use super::pipe::Pipe;
use super::transport::{Transport, ignore_unclean_close};

/// The request line and headers together.
pub const MAX_HEAD_SIZE: usize = 64 * 1024;

/// It closes when the last handle is dropped.
#[derive(Clone, Debug)]
pub struct Socket(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    /// Only the connection's task takes the lock.
    transport: Mutex<Box<dyn Transport>>,
    is_reading_head: AtomicBool,
    head_bytes: AtomicUsize,
}

impl Socket {
    pub fn new(transport: impl Transport) -> Self {
        let transport = Mutex::new(Box::new(transport) as Box<dyn Transport>);
        Self(Arc::new(Shared { transport, is_reading_head: false.into(), head_bytes: 0.into() }))
    }

    pub fn start_head(&self, already_read: usize) {
        self.0.is_reading_head.store(true, Relaxed);
        self.0.head_bytes.store(already_read, Relaxed);
    }

    pub fn end_head(&self) {
        self.0.is_reading_head.store(false, Relaxed);
    }

    /// Read since the head began, which may include some of the body.
    pub fn head_bytes(&self) -> usize {
        self.0.head_bytes.load(Relaxed)
    }

    pub fn poll_send(&self, context: &mut Context, writer: &mut Writer) -> Poll<io::Result<()>> {
        writer.poll_send(context, &mut *self.0.transport.lock())
    }

    pub fn can_splice(&self) -> bool {
        self.0.transport.lock().plain_tcp().is_some()
    }

    pub fn poll_splice(&self, context: &mut Context, pipe: &mut Pipe) -> Poll<io::Result<()>> {
        pipe.poll_drain(context, self.0.transport.lock().plain_tcp().ok_or(io::ErrorKind::Unsupported)?)
    }
}

impl AsyncRead for Socket {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        let (is_reading_head, before) = (self.0.is_reading_head.load(Relaxed), buffer.filled().len());
        if is_reading_head && self.head_bytes() > MAX_HEAD_SIZE {
            return Poll::Ready(Err(io::ErrorKind::InvalidData.into()));
        }
        let read = ready!(Pin::new(&mut *self.0.transport.lock()).poll_read(context, buffer));
        if !is_reading_head {
            return Poll::Ready(read.or_else(ignore_unclean_close));
        }
        self.0.head_bytes.store(self.head_bytes() + buffer.filled().len() - before, Relaxed);
        Poll::Ready(read)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut *self.0.transport.lock()).poll_write(context, bytes)
    }

    fn poll_write_vectored(self: Pin<&mut Self>, context: &mut Context, parts: &[IoSlice]) -> Poll<io::Result<usize>> {
        match parts {
            // `send` is cheaper than `writev`.
            [only] => self.poll_write(context, only),
            _ => Pin::new(&mut *self.0.transport.lock()).poll_write_vectored(context, parts),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.transport.lock()).poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.transport.lock()).poll_shutdown(context)
    }
}
