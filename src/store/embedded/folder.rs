//! The store's folder: its lock, its format version and the names of its files.

use std::fmt::Display;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use crate::store::{StoreError, StoreResult};

/// 2 added tallies to the journal. 3 replaced the history with the ledger.
pub(super) const FORMAT_VERSION: u32 = 3;
const FORMAT_PREFIX: &str = "tiergate store format ";

pub(super) fn failed(action: &str, path: &Path, cause: &dyn Display) -> StoreError {
    StoreError(format!("cannot {action} {}: {cause}", path.display()))
}

pub(super) fn damaged(path: &Path, cause: &dyn Display) -> StoreError {
    StoreError(format!(
        "{} is damaged: {cause}. Starting without it would forget usage, so it is left as it is. \
         Restore the folder from a backup, or move the folder away to start from nothing.",
        path.display()
    ))
}

/// Creates the folder if need be. The lock lasts as long as the file stays open.
pub(super) fn lock(folder: &Path) -> StoreResult<File> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(|error| failed("create", folder, &error))?;
    let path = folder.join("lock");
    let file = File::options().create(true).append(true).open(&path).map_err(|error| failed("open", &path, &error))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(StoreError(format!(
            "the store {} is locked: another tiergate process is using it. Stop that one, take over from it with `run --upgrade`, or give this one its own [store] path.",
            folder.display()
        ))),
        Err(TryLockError::Error(error)) => Err(failed("lock", &path, &error)),
    }
}

/// `None` if no store was ever completed here. One that this release does not know is an error.
pub(super) fn format_version(folder: &Path) -> StoreResult<Option<u32>> {
    let path = folder.join("format");
    let text = match fs::read(&path) {
        Ok(bytes) => String::from_utf8_lossy(&bytes).into_owned(),
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        Err(error) => return Err(failed("read", &path, &error)),
    };
    match text.trim().strip_prefix(FORMAT_PREFIX).and_then(|version| version.parse::<u32>().ok()) {
        Some(version @ 1..=FORMAT_VERSION) => Ok(Some(version)),
        Some(version) => Err(StoreError(format!(
            "the store {} has format version {version}, and this release reads up to version {FORMAT_VERSION}. \
             Run the release that wrote it, or a later one.",
            folder.display()
        ))),
        None => Err(damaged(&path, &"it names no format version")),
    }
}

pub(super) fn mark_as_store(folder: &Path) -> StoreResult<()> {
    let path = folder.join("format");
    let write = || {
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        writeln!(file, "{FORMAT_PREFIX}{FORMAT_VERSION}")?;
        file.as_file().sync_all()?;
        file.persist(&path)?;
        sync(folder)
    };
    write().map_err(|error| failed("write", &path, &error))
}

/// Makes the creation or removal of its files survive power loss.
pub(super) fn sync(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}

pub(super) fn database_path(folder: &Path) -> PathBuf {
    folder.join("store.redb")
}

pub(super) fn snapshot_path(folder: &Path) -> PathBuf {
    folder.join("snapshot")
}

pub(super) fn segment_path(folder: &Path, number: u64) -> PathBuf {
    folder.join(format!("journal-{number:010}"))
}

/// The numbers of the journal's files, oldest first.
pub(super) fn segments(folder: &Path) -> StoreResult<Vec<u64>> {
    let entries = fs::read_dir(folder).and_then(Iterator::collect::<io::Result<Vec<_>>>);
    let number = |entry: fs::DirEntry| entry.file_name().to_str()?.strip_prefix("journal-")?.parse().ok();
    let mut numbers: Vec<u64> =
        entries.map_err(|error| failed("list", folder, &error))?.into_iter().filter_map(number).collect();
    numbers.sort_unstable();
    Ok(numbers)
}
