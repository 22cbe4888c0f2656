//! The store that needs no server.
//!
//! Counters live in memory. Each change to a durable one goes to the journal before its decision
//! returns, and a background thread folds the journal into the database.

mod block;
mod cell;
mod copy;
mod counters;
mod cursor;
mod database;
mod disk;
mod editor;
mod fold;
mod folder;
mod grants;
mod journal;
mod ledger;
mod maintenance;
mod migration;
mod moving;
mod operations;
mod other_periods;
mod overlay;
mod progress;
mod records;
mod recovery;
mod replays;
mod retention;
mod row;
mod segment;
mod shards;
mod shutdown_state;
mod snapshot;
mod some_tenants;
mod state;
mod table;
mod threads;

use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Directory, Meter, NewGrant, StoreError, StoreResult};
use crate::clock::Clock;
use crate::config::ReplayBudget;
use crate::limit::{END_OF_TIME, Micros};
use counters::Counters;
use disk::Disk;
use maintenance::Maintenance;
use replays::Replays;
use state::State;

pub struct Embedded {
    state: Arc<State>,
    maintenance: Mutex<Option<Maintenance>>,
}

impl Embedded {
    /// Opens the store in `folder`, or creates it. Data that it cannot read is an error, and is
    /// left as it is.
    pub fn open(folder: &Path, budget: ReplayBudget, clock: Clock) -> StoreResult<Self> {
        Self::open_with(folder, budget, clock, Arc::new)
    }

    /// `share` is given the keys and tenants as they were read, and says which directory to keep up to date.
    fn open_with(
        folder: &Path,
        budget: ReplayBudget,
        clock: Clock,
        share: impl FnOnce(Directory) -> Arc<Directory>,
    ) -> StoreResult<Self> {
        let replays = Replays::new(budget);
        let (disk, counters, (directory, records_read)) = Disk::open(folder, &replays, clock.now())?;
        let directory = share(directory);
        let state = Arc::new(State::new(counters, replays, directory, Some(disk), clock));
        state.committing.lock().changes = records_read;
        let maintenance = Mutex::new(Some(Maintenance::start(Arc::clone(&state))?));
        Ok(Self { state, maintenance })
    }

    /// A store that keeps nothing and runs no thread. Its owner calls [`sweep`](Self::sweep).
    pub fn in_memory(budget: ReplayBudget) -> Self {
        let state = State::new(Counters::new(None), Replays::new(budget), Arc::default(), None, Clock::System);
        Self { state: Arc::new(state), maintenance: Mutex::new(None) }
    }

    /// Bounds the counters of addresses and request values. Past it, the least used are forgotten.
    pub fn with_max_ownerless(self, most: usize) -> Self {
        self.state.counters.bound_ownerless(most);
        self
    }

    /// Forgets what is idle, and returns how many counters are left.
    pub fn sweep(&self, now: Micros) -> usize {
        self.state.sweep(now, now)
    }

    /// Gives a balance its first pack, unless it has had one. A store that keeps nothing takes no other grant.
    pub fn seed_balance(&self, now: Micros, meter: &Meter, amount: u64) {
        let (counters, new) = (&self.state.counters, NewGrant { id: "", amount, expires: END_OF_TIME });
        let grant = grants::draft(counters.counter(now, meter), meter.series(), new, now);
        grant.into_iter().filter(|grant| grant.serial == 1).for_each(|grant| counters.grant(now, meter, &grant));
    }

    /// Folds the whole journal into the database. Blocks.
    pub fn checkpoint(&self) -> StoreResult<()> {
        self.state.checkpoint()
    }

    /// Runs work that waits for the disk on a thread where that holds up no request.
    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&State) -> StoreResult<T> + Send + 'static,
    ) -> StoreResult<T> {
        let state = Arc::clone(&self.state);
        tokio::task::spawn_blocking(move || work(&state)).await.map_err(|error| StoreError(error.to_string()))?
    }
}
