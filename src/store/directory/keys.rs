//! The stored keys, by the digests of their secrets and by id.

use std::collections::BTreeSet;
use std::sync::Arc;

use compact_str::CompactString;
use dashmap::DashMap;
use foldhash::fast::RandomState;
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::key_entry::{Fields, KeyTerms, LastUse, checksum};
use super::shard::{Entry, Shards, Tag};
use super::spare_callers;
use crate::config::{KeyDigest, Restrictions};
use crate::limit::{END_OF_TIME, Micros};
use crate::store::{Caller, KeyRecord};

/// For each entry, the tags of its key's id and of its digest.
pub(super) type ById = BTreeSet<(Tag, Tag)>;

#[derive(Default)]
pub(super) struct Keys {
    pub secrets: Shards<KeyTerms>,
    /// No request needs it. Its lock comes before a shard's, and keeps two changes apart.
    pub by_id: Mutex<ById>,
    /// The unsaved uses that no entry holds: those of declared keys, and those from before a key changed.
    pub other_uses: DashMap<CompactString, Micros, RandomState>,
}

impl Keys {
    pub fn caller(&self, digest: &KeyDigest) -> Option<(Arc<Caller>, Micros)> {
        let tag = Tag::of(digest);
        let shard = self.secrets.of(tag).read();
        let entry = shard.find(tag, digest)?;
        let fields = Fields::of(entry.own);
        let caller = spare_callers::fill(|caller| {
            caller.rename(fields.id, fields.tenant, fields.user);
            caller.limits.0.clone_from(&entry.shared.limits.0);
            caller.restrictions.clone_from(&entry.shared.restrictions);
            (caller.use_noted_at, caller.entry_tag) = (LastUse::of(entry.own).at.into(), Some(tag.0));
        });
        Some((caller, fields.refused_from.unwrap_or(END_OF_TIME)))
    }

    /// Hands `visit` the entry of each of the key's secrets.
    pub fn for_each_secret(&self, id: &str, mut visit: impl FnMut(Entry<KeyTerms>)) {
        let by_id = self.by_id.lock();
        for tag in tags_of(&by_id, id) {
            let shard = self.secrets.of(tag).read();
            shard.candidates(tag).filter(|entry| Fields::id_of(entry.own) == id.as_bytes()).for_each(&mut visit);
        }
    }

    /// New secrets come before old ones go, so that one which stays is never missing.
    pub fn set(&self, id: &str, record: Option<KeyRecord>) {
        let (mut by_id, id_tag) = (self.by_id.lock(), Tag::of(id.as_bytes()));
        let digests: SmallVec<[KeyDigest; 2]> = record.iter().flat_map(|it| &it.secrets).map(|it| it.sha256).collect();
        if let Some(record) = record {
            self.insert(id, record);
        }
        for tag in tags_of(&by_id, id) {
            let mut shard = self.secrets.of(tag).write();
            let is_gone = |entry: &Entry<KeyTerms>| {
                Fields::id_of(entry.own) == id.as_bytes() && digests.iter().all(|digest| digest != entry.name)
            };
            let gone = shard.candidates(tag).filter(is_gone).inspect(|entry| self.keep_use_of(entry));
            gone.map(|entry| entry.name.to_vec()).collect::<Vec<_>>().iter().for_each(|digest| shard.remove(digest));
            // Another key may have the same two tags.
            if shard.candidates(tag).all(|entry| Tag::of(Fields::id_of(entry.own)) != id_tag) {
                by_id.remove(&(id_tag, tag));
            }
        }
        by_id.extend(digests.iter().map(|digest| (id_tag, Tag::of(digest))));
    }

    fn insert(&self, id: &str, record: KeyRecord) {
        let KeyRecord { tenant, user, limits, scopes, allowed_ips, expires_at, secrets, .. } = record;
        let terms = KeyTerms { limits, restrictions: Caller::if_any(Restrictions { scopes, allowed_ips }) };
        let last_four_sum = secrets.last().and_then(|secret| secret.last_four.as_deref()).map_or(0, checksum);
        for secret in secrets {
            let refused_from = expires_at.into_iter().chain(secret.valid_until).min();
            let own = Fields { id, tenant: &tenant, user: user.as_deref(), refused_from, last_four_sum }.to_own();
            let tag = Tag::of(&secret.sha256);
            let mut shard = self.secrets.of(tag).write();
            shard.find(tag, &secret.sha256).iter().for_each(|replaced| self.keep_use_of(replaced));
            shard.insert(&secret.sha256, terms.clone(), &own);
        }
    }

    pub fn replace_with(&self, newer: Self) {
        let mut by_id = self.by_id.lock();
        self.secrets.replace_with(newer.secrets, |former| self.keep_use_of(&former));
        *by_id = newer.by_id.into_inner();
    }

    /// For an entry that is about to go.
    fn keep_use_of(&self, entry: &Entry<KeyTerms>) {
        if let Some(at) = LastUse::unsaved(entry.own) {
            let mut kept = self.other_uses.entry(Fields::of(entry.own).id.into()).or_insert(at);
            *kept = at.max(*kept);
        }
    }
}

fn tags_of(by_id: &ById, id: &str) -> SmallVec<[Tag; 2]> {
    let id = Tag::of(id.as_bytes());
    by_id.range((id, Tag(0))..=(id, Tag(u32::MAX))).map(|(_, digest)| *digest).collect()
}
