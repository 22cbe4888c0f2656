//! Plans, tenants, and the values that each may set.

use std::collections::BTreeMap;

use compact_str::CompactString;
use serde::{Deserialize, Serialize};

use super::Limit;
use crate::limit::{Anchor, Calendar, Kind, Max, Micros, Period, Rule, Unit};

/// An index into [`Policy::plans`](super::Policy::plans).
pub type PlanId = usize;

#[derive(Debug)]
pub struct Plan {
    pub id: PlanId,
    pub name: String,
    /// Those that it has had. Empty unless it was renamed.
    pub names: Vec<String>,
    /// One for each limit of the policy.
    pub rules: Vec<Rule>,
    pub features: Vec<String>,
    pub vars: BTreeMap<String, String>,
    /// How many keys a tenant may have. `None` is any number.
    pub max_keys: Option<u64>,
}

impl Plan {
    /// The values for one caller: the key's over the user's over the tenant's over the plan's.
    pub fn rule(&self, limit: &Limit, tenant: Option<&Tenant>, user: Option<&str>, key: Option<&Overrides>) -> Rule {
        let mut rule = self.rules[limit.id];
        if let Some(tenant) = tenant {
            tenant.limits.apply(limit, &mut rule);
            tenant.of_user(limit, user).into_iter().for_each(|user| user.apply(limit, &mut rule));
            if let Some(cap) = tenant.cap(limit) {
                rule.max = Max::Units(rule.max.units().map_or(cap, |max| max.min(cap)));
            }
            if let (true, Period::Calendar(calendar)) = (limit.follows_billing_day, &mut rule.period) {
                calendar.anchor = tenant.finishing.filter(|_| calendar.unit == Unit::Month).unwrap_or(tenant.anchor());
            }
        }
        if let Some(key) = key.filter(|key| !key.is_empty() && limit.per.takes_values_of_key()) {
            key.apply(limit, &mut rule);
        }
        rule
    }
}

/// In one tenant's record.
pub const MAX_USERS: usize = 10_000;

/// What is known of a tenant beyond its name. A tenant needs no such record.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default)]
pub struct Tenant {
    /// What people call it, such as a company's name. It need not be unique.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<Box<str>>,
    pub plan: Option<CompactString>,
    pub limits: Overrides,
    /// Those who have values of their own.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub users: BTreeMap<CompactString, Overrides>,
    /// The most that the customer wants to use of a limit. It can only lower a `max`.
    #[serde(skip_serializing_if = "Overrides::is_empty")]
    pub caps: Overrides,
    pub billing_day: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub billing_anchor: Option<Micros>,
    /// The day before it was changed, which holds until its period ends at this time.
    pub former_billing_day: Option<(u8, Micros)>,
    /// The time of day that goes with it, in seconds.
    pub former_billing_second: u32,
    /// The anchor of the month that runs, while that is the former one.
    #[serde(skip)]
    pub finishing: Option<Anchor>,
    pub disabled: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stripe_customer: Option<Box<str>>,
    /// When a stored record got its `plan`, `limits` and `users`.
    pub since: Micros,
}

impl Tenant {
    pub fn anchor(&self) -> Anchor {
        self.billing_anchor.map_or(Anchor::on_day(self.billing_day.unwrap_or(1)), Anchor::at)
    }

    /// The anchor that it had before, with the end of its last month, unless that is past.
    pub fn former_anchor(&self, now: impl FnOnce() -> Micros) -> Option<(Anchor, Micros)> {
        let (day, until) = self.former_billing_day.filter(|(_, until)| now() < *until)?;
        Some((Anchor { second: self.former_billing_second, ..Anchor::on_day(day) }, until))
    }

    /// Lets the month that runs end as it would have. Call it before the anchor changes.
    pub fn finish_month(&mut self, now: Micros) {
        if self.former_anchor(|| now).is_none() {
            let anchor = self.anchor();
            let until = Period::Calendar(Calendar { anchor, ..Calendar::utc(Unit::Month) }).around(now).1;
            (self.former_billing_day, self.former_billing_second) = (Some((anchor.day, until)), anchor.second);
        }
    }

    #[inline]
    pub fn cap(&self, limit: &Limit) -> Option<u64> {
        self.caps.get(limit).filter(|_| limit.kind != Kind::Balance)?.max?.units()
    }

    #[inline]
    pub fn of_user(&self, limit: &Limit, user: Option<&str>) -> Option<&Overrides> {
        if self.users.is_empty() || !limit.per.takes_values_of_user() { None } else { self.users.get(user?) }
    }
}

/// Values by the name of their limit.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Overrides(pub Vec<(CompactString, LimitValues)>);

impl Overrides {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn get(&self, limit: &Limit) -> Option<&LimitValues> {
        if self.is_empty() { None } else { self.get_any(&limit.name, |name| limit.was_called(name)) }
    }

    /// Those under a limit's name, or else under a former one.
    pub fn get_any(&self, name: &str, is_former_name: impl Fn(&str) -> bool) -> Option<&LimitValues> {
        let entry = self.0.iter().find(|entry| entry.0 == name);
        entry.or_else(|| self.0.iter().find(|entry| is_former_name(&entry.0))).map(|entry| &entry.1)
    }

    fn apply(&self, limit: &Limit, rule: &mut Rule) {
        let Some(values) = self.get(limit).filter(|_| rule.kind != Kind::Balance) else {
            return;
        };
        rule.max = values.max.unwrap_or(rule.max);
        // A stored record can outlive the policy that it was checked against.
        if rule.kind == Kind::Bucket {
            rule.burst = values.burst.or(rule.burst);
        }
        if let (Some(periods), true) = (values.rollover, limit.may_roll_over()) {
            rule.rollover = Some(periods);
        }
        if !rule.kind.counts_slots() && rule.period.is_duration() {
            rule.period = values.period.map_or(rule.period, Period::Every);
        }
    }
}

/// Each value that is given replaces the one from the level below.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct LimitValues {
    pub max: Option<Max>,
    pub period: Option<Micros>,
    pub burst: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rollover: Option<u8>,
}
