//! Folds journal files into the database. Recovery and routine upkeep both go this way.

use std::collections::HashMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;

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

pub(super) fn read_segment(path: &Path) -> StoreResult<Vec<u8>> {
    let mut bytes = Vec::with_capacity(SEGMENT_BYTES);
    let read = File::open(path).and_then(|file| file.take(SEGMENT_BYTES as u64).read_to_end(&mut bytes));
    read.map(|_| bytes).map_err(|error| folder::failed("read", path, &error))
}

/// A file that ends within a block has a torn tail. One that ends between blocks, with no unused
/// one to show that nothing followed, is what an interrupted copy leaves.
pub(super) fn check_length(path: &Path, bytes: &[u8]) -> StoreResult<()> {
    if bytes.len() == SEGMENT_BYTES || bytes.ends_with(&UNUSED) {
        return Ok(());
    }
    if bytes.len().is_multiple_of(BLOCK) {
        return Err(folder::damaged(path, &format!("it is cut off after {} bytes", bytes.len())));
    }
    tracing::warn!(file = %path.display(), "a journal file is cut short; any usage past its end is lost");
    Ok(())
}

/// The last cell written under each key.
#[derive(Default)]
pub(super) struct Changes<'a> {
    latest: HashMap<&'a [u8], Record<'a>, foldhash::fast::RandomState>,
    /// Monthly cells that were the last of their day or period, oldest first.
    closing: Vec<Record<'a>>,
}

impl<'a> Changes<'a> {
    pub fn add_segment(&mut self, path: &Path, bytes: &'a [u8]) -> StoreResult<()> {
        for (index, block) in bytes.chunks(BLOCK).enumerate().filter(|(_, block)| *block != UNUSED) {
            match block::read(block, |record| self.add(record)) {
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

    fn add(&mut self, record: Record<'a>) {
        let billed_day = |cell| match postcard::from_bytes(cell) {
            Ok(Cell { expires, content: Content::Window { billing: Some(billing), .. } }) => {
                Some((expires, billing.day))
            }
            _ => None,
        };
        if let Some(former) = self.latest.insert(record.key, record)
            && billed_day(former.cell).is_some_and(|day| Some(day) != billed_day(record.cell))
        {
            self.closing.push(former);
        }
    }

    pub fn apply(self, transaction: &WriteTransaction) -> Result<(), Failure> {
        let mut latest: Vec<_> = self.latest.into_values().collect();
        // A B-tree takes its keys far quicker in order.
        latest.sort_unstable_by_key(|record| record.key);
        let mut cells = transaction.open_table(CELLS)?;
        let mut space = [0; LONGEST_RECORD];
        for record in &latest {
            match whole_cell(record)? {
                Cell { content: Content::Deleted, .. } => cells.remove(record.key)?,
                cell => cells.insert(record.key, &*postcard::to_slice(&cell, &mut space)?)?,
            };
        }
        let mut history = transaction.open_table(HISTORY)?;
        for record in self.closing.iter().chain(&latest) {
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
