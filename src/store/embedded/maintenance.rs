//! The background thread that syncs the journal, folds it into the database and drops idle counters.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use super::state::State;
use crate::memory;
use crate::store::{StoreError, StoreResult};
use crate::telemetry::metrics;

/// Two of these, with the sync between them, stay within the second that power loss may cost.
const SYNC_EVERY: Duration = Duration::from_millis(400);
const SYNCS_PER_SWEEP: u32 = 25;
/// A fold that fails has read the whole journal, and has opened the database again.
const SYNCS_PER_RETRY: u32 = 10;

/// Dropping it stops the thread, and waits for it.
pub(super) struct Maintenance(Option<(mpsc::Sender<()>, JoinHandle<()>)>);

impl Maintenance {
    pub fn start(state: Arc<State>) -> StoreResult<Self> {
        let (stop, stopped) = mpsc::channel();
        let thread = std::thread::Builder::new().name("store".into()).spawn(move || state.maintain(&stopped));
        let thread = thread.map_err(|error| StoreError(format!("cannot start the store's thread: {error}")))?;
        Ok(Self(Some((stop, thread))))
    }
}

impl Drop for Maintenance {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            // A panic there has been logged already.
            let _ = thread.join();
        }
    }
}

impl State {
    fn maintain(&self, stop: &mpsc::Receiver<()>) {
        let Some(disk) = &self.disk else { return };
        let (stop_syncing, syncing_stopped) = mpsc::channel::<()>();
        // A fold can take seconds, and syncing must not wait for it.
        std::thread::scope(|scope| {
            scope.spawn(move || repeat(&syncing_stopped, "sync the journal", |_| disk.sync()));
            let mut folded = Ok(());
            repeat(stop, "fold the journal into the database, or save a snapshot", |round| {
                let retention = self.retention_time();
                if round.is_multiple_of(SYNCS_PER_SWEEP) {
                    metrics::live_counters(self.sweep(self.clock.now(), retention));
                }
                memory::release_unused();
                if folded.is_ok() || round.is_multiple_of(SYNCS_PER_RETRY) {
                    folded = disk.fold_if_due(&self.counters, retention).and_then(|()| self.snapshot_if_due());
                }
                folded.clone()
            });
            drop(stop_syncing);
        });
    }
}

/// Runs `task` every [`SYNC_EVERY`] until told to stop, and logs when it starts or stops failing.
fn repeat(stop: &mpsc::Receiver<()>, what: &str, mut task: impl FnMut(u32) -> StoreResult<()>) {
    let mut failing = false;
    let mut round = 0_u32;
    while stop.recv_timeout(SYNC_EVERY) == Err(RecvTimeoutError::Timeout) {
        let result = task(round).inspect_err(|_| metrics::store_error());
        match (&result, failing) {
            (Err(error), false) => tracing::error!(%error, "cannot {what}"),
            (Ok(()), true) => tracing::info!("can {what} again"),
            _ => {}
        }
        failing = result.is_err();
        round = round.wrapping_add(1);
    }
}
