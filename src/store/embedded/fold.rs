//! Folds journal files into the database. Recovery and routine maintenance both go this way.

use std::fs::File;
use std::hash::BuildHasher;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use redb::WriteTransaction;

use super::block::{self, BLOCK, LONGEST_RECORD, Record};
use super::cell::{Cell, CellKey, Content};
use super::database::{CELLS, Failure};
use super::ledger::Ledger;
use super::segment::{self, SEGMENT_BYTES};
use super::{folder, migration};
use crate::limit::Micros;
use crate::store::StoreResult;

static UNUSED: [u8; BLOCK] = [0; BLOCK];

/// Journal files in a row.
pub(super) struct Batch(Vec<(PathBuf, Bytes)>);

impl Batch {
    pub fn read(folder: &Path, numbers: &[u64]) -> StoreResult<Self> {
        Self::of(folder, numbers, |file| {
            let mut bytes = Vec::with_capacity(SEGMENT_BYTES);
            file.take(SEGMENT_BYTES as u64).read_to_end(&mut bytes).map(|_| bytes.into())
        })
    }

    /// Takes no memory beyond the system's cache. Only for files that the journal has had mapped, and has left.
    pub fn map(folder: &Path, numbers: &[u64]) -> StoreResult<Self> {
        Self::of(folder, numbers, |file| segment::map_finished(&file))
    }

    fn of(folder: &Path, numbers: &[u64], load: impl Fn(File) -> io::Result<Bytes>) -> StoreResult<Self> {
        let load = |path: PathBuf| match File::open(&path).and_then(&load) {
            Ok(bytes) => Ok((path, bytes)),
            Err(error) => Err(folder::failed("read", &path, &error)),
        };
        numbers.iter().map(|number| load(folder::segment_path(folder, *number))).collect::<StoreResult<_>>().map(Self)
    }

    pub fn is_full_size(&self) -> bool {
        self.0.iter().all(|(_, bytes)| bytes.len() == SEGMENT_BYTES)
    }

    pub fn changes(&self) -> StoreResult<Changes<'_>> {
        // A file gets its full size before the next is made, so a shorter one was cut afterwards.
        self.0.iter().rev().skip(1).try_for_each(|(path, bytes)| check_length(path, bytes))?;
        let mut all = Vec::new();
        self.0.iter().try_for_each(|(path, bytes)| read_records(path, bytes, |record| all.push(record)))?;
        let (hasher, mut seen) = (RandomState::default(), HashTable::<u32>::with_capacity(all.len()));
        let is_the_latest = |number: &u32| {
            let key_of = |number: &u32| all[*number as usize].key();
            let hash = |number: &u32| hasher.hash_one(key_of(number));
            let is_new = seen.find(hash(number), |other| key_of(other) == key_of(number)).is_none();
            is_new.then(|| seen.insert_unique(hash(number), *number, hash)).is_some()
        };
        let latest = in_order((0..all.len() as u32).rev().filter(is_the_latest), |number| all[number as usize].key());
        Ok(Changes { all, latest })
    }
}

/// Sorts numbers by their text, and then by themselves. A B-tree takes its keys far quicker in order.
fn in_order<'a>(numbers: impl Iterator<Item = u32>, text: impl Fn(u32) -> &'a [u8]) -> Vec<u32> {
    // The copied start spares most cache misses.
    let start = |text: &[u8]| {
        let (mut start, length) = ([0; 16], text.len().min(16));
        start[..length].copy_from_slice(&text[..length]);
        start
    };
    let mut sorted = Vec::with_capacity(numbers.size_hint().1.unwrap_or(0));
    sorted.extend(numbers.map(|number| (start(text(number)), number)));
    sorted.sort_unstable_by_key(|(start, number)| (u128::from_be_bytes(*start), *number));
    sorted.chunk_by_mut(|a, b| a.0 == b.0).for_each(|alike| alike.sort_by_key(|(_, number)| text(*number)));
    sorted.iter().map(|(_, number)| *number).collect()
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

pub(super) struct Changes<'a> {
    /// Oldest first.
    all: Vec<Record<'a>>,
    /// The numbers of the last record under each key, by key.
    latest: Vec<u32>,
}

impl<'a> Changes<'a> {
    /// The last record under each key, by key.
    pub fn latest(&self) -> impl Iterator<Item = Record<'a>> {
        self.latest.iter().map(|number| self.all[*number as usize])
    }

    pub fn apply(self, transaction: &WriteTransaction) -> Result<(), Failure> {
        let mut cells = transaction.open_table(CELLS)?;
        let mut space = [0; LONGEST_RECORD];
        for record in self.latest() {
            match record.cell()? {
                Cell { content: Content::Deleted, .. } => cells.remove(record.key())?,
                cell => cells.insert(record.key(), &*postcard::to_slice(&cell.without_posting(), &mut space)?)?,
            };
        }
        let billed = (0..self.all.len() as u32).filter(|number| is_billed(self.all[*number as usize]));
        // A key starts with its subject.
        let subject = |number: u32| postcard::from_bytes(self.all[number as usize].key()).unwrap_or_default();
        let mut ledger = Ledger::open(transaction)?;
        for record in in_order(billed, subject).into_iter().map(|number| self.all[number as usize]) {
            let (key, cell): (CellKey, _) = (postcard::from_bytes(record.key())?, record.cell()?);
            ledger.post(key.subject, &cell)?;
            migration::add_to_history(transaction, key.subject, &cell)?;
        }
        ledger.save()
    }
}

/// Whether the ledger needs it.
fn is_billed(record: Record) -> bool {
    let content = record.cell().map(|cell| cell.content);
    matches!(content, Ok(Content::Period { posting: Some(_), .. } | Content::Window { history: Some(_), .. }))
}

/// Deletes the cells that count for nothing since `idle_since`, and lines past their time.
pub(super) fn purge(transaction: &WriteTransaction, idle_since: Micros) -> Result<(), Failure> {
    let live = |cell: &[u8]| postcard::from_bytes::<Cell>(cell).ok().is_none_or(|cell| cell.expires > idle_since);
    transaction.open_table(CELLS)?.retain(|_, cell| live(cell))?;
    Ledger::open(transaction)?.purge(idle_since)
}
