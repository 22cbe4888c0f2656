//! Reads a backup file, and fills an empty store from it.

use std::fs::File;
use std::io::BufReader;
use std::path::Path;

use super::contents::Contents;
use crate::admin::backup_format::{self, Unreadable};
use crate::billing::stripe;
use crate::clock::Clock;
use crate::config::Settings;
use crate::store::{self, Item, StoreResult};

pub struct Summary {
    pub contents: Contents,
    pub created_at: String,
}

/// Checks that the file is whole, and gives each of its items to `take`.
pub fn read(path: &Path, mut take: impl FnMut(Item)) -> Result<Summary, Unreadable> {
    let mut contents = Contents::default();
    let header = backup_format::read(BufReader::new(File::open(path)?), |item| {
        contents.count(&item);
        take(item);
    })?;
    Ok(Summary { contents, created_at: header.created_at })
}

pub async fn restore(settings: &Settings, clock: Clock, mut items: Vec<Item>) -> StoreResult<()> {
    stripe::note_restore(&mut items, settings.stripe.is_some(), clock.now());
    let store = store::open(&settings.store, clock).await?;
    let imported = store.import(items).await;
    imported.and(store.close().await)
}
