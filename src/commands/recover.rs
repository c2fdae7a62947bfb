//! `discover` and `recover`: finding the backups from a machine that knows nothing.

use std::{path::PathBuf, time::Duration};

use clap::Args;
use lookback_core::{Callsign, Client, Code, Found, Manifests, Reading, Status, text, tunnel::Station};

use super::{key_relays, mount::Mount, provider::refreshed, restore::Restore, snapshots::Snapshots};
use crate::{
    Exit, Outcome,
    cli::{duration, parsed},
    context::{Context, From},
    output::{say, table},
};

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
            let latest = found.latest_snapshot.map_or("-".into(), |id| id.to_string());
            [found.callsign.to_string(), found.snapshot_count.to_string(), latest, found.npub.to_string()]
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
#[command(after_help = "It is safe to run again. With neither --mount nor --into, it lists the snapshots.

Examples:
  lookback recover npub1… --relay wss://relay.example --mount ~/Backups
  lookback recover npub1… --relay wss://relay.example --into ~/Documents")]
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
    /// The provider whose newest snapshot is newest. Anyone can claim to be a provider, so each must show a manifest.
    fn best_provider(&self, context: &Context, client: &Client) -> anyhow::Result<Callsign> {
        let mut candidates = Vec::new();
        for provider in refreshed(client)?.into_iter().map(|provider| provider.provider_callsign) {
            let newest = || {
                let archive = client.archive(Some(&provider.clone().into()), Reading::Check, &context.monitor)?;
                let mut list = archive.published(Manifests::Newest)?;
                let source = self.source.as_deref().map(|name| archive.choose_source(&list, Some(name))).transpose()?;
                list.retain(|listed| {
                    listed.status == Status::Complete && source.is_none_or(|source| listed.source == source)
                });
                list.first().map(|listed| archive.open(listed)).transpose()
            };
            match newest() {
                Ok(Some(snapshot)) => {
                    client.update_provider(&provider, |config| config.all_folders = true)?;
                    candidates.push((snapshot.about().completed_at, provider));
                }
                Err(error) if !matches!(error.code(), Code::ProviderOffline | Code::TargetMissing) => {
                    tracing::warn!("{provider}: {error}")
                }
                _ => {}
            }
        }
        let advice = "ask your friend to start lookback, plug the disk in, or add --station URL; then run this again";
        Ok(candidates.into_iter().max().map_or_else(
            || {
                Code::ProviderOffline
                    .fail(format!("your key is back, but no provider with your backups answers; {advice}"))
            },
            |(_, provider)| Ok(provider),
        )?)
    }

    pub(crate) fn run(self, context: &Context) -> Outcome {
        let client = self.key.install(context)?;
        tracing::info!("your key is back: you are {}", client.identity().callsign());
        client.add_stations(&self.discover.station)?;
        if let Err(error) = client.discovery().and_then(|discovery| discovery.run(self.discover.timeout))
            && error.code() != Code::NotFound
        {
            tracing::warn!("{error}");
        }
        let provider = self.best_provider(context, &client)?;
        tracing::info!("your newest backup is at {provider}");
        let from = || From::provider(&provider, self.source.clone());
        match (&self.mount, &self.into) {
            (Some(dir), _) => Mount::everything(dir.clone(), from()).run(context),
            (None, None) => Snapshots { from: from() }.run(context),
            (None, Some(into)) => {
                let about = from().open(context, Reading::Bulk)?.snapshot("latest")?.about().clone();
                let exit = Restore::everything(about.id.to_string(), into.clone(), from()).run(context)?;
                // Only a whole copy may carry on as that source: its backups will rotate the old ones out.
                let taken = client.settings()?.folders.iter().any(|folder| Some(folder.source) == about.source);
                if let Some(source) = about.source.filter(|_| exit == Exit::Done && !taken) {
                    client.update_folder(into, |folder| {
                        (folder.source, folder.exclude_patterns) = (source, about.excludes)
                    })?;
                    tracing::info!("`lookback agent` carries on backing up {}", text::escape_path(into));
                }
                Ok(exit)
            }
        }
    }
}
