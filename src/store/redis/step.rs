//! What the counter script is asked and what it answers, in bytes. `lua/steps.lua` is the other end.

use compact_str::{CompactString, format_compact};
use smallvec::SmallVec;

use super::layout::{self, Layout, SEPARATOR};
use super::link::{Call, Script};
use crate::limit::{Bucket, Counter, Kind, LARGEST_USED, Micros, Period, Rule, Sliding, Wait, Window, month_of};
use crate::store::{Amendment, Change, Charge, Entry, Meter, Mode, SlotId};

static COUNTERS: Script = Script::new(concat!(
    include_str!("lua/prelude.lua"),
    include_str!("lua/window.lua"),
    include_str!("lua/bucket.lua"),
    include_str!("lua/sliding.lua"),
    include_str!("lua/slots.lua"),
    include_str!("lua/steps.lua"),
));

/// `lua/prelude.lua` has the same numbers, and the script relies on their order.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Action {
    Enforce = 1,
    Shadow,
    Probe,
    Peek,
    Refund,
    Spend,
    NameHold,
    Release,
    Reset,
    SetHolds,
    Grant,
}

impl Action {
    fn is_charge(self) -> bool {
        matches!(self, Self::Enforce | Self::Shadow | Self::Probe | Self::Peek)
    }

    /// Only the admin API asks for these.
    pub fn is_by_operator(self) -> bool {
        matches!(self, Self::Reset | Self::SetHolds | Self::Grant)
    }
}

/// A charge, an amendment or a grant. It borrows nothing, so it can outlive its request.
#[derive(Clone)]
pub(super) struct Step {
    pub key: String,
    pub rule: Rule,
    pub action: Action,
    pub slot: SlotId,
    amount: u64,
    receipt: Micros,
    ids: Vec<CompactString>,
    /// For the usage history: the subject with the limit's name, and the plan.
    billing: Option<(CompactString, CompactString)>,
}

/// What holds for all the steps of a call.
pub(super) struct Terms<'a> {
    /// By the gateway's clock, or by the server's after [`Verdict::WrongMonth`].
    pub now: Micros,
    pub uses_server_clock: bool,
    pub grace: Micros,
    pub slot_lease: Micros,
    /// Another call of this decision has refused, so nothing is spent.
    pub refused: bool,
    /// Where the script said that the steps' windows end; 0 where it did not.
    pub window_ends: &'a [Micros],
    pub grants: Option<&'a str>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    Refused,
    Done,
    /// Nothing was changed. Each report starts with the end of the step's window.
    WrongMonth,
}

pub(super) struct Answer {
    pub verdict: Verdict,
    pub at: Micros,
    /// For each step its receipt or -1, and the state of its counter.
    pub reports: SmallVec<[(Micros, [i64; 4]); 4]>,
}

impl Step {
    fn new(layout: &Layout, meter: &Meter, slot: SlotId, action: Action, amount: u64) -> Self {
        let (key, rule) = (layout.meter(meter), meter.rule);
        let billing = (has_months(&rule) && meter.subject.owner().is_some())
            .then(|| (format_compact!("{}{SEPARATOR}{}", meter.subject.as_str(), meter.limit.name), meter.plan.into()));
        Self { key, rule, action, slot, amount: amount.min(LARGEST_USED), receipt: 0, ids: Vec::new(), billing }
    }

    pub fn charge(layout: &Layout, slot: SlotId, charge: &Charge) -> Self {
        let action = match charge.mode {
            Mode::Enforce => Action::Enforce,
            Mode::Shadow => Action::Shadow,
            Mode::Probe => Action::Probe,
            Mode::Peek => Action::Peek,
        };
        Self::new(layout, &charge.meter, slot, action, charge.amount)
    }

    pub fn amendment(layout: &Layout, slot: SlotId, amendment: &Amendment) -> Self {
        let step = |action, amount, ids| Self { ids, ..Self::new(layout, amendment.meter, slot, action, amount) };
        match amendment.change {
            Change::Refund { receipt, amount } => Self { receipt, ..step(Action::Refund, amount, vec![]) },
            Change::Spend { amount } => step(Action::Spend, amount, vec![]),
            Change::NameHold { id } => step(Action::NameHold, 0, vec![id.into()]),
            Change::Release { id } => step(Action::Release, 0, vec![id.into()]),
            Change::Reset => step(Action::Reset, 0, vec![]),
            Change::SetHolds { ids } => step(Action::SetHolds, 0, ids.to_vec()),
        }
    }

    pub fn grant(layout: &Layout, meter: &Meter, id: &str, amount: u64) -> Self {
        Self { ids: vec![id.into()], ..Self::new(layout, meter, SlotId::default(), Action::Grant, amount) }
    }

    /// Undoes this charge.
    pub fn refund(&self, receipt: Micros) -> Self {
        Self { action: Action::Refund, receipt, ..self.clone() }
    }

    pub fn takes_slot(&self) -> bool {
        self.rule.kind.counts_slots() && matches!(self.action, Action::Enforce | Action::Shadow) && self.amount > 0
    }

    /// How a `concurrent` counter knows the request.
    pub fn member(&self) -> Vec<u8> {
        [(self.amount as f64).to_le_bytes(), self.slot.0.to_le_bytes()].concat()
    }

    /// The readings are made here, by the arithmetic that every store uses.
    pub fn entry(&self, at: Micros, (receipt, state): (Micros, [i64; 4])) -> Entry {
        let rule = &self.rule;
        let counter = match (rule.kind, state) {
            (Kind::Fixed | Kind::Rolling, [end, used, granted, _]) => {
                Counter::Window(Window { end, used: used as u64, granted: granted as u64 })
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
        let receipt = (receipt >= 0).then_some(receipt);
        let wanted = if receipt.is_none() && self.action.is_charge() { self.amount } else { 0 };
        let mut reading = counter.read(rule, at, wanted);
        if let (Kind::Sliding, Wait::Until(room_at)) = (rule.kind, &mut reading.wait) {
            *room_at = state[2];
        }
        Entry { reading, receipt }
    }

    /// Returns the key of the usage history, if the step needs one.
    fn write(&self, out: &mut Vec<u8>, now: Micros, window_end: Option<Micros>) -> Option<String> {
        let rule = &self.rule;
        let figure = |units: Option<u64>| units.map_or(-1, |units| units as i64);
        out.extend([rule.kind as u8, self.action as u8]);
        let (capacity, max) = (figure(rule.capacity()), figure(rule.max.units()));
        put_numbers(out, &[capacity, max, rule.period.length(), self.amount as i64, self.receipt]);
        out.push(u8::from(has_months(rule)) + u8::from(self.billing.is_some()));
        let own_slot = match (rule.kind, self.action) {
            (_, Action::Release | Action::Reset | Action::SetHolds) => None,
            (Kind::Concurrent, _) => Some(self.member()),
            (Kind::Held, _) => Some(self.slot.hold_id().as_bytes().into()),
            _ => None,
        };
        out.extend((u32::from(own_slot.is_some()) + self.ids.len() as u32).to_le_bytes());
        own_slot.as_deref().into_iter().chain(self.ids.iter().map(|id| id.as_bytes())).for_each(|id| put_text(out, id));
        let (start, end) = has_months(rule).then(|| rule.period.around(now))?;
        put_numbers(out, &[start, end]);
        let (counter, plan) = self.billing.as_ref()?;
        let window_end = window_end.filter(|end| *end > 0).unwrap_or(end);
        let (ends_from, ends_before) = Period::Month { day: 1 }.around(window_end);
        put_numbers(out, &[ends_from, ends_before]);
        put_text(out, counter.as_bytes());
        put_text(out, plan.as_bytes());
        // A monthly period always ends in the month after the one in which it starts.
        Some(layout::usage_beside(&self.key, month_of(window_end).saturating_sub(1)))
    }
}

fn has_months(rule: &Rule) -> bool {
    rule.period.is_monthly() && matches!(rule.kind, Kind::Fixed | Kind::Rolling)
}

pub(super) fn call(steps: &[Step], terms: &Terms) -> Call {
    let mut request = Vec::with_capacity(32 + 128 * steps.len());
    put_numbers(&mut request, &[if terms.uses_server_clock { -1 } else { terms.now }, terms.grace, terms.slot_lease]);
    request.push(terms.refused.into());
    request.extend((steps.len() as u32).to_le_bytes());
    let write =
        |(index, step): (usize, &Step)| step.write(&mut request, terms.now, terms.window_ends.get(index).copied());
    let histories: SmallVec<[_; 4]> = steps.iter().enumerate().map(write).collect();
    let keys = steps.iter().zip(&histories).flat_map(|(step, history)| [Some(step.key.as_str()), history.as_deref()]);
    Call::script(&COUNTERS, &keys.flatten().chain(terms.grants).collect::<SmallVec<[_; 8]>>()).arg(request)
}

impl Answer {
    pub fn read(bytes: &[u8], steps: usize) -> Option<Self> {
        let ([verdict, at], mut rest) = take_numbers(bytes)?;
        let verdict = *[Verdict::Refused, Verdict::Done, Verdict::WrongMonth].get(verdict as usize)?;
        let mut reports = SmallVec::new();
        for _ in 0..steps {
            let ([receipt, state @ ..], more) = take_numbers::<5>(rest)?;
            reports.push((receipt, state));
            rest = more;
        }
        Some(Self { verdict, at, reports })
    }
}

/// As little-endian doubles, which Lua reads and writes far quicker than digits.
pub(super) fn put_numbers(out: &mut Vec<u8>, numbers: &[i64]) {
    numbers.iter().for_each(|number| out.extend((*number as f64).to_le_bytes()));
}

pub(super) fn take_numbers<const N: usize>(bytes: &[u8]) -> Option<([i64; N], &[u8])> {
    let (numbers, rest) = bytes.split_at_checked(8 * N)?;
    let numbers = numbers.as_chunks().0;
    Some((std::array::from_fn(|index| f64::from_le_bytes(numbers[index]) as i64), rest))
}

fn put_text(out: &mut Vec<u8>, text: &[u8]) {
    out.extend((text.len() as u32).to_le_bytes());
    out.extend(text);
}
