//! From a counter that has reached a threshold to a message in the outbox.

use std::sync::OnceLock;

use quick_cache::sync::Cache;
use serde_json::json;
use tokio::sync::mpsc;

use super::outbox::{self, Message};
use crate::clock::{iso_micros, iso_seconds};
use crate::config::digest_of;
use crate::limit::{Kind, Micros, Reading};
use crate::policy::Per;
use crate::store::{Caller, Meter, Store, Subject};
use crate::telemetry::metrics;

const WAITING: usize = 10_000;
const REMEMBERED: usize = 200_000;

/// The subject, the series, the period's end and the percentage.
type Threshold = (Subject, u64, Micros, u16);

struct Inlet {
    /// Spares the store a write for each request past a threshold. The store has the last word.
    raised: Cache<Threshold, ()>,
    waiting: mpsc::Sender<(Threshold, Message)>,
}

/// Unset in `simulate`, whose alerts are not real.
static INLET: OnceLock<Inlet> = OnceLock::new();

/// The alerts that the store does not have yet.
pub struct Alerts(mpsc::Receiver<(Threshold, Message)>);

impl Alerts {
    /// A process does this once.
    pub fn install() -> Self {
        let (waiting, receiver) = mpsc::channel(WAITING);
        INLET.get_or_init(|| Inlet { raised: Cache::new(REMEMBERED), waiting });
        Self(receiver)
    }

    pub(super) async fn keep_saving(&mut self, store: &dyn Store) {
        while let Some(alert) = self.0.recv().await {
            save(store, alert).await;
        }
    }

    pub async fn save_waiting(&mut self, store: &dyn Store) {
        while let Ok(alert) = self.0.try_recv() {
            save(store, alert).await;
        }
    }
}

async fn save(store: &dyn Store, (threshold, message): (Threshold, Message)) {
    if let Err(error) = outbox::add_once(store, message, threshold.2).await {
        metrics::store_error();
        tracing::warn!(%error, "cannot save a webhook; the tenant's next request raises it again");
        INLET.get().map(|inlet| inlet.raised.remove(&threshold));
    }
}

/// It looks at the level and not at the crossing, so the next request makes up for a lost alert.
pub fn raise(meter: &Meter, reading: &Reading, caller: &Caller, now: Micros) {
    // What a bucket has used stops at its `burst`.
    let max = if meter.rule.kind == Kind::Bucket { meter.rule.capacity() } else { reading.max };
    let (Some(inlet), Some(max @ 1..)) = (INLET.get(), max) else {
        return;
    };
    for &percent in meter.limit.notify.iter().filter(|percent| reading.used * 100 >= max * u64::from(**percent)) {
        let period_end = match (meter.rule.kind, reading.reset_at) {
            (Kind::Fixed | Kind::Rolling, Some(end)) => end,
            _ => meter.rule.period.around(now).1,
        };
        let threshold = (meter.subject.clone(), meter.series(), period_end, percent);
        if inlet.raised.get(&threshold).is_some() {
            continue;
        }
        let name = format!("{}\n{}\n{period_end}\n{percent}", meter.subject.as_str(), meter.series());
        let is_shared = meter.limit.per == Per::Tenant;
        let body = json!({
            "type": "limit.threshold",
            "timestamp": iso_micros(now),
            "data": {
                "tenant": caller.tenant,
                "user": caller.user.as_ref().filter(|_| !is_shared),
                "key": caller.key_id.as_ref().filter(|_| meter.limit.per == Per::Key || (!is_shared && caller.user.is_none())),
                "plan": meter.plan,
                "limit": meter.limit.name,
                "percent": percent,
                "used": reading.used,
                "max": max,
                "reset": reading.reset_at.map(iso_seconds),
            },
        });
        let message = Message {
            id: format!("msg_{}", hex::encode(&digest_of(name.as_bytes())[..16])),
            body: body.to_string(),
            attempts: 0,
        };
        inlet.raised.insert(threshold.clone(), ());
        if inlet.waiting.try_send((threshold.clone(), message)).is_err() {
            inlet.raised.remove(&threshold);
        }
    }
}
