//! A decision with a chain or a balance, in which one charge may come from several counters or packs.

use std::borrow::Cow;
use std::ops::Range;

use smallvec::{SmallVec, smallvec};

use super::Counters;
use crate::limit::{Counter, END_OF_TIME, Kind, Micros, Receipt};
use crate::store::chain::{chains, share_wait};
use crate::store::embedded::shards::Locked;
use crate::store::embedded::table::Table;
use crate::store::{Change, Charge, Decision, Draw, Entry, Meter, Mode, SlotId, StoreResult, may_split};

/// Who gives how much, by the index of the charge.
struct Split {
    takes: SmallVec<[u64; 8]>,
    /// Each chain, and whether it fits.
    chains: SmallVec<[(Range<usize>, bool); 4]>,
}

impl Split {
    fn of(charges: &[Charge], entries: &[Entry]) -> Self {
        let mut chains: SmallVec<[_; 4]> = chains(charges).map(|chain| (chain, true)).collect();
        // A charge that has no other place to go comes before a chain that shares its counter.
        chains.sort_by_key(|(chain, _)| charges[chain.clone()].iter().any(|charge| charge.mode == Mode::Link));
        let mut takes: SmallVec<[u64; 8]> = smallvec![0; charges.len()];
        for (chain, fits) in &mut chains {
            let mut owed = charges[chain.start].amount;
            for index in chain.clone() {
                if charges[index].mode == Mode::Tally {
                    takes[index] = takes[index - 1];
                    continue;
                }
                let shared = charges.iter().zip(&takes).filter(|it| is_same(&it.0.meter, &charges[index].meter));
                let left = entries[index].reading.remaining.unwrap_or(u64::MAX);
                takes[index] = owed.min(shared.fold(left, |left, (_, taken)| left.saturating_sub(*taken)));
                owed -= takes[index];
            }
            *fits = owed == 0;
            if !*fits || !charges[chain.start].mode.spends() {
                takes[chain.clone()].fill(0);
            }
        }
        Self { takes, chains }
    }
}

fn is_same(one: &Meter, other: &Meter) -> bool {
    one.series() == other.series() && one.subject == other.subject
}

impl Counters {
    #[inline(never)]
    pub(super) fn decide_split(
        &self,
        mut locked: Locked,
        now: Micros,
        slot: SlotId,
        charges: &[Charge],
    ) -> StoreResult<Decision> {
        let mut decision = Decision::admitted(now);
        for (index, charge) in charges.iter().enumerate() {
            decision.entries.push(entry(&locked.shard(index).table, &charge.meter, now, charge.amount));
        }
        let split = Split::of(charges, &decision.entries);
        decision.admitted = split.chains.iter().all(|(chain, fits)| *fits || !charges[chain.start].mode.refuses());
        let mut journaled = Ok(());
        if decision.admitted {
            if charges.iter().zip(&split.takes).any(|(charge, take)| *take > 0 && charge.meter.rule.is_durable()) {
                self.health()?;
            }
            journaled = self.spend_split(&mut locked, slot, charges, &split, &mut decision);
        }
        for (chain, fits) in split.chains {
            let mut expiries: SmallVec<[Micros; 4]> = smallvec![END_OF_TIME; chain.len()];
            for index in chain.clone().filter(|_| !fits) {
                let (shard, meter) = (locked.shard(index), &charges[index].meter);
                let first_expiry = |counter: Cow<Counter>| match &*counter {
                    Counter::Balance(balance) => Some(balance.open(now).next().map_or(END_OF_TIME, |it| it.expires)),
                    _ => None,
                };
                match shard.table.counter(meter).map(first_expiry) {
                    Some(Some(expiry)) => expiries[index - chain.start] = expiry,
                    Some(None) => self.edit(shard, meter, None, now).adopt_rate(),
                    None => {}
                }
            }
            share_wait(&charges[chain.clone()], &mut decision.entries[chain], fits, |index| expiries[index]);
        }
        locked.keep_within_bounds();
        self.note(journaled).map(|()| decision)
    }

    fn spend_split(
        &self,
        locked: &mut Locked,
        slot: SlotId,
        charges: &[Charge],
        split: &Split,
        decision: &mut Decision,
    ) -> StoreResult<()> {
        let (now, mut journaled) = (decision.at, Ok(()));
        for index in split.chains.iter().flat_map(|(chain, _)| chain.clone()).filter(|index| split.takes[*index] > 0) {
            let (shard, meter) = (locked.shard(index), &charges[index].meter);
            let found = shard.table.find(&meter.subject, meter.series());
            journaled = journaled.and(self.roll_over(shard, meter, found, now));
            let mut editor = self.edit(shard, meter, found, now);
            editor.draw(slot, split.takes[index], |receipt, amount| {
                decision.entries[index].receipt = Some(receipt);
                decision.draws.push(Draw { index, receipt, amount });
            });
            journaled = journaled.and(editor.finish().1);
        }
        for &Draw { index, receipt, amount } in decision.draws.iter().filter(|_| journaled.is_err()) {
            self.edit(locked.shard(index), &charges[index].meter, None, now)
                .apply(slot, Change::Refund { receipt, amount });
        }
        decision.draws.retain(|draw| may_split(charges, draw.index));
        for (chain, fits) in &split.chains {
            let has_spent = *fits && charges[chain.start].mode.spends() && charges[chain.start].amount > 0;
            for index in chain.clone().filter(|_| *fits) {
                let (table, meter) = (&locked.shard(index).table, &charges[index].meter);
                let receipt = decision.entries[index].receipt.or_else(|| has_spent.then(|| unspent(table, meter, now)));
                decision.entries[index] = Entry { receipt, ..entry(table, meter, now, 0) };
            }
        }
        journaled
    }
}

pub(super) fn entry(table: &Table, meter: &Meter, now: Micros, amount: u64) -> Entry {
    let found = table.find(&meter.subject, meter.series());
    let grants = match found.map(|id| table.counter_at(id)).as_deref() {
        Some(Counter::Balance(balance)) => balance.last_serial,
        _ => 0,
    };
    Entry { reading: table.read(found, meter, now, amount), receipt: None, grants }
}

/// For a link that gave nothing. Settling up may still reach it, in this period.
fn unspent(table: &Table, meter: &Meter, now: Micros) -> Receipt {
    if matches!(meter.rule.kind, Kind::Fixed | Kind::Rolling)
        && let Counter::Window(window) = table.in_force(table.find(&meter.subject, meter.series()), meter, now)
    {
        return window.receipt(&meter.rule, now);
    }
    Receipt::default()
}
