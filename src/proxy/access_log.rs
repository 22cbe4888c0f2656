//! What the access log says of one request.

use std::time::Duration;

use http::StatusCode;

use super::downstream::Client;
use crate::admission::Settled;
use crate::clock::iso_micros;
use crate::limit::Micros;
use crate::telemetry::access_log::AccessLine;

/// What the access log says of a client that left before its response.
const CLIENT_CLOSED_REQUEST: u16 = 499;

pub(super) fn access_line<'l>(
    settled: &'l Settled,
    client: &Client,
    arrived_at: Micros,
    duration: Duration,
) -> AccessLine<'l> {
    let context = settled.context();
    let (request, caller) = (context.request(), context.caller());
    let grpc_status = client.http2.as_ref().and_then(|response| response.grpc_status);
    let status = match (client.status, grpc_status) {
        (Some(StatusCode::OK), Some(code)) => Some(code.http_status()),
        (status, _) => status,
    };
    AccessLine {
        at: iso_micros(arrived_at),
        method: request.method.as_str(),
        path: request.path,
        ip: request.client,
        key: caller.and_then(|caller| caller.key_id.as_deref()),
        user: caller.and_then(|caller| caller.user.as_deref()),
        tenant: caller.map(|caller| caller.tenant.as_str()),
        plan: context.plan().map(|plan| plan.name.as_str()),
        status: status.map_or(CLIENT_CLOSED_REQUEST, |status| status.as_u16()),
        outcome: settled.outcome().name(),
        limit: settled.refused_by().map(|limit| limit.name.as_str()),
        unsettled: settled.unsettled_limits().collect(),
        revoked: client.watch.is_revoked(),
        bytes: client.body_length.unwrap_or(client.session.body_bytes_read() as u64),
        duration_ms: duration.as_micros() as f64 / 1000.0,
        grpc_status: grpc_status.map(|code| code.0),
        request_id: context.request_id(),
    }
}
