//! A block never yields a record that was not written, and what a crash leaves is never damage.

#![no_main]
// The included files hold more than this target calls.
#![allow(dead_code)]

#[path = "../../src/store/arena.rs"]
mod arena;
#[path = "../../src/store/embedded/block.rs"]
mod block;
#[path = "../../src/store/embedded/cell.rs"]
mod cell;

/// Where the included files look for the store's types.
mod store {
    pub(crate) use tiergate::store::{Billing, Event, Origin};

    pub(crate) mod arena {
        pub(crate) use crate::arena::bytes_at;
    }
}

use std::ops::Range;

use block::{BLOCK, Draft, HEAD, LONGEST_RECORD};
use cell::{Cell, CellKey, Content, Part};
use tiergate::limit;

const SECTOR: usize = 512;

/// A record as it should be read, and where it lies.
type Placed = (Vec<u8>, Range<usize>);

/// A block with a record for each line. Those of an even length have a tally.
fn written(lines: &[u8]) -> (Vec<u8>, Vec<Placed>) {
    let (mut block, mut places) = (Vec::new(), Vec::new());
    for line in lines.split(|byte| *byte == b'\n') {
        let subject = String::from_utf8_lossy(line);
        let key = CellKey { subject: &subject, series: [7; 8], part: Part::Whole };
        let used = line.iter().map(|byte| u64::from(*byte)).sum();
        let content = match line.len() % 2 {
            0 => Content::Window { used, granted: 0, history: None },
            _ => Content::Hit { units: used },
        };
        let (cell, mut space) = (Cell { expires: 1 << 50, content }, [0; LONGEST_RECORD]);
        let draft = Draft::new(&key, cell, &mut space).filter(|draft| block.len() + draft.size() + HEAD <= BLOCK);
        if let Some(record) = draft.map(|draft| draft.seal(block.len())) {
            places.push((postcard::to_stdvec(&(key, cell)).unwrap(), block.len()..block.len() + record.len()));
            block.extend(record);
        }
    }
    block.resize(BLOCK, 0);
    (block, places)
}

fn records(block: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut records = Vec::new();
    let read = block::read(block, |record| {
        let cell = record.cell().and_then(|cell| postcard::to_stdvec(&cell));
        records.push([record.key(), &cell.unwrap_or_default()].concat());
    });
    read.ok().map(|_| records)
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&[low, high, change], rest)) = input.split_first_chunk() else { return };
    records(&rest[..rest.len().min(BLOCK)]);
    let _ = (postcard::from_bytes::<CellKey>(rest), postcard::from_bytes::<Cell>(rest));

    // Ids hold no control characters.
    let lines: Vec<_> = rest.iter().copied().filter(|byte| *byte == b'\n' || !byte.is_ascii_control()).collect();
    let (whole, places) = written(&lines);
    let Some(end) = places.last().map(|last| last.1.end) else { return };
    let position = usize::from(u16::from_le_bytes([low, high])) % end;
    let untouched = |block: &[u8]| -> Vec<_> {
        let untouched = places.iter().filter(|(_, place)| block[place.clone()] == whole[place.clone()]);
        untouched.map(|(record, _)| record.clone()).collect()
    };

    let mut killed = whole.clone();
    killed[position..].fill(0);
    assert_eq!(records(&killed), Some(untouched(&killed)), "cut at {position}");

    // After power loss, a sector may be as it was when an earlier record ended.
    let synced = places.iter().map(|(_, place)| place.start).rfind(|start| *start <= position).unwrap();
    let mut stale = whole.clone();
    stale[synced.max(position / SECTOR * SECTOR)..(position + 1).next_multiple_of(SECTOR)].fill(0);
    assert_eq!(records(&stale), Some(untouched(&stale)), "a stale sector at {position}");

    let mut rotten = whole.clone();
    rotten[end..][..HEAD].copy_from_slice(&block::end_mark());
    rotten[position] ^= change;
    if let Some(found) = records(&rotten) {
        assert_eq!(found, untouched(&rotten), "changed at {position}");
    }
});
