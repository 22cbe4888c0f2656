//! Makes a tenant match its customer's subscriptions.

use std::sync::Arc;

use serde_json::json;

use super::api::objects::{Customer, Subscription};
use super::api::{Api, Form, segment};
use super::customer::{self, CustomerState};
use super::error::Result;
use super::inbox::Hint;
use super::metrics::{self, Problem};
use super::records::{Record, commit};
use super::standing::{Standing, price_ids};
use super::{final_invoice, new_period, usage};
use crate::admission::{Limiter, TenantAccount};
use crate::audit;
use crate::billing::tenant_history;
use crate::clock::iso_seconds;
use crate::config::check_id;
use crate::limit::{DAY, Micros, SECOND};
use crate::policy::{Policy, Tenant};
use crate::store::{Table, Write};

/// `claimed` is the tenant that a Checkout session names. It counts only for a customer that never had one.
pub async fn sync(limiter: &Arc<Limiter>, id: &str, claimed: Option<&str>) -> Result<()> {
    let (api, store, policy) = (Api::of(limiter)?, &*limiter.store, &limiter.policy);
    let mut state = customer::read(store, id).await?;
    let subscriptions = customer::subscriptions(api, id).await?;
    let open = || subscriptions.iter().filter(|it| !it.has_ended());
    let claimed = claimed.or_else(|| open().find_map(|it| it.metadata.tenant.as_deref()));
    let tenant_id = if state.exists() { state.value.tenant.clone() } else { claimed.map(Into::into) };
    let Some(tenant_id) = tenant_id else { return Ok(()) };
    let is_deleted = open().next().is_none()
        && api.get::<Customer>(&format!("customers/{}", segment(id)), &Form::default()).await?.deleted;

    let mut tenant = Record::<Tenant>::read_from(store, Table::Tenants, tenant_id.clone()).await?;
    if let Some(cause) = obstacle(limiter, &tenant, id) {
        metrics::problem(Problem::NoTenant);
        tracing::warn!(customer = id, tenant = ?tenant_id, cause, "a Stripe customer cannot be linked to its tenant");
        return Ok(());
    }
    let (before, now) = (tenant.value.clone(), limiter.clock.now());
    let standing = Standing::of(&subscriptions, &state.value, policy, api.settings.grace, now);
    for subscription in &standing.unknown {
        metrics::problem(Problem::UnknownPrice);
        let (prices, subscription) = (price_ids(subscription), &subscription.id);
        tracing::warn!(tenant = tenant_id, subscription, prices, "no plan names the price of a subscription");
    }
    let mut writes = Vec::new();
    let mut cutoff = None;
    if standing.differs_from(&state.value, policy) {
        apply(&standing, &mut tenant.value, policy);
        // A tenant that has the plan already is a subscriber of the seller's former program, or has just ended a trial.
        let is_new_customer = |start: Micros| before.stripe_customer.is_none() && now - start < DAY;
        cutoff = start_or_end(&subscriptions, &state.value, &standing)
            .filter(|time| before.plan != tenant.value.plan || state.value.applied.is_some() || is_new_customer(*time));
    }
    tenant.value.stripe_customer = (!is_deleted).then(|| id.into());
    let find = |id: &str| subscriptions.iter().find(|it| it.id == id);
    let current = standing.applied.as_ref().and_then(|applied| find(&applied.subscription));
    let reanchored = current.filter(|_| before.billing_anchor != tenant.value.billing_anchor);
    if cutoff.is_some() || reanchored.is_some() || before.stripe_customer != tenant.value.stripe_customer {
        let mut account = usage::read(store, &tenant_id).await?;
        account.value.set_customer(Some(id));
        if let Some(subscription) = reanchored {
            writes.extend(new_period::start(limiter, &mut state, &mut account, subscription, &subscriptions).await?);
        }
        if cutoff.is_some() || reanchored.is_some() {
            usage::collect_all(limiter, &mut account, cutoff).await?;
        }
        account.value.set_customer(tenant.value.stripe_customer.as_deref());
        writes.push(account.write());
    }
    let ends_of_grace = standing.past_due.iter().map(|(_, since)| since + api.settings.grace);
    writes.extend(ends_of_grace.filter(|end| *end > now).map(|end| Hint::customer(id).write(end)));
    let cancelled = || subscriptions.iter().filter(|it| it.is_cancelled());
    writes.extend(cancelled().filter(|it| state.value.is_new_cancellation(&it.id)).filter_map(final_invoice::schedule));
    let charged = current.filter(|it| new_period::is_charged(it));
    state.value = CustomerState {
        charged: charged.map(|it| it.id.clone()).or(state.value.charged.take()),
        cancelled: Some(cancelled().map(|it| it.id.clone()).collect()),
        moved_grants: Vec::new(),
        tenant: (!is_deleted).then(|| tenant_id.clone()),
        last_applied: standing.applied.clone().or(state.value.last_applied.take()),
        applied: standing.applied,
        past_due: standing.past_due,
        nonce: rand::random(),
    };
    writes.push(state.write());
    if tenant.value == before { commit(store, writes).await } else { save(limiter, tenant, &before, writes).await }
}

/// Commits a changed tenant with `writes`, its history and its entry in the audit log.
pub async fn save(
    limiter: &Limiter,
    mut tenant: Record<Tenant>,
    before: &Tenant,
    mut writes: Vec<Write>,
) -> Result<()> {
    let id = tenant.key.clone();
    TenantAccount::refresh_rollover(limiter, &id).await?;
    let former = Some(before).filter(|_| tenant.exists());
    writes.extend(tenant_history::note_change(&id, former, Some(&mut tenant.value), limiter.clock.now()));
    let describe = |it: &Tenant| json!({"plan": it.plan, "billing_anchor": it.billing_anchor.map(iso_seconds), "stripe_customer": it.stripe_customer});
    let details = json!({"before": former.map(describe), "after": describe(&tenant.value), "by": "stripe"});
    let action = if former.is_some() { "tenant.update" } else { "tenant.create" };
    writes.extend(audit::entry(limiter, action, Some(&id), details));
    writes.push(tenant.write());
    commit(&*limiter.store, writes).await?;
    // The record's own date stands in if this fails.
    let _ = TenantAccount::refresh_rollover(limiter, &id).await;
    Ok(())
}

fn obstacle(limiter: &Limiter, tenant: &Record<Tenant>, customer: &str) -> Option<&'static str> {
    if check_id(&tenant.key).is_err() {
        Some("that is no valid id")
    } else if limiter.settings.tenants.contains_key(tenant.key.as_str()) {
        Some("the tenant is declared in gateway.toml")
    } else {
        tenant
            .value
            .stripe_customer
            .as_deref()
            .filter(|other| *other != customer)
            .map(|_| "the tenant has another customer")
    }
}

fn apply(standing: &Standing, tenant: &mut Tenant, policy: &Policy) {
    // By name, since without a plan the record would yield to the plan in an old JWT.
    let plan = standing.applied.as_ref().map_or(&policy.plans[policy.default_plan].name, |it| &it.plan);
    tenant.plan = Some(plan.into());
    // Stripe's period has begun, so the former anchor does not finish its month.
    if let Some(applied) = standing.applied.as_ref().filter(|it| Some(it.anchor) != tenant.billing_anchor) {
        (tenant.billing_anchor, tenant.billing_day) = (Some(applied.anchor), None);
        (tenant.former_billing_day, tenant.former_billing_second) = (None, 0);
    }
}

/// When the old subscription ended, or else when the new one began. What was used so far belongs before that moment.
fn start_or_end(subscriptions: &[Subscription], before: &CustomerState, standing: &Standing) -> Option<Micros> {
    let find = |id: &str| subscriptions.iter().find(|it| it.id == id);
    let seconds = match (&before.applied, &standing.applied) {
        (Some(old), _) => find(&old.subscription)?.ended_at?,
        (None, Some(new)) => find(&new.subscription)?.start_date,
        (None, None) => return None,
    };
    Some(seconds.saturating_mul(SECOND))
}
