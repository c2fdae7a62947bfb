//! `service …`: the systemd user unit.

use std::{ffi::OsString, os::unix::ffi::OsStrExt, path::PathBuf};

use anyhow::Context as _;
use clap::Subcommand;
use lookback_core::{IoContext, durable, resolve, text};
use serde_json::json;

use crate::commands::agent::Reach;
use crate::context::{Context, xdg_dir};
use crate::exit::Outcome;
use crate::output::say;

/// The packaged unit, whose command line is replaced.
const UNIT: &str = include_str!("../lookback.service");

/// Run the agent in the background from login on, as a systemd user service
#[derive(Subcommand)]
pub(crate) enum Service {
    /// Write the unit. It runs `lookback agent` on the folders of `lookback folder list`
    #[command(
        after_help = "Example:\n  lookback folder add ~/Documents --to /media/usb\n  lookback service install --mount ~/Backups"
    )]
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

/// One word of a command line, as systemd.service(5) reads them.
fn quote(word: &OsString) -> String {
    let escape = |byte: &u8| match *byte {
        b'%' => "%%".into(),
        b'$' => "$$".into(),
        b'"' | b'\\' | ..b' ' | 0x7f.. => format!("\\x{byte:02x}"),
        plain => char::from(plain).to_string(),
    };
    format!(
        "\"{}\"",
        word.as_bytes().iter().map(escape).collect::<String>()
    )
}

impl Service {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let path = xdg_dir("XDG_CONFIG_HOME", ".config")
            .context("there is no home folder")?
            .join("systemd/user/lookback.service");
        let shown = text::escape_path(&path);
        let Self::Install { mount, reach } = self else {
            std::fs::remove_file(&path).at("remove", &path)?;
            let _ =
                std::fs::remove_file(path.with_file_name("default.target.wants/lookback.service"));
            return context.print(json!({ "removed": shown }), || {
                say!("Removed {shown}. `systemctl --user stop lookback` stops the agent.")
            });
        };
        if context.client()?.settings()?.folders.is_empty() {
            tracing::warn!("no folder is on the schedule yet; `lookback folder add DIR` adds one");
        }
        let mut words: Vec<OsString> = vec![
            std::env::current_exe()?.into(),
            "--data-dir".into(),
            context.data_dir.clone().into(),
            "agent".into(),
        ];
        words.extend(
            mount
                .into_iter()
                .flat_map(|dir| ["--mount".into(), resolve(&dir).into()]),
        );
        words.extend(
            reach
                .arguments()
                .into_iter()
                .chain(context.no_lan.then(|| "--no-lan".into()))
                .map(OsString::from),
        );
        let command = format!(
            "ExecStart={}",
            words.iter().map(quote).collect::<Vec<_>>().join(" ")
        );
        let lines: Vec<&str> = UNIT
            .lines()
            .map(|line| {
                if line.starts_with("ExecStart=") {
                    &command
                } else {
                    line
                }
            })
            .collect();
        durable::write(&path, (lines.join("\n") + "\n").as_bytes())?;
        std::fs::set_permissions(&path, std::os::unix::fs::PermissionsExt::from_mode(0o644))
            .at("write", &path)?;
        context.print(json!({ "unit": shown }), || {
            say!("Wrote {shown}. Start it, now and at every login, with:")?;
            say!("  systemctl --user daemon-reload && systemctl --user enable --now lookback")
        })
    }
}
