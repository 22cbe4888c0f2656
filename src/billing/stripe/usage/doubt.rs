//! A line as a backup had it, of which Stripe may have more than the backup had collected.

use serde::{Deserialize, Serialize};

use crate::limit::Micros;

/// Nothing of its line is collected until Stripe's sum has resolved it.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Doubt {
    pub limit: String,
    pub period_end: Micros,
    pub units: i64,
    /// The events that the backup has forgotten are dated before this.
    pub sent_before: Micros,
    /// Oldest first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub postponed: Vec<Postponed>,
}

/// What a change of customer or subscription would have collected. The change itself does not wait.
#[derive(Clone, Serialize, Deserialize)]
pub struct Postponed {
    pub customer: String,
    /// The whole line at that moment.
    pub units: i64,
    pub cutoff: Option<Micros>,
}

impl Doubt {
    pub fn is_about(&self, limit: &str, period_end: Micros) -> bool {
        self.limit == limit && self.period_end == period_end
    }

    /// Whose sum resolves it. `present` is the tenant's customer.
    pub fn customer<'a>(&'a self, present: Option<&'a str>) -> Option<&'a str> {
        self.postponed.first().map(|it| it.customer.as_str()).or(present)
    }
}
