//! The commands and the global flags. Each command's own arguments stand beside its code.

use std::{path::PathBuf, time::Duration};

use clap::{Args, CommandFactory, Parser, Subcommand};
use lookback_core::text;

use crate::{Outcome, commands::*, context::Context};

const EXAMPLES: &str = "\
Examples:
  lookback agent ~/Documents --to /media/usb --mount ~/Backups   Back up now and daily, and browse every day
  lookback backup ~/Photos --to http://friend.example:8750       Make one snapshot on a friend's machine
  lookback history notes/todo.txt                                List the versions of a file
  lookback restore latest notes --into ~/Restored                Get a folder back

TARGET is a callsign, an npub, an http(s):// address, a folder or, to read from, an export file.
Exit codes: 0 done, 1 failed, 2 usage, 3 done except for the listed files.";

/// End-to-end encrypted backups that open as a folder
#[derive(Parser)]
#[command(name = "lookback", version, after_help = EXAMPLES, max_term_width = 120)]
pub(crate) struct Cli {
    #[command(flatten)]
    pub global: Global,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Args)]
#[command(next_help_heading = "Global options")]
pub(crate) struct Global {
    /// Where the key and the settings are [default: ~/.local/share/lookback]
    #[arg(
        long,
        global = true,
        env = "LOOKBACK_DATA_DIR",
        value_name = "DIR",
        hide_env_values = true
    )]
    pub data_dir: Option<PathBuf>,
    /// Print results as JSON
    #[arg(long, global = true)]
    pub json: bool,
    /// Print no progress or notes
    #[arg(long, short, global = true)]
    pub quiet: bool,
    /// Neither announce on the LAN nor look there
    #[arg(long, global = true, env = "LOOKBACK_NO_LAN", hide_env_values = true, value_parser = clap::builder::FalseyValueParser::new())]
    pub no_lan: bool,
}

/// Declares each command with the type of its arguments, whose `run` carries it out.
macro_rules! commands {
    ($($(#[$attribute:meta])* $name:ident($arguments:ty),)*) => {
        #[derive(Subcommand)]
        pub(crate) enum Command {
            $($(#[$attribute])* $name($arguments),)*
        }

        impl Command {
            pub(crate) fn run(self, context: &Context) -> Outcome {
                match self {
                    $(Self::$name(arguments) => arguments.run(context),)*
                }
            }
        }
    };
}

commands! {
    Agent(agent::Agent),
    Init(identity::Init),
    Whoami(identity::Whoami),
    Backup(backup::Backup),
    Status(status::Status),
    Ui(status::Ui),
    Snapshots(snapshots::Snapshots),
    Mount(mount::Mount),
    Unmount(mount::Unmount),
    Restore(restore::Restore),
    Ls(browse::Ls),
    Cat(browse::Cat),
    Find(browse::Find),
    History(browse::History),
    Diff(browse::Diff),
    Verify(snapshots::Verify),
    Delete(snapshots::Delete),
    Forget(forget::Forget),
    Compact(forget::Compact),
    Export(export::Export),
    #[command(subcommand)]
    Key(key::Key),
    Recover(recover::Recover),
    Discover(recover::Discover),
    #[command(subcommand)]
    Folder(folder::Folder),
    #[command(subcommand)]
    Provider(provider::Provider),
    Serve(agent::Serve),
    Station(agent::RunStation),
    #[command(subcommand)]
    Client(client::Client),
    #[command(subcommand)]
    Service(service::Service),
    Completions(manual::Completions),
    Man(manual::Man),
}

/// An error that exits with 2, like those that clap finds itself.
pub(crate) fn usage(message: impl std::fmt::Display) -> anyhow::Error {
    Cli::command()
        .error(clap::error::ErrorKind::InvalidValue, message)
        .into()
}

/// For `value_parser`: clap adds its own context, so the error's code is left out.
pub(crate) fn parsed<T: std::str::FromStr<Err = lookback_core::Error>>(
    typed: &str,
) -> Result<T, String> {
    typed
        .parse()
        .map_err(|error: lookback_core::Error| error.message().to_owned())
}

pub(crate) fn size(typed: &str) -> Result<u64, String> {
    text::parse_size(typed).map_err(|error| error.message().to_owned())
}

pub(crate) fn rate(typed: &str) -> Result<u64, String> {
    size(typed.trim_end_matches("/s")).and_then(|bytes| {
        if bytes >= 1024 {
            Ok(bytes)
        } else {
            Err("the least is 1KiB a second".into())
        }
    })
}

pub(crate) fn duration(typed: &str) -> Result<Duration, String> {
    text::parse_duration(typed).map_err(|error| error.message().to_owned())
}
