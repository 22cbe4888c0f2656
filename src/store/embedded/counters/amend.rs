//! Corrections to counters after their decision.

use super::Counters;
use super::split::entry;
use crate::limit::{Counter, Kind, Micros, Receipt, Window};
use crate::store::embedded::row::RowId;
use crate::store::embedded::shards::Shard;
use crate::store::embedded::table::Table;
use crate::store::{Amendment, Change, Decision, Meter, SlotId, StoreResult};

impl Counters {
    /// On an error the changes still hold in memory, and reach the disk with a clean stop. The ledger
    /// gets them as soon as there is room.
    pub fn amend(&self, now: Micros, slot: SlotId, amendments: &[Amendment]) -> StoreResult<Decision> {
        // A reset that reached the ledger late would forget what was used after it.
        if amendments.iter().any(|amendment| matches!(amendment.change, Change::Reset)) {
            self.health()?;
        }
        let mut locked = self.shards.lock_all(amendments.iter().map(|amendment| &amendment.meter.subject));
        let mut decision = Decision::admitted(now);
        let (mut journaled, mut owed, mut taken) = (Ok(()), 0, 0);
        for (index, &Amendment { meter, change }) in amendments.iter().enumerate() {
            let shard = locked.shard(index);
            let applied = match change {
                Change::Fill { receipt, amount, room } => {
                    taken = (owed + amount).min(room_for(&shard.table, meter, receipt, now).unwrap_or(room));
                    owed = owed + amount - taken;
                    self.settle_link(shard, meter, receipt, taken, now)
                }
                Change::Overdraw { receipt } => {
                    taken = std::mem::take(&mut owed);
                    self.settle_link(shard, meter, receipt, taken, now)
                }
                Change::Tally { receipt } => self.settle_link(shard, meter, receipt, taken, now),
                Change::Realign { forgiven } => self.realign(shard, meter, forgiven, now),
                _ => self.apply(shard, meter, slot, change, now),
            };
            journaled = journaled.and(applied);
            decision.entries.push(entry(&shard.table, meter, now, 0));
        }
        locked.keep_within_bounds();
        self.note(journaled).map(|()| decision)
    }

    fn realign(&self, shard: &mut Shard, meter: &Meter, forgiven: u64, now: Micros) -> StoreResult<()> {
        let found = shard.table.find(&meter.subject, meter.series());
        self.roll_over(shard, meter, found, now)?;
        let Counter::Window(running) = shard.table.in_force(found, meter, now) else { return Ok(()) };
        let unused = Window::open(&meter.rule, now);
        if running.end == unused.end {
            // Once it is open, a request that still has the former anchor cannot open another.
            let mut editor = self.edit(shard, meter, found, now);
            editor.set(running);
            return editor.finish().1;
        }
        let next = shard.table.saved_period(meter, unused.end).unwrap_or(unused);
        self.move_to(shard, meter, found, running.realigned(next, forgiven), now)
    }

    /// A link that gave nothing at the decision has not opened its window yet.
    fn settle_link(
        &self,
        shard: &mut Shard,
        meter: &Meter,
        given: Receipt,
        amount: u64,
        now: Micros,
    ) -> StoreResult<()> {
        if amount == 0 {
            return Ok(());
        }
        let (mut receipt, mut rolled_over) = (given, Ok(()));
        if now < given.until {
            rolled_over = self.roll_over(shard, meter, shard.table.find(&meter.subject, meter.series()), now);
            let entered = self.edit(shard, meter, None, now).enter();
            receipt = entered.filter(|entered| entered.until != given.until).unwrap_or(given);
        }
        rolled_over.and(self.apply(shard, meter, SlotId::default(), Change::Settle { receipt, amount }, now))
    }

    fn apply(&self, shard: &mut Shard, meter: &Meter, slot: SlotId, change: Change, now: Micros) -> StoreResult<()> {
        let found = shard.table.find(&meter.subject, meter.series());
        let carries = |id: &RowId| matches!(&*shard.table.counter_at(*id), Counter::Window(it) if it.carry.is_some());
        let carrying = found.filter(carries);
        let (period_row, mut journaled) = match change {
            Change::Reset if meter.is_billed() && shard.table.read(found, meter, now, 0).used == 0 => return Ok(()),
            Change::Refresh if found.is_none_or(|id| shard.table.counter_at(id).idle_at() <= now) => return Ok(()),
            Change::Refund { receipt, amount } => (shard.table.period_row_for(meter, receipt, amount), Ok(())),
            Change::Settle { receipt, .. } => (shard.table.period_row_for(meter, receipt, 0), Ok(())),
            _ => (None, self.roll_over(shard, meter, found, now)),
        };
        if period_row.is_some() {
            let mut editor = self.edit(shard, meter, period_row, now);
            editor.apply(slot, change);
            journaled = editor.finish().1;
            // Otherwise what that period carried into this one changes too.
            if carrying.is_none() {
                return journaled;
            }
        }
        let mut editor = self.edit(shard, meter, found, now);
        editor.apply(slot, change);
        journaled.and(editor.finish().1)
    }
}

/// What is left where a settlement with this receipt goes. `None` if that window is forgotten.
fn room_for(table: &Table, meter: &Meter, receipt: Receipt, now: Micros) -> Option<u64> {
    let (rule, found) = (&meter.rule, table.find(&meter.subject, meter.series()));
    let is_window = matches!(rule.kind, Kind::Fixed | Kind::Rolling);
    if !is_window || now < receipt.until || Window::settles_now(rule, now, receipt) {
        return Some(table.read(found, meter, now, 0).remaining.unwrap_or(u64::MAX));
    }
    match found.map(|id| table.counter_at(id)).as_deref() {
        Some(Counter::Window(window)) if window.end == receipt.until => Some(window.room(rule)),
        _ => table.saved_period(meter, receipt.until).map(|window| window.room(rule)),
    }
}
