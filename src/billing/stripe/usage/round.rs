//! One round over all tenants that have a customer, a page at a time: collect, store, send.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};

use super::account::{Account, MeterEvent};
use super::collect::{PREFIX, billed, collect_line, months, tenant_of};
use super::meters::Meters;
use super::restore;
use super::send::send;
use super::timestamp::MINUTE;
use crate::admission::Limiter;
use crate::billing::stripe::api::{Api, METER_EVENTS};
use crate::billing::stripe::error::{Error, Result};
use crate::billing::stripe::metrics;
use crate::billing::stripe::records::Record;
use crate::limit::{DAY, Micros, month_of};
use crate::store::{Freshness, Scan};
use crate::telemetry::logs::OncePerSecond;

const PAGE_SIZE: usize = 1000;
/// After this many failures in a row, the rest of the round only collects.
const MAX_FAILURES: usize = 8;
const WAIT_AFTER_REFUSAL: Micros = 5 * MINUTE;
/// A current reading makes the embedded store fold its journal, which not every page needs.
const MAX_STALENESS: Duration = Duration::from_secs(10);

struct Round<'a> {
    limiter: &'a Limiter,
    api: Api<'a>,
    /// Fetched once there is something to send.
    meters: Option<Meters>,
    failures: AtomicUsize,
}

struct Row {
    account: Record<Account>,
    is_changed: bool,
    /// The meters that failed in this round.
    failed: Vec<String>,
}

/// A `thorough` round also reads the periods that ended long ago.
pub async fn round(limiter: &Limiter, is_thorough: bool) -> Result<()> {
    let mut round = Round { limiter, api: Api::of(limiter)?, meters: None, failures: AtomicUsize::new(0) };
    let (now, mut after, mut read_at) = (limiter.clock.now(), None, None::<Instant>);
    let months = months(now, if is_thorough || month_of(now - DAY) < month_of(now) { 2 } else { 1 });
    let (mut waiting, mut oldest) = (0, now);
    loop {
        let scan = Scan { prefix: PREFIX, after: after.as_deref(), limit: PAGE_SIZE };
        let accounts = Record::<Account>::scan(&*limiter.store, scan).await?;
        let Some(last) = accounts.last() else { break };
        after = Some(last.key.clone());
        let tenants: Vec<_> = accounts.iter().filter(|it| it.value.customer.is_some()).map(tenant_of).collect();
        let mut freshness = Freshness::AsLastRead;
        if !tenants.is_empty() && read_at.is_none_or(|at| at.elapsed() > MAX_STALENESS) {
            (freshness, read_at) = (Freshness::Current, Some(Instant::now()));
        }
        let lines = billed(limiter, &tenants, months.clone(), freshness).await?;
        let row = |mut account: Record<Account>| Row {
            is_changed: restore::drop_unmetered(limiter, &mut account.value),
            account,
            failed: Vec::new(),
        };
        let mut rows: Vec<_> = accounts.into_iter().map(row).collect();
        round.reconcile(&mut rows).await;
        for Row { account, is_changed, .. } in &mut rows {
            for line in lines.get(tenant_of(account)).into_iter().flatten() {
                // While an event waits, the ledger keeps what follows it. So an outage does not grow the outbox.
                *is_changed |=
                    account.value.waiting(line).next().is_none() && collect_line(limiter, account, line, None);
            }
        }
        round.save(&mut rows).await?;
        while round.send_one_each(&mut rows).await {
            round.save(&mut rows).await?;
        }
        for event in rows.iter().flat_map(|row| &row.account.value.outbox) {
            (waiting, oldest) = (waiting + 1, oldest.min(event.stored_at));
        }
    }
    metrics::outbox(waiting, if waiting == 0 { 0 } else { limiter.clock.now() - oldest });
    metrics::round();
    Ok(())
}

impl Round<'_> {
    /// Leaves out the rows that another has changed meanwhile. They wait for the next round.
    async fn save(&self, rows: &mut Vec<Row>) -> Result<()> {
        let changed = rows
            .iter_mut()
            .enumerate()
            .filter_map(|(index, row)| std::mem::take(&mut row.is_changed).then(|| (index, row.account.write())));
        let (indexes, writes): (Vec<_>, Vec<_>) = changed.unzip();
        if writes.is_empty() || self.limiter.store.commit(writes.clone()).await? {
            return Ok(());
        }
        for (index, write) in indexes.into_iter().zip(writes).rev() {
            if !self.limiter.store.commit(vec![write]).await? {
                rows.remove(index);
            }
        }
        Ok(())
    }

    /// Stripe takes one call at a time for a customer and meter. Says whether there was anything to try.
    async fn send_one_each(&mut self, rows: &mut [Row]) -> bool {
        let (now, mut due) = (self.limiter.clock.now(), Vec::new());
        for row in rows {
            let is_waiting = |event: &MeterEvent| (now + 1..=now + WAIT_AFTER_REFUSAL).contains(&event.retry_at);
            let index = row.account.value.next(|event| !is_waiting(event) && !row.failed.contains(&event.meter));
            due.extend(index.map(|index| (row, index)));
        }
        if due.is_empty() || self.has_given_up() {
            return false;
        }
        self.fetch_meters().await;
        let Some(meters) = &self.meters else { return false };
        let attempts: Vec<_> = due.into_iter().map(|(row, index)| self.attempt(meters, row, index)).collect();
        stream::iter(attempts).buffer_unordered(self.api.concurrency(METER_EVENTS)).count().await;
        true
    }

    async fn fetch_meters(&mut self) {
        if self.meters.is_none() && !self.has_given_up() {
            self.meters = Meters::fetch(self.api).await.inspect_err(log).ok();
            self.failures.fetch_add(if self.meters.is_none() { MAX_FAILURES } else { 0 }, Ordering::Relaxed);
        }
    }

    async fn reconcile(&mut self, rows: &mut [Row]) {
        let now = self.limiter.clock.now();
        let due: Vec<_> = rows.iter_mut().filter(|row| restore::is_due(&row.account.value, now)).collect();
        if due.is_empty() {
            return;
        }
        self.fetch_meters().await;
        let Some(meters) = &self.meters else { return };
        let attempts: Vec<_> = due.into_iter().map(|row| self.reconcile_one(meters, row)).collect();
        stream::iter(attempts).buffer_unordered(self.api.concurrency("billing/meters")).count().await;
    }

    async fn reconcile_one(&self, meters: &Meters, row: &mut Row) {
        if !self.has_given_up() {
            row.is_changed = true;
            let outcome = restore::reconcile(self.limiter, meters, &mut row.account).await.inspect_err(log);
            self.failures.fetch_add(usize::from(matches!(outcome, Err(Error::Unavailable(_)))), Ordering::Relaxed);
        }
    }

    async fn attempt(&self, meters: &Meters, row: &mut Row, index: usize) {
        if self.has_given_up() {
            return;
        }
        let (account, clock) = (&mut row.account.value, &self.limiter.clock);
        match send(self.api, meters, &account.outbox[index], clock.now()).await.inspect_err(log) {
            Ok(()) => {
                self.failures.store(0, Ordering::Relaxed);
                account.remove(index, clock.now());
                row.is_changed = true;
            }
            Err(Error::Refused { .. }) => {
                account.outbox[index].retry_at = clock.now() + WAIT_AFTER_REFUSAL;
                row.failed.push(account.outbox[index].meter.clone());
                row.is_changed = true;
            }
            Err(error) => {
                self.failures.fetch_add(usize::from(matches!(error, Error::Unavailable(_))), Ordering::Relaxed);
                row.failed.push(account.outbox[index].meter.clone());
            }
        }
    }

    fn has_given_up(&self) -> bool {
        self.failures.load(Ordering::Relaxed) >= MAX_FAILURES
    }
}

fn log(error: &Error) {
    static LOG: OncePerSecond = OncePerSecond::new();
    if LOG.is_due(crate::clock::Clock::System.now()) {
        tracing::warn!(%error, "cannot send usage to Stripe yet");
    }
}
