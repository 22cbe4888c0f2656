//! What goes straight to the database: records, grants, history and whole copies. All of it blocks.

use std::collections::HashMap;
use std::ops::Bound;

use redb::{ReadTransaction, ReadableTable, ReadableTableMetadata, WriteTransaction};

use super::State;
use super::cell::{Cell, CellKey};
use super::counters::Counters;
use super::database::{CELLS, Database, Failure, GRANTS, HISTORY, HistoryKey, HistoryRow, records};
use crate::limit::{Micros, Window};
use crate::store::{Directory, Expect, Item, Scan, StoreError, StoreResult, Subject, Table, UsageRow, Write};

/// A grant on its way to a window.
pub(super) struct Grant {
    pub id: String,
    pub subject: Subject,
    pub series: u64,
    pub durable: bool,
    pub window_end: Micros,
    pub amount: u64,
}

impl State {
    fn database(&self) -> StoreResult<&Database> {
        let disk = self.disk.as_ref().ok_or_else(|| StoreError("this store keeps nothing but counters".into()))?;
        Ok(&disk.database)
    }

    pub(super) fn record(&self, table: Table, key: &str) -> StoreResult<Option<String>> {
        self.database()?
            .read(|transaction| Ok(transaction.open_table(records(table))?.get(key)?.map(|row| row.value().into())))
    }

    pub(super) fn records(&self, table: Table, scan: Scan) -> StoreResult<Vec<(String, String)>> {
        let start =
            scan.after.filter(|after| *after >= scan.prefix).map_or(Bound::Included(scan.prefix), Bound::Excluded);
        self.database()?.read(|transaction| {
            let mut page = Vec::new();
            for row in transaction.open_table(records(table))?.range((start, Bound::Unbounded))?.take(scan.limit) {
                let (key, value) = row?;
                if !key.value().starts_with(scan.prefix) {
                    break;
                }
                page.push((key.value().into(), value.value().into()));
            }
            Ok(page)
        })
    }

    pub(super) fn commit(&self, writes: &[Write]) -> StoreResult<bool> {
        // The directory must see changes in the order in which the database took them.
        let _in_order = self.committing.lock();
        let committed = self.database()?.write(|transaction| {
            let mut tables = Table::ALL
                .into_iter()
                .map(|table| Ok((table, transaction.open_table(records(table))?)))
                .collect::<Result<HashMap<_, _>, Failure>>()?;
            for write in writes.iter().filter(|write| write.expect != Expect::Anything) {
                let present = tables[&write.table].get(write.key.as_str())?;
                if !write.expect.is_met_by(present.as_ref().map(|row| row.value())) {
                    return Ok(false);
                }
            }
            for write in writes {
                let table = tables.get_mut(&write.table).ok_or("no such table")?;
                match &write.value {
                    Some(value) => table.insert(write.key.as_str(), value.as_str())?,
                    None => table.remove(write.key.as_str())?,
                };
            }
            Ok(true)
        })?;
        if committed {
            writes
                .iter()
                .try_for_each(|write| self.directory.apply(write.table, &write.key, write.value.as_deref()))?;
        }
        Ok(committed)
    }

    /// Whether its id is new. The database has it before the counter does, so a crash between the
    /// two is mended by [`load_grants`].
    pub(super) fn grant(&self, grant: &Grant) -> StoreResult<bool> {
        let key = (grant.subject.owner().unwrap_or_default(), grant.id.as_str());
        self.database()?.write(|transaction| {
            let mut grants = transaction.open_table(GRANTS)?;
            let is_new = grants.get(key)?.is_none();
            if is_new {
                grants.insert(key, (grant.series, grant.durable, grant.window_end, grant.amount))?;
            }
            Ok(is_new)
        })
    }

    /// One tenant's every day, or the last day of all.
    pub(super) fn usage(&self, month: u32, tenant: Option<&str>) -> StoreResult<Vec<UsageRow>> {
        self.checkpoint()?;
        let prefix = tenant.map(Subject::prefix_of).unwrap_or_default();
        self.database()?.read(|transaction| {
            let mut rows: Vec<UsageRow> = Vec::new();
            for row in transaction.open_table(HISTORY)?.range((month, prefix.as_str(), "", 0, 0)..)? {
                let row = usage_row(row?);
                if row.month != month || !row.subject.as_str().starts_with(&prefix) {
                    break;
                }
                let same_count = |last: &mut UsageRow| {
                    (&last.subject, &last.limit, last.period_end) == (&row.subject, &row.limit, row.period_end)
                };
                rows.pop_if(|last| tenant.is_none() && same_count(last));
                rows.push(row);
            }
            Ok(rows)
        })
    }

    pub(super) fn export(&self, now: Micros) -> StoreResult<Vec<Item>> {
        let _unchanging = self.committing.lock();
        self.checkpoint()?;
        let mut items = self.counters.export(now);
        self.database()?.read(|transaction| export_tables(transaction, &mut items))?;
        Ok(items)
    }

    pub(super) fn import(&self, items: &[Item]) -> StoreResult<()> {
        let _in_order = self.committing.lock();
        self.checkpoint()?;
        let database = self.database()?;
        if !database.read(is_empty)? {
            return Err(StoreError("the store is not empty".into()));
        }
        database.write(|transaction| import_tables(transaction, items))?;
        for item in items {
            match item {
                Item::Record { table, key, value } => self.directory.apply(*table, key, Some(value))?,
                Item::Counter { subject, series, durable, state } => {
                    self.counters.import(subject, *series, *durable, state.to_counter())
                }
                Item::Usage(_) | Item::Grant { .. } => {}
            }
        }
        Ok(())
    }
}

/// Makes sure that each live window has all its grants.
pub(super) fn load_grants(transaction: &WriteTransaction, counters: &Counters, now: Micros) -> Result<(), Failure> {
    let mut granted = HashMap::<_, u64>::new();
    for row in transaction.open_table(GRANTS)?.iter()? {
        let (key, grant) = row?;
        let (series, durable, window_end, amount) = grant.value();
        if window_end > now {
            let total = granted.entry((Subject::tenant(key.value().0), series, durable, window_end)).or_default();
            *total = total.saturating_add(amount);
        }
    }
    for ((subject, series, durable, end), granted) in granted {
        counters.restore_grants(&subject, series, durable, Window { end, used: 0, granted });
    }
    Ok(())
}

fn usage_row((key, row): (redb::AccessGuard<HistoryKey>, redb::AccessGuard<HistoryRow>)) -> UsageRow {
    let ((month, subject, limit, period_end, day), (plan, used, max)) = (key.value(), row.value());
    UsageRow {
        month,
        subject: Subject::from_stored(subject),
        limit: limit.into(),
        period_end,
        day,
        plan: plan.into(),
        used,
        max,
    }
}

fn is_empty(transaction: &ReadTransaction) -> Result<bool, Failure> {
    let mut rows = transaction.open_table(CELLS)?.len()? + transaction.open_table(HISTORY)?.len()?;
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
    for row in transaction.open_table(HISTORY)?.iter()? {
        items.push(Item::Usage(usage_row(row?)));
    }
    for row in transaction.open_table(GRANTS)?.iter()? {
        let key = row?.0;
        let (tenant, id) = key.value();
        items.push(Item::Grant { tenant: tenant.into(), id: id.into() });
    }
    Ok(())
}

fn import_tables(transaction: &WriteTransaction, items: &[Item]) -> Result<(), Failure> {
    // A record that cannot be read must fail the import, and not the next start.
    let trial = Directory::default();
    for item in items {
        match item {
            Item::Record { table, key, value } => {
                trial.apply(*table, key, Some(value))?;
                transaction.open_table(records(*table))?.insert(key.as_str(), value.as_str())?;
            }
            Item::Usage(row) => {
                let key = (row.month, row.subject.as_str(), row.limit.as_str(), row.period_end, row.day);
                transaction.open_table(HISTORY)?.insert(key, (row.plan.as_str(), row.used, row.max))?;
            }
            Item::Grant { tenant, id } => {
                _ = transaction.open_table(GRANTS)?.insert((tenant.as_str(), id.as_str()), (0, false, 0, 0))?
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
    Ok(())
}
