//! Hints: what to fetch from Stripe, stored under the time from which it is due.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::records::Record;
use crate::limit::{Micros, SECOND};
use crate::store::{Scan, Store, StoreResult, Table, Write};

const PREFIX: &str = "inbox/";
const LONGEST_ID: usize = 255;
const LONGEST_BACKOFF: Micros = 600 * SECOND;

/// For a webhook, behind which a customer may be waiting.
pub const AT_ONCE: Micros = 0;
/// For what comes in bulk.
pub const WHEN_IDLE: Micros = 1;

/// All that [`Hint::of_event`] takes. It also takes the other events of a subscription.
pub const EVENT_TYPES: [&str; 10] = [
    "checkout.session.completed",
    "checkout.session.async_payment_succeeded",
    "customer.subscription.created",
    "customer.subscription.updated",
    "customer.subscription.deleted",
    "customer.subscription.paused",
    "customer.subscription.resumed",
    "customer.deleted",
    "charge.refunded",
    "charge.dispute.closed",
];

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Topic {
    #[default]
    Customer,
    Session,
    PaymentIntent,
    /// Of a subscription.
    Cancellation,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Hint {
    pub topic: Topic,
    pub id: String,
    failures: u32,
    /// A hint that comes again during its fetch must outlive that fetch.
    nonce: u32,
}

impl Hint {
    pub fn customer(id: &str) -> Self {
        Self { id: id.into(), ..Self::default() }
    }

    pub fn cancellation(subscription: &str) -> Self {
        Self { topic: Topic::Cancellation, id: subscription.into(), ..Self::default() }
    }

    /// It reads only ids, which are in the same place in every version of the API.
    pub fn of_event(event: &Value) -> Option<Self> {
        let (topic, field) = match event["type"].as_str()? {
            "checkout.session.completed" | "checkout.session.async_payment_succeeded" => (Topic::Session, "id"),
            "customer.deleted" => (Topic::Customer, "id"),
            "charge.refunded" | "charge.dispute.closed" => (Topic::PaymentIntent, "payment_intent"),
            name if name.starts_with("customer.subscription.") => (Topic::Customer, "customer"),
            _ => return None,
        };
        let id = event["data"]["object"][field].as_str().filter(|id| (1..=LONGEST_ID).contains(&id.len()))?;
        Some(Self { topic, id: id.into(), ..Self::default() })
    }

    pub fn write(self, due: Micros) -> Write {
        let key = format!("{PREFIX}{due:020}/{}/{}", self.topic as u8, self.id);
        Write::put(Table::Stripe, key, &Self { nonce: rand::random(), ..self })
    }

    pub fn write_for_retry(self, now: Micros) -> Write {
        let wait = ((5 * SECOND) << self.failures.min(10)).min(LONGEST_BACKOFF);
        Self { failures: self.failures.saturating_add(1), ..self }.write(now + wait)
    }
}

pub async fn due(store: &dyn Store, now: Micros, limit: usize) -> StoreResult<Vec<Record<Hint>>> {
    let mut hints = Record::scan(store, Scan { prefix: PREFIX, after: None, limit }).await?;
    let later = format!("{PREFIX}{:020}", now + 1);
    hints.retain(|hint| hint.key < later);
    Ok(hints)
}
