//! `restore`: copying files out of a snapshot, or making a folder equal to one.

use std::{
    ffi::OsString,
    io,
    path::{Path, PathBuf},
    sync::Mutex,
};

use clap::Args;
use lookback_core::{
    About, Client, Entry, Overwrite, Reading, Rehearsal, Restored, Shortfall, SnapshotId, text,
};
use serde::Serialize;

use crate::archive::ArchiveArgs;
use crate::arguments::{parsed, path_bytes};
use crate::confirm::confirm;
use crate::context::Context;
use crate::exit::{Exit, Outcome, usage_error};
use crate::output::say;
use crate::problems::{Problems, warn_of_shortfall};
use crate::progress;

/// How many of the files that changed after the snapshot are named before a replacement.
const MAX_NEWER_FILES_SHOWN: usize = 20;

/// Copy files out of a snapshot. A file that is there and differs is kept and listed, unless you
/// say otherwise
#[derive(Args)]
#[command(after_help = "Examples:
  lookback restore latest --into ~/Restored
  lookback restore 2026-12-20 photos/2025 notes.txt --into ~/Documents --overwrite older
  lookback restore 2026-12-20 --into ~/Documents --replace --dry-run")]
pub(crate) struct Restore {
    /// A snapshot id, or `latest`
    id: String,
    /// What to restore, each under its own path [default: everything]
    paths: Vec<OsString>,
    /// Where to [default: replace the folder that was backed up, after a warning]
    #[arg(long, value_name = "DIR")]
    into: Option<PathBuf>,
    /// What happens to a differing file: never, older or always [default: never]
    #[arg(long, value_name = "WHEN", value_parser = parsed::<Overwrite>)]
    overwrite: Option<Overwrite>,
    /// Make the folder equal to the snapshot. What that displaces is moved to a folder beside it
    #[arg(long, conflicts_with_all = ["overwrite", "paths"])]
    replace: bool,
    /// Only say what would happen
    #[arg(long)]
    dry_run: bool,
    /// Do not ask
    #[arg(long, short)]
    yes: bool,
    #[command(flatten)]
    from: ArchiveArgs,
}

#[derive(Serialize)]
struct RestoreReply {
    snapshot_id: SnapshotId,
    dry_run: bool,
    #[serde(flatten)]
    result: RestoreResult,
    displaced_to: Option<String>,
    #[serde(flatten)]
    shortfall: Shortfall,
    #[serde(flatten)]
    problems: Problems,
}

/// What a restore has done, or what a dry run would do. Only a dry run under `--json` has the
/// lists of paths.
#[derive(Default, Serialize)]
struct RestoreResult {
    #[serde(skip_serializing_if = "Option::is_none")]
    would_move_aside: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    would_restore: Option<Vec<String>>,
    #[serde(flatten)]
    restored: Restored,
}

impl From<Restored> for RestoreResult {
    fn from(restored: Restored) -> Self {
        Self {
            restored,
            ..Self::default()
        }
    }
}

impl Restore {
    /// The arguments that restore all of snapshot `id`, with the cautious defaults.
    pub(super) fn everything(id: String, into: PathBuf, from: ArchiveArgs) -> Self {
        Self {
            id,
            paths: Vec::new(),
            into: Some(into),
            overwrite: None,
            replace: false,
            dry_run: false,
            yes: false,
            from,
        }
    }

    pub(crate) fn run(self, context: &Context) -> Outcome {
        let opened = self.from.open(context, Reading::Bulk)?;
        let snapshot = opened.snapshot(&self.id)?;
        let about = snapshot.about();
        let monitor = &context.monitor;
        let into = self.destination(&opened.client, about)?;
        let shortfall = snapshot.shortfall(&path_bytes(self.paths.clone()));
        warn_of_shortfall(about.id, &shortfall);
        let restore = lookback_core::Restore::new(&snapshot, &into, opened.own_folders(), monitor);
        let result = if self.replaces_folder() {
            self.replace_folder(context, &opened.client, &restore, &into)?
        } else {
            self.copy_files(context, &restore, &into)?
        };
        let displaced_to = result
            .restored
            .displaced_to
            .as_deref()
            .map(text::escape_path);
        let reply = RestoreReply {
            snapshot_id: about.id,
            dry_run: self.dry_run,
            result,
            displaced_to,
            shortfall,
            problems: Problems::report(monitor),
        };
        context.print(&reply, || reply.print(&into))?;
        if !shortfall.is_harmless() {
            return Ok(Exit::Partly);
        }
        Ok(reply.problems.exit())
    }

    /// The folder that `--into` names, or else the one that was backed up.
    fn destination(&self, client: &Client, about: &About) -> anyhow::Result<PathBuf> {
        if let Some(into) = &self.into {
            return Ok(into.clone());
        }
        match client.settings()?.folder_of(about) {
            Ok(folder) => Ok(folder.path.clone()),
            Err(error) => Err(usage_error(format!("{}: --into DIR", error.message()))),
        }
    }

    /// A restore that names nothing but its snapshot is a replacement too.
    fn replaces_folder(&self) -> bool {
        self.replace || (self.into.is_none() && self.paths.is_empty() && self.overwrite.is_none())
    }

    /// Copies the chosen paths into the folder, and leaves its other files alone.
    fn copy_files(
        &self,
        context: &Context,
        restore: &lookback_core::Restore,
        into: &Path,
    ) -> anyhow::Result<RestoreResult> {
        let paths = path_bytes(self.paths.clone());
        let overwrite = self.overwrite.unwrap_or_default();
        let run = |rehearsal: Option<Rehearsal>| {
            progress::show("Restoring", &context.monitor, context.quiet, || {
                restore.run(&paths, overwrite, rehearsal)
            })
        };
        if !self.dry_run {
            if self.into.is_none() && overwrite != Overwrite::Never && !self.yes {
                let folder = text::escape_path(into);
                confirm(&format!(
                    "Overwrite differing files in {folder}, keeping no copy of them?"
                ))?;
            }
            return Ok(run(None)?.into());
        }

        let planned = Mutex::new(Vec::new());
        let note = |entry: &Entry| {
            if let Ok(mut planned) = planned.lock() {
                planned.push(entry.path());
            }
        };
        let restored = run(Some(&note))?;
        let mut planned = planned.into_inner().unwrap_or_default();
        planned.sort();
        Ok(RestoreResult {
            would_move_aside: None,
            would_restore: list_planned(context, "would restore", &planned)?,
            restored,
        })
    }

    /// Makes the folder equal to the snapshot.
    fn replace_folder(
        &self,
        context: &Context,
        client: &Client,
        restore: &lookback_core::Restore,
        into: &Path,
    ) -> anyhow::Result<RestoreResult> {
        // Planning a replacement creates the folder, which a dry run must not do.
        if self.dry_run && !into.exists() {
            let restored = restore.run(&[], Overwrite::Never, Some(&|_| {}))?;
            return Ok(restored.into());
        }
        let excludes = client.settings()?.excludes_for(into);
        let plan = restore.plan_replacement(&excludes)?;
        warn_of_newer_files(plan.newer());
        if self.dry_run {
            let would_move_aside = list_planned(context, "would move aside", plan.displaced())?;
            let would_restore = list_planned(context, "would restore", plan.restored())?;
            let mut restored = Restored::default();
            restored.restored_files = plan.restored().len() as u64;
            return Ok(RestoreResult {
                would_move_aside,
                would_restore,
                restored,
            });
        }
        let may_surprise = !plan.newer().is_empty() || self.into.is_none();
        if may_surprise && !self.yes {
            let folder = text::escape_path(into);
            let files = text::count(plan.displaced().count() as u64, "file");
            confirm(&format!(
                "Make {folder} equal to the snapshot, moving {files} aside?"
            ))?;
        }
        let restored = progress::show("Restoring", &context.monitor, context.quiet, || {
            plan.carry_out()
        })?;
        Ok(restored.into())
    }
}

fn warn_of_newer_files(newer: &[Vec<u8>]) {
    if newer.is_empty() {
        return;
    }
    let files = text::count(newer.len() as u64, "file");
    tracing::warn!("{files} changed after this snapshot was made:");
    for path in newer.iter().take(MAX_NEWER_FILES_SHOWN) {
        tracing::warn!("  {}", text::escape(path));
    }
}

/// Prints each path of a dry run after `action`. Under `--json` it prints nothing, and returns the
/// paths for the reply.
fn list_planned(
    context: &Context,
    action: &str,
    paths: impl IntoIterator<Item = impl AsRef<[u8]>>,
) -> io::Result<Option<Vec<String>>> {
    let paths = paths.into_iter().map(|path| text::escape(path.as_ref()));
    if context.json {
        return Ok(Some(paths.collect()));
    }
    for path in paths {
        say!("{action} {path}")?;
    }
    Ok(None)
}

impl RestoreReply {
    fn print(&self, into: &Path) -> io::Result<()> {
        let restored = &self.result.restored;
        let verb = if self.dry_run {
            "Would restore"
        } else {
            "Restored"
        };
        let mut line = format!("{verb} {}", text::count(restored.restored_files, "file"));
        if restored.restored_bytes > 0 {
            line += &format!(" ({})", text::size(restored.restored_bytes));
        }
        line += &format!(" into {}", text::escape_path(into));
        if restored.unchanged_files > 0 {
            line += &format!("; {} already there", restored.unchanged_files);
        }
        if restored.newer_files > 0 {
            line += &format!("; {} newer, and kept", restored.newer_files);
        }
        if !self.shortfall.is_harmless() {
            line += "; the snapshot falls short of the folder, as said above";
        }
        if self.problems.is_empty() {
            say!("{line}.")?;
        } else {
            say!("{line}; the paths above were not restored.")?;
        }
        if let Some(folder) = &self.displaced_to {
            say!("What was displaced is in {folder}. Remove it when you are sure.")?;
        }
        Ok(())
    }
}
