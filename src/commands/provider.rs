//! `provider …`: the client's side of a relationship.

use std::{io, path::PathBuf, slice, thread, time::Duration};

use clap::{Args, Subcommand, value_parser};
use lookback_core::summaries::ProviderSummary;
use lookback_core::{Client, ProviderConfig, Result, Standing, Target, text, tunnel::Station};
use serde::Serialize;

use crate::arguments::{duration, parsed};
use crate::commands::client::Limits;
use crate::commands::keep::{KeepArgs, Proposal, describe_rule};
use crate::confirm::confirm;
use crate::context::Context;
use crate::exit::{Outcome, usage_error};
use crate::output::{local_time, say, storage_used, table};

const SECONDS_PER_DAY: u64 = 86_400;

/// The provider that a command is about.
#[derive(Args)]
pub(crate) struct Which {
    /// Its callsign, npub, address or folder
    target: PathBuf,
}

impl Which {
    fn find(&self, client: &Client) -> Result<ProviderConfig> {
        let target = client.target(&self.target)?;
        client.provider(&target)
    }
}

/// What both `provider add` and `provider set` can change.
#[derive(Args)]
pub(crate) struct Changes {
    /// How often to back up to it, such as 6h or 3d
    #[arg(long, value_name = "TIME", value_parser = duration)]
    every: Option<Duration>,
    /// The same, in whole days
    #[arg(
        long,
        value_name = "DAYS",
        conflicts_with = "every",
        value_parser = value_parser!(u32).range(1..)
    )]
    interval_days: Option<u32>,
    #[command(flatten)]
    keep: KeepArgs,
    #[command(
        flatten,
        next_help_heading = "For a folder; a friend sets these on their side"
    )]
    limits: Limits,
}

impl Changes {
    /// What `--keep` would do at `provider`, if it was given.
    fn propose<'a>(
        &self,
        client: &'a Client,
        provider: &ProviderConfig,
    ) -> Result<Option<Proposal<'a>>> {
        let Some(choice) = self.keep.keep else {
            return Ok(None);
        };
        let mut proposal = Proposal::new(client, None, choice);
        proposal.assume_count(self.limits.max_snapshots);
        proposal.preview_at(&provider.provider_callsign)?;
        Ok(Some(proposal))
    }

    fn dry_run(&self, context: &Context, client: &Client, which: &Which) -> Outcome {
        match self.propose(client, &which.find(client)?)? {
            Some(proposal) => proposal.print(context),
            None => Err(usage_error("--dry-run goes with --keep")),
        }
    }

    /// Makes the changes, and returns the provider as it is then stored.
    fn apply(&self, client: &Client, provider: &ProviderConfig) -> anyhow::Result<ProviderConfig> {
        let proposal = self.propose(client, provider)?;
        if let Some(proposal) = &proposal {
            proposal.confirm(&self.keep)?;
        }
        // The limits come first, since a count that is raised may keep what the old one would drop.
        if let Some(terms) = self.limits.terms() {
            client.set_folder_terms(provider, &terms)?;
        }
        if let Some(proposal) = proposal {
            proposal.carry_out()?;
        }
        let updated = client.update_provider(&provider.provider_callsign, |config| {
            if let Some(seconds) = self.interval_seconds() {
                set_interval(config, seconds);
            }
        });
        Ok(updated?)
    }

    fn interval_seconds(&self) -> Option<u64> {
        if let Some(every) = self.every {
            return Some(every.as_secs());
        }
        let days = self.interval_days?;
        Some(u64::from(days) * SECONDS_PER_DAY)
    }
}

/// Stores an interval as days, rounded up, and also as seconds where the days are not exact.
fn set_interval(config: &mut ProviderConfig, seconds: u64) {
    config.backup_interval_days = seconds.div_ceil(SECONDS_PER_DAY) as u32;
    config.interval_seconds = if seconds.is_multiple_of(SECONDS_PER_DAY) {
        None
    } else {
        Some(seconds)
    };
}

/// The client's side: the disks and friends that keep your backups
#[derive(Subcommand)]
pub(crate) enum Provider {
    Add(Add),
    /// List your providers, asking each how things stand
    List,
    Set(Set),
    /// Make no backups to a provider for now
    Pause(Which),
    /// Lift your pause
    Resume(Which),
    Remove(Remove),
}

impl Provider {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let client = context.client()?;
        let provider = match self {
            Self::List => return list(context, &client),
            Self::Add(Add { which, changes, .. }) | Self::Set(Set { which, changes, .. })
                if changes.keep.dry_run =>
            {
                return changes.dry_run(context, &client, &which);
            }
            Self::Add(add) => add.apply(&client)?,
            Self::Set(set) => set.apply(&client)?,
            Self::Pause(which) => change_standing(&client, &which, Standing::Paused)?,
            Self::Resume(which) => change_standing(&client, &which, Standing::Active)?,
            Self::Remove(remove) => remove.apply(&client)?,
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
        context.print(ProviderSummary::from(&provider), || {
            print_table(slice::from_ref(&provider))
        })
    }
}

/// Invite a friend, or start a store on a disk. Every folder is then backed up there too
#[derive(Args)]
#[command(after_help = "Examples:
  lookback provider add http://friend.example:8750 --every 3d
  lookback provider add npub1… --station https://station.example
  lookback provider add /media/usb --keep standard")]
pub(crate) struct Add {
    #[command(flatten)]
    which: Which,
    /// A station at which to look for it; it is remembered
    #[arg(long, value_name = "URL", value_parser = parsed::<Station>)]
    station: Vec<Station>,
    #[command(flatten)]
    changes: Changes,
}

impl Add {
    fn apply(self, client: &Client) -> anyhow::Result<ProviderConfig> {
        client.add_stations(&self.station)?;
        let target = client.target(&self.which.target)?;
        let provider = client.add_provider(&target)?;
        self.changes.apply(client, &provider)
    }
}

/// Change a provider's interval, policy, address or limits
#[derive(Args)]
pub(crate) struct Set {
    #[command(flatten)]
    which: Which,
    /// Its new address. It must still prove the same key
    #[arg(long)]
    url: Option<PathBuf>,
    #[command(flatten)]
    changes: Changes,
}

impl Set {
    fn apply(self, client: &Client) -> anyhow::Result<ProviderConfig> {
        let provider = self.which.find(client)?;
        if let Some(typed) = &self.url {
            let url = match client.target(typed)? {
                Target::Url(url) if provider.folder.is_none() => url,
                _ => {
                    return Err(usage_error(
                        "--url takes an http(s):// address, for a provider on the network",
                    ));
                }
            };
            client.update_provider(&provider.provider_callsign, |config| config.url = Some(url))?;
        }
        self.changes.apply(client, &provider)
    }
}

fn change_standing(client: &Client, which: &Which, to: Standing) -> Result<ProviderConfig> {
    let provider = which.find(client)?;
    client.change_standing(&provider.provider_callsign, to)
}

/// End a relationship. You can still restore from it, unless the data is deleted
#[derive(Args)]
pub(crate) struct Remove {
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
}

impl Remove {
    fn apply(self, client: &Client) -> anyhow::Result<ProviderConfig> {
        let callsign = self.which.find(client)?.provider_callsign;
        if self.delete_data && !self.yes {
            confirm(&format!("Delete all your backups at {callsign} for good?"))?;
        }
        let removed = client.remove_provider(&callsign, self.delete_data)?;
        if self.forget && !self.delete_data {
            client.drop_provider(&callsign)?;
        }
        Ok(removed)
    }
}

#[derive(Serialize)]
struct ListReply {
    providers: Vec<ProviderSummary>,
}

fn list(context: &Context, client: &Client) -> Outcome {
    let providers = refresh_all(client)?;
    let reply = ListReply {
        providers: providers.iter().map(ProviderSummary::from).collect(),
    };
    context.print(reply, || {
        if providers.is_empty() {
            say!(
                "You have no providers yet. `lookback provider add` takes a folder or a friend's \
                 address."
            )
        } else {
            print_table(&providers)
        }
    })
}

/// Asks all providers at once how things stand. One that does not answer is returned as it was
/// last known.
fn refresh_all(client: &Client) -> Result<Vec<ProviderConfig>> {
    let mut providers = client.providers()?;
    thread::scope(|scope| {
        let mut threads = Vec::new();
        for provider in &mut providers {
            threads.push(scope.spawn(|| refresh(client, provider)));
        }
        for thread in threads {
            // Joined by hand, a thread that panics counts as no answer and spares the others.
            let _ = thread.join();
        }
    });
    Ok(providers)
}

fn refresh(client: &Client, provider: &mut ProviderConfig) {
    match client.refresh_provider(&provider.provider_callsign) {
        Ok(current) => *provider = current,
        Err(error) => tracing::warn!("{}: {error}", provider.provider_callsign),
    }
}

fn print_table(providers: &[ProviderConfig]) -> io::Result<()> {
    let heading = [
        "CALLSIGN",
        "STATUS",
        "STORED",
        "EVERY",
        "LAST BACKUP",
        "WHERE",
        "KEY",
        "KEEPS",
    ];
    table(heading, providers.iter().map(row))
}

fn row(provider: &ProviderConfig) -> [String; 8] {
    let interval_seconds = match provider.interval_seconds {
        Some(seconds) => seconds,
        None => u64::from(provider.backup_interval_days) * SECONDS_PER_DAY,
    };
    let npub = match provider.provider_npub {
        Some(npub) => npub.to_string(),
        None => "-".into(),
    };
    [
        provider.provider_callsign.to_string(),
        provider.status.to_string(),
        storage_used(provider.current_storage_bytes, provider.max_storage_bytes),
        text::duration(interval_seconds),
        local_time(provider.last_successful_backup),
        provider.place(),
        npub,
        describe_rule(provider.keep_for(None), provider.count_for(None)),
    ]
}
