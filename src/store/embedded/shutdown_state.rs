//! What only a clean stop keeps: brief counters and idempotent responses.

use redb::{ReadableTable, ReadableTableMetadata, WriteTransaction};

use super::block::Record;
use super::cell::Cell;
use super::counters::Counters;
use super::database::{CELLS, FORMER_SHUTDOWN_CELLS, Failure, SHUTDOWN_CELLS, SHUTDOWN_REPLAYS};
use super::replays::Replays;
use crate::limit::Micros;
use crate::store::Replay;

/// Below a page of 64 KiB by more than the longest cell.
const RUN_BYTES: usize = 62 << 10;

/// As if the records in `newer`, which are sorted by key, had been written to the table.
pub(super) fn load_cells<'a>(
    table: &impl ReadableTable<&'static [u8], &'static [u8]>,
    newer: impl IntoIterator<Item = Record<'a>>,
    counters: &Counters,
    durable: bool,
    now: Micros,
) -> Result<(), Failure> {
    let restore =
        |key: &[u8], cell: Cell| postcard::from_bytes(key).map(|key| counters.restore(&key, &cell, durable, now));
    let mut newer = newer.into_iter().peekable();
    for row in table.iter()? {
        let (key, cell) = row?;
        let (key, mut is_replaced) = (key.value(), false);
        while let Some(record) = newer.next_if(|record| record.key() <= key) {
            restore(record.key(), record.cell()?)?;
            is_replaced = record.key() == key;
        }
        if !is_replaced {
            restore(key, postcard::from_bytes(cell.value())?)?;
        }
    }
    Ok(newer.try_for_each(|record| restore(record.key(), record.cell()?))?)
}

/// Takes in what the last clean stop saved, and drops it: a later crash must not bring that back.
pub(super) fn restore(
    transaction: &WriteTransaction,
    counters: &Counters,
    replays: &Replays,
    now: Micros,
) -> Result<(), Failure> {
    load_cells(&transaction.open_table(FORMER_SHUTDOWN_CELLS)?, [], counters, false, now)?;
    for row in transaction.open_table(SHUTDOWN_CELLS)?.iter()? {
        let (_, run) = row?;
        let mut rest = run.value();
        while !rest.is_empty() {
            let (key, cell);
            ((key, cell), rest) = postcard::take_from_bytes(rest)?;
            counters.restore(&key, &cell, false, now);
        }
    }
    for row in transaction.open_table(SHUTDOWN_REPLAYS)?.iter()? {
        let (_, saved) = row?;
        let (tenant, digest, expires, replay): (&str, [u8; 32], Micros, Replay) = postcard::from_bytes(saved.value())?;
        replays.keep(tenant, digest, expires, replay);
    }
    transaction.delete_table(FORMER_SHUTDOWN_CELLS)?;
    transaction.delete_table(SHUTDOWN_CELLS)?;
    transaction.delete_table(SHUTDOWN_REPLAYS)?;
    Ok(())
}

/// Writes down what the journal does not hold.
pub(super) fn save(
    transaction: &WriteTransaction,
    counters: &Counters,
    replays: &Replays,
    now: Micros,
) -> Result<(), Failure> {
    if counters.journal_is_behind() {
        transaction.delete_table(CELLS)?;
        let mut table = transaction.open_table(CELLS)?;
        counters.for_each_cell(true, now, |key, cell| -> Result<(), Failure> {
            table.insert(&*postcard::to_stdvec(key)?, &*postcard::to_stdvec(cell)?)?;
            Ok(())
        })?;
    }
    let (mut table, mut run) = (transaction.open_table(SHUTDOWN_CELLS)?, Vec::new());
    counters.for_each_cell(false, now, |key, cell| -> Result<(), Failure> {
        postcard::to_io(&(key, cell), &mut run)?;
        if run.len() >= RUN_BYTES {
            table.insert(table.len()?, &*std::mem::take(&mut run))?;
        }
        Ok(())
    })?;
    table.insert(table.len()?, &*run)?;
    let mut table = transaction.open_table(SHUTDOWN_REPLAYS)?;
    for (index, (tenant, digest, expires, replay)) in (0..).zip(replays.all()) {
        table.insert(index, &*postcard::to_stdvec(&(tenant, digest, expires, &*replay))?)?;
    }
    Ok(())
}
