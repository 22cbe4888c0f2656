//! `tiergate restore`.

use std::path::{Path, PathBuf};

use super::load::load;
use super::output::{cell, print, spinner};
use super::runtime::{TimeSource, block_on};
use super::{Error, Outcome};
use crate::backup;

#[derive(clap::Args)]
pub(super) struct Args {
    /// What `tiergate backup` saved
    file: PathBuf,
    /// Only check that the file is whole
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    time: TimeSource,
}

pub(super) fn run(config: &Path, args: &Args) -> Outcome {
    let config = (!args.dry_run).then(|| load(config)).transpose()?;
    let name = args.file.display();
    let busy = spinner("Reading the backup");
    let mut items = Vec::new();
    let summary = backup::read(&args.file, |item| items.extend(config.is_some().then_some(item)))
        .map_err(|problem| Error::Failed(format!("{name} {problem}")))?;
    if let Some(config) = &config {
        busy.set_message("Filling the store");
        block_on(async {
            backup::restore(&config.settings, args.time.clock(), items).await.map_err(|error| {
                let hint = "Stop the gateway first. If its store holds data, point [store] at an empty one.";
                Error::Failed(format!("cannot restore: {error}\n{hint}"))
            })
        })?;
    }
    drop(busy);
    let verdict = if args.dry_run { format!("{name} is whole:") } else { "Restored".into() };
    print(&format!("{verdict} {}, as of {}.\n", summary.contents, cell(&summary.created_at.into())));
    Ok(())
}
