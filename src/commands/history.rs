//! `history`: the versions of one file.

use std::{ffi::OsString, os::unix::ffi::OsStrExt};

use clap::Args;
use lookback_core::summaries::VersionSummary;
use lookback_core::{Archive, Code, Listed, Reading, Version, text};
use serde::Serialize;

use crate::archive::ArchiveArgs;
use crate::context::Context;
use crate::exit::Outcome;
use crate::output::{local_time, table};
use crate::problems::Problems;

/// From this format on, a manifest is small and names the folder that was backed up.
const FIRST_PACKED_FORMAT: u32 = 2;

/// List every distinct version of a file, newest first
#[derive(Args)]
#[command(after_help = "Example:\n  lookback history notes/todo.txt")]
pub(crate) struct History {
    /// Its path in the snapshots, or its full path on this machine
    path: OsString,
    #[command(flatten)]
    from: ArchiveArgs,
}

/// A version of the file, with the name of the source whose snapshots hold it.
struct SourceVersion {
    source_name: String,
    version: Version,
}

#[derive(Serialize)]
struct HistoryReply {
    versions: Vec<VersionSummary>,
}

impl History {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let opened = self.from.open(context, Reading::Bulk)?;
        let list = opened.list()?;
        let typed = self.path.as_bytes();
        let mut found = Vec::new();
        let mut is_folder = false;
        for source in opened.archive.sources(&list)? {
            let snapshots: Vec<Listed> = list
                .iter()
                .filter(|listed| listed.source == source.tag)
                .cloned()
                .collect();
            // Where no snapshot opens, any path will do to have each one reported.
            let path = path_from_root(&opened.archive, &snapshots, typed);
            let path = path.as_deref().unwrap_or(typed);
            let (versions, was_folder) =
                opened
                    .archive
                    .history_around(&snapshots, path, &context.monitor)?;
            for version in versions.into_iter().rev() {
                found.push(SourceVersion {
                    source_name: source.name.clone(),
                    version,
                });
            }
            is_folder |= was_folder;
        }
        let problems = Problems::report(&context.monitor);
        if found.is_empty() && !is_folder && !problems.is_empty() {
            Code::HashMismatch.fail(format!(
                "{} may be in what is damaged, and is nowhere else; try `lookback repair`",
                text::escape(typed)
            ))?;
        }
        if found.is_empty() {
            let why = if is_folder {
                "is a folder; name a file in it"
            } else {
                "is in no snapshot; `lookback find` searches by name"
            };
            Code::NotFound.fail(format!("{} {why}", text::escape(typed)))?;
        }
        let summaries = found.iter().map(|each| VersionSummary::from(&each.version));
        let reply = HistoryReply {
            versions: summaries.collect(),
        };
        context.print(reply, || {
            let heading = ["FIRST IN", "LAST IN", "MODIFIED", "SIZE", "SOURCE"];
            table(heading, found.iter().map(SourceVersion::row))
        })?;
        Ok(problems.exit())
    }
}

/// Turns a typed path into one from the root of a source's snapshots, which come newest first.
/// Returns `None` if none of those that it tries opens.
///
/// A source may have moved, and a full path may start with any of its folders. So the newest
/// snapshot and every packed one are asked, and the shortest answer counts.
fn path_from_root(archive: &Archive, snapshots: &[Listed], typed: &[u8]) -> Option<Vec<u8>> {
    let mut candidates = Vec::new();
    for (index, listed) in snapshots.iter().enumerate() {
        if index > 0 && listed.format < FIRST_PACKED_FORMAT {
            continue;
        }
        if let Ok(snapshot) = archive.open(listed) {
            candidates.push(snapshot.relative(typed));
        }
    }
    candidates.into_iter().min_by_key(Vec::len)
}

impl SourceVersion {
    fn row(&self) -> [String; 5] {
        let version = &self.version;
        [
            version.listed.snapshot_id.to_string(),
            version.last_seen.to_string(),
            local_time(version.node.mtime.to_timestamp()),
            text::size(version.node.size),
            self.source_name.clone(),
        ]
    }
}
