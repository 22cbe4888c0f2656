//! After a restore, Stripe has events that the store has forgotten.
//!
//! So new events get ids that no forgotten one can have. And what the backup had not yet put into its outbox is sent
//! only as far as Stripe's sums lack it.

use std::collections::HashMap;

use super::account::{Account, Billed, OLDEST_EVENT};
use super::collect::{PREFIX, RESTORED, UNLINKED, anchor_of, collect_line, tenant_of};
use super::doubt::{Doubt, Postponed};
use super::meters::{self, Meters};
use super::timestamp::{SUMS_LAG, floor_minute, span};
use crate::admission::Limiter;
use crate::billing::stripe::api::Api;
use crate::billing::stripe::error::{Error, Result};
use crate::billing::stripe::records::Record;
use crate::billing::stripe::sweep;
use crate::limit::Micros;
use crate::store::{Billing, Item, Table};

/// Call it on the items of a backup, before they are imported. If Stripe `is_configured` now, it may have been sent
/// the usage of a backup that knows nothing of it.
pub fn note_restore(items: &mut Vec<Item>, is_configured: bool, now: Micros) {
    if !is_configured && !items.iter().any(|item| matches!(item, Item::Record { table: Table::Stripe, .. })) {
        return;
    }
    let mut billed = HashMap::<String, Vec<Doubt>>::new();
    for item in items.iter() {
        let Item::Line(line) = item else { continue };
        let Some(tenant) = line.subject.owner().filter(|_| line.period_end > now - OLDEST_EVENT) else { continue };
        let days = line.usage.by_day(|billing| billing != Billing::Shadow);
        let units = days.iter().fold(0_i64, |sum, day| sum.saturating_add_unsigned(day.1));
        let of_tenant = billed.entry(tenant.into()).or_default();
        match of_tenant.iter_mut().find(|it| it.is_about(&line.limit, line.period_end)) {
            Some(sum) => sum.units = sum.units.saturating_add(units),
            None => of_tenant.push(Doubt {
                limit: line.limit.to_string(),
                period_end: line.period_end,
                units,
                ..Doubt::default()
            }),
        }
    }
    let is_replaced = |key: &str| key == RESTORED || key.starts_with(UNLINKED);
    items.retain(|item| !matches!(item, Item::Record { table: Table::Stripe, key, .. } if is_replaced(key)));
    sweep::make_due(items);
    for item in items.iter_mut() {
        // A record that cannot be read is reported when it is used.
        if let Item::Record { table: Table::Stripe, key, value } = item
            && let Some(tenant) = key.strip_prefix(PREFIX)
            && let Ok(mut account) = serde_json::from_str::<Account>(value)
        {
            account.note_restore(billed.remove(tenant).unwrap_or_default(), now);
            *value = serde_json::json!(account).to_string();
        }
    }
    // These may have been linked after the backup was made.
    for (tenant, lines) in billed {
        let mut account = Account::default();
        account.note_restore(lines, now);
        let (key, value) = (format!("{UNLINKED}{tenant}"), serde_json::json!(account).to_string());
        items.push(Item::Record { table: Table::Stripe, key, value });
    }
    items.push(Item::Record { table: Table::Stripe, key: RESTORED.into(), value: now.to_string() });
}

fn meter_of<'l>(limiter: &'l Limiter, doubt: &Doubt) -> Option<&'l str> {
    limiter.policy.limit_named(&doubt.limit).and_then(|limit| limiter.policy.stripe.meter_of(limit))
}

/// The backup does not say which limits are metered. Says whether the account changed.
pub fn drop_unmetered(limiter: &Limiter, account: &mut Account) -> bool {
    let before = account.doubts.len();
    account.doubts.retain(|doubt| meter_of(limiter, doubt).is_some());
    account.doubts.len() < before
}

/// The backup's own outbox goes first, since each of its events can be told from the others.
pub fn is_due(account: &Account, now: Micros) -> bool {
    let is_waiting = account.outbox.iter().any(|event| event.stored_at <= account.restored_at);
    next_doubt(account).is_some() && !is_waiting && (now - account.restored_at).abs() >= SUMS_LAG
}

/// A tenant's doubts wait until it has a customer.
fn next_doubt(account: &Account) -> Option<(Doubt, String)> {
    account.doubts.iter().find_map(|it| it.customer(account.customer.as_deref()).map(|id| (it.clone(), id.into())))
}

pub async fn reconcile(limiter: &Limiter, meters: &Meters, account: &mut Record<Account>) -> Result<()> {
    let anchor = anchor_of(limiter, tenant_of(account));
    while let Some((doubt, customer)) = next_doubt(&account.value) {
        let Some(name) = meter_of(limiter, &doubt) else { break };
        let (start, end) = span(anchor, doubt.period_end);
        // What follows a cut belongs to the next line.
        let cut = account.value.cut_at(doubt.period_end).map(|_| floor_minute(doubt.sent_before));
        let end = cut.filter(|cut| *cut > start).map_or(end, |cut| cut.min(end));
        let meter = meters.usable(name).map_err(Error::Invalid)?;
        let at_stripe = meters::sum(Api::of(limiter)?, meter, &customer, (start, end)).await?;
        let present = account.value.customer.clone();
        account.value.set_customer(Some(&customer));
        account.value.resolve(&doubt, &customer, at_stripe);
        collect_postponed(limiter, account, &doubt, name);
        account.value.set_customer(present.as_deref());
    }
    Ok(())
}

fn collect_postponed(limiter: &Limiter, account: &mut Record<Account>, doubt: &Doubt, meter: &str) {
    for Postponed { customer, units, cutoff } in &doubt.postponed {
        let line =
            Billed { limit: doubt.limit.clone(), meter: meter.into(), period_end: doubt.period_end, units: *units };
        account.value.set_customer(Some(customer));
        collect_line(limiter, account, &line, *cutoff);
        cutoff.iter().for_each(|time| account.value.mark_line(&line, *time));
    }
}
