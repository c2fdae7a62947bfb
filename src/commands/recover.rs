//! `discover` and `recover`: finding the backups from a machine that knows nothing.

use std::{path::PathBuf, time::Duration};

use clap::Args;
use lookback_core::{Code, Found, Reading, text, tunnel::Station};

use crate::archive::ArchiveArgs;
use crate::arguments::{duration, parsed};
use crate::commands::key_relays;
use crate::commands::mount::Mount;
use crate::commands::restore::Restore;
use crate::commands::snapshots::Snapshots;
use crate::context::Context;
use crate::exit::{Exit, Outcome};
use crate::output::{say, table};

/// Ask the devices at a station and on the LAN which of them keep your backups. Those that do are remembered
#[derive(Args)]
#[command(
    after_help = "Example:\n  lookback discover --station https://station.example\n  lookback mount ~/Backups --from X1ABCD"
)]
pub(crate) struct Discover {
    /// A station to look at; it is remembered [default: those used before]
    #[arg(long, value_name = "URL", value_parser = parsed::<Station>)]
    station: Vec<Station>,
    /// How long to keep asking
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = duration)]
    timeout: Duration,
}

impl Discover {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let client = context.client()?;
        client.add_stations(&self.station)?;
        let discovery = client.discovery()?;
        let (found, summary) = (discovery.run(self.timeout)?, discovery.summary());
        let row = |found: &Found| {
            let latest = found
                .latest_snapshot
                .map_or("-".into(), |id| id.to_string());
            [
                found.callsign.to_string(),
                found.snapshot_count.to_string(),
                latest,
                found.npub.to_string(),
            ]
        };
        context.print(&summary, || {
            say!("{} of {} devices answered.", summary["devices_responded"], summary["devices_to_query"])?;
            match found.is_empty() {
                true => say!("None of them keeps backups of this key. A friend's machine may be off: try again later."),
                false => table(["CALLSIGN", "SNAPSHOTS", "LATEST", "KEY"], found.iter().map(row)),
            }
        })
    }
}

/// Get everything back on a new machine: the key from the relays, then the providers, then the files
#[derive(Args)]
#[command(
    after_help = "It is safe to run again. With neither --mount nor --into, it lists the snapshots.

Examples:
  lookback recover npub1… --relay wss://relay.example --mount ~/Backups
  lookback recover npub1… --relay wss://relay.example --into ~/Documents"
)]
pub(crate) struct Recover {
    #[command(flatten)]
    key: key_relays::Recover,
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
        if let Err(error) = client
            .discovery()
            .and_then(|discovery| discovery.run(self.discover.timeout))
            && error.code() != Code::NotFound
        {
            tracing::warn!("{error}");
        }
        let provider = client.rejoin_providers(self.source.as_deref(), self.into.is_some())?;
        tracing::info!("using the backups at {provider}");
        let from = || ArchiveArgs::provider(&provider, self.source.clone());
        if self.into.is_none() {
            tracing::info!(
                "nothing is being backed up yet; once your files are back, run `lookback agent FOLDER --adopt`"
            );
        }
        match (&self.mount, &self.into) {
            (Some(dir), _) => Mount::everything(dir.clone(), from()).run(context),
            (None, None) => Snapshots { from: from() }.run(context),
            (None, Some(into)) => {
                let about = from()
                    .open(context, Reading::Bulk)?
                    .snapshot("latest")?
                    .about()
                    .clone();
                let exit =
                    Restore::everything(about.id.to_string(), into.clone(), from()).run(context)?;
                if exit == Exit::Done && client.adopt_source(into, &about)? {
                    let except = if about.excludes.is_empty() {
                        String::new()
                    } else {
                        format!(", leaving out {}", about.excludes.join(" "))
                    };
                    tracing::info!(
                        "`lookback agent` carries on backing up {}{except}",
                        text::escape_path(into)
                    );
                }
                Ok(exit)
            }
        }
    }
}
