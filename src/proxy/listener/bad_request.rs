//! The response to an HTTP/1 request whose head cannot be accepted.

use http::StatusCode;
use pingora::protocols::http::ServerSession;
use tokio::net::TcpStream;

use crate::admission::RequestId;
use crate::proxy::downstream::{Timer, lingering_close};
use crate::proxy::socket::Socket;
use crate::telemetry::metrics;

#[derive(Clone, Copy)]
pub(super) enum HeadError {
    Malformed,
    Target,
    Host,
    TooLarge,
    TooSlow,
    NotTls,
    TransferCoding,
}

pub(super) async fn refuse_plain_http(stream: TcpStream) {
    let session = ServerSession::new_http1(Box::new(Socket::new(stream)));
    refuse_head(session, HeadError::NotTls, &mut Timer::new()).await;
}

pub(super) async fn refuse_head(session: ServerSession, head_error: HeadError, timer: &mut Timer) {
    let (status, reason, detail) = match head_error {
        HeadError::Malformed => (StatusCode::BAD_REQUEST, "malformed", "The request's head is not valid HTTP."),
        HeadError::Target => (StatusCode::BAD_REQUEST, "malformed", "The request's path must start with a slash."),
        HeadError::Host => {
            (StatusCode::BAD_REQUEST, "malformed", "The request needs one Host, with a host and at most a port.")
        }
        HeadError::TooLarge => (
            StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            "too_large",
            "A request may have 256 headers and 64 KiB of head.",
        ),
        HeadError::TooSlow => (StatusCode::REQUEST_TIMEOUT, "too_slow", "The request's head did not come in time."),
        HeadError::TransferCoding => (
            StatusCode::BAD_REQUEST,
            "malformed",
            "Transfer-Encoding may only be chunked. Compress a body with Content-Encoding.",
        ),
        HeadError::NotTls => {
            (StatusCode::BAD_REQUEST, "tls", "This port speaks HTTPS, and the request was plain HTTP.")
        }
    };
    metrics::protocol_error(reason);
    let body = serde_json::json!({"type": "about:blank", "title": status.canonical_reason(), "status": status.as_u16(), "detail": detail}).to_string();
    // A session that has no request cannot write a response.
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: application/problem+json\r\nContent-Length: {}\r\nConnection: close\r\n\
         X-Request-Id: {}",
        body.len(),
        RequestId::random().as_str()
    );
    lingering_close::http1(session, format!("{head}\r\n\r\n{body}").as_bytes(), timer).await;
}
