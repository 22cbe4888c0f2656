//! Stripe: plans and packs that follow it, and usage that goes to its meters.
//!
//! A [`webhook`] only leaves a hint in the [`inbox`]. The [`Worker`] then fetches the present state, and makes the
//! tenant match. It also reads the ledger, and sends what is new in it. No request takes part in either.
//!
//! Every write depends on what was read, and every step can be repeated. So a crash, or two gateways at work at once,
//! costs only calls.

mod api;
mod catalog;
pub mod check;
mod checkout;
mod customer;
mod error;
mod final_invoice;
mod inbox;
mod lease;
pub mod link;
mod metrics;
mod new_period;
mod packs;
mod plan_change;
mod records;
mod signature;
mod standing;
mod subscriptions;
mod sweep;
mod unbilled;
mod usage;
pub mod webhook;
mod worker;

pub use catalog::for_sale;
pub use checkout::{billing_page, buy_pack, buy_plan, is_subscribed};
pub use error::Error;
pub use usage::note_restore;
pub use worker::Worker;
