//! The real binary against a fake Stripe, on both stores.

#![allow(clippy::unwrap_used)]

#[path = "../fleet/servers.rs"]
mod servers;
#[path = "../support/mod.rs"]
mod support;

mod cancelling;
mod check;
mod checkout;
mod config;
mod crashes;
mod customers;
mod outages;
mod packs;
mod periods;
mod plans;
mod restores;
mod scale;
mod shop;
mod usage;
mod webhooks;

use support::{FakeStripe, Output, python};

#[test]
fn the_official_sdk_takes_the_fake_for_stripe() {
    let stripe = FakeStripe::empty();
    let output = Output::of(python("call_stripe_sdk.py").arg(stripe.0.url()));
    assert_eq!(output.stdout, "the SDK agrees\n", "{}", output.stderr);
}
