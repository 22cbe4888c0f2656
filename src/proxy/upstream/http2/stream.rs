//! One request and its response, on an HTTP/2 connection to the upstream.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::FutureExt;
use h2::client::ResponseFuture;
use h2::{Reason, RecvStream};
use http::{HeaderMap, Request, Response};
use pingora::{Error, ErrorType, OrErr};
use smallvec::SmallVec;

use super::connection::Http2Connection;
use crate::proxy::grpc::Call;
use crate::proxy::headers::http2_size;
use crate::proxy::http2_writer::Http2Writer;
use crate::proxy::socket::MAX_HEAD_SIZE;
use crate::proxy::upstream_head::UpstreamHead;

/// So much of a body is kept until the response starts, in case the server refuses the stream.
const MAX_RESENT_BODY: usize = 64 * 1024;

/// Dropping it before its end resets it.
pub struct Http2Stream {
    connection: Arc<Http2Connection>,
    has_backlog: bool,
    writer: Option<Http2Writer>,
    reading: Reading,
    pub head: Option<UpstreamHead>,
    pub trailers: Option<HeaderMap>,
    pub call: Call,
    /// All of the body so far. `None` once the request cannot be sent again.
    sent: Option<SmallVec<[u8; 128]>>,
    uploaded: usize,
}

enum Reading {
    NotStarted,
    Head(ResponseFuture),
    Body {
        stream: RecvStream,
        /// Of a body with a length.
        bytes_left: Option<u64>,
        /// It waits for the end of the stream, so that the request is settled before the client has it.
        last_chunk: Bytes,
    },
    Done,
    /// The server has said that it did not process the request.
    Refused,
}

impl Http2Stream {
    pub fn new(connection: Arc<Http2Connection>) -> Self {
        let (reading, call) = (Reading::NotStarted, Call::default());
        Self {
            connection,
            has_backlog: false,
            writer: None,
            reading,
            head: None,
            trailers: None,
            call,
            sent: None,
            uploaded: 0,
        }
    }

    /// Sends the head, and as much of the body as has come.
    pub fn start(&mut self, request: Request<()>, body: &[u8], ends: bool) -> pingora::Result<()> {
        self.call = Call::new(request.headers());
        let has_no_body = ends && body.is_empty();
        let started = self.connection.sender().send_request(request, has_no_body);
        let (response, stream) = started.or_err(ErrorType::H2Error, "cannot open a stream")?;
        (self.reading, self.writer) = (Reading::Head(response), Some(Http2Writer::new(stream)));
        self.sent = Some(SmallVec::new());
        self.has_backlog = false;
        if has_no_body { Ok(()) } else { self.write(body, ends) }
    }

    /// Never waits. What the server does not take yet is sent during later reads.
    pub fn write(&mut self, chunk: &[u8], ends: bool) -> pingora::Result<()> {
        let Some(writer) = self.writer.as_mut().filter(|_| ends || !chunk.is_empty()) else { return Ok(()) };
        let is_first = self.uploaded == 0;
        self.uploaded += chunk.len();
        self.connection.uploaded.fetch_add(chunk.len(), Relaxed);
        self.call.observe_request(chunk);
        self.sent.take_if(|sent| sent.len() + chunk.len() > MAX_RESENT_BODY);
        self.sent.iter_mut().for_each(|sent| sent.extend_from_slice(chunk));
        let written = match Bytes::copy_from_slice(chunk) {
            // A stream has no window until its head has left, and waiting for one would take a second packet.
            chunk if is_first => writer.stream.send_data(chunk, ends),
            chunk => writer.queue(chunk, ends),
        };
        self.has_backlog = writer.has_backlog();
        // Before the response, the next read tells what has become of the stream.
        if self.head.is_none() { Ok(()) } else { written.or_err(ErrorType::WriteError, "the stream has ended") }
    }

    /// Sends the backlog. A server that takes no more may still have responded, so errors are left to the next read.
    pub fn poll_flush(&mut self, context: &mut Context) -> Poll<()> {
        if let Some(writer) = self.writer.as_mut().filter(|writer| writer.has_backlog()) {
            _ = ready!(writer.poll_flush(context));
            self.has_backlog = false;
        }
        Poll::Ready(())
    }

    /// The next chunk of the response. A head counts as an empty one.
    pub fn poll_read(&mut self, context: &mut Context) -> Poll<pingora::Result<Bytes>> {
        _ = self.poll_flush(context);
        if self.head.is_none() || matches!(self.reading, Reading::Head(_)) {
            return self.poll_head(context).map_ok(|()| Bytes::new());
        }
        let Reading::Body { stream, bytes_left, last_chunk } = &mut self.reading else {
            return Poll::Ready(Ok(Bytes::new()));
        };
        while let Some(chunk) = ready!(stream.poll_data(context)).transpose().map_err(broken)? {
            _ = stream.flow_control().release_capacity(chunk.len());
            self.call.observe_response(&chunk);
            *bytes_left = bytes_left.map(|left| left.saturating_sub(chunk.len() as u64));
            match chunk {
                chunk if chunk.is_empty() => {}
                chunk if *bytes_left == Some(0) || stream.is_end_stream() => *last_chunk = chunk,
                chunk => return Poll::Ready(Ok(chunk)),
            }
        }
        let trailers = ready!(stream.poll_trailers(context)).map_err(broken)?;
        trailers.as_ref().map_or(Ok(()), check_size)?;
        let last_chunk = std::mem::take(last_chunk);
        (self.trailers, self.reading) = (trailers, Reading::Done);
        Poll::Ready(Ok(last_chunk))
    }

    fn poll_head(&mut self, context: &mut Context) -> Poll<pingora::Result<()>> {
        let Reading::Head(response) = &mut self.reading else { return Poll::Ready(Error::err(ErrorType::H2Error)) };
        let polled = match ready!(response.poll_informational(context)) {
            Some(interim) => interim.map(|interim| (interim.into_parts().0, None)),
            None => {
                ready!(response.poll_unpin(context)).map(Response::into_parts).map(|(head, body)| (head, Some(body)))
            }
        };
        if polled.as_ref().is_err_and(is_refusal) {
            self.reading = Reading::Refused;
            self.connection.retire();
        }
        let (head, body) = polled.map_err(broken)?;
        self.sent = None;
        check_size(&head.headers)?;
        let head = UpstreamHead::of_http2(head);
        if let Some(stream) = body {
            let (bytes_left, last_chunk) = (head.length, Bytes::new());
            self.reading =
                if stream.is_end_stream() { Reading::Done } else { Reading::Body { stream, bytes_left, last_chunk } };
        }
        self.head = Some(head);
        Poll::Ready(Ok(()))
    }

    pub fn has_backlog(&self) -> bool {
        self.has_backlog
    }

    pub fn is_done(&self) -> bool {
        matches!(self.reading, Reading::Done)
    }

    pub fn was_refused(&self) -> bool {
        matches!(self.reading, Reading::Refused)
    }

    /// All of the body so far, unless that is long or a response has begun.
    pub fn take_sent(&mut self) -> Option<impl AsRef<[u8]> + use<>> {
        self.sent.take()
    }

    /// Ending the body instead would make a part of it look whole.
    pub fn cancel(&mut self) {
        self.writer.iter_mut().for_each(|writer| writer.stream.send_reset(Reason::CANCEL));
    }

    /// For a connection that may be dead without having said so.
    pub fn retire_connection(&self) {
        self.connection.retire();
    }
}

impl Drop for Http2Stream {
    fn drop(&mut self) {
        self.connection.uploaded.fetch_sub(self.uploaded, Relaxed);
        if matches!(self.reading, Reading::Head(_) | Reading::Body { .. }) {
            self.connection.count_reset();
        }
    }
}

/// RFC 9113, section 8.7. h2 gives the error of a GOAWAY only to the streams past its last one.
fn is_refusal(error: &h2::Error) -> bool {
    error.is_remote() && (error.is_go_away() || error.reason() == Some(Reason::REFUSED_STREAM))
}

fn broken(error: h2::Error) -> Box<Error> {
    Error::new_str(error.reason().map_or("the HTTP/2 connection broke", |reason| match reason {
        _ if error.is_remote() && error.is_reset() => "it reset the HTTP/2 stream",
        _ if error.is_remote() => "it closed the HTTP/2 connection",
        Reason::CANCEL => "the request was cancelled",
        _ => "it sent invalid HTTP/2",
    }))
}

fn check_size(fields: &HeaderMap) -> pingora::Result<()> {
    match http2_size(fields) {
        ..=MAX_HEAD_SIZE => Ok(()),
        _ => Err(Error::new_str("its head or trailers are over 64 KiB")),
    }
}
