//! One request and its response, on an HTTP/1.1 connection to the upstream.

use std::io;
use std::pin::pin;
use std::task::{Context, Poll, Waker, ready};

use bytes::{Bytes, BytesMut};
use futures_util::FutureExt;
use http::StatusCode;
use pingora::{Error, ErrorType, OrErr};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::head::{Asked, Http1Head};
use crate::proxy::http1::{BodyDecoder, Framing, Malformed, ParsedHead, Writer};
use crate::proxy::pipe::Pipe;
use crate::proxy::transport::ignore_unclean_close;
use crate::proxy::upstream::endpoint::Connection;
use crate::proxy::upstream_head::UpstreamHead;

/// Reads grow from the first size to the largest while they fill their buffer.
const FIRST_READ: usize = 8 * 1024;
const LARGEST_READ: usize = 128 * 1024;

pub struct Http1Session {
    connection: Connection,
    pub writer: Writer,
    asked: Asked,
    buffer: BytesMut,
    read_size: usize,
    pub head: Option<UpstreamHead>,
    body: BodyDecoder,
    keeps_alive: bool,
    /// While there is one, the body goes into it, and each read gives an empty chunk.
    pub pipe: Option<Pipe>,
}

impl Http1Session {
    pub fn new(connection: Connection) -> Self {
        Self {
            connection,
            writer: Writer::default(),
            asked: Asked::default(),
            buffer: BytesMut::new(),
            read_size: FIRST_READ,
            head: None,
            body: BodyDecoder::new(Framing::UntilClose),
            keeps_alive: false,
            pipe: None,
        }
    }

    pub fn queue_head(&mut self, head: Http1Head) {
        self.asked = head.asked;
        self.writer.queue_head(head.encoded, head.framing);
    }

    /// Never waits. What the server does not take yet is sent during later reads, since it may be waiting to be read.
    pub fn write(&mut self, chunk: Bytes, ends: bool) -> io::Result<()> {
        self.writer.queue(chunk);
        if ends {
            self.writer.queue_end()?;
        }
        if let Poll::Ready(sent) = self.poll_flush(&mut Context::from_waker(Waker::noop())) { sent } else { Ok(()) }
    }

    pub fn poll_flush(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        while self.writer.has_unsent() {
            ready!(self.writer.poll_send(context, &mut self.connection))?;
        }
        Poll::Ready(Ok(()))
    }

    pub async fn shutdown(&mut self) {
        if std::future::poll_fn(|context| self.poll_flush(context)).await.is_ok() {
            _ = self.connection.shutdown().await;
        }
    }

    /// The next head, which counts as an empty chunk, or the next chunk of the body.
    pub fn poll_read(&mut self, context: &mut Context, has_head: bool) -> Poll<pingora::Result<Bytes>> {
        // A server that takes no more may still have responded.
        if let Poll::Ready(Err(_)) = self.poll_flush(context) {
            self.asked.close = true;
        }
        if has_head { self.poll_body(context) } else { self.poll_head(context).map_ok(|()| Bytes::new()) }
    }

    pub fn is_done(&self) -> bool {
        self.body.is_done()
    }

    pub fn was_upgraded(&self) -> bool {
        self.asked.upgrade && self.head.as_ref().is_some_and(|head| head.status == StatusCode::SWITCHING_PROTOCOLS)
    }

    /// How much of the body could go through a [`Pipe`].
    pub fn bytes_to_splice(&self) -> u64 {
        let unread = self.body.bytes_left().map(|left| left.saturating_sub(self.buffer.len() as u64));
        unread.filter(|_| self.connection.plain_tcp().is_some()).unwrap_or(0)
    }

    /// After an upgrade: the bytes that came behind the head, and the connection.
    pub fn as_tunnel(&mut self) -> (BytesMut, &mut Connection) {
        (std::mem::take(&mut self.buffer), &mut self.connection)
    }

    /// The connection, if both messages are over and it may carry another request.
    pub fn into_reusable(mut self) -> Option<Connection> {
        let is_over = self.body.is_done() && self.buffer.is_empty() && !self.writer.has_unsent();
        if is_over && self.keeps_alive && !self.asked.close {
            return Some(self.connection);
        }
        // A TLS server expects `close_notify`.
        _ = self.connection.shutdown().now_or_never();
        None
    }

    fn poll_head(&mut self, context: &mut Context) -> Poll<pingora::Result<()>> {
        let invalid = |Malformed(cause)| Error::explain(ErrorType::InvalidHTTPHeader, cause);
        let head = loop {
            if !self.buffer.is_empty()
                && let Some(head) = ParsedHead::take(&mut self.buffer).map_err(invalid)?
            {
                break head;
            }
            if ready!(self.poll_fill(context))? == 0 {
                return Poll::Ready(Error::err(ErrorType::ConnectionClosed));
            }
        };
        let declared = head.framing().map_err(invalid)?;
        let framing = match head.status {
            StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED => Framing::Length(0),
            status if status.is_informational() => Framing::UntilClose,
            _ if self.asked.only_head => Framing::Length(0),
            // We frame the body anew, so a coding that is not undone would reach the client unlabelled.
            _ => declared.ok_or_else(|| Error::new_str("a Transfer-Encoding other than chunked"))?,
        };
        (self.body, self.keeps_alive) =
            (BodyDecoder::new(framing), framing != Framing::UntilClose && head.keeps_alive());
        let length = if let Some(Framing::Length(length)) = declared { Some(length) } else { None };
        self.head = Some(UpstreamHead::of_http1(head, length));
        Poll::Ready(Ok(()))
    }

    fn poll_body(&mut self, context: &mut Context) -> Poll<pingora::Result<Bytes>> {
        let broken = |Malformed(cause)| Error::new_str(cause);
        loop {
            let chunk = self.body.decode(&mut self.buffer).map_err(broken)?;
            if !chunk.is_empty() || self.body.is_done() {
                return Poll::Ready(Ok(chunk));
            }
            let read = match (&mut self.pipe, self.connection.plain_tcp(), self.body.bytes_left()) {
                (Some(pipe), Some(socket), Some(left)) => {
                    let moved = ready!(pipe.poll_fill(context, socket, left)).or_err(ErrorType::ReadError, "splice")?;
                    if moved > 0 {
                        self.body.skip(moved);
                        return Poll::Ready(Ok(Bytes::new()));
                    }
                    0
                }
                _ => ready!(self.poll_fill(context))?,
            };
            if read == 0 {
                self.body.close().map_err(broken)?;
            }
        }
    }

    fn poll_fill(&mut self, context: &mut Context) -> Poll<pingora::Result<usize>> {
        // With room to spare, a read shows that the socket is empty, which saves a system call.
        let size = self.body.bytes_left().map_or(self.read_size, |left| left.min(LARGEST_READ as u64 - 1) as usize + 1);
        self.buffer.reserve(size);
        let read = ready!(pin!(self.connection.read_buf(&mut self.buffer)).poll(context));
        let read =
            read.or_else(|error| ignore_unclean_close(error).map(|()| 0)).or_err(ErrorType::ReadError, "read")?;
        if read >= self.read_size {
            self.read_size = (self.read_size * 4).min(LARGEST_READ);
        }
        Poll::Ready(Ok(read))
    }
}
