//! `snapshots`, `verify` and `delete`: commands on whole snapshots.

use std::path::PathBuf;

use clap::Args;
use lookback_core::{Code, Reading, SnapshotId, text};
use serde_json::{Value, json};

use crate::archive::ArchiveArgs;
use crate::arguments::{optional_target, parsed};
use crate::context::Context;
use crate::exit::{Exit, Outcome, usage_error};
use crate::output::{confirm, local_time, report_problems, say, table};
use crate::progress;

/// List the snapshots, newest first
#[derive(Args)]
pub(crate) struct Snapshots {
    #[command(flatten)]
    pub(super) from: ArchiveArgs,
}

impl Snapshots {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let opened = self.from.open(context, Reading::Bulk)?;
        let mut snapshots = opened.archive.describe_all()?;
        if self.from.source.is_some() {
            let ids: Vec<Value> = opened
                .list()?
                .iter()
                .map(|listed| json!(listed.snapshot_id))
                .collect();
            snapshots.retain(|snapshot| ids.contains(&snapshot["snapshot_id"]));
        }
        if let Err(error) = opened
            .archive
            .check_receipts(&opened.archive.last_list(), |_| true)
        {
            tracing::warn!("{error}");
        }
        let row = |snapshot: &Value| {
            let word =
                |field: &str| text::escape(snapshot[field].as_str().unwrap_or_default().as_bytes());
            let time = [word("completed_at"), word("started_at")]
                .iter()
                .find_map(|time| time.parse().ok());
            let skipped = snapshot["skipped_files"]
                .as_u64()
                .filter(|count| *count > 0)
                .map(|count| format!("({count} skipped)"));
            let note = [word("note"), word("error"), skipped.unwrap_or_default()]
                .join(" ")
                .trim()
                .to_owned();
            let size = text::size(snapshot["total_bytes"].as_u64().unwrap_or(0));
            [
                word("snapshot_id"),
                local_time(time),
                word("status"),
                snapshot["total_files"].to_string(),
                size,
                word("source"),
                note,
            ]
        };
        context.print(json!({ "snapshots": snapshots }), || {
            match snapshots.is_empty() {
                true => say!("There are no snapshots yet."),
                false => table(
                    ["ID", "TIME", "STATUS", "FILES", "SIZE", "SOURCE", "NOTE"],
                    snapshots.iter().map(row),
                ),
            }
        })
    }
}

fn percent(typed: &str) -> Result<f64, String> {
    let share = typed
        .trim()
        .trim_end_matches('%')
        .trim()
        .parse::<f64>()
        .ok()
        .filter(|number| *number > 0.0 && *number <= 100.0);
    share
        .map(|number| number / 100.0)
        .ok_or_else(|| "write a share like 5%, above 0 and up to 100".into())
}

/// Read snapshots back and check them. The next backup heals what is damaged, if the folder still has it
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

impl Verify {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let opened = self.from.open(context, Reading::Check)?;
        let list = self
            .id
            .as_ref()
            .map_or_else(|| opened.list(), |id| Ok(vec![opened.select(id)?]))?;
        let receipts = if self.id.is_none() {
            opened
                .archive
                .check_receipts(&opened.archive.last_list(), |_| true)
        } else {
            Ok(())
        };
        if list.is_empty() {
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
        let mut result = serde_json::to_value(&verified)?;
        result["snapshots"] = json!(ids);
        let exit = report_problems(&context.monitor, &mut result);
        context.print(result, || {
            let (files, snapshots) = (
                text::count(verified.files, "file"),
                text::count(ids.len() as u64, "snapshot"),
            );
            let damaged: Vec<String> = verified
                .damaged_snapshots
                .iter()
                .map(ToString::to_string)
                .collect();
            let verdict = match exit {
                Exit::Done => "no damage".into(),
                _ => format!(
                    "damage in {}. The next backup replaces what the folder still has",
                    damaged.join(", ")
                ),
            };
            say!(
                "Checked {files} in {snapshots}, reading {}: {verdict}.",
                text::size(verified.bytes)
            )
        })?;
        receipts.or_else(|error| {
            if error.code() == Code::RolledBack {
                Err(error)
            } else {
                Ok(())
            }
        })?;
        Ok(exit)
    }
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

impl Delete {
    pub(crate) fn run(mut self, context: &Context) -> Outcome {
        let client = context.client()?;
        let target = optional_target(&client, self.from.as_deref())?
            .map_or_else(|| client.sole_target(), Ok)?;
        if self.id == "latest" {
            let archive = client.archive(Some(&target), Reading::Check, &context.monitor)?;
            self.id = archive
                .select("latest", self.source.as_deref())?
                .snapshot_id
                .to_string();
            confirm(
                &format!("Delete snapshot {} at {target}?", self.id),
                self.yes,
            )?;
        }
        match self.id.starts_with("backup:") {
            true => client.delete_document(&target, &self.id)?,
            false => client.delete_snapshot(&target, parsed(&self.id).map_err(usage_error)?)?,
        }
        context.print(json!({ "deleted": self.id }), || {
            say!("Deleted {} at {target}.", self.id)
        })
    }
}
