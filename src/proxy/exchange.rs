//! One request, one way: route, identify, decide, forward, settle.

use std::time::Instant;

use bytes::Bytes;
use http::Method;

use super::access_log::access_line;
use super::downstream::{Client, ClientAborted, ResponseEnd};
use super::relay::Relay;
use super::worker::Worker;
use crate::admission::{Content, Gate, Identified, Repeat, Request, RequestBody, Rerouted, Routed, Settled, Verdict};
use crate::auth::client_address;
use crate::policy::{MergeSlot, resolve_dot_segments};

pub(super) async fn handle(worker: &Worker, gate: &Gate, client: &mut Client<'_>) -> ResponseEnd {
    let started = Instant::now();
    let head = client.session.req_header();
    let (method, uri) = (head.method.clone(), head.uri.clone());
    // A tunnel has no path, and is refused for that.
    let path = resolve_dot_segments(if method == Method::CONNECT { "" } else { uri.path() });
    let address = client_address(&gate.settings, client.peer.address, &head.headers);
    let request = Request { method: &method, path: &path, query: uri.query().unwrap_or_default(), client: address };
    let slot = MergeSlot::default();
    let request = Routed::new(gate, request, &head.headers, &slot).identify(gate, &head.headers).await;
    client.watch_access(request.context());
    let arrived_at = gate.settings.log.access.as_ref().map(|_| gate.clock.now());

    let (mut ending, settled) = decide_and_respond(worker, gate, client, request, &slot).await;
    if matches!(ending, ResponseEnd::Aborted) && client.end_revoked_call() {
        ending = ResponseEnd::Complete;
    }
    if client.has_malformed_body() && client.status.is_none() {
        ending = Box::pin(client.refuse_malformed_body(settled.malformed_body_reply())).await.into();
    }

    let duration = started.elapsed();
    gate.record_duration(duration);
    if let Some(arrived_at) = arrived_at {
        worker.proxy.access_log.write(&access_line(&settled, client, arrived_at, duration));
    }
    ending
}

async fn decide_and_respond<'a>(
    worker: &Worker,
    gate: &Gate,
    client: &mut Client<'_>,
    mut request: Identified<'a>,
    slot: &'a MergeSlot,
) -> (ResponseEnd, Settled<'a>) {
    let declared = client.body_length;
    let looks_for_override = request.watch_body(&client.session.req_header().headers, declared);
    let read;
    (request, read) = match looks_for_override || request.needs_body() {
        true => Box::pin(read_ahead(gate, client, request, slot, looks_for_override)).await,
        false => (request, client.buffered_body().map(|body| (body, false))),
    };
    let Ok((early_body, is_whole)) = read else { return (ResponseEnd::Aborted, request.abandon()) };
    let (body, length) = match request.needs_body() {
        true if is_whole => (RequestBody::Whole(&early_body), Some(early_body.len() as u64)),
        true => (RequestBody::TooLarge, None),
        false => (RequestBody::Unread, declared),
    };
    let verdict = request.admit(Content { headers: &client.session.req_header().headers, body, length }).await;
    match verdict {
        Verdict::Forward(request) => Relay::forward(worker, gate, client, request, &early_body).await,
        Verdict::Reply(reply, settled) => (client.send_reply(reply).await.into(), settled),
        Verdict::Repeat(request) => Box::pin(repeat(client, request, &early_body)).await,
    }
}

/// Reads as much of the body as the decision depends on, and says whether that is all of it.
async fn read_ahead<'a>(
    gate: &Gate,
    client: &mut Client<'_>,
    mut request: Identified<'a>,
    slot: &'a MergeSlot,
    looks_for_override: bool,
) -> (Identified<'a>, Result<(Bytes, bool), ClientAborted>) {
    let max_size = gate.settings.max_inspected_body;
    let (mut body, mut has_ended) = (Vec::new(), false);
    if looks_for_override {
        while !has_ended && request.wants_more_body() {
            let Ok(chunk) = client.read_chunk().await else { return (request, Err(ClientAborted)) };
            has_ended = chunk.is_none() || client.session.is_body_done();
            request.inspect_body(chunk.as_deref().unwrap_or_default());
            body.extend_from_slice(&chunk.unwrap_or_default());
        }
        let headers = &client.session.req_header().headers;
        request = match Routed::again(request, headers, has_ended.then_some(&body), slot) {
            Rerouted::SameAuth(request) => request,
            Rerouted::OtherAuth(request) => request.identify(gate, headers).await,
        };
    }
    if request.needs_body() && !has_ended {
        let Ok(rest) = client.read_whole_body(max_size).await else { return (request, Err(ClientAborted)) };
        if let Some(rest) = rest {
            body = if body.is_empty() { rest } else { [body, rest].concat() };
            has_ended = true;
        }
    }
    let is_whole = has_ended && body.len() <= max_size;
    (request, Ok((body.into(), is_whole)))
}

/// Only its body tells a repeat from another request with the same idempotency key.
async fn repeat<'a>(
    client: &mut Client<'_>,
    mut request: Box<Repeat<'a>>,
    early_body: &[u8],
) -> (ResponseEnd, Settled<'a>) {
    request.observe_request(early_body);
    loop {
        match client.read_chunk().await {
            Ok(Some(chunk)) => request.observe_request(&chunk),
            Ok(None) => break,
            Err(ClientAborted) => return (ResponseEnd::Aborted, request.abandon()),
        }
    }
    let (reply, settled) = request.reply(&client.session.req_header().headers).await;
    (client.send_reply(reply).await.into(), settled)
}
