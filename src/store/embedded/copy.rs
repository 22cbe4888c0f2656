//! Reads out and fills in the whole store, for backups. All of it blocks.

use redb::{ReadTransaction, ReadableTable, ReadableTableMetadata, WriteTransaction};

use super::cell::{Cell, CellKey};
use super::counters::Counters;
use super::database::{CELLS, Failure, GRANTS, LEDGER, records};
use super::ledger::{self, Ledger};
use super::state::State;
use super::{grants, shutdown_state, snapshot};
use crate::limit::Micros;
use crate::store::{Directory, Item, StoreError, StoreResult, Table};

impl State {
    pub(super) fn export(&self, now: Micros) -> StoreResult<Vec<Item>> {
        let _unchanging = self.committing.lock();
        self.read_folded(|transaction| {
            let mut items = self.export_counters(transaction, now)?;
            export_tables(transaction, &mut items).map(|()| items)
        })
    }

    /// Durable counters come from the database, so that under traffic they are of the same moment as the ledger.
    fn export_counters(&self, transaction: &ReadTransaction, now: Micros) -> Result<Vec<Item>, Failure> {
        let mut items = self.counters.export(now);
        if !self.counters.journal_is_behind() {
            let is_durable = |item: &Item| matches!(item, Item::Counter { durable: true, .. });
            items.retain(|item| !is_durable(item));
            let saved = Counters::new(None);
            shutdown_state::load_cells(&transaction.open_table(CELLS)?, [], &saved, true, now)?;
            grants::load(&transaction.open_table(GRANTS)?, &saved, now)?;
            items.extend(saved.export(now).into_iter().filter(is_durable));
        }
        Ok(items)
    }

    pub(super) fn import(&self, items: &[Item]) -> StoreResult<()> {
        let mut commits = self.committing.lock();
        self.checkpoint()?;
        let database = self.database()?;
        if !database.read(is_empty)? {
            return Err(StoreError("the store is not empty".into()));
        }
        let records = items.iter().filter_map(|item| match item {
            Item::Record { table, key, .. } => Some((*table, key.as_str())),
            _ => None,
        });
        database.write(|transaction| import_tables(transaction, items)).inspect_err(|_| commits.doubt(records))?;
        commits.changes += items.len() as u64;
        for item in items {
            match item {
                Item::Record { table, key, value } => self.directory.apply(*table, key, Some(value))?,
                Item::Counter { subject, series, durable, state } => {
                    self.counters.import(subject, *series, *durable, state.to_counter())
                }
                Item::Line(_) | Item::Grant { .. } => {}
            }
        }
        Ok(())
    }
}

fn is_empty(transaction: &ReadTransaction) -> Result<bool, Failure> {
    let mut rows = transaction.open_table(CELLS)?.len()? + transaction.open_table(LEDGER)?.len()?;
    for table in [Table::Tenants, Table::Keys] {
        rows += transaction.open_table(records(table))?.len()?;
    }
    Ok(rows == 0)
}

fn export_tables(transaction: &ReadTransaction, items: &mut Vec<Item>) -> Result<(), Failure> {
    for table in Table::ALL {
        for row in transaction.open_table(records(table))?.iter()? {
            let (key, value) = row?;
            items.push(Item::Record { table, key: key.value().into(), value: value.value().into() });
        }
    }
    items.extend(ledger::all(transaction)?.into_iter().map(Item::Line));
    items.extend(grants::list(transaction, None)?.into_iter().map(|(tenant, id, details)| Item::Grant {
        tenant,
        id,
        details,
    }));
    Ok(())
}

fn import_tables(transaction: &WriteTransaction, items: &[Item]) -> Result<(), Failure> {
    // A record that cannot be read must fail the import, and not the next start.
    let trial = Directory::default();
    snapshot::discard(transaction)?;
    let mut ledger = Ledger::open(transaction)?;
    for item in items {
        match item {
            Item::Record { table, key, value } => {
                trial.apply(*table, key, Some(value))?;
                transaction.open_table(records(*table))?.insert(key.as_str(), value.as_str())?;
            }
            Item::Line(line) => {
                ledger.line(line.subject.as_str(), &line.limit, line.period_end)?.clone_from(&line.usage);
            }
            Item::Grant { tenant, id, details } => {
                transaction.open_table(GRANTS)?.insert((tenant.as_str(), id.as_str()), (0, false, 0, 0))?;
                details.iter().try_for_each(|grant| grants::describe(transaction, (tenant, id), grant))?;
            }
            Item::Counter { subject, series, durable: true, state } => {
                let mut cells = transaction.open_table(CELLS)?;
                for (part, cell) in Cell::all_of(&state.to_counter()) {
                    let key = CellKey { subject: subject.as_str(), series: series.to_be_bytes(), part };
                    cells.insert(&*postcard::to_stdvec(&key)?, &*postcard::to_stdvec(&cell)?)?;
                }
            }
            Item::Counter { durable: false, .. } => {}
        }
    }
    ledger.save()
}
