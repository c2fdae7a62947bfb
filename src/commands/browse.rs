//! `ls`, `cat`, `find`, `history` and `diff`: looking into snapshots with no mount.

use std::{
    ffi::OsString,
    io::{self, BufWriter, Write},
    os::unix::ffi::OsStrExt,
    path::PathBuf,
};

use clap::Args;
use lookback_core::{
    Access, Change, Code, Difference, Entry, Error, Kind, Reading, diff, diff_live, text,
};
use serde_json::{Value, json};

use crate::archive::ArchiveArgs;
use crate::context::Context;
use crate::exit::{Exit, Outcome};
use crate::output::{local_time, report_problems, say, table};

/// Prints rows as they come, so that a million take no memory: as lines, or as `{"<field>": […]}`.
struct Rows {
    output: BufWriter<io::StdoutLock<'static>>,
    json_field: Option<&'static str>,
    count: u64,
}

impl Rows {
    fn new(context: &Context, field: &'static str) -> Self {
        Self {
            output: BufWriter::new(io::stdout().lock()),
            json_field: context.json.then_some(field),
            count: 0,
        }
    }

    fn push(
        &mut self,
        json: impl FnOnce() -> Value,
        line: impl FnOnce() -> String,
    ) -> io::Result<()> {
        self.count += 1;
        match self.json_field {
            Some(field) if self.count == 1 => write!(self.output, "{{\"{field}\":[{}", json()),
            Some(_) => write!(self.output, ",{}", json()),
            None => writeln!(self.output, "{}", line()),
        }
    }

    fn finish(mut self) -> io::Result<()> {
        match self.json_field {
            Some(field) if self.count == 0 => writeln!(self.output, "{{\"{field}\":[]}}")?,
            Some(_) => writeln!(self.output, "]}}")?,
            None => {}
        }
        self.output.flush()
    }
}

/// Runs `work` with a way to write that keeps the output's own error, so that a closed pipe is known as one.
fn piped(
    work: impl FnOnce(&mut dyn FnMut(io::Result<()>) -> Result<(), Error>) -> Result<(), Error>,
) -> anyhow::Result<()> {
    let mut failure = None;
    let done = work(&mut |written| {
        written
            .map_err(|error| failure = Some(error))
            .or_else(|()| Code::Cancelled.fail(""))
    });
    failure.map_or_else(|| Ok(done?), |error| Err(error.into()))
}

fn long_line(entry: &Entry, name: &[u8]) -> String {
    let kind = match entry.kind {
        Kind::File => '-',
        Kind::Folder => 'd',
        Kind::Symlink => 'l',
        Kind::Fifo => 'p',
        Kind::Socket => 's',
        Kind::CharDevice => 'c',
        Kind::BlockDevice => 'b',
    };
    let mode: String = "rwxrwxrwx"
        .chars()
        .enumerate()
        .map(|(bit, c)| {
            if entry.mode & (0o400 >> bit) != 0 {
                c
            } else {
                '-'
            }
        })
        .collect();
    let size = if entry.is_file() {
        text::size(entry.size)
    } else {
        "-".into()
    };
    let suffix = match entry.kind {
        Kind::Folder => "/".into(),
        Kind::Symlink => format!(" -> {}", text::escape(&entry.link_target)),
        _ => String::new(),
    };
    let stale = if entry.stale {
        "  (stale: its last readable version)"
    } else {
        ""
    };
    format!(
        "{kind}{mode} {size:>10}  {}  {}{suffix}{stale}",
        local_time(entry.mtime.to_timestamp()),
        text::escape(name)
    )
}

/// List a folder of a snapshot
#[derive(Args)]
#[command(
    after_help = "Examples:\n  lookback ls latest\n  lookback ls 2026-12-20 photos --recursive"
)]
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
        let snapshot = self.from.open(context, Reading::Bulk)?.snapshot(&self.id)?;
        let top = snapshot.find(self.path.unwrap_or_default().as_bytes())?;
        let (path, mut rows) = (top.path(), Rows::new(context, "entries"));
        let nodes: Box<dyn Iterator<Item = _>> = match (top.is_folder(), self.recursive) {
            (false, _) => Box::new([Ok(top)].into_iter()),
            (true, false) => Box::new(snapshot.list(&path, 0)?),
            (true, true) => Box::new(snapshot.walk(top)?.skip(1)),
        };
        for node in nodes {
            let node = node?;
            rows.push(
                || node.summary(),
                || {
                    long_line(
                        &node,
                        &if self.recursive {
                            node.path()
                        } else {
                            node.name.clone()
                        },
                    )
                },
            )?;
        }
        rows.finish()?;
        Ok(Exit::Done)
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
        let snapshot = self.from.open(context, Reading::Bulk)?.snapshot(&self.id)?;
        let node = snapshot.find(self.path.as_bytes())?;
        let shown = text::escape(self.path.as_bytes());
        if !node.is_file() {
            return Ok(Code::InvalidInput.fail(format!(
                "{shown} is not a regular file; `lookback ls` shows what it is"
            ))?);
        }
        let (file, mut output) = (snapshot.open(node, Access::Whole), io::stdout().lock());
        piped(|check| {
            file.read_all(|bytes| check(output.write_all(&bytes)))
                .map_err(|error| error.about(shown))
        })?;
        output.flush()?;
        Ok(Exit::Done)
    }
}

/// Search all snapshots for a name. Each path is shown with the newest snapshot that has it
#[derive(Args)]
#[command(
    after_help = "Examples:\n  lookback find invoice\n  lookback find '*.odt'\n  lookback find 'photos/**/*.jpg'"
)]
pub(crate) struct Find {
    /// Part of a name, or a glob; with a slash it applies to the path. Case is ignored
    pattern: String,
    #[command(flatten)]
    from: ArchiveArgs,
}

impl Find {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let opened = self.from.open(context, Reading::Bulk)?;
        let (found, mut rows) = (
            opened
                .archive
                .search(&opened.list()?, &self.pattern, usize::MAX)?,
            Rows::new(context, "matches"),
        );
        for each in &found {
            rows.push(
                || each.summary(),
                || {
                    format!(
                        "{:14} {}",
                        each.snapshot_id,
                        long_line(&each.node, &each.node.path())
                    )
                },
            )?;
        }
        if found.is_empty() {
            tracing::info!("nothing in any snapshot matches");
        }
        rows.finish()?;
        Ok(Exit::Done)
    }
}

/// List every distinct version of a file, newest first
#[derive(Args)]
#[command(after_help = "Example:\n  lookback history notes/todo.txt")]
pub(crate) struct History {
    /// Its path in the snapshots, or its full path on this machine
    path: OsString,
    #[command(flatten)]
    from: ArchiveArgs,
}

impl History {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let opened = self.from.open(context, Reading::Bulk)?;
        let (list, mut versions, mut folder) = (opened.list()?, Vec::new(), false);
        for source in opened.archive.sources(&list)? {
            let own: Vec<_> = list
                .iter()
                .filter(|listed| listed.source == source.tag)
                .cloned()
                .collect();
            // A source may have moved, and a full path may start with any of its folders.
            let described = own
                .iter()
                .enumerate()
                .filter(|(index, listed)| *index == 0 || listed.format >= 2);
            let paths = described
                .filter_map(|(_, listed)| opened.archive.open(listed).ok())
                .map(|snapshot| snapshot.relative(self.path.as_bytes()));
            let Some(path) = paths.min_by_key(Vec::len) else {
                continue;
            };
            let (found, was_folder) = opened.archive.history(&own, &path)?;
            versions.extend(
                found
                    .into_iter()
                    .rev()
                    .map(|version| (source.name.clone(), version)),
            );
            folder |= was_folder;
        }
        if versions.is_empty() {
            let why = if folder {
                "is a folder; name a file in it"
            } else {
                "is in no snapshot; `lookback find` searches by name"
            };
            return Ok(
                Code::NotFound.fail(format!("{} {why}", text::escape(self.path.as_bytes())))?
            );
        }
        let summaries: Vec<Value> = versions
            .iter()
            .map(|(_, version)| version.summary())
            .collect();
        context.print(json!({ "versions": summaries }), || {
            let rows = versions.iter().map(|(source, version)| {
                let (first, last, node) =
                    (version.listed.snapshot_id, version.last_seen, &version.node);
                [
                    first.to_string(),
                    last.to_string(),
                    local_time(node.mtime.to_timestamp()),
                    text::size(node.size),
                    source.clone(),
                ]
            });
            table(["FIRST IN", "LAST IN", "MODIFIED", "SIZE", "SOURCE"], rows)
        })
    }
}

/// Show what differs between two snapshots, or between one and the folder as it is now
#[derive(Args)]
#[command(
    after_help = "Each line starts with + (added), - (removed), M (modified) or m (only its metadata).

Examples:\n  lookback diff 2026-12-19 2026-12-20\n  lookback diff latest"
)]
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
        let (old, new) = (
            opened.snapshot(&self.old)?,
            self.new.map(|id| opened.snapshot(&id)).transpose()?,
        );
        let mut rows = Rows::new(context, "changes");
        piped(|check| {
            let print = |difference: Difference| {
                let path = Some(text::escape(&difference.path()))
                    .filter(|path| !path.is_empty())
                    .unwrap_or(".".into());
                let entry = difference.new.as_ref().or(difference.old.as_ref());
                let sign = match difference.change {
                    Change::Added => '+',
                    Change::Removed => '-',
                    Change::Modified => 'M',
                    Change::Metadata => 'm',
                };
                let json = || json!({ "path": path, "change": difference.change, "kind": entry.map(|entry| entry.kind) });
                check(rows.push(json, || {
                    format!(
                        "{sign} {path}{}",
                        if entry.is_some_and(Entry::is_folder) {
                            "/"
                        } else {
                            ""
                        }
                    )
                }))
            };
            match (new, self.folder) {
                (Some(new), _) => diff(&old, &new, print),
                (None, folder) => {
                    let known = || {
                        Ok::<_, Error>(
                            opened
                                .client
                                .settings()?
                                .folder_of(old.about())?
                                .path
                                .clone(),
                        )
                    };
                    diff_live(
                        &old,
                        &folder.map_or_else(known, Ok)?,
                        &opened.own_folders(),
                        &context.monitor,
                        print,
                    )
                }
            }
        })?;
        if rows.count == 0 && !context.json && !context.quiet {
            say!("No differences.")?;
        }
        rows.finish()?;
        Ok(report_problems(&context.monitor, &mut json!({})))
    }
}
