//! What is kept under a Stripe customer's id.

use serde::{Deserialize, Serialize};

use super::api::objects::Subscription;
use super::api::{Api, Form};
use super::error::Result;
use super::records::Record;
use crate::limit::Micros;
use crate::store::{Store, StoreResult};

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct CustomerState {
    /// `None` once the link was removed. Only an operator can then set it again.
    pub tenant: Option<String>,
    /// The tenant changes only when this does, so a plan that an operator set stays until then.
    pub applied: Option<Applied>,
    /// The latest that there was. Its price may lose its lookup key while the subscription is unpaid.
    pub last_applied: Option<Applied>,
    /// The subscriptions that are `past_due`, each with the time at which that was first seen.
    pub past_due: Vec<(String, Micros)>,
    /// The latest subscription that was seen to cost something.
    pub charged: Option<String>,
    /// The subscriptions that were cancelled by the last sync. `None` before the first.
    pub cancelled: Option<Vec<String>>,
    /// Only while the billing anchor moves.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub moved_grants: Vec<MovedGrant>,
    /// New at each sync, so that of two at once the one with the older state cannot win.
    pub nonce: u32,
}

impl CustomerState {
    /// What was cancelled before the link was made is not the gateway's to bill.
    pub fn is_new_cancellation(&self, subscription: &str) -> bool {
        match &self.cancelled {
            Some(known) => known.iter().all(|id| id != subscription),
            None => self.applied.as_ref().is_some_and(|it| it.subscription == subscription),
        }
    }
}

/// The subscription that gives the tenant its plan.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Applied {
    pub subscription: String,
    pub price: String,
    pub plan: String,
    pub anchor: Micros,
}

/// What was left of a grant when its period was cut short. A pack must not end early.
#[derive(Clone, Serialize, Deserialize)]
pub struct MovedGrant {
    pub id: String,
    pub limit: String,
    pub amount: u64,
}

/// Those that have ended too.
pub async fn subscriptions(api: Api<'_>, customer: &str) -> Result<Vec<Subscription>> {
    api.list("subscriptions", &Form::of("customer", customer).with("status", "all")).await
}

pub async fn read(store: &dyn Store, customer: &str) -> StoreResult<Record<CustomerState>> {
    Record::read(store, format!("customer/{customer}")).await
}
