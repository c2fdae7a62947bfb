//! `ls`, `cat` and `find`: looking into snapshots with no mount.

use std::{
    ffi::OsString,
    io::{self, Write},
    iter,
    os::unix::ffi::OsStrExt,
};

use clap::Args;
use lookback_core::summaries::{EntrySummary, MatchSummary};
use lookback_core::{Access, Code, Kind, Match, Node, Reading, text};
use serde::Serialize;

use crate::archive::ArchiveArgs;
use crate::context::Context;
use crate::exit::{Exit, Outcome};
use crate::output::local_time;
use crate::problems::Problems;
use crate::streaming::{Rows, WriteFailure};

/// List a folder of a snapshot
#[derive(Args)]
#[command(after_help = "Examples:
  lookback ls latest
  lookback ls 2026-12-20 photos --recursive")]
pub(crate) struct Ls {
    /// A snapshot id, or `latest`
    #[arg(default_value = "latest")]
    id: String,
    path: Option<OsString>,
    /// List all that lies below it
    #[arg(long, short = 'R')]
    recursive: bool,
    #[command(flatten)]
    from: ArchiveArgs,
}

impl Ls {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let snapshot = self.from.snapshot(context, &self.id)?;
        let typed = self.path.as_deref().unwrap_or_default();
        let top = snapshot.find_around(typed.as_bytes())?;
        let monitor = &context.monitor;
        let path = top.path();
        let mut rows = Rows::new(context, "entries");
        let nodes: Box<dyn Iterator<Item = _>> = if !top.is_folder() {
            Box::new(iter::once(Ok(top)))
        } else if self.recursive {
            // The walk starts with the folder itself.
            Box::new(snapshot.walk_around(top, monitor).skip(1))
        } else {
            Box::new(snapshot.list_around(&path, monitor))
        };
        for node in nodes {
            let node = node?;
            rows.push(
                || Row::of(&node, EntrySummary::from(&*node)),
                || self.line(&node),
            )?;
        }
        rows.finish()?;
        Ok(Problems::report(monitor).exit())
    }

    fn line(&self, entry: &Node) -> String {
        if self.recursive {
            long_line(entry, &entry.path())
        } else {
            long_line(entry, &entry.name)
        }
    }
}

/// What `--json` prints of an entry.
#[derive(Serialize)]
struct Row<T> {
    #[serde(flatten)]
    summary: T,
    /// Set for a folder whose own entry is lost, so that only its path is true.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    made_up: bool,
}

impl<T> Row<T> {
    fn of(node: &Node, summary: T) -> Self {
        Self {
            summary,
            made_up: node.is_made_up(),
        }
    }
}

/// Write one file of a snapshot to standard output
#[derive(Args)]
#[command(after_help = "Example:\n  lookback cat latest notes/todo.txt")]
pub(crate) struct Cat {
    /// A snapshot id, or `latest`
    id: String,
    path: OsString,
    #[command(flatten)]
    from: ArchiveArgs,
}

impl Cat {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let snapshot = self.from.snapshot(context, &self.id)?;
        let node = snapshot.find(self.path.as_bytes())?;
        let shown = text::escape(self.path.as_bytes());
        if !node.is_file() {
            Code::InvalidInput.fail(format!(
                "{shown} is not a regular file; `lookback ls` shows what it is"
            ))?;
        }
        if node.stale {
            tracing::warn!("{shown} is stale: this is the last version that a backup could read");
        }
        let file = snapshot.open(node, Access::Whole);
        let mut output = io::stdout().lock();
        let mut failure = WriteFailure::default();
        let read = file.read_all(|bytes| failure.check(output.write_all(&bytes)));
        failure.or(read.map_err(|error| error.about(shown)))?;
        output.flush()?;
        Ok(Exit::Done)
    }
}

/// Search all snapshots for a name. Each path is shown with the newest snapshot that has it
#[derive(Args)]
#[command(after_help = "Examples:
  lookback find invoice
  lookback find '*.odt'
  lookback find 'photos/**/*.jpg'")]
pub(crate) struct Find {
    /// Part of a name, or a glob; with a slash it applies to the path. Case is ignored
    pattern: String,
    #[command(flatten)]
    from: ArchiveArgs,
}

impl Find {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let opened = self.from.open(context, Reading::Bulk)?;
        let list = opened.list()?;
        let monitor = &context.monitor;
        let matches = opened
            .archive
            .search_around(&list, &self.pattern, usize::MAX, monitor)?;
        let mut rows = Rows::new(context, "matches");
        for found in &matches {
            let row = || Row::of(&found.node, MatchSummary::from(found));
            rows.push(row, || match_line(found))?;
        }
        rows.finish()?;
        let problems = Problems::report(monitor);
        if matches.is_empty() && problems.is_empty() {
            tracing::info!("nothing in any snapshot matches");
        }
        Ok(problems.exit())
    }
}

fn match_line(found: &Match) -> String {
    let entry = long_line(&found.node, &found.node.path());
    format!("{:14} {entry}", found.snapshot_id)
}

/// Describes an entry in the manner of `ls -l`, under the given name.
fn long_line(entry: &Node, name: &[u8]) -> String {
    let kind = kind_letter(entry.kind);
    let mode = permission_letters(entry.mode);
    let size = if entry.is_file() {
        text::size(entry.size)
    } else {
        "-".into()
    };
    let time = local_time(entry.mtime.to_timestamp());
    let name = text::escape(name);
    let suffix = match entry.kind {
        Kind::Folder => "/".into(),
        Kind::Symlink => format!(" -> {}", text::escape(&entry.link_target)),
        _ => String::new(),
    };
    let remark = if entry.stale {
        "  (stale: its last readable version)"
    } else if entry.is_made_up() {
        "  (made up: its own entry is lost)"
    } else {
        ""
    };
    format!("{kind}{mode} {size:>10}  {time}  {name}{suffix}{remark}")
}

fn kind_letter(kind: Kind) -> char {
    match kind {
        Kind::File => '-',
        Kind::Folder => 'd',
        Kind::Symlink => 'l',
        Kind::Fifo => 'p',
        Kind::Socket => 's',
        Kind::CharDevice => 'c',
        Kind::BlockDevice => 'b',
    }
}

/// Spells out the nine permission bits, such as `rw-r--r--`.
fn permission_letters(mode: u32) -> String {
    let mut letters = String::with_capacity(9);
    for (position, letter) in "rwxrwxrwx".chars().enumerate() {
        let is_set = mode & (0o400 >> position) != 0;
        letters.push(if is_set { letter } else { '-' });
    }
    letters
}
