//! Waits on both sides at once: the upstream's answer, and the client's body or its leaving.

use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use pingora::protocols::http::v1::client::HttpSession;

use super::{Relay, Stop, Upload};
use crate::admission::Failure;
use crate::proxy::client::Client;

enum Event {
    Answer(pingora::Result<Bytes>),
    /// The upstream has taken all of the body that was waiting for it.
    CaughtUp,
    Client(pingora::Result<Option<Bytes>>),
}

/// A head stays in the session, and counts as an empty part.
pub(super) async fn read_part(upstream: &mut HttpSession, has_head: bool) -> pingora::Result<Bytes> {
    match has_head {
        true => upstream.read_body_bytes().await.map(Option::unwrap_or_default),
        false => upstream.read_response().await.map(|_| Bytes::new()),
    }
}

impl<'a> Relay<'_, '_, 'a> {
    /// The next part of the answer. Meanwhile it passes the request's body on, or watches for the
    /// client to leave.
    pub(super) async fn next(&mut self, patience: Duration) -> Result<Bytes, Stop<'a>> {
        loop {
            let backlog = Some(&self.outgoing).filter(|outgoing| outgoing.has_backlog());
            // Taking no more of the body than the upstream does keeps memory flat.
            let is_uploading = self.upload == Upload::Running && backlog.is_none();
            let listens = is_uploading || (self.upload == Upload::Complete && !self.client_is_gone);
            let waits_for_client = is_uploading && self.client.status.is_none();
            let limit = match backlog {
                Some(_) => self.client.timeouts.response,
                None if waits_for_client => self.client.timeouts.client_body,
                None => patience,
            };
            // Reading the answer is what sends the backlog, so this needs no waker of its own.
            let caught_up = poll_fn(|_| {
                if backlog.is_some_and(|outgoing| !outgoing.has_backlog()) { Poll::Ready(()) } else { Poll::Pending }
            });
            let Client { session, timer, .. } = self.client;
            let first = async {
                tokio::select! {
                    biased;
                    part = read_part(&mut self.upstream, self.has_head) => Event::Answer(part),
                    () = caught_up => Event::CaughtUp,
                    chunk = session.read_body_or_idle(!is_uploading), if listens => Event::Client(chunk),
                }
            };
            match timer.within(limit, first).await {
                Some(Event::Answer(part)) => return part.map_err(|error| Stop::Upstream(Failure::Broken, Some(error))),
                Some(Event::CaughtUp) => {}
                Some(Event::Client(Ok(chunk))) => {
                    let ends = chunk.is_none() || self.client.session.is_body_done();
                    Box::pin(self.pass_on(&chunk.unwrap_or_default(), ends)).await?;
                }
                None if !waits_for_client => return Err(Stop::Upstream(Failure::TimedOut, None)),
                None | Some(Event::Client(Err(_))) => self.lose_client().await?,
            }
        }
    }

    pub(super) async fn pass_on(&mut self, chunk: &[u8], ends: bool) -> Result<(), Stop<'a>> {
        if let Some(refusal) = self.call.uploading(chunk).await {
            return Err(Stop::CutOff(refusal));
        }
        if ends {
            self.call.uploaded().await;
        }
        self.outgoing.queue(true);
        let write = async {
            // An empty chunk would end a chunked body.
            if !chunk.is_empty() {
                self.upstream.write_body(chunk).await?;
            }
            if ends { self.upstream.finish_body().await.map(drop) } else { Ok(()) }
        };
        self.upload = match write.await {
            Ok(()) if ends => Upload::Complete,
            Ok(()) => Upload::Running,
            Err(_) => Upload::Stopped,
        };
        self.outgoing.queue(false);
        Ok(())
    }

    /// Goes on without the client if the call still needs the answer.
    pub(super) async fn lose_client(&mut self) -> Result<(), Stop<'a>> {
        self.client_is_gone = true;
        let is_answered = self.client.status.is_some();
        if !(if is_answered { self.call.wants_response_body() } else { self.call.outlives_client() }) {
            return Err(Stop::ClientGone);
        }
        if self.upload == Upload::Running {
            self.upload = Upload::Stopped;
            Box::pin(self.client.timer.within(self.client.timeouts.response, self.upstream.shutdown())).await;
        }
        Ok(())
    }
}
