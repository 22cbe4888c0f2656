//! The redb database, and its tables.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use parking_lot::RwLock;
use redb::{ReadTransaction, ReadableDatabase, TableDefinition, WriteTransaction};

use super::folder;
use super::overlay::Overlay;
use crate::limit::Micros;
use crate::store::{StoreResult, Table};

/// The number of the last journal file that the other tables include, under [`FOLDED_THROUGH`].
pub(super) const META: TableDefinition<&str, u64> = TableDefinition::new("meta");
pub(super) const FOLDED_THROUGH: &str = "folded_through";
/// In [`META`] from a start to a clean stop. Meanwhile there is always a journal file to fold.
pub(super) const RUNNING: &str = "running";
/// In [`META`], the id of the snapshot that a start may use.
pub(super) const SNAPSHOT_ID: &str = "snapshot";
/// The ids of the keys and tenants that each commit has changed since that snapshot was begun.
pub(super) const CHANGED_RECORDS: TableDefinition<u64, &[u8]> = TableDefinition::new("changed_records");
/// The cells of durable counters.
pub(super) const CELLS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("cells");
/// A [`Usage`](crate::store::Usage) for each billed counter and period.
pub(super) const LEDGER: TableDefinition<LedgerKey, &[u8]> = TableDefinition::new("ledger");
/// The cells of all other counters, from a clean stop to the next start. Each row has many, each after its key.
pub(super) const SHUTDOWN_CELLS: TableDefinition<u64, &[u8]> = TableDefinition::new("parked_cell_runs");
/// Formats 1 and 2 had a row for each.
pub(super) const FORMER_SHUTDOWN_CELLS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("parked_cells");
/// Stored idempotent responses, oldest first, likewise.
pub(super) const SHUTDOWN_REPLAYS: TableDefinition<u64, &[u8]> = TableDefinition::new("parked_replays");

/// Under the tenant and the grant's id: the series, whether it is durable, the window's end and the amount.
pub(super) const GRANTS: TableDefinition<(&str, &str), (u64, bool, Micros, u64)> = TableDefinition::new("grants");
/// A [`Grant`](crate::store::Grant) under the same key, unless an older format made it.
pub(super) const GRANT_DETAILS: TableDefinition<(&str, &str), &[u8]> = TableDefinition::new("grant_details");

pub(super) fn records(table: Table) -> TableDefinition<'static, &'static str, &'static str> {
    TableDefinition::new(table.name())
}

/// The month in which the period starts, the subject, the limit and the period's end.
pub(super) type LedgerKey = (u32, &'static str, &'static str, Micros);

/// Enough for the inner pages that are in use. The system's cache has the rest.
const CACHE_BYTES: usize = 4 << 20;

pub(super) type Failure = Box<dyn std::error::Error + Send + Sync>;

pub(super) struct Database {
    path: PathBuf,
    /// redb refuses all work after an I/O error, so it is closed then and opened on the next use.
    open: RwLock<Option<redb::Database>>,
}

impl Database {
    /// The file gets its name once it is whole, so that a kill or a full disk leaves nothing that looks damaged.
    pub fn create(path: &Path) -> StoreResult<Self> {
        let draft = path.with_extension("new");
        let create = || -> Result<_, Failure> {
            // Empties what an earlier attempt left.
            File::create(&draft)?;
            let open = builder().create(&draft)?;
            fs::rename(&draft, path)?;
            Ok(open)
        };
        let open = create().map_err(|error| folder::failed("create", path, &error))?;
        Ok(Self { path: path.into(), open: RwLock::new(Some(open)) })
    }

    pub fn create_tables(&self) -> StoreResult<()> {
        self.write(|transaction| {
            transaction.open_table(META)?;
            transaction.open_table(CELLS)?;
            transaction.open_table(LEDGER)?;
            Ok(())
        })
    }

    /// Verifies every page's checksum first.
    pub fn open(path: &Path) -> StoreResult<Self> {
        let open = builder().set_check_integrity_on_open(true).open(path).map_err(|error| match error {
            redb::DatabaseError::Storage(redb::StorageError::Io(cause)) if !is_about_content(&cause) => {
                folder::failed("open", path, &cause)
            }
            error => folder::damaged(path, &error),
        })?;
        Ok(Self { path: path.into(), open: RwLock::new(Some(open)) })
    }

    /// The change has reached the disk when this returns.
    pub fn write<T>(&self, change: impl FnOnce(&WriteTransaction) -> Result<T, Failure>) -> StoreResult<T> {
        self.with("write to", |database| {
            let mut transaction = database.begin_write()?;
            // Otherwise a damaged commit looks like an unfinished one, and is silently rolled back.
            transaction.set_two_phase_commit(true);
            let result = change(&transaction)?;
            transaction.commit()?;
            Ok(result)
        })
    }

    pub fn read<T>(&self, query: impl FnOnce(&ReadTransaction) -> Result<T, Failure>) -> StoreResult<T> {
        // After a failed write the file needs a repair, for which a full disk may have no room.
        match self.with("open", |_| Ok(())) {
            Ok(()) => self.with("read", |database| query(&database.begin_read()?)),
            Err(_) => self.with_scratch_copy(|copy| copy.with("read", |database| query(&database.begin_read()?))),
        }
    }

    /// Lends a copy that needs no room on the disk: whatever is written to it stays in memory.
    pub fn with_scratch_copy<T>(&self, work: impl FnOnce(&Self) -> StoreResult<T>) -> StoreResult<T> {
        // The file must not change meanwhile.
        let mut open = self.open.write();
        open.take();
        work(&Self { path: self.path.clone(), open: RwLock::new(Some(self.open_scratch_copy()?)) })
    }

    fn open_scratch_copy(&self) -> StoreResult<redb::Database> {
        let open =
            || -> Result<_, Failure> { Ok(builder().create_with_backend(Overlay::new(File::open(&self.path)?)?)?) };
        open().map_err(|error| folder::failed("read", &self.path, &error))
    }

    fn with<T>(&self, action: &str, work: impl FnOnce(&redb::Database) -> Result<T, Failure>) -> StoreResult<T> {
        let result = loop {
            if let Some(database) = &*self.open.read() {
                break work(database);
            }
            let mut open = self.open.write();
            if open.is_none() {
                *open = Some(builder().open(&self.path).map_err(|error| folder::failed("open", &self.path, &error))?);
            }
        };
        result.map_err(|error| {
            self.close();
            folder::failed(action, &self.path, &error)
        })
    }

    pub fn close(&self) {
        self.open.write().take();
    }
}

fn builder() -> redb::Builder {
    let mut builder = redb::Builder::new();
    builder.set_cache_size(CACHE_BYTES);
    builder
}

fn is_about_content(error: &std::io::Error) -> bool {
    use std::io::ErrorKind::{InvalidData, NotFound, UnexpectedEof};
    matches!(error.kind(), InvalidData | NotFound | UnexpectedEof)
}
