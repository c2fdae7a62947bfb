//! `service …`: the systemd user unit.

use std::{
    env,
    ffi::OsString,
    fs::{self, Permissions},
    io,
    os::unix::{ffi::OsStrExt, fs::PermissionsExt},
    path::{Path, PathBuf},
};

use anyhow::Context as _;
use clap::Subcommand;
use lookback_core::{IoContext, durable, resolve, text};
use serde::Serialize;

use crate::commands::reach::Reach;
use crate::context::{Context, xdg_dir};
use crate::exit::Outcome;
use crate::output::say;

/// The packaged unit, whose command line is replaced.
const UNIT: &str = include_str!("../lookback.service");

/// Run the agent in the background from login on, as a systemd user service
#[derive(Subcommand)]
pub(crate) enum Service {
    /// Write the unit. It runs `lookback agent` on the folders of `lookback folder list`
    #[command(after_help = "Example:
  lookback folder add ~/Documents --to /media/usb
  lookback service install --mount ~/Backups")]
    Install {
        /// Keep the snapshots mounted here
        #[arg(long, value_name = "DIR")]
        mount: Option<PathBuf>,
        #[command(flatten)]
        reach: Reach,
    },
    /// Remove the unit
    Uninstall,
}

#[derive(Serialize)]
struct InstallReply<'a> {
    unit: &'a str,
}

#[derive(Serialize)]
struct UninstallReply<'a> {
    removed: &'a str,
}

impl Service {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let path = xdg_dir("XDG_CONFIG_HOME", ".config")
            .context("there is no home folder")?
            .join("systemd/user/lookback.service");
        match self {
            Self::Install { mount, reach } => install(context, &path, mount.as_deref(), &reach),
            Self::Uninstall => uninstall(context, &path),
        }
    }
}

fn install(context: &Context, path: &Path, mount: Option<&Path>, reach: &Reach) -> Outcome {
    if context.client()?.settings()?.folders.is_empty() {
        tracing::warn!("no folder is on the schedule yet; `lookback folder add DIR` adds one");
    }
    let command = agent_command(context, mount, reach)?;
    durable::write(path, unit_running(&command).as_bytes())?;
    fs::set_permissions(path, Permissions::from_mode(0o644)).at("write", path)?;
    let shown = text::escape_path(path);
    context.print(InstallReply { unit: &shown }, || {
        say!("Wrote {shown}. Start it, now and at every login, with:")?;
        say!("  systemctl --user daemon-reload && systemctl --user enable --now lookback")
    })
}

fn uninstall(context: &Context, path: &Path) -> Outcome {
    fs::remove_file(path).at("remove", path)?;
    // This link is there only if the unit was enabled.
    let _ = fs::remove_file(path.with_file_name("default.target.wants/lookback.service"));
    let shown = text::escape_path(path);
    context.print(UninstallReply { removed: &shown }, || {
        say!("Removed {shown}. `systemctl --user stop lookback` stops the agent.")
    })
}

/// The words of the command line that starts the agent.
fn agent_command(
    context: &Context,
    mount: Option<&Path>,
    reach: &Reach,
) -> io::Result<Vec<OsString>> {
    let mut words: Vec<OsString> = vec![
        env::current_exe()?.into(),
        "--data-dir".into(),
        context.data_dir.clone().into(),
        "agent".into(),
    ];
    if let Some(dir) = mount {
        words.push("--mount".into());
        words.push(resolve(dir).into());
    }
    words.extend(reach.arguments().into_iter().map(OsString::from));
    if context.no_lan {
        words.push("--no-lan".into());
    }
    Ok(words)
}

/// The text of the packaged unit, with `command` in place of its own.
fn unit_running(command: &[OsString]) -> String {
    let words: Vec<String> = command.iter().map(quote).collect();
    let exec_start = format!("ExecStart={}", words.join(" "));
    let mut unit = String::new();
    for line in UNIT.lines() {
        if line.starts_with("ExecStart=") {
            unit.push_str(&exec_start);
        } else {
            unit.push_str(line);
        }
        unit.push('\n');
    }
    unit
}

/// Quotes one word of a command line, as systemd.service(5) reads them.
fn quote(word: &OsString) -> String {
    let escaped: String = word.as_bytes().iter().copied().map(escape).collect();
    format!("\"{escaped}\"")
}

fn escape(byte: u8) -> String {
    match byte {
        b'%' => "%%".into(),
        b'$' => "$$".into(),
        b'"' | b'\\' | ..b' ' | 0x7f.. => format!("\\x{byte:02x}"),
        plain => char::from(plain).to_string(),
    }
}
