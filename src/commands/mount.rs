//! `mount` and `unmount`.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::PathBuf,
    process::{Command, Stdio},
};

use anyhow::Context as _;
use clap::Args;
use lookback_core::{Reading, text};
use lookback_fs::MountOptions;
use serde_json::json;

use crate::archive::ArchiveArgs;
use crate::context::Context;
use crate::exit::{Exit, Outcome};
use crate::output::say;
use crate::signals::stop_signals;

/// Show the snapshots as a read-only folder, until Ctrl-C or `lookback unmount`
#[derive(Args)]
#[command(after_help = "Examples:
  lookback mount ~/Backups --background
  lookback mount /mnt/old --from /media/usb --snapshot 2026-12-20")]
pub(crate) struct Mount {
    /// An empty folder; it is created if it is missing
    dir: PathBuf,
    /// Show only this snapshot, as the folder's root
    #[arg(long, value_name = "ID")]
    snapshot: Option<String>,
    /// Return once it is mounted. Errors then go to mount.log in the cache folder
    #[arg(long)]
    background: bool,
    /// Let other users in, as far as the stored permissions allow
    #[arg(long)]
    allow_other: bool,
    /// Marks the process that --background starts
    #[arg(long, hide = true)]
    detached: bool,
    #[command(flatten)]
    from: ArchiveArgs,
}

impl Mount {
    pub(super) fn everything(dir: PathBuf, from: ArchiveArgs) -> Self {
        Self {
            dir,
            snapshot: None,
            background: false,
            allow_other: false,
            detached: false,
            from,
        }
    }

    pub(crate) fn run(self, context: &Context) -> Outcome {
        if self.background && !self.detached {
            return detach();
        }
        let opened = self.from.open(context, Reading::Browse)?;
        let mut options = MountOptions::default();
        let id = self
            .snapshot
            .as_deref()
            .or(self.from.source.as_ref().map(|_| "latest"));
        options.snapshot = id.map(|id| opened.select(id)).transpose()?;
        (options.allow_other, options.own_folders) = (self.allow_other, opened.own_folders());
        options.own_folders.push(context.cache_dir.clone());
        let mut signals = stop_signals()?;
        let handle = signals.handle();
        let mount =
            lookback_fs::Mount::start(opened.archive, &self.dir, &options, move || handle.close())?;
        let shown = text::escape_path(mount.path());
        let ending = if self.detached {
            format!("`lookback unmount {shown}`")
        } else {
            "Ctrl-C".into()
        };
        if self.detached {
            leave_terminal(context)?;
        }
        context.print(json!({ "mounted": shown }), || {
            say!("Mounted at {shown}. {ending} ends it.")
        })?;
        signals.forever().next();
        Ok(Exit::Done)
    }
}

/// Runs this command again as a process of its own, and waits for the line that says that it is ready.
fn detach() -> Outcome {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(std::env::args_os().skip(1).map(|argument| {
        if argument == "--background" {
            "--detached".into()
        } else {
            argument
        }
    }));
    let mut child = command
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .spawn()
        .context("cannot start the mount's process")?;
    let mut line = String::new();
    BufReader::new(
        child
            .stdout
            .take()
            .context("the mount's process has no output")?,
    )
    .read_line(&mut line)?;
    if line.is_empty() {
        child.wait()?;
        return Ok(Exit::Failed);
    }
    std::io::stdout().write_all(line.as_bytes())?;
    Ok(Exit::Done)
}

fn leave_terminal(context: &Context) -> anyhow::Result<()> {
    let _ = fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(&context.cache_dir);
    let open = |path: PathBuf| {
        fs::File::options()
            .create(true)
            .append(true)
            .mode(0o600)
            .open(path)
    };
    nix::unistd::dup2_stderr(
        open(context.cache_dir.join("mount.log")).or_else(|_| open("/dev/null".into()))?,
    )?;
    let _ = nix::unistd::setsid();
    Ok(std::env::set_current_dir("/")?)
}

/// End a mount, also one whose process was killed
#[derive(Args)]
pub(crate) struct Unmount {
    dir: PathBuf,
}

impl Unmount {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        if !lookback_fs::unmount(&self.dir)? {
            tracing::info!(
                "a program still has something open in it; the mount's process ends when that is closed"
            );
        }
        let shown = text::escape_path(&self.dir);
        context.print(json!({ "unmounted": shown }), || say!("Unmounted {shown}."))
    }
}
