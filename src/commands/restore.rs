//! `restore`.

use std::{
    ffi::OsString,
    path::{Path, PathBuf},
    sync::Mutex,
};

use clap::Args;
use lookback_core::{Entry, Overwrite, Reading, Restored, Status, text};
use serde_json::{Value, json};

use crate::archive::{ArchiveArgs, OpenedArchive};
use crate::arguments::{parsed, path_bytes};
use crate::context::Context;
use crate::exit::{Exit, Outcome, usage_error};
use crate::output::{confirm, report_problems, say};
use crate::progress;

/// Copy files out of a snapshot. A file that is there and differs is kept and listed, unless you say otherwise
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

impl Restore {
    /// Everything of the newest snapshot, with the cautious defaults.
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
        let (about, monitor) = (snapshot.about(), &context.monitor);
        let into = match &self.into {
            Some(into) => into.clone(),
            None => match opened.client.settings()?.folder_of(about) {
                Ok(folder) => folder.path.clone(),
                Err(error) => return Err(usage_error(format!("{}: --into DIR", error.message()))),
            },
        };
        if about.status == Status::Partial {
            tracing::warn!(
                "snapshot {} is partial: the provider ran out of room before all files were saved",
                about.id
            );
        } else if about.skipped_count > 0 {
            tracing::warn!(
                "{} could not be saved in full when this snapshot was made",
                text::count(about.skipped_count, "path")
            );
        }
        let restore = lookback_core::Restore::new(&snapshot, &into, opened.own_folders(), monitor);
        let mut result = json!({ "snapshot_id": about.id, "dry_run": self.dry_run });
        let restored = if self.replace
            || (self.into.is_none() && self.paths.is_empty() && self.overwrite.is_none())
        {
            self.replace(context, &opened, &restore, &into, &mut result)?
        } else {
            let planned = Mutex::new(Vec::new());
            let note = |entry: &Entry| {
                planned
                    .lock()
                    .into_iter()
                    .for_each(|mut planned| planned.push(entry.path()))
            };
            let (paths, overwrite) = (
                path_bytes(self.paths.clone()),
                self.overwrite.unwrap_or_default(),
            );
            if self.into.is_none() && overwrite != Overwrite::Never && !self.dry_run {
                let folder = text::escape_path(&into);
                confirm(
                    &format!("Overwrite differing files in {folder}, keeping no copy of them?"),
                    self.yes,
                )?;
            }
            let work = || restore.run(&paths, overwrite, self.dry_run.then_some(&note));
            let restored = progress::show("Restoring", monitor, context.quiet, work)?;
            let mut planned = planned.into_inner().unwrap_or_default();
            planned.sort();
            self.list(
                context,
                &mut result,
                "would_restore",
                planned.iter().map(|path| &path[..]),
            )?;
            restored
        };
        result.as_object_mut().into_iter().for_each(|result| {
            result.extend(json!(restored).as_object().cloned().unwrap_or_default())
        });
        result["displaced_to"] = json!(restored.displaced_to.as_deref().map(text::escape_path));
        let exit = report_problems(monitor, &mut result);
        context.print(result, || self.summarise(&restored, &into, exit))?;
        Ok(
            if about.status == Status::Partial && self.paths.is_empty() {
                Exit::Partly
            } else {
                exit
            },
        )
    }

    /// Under `--dry-run`, prints what would be done to each path.
    fn list<'a>(
        &self,
        context: &Context,
        result: &mut Value,
        what: &str,
        paths: impl Iterator<Item = &'a [u8]>,
    ) -> std::io::Result<()> {
        let mut paths = paths.map(text::escape);
        match (self.dry_run, context.json) {
            (true, true) => result[what] = paths.collect(),
            (true, false) => {
                paths.try_for_each(|path| say!("{} {path}", what.replace('_', " ")))?
            }
            (false, _) => {}
        }
        Ok(())
    }

    fn replace(
        &self,
        context: &Context,
        opened: &OpenedArchive,
        restore: &lookback_core::Restore,
        into: &Path,
        result: &mut Value,
    ) -> anyhow::Result<Restored> {
        if self.dry_run && !into.exists() {
            return Ok(restore.run(&[], Overwrite::Never, Some(&|_| {}))?);
        }
        let plan = restore.plan_replacement(&opened.client.settings()?.excludes_for(into))?;
        if !plan.newer().is_empty() {
            tracing::warn!(
                "{} changed after this snapshot was made:",
                text::count(plan.newer().len() as u64, "file")
            );
            plan.newer()
                .iter()
                .take(20)
                .for_each(|path| tracing::warn!("  {}", text::escape(path)));
        }
        self.list(context, result, "would_move_aside", plan.displaced())?;
        self.list(
            context,
            result,
            "would_restore",
            plan.restored().iter().map(|path| &path[..]),
        )?;
        if self.dry_run {
            let mut restored = Restored::default();
            restored.restored_files = plan.restored().len() as u64;
            return Ok(restored);
        }
        if !plan.newer().is_empty() || self.into.is_none() {
            let (folder, files) = (
                text::escape_path(into),
                text::count(plan.displaced().count() as u64, "file"),
            );
            confirm(
                &format!("Make {folder} equal to the snapshot, moving {files} aside?"),
                self.yes,
            )?;
        }
        Ok(progress::show(
            "Restoring",
            &context.monitor,
            context.quiet,
            || plan.carry_out(),
        )?)
    }

    fn summarise(&self, restored: &Restored, into: &Path, exit: Exit) -> std::io::Result<()> {
        let verb = if self.dry_run {
            "Would restore"
        } else {
            "Restored"
        };
        let size = Some(restored.restored_bytes)
            .filter(|bytes| *bytes > 0)
            .map_or(String::new(), |bytes| format!(" ({})", text::size(bytes)));
        let mut line = format!(
            "{verb} {}{size} into {}",
            text::count(restored.restored_files, "file"),
            text::escape_path(into)
        );
        for (count, what) in [
            (restored.unchanged_files, "already there"),
            (restored.newer_files, "newer, and kept"),
        ] {
            line.extend((count > 0).then(|| format!("; {count} {what}")));
        }
        say!(
            "{line}{}",
            if exit == Exit::Done {
                "."
            } else {
                "; the paths above were not restored."
            }
        )?;
        let aside = |path: &PathBuf| {
            say!(
                "What was displaced is in {}. Remove it when you are sure.",
                text::escape_path(path)
            )
        };
        restored.displaced_to.iter().try_for_each(aside)
    }
}
