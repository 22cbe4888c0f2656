//! The hourly sweep, which leaves the hints that webhooks did not.

use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::api::objects::Subscription;
use super::api::{Api, Form};
use super::customer;
use super::error::Result;
use super::inbox::{EVENT_TYPES, Hint, WHEN_IDLE};
use super::records::{Record, commit};
use super::standing::Standing;
use crate::admission::Limiter;
use crate::config::digest_of;
use crate::limit::{DAY, HOUR, Micros, SECOND};
use crate::store::{Item, Table};

const KEY: &str = "sweep";
/// For events that Stripe lists late, and for a difference between its clock and ours.
const OVERLAP: Micros = 600 * SECOND;
/// Stripe lists those of 30 days.
const EVENTS_KEPT: Micros = 29 * DAY;

#[derive(Default, Serialize, Deserialize)]
struct Progress {
    events_from: Micros,
    swept_at: Micros,
    /// A digest of the plans' prices. When they change, a subscription may give another plan.
    prices: String,
}

/// For the items of a backup: the webhooks that came after it will not come again.
pub fn make_due(items: &mut [Item]) {
    for item in items {
        if let Item::Record { table: Table::Stripe, key, value } = item
            && key == KEY
            && let Ok(progress) = serde_json::from_str::<Progress>(value)
        {
            *value = serde_json::json!(Progress { swept_at: 0, ..progress }).to_string();
        }
    }
}

pub async fn run_if_due(limiter: &Limiter) -> Result<()> {
    let (api, store, now) = (Api::of(limiter)?, &*limiter.store, limiter.clock.now());
    let mut progress = Record::<Progress>::read(store, KEY.into()).await?;
    if !progress.exists() {
        // Earlier purchases were fulfilled some other way.
        progress.value.events_from = now;
        commit(store, vec![progress.write()]).await?;
    }
    let prices = limiter.policy.plans.iter().map(|plan| (&plan.name, limiter.policy.stripe.prices_of(plan)));
    let prices = hex::encode(&digest_of(serde_json::json!(Vec::from_iter(prices)).to_string().as_bytes())[..8]);
    if (now - progress.value.swept_at).abs() < HOUR && prices == progress.value.prices {
        return Ok(());
    }
    let from = progress.value.events_from.min(now);
    events(limiter, api, from).await?;
    subscriptions(limiter, api, now - from > EVENTS_KEPT).await?;
    progress.value = Progress { events_from: from.max(now - OVERLAP), swept_at: now, prices };
    commit(store, vec![progress.write()]).await
}

async fn events(limiter: &Limiter, api: Api<'_>, from: Micros) -> Result<()> {
    let (query, mut after) = (Form::of("created[gte]", from / SECOND).with_list("types", &EVENT_TYPES), None);
    loop {
        let (events, next) = api.page::<Value>("events", &query, after.as_deref()).await?;
        leave(limiter, events.iter().filter_map(Hint::of_event).collect()).await?;
        let Some(next) = next else { return Ok(()) };
        after = Some(next);
    }
}

async fn subscriptions(limiter: &Limiter, api: Api<'_>, with_cancelled: bool) -> Result<()> {
    let (query, mut after) = (if with_cancelled { Form::of("status", "all") } else { Form::default() }, None);
    loop {
        let (subscriptions, next) = api.page::<Subscription>("subscriptions", &query, after.as_deref()).await?;
        let hints: Vec<_> = subscriptions.iter().map(|it| hint_for(limiter, api, it)).collect();
        leave(limiter, try_join_all(hints).await?.into_iter().flatten().collect()).await?;
        let Some(next) = next else { return Ok(()) };
        after = Some(next);
    }
}

/// `None` if the tenant already matches, so that a sweep costs one call for a hundred subscriptions.
async fn hint_for(limiter: &Limiter, api: Api<'_>, subscription: &Subscription) -> Result<Option<Hint>> {
    let state = customer::read(&*limiter.store, &subscription.customer).await?;
    let is_news = if state.value.tenant.is_some() {
        let (alone, policy) = (std::slice::from_ref(subscription), &limiter.policy);
        let standing = Standing::of(alone, &state.value, policy, api.settings.grace, limiter.clock.now());
        let gave_the_plan = state.value.applied.as_ref().is_some_and(|it| it.subscription == subscription.id);
        let was_past_due = state.value.past_due.iter().any(|seen| seen.0 == subscription.id);
        ((gave_the_plan || standing.applied.is_some()) && standing.differs_from(&state.value, policy))
            || was_past_due != subscription.is_past_due()
    } else {
        !state.exists() && !subscription.has_ended() && subscription.metadata.tenant.is_some()
    };
    Ok(is_news.then(|| Hint::customer(&subscription.customer)))
}

async fn leave(limiter: &Limiter, hints: Vec<Hint>) -> Result<()> {
    if hints.is_empty() {
        return Ok(());
    }
    commit(&*limiter.store, hints.into_iter().map(|hint| hint.write(WHEN_IDLE)).collect()).await
}
