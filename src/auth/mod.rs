//! Who is calling: keys, JWTs and the client's address.

mod address;
mod claims;
mod credential;
mod header_name;
mod issuers;
mod jwks;
mod jwks_fetch;
mod jwks_keys;
mod jwt;
mod proxy_protocol;
mod query;

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::future::join_all;

pub use address::{client_address, is_trusted, parse_address, sends_proxy_header, sends_proxy_header_to_portal};
pub use credential::{Credential, CredentialKind, Place, target_without_credentials, withheld_credentials};
pub use header_name::{dashed, has_same_words, is_dashed};
pub use jwks::KeySets;
pub use jwt::NO_KEYS;
pub use proxy_protocol::read_proxy_header;

use crate::config::{KeyDigest, LONGEST_CREDENTIAL, Settings, digest_of};
use crate::limit::Micros;
use crate::policy::Policy;
use crate::store::{Caller, Store};
use issuers::Issuers;

#[derive(Clone, Debug)]
pub enum Identity {
    Anonymous,
    Known(Arc<Caller>),
    /// A credential was there and is bad, for this reason.
    Rejected(&'static str),
}

pub struct Authenticator {
    keys: HashMap<KeyDigest, Arc<Caller>, foldhash::fast::RandomState>,
    issuers: Issuers,
}

impl Authenticator {
    pub fn new(settings: &Settings, policy: &Policy) -> Self {
        Self {
            keys: settings.keys.iter().map(|key| (key.digest, Arc::new(Caller::from(key)))).collect(),
            issuers: Issuers::new(&settings.auth, policy),
        }
    }

    /// Takes over the JWKS keys of the config before a reload.
    pub fn inherit(&mut self, old: &Self) {
        self.issuers.inherit(&old.issuers);
    }

    /// Fetches each JWKS that is due.
    pub async fn refresh_jwks(&self, now: Micros) {
        join_all(self.issuers.jwks().map(|jwks| jwks.refresh_if_due(now))).await;
    }

    pub fn key_sets(&self) -> KeySets {
        let mut sets = KeySets::default();
        self.issuers.jwks().for_each(|jwks| jwks.export_to(&mut sets));
        sets
    }

    /// Takes those of the process before an upgrade.
    pub fn adopt_key_sets(&self, sets: &KeySets) {
        self.issuers.jwks().for_each(|jwks| jwks.import_from(sets));
    }

    pub async fn identify(&self, credential: &Credential<'_>, store: &dyn Store, now: Micros) -> Identity {
        let Credential { place, kind, text, basic_user } = credential;
        let is_live = |key: &[u8]| self.live_key(key, store, now).is_some();
        let caller = match kind {
            _ if text.len() > LONGEST_CREDENTIAL => Err("The credential is longer than 16 KiB."),
            CredentialKind::Jwt => self.issuers.verify(text, *place, now).await,
            CredentialKind::Neither => Err("The bearer token is not a JWT."),
            CredentialKind::Key => match basic_user.as_deref().filter(|user| is_live(user)) {
                // The upstream might serve the one that does not pay.
                Some(user) if user != &**text && is_live(text) => Err("The user and the password are two keys."),
                // A lookup by hash takes a time that says nothing about the keys themselves.
                user => self.key(&digest_of(user.unwrap_or(text)), store, now).await,
            },
        };
        caller.map_or_else(Identity::Rejected, Identity::Known)
    }

    /// Whose key this is, if a new request with it would be let in.
    pub fn live_key(&self, key: &[u8], store: &dyn Store, now: Micros) -> Option<Arc<Caller>> {
        let digest = digest_of(key);
        let stored = || store.directory().key(&digest).filter(|(_, refused_from)| now < *refused_from);
        self.keys.get(&digest).cloned().or_else(|| stored().map(|(caller, _)| caller))
    }

    async fn key(&self, digest: &KeyDigest, store: &dyn Store, now: Micros) -> Result<Arc<Caller>, &'static str> {
        let directory = store.directory();
        let caller = match self.keys.get(digest) {
            Some(declared) => Arc::clone(declared),
            None => {
                let mut stored = directory.key(digest);
                // Another gateway may have made it a moment ago.
                if stored.is_none() && store.catch_up().await {
                    stored = directory.key(digest);
                }
                let (caller, refused_from) = stored.ok_or("The API key is not valid.")?;
                Some(caller).filter(|_| now < refused_from).ok_or("The API key has expired.")?
            }
        };
        directory.note_use(&caller, now);
        Ok(caller)
    }
}
