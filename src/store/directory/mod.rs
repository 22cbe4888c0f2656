//! A copy in memory of all stored keys and tenants, so that a request waits for neither.

mod key_entry;
mod keys;
mod parts;
mod pool;
mod shard;
mod spare_callers;
mod tenants;
#[cfg(test)]
mod tests;
mod uses;

use std::collections::HashMap;
use std::sync::Arc;

use compact_str::CompactString;
use parking_lot::Mutex;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::{Caller, Expect, StoreError, StoreResult, Table, Write};
use crate::config::KeyDigest;
use crate::limit::Micros;
use crate::policy::{Overrides, Tenant};
use key_entry::{Fields, checksum};
use keys::Keys;
use tenants::Tenants;

#[derive(Default)]
pub struct Directory {
    tenants: Tenants,
    keys: Keys,
    followers: Mutex<Vec<UnboundedSender<Write>>>,
}

impl Directory {
    pub fn tenant(&self, id: &str) -> Option<Arc<Tenant>> {
        self.tenants.get(id)
    }

    /// What a request needs, with no allocation: a record that may lack its `name`, `stripe_customer` and `since`,
    /// and that `since`.
    pub fn tenant_terms(&self, id: &str) -> Option<(Arc<Tenant>, Micros)> {
        self.tenants.terms(id)
    }

    pub fn has_key(&self, id: &str) -> bool {
        let mut found = false;
        self.keys.for_each_secret(id, |_| found = true);
        found
    }

    /// Whose secret it is, and from when it is refused.
    pub fn key(&self, digest: &KeyDigest) -> Option<(Arc<Caller>, Micros)> {
        self.keys.caller(digest)
    }

    /// How many tenants and secrets it holds.
    pub(super) fn len(&self) -> usize {
        self.tenants.0.len() + self.keys.secrets.len()
    }

    /// A store calls it for each record at the start, and for each change in the order of changes.
    pub(super) fn apply(&self, table: Table, id: &str, value: Option<&str>) -> StoreResult<()> {
        let unreadable =
            |error| StoreError(format!("the record `{id}` among the {} cannot be read: {error}", table.name()));
        match table {
            Table::Tenants => self.tenants.set(id, value.map(serde_json::from_str).transpose().map_err(unreadable)?),
            Table::Keys => self.keys.set(id, value.map(serde_json::from_str).transpose().map_err(unreadable)?),
            _ => return Ok(()),
        }
        let write = || Write { table, key: id.into(), value: value.map(Into::into), expect: Expect::Anything };
        self.followers.lock().retain(|follower| follower.send(write()).is_ok());
        Ok(())
    }

    /// Each change from now on, for another process's copy.
    pub(super) fn changes(&self) -> UnboundedReceiver<Write> {
        let (sender, changes) = unbounded_channel();
        self.followers.lock().push(sender);
        changes
    }

    /// Becomes like `newer`. A record that both have is never missing meanwhile.
    pub(super) fn update_from(&self, newer: Self) {
        self.tenants.0.replace_with(newer.tenants.0, |_| {});
        self.keys.replace_with(newer.keys);
    }

    /// The ids that it holds of [`Table::Tenants`] or [`Table::Keys`]. A key's comes once for each of its secrets.
    pub fn ids(&self, table: Table) -> Vec<CompactString> {
        let mut ids = Vec::new();
        match table {
            Table::Tenants => self.tenants.0.for_each(|entry| ids.push(CompactString::from_utf8_lossy(entry.name))),
            Table::Keys => self.keys.secrets.for_each(|entry| ids.push(Fields::of(entry.own).id.into())),
            _ => {}
        }
        ids
    }

    /// Each as [`tenant_terms`](Self::tenant_terms) gives it.
    pub fn for_each_tenant(&self, mut visit: impl FnMut(&Tenant)) {
        self.tenants.0.for_each(|entry| visit(entry.shared));
    }

    /// The ids of the tenants that are `wanted`, in no order.
    pub fn tenants_where(&self, wanted: impl Fn(&str, &Tenant) -> bool) -> Vec<CompactString> {
        let mut ids = Vec::new();
        self.tenants.0.for_each(|entry| {
            let id = String::from_utf8_lossy(entry.name);
            ids.extend(wanted(&id, &tenants::whole(&entry)).then(|| CompactString::from(id)));
        });
        ids
    }

    /// The ids of the keys whose secret ends so, and rarely of another.
    pub fn keys_that_may_end_in(&self, last_four: &str) -> Vec<CompactString> {
        let (sum, mut ids) = (checksum(last_four), Vec::new());
        self.keys.secrets.for_each(|entry| {
            let fields = Fields::of(entry.own);
            ids.extend((fields.last_four_sum == sum).then(|| CompactString::from(fields.id)));
        });
        ids
    }

    /// Of each key that has any.
    pub fn limits_of_keys(&self) -> Vec<Overrides> {
        let mut by_key = HashMap::<CompactString, _>::new();
        let shards = self.keys.secrets.0.iter().map(|shard| shard.read());
        for shard in shards.filter(|shard| shard.shares_any(|terms| !terms.limits.is_empty())) {
            let entries = shard.entries().filter(|entry| !entry.shared.limits.is_empty());
            by_key.extend(entries.map(|entry| (Fields::of(entry.own).id.into(), entry.shared.limits.clone())));
        }
        by_key.into_values().collect()
    }
}
