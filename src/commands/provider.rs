//! `provider …`: the client's side of a relationship.

use std::{path::PathBuf, time::Duration};

use clap::{Args, Subcommand};
use lookback_core::{Client, ProviderConfig, Standing, Target, text, tunnel::Station};
use serde_json::{Value, json};

use crate::arguments::{duration, parsed};
use crate::commands::client::Limits;
use crate::context::Context;
use crate::exit::{Outcome, usage_error};
use crate::output::{confirm, local_time, say, table, usage};

#[derive(Args)]
pub(crate) struct Which {
    /// Its callsign, npub, address or folder
    target: PathBuf,
}

impl Which {
    fn find(&self, client: &Client) -> lookback_core::Result<ProviderConfig> {
        client.provider(&client.target(&self.target)?)
    }
}

#[derive(Args)]
pub(crate) struct Changes {
    /// How often to back up to it, such as 6h or 3d
    #[arg(long, value_name = "TIME", value_parser = duration)]
    every: Option<Duration>,
    /// The same, in whole days
    #[arg(long, value_name = "DAYS", conflicts_with = "every", value_parser = clap::value_parser!(u32).range(1..))]
    interval_days: Option<u32>,
    #[command(
        flatten,
        next_help_heading = "For a folder; a friend sets these on their side"
    )]
    limits: Limits,
}

impl Changes {
    fn apply(
        &self,
        client: &Client,
        config: &ProviderConfig,
    ) -> lookback_core::Result<ProviderConfig> {
        self.limits
            .terms()
            .map(|terms| client.set_folder_terms(config, &terms))
            .transpose()?;
        let seconds = self
            .every
            .map(|every| every.as_secs())
            .or(self.interval_days.map(|days| u64::from(days) * 86_400));
        client.update_provider(&config.provider_callsign, |config| {
            if let Some(seconds) = seconds {
                config.backup_interval_days = seconds.div_ceil(86_400) as u32;
                config.interval_seconds =
                    Some(seconds).filter(|seconds| !seconds.is_multiple_of(86_400));
            }
        })
    }
}

/// The client's side: the disks and friends that keep your backups
#[derive(Subcommand)]
pub(crate) enum Provider {
    /// Invite a friend, or start a store on a disk. Every folder is then backed up there too
    #[command(after_help = "Examples:
  lookback provider add http://friend.example:8750 --every 3d
  lookback provider add npub1… --station https://station.example
  lookback provider add /media/usb --max-snapshots 30")]
    Add {
        #[command(flatten)]
        which: Which,
        /// A station at which to look for it; it is remembered
        #[arg(long, value_name = "URL", value_parser = parsed::<Station>)]
        station: Vec<Station>,
        #[command(flatten)]
        changes: Changes,
    },
    /// List your providers, asking each how things stand
    List,
    /// Change a provider's interval, address or limits
    Set {
        #[command(flatten)]
        which: Which,
        /// Its new address. It must still prove the same key
        #[arg(long)]
        url: Option<PathBuf>,
        #[command(flatten)]
        changes: Changes,
    },
    /// Make no backups to a provider for now
    Pause(Which),
    /// Lift your pause
    Resume(Which),
    /// End a relationship. You can still restore from it, unless the data is deleted
    Remove {
        #[command(flatten)]
        which: Which,
        /// Delete all this key's snapshots there first
        #[arg(long)]
        delete_data: bool,
        /// Also forget its address and key, as after it was set up anew
        #[arg(long)]
        forget: bool,
        /// Do not ask
        #[arg(long, short)]
        yes: bool,
    },
}

fn print_table(providers: &[ProviderConfig]) -> std::io::Result<()> {
    let row = |provider: &ProviderConfig| {
        let every = text::duration(
            provider
                .interval_seconds
                .unwrap_or(u64::from(provider.backup_interval_days) * 86_400),
        );
        let stored = usage(provider.current_storage_bytes, provider.max_storage_bytes);
        let (name, last) = (
            provider.provider_callsign.to_string(),
            local_time(provider.last_successful_backup),
        );
        let npub = provider
            .provider_npub
            .map_or("-".into(), |npub| npub.to_string());
        [
            name,
            provider.status.to_string(),
            stored,
            every,
            last,
            provider.place(),
            npub,
        ]
    };
    table(
        [
            "CALLSIGN",
            "STATUS",
            "STORED",
            "EVERY",
            "LAST BACKUP",
            "WHERE",
            "KEY",
        ],
        providers.iter().map(row),
    )
}

/// Each as it answers now, or as it was last known.
fn refreshed(client: &Client) -> lookback_core::Result<Vec<ProviderConfig>> {
    let refresh = |known: &ProviderConfig| {
        client
            .refresh_provider(&known.provider_callsign)
            .inspect_err(|error| tracing::warn!("{}: {error}", known.provider_callsign))
    };
    let known = client.providers()?;
    Ok(std::thread::scope(|scope| {
        let asked: Vec<_> = known
            .iter()
            .map(|known| (known, scope.spawn(|| refresh(known))))
            .collect();
        asked
            .into_iter()
            .map(|(known, answer)| {
                answer
                    .join()
                    .ok()
                    .and_then(Result::ok)
                    .unwrap_or(known.clone())
            })
            .collect()
    }))
}

impl Provider {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let client = context.client()?;
        let change =
            |which: &Which, to| client.change_standing(&which.find(&client)?.provider_callsign, to);
        let provider = match self {
            Self::List => {
                let providers = refreshed(&client)?;
                let summaries: Vec<Value> = providers.iter().map(ProviderConfig::summary).collect();
                return context.print(json!({ "providers": summaries }), || match providers.is_empty() {
                    true => {
                        say!("You have no providers yet. `lookback provider add` takes a folder or a friend's address.")
                    }
                    false => print_table(&providers),
                });
            }
            Self::Add {
                which,
                station,
                changes,
            } => {
                client.add_stations(&station)?;
                changes.apply(
                    &client,
                    &client.add_provider(&client.target(&which.target)?)?,
                )?
            }
            Self::Set {
                which,
                url,
                changes,
            } => {
                let provider = which.find(&client)?;
                match url.map(|url| client.target(&url)).transpose()? {
                    Some(Target::Url(url)) if provider.folder.is_none() => {
                        client.update_provider(&provider.provider_callsign, |config| {
                            config.url = Some(url)
                        })?;
                    }
                    Some(_) => {
                        return Err(usage_error(
                            "--url takes an http(s):// address, for a provider on the network",
                        ));
                    }
                    None => {}
                }
                changes.apply(&client, &provider)?
            }
            Self::Pause(which) => change(&which, Standing::Paused)?,
            Self::Resume(which) => change(&which, Standing::Active)?,
            Self::Remove {
                which,
                delete_data,
                forget,
                yes,
            } => {
                let callsign = which.find(&client)?.provider_callsign;
                if delete_data {
                    confirm(
                        &format!("Delete all your backups at {callsign} for good?"),
                        yes,
                    )?;
                }
                let removed = client.remove_provider(&callsign, delete_data)?;
                if forget && !delete_data {
                    client.drop_provider(&callsign)?;
                }
                removed
            }
        };
        if provider.unsent_status.is_some() {
            tracing::info!(
                "{} cannot be reached now, and will be told at the next contact",
                provider.provider_callsign
            );
        }
        if provider.status == Standing::Pending {
            tracing::info!(
                "the invite is sent. Its owner accepts it with: lookback client accept {}",
                client.identity().npub()
            );
        }
        context.print(provider.summary(), || {
            print_table(std::slice::from_ref(&provider))
        })
    }
}
