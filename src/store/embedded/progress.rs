//! Which journal files the database includes, and the transaction that adds more.

use std::fs;
use std::path::Path;

use redb::{ReadableTable, WriteTransaction};

use super::database::{Database, FOLDED_THROUGH, Failure, META, RUNNING};
use super::fold::Changes;
use super::folder;
use crate::store::StoreResult;

/// So many files are in memory at once.
pub(super) const LARGEST_BATCH: usize = 8;

/// The number of the last journal file that the database includes, and those that follow it.
pub(super) fn unfolded_segments(folder: &Path, database: &Database, segments: &[u64]) -> StoreResult<(u64, Vec<u64>)> {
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
pub(super) fn commit(
    database: &Database,
    changes: Changes,
    numbers: &[u64],
    also: impl FnOnce(&WriteTransaction) -> Result<(), Failure>,
) -> StoreResult<()> {
    database.write(|transaction| {
        changes.apply(transaction)?;
        if let Some(last) = numbers.last() {
            transaction.open_table(META)?.insert(FOLDED_THROUGH, last)?;
        }
        also(transaction)
    })
}

pub(super) fn set_running(transaction: &WriteTransaction, running: bool) -> Result<(), Failure> {
    let mut meta = transaction.open_table(META)?;
    if running { meta.insert(RUNNING, 1) } else { meta.remove(RUNNING) }?;
    Ok(())
}

pub(super) fn remove_segments(folder: &Path, numbers: &[u64]) -> StoreResult<()> {
    let mut paths = numbers.iter().map(|number| folder::segment_path(folder, *number));
    paths.try_for_each(|path| fs::remove_file(&path).map_err(|error| folder::failed("remove", &path, &error)))
}
