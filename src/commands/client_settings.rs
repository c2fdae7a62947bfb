//! `client settings`: what a provider has set for all its clients.

use std::io;

use clap::Args;
use lookback_core::{Host, HostSettings, Npub, Parity, Result, text};

use crate::arguments::{parsed, size};
use crate::context::Context;
use crate::exit::Outcome;
use crate::output::say;

/// The settings to change. Each that is left out stays as it is.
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
    /// How much parity to keep against a failing disk, such as 5%, or `off`
    #[arg(long, value_name = "PERCENT", value_parser = parsed::<Parity>)]
    parity: Option<Parity>,
    #[arg(long, value_name = "NPUB")]
    add_contact: Vec<String>,
    #[arg(long, value_name = "NPUB")]
    remove_contact: Vec<String>,
}

impl Settings {
    pub(super) fn run(self, context: &Context, host: &Host) -> Outcome {
        let added = parse_npubs(&self.add_contact)?;
        let removed = parse_npubs(&self.remove_contact)?;
        let settings = host.update_settings(|settings| {
            self.update(settings);
            let contacts = &mut settings.contacts;
            contacts.retain(|npub| !added.contains(npub) && !removed.contains(npub));
            contacts.extend(added);
            Ok(())
        })?;
        context.print(&settings, || print(&settings))
    }

    /// Applies all the flags but those for contacts.
    fn update(&self, settings: &mut HostSettings) {
        if let Some(enabled) = self.enabled {
            settings.enabled = enabled;
        }
        if let Some(bytes) = self.total_quota {
            settings.max_total_storage_bytes = bytes;
        }
        if let Some(bytes) = self.default_quota {
            settings.default_max_client_storage_bytes = bytes;
        }
        if let Some(count) = self.default_max_snapshots {
            settings.default_max_snapshots = count;
        }
        if let Some(parity) = self.parity {
            settings.parity_percent = parity;
        }
        if let Some(accept) = self.auto_accept_from_contacts {
            settings.auto_accept_from_contacts = accept;
        }
    }
}

fn parse_npubs(typed: &[String]) -> Result<Vec<Npub>> {
    typed.iter().map(|npub| npub.parse()).collect()
}

fn print(settings: &HostSettings) -> io::Result<()> {
    if settings.enabled {
        say!("New clients: may send invites")?;
    } else {
        say!("New clients: are turned away")?;
    }
    say!(
        "For all clients: {}",
        text::size(settings.max_total_storage_bytes)
    )?;
    say!(
        "For a new client: {}, {} snapshots",
        text::size(settings.default_max_client_storage_bytes),
        settings.default_max_snapshots
    )?;
    say!("Parity: {}", settings.parity_percent)?;
    if settings.auto_accept_from_contacts {
        say!("Contacts are accepted unasked.")?;
    } else {
        say!("Contacts are not accepted unasked.")?;
    }
    for npub in &settings.contacts {
        say!("  {npub}")?;
    }
    Ok(())
}
