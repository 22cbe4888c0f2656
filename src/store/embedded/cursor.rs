//! One shard's way into the journal.
//!
//! A busy window is counted in the tally of its last record, so the journal grows with the number
//! of counters far more than with the number of requests.

use super::block::{self, BLOCK, Draft, HEAD};
use super::journal::Journal;
use super::segment::{Block, SEGMENT_BYTES};
use crate::store::StoreResult;

/// Each sync makes the next write to a block a page fault, so only a few stay open.
const OPEN_BLOCKS: usize = 4;

/// Where in its file a counter's last record starts. It is only a hint, and is checked on each use.
pub(super) struct Place<'r>(pub &'r mut [u8]);

impl Place<'_> {
    /// Enough for a file of 16 MiB.
    pub const SIZE: usize = 3;
    /// The last byte of a file, where no record can start.
    pub const NONE: &'static [u8] = &[u8::MAX; Place::SIZE];

    fn get(&self) -> usize {
        u32::from_le_bytes([self.0[0], self.0[1], self.0[2], 0]) as usize
    }

    fn set(&mut self, place: usize) {
        self.0.copy_from_slice(&place.to_le_bytes()[..Self::SIZE]);
    }

    pub fn forget(&mut self) {
        self.0.copy_from_slice(Self::NONE);
    }
}

const _: () = assert!(SEGMENT_BYTES == 1 << (8 * Place::SIZE));

#[derive(Default)]
pub(super) struct Cursor {
    /// All of one file, the newest first. Only that one takes more records.
    blocks: [Option<Block>; OPEN_BLOCKS],
    /// How much of the newest is left.
    room: usize,
}

impl Cursor {
    pub fn write(&mut self, journal: &Journal, draft: Draft, place: &mut Place) -> StoreResult<()> {
        let (start, offset) = (place.get() / BLOCK * BLOCK, place.get() % BLOCK);
        if let Some(block) = self.blocks.iter_mut().flatten().find(|block| block.start() == start)
            && let Some((offset, tally)) = draft.tally_for(block.bytes(), offset)
        {
            block.write_pair(offset, tally);
            return Ok(());
        }
        if self.room < draft.size() + HEAD {
            self.start_block(journal)?;
        }
        if let Some(block) = &mut self.blocks[0] {
            let offset = BLOCK - self.room;
            let record = draft.seal(offset);
            block.write(offset, record);
            self.room -= record.len();
            place.set(block.start() + offset);
        }
        Ok(())
    }

    /// The open blocks stay if it fails, so that a decision can still be undone in them.
    fn start_block(&mut self, journal: &Journal) -> StoreResult<()> {
        if let (Some(full), room @ 1..) = (&mut self.blocks[0], std::mem::take(&mut self.room)) {
            full.write(BLOCK - room, &block::end_mark());
        }
        let block = journal.take_block()?;
        self.leave_segments_through(block.segment_number() - 1);
        self.blocks.rotate_right(1);
        (self.blocks[0], self.room) = (Some(block), BLOCK);
        Ok(())
    }

    /// Nothing more is written to those files.
    pub fn leave_segments_through(&mut self, number: u64) {
        if self.blocks[0].as_ref().is_some_and(|block| block.segment_number() <= number) {
            *self = Self::default();
        }
    }
}
