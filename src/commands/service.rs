//! `service …`: the systemd user unit.

mod environment;
mod unit;

use std::{
    env,
    ffi::OsString,
    fs::{self, Permissions},
    io,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use clap::{Args, Subcommand};
use lookback_core::{IoContext, durable, resolve, text};
use serde::Serialize;

use crate::commands::reach::Reach;
use crate::context::Context;
use crate::exit::Outcome;
use crate::output::say;
use crate::systemd::{self, LINGER_ADVICE, UNIT_NAME, systemctl};

/// Run the agent in the background from login on, as a systemd user service
#[derive(Subcommand)]
pub(crate) enum Service {
    Install(Install),
    /// Stop the service, and remove the unit
    Uninstall,
}

/// Write the unit, enable it and start it. It runs `lookback agent` on the folders of `lookback folder
/// list`
#[derive(Args)]
#[command(after_help = "Example:
  lookback folder add ~/Documents --to /media/usb
  lookback service install --mount ~/Backups")]
pub(crate) struct Install {
    /// Keep the snapshots mounted here
    #[arg(long, value_name = "DIR")]
    mount: Option<PathBuf>,
    /// Only write the unit
    #[arg(long)]
    no_start: bool,
    #[command(flatten)]
    reach: Reach,
}

#[derive(Serialize)]
struct InstallReply {
    unit: String,
    /// Whether systemd has enabled the service, and has seen the agent come up.
    started: bool,
    /// Whether it goes on after a logout.
    lingers: bool,
    /// The names of the variables that it is given.
    variables: Vec<String>,
}

#[derive(Serialize)]
struct UninstallReply<'a> {
    removed: &'a str,
    stopped: bool,
}

impl Service {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let path = systemd::unit_path()?;
        match self {
            Self::Install(install) => install.run(context, &path),
            Self::Uninstall => uninstall(context, &path),
        }
    }
}

impl Install {
    fn run(&self, context: &Context, path: &Path) -> Outcome {
        let client = context.client()?;
        let folders = client.settings()?.folders;
        if folders.is_empty() && self.reach.is_empty() {
            tracing::warn!("no folder is on the schedule yet; `lookback folder add DIR` adds one");
        }
        let command = self.agent_command(context)?;
        let unit = unit::running(&command, &environment::path(&context.data_dir))?;
        let variables = environment::save(&context.data_dir)?;
        let has_keys = variables.iter().any(|name| name == environment::SECRET_KEY);
        if context.host(&client).has_remote_store() && !has_keys {
            tracing::warn!(
                "the service will lack the bucket's keys; run this again with the AWS_ variables set"
            );
        }
        if is_for_another(&context.data_dir) {
            tracing::warn!(
                "the service was that of another data dir, which has no agent from now on"
            );
        }
        durable::write(path, unit.as_bytes())?;
        fs::set_permissions(path, Permissions::from_mode(0o644)).at("write", path)?;
        let reply = InstallReply {
            unit: text::escape_path(path),
            started: !self.no_start && succeeds("started", start()),
            lingers: systemd::lingers(),
            variables,
        };
        context.print(&reply, || reply.print())
    }

    /// The words of the command line that starts the agent.
    fn agent_command(&self, context: &Context) -> io::Result<Vec<OsString>> {
        let mut words: Vec<OsString> = vec![
            env::current_exe()?.into(),
            "--data-dir".into(),
            context.data_dir.clone().into(),
            "agent".into(),
        ];
        if let Some(dir) = &self.mount {
            words.push("--mount".into());
            words.push(resolve(dir).into());
        }
        words.extend(self.reach.arguments().into_iter().map(OsString::from));
        if context.no_lan {
            words.push("--no-lan".into());
        }
        Ok(words)
    }
}

/// Whether a unit is installed that runs the agent of another data dir.
pub(super) fn is_for_another(data_dir: &Path) -> bool {
    let Ok(path) = systemd::unit_path() else {
        return false;
    };
    fs::read_to_string(path).is_ok_and(|unit| unit::is_for_another(&unit, data_dir))
}

/// An agent that runs under an earlier unit is restarted under this one.
fn start() -> anyhow::Result<()> {
    systemctl(&["daemon-reload"])?;
    systemctl(&["enable", UNIT_NAME])?;
    systemctl(&["restart", UNIT_NAME])
}

/// Warns if the service could not be `done`.
fn succeeds(done: &str, outcome: anyhow::Result<()>) -> bool {
    if let Err(error) = &outcome {
        tracing::warn!("the service could not be {done}: {error:#}");
    }
    outcome.is_ok()
}

impl InstallReply {
    fn print(&self) -> io::Result<()> {
        let unit = &self.unit;
        if self.started {
            say!("Wrote {unit}. The agent is running, and starts at every login.")?;
        } else {
            say!("Wrote {unit}. It is NOT running yet. Start it, now and at every login, with:")?;
            say!("  systemctl --user daemon-reload && systemctl --user enable --now lookback")?;
        }
        if !self.lingers {
            say!("{LINGER_ADVICE}.")?;
        }
        Ok(())
    }
}

fn uninstall(context: &Context, path: &Path) -> Outcome {
    fs::symlink_metadata(path).at("remove", path)?;
    let stopped = succeeds("stopped", systemctl(&["stop", UNIT_NAME]));
    fs::remove_file(path).at("remove", path)?;
    // This link is there only if the unit was enabled, and the file only if this release wrote it.
    let _ = fs::remove_file(path.with_file_name("default.target.wants").join(UNIT_NAME));
    let _ = fs::remove_file(environment::path(&context.data_dir));
    let _ = systemctl(&["daemon-reload"]);
    let shown = text::escape_path(path);
    let reply = UninstallReply {
        removed: &shown,
        stopped,
    };
    context.print(reply, || {
        if stopped {
            say!("Stopped the agent, and removed {shown}.")
        } else {
            say!("Removed {shown}. `systemctl --user stop lookback` stops the agent.")
        }
    })
}
