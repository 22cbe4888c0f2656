//! What the client and the log are told when relaying fails.

use pingora::ErrorType;

use crate::admission::{Admitted, CutOff, Failure, Gate, Settled};
use crate::config::UpstreamSettings;
use crate::proxy::downstream::{Client, ResponseEnd};
use crate::telemetry::logs::OncePerSecond;
use crate::telemetry::metrics;

/// Why the upstream's response will not come, or not whole.
pub(super) enum RelayError {
    ClientAborted,
    Upstream(Failure, Option<Box<pingora::Error>>),
    Refused(CutOff),
}

impl RelayError {
    pub fn is_invalid_head(&self) -> bool {
        matches!(self, Self::Upstream(Failure::Broken, Some(error)) if error.etype == ErrorType::InvalidHTTPHeader)
    }
}

/// Tells the client why there is no response.
pub(super) async fn send_error<'a>(
    gate: &Gate,
    client: &mut Client<'_>,
    request: Admitted<'a>,
    stop: RelayError,
) -> (ResponseEnd, Settled<'a>) {
    let (reply, settled) = match stop {
        RelayError::Upstream(failure, error) if !request.upload_is_broken() => {
            report(gate, request.upstream(), failure, error.as_deref());
            request.fail(failure).await
        }
        RelayError::Refused(cause) => {
            let settled = request.abandon().await;
            (settled.cut_off_reply(cause), settled)
        }
        _ => return (ResponseEnd::Aborted, request.abandon().await),
    };
    (client.send_reply(reply).await.into(), settled)
}

pub(super) fn report(gate: &Gate, upstream: &UpstreamSettings, failure: Failure, error: Option<&pingora::Error>) {
    static LOG: OncePerSecond = OncePerSecond::new();
    let reason = match failure {
        Failure::Unreached => "unreachable",
        Failure::Broken => "broken",
        Failure::TimedOut => "timeout",
    };
    metrics::upstream_error(&upstream.name, reason);
    if LOG.is_due(gate.clock.now()) {
        let cause = error.map(|error| match &error.context {
            _ if failure == Failure::Unreached => error.to_string(),
            Some(context) if error.etype == ErrorType::InvalidHTTPHeader => context.to_string(),
            _ => error.etype.as_str().into(),
        });
        tracing::warn!(
            upstream = upstream.name,
            reason,
            cause = cause.as_deref().map(str::trim),
            "the upstream failed"
        );
    }
}
