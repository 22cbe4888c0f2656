//! Keeps memory, journal and database in step: at the start, while running, and at a clean stop.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use redb::{ReadTransaction, WriteTransaction};

use super::counters::Counters;
use super::database::{Database, Failure, GRANTS, records};
use super::fold::Batch;
use super::journal::{Journal, Missed};
use super::ledger::Ledger;
use super::progress::{LARGEST_BATCH, commit, remove_segments, set_running, unfolded_segments};
use super::recovery::{Loaded, recover};
use super::replays::Replays;
use super::shutdown_state;
use super::{fold, folder, grants, migration};
use crate::limit::{DAY, HOUR, Micros};
use crate::store::{StoreResult, Table};

/// Folding several files at once writes each busy counter once. More would slow recovery.
const SEGMENTS_PER_FOLD: usize = 4;
/// Expired cells stay this long, so that a start with the wrong date does not destroy them.
const PURGE_AFTER: Micros = DAY;

pub(super) struct Disk {
    pub folder: PathBuf,
    pub database: Database,
    journal: Arc<Journal>,
    /// When to purge next. Its lock also keeps two folds apart.
    next_purge: Mutex<Micros>,
    _lock: File,
}

impl Disk {
    pub fn open(folder: &Path, replays: &Replays, now: Micros) -> StoreResult<(Self, Counters, Loaded)> {
        let lock = folder::lock(folder)?;
        let segments = folder::segments(folder)?;
        let version = folder::format_version(folder)?;
        let (database, journal, counters, directory) = recover(folder, version, &segments, now)?;
        let missed_packs = database.write(|transaction| {
            set_running(transaction, true)?;
            Table::ALL.into_iter().try_for_each(|table| transaction.open_table(records(table)).map(drop))?;
            shutdown_state::restore(transaction, &counters, replays, now)?;
            Ledger::open(transaction)?;
            migration::move_history_to_ledger(transaction)?;
            grants::load(&transaction.open_table(GRANTS)?, &counters, now)?;
            grants::load_packs(transaction, &counters)
        })?;
        let disk = Self { folder: folder.into(), database, journal, next_purge: Mutex::new(now + HOUR), _lock: lock };
        if !missed_packs.is_empty() {
            // Otherwise the journal's older cells would later replace these.
            disk.fold(&counters, now)?;
            disk.database.write(|transaction| grants::save_packs(transaction, &missed_packs))?;
        }
        // Last, so that after a failed start the release before can still open the store.
        if version.is_some_and(|version| version < folder::FORMAT_VERSION) {
            folder::mark_as_store(folder)?;
        }
        Ok((disk, counters, directory))
    }

    pub fn sync(&self) -> StoreResult<()> {
        let synced = self.journal.sync();
        self.journal.prepare_spare().and(synced)
    }

    pub fn health(&self) -> StoreResult<()> {
        self.journal.health()
    }

    /// On a full disk the ledger is read from a copy with the journal folded in, and the database stays behind that.
    pub fn has_the_last_reading(&self) -> bool {
        self.health().is_ok() && !self.journal.has_inherited_segments()
    }

    pub fn fold_if_due(&self, counters: &Counters, now: Micros) -> StoreResult<()> {
        // On a full disk, folding is what frees space.
        if self.journal.full_segments().len() >= SEGMENTS_PER_FOLD
            || self.health().is_err()
            || self.journal.has_inherited_segments()
        {
            self.fold(counters, now)?;
        } else if !self.journal.missed.lock().is_empty() {
            self.checkpoint(counters, now)?;
        }
        Ok(())
    }

    pub fn checkpoint(&self, counters: &Counters, now: Micros) -> StoreResult<()> {
        let missed = self.journal.missed.lock().len();
        counters.cut_journal()?;
        self.fold(counters, now)?;
        // After the journal's postings, which came first.
        let _folding = self.next_purge.lock();
        let missed: Vec<_> = self.journal.missed.lock().iter().take(missed).cloned().collect();
        if !missed.is_empty() {
            self.database.write(|transaction| post_missed(transaction, &missed))?;
            self.journal.missed.lock().drain(..missed.len());
        }
        Ok(())
    }

    /// Reads the database with the whole journal folded in, even if the disk has no room for that.
    pub fn read_folded<T>(
        &self,
        counters: &Counters,
        now: Micros,
        query: impl FnOnce(&ReadTransaction) -> Result<T, Failure>,
    ) -> StoreResult<T> {
        if self.checkpoint(counters, now).is_ok() {
            return self.database.read(query);
        }
        let _folding = self.next_purge.lock();
        self.database.with_scratch_copy(|copy| {
            let (_, unfolded) = unfolded_segments(&self.folder, copy, &self.journal.used_segments())?;
            for numbers in unfolded.chunks(LARGEST_BATCH) {
                let batch = counters.with_all_locked(|| Batch::read(&self.folder, numbers))?;
                commit(copy, batch.changes()?, numbers, |_| Ok(()))?;
            }
            let missed = self.journal.missed.lock().clone();
            copy.write(|transaction| post_missed(transaction, &missed))?;
            copy.read(query)
        })
    }

    fn fold(&self, counters: &Counters, now: Micros) -> StoreResult<()> {
        let mut next_purge = self.next_purge.lock();
        for batch in self.journal.full_segments().chunks(LARGEST_BATCH) {
            let last = batch[batch.len() - 1];
            counters.leave_segments_through(last);
            commit(&self.database, Batch::map(&self.folder, batch)?.changes()?, batch, |transaction| {
                if now >= *next_purge {
                    *next_purge = now + HOUR;
                    fold::purge(transaction, now - PURGE_AFTER)?;
                }
                Ok(())
            })?;
            self.journal.forget_through(last);
            remove_segments(&self.folder, batch)?;
        }
        Ok(())
    }

    pub fn close(&self, counters: &Counters, replays: &Replays, now: Micros) -> StoreResult<()> {
        let _folding = self.next_purge.lock();
        self.journal.sync()?;
        let segments = folder::segments(&self.folder)?;
        let (_, unfolded) = unfolded_segments(&self.folder, &self.database, &segments)?;
        commit(&self.database, Batch::read(&self.folder, &unfolded)?.changes()?, &unfolded, |transaction| {
            fold::purge(transaction, now - PURGE_AFTER)?;
            post_missed(transaction, &self.journal.missed.lock())?;
            set_running(transaction, false)?;
            shutdown_state::save(transaction, counters, replays, now)
        })?;
        self.database.close();
        remove_segments(&self.folder, &segments)
    }
}

fn post_missed(transaction: &WriteTransaction, missed: &[Missed]) -> Result<(), Failure> {
    let mut ledger = Ledger::open(transaction)?;
    missed.iter().try_for_each(|(subject, cell)| ledger.post(subject, &postcard::from_bytes(cell)?))?;
    ledger.save()
}
