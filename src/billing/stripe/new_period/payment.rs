//! Whether a new period is paid for on top of the old one. If not, a new anchor must not give a new quota.

use crate::admission::Limiter;
use crate::billing::stripe::api::Api;
use crate::billing::stripe::api::objects::{InvoiceItem, Subscription};
use crate::billing::stripe::customer::CustomerState;
use crate::billing::stripe::error::Result;
use crate::billing::stripe::unbilled::since_the_end;
use crate::limit::{Micros, SECOND};

pub struct Payment {
    /// The plan of the subscription before.
    pub former_plan: Option<String>,
    /// When that subscription's last period stopped.
    pub former_end: Micros,
    /// Stripe gave back the price of the rest of that period.
    pub was_credited: bool,
    /// When a paid subscription ended with such a credit, if only free ones have followed it.
    pub earlier_credit_at: Option<Micros>,
    /// The new period costs something, or is the customer's first.
    pub earns_quota: bool,
}

/// A trial is not, nor a plan that charges only for use.
pub fn is_charged(subscription: &Subscription) -> bool {
    subscription.status == "active" && has_flat_charge(subscription)
}

fn has_flat_charge(subscription: &Subscription) -> bool {
    subscription.items.data.iter().any(|item| item.price.meter().is_none() && item.price.unit_amount != Some(0))
}

async fn was_credited(limiter: &Limiter, charged: &Subscription, new: &Subscription) -> Result<bool> {
    // Stripe prorates a new anchor or price unless it is told not to.
    if charged.id == new.id || !has_flat_charge(charged) {
        return Ok(true);
    }
    let Some(end) = charged.ended_at else { return Ok(false) };
    let query = since_the_end(&charged.customer, end);
    let items: Vec<InvoiceItem> = Api::of(limiter)?.list("invoiceitems", &query).await?;
    Ok(items.iter().any(|item| item.proration && item.amount < 0))
}

impl Payment {
    pub async fn of(
        limiter: &Limiter,
        state: &CustomerState,
        new: &Subscription,
        all: &[Subscription],
    ) -> Result<Self> {
        let former = state.last_applied.as_ref();
        let old = former.and_then(|former| all.iter().find(|it| it.id == former.subscription));
        let credited = match all.iter().find(|it| state.charged.as_ref() == Some(&it.id)) {
            Some(charged) if was_credited(limiter, charged, new).await? => Some(charged),
            _ => None,
        };
        let was_credited = credited.zip(old).is_some_and(|(credited, old)| credited.id == old.id);
        let earlier_end = credited.filter(|_| !was_credited).and_then(|it| it.ended_at);
        Ok(Self {
            former_plan: former.map(|former| former.plan.clone()),
            former_end: old.and_then(|old| old.ended_at).map_or(limiter.clock.now(), |end| end.saturating_mul(SECOND)),
            was_credited,
            earlier_credit_at: earlier_end.map(|end| end.saturating_mul(SECOND)),
            earns_quota: former.is_none() || is_charged(new),
        })
    }
}
