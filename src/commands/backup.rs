//! `backup`: one snapshot, made now.

use std::{io, path::PathBuf};

use clap::Args;
use lookback_core::{
    BackupOptions, Callsign, Client, Error, FolderRun, Format, Monitor, Starter, Status, Summary,
    Target, text,
};
use serde::Serialize;

use crate::arguments::{parsed, rate};
use crate::context::Context;
use crate::exit::{Exit, Outcome};
use crate::output::{print_error, say};
use crate::problems::Problems;
use crate::progress;
use crate::signals::Interruption;

/// Make one snapshot of a folder
#[derive(Args)]
#[command(after_help = "Examples:
  lookback backup ~/Documents --to /media/usb
  lookback backup ~/src --to http://friend.example:8750 --exclude target/ --exclude '*.o' \
    --note 'before the upgrade'")]
pub(crate) struct Backup {
    /// [default: the folder that was backed up before]
    folder: Option<PathBuf>,
    /// Where to [default: wherever the folder has gone before]
    #[arg(long, value_name = "TARGET")]
    to: Option<PathBuf>,
    /// Leave out what matches, this once; as in .gitignore
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<String>,
    /// A remark to show in the list of snapshots
    #[arg(long, value_name = "TEXT")]
    note: Option<String>,
    /// packed; or, for the Geogram app, geogram or geogram-1.1
    #[arg(long, default_value = "packed", value_parser = parsed::<Format>)]
    format: Format,
    /// Back up a folder with no files in it
    #[arg(long)]
    allow_empty: bool,
    /// Read every file, also those whose time stamps say that they are unchanged
    #[arg(long)]
    reread: bool,
    /// Keep one series of snapshots under this name, for a path that changes with each run
    #[arg(long = "as", value_name = "NAME", requires = "folder")]
    name: Option<String>,
    /// The most to send in a second, such as 500KiB
    #[arg(long, value_name = "RATE", value_parser = rate)]
    limit_upload: Option<u64>,
}

/// What is printed for each provider.
#[derive(Serialize)]
struct BackupReply<'a> {
    #[serde(flatten)]
    summary: &'a Summary,
    provider: Callsign,
    #[serde(flatten)]
    problems: Problems,
}

impl Backup {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let client = context.client()?;
        let folder = match self.folder {
            Some(named) => named,
            None => client.settings()?.working_folder()?.path.clone(),
        };
        let _name_lock = match &self.name {
            Some(name) => Some(client.name_folder(&folder, name)?),
            None => None,
        };
        let targets = match &self.to {
            Some(typed) => vec![client.target(typed)?],
            None => client.default_targets(&folder)?,
        };
        let mut options = BackupOptions::default();
        options.excludes = self.exclude;
        options.note = self.note;
        options.format = self.format;
        options.reread = self.reread;
        options.allow_empty = self.allow_empty;
        options.upload_bytes_per_second = self.limit_upload;
        let run = client.begin_run(&folder, &targets, Starter::User);
        let legs: Vec<Leg> = targets.into_iter().map(Leg::to).collect();
        // What the first command has stopped, the second must get to start again.
        let mut interruption = None;
        if client
            .settings()?
            .folder(&folder)
            .is_some_and(|it| it.after_command.is_some())
        {
            let monitors = legs.iter().map(|leg| leg.monitor.clone()).collect();
            interruption = Some(Interruption::cancelling(monitors)?);
        }
        let outcome = back_up_to_each(context, &client, &run, &legs, &options);
        client.finish_run(run);
        if let Some(interruption) = interruption {
            interruption.pass_on();
        }
        outcome
    }
}

/// The backup to one provider.
struct Leg {
    target: Target,
    monitor: Monitor,
}

impl Leg {
    fn to(target: Target) -> Self {
        let monitor = Monitor::default();
        Self { target, monitor }
    }
}

fn back_up_to_each(
    context: &Context,
    client: &Client,
    run: &FolderRun,
    legs: &[Leg],
    options: &BackupOptions,
) -> Outcome {
    if let [only] = legs {
        return back_up(context, client, run, only, options);
    }
    // One provider that is away must not keep the folder from the others.
    let mut worst = Exit::Done;
    for leg in legs {
        let exit = match back_up(context, client, run, leg, options) {
            Ok(exit) => exit,
            Err(error) => {
                // Any other kind of error, such as a closed pipe, ends the whole command.
                let error: Error = error.downcast()?;
                print_error(&error, context.json);
                Exit::Failed
            }
        };
        worst = worst.max(exit);
    }
    Ok(worst)
}

fn back_up(
    context: &Context,
    client: &Client,
    run: &FolderRun,
    leg: &Leg,
    options: &BackupOptions,
) -> Outcome {
    let Leg { target, monitor } = leg;
    let summary = progress::show("Backing up", monitor, context.quiet, || {
        client.back_up_in(run, target, options, monitor).outcome
    })?;
    warn_if_local(client, target)?;
    let provider = client.provider(target)?.provider_callsign;
    let problems = Problems::report(monitor);
    if let Some(error) = &summary.out_of_room {
        tracing::warn!("not all files are in this snapshot: {error}");
    }
    if let Some(alarm) = &summary.alarm {
        tracing::warn!("{}", alarm.message);
    }
    let reply = BackupReply {
        summary: &summary,
        provider,
        problems,
    };
    context.print(&reply, || reply.print(target))?;
    if summary.status != Status::Complete {
        return Ok(Exit::Partly);
    }
    Ok(reply.problems.exit())
}

impl BackupReply<'_> {
    fn print(&self, target: &Target) -> io::Result<()> {
        let id = self.summary.snapshot_id;
        let status = self.summary.status;
        let except = if self.problems.count() <= self.summary.silently_changed_files {
            ""
        } else {
            ", except for the paths above"
        };
        let files = text::count(self.summary.total_files, "file");
        let size = text::size(self.summary.total_bytes);
        let read = self.summary.read_files;
        let sent = text::size(self.summary.uploaded_bytes);
        say!(
            "Snapshot {id} at {target} is {status}{except}: {files}, {size}. Read {read}, sent \
             {sent}."
        )
    }
}

/// Warns if `target` is the store in the data dir, and there is no other provider.
pub(super) fn warn_if_local(client: &Client, target: &Target) -> anyhow::Result<()> {
    let provider = client.find_provider(target)?;
    let place = match provider.and_then(|provider| provider.folder) {
        Some(folder) => Target::Folder(folder),
        None => target.clone(),
    };
    if place == client.local_target() && client.providers().is_ok_and(|all| all.len() <= 1) {
        tracing::warn!(
            "these backups are kept in {}, on this machine's own disk. That undoes mistakes, but \
             is no protection against losing the disk: add another disk or a friend with \
             `lookback provider add`",
            text::escape_path(client.data_dir())
        );
    }
    Ok(())
}
