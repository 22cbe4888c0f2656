//! Counters by subject and series, and how they are forgotten.

use std::borrow::Cow;
use std::collections::HashMap;
use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::row::{OpenCounter, Row, RowId, Rows};
use crate::limit::{Counter, DAY, Kind, Micros, SECOND};
use crate::store::{Meter, Subject};
use crate::telemetry::metrics;

/// How long an idle counter is kept, in case the clock steps back into its window. A customer's
/// long counters are worth more than their memory.
pub(super) fn grace(is_unbounded: bool, durable: bool) -> Micros {
    if durable && !is_unbounded { DAY } else { 10 * SECOND }
}

/// `None` for a counter that must stay: a tenant's, or one with slots taken.
fn eviction_priority(row: Row) -> Option<u64> {
    if row.is_unbounded() { row.counter().rough_use() } else { None }
}

#[derive(Default)]
pub(super) struct Table {
    pub rows: Rows,
    index: HashTable<RowId>,
    hasher: RandomState,
    /// How many rows count units for an address or a request value, which anyone can make up.
    ownerless: usize,
    /// `None` keeps all.
    pub max_ownerless: Option<usize>,
}

impl Table {
    pub fn len(&self) -> usize {
        self.index.len()
    }

    pub fn find(&self, subject: &Subject, series: u64) -> Option<RowId> {
        let key = (series, subject.as_str().as_bytes());
        self.index.find(self.hasher.hash_one(key), |id| self.rows.get(*id).key() == key).copied()
    }

    /// Tries the row after `previous` first, which spares the index two cache misses.
    pub fn find_after(&self, previous: Option<RowId>, subject: &Subject, series: u64) -> Option<RowId> {
        let is_it = |id: &RowId| self.rows.get(*id).key() == (series, subject.as_str().as_bytes());
        previous.and_then(|id| self.rows.after(id)).filter(is_it).or_else(|| self.find(subject, series))
    }

    #[inline]
    pub fn counter_at(&self, id: RowId) -> Cow<'_, Counter> {
        self.rows.get(id).counter()
    }

    pub fn counter(&self, meter: &Meter) -> Option<Cow<'_, Counter>> {
        self.find(&meter.subject, meter.series()).map(|id| self.counter_at(id))
    }

    pub fn find_or_add(&mut self, subject: &Subject, series: u64, kind: Kind, durable: bool) -> RowId {
        self.find(subject, series).unwrap_or_else(|| {
            let id = self.rows.add(subject, series, kind, durable);
            self.add_to_index(id);
            id
        })
    }

    pub fn open_counter(&mut self, subject: &Subject, series: u64, kind: Kind, durable: bool) -> OpenCounter<'_> {
        let id = self.find_or_add(subject, series, kind, durable);
        self.rows.open(id).counter
    }

    pub fn row_of(&mut self, meter: &Meter) -> RowId {
        self.find_or_add(&meter.subject, meter.series(), meter.rule.kind, meter.rule.is_durable())
    }

    pub fn reserve(&mut self, more: usize) {
        self.index.reserve(more, |id| self.hasher.hash_one(self.rows.get(*id).key()));
    }

    fn add_to_index(&mut self, id: RowId) {
        let hash = |id: &RowId| self.hasher.hash_one(self.rows.get(*id).key());
        self.index.insert_unique(hash(&id), id, hash);
        self.ownerless += usize::from(eviction_priority(self.rows.get(id)).is_some());
    }

    pub fn keep_within_bound(&mut self) {
        if self.max_ownerless.is_some_and(|most| self.ownerless > most) {
            self.forget_least_used();
        }
    }

    /// Forgets the least used quarter of the limit that has the most ownerless counters, the oldest
    /// first. A flood's are used once each, so they go before those that are holding someone back.
    fn forget_least_used(&mut self) {
        let mut sizes = HashMap::<u64, usize, RandomState>::default();
        self.rows
            .iter()
            .filter(|row| eviction_priority(*row).is_some())
            .for_each(|row| *sizes.entry(row.series()).or_default() += 1);
        let Some((flooded, size)) = sizes.into_iter().max_by_key(|(_, size)| *size) else { return };
        let eviction_priority = |row: Row| eviction_priority(row).filter(|_| row.series() == flooded);
        let mut worths: Vec<_> = self.rows.iter().filter_map(eviction_priority).collect();
        let count = size.div_ceil(4);
        let (below, &mut threshold, _) = worths.select_nth_unstable(count - 1);
        let mut ties = count - below.iter().filter(|eviction_priority| **eviction_priority < threshold).count();
        self.retain(|row| match eviction_priority(row) {
            Some(eviction_priority) if eviction_priority == threshold && ties > 0 => {
                ties -= 1;
                false
            }
            eviction_priority => eviction_priority.is_none_or(|eviction_priority| eviction_priority >= threshold),
        });
        metrics::forgotten_counters(count);
    }

    pub fn forget_idle(&mut self, now: Micros, retention: Micros) {
        self.retain(|row| {
            let time = if row.is_durable() && !row.is_unbounded() { retention } else { now };
            row.counter().idle_at() > time - grace(row.is_unbounded(), row.is_durable())
        });
    }

    fn retain(&mut self, mut stays: impl FnMut(Row) -> bool) {
        let kept: Vec<_> = self.rows.ids().filter(|id| stays(self.rows.get(*id))).collect();
        if kept.len() == self.len() {
            return;
        }
        let mut former = std::mem::take(&mut self.rows);
        (self.index, self.ownerless) = (HashTable::with_capacity(kept.len()), 0);
        for id in kept {
            let id = self.rows.take_from(&mut former, id);
            self.add_to_index(id);
        }
    }
}
