//! The all-or-nothing decision over several counters.

use smallvec::SmallVec;

use super::Counters;
use crate::limit::{Kind, Micros};
use crate::store::embedded::row::RowId;
use crate::store::embedded::shards::Locked;
use crate::store::{Change, Charge, Decision, Entry, SlotId, StoreResult};

impl Counters {
    /// A refusal creates no counter, so it costs no memory.
    pub fn decide(&self, now: Micros, slot: SlotId, charges: &[Charge]) -> StoreResult<Decision> {
        let mut locked = self.shards.lock_all(charges.iter().map(|charge| &charge.meter.subject));
        if charges.iter().any(|charge| charge.mode.follows() || charge.meter.rule.kind == Kind::Balance) {
            return self.decide_split(locked, now, slot, charges);
        }
        // Searching for all before reading any lets their cache misses overlap.
        let mut found = SmallVec::<[Option<RowId>; 4]>::new();
        for (index, Charge { meter, .. }) in charges.iter().enumerate() {
            // A row's id means nothing in another shard.
            let previous = found.last().copied().flatten().filter(|_| matches!(locked, Locked::One(_)));
            found.push(locked.shard(index).table.find_after(previous, &meter.subject, meter.series()));
        }
        let mut decision = Decision::admitted(now);
        for (index, Charge { meter, amount, mode }) in charges.iter().enumerate() {
            let reading = locked.shard(index).table.read(found[index], meter, now, *amount);
            decision.admitted &= reading.fits() || !mode.refuses();
            decision.entries.push(Entry::new(reading, None));
        }
        if let Err(error) = self.health() {
            let is_written = |it: &Charge| it.amount > 0 && it.mode.spends() && it.meter.rule.is_durable();
            if decision.admitted && charges.iter().any(is_written) {
                return Err(error);
            }
        }
        let mut journaled = Ok(());
        for (index, (Charge { meter, amount, mode }, entry)) in charges.iter().zip(&mut decision.entries).enumerate() {
            let (shard, found) = (locked.shard(index), found[index]);
            if decision.admitted && *amount > 0 && mode.spends() && entry.reading.fits() {
                journaled = journaled.and(self.roll_over(shard, meter, found, now));
                let mut editor = self.edit(shard, meter, found, now);
                let receipt = Some(editor.spend(slot, *amount));
                let (reading, written) = editor.finish();
                (entry.reading, entry.receipt) = (reading, receipt);
                journaled = journaled.and(written);
            } else if !entry.reading.fits() && found.is_some() {
                // Nothing is spent, so a journal that misses this loses no usage.
                self.edit(shard, meter, found, now).adopt_rate();
            }
        }
        if journaled.is_err() {
            self.undo(&mut locked, slot, charges, &decision);
        }
        locked.keep_within_bounds();
        self.note(journaled).map(|()| decision)
    }

    fn undo(&self, locked: &mut Locked, slot: SlotId, charges: &[Charge], decision: &Decision) {
        for (index, (charge, entry)) in charges.iter().zip(&decision.entries).enumerate() {
            if let Some(receipt) = entry.receipt {
                let mut editor = self.edit(locked.shard(index), &charge.meter, None, decision.at);
                editor.apply(slot, Change::Refund { receipt, amount: charge.amount });
            }
        }
    }
}
