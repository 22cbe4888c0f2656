//! Copies counters out of memory and back in, for the database and for backups.

use super::Counters;
use crate::limit::{Counter, Kind, LARGEST_MAX, Micros, Window};
use crate::store::embedded::cell::{Cell, CellKey, Part};
use crate::store::embedded::row::Row;
use crate::store::embedded::shards::SHARDS;
use crate::store::embedded::table::grace;
use crate::store::{CounterState, Grant, Item, Subject};

impl Counters {
    /// `granted` holds at least the grants of its window, and no usage.
    pub fn restore_grants(&self, subject: &Subject, series: u64, durable: bool, granted: Window, now: Micros) {
        let mut shard = self.shards.lock(subject);
        if let Counter::Window(window) = &mut *shard.table.open_counter(subject, series, Kind::Fixed, durable) {
            // One that carries over has had every grant that was confirmed, and only it knows what comes next.
            if window.idle_at() <= now {
                *window = Window { end: granted.end, ..Window::default() };
            }
            if window.end == granted.end {
                window.granted = window.granted.max(granted.granted).min(LARGEST_MAX);
            }
        }
    }

    /// Makes the grants that the balance has missed, oldest first, and removes those that were taken back.
    pub fn restore_packs(
        &self,
        subject: &Subject,
        series: u64,
        grants: &[Grant],
    ) -> Vec<(Part<'static>, Cell<'static>)> {
        let mut shard = self.shards.lock(subject);
        let counter = &mut *shard.table.open_counter(subject, series, Kind::Balance, true);
        let Counter::Balance(balance) = counter else { return Vec::new() };
        let mut changed = Vec::new();
        for grant in grants {
            if grant.serial > balance.last_serial {
                changed.extend(balance.grant(grant.granted_at, grant.serial, grant.amount, grant.expires));
                changed.push(grant.serial);
            }
            if grant.is_taken_back && balance.pack(grant.serial).is_some() {
                balance.take_back(0, grant.serial);
                changed.push(grant.serial);
            }
        }
        let mut cells: Vec<_> = changed.iter().map(|serial| Cell::pack(balance, *serial)).collect();
        cells.extend(Cell::of(counter, 0).filter(|_| !changed.is_empty()));
        cells
    }

    /// Each tenant's counters are of one moment, so no decision is in it by half.
    pub fn export(&self, now: Micros) -> Vec<Item> {
        let item = |row: Row| {
            let counter = row.counter();
            let state = CounterState::of(&counter).filter(|_| counter.idle_at() > now)?;
            Some(Item::Counter { subject: row.subject(), series: row.series(), durable: row.is_durable(), state })
        };
        let mut items = Vec::new();
        self.shards.each().for_each(|shard| items.extend(shard.table.rows.iter().filter_map(item)));
        items
    }

    pub fn import(&self, subject: &Subject, series: u64, durable: bool, counter: Counter) {
        let kind = match counter {
            Counter::Held(_) => Kind::Held,
            Counter::Bucket(_) => Kind::Bucket,
            _ => Kind::Fixed,
        };
        *self.shards.lock(subject).table.open_counter(subject, series, kind, durable) = counter;
    }

    /// Makes room for so many more, so that no table grows in steps.
    pub fn reserve(&self, counters: u64) {
        self.shards.each().for_each(|mut shard| shard.table.reserve(counters as usize / SHARDS));
    }

    pub fn restore(&self, key: &CellKey, cell: &Cell, durable: bool, now: Micros) {
        let subject = Subject::from_stored(key.subject);
        let Some(kind) = cell.kind().filter(|_| cell.expires > now - grace(subject.is_unbounded(), durable)) else {
            return;
        };
        let mut shard = self.shards.lock(&subject);
        cell.restore(key.part, &mut shard.table.open_counter(&subject, u64::from_be_bytes(key.series), kind, durable));
    }

    pub fn for_each_cell<E>(
        &self,
        durable: bool,
        now: Micros,
        mut visit: impl FnMut(&CellKey, &Cell) -> Result<(), E>,
    ) -> Result<(), E> {
        for shard in self.shards.each() {
            for row in shard.table.rows.iter().filter(|row| row.is_durable() == durable) {
                let (subject, series, counter) = (row.subject(), row.series().to_be_bytes(), row.counter());
                let (subject, kept_since) = (subject.as_str(), now - grace(row.is_unbounded(), durable));
                let mut cells = Cell::all_of(&counter).into_iter().filter(|(_, cell)| cell.expires > kept_since);
                cells.try_for_each(|(part, cell)| visit(&CellKey { subject, series, part }, &cell))?;
            }
        }
        Ok(())
    }
}
