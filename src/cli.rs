//! The list of commands. Each command's own arguments stand beside its code, in `commands`.

use clap::{CommandFactory, Parser, Subcommand};

use crate::arguments::Global;
use crate::commands::{
    agent, backup, browse, client, diff, doctor, export, folder, forget, history, identity, keep,
    key, manual, mount, provider, recover, repair, restore, serve, service, snapshots, status,
    usage,
};
use crate::context::Context;
use crate::exit::Outcome;

const EXAMPLES: &str = "\
Examples:
  lookback agent ~/Documents --to /media/usb --mount ~/Backups   \
    Back up now and daily, and browse every day
  lookback backup ~/Photos --to http://friend.example:8750       \
    Make one snapshot on a friend's machine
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

// Each command takes its help from the doc comment on the type of its arguments.
#[derive(Subcommand)]
pub(crate) enum Command {
    Agent(agent::Agent),
    Init(identity::Init),
    Whoami(identity::Whoami),
    Backup(backup::Backup),
    Status(status::Status),
    Doctor(doctor::Doctor),
    Ui(status::Ui),
    Snapshots(snapshots::Snapshots),
    Mount(mount::Mount),
    Unmount(mount::Unmount),
    Restore(restore::Restore),
    Ls(browse::Ls),
    Cat(browse::Cat),
    Find(browse::Find),
    History(history::History),
    Diff(diff::Diff),
    Verify(snapshots::Verify),
    Repair(repair::Repair),
    Usage(usage::ShowUsage),
    Hold(keep::Hold),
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
    Serve(serve::Serve),
    Station(serve::RunStation),
    #[command(subcommand)]
    Client(client::Client),
    #[command(subcommand)]
    Service(service::Service),
    Completions(manual::Completions),
    Man(manual::Man),
}

impl Command {
    /// Carries out the command.
    pub(crate) fn run(self, context: &Context) -> Outcome {
        match self {
            Self::Agent(arguments) => arguments.run(context),
            Self::Init(arguments) => arguments.run(context),
            Self::Whoami(arguments) => arguments.run(context),
            Self::Backup(arguments) => arguments.run(context),
            Self::Status(arguments) => arguments.run(context),
            Self::Doctor(arguments) => arguments.run(context),
            Self::Ui(arguments) => arguments.run(context),
            Self::Snapshots(arguments) => arguments.run(context),
            Self::Mount(arguments) => arguments.run(context),
            Self::Unmount(arguments) => arguments.run(context),
            Self::Restore(arguments) => arguments.run(context),
            Self::Ls(arguments) => arguments.run(context),
            Self::Cat(arguments) => arguments.run(context),
            Self::Find(arguments) => arguments.run(context),
            Self::History(arguments) => arguments.run(context),
            Self::Diff(arguments) => arguments.run(context),
            Self::Verify(arguments) => arguments.run(context),
            Self::Repair(arguments) => arguments.run(context),
            Self::Usage(arguments) => arguments.run(context),
            Self::Hold(arguments) => arguments.run(context),
            Self::Delete(arguments) => arguments.run(context),
            Self::Forget(arguments) => arguments.run(context),
            Self::Compact(arguments) => arguments.run(context),
            Self::Export(arguments) => arguments.run(context),
            Self::Key(arguments) => arguments.run(context),
            Self::Recover(arguments) => arguments.run(context),
            Self::Discover(arguments) => arguments.run(context),
            Self::Folder(arguments) => arguments.run(context),
            Self::Provider(arguments) => arguments.run(context),
            Self::Serve(arguments) => arguments.run(context),
            Self::Station(arguments) => arguments.run(context),
            Self::Client(arguments) => arguments.run(context),
            Self::Service(arguments) => arguments.run(context),
            Self::Completions(arguments) => arguments.run(Cli::command()),
            Self::Man(arguments) => arguments.run(Cli::command()),
        }
    }
}
