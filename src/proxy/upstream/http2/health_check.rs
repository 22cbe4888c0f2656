//! A health check over HTTP/2, on a connection of its own.

use std::future::poll_fn;
use std::sync::Arc;

use http::{Request, StatusCode};

use super::connection::Http2Connection;
use super::stream::Http2Stream;

pub async fn status_of(connection: Http2Connection, request: Request<()>) -> pingora::Result<StatusCode> {
    let mut stream = Http2Stream::new(Arc::new(connection));
    stream.start(request, &[], true)?;
    loop {
        poll_fn(|context| stream.poll_read(context)).await?;
        if let Some(head) = stream.head.as_ref().filter(|head| !head.status.is_informational()) {
            return Ok(head.status);
        }
    }
}
