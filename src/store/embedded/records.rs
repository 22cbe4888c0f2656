//! The tables of records, which go straight to the database. All of it blocks.

use std::collections::HashMap;
use std::ops::Bound;

use redb::ReadableTable;

use super::database::{Failure, records};
use super::snapshot;
use super::state::State;
use crate::store::{Expect, Scan, StoreResult, Table, Write};

impl State {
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
        let mut changes = self.committing.lock();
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
            *changes += snapshot::note_changes(transaction, writes)?;
            Ok(true)
        })?;
        if committed {
            // One that cannot be read must not hide the others.
            let applied =
                writes.iter().map(|write| self.directory.apply(write.table, &write.key, write.value.as_deref()));
            applied.collect::<Vec<_>>().into_iter().collect::<StoreResult<()>>()?;
        }
        Ok(committed)
    }
}
