//! The decisions of one call, with each counter, charge and decision listed once.

use foldhash::fast::RandomState;
use hashbrown::HashMap;
use smallvec::SmallVec;

use super::usual::MAX_STEPS_IN_CALL;
use crate::store::redis::step::{Action, Step};

/// The script's verdict on a group is a count in one byte, or this.
pub(super) const HANDED_BACK: u8 = u8::MAX;

#[derive(Default)]
pub(super) struct Contents<'s> {
    pub counters: Vec<Target<'s>>,
    pub charges: Vec<Charge>,
    pub groups: Vec<Group>,
    /// The group of each decision, in the order of [`add`](Self::add).
    pub decisions: Vec<usize>,
    counter_by_key: HashMap<&'s str, u8, RandomState>,
    group_by_steps: HashMap<Steps, usize, RandomState>,
    steps_in_groups: usize,
}

/// A counter of the call.
pub(super) struct Target<'s> {
    /// The first on this counter. The others have the same rule and line.
    pub step: &'s Step,
    /// The amounts of all of them.
    pub asked: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Charge {
    pub action: Action,
    pub amount: u64,
}

impl Charge {
    /// The units that must fit, or the decision is refused.
    pub fn needs(self) -> u64 {
        if matches!(self.action, Action::Enforce | Action::Probe) { self.amount } else { 0 }
    }

    /// The units that an admitted decision spends, if they fit.
    pub fn takes(self) -> u64 {
        if matches!(self.action, Action::Enforce | Action::Shadow) { self.amount } else { 0 }
    }
}

/// For each step, the index of its counter and that of its charge.
type Steps = SmallVec<[(u8, u8); 8]>;

/// One decision, `count` times over.
pub(super) struct Group {
    pub steps: Steps,
    pub count: u8,
}

impl<'s> Contents<'s> {
    /// Returns false, and changes nothing, if the decision needs another call. A usual one always fits an empty call.
    pub fn add(&mut self, steps: &'s [Step]) -> bool {
        let known: SmallVec<[_; 8]> = steps.iter().map(|step| self.counter_by_key.get(&*step.key).copied()).collect();
        let has_other_terms = |(step, counter): (&Step, &Option<u8>)| {
            let first = counter.map(|counter| self.counters[usize::from(counter)].step);
            first.is_some_and(|first| first.rule != step.rule || first.line != step.line)
        };
        if self.steps_in_groups + steps.len() > MAX_STEPS_IN_CALL
            || self.decisions.len() + 1 == usize::from(HANDED_BACK)
            || steps.iter().zip(&known).any(has_other_terms)
        {
            return false;
        }
        let steps: Steps = steps.iter().zip(known).map(|(step, counter)| self.add_step(step, counter)).collect();
        let group = *self.group_by_steps.entry(steps).or_insert_with_key(|steps| {
            self.steps_in_groups += steps.len();
            self.groups.push(Group { steps: steps.clone(), count: 0 });
            self.groups.len() - 1
        });
        self.groups[group].count += 1;
        self.decisions.push(group);
        true
    }

    fn add_step(&mut self, step: &'s Step, counter: Option<u8>) -> (u8, u8) {
        let counter = counter.unwrap_or_else(|| {
            let index = self.counters.len() as u8;
            self.counters.push(Target { step, asked: 0 });
            self.counter_by_key.insert(&step.key, index);
            index
        });
        self.counters[usize::from(counter)].asked += step.amount;
        let charge = Charge { action: step.action, amount: step.amount };
        let charge = self.charges.iter().position(|known| *known == charge).unwrap_or_else(|| {
            self.charges.push(charge);
            self.charges.len() - 1
        });
        (counter, charge as u8)
    }
}
