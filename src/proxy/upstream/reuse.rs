//! Whether a connection may carry another client's request after this response.
//!
//! Some servers send a body with a 204, a 304 or the response to a HEAD, and in a later packet than the head.
//! The next request would read that body as its response. And some leave a request's body unread, and then take it
//! for a request of its own.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::Duration;

use http::header::AUTHORIZATION;
use http::{Method, StatusCode};
use pingora::http::RequestHeader;
use tokio::io::AsyncReadExt;
use tokio::time::timeout;

use crate::proxy::transport::Transport;
use crate::proxy::upstream_head::UpstreamHead;

/// How long a connection must stay silent for its server to be trusted.
const WATCH_TIME: Duration = Duration::from_secs(1);

/// How long nothing is reused after stray bytes have broken a request. For ever would cost a busy gateway its ports.
const DISTRUST_TIME: Duration = Duration::from_secs(60);

const UNKNOWN: u8 = 0;
const WATCHED: u8 = 1;
const SENDS_NONE: u8 = 2;
const SENDS_SOME: u8 = 3;
const HAS_JUST_SENT_SOME: u8 = 4;

pub enum Reuse {
    Safe,
    Unsafe,
    /// The head shows no sign of a body, so it depends on the server.
    IfNoStrayBytes,
}

impl Reuse {
    pub fn after(request: &RequestHeader, has_body: bool, response: &UpstreamHead) -> Self {
        let may_be_unread = has_body && !(takes_body(&request.method) && response.status.is_success());
        if may_be_unread || signs_connection_in(request) {
            return Self::Unsafe;
        }
        let is_head = request.method == Method::HEAD;
        if !is_head && !matches!(response.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED) {
            return Self::Safe;
        }
        let has = |name| response.get(name).is_some();
        match response.length {
            Some(0) => Self::Safe,
            None if !is_head && !has("content-type") && !has("transfer-encoding") => Self::IfNoStrayBytes,
            _ => Self::Unsafe,
        }
    }
}

/// Handlers of other methods seldom read one.
pub(super) fn takes_body(method: &Method) -> bool {
    matches!(*method, Method::POST | Method::PUT | Method::PATCH)
}

/// With these schemes, a server takes later requests on the connection for the same user's.
fn signs_connection_in(request: &RequestHeader) -> bool {
    request.headers.get_all(AUTHORIZATION).iter().any(|line| {
        let starts_with =
            |scheme: &[u8]| line.as_bytes().get(..scheme.len()).is_some_and(|it| it.eq_ignore_ascii_case(scheme));
        starts_with(b"NTLM ") || starts_with(b"Negotiate ")
    })
}

/// What is known of whether one server sends bytes after the end of a response.
#[derive(Default)]
pub struct StrayBytes(Arc<AtomicU8>);

impl StrayBytes {
    /// Gives the connection back if the server is known to send none. The first one is kept to find that out.
    pub fn vet(&self, mut stream: Box<dyn Transport>) -> Option<Box<dyn Transport>> {
        if self.0.load(Relaxed) == SENDS_NONE {
            return Some(stream);
        }
        if self.0.compare_exchange(UNKNOWN, WATCHED, Relaxed, Relaxed).is_ok() {
            let state = Arc::clone(&self.0);
            tokio::spawn(async move {
                match timeout(WATCH_TIME, stream.read(&mut [0])).await {
                    Ok(Ok(1..)) => _ = state.fetch_max(SENDS_SOME, Relaxed),
                    // A connection that was closed has shown nothing.
                    Ok(_) => _ = state.compare_exchange(WATCHED, UNKNOWN, Relaxed, Relaxed),
                    Err(_) => _ = state.fetch_max(SENDS_NONE, Relaxed),
                }
            });
        }
        None
    }

    /// For a reused connection whose response did not start like one.
    pub fn were_seen(&self) {
        if self.0.swap(HAS_JUST_SENT_SOME, Relaxed) != HAS_JUST_SENT_SOME {
            tracing::warn!("an upstream sent bytes beyond a response, so its connections are not reused for a minute");
            let state = Arc::clone(&self.0);
            tokio::spawn(async move {
                tokio::time::sleep(DISTRUST_TIME).await;
                state.store(SENDS_SOME, Relaxed);
            });
        }
    }

    pub fn were_just_seen(&self) -> bool {
        self.0.load(Relaxed) == HAS_JUST_SENT_SOME
    }
}
