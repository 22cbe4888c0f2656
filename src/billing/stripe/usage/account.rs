//! A tenant's outbox, and how much of each line of the bill has gone into it. The two change together.

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::count::Count;
use super::doubt::{Doubt, Postponed};
use super::timestamp::{MINUTE, SUMS_LAG, ceil_minute, floor_minute};
use crate::config::digest_of;
use crate::limit::{DAY, Micros};

/// Stripe takes events of up to 35 days ago.
pub const OLDEST_EVENT: Micros = 34 * DAY;
/// A count that is forgotten too early is sent again, so a wrong clock alone must not remove one.
const COUNTS_KEPT: (usize, Micros) = (6, 100 * DAY);
const MINUTES_KEPT: usize = 6;
/// Less than a draft invoice waits, so that a later subscription's steady use does not hold the draft up.
const BACKDATED: Micros = 30 * MINUTE;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Account {
    pub customer: Option<String>,
    counts: Vec<Count>,
    /// Those of one meter go out in order.
    pub outbox: Vec<MeterEvent>,
    /// The meter, minute and sum of the latest events, by which a doubtful one can be found.
    minutes: Vec<(String, Micros, i64)>,
    /// The periods that a new anchor cut short: each one's end, and the time that its events must come before.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    cuts: Vec<(Micros, Micros)>,
    /// When an event was last sent that was dated over [`BACKDATED`] earlier, or 0.
    backdated_at: Micros,
    /// When the store was last restored from a backup, or 0.
    pub restored_at: Micros,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub doubts: Vec<Doubt>,
}

/// What the bill has for a tenant's limit in one period.
pub struct Billed {
    /// As the ledger names it, which a rename does not change.
    pub limit: String,
    pub meter: String,
    pub period_end: Micros,
    pub units: i64,
}

/// Only `first_in_line_at` and `retry_at` ever change.
#[derive(Clone, Serialize, Deserialize)]
pub struct MeterEvent {
    pub id: String,
    pub customer: String,
    pub meter: String,
    pub value: i64,
    pub timestamp: Micros,
    pub limit: String,
    pub period_end: Micros,
    /// What Stripe has for the minute of `timestamp` without this event.
    pub sum_before: i64,
    pub stored_at: Micros,
    /// No attempt was made before then.
    pub first_in_line_at: Micros,
    pub retry_at: Micros,
}

impl Account {
    pub fn set_customer(&mut self, customer: Option<&str>) {
        if self.customer.as_deref() != customer {
            if let Some(former) = std::mem::replace(&mut self.customer, customer.map(Into::into)) {
                self.counts.iter_mut().for_each(|count| count.leave(&former));
            }
            self.minutes.clear();
        }
    }

    /// What has gone into the outbox.
    pub fn collected(&self, billed: &Billed) -> i64 {
        self.count(&billed.limit, billed.period_end).map_or(0, |count| count.units)
    }

    pub fn waiting(&self, billed: &Billed) -> impl Iterator<Item = &MeterEvent> {
        self.outbox.iter().filter(|event| event.limit == billed.limit && event.period_end == billed.period_end)
    }

    /// Puts the next step towards the bill into the outbox, and says whether there was one. `stamp` gives the event's
    /// time, and is told what that must come before.
    pub fn collect(
        &mut self,
        tenant: &str,
        billed: &Billed,
        stamp: impl Fn([Option<Micros>; 2]) -> Option<Micros>,
        now: Micros,
    ) -> bool {
        let (limit, meter, period_end) = (billed.limit.clone(), billed.meter.clone(), billed.period_end);
        let (value, mark) = self.count(&limit, period_end).unwrap_or(&Count::default()).step_to(billed.units);
        if value == 0 || self.doubts.iter().any(|doubt| doubt.is_about(&limit, period_end)) {
            return false;
        }
        let Some((customer, timestamp)) = self.customer.clone().zip(stamp([mark, self.cut_at(period_end)])) else {
            return false;
        };
        let restored_at = self.restored_at;
        let count = self.count_mut(&limit, period_end);
        // Not random, so that Stripe knows the event again if a failover has lost it. Without the value, since the lost
        // event may have held this use and more.
        let identity = json!([tenant, customer, meter, limit, period_end, count.events, count.units, restored_at]);
        let id = format!("tiergate_{}", hex::encode(&digest_of(identity.to_string().as_bytes())[..16]));
        count.events += 1;
        count.set(count.units + value);
        let sum_before = self.add_to_minute(&meter, floor_minute(timestamp), value);
        let (stored_at, first_in_line_at, retry_at) = (now, now, 0);
        self.outbox.push(MeterEvent {
            id,
            customer,
            meter,
            value,
            timestamp,
            limit,
            period_end,
            sum_before,
            stored_at,
            first_in_line_at,
            retry_at,
        });
        if self.counts.len() > COUNTS_KEPT.0 && self.counts[0].period_end < now - COUNTS_KEPT.1 {
            self.counts.remove(0);
        }
        true
    }

    /// The first event that no other of its meter is ahead of, and that `is_wanted`.
    pub fn next(&self, is_wanted: impl Fn(&MeterEvent) -> bool) -> Option<usize> {
        let is_first = |index: usize| self.outbox[..index].iter().all(|it| it.meter != self.outbox[index].meter);
        (0..self.outbox.len()).find(|index| is_first(*index) && is_wanted(&self.outbox[*index]))
    }

    pub fn remove(&mut self, index: usize, now: Micros) {
        let removed = self.outbox.remove(index);
        if removed.timestamp < now - BACKDATED {
            self.backdated_at = now;
        }
        // One that came with a backup may have been sent long ago.
        if let Some(next) = self.outbox.iter_mut().find(|event| event.meter == removed.meter)
            && next.stored_at > self.restored_at
        {
            next.first_in_line_at = now;
        }
    }

    /// Whether Stripe's sums have all usage from before `end`, which is about an hour ago or more.
    pub fn is_summed_up_to(&self, end: Micros, now: Micros) -> bool {
        self.doubts.is_empty()
            && self.outbox.iter().all(|event| event.timestamp >= end)
            && (now - self.backdated_at).abs() >= SUMS_LAG
    }

    /// A subscription starts or ends at `time`, and all that was collected so far is from before then.
    pub fn mark(&mut self, time: Micros) {
        self.counts.iter_mut().filter(|count| count.period_end > time).for_each(|count| count.mark(time));
    }

    /// As [`Self::mark`], for one line.
    pub fn mark_line(&mut self, billed: &Billed, time: Micros) {
        if billed.period_end > time {
            self.count_mut(&billed.limit, billed.period_end).mark(time);
        }
    }

    /// Says whether the period was still running.
    pub fn cut(&mut self, period_end: Micros, at: Micros, next_end: Micros) -> bool {
        let is_new = self.cut_at(period_end).is_none();
        self.cuts.retain(|(end, _)| *end != next_end && *end > at - COUNTS_KEPT.1);
        self.cuts.extend(is_new.then_some((period_end, at)));
        is_new
    }

    pub fn cut_at(&self, period_end: Micros) -> Option<Micros> {
        self.cuts.iter().find(|cut| cut.0 == period_end).map(|cut| cut.1)
    }

    /// `lines` are all that the backup has for the tenant.
    pub fn note_restore(&mut self, mut lines: Vec<Doubt>, now: Micros) {
        lines.retain(|line| self.count(&line.limit, line.period_end).map_or(0, |count| count.units) != line.units);
        for line in &mut lines {
            line.sent_before = self.cut_at(line.period_end).unwrap_or(ceil_minute(now));
            // The backup may be from just after another restore.
            if let Some(earlier) = self.doubts.iter().find(|it| it.is_about(&line.limit, line.period_end)) {
                line.postponed.clone_from(&earlier.postponed);
            }
        }
        (self.restored_at, self.doubts) = (now, lines);
    }

    /// If the line is in doubt, notes what to collect once it is not.
    pub fn postpone(&mut self, billed: &Billed, cutoff: Option<Micros>) {
        let doubt = self.doubts.iter_mut().find(|it| it.is_about(&billed.limit, billed.period_end));
        if let Some((doubt, customer)) = doubt.zip(self.customer.clone()) {
            doubt.postponed.push(Postponed { customer, units: billed.units, cutoff });
        }
    }

    /// What Stripe has beyond the backup's line is use that the backup lacks, and stays billed.
    pub fn resolve(&mut self, doubt: &Doubt, customer: &str, at_stripe: i64) {
        self.doubts.retain(|it| !it.is_about(&doubt.limit, doubt.period_end));
        let count = self.count_mut(&doubt.limit, doubt.period_end);
        let sent = at_stripe.saturating_add(count.sent_to_others(customer));
        count.set(sent.clamp(count.units.min(doubt.units), count.units.max(doubt.units)));
    }

    fn count(&self, limit: &str, period_end: Micros) -> Option<&Count> {
        self.counts.iter().find(|count| count.limit == limit && count.period_end == period_end)
    }

    fn count_mut(&mut self, limit: &str, period_end: Micros) -> &mut Count {
        let found = self.counts.iter().position(|count| count.limit == limit && count.period_end == period_end);
        let index = found.unwrap_or_else(|| {
            self.counts.push(Count::new(limit, period_end));
            self.counts.len() - 1
        });
        &mut self.counts[index]
    }

    /// Returns what the minute had before.
    fn add_to_minute(&mut self, meter: &str, minute: Micros, value: i64) -> i64 {
        let known = self.minutes.iter().position(|it| it.0 == meter && it.1 == minute);
        let before = known.map_or(0, |index| self.minutes.remove(index).2);
        self.minutes.insert(0, (meter.into(), minute, before + value));
        self.minutes.truncate(MINUTES_KEPT);
        before
    }
}
