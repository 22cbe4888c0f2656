//! The end of a gRPC call: its status goes to admission, and a call that breaks off gets one from us.

use bytes::Bytes;
use http::StatusCode;
use tokio::time::Instant;

use super::error::RelayError;
use super::{Relay, Upload};
use crate::admission::{CutOff, Failure, Gate, Responding, Settled};
use crate::config::UpstreamSettings;
use crate::proxy::downstream::ResponseEnd;
use crate::proxy::grpc::{self, Code};
use crate::proxy::upstream::Session;
use crate::telemetry::logs::OncePerSecond;

/// No status comes back over HTTP/1.1, and neither the client's error nor the upstream's names the cause.
#[cold]
pub(super) fn warn_of_http1(gate: &Gate, upstream: &UpstreamSettings) {
    static LOG: OncePerSecond = OncePerSecond::new();
    if LOG.is_due(gate.clock.now()) {
        tracing::warn!(upstream = upstream.name, "a gRPC call needs an upstream with `http2 = true`");
    }
}

impl Relay<'_, '_> {
    /// The upstream's word counts, since a client could call by any content type or version of HTTP.
    pub(super) fn has_grpc_response(&self) -> bool {
        let Session::Http2(stream) = &self.upstream else { return false };
        stream.head.as_ref().is_some_and(|head| head.status == StatusCode::OK && grpc::has_content_type(head.headers()))
    }

    /// Many servers reset a stream at its deadline, and have not failed by that.
    pub(super) fn explain(&self, error: RelayError) -> RelayError {
        match (&error, &self.upstream) {
            (RelayError::Upstream(Failure::Broken | Failure::TimedOut, _), Session::Http2(stream))
                if stream.call.is_past_deadline(Instant::now()) =>
            {
                RelayError::Refused(CutOff::PastDeadline)
            }
            _ => error,
        }
    }

    /// `error` is what has broken the response off, if anything.
    pub(super) async fn take_grpc_status(&mut self, request: &mut Responding<'_>, error: Option<&RelayError>) {
        let Some(stream) = self.upstream.http2() else { return };
        let Some(head) = &stream.head else { return };
        let last_fields = stream.trailers.as_ref().unwrap_or(head.headers());
        let code = match error {
            None if stream.is_done() => Code::in_fields(last_fields),
            _ => None,
        };
        // As in plain HTTP, a response that breaks off stays paid once the client has a part of it.
        let code = code.or(match error {
            _ if stream.call.has_response() => None,
            Some(RelayError::Upstream(Failure::TimedOut, _)) => {
                (self.upload == Upload::Complete && !self.client_aborted).then_some(Code::DEADLINE_EXCEEDED)
            }
            Some(RelayError::Upstream(..)) => (!request.upload_is_broken()).then_some(Code::UNAVAILABLE),
            Some(_) => None,
            None => stream.is_done().then_some(Code::UNKNOWN),
        });
        let code = code.filter(|code| !stream.call.client_may_have_caused(*code, Instant::now()));
        request.take_trailers(code.map(Code::http_status), head.headers(), stream.trailers.as_ref()).await;
    }

    /// A reset would reach the client as INTERNAL, with no cause.
    pub(super) async fn break_off_call(&mut self, settled: &Settled<'_>, error: RelayError) -> ResponseEnd {
        let is_waiting = !self.client_aborted && grpc::is_call(self.client.session.req_header());
        let Some(response) = self.client.http2.as_mut().filter(|_| is_waiting) else { return ResponseEnd::Aborted };
        response.trailers = Some(match error {
            RelayError::ClientAborted => return ResponseEnd::Aborted,
            RelayError::Refused(cause) => grpc::status_trailers(*settled.cut_off_reply(cause)),
            RelayError::Upstream(Failure::TimedOut, _) => {
                grpc::status_fields(Code::DEADLINE_EXCEEDED, "The call was silent for too long.")
            }
            RelayError::Upstream(..) => grpc::status_fields(Code::UNAVAILABLE, "The API broke off its answer."),
        });
        self.client.send_chunk(Bytes::new(), true).await.into()
    }
}
