//! The directory as bytes, which load without parsing its records.

use parking_lot::RwLock;

use super::Directory;
use super::key_entry::{Fields, LastUse};
use super::keys::{ById, Keys};
use super::shard::{SHARDS, Shard, Shards, Tag};
use super::tenants::Tenants;

impl Directory {
    /// Change the number with the layout of an entry. No release reads what another has saved.
    pub(in crate::store) const LAYOUT: &str = concat!("tiergate ", env!("CARGO_PKG_VERSION"), " directory 1");

    /// One for each shard, or `None` where that cannot be saved. A record that changes meanwhile may be in them
    /// as it was, as it is, or in part.
    pub(in crate::store) fn parts(&self) -> impl Iterator<Item = Option<Vec<u8>>> {
        let tenants = self.tenants.0.0.iter().map(|shard| shard.read().save());
        tenants.chain(self.keys.secrets.0.iter().map(|shard| shard.read().save()))
    }

    pub(in crate::store) fn from_parts(mut next_part: impl FnMut() -> Option<Vec<u8>>) -> Option<Self> {
        let tenants = (0..SHARDS).map(|number| Shard::load(number, &next_part()?, |_, _| {}).map(RwLock::new));
        let tenants = Tenants(Shards(tenants.collect::<Option<_>>()?));
        let mut by_id = Vec::new();
        let mut loaded = |tag, own: &mut [u8]| {
            // The table may have a later one by now.
            LastUse::default().write_to(own);
            by_id.push((Tag::of(Fields::id_of(own)), tag));
        };
        let secrets = (0..SHARDS).map(|number| Shard::load(number, &next_part()?, &mut loaded).map(RwLock::new));
        let secrets = Shards(secrets.collect::<Option<_>>()?);
        by_id.sort_unstable_by_key(|(id, digest)| u64::from(id.0) << 32 | u64::from(digest.0));
        let keys = Keys { secrets, by_id: by_id.into_iter().collect::<ById>().into(), ..Keys::default() };
        Some(Self { tenants, keys, ..Self::default() })
    }
}
