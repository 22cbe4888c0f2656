//! The periods of a billed counter other than the one that it is in.
//!
//! Each is a row of its own, until a day after its end. A late settlement goes there, and a clock
//! that was wrong finds the true period's count there when it is put right.

use super::row::RowId;
use super::table::Table;
use crate::limit::{Counter, Kind, Micros, Reading, Receipt, Window};
use crate::store::Meter;

/// As if `end` were the length of the limit's period. No real period is that long.
fn series(meter: &Meter, end: Micros) -> u64 {
    meter.series() ^ (end as u64) << 3
}

impl Table {
    /// The window that a request at `now` belongs to, if the counter is billed and is in another.
    #[inline]
    pub fn other_window(&self, id: RowId, meter: &Meter, now: Micros) -> Option<Window> {
        if !meter.is_billed() {
            return None;
        }
        let Counter::Window(window) = &*self.counter_at(id) else { return None };
        if window.is_month_of(now) { None } else { self.move_from(window, meter, now) }
    }

    #[inline]
    pub fn read(&self, found: Option<RowId>, meter: &Meter, now: Micros, amount: u64) -> Reading {
        let Some(id) = found else { return Counter::unused(meter.rule.kind).read(&meter.rule, now, amount) };
        match self.other_window(id, meter, now) {
            Some(window) => Counter::Window(window).read(&meter.rule, now, amount),
            None => self.counter_at(id).read(&meter.rule, now, amount),
        }
    }

    /// A copy of the counter, with a window that is in force.
    pub fn in_force(&self, found: Option<RowId>, meter: &Meter, now: Micros) -> Counter {
        let other = found.and_then(|id| self.other_window(id, meter, now)).map(Counter::Window);
        match other.or_else(|| Some(self.counter_at(found?).into_owned())).unwrap_or(Counter::unused(meter.rule.kind)) {
            Counter::Window(window) => Counter::Window(window.at(&meter.rule, now)),
            counter => counter,
        }
    }

    #[cold]
    fn move_from(&self, window: &Window, meter: &Meter, now: Micros) -> Option<Window> {
        let unused = if now >= window.end { window.at(&meter.rule, now) } else { Window::open(&meter.rule, now) };
        let other = self.saved_period(meter, unused.end).unwrap_or(unused);
        // Of two dates, the one with more use is more likely true. So going back never frees quota.
        (now >= window.end || other.used >= window.used).then_some(other)
    }

    pub fn saved_period(&self, meter: &Meter, end: Micros) -> Option<Window> {
        match self.counter_at(self.find(&meter.subject, series(meter, end))?).into_owned() {
            Counter::Window(saved) => Some(saved),
            _ => None,
        }
    }

    pub fn period_row(&mut self, meter: &Meter, end: Micros) -> RowId {
        self.find_or_add(&meter.subject, series(meter, end), Kind::Fixed, true)
    }

    /// Where a correction of `amount` goes, if the counter is billed and has left the receipt's period.
    pub fn period_row_for(&mut self, meter: &Meter, receipt: Receipt, amount: u64) -> Option<RowId> {
        if !meter.is_billed()
            || matches!(self.counter(meter).as_deref(), Some(Counter::Window(it)) if it.end == receipt.until)
        {
            return None;
        }
        let row = self.period_row(meter, receipt.until);
        if let Counter::Window(window) = &mut *self.rows.open(row).counter {
            // The count may have been forgotten, but the ledger has the charge all the same.
            if window.end == 0 {
                *window = Window { end: receipt.until, resets: receipt.resets, ..Window::default() };
            }
            if window.first_day == 0 {
                window.used = window.used.max(amount);
            }
        }
        Some(row)
    }
}
