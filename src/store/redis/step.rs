//! One operation on one counter. `step_call.rs` sends steps to the counter script, and `step_reply.rs` reads its reply.

use std::hash::BuildHasher;

use chrono::{DateTime, Datelike};
use compact_str::{CompactString, ToCompactString};
use foldhash::quality::FixedState;
use smallvec::SmallVec;

use super::layout::Layout;
use super::ledger;
use crate::limit::{Kind, LARGEST_USED, Max, Period, Receipt, Rule};
use crate::store::{
    Amendment, Billing, Change, Charge, Line, LiveGrant, Meter, Mode, NewGrant, SlotId, monthly_series,
};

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
    Settle,
    Refresh,
    Link,
    Tally,
    TakeBack,
    Realign,
    Fill,
    Overdraw,
    SettleTally,
}

impl Action {
    pub fn is_charge(self) -> bool {
        matches!(self, Self::Enforce | Self::Shadow | Self::Probe | Self::Peek | Self::Link | Self::Tally)
    }

    /// Whether it goes to the period of its receipt.
    pub fn corrects(self) -> bool {
        matches!(self, Self::Refund | Self::Settle | Self::Fill | Self::Overdraw | Self::SettleTally)
    }

    /// No request asks for these.
    pub fn is_by_operator(self) -> bool {
        matches!(self, Self::Reset | Self::SetHolds | Self::Grant | Self::TakeBack | Self::Refresh | Self::Realign)
    }
}

/// A charge, an amendment or a grant. It borrows nothing, so it can outlive its request.
#[derive(Clone)]
pub(super) struct Step {
    pub key: String,
    pub rule: Rule,
    pub action: Action,
    pub slot: SlotId,
    pub amount: u64,
    pub receipt: Receipt,
    /// As in [`Change::Fill`], or for a grant that is taken back, the units of later ones.
    pub room: u64,
    pub ids: Vec<CompactString>,
    pub line: Option<LineName>,
}

/// Where a billed step goes in the ledger, and under which terms.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct LineName {
    pub counter: CompactString,
    pub billing: Billing,
    pub plan_and_origin: SmallVec<[u8; 32]>,
}

impl LineName {
    /// Of its terms, and above 0. One that differs between gateways only makes the script write the terms again.
    pub fn digest(&self, rule: &Rule) -> i64 {
        (FixedState::default().hash_one((rule.max.units(), &self.plan_and_origin[..])) >> 12 | 1) as i64
    }
}

impl Step {
    fn new(layout: &Layout, meter: &Meter, slot: SlotId, action: Action, amount: u64) -> Self {
        let (key, rule) = (layout.meter(meter), meter.rule);
        let line = meter.is_billed().then(|| LineName {
            counter: ledger::counter_name(&meter.subject, meter.limit.first_name()),
            billing: meter.billing(),
            plan_and_origin: ledger::plan_and_origin(meter.plan, meter.origin).collect(),
        });
        let (amount, receipt) = (amount.min(LARGEST_USED), Receipt::default());
        Self { key, rule, action, slot, amount, receipt, room: 0, ids: Vec::new(), line }
    }

    pub fn charge(layout: &Layout, slot: SlotId, charge: &Charge) -> Self {
        let action = match charge.mode {
            Mode::Enforce => Action::Enforce,
            Mode::Shadow => Action::Shadow,
            Mode::Probe => Action::Probe,
            Mode::Peek => Action::Peek,
            Mode::Link => Action::Link,
            Mode::Tally => Action::Tally,
        };
        Self::new(layout, &charge.meter, slot, action, charge.amount)
    }

    pub fn amendment(layout: &Layout, slot: SlotId, amendment: &Amendment) -> Self {
        let step = |action, amount, ids| Self { ids, ..Self::new(layout, amendment.meter, slot, action, amount) };
        match amendment.change {
            Change::Refund { receipt, amount } => Self { receipt, ..step(Action::Refund, amount, vec![]) },
            Change::Settle { receipt, amount } => Self { receipt, ..step(Action::Settle, amount, vec![]) },
            Change::Fill { receipt, amount, room } => Self { receipt, room, ..step(Action::Fill, amount, vec![]) },
            Change::Overdraw { receipt } => Self { receipt, ..step(Action::Overdraw, 0, vec![]) },
            Change::Tally { receipt } => Self { receipt, ..step(Action::SettleTally, 0, vec![]) },
            Change::Refresh => step(Action::Refresh, 0, vec![]),
            Change::Spend { amount } => step(Action::Spend, amount, vec![]),
            Change::NameHold { id } => step(Action::NameHold, 0, vec![id.into()]),
            Change::Release { id } => step(Action::Release, 0, vec![id.into()]),
            Change::Realign { forgiven } => step(Action::Realign, forgiven, vec![]),
            Change::Reset => step(Action::Reset, 0, vec![]),
            Change::SetHolds { ids } => step(Action::SetHolds, 0, ids.to_vec()),
        }
    }

    pub fn grant(layout: &Layout, meter: &Meter, grant: NewGrant) -> Self {
        let (ids, receipt) = (vec![grant.id.into(), meter.series().to_compact_string()], Receipt::until(grant.expires));
        Self { ids, receipt, ..Self::new(layout, meter, SlotId::default(), Action::Grant, grant.amount) }
    }

    pub fn take_back(layout: &Layout, meter: &Meter, LiveGrant { id, grant, later, .. }: &LiveGrant) -> Self {
        let (ids, receipt) = (vec![id.clone()], Receipt { until: grant.expires, day: 0, resets: grant.serial });
        Self {
            ids,
            receipt,
            room: *later,
            ..Self::new(layout, meter, SlotId::default(), Action::TakeBack, grant.amount)
        }
    }

    /// A refund of nothing, since the script converts a line of format 1 whenever it changes one.
    pub fn conversion(layout: &Layout, Line { subject, limit, period_end, usage }: &Line) -> Self {
        let day = DateTime::from_timestamp_micros(*period_end).unwrap_or_default().day() as u8;
        let max = usage.terms.max.map_or(Max::Unlimited, Max::Units);
        Self {
            key: layout.counter(subject, monthly_series(limit), Kind::Fixed, true),
            rule: Rule::new(Kind::Fixed, max, Period::month(day)),
            action: Action::Refund,
            slot: SlotId::default(),
            amount: 0,
            receipt: Receipt { until: *period_end, day: usage.last_day(), resets: usage.resets },
            room: 0,
            ids: Vec::new(),
            line: Some(LineName {
                counter: ledger::counter_name(subject, limit),
                billing: Billing::Unknown,
                plan_and_origin: ledger::plan_and_origin(&usage.terms.plan, usage.terms.origin).collect(),
            }),
        }
    }

    /// Undoes this charge.
    pub fn refund(&self, receipt: Receipt) -> Self {
        Self { action: Action::Refund, receipt, ..self.clone() }
    }

    /// Whether its call needs `lua/chains.lua`.
    pub fn may_split(&self) -> bool {
        matches!(self.action, Action::Link | Action::Tally | Action::Fill)
            || (self.rule.kind == Kind::Balance && self.action.is_charge())
    }

    pub fn takes_slot(&self) -> bool {
        self.rule.kind.counts_slots() && matches!(self.action, Action::Enforce | Action::Shadow) && self.amount > 0
    }

    /// How a `concurrent` counter knows the request.
    pub fn member(&self) -> Vec<u8> {
        [(self.amount as f64).to_le_bytes(), self.slot.0.to_le_bytes()].concat()
    }
}
