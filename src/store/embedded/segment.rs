//! One file of the journal, mapped into memory, and the blocks that it hands out.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering};

use bytes::Bytes;
use memmap2::{Mmap, MmapRaw};

use super::block::BLOCK;
use super::folder;
use crate::store::StoreResult;

pub(super) const SEGMENT_BYTES: usize = 16 << 20;
/// One sync may overtake a write that it did not see announced. The second saves it a fence.
const SYNCS_AFTER_A_WRITE: u8 = 2;

pub(super) struct Segment {
    pub number: u64,
    map: MmapRaw,
    blocks_taken: AtomicUsize,
    syncs_due: AtomicU8,
}

impl Segment {
    /// Claims the disk space up front: a mapped write to a full disk would end the process.
    pub fn create(folder: &Path, number: u64) -> StoreResult<Arc<Self>> {
        let path = folder::segment_path(folder, number);
        let create = || {
            let file = File::options().read(true).write(true).create(true).truncate(true).open(&path)?;
            allocate(&file)?;
            file.sync_all()?;
            folder::sync(folder)?;
            MmapRaw::map_raw(&file)
        };
        let map = create().map_err(|error| {
            let _ = fs::remove_file(&path);
            folder::failed("create", &path, &error)
        })?;
        Ok(Arc::new(Self { number, map, blocks_taken: AtomicUsize::new(0), syncs_due: AtomicU8::new(0) }))
    }

    /// One that the last run left, which may not have reached the disk yet.
    pub fn inherit(folder: &Path, number: u64) -> StoreResult<Arc<Self>> {
        let path = folder::segment_path(folder, number);
        let map = File::options().read(true).write(true).open(&path).and_then(|file| MmapRaw::map_raw(&file));
        let map = map.map_err(|error| folder::failed("open", &path, &error))?;
        Ok(Arc::new(Self { number, blocks_taken: (map.len() / BLOCK).into(), map, syncs_due: AtomicU8::new(1) }))
    }

    /// `None` once all are taken.
    pub fn take_block(self: Arc<Self>) -> Option<Block> {
        let start = self.blocks_taken.fetch_add(1, Ordering::Relaxed) * BLOCK;
        (start + BLOCK <= self.map.len()).then_some(Block { segment: self, start })
    }

    pub fn blocks_left(&self) -> usize {
        (self.map.len() / BLOCK).saturating_sub(self.blocks_taken.load(Ordering::Relaxed))
    }

    pub fn is_unused(&self) -> bool {
        self.blocks_taken.load(Ordering::Relaxed) == 0
    }

    pub fn sync(&self) -> io::Result<()> {
        if self.syncs_due.try_update(Ordering::SeqCst, Ordering::SeqCst, |due| due.checked_sub(1)).is_err() {
            return Ok(());
        }
        self.map.flush().inspect_err(|_| self.syncs_due.store(SYNCS_AFTER_A_WRITE, Ordering::Release))
    }
}

/// A file to which nothing more is written. Reading it instead would raise a fold's peak by 64 MiB.
#[expect(unsafe_code)]
pub(super) fn map_finished(file: &File) -> io::Result<Bytes> {
    // SAFETY: no shard holds a block of it, and the folder's lock keeps other processes out.
    let bytes = Bytes::from_owner(unsafe { Mmap::map(file) }?);
    Ok(bytes.slice(..bytes.len().min(SEGMENT_BYTES)))
}

#[cfg(target_os = "linux")]
fn allocate(file: &File) -> io::Result<()> {
    match rustix::fs::fallocate(file, rustix::fs::FallocateFlags::empty(), 0, SEGMENT_BYTES as u64) {
        Err(rustix::io::Errno::OPNOTSUPP) => write_zeros(file),
        result => Ok(result?),
    }
}

#[cfg(not(target_os = "linux"))]
use write_zeros as allocate;

fn write_zeros(mut file: &File) -> io::Result<()> {
    io::copy(&mut io::Read::take(io::repeat(0), SEGMENT_BYTES as u64), &mut file).map(drop)
}

/// Only its holder reads or writes this part of the map.
pub(super) struct Block {
    segment: Arc<Segment>,
    start: usize,
}

#[expect(unsafe_code)]
impl Block {
    pub fn segment_number(&self) -> u64 {
        self.segment.number
    }

    /// In its file.
    pub fn start(&self) -> usize {
        self.start
    }

    pub fn bytes(&self) -> &[u8] {
        // SAFETY: the block is inside the map, which `segment` keeps alive, and is handed out once.
        unsafe { std::slice::from_raw_parts(self.segment.map.as_ptr().add(self.start), BLOCK) }
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `bytes`.
        unsafe { std::slice::from_raw_parts_mut(self.segment.map.as_mut_ptr().add(self.start), BLOCK) }
    }

    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        self.bytes_mut()[offset..offset + bytes.len()].copy_from_slice(bytes);
        self.announce_write();
    }

    /// In one instruction, so that a crash leaves both bytes or neither.
    pub fn write_pair(&mut self, even_offset: usize, bytes: [u8; 2]) {
        let target = self.bytes_mut()[even_offset..even_offset + 2].as_mut_ptr().cast::<u16>();
        assert!(target.is_aligned());
        // SAFETY: it points at two aligned bytes of this block.
        unsafe { target.write_volatile(u16::from_ne_bytes(bytes)) };
        self.announce_write();
    }

    /// Reads first, so that threads do not fight over the cache line.
    fn announce_write(&self) {
        if self.segment.syncs_due.load(Ordering::Relaxed) < SYNCS_AFTER_A_WRITE {
            self.segment.syncs_due.store(SYNCS_AFTER_A_WRITE, Ordering::Release);
        }
    }
}
