//! A subscription that is cancelled at once gets no last invoice unless that is asked for, and Stripe then never bills
//! its last period's usage. The gateway puts that usage on a draft invoice.
//!
//! It stays a draft, since the seller may have meant to waive it, and it lacks the subscription's discounts and taxes.

use serde::de::IgnoredAny;

use super::api::objects::{Invoice, InvoiceItem, Subscription, SubscriptionItem};
use super::api::{Api, Form, segment};
use super::customer;
use super::error::{Error, Result};
use super::inbox::Hint;
use super::metrics::{self, Problem};
use super::unbilled::{self, Span, whole_minute};
use super::usage;
use super::usage::meters::{self, Meters};
use crate::admission::Limiter;
use crate::clock::iso_seconds;
use crate::limit::{HOUR, Micros, SECOND};
use crate::store::Write;

/// By then Stripe has made a last invoice if it makes one, and its sums have caught up.
const WAIT: Micros = HOUR;

struct Unbilled<'s> {
    item: &'s SubscriptionItem,
    meter: &'s str,
    units: i64,
    span: Span,
}

/// The hint that leads to [`draft`], if the subscription has ended and had a metered price.
pub fn schedule(subscription: &Subscription) -> Option<Write> {
    let end = subscription.ended_at.filter(|_| subscription.items.data.iter().any(|it| it.price.meter().is_some()))?;
    Some(Hint::cancellation(&subscription.id).write(end.saturating_mul(SECOND).saturating_add(WAIT)))
}

pub async fn draft(limiter: &Limiter, id: &str) -> Result<()> {
    let (api, store) = (Api::of(limiter)?, &*limiter.store);
    let subscription: Subscription = api.get(&format!("subscriptions/{}", segment(id)), &Form::default()).await?;
    let (Some(ended_at), customer) = (subscription.ended_at, &subscription.customer) else { return Ok(()) };
    if unbilled::has_last_invoice(api, &subscription, ended_at).await? {
        return Ok(());
    }
    if let Some(tenant) = customer::read(store, customer).await?.value.tenant
        && !usage::read(store, &tenant).await?.value.is_summed_up_to(whole_minute(ended_at), limiter.clock.now())
    {
        return Err(Error::Unavailable("it does not have all usage of a cancelled subscription yet".into()));
    }
    let all = customer::subscriptions(api, customer).await?;
    let since_the_end = unbilled::since_the_end(customer, ended_at);
    let meters = Meters::fetch(api).await?;
    let mut unbilled = Vec::new();
    for (_, name) in &limiter.policy.stripe.meters {
        let Ok(meter) = meters.usable(name) else { continue };
        for item in subscription.items.data.iter().filter(|item| item.price.meter() == Some(&meter.id)) {
            let spans = unbilled::spans(api, (&subscription, ended_at), item, &all).await?;
            let Some(span) = spans.first().zip(spans.last()).map(|(first, last)| (first.0, last.1)) else { continue };
            let mut units = 0_i64;
            for part in spans {
                units = units.saturating_add(meters::sum(api, meter, customer, part).await?);
            }
            unbilled.extend((units > 0).then_some(Unbilled { item, meter: name, units, span }));
        }
    }
    let Some(first) = unbilled.first() else { return Ok(()) };
    let invoice = match add_lines(api, &subscription, &first.item.price.currency, &since_the_end, &unbilled).await {
        // The customer was deleted, for example.
        Err(error @ Error::Refused { .. }) => error.to_string(),
        invoice => invoice?,
    };
    metrics::problem(Problem::UnbilledUsage);
    for Unbilled { meter, units, .. } in &unbilled {
        tracing::error!(customer, subscription = id, meter, units, invoice, "a subscription ended with unbilled usage");
    }
    Ok(())
}

/// Returns the invoice's id. It finds what an earlier attempt has made.
async fn add_lines(
    api: Api<'_>,
    subscription: &Subscription,
    currency: &str,
    since_the_end: &Form,
    unbilled: &[Unbilled<'_>],
) -> Result<String> {
    let form = Form::of("customer", &subscription.customer).with("currency", currency);
    let invoices: Vec<Invoice> = api.list("invoices", since_the_end).await?;
    let is_ours = |it: &Invoice| it.metadata.as_ref().and_then(|it| it.usage_of.as_ref()) == Some(&subscription.id);
    let invoice = match invoices.into_iter().find(is_ours) {
        Some(invoice) => invoice,
        None => {
            let form = form.clone().with("auto_advance", false).with("pending_invoice_items_behavior", "exclude");
            api.post("invoices", &form.with("metadata[usage_of]", &subscription.id)).await?
        }
    };
    let lines: Vec<InvoiceItem> = api.list("invoiceitems", &Form::of("invoice", &invoice.id)).await?;
    for Unbilled { item, meter, units, span } in unbilled {
        if lines.iter().any(|it| it.metadata.as_ref().and_then(|it| it.usage_of.as_ref()) == Some(&item.id)) {
            continue;
        }
        let amount = item.price.amount_for(*units);
        let note = if amount.is_some() { "" } else { " (enter the amount)" };
        let description = format!("{units} {meter}, {} to {}{note}", iso_seconds(span.0), iso_seconds(span.1));
        let line = form.clone().with("invoice", &invoice.id).with("description", description);
        let line = line.with("amount", amount.unwrap_or(0)).with("metadata[usage_of]", &item.id);
        api.post::<IgnoredAny>("invoiceitems", &line).await?;
    }
    Ok(invoice.id)
}
