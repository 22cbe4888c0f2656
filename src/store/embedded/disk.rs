//! Keeps memory, journal and database in step: at the start, while running, and at a clean stop.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use redb::{ReadableTable, WriteTransaction};

use super::cell::{Cell, CellKey};
use super::counters::Counters;
use super::database::{CELLS, Database, FOLDED_THROUGH, Failure, META, PARKED_CELLS, PARKED_REPLAYS, RUNNING, records};
use super::fold::{self, Changes};
use super::journal::Journal;
use super::replays::Replays;
use super::{folder, ledger};
use crate::limit::{DAY, HOUR, Micros};
use crate::store::{Directory, Replay, StoreResult, Table};

/// Folding several files at once writes each busy counter once. More would slow recovery.
const SEGMENTS_PER_FOLD: usize = 4;
/// Expired cells stay this long, so that a start with the wrong date does not destroy them.
const PURGE_AFTER: Micros = DAY;

pub(super) struct Disk {
    folder: PathBuf,
    pub database: Database,
    journal: Arc<Journal>,
    /// When to purge next. Its lock also keeps two folds apart.
    next_purge: Mutex<Micros>,
    _lock: File,
}

impl Disk {
    pub fn open(folder: &Path, replays: &Replays, now: Micros) -> StoreResult<(Self, Counters, Directory)> {
        let lock = folder::lock(folder)?;
        let segments = folder::segments(folder)?;
        let version = folder::format_version(folder)?;
        let database = open_database(folder, version.is_some(), &segments)?;
        // With many customers, keys and counters each take seconds.
        let (recovered, directory) = std::thread::scope(|scope| {
            let recovering = scope.spawn(|| recover(folder, &database, &segments, now));
            let directory = database.read(ledger::load_directory);
            (recovering.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), directory)
        });
        let ((journal, counters), directory) = (recovered?, directory?);
        database.write(|transaction| {
            set_running(transaction, true)?;
            Table::ALL.into_iter().try_for_each(|table| transaction.open_table(records(table)).map(drop))?;
            unpark(transaction, &counters, replays, now)?;
            ledger::load_grants(transaction, &counters, now)
        })?;
        // Last, so that after a failed start the release before can still open the store.
        if version.is_some_and(|version| version < folder::FORMAT_VERSION) {
            folder::mark_as_store(folder)?;
        }
        let disk = Self { folder: folder.into(), database, journal, next_purge: Mutex::new(now + HOUR), _lock: lock };
        Ok((disk, counters, directory))
    }

    pub fn sync(&self) -> StoreResult<()> {
        let synced = self.journal.sync();
        self.journal.prepare_spare().and(synced)
    }

    pub fn health(&self) -> StoreResult<()> {
        self.journal.health()
    }

    pub fn fold_if_due(&self, counters: &Counters, now: Micros) -> StoreResult<()> {
        // On a full disk, folding is what frees space.
        if self.journal.full_segments().len() >= SEGMENTS_PER_FOLD || self.health().is_err() {
            self.fold(counters, now)?;
        }
        Ok(())
    }

    pub fn checkpoint(&self, counters: &Counters, now: Micros) -> StoreResult<()> {
        self.journal.cut()?;
        self.fold(counters, now)
    }

    fn fold(&self, counters: &Counters, now: Micros) -> StoreResult<()> {
        let mut next_purge = self.next_purge.lock();
        for batch in self.journal.full_segments().chunks(SEGMENTS_PER_FOLD * 2) {
            let last = batch[batch.len() - 1];
            counters.leave_segments_through(last);
            fold_segments(&self.folder, &self.database, batch, |transaction| {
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
        fold_segments(&self.folder, &self.database, &unfolded, |transaction| {
            fold::purge(transaction, now - PURGE_AFTER)?;
            set_running(transaction, false)?;
            park(transaction, counters, replays, now)
        })?;
        self.database.close();
        remove_segments(&self.folder, &segments)
    }
}

fn open_database(folder: &Path, is_marked: bool, segments: &[u64]) -> StoreResult<Database> {
    let path = folder::database_path(folder);
    let is_empty = fs::metadata(&path).map_or(true, |file| file.len() == 0);
    if is_empty && (is_marked || !segments.is_empty()) {
        return Err(folder::damaged(&path, &"the file is missing or empty"));
    }
    let database = if is_empty { Database::create(&path)? } else { Database::open(&path)? };
    if !is_marked {
        database.create_tables()?;
        folder::mark_as_store(folder)?;
    }
    Ok(database)
}

/// Folds what the last run left, starts a new journal, and reads the durable counters.
fn recover(folder: &Path, database: &Database, segments: &[u64], now: Micros) -> StoreResult<(Arc<Journal>, Counters)> {
    let (folded, unfolded) = unfolded_segments(folder, database, segments)?;
    for batch in unfolded.chunks(SEGMENTS_PER_FOLD * 2) {
        fold_segments(folder, database, batch, |transaction| set_running(transaction, false))?;
    }
    remove_segments(folder, segments)?;
    let journal = Arc::new(Journal::create(folder, unfolded.last().unwrap_or(&folded) + 1)?);
    let counters = Counters::new(Some(Arc::clone(&journal)));
    database.read(|transaction| load_cells(&transaction.open_table(CELLS)?, &counters, true, now))?;
    Ok((journal, counters))
}

/// The number of the last journal file that the database includes, and those that follow it.
fn unfolded_segments(folder: &Path, database: &Database, segments: &[u64]) -> StoreResult<(u64, Vec<u64>)> {
    let (folded, was_running) = database.read(|transaction| {
        let meta = transaction.open_table(META)?;
        Ok((meta.get(FOLDED_THROUGH)?.map_or(0, |row| row.value()), meta.get(RUNNING)?.is_some()))
    })?;
    let unfolded: Vec<_> = segments.iter().copied().filter(|number| *number > folded).collect();
    let mut expected = (folded + 1..).take(unfolded.len().max(was_running.into()));
    match expected.find(|number| !unfolded.contains(number)) {
        Some(missing) => Err(folder::damaged(&folder::segment_path(folder, missing), &"the file is missing")),
        None => Ok((folded, unfolded)),
    }
}

/// One transaction takes in the files, and whatever `also` does.
fn fold_segments(
    folder: &Path,
    database: &Database,
    numbers: &[u64],
    also: impl FnOnce(&WriteTransaction) -> Result<(), Failure>,
) -> StoreResult<()> {
    let paths: Vec<_> = numbers.iter().map(|number| folder::segment_path(folder, *number)).collect();
    let contents = paths.iter().map(|path| fold::read_segment(path)).collect::<StoreResult<Vec<_>>>()?;
    // A file gets its full size before the next is made, so a shorter one was cut afterwards.
    for (path, bytes) in paths.iter().zip(&contents).rev().skip(1) {
        fold::check_length(path, bytes)?;
    }
    let mut changes = Changes::default();
    for (path, bytes) in paths.iter().zip(&contents) {
        changes.add_segment(path, bytes)?;
    }
    database.write(|transaction| {
        changes.apply(transaction)?;
        if let Some(last) = numbers.last() {
            transaction.open_table(META)?.insert(FOLDED_THROUGH, last)?;
        }
        also(transaction)
    })
}

fn set_running(transaction: &WriteTransaction, running: bool) -> Result<(), Failure> {
    let mut meta = transaction.open_table(META)?;
    if running { meta.insert(RUNNING, 1) } else { meta.remove(RUNNING) }?;
    Ok(())
}

fn remove_segments(folder: &Path, numbers: &[u64]) -> StoreResult<()> {
    let mut paths = numbers.iter().map(|number| folder::segment_path(folder, *number));
    paths.try_for_each(|path| fs::remove_file(&path).map_err(|error| folder::failed("remove", &path, &error)))
}

fn load_cells(
    table: &impl ReadableTable<&'static [u8], &'static [u8]>,
    counters: &Counters,
    durable: bool,
    now: Micros,
) -> Result<(), Failure> {
    for row in table.iter()? {
        let (key, cell) = row?;
        counters.restore(&postcard::from_bytes(key.value())?, &postcard::from_bytes(cell.value())?, durable, now);
    }
    Ok(())
}

/// Takes in what was parked, and drops it: a later crash must not bring that back.
fn unpark(transaction: &WriteTransaction, counters: &Counters, replays: &Replays, now: Micros) -> Result<(), Failure> {
    load_cells(&transaction.open_table(PARKED_CELLS)?, counters, false, now)?;
    for row in transaction.open_table(PARKED_REPLAYS)?.iter()? {
        let (_, parked) = row?;
        let (tenant, digest, expires, replay): (&str, [u8; 32], Micros, Replay) = postcard::from_bytes(parked.value())?;
        replays.keep(tenant, digest, expires, replay);
    }
    transaction.delete_table(PARKED_CELLS)?;
    transaction.delete_table(PARKED_REPLAYS)?;
    Ok(())
}

/// Writes down what the journal does not hold.
fn park(transaction: &WriteTransaction, counters: &Counters, replays: &Replays, now: Micros) -> Result<(), Failure> {
    let rewrite_durable = counters.journal_is_behind();
    if rewrite_durable {
        transaction.delete_table(CELLS)?;
    }
    for (table, durable) in [(CELLS, true), (PARKED_CELLS, false)] {
        let mut table = transaction.open_table(table)?;
        let write = |key: &CellKey, cell: &Cell| -> Result<(), Failure> {
            table.insert(&*postcard::to_stdvec(key)?, &*postcard::to_stdvec(cell)?)?;
            Ok(())
        };
        if !durable || rewrite_durable {
            counters.for_each_cell(durable, now, write)?;
        }
    }
    let mut table = transaction.open_table(PARKED_REPLAYS)?;
    for (index, (tenant, digest, expires, replay)) in (0..).zip(replays.all()) {
        table.insert(index, &*postcard::to_stdvec(&(tenant, digest, expires, &*replay))?)?;
    }
    Ok(())
}
