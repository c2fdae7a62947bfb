//! `diff`: what differs between two snapshots, or between one and the live folder.

use std::{io, path::PathBuf};

use clap::Args;
use lookback_core::{Change, Difference, Kind, Reading, diff, diff_live, text};
use serde::Serialize;

use crate::archive::ArchiveArgs;
use crate::context::Context;
use crate::exit::Outcome;
use crate::output::say;
use crate::problems::Problems;
use crate::streaming::{Rows, WriteFailure};

/// Show what differs between two snapshots, or between one and the folder as it is now
#[derive(Args)]
#[command(after_help = "\
Each line starts with + (added), - (removed), M (modified) or m (only its metadata).

Examples:
  lookback diff 2026-12-19 2026-12-20
  lookback diff latest")]
pub(crate) struct Diff {
    /// The older snapshot
    old: String,
    /// The newer snapshot [default: the live folder]
    new: Option<String>,
    /// The live folder [default: the one that was backed up]
    #[arg(long, value_name = "DIR", conflicts_with = "new")]
    folder: Option<PathBuf>,
    #[command(flatten)]
    from: ArchiveArgs,
}

impl Diff {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let opened = self.from.open(context, Reading::Bulk)?;
        let old = opened.snapshot(&self.old)?;
        let new = match &self.new {
            Some(id) => Some(opened.snapshot(id)?),
            None => None,
        };
        let mut rows = Rows::new(context, "changes");
        let mut failure = WriteFailure::default();
        let print = |difference: Difference| failure.check(push_row(&mut rows, &difference));
        let compared = match new {
            Some(new) => diff(&old, &new, print),
            None => {
                let folder = match self.folder {
                    Some(named) => named,
                    None => {
                        let settings = opened.client.settings()?;
                        settings.folder_of(old.about())?.path.clone()
                    }
                };
                let own_folders = opened.own_folders();
                diff_live(&old, &folder, &own_folders, &context.monitor, print)
            }
        };
        failure.or(compared)?;
        if rows.is_empty() && !context.json && !context.quiet {
            say!("No differences.")?;
        }
        rows.finish()?;
        Ok(Problems::report(&context.monitor).exit())
    }
}

fn push_row(rows: &mut Rows, difference: &Difference) -> io::Result<()> {
    let summary = ChangeSummary::from(difference);
    rows.push(|| &summary, || summary.line())
}

/// One path that differs.
#[derive(Serialize)]
struct ChangeSummary {
    /// The root is `.`.
    path: String,
    change: Change,
    /// What the entry is now, or what it was if it has been removed.
    kind: Option<Kind>,
}

impl From<&Difference> for ChangeSummary {
    fn from(difference: &Difference) -> Self {
        let mut path = text::escape(&difference.path());
        if path.is_empty() {
            path.push('.');
        }
        let entry = difference.new.as_ref().or(difference.old.as_ref());
        Self {
            path,
            change: difference.change,
            kind: entry.map(|entry| entry.kind),
        }
    }
}

impl ChangeSummary {
    fn line(&self) -> String {
        let sign = match self.change {
            Change::Added => '+',
            Change::Removed => '-',
            Change::Modified => 'M',
            Change::Metadata => 'm',
        };
        let slash = if self.kind == Some(Kind::Folder) {
            "/"
        } else {
            ""
        };
        format!("{sign} {}{slash}", self.path)
    }
}
