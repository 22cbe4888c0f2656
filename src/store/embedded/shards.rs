//! The locks over the counters.
//!
//! A tenant's counters share a shard, so most decisions take one lock. One that also counts an
//! address or a request value takes several, in order. A concurrent map cannot do that: two of
//! its entries may share a lock without saying so.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use super::cursor::Cursor;
use super::table::Table;
use crate::store::Subject;

pub(super) const SHARDS: usize = 256;

/// Aligned so that its lock has a cache line to itself.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Shard {
    pub table: Table,
    pub cursor: Cursor,
}

pub(super) struct Shards {
    shards: Box<[Mutex<Shard>]>,
    hasher: RandomState,
}

/// The shards of some subjects, locked.
pub(super) enum Locked<'a> {
    One(MutexGuard<'a, Shard>),
    Several {
        guards: SmallVec<[MutexGuard<'a, Shard>; 2]>,
        /// For each subject, its shard's place among the guards.
        places: SmallVec<[usize; 4]>,
    },
}

impl Locked<'_> {
    pub fn shard(&mut self, subject_index: usize) -> &mut Shard {
        match self {
            Self::One(guard) => guard,
            Self::Several { guards, places } => &mut guards[places[subject_index]],
        }
    }

    /// Call it once no [`RowId`](super::row::RowId) is needed any more.
    pub fn keep_within_bounds(&mut self) {
        match self {
            Self::One(guard) => guard.table.keep_within_bound(),
            Self::Several { guards, .. } => guards.iter_mut().for_each(|guard| guard.table.keep_within_bound()),
        }
    }
}

impl Shards {
    pub fn new() -> Self {
        Self { shards: (0..SHARDS).map(|_| Mutex::default()).collect(), hasher: RandomState::default() }
    }

    /// Locks each in turn.
    pub fn each(&self) -> impl Iterator<Item = MutexGuard<'_, Shard>> {
        self.shards.iter().map(Mutex::lock)
    }

    pub fn lock(&self, subject: &Subject) -> MutexGuard<'_, Shard> {
        self.shards[self.index_of(subject)].lock()
    }

    pub fn lock_all<'s>(&self, subjects: impl Iterator<Item = &'s Subject> + Clone) -> Locked<'_> {
        let mut others = subjects.clone();
        if let Some(owner) = others.next().and_then(sharing_owner)
            && others.all(|other| other.belongs_to(owner) && !other.is_unbounded())
        {
            return Locked::One(self.shards[self.index(owner)].lock());
        }
        let mut places: SmallVec<[usize; 4]> = subjects.map(|subject| self.index_of(subject)).collect();
        let mut order = places.clone();
        order.sort_unstable();
        order.dedup();
        for place in &mut places {
            *place = order.partition_point(|index| index < place);
        }
        Locked::Several { guards: order.iter().map(|index| self.shards[*index].lock()).collect(), places }
    }

    fn index_of(&self, subject: &Subject) -> usize {
        self.index(sharing_owner(subject).unwrap_or(subject.as_str()))
    }

    fn index(&self, name: &str) -> usize {
        self.hasher.hash_one(name) as usize % SHARDS
    }
}

/// Each shard bounds the counters that clients can make up, so a tenant's are spread over all of them.
fn sharing_owner(subject: &Subject) -> Option<&str> {
    subject.owner().filter(|_| !subject.is_unbounded())
}
