//! One HTTP/2 connection to an endpoint. Its limits keep one client's requests from harming another's.

use std::future::poll_fn;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use futures_util::FutureExt;
use h2::client::{Builder, SendRequest};

use crate::proxy::upstream::endpoint::Endpoint;

const MAX_STREAMS: usize = 100;
/// How much of a response may wait for a slow client.
const STREAM_WINDOW: u32 = 256 << 10;
/// So large that no number of slow clients can use it up.
const CONNECTION_WINDOW: u32 = 2 * MAX_STREAMS as u32 * STREAM_WINDOW;
/// Past this h2 closes the whole connection. The stream's own limit is far lower.
const MAX_HEADER_LIST_SIZE: u32 = 1 << 20;
/// Servers take many resets on one connection for an attack, and close it with all its requests.
const MAX_RESETS: usize = 32;
/// Bodies that the server does not read use up its window for the whole connection, which may be as small as
/// 64 KiB. So a new request avoids a connection whose running ones have sent this much.
const MAX_UPLOADED: usize = 32 << 10;

/// It closes once it is dropped and its streams have ended.
pub struct Http2Connection {
    sender: SendRequest<Bytes>,
    resets: AtomicUsize,
    /// Bytes of body, by the requests that are running.
    pub(super) uploaded: AtomicUsize,
}

impl Http2Connection {
    pub async fn open(endpoint: &Endpoint) -> io::Result<Self> {
        let stream = endpoint.connect().await?;
        let (sender, mut connection) = builder().handshake(stream).await.map_err(io::Error::other)?;
        // The server's settings show that it speaks HTTP/2, before any request is at stake.
        let has_settings = poll_fn(|context| match connection.poll_unpin(context) {
            Poll::Ready(_) => Poll::Ready(false),
            Poll::Pending if sender.current_max_send_streams() > 0 => Poll::Ready(true),
            Poll::Pending => Poll::Pending,
        });
        if !has_settings.await {
            return Err(io::Error::other("it did not take an HTTP/2 connection, which `http2 = true` asks for"));
        }
        // Each stream sees the connection's error for itself.
        tokio::spawn(connection.map(drop));
        Ok(Self { sender, resets: AtomicUsize::new(0), uploaded: AtomicUsize::new(0) })
    }

    pub(super) fn sender(&self) -> SendRequest<Bytes> {
        self.sender.clone()
    }

    /// For one more request, beside `streams` that are running.
    pub(super) fn has_room(&self, streams: usize) -> bool {
        streams < MAX_STREAMS
            && self.uploaded.load(Relaxed) < MAX_UPLOADED
            && streams < self.sender.current_max_send_streams()
    }

    /// Not after a GOAWAY or an error.
    pub(super) fn takes_requests(&self) -> bool {
        self.resets.load(Relaxed) < MAX_RESETS
            && matches!(self.sender().poll_ready(&mut Context::from_waker(Waker::noop())), Poll::Ready(Ok(())))
    }

    pub(super) fn count_reset(&self) {
        self.resets.fetch_add(1, Relaxed);
    }

    /// Its running requests finish, and it gets no more.
    pub(super) fn retire(&self) {
        self.resets.store(MAX_RESETS, Relaxed);
    }
}

fn builder() -> Builder {
    let mut builder = Builder::new();
    builder
        .initial_max_send_streams(0)
        .enable_push(false)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_header_list_size(MAX_HEADER_LIST_SIZE)
        // Tiny messages that wait for one slow client must not close the connection. The window bounds them.
        .data_frame_budget(usize::MAX);
    builder
}
