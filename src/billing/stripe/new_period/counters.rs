//! Moves the counters that follow the billing anchor, and decides what each new count starts with.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::payment::Payment;
use crate::admission::{Limiter, TenantAccount};
use crate::billing::stripe::customer::MovedGrant;
use crate::billing::stripe::error::Result;
use crate::limit::{Anchor, Kind, LARGEST_USED, Micros, Period, Reading, SECOND, day_of};
use crate::policy::{Limit, Per};
use crate::store::{Amendment, Caller, Change, Charge, Line, LiveGrant, Meter, Mode, NewGrant, SlotId, live_grants};

pub struct Move<'a> {
    /// Each with the new anchor, and the units that its new count does not inherit.
    meters: Vec<(Meter<'a>, u64)>,
    pub grants: Vec<MovedGrant>,
}

pub fn limits(limiter: &Limiter) -> impl Iterator<Item = &Limit> {
    limiter.policy.limits.iter().filter(|it| it.follows_billing_day && it.kind == Kind::Fixed && it.per.is_account())
}

pub fn is_billing_month(limiter: &Limiter) -> impl Fn(&Limit) -> bool {
    let rules = &limiter.policy.plans[limiter.policy.default_plan].rules;
    move |limit| limit.follows_billing_day && limit.per.is_account() && rules[limit.id].period.is_monthly()
}

fn anchored(mut meter: Meter<'_>, anchor: Anchor) -> Meter<'_> {
    if let Period::Calendar(calendar) = &mut meter.rule.period {
        calendar.anchor = anchor;
    }
    meter
}

impl<'a> Move<'a> {
    pub async fn plan(
        limiter: &'a Limiter,
        tenant: &str,
        anchor: Anchor,
        began: Micros,
        payment: &Payment,
        lines: &[Line],
    ) -> Result<Self> {
        let (store, policy, now) = (&limiter.store, &limiter.policy, limiter.clock.now());
        let account = TenantAccount::new(limiter, TenantAccount::caller_for(limiter, tenant).await?);
        let (all_grants, mut step) = (store.grants(tenant).await?, Self { meters: Vec::new(), grants: Vec::new() });
        for limit in limits(limiter) {
            let own = account.meter(limit);
            let lines = || lines.iter().filter(|line| policy.renames.is_same_limit(&limit.name, &line.limit));
            let mut subjects: BTreeSet<_> = lines().map(|line| line.subject.clone()).collect();
            subjects.extend((limit.per == Per::Tenant).then(|| own.subject.clone()));
            for subject in subjects {
                let old = Meter { subject, ..own.clone() };
                let peek = [Charge { meter: old.clone(), amount: 0, mode: Mode::Peek }];
                let reading = store.decide(now, SlotId::default(), &peek).await?.entries[0].reading;
                let new = anchored(old.clone(), anchor);
                let (end, new_end) = (reading.reset_at.unwrap_or(now), new.rule.period.around(now).1);
                let grants = live_grants(&all_grants, old.series(), (reading, None), now);
                step.grants.extend(grants.iter().filter(|grant| grant.left > 0 && end != new_end).map(|grant| {
                    let id = format!("{}@{}", grant.id, new_end / SECOND);
                    MovedGrant { id, limit: limit.name.clone(), amount: grant.left }
                }));
                // A subscription that is found late has had use of its own.
                let running = lines().filter(|line| line.subject == old.subject && line.period_end == end);
                let days = running.flat_map(|line| line.usage.by_day(|_| true));
                let since: u64 = days.filter(|(day, _)| *day > day_of(began)).map(|(_, units)| units).sum();
                let forgiven = match policy.stripe.meter_of(limit) {
                    Some(_) => LARGEST_USED,
                    None => paid_for(limiter, &old, reading, &grants, payment).min(reading.used.saturating_sub(since)),
                };
                step.meters.push((new, forgiven));
            }
        }
        Ok(step)
    }

    pub async fn apply(&self, limiter: &Limiter) -> Result<()> {
        for meters in self.meters.chunks(100) {
            let realign = meters
                .iter()
                .map(|(meter, forgiven)| Amendment { meter, change: Change::Realign { forgiven: *forgiven } });
            limiter.store.amend(limiter.clock.now(), SlotId::default(), &realign.collect::<Vec<_>>()).await?;
        }
        Ok(())
    }
}

/// How much of the old count the tenant has paid for. A window spends its own `max`, then its rollover, then grants.
fn paid_for(limiter: &Limiter, meter: &Meter, reading: Reading, grants: &[LiveGrant], payment: &Payment) -> u64 {
    let (now, length) = (limiter.clock.now(), meter.rule.period.mean_length());
    let end = reading.reset_at.unwrap_or(now);
    let start = meter.rule.period.around(end - 1).0.min(now);
    let had_former_plan = payment.former_end >= start;
    let former_plan = payment.former_plan.as_deref().filter(|_| had_former_plan);
    let former = former_plan.and_then(|name| limiter.policy.plan_named(name)).map(|plan| plan.rules[meter.limit.id]);
    let (Some(present_max), Some(former_max)) = (meter.rule.max.units(), former.unwrap_or(meter.rule).max.units())
    else {
        return reading.used;
    };
    let max = present_max.max(former_max);
    let granted: u64 = grants.iter().map(|it| it.grant.amount).sum();
    let carried = reading.max.unwrap_or(0).saturating_sub(present_max + granted);
    let of_grants = granted.saturating_sub(grants.iter().map(|it| it.left).sum());
    // The rollover moves whole into the new period, so what was used of it stays used.
    let own = reading.used.saturating_sub(of_grants);
    let own = own - own.saturating_sub(max).min(carried);
    // A free subscription in between has inherited the credited count.
    let inherits_credit = payment.earlier_credit_at.is_some_and(|time| now - time < length);
    if payment.earns_quota && !inherits_credit && !(had_former_plan && payment.was_credited) {
        return own + of_grants;
    }
    let elapsed = (if had_former_plan { payment.former_end.min(now) } else { now } - start).clamp(0, length);
    own.min((u128::from(max) * elapsed as u128 / length as u128) as u64) + of_grants
}

pub async fn regrant(limiter: Arc<Limiter>, tenant: String, anchor: Anchor, grants: Vec<MovedGrant>) -> Result<()> {
    let account = TenantAccount::new(&limiter, Caller::from_tenant(&tenant));
    for MovedGrant { id, limit, amount } in &grants {
        if let Some(limit) = limiter.policy.limit_named(limit) {
            let (meter, grant) = (anchored(account.meter(limit), anchor), NewGrant { id, amount: *amount, expires: 0 });
            limiter.store.grant(limiter.clock.now(), &meter, grant).await?;
        }
    }
    Ok(())
}
