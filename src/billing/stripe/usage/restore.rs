//! After a restore, Stripe has events that the store has forgotten.
//!
//! So new events get ids that no forgotten one can have. And what the backup had not yet put into its outbox is sent
//! only as far as Stripe's sums lack it.

use std::collections::HashMap;

use super::account::{Account, Doubt, OLDEST_EVENT};
use super::collect::{PREFIX, RESTORED, anchor_of, tenant_of};
use super::meters::{self, Meters};
use super::timestamp::{MINUTE, floor_minute, span};
use crate::admission::Limiter;
use crate::billing::stripe::api::Api;
use crate::billing::stripe::error::{Error, Result};
use crate::billing::stripe::records::Record;
use crate::limit::Micros;
use crate::store::{Billing, Item, Table};

/// Stripe's sums lag behind its events.
const SUMS_LAG: Micros = 5 * MINUTE;

/// Call it on the items of a backup, before they are imported.
pub fn note_restore(items: &mut Vec<Item>, now: Micros) {
    if !items.iter().any(|item| matches!(item, Item::Record { table: Table::Stripe, .. })) {
        return;
    }
    let mut billed = HashMap::<String, Vec<Doubt>>::new();
    for item in items.iter() {
        let Item::Line(line) = item else { continue };
        let Some(tenant) = line.subject.owner().filter(|_| line.period_end > now - OLDEST_EVENT) else { continue };
        let days = line.usage.by_day(|billing| billing != Billing::Shadow);
        let units = days.iter().fold(0_i64, |sum, day| sum.saturating_add_unsigned(day.1));
        let of_tenant = billed.entry(tenant.into()).or_default();
        match of_tenant.iter_mut().find(|it| it.limit == line.limit && it.period_end == line.period_end) {
            Some(sum) => sum.units = sum.units.saturating_add(units),
            None => of_tenant.push(Doubt { limit: line.limit.to_string(), period_end: line.period_end, units }),
        }
    }
    items.retain(|item| !matches!(item, Item::Record { table: Table::Stripe, key, .. } if key == RESTORED));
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
    !account.doubts.is_empty() && !is_waiting && (now - account.restored_at).abs() >= SUMS_LAG
}

pub async fn reconcile(limiter: &Limiter, meters: &Meters, account: &mut Record<Account>) -> Result<()> {
    let anchor = anchor_of(limiter, tenant_of(account));
    let account = &mut account.value;
    while let Some(doubt) = account.doubts.last().cloned() {
        let (start, end) = span(anchor, doubt.period_end);
        let end = account.cut_at(doubt.period_end).map(floor_minute).filter(|cut| *cut > start).unwrap_or(end);
        if let Some((name, customer)) = meter_of(limiter, &doubt).zip(account.customer.as_deref()) {
            let meter = meters.usable(name).map_err(Error::Invalid)?;
            let at_stripe = meters::sum(Api::of(limiter)?, meter, customer, (start, end)).await?;
            account.resolve(&doubt, at_stripe);
        }
        account.doubts.pop();
    }
    Ok(())
}
