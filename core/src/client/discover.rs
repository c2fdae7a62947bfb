//! Finds the devices that keep this key's backups, by asking every one in reach.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde::Serialize;
use serde_json::{Value, json};

use crate::base::error::{Code, Result};
use crate::base::names::{Callsign, SnapshotId};
use crate::base::parallel;
use crate::client::Client;
use crate::keys::crypto;
use crate::keys::identity::Npub;
use crate::model::protocol::discovery::Holding;
use crate::net::http::link::{Link, LinkOptions};
use crate::net::lan;
use crate::net::tunnel::hello::Device;
use crate::net::tunnel::line::{Dialer, devices_at};

const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Found {
    /// Its name among this device's providers.
    pub callsign: Callsign,
    pub npub: Npub,
    pub max_storage_bytes: Option<u64>,
    pub snapshot_count: u64,
    pub latest_snapshot: Option<SnapshotId>,
}

enum Way {
    Direct(String),
    Through(Arc<Dialer>),
}

#[derive(Default)]
struct Tally {
    queried: usize,
    responded: usize,
    found: Vec<Found>,
    complete: bool,
}

pub struct Discovery {
    id: String,
    client: Client,
    devices: BTreeMap<Npub, (Device, Vec<Way>)>,
    tally: Mutex<Tally>,
}

impl Client {
    /// Lists whom to ask: known providers, the LAN, and the devices at each station.
    pub fn discovery(&self) -> Result<Discovery> {
        let mut devices = BTreeMap::new();
        let mut add = |device: Device, way| {
            devices
                .entry(device.npub)
                .or_insert((device, Vec::new()))
                .1
                .push(way)
        };
        for config in self.providers()? {
            if let (Some(npub), Some(url)) = (config.provider_npub, config.url) {
                add(
                    Device {
                        callsign: config.provider_callsign,
                        npub,
                    },
                    Way::Direct(url),
                );
            }
        }
        self.lan
            .then(lan::neighbours)
            .into_iter()
            .flatten()
            .for_each(|(device, url)| add(device, Way::Direct(url)));
        let (stations, mut failure) = (self.settings()?.stations, None);
        for station in &stations {
            let dialer = Dialer::new(station, &self.identity, &self.clock);
            match devices_at(station) {
                Ok(listed) => listed
                    .into_iter()
                    .for_each(|device| add(device, Way::Through(dialer.clone()))),
                Err(error) => failure
                    .replace(error)
                    .into_iter()
                    .for_each(|earlier| tracing::warn!("{earlier}")),
            }
        }
        devices.remove(&self.identity.npub());
        match failure {
            Some(error) if devices.is_empty() => return Err(error),
            Some(error) => tracing::warn!("{error}"),
            None if devices.is_empty() && stations.is_empty() => {
                return Code::NotFound
                    .fail("there is nobody to ask; name a station with --station URL");
            }
            None => {}
        }
        Ok(Discovery {
            id: crypto::random_token(),
            client: self.clone(),
            devices,
            tally: Mutex::default(),
        })
    }
}

impl Discovery {
    pub fn id(&self) -> &str {
        &self.id
    }

    fn ask(&self, device: &Device, way: &Way, deadline: Instant) -> Option<Holding> {
        let patience = deadline
            .checked_duration_since(Instant::now())?
            .min(PATIENCE);
        let link = match way {
            Way::Direct(url) => Link::direct(url, LinkOptions::default()),
            Way::Through(dialer) => dialer.link(device, LinkOptions::default()),
        };
        self.client
            .challenge(&link.ok()?, device.npub, patience)
            .ok()
    }

    /// Asks them all, and remembers those that say yes as providers. The one with the newest snapshot comes first.
    pub fn run(&self, timeout: Duration) -> Result<Vec<Found>> {
        let deadline = Instant::now() + timeout;
        let asked = parallel::map(
            self.devices
                .values()
                .take_while(|_| Instant::now() < deadline),
            |(device, ways)| {
                self.tally.lock().queried += 1;
                let Some(holding) = ways.iter().find_map(|way| self.ask(device, way, deadline))
                else {
                    return Ok(());
                };
                self.tally.lock().responded += 1;
                if holding.is_provider {
                    let Holding {
                        status,
                        max_storage_bytes,
                        snapshot_count,
                        latest_snapshot,
                        ..
                    } = holding;
                    let config = self.client.remember_provider(
                        device.callsign.clone(),
                        (Some(device.npub), None),
                        |config| {
                            if config.unsent_status.is_none() {
                                (config.status, config.max_storage_bytes) =
                                    (status, max_storage_bytes);
                            }
                        },
                    )?;
                    let callsign = config.provider_callsign;
                    self.tally.lock().found.push(Found {
                        callsign,
                        npub: device.npub,
                        max_storage_bytes,
                        snapshot_count,
                        latest_snapshot,
                    });
                }
                Ok(())
            },
        );
        let mut tally = self.tally.lock();
        tally
            .found
            .sort_by_key(|found| std::cmp::Reverse(found.latest_snapshot));
        tally.complete = true;
        asked.map(|_| tally.found.clone())
    }

    /// As the specification has it.
    pub fn summary(&self) -> Value {
        let tally = self.tally.lock();
        json!({
            "discovery_id": self.id,
            "status": if tally.complete { "complete" } else { "in_progress" },
            "devices_to_query": self.devices.len(),
            "devices_queried": tally.queried,
            "devices_responded": tally.responded,
            "providers_found": tally.found,
        })
    }
}
