//! `snapshots`, `verify` and `delete`: commands on whole snapshots.

use std::{io, path::PathBuf};

use clap::Args;
use lookback_core::summaries::SnapshotSummary;
use lookback_core::{Archive, Code, Error, KeptFor, Reading, SnapshotId, Verified, text};
use serde::Serialize;

use crate::archive::ArchiveArgs;
use crate::arguments::{parsed, target_or_sole};
use crate::confirm::confirm;
use crate::context::Context;
use crate::exit::{Exit, Outcome, usage_error};
use crate::mended::print_repairs;
use crate::output::{local_time, say, table};
use crate::problems::Problems;
use crate::progress;

/// List the snapshots, newest first
#[derive(Args)]
pub(crate) struct Snapshots {
    #[command(flatten)]
    pub(super) from: ArchiveArgs,
}

#[derive(Serialize)]
struct SnapshotsReply {
    snapshots: Vec<SnapshotSummary>,
}

impl Snapshots {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let opened = self.from.open(context, Reading::Bulk)?;
        let mut snapshots = opened.archive.summaries()?;
        if self.from.source.is_some() {
            let list = opened.list()?;
            let ids: Vec<SnapshotId> = list.iter().map(|listed| listed.snapshot_id).collect();
            snapshots.retain(|snapshot| ids.contains(&snapshot.snapshot_id));
        }
        if let Err(error) = check_all_receipts(&opened.archive) {
            tracing::warn!("{error}");
        }
        let reply = SnapshotsReply { snapshots };
        context.print(&reply, || reply.print())
    }
}

/// Checks that the provider's last list has the snapshots that it signed for, of every source.
fn check_all_receipts(archive: &Archive) -> Result<(), Error> {
    archive.check_receipts(&archive.last_list(), |_| true)
}

impl SnapshotsReply {
    fn print(&self) -> io::Result<()> {
        if self.snapshots.is_empty() {
            return say!("There are no snapshots yet.");
        }
        let heading = [
            "ID", "TIME", "STATUS", "FILES", "SIZE", "SOURCE", "KEPT", "NOTE",
        ];
        table(heading, self.snapshots.iter().map(row))
    }
}

fn row(snapshot: &SnapshotSummary) -> [String; 8] {
    let note = escaped_or_empty(snapshot.note.as_deref());
    let error = escaped_or_empty(snapshot.error.as_deref());
    let skipped = match snapshot.skipped_files {
        0 => String::new(),
        count => format!("({count} skipped)"),
    };
    let remarks = format!("{note} {error} {skipped}");
    [
        snapshot.snapshot_id.to_string(),
        local_time(snapshot.completed_at.or(snapshot.started_at)),
        snapshot.status.to_string(),
        snapshot.total_files.to_string(),
        text::size(snapshot.total_bytes),
        escaped_or_empty(snapshot.source.as_deref()),
        why_kept(snapshot),
        remarks.trim().to_owned(),
    ]
}

fn why_kept(snapshot: &SnapshotSummary) -> String {
    let Some(reasons) = &snapshot.kept_for else {
        return "-".into();
    };
    if reasons.is_empty() {
        return "expiring".into();
    }
    let word = |reason: &KeptFor| match snapshot.held_until {
        Some(until) if *reason == KeptFor::Held => {
            format!("held until {:.10}", local_time(Some(until)))
        }
        _ => reason.to_string(),
    };
    Vec::from_iter(reasons.iter().map(word)).join(",")
}

fn escaped_or_empty(words: Option<&str>) -> String {
    text::escape(words.unwrap_or_default().as_bytes())
}

/// Parses a percentage into a share that is above 0 and at most 1.
fn percent(typed: &str) -> Result<f64, String> {
    let number = typed.trim().trim_end_matches('%').trim();
    match number.parse::<f64>() {
        Ok(number) if number > 0.0 && number <= 100.0 => Ok(number / 100.0),
        _ => Err("write a share like 5%, above 0 and up to 100".into()),
    }
}

/// Read snapshots back and check them, and write back what parity or a spare copy can mend
#[derive(Args)]
#[command(after_help = "Examples:\n  lookback verify\n  lookback verify latest --sample 5%")]
pub(crate) struct Verify {
    /// A snapshot id, or `latest` [default: all]
    id: Option<String>,
    /// Read only this share of the files, chosen at random
    #[arg(long, value_name = "PERCENT", value_parser = percent)]
    sample: Option<f64>,
    #[command(flatten)]
    from: ArchiveArgs,
}

#[derive(Serialize)]
struct VerifyReply {
    #[serde(flatten)]
    verified: Verified,
    /// The snapshots that were checked.
    snapshots: Vec<SnapshotId>,
    #[serde(flatten)]
    problems: Problems,
}

impl Verify {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let opened = self.from.open(context, Reading::Check)?;
        let list = match &self.id {
            Some(id) => vec![opened.select(id)?],
            None => opened.list()?,
        };
        let receipts = match self.id {
            Some(_) => Ok(()),
            None => check_all_receipts(&opened.archive),
        };
        if receipts.is_err()
            && let Err(error) = opened.client.record_lost_snapshots(&opened.archive)
        {
            tracing::warn!("the result could not be recorded: {error}");
        }
        if list.is_empty() {
            // This fails with the usual error for an archive that has no snapshot.
            opened.select("latest")?;
        }

        let share = self.sample.unwrap_or(1.0);
        let verified = progress::show("Verifying", &context.monitor, context.quiet, || {
            opened.archive.verify(&list, share)
        })?;
        let ids: Vec<SnapshotId> = list.iter().map(|listed| listed.snapshot_id).collect();
        if let Err(error) = opened.client.record_check(&opened.archive, &ids, &verified) {
            tracing::warn!("the result could not be recorded: {error}");
        }
        let reply = VerifyReply {
            verified,
            snapshots: ids,
            problems: Problems::report(&context.monitor),
        };
        context.print(&reply, || reply.print())?;
        // A lost snapshot fails the command, but only after the others have been checked.
        if let Err(error) = receipts
            && error.code() == Code::RolledBack
        {
            return Err(error.into());
        }
        let store = &reply.verified.store;
        if let Some(id) = store.vanished_snapshots.first() {
            let message = format!(
                "the provider acknowledged snapshot {id}, and has lost it. If it cannot be put \
                 back, `lookback repair --accept-loss` lets it go"
            );
            return Err(Error::new(Code::RolledBack, message).into());
        }
        // Damage to other snapshots than the one that was asked for is told, but is no failure.
        if self.id.is_none() && reply.store_is_damaged() {
            return Ok(Exit::Partly);
        }
        Ok(reply.problems.exit())
    }
}

impl VerifyReply {
    fn store_is_damaged(&self) -> bool {
        let store = &self.verified.store;
        !store.damaged_packs.is_empty() || !store.broken_snapshots.is_empty()
    }

    fn print(&self) -> io::Result<()> {
        let store = &self.verified.store;
        print_repairs(&store.repaired, &store.repairable)?;
        let files = text::count(self.verified.files, "file");
        let snapshots = text::count(self.snapshots.len() as u64, "snapshot");
        let size = text::size(self.verified.bytes);
        let verdict = if self.problems.is_empty() {
            "no damage".into()
        } else {
            format!("damage in {}", joined(&self.verified.damaged_snapshots))
        };
        say!("Checked {files} in {snapshots}, reading {size}: {verdict}.")?;
        if self.store_is_damaged() {
            let packs = store.damaged_packs.len() as u64;
            let broken = store.broken_snapshots.len() as u64;
            say!("The store has {}.", text::damage(packs, broken))?;
        }
        if !store.vanished_snapshots.is_empty() {
            say!("Vanished: {}.", joined(&store.vanished_snapshots))?;
        }
        if self.store_is_damaged() || !self.problems.is_empty() {
            say!("`lookback repair` heals what another provider or the folder still has.")?;
        }
        Ok(())
    }
}

fn joined<'a>(ids: impl IntoIterator<Item = &'a SnapshotId>) -> String {
    let names: Vec<String> = ids.into_iter().map(ToString::to_string).collect();
    names.join(", ")
}

/// Delete one snapshot. What other snapshots share with it stays
#[derive(Args)]
pub(crate) struct Delete {
    /// A snapshot id, `latest`, or the id of a backup@1 document that was pushed there
    id: String,
    /// Where it is [default: the only provider]
    #[arg(long, value_name = "TARGET")]
    from: Option<PathBuf>,
    /// Which folder's `latest`, where the key has several
    #[arg(long, value_name = "NAME")]
    source: Option<String>,
    /// Do not ask before deleting `latest`. Naming an id is confirmation enough
    #[arg(long, short)]
    yes: bool,
}

#[derive(Serialize)]
struct DeleteReply<'a> {
    deleted: &'a str,
}

impl Delete {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let client = context.client()?;
        let target = target_or_sole(&client, self.from.as_deref())?;
        let mut id = self.id;
        if id == "latest" {
            let archive = client.archive(Some(&target), Reading::Check, &context.monitor)?;
            let latest = archive.select("latest", self.source.as_deref())?;
            id = latest.snapshot_id.to_string();
            if !self.yes {
                confirm(&format!("Delete snapshot {id} at {target}?"))?;
            }
        }
        if id.starts_with("backup:") {
            client.delete_document(&target, &id)?;
        } else {
            let snapshot_id = parsed(&id).map_err(usage_error)?;
            client.delete_snapshot(&target, snapshot_id)?;
        }
        context.print(DeleteReply { deleted: &id }, || {
            say!("Deleted {id} at {target}.")
        })
    }
}
