//! One tenant's plan and sums, against Stripe's.

use super::difference::Difference;
use crate::admission::Limiter;
use crate::billing::stripe::api::Api;
use crate::billing::stripe::customer;
use crate::billing::stripe::error::{Error, Result};
use crate::billing::stripe::records::Record;
use crate::billing::stripe::standing::{Standing, price_ids};
use crate::billing::stripe::usage::meters::{self, Meters};
use crate::billing::stripe::usage::{self, Account, Billed, MINUTE, OLDEST_EVENT};
use crate::clock::iso_seconds;
use crate::limit::{Anchor, Calendar, Micros, Period, Unit};

/// Usage that has waited for less is on its way, and no difference.
const USUAL_WAIT: Micros = 5 * MINUTE;

pub async fn compare(
    limiter: &Limiter,
    meters: &Meters,
    account: &Record<Account>,
    lines: &[Billed],
) -> Result<Vec<Difference>> {
    let (tenant, customer) = (usage::tenant_of(account), account.value.customer.as_deref().unwrap_or_default());
    let difference = |kind, message| Difference { kind, tenant: Some(tenant.into()), message };
    let both = async {
        let plan = plan(limiter, tenant, customer).await?.into_iter().map(|it| difference("subscription", it));
        let sums = sums(limiter, meters, account, lines).await?.into_iter().map(|it| difference("usage", it));
        Ok(plan.chain(sums).collect())
    };
    match both.await {
        Err(error @ Error::Refused { .. }) => Ok(vec![difference("subscription", error.to_string())]),
        outcome => outcome,
    }
}

async fn plan(limiter: &Limiter, tenant: &str, customer: &str) -> Result<Vec<String>> {
    let (api, policy) = (Api::of(limiter)?, &limiter.policy);
    let subscriptions = customer::subscriptions(api, customer).await?;
    let state = customer::read(&*limiter.store, customer).await?.value;
    let standing = Standing::of(&subscriptions, &state, policy, api.settings.grace, limiter.clock.now());
    let unknown = standing.unknown.iter();
    let mut found: Vec<_> =
        unknown.map(|it| format!("no plan names the prices of {}: {}", it.id, price_ids(it))).collect();
    let open: Vec<_> = subscriptions.iter().filter(|it| !it.has_ended()).map(|it| it.id.as_str()).collect();
    if open.len() > 1 {
        found.push(format!("{customer} has {} subscriptions: {}", open.len(), open.join(", ")));
    }
    let record = limiter.store.directory().tenant(tenant).unwrap_or_default();
    let plan = |name: Option<&str>| {
        &name.and_then(|name| policy.plan_named(name)).unwrap_or(&policy.plans[policy.default_plan]).name
    };
    let (ours, theirs) = (plan(record.plan.as_deref()), plan(standing.applied.as_ref().map(|it| it.plan.as_str())));
    if ours != theirs && standing.unknown.is_empty() {
        let cause = if standing.differs_from(&state, policy) { "a change is on its way" } else { "an operator set it" };
        found.push(format!("the plan is `{ours}`, and by Stripe it would be `{theirs}`; {cause}"));
    }
    if let Some(applied) = standing.applied.filter(|it| Some(it.anchor) != record.billing_anchor) {
        found.push(format!("`billing_anchor` is not {}, as in Stripe", iso_seconds(applied.anchor)));
    }
    Ok(found)
}

async fn sums(limiter: &Limiter, meters: &Meters, account: &Record<Account>, lines: &[Billed]) -> Result<Vec<String>> {
    let (api, now, mut found) = (Api::of(limiter)?, limiter.clock.now(), Vec::new());
    let (tenant, customer) = (usage::tenant_of(account), account.value.customer.as_deref().unwrap_or_default());
    let anchor = usage::anchor_of(limiter, tenant);
    for (_, name) in &limiter.policy.stripe.meters {
        let Ok(meter) = meters.usable(name) else { continue };
        for (span, lines) in periods(anchor, lines.iter().filter(|line| line.meter == *name).collect(), now) {
            let theirs = meters::sum(api, meter, customer, span).await?;
            let later = usage::read(&*limiter.store, tenant).await?.value;
            let ours: i64 = lines.iter().map(|line| line.units).sum();
            let is_late = lines.iter().flat_map(|line| later.waiting(line)).any(|it| now - it.stored_at > USUAL_WAIT);
            let is_on_its_way = [&account.value, &later].into_iter().any(|it| may_have_arrived(it, &lines, theirs));
            if theirs != ours && (is_late || !is_on_its_way) {
                let (start, end) = (iso_seconds(span.0), iso_seconds(span.1));
                let cause = if is_late { "; usage is waiting in the outbox" } else { "" };
                found.push(format!(
                    "`{name}` from {start} to {end}: the bill has {ours}, and Stripe has {theirs}{cause}"
                ));
            }
        }
    }
    Ok(found)
}

/// Whether the account's events explain `sum`. Those in the outbox may have arrived already.
fn may_have_arrived(account: &Account, lines: &[&Billed], sum: i64) -> bool {
    let collected: i64 = lines.iter().map(|line| account.collected(line)).sum();
    let waiting: i64 = lines.iter().flat_map(|line| account.waiting(line)).map(|event| event.value).sum();
    sum == collected || sum == collected - waiting
}

/// The running period and those that Stripe still takes events for. Periods overlap after a change of the anchor, and
/// are then compared as one.
fn periods(anchor: Anchor, lines: Vec<&Billed>, now: Micros) -> Vec<((Micros, Micros), Vec<&Billed>)> {
    let running = Period::Calendar(Calendar { anchor, ..Calendar::utc(Unit::Month) }).around(now).1;
    let mut spans: Vec<_> = lines.into_iter().map(|line| (usage::span(anchor, line.period_end), vec![line])).collect();
    spans.push((usage::span(anchor, running), Vec::new()));
    spans.sort_by_key(|(span, _)| *span);
    let mut merged: Vec<((Micros, Micros), Vec<&Billed>)> = Vec::new();
    for (span, lines) in spans {
        match merged.last_mut() {
            Some(((_, end), earlier)) if span.0 < *end => {
                *end = span.1.max(*end);
                earlier.extend(lines);
            }
            _ => merged.push((span, lines)),
        }
    }
    merged.retain(|((_, end), _)| *end > now - OLDEST_EVENT);
    merged
}
