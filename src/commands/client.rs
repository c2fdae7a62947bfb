//! `client …`: the provider's side of a relationship.

use std::sync::Arc;

use clap::{Args, Subcommand};
use lookback_core::{
    Callsign, ClientRef, Did, Host, Npub, Party, Relationship, Standing, Terms, text,
};
use serde_json::{Value, json};

use crate::arguments::{parsed, size};
use crate::context::Context;
use crate::exit::{Exit, Outcome};
use crate::output::{confirm, local_time, say, table, usage};

/// Not parsed by clap, which would print a secret key that was pasted by mistake.
#[derive(Args)]
pub(crate) struct Who {
    #[arg(value_name = "NPUB|CALLSIGN")]
    client: String,
}

impl Who {
    fn parse(&self) -> lookback_core::Result<ClientRef> {
        self.client.parse()
    }
}

#[derive(Args)]
pub(crate) struct Limits {
    /// The most to store, such as 50GiB
    #[arg(long, value_name = "SIZE", value_parser = size)]
    quota: Option<u64>,
    /// How many snapshots to keep of each folder
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    max_snapshots: Option<u32>,
}

impl Limits {
    pub(super) fn terms(&self) -> Option<Terms> {
        let mut terms = Terms::default();
        (terms.max_storage_bytes, terms.max_snapshots) = (self.quota, self.max_snapshots);
        (self.quota.is_some() || self.max_snapshots.is_some()).then_some(terms)
    }
}

/// The provider's side: who may keep backups here. All of it works while the server runs
#[derive(Subcommand)]
pub(crate) enum Client {
    /// List clients and invites
    List,
    /// Accept a client, before or after its invite, or change its terms
    #[command(
        after_help = "Example:\n  lookback client accept npub1… --quota 50GiB --max-snapshots 30 --append-only"
    )]
    Accept {
        #[command(flatten)]
        who: Who,
        #[command(flatten)]
        limits: Limits,
        /// The client can delete or rewrite nothing; --append-only=false lifts that
        #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
        append_only: Option<bool>,
        /// Under --append-only, retention drops nothing younger than this [default: 30]
        #[arg(long, value_name = "DAYS")]
        keep_days: Option<u32>,
        /// The label for a new client whose own callsign is taken
        #[arg(long, value_parser = parsed::<Callsign>)]
        callsign: Option<Callsign>,
        /// Also take the backup@1 documents of this DID, within the same quota
        #[arg(long, value_parser = parsed::<Did>)]
        did: Option<Did>,
    },
    /// Turn down an invite
    Decline(Who),
    /// Take no new backups from a client for now. It can still restore
    Pause(Who),
    /// Lift your pause
    Resume(Who),
    /// End a relationship. The client can still restore, unless its data is deleted
    Remove {
        #[command(flatten)]
        who: Who,
        /// Delete its backups too
        #[arg(long)]
        delete_data: bool,
        /// Do not ask
        #[arg(long, short)]
        yes: bool,
    },
    /// Show or change the settings that hold for all clients
    Settings(Settings),
    /// Check every stored pack against its hash now. The server does so monthly
    Scrub,
}

#[derive(Args)]
pub(crate) struct Settings {
    /// Whether new clients may send invites
    #[arg(long, value_name = "BOOL")]
    enabled: Option<bool>,
    /// The most to store for all clients together
    #[arg(long, value_name = "SIZE", value_parser = size)]
    total_quota: Option<u64>,
    /// The quota of a new client
    #[arg(long, value_name = "SIZE", value_parser = size)]
    default_quota: Option<u64>,
    /// How many snapshots a new client keeps of each folder
    #[arg(long, value_name = "N")]
    default_max_snapshots: Option<u32>,
    /// Whether contacts' invites are accepted unasked
    #[arg(long, value_name = "BOOL")]
    auto_accept_from_contacts: Option<bool>,
    #[arg(long, value_name = "NPUB")]
    add_contact: Vec<String>,
    #[arg(long, value_name = "NPUB")]
    remove_contact: Vec<String>,
}

impl Settings {
    fn run(self, context: &Context, host: &Host) -> Outcome {
        let keys = |typed: &[String]| {
            typed
                .iter()
                .map(|npub| npub.parse())
                .collect::<Result<Vec<Npub>, _>>()
        };
        let (added, removed) = (keys(&self.add_contact)?, keys(&self.remove_contact)?);
        let settings = host.update_settings(|all| {
            all.enabled = self.enabled.unwrap_or(all.enabled);
            all.max_total_storage_bytes = self.total_quota.unwrap_or(all.max_total_storage_bytes);
            all.default_max_client_storage_bytes = self
                .default_quota
                .unwrap_or(all.default_max_client_storage_bytes);
            all.default_max_snapshots = self
                .default_max_snapshots
                .unwrap_or(all.default_max_snapshots);
            all.auto_accept_from_contacts = self
                .auto_accept_from_contacts
                .unwrap_or(all.auto_accept_from_contacts);
            all.contacts
                .retain(|npub| !added.contains(npub) && !removed.contains(npub));
            all.contacts.extend(added);
            Ok(())
        })?;
        context.print(&settings, || {
            say!(
                "New clients: {}",
                if settings.enabled {
                    "may send invites"
                } else {
                    "are turned away"
                }
            )?;
            say!(
                "For all clients: {}",
                text::size(settings.max_total_storage_bytes)
            )?;
            say!(
                "For a new client: {}, {} snapshots",
                text::size(settings.default_max_client_storage_bytes),
                settings.default_max_snapshots
            )?;
            say!(
                "Contacts are {}accepted unasked.",
                if settings.auto_accept_from_contacts {
                    ""
                } else {
                    "not "
                }
            )?;
            settings
                .contacts
                .iter()
                .try_for_each(|npub| say!("  {npub}"))
        })
    }
}

fn row(client: &Relationship) -> [String; 6] {
    let status = format!(
        "{}{}",
        client.status,
        if client.append_only_days.is_some() {
            ", append-only"
        } else {
            ""
        }
    );
    let npub = client
        .client_npub
        .map_or("(awaiting its invite)".into(), |npub| npub.to_string());
    let stored = usage(client.current_storage_bytes, client.max_storage_bytes);
    [
        client.client_callsign.to_string(),
        status,
        stored,
        client.snapshot_count.to_string(),
        local_time(client.last_backup_at),
        npub,
    ]
}

fn print_table(clients: &[Relationship]) -> std::io::Result<()> {
    table(
        [
            "CALLSIGN",
            "STATUS",
            "STORED",
            "SNAPSHOTS",
            "LAST BACKUP",
            "KEY",
        ],
        clients.iter().map(row),
    )
}

impl Client {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let host = Arc::new(context.host(&context.client()?));
        let change = |who: &Who, to| host.change_standing(&who.parse()?, Party::Provider, to);
        let client = match self {
            Self::Settings(settings) => return settings.run(context, &host),
            Self::Scrub => return scrub(context, &host),
            Self::List => {
                let clients = host.clients()?;
                let summaries: Vec<Value> = clients.iter().map(Relationship::summary).collect();
                return context.print(json!({ "clients": summaries }), || match clients.is_empty() {
                    true => say!("Nobody keeps backups here yet. `lookback client accept NPUB` lets a friend in."),
                    false => print_table(&clients),
                });
            }
            Self::Accept {
                who,
                limits,
                append_only,
                keep_days,
                callsign,
                did,
            } => {
                let mut terms = limits.terms().unwrap_or_default();
                (terms.append_only, terms.append_only_days, terms.callsign) =
                    (append_only, keep_days, callsign);
                terms.did = did;
                let (client, total) = (
                    host.accept(&who.parse()?, &terms)?,
                    host.settings()?.max_total_storage_bytes,
                );
                if client.client_npub.is_none() {
                    tracing::warn!(
                        "the first key to claim this callsign gets the place; accepting an npub is safer"
                    );
                }
                if client.max_storage_bytes > Some(total) {
                    let advice = "`lookback client settings --total-quota SIZE` raises that";
                    tracing::warn!(
                        "all clients together may store only {}; {advice}",
                        text::size(total)
                    );
                }
                client
            }
            Self::Decline(who) => change(&who, Standing::Declined)?,
            Self::Pause(who) => change(&who, Standing::Paused)?,
            Self::Resume(who) => change(&who, Standing::Active)?,
            Self::Remove {
                who,
                delete_data,
                yes,
            } => {
                let client = host.client(&who.parse()?)?;
                if delete_data {
                    confirm(
                        &format!("Delete all backups of {} for good?", client.client_callsign),
                        yes,
                    )?;
                }
                let client = host.remove(&who.parse()?, delete_data)?;
                let fate = if delete_data {
                    "are deleted"
                } else {
                    "stay, and it can still restore them"
                };
                return context.print(client.summary(), || {
                    say!("{} is removed. Its backups {fate}.", client.client_callsign)
                });
            }
        };
        context.print(client.summary(), || {
            print_table(std::slice::from_ref(&client))
        })
    }
}

fn scrub(context: &Context, host: &Arc<Host>) -> Outcome {
    let damage = host.maintain(true)?;
    let listed: Vec<Value> = damage
        .iter()
        .map(|(client, packs)| json!({ "callsign": client, "damaged_packs": packs }))
        .collect();
    context.print(json!({ "damaged": listed }), || {
        for (client, packs) in &damage {
            say!(
                "{client} has {}. Its next backup sends that data again.",
                text::count(*packs as u64, "damaged pack")
            )?;
        }
        if damage.is_empty() {
            say!("Every pack matches its hash.")
        } else {
            Ok(())
        }
    })?;
    Ok(if damage.is_empty() {
        Exit::Done
    } else {
        Exit::Partly
    })
}
