//! Prints the result of `usage` for a person: the totals, the tables, and what to do about them.

use std::io;

use lookback_core::{Keep, PathUsage, PolicyBasis, SnapshotUsage, text};

use crate::commands::keep::describe_rule;
use crate::commands::usage::reply::UsageReply;
use crate::output::{local_time, say, some_ids, storage_used, table};

/// The reply, with what decides how it is shown.
pub(super) struct Report<'a> {
    pub reply: &'a UsageReply,
    /// Longer lists are cut.
    pub max_rows: usize,
    /// Whether `--source` was given, so that the policies are for that source alone.
    pub is_for_one_source: bool,
}

impl Report<'_> {
    pub(super) fn print(&self) -> io::Result<()> {
        let usage = &self.reply.usage;
        self.totals()?;
        if usage.snapshots.is_empty() {
            return say!("\nThere are no snapshots.");
        }
        let is_overview = usage.paths.is_empty();
        if is_overview {
            self.sources()?;
        }
        self.paths("PATH", &usage.paths, usage.paths.len() as u64)?;
        self.paths("FOLDER", &usage.folders, usage.folders.len() as u64)?;
        self.paths("FILE", &usage.files, usage.file_count)?;
        if is_overview {
            self.snapshots()?;
        }
        self.policies()?;
        self.advice()
    }

    fn totals(&self) -> io::Result<()> {
        let reply = self.reply;
        let usage = &reply.usage;
        let provider = &reply.provider;
        match (reply.stored_bytes, reply.quota_bytes) {
            (Some(stored), Some(quota)) if quota > 0 => {
                let percent = u128::from(stored) * 100 / u128::from(quota);
                let used = storage_used(stored, Some(quota));
                say!("{provider} holds {used} ({percent}%).")?;
            }
            (Some(stored), quota) => say!("{provider} holds {}.", storage_used(stored, quota))?,
            (None, _) => say!("{provider}: its total, quota and parity are not known here.")?,
        }
        part(Some(usage.needed_bytes), "needed by the snapshots")?;
        part(
            usage.dead_bytes,
            "no longer needed, in packs that are still in use: `lookback compact` frees it",
        )?;
        if usage.unfinished_uploads == 0 {
            part(reply.overhead_bytes, "parity, spare copies and records")?;
        } else {
            let what = "parity, spare copies, records and unfinished uploads";
            part(reply.overhead_bytes, what)?;
        }
        let Some(unused @ 1..) = usage.unused_pack_bytes else {
            return Ok(());
        };
        let unused = text::size(unused);
        if usage.unfinished_uploads == 0 {
            say!(
                "Another {unused} is left from snapshots that have gone. The provider frees it \
                 within hours, or when it needs the room."
            )
        } else {
            say!(
                "{unused} lies in packs that no snapshot needs yet or any more. `lookback compact` \
                 frees them, and gives up {}.",
                text::count(usage.unfinished_uploads, "unfinished upload")
            )
        }
    }

    /// Prints the first `rows` under `heading`, and says how many of `count` it has left out.
    fn list<const N: usize>(
        &self,
        heading: [&str; N],
        rows: impl Iterator<Item = [String; N]>,
        count: u64,
    ) -> io::Result<()> {
        if count == 0 {
            return Ok(());
        }
        say!()?;
        table(heading, rows.take(self.max_rows))?;
        match count.saturating_sub(self.max_rows as u64) {
            0 => Ok(()),
            left_out => say!("and {left_out} more, none larger; --top N shows more"),
        }
    }

    fn sources(&self) -> io::Result<()> {
        let sources = &self.reply.usage.sources;
        let rows = sources.iter().map(|row| {
            [
                text::size(row.takes_bytes),
                text::size(row.freed.frees_bytes),
                row.source.clone(),
                row.snapshot_count.to_string(),
            ]
        });
        let heading = ["TAKES", "FREES", "SOURCE", "SNAPSHOTS"];
        self.list(heading, rows, sources.len() as u64)
    }

    fn paths(&self, kind: &str, paths: &[PathUsage], count: u64) -> io::Result<()> {
        let rows = paths.iter().map(|row| {
            let path = if row.path.is_empty() { "." } else { &row.path };
            [
                text::size(row.takes_bytes),
                text::size(row.frees_bytes),
                row.source.clone(),
                path.to_owned(),
            ]
        });
        self.list(["TAKES", "FREES", "SOURCE", kind], rows, count)
    }

    fn snapshots(&self) -> io::Result<()> {
        let snapshots = &self.reply.usage.snapshots;
        let rows = snapshots.iter().map(|row| {
            [
                text::size(row.freed.frees_bytes),
                text::size(row.freed.frees_at_once_bytes),
                row.source.clone(),
                row.snapshot_id.to_string(),
                local_time(row.completed_at),
                remark(row).to_owned(),
            ]
        });
        let heading = ["FREES", "AT ONCE", "SOURCE", "SNAPSHOT", "TIME", ""];
        self.list(heading, rows, snapshots.len() as u64)
    }

    fn policies(&self) -> io::Result<()> {
        let policies = &self.reply.usage.policies;
        if policies.is_empty() {
            return Ok(());
        }
        let rows = policies.iter().map(|row| {
            [
                text::size(row.freed.frees_bytes),
                text::size(row.freed.frees_at_once_bytes),
                text::count(row.would_drop.len() as u64, "snapshot"),
                policy_name(row.keep),
            ]
        });
        say!()?;
        table(["FREES", "AT ONCE", "DROPS", "POLICY"], rows)?;
        if let [only] = &policies[..]
            && !only.would_drop.is_empty()
        {
            say!("It drops {}.", some_ids(&only.would_drop))?;
        }
        if self.has_basis(PolicyBasis::Estimate) {
            say!("The provider did not confirm which snapshots would go, so this is an estimate.")?;
        }
        Ok(())
    }

    fn has_basis(&self, basis: PolicyBasis) -> bool {
        let mut policies = self.reply.usage.policies.iter();
        policies.any(|policy| policy.basis == basis)
    }

    fn advice(&self) -> io::Result<()> {
        let usage = &self.reply.usage;
        let provider = &self.reply.provider;
        say!("\nTAKES counts all versions, as stored. FREES is the part that nothing else needs.")?;
        if self.reply.append_only {
            return say!(
                "{provider} is append-only, so this key can free nothing there. Ask its owner for \
                 more room."
            );
        }
        say!("  A path:      lookback forget PATH --source SOURCE --from {provider}")?;
        if usage.paths.is_empty() {
            say!("  A snapshot:  lookback delete SNAPSHOT --from {provider}")?;
        } else if usage.policies.is_empty() {
            return Ok(());
        }
        if self.has_basis(PolicyBasis::TooOld) {
            say!("  A policy:    this provider is too old for one; --json lists what to delete")?;
        } else if self.is_for_one_source && !usage.policies.is_empty() {
            say!("  A policy:    lookback folder add FOLDER --keep POLICY")?;
        } else if !usage.policies.is_empty() {
            say!("  A policy:    lookback provider set {provider} --keep POLICY")?;
        }
        say!(
            "Dropping snapshots frees only whole packs AT ONCE. `lookback compact --from \
             {provider}` then frees the rest."
        )
    }
}

/// Prints one part of the total, unless it is unknown or nothing.
fn part(bytes: Option<u64>, what: &str) -> io::Result<()> {
    match bytes {
        None | Some(0) => Ok(()),
        Some(bytes) => say!("  {:>10}  {what}", text::size(bytes)),
    }
}

fn policy_name(keep: Keep) -> String {
    describe_rule(Some(keep), None)
}

/// Why a person may not want to delete this snapshot.
fn remark(snapshot: &SnapshotUsage) -> &'static str {
    match (snapshot.newest, snapshot.held) {
        (true, true) => "newest, held",
        (true, false) => "newest",
        (false, true) => "held",
        (false, false) => "",
    }
}
