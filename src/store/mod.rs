//! Where counters live: the contract, and the stores that meet it.

mod arena;
mod caller;
mod chain;
mod charge;
mod directory;
pub mod embedded;
mod grant;
mod holdings;
mod ledger;
pub mod movable;
mod open;
mod record;
mod redis;
mod replay;
mod snapshot;
mod some_tenants;
mod subject;

use std::ops::RangeInclusive;

use async_trait::async_trait;
use compact_str::CompactString;

pub use caller::Caller;
pub use chain::{chain_at, may_split};
pub use charge::{Amendment, Change, Charge, Decision, Draw, Entry, Meter, Mode, SlotId, is_series_of, monthly_series};
pub use directory::Directory;
pub use grant::{Grant, Granted, LiveGrant, NewGrant, live_grants};
pub use holdings::Holdings;
pub use ledger::{
    Billing, DayUse, Event, Line, Origin, PlanOrigin, RunningTotal, Terms, Usage, UsageQuery, billed_month,
};
pub use open::open;
pub use record::{Expect, KeyRecord, KeySecret, Scan, Table, Write};
pub use replay::{Claim, Fingerprint, REPLAY_LIFETIME, Replay, ReplayKey, StoredResponse};
pub use snapshot::{CounterState, Item};
pub use some_tenants::Freshness;
pub use subject::Subject;

use crate::limit::{Balance, Micros};

/// Its text names the cause, and never holds a secret.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct StoreError(pub String);

pub type StoreResult<T> = Result<T, StoreError>;

/// Each call is atomic and, on a remote store, one round trip. `now` is the caller's clock; a
/// store that is shared uses its own, and reports it in [`Decision::at`].
#[async_trait]
pub trait Store: Send + Sync {
    /// Spends every charge or none. What it spends is as durable as its rule asks before this
    /// returns. `slot` names what the request takes of `concurrent` and `held` limits.
    ///
    /// No two charges are for the same counter, unless one of them is a link.
    async fn decide(&self, now: Micros, slot: SlotId, charges: &[Charge<'_>]) -> StoreResult<Decision>;

    /// Corrects counters after a decision, and reads each as it then stands. Never refuses.
    async fn amend(&self, now: Micros, slot: SlotId, amendments: &[Amendment<'_>]) -> StoreResult<Decision>;

    /// Gives back a slot of a `concurrent` limit. It cannot wait or fail, so that it can run
    /// however the request ends.
    fn leave(&self, slot: SlotId, meter: &Meter<'_>, amount: u64);

    /// What a `held` limit holds, sorted by id, each with the end of its lease.
    async fn holds(&self, now: Micros, meter: &Meter<'_>) -> StoreResult<Vec<(CompactString, Micros)>>;

    /// Takes an idempotency key for one request, or says what became of the request that has it.
    async fn claim_replay(&self, now: Micros, key: &ReplayKey, head: [u8; 32]) -> StoreResult<Claim>;

    /// Keeps the outcome of the request that claimed the key.
    async fn keep_replay(&self, now: Micros, key: &ReplayKey, replay: Replay) -> StoreResult<()>;

    /// Frees a key that is still claimed. Like [`leave`](Self::leave), it cannot wait or fail.
    fn drop_claim(&self, key: &ReplayKey);

    /// Adds to a tenant's balance, or to the `max` of its current window, once for each id of that
    /// tenant. Await it to its end.
    async fn grant(&self, now: Micros, meter: &Meter<'_>, grant: NewGrant<'_>) -> StoreResult<Granted>;

    /// All that a tenant has had, by id.
    async fn grants(&self, tenant: &str) -> StoreResult<Vec<(CompactString, Grant)>>;

    async fn balance(&self, meter: &Meter<'_>) -> StoreResult<Balance>;

    /// Removes what is left of a grant, and returns that. `None` if another call did. Await it to its end.
    async fn take_back(&self, now: Micros, meter: &Meter<'_>, grant: &LiveGrant) -> StoreResult<Option<u64>>;

    /// The lines of the periods that start in a month, sorted by [`Line::key`]. They include every
    /// decision made so far.
    async fn usage(&self, query: UsageQuery<'_>) -> StoreResult<Vec<Line>>;

    /// Like [`UsageQuery::Daily`] for each of these tenants and months, in no order.
    async fn usage_of(
        &self,
        tenants: &[&str],
        months: RangeInclusive<u32>,
        _freshness: Freshness,
    ) -> StoreResult<Vec<Line>> {
        some_tenants::one_by_one(tenants, months, |tenant, month| self.usage(UsageQuery::Daily { month, tenant })).await
    }

    /// Follows the tables of keys and tenants: at once for this process's own commits, and within
    /// a second for another's.
    fn directory(&self) -> &Directory;

    /// Brings the directory up to date if others can change it, and says whether it may have
    /// changed. It is asked after each unknown key, so the store shares and spaces out the work.
    async fn catch_up(&self) -> bool;

    async fn record(&self, table: Table, key: &str) -> StoreResult<Option<String>>;

    async fn records(&self, table: Table, scan: Scan<'_>) -> StoreResult<Vec<(String, String)>>;

    /// Makes all the writes durable, or none if the expectation of one is not met.
    async fn commit(&self, writes: Vec<Write>) -> StoreResult<bool>;

    /// Each [`Item::Counter`] that is in use.
    async fn counters(&self, now: Micros) -> StoreResult<Vec<Item>>;

    /// Everything but requests in flight and idempotent responses.
    async fn export(&self, now: Micros) -> StoreResult<Vec<Item>>;

    /// Fills a store that is empty and serves no requests. Any other is an error.
    async fn import(&self, items: Vec<Item>) -> StoreResult<()>;

    /// Why decisions would fail just now, if they would.
    fn health(&self) -> StoreResult<()>;

    /// Saves what a clean stop keeps. No call may follow.
    async fn close(&self) -> StoreResult<()>;
}

/// Writes down when keys were last used, which requests note in memory only.
pub async fn save_key_use(store: &dyn Store) -> StoreResult<()> {
    let mut uses = store.directory().unsaved_uses();
    // In order, each commit rewrites a few pages of the table, and not most of them.
    uses.sort_unstable();
    for uses in uses.chunks(10_000) {
        store.commit(uses.iter().map(|it| Write::put(Table::KeyUse, it.key_id.as_str(), &it.at)).collect()).await?;
        uses.iter().for_each(|saved| store.directory().mark_saved(saved));
    }
    Ok(())
}
