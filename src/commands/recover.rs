//! `discover` and `recover`: finding the backups from a machine that knows nothing.

use std::{
    io,
    path::{Path, PathBuf},
    time::Duration,
};

use clap::Args;
use lookback_core::{Client, Code, Found, Result, text, tunnel::Station};
use serde::Deserialize;

use crate::archive::ArchiveArgs;
use crate::arguments::{duration, parsed};
use crate::commands::key_relays::RecoverKey;
use crate::commands::mount::Mount;
use crate::commands::restore::Restore;
use crate::commands::snapshots::Snapshots;
use crate::context::Context;
use crate::exit::{Exit, Outcome};
use crate::output::{say, table};

/// Ask the devices at a station and on the LAN which of them keep your backups. Those that do are
/// remembered
#[derive(Args)]
#[command(after_help = "Example:
  lookback discover --station https://station.example
  lookback mount ~/Backups --from X1ABCD")]
pub(crate) struct Discover {
    /// A station to look at; it is remembered [default: those used before]
    #[arg(long, value_name = "URL", value_parser = parsed::<Station>)]
    station: Vec<Station>,
    /// How long to keep asking
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = duration)]
    timeout: Duration,
}

/// The part of a discovery's JSON summary that the plain output needs.
#[derive(Deserialize)]
struct DeviceCounts {
    devices_to_query: u64,
    devices_responded: u64,
}

impl Discover {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let client = context.client()?;
        client.add_stations(&self.station)?;
        let discovery = client.discovery()?;
        let found = discovery.run(self.timeout)?;
        let summary = discovery.summary();
        let counts = DeviceCounts::deserialize(&summary)?;
        context.print(&summary, || print_found(&counts, &found))
    }

    /// Runs a discovery only so that the providers which it finds are remembered.
    fn remember_providers(&self, client: &Client) -> Result<()> {
        client.discovery()?.run(self.timeout)?;
        Ok(())
    }
}

fn print_found(counts: &DeviceCounts, found: &[Found]) -> io::Result<()> {
    say!(
        "{} of {} devices answered.",
        counts.devices_responded,
        counts.devices_to_query
    )?;
    if found.is_empty() {
        return say!(
            "None of them keeps backups of this key. A friend's machine may be off: try again \
             later."
        );
    }
    table(
        ["CALLSIGN", "SNAPSHOTS", "LATEST", "KEY"],
        found.iter().map(row),
    )
}

fn row(found: &Found) -> [String; 4] {
    let latest = match found.latest_snapshot {
        Some(id) => id.to_string(),
        None => "-".into(),
    };
    [
        found.callsign.to_string(),
        found.snapshot_count.to_string(),
        latest,
        found.npub.to_string(),
    ]
}

/// Get everything back on a new machine: the key from the relays, then the providers, then the
/// files
#[derive(Args)]
#[command(after_help = "\
It is safe to run again. With neither --mount nor --into, it lists the snapshots.

Examples:
  lookback recover npub1… --relay wss://relay.example --mount ~/Backups
  lookback recover npub1… --relay wss://relay.example --into ~/Documents")]
pub(crate) struct Recover {
    #[command(flatten)]
    key: RecoverKey,
    /// Show all snapshots in this folder, until Ctrl-C
    #[arg(long, value_name = "DIR", conflicts_with = "into")]
    mount: Option<PathBuf>,
    /// Restore the newest snapshot into this folder, whose backups then carry on from it
    #[arg(long, value_name = "DIR")]
    into: Option<PathBuf>,
    /// Which folder's snapshots, where the key has several
    #[arg(long, value_name = "NAME")]
    source: Option<String>,
    #[command(flatten)]
    discover: Discover,
}

impl Recover {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let client = self.key.install(context)?;
        tracing::info!("your key is back: you are {}", client.identity().callsign());
        client.add_stations(&self.discover.station)?;
        // `NotFound` only says that there is nobody to ask.
        if let Err(error) = self.discover.remember_providers(&client)
            && error.code() != Code::NotFound
        {
            tracing::warn!("{error}");
        }
        let needs_one_source = self.into.is_some();
        let provider = client.rejoin_providers(self.source.as_deref(), needs_one_source)?;
        tracing::info!("using the backups at {provider}");
        let from = ArchiveArgs::provider(&provider, self.source);
        if let Some(into) = &self.into {
            return restore_and_adopt(context, &client, from, into);
        }
        tracing::info!(
            "nothing is being backed up yet; once your files are back, run `lookback agent FOLDER \
             --adopt`"
        );
        match self.mount {
            Some(dir) => Mount::everything(dir, from).run(context),
            None => Snapshots { from }.run(context),
        }
    }
}

/// Restores the newest snapshot. If all of it comes back, the folder's backups carry on from it.
fn restore_and_adopt(
    context: &Context,
    client: &Client,
    from: ArchiveArgs,
    into: &Path,
) -> Outcome {
    let about = from.snapshot(context, "latest")?.about().clone();
    let restore = Restore::everything(about.id.to_string(), into.to_owned(), from);
    let exit = restore.run(context)?;
    if exit != Exit::Done {
        return Ok(exit);
    }
    if client.adopt_source(into, &about)? {
        let folder = text::escape_path(into);
        let except = if about.excludes.is_empty() {
            String::new()
        } else {
            format!(", leaving out {}", about.excludes.join(" "))
        };
        tracing::info!("`lookback agent` carries on backing up {folder}{except}");
    }
    Ok(Exit::Done)
}
