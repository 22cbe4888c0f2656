//! What a limit allows, and what a counter says about it.

use serde::{Deserialize, Serialize};

use super::{HOUR, Micros, Period};

/// The largest integer of an HTTP structured field. It is also exact as a double.
pub const LARGEST_MAX: u64 = 999_999_999_999_999;
/// Counts stop here. Only settling and unlimited plans can pass [`LARGEST_MAX`].
pub const LARGEST_USED: u64 = 4 * LARGEST_MAX;

/// The numbers are part of each counter's stored name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    Fixed = 1,
    Rolling = 2,
    Sliding = 3,
    Bucket = 4,
    Concurrent = 5,
    Held = 6,
    Balance = 7,
}

impl Kind {
    pub const ALL: [Self; 7] =
        [Self::Fixed, Self::Rolling, Self::Sliding, Self::Bucket, Self::Concurrent, Self::Held, Self::Balance];

    /// As the policy file spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Fixed => "fixed",
            Self::Rolling => "rolling",
            Self::Sliding => "sliding",
            Self::Bucket => "bucket",
            Self::Concurrent => "concurrent",
            Self::Held => "held",
            Self::Balance => "balance",
        }
    }

    /// Counts things that are in use, not units that were spent.
    pub fn counts_slots(self) -> bool {
        matches!(self, Self::Concurrent | Self::Held)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Max {
    Units(u64),
    Unlimited,
}

impl Max {
    pub fn units(self) -> Option<u64> {
        match self {
            Self::Units(units) => Some(units),
            Self::Unlimited => None,
        }
    }
}

/// A limit's values for one subject, with every override applied.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rule {
    pub kind: Kind,
    pub max: Max,
    pub burst: Option<u64>,
    /// For `held`, the lease.
    pub period: Period,
    /// How many times `max` may be carried into the next period. `None` if no plan of the limit carries.
    pub rollover: Option<u8>,
    /// When these values last may have changed, in Unix seconds. Only `rollover` needs it.
    pub since: u32,
}

impl Rule {
    pub const fn new(kind: Kind, max: Max, period: Period) -> Self {
        Self { kind, max, burst: None, period, rollover: None, since: 0 }
    }

    /// The most that can be spent at once. `None` is unlimited.
    pub fn capacity(&self) -> Option<u64> {
        let max = self.max.units()?;
        Some(self.burst.filter(|_| max > 0).unwrap_or(max))
    }

    /// Whether its counters must survive a crash.
    pub fn is_durable(&self) -> bool {
        match self.kind {
            Kind::Held => true,
            Kind::Concurrent => false,
            _ => self.period.length() >= HOUR,
        }
    }
}

/// How long until an amount fits. Longer waits sort later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Wait {
    None,
    /// Until someone gives a slot back, which nobody can foresee.
    ForSlot,
    Until(Micros),
    Forever,
}

/// A counter at one moment, under one rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reading {
    /// With grants, and what was carried over. `None` is unlimited, as for `remaining`.
    pub max: Option<u64>,
    pub used: u64,
    pub remaining: Option<u64>,
    pub reset_at: Option<Micros>,
    /// For the amount that was asked about.
    pub wait: Wait,
}

impl Reading {
    /// `room_at` is asked when `amount` does not fit now but can later, and is told how many
    /// units must leave first.
    pub(super) fn new(
        rule: &Rule,
        granted: u64,
        used: u64,
        reset_at: Option<Micros>,
        amount: u64,
        room_at: impl FnOnce(u64) -> Wait,
    ) -> Self {
        let with_grants = |units: u64| (units + granted).min(LARGEST_MAX);
        let capacity = rule.capacity().map(with_grants);
        let remaining = capacity.map(|capacity| capacity.saturating_sub(used));
        let wait = match (capacity, remaining) {
            (Some(capacity), Some(remaining)) if amount > remaining => {
                // A grant ends with its period, so only the rule's own `max` helps a later try.
                if Some(amount) > rule.capacity() { Wait::Forever } else { room_at(used + amount - capacity) }
            }
            _ => Wait::None,
        };
        Self { max: rule.max.units().map(with_grants), used, remaining, reset_at, wait }
    }

    pub fn fits(&self) -> bool {
        self.wait == Wait::None
    }

    /// What settling took beyond `max`.
    pub fn debt(&self) -> u64 {
        self.max.map_or(0, |max| self.used.saturating_sub(max))
    }

    /// `at_limit`, `approaching_limit` with a quarter or less left, or `ok`.
    pub fn status(&self) -> &'static str {
        match self.remaining {
            Some(0) => "at_limit",
            Some(remaining) if remaining * 3 <= self.used => "approaching_limit",
            _ => "ok",
        }
    }
}
