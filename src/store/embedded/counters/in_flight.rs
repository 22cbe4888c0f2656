//! The slots of `concurrent` limits, outside a decision.

use super::Counters;
use crate::limit::{Counter, Kind};
use crate::store::Subject;
use crate::store::embedded::row::Row;
use crate::store::holdings::{Held, Holding};

impl Counters {
    pub fn leave(&self, subject: &Subject, series: u64, amount: u64) {
        let table = &mut self.shards.lock(subject).table;
        if let Some(id) = table.find(subject, series)
            && let Counter::Concurrent(slots) = &mut *table.rows.open(id).counter
        {
            slots.leave(amount);
        }
    }

    /// For requests that another process has admitted.
    pub fn enter(&self, subject: &Subject, series: u64, amount: u64) {
        let table = &mut self.shards.lock(subject).table;
        if let Counter::Concurrent(slots) = &mut *table.open_counter(subject, series, Kind::Concurrent, false) {
            slots.enter(amount);
        }
    }

    pub fn slots_in_use(&self) -> Vec<(Holding, Held)> {
        let in_use = |row: Row| match &*row.counter() {
            Counter::Concurrent(slots) if slots.in_flight > 0 => {
                Some((Holding::Slots { subject: row.subject(), series: row.series() }, Held::slots(slots.in_flight)))
            }
            _ => None,
        };
        self.shards.each().flat_map(|shard| shard.table.rows.iter().filter_map(in_use).collect::<Vec<_>>()).collect()
    }
}
