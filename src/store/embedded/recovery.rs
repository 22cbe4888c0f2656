//! From the folder as the last run left it to a full memory and a new journal file.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use redb::ReadableTableMetadata;

use super::counters::Counters;
use super::database::{CELLS, Database};
use super::fold::{Batch, Changes};
use super::folder::{self, FORMAT_VERSION};
use super::journal::Journal;
use super::progress::{LARGEST_BATCH, commit, remove_segments, set_running, unfolded_segments};
use super::shutdown_state::load_cells;
use super::snapshot::{self, Snapshot};
use super::threads::both;
use crate::limit::Micros;
use crate::store::{Directory, StoreResult};

/// With how many records had to be read for it.
pub(super) type Loaded = (Directory, u64);

/// With a million customers each step takes a while, so they run side by side.
pub(super) fn recover(
    folder: &Path,
    version: Option<u32>,
    segments: &[u64],
    now: Micros,
) -> StoreResult<(Database, Arc<Journal>, Counters, Loaded)> {
    let batch = Batch::read(folder, &segments[..segments.len().min(LARGEST_BATCH)])?;
    let (database, (changes, snapshot)) =
        both(|| open_database(folder, version.is_some(), segments), || (batch.changes(), Snapshot::read(folder)));
    let database = database?;
    let (folded, unfolded) = unfolded_segments(folder, &database, segments)?;
    let next_number = unfolded.last().unwrap_or(&folded) + 1;
    // Unless a crash left files that were folded already.
    let changes = (unfolded == segments).then_some(changes).transpose()?;
    let recover_counters = || {
        // Folding takes longer than all the rest, so it is left to the background if it can be. A migration needs it,
        // a file that is cut short passes only as the last one, and on a full disk it is what frees space.
        let can_wait = version == Some(FORMAT_VERSION) && segments.len() <= LARGEST_BATCH && batch.is_full_size();
        let inheriting = (can_wait && changes.is_some()).then(|| Journal::create(folder, segments, next_number).ok());
        let (journal, changes) = match inheriting.flatten() {
            Some(journal) => (journal, changes),
            None => {
                fold(folder, &database, &unfolded, changes)?;
                remove_segments(folder, segments)?;
                (Journal::create(folder, &[], next_number)?, None)
            }
        };
        let journal = Arc::new(journal);
        let counters = Counters::new(Some(Arc::clone(&journal)));
        database.read(|transaction| {
            let cells = transaction.open_table(CELLS)?;
            counters.reserve(cells.len()?);
            load_cells(&cells, changes.iter().flat_map(Changes::latest), &counters, true, now)
        })?;
        StoreResult::Ok((journal, counters))
    };
    let (loaded, recovered) =
        both(|| database.read(|transaction| snapshot::load(transaction, snapshot)), recover_counters);
    let (journal, counters) = recovered?;
    Ok((database, journal, counters, loaded?))
}

/// `read_ahead` are the changes of the first batch.
fn fold(folder: &Path, database: &Database, segments: &[u64], mut read_ahead: Option<Changes>) -> StoreResult<()> {
    segments.chunks(LARGEST_BATCH).try_for_each(|numbers| {
        let commit =
            |changes: Changes| commit(database, changes, numbers, |transaction| set_running(transaction, false));
        match read_ahead.take() {
            Some(changes) => commit(changes),
            None => commit(Batch::read(folder, numbers)?.changes()?),
        }
    })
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
