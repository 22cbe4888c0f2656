//! Each tenant's latest refusals, to answer "why was I refused?". They wait here, in memory, until
//! a background task saves them.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use compact_str::CompactString;
use parking_lot::Mutex;
use quick_cache::sync::Cache;

use super::metrics::Outcome;
use crate::limit::{Micros, Reading, SECOND};

const TENANTS: usize = 2000;
/// More new tenants than fit in this time would only push each other out unread.
const MIN_RETENTION: Micros = 10 * SECOND;
pub const PER_TENANT: usize = 20;
const LONGEST_PATH: usize = 200;

type Latest = Arc<Mutex<Unsaved>>;

/// Newest first, each with an id that is one more than that of the one before.
struct Unsaved {
    refusals: VecDeque<(u64, Refusal)>,
    last_id: u64,
}

static LATEST: LazyLock<Cache<CompactString, Latest>> = LazyLock::new(|| Cache::new(TENANTS));

#[derive(Clone, Debug)]
pub struct Refusal {
    pub at: Micros,
    pub request_id: Option<String>,
    pub outcome: Outcome,
    pub method: CompactString,
    pub path: CompactString,
    pub key_id: Option<CompactString>,
    pub user: Option<CompactString>,
    pub plan: CompactString,
    /// The limit that refused, and its state.
    pub limit: Option<(CompactString, Reading)>,
    pub retry_after: Option<u64>,
    /// For a refusal that no limit made.
    pub reason: Option<&'static str>,
}

pub fn shortened(text: &str) -> CompactString {
    text[..text.floor_char_boundary(LONGEST_PATH)].into()
}

/// `refusal` is called only if it will be kept.
pub fn record(tenant: &str, now: Micros, refusal: impl FnOnce() -> Refusal) {
    let add_tenant = || {
        // From a random start, the ids differ from those of other gateways.
        let latest = Arc::new(Mutex::new(Unsaved { refusals: VecDeque::new(), last_id: rand::random::<u64>() >> 12 }));
        LATEST.insert(tenant.into(), Arc::clone(&latest));
        latest
    };
    let Some(latest) = LATEST.get(tenant).or_else(|| has_room_for_a_tenant(now).then(add_tenant)) else { return };
    // Under a flood, one more is not worth waiting for.
    if let Some(mut latest) = latest.try_lock() {
        let Unsaved { refusals, last_id } = &mut *latest;
        *last_id += 1;
        refusals.truncate(PER_TENANT - 1);
        // A flood fills it anyway, and doubling would take room for 32.
        if refusals.len() == refusals.capacity() && refusals.len() >= 4 {
            refusals.reserve_exact(PER_TENANT - refusals.len());
        }
        refusals.push_front((*last_id, refusal()));
    }
}

fn has_room_for_a_tenant(now: Micros) -> bool {
    static ROUND: AtomicI64 = AtomicI64::new(0);
    static ADDED: AtomicUsize = AtomicUsize::new(0);
    if ROUND.load(Relaxed) != now / MIN_RETENTION {
        ROUND.store(now / MIN_RETENTION, Relaxed);
        ADDED.store(0, Relaxed);
    }
    ADDED.try_update(Relaxed, Relaxed, |added| (added < TENANTS).then_some(added + 1)).is_ok()
}

/// Newest first.
pub fn unsaved(tenant: &str) -> Vec<(u64, Refusal)> {
    LATEST.peek(tenant).map(|latest| latest.lock().refusals.iter().cloned().collect()).unwrap_or_default()
}

pub fn tenants_with_unsaved() -> Vec<CompactString> {
    LATEST.iter().filter(|(_, latest)| !latest.lock().refusals.is_empty()).map(|(tenant, _)| tenant).collect()
}

/// The refusal with this id, and those before it.
pub fn mark_saved(tenant: &str, newest: u64) {
    if let Some(latest) = LATEST.peek(tenant) {
        let refusals = &mut latest.lock().refusals;
        refusals.retain(|(id, _)| *id > newest);
        refusals.shrink_to_fit();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refuse(tenant: &str, at: Micros) {
        record(tenant, at, || Refusal {
            at,
            request_id: None,
            outcome: Outcome::Limited,
            method: "GET".into(),
            path: "/".into(),
            key_id: None,
            user: None,
            plan: "free".into(),
            limit: None,
            retry_after: None,
            reason: None,
        });
    }

    #[test]
    fn past_the_budget_for_new_tenants_only_known_ones_are_noted_until_the_next_round() {
        (0..TENANTS).for_each(|index| refuse(&index.to_string(), 0));
        let known = (TENANTS - 1).to_string();
        [&known, "late"].into_iter().for_each(|tenant| refuse(tenant, 1));
        assert_eq!([unsaved(&known).len(), unsaved("late").len()], [2, 0]);
        refuse("late", MIN_RETENTION);
        assert_eq!(unsaved("late").len(), 1);
    }
}
