//! From the ledger into the outbox.

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;

use super::account::{Account, Billed, OLDEST_EVENT};
use super::timestamp::{MINUTE, stamp};
use crate::admission::Limiter;
use crate::billing::PriceList;
use crate::billing::stripe::records::Record;
use crate::limit::{Anchor, Micros, month_of};
use crate::store::{Billing, Freshness, Line, Store, StoreResult};

pub const PREFIX: &str = "usage/";
/// For one line in one round.
const MAX_EVENTS: usize = 4;
/// The record of the time of the last restore.
pub const RESTORED: &str = "restored";
/// Before a tenant's id: the account that it starts with after a restore. Kept apart, so that no round reads it.
pub const UNLINKED: &str = "unlinked/";

pub async fn read(store: &dyn Store, tenant: &str) -> StoreResult<Record<Account>> {
    let mut account = Record::<Account>::read(store, format!("{PREFIX}{tenant}")).await?;
    if !account.exists() {
        account.value = Record::read(store, format!("{UNLINKED}{tenant}")).await?.value;
        account.value.restored_at = Record::read(store, RESTORED.into()).await?.value;
    }
    Ok(account)
}

pub fn tenant_of(account: &Record<Account>) -> &str {
    &account.key[PREFIX.len()..]
}

pub fn anchor_of(limiter: &Limiter, tenant: &str) -> Anchor {
    limiter.store.directory().tenant(tenant).map_or(Anchor::on_day(1), |tenant| tenant.anchor())
}

/// This month and some before it. A period is filed under the month in which it starts.
pub fn months(now: Micros, back: u32) -> RangeInclusive<u32> {
    month_of(now).saturating_sub(back)..=month_of(now)
}

/// The metered lines of each tenant, oldest first. Read the accounts before, so that they are never ahead of these.
pub async fn billed(
    limiter: &Limiter,
    tenants: &[&str],
    months: RangeInclusive<u32>,
    freshness: Freshness,
) -> StoreResult<HashMap<String, Vec<Billed>>> {
    let policy = &limiter.policy;
    if tenants.is_empty() || policy.stripe.meters.is_empty() {
        return Ok(HashMap::new());
    }
    let lines = limiter.store.usage_of(tenants, months, freshness).await?;
    let is_of_older_format = |line: &Line| line.usage.days.iter().any(|day| day.billing == Billing::Unknown);
    let first_shadows = match lines.iter().any(is_of_older_format) {
        true => PriceList::latest(&*limiter.store).await?.unwrap_or_default().first_shadows,
        false => Vec::new(),
    };
    let mut sums = BTreeMap::<_, i64>::new();
    for line in &lines {
        let Some(meter) = policy.limit_named(&line.limit).and_then(|limit| policy.stripe.meter_of(limit)) else {
            continue;
        };
        let was_shadow = first_shadows.iter().any(|name| policy.renames.is_same_limit(name, &line.limit));
        let days = line.usage.by_day(|billing| billing.is_billed(was_shadow));
        let sum =
            sums.entry((line.subject.owner().unwrap_or_default(), line.period_end, &line.limit, meter)).or_default();
        *sum = days.iter().fold(*sum, |sum, day| sum.saturating_add_unsigned(day.1));
    }
    let mut by_tenant = HashMap::<_, Vec<_>>::new();
    for ((tenant, period_end, limit, meter), units) in sums {
        let billed = Billed { limit: limit.to_string(), meter: meter.into(), period_end, units };
        by_tenant.entry(tenant.to_owned()).or_default().push(billed);
    }
    Ok(by_tenant)
}

/// Says whether the account changed.
pub fn collect_line(limiter: &Limiter, account: &mut Record<Account>, billed: &Billed, cutoff: Option<Micros>) -> bool {
    if account.value.collected(billed) == billed.units {
        return false;
    }
    let (tenant, now) = (&account.key[PREFIX.len()..], limiter.clock.now());
    let anchor = anchor_of(limiter, tenant);
    let earliest = |[mark, cut]: [Option<Micros>; 2]| {
        let times = [cutoff, mark, cut].map(|before| stamp(anchor, billed.period_end, now, before));
        times.into_iter().min().filter(|time| (now - OLDEST_EVENT..now + 2 * MINUTE).contains(time))
    };
    // A correction takes one event for each subscription that it reaches.
    (0..MAX_EVENTS).take_while(|_| account.value.collect(tenant, billed, earliest, now)).count() > 0
}

/// Takes all that was used so far, with times before `cutoff`. It is for a change of customer or subscription.
pub async fn collect_all(limiter: &Limiter, account: &mut Record<Account>, cutoff: Option<Micros>) -> StoreResult<()> {
    if limiter.settings.stripe.is_some() {
        let lines = billed(limiter, &[tenant_of(account)], months(limiter.clock.now(), 2), Freshness::Current).await?;
        for line in lines.values().flatten() {
            account.value.postpone(line, cutoff);
            collect_line(limiter, account, line, cutoff);
        }
        cutoff.into_iter().for_each(|time| account.value.mark(time));
    }
    Ok(())
}
