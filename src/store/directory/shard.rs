//! A 256th of the keys or of the tenants, packed.
//!
//! An entry has a name, settings that it shares with its like, and bytes of its own. As structs behind
//! pointers in maps, a key with its tenant took 615 bytes. Packed, the two take about 120.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use foldhash::quality::FixedState;
use hashbrown::HashTable;
use parking_lot::RwLock;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::pool::Pool;
use crate::store::arena::{Arena, Handle};

pub(super) const SHARDS: usize = 256;

/// A short hash of a name, which is enough to find its entry among a few others. It needs no secret
/// seed, since only the operator's records make entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::store) struct Tag(pub(super) u32);

impl Tag {
    pub(super) fn of(name: &[u8]) -> Self {
        Self(FixedState::default().hash_one(name) as u32)
    }

    fn shard(self) -> usize {
        self.0 as usize % SHARDS
    }

    /// The table takes its position from the low bits, and a filter from the high ones.
    fn hash(self) -> u64 {
        (u64::from(self.0) / SHARDS as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }
}

pub(super) struct Entry<'a, S> {
    pub handle: Handle,
    pub name: &'a [u8],
    pub shared: &'a Arc<S>,
    pub own: &'a [u8],
}

/// Aligned so that no two locks share a cache line.
#[repr(align(64))]
pub(super) struct Shard<S> {
    index: HashTable<Handle>,
    entries: Arena,
    shared: Pool<S>,
    /// How many of `entries` the index has dropped.
    removed: usize,
}

impl<S> Default for Shard<S> {
    fn default() -> Self {
        Self { index: HashTable::new(), entries: Arena::default(), shared: Pool::default(), removed: 0 }
    }
}

/// The name, the number of what is shared, and the entry's own bytes.
#[inline]
fn split(entry: &[u8]) -> (&[u8], u32, &[u8]) {
    let ((name, shared), own) = postcard::take_from_bytes(entry).unwrap_or_default();
    (name, shared, own)
}

impl<S: Eq + Hash + Serialize + DeserializeOwned> Shard<S> {
    pub fn len(&self) -> usize {
        self.index.len()
    }

    #[inline]
    fn entry(&self, handle: Handle) -> Option<Entry<'_, S>> {
        let (name, shared, own) = split(self.entries.get(handle));
        Some(Entry { handle, name, shared: self.shared.get(shared)?, own })
    }

    /// All with this tag, and rarely another.
    pub fn candidates(&self, tag: Tag) -> impl Iterator<Item = Entry<'_, S>> {
        self.index.iter_hash(tag.hash()).filter_map(|handle| self.entry(*handle))
    }

    #[inline]
    pub fn find(&self, tag: Tag, name: &[u8]) -> Option<Entry<'_, S>> {
        self.candidates(tag).find(|entry| entry.name == name)
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry<'_, S>> {
        self.index.iter().filter_map(|handle| self.entry(*handle))
    }

    pub fn shares_any(&self, wanted: impl Fn(&S) -> bool) -> bool {
        self.shared.values().into_iter().flatten().any(wanted)
    }

    pub fn own_mut(&mut self, handle: Handle) -> &mut [u8] {
        let entry = self.entries.get_mut(handle);
        let start = entry.len() - split(entry).2.len();
        &mut entry[start..]
    }

    /// Replaces the entry of that name, if there is one.
    pub fn insert(&mut self, name: &[u8], shared: S, own: &[u8]) {
        let head = encode(&(name, self.shared.add(shared)));
        self.remove(name);
        self.add(Tag::of(name), &[&head, own]);
    }

    fn add(&mut self, tag: Tag, parts: &[&[u8]]) -> Handle {
        let handle = self.entries.push(parts);
        self.index.insert_unique(tag.hash(), handle, |other| Tag::of(split(self.entries.get(*other)).0).hash());
        handle
    }

    pub fn remove(&mut self, name: &[u8]) {
        let is_it = |handle: &Handle| split(self.entries.get(*handle)).0 == name;
        let Ok(found) = self.index.find_entry(Tag::of(name).hash(), is_it) else { return };
        self.shared.release(split(self.entries.get(found.remove().0)).1);
        self.removed += 1;
        if self.removed > self.len() / 4 {
            let former = std::mem::take(&mut self.entries);
            self.index.iter_mut().for_each(|handle| *handle = self.entries.push(&[former.get(*handle)]));
            self.removed = 0;
        }
    }

    pub fn save(&self) -> Option<Vec<u8>> {
        let shared = serde_json::to_string(&self.shared.values()).ok()?;
        let mut saved = encode(&(shared, self.len()));
        for entry in self.index.iter().map(|handle| self.entries.get(*handle)) {
            saved = postcard::to_extend(&entry.len(), saved).ok()?;
            saved.extend_from_slice(entry);
        }
        Some(saved)
    }

    /// The reverse of [`save`](Self::save), for the shard of this number. `loaded` gets each entry's own bytes.
    pub fn load(number: usize, saved: &[u8], mut loaded: impl FnMut(Tag, &mut [u8])) -> Option<Self> {
        let ((shared, count), mut rest): ((&str, usize), _) = postcard::take_from_bytes(saved).ok()?;
        let shared = Pool::from_values(serde_json::from_str(shared).ok()?);
        let mut shard = Self { index: HashTable::with_capacity(count.min(rest.len())), shared, ..Self::default() };
        for _ in 0..count {
            let entry: &[u8];
            (entry, rest) = postcard::take_from_bytes(rest).ok()?;
            let (name, shared, _) = split(entry);
            // Another build may hash in another way.
            let tag = Some(Tag::of(name)).filter(|tag| tag.shard() == number)?;
            shard.shared.hold(shared);
            let handle = shard.add(tag, &[entry]);
            loaded(tag, shard.own_mut(handle));
        }
        Some(shard)
    }
}

pub(super) fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(value, Vec::with_capacity(64)).expect("numbers and strings can always be encoded")
}

pub(super) struct Shards<S>(pub Box<[RwLock<Shard<S>>]>);

impl<S> Default for Shards<S> {
    fn default() -> Self {
        Self((0..SHARDS).map(|_| RwLock::default()).collect())
    }
}

impl<S: Eq + Hash + Serialize + DeserializeOwned> Shards<S> {
    pub fn of(&self, tag: Tag) -> &RwLock<Shard<S>> {
        &self.0[tag.shard()]
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|shard| shard.read().len()).sum()
    }

    /// In no order.
    pub fn for_each(&self, mut visit: impl FnMut(Entry<S>)) {
        self.0.iter().for_each(|shard| shard.read().entries().for_each(&mut visit));
    }

    /// One shard at a time, so that a name which both have is never missing. `replaced` sees each former entry.
    pub fn replace_with(&self, newer: Self, mut replaced: impl FnMut(Entry<S>)) {
        for (ours, newer) in self.0.iter().zip(newer.0) {
            let former = std::mem::replace(&mut *ours.write(), newer.into_inner());
            former.entries().for_each(&mut replaced);
        }
    }
}
