//! One config with the store and the clock: all that a decision needs once the caller is known.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use crate::clock::Clock;
use crate::config::{Config, Settings};
use crate::limit::Micros;
use crate::policy::{Policy, Tenant};
use crate::store::{Store, StoreError};
use crate::telemetry::logs::OncePerSecond;
use crate::telemetry::metrics::{self, RequestMetrics};

/// A reload replaces it. The store outlives it.
pub struct Limiter {
    pub settings: Settings,
    pub policy: Policy,
    pub store: Arc<dyn Store>,
    pub clock: Clock,
    pub(super) loaded_at: Micros,
    prices_since: AtomicI64,
    pub(super) metrics: RequestMetrics,
}

/// Borrowed where it can be, since threads would contend for a busy tenant's reference count.
pub enum TenantRecord<'a> {
    Declared(&'a Tenant),
    Stored(Arc<Tenant>),
}

impl Deref for TenantRecord<'_> {
    type Target = Tenant;

    fn deref(&self) -> &Tenant {
        match self {
            Self::Declared(tenant) => tenant,
            Self::Stored(tenant) => tenant,
        }
    }
}

impl Limiter {
    pub fn new(Config { settings, policy }: Config, store: Arc<dyn Store>, clock: Clock) -> Self {
        let metrics = RequestMetrics::new(
            policy.plans.iter().map(|plan| plan.name.clone()).collect(),
            policy.router.patterns.iter().map(|(pattern, _)| pattern.text.clone()).collect(),
            policy.limits.iter().map(|limit| limit.name.clone()).collect(),
        );
        Self { metrics, loaded_at: clock.now(), prices_since: clock.now().into(), settings, policy, store, clock }
    }

    /// When the plans and the declared tenants last changed.
    pub fn prices_since(&self) -> Micros {
        self.prices_since.load(Ordering::Relaxed)
    }

    /// For a start or reload that changes none of them.
    pub fn backdate_prices(&self, since: Micros) {
        self.prices_since.fetch_min(since, Ordering::Relaxed);
    }

    /// What gateway.toml declares comes before what is stored.
    pub fn tenant_record(&self, id: &str) -> Option<TenantRecord<'_>> {
        if let Some(declared) = self.settings.tenants.get(id) {
            return Some(TenantRecord::Declared(declared));
        }
        self.store.directory().tenant(id).map(|stored| self.as_of_now(stored))
    }

    /// Like [`tenant_record`](Self::tenant_record), but with no allocation. The record may lack its `name` and
    /// `stripe_customer`, and its `since` comes beside it.
    pub(super) fn tenant_terms(&self, id: &str) -> Option<(TenantRecord<'_>, Micros)> {
        if let Some(declared) = self.settings.tenants.get(id) {
            return Some((TenantRecord::Declared(declared), declared.since));
        }
        self.store.directory().tenant_terms(id).map(|(stored, since)| (self.as_of_now(stored), since))
    }

    fn as_of_now(&self, mut stored: Arc<Tenant>) -> TenantRecord<'_> {
        if let Some((anchor, _)) = stored.former_anchor(|| self.clock.now()) {
            Arc::make_mut(&mut stored).finishing = Some(anchor);
        }
        TenantRecord::Stored(stored)
    }

    pub(super) fn store_failed(&self, error: &StoreError) {
        static LOG: OncePerSecond = OncePerSecond::new();
        metrics::store_error();
        if LOG.is_due(self.clock.now()) {
            tracing::error!(%error, "the store failed");
        }
    }
}
