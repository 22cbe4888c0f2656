//! Turns the reply of `lua/batch.lua` into what each decision would have got alone.
//!
//! The script says only how many of each group it admitted, and what the counters held before. The readings come from
//! making the same charges here, which costs Redis nothing.

use super::contents::{Charge, Contents, HANDED_BACK};
use crate::limit::{Bucket, Counter, Kind, Micros, Rule, Window};
use crate::store::redis::packing::take_numbers;
use crate::store::{Decision, Entry};

/// The time, a verdict for each group, and the counters in the order of the keys.
pub(super) type Reply = (Micros, Vec<u8>, Vec<u8>);

/// One for each of the call's decisions, which is `None` if it was handed back.
pub(super) fn decode(reply: &Reply, contents: &Contents, order: &[usize]) -> Option<Vec<Option<Decision>>> {
    let (at, verdicts, mut stored) = (reply.0, &reply.1, &reply.2[..]);
    let rule_of = |counter: usize| &contents.counters[counter].step.rule;
    let mut counters = vec![Counter::unused(Kind::Fixed); order.len()];
    for &index in order {
        (counters[index], stored) = take_counter(rule_of(index).kind, stored)?;
    }
    if !stored.is_empty() || verdicts.len() != contents.groups.len() {
        return None;
    }
    // The script took one group after another.
    let mut in_turn: Vec<_> = contents.decisions.iter().copied().zip(0..).collect();
    in_turn.sort_unstable();
    let mut decisions = vec![None; in_turn.len()];
    for ((members, group), &verdict) in in_turn.chunk_by(|a, b| a.0 == b.0).zip(&contents.groups).zip(verdicts) {
        for (position, &(_, index)) in members.iter().enumerate().filter(|_| verdict != HANDED_BACK) {
            let admitted = position < usize::from(verdict);
            let entries = group.steps.iter().map(|&(counter, charge)| {
                let (counter, charge) = (usize::from(counter), contents.charges[usize::from(charge)]);
                entry(&mut counters[counter], rule_of(counter), at, charge, admitted)
            });
            decisions[index] = Some(Decision { at, admitted, entries: entries.collect(), draws: Vec::new() });
        }
    }
    Some(decisions)
}

fn take_counter(kind: Kind, bytes: &[u8]) -> Option<(Counter, &[u8])> {
    if kind == Kind::Bucket {
        let ([whole, part, unit, as_of, rate], rest) = take_numbers(bytes)?;
        let missing = u128::from(whole as u64) * u128::from(unit as u64) + u128::from(part as u64);
        return Some((Counter::Bucket(Bucket { missing, as_of, rate: rate as u64 }), rest));
    }
    let ([end, used, granted, first_day, resets, _digest], rest) = take_numbers(bytes)?;
    let (used, granted, first_day, resets) = (used as u64, granted as u64, first_day as u32, resets as u32);
    Some((Counter::Window(Window { end, used, granted, first_day, resets, carry: None }), rest))
}

fn entry(counter: &mut Counter, rule: &Rule, at: Micros, charge: Charge, admitted: bool) -> Entry {
    let before = counter.read(rule, at, charge.amount);
    if !admitted || charge.takes() == 0 || !before.fits() {
        return Entry::new(before, None);
    }
    let receipt = counter.spend(rule, at, charge.amount, "");
    Entry::new(counter.read(rule, at, 0), Some(receipt))
}
