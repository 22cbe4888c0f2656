//! `tiergate restore`.

use std::fs::File;
use std::io::BufReader;
use std::path::{Path, PathBuf};

use super::backup::Contents;
use super::output::{cell, spinner};
use crate::admin::backup_format::{self, Unreadable};
use crate::cli::{Error, Outcome, TimeSource, load, print};
use crate::clock::Clock;
use crate::config::StoreSettings;
use crate::store::{self, Item, StoreResult};

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// What `tiergate backup` saved
    file: PathBuf,
    /// Only check that the file is whole
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    time: TimeSource,
}

pub(super) async fn run(config: &Path, args: Args) -> Outcome {
    let config = (!args.dry_run).then(|| load(config)).transpose()?;
    let name = args.file.display();
    let busy = spinner("Reading the backup");
    let (mut contents, mut items) = (Contents::default(), Vec::new());
    let take = |item| {
        contents.count(&item);
        items.extend(config.is_some().then_some(item));
    };
    let header = File::open(&args.file)
        .map_err(Unreadable::from)
        .and_then(|file| backup_format::read(BufReader::new(file), take))
        .map_err(|problem| Error::Failed(format!("{name} {problem}")))?;
    if let Some(config) = &config {
        busy.set_message("Filling the store");
        fill(&config.settings.store, args.time.clock(), items).await.map_err(|error| {
            let hint = "Stop the gateway first. If its store holds data, point [store] at an empty one.";
            Error::Failed(format!("cannot restore: {error}\n{hint}"))
        })?;
    }
    drop(busy);
    let verdict = if args.dry_run { format!("{name} is whole:") } else { "Restored".into() };
    print(&format!("{verdict} {contents}, as of {}.\n", cell(&header.created_at.into())));
    Ok(())
}

async fn fill(settings: &StoreSettings, clock: Clock, items: Vec<Item>) -> StoreResult<()> {
    let store = store::open(settings, clock).await?;
    let imported = store.import(items).await;
    imported.and(store.close().await)
}
