//! `mount` and `unmount`.

use std::{
    env,
    fs::{DirBuilder, File},
    io::{self, BufRead, BufReader, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::Context as _;
use clap::Args;
use lookback_core::{Reading, Result, text};
use lookback_fs::MountOptions;
use nix::unistd::{dup2_stderr, setsid};
use serde::Serialize;

use crate::archive::{ArchiveArgs, OpenedArchive};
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

#[derive(Serialize)]
struct MountReply<'a> {
    mounted: &'a str,
}

impl Mount {
    /// The arguments that mount `from` at `dir` in the foreground, with no other flags.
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
        let options = self.options(context, &opened)?;
        let mut signals = stop_signals()?;
        // An unmount from outside ends the wait for a signal.
        let handle = signals.handle();
        let on_unmount = move || handle.close();
        let mount = lookback_fs::Mount::start(opened.archive, &self.dir, &options, on_unmount)?;
        let shown = text::escape_path(mount.path());
        let ending = if self.detached {
            format!("`lookback unmount {shown}`")
        } else {
            "Ctrl-C".into()
        };
        if self.detached {
            leave_terminal(context)?;
        }
        context.print(MountReply { mounted: &shown }, || {
            say!("Mounted at {shown}. {ending} ends it.")
        })?;
        signals.forever().next();
        Ok(Exit::Done)
    }

    fn options(&self, context: &Context, opened: &OpenedArchive) -> Result<MountOptions> {
        let mut options = MountOptions::default();
        if let Some(id) = &self.snapshot {
            options.snapshot = Some(opened.select(id)?);
        } else if self.from.source.is_some() {
            options.snapshot = Some(opened.select("latest")?);
        }
        options.allow_other = self.allow_other;
        options.own_folders = opened.own_folders();
        options.own_folders.push(context.cache_dir.clone());
        Ok(options)
    }
}

/// Runs this command again as a process of its own, and waits for the line that says that it is
/// ready.
fn detach() -> Outcome {
    let mut command = Command::new(env::current_exe()?);
    for argument in env::args_os().skip(1) {
        if argument == "--background" {
            command.arg("--detached");
        } else {
            command.arg(argument);
        }
    }
    command.stdin(Stdio::null()).stdout(Stdio::piped());
    let mut child = command
        .spawn()
        .context("cannot start the mount's process")?;
    let output = child.stdout.take();
    let output = output.context("the mount's process has no output")?;
    let mut line = String::new();
    BufReader::new(output).read_line(&mut line)?;
    if line.is_empty() {
        // It has printed its error to the stderr that it shares with this process.
        child.wait()?;
        return Ok(Exit::Failed);
    }
    io::stdout().write_all(line.as_bytes())?;
    Ok(Exit::Done)
}

/// Sends stderr to the log, and lets go of the terminal and the working folder.
fn leave_terminal(context: &Context) -> anyhow::Result<()> {
    // A mount works without its log, so a failure to make one is ignored.
    let _ = DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(&context.cache_dir);
    let log = match open_log(&context.cache_dir.join("mount.log")) {
        Ok(log) => log,
        Err(_) => open_log(Path::new("/dev/null"))?,
    };
    dup2_stderr(log)?;
    let _ = setsid();
    env::set_current_dir("/")?;
    Ok(())
}

fn open_log(path: &Path) -> io::Result<File> {
    File::options()
        .create(true)
        .append(true)
        .mode(0o600)
        .open(path)
}

/// End a mount, also one whose process was killed
#[derive(Args)]
pub(crate) struct Unmount {
    dir: PathBuf,
}

#[derive(Serialize)]
struct UnmountReply<'a> {
    unmounted: &'a str,
}

impl Unmount {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let was_idle = lookback_fs::unmount(&self.dir)?;
        if !was_idle {
            tracing::info!(
                "a program still has something open in it; the mount's process ends when that is \
                 closed"
            );
        }
        let shown = text::escape_path(&self.dir);
        context.print(UnmountReply { unmounted: &shown }, || {
            say!("Unmounted {shown}.")
        })
    }
}
