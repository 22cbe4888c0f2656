//! The changes that can be made to one counter, each with its record in the journal.

use std::collections::BTreeSet;

use compact_str::CompactString;

use super::block::{Draft, LONGEST_RECORD};
use super::cell::{Billing, Cell, CellKey, Part};
use super::cursor::{Cursor, Place};
use super::journal::Journal;
use super::table::Row;
use crate::limit::{Counter, DAY, Held, LARGEST_MAX, Micros, Reading, Window};
use crate::store::{Change, Meter, SlotId, StoreError, StoreResult};

/// Memory changes even if the journal fails.
pub(super) struct Editor<'a> {
    counter: &'a mut Counter,
    log: Log<'a>,
    now: Micros,
}

impl<'a> Editor<'a> {
    pub fn new(
        row: &'a mut Row,
        meter: &'a Meter<'a>,
        journal: Option<&'a Journal>,
        cursor: &'a mut Cursor,
        now: Micros,
    ) -> Self {
        let log = Log { meter, journal: journal.filter(|_| row.durable), cursor, place: &mut row.place, failure: None };
        Self { counter: &mut row.counter, log, now }
    }

    pub fn spend(&mut self, slot: SlotId, amount: u64) -> Micros {
        let hold_id = self.hold_id(slot);
        let receipt = self.counter.spend(&self.log.meter.rule, self.now, amount, &hold_id);
        match self.counter {
            Counter::Held(_) => self.log.write(Cell::hold(&hold_id, Some(receipt))),
            _ => self.record(receipt),
        }
        receipt
    }

    /// Opens the window that ends at `window_end` unless that has passed.
    pub fn grant(&mut self, window_end: Micros, amount: u64) {
        if let Counter::Window(window) = self.counter {
            if window.end <= self.now {
                *window = Window { end: window_end, used: 0, granted: 0 };
            }
            window.granted = (window.granted + amount).min(LARGEST_MAX);
            self.record(0);
        }
    }

    pub fn adopt_rate(&mut self) {
        if self.counter.adopt_rate(&self.log.meter.rule, self.now) {
            self.record(0);
        }
    }

    pub fn apply(&mut self, slot: SlotId, change: Change) {
        let lease_end = self.log.meter.rule.period.after(self.now);
        match (change, &mut *self.counter) {
            (Change::Refund { .. }, Counter::Held(held)) => self.log.release(held, &slot.hold_id()),
            (Change::Refund { receipt, amount }, counter) => {
                counter.refund(&self.log.meter.rule, self.now, receipt, amount, "");
                self.record(receipt);
            }
            (Change::Spend { amount }, _) => _ = self.spend(slot, amount),
            // Holding comes first, so that a crash in between cannot lose the slot.
            (Change::NameHold { id }, Counter::Held(held)) => {
                self.log.hold(held, id, lease_end);
                self.log.release(held, &slot.hold_id());
            }
            (Change::Release { id }, Counter::Held(held)) => self.log.release(held, id),
            (Change::Reset, Counter::Held(_)) => self.apply(slot, Change::SetHolds { ids: &[] }),
            // A period that has ended keeps its bill.
            (Change::Reset, Counter::Window(window)) if self.now < window.end => {
                window.used = 0;
                self.record(0);
            }
            (Change::Reset, Counter::Bucket(bucket)) => {
                bucket.missing = 0;
                self.record(0);
            }
            (Change::Reset, Counter::Sliding(log)) => {
                std::mem::take(log).hits().for_each(|(leaves_at, _)| self.record(leaves_at));
            }
            (Change::SetHolds { ids }, Counter::Held(held)) => {
                held.drop_lapsed(self.now);
                let wanted: BTreeSet<_> = ids.iter().cloned().collect();
                let present: BTreeSet<_> = held.holds().map(|hold| CompactString::from(hold.0)).collect();
                wanted.difference(&present).for_each(|id| self.log.hold(held, id, lease_end));
                present.difference(&wanted).for_each(|id| self.log.release(held, id));
            }
            (Change::Reset | Change::NameHold { .. } | Change::Release { .. } | Change::SetHolds { .. }, _) => {}
        }
    }

    /// The counter as it now stands, and whether the journal has all of it.
    pub fn finish(self) -> (Reading, StoreResult<()>) {
        (self.counter.read(&self.log.meter.rule, self.now, 0), self.log.failure.map_or(Ok(()), Err))
    }

    fn hold_id(&self, slot: SlotId) -> CompactString {
        if matches!(self.counter, Counter::Held(_)) { slot.hold_id() } else { CompactString::default() }
    }

    fn record(&mut self, receipt: Micros) {
        if self.log.journal.is_none() {
            return;
        }
        let Meter { limit, subject, rule, plan } = self.log.meter;
        let billing = (rule.period.is_monthly() && subject.owner().is_some()).then(|| Billing {
            // A refund can come after its period has ended.
            day: (self.now.min(self.counter.idle_at() - 1) / DAY) as u32,
            limit: &limit.name,
            plan,
            max: rule.max.units(),
        });
        if let Some(cell) = Cell::of(self.counter, receipt, billing).filter(|(_, cell)| cell.expires > 0) {
            self.log.write(cell);
        }
    }
}

struct Log<'a> {
    meter: &'a Meter<'a>,
    /// `None` where nothing need be written.
    journal: Option<&'a Journal>,
    cursor: &'a mut Cursor,
    place: &'a mut Place,
    failure: Option<StoreError>,
}

impl Log<'_> {
    fn hold(&mut self, held: &mut Held, id: &str, until: Micros) {
        held.hold(id, until);
        self.write(Cell::hold(id, Some(until)));
    }

    fn release(&mut self, held: &mut Held, id: &str) {
        if held.release(id).is_some() {
            self.write(Cell::hold(id, None));
        }
    }

    fn write(&mut self, (part, cell): (Part, Cell)) {
        let Some(journal) = self.journal else { return };
        let key = CellKey { subject: self.meter.subject.as_str(), series: self.meter.series().to_be_bytes(), part };
        let mut space = [0; LONGEST_RECORD];
        let written = match Draft::new(&key, cell, &mut space) {
            Some(draft) => self.cursor.write(journal, draft, self.place),
            None => Err(StoreError("an id is too long for the journal".into())),
        };
        self.failure = self.failure.take().or(written.err());
    }
}
