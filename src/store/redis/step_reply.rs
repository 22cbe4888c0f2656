//! Decodes the counter script's reply into readings.

use smallvec::SmallVec;

use super::packing::take_numbers;
use super::step::Step;
use crate::limit::{Allowance, Balance, Bucket, Carry, Counter, Kind, Micros, Receipt, Sliding, Wait, Window};
use crate::store::{Draw, Entry};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    Refused,
    Done,
    /// Nothing was changed. Each report starts with the end of the step's window.
    WrongMonth,
}

pub(super) struct Reply {
    pub verdict: Verdict,
    pub at: Micros,
    /// One for each step.
    pub reports: SmallVec<[Report; 4]>,
    pub draws: Vec<Draw>,
}

#[derive(Clone, Copy)]
pub(super) struct Report {
    receipt: Option<Receipt>,
    /// Whether the charge fitted, or its chain did.
    pub fits: bool,
    /// Of its counter.
    pub state: [i64; 4],
}

impl Reply {
    pub fn read(bytes: &[u8], steps: usize) -> Option<Self> {
        const NO_ROOM: i64 = -2;
        let receipt = |until, day: i64, resets: i64| Receipt { until, day: day as u32, resets: resets as u32 };
        let ([verdict, at], mut rest) = take_numbers(bytes)?;
        let verdict = *[Verdict::Refused, Verdict::Done, Verdict::WrongMonth].get(verdict as usize)?;
        let (mut reports, mut draws) = (SmallVec::new(), Vec::new());
        for _ in 0..steps {
            let ([until, day, resets, state @ ..], more) = take_numbers::<7>(rest)?;
            let receipt = (until >= 0).then_some(receipt(until, day, resets));
            reports.push(Report { receipt, fits: until != NO_ROOM, state });
            rest = more;
        }
        while let Some(([index, until, day, resets, amount], more)) = take_numbers(rest) {
            draws.push(Draw { index: index as usize, receipt: receipt(until, day, resets), amount: amount as u64 });
            rest = more;
        }
        Some(Self { verdict, at, reports, draws })
    }
}

impl Step {
    /// The readings are made here, by the arithmetic that every store uses.
    pub fn entry(&self, at: Micros, Report { receipt, state, .. }: Report) -> Entry {
        let rule = &self.rule;
        let wanted = if receipt.is_none() && self.action.is_charge() { self.amount } else { 0 };
        let counter = match (rule.kind, state) {
            (Kind::Fixed | Kind::Rolling, [end, used, granted, carried]) => {
                let carry = |cap| Box::new(Carry { left: carried, cap, left_at: 0, allowance: Allowance::of(rule) });
                let (used, granted, carry) = (used as u64, granted as u64, u64::try_from(carried).ok().map(carry));
                Counter::Window(Window { end, used, granted, carry, ..Window::default() })
            }
            (Kind::Balance, [max, left, grants, _]) => {
                let reading = Balance::reading(max as u64, left.max(0) as u64, (-left).max(0) as u64, wanted);
                return Entry { reading, receipt, grants: grants as u32 };
            }
            (Kind::Bucket, [whole, part, as_of, rate]) => {
                let missing = whole as u128 * rule.period.length() as u128 + part as u128;
                Counter::Bucket(Bucket { missing, as_of, rate: rate as u64 })
            }
            (Kind::Sliding, [used, first_leaves_at, ..]) => {
                let mut log = Box::<Sliding>::default();
                log.set(first_leaves_at, used as u64);
                Counter::Sliding(log)
            }
            (Kind::Concurrent | Kind::Held, [used, ..]) => {
                let mut slots = Counter::unused(Kind::Concurrent);
                slots.spend(rule, at, used as u64, "");
                slots
            }
        };
        let mut reading = counter.read(rule, at, wanted);
        if let (Kind::Sliding, Wait::Until(room_at)) = (rule.kind, &mut reading.wait) {
            *room_at = state[2];
        }
        Entry::new(reading, receipt)
    }
}
