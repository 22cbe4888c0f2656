//! The times whose usage no invoice has, once a subscription is cancelled.
//!
//! A meter sums by customer, so subscriptions that overlap see the same usage. What Stripe has not invoiced of an
//! overlap belongs to the subscription that ends last.

use super::api::objects::{Invoice, Subscription, SubscriptionItem};
use super::api::{Api, Form};
use super::error::Result;
use super::usage::ceil_minute;
use crate::limit::{Micros, SECOND};

pub type Span = (Micros, Micros);

pub fn whole_minute(seconds: i64) -> Micros {
    ceil_minute(seconds.saturating_mul(SECOND))
}

/// A query for what Stripe made at the cancellation, or later.
pub fn since_the_end(customer: &str, ended_at: i64) -> Form {
    Form::of("customer", customer).with("created[gte]", ended_at.saturating_sub(5))
}

pub async fn has_last_invoice(api: Api<'_>, subscription: &Subscription, ended_at: i64) -> Result<bool> {
    let query = since_the_end(&subscription.customer, ended_at).with("subscription", &subscription.id);
    Ok(!api.list::<Invoice>("invoices", &query).await?.is_empty())
}

/// The parts of the item's last period that none of the customer's other subscriptions bills, in order.
pub async fn spans(
    api: Api<'_>,
    (own, ended_at): (&Subscription, i64),
    item: &SubscriptionItem,
    all: &[Subscription],
) -> Result<Vec<Span>> {
    let start = item.current_period_start.max(item.created);
    let mut spans = vec![(whole_minute(start), whole_minute(ended_at))];
    for other in all.iter().filter(|it| it.id != own.id && !it.is_incomplete()) {
        let Some(shared) = other.items.data.iter().find(|it| it.price.meter() == item.price.meter()) else { continue };
        let billed_until = match other.ended_at {
            Some(end) if end <= start => continue,
            Some(end) if (end, other.created, &other.id) < (ended_at, own.created, &own.id) => {
                if has_last_invoice(api, other, end).await? { end } else { shared.current_period_start }
            }
            _ => ended_at,
        };
        spans = without(spans, (whole_minute(shared.created), whole_minute(billed_until)));
    }
    spans.retain(|(start, end)| start < end);
    Ok(spans)
}

fn without(spans: Vec<Span>, (from, until): Span) -> Vec<Span> {
    if from >= until {
        return spans;
    }
    let parts = spans.into_iter().flat_map(|(start, end)| [(start, end.min(from)), (start.max(until), end)]);
    parts.filter(|(start, end)| start < end).collect()
}
