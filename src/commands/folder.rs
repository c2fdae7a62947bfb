//! `folder …`: what the agent backs up.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use clap::{Args, Subcommand};
use lookback_core::{Client, Code, FolderConfig, Monitor, Reading, text};
use serde_json::{Value, json};

use crate::arguments::duration;
use crate::commands::backup::warn_if_local;
use crate::context::Context;
use crate::exit::Outcome;
use crate::output::{say, table};

/// How a folder is backed up. All of it is remembered.
#[derive(Args, Default, PartialEq)]
pub(crate) struct Plan {
    /// Where to; repeat it for several [default: your providers, else a store in the data dir]
    #[arg(long, value_name = "TARGET")]
    pub to: Vec<PathBuf>,
    /// How often, such as 30m, 6h or 3d [default: each provider's interval, at first 1d]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    every: Option<Duration>,
    /// Also back up shortly after changes settle; --watch=false ends that
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
    watch: Option<bool>,
    /// Leave out what matches; as in .gitignore
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<String>,
    /// A shell command to run before each backup. If it fails, no backup is made
    #[arg(long, value_name = "COMMAND")]
    before: Option<String>,
    /// A shell command to run after each backup, with LOOKBACK_RESULT set
    #[arg(long, value_name = "COMMAND")]
    after: Option<String>,
    /// Carry on the backups of a lost machine's folder, of which this is a whole copy: its snapshots will rotate out
    /// as this one's. Name the source where the key has several
    #[arg(long, num_args = 0..=1, require_equals = true, value_name = "NAME")]
    adopt: Option<Option<String>>,
}

impl Plan {
    /// Puts `path` on the schedule.
    pub(super) fn apply(&self, client: &Client, path: &Path) -> anyhow::Result<FolderConfig> {
        // A folder that is known may be on a disk that is away just now.
        if !path.is_dir() && client.settings()?.folder(path).is_none() {
            return Ok(
                Code::SourceMissing.fail(format!("{} is not a folder", text::escape_path(path)))?
            );
        }
        let targets = match self.to.is_empty() {
            true => client.default_targets(path)?,
            false => self
                .to
                .iter()
                .map(|typed| client.target(typed))
                .collect::<Result<_, _>>()?,
        };
        if let Some(name) = &self.adopt {
            let archive = client.archive(targets.first(), Reading::Check, &Monitor::default())?;
            let about = archive
                .open(&archive.select("latest", name.as_deref())?)?
                .about()
                .clone();
            let adopted_before =
                client.settings()?.folder(path).map(|folder| folder.source) == about.source;
            if !adopted_before && !client.adopt_source(path, &about)? {
                return Ok(Code::Conflict.fail(
                    "those backups cannot be adopted: another folder here carries them on",
                )?);
            }
        }
        for target in &targets {
            client.assign(path, target)?;
        }
        if let [only] = &targets[..] {
            warn_if_local(client, only)?;
        }
        Ok(client.update_folder(path, |folder| {
            folder.scheduled = true;
            folder.interval_seconds = self
                .every
                .map(|every| every.as_secs())
                .or(folder.interval_seconds);
            folder.watch = self.watch.unwrap_or(folder.watch);
            for pattern in &self.exclude {
                folder.exclude_patterns.retain(|known| known != pattern);
                folder.exclude_patterns.push(pattern.clone());
            }
            for (stored, given) in [
                (&mut folder.before_command, &self.before),
                (&mut folder.after_command, &self.after),
            ] {
                *stored = given
                    .clone()
                    .or(stored.take())
                    .filter(|command| !command.is_empty());
            }
        })?)
    }
}

/// Choose the folders that the agent backs up
#[derive(Subcommand)]
pub(crate) enum Folder {
    /// Put a folder on the schedule, or change how it is backed up. A running agent notices within a minute
    #[command(
        after_help = "Example:\n  lookback folder add ~/Photos --to /media/usb --every 6h --exclude '*.tmp'"
    )]
    Add {
        folder: PathBuf,
        #[command(flatten)]
        plan: Plan,
    },
    /// List the folders that this device backs up
    List,
    /// Stop backing up a folder. Its snapshots stay
    Remove { folder: PathBuf },
}

fn summary(folder: &FolderConfig) -> Value {
    json!({
        "path": text::escape_path(&folder.path),
        "providers": folder.providers,
        "scheduled": folder.scheduled,
        "interval_seconds": folder.interval_seconds,
        "watch": folder.watch,
        "exclude_patterns": folder.exclude_patterns,
    })
}

impl Folder {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let client = context.client()?;
        match self {
            Self::Add { folder, plan } => {
                let folder = plan.apply(&client, &folder)?;
                context.print(summary(&folder), || {
                    say!(
                        "{} is on the agent's schedule.",
                        text::escape_path(&folder.path)
                    )
                })
            }
            Self::List => {
                let (folders, providers) = (client.settings()?.folders, client.providers()?);
                let row = |folder: &FolderConfig| {
                    let to: Vec<_> = providers
                        .iter()
                        .filter(|p| p.takes(folder))
                        .map(|p| p.provider_callsign.to_string())
                        .collect();
                    let every = folder
                        .interval_seconds
                        .map_or("provider's interval".into(), |s| {
                            format!("every {}", text::duration(s))
                        });
                    let when = if folder.scheduled {
                        every + if folder.watch { ", and on change" } else { "" }
                    } else {
                        "by hand".into()
                    };
                    [
                        text::escape_path(&folder.path),
                        to.join(", "),
                        when,
                        folder.exclude_patterns.join(" "),
                    ]
                };
                let summaries: Vec<Value> = folders.iter().map(summary).collect();
                context.print(json!({ "folders": summaries }), || {
                    table(
                        ["FOLDER", "TO", "WHEN", "EXCLUDES"],
                        folders.iter().map(row),
                    )
                })
            }
            Self::Remove { folder } => {
                let shown = text::escape_path(&folder);
                client.update_settings(|settings| {
                    let Some(source) = settings.folder(&folder).map(|folder| folder.source) else {
                        return Code::NotFound.fail(format!(
                            "{shown} is not backed up from here; see `lookback folder list`"
                        ));
                    };
                    settings.folders.retain(|folder| folder.source != source);
                    Ok(())
                })?;
                context.print(json!({ "removed": shown }), || {
                    say!("{shown} is no longer backed up. Its snapshots stay.")
                })
            }
        }
    }
}
