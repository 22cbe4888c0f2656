//! Folds journal files into the database. Recovery and routine upkeep both go this way.

use std::collections::HashMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use foldhash::fast::RandomState;
use redb::WriteTransaction;

use super::block::{self, BLOCK, LONGEST_RECORD, Record};
use super::cell::{Cell, CellKey, Content};
use super::database::{CELLS, Failure, HISTORY};
use super::folder;
use super::segment::SEGMENT_BYTES;
use crate::limit::{LARGEST_MAX, Micros, month_of};
use crate::store::StoreResult;

/// The current month and the twelve before it.
const MONTHS_KEPT: u32 = 13;

static UNUSED: [u8; BLOCK] = [0; BLOCK];

/// Journal files in a row, as they were read.
pub(super) struct Batch(Vec<(PathBuf, Vec<u8>)>);

impl Batch {
    pub fn read(folder: &Path, numbers: &[u64]) -> StoreResult<Self> {
        let paths = numbers.iter().map(|number| folder::segment_path(folder, *number));
        paths.map(|path| read_segment(&path).map(|bytes| (path, bytes))).collect::<StoreResult<_>>().map(Self)
    }

    pub fn changes(&self) -> StoreResult<Changes<'_>> {
        // A file gets its full size before the next is made, so a shorter one was cut afterwards.
        self.0.iter().rev().skip(1).try_for_each(|(path, bytes)| check_length(path, bytes))?;
        let (mut latest, mut closing) = (HashMap::<_, Record, RandomState>::default(), Vec::new());
        for (path, bytes) in &self.0 {
            read_records(path, bytes, |record| {
                let former = latest.insert(record.key, record);
                closing.extend(former.filter(|former| closes_a_day(former, &record)));
            })?;
        }
        let mut latest: Vec<_> = latest.into_values().collect();
        // A B-tree takes its keys far quicker in order. The copied start spares most cache misses.
        latest.sort_by_cached_key(|record| (start_of(record.key), record.key));
        Ok(Changes { latest, closing })
    }
}

fn read_segment(path: &Path) -> StoreResult<Vec<u8>> {
    let mut bytes = Vec::with_capacity(SEGMENT_BYTES);
    let read = File::open(path).and_then(|file| file.take(SEGMENT_BYTES as u64).read_to_end(&mut bytes));
    read.map(|_| bytes).map_err(|error| folder::failed("read", path, &error))
}

/// A file that ends within a block has a torn tail. One that ends between blocks, with no unused
/// one to show that nothing followed, is what an interrupted copy leaves.
fn check_length(path: &Path, bytes: &[u8]) -> StoreResult<()> {
    if bytes.len() == SEGMENT_BYTES || bytes.ends_with(&UNUSED) {
        return Ok(());
    }
    if bytes.len().is_multiple_of(BLOCK) {
        return Err(folder::damaged(path, &format!("it is cut off after {} bytes", bytes.len())));
    }
    tracing::warn!(file = %path.display(), "a journal file is cut short; any usage past its end is lost");
    Ok(())
}

fn read_records<'a>(path: &Path, bytes: &'a [u8], mut found: impl FnMut(Record<'a>)) -> StoreResult<()> {
    for (index, block) in bytes.chunks(BLOCK).enumerate().filter(|(_, block)| *block != UNUSED) {
        match block::read(block, &mut found) {
            Ok(false) => {}
            Ok(true) => tracing::warn!(file = %path.display(), "skipped a record that a crash left unfinished"),
            Err(damage) => {
                let cause = format!("the record at byte {} fails its checksum", index * BLOCK + damage.offset);
                return Err(folder::damaged(path, &cause));
            }
        }
    }
    Ok(())
}

/// Whether a monthly cell was the last of its day or period.
fn closes_a_day(record: &Record, next: &Record) -> bool {
    let billed_day = |cell| match postcard::from_bytes(cell) {
        Ok(Cell { expires, content: Content::Window { billing: Some(billing), .. } }) => Some((expires, billing.day)),
        _ => None,
    };
    billed_day(record.cell).is_some_and(|day| Some(day) != billed_day(next.cell))
}

fn start_of(key: &[u8]) -> u128 {
    let (mut start, length) = ([0; 16], key.len().min(16));
    start[..length].copy_from_slice(&key[..length]);
    u128::from_be_bytes(start)
}

pub(super) struct Changes<'a> {
    /// The last cell written under each key.
    latest: Vec<Record<'a>>,
    /// Earlier ones that the history needs, oldest first.
    closing: Vec<Record<'a>>,
}

impl Changes<'_> {
    pub fn apply(self, transaction: &WriteTransaction) -> Result<(), Failure> {
        let mut cells = transaction.open_table(CELLS)?;
        let mut space = [0; LONGEST_RECORD];
        for record in &self.latest {
            match whole_cell(record)? {
                Cell { content: Content::Deleted, .. } => cells.remove(record.key)?,
                cell => cells.insert(record.key, &*postcard::to_slice(&cell, &mut space)?)?,
            };
        }
        let mut history = transaction.open_table(HISTORY)?;
        for record in self.closing.iter().chain(&self.latest) {
            if let Cell { expires, content: Content::Window { used, granted, billing: Some(billing) } } =
                whole_cell(record)?
            {
                let subject = postcard::from_bytes::<CellKey>(record.key)?.subject;
                // A monthly period always ends in the month after the one in which it starts.
                let month = month_of(expires).saturating_sub(1);
                let max = billing.max.map(|max| (max + granted).min(LARGEST_MAX));
                history.insert((month, subject, billing.limit, expires, billing.day), (billing.plan, used, max))?;
            }
        }
        Ok(())
    }
}

fn whole_cell<'a>(record: &Record<'a>) -> postcard::Result<Cell<'a>> {
    postcard::from_bytes::<Cell>(record.cell).map(|cell| cell.with_tally(record.tally))
}

/// Deletes the cells that count for nothing since `idle_since`, and history past its time.
pub(super) fn purge(transaction: &WriteTransaction, idle_since: Micros) -> Result<(), Failure> {
    let live = |cell: &[u8]| postcard::from_bytes::<Cell>(cell).ok().is_none_or(|cell| cell.expires > idle_since);
    transaction.open_table(CELLS)?.retain(|_, cell| live(cell))?;
    let first_kept = month_of(idle_since).saturating_sub(MONTHS_KEPT - 1);
    transaction.open_table(HISTORY)?.retain_in(..(first_kept, "", "", 0, 0), |_, _| false)?;
    Ok(())
}
