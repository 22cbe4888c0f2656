//! Checks the upstreams' addresses, so that a request need not find out that one is down.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::time::Duration;

use futures_util::future::{Either, join_all, select};
use http::header::{CONNECTION, HOST, USER_AGENT};
use http::uri::PathAndQuery;
use http::{Method, StatusCode};
use tokio::time::{Instant, sleep, timeout};

use super::balancer::Upstreams;
use super::configured_headers::WithConfigured;
use super::endpoint::{Connection, Endpoint};
use super::group::Group;
use super::http1::{Http1Head, Http1Session};
use super::http2::{self, Http2Connection, Http2Head};
use super::request_line::RequestLine;
use crate::config::{HealthCheck, UpstreamSettings};
use crate::proxy::headers::HeaderSink;

/// For an address that failed last time.
const RECHECK_INTERVAL: Duration = Duration::from_secs(1);

/// Never ends.
pub async fn run_health_checks(upstreams: &Upstreams) {
    loop {
        let names = upstreams.names();
        let checks = join_all(names.iter().map(|name| keep_checking(upstreams, name)));
        let reconfigured = pin!(upstreams.reconfigured.notified());
        if let Either::Left((_, reconfigured)) = select(checks, reconfigured).await {
            reconfigured.await;
        }
    }
}

async fn keep_checking(upstreams: &Upstreams, name: &str) {
    let mut last_round: Option<Instant> = None;
    while let Some(Group { settings: upstream, endpoints, .. }) = upstreams.named(name) {
        // A lone address gets every request anyway.
        let checks_all = upstream.health_check.is_some() || endpoints.len() > 1;
        let settings = upstream.health_check.clone().unwrap_or_default();
        let is_round = checks_all && last_round.is_none_or(|last| last.elapsed() >= settings.interval);
        if is_round {
            last_round = Some(Instant::now());
        }
        let due = endpoints.iter().filter(|endpoint| is_round || endpoint.has_failures());
        join_all(due.map(|endpoint| check(&upstream, endpoint, &settings))).await;
        upstreams.report();
        sleep(settings.interval.min(RECHECK_INTERVAL)).await;
    }
}

async fn check(upstream: &UpstreamSettings, endpoint: &Endpoint, settings: &HealthCheck) {
    let probe = async {
        let status = if upstream.http2 {
            let connection = Http2Connection::open(endpoint).await?;
            let Some(path) = &settings.path else { return Ok(()) };
            let request =
                head(upstream, endpoint, path, Http2Head::new).and_then(|it| it.into_request(&endpoint.server));
            async { http2::status_of(connection, request?).await }.await
        } else {
            let connection = endpoint.connect().await?;
            let Some(path) = &settings.path else { return Ok(()) };
            status_of(connection, upstream, endpoint, path).await
        };
        match status {
            Ok(status) if status.is_success() || status.is_redirection() => Ok(()),
            Ok(status) => Err(io::Error::other(format!("its health check answered {status}"))),
            Err(error) => Err(io::Error::other(format!("its health check broke off: {}", error.etype.as_str()))),
        }
    };
    match timeout(settings.timeout, probe).await.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into())) {
        Ok(()) => endpoint.passed_check(),
        Err(cause) => endpoint.failed_check(&cause),
    }
}

async fn status_of(
    connection: Connection,
    upstream: &UpstreamSettings,
    endpoint: &Endpoint,
    path: &PathAndQuery,
) -> pingora::Result<StatusCode> {
    let mut session = Http1Session::new(connection);
    session.queue_head(head(upstream, endpoint, path, Http1Head::new)?);
    loop {
        poll_fn(|context| session.poll_read(context, false)).await?;
        if let Some(head) = session.head.as_ref().filter(|head| !head.status.is_informational()) {
            return Ok(head.status);
        }
    }
}

fn head<S: HeaderSink>(
    upstream: &UpstreamSettings,
    endpoint: &Endpoint,
    path: &PathAndQuery,
    new_head: impl FnOnce(RequestLine) -> S,
) -> pingora::Result<S> {
    let line = RequestLine { method: &Method::GET, target: path.as_str().as_bytes().into(), odd_target: None };
    let mut head = WithConfigured::new(new_head(line), upstream)?;
    head.append(&HOST, b"Host", &endpoint.server.authority)?;
    head.append(&USER_AGENT, b"User-Agent", "tiergate-health-check")?;
    head.append(&CONNECTION, b"Connection", "close")?;
    Ok(head.into_inner())
}
