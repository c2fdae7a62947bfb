//! `client …`: the provider's side of a relationship.

use std::{io, slice, sync::Arc};

use clap::{Args, Subcommand};
use lookback_core::summaries::ClientSummary;
use lookback_core::{
    Callsign, ClientRef, Did, Host, Parity, Party, Relationship, Standing, Terms, text,
};
use serde::Serialize;

use crate::arguments::{parsed, size};
use crate::commands::client_settings::Settings;
use crate::confirm::confirm;
use crate::context::Context;
use crate::exit::{Exit, Outcome};
use crate::mended::print_repairs;
use crate::output::{local_time, say, storage_used, table};

/// The client that a command is about. It is not parsed by clap, which would print a secret key
/// that was pasted by mistake.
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

/// How much a client may store, at a friend or in a folder.
#[derive(Args)]
pub(crate) struct Limits {
    /// The most to store, such as 50GiB
    #[arg(long, value_name = "SIZE", value_parser = size)]
    quota: Option<u64>,
    /// The most snapshots to keep of each folder, whatever --keep says, or `none`
    #[arg(long, value_name = "N", value_parser = count_limit)]
    pub max_snapshots: Option<u32>,
    /// How much parity to keep against a failing disk, such as 5%, or `off` [default: 2%]
    #[arg(long, value_name = "PERCENT", value_parser = parsed::<Parity>)]
    parity: Option<Parity>,
}

fn count_limit(typed: &str) -> Result<u32, &'static str> {
    if typed.eq_ignore_ascii_case("none") {
        return Ok(u32::MAX);
    }
    match typed.parse() {
        Ok(0) | Err(_) => Err("give a whole number from 1 up, or `none`"),
        Ok(count) => Ok(count),
    }
}

impl Limits {
    /// The limits as terms, or `None` if none was given.
    pub(super) fn terms(&self) -> Option<Terms> {
        if self.quota.is_none() && self.max_snapshots.is_none() && self.parity.is_none() {
            return None;
        }
        let mut terms = Terms::default();
        terms.max_storage_bytes = self.quota;
        terms.max_snapshots = self.max_snapshots;
        terms.parity_percent = self.parity;
        Some(terms)
    }
}

/// The provider's side: who may keep backups here. All of it works while the server runs
#[derive(Subcommand)]
pub(crate) enum Client {
    /// List clients and invites
    List,
    Accept(Accept),
    /// Turn down an invite
    Decline(Who),
    /// Take no new backups from a client for now. It can still restore
    Pause(Who),
    /// Lift your pause
    Resume(Who),
    Remove(Remove),
    /// Show or change the settings that hold for all clients
    Settings(Settings),
    /// Check every stored pack against its hash now. The server does so monthly
    Scrub,
}

impl Client {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let host = Arc::new(context.host(&context.client()?));
        match self {
            Self::List => list(context, &host),
            Self::Accept(accept) => accept.run(context, &host),
            Self::Decline(who) => change_standing(context, &host, &who, Standing::Declined),
            Self::Pause(who) => change_standing(context, &host, &who, Standing::Paused),
            Self::Resume(who) => change_standing(context, &host, &who, Standing::Active),
            Self::Remove(remove) => remove.run(context, &host),
            Self::Settings(settings) => settings.run(context, &host),
            Self::Scrub => scrub(context, &host),
        }
    }
}

#[derive(Serialize)]
struct ListReply {
    clients: Vec<ClientSummary>,
}

fn list(context: &Context, host: &Host) -> Outcome {
    let clients = host.clients()?;
    let reply = ListReply {
        clients: clients.iter().map(ClientSummary::from).collect(),
    };
    context.print(reply, || {
        if clients.is_empty() {
            say!("Nobody keeps backups here yet. `lookback client accept NPUB` lets a friend in.")
        } else {
            print_table(&clients)
        }
    })
}

/// Accept a client, before or after its invite, or change its terms
#[derive(Args)]
#[command(after_help = "Example:
  lookback client accept npub1… --quota 50GiB --max-snapshots 30 --append-only")]
pub(crate) struct Accept {
    #[command(flatten)]
    who: Who,
    #[command(flatten)]
    limits: Limits,
    /// The client can delete or rewrite nothing; --append-only=false lifts that
    #[arg(
        long,
        num_args = 0..=1,
        require_equals = true,
        default_missing_value = "true",
        value_name = "BOOL"
    )]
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
}

impl Accept {
    fn run(self, context: &Context, host: &Host) -> Outcome {
        let mut terms = self.limits.terms().unwrap_or_default();
        terms.append_only = self.append_only;
        terms.append_only_days = self.keep_days;
        terms.callsign = self.callsign;
        terms.did = self.did;
        let client = host.accept(&self.who.parse()?, &terms)?;
        let total_quota = host.settings()?.max_total_storage_bytes;
        if client.client_npub.is_none() {
            tracing::warn!(
                "the first key to claim this callsign gets the place; accepting an npub is safer"
            );
        }
        if client
            .max_storage_bytes
            .is_some_and(|quota| quota > total_quota)
        {
            tracing::warn!(
                "all clients together may store only {}; `lookback client settings --total-quota \
                 SIZE` raises that",
                text::size(total_quota)
            );
        }
        print_client(context, &client)
    }
}

fn change_standing(context: &Context, host: &Host, who: &Who, to: Standing) -> Outcome {
    let client = host.change_standing(&who.parse()?, Party::Provider, to)?;
    print_client(context, &client)
}

/// End a relationship. The client can still restore, unless its data is deleted
#[derive(Args)]
pub(crate) struct Remove {
    #[command(flatten)]
    who: Who,
    /// Delete its backups too
    #[arg(long)]
    delete_data: bool,
    /// Do not ask
    #[arg(long, short)]
    yes: bool,
}

impl Remove {
    fn run(self, context: &Context, host: &Host) -> Outcome {
        let who = self.who.parse()?;
        let callsign = host.client(&who)?.client_callsign;
        if self.delete_data && !self.yes {
            confirm(&format!("Delete all backups of {callsign} for good?"))?;
        }
        let removed = host.remove(&who, self.delete_data)?;
        let fate = if self.delete_data {
            "are deleted"
        } else {
            "stay, and it can still restore them"
        };
        context.print(ClientSummary::from(&removed), || {
            say!(
                "{} is removed. Its backups {fate}.",
                removed.client_callsign
            )
        })
    }
}

#[derive(Default, Serialize)]
struct ScrubReply {
    damaged: Vec<DamagedClient>,
    /// The files that were written back from parity or a spare copy.
    repaired: Vec<String>,
    /// Those that could be, had the disk taken them.
    repairable: Vec<String>,
}

#[derive(Serialize)]
struct DamagedClient {
    callsign: Callsign,
    damaged_packs: u64,
    /// Those that have vanished, or have lost their manifest or pack list.
    damaged_snapshots: u64,
}

fn scrub(context: &Context, host: &Arc<Host>) -> Outcome {
    let scrub_now = true;
    let mut reply = ScrubReply::default();
    for (callsign, findings) in host.look_after(scrub_now)? {
        let damaged_packs = findings.damaged_packs.len() as u64;
        let lost = findings
            .broken_snapshots
            .union(&findings.vanished_snapshots);
        let damaged_snapshots = lost.count() as u64;
        if damaged_packs + damaged_snapshots > 0 {
            reply.damaged.push(DamagedClient {
                callsign,
                damaged_packs,
                damaged_snapshots,
            });
        }
        reply.repaired.extend(findings.repaired);
        reply.repairable.extend(findings.repairable);
    }
    context.print(&reply, || reply.print())?;
    if reply.damaged.is_empty() && reply.repairable.is_empty() {
        Ok(Exit::Done)
    } else {
        Ok(Exit::Partly)
    }
}

impl ScrubReply {
    fn print(&self) -> io::Result<()> {
        print_repairs(&self.repaired, &self.repairable)?;
        if self.damaged.is_empty() && self.repairable.is_empty() {
            return say!("Every pack matches its hash.");
        }
        for client in &self.damaged {
            let what = text::damage(client.damaged_packs, client.damaged_snapshots);
            say!(
                "{} has {what}. Its next backup sends that data again, and `lookback repair` on \
                 its side heals older snapshots.",
                client.callsign
            )?;
        }
        Ok(())
    }
}

fn print_client(context: &Context, client: &Relationship) -> Outcome {
    context.print(ClientSummary::from(client), || {
        print_table(slice::from_ref(client))
    })
}

fn print_table(clients: &[Relationship]) -> io::Result<()> {
    let heading = [
        "CALLSIGN",
        "STATUS",
        "STORED",
        "SNAPSHOTS",
        "LAST BACKUP",
        "KEY",
    ];
    table(heading, clients.iter().map(row))
}

fn row(client: &Relationship) -> [String; 6] {
    let mut status = client.status.to_string();
    if client.append_only_days.is_some() {
        status.push_str(", append-only");
    }
    let npub = match client.client_npub {
        Some(npub) => npub.to_string(),
        None => "(awaiting its invite)".into(),
    };
    [
        client.client_callsign.to_string(),
        status,
        storage_used(client.current_storage_bytes, client.max_storage_bytes),
        client.snapshot_count.to_string(),
        local_time(client.last_backup_at),
        npub,
    ]
}
