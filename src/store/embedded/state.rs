//! What the store's callers and its maintenance thread share.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use redb::ReadTransaction;

use super::counters::Counters;
use super::database::{Database, Failure};
use super::disk::Disk;
use super::replays::Replays;
use super::retention::RetentionClock;
use super::snapshot;
use crate::clock::Clock;
use crate::limit::Micros;
use crate::store::{Directory, StoreError, StoreResult};

pub(super) struct State {
    pub counters: Counters,
    pub replays: Replays,
    pub directory: Arc<Directory>,
    /// Held while records change.
    pub committing: Mutex<snapshot::Commits>,
    /// Held from a grant's first look at its counter until the counter has it.
    pub granting: tokio::sync::Mutex<()>,
    pub disk: Option<Disk>,
    pub clock: Clock,
    retention: Mutex<RetentionClock>,
}

impl State {
    pub fn new(
        counters: Counters,
        replays: Replays,
        directory: Arc<Directory>,
        disk: Option<Disk>,
        clock: Clock,
    ) -> Self {
        let retention = Mutex::new(RetentionClock::new(clock.now(), Instant::now()));
        Self {
            counters,
            replays,
            directory,
            committing: Mutex::default(),
            granting: Default::default(),
            disk,
            clock,
            retention,
        }
    }

    pub fn disk(&self) -> StoreResult<&Disk> {
        self.disk.as_ref().ok_or_else(|| StoreError("this store keeps nothing but counters".into()))
    }

    pub fn database(&self) -> StoreResult<&Database> {
        self.disk().map(|disk| &disk.database)
    }

    pub fn retention_time(&self) -> Micros {
        self.retention.lock().read(self.clock.now(), Instant::now())
    }

    pub fn checkpoint(&self) -> StoreResult<()> {
        self.disk.as_ref().map_or(Ok(()), |disk| disk.checkpoint(&self.counters, self.retention_time()))
    }

    pub fn snapshot_if_due(&self) -> StoreResult<()> {
        let Some(disk) = &self.disk else { return Ok(()) };
        snapshot::save_if_due(&disk.folder, &disk.database, &self.directory, &self.committing)
    }

    pub fn read_folded<T>(&self, query: impl FnOnce(&ReadTransaction) -> Result<T, Failure>) -> StoreResult<T> {
        self.disk()?.read_folded(&self.counters, self.retention_time(), query)
    }

    pub fn sweep(&self, now: Micros, retention: Micros) -> usize {
        self.replays.sweep(now);
        self.counters.sweep(now, retention)
    }
}
