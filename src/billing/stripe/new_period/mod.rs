//! Starts a tenant's new period when Stripe moves its billing anchor, so that quotas and invoices run together.
//!
//! The counters move before the tenant's record does. Each step can be repeated, so the hint that is still in the
//! inbox after a crash finishes the move.

mod counters;
mod payment;

use std::sync::Arc;

pub use payment::is_charged;

use super::api::objects::Subscription;
use super::customer::CustomerState;
use super::error::{Error, Result};
use super::records::{Record, commit};
use super::usage::{self, Account, MINUTE};
use crate::admission::Limiter;
use crate::billing::cuts::Cut;
use crate::limit::{Anchor, Calendar, DAY, Period, SECOND, Unit};
use crate::store::{Freshness, Line, Write};
use counters::Move;
use payment::Payment;

/// Returns what must go into the commit that gives the tenant the anchor of `subscription`. So must `account`.
pub async fn start(
    limiter: &Arc<Limiter>,
    state: &mut Record<CustomerState>,
    account: &mut Record<Account>,
    subscription: &Subscription,
    all: &[Subscription],
) -> Result<Vec<Write>> {
    let (store, now, tenant) = (&*limiter.store, limiter.clock.now(), usage::tenant_of(account).to_owned());
    let anchored_at = subscription.billing_cycle_anchor.saturating_mul(SECOND);
    // The period would end within seconds, and what it has inherited with it.
    if (now + 1..=now + MINUTE).contains(&anchored_at) {
        return Err(Error::Unavailable("its clock is ahead of the gateway's".into()));
    }
    let anchor = Anchor::at(anchored_at);
    let (start, next_end) = Period::Calendar(Calendar { anchor, ..Calendar::utc(Unit::Month) }).around(now);
    let started_at = subscription.start_date.saturating_mul(SECOND);
    let began = if anchored_at > now { now } else { start.max(started_at).min(now) };
    let payment = Payment::of(limiter, &state.value, subscription, all).await?;
    let lines = lines_of(limiter, &tenant).await?;

    store.catch_up().await;
    let step = Move::plan(limiter, &tenant, anchor, began, &payment, &lines).await?;
    if !step.grants.is_empty() {
        // Once a counter has moved, nothing else says what was left of them.
        state.value.moved_grants.retain(|stored| step.grants.iter().all(|grant| grant.id != stored.id));
        state.value.moved_grants.extend(step.grants.iter().cloned());
        state.value.tenant = Some(tenant.clone());
        commit(store, vec![state.write()]).await?;
    }
    step.apply(limiter).await?;
    // The store must be awaited to the end of a grant, also when the worker is stopped.
    let regrant = counters::regrant(Arc::clone(limiter), tenant.clone(), anchor, state.value.moved_grants.clone());
    tokio::spawn(regrant).await.map_err(|_| Error::Conflict)??;

    // A subscription that has run for a while is to be billed for what is still unsent.
    let unsent_before = if now - began < DAY { began } else { now };
    let is_monthly =
        |line: &&Line| limiter.policy.limit_named(&line.limit).is_some_and(counters::is_billing_month(limiter));
    let running = lines.iter().filter(is_monthly).map(|line| line.period_end).filter(|end| *end > now);
    let mut writes = Vec::new();
    for period_end in running.filter(|end| *end != next_end) {
        if account.value.cut(period_end, unsent_before, next_end) {
            writes.extend(Cut { tenant: tenant.as_str().into(), period_end, at: now, next_end }.writes());
        }
    }
    // Two cuts at once would both delete the same record.
    writes.sort_by(|one, other| one.key.cmp(&other.key));
    writes.dedup_by(|one, other| one.key == other.key);
    Ok(writes)
}

/// Only the ledger names the users and keys that have a count.
async fn lines_of(limiter: &Limiter, tenant: &str) -> Result<Vec<Line>> {
    let is_monthly = counters::is_billing_month(limiter);
    let back = if counters::limits(limiter).all(is_monthly) { 1 } else { 12 };
    Ok(limiter.store.usage_of(&[tenant], usage::months(limiter.clock.now(), back), Freshness::Current).await?)
}
