//! `folder …`: what the agent backs up.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use clap::{Args, Subcommand};
use lookback_core::{
    Callsign, Client, Code, FolderConfig, Keep, Manifests, Monitor, ProviderConfig, Reading,
    Result, Target, check_heartbeat_url, text,
};
use serde::Serialize;

use crate::arguments::duration;
use crate::commands::backup::warn_if_local;
use crate::commands::keep::{Choice, KeepArgs, Proposal, describe_rule};
use crate::context::Context;
use crate::exit::{Outcome, usage_error};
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
    #[arg(
        long,
        num_args = 0..=1,
        require_equals = true,
        default_missing_value = "true",
        value_name = "BOOL"
    )]
    watch: Option<bool>,
    /// Leave out what matches; as in .gitignore
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<String>,
    /// A shell command to run before each run. If it fails, no backup is made
    #[arg(long, value_name = "COMMAND")]
    before: Option<String>,
    /// A shell command to run after each run, also a failed one, with LOOKBACK_RESULT set
    #[arg(long, value_name = "COMMAND")]
    after: Option<String>,
    /// End --before and --after commands that take longer than this [default: 1h]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    hook_timeout: Option<Duration>,
    /// An address to call after each success, at a service that tells you when the calls stop
    #[arg(long, value_name = "URL", value_parser = heartbeat_url)]
    heartbeat: Option<String>,
    /// Carry on the backups of a lost machine's folder, of which this is a whole copy: its
    /// snapshots will rotate out as this one's. Name the source where the key has several
    #[arg(long, num_args = 0..=1, require_equals = true, value_name = "NAME")]
    adopt: Option<Option<String>>,
}

impl Plan {
    /// Puts `path` on the schedule, and returns its settings as they are then stored.
    pub(super) fn apply(&self, client: &Client, path: &Path) -> anyhow::Result<FolderConfig> {
        // A folder that is known may be on a disk that is away just now.
        if !path.is_dir() && client.settings()?.folder(path).is_none() {
            Code::SourceMissing.fail(format!("{} is not a folder", text::escape_path(path)))?;
        }
        let targets = self.targets(client, path)?;
        if let Some(source_name) = &self.adopt {
            adopt(client, path, targets.first(), source_name.as_deref())?;
        }
        for target in &targets {
            client.assign(path, target)?;
        }
        if let [only] = &targets[..] {
            warn_if_local(client, only)?;
        }
        Ok(client.update_folder(path, |folder| self.update(folder))?)
    }

    fn targets(&self, client: &Client, path: &Path) -> Result<Vec<Target>> {
        if self.to.is_empty() {
            return client.default_targets(path);
        }
        self.to.iter().map(|typed| client.target(typed)).collect()
    }

    /// Changes what the flags name, and leaves the rest as it is.
    fn update(&self, folder: &mut FolderConfig) {
        folder.scheduled = true;
        if let Some(every) = self.every {
            folder.interval_seconds = Some(every.as_secs());
        }
        if let Some(watch) = self.watch {
            folder.watch = watch;
        }
        for pattern in &self.exclude {
            folder.exclude_patterns.retain(|known| known != pattern);
            folder.exclude_patterns.push(pattern.clone());
        }
        update_text(&mut folder.before_command, self.before.as_deref());
        update_text(&mut folder.after_command, self.after.as_deref());
        if let Some(timeout) = self.hook_timeout {
            folder.hook_timeout_seconds = Some(timeout.as_secs());
        }
        update_text(&mut folder.heartbeat_url, self.heartbeat.as_deref());
    }
}

/// Stores the command or address that was given, if any. An empty one stands for none.
fn update_text(stored: &mut Option<String>, given: Option<&str>) {
    if let Some(given) = given {
        *stored = Some(given.to_owned());
    }
    if stored.as_deref() == Some("") {
        *stored = None;
    }
}

fn heartbeat_url(typed: &str) -> Result<String, String> {
    if !typed.is_empty() {
        check_heartbeat_url(typed).map_err(|error| error.message().to_owned())?;
    }
    Ok(typed.to_owned())
}

/// Makes the folder at `path` carry on the snapshots of a source that `target` holds.
fn adopt(
    client: &Client,
    path: &Path,
    target: Option<&Target>,
    source_name: Option<&str>,
) -> Result<()> {
    let archive = client.archive(target, Reading::Check, &Monitor::default())?;
    // With no name it never guesses, not even that this device's one folder is meant.
    let list = archive.published(Manifests::Newest)?;
    archive.choose_source(&list, source_name)?;
    let latest = archive.select("latest", source_name)?;
    let about = archive.open(&latest)?.about().clone();
    let present_source = client.settings()?.folder(path).map(|folder| folder.source);
    if !client.adopt_source(path, &about)? && present_source != about.source {
        return Code::Conflict
            .fail("those backups cannot be adopted: another folder here carries them on");
    }
    Ok(())
}

/// Choose the folders that the agent backs up
#[derive(Subcommand)]
pub(crate) enum Folder {
    /// Put a folder on the schedule, or change how it is backed up. A running agent notices within
    /// a minute
    #[command(after_help = "Example:
  lookback folder add ~/Photos --to /media/usb --every 6h --exclude '*.tmp'")]
    Add {
        folder: PathBuf,
        #[command(flatten)]
        plan: Plan,
        #[command(flatten)]
        keep: KeepArgs,
    },
    /// List the folders that this device backs up
    List,
    /// Carry a folder's backups over to its new path or disk. The two paths may be the same
    #[command(after_help = "Examples:
  lookback folder move ~/Photos /media/big/Photos
  lookback folder move /data /data      It is no longer on a disk of its own")]
    Move { old: PathBuf, new: PathBuf },
    /// Stop backing up a folder. Its snapshots stay
    Remove { folder: PathBuf },
}

/// One folder, as `folder add` and `folder list` print it under `--json`.
#[derive(Serialize)]
struct FolderSummary<'a> {
    path: String,
    providers: &'a [Callsign],
    scheduled: bool,
    interval_seconds: Option<u64>,
    watch: bool,
    exclude_patterns: &'a [String],
    keep: Option<Keep>,
    name: Option<&'a str>,
}

impl<'a> From<&'a FolderConfig> for FolderSummary<'a> {
    fn from(folder: &'a FolderConfig) -> Self {
        Self {
            path: text::escape_path(&folder.path),
            providers: &folder.providers,
            scheduled: folder.scheduled,
            interval_seconds: folder.interval_seconds,
            watch: folder.watch,
            exclude_patterns: &folder.exclude_patterns,
            keep: folder.keep,
            name: folder.name.as_deref(),
        }
    }
}

#[derive(Serialize)]
struct ListReply<'a> {
    folders: Vec<FolderSummary<'a>>,
}

#[derive(Serialize)]
struct RemoveReply<'a> {
    removed: &'a str,
}

impl Folder {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let client = context.client()?;
        match self {
            Self::Add { folder, plan, keep } => add(context, &client, &folder, &plan, &keep),
            Self::Move { old, new } => move_to(context, &client, &old, &new),
            Self::List => list(context, &client),
            Self::Remove { folder } => remove(context, &client, &folder),
        }
    }
}

/// What a policy of the folder's own would do at each of its providers. One that is away, or too old,
/// is asked again at each backup.
fn propose<'a>(client: &'a Client, folder: &FolderConfig, choice: Choice) -> Result<Proposal<'a>> {
    let mut proposal = Proposal::new(client, Some(folder.source), choice);
    let can_wait = [
        Code::ProviderOffline,
        Code::TargetMissing,
        Code::RelationshipNotActive,
        Code::UnsupportedVersion,
    ];
    for provider in client.providers()? {
        if !provider.takes(folder) {
            continue;
        }
        match proposal.preview_at(&provider.provider_callsign) {
            Err(error) if can_wait.contains(&error.code()) => {
                tracing::warn!("the policy waits for a later backup at {error}");
            }
            outcome => outcome?,
        }
    }
    Ok(proposal)
}

fn move_to(context: &Context, client: &Client, old: &Path, new: &Path) -> Outcome {
    let folder = client.move_folder(old, new)?;
    let reply = FolderSummary::from(&folder);
    context.print(&reply, || {
        say!(
            "The backups of {} go on from {}.",
            text::escape_path(old),
            reply.path
        )
    })
}

fn add(context: &Context, client: &Client, path: &Path, plan: &Plan, keep: &KeepArgs) -> Outcome {
    let Some(choice) = keep.keep else {
        return print_added(context, &plan.apply(client, path)?);
    };
    let mut known = client.settings()?.folder(path).cloned();
    if plan.adopt.is_some() {
        if keep.dry_run {
            return Err(usage_error(
                "adopt the backups first, and then try a policy on them",
            ));
        }
        known = Some(plan.apply(client, path)?);
        tracing::info!("the backups are adopted; what follows is about the policy");
    }
    let proposal = match &known {
        Some(folder) => propose(client, folder, choice)?,
        None => Proposal::new(client, None, choice),
    };
    if keep.dry_run {
        return proposal.print(context);
    }
    proposal.confirm(keep)?;
    if plan.adopt.is_none() {
        plan.apply(client, path)?;
    }
    proposal.carry_out()?;
    let folder = client.update_folder(path, |folder| folder.choose_keep(choice.0))?;
    // A new folder has had no preview, and has nothing to drop.
    if known.is_none() {
        propose(client, &folder, choice)?.carry_out()?;
    }
    print_added(context, &folder)
}

fn print_added(context: &Context, folder: &FolderConfig) -> Outcome {
    let reply = FolderSummary::from(folder);
    context.print(&reply, || {
        say!("{} is on the agent's schedule.", reply.path)
    })
}

fn list(context: &Context, client: &Client) -> Outcome {
    let folders = client.settings()?.folders;
    let providers = client.providers()?;
    let reply = ListReply {
        folders: folders.iter().map(FolderSummary::from).collect(),
    };
    context.print(reply, || {
        let rows = folders.iter().map(|folder| row(folder, &providers));
        table(["FOLDER", "TO", "WHEN", "EXCLUDES", "KEEPS"], rows)
    })
}

fn row(folder: &FolderConfig, providers: &[ProviderConfig]) -> [String; 5] {
    let callsigns: Vec<String> = providers
        .iter()
        .filter(|provider| provider.takes(folder))
        .map(|provider| provider.provider_callsign.to_string())
        .collect();
    [
        text::escape_path(&folder.path),
        callsigns.join(", "),
        describe_schedule(folder),
        folder.exclude_patterns.join(" "),
        match folder.keep {
            Some(keep) => describe_rule(Some(keep), None),
            None => "provider's policy".into(),
        },
    ]
}

fn describe_schedule(folder: &FolderConfig) -> String {
    if !folder.scheduled {
        return "by hand".into();
    }
    let mut schedule = match folder.interval_seconds {
        Some(seconds) => format!("every {}", text::duration(seconds)),
        None => "provider's interval".into(),
    };
    if folder.watch {
        schedule.push_str(", and on change");
    }
    schedule
}

fn remove(context: &Context, client: &Client, path: &Path) -> Outcome {
    let shown = text::escape_path(path);
    client.update_settings(|settings| {
        let Some(source) = settings.folder(path).map(|folder| folder.source) else {
            return Code::NotFound.fail(format!(
                "{shown} is not backed up from here; see `lookback folder list`"
            ));
        };
        settings.folders.retain(|folder| folder.source != source);
        Ok(())
    })?;
    context.print(RemoveReply { removed: &shown }, || {
        say!("{shown} is no longer backed up. Its snapshots stay.")
    })
}
