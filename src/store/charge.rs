//! What is asked of a store's counters, and what it returns.

use compact_str::{CompactString, format_compact};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{Billing, Origin, Subject};
use crate::limit::{Kind, Micros, Period, Reading, Receipt, Rule};
use crate::policy::{Limit, name_digest};

/// One subject's counter under one limit, and the values that hold for it now.
#[derive(Clone, Debug)]
pub struct Meter<'a> {
    pub limit: &'a Limit,
    pub subject: Subject,
    pub rule: Rule,
    /// Recorded with monthly usage, for billing.
    pub plan: &'a str,
    pub origin: Origin,
}

impl Meter<'_> {
    /// Names the count among its subject's, on disk too. It follows the limit's first name, kind
    /// and period, so a new `max` or lease keeps the count and a new period starts another.
    pub fn series(&self) -> u64 {
        let period = match self.rule.period {
            _ if self.rule.kind.counts_slots() || self.rule.period.is_monthly() => 0,
            // No period is this short, and its own length would reach into the bits that tell the limit.
            Period::Endless => 1,
            period => period.length() as u64,
        };
        self.limit.name_digest ^ (period << 3 | self.rule.kind as u64)
    }

    /// Whether the ledger has a line for it.
    pub fn is_billed(&self) -> bool {
        self.rule.period.is_monthly() && self.rule.kind == Kind::Fixed && self.subject.is_account()
    }

    pub fn billing(&self) -> Billing {
        if self.limit.shadow { Billing::Shadow } else { Billing::Billed }
    }
}

/// The [`Meter::series`] of a line in the ledger.
pub fn monthly_series(limit: &str) -> u64 {
    name_digest(limit) ^ Kind::Fixed as u64
}

/// Tells a limit's series by the bits that no period reaches. One limit in 4,096 shares them with another.
pub fn is_series_of(limit: &str) -> impl Fn(u64) -> bool + use<> {
    let digest = name_digest(limit);
    move |series| (series ^ digest) >> 52 == 0
}

#[derive(Clone, Debug)]
pub struct Charge<'a> {
    pub meter: Meter<'a>,
    /// 0 only reads.
    pub amount: u64,
    pub mode: Mode,
}

impl<'a> Charge<'a> {
    /// Enforced, unless its limit is a shadow.
    pub fn new(meter: Meter<'a>, amount: u64) -> Self {
        let mode = if meter.limit.shadow { Mode::Shadow } else { Mode::Enforce };
        Self { meter, amount, mode }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mode {
    /// Refuses the request if the amount does not fit, else spends it.
    Enforce,
    /// Never refuses, and spends only if the amount fits.
    Shadow,
    /// Refuses like `Enforce`, and never spends.
    Probe,
    /// Neither refuses nor spends. The reading still says whether the amount fits.
    Peek,
    /// A link of a chain: it takes what the charges before it lack, back to the last one that is neither a
    /// link nor a tally. That one's mode holds for all of them. It has the same `amount`.
    Link,
    /// Spends whatever the charge before it did, and never refuses.
    Tally,
}

impl Mode {
    pub fn refuses(self) -> bool {
        matches!(self, Self::Enforce | Self::Probe)
    }

    pub fn spends(self) -> bool {
        matches!(self, Self::Enforce | Self::Shadow)
    }

    /// Whether it belongs to the charge before it.
    pub fn follows(self) -> bool {
        matches!(self, Self::Link | Self::Tally)
    }
}

/// Unique to one request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SlotId(pub u64);

impl SlotId {
    pub fn generate() -> Self {
        Self(rand::random())
    }

    /// What a `held` slot is called until its real id is known.
    pub fn hold_id(self) -> CompactString {
        format_compact!("unnamed-{:016x}", self.0)
    }
}

#[derive(Clone, Debug)]
pub struct Amendment<'a> {
    pub meter: &'a Meter<'a>,
    pub change: Change<'a>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Change<'a> {
    /// Gives units, or the request's `held` slot, back.
    Refund { receipt: Receipt, amount: u64 },
    /// Adds to an earlier charge, past `max` if need be.
    Settle { receipt: Receipt, amount: u64 },
    /// Settles along a chain: adds `amount` to what is owed, and settles as much of that as fits in the
    /// receipt's period. `room` is what that had left, in case the store has forgotten it.
    Fill { receipt: Receipt, amount: u64, room: u64 },
    /// Settles all that is still owed.
    Overdraw { receipt: Receipt },
    /// Settles as much as the amendment before it did.
    Tally { receipt: Receipt },
    /// Brings a window with `rollover` into the present period, and notes the present values in it.
    Refresh,
    /// Spends in the current window, past `max` if need be.
    Spend { amount: u64 },
    /// Gives the request's `held` slot its real id, with a lease from now.
    NameHold {
        #[serde(skip)]
        id: &'a str,
    },
    /// Frees a `held` slot if there is one under this id.
    Release {
        #[serde(skip)]
        id: &'a str,
    },
    /// Forgets what was used or is held, and later corrections of it. Grants and `concurrent` slots stay.
    Reset,
    /// Holds exactly these ids. Those already held keep their lease.
    SetHolds {
        #[serde(skip)]
        ids: &'a [CompactString],
    },
    /// Ends a calendar window that is not the rule's present period, and opens that period. The new count starts with
    /// what was used beyond `forgiven`, and the ledger keeps all of the use in the old period. Repeating it does nothing.
    Realign { forgiven: u64 },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Decision {
    pub at: Micros,
    pub admitted: bool,
    /// One for each charge or amendment, in their order.
    pub entries: SmallVec<[Entry; 4]>,
    /// What the charges that [may split](super::may_split) have spent, in the order of spending.
    pub draws: Vec<Draw>,
}

impl Decision {
    pub fn admitted(at: Micros) -> Self {
        Self { at, admitted: true, entries: SmallVec::new(), draws: Vec::new() }
    }
}

/// The units that one window or pack gave.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Draw {
    /// Of the charge.
    pub index: usize,
    pub receipt: Receipt,
    pub amount: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// After spending. Its wait is that of the charge itself, or of its whole chain.
    pub reading: Reading,
    /// Present if something was spent. Each part of a charge that may split has one, even if it gave nothing.
    pub receipt: Option<Receipt>,
    /// Of a balance: how many grants it has had.
    pub grants: u32,
}

impl Entry {
    pub fn new(reading: Reading, receipt: Option<Receipt>) -> Self {
        Self { reading, receipt, grants: 0 }
    }
}
