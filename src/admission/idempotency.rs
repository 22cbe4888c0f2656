//! `Idempotency-Key`: the first request is forwarded, and its repeats get its response.

use std::sync::Arc;

use http::{HeaderMap, HeaderName, StatusCode};
use sha2::{Digest, Sha256};

use super::body_digest::BodyDigest;
use super::context::Context;
use super::limiter::Limiter;
use super::values::Invalid;
use crate::policy::is_override_header;
use crate::store::{self, Fingerprint, Replay, ReplayKey, StoreResult, StoredResponse};

const LONGEST_KEY: usize = 255;
/// They describe one message or connection, and not the response.
const NOT_KEPT: [&str; 5] = ["connection", "content-length", "date", "keep-alive", "transfer-encoding"];

/// Before the name of a trailer among the stored headers. No header's name has a colon.
pub(super) const TRAILER_MARK: &str = "trailer:";

pub const IDEMPOTENCY_KEY: HeaderName = HeaderName::from_static("idempotency-key");

/// What a request's key has been used for.
pub(super) enum KeyUse<'a> {
    First(Box<Claim<'a>>),
    /// By a request with the same head, which has ended.
    Repeated(Arc<Replay>),
    StillRunning,
    AnotherRequest,
}

/// `None` where no key counts.
pub(super) fn key_of(context: &Context, headers: &HeaderMap) -> Result<Option<ReplayKey>, Invalid> {
    let is_idempotent = context.limiter.policy.router.is_idempotent(context.route(), context.request.method);
    let Some(caller) = context.caller().filter(|_| is_idempotent) else {
        return Ok(None);
    };
    let mut lines = headers.get_all(IDEMPOTENCY_KEY).into_iter().map(|line| line.as_bytes().trim_ascii());
    let Some(line) = lines.next() else { return Ok(None) };
    let key = line.strip_prefix(b"\"").and_then(|inner| inner.strip_suffix(b"\"")).unwrap_or(line);
    if lines.next().is_some() || !(1..=LONGEST_KEY).contains(&key.len()) {
        return Err(Invalid::bad_request("Idempotency-Key must be given once, with 1 to 255 bytes."));
    }
    let digest = digest_of_parts(&[caller.key_subject().as_str().as_bytes(), key]);
    Ok(Some(ReplayKey { tenant: caller.tenant.clone(), digest }))
}

pub(super) async fn claim<'a>(context: &Context<'a>, key: ReplayKey, headers: &HeaderMap) -> StoreResult<KeyUse<'a>> {
    let (limiter, head) = (context.limiter, digest_of_head(context, headers));
    let claimed = limiter.store.claim_replay(limiter.clock.now(), &key, head).await;
    Ok(match claimed.inspect_err(|error| limiter.store_failed(error))? {
        store::Claim::Taken => KeyUse::First(Box::new(Claim {
            limiter,
            key: Some(key),
            request: Fingerprint { head, body: None },
            body: BodyDigest::new(headers),
            response_headers: None,
            early_response: None,
        })),
        store::Claim::Done(earlier) if earlier.request.head == head => KeyUse::Repeated(earlier),
        store::Claim::InFlight { head: first } if first == head => KeyUse::StillRunning,
        _ => KeyUse::AnotherRequest,
    })
}

type StoredHeaders = Vec<(String, Vec<u8>)>;

/// The lines of one name come together, as they do in a map.
fn kept<'h>(headers: impl Iterator<Item = (&'h [u8], &'h [u8])>) -> StoredHeaders {
    let mut kept = StoredHeaders::new();
    for (name, value) in headers {
        if !NOT_KEPT.iter().any(|other| name.eq_ignore_ascii_case(other.as_bytes())) {
            let namesake = kept.iter().rposition(|(other, _)| name.eq_ignore_ascii_case(other.as_bytes()));
            kept.insert(
                namesake.map_or(kept.len(), |last| last + 1),
                (String::from_utf8_lossy(name).into(), value.into()),
            );
        }
    }
    kept
}

fn digest_of_parts(parts: &[&[u8]]) -> [u8; 32] {
    let add = |digest: Sha256, part: &&[u8]| digest.chain_update((part.len() as u64).to_le_bytes()).chain_update(part);
    parts.iter().fold(Sha256::new(), add).finalize().into()
}

/// Without a method override or a named upstream, it is the digest that stored responses have always had.
fn digest_of_head(context: &Context, headers: &HeaderMap) -> [u8; 32] {
    let request = &context.request;
    let mut overrides: Vec<_> = headers.iter().filter(|(name, _)| is_override_header(name)).collect();
    overrides.sort_by_key(|(name, _)| name.as_str());
    let mut parts = Vec::from([request.method.as_str(), request.path, request.query].map(str::as_bytes));
    parts.extend(overrides.into_iter().flat_map(|(name, method)| [name.as_ref(), method.as_bytes()]));
    parts.extend(context.route().upstream.as_ref().map(String::as_bytes));
    digest_of_parts(&parts)
}

/// A key that this request has taken. Dropping it frees the key for another try.
pub struct Claim<'a> {
    limiter: &'a Limiter,
    /// `None` once the response is stored.
    key: Option<ReplayKey>,
    request: Fingerprint,
    body: BodyDigest,
    response_headers: Option<StoredHeaders>,
    /// A response that ended before the request did, and waits for the digest of its body.
    early_response: Option<StoredResponse>,
}

impl Claim<'_> {
    /// Whether the rest of the request's body is needed, to tell a repeat from another request.
    pub fn wants_request_body(&self) -> bool {
        self.request.body.is_none()
    }

    pub fn observe_request(&mut self, chunk: &[u8], ends: bool) {
        self.body.update(chunk);
        if ends {
            self.request.body = Some(self.body.clone().finish());
        }
    }

    /// The headers to store in place of those that admission is shown: spelled and valued as the client gets them.
    pub fn observe_response<'h>(&mut self, headers: impl Iterator<Item = (&'h [u8], &'h [u8])>) {
        self.response_headers = Some(kept(headers));
    }

    /// After [`observe_response`](Self::observe_response).
    pub(super) fn observe_trailers(&mut self, trailers: &HeaderMap) {
        let marked = trailers.iter().map(|(name, value)| (format!("{TRAILER_MARK}{name}"), value.as_bytes().into()));
        self.response_headers.get_or_insert_default().extend(marked);
    }

    /// Call it once no more of the request's body will come.
    pub async fn store_early_response(mut self: Box<Self>) {
        let response = self.early_response.take().filter(|_| self.request.body.is_some());
        self.store(response).await;
    }

    /// A client should try again after a refusal or a failure.
    pub(super) fn is_worth_keeping(&self, status: StatusCode) -> bool {
        // A 4xx to a body that broke off says nothing about the whole request.
        let rejects_a_part = status.is_client_error() && self.request.body.is_none();
        !(rejects_a_part || status.is_server_error() || matches!(status.as_u16(), 101 | 401 | 402 | 403 | 408 | 429))
    }

    /// `body` is `None` if it was too large or broke off. The claim comes back if the response must wait
    /// for the rest of the upload.
    pub(super) async fn keep(
        mut self: Box<Self>,
        (status, headers, body): (StatusCode, &HeaderMap, Option<Vec<u8>>),
        upload_goes_on: bool,
    ) -> Option<Box<Self>> {
        let response = body.map(|mut body| {
            body.shrink_to_fit();
            let as_shown = || kept(headers.iter().map(|(name, value)| (name.as_ref(), value.as_bytes())));
            StoredResponse {
                status: status.as_u16(),
                headers: self.response_headers.take().unwrap_or_else(as_shown),
                body,
            }
        });
        if response.is_some() && self.wants_request_body() && upload_goes_on {
            self.early_response = response;
            return Some(self);
        }
        self.store(response).await;
        None
    }

    async fn store(&mut self, response: Option<StoredResponse>) {
        let (Some(key), limiter) = (self.key.take(), self.limiter) else { return };
        let replay = Replay { request: self.request, response };
        if let Err(error) = limiter.store.keep_replay(limiter.clock.now(), &key, replay).await {
            limiter.store_failed(&error);
        }
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        if let Some(key) = &self.key {
            self.limiter.store.drop_claim(key);
        }
    }
}
