//! What this machine has on record as a provider. One guest's broken file hides nothing else.

use std::sync::Arc;

use jiff::Timestamp;
use lookback_core::{Callsign, Error, Host, HostSettings, Relationship, Standing, StoreDamage};

/// Someone who backs up to this machine, or has asked to.
#[derive(Debug, Clone)]
pub(crate) struct Guest {
    pub callsign: Callsign,
    pub standing: Standing,
    pub last_contact: Option<Timestamp>,
    pub damage: StoreDamage,
}

/// All of them, as far as their records can be read.
#[derive(Debug, Clone, Default)]
pub(crate) struct Guests {
    pub known: Vec<Guest>,
    pub unreadable: Vec<Error>,
    /// The damage to this device's own backups in the data dir. A scrub of those tells no client.
    pub own_damage: Option<StoreDamage>,
    pub settings: HostSettings,
}

impl Guests {
    /// This asks the bucket, if the guests' data is in one.
    pub(crate) fn read(host: &Arc<Host>) -> Self {
        let mut guests = Self::default();
        match host.settings() {
            Ok(settings) => guests.settings = settings,
            Err(error) => guests.unreadable.push(error),
        }
        let clients = host.each_client().unwrap_or_else(|error| vec![Err(error)]);
        for client in clients {
            match client {
                Ok(client) => guests.add(host, client),
                Err(error) => guests.unreadable.push(error),
            }
        }
        guests
    }

    fn add(&mut self, host: &Arc<Host>, client: Relationship) {
        let mut damage = None;
        // One that was never accepted has no account, and no data.
        if let Some(npub) = client.client_npub
            && let Ok(account) = host.account(npub)
        {
            match account.damage() {
                Ok(recorded) => damage = Some(recorded),
                Err(error) => self.unreadable.push(error),
            }
        }
        if client.client_npub == Some(host.identity().npub()) {
            self.own_damage = damage;
            return;
        }
        self.known.push(Guest {
            last_contact: client.last_contact(),
            callsign: client.client_callsign,
            standing: client.status,
            damage: damage.unwrap_or_default(),
        });
    }
}
