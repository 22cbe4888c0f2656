//! A copy of the directory in a file, which spares a start the parsing of every key and tenant.
//!
//! The database has the truth. It names the one snapshot that may be used, and lists the records that have
//! changed since that was begun. With any other file, or none, a start reads all records.

use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, Read, Write as _};
use std::path::Path;

use parking_lot::Mutex;
use redb::{ReadTransaction, ReadableTable, TableError, WriteTransaction};

use super::database::{CHANGED_RECORDS, Database, Failure, META, SNAPSHOT_ID, records};
use super::folder;
use super::threads::both;
use crate::store::{Directory, StoreResult, Table, Write};

/// Fewer records than this are read in no time.
const FEWEST_CHANGES: u64 = 1000;
/// A new snapshot is due once one record in so many has changed.
const RECORDS_PER_CHANGE: u64 = 32;
const FOLLOWED: [Table; 2] = [Table::Tenants, Table::Keys];

/// What the lock under which records change keeps.
#[derive(Default)]
pub(super) struct Commits {
    /// Since the last snapshot.
    pub changes: u64,
    /// The records of commits that failed, which the database may have taken all the same.
    in_doubt: Vec<(Table, String)>,
}

impl Commits {
    pub fn doubt<'a>(&mut self, records: impl Iterator<Item = (Table, &'a str)>) {
        self.in_doubt
            .extend(records.filter(|(table, _)| FOLLOWED.contains(table)).map(|(table, id)| (table, id.into())));
    }

    /// Makes the directory agree with the database again.
    pub fn settle_doubts(&mut self, database: &Database, directory: &Directory) -> StoreResult<()> {
        if self.in_doubt.is_empty() {
            return Ok(());
        }
        database.read(|transaction| {
            self.in_doubt.iter().try_for_each(|(table, id)| {
                let rows = transaction.open_table(records(*table))?;
                let record = rows.get(id.as_str())?;
                Ok(directory.apply(*table, id, record.as_ref().map(|record| record.value()))?)
            })
        })?;
        self.in_doubt = Vec::new();
        Ok(())
    }
}

pub(super) struct Snapshot {
    id: u64,
    directory: Directory,
}

impl Snapshot {
    /// `None` if there is none that this release can use.
    pub fn read(folder: &Path) -> Option<Self> {
        let mut file = BufReader::new(File::open(folder::snapshot_path(folder)).ok()?);
        let head = read_part(&mut file, 0)?;
        let (_, id) = postcard::from_bytes::<(&str, u64)>(&head).ok().filter(|head| head.0 == Directory::LAYOUT)?;
        Some(Self { id, directory: Directory::from_parts(|| read_part(&mut file, id))? })
    }
}

/// It takes in the snapshot's id, so that a copy which broke off cannot pass with the parts of an older one.
fn checksum_of(id: u64, part: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    [&id.to_le_bytes(), part].iter().for_each(|bytes| hasher.update(bytes));
    hasher.finalize()
}

/// A part is its length, its checksum and its bytes.
fn write_part(file: &mut impl io::Write, id: u64, part: &[u8]) -> io::Result<()> {
    let length = u32::try_from(part.len()).map_err(io::Error::other)?;
    [&length.to_le_bytes(), &checksum_of(id, part).to_le_bytes(), part].iter().try_for_each(|it| file.write_all(it))
}

fn read_part(file: &mut impl Read, id: u64) -> Option<Vec<u8>> {
    let mut read_number = || {
        let mut bytes = [0; 4];
        file.read_exact(&mut bytes).ok().map(|()| u32::from_le_bytes(bytes))
    };
    let (length, checksum) = (read_number()?, read_number()?);
    // The length may be damaged.
    let mut part = Vec::with_capacity(length.min(1 << 24) as usize);
    file.take(length.into()).read_to_end(&mut part).ok()?;
    (checksum_of(id, &part) == checksum).then_some(part)
}

fn write_file(folder: &Path, id: u64, directory: &Directory) -> StoreResult<()> {
    let path = folder::snapshot_path(folder);
    let draft = path.with_extension("new");
    let write = || -> Result<(), Failure> {
        let mut file = BufWriter::new(File::create(&draft)?);
        write_part(&mut file, 0, &postcard::to_stdvec(&(Directory::LAYOUT, id))?)?;
        for part in directory.parts() {
            write_part(&mut file, id, &part.ok_or("a record cannot be encoded")?)?;
        }
        // It needs no sync: a file that power loss has torn fails its checksums.
        file.flush()?;
        Ok(fs::rename(&draft, &path)?)
    };
    write().map_err(|error| {
        let _ = fs::remove_file(&draft);
        folder::failed("write", &path, &error)
    })
}

/// The directory as the database has it, and how many records had to be read for it.
pub(super) fn load(transaction: &ReadTransaction, snapshot: Option<Snapshot>) -> Result<(Directory, u64), Failure> {
    let usable = transaction.open_table(META)?.get(SNAPSHOT_ID)?.map(|row| row.value());
    let Some(Snapshot { directory, .. }) = snapshot.filter(|snapshot| Some(snapshot.id) == usable) else {
        return load_all(transaction);
    };
    let mut count = 0;
    let tables = [transaction.open_table(records(FOLLOWED[0]))?, transaction.open_table(records(FOLLOWED[1]))?];
    for row in transaction.open_table(CHANGED_RECORDS)?.iter()? {
        for (index, id) in postcard::from_bytes::<Vec<(usize, &str)>>(row?.1.value())? {
            let record = tables.get(index).ok_or("no such table")?.get(id)?;
            directory.apply(FOLLOWED[index], id, record.as_ref().map(|record| record.value()))?;
            count += 1;
        }
    }
    Ok((directory, count))
}

fn load_all(transaction: &ReadTransaction) -> Result<(Directory, u64), Failure> {
    let directory = Directory::default();
    let load = |table| -> Result<(), Failure> {
        let rows = match transaction.open_table(records(table)) {
            // The first start makes it.
            Err(TableError::TableDoesNotExist(_)) => return Ok(()),
            rows => rows?,
        };
        for row in rows.iter()? {
            let (key, value) = row?;
            directory.apply(table, key.value(), Some(value.value()))?;
        }
        Ok(())
    };
    let (tenants, keys) = both(|| load(Table::Tenants), || load(Table::Keys));
    let count = directory.len() as u64;
    tenants.and(keys).map(|()| (directory, count))
}

/// Call it in each transaction that writes records. Returns how many of them the directory follows.
pub(super) fn note_changes(transaction: &WriteTransaction, writes: &[Write]) -> Result<u64, Failure> {
    let followed = |write: &Write| FOLLOWED.iter().position(|table| *table == write.table);
    let changed: Vec<_> = writes.iter().filter_map(|write| Some((followed(write)?, write.key.as_str()))).collect();
    if !changed.is_empty() && transaction.open_table(META)?.get(SNAPSHOT_ID)?.is_some() {
        let mut log = transaction.open_table(CHANGED_RECORDS)?;
        log.insert(next_change(&log)?, &*postcard::to_stdvec(&changed)?)?;
    }
    Ok(changed.len() as u64)
}

fn next_change(log: &impl ReadableTable<u64, &'static [u8]>) -> Result<u64, Failure> {
    Ok(log.last()?.map_or(0, |(number, _)| number.value() + 1))
}

/// Records may change while the file is written, so that a revocation does not wait for it.
/// Only one call may run at a time.
pub(super) fn save_if_due(
    folder: &Path,
    database: &Database,
    directory: &Directory,
    commits: &Mutex<Commits>,
) -> StoreResult<()> {
    // A backup holds the lock for long, and the caller has other work.
    let Some(mut commits) = commits.try_lock() else { return Ok(()) };
    commits.settle_doubts(database, directory)?;
    if commits.changes < FEWEST_CHANGES || commits.changes < directory.len() as u64 / RECORDS_PER_CHANGE {
        return Ok(());
    }
    // Before the file, so that the list of changes starts where the file does. Until then no file has this id.
    let id: u64 = rand::random();
    database.write(|transaction| {
        transaction.open_table(CHANGED_RECORDS)?.retain(|_, _| false)?;
        transaction.open_table(META)?.insert(SNAPSHOT_ID, id)?;
        Ok(())
    })?;
    // Also if the file fails, since trying again would keep filling a disk that is nearly full.
    commits.changes = 0;
    drop(commits);
    write_file(folder, id, directory)
}

/// For records that are written without [`note_changes`].
pub(super) fn discard(transaction: &WriteTransaction) -> Result<(), Failure> {
    transaction.open_table(META)?.remove(SNAPSHOT_ID)?;
    Ok(())
}
