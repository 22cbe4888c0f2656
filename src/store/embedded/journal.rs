//! The journal: files of blocks, mapped into memory.
//!
//! A write is a copy into the page cache, which outlives the process, so it survives `kill -9`
//! without a system call. Each shard fills a block of its own, and so waits for no other.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arc_swap::{ArcSwap, ArcSwapOption};
use parking_lot::Mutex;

use super::cell::{Cell, CellKey};
use super::folder;
use super::segment::{Block, Segment};
use crate::store::{StoreError, StoreResult};

/// Once no further file can be made, decisions fail while this many blocks are still left. Those
/// serve the decisions that are under way, so none is written by half, and later corrections.
const RESERVED_BLOCKS: usize = 512;

/// A cell with a posting, and its subject.
pub(super) type Missed = (String, Vec<u8>);

pub(super) struct Journal {
    folder: PathBuf,
    active: ArcSwap<Segment>,
    /// Of the first file that this run has made.
    first_number: u64,
    others: Mutex<Others>,
    /// Held while a file is created, so that two are never given one number.
    creating: Mutex<()>,
    /// Why there is no room. Decisions then fail at once, and only the maintenance thread tries again.
    failure: ArcSwapOption<StoreError>,
    /// Spares each decision a look at `failure`.
    has_failed: AtomicBool,
    /// The postings for which not even the reserve had room.
    pub missed: Mutex<Vec<Missed>>,
}

#[derive(Default)]
struct Others {
    spare: Option<Arc<Segment>>,
    full: Vec<Arc<Segment>>,
}

impl Journal {
    /// `inherited` are the files of the last run that are still to be folded.
    pub fn create(folder: &Path, inherited: &[u64], first_number: u64) -> StoreResult<Self> {
        let full = inherited.iter().map(|number| Segment::inherit(folder, *number)).collect::<StoreResult<_>>()?;
        Ok(Self {
            folder: folder.into(),
            active: ArcSwap::new(Segment::create(folder, first_number)?),
            first_number,
            others: Mutex::new(Others { spare: None, full }),
            creating: Mutex::default(),
            failure: ArcSwapOption::empty(),
            has_failed: AtomicBool::new(false),
            missed: Mutex::default(),
        })
    }

    pub fn take_block(&self) -> StoreResult<Block> {
        loop {
            let segment = self.active.load_full();
            let (number, blocks_left) = (segment.number, segment.blocks_left());
            if blocks_left <= RESERVED_BLOCKS
                && self.health().is_ok()
                && let Err(error) = self.ensure_spare()
            {
                self.failure.store(Some(Arc::new(error)));
                self.has_failed.store(true, Ordering::Release);
            }
            if let Some(block) = segment.take_block() {
                return Ok(block);
            }
            self.health()?;
            self.move_past(number)?;
        }
    }

    /// Blocks only when 14 MiB of records came faster than the maintenance thread's round.
    fn ensure_spare(&self) -> StoreResult<()> {
        if self.others.lock().spare.is_some() { Ok(()) } else { self.prepare_spare() }
    }

    pub fn keep_missed(&self, key: &CellKey, cell: &Cell) {
        if let Some(bytes) = cell.posting().and_then(|_| postcard::to_stdvec(cell).ok()) {
            self.missed.lock().push((key.subject.into(), bytes));
        }
    }

    /// Makes the next file the active one, unless another thread has.
    fn move_past(&self, number: u64) -> StoreResult<()> {
        loop {
            let mut others = self.others.lock();
            if self.active.load().number > number {
                return Ok(());
            }
            if let Some(spare) = others.spare.take() {
                others.full.push(self.active.swap(spare));
                return Ok(());
            }
            drop(others);
            self.prepare_spare()?;
        }
    }

    pub fn prepare_spare(&self) -> StoreResult<()> {
        let _creating = self.creating.lock();
        if self.others.lock().spare.is_none() {
            let spare = Segment::create(&self.folder, self.active.load().number + 1)?;
            self.others.lock().spare = Some(spare);
        }
        self.has_failed.store(false, Ordering::Release);
        self.failure.store(None);
        Ok(())
    }

    /// Counts the active file as full, so that all written so far can be folded.
    pub fn cut(&self) -> StoreResult<()> {
        let active = self.active.load();
        if active.is_unused() { Ok(()) } else { self.move_past(active.number) }
    }

    pub fn sync(&self) -> StoreResult<()> {
        let mut segments = vec![self.active.load_full()];
        segments.extend(self.others.lock().full.iter().cloned());
        segments.iter().try_for_each(|segment| {
            let path = || folder::segment_path(&self.folder, segment.number);
            segment.sync().map_err(|error| folder::failed("sync", &path(), &error))
        })
    }

    /// The numbers of the files that hand out no more blocks, oldest first.
    pub fn full_segments(&self) -> Vec<u64> {
        self.others.lock().full.iter().map(|segment| segment.number).collect()
    }

    pub fn has_inherited_segments(&self) -> bool {
        self.others.lock().full.first().is_some_and(|segment| segment.number < self.first_number)
    }

    /// The full files and the active one.
    pub fn used_segments(&self) -> Vec<u64> {
        let others = self.others.lock();
        others.full.iter().map(|segment| segment.number).chain([self.active.load().number]).collect()
    }

    pub fn forget_through(&self, number: u64) {
        let forgotten: Vec<_> = self.others.lock().full.extract_if(.., |segment| segment.number <= number).collect();
        // Unmapping takes a while, so it happens outside the lock.
        drop(forgotten);
    }

    pub fn health(&self) -> StoreResult<()> {
        if !self.has_failed.load(Ordering::Acquire) {
            return Ok(());
        }
        self.failure.load().as_deref().map_or(Ok(()), |error| Err(error.clone()))
    }
}
