//! The response to an HTTP/2 client. Pingora's session writes the head, and we write the body, since the
//! session cannot read the request while one of its writes waits.

use std::future::poll_fn;

use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use pingora::http::ResponseHeader;
use pingora::protocols::http::ServerSession;
use pingora::{Error, ErrorType};

use crate::proxy::grpc::{self, Code};
use crate::proxy::http2_writer::Http2Writer;

#[derive(Default)]
pub struct Http2Response {
    /// Once the head is written.
    pub writer: Option<Http2Writer>,
    /// They follow the last chunk.
    pub trailers: Option<HeaderMap>,
    pub grpc_status: Option<Code>,
    /// A call whose caller lost access has had its status.
    pub was_broken_off: bool,
}

impl Http2Response {
    pub async fn start(
        &mut self,
        session: &mut ServerSession,
        status: StatusCode,
        headers: HeaderMap,
        body: &[Bytes],
        ends: bool,
    ) -> pingora::Result<()> {
        let ServerSession::H2(session) = session else { return Error::err(ErrorType::InternalError) };
        let body = if let [only] = body { only.clone() } else { body.concat().into() };
        // gRPC takes a status from a head only if that ends the stream.
        let is_all = ends && body.is_empty() && self.trailers.is_none();
        self.grpc_status = Code::in_fields(&headers).filter(|_| is_all);
        session.write_response_header(head(status, headers), is_all)?;
        self.writer = session.take_response_body_writer().map(Http2Writer::new);
        if is_all { Ok(()) } else { self.write(body, ends).await }
    }

    /// Ends a gRPC call with `status`, in place of whatever was still to come. It never waits for the client.
    pub fn break_off(&mut self, session: &mut ServerSession, status: HeaderMap) {
        let ServerSession::H2(session) = session else { return };
        let code = Code::in_fields(&status);
        self.was_broken_off = match &mut self.writer {
            Some(writer) => writer.stream.send_trailers(status).is_ok(),
            None => session.write_response_header(head(StatusCode::OK, grpc::trailers_only(status)), true).is_ok(),
        };
        if self.was_broken_off {
            self.grpc_status = code;
        }
    }

    pub async fn write(&mut self, chunk: Bytes, ends: bool) -> pingora::Result<()> {
        let Some(writer) = &mut self.writer else { return Error::err(ErrorType::InternalError) };
        let trailers = self.trailers.take_if(|_| ends);
        self.grpc_status = trailers.as_ref().and_then(Code::in_fields);
        let write = async {
            // An upload that was cut off can have left a chunk behind.
            poll_fn(|context| writer.poll_flush(context)).await?;
            writer.queue(chunk, ends && trailers.is_none())?;
            poll_fn(|context| writer.poll_flush(context)).await?;
            trailers.map_or(Ok(()), |trailers| writer.stream.send_trailers(trailers))
        };
        write.await.map_err(|_| Error::new(ErrorType::WriteError))
    }
}

fn head(status: StatusCode, headers: HeaderMap) -> Box<ResponseHeader> {
    let (mut parts, ()) = http::Response::new(()).into_parts();
    (parts.status, parts.headers) = (status, headers);
    Box::new(parts.into())
}

/// Pingora's `read_body_or_idle`, which no longer sees a reset once we have its writer.
pub async fn read_body_or_idle(
    session: &mut ServerSession,
    response: &mut Option<Box<Http2Response>>,
    is_idle: bool,
) -> pingora::Result<Option<Bytes>> {
    match response.as_mut().and_then(|response| response.writer.as_mut()) {
        Some(writer) if is_idle => {
            _ = poll_fn(|context| writer.stream.poll_reset(context)).await;
            Error::err(ErrorType::ConnectionClosed)
        }
        _ => session.read_body_or_idle(is_idle).await,
    }
}
