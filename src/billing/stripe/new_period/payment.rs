//! Whether a new period is paid for on top of the old one. If not, a new anchor must not give a new quota.

use crate::admission::Limiter;
use crate::billing::stripe::api::objects::{InvoiceItem, Subscription};
use crate::billing::stripe::api::{Api, Form};
use crate::billing::stripe::customer::CustomerState;
use crate::billing::stripe::error::Result;
use crate::limit::{Micros, SECOND};

pub struct Payment {
    /// The plan of the subscription before.
    pub former_plan: Option<String>,
    /// When that subscription's last period stopped.
    pub former_end: Micros,
    /// Stripe gave back the price of the rest of that period.
    pub was_credited: bool,
    /// The new period costs something, or is the customer's first.
    pub earns_quota: bool,
}

/// A trial is not, nor a plan that charges only for use.
pub fn is_charged(subscription: &Subscription) -> bool {
    let mut prices = subscription.items.data.iter().map(|item| &item.price);
    subscription.status == "active" && prices.any(|price| price.meter().is_none() && price.unit_amount != Some(0))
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
        let was_credited = match old.filter(|old| state.charged.as_ref() == Some(&old.id)) {
            // Stripe prorates unless it is told not to.
            Some(old) if old.id == new.id => true,
            Some(Subscription { ended_at: Some(end), customer, .. }) => {
                let query = Form::of("customer", customer).with("created[gte]", end.saturating_sub(5));
                let items: Vec<InvoiceItem> = Api::of(limiter)?.list("invoiceitems", &query).await?;
                items.iter().any(|item| item.proration && item.amount < 0)
            }
            _ => false,
        };
        Ok(Self {
            former_plan: former.map(|former| former.plan.clone()),
            former_end: old.and_then(|old| old.ended_at).map_or(limiter.clock.now(), |end| end.saturating_mul(SECOND)),
            was_credited,
            earns_quota: former.is_none() || is_charged(new),
        })
    }
}
