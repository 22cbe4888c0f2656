//! Completed Checkout sessions, and the packs that they pay for.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::api::objects::{Charge as Payment, Dispute, LineItem, Session};
use super::api::{Api, Form, segment};
use super::error::{Error, Result};
use super::metrics::{self, Problem};
use super::records::{Record, commit};
use super::standing::plan_of;
use super::{customer, subscriptions};
use crate::admission::{Limiter, TenantAccount};
use crate::audit;
use crate::config::check_id;
use crate::limit::{END_OF_TIME, Kind, LARGEST_MAX, Micros};
use crate::policy::Policy;
use crate::store::{Charge, Granted, Meter, Mode, NewGrant, SlotId, live_grants};

/// It is stored before anything is granted, so that a repeat makes the same grants whatever has changed since.
#[derive(Default, Serialize, Deserialize)]
struct Purchase {
    tenant: String,
    grants: Vec<PackGrant>,
}

#[derive(Serialize, Deserialize)]
struct PackGrant {
    id: String,
    limit: String,
    amount: u64,
    expires: Micros,
}

/// Refunds and disputes name the payment, and not its session.
pub async fn sync_payment(limiter: &Arc<Limiter>, payment_intent: &str) -> Result<()> {
    let (api, query) = (Api::of(limiter)?, Form::of("payment_intent", payment_intent));
    for session in api.list::<Session>("checkout/sessions", &query).await? {
        // A part refund or a won dispute must not grant a purchase from before `[stripe]` was set.
        if is_reversed(api, &session).await? {
            sync(limiter, &session).await?;
        }
    }
    Ok(())
}

pub async fn sync_session(limiter: &Arc<Limiter>, id: &str) -> Result<()> {
    let session: Session =
        Api::of(limiter)?.get(&format!("checkout/sessions/{}", segment(id)), &Form::default()).await?;
    sync(limiter, &session).await
}

async fn sync(limiter: &Arc<Limiter>, session: &Session) -> Result<()> {
    if session.status.as_deref() != Some("complete") {
        return Ok(());
    }
    let (api, store, policy) = (Api::of(limiter)?, &*limiter.store, &limiter.policy);
    let path = format!("checkout/sessions/{}/line_items", segment(&session.id));
    let items: Vec<LineItem> = api.list(&path, &Form::default()).await?;
    let grants = grants_for(session, &items, policy, limiter.clock.now());
    let has_plan = items.iter().filter_map(|item| item.price.as_ref()).any(|price| plan_of(price, policy).is_some());
    let reference = session.client_reference_id.as_deref();
    if let Some(customer) = &session.customer {
        // The reference of a session that sold something else may be the id of a cart.
        let has_customer = |id: &str| store.directory().tenant(id).is_some_and(|it| it.stripe_customer.is_some());
        let claimed = reference.filter(|id| has_plan || (!grants.is_empty() && !has_customer(id)));
        subscriptions::sync(limiter, customer, claimed).await?;
    }
    let mut purchase = Record::<Purchase>::read(store, format!("purchase/{}", session.id)).await?;
    let is_paid = matches!(&*session.payment_status, "paid" | "no_payment_required");
    if session.mode != "payment" || !is_paid {
        return Ok(());
    }
    let tenant = match (reference, &session.customer) {
        (None, Some(customer)) => customer::read(store, customer).await?.value.tenant,
        _ => reference.map(Into::into),
    };
    if !purchase.exists() && grants.is_empty() {
        if let Some(tenant) = tenant {
            metrics::problem(Problem::UnknownPrice);
            tracing::warn!(?tenant, session = session.id, "no pack names the price of a paid Checkout session");
        }
        return Ok(());
    }
    let is_reversed = is_reversed(api, session).await?;
    if !purchase.exists() {
        let Some(tenant) = tenant.filter(|id| check_id(id).is_ok()) else {
            metrics::problem(Problem::NoTenant);
            tracing::error!(session = session.id, "a pack was paid for, and its Checkout session names no tenant");
            return Ok(());
        };
        purchase.value = Purchase { tenant, grants: if is_reversed { Vec::new() } else { grants } };
        commit(store, vec![purchase.write()]).await?;
    }
    // The store must be awaited to the end of a grant, also when the worker is stopped.
    let fulfil = tokio::spawn(fulfil(Arc::clone(limiter), purchase.value, is_reversed));
    fulfil.await.map_err(|_| Error::Conflict)?
}

fn grants_for(session: &Session, items: &[LineItem], policy: &Policy, now: Micros) -> Vec<PackGrant> {
    // The portal's own sessions name their pack, in case its lookup key has moved since.
    let noted = session.metadata.as_ref().and_then(|it| it.pack.as_deref()).filter(|_| items.len() == 1);
    let (packs, mut quantities) = (&policy.stripe.packs, BTreeMap::<usize, u64>::new());
    for item in items.iter().filter(|_| session.mode == "payment") {
        let by_price = packs.iter().position(|pack| item.price.as_ref().is_some_and(|it| it.is_named(&pack.price)));
        if let Some(index) = by_price.or_else(|| packs.iter().position(|pack| Some(&*pack.name) == noted)) {
            let quantity = quantities.entry(index).or_default();
            *quantity = quantity.saturating_add(item.quantity.unwrap_or(1));
        }
    }
    let mut grants = Vec::new();
    for (index, quantity) in quantities.into_iter().filter(|(_, quantity)| *quantity > 0) {
        let pack = &packs[index];
        grants.extend(pack.grants.iter().map(|&(limit, amount)| PackGrant {
            id: format!("{}:{}:{}", session.id, pack.name, policy.limits[limit].name),
            limit: policy.limits[limit].name.clone(),
            amount: amount.saturating_mul(quantity).min(LARGEST_MAX),
            expires: pack.lifetime.map_or(END_OF_TIME, |lifetime| now + lifetime),
        }));
    }
    grants
}

/// By a full refund or a lost dispute.
async fn is_reversed(api: Api<'_>, session: &Session) -> Result<bool> {
    let Some(payment_intent) = &session.payment_intent else { return Ok(false) };
    let query = Form::of("payment_intent", payment_intent);
    let payments: Vec<Payment> = api.list("charges", &query).await?;
    if payments.iter().any(|it| it.paid && it.refunded) {
        return Ok(true);
    }
    Ok(payments.iter().any(|it| it.disputed)
        && api.list::<Dispute>("disputes", &query).await?.iter().any(|dispute| dispute.status == "lost"))
}

/// It grants even what it then takes back, so that a slower sync, which saw no refund, finds the id used.
async fn fulfil(limiter: Arc<Limiter>, Purchase { tenant, grants }: Purchase, is_reversed: bool) -> Result<()> {
    let account = TenantAccount::new(&limiter, TenantAccount::caller_for(&limiter, &tenant).await?);
    for PackGrant { id, limit, amount, expires } in grants {
        let Some(limit) = limiter.policy.limit_named(&limit).filter(|limit| limit.takes_grants()) else {
            return Err(Error::Invalid(format!("the policy has no limit `{limit}` that takes the grant `{id}`")));
        };
        let meter = account.meter(limit);
        match limiter.store.grant(limiter.clock.now(), &meter, NewGrant { id: &id, amount, expires }).await? {
            Granted::Applied => {
                let details = json!({"id": id, "limit": limit.name, "amount": amount, "by": "stripe"});
                audit::note(&limiter, "grant", Some(&tenant), details).await;
            }
            Granted::TooMany if !is_reversed => {
                return Err(Error::Invalid(format!("the balance `{}` has too many grants to take `{id}`", limit.name)));
            }
            Granted::TooMany | Granted::Repeated => {}
        }
        if is_reversed {
            take_back(&limiter, &tenant, &meter, &id).await?;
        }
    }
    Ok(())
}

async fn take_back(limiter: &Limiter, tenant: &str, meter: &Meter<'_>, id: &str) -> Result<()> {
    let (store, now) = (&limiter.store, limiter.clock.now());
    let all = store.grants(tenant).await?;
    let peek = [Charge { meter: meter.clone(), amount: 0, mode: Mode::Peek }];
    let read = store.decide(now, SlotId::default(), &peek).await?;
    let balance = if meter.limit.kind == Kind::Balance { Some(store.balance(meter).await?) } else { None };
    let live = live_grants(&all, meter.series(), (read.entries[0].reading, balance.as_ref()), read.at);
    // What moved into a new period has a suffix.
    let is_of_pack = |grant_id: &str| grant_id.strip_prefix(id).is_some_and(|it| it.is_empty() || it.starts_with('@'));
    if let Some(grant) = live.iter().find(|grant| is_of_pack(&grant.id))
        && let Some(left) = store.take_back(now, meter, grant).await?
    {
        let details = json!({"id": id, "limit": meter.limit.name, "amount": left, "by": "stripe"});
        audit::note(limiter, "grant.delete", Some(tenant), details).await;
    }
    Ok(())
}
