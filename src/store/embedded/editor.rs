//! The changes that can be made to one counter, each with its record in the journal.

use std::collections::BTreeSet;

use compact_str::CompactString;
use smallvec::SmallVec;

use super::block::{Draft, LONGEST_RECORD};
use super::cell::{Cell, CellKey, Part, Posting};
use super::cursor::{Cursor, Place};
use super::journal::Journal;
use super::row::{OpenCounter, OpenRow};
use crate::limit::{Counter, Held, LARGEST_MAX, Micros, Reading, Receipt, Window};
use crate::store::{Change, Event, Grant, LiveGrant, Meter, SlotId, StoreError, StoreResult};

/// Memory changes even if the journal fails.
pub(super) struct Editor<'a> {
    counter: OpenCounter<'a>,
    log: Log<'a>,
    now: Micros,
}

impl<'a> Editor<'a> {
    pub fn new(
        row: OpenRow<'a>,
        meter: &'a Meter<'a>,
        journal: Option<&'a Journal>,
        cursor: &'a mut Cursor,
        now: Micros,
    ) -> Self {
        let (journal, series) = (journal.filter(|_| row.durable), row.series);
        let log = Log { meter, series, journal, cursor, place: row.place, failure: None };
        Self { counter: row.counter, log, now }
    }

    pub fn spend(&mut self, slot: SlotId, amount: u64) -> Receipt {
        let (hold_id, rule) = (self.hold_id(slot), &self.log.meter.rule);
        let before = self.used_until(self.now);
        let receipt = self.counter.spend(rule, self.now, amount, &hold_id);
        match &mut *self.counter {
            Counter::Held(_) => self.log.write(Cell::hold(&hold_id, Some(receipt.until))),
            _ => self.post(Event::Charge, receipt, before),
        }
        receipt
    }

    /// Like [`spend`](Self::spend), and tells `drawn` which window or packs gave how much.
    pub fn draw(&mut self, slot: SlotId, amount: u64, mut drawn: impl FnMut(Receipt, u64)) {
        let Counter::Balance(balance) = &mut *self.counter else { return drawn(self.spend(slot, amount), amount) };
        let (debt, mut parts) = (balance.debt, SmallVec::<[_; 2]>::new());
        balance.spend(self.now, amount, |receipt, units| parts.push((receipt, units)));
        for (receipt, units) in parts {
            self.log.write(Cell::pack(balance, receipt.resets));
            drawn(receipt, units);
        }
        if balance.debt != debt {
            self.record(0);
        }
    }

    /// The receipt of the window in force, which it opens if need be.
    pub fn enter(&mut self) -> Option<Receipt> {
        let Counter::Window(window) = &mut *self.counter else { return None };
        // A late settlement has the values of its decision, which must not replace newer ones.
        if window.end <= self.now {
            window.enter(&self.log.meter.rule, self.now);
        }
        Some(window.receipt(&self.log.meter.rule, self.now))
    }

    /// A window opens as `grant.expires` says, unless one is in force.
    pub fn grant(&mut self, grant: &Grant) {
        let rule = &self.log.meter.rule;
        match &mut *self.counter {
            Counter::Window(window) => {
                let is_new = window.end <= self.now;
                window.enter(rule, self.now);
                window.end = if is_new { grant.expires } else { window.end };
                window.granted = (window.granted + grant.amount).min(LARGEST_MAX);
                let (receipt, used) = (window.receipt(rule, self.now), window.used);
                self.post(Event::Charge, receipt, used);
            }
            // The last serial comes last, so that a start after a crash in between makes the grant again.
            Counter::Balance(balance) => {
                let dropped = balance.grant(self.now, grant.serial, grant.amount, grant.expires);
                dropped.into_iter().chain([grant.serial]).for_each(|it| self.log.write(Cell::pack(balance, it)));
                self.record(0);
            }
            _ => {}
        }
    }

    /// Returns what was left of it.
    pub fn take_back(&mut self, live: &LiveGrant) -> u64 {
        let rule = &self.log.meter.rule;
        match &mut *self.counter {
            Counter::Window(window) if window.end == live.grant.expires && self.now < window.end => {
                let left = live.left_in(window.room(rule)).min(window.granted);
                window.granted -= left;
                let (receipt, used) = (window.receipt(rule, self.now), window.used);
                self.post(Event::TakeBack, receipt, used);
                left
            }
            Counter::Balance(balance) => {
                let left = balance.take_back(self.now, live.grant.serial);
                self.log.write(Cell::pack(balance, live.grant.serial));
                left
            }
            _ => 0,
        }
    }

    pub fn set(&mut self, window: Window) {
        *self.counter = Counter::Window(window);
        self.record(0);
    }

    pub fn adopt_rate(&mut self) {
        if self.counter.adopt_rate(&self.log.meter.rule, self.now) {
            self.record(0);
        }
    }

    pub fn apply(&mut self, slot: SlotId, change: Change) {
        let rule = &self.log.meter.rule;
        match (change, &mut *self.counter) {
            (Change::Refund { .. }, Counter::Held(held)) => self.log.release(held, &slot.hold_id()),
            // The debt comes first, so that a crash in between cannot leave one beside a pack with units.
            (Change::Refund { receipt, amount }, Counter::Balance(balance)) => {
                balance.refund(self.now, receipt, amount);
                let pack = Cell::pack(balance, receipt.resets);
                self.record(0);
                self.log.write(pack);
            }
            (Change::Settle { amount, .. } | Change::Spend { amount }, Counter::Balance(_)) => {
                self.draw(slot, amount, |_, _| {});
            }
            (Change::Refresh, Counter::Window(window)) if window.idle_at() > self.now => {
                window.enter(rule, self.now);
                self.record(0);
            }
            (Change::Refund { receipt, amount }, _) => {
                let before = self.used_until(0);
                self.counter.refund(rule, self.now, receipt, amount, "");
                self.post(Event::Correction, receipt, before);
            }
            (Change::Settle { receipt, amount }, _) => {
                let before = self.used_until(0);
                let until = self.counter.settle(rule, self.now, receipt, amount);
                self.post(Event::Correction, Receipt { until, ..receipt }, before);
            }
            (Change::Spend { amount }, _) => _ = self.spend(slot, amount),
            // Holding comes first, so that a crash in between cannot lose the slot.
            (Change::NameHold { id }, Counter::Held(held)) => {
                self.log.hold(held, id, rule.period.after(self.now));
                self.log.release(held, &slot.hold_id());
            }
            (Change::Release { id }, Counter::Held(held)) => self.log.release(held, id),
            (Change::Reset, Counter::Held(_)) => self.apply(slot, Change::SetHolds { ids: &[] }),
            // A period that has ended keeps its bill.
            (Change::Reset, Counter::Window(window)) if self.now < window.end && window.used > 0 => {
                window.reset();
                let receipt = window.receipt(rule, self.now);
                self.post(Event::Reset, receipt, 0);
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
                wanted.difference(&present).for_each(|id| self.log.hold(held, id, rule.period.after(self.now)));
                present.difference(&wanted).for_each(|id| self.log.release(held, id));
            }
            // `Counters::amend` has turned those of a chain into settlements.
            _ => {}
        }
    }

    /// The counter as it now stands, and whether the journal has all of it.
    pub fn finish(self) -> (Reading, StoreResult<()>) {
        (self.counter.read(&self.log.meter.rule, self.now, 0), self.log.failure.map_or(Ok(()), Err))
    }

    fn hold_id(&self, slot: SlotId) -> CompactString {
        if matches!(*self.counter, Counter::Held(_)) { slot.hold_id() } else { CompactString::default() }
    }

    /// The count of a window that lasts beyond `time`.
    fn used_until(&self, time: Micros) -> u64 {
        match &*self.counter {
            Counter::Window(window) if time < window.end => window.used,
            _ => 0,
        }
    }

    /// Records a change from the count `before`, and if the counter is billed, puts it in the ledger.
    fn post(&mut self, event: Event, receipt: Receipt, before: u64) {
        let meter = self.log.meter;
        match &*self.counter {
            // A reset has forgotten the charge, and nothing has changed.
            Counter::Window(window) if receipt.resets < window.resets && receipt.until == window.end => {}
            Counter::Window(window)
                if self.log.journal.is_some() && meter.is_billed() && receipt.until == window.end =>
            {
                let posting = Posting {
                    event,
                    day: receipt.day,
                    billing: meter.billing(),
                    limit: meter.limit.first_name(),
                    plan: meter.plan,
                    max: meter.rule.max.units(),
                    origin: meter.origin,
                    since: before.to_le_bytes(),
                };
                self.log.write(Cell::window(window, Some(posting)));
            }
            _ => self.record(receipt.until),
        }
    }

    fn record(&mut self, until: Micros) {
        if self.log.journal.is_some()
            && let Some(cell) = Cell::of(&self.counter, until).filter(|(_, cell)| cell.expires > 0)
        {
            self.log.write(cell);
        }
    }
}

struct Log<'a> {
    meter: &'a Meter<'a>,
    series: u64,
    /// `None` where nothing need be written.
    journal: Option<&'a Journal>,
    cursor: &'a mut Cursor,
    place: Place<'a>,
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
        let key = CellKey { subject: self.meter.subject.as_str(), series: self.series.to_be_bytes(), part };
        let mut space = [0; LONGEST_RECORD];
        let written = match Draft::new(&key, cell, &mut space) {
            Some(draft) => self.cursor.write(journal, draft, &mut self.place),
            None => Err(StoreError("an id is too long for the journal".into())),
        };
        if let Err(error) = written {
            journal.keep_missed(&key, &cell);
            self.place.forget();
            self.failure.get_or_insert(error);
        }
    }
}
