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
        let mut commits = self.committing.lock();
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
            commits.changes += snapshot::note_changes(transaction, writes)?;
            Ok(true)
        });
        let committed =
            committed.inspect_err(|_| commits.doubt(writes.iter().map(|it| (it.table, it.key.as_str()))))?;
        if committed {
            // One that cannot be read must not hide the others.
            let applied =
                writes.iter().map(|write| self.directory.apply(write.table, &write.key, write.value.as_deref()));
            applied.collect::<Vec<_>>().into_iter().collect::<StoreResult<()>>()?;
        }
        Ok(committed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::Clock;
    use crate::config::ReplayBudget;
    use crate::policy::Tenant;
    use crate::store::embedded::Embedded;

    #[test]
    fn the_directory_follows_a_commit_that_reported_a_failure_and_was_kept() {
        let folder = tempfile::tempdir().unwrap();
        let store = Embedded::open(folder.path(), ReplayBudget::default(), Clock::System).unwrap();
        drop(store.maintenance.lock().take());
        let state = &store.state;
        assert!(state.commit(&["gone", "stays"].map(|id| Write::put(Table::Tenants, id, &Tenant::default()))).unwrap());
        let remove = |transaction: &redb::WriteTransaction| {
            Ok(transaction.open_table(records(Table::Tenants))?.remove("gone")?.is_some())
        };
        assert!(state.database().unwrap().write(remove).unwrap());
        state.committing.lock().doubt([(Table::Tenants, "gone"), (Table::Tenants, "stays")].into_iter());
        state.snapshot_if_due().unwrap();
        assert_eq!(["gone", "stays"].map(|id| state.directory.tenant(id).is_some()), [false, true]);
    }
}
