//! `forget` and `compact`: the commands that rewrite snapshots.

use std::{
    ffi::OsString,
    path::{Path, PathBuf},
};

use clap::Args;
use lookback_core::{Client, Code, Forgotten, Result, Target, text};
use serde_json::{Value, json};

use crate::arguments::{optional_target, path_bytes};
use crate::context::Context;
use crate::exit::{Exit, Outcome};
use crate::output::{confirm, say};
use crate::progress;

/// Erase paths from every snapshot on every provider, for good. The snapshots keep their ids
#[derive(Args)]
#[command(
    after_help = "If it is interrupted, or a provider is away, run it again.

Examples:
  lookback forget taxes/passport.pdf --dry-run
  lookback forget ~/Documents/diary --yes --exclude"
)]
pub(crate) struct Forget {
    /// Each from the snapshots' root; or, as on the machine that was backed up, in full or starting with ./
    #[arg(required = true)]
    paths: Vec<OsString>,
    /// Only say what would be erased
    #[arg(long)]
    dry_run: bool,
    /// Do not ask
    #[arg(long, short)]
    yes: bool,
    /// Also leave the paths out of future backups
    #[arg(long)]
    exclude: bool,
    /// Only this provider [default: all]
    #[arg(long, value_name = "TARGET")]
    from: Option<PathBuf>,
    /// Only this folder's snapshots [default: all]
    #[arg(long, value_name = "NAME")]
    source: Option<String>,
}

type Outcomes = Vec<(Target, Result<Forgotten>)>;

/// `./notes.txt` is the file here, not the one of that name at the top of the snapshots.
fn spelt_out(typed: &OsString) -> std::io::Result<OsString> {
    if Path::new(typed).starts_with(".") {
        std::path::absolute(typed).map(Into::into)
    } else {
        Ok(typed.clone())
    }
}

fn describe(outcomes: &Outcomes, done: bool) -> Vec<String> {
    let mut lines = Vec::new();
    for (target, outcome) in outcomes {
        let found = match outcome {
            Ok(found) => found,
            Err(error) => {
                lines.push(format!(
                    "{target}: NOT {}: {error}",
                    if done { "ERASED" } else { "SEARCHED" }
                ));
                continue;
            }
        };
        let snapshots = text::count(found.snapshots.len() as u64, "snapshot");
        lines.push(match (found.snapshots.is_empty(), done) {
            (true, false) => {
                format!("{target}: in no snapshot. What expired snapshots have left behind would be erased.")
            }
            (true, true) => format!("{target}: in no snapshot, and nothing is left of expired ones."),
            (false, false) => format!("{target}: would erase from {snapshots}"),
            (false, true) => format!("{target}: erased from {snapshots}"),
        });
        lines.extend(found.paths.iter().map(|(folder, path)| {
            format!(
                "  {folder}{}{path}",
                if folder.is_empty() { "" } else { "/" }
            )
        }));
        lines.extend(
            found
                .same_content
                .iter()
                .map(|path| format!("  the same content, or part of it, stays in {path}")),
        );
        lines.extend(
            found
                .documents
                .iter()
                .map(|id| format!("  not searched: {id}; `lookback delete` removes that document")),
        );
    }
    lines
}

impl Forget {
    /// Before anything is erased, so that a running agent does not bring it back meanwhile.
    fn offer_excludes(&self, client: &Client, paths: &[Vec<u8>]) -> anyhow::Result<()> {
        for (folder, pattern) in client.excludes_to_forget(paths, self.source.as_deref())? {
            let shown = text::escape_path(&folder.path);
            if self.exclude
                || (!self.yes
                    && confirm(
                        &format!("Leave {pattern} out of future backups of {shown}?"),
                        false,
                    )
                    .is_ok())
            {
                tracing::info!("{pattern} is left out of {shown} from now on");
                client
                    .update_folder(&folder.path, |folder| folder.exclude_patterns.push(pattern))?;
            } else {
                tracing::warn!(
                    "{pattern} is still in {shown}, and the next backup saves it again; delete it, or add --exclude"
                );
            }
        }
        Ok(())
    }

    pub(crate) fn run(self, context: &Context) -> Outcome {
        let (client, paths) = (
            context.client()?,
            path_bytes(
                self.paths
                    .iter()
                    .map(spelt_out)
                    .collect::<std::io::Result<_>>()?,
            ),
        );
        let all = || {
            client.providers().map(|providers| {
                providers
                    .into_iter()
                    .map(|provider| provider.provider_callsign.into())
                    .collect()
            })
        };
        let targets: Vec<Target> = optional_target(&client, self.from.as_deref())?
            .map_or_else(all, |one| Ok(vec![one]))?;
        if targets.is_empty() {
            Code::TargetMissing
                .fail("no provider is set up here; say where the backups are with --from")?;
        }
        let at_each = |dry_run| -> anyhow::Result<Outcomes> {
            let forget = |target: &Target| {
                (
                    target.clone(),
                    client.forget(
                        target,
                        &paths,
                        self.source.as_deref(),
                        dry_run,
                        &context.monitor,
                    ),
                )
            };
            let outcomes: Outcomes = progress::show(
                "Rewriting",
                &context.monitor,
                context.quiet || dry_run,
                || targets.iter().map(forget).collect(),
            );
            let answers: Vec<&Forgotten> = outcomes
                .iter()
                .filter_map(|(_, outcome)| outcome.as_ref().ok())
                .collect();
            let nowhere = |path: &&String| {
                answers.len() == outcomes.len()
                    && answers.iter().all(|found| found.outside.contains(path))
            };
            if let Some(path) = answers
                .iter()
                .flat_map(|found| &found.outside)
                .find(nowhere)
            {
                Code::NotFound.fail(format!(
                    "{path} is in no folder that was backed up; name it as `lookback find` shows it"
                ))?;
            }
            match &outcomes[..] {
                [(target, Err(error))] => Err(error
                    .clone()
                    .about(format_args!("not erased at {target}"))
                    .into()),
                _ => Ok(outcomes),
            }
        };
        if !self.dry_run {
            // Also with --yes: a mistyped path or source must fail before anything has changed.
            let preview = at_each(true)?;
            if !self.yes {
                describe(&preview, false)
                    .iter()
                    .for_each(|line| eprintln!("{line}"));
                confirm("Erase this for good? It cannot be undone.", false)?;
            }
            self.offer_excludes(&client, &paths)?;
        }
        let outcomes = at_each(self.dry_run);
        if !self.dry_run {
            client.clear_caches()?;
        }
        let outcomes = outcomes?;

        let summary = |(target, outcome): &(Target, Result<Forgotten>)| {
            let mut summary = outcome
                .as_ref()
                .map_or_else(|error| json!(error), |found| json!(found));
            (summary["provider"], summary["erased"]) = (
                json!(target.to_string()),
                json!(outcome.is_ok() && !self.dry_run),
            );
            summary
        };
        let result = json!({ "dry_run": self.dry_run, "providers": outcomes.iter().map(summary).collect::<Vec<Value>>() });
        context.print(result, || {
            describe(&outcomes, !self.dry_run)
                .iter()
                .try_for_each(|line| say!("{line}"))
        })?;
        Ok(Exit::of_many(
            outcomes.iter().map(|(_, outcome)| outcome.is_ok()),
        ))
    }
}

/// Free at once all that deleted and expired snapshots have left in shared packs. Backups do so gradually
#[derive(Args)]
#[command(
    after_help = "It downloads and uploads what is still needed of those packs. Files that are open in a mount must be opened again."
)]
pub(crate) struct Compact {
    /// Where [default: the only provider]
    #[arg(long, value_name = "TARGET")]
    from: Option<PathBuf>,
}

impl Compact {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let (client, monitor) = (context.client()?, &context.monitor);
        let target = optional_target(&client, self.from.as_deref())?
            .map_or_else(|| client.sole_target(), Ok)?;
        progress::show("Rewriting", monitor, context.quiet, || {
            client.forget(&target, &[], None, false, monitor)
        })?;
        let sent = monitor.get(lookback_core::Counter::UploadedBytes);
        context.print(json!({ "uploaded_bytes": sent }), || {
            say!(
                "{target} now holds only what its snapshots need. Sent {}.",
                text::size(sent)
            )
        })
    }
}
