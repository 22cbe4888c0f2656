//! The fields of Stripe's objects that the gateway reads. Times are Unix seconds.

use serde::Deserialize;

#[derive(Deserialize)]
pub struct List<T> {
    pub data: Vec<T>,
    pub has_more: bool,
}

#[derive(Default, Deserialize)]
pub struct Metadata {
    pub tenant: Option<String>,
    pub pack: Option<String>,
    /// The subscription or item whose last usage an invoice or its line bills.
    pub usage_of: Option<String>,
}

#[derive(Deserialize)]
pub struct Customer {
    pub id: String,
    #[serde(default)]
    pub deleted: bool,
}

#[derive(Clone, Deserialize)]
pub struct Price {
    pub id: String,
    pub active: bool,
    pub currency: String,
    pub lookup_key: Option<String>,
    pub unit_amount: Option<i64>,
    /// `None` for a price with tiers.
    pub unit_amount_decimal: Option<String>,
    pub transform_quantity: Option<serde_json::Value>,
    pub recurring: Option<Recurring>,
}

#[derive(Clone, Deserialize)]
pub struct Recurring {
    pub interval: String,
    pub interval_count: u32,
    pub meter: Option<String>,
}

impl Price {
    pub fn is_named(&self, name: &str) -> bool {
        self.id == name || self.lookup_key.as_deref() == Some(name)
    }

    /// The id of its meter.
    pub fn meter(&self) -> Option<&str> {
        self.recurring.as_ref()?.meter.as_deref()
    }

    /// `None` unless it recurs, and has one whole amount.
    pub fn amount_per_day(&self) -> Option<f64> {
        let Recurring { interval, interval_count, .. } = self.recurring.as_ref()?;
        let days = match interval.as_str() {
            "day" => 1.0,
            "week" => 7.0,
            "month" => 365.0 / 12.0,
            "year" => 365.0,
            _ => return None,
        };
        Some(self.unit_amount? as f64 / (days * f64::from(*interval_count)))
    }

    /// In the currency's smallest unit. `None` unless each unit costs the same.
    pub fn amount_for(&self, units: i64) -> Option<i64> {
        let each: f64 =
            self.unit_amount_decimal.as_ref().filter(|_| self.transform_quantity.is_none())?.parse().ok()?;
        Some((each * units as f64).round() as i64)
    }

    /// What the prices of one subscription must share.
    pub fn terms(&self) -> (&str, Option<(&str, u32)>) {
        (&self.currency, self.recurring.as_ref().map(|it| (it.interval.as_str(), it.interval_count)))
    }
}

#[derive(Deserialize)]
pub struct Subscription {
    pub id: String,
    pub customer: String,
    pub status: String,
    pub created: i64,
    pub start_date: i64,
    pub ended_at: Option<i64>,
    pub billing_cycle_anchor: i64,
    pub billing_mode: BillingMode,
    pub items: List<SubscriptionItem>,
    pub metadata: Metadata,
}

#[derive(Deserialize)]
pub struct BillingMode {
    /// `classic` or `flexible`.
    pub r#type: String,
}

impl Subscription {
    /// Every other status can still lead to a charge.
    pub fn has_ended(&self) -> bool {
        matches!(&*self.status, "canceled" | "incomplete_expired")
    }

    pub fn is_cancelled(&self) -> bool {
        self.status == "canceled"
    }

    /// Its first payment is outstanding, or never came.
    pub fn is_incomplete(&self) -> bool {
        matches!(&*self.status, "incomplete" | "incomplete_expired")
    }

    pub fn is_paid_up(&self) -> bool {
        matches!(&*self.status, "active" | "trialing")
    }

    pub fn is_past_due(&self) -> bool {
        self.status == "past_due"
    }
}

#[derive(Deserialize)]
pub struct SubscriptionItem {
    pub id: String,
    pub price: Price,
    pub created: i64,
    pub current_period_start: i64,
}

#[derive(Deserialize)]
pub struct Invoice {
    pub id: String,
    pub metadata: Option<Metadata>,
}

#[derive(Deserialize)]
pub struct InvoiceItem {
    pub amount: i64,
    pub proration: bool,
    pub metadata: Option<Metadata>,
}

#[derive(Deserialize)]
pub struct Session {
    pub id: String,
    pub mode: String,
    pub status: Option<String>,
    pub payment_status: String,
    pub url: Option<String>,
    pub customer: Option<String>,
    pub client_reference_id: Option<String>,
    pub payment_intent: Option<String>,
    pub metadata: Option<Metadata>,
}

#[derive(Deserialize)]
pub struct LineItem {
    pub price: Option<Price>,
    pub quantity: Option<u64>,
}

#[derive(Deserialize)]
pub struct PortalSession {
    pub url: String,
}

#[derive(Deserialize)]
pub struct Charge {
    pub paid: bool,
    /// In full.
    pub refunded: bool,
    pub disputed: bool,
}

#[derive(Deserialize)]
pub struct Dispute {
    pub status: String,
}

#[derive(Deserialize)]
pub struct Meter {
    pub id: String,
    pub event_name: String,
    pub event_time_window: Option<String>,
    pub default_aggregation: Aggregation,
    pub customer_mapping: PayloadKey,
    pub value_settings: PayloadKey,
}

#[derive(Deserialize)]
pub struct Aggregation {
    pub formula: String,
}

#[derive(Deserialize)]
pub struct PayloadKey {
    pub event_payload_key: String,
}

#[derive(Deserialize)]
pub struct MeterSummary {
    pub aggregated_value: f64,
}
