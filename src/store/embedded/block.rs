//! The records in one block of the journal.
//!
//! A record is a CRC-32 of the rest of it, the lengths of its key and its cell (little-endian,
//! two bytes each), and then those two. Zeros follow the last record. A block that is left gets
//! an empty record at its end, so that damage to its last real one cannot pass for a torn write.
//!
//! From format 2 on, a window's record has a tally: the lowest byte of its count, and that byte
//! inverted. They follow at the next even offset, outside the checksum, and the top bit of the
//! key's length announces them. One write of both counts a request, and no crash can tear it.

use super::cell::{Cell, CellKey};
use crate::store::arena::bytes_at;

pub(super) const BLOCK: usize = 4096;
pub(super) const HEAD: usize = 8;
/// Room for the longest tenant, user and hold id together.
pub(super) const LONGEST_RECORD: usize = 1024;
const CHECKSUM: usize = 4;
const HAS_TALLY: u16 = 1 << 15;
/// With the byte that may pad it.
const LONGEST_TALLY: usize = 3;
/// The unit in which a disk writes all or nothing.
const SECTOR: usize = 512;

/// A record on its way to a block.
pub(super) struct Draft<'s> {
    space: &'s mut [u8; LONGEST_RECORD],
    /// Without the tally.
    length: usize,
    /// Without a posting's `since` too, which is the start of all that a tally counts.
    compared_length: usize,
    tally: Option<u8>,
}

impl<'s> Draft<'s> {
    /// `space` holds zeros. `None` if the record does not fit there.
    pub fn new(key: &CellKey, cell: Cell, space: &'s mut [u8; LONGEST_RECORD]) -> Option<Self> {
        let (cell, tally) = cell.split_tally();
        let room = &mut space[HEAD..LONGEST_RECORD - LONGEST_TALLY];
        let key_length = postcard::to_slice(key, room).ok()?.len();
        let cell_length = postcard::to_slice(&cell, &mut room[key_length..]).ok()?.len();
        let flag = if tally.is_some() { HAS_TALLY } else { 0 };
        space[4..6].copy_from_slice(&(key_length as u16 | flag).to_le_bytes());
        space[6..8].copy_from_slice(&(cell_length as u16).to_le_bytes());
        let length = HEAD + key_length + cell_length;
        let compared_length = length - cell.posting().map_or(0, |posting| posting.since.len());
        Some(Self { space, length, compared_length, tally })
    }

    /// The most that it takes, wherever it starts.
    pub fn size(&self) -> usize {
        self.length + LONGEST_TALLY
    }

    /// If the record at `offset` is this one but for its tally: where to write what.
    pub fn tally_for(&self, block: &[u8], offset: usize) -> Option<(usize, [u8; 2])> {
        let tally = self.tally?;
        let is_same =
            block.get(offset + CHECKSUM..offset + self.compared_length)? == &self.space[CHECKSUM..self.compared_length];
        is_same.then_some(((offset + self.length).next_multiple_of(2), [tally, !tally]))
    }

    /// The bytes to write at `offset`.
    pub fn seal(self, offset: usize) -> &'s [u8] {
        let checksum = crc32fast::hash(&self.space[CHECKSUM..self.length]);
        self.space[..CHECKSUM].copy_from_slice(&checksum.to_le_bytes());
        let Some(tally) = self.tally else { return &self.space[..self.length] };
        let start = (offset + self.length).next_multiple_of(2) - offset;
        self.space[start..start + 2].copy_from_slice(&[tally, !tally]);
        &self.space[..start + 2]
    }
}

/// The bytes of a record that has passed its checks. A fold holds a million of these, so it is only a slice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Record<'a>(&'a [u8]);

impl<'a> Record<'a> {
    pub fn key(self) -> &'a [u8] {
        &self.0[HEAD..][..usize::from(u16::from_le_bytes(bytes_at(self.0, 4)) & !HAS_TALLY)]
    }

    /// With its tally added.
    pub fn cell(self) -> postcard::Result<Cell<'a>> {
        let cell = &self.0[HEAD + self.key().len()..];
        let (cell, rest) = cell.split_at(u16::from_le_bytes(bytes_at(self.0, 6)).into());
        let tally = rest.last_chunk().map_or(0, |[tally, _]| *tally);
        postcard::from_bytes::<Cell>(cell).map(|cell| cell.with_tally(tally))
    }
}

pub(super) fn end_mark() -> [u8; HEAD] {
    u64::from(crc32fast::hash(&[0; 4])).to_le_bytes()
}

/// A block that holds something which no crash could have left.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Damaged {
    pub offset: usize,
}

/// Hands each record to `found`, and says whether a torn one was skipped.
pub(super) fn read<'a>(block: &'a [u8], mut found: impl FnMut(Record<'a>)) -> Result<bool, Damaged> {
    let end = block.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
    let mut torn = false;
    let mut offset = 0;
    while offset < end {
        if let Some((record, record_end)) = record_at(block, offset) {
            offset = record_end;
            if !record.key().is_empty() {
                found(record);
            }
            continue;
        }
        let next = (offset + 1..end).find(|next| record_at(block, *next).is_some());
        let gap_end = next.unwrap_or(end);
        let cut_by_kill = next.is_none() && gap_end - offset <= LONGEST_RECORD;
        // A record that starts with zeros is whole even where a lost sector held those.
        let zeros_after = next.map_or(0, |next| block[next..].iter().take_while(|byte| **byte == 0).count());
        if !cut_by_kill && !lacks_a_sector(block, offset, gap_end + zeros_after) {
            return Err(Damaged { offset });
        }
        torn = true;
        offset = gap_end;
    }
    Ok(torn)
}

/// After power loss a sector may be as it was before, with zeros where the next one goes on.
fn lacks_a_sector(block: &[u8], from: usize, to: usize) -> bool {
    let mut boundaries = ((from + 1).next_multiple_of(SECTOR)..=to).step_by(SECTOR);
    boundaries.any(|boundary| block[(boundary - 4).max(from)..boundary].iter().all(|byte| *byte == 0))
}

/// The record that starts at `offset`, and where it ends.
fn record_at(block: &[u8], offset: usize) -> Option<(Record<'_>, usize)> {
    let (checksum, rest) = block.get(offset..)?.split_first_chunk::<CHECKSUM>()?;
    let [key_low, key_high, cell_low, cell_high] = *rest.first_chunk()?;
    let flagged_length = u16::from_le_bytes([key_low, key_high]);
    let key_length = usize::from(flagged_length & !HAS_TALLY);
    let end = offset + HEAD + key_length + usize::from(u16::from_le_bytes([cell_low, cell_high]));
    if crc32fast::hash(block.get(offset + CHECKSUM..end)?) != u32::from_le_bytes(*checksum) {
        return None;
    }
    if flagged_length & HAS_TALLY == 0 {
        return Some((Record(&block[offset..end]), end));
    }
    let tally_end = end.next_multiple_of(2) + 2;
    match *block.get(end..tally_end)? {
        [tally, inverse] | [0, tally, inverse] if tally == !inverse => {
            Some((Record(&block[offset..tally_end]), tally_end))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::super::cell::{Content, Part};
    use super::*;
    use crate::config::LONGEST_ID;
    use crate::store::Subject;

    const KEY: CellKey = CellKey { subject: "acme", series: [7; 8], part: Part::Whole };

    fn window(used: u64) -> Cell<'static> {
        Cell { expires: 1 << 50, content: Content::Window { used, granted: 0, history: None } }
    }

    /// A block of `count` records, with and without a tally, and where each ends.
    fn written(count: usize) -> (Vec<u8>, Vec<usize>) {
        let (mut block, mut ends) = (Vec::new(), Vec::new());
        for index in 0..count {
            let id = format!("job-{index}");
            let (part, cell) =
                if index % 3 == 0 { Cell::hold(&id, Some(1 << 50)) } else { (Part::Whole, window(index as u64 * 37)) };
            let mut space = [0; LONGEST_RECORD];
            block.extend(Draft::new(&CellKey { part, ..KEY }, cell, &mut space).unwrap().seal(block.len()));
            ends.push(block.len());
        }
        block.resize(block.len().next_multiple_of(BLOCK), 0);
        (block, ends)
    }

    fn count(block: &[u8]) -> Result<usize, Damaged> {
        let mut count = 0;
        read(block, |_| count += 1).map(|_| count)
    }

    #[test]
    fn a_write_cut_at_any_byte_keeps_every_whole_record() {
        let (block, ends) = written(20);
        for cut in 0..=ends[19] {
            let whole = ends.iter().filter(|end| **end <= cut).count();
            let mut zeroed = block.clone();
            zeroed[cut..].fill(0);
            assert_eq!(count(&zeroed), Ok(whole), "zeroed from {cut}");
            assert_eq!(count(&block[..cut]), Ok(whole), "truncated at {cut}");
        }
    }

    #[test]
    fn a_flipped_bit_anywhere_in_a_finished_block_is_damage() {
        let (mut block, ends) = written(20);
        block[ends[19]..][..HEAD].copy_from_slice(&end_mark());
        for position in 0..ends[19] {
            let mut damaged = block.clone();
            damaged[position] ^= 0x10;
            assert!(count(&damaged).is_err(), "flipped at {position}");
        }
    }

    #[test]
    fn a_sector_lost_with_the_power_costs_only_its_own_records() {
        let (mut block, ends) = written(40);
        block[ends[4]..SECTOR].fill(0);
        let after = ends.windows(2).filter(|pair| pair[0] >= SECTOR).count();
        assert_eq!(count(&block), Ok(5 + after));
    }

    #[test]
    fn a_lost_sector_may_end_in_the_zero_that_starts_a_record() {
        let (many, ends) = written(20_000);
        let at_odd_offsets = ends.windows(2).filter(|pair| pair[0] % 2 == 1);
        let record = at_odd_offsets.map(|pair| &many[pair[0]..pair[1]]).find(|record| record[0] == 0).unwrap();
        let mut block = [&[0; SECTOR - 1], record].concat();
        block.resize(BLOCK, 0);
        assert_eq!(count(&block), Ok(1));
    }

    #[test]
    fn the_longest_ids_fit_in_a_record() {
        let id = "x".repeat(LONGEST_ID);
        let subject = Subject::user(&format!("user:{id}"), &id);
        let key = CellKey { subject: subject.as_str(), series: [0; 8], part: Part::Hold(&id) };
        assert!(Draft::new(&key, Cell::hold(&id, Some(i64::MAX)).1, &mut [0; LONGEST_RECORD]).is_some());
    }

    #[test]
    fn a_tally_stands_in_for_a_record_that_differs_in_nothing_else() {
        let mut block = Draft::new(&KEY, window(300), &mut [0; LONGEST_RECORD]).unwrap().seal(0).to_vec();
        let tally_for = |key, cell| Draft::new(&key, cell, &mut [0; LONGEST_RECORD]).unwrap().tally_for(&block, 0);
        assert_eq!([255, 512].map(|used| tally_for(KEY, window(used))), [None; 2]);
        assert_eq!(tally_for(KEY, Cell { expires: 1 << 51, ..window(301) }), None);
        assert_eq!(tally_for(CellKey { subject: "acne", ..KEY }, window(301)), None);

        let (offset, tally) = tally_for(KEY, window(511)).unwrap();
        block[offset..].copy_from_slice(&tally);
        let mut cells = Vec::new();
        read(&block, |record| cells.push(record.cell().unwrap())).unwrap();
        assert_eq!(cells, [window(511)]);
    }
}
