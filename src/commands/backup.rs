//! `backup`.

use std::path::{Path, PathBuf};

use clap::Args;
use lookback_core::{BackupOptions, Client, Format, Monitor, Status, Target, text};

use crate::arguments::{optional_target, parsed, rate};
use crate::context::Context;
use crate::exit::{Exit, Outcome};
use crate::output::{print_error, report_problems, say};
use crate::progress;

/// Make one snapshot of a folder
#[derive(Args)]
#[command(after_help = "Examples:
  lookback backup ~/Documents --to /media/usb
  lookback backup ~/src --to http://friend.example:8750 --exclude target/ --exclude '*.o' --note 'before the upgrade'")]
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
    /// The most to send in a second, such as 500KiB
    #[arg(long, value_name = "RATE", value_parser = rate)]
    limit_upload: Option<u64>,
}

pub(super) fn warn_if_local(client: &Client, target: &Target) -> anyhow::Result<()> {
    let folder = client
        .find_provider(target)?
        .and_then(|provider| provider.folder)
        .map(Target::Folder);
    if *folder.as_ref().unwrap_or(target) == client.local_target() && client.providers()?.len() <= 1
    {
        tracing::warn!(
            "these backups are kept in {}, on this machine's own disk. That undoes mistakes, but is no protection \
             against losing the disk: add another disk or a friend with `lookback provider add`",
            text::escape_path(client.data_dir())
        );
    }
    Ok(())
}

impl Backup {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let client = context.client()?;
        let folder = self.folder.map_or_else(
            || {
                client
                    .settings()?
                    .working_folder()
                    .map(|folder| folder.path.clone())
            },
            Ok,
        )?;
        let targets = optional_target(&client, self.to.as_deref())?
            .map_or_else(|| client.default_targets(&folder), |one| Ok(vec![one]))?;
        let mut options = BackupOptions::default();
        (options.excludes, options.note, options.format) = (self.exclude, self.note, self.format);
        (options.allow_empty, options.upload_bytes_per_second) =
            (self.allow_empty, self.limit_upload);
        if let [only] = &targets[..] {
            return back_up(context, &client, &folder, only, &options);
        }
        // One provider that is away must not keep the folder from the others.
        let mut worst = Exit::Done;
        for target in &targets {
            let exit = back_up(context, &client, &folder, target, &options).or_else(|error| {
                print_error(&error.downcast()?, context.json);
                anyhow::Ok(Exit::Failed)
            })?;
            worst = if worst == Exit::Failed || exit == Exit::Done {
                worst
            } else {
                exit
            };
        }
        Ok(worst)
    }
}

fn back_up(
    context: &Context,
    client: &Client,
    folder: &Path,
    target: &Target,
    options: &BackupOptions,
) -> Outcome {
    let monitor = Monitor::default();
    let summary = progress::show("Backing up", &monitor, context.quiet, || {
        client.back_up(folder, target, options, &monitor)
    })?;
    warn_if_local(client, target)?;
    let mut result = serde_json::to_value(&summary)?;
    result["provider"] = serde_json::json!(client.provider(target)?.provider_callsign);
    let exit = report_problems(&monitor, &mut result);
    summary
        .out_of_room
        .iter()
        .for_each(|error| tracing::warn!("not all files are in this snapshot: {error}"));
    context.print(result, || {
        let (files, size) = (text::count(summary.total_files, "file"), text::size(summary.total_bytes));
        let except = if exit == Exit::Done { "" } else { ", except for the paths above" };
        let (id, status, read, sent) =
            (summary.snapshot_id, summary.status, summary.read_files, text::size(summary.uploaded_bytes));
        say!("Snapshot {id} at {target} is {status}{except}: {files}, {size}. Read {read}, sent {sent}.")
    })?;
    Ok(if summary.status == Status::Complete {
        exit
    } else {
        Exit::Partly
    })
}
