//! The metrics of the work with Stripe.

use metrics::{counter, describe_counter, describe_gauge, gauge};

use super::error::Error;
use crate::limit::{Micros, SECOND};

const CALLS: &str = "tiergate_stripe_calls_total";
const WEBHOOKS: &str = "tiergate_stripe_webhooks_total";
const SYNCS: &str = "tiergate_stripe_syncs_total";
const ROUNDS: &str = "tiergate_stripe_usage_rounds_total";
const PROBLEMS: &str = "tiergate_stripe_problems_total";
const OUTBOX_AGE: &str = "tiergate_stripe_outbox_age_seconds";
const OUTBOX_EVENTS: &str = "tiergate_stripe_outbox_events";

/// What needs the operator. The log has the details.
#[derive(Clone, Copy)]
pub enum Problem {
    UnknownPrice,
    NoTenant,
    LateUsage,
    LostUsage,
    UnbilledUsage,
}

const PROBLEM_KINDS: [&str; 5] = ["unknown_price", "no_tenant", "late_usage", "lost_usage", "unbilled_usage"];

pub fn describe() {
    describe_counter!(CALLS, "Calls to Stripe's API, by result.");
    describe_counter!(WEBHOOKS, "Webhooks from Stripe, by whether they were accepted.");
    describe_counter!(SYNCS, "Attempts to bring a tenant in line with Stripe, by result.");
    describe_counter!(ROUNDS, "Rounds in which all metered usage was read.");
    describe_counter!(PROBLEMS, "Prices, payments and usage that could not be handled, by kind.");
    describe_gauge!(OUTBOX_AGE, "How long the oldest meter event has waited for Stripe.");
    describe_gauge!(OUTBOX_EVENTS, "Meter events that wait for Stripe.");
    // An alert on a rate misses the first event of a series that starts with it.
    PROBLEM_KINDS.into_iter().for_each(|kind| counter!(PROBLEMS, "kind" => kind).increment(0));
    counter!(SYNCS, "result" => "failed").increment(0);
    outbox(0, 0);
}

pub fn call(error: Option<&Error>) {
    let result = match error {
        None => "ok",
        Some(Error::Refused { .. }) => "refused",
        Some(_) => "failed",
    };
    counter!(CALLS, "result" => result).increment(1);
}

pub fn webhook(is_accepted: bool) {
    counter!(WEBHOOKS, "result" => if is_accepted { "accepted" } else { "refused" }).increment(1);
}

pub fn sync(succeeded: bool) {
    counter!(SYNCS, "result" => if succeeded { "ok" } else { "failed" }).increment(1);
}

pub fn round() {
    counter!(ROUNDS).increment(1);
}

pub fn problem(problem: Problem) {
    counter!(PROBLEMS, "kind" => PROBLEM_KINDS[problem as usize]).increment(1);
}

pub fn outbox(events: usize, age: Micros) {
    gauge!(OUTBOX_EVENTS).set(events as f64);
    gauge!(OUTBOX_AGE).set((age.max(0) / SECOND) as f64);
}
