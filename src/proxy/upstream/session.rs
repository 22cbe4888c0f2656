//! One request's exchange with the upstream, in either version of HTTP.

use std::task::{Context, Poll};

use bytes::Bytes;

use super::http1::Http1Session;
use super::http2::Http2Stream;
use crate::proxy::upstream_head::UpstreamHead;

#[expect(clippy::large_enum_variant, reason = "HTTP/1.1 is spared an allocation")]
pub enum Session {
    Http1(Http1Session),
    Http2(Box<Http2Stream>),
}

impl Session {
    pub fn http1(&mut self) -> Option<&mut Http1Session> {
        if let Self::Http1(session) = self { Some(session) } else { None }
    }

    pub fn http2(&mut self) -> Option<&mut Http2Stream> {
        if let Self::Http2(stream) = self { Some(stream) } else { None }
    }

    /// A head stays in the session, and counts as an empty chunk. Reading also sends the backlog.
    pub fn poll_read(&mut self, context: &mut Context, has_head: bool) -> Poll<pingora::Result<Bytes>> {
        match self {
            Self::Http1(session) => session.poll_read(context, has_head),
            Self::Http2(stream) => stream.poll_read(context),
        }
    }

    /// Never waits, and says whether the upstream still takes the body.
    pub fn write_body(&mut self, chunk: Bytes, ends: bool) -> bool {
        match self {
            Self::Http1(session) => session.write(chunk, ends).is_ok(),
            Self::Http2(stream) => stream.write(&chunk, ends).is_ok(),
        }
    }

    /// Whether the upstream has yet to take some of what was written.
    pub fn has_backlog(&self) -> bool {
        match self {
            Self::Http1(session) => session.writer.has_unsent(),
            Self::Http2(stream) => stream.has_backlog(),
        }
    }

    /// Tells the upstream that the rest of the request will not come.
    pub async fn shutdown(&mut self) {
        match self {
            Self::Http1(session) => session.shutdown().await,
            Self::Http2(stream) => stream.cancel(),
        }
    }

    /// The latest, which may be an interim one.
    pub fn head(&self) -> Option<&UpstreamHead> {
        match self {
            Self::Http1(session) => session.head.as_ref(),
            Self::Http2(stream) => stream.head.as_ref(),
        }
    }

    pub fn is_body_done(&self) -> bool {
        match self {
            Self::Http1(session) => session.is_done(),
            Self::Http2(stream) => stream.is_done(),
        }
    }

    pub fn was_upgraded(&self) -> bool {
        matches!(self, Self::Http1(session) if session.was_upgraded())
    }
}
