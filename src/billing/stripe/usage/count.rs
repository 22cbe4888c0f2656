//! How much of one line of the bill has gone into the outbox, and under which subscription.

use serde::{Deserialize, Serialize};

use crate::limit::{LARGEST_MAX, Micros};

#[derive(Default, Serialize, Deserialize)]
pub struct Count {
    pub limit: String,
    pub period_end: Micros,
    pub units: i64,
    pub events: u64,
    /// Each start or end of a subscription within the period, with the units from before it. Both rise.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    marks: Vec<(Micros, i64)>,
    /// Each customer that the tenant has left within the period, with the units that went to it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    former_customers: Vec<(String, i64)>,
}

impl Count {
    pub fn new(limit: &str, period_end: Micros) -> Self {
        Self { limit: limit.into(), period_end, ..Self::default() }
    }

    /// The next event's value on the way to `target`, and the time that it must come before.
    ///
    /// A correction takes back the latest units first, and never more than one subscription was sent.
    pub fn step_to(&self, target: i64) -> (i64, Option<Micros>) {
        // Stripe takes 15 digits.
        let value = (target - self.units).clamp(-(LARGEST_MAX as i64), LARGEST_MAX as i64);
        if value >= 0 {
            return (value, None);
        }
        let floor = self.marks.iter().map(|mark| mark.1).rfind(|units| *units < self.units).unwrap_or(0);
        (value.max(floor - self.units), self.marks.iter().find(|mark| mark.1 >= self.units).map(|mark| mark.0))
    }

    pub fn set(&mut self, units: i64) {
        self.units = units;
        self.marks.iter_mut().for_each(|mark| mark.1 = mark.1.min(units));
        self.marks.dedup_by_key(|mark| mark.1);
    }

    pub fn leave(&mut self, customer: &str) {
        let own = self.units - self.sent_to_others(customer);
        self.former_customers.retain(|it| it.0 != customer);
        self.former_customers.extend((own != 0).then(|| (customer.into(), own)));
    }

    pub fn sent_to_others(&self, customer: &str) -> i64 {
        self.former_customers.iter().filter(|it| it.0 != customer).map(|it| it.1).sum()
    }

    pub fn mark(&mut self, time: Micros) {
        if self.units > self.marks.last().map_or(0, |mark| mark.1) {
            self.marks.push((time, self.units));
        }
    }
}
