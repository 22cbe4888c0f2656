//! Sends a tenant to Stripe's pages. Each function returns the URL to go to, and Stripe comes back to `return_url`.

use std::sync::Arc;

use serde::de::IgnoredAny;

use super::api::objects::{Customer, PortalSession, Price, Session};
use super::api::{Api, Form, segment};
use super::catalog::Prices;
use super::error::{Error, Result};
use super::inbox::{AT_ONCE, Hint};
use super::records::{Record, commit};
use super::standing::deciding_item;
use super::{customer, link, plan_change, subscriptions};
use crate::admission::Limiter;
use crate::policy::Tenant;
use crate::store::Table;

const MAX_QUANTITY: u64 = 1000;
const LONGEST_REFERENCE: usize = 200;

/// Whether a subscription gives the tenant its plan. It makes no call.
pub async fn is_subscribed(limiter: &Limiter, tenant: &str) -> Result<bool> {
    let Some(id) = limiter.store.directory().tenant(tenant).and_then(|it| it.stripe_customer.clone()) else {
        return Ok(false);
    };
    Ok(customer::read(&*limiter.store, &id).await?.value.applied.is_some())
}

/// A subscriber gets no second subscription. If it is paid up, its own is moved to the plan and charged at once, and
/// the result is `return_url`: ask first if [`is_subscribed`]. Otherwise the result is the billing page.
pub async fn buy_plan(limiter: &Arc<Limiter>, tenant: &str, plan: &str, return_url: &str) -> Result<String> {
    let (api, store, policy) = (Api::of(limiter)?, &*limiter.store, &limiter.policy);
    let plan = policy.plan_named(plan).ok_or_else(|| not_for_sale("plan"))?;
    let prices = Prices::fetch(api, policy.stripe.prices_of(plan)).await?;
    let prices = Some(prices.of_plan(policy, plan)).filter(|it| !it.is_empty()).ok_or_else(|| not_for_sale("plan"))?;
    let customer = customer_for(limiter, api, tenant).await?;
    // The last session may be open in another tab. Once it cannot be paid, the list of subscriptions is final.
    let mut last_session = Record::<Option<String>>::read(store, format!("checkout/{customer}")).await?;
    if let Some(id) = &last_session.value {
        expire(api, id).await?;
    }
    let subscriptions = customer::subscriptions(api, &customer).await?;
    let open: Vec<_> = subscriptions.iter().filter(|it| !it.has_ended()).collect();
    if open.is_empty() {
        let form = session_form("subscription", tenant, &customer, &prices, 1, return_url);
        let session: Session =
            api.post("checkout/sessions", &form.with("subscription_data[metadata][tenant]", tenant)).await?;
        last_session.value = Some(session.id.clone());
        // Of two calls at once, one fails here, and nobody learns the URL of its session.
        commit(store, vec![last_session.write()]).await?;
        return url_of(session);
    }
    let applied = customer::read(store, &customer).await?.value.applied;
    let current = open.into_iter().filter(|it| it.is_paid_up()).find_map(|subscription| {
        let was_applied = |id: &str| applied.as_ref().is_some_and(|it| it.price == id);
        let item = deciding_item(subscription, policy).map(|found| found.0);
        Some((subscription, item.or_else(|| subscription.items.data.iter().find(|it| was_applied(&it.price.id)))?))
    });
    match current {
        Some((subscription, item)) if item.price.id != prices[0].id => {
            plan_change::check_downgrade(limiter, tenant, plan, &item.price, prices[0]).await?;
            plan_change::change(api, subscription, item, &prices).await?;
            if subscriptions::sync(limiter, &customer, None).await.is_err() {
                // The webhook leaves one too, if this fails.
                let _ = store.commit(vec![Hint::customer(&customer).write(AT_ONCE)]).await;
            }
            Ok(return_url.into())
        }
        _ => billing_page(limiter, tenant, return_url).await,
    }
}

pub async fn buy_pack(limiter: &Limiter, tenant: &str, pack: &str, quantity: u64, return_url: &str) -> Result<String> {
    let api = Api::of(limiter)?;
    let pack = limiter.policy.stripe.packs.iter().find(|it| it.name == pack).ok_or_else(|| not_for_sale("pack"))?;
    if !(1..=MAX_QUANTITY).contains(&quantity) {
        return Err(Error::Invalid(format!("The quantity must be from 1 to {MAX_QUANTITY}.")));
    }
    let prices = Prices::fetch(api, std::slice::from_ref(&pack.price)).await?;
    let price = prices.of_pack(pack).ok_or_else(|| not_for_sale("pack"))?;
    let customer = customer_for(limiter, api, tenant).await?;
    let form = session_form("payment", tenant, &customer, &[price], quantity, return_url);
    url_of(api.post("checkout/sessions", &form.with("metadata[pack]", &pack.name)).await?)
}

/// Where a customer sees invoices, changes the payment method and cancels.
pub async fn billing_page(limiter: &Limiter, tenant: &str, return_url: &str) -> Result<String> {
    let api = Api::of(limiter)?;
    let form = Form::of("customer", customer_for(limiter, api, tenant).await?).with("return_url", return_url);
    Ok(api.post::<PortalSession>("billing_portal/sessions", &form).await?.url)
}

/// Creates one before any Checkout does, so that two sessions of a tenant cannot make two customers.
async fn customer_for(limiter: &Limiter, api: Api<'_>, id: &str) -> Result<String> {
    if limiter.settings.tenants.contains_key(id) {
        return Err(Error::Invalid("This account is managed by the seller, and cannot be changed here.".into()));
    }
    let mut tenant = Record::<Tenant>::read_from(&*limiter.store, Table::Tenants, id.into()).await?;
    if let Some(customer) = &tenant.value.stripe_customer {
        return Ok(customer.to_string());
    }
    let customer: Customer = api.post("customers", &Form::of("description", id).with("metadata[tenant]", id)).await?;
    let (before, writes) = (tenant.value.clone(), link::change(limiter, id, None, Some(&customer.id)).await?);
    tenant.value.stripe_customer = Some(customer.id.as_str().into());
    subscriptions::save(limiter, tenant, &before, writes).await.map(|()| customer.id)
}

fn session_form(mode: &str, tenant: &str, customer: &str, prices: &[&Price], quantity: u64, return_url: &str) -> Form {
    let mut form = Form::of("mode", mode).with("customer", customer);
    for (index, price) in prices.iter().enumerate() {
        form = form.with(&format!("line_items[{index}][price]"), &price.id);
        if price.meter().is_none() {
            form = form.with(&format!("line_items[{index}][quantity]"), quantity);
        }
    }
    // The customer names the tenant too.
    if tenant.len() <= LONGEST_REFERENCE {
        form = form.with("client_reference_id", tenant);
    }
    form.with("success_url", return_url).with("cancel_url", return_url)
}

async fn expire(api: Api<'_>, session: &str) -> Result<()> {
    let path = format!("checkout/sessions/{}", segment(session));
    match api.post::<IgnoredAny>(&format!("{path}/expire"), &Form::default()).await {
        Err(error) if error.is_not_found() => Ok(()),
        // Stripe refuses for a session that is complete or has expired, and for one that is being paid.
        Err(Error::Refused { .. }) => match api.get::<Session>(&path, &Form::default()).await?.status.as_deref() {
            Some("open") => Err(Error::Conflict),
            _ => Ok(()),
        },
        expired => expired.map(drop),
    }
}

fn url_of(session: Session) -> Result<String> {
    session.url.ok_or_else(|| Error::Unavailable("its Checkout session has no URL".into()))
}

fn not_for_sale(what: &str) -> Error {
    Error::Invalid(format!("That {what} is not for sale."))
}
