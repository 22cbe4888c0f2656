//! A limit as the policy defines it. Its values come from the plan.

use std::borrow::Borrow;
use std::ops::RangeInclusive;

use http::{HeaderMap, HeaderName, StatusCode};
use sha2::{Digest, Sha256};

use super::{LimitId, Per, ReplyId};
use crate::limit::{Kind, Micros, Period, Unit};

#[derive(Clone, Debug)]
pub struct Limit {
    pub id: LimitId,
    pub name: String,
    /// Those that it has had, the first one first. Empty unless it was renamed.
    pub names: Vec<String>,
    /// A digest of the first name, which counters are stored under.
    pub name_digest: u64,
    pub label: String,
    pub kind: Kind,
    /// `None` where each plan gives it.
    pub period: Option<Period>,
    /// Its periods run from the tenant's `billing_anchor` or `billing_day`.
    pub follows_billing_day: bool,
    /// The limits that take what this one lacks, in order.
    pub then: Vec<LimitId>,
    pub per: Per,
    pub callers: Vec<CallerKind>,
    pub on: Trigger,
    pub lockout: bool,
    pub refusal: ReplyId,
    pub refund: RefundRule,
    /// The wait to announce when no slot is free.
    pub retry_after: Micros,
    pub shadow: bool,
    /// Percentages of `max` at which a webhook goes out.
    pub notify: Vec<u16>,
    /// Of a balance: the amounts below which a webhook goes out.
    pub notify_below: Vec<u64>,
}

pub fn name_digest(name: &str) -> u64 {
    Sha256::digest(name)[..8].iter().fold(0, |digest, byte| digest << 8 | u64::from(*byte))
}

impl Limit {
    /// Stands in for a limit of another process's policy. It has only what a store reads.
    pub fn stand_in(first_name: String, name_digest: u64, kind: Kind, shadow: bool) -> Self {
        Self {
            id: 0,
            name: first_name,
            names: Vec::new(),
            name_digest,
            label: String::new(),
            kind,
            period: None,
            follows_billing_day: false,
            then: Vec::new(),
            per: Per::Tenant,
            callers: Vec::new(),
            on: Trigger::Route,
            lockout: false,
            refusal: 0,
            refund: RefundRule::default(),
            retry_after: 0,
            shadow,
            notify: Vec::new(),
            notify_below: Vec::new(),
        }
    }

    pub fn first_name(&self) -> &str {
        self.names.first().unwrap_or(&self.name)
    }

    pub fn was_called(&self, name: &str) -> bool {
        self.names.iter().any(|former| former == name)
    }

    pub fn set_names(&mut self, names: Vec<String>) {
        self.names = names;
        self.name_digest = name_digest(self.first_name());
    }

    pub fn applies_to(&self, caller: CallerKind) -> bool {
        self.callers.contains(&caller)
    }

    /// A counter that carries over is kept for good, so it must be a customer's.
    pub fn may_roll_over(&self) -> bool {
        self.kind == Kind::Fixed && self.period != Some(Period::Endless) && self.per.is_account()
    }

    pub fn takes_grants(&self) -> bool {
        self.per == Per::Tenant && matches!(self.kind, Kind::Fixed | Kind::Rolling | Kind::Balance)
    }

    /// The period of its line on the bill, if its own counter cannot be that line.
    pub fn tallied_by(&self) -> Option<Period> {
        match (self.kind, self.period?) {
            (Kind::Fixed | Kind::Balance, Period::Endless) => Some(Period::month(1)),
            (Kind::Fixed, Period::Calendar(calendar)) if calendar.unit == Unit::Year => Some(Period::month(1)),
            (Kind::Fixed, period) if period.is_monthly() && matches!(self.per, Per::Several(_)) => Some(period),
            _ => None,
        }
    }

    /// Its period as the policy file spells it, unless that is a duration.
    pub fn period_name(&self) -> Option<String> {
        match self.period? {
            Period::Calendar(calendar) if self.follows_billing_day => Some(format!("billing-{}", calendar.unit.name())),
            Period::Calendar(calendar) => Some(calendar.unit.name().into()),
            Period::Endless if self.kind == Kind::Fixed => Some("lifetime".into()),
            _ => None,
        }
    }

    /// Its name in the `RateLimit` fields, whose strings are ASCII only.
    pub fn public_name(&self) -> &str {
        if self.label.is_ascii() { &self.label } else { &self.name }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CallerKind {
    Key,
    Jwt,
    Anonymous,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trigger {
    Route,
    Request,
    AuthFailure,
}

/// The responses for which the units are given back.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct RefundRule {
    pub statuses: Vec<RangeInclusive<u16>>,
    /// A header, and the value that it must have, if any.
    pub header: Option<(HeaderName, Option<String>)>,
}

impl RefundRule {
    pub fn is_empty(&self) -> bool {
        self.statuses.is_empty() && self.header.is_none()
    }

    pub fn covers(&self, status: StatusCode, headers: &impl Borrow<HeaderMap>) -> bool {
        let by_header = |(name, wanted): &(HeaderName, Option<String>)| {
            headers.borrow().get_all(name).iter().any(|value| {
                let wanted = wanted.as_ref().map(String::as_bytes);
                wanted.is_none_or(|wanted| value.as_bytes().eq_ignore_ascii_case(wanted))
            })
        };
        self.statuses.iter().any(|range| range.contains(&status.as_u16()))
            || self.header.as_ref().is_some_and(by_header)
    }
}
