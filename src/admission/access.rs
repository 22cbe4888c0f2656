//! Whether a request that is still running may go on.

use compact_str::CompactString;
use http::HeaderMap;
use smallvec::SmallVec;

use super::context::Context;
use super::gate::Gate;
use crate::auth::Credential;

/// What let a request in. It has no `Debug`, so that the key cannot reach a log.
pub struct Access {
    tenant: CompactString,
    /// A tenant needs no record, so only one that had a record can be deleted.
    has_record: bool,
    /// The secret, since a rotation keeps the key's id. It is hashed only if the request lasts.
    key: Option<SmallVec<[u8; 64]>>,
    /// In `Basic`, this may be the secret instead.
    basic_user: Option<Vec<u8>>,
}

impl Access {
    /// `None` for an anonymous caller.
    pub fn of(context: &Context, headers: &HeaderMap) -> Option<Self> {
        let caller = context.caller()?;
        let find = |_| Credential::find(&context.limiter.settings.auth, headers, context.request.query);
        let found = caller.key_id.as_ref().and_then(find);
        Some(Self {
            tenant: caller.tenant.clone(),
            has_record: context.account.has_record(),
            key: found.as_ref().map(|key| SmallVec::from_slice(&key.text)),
            basic_user: found.and_then(|key| key.basic_user),
        })
    }

    /// `gate` is the current one, which a reload may have replaced since the request began.
    pub fn is_revoked(&mut self, gate: &Gate) -> bool {
        let record = gate.tenant_terms(&self.tenant).map(|(terms, _)| terms);
        let had_record = std::mem::replace(&mut self.has_record, record.is_some());
        let is_dead = |key: &[u8]| {
            let caller = gate.authenticator.live_key(key, &*gate.store, gate.clock.now());
            caller.is_none_or(|caller| caller.tenant != self.tenant)
        };
        record.map_or(had_record, |tenant| tenant.disabled)
            || (self.key.as_deref().is_some_and(is_dead) && self.basic_user.as_deref().is_none_or(is_dead))
    }
}
