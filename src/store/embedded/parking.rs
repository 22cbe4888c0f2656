//! What only a clean stop keeps: brief counters and idempotent responses.

use redb::{ReadableTable, WriteTransaction};

use super::cell::{Cell, CellKey};
use super::counters::Counters;
use super::database::{CELLS, Failure, PARKED_CELLS, PARKED_REPLAYS};
use super::replays::Replays;
use crate::limit::Micros;
use crate::store::Replay;

pub(super) fn load_cells(
    table: &impl ReadableTable<&'static [u8], &'static [u8]>,
    counters: &Counters,
    durable: bool,
    now: Micros,
) -> Result<(), Failure> {
    for row in table.iter()? {
        let (key, cell) = row?;
        counters.restore(&postcard::from_bytes(key.value())?, &postcard::from_bytes(cell.value())?, durable, now);
    }
    Ok(())
}

/// Takes in what was parked, and drops it: a later crash must not bring that back.
pub(super) fn unpark(
    transaction: &WriteTransaction,
    counters: &Counters,
    replays: &Replays,
    now: Micros,
) -> Result<(), Failure> {
    load_cells(&transaction.open_table(PARKED_CELLS)?, counters, false, now)?;
    for row in transaction.open_table(PARKED_REPLAYS)?.iter()? {
        let (_, parked) = row?;
        let (tenant, digest, expires, replay): (&str, [u8; 32], Micros, Replay) = postcard::from_bytes(parked.value())?;
        replays.keep(tenant, digest, expires, replay);
    }
    transaction.delete_table(PARKED_CELLS)?;
    transaction.delete_table(PARKED_REPLAYS)?;
    Ok(())
}

/// Writes down what the journal does not hold.
pub(super) fn park(
    transaction: &WriteTransaction,
    counters: &Counters,
    replays: &Replays,
    now: Micros,
) -> Result<(), Failure> {
    let rewrite_durable = counters.journal_is_behind();
    if rewrite_durable {
        transaction.delete_table(CELLS)?;
    }
    for (table, durable) in [(CELLS, true), (PARKED_CELLS, false)] {
        let mut table = transaction.open_table(table)?;
        let write = |key: &CellKey, cell: &Cell| -> Result<(), Failure> {
            table.insert(&*postcard::to_stdvec(key)?, &*postcard::to_stdvec(cell)?)?;
            Ok(())
        };
        if !durable || rewrite_durable {
            counters.for_each_cell(durable, now, write)?;
        }
    }
    let mut table = transaction.open_table(PARKED_REPLAYS)?;
    for (index, (tenant, digest, expires, replay)) in (0..).zip(replays.all()) {
        table.insert(index, &*postcard::to_stdvec(&(tenant, digest, expires, &*replay))?)?;
    }
    Ok(())
}
