//! The [`Store`] contract, each operation handed to the part that does it.

use std::ops::RangeInclusive;

use async_trait::async_trait;
use compact_str::CompactString;

use super::disk::Disk;
use super::state::State;
use super::{Embedded, grants, ledger};
use crate::limit::{Balance, Counter, Kind, Micros};
use crate::store::{
    Amendment, Charge, Claim, Decision, Directory, Freshness, Grant, Granted, Item, Line, LiveGrant, Meter, NewGrant,
    REPLAY_LIFETIME, Replay, ReplayKey, Scan, SlotId, Store, StoreResult, Table, UsageQuery, Write,
};

#[async_trait]
impl Store for Embedded {
    async fn decide(&self, now: Micros, slot: SlotId, charges: &[Charge<'_>]) -> StoreResult<Decision> {
        self.state.counters.decide(now, slot, charges)
    }

    async fn amend(&self, now: Micros, slot: SlotId, amendments: &[Amendment<'_>]) -> StoreResult<Decision> {
        self.state.counters.amend(now, slot, amendments)
    }

    fn leave(&self, _slot: SlotId, meter: &Meter<'_>, amount: u64) {
        self.state.counters.leave(&meter.subject, meter.series(), amount);
    }

    async fn holds(&self, now: Micros, meter: &Meter<'_>) -> StoreResult<Vec<(CompactString, Micros)>> {
        Ok(self.state.counters.holds(now, meter))
    }

    async fn claim_replay(&self, now: Micros, key: &ReplayKey, head: [u8; 32]) -> StoreResult<Claim> {
        Ok(self.state.replays.claim(now, key, head))
    }

    async fn keep_replay(&self, now: Micros, key: &ReplayKey, replay: Replay) -> StoreResult<()> {
        self.state.replays.keep(&key.tenant, key.digest, now + REPLAY_LIFETIME, replay);
        Ok(())
    }

    fn drop_claim(&self, key: &ReplayKey) {
        self.state.replays.drop_claim(key);
    }

    async fn grant(&self, now: Micros, meter: &Meter<'_>, new: NewGrant<'_>) -> StoreResult<Granted> {
        let _in_order = self.state.granting.lock().await;
        let counters = &self.state.counters;
        // A pack that the journal missed would be lost once a later one is in it.
        if meter.rule.kind == Kind::Balance {
            self.health()?;
        }
        let grant = grants::draft(counters.counter(now, meter), meter.series(), new, now);
        let (key, durable) = (grant_key(meter, new.id), meter.rule.is_durable());
        let add = move |state: &State| state.database()?.write(|it| grants::add(it, (&key.0, &key.1), durable, grant));
        let granted = self.blocking(add).await?;
        if let (Granted::Applied, Some(grant)) = (granted, &grant) {
            counters.grant(now, meter, grant);
        }
        Ok(granted)
    }

    async fn grants(&self, tenant: &str) -> StoreResult<Vec<(CompactString, Grant)>> {
        let tenant = tenant.to_owned();
        let all = self.blocking(move |state| state.database()?.read(|it| grants::list(it, Some(&tenant)))).await?;
        Ok(all.into_iter().filter_map(|(_, id, grant)| Some((id, grant?))).collect())
    }

    async fn balance(&self, meter: &Meter<'_>) -> StoreResult<Balance> {
        Ok(match self.state.counters.counter(0, meter) {
            Counter::Balance(balance) => *balance,
            _ => Balance::default(),
        })
    }

    async fn take_back(&self, now: Micros, meter: &Meter<'_>, live: &LiveGrant) -> StoreResult<Option<u64>> {
        let _in_order = self.state.granting.lock().await;
        let (key, grant) = (grant_key(meter, &live.id), live.grant);
        if self.grants(&key.0).await?.iter().any(|(id, grant)| *id == live.id && grant.is_taken_back) {
            return Ok(None);
        }
        let left = self.state.counters.take_back(now, meter, live)?;
        let close = move |state: &State| state.database()?.write(|it| grants::close(it, (&key.0, &key.1), grant, left));
        self.blocking(close).await.map(|()| Some(left))
    }

    async fn usage(&self, query: UsageQuery<'_>) -> StoreResult<Vec<Line>> {
        let (month, tenant) = match query {
            UsageQuery::Totals { month } => (month, None),
            UsageQuery::Daily { month, tenant } => (month, Some(tenant.to_owned())),
        };
        self.blocking(move |state| {
            state.read_folded(|transaction| ledger::of_month(transaction, month, tenant.as_deref()))
        })
        .await
    }

    async fn usage_of(
        &self,
        tenants: &[&str],
        months: RangeInclusive<u32>,
        freshness: Freshness,
    ) -> StoreResult<Vec<Line>> {
        let tenants: Vec<_> = tenants.iter().map(ToString::to_string).collect();
        self.blocking(move |state| state.usage_of(&tenants, months, freshness)).await
    }

    fn directory(&self) -> &Directory {
        &self.state.directory
    }

    async fn catch_up(&self) -> bool {
        false
    }

    async fn record(&self, table: Table, key: &str) -> StoreResult<Option<String>> {
        let key = key.to_owned();
        self.blocking(move |state| state.record(table, &key)).await
    }

    async fn records(
        &self,
        table: Table,
        Scan { prefix, after, limit }: Scan<'_>,
    ) -> StoreResult<Vec<(String, String)>> {
        let (prefix, after) = (prefix.to_owned(), after.map(str::to_owned));
        self.blocking(move |state| state.records(table, Scan { prefix: &prefix, after: after.as_deref(), limit })).await
    }

    async fn commit(&self, writes: Vec<Write>) -> StoreResult<bool> {
        self.blocking(move |state| state.commit(&writes)).await
    }

    async fn counters(&self, now: Micros) -> StoreResult<Vec<Item>> {
        self.blocking(move |state| Ok(state.counters.export(now))).await
    }

    async fn export(&self, now: Micros) -> StoreResult<Vec<Item>> {
        self.blocking(move |state| state.export(now)).await
    }

    async fn import(&self, items: Vec<Item>) -> StoreResult<()> {
        self.blocking(move |state| state.import(&items)).await
    }

    fn health(&self) -> StoreResult<()> {
        self.state.disk.as_ref().map_or(Ok(()), Disk::health)
    }

    async fn close(&self) -> StoreResult<()> {
        drop(self.maintenance.lock().take());
        let State { counters, replays, disk, .. } = &*self.state;
        disk.as_ref().map_or(Ok(()), |disk| disk.close(counters, replays, self.state.retention_time()))
    }
}

fn grant_key(meter: &Meter, id: &str) -> (String, String) {
    (meter.subject.owner().unwrap_or_default().into(), id.into())
}
