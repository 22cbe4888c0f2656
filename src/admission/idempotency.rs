//! `Idempotency-Key`: the first request is forwarded, and its repeats get its answer.

use std::sync::Arc;

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use sha2::{Digest, Sha256};

use super::settle::Answer;
use super::values::{Invalid, RequestValues};
use super::{Call, Outcome, Reply, Verdict};
use crate::policy::{BuiltIn, HeaderLabel};
use crate::store::{Claim, Fingerprint, Replay, ReplayKey, StoredResponse};

const LONGEST_KEY: usize = 255;
/// They describe one message or connection, and not the answer.
const NOT_KEPT: [&str; 5] = ["connection", "content-length", "date", "keep-alive", "transfer-encoding"];
const ANOTHER_REQUEST: &str = "This Idempotency-Key was used for another request.";

static KEY: HeaderName = HeaderName::from_static("idempotency-key");
static REPLAYED: HeaderLabel = HeaderLabel::new("idempotent-replayed", "Idempotent-Replayed");

pub(super) struct Idempotent {
    request: Fingerprint,
    body: Sha256,
    /// While this request is the one that has the key.
    claimed: Option<ReplayKey>,
    /// What became of the one that had it first.
    earlier: Option<Arc<Replay>>,
}

impl Idempotent {
    pub fn add_body(&mut self, chunk: &[u8]) {
        self.body.update(chunk);
    }

    pub fn end_body(&mut self) {
        self.request.body = Some(self.body.clone().finalize().into());
    }
}

fn digest_of_parts(parts: &[&[u8]]) -> [u8; 32] {
    let add = |digest: Sha256, part: &&[u8]| digest.chain_update((part.len() as u64).to_le_bytes()).chain_update(part);
    parts.iter().fold(Sha256::new(), add).finalize().into()
}

impl<'a> Call<'a> {
    pub(super) fn idempotency_key(&self, headers: &HeaderMap) -> Result<Option<ReplayKey>, Invalid> {
        let is_idempotent = self.gate.policy.router.is_idempotent(self.routed.route, self.request.method);
        let Some(caller) = self.caller().filter(|_| is_idempotent) else {
            return Ok(None);
        };
        let mut lines = headers.get_all(&KEY).iter().map(|line| line.as_bytes().trim_ascii());
        let Some(line) = lines.next() else { return Ok(None) };
        let key = line.strip_prefix(b"\"").and_then(|inner| inner.strip_suffix(b"\"")).unwrap_or(line);
        if lines.next().is_some() || !(1..=LONGEST_KEY).contains(&key.len()) {
            return Err(Invalid::bad_request("Idempotency-Key must be given once, with 1 to 255 bytes."));
        }
        let digest = digest_of_parts(&[caller.key_subject().as_str().as_bytes(), key]);
        Ok(Some(ReplayKey { tenant: caller.tenant.clone(), digest }))
    }

    /// `None` if this request is the first with the key, and goes on to be decided.
    pub(super) async fn claim(
        &mut self,
        key: ReplayKey,
        values: &RequestValues<'_>,
    ) -> Result<Option<Verdict<'a>>, Invalid> {
        let (gate, request) = (self.gate, self.request);
        let head = digest_of_parts(&[request.method.as_str(), request.path, request.query].map(str::as_bytes));
        let mut state =
            Idempotent { request: Fingerprint { head, body: None }, body: Sha256::new(), claimed: None, earlier: None };
        let claim = match gate.store.claim_replay(gate.clock.now(), &key, head).await {
            Ok(claim) => claim,
            Err(error) => {
                gate.store_failed(&error);
                return Ok(Some(self.without_store()));
            }
        };
        if matches!(claim, Claim::Taken) {
            state.claimed = Some(key);
            self.unsettled().idempotent = Some(state);
            return Ok(None);
        }
        self.add_lockouts(values)?;
        let (reply, reason) = match claim {
            Claim::Done(earlier) if earlier.request.head == head => {
                state.earlier = Some(earlier);
                self.unsettled().idempotent = Some(state);
                return Ok(Some(Verdict::Repeat));
            }
            Claim::InFlight { head: first } if first == head => {
                (BuiltIn::IdempotencyConflict, "A request with this Idempotency-Key is still running.")
            }
            _ => (BuiltIn::IdempotencyMismatch, ANOTHER_REQUEST),
        };
        Ok(Some(self.reply_for_free(Outcome::Conflict, reply, reason).await.into()))
    }

    /// The reply to a [`Verdict::Repeat`], once its body has been seen.
    pub async fn repeat(&mut self) -> Reply<'a> {
        let state = self.unsettled().idempotent.take();
        let same_request = |state: Idempotent| {
            state.earlier.filter(|earlier| earlier.request.body.is_none_or(|body| Some(body) == state.request.body))
        };
        let reply = match state.and_then(same_request).as_deref() {
            None => self.reply_for_free(Outcome::Conflict, BuiltIn::IdempotencyMismatch, ANOTHER_REQUEST).await,
            Some(Replay { response: None, .. }) => {
                let reason = "The request with this Idempotency-Key has run, and its answer could not be kept.";
                self.reply_for_free(Outcome::Conflict, BuiltIn::IdempotencyConflict, reason).await
            }
            Some(Replay { response: Some(stored), .. }) => self.replay(stored).await,
        };
        self.count();
        reply
    }

    async fn replay(&mut self, stored: &StoredResponse) -> Reply<'a> {
        self.add_standing_limits();
        if matches!(self.decide().await, Ok(false)) {
            return self.refusal();
        }
        self.outcome = Outcome::Replayed;
        let mut reply = Reply::empty(StatusCode::from_u16(stored.status).unwrap_or_default());
        let parse = |(name, value): &(String, Vec<u8>)| {
            Some((name.parse::<HeaderName>().ok()?, HeaderValue::from_bytes(value).ok()?))
        };
        reply.stored_headers = stored.headers.iter().filter_map(parse).collect();
        reply.body.clone_from(&stored.body);
        reply.headers.add(&REPLAYED, b"true");
        self.add_limit_headers(&mut reply.headers);
        self.add_cors_headers(&reply.stored_headers, &mut reply.headers);
        reply
    }

    pub(super) fn has_claim(&self) -> bool {
        self.unsettled
            .as_ref()
            .and_then(|unsettled| unsettled.idempotent.as_ref())
            .is_some_and(|state| state.claimed.is_some())
    }

    /// Frees the key at once after a refusal or a failure, since the client should try those again.
    pub(super) fn will_keep(&mut self, status: StatusCode) -> bool {
        let state = self.unsettled.as_ref().and_then(|unsettled| unsettled.idempotent.as_ref());
        // A 4xx to a body that broke off says nothing about the whole request.
        let rejects_a_part = status.is_client_error() && state.is_some_and(|state| state.request.body.is_none());
        if rejects_a_part || status.is_server_error() || matches!(status.as_u16(), 101 | 401 | 402 | 403 | 408 | 429) {
            self.drop_claim();
        }
        self.has_claim()
    }

    pub(super) async fn keep(&mut self, answer: Answer) {
        let Some((key, request)) = self.take_claim() else { return };
        let gate = self.gate;
        let kept = answer.headers.iter().filter(|(name, _)| !NOT_KEPT.contains(&name.as_str()));
        let response = answer.body.filter(|body| body.len() <= gate.settings.store.replays.response).map(|mut body| {
            body.shrink_to_fit();
            let headers = kept.map(|(name, value)| (name.to_string(), value.as_bytes().into())).collect();
            StoredResponse { status: answer.status.as_u16(), headers, body }
        });
        if let Err(error) = gate.store.keep_replay(gate.clock.now(), &key, Replay { request, response }).await {
            gate.store_failed(&error);
        }
    }

    pub(super) fn drop_claim(&mut self) {
        if let Some((key, _)) = self.take_claim() {
            self.gate.store.drop_claim(&key);
        }
    }

    fn take_claim(&mut self) -> Option<(ReplayKey, Fingerprint)> {
        let state = self.unsettled.as_mut()?.idempotent.as_mut()?;
        Some((state.claimed.take()?, state.request))
    }
}
