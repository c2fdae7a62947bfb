//! Finds the devices that keep this key's backups, by asking every one in reach.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::Serialize;
use serde_json::Value;

use crate::base::error::{Code, Error, Result};
use crate::base::names::{Callsign, SnapshotId};
use crate::base::parallel;
use crate::client::connector::Connector;
use crate::client::data_dir::DataDir;
use crate::client::provider_list::ProviderList;
use crate::client::providers::ProviderId;
use crate::client::route;
use crate::client::settings::SettingsFile;
use crate::client::summaries::to_json;
use crate::keys::crypto;
use crate::keys::identity::Npub;
use crate::model::protocol::discovery::Holding;
use crate::net::http::link::{Link, LinkOptions};
use crate::net::lan;
use crate::net::tunnel::hello::Device;
use crate::net::tunnel::line::{Dialer, devices_at};
use crate::net::tunnel::socket::Station;

/// How long one device may take to answer by one way.
const PATIENCE: Duration = Duration::from_secs(10);

/// A device that says that it keeps this key's backups. The figures are its own word.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Found {
    /// Its name among this device's providers.
    pub callsign: Callsign,
    /// The key that it proved to have.
    pub npub: Npub,
    /// The quota that it grants, if it has set one.
    pub max_storage_bytes: Option<u64>,
    /// How many snapshots it holds for this key.
    pub snapshot_count: u64,
    /// The newest of those snapshots.
    pub latest_snapshot: Option<SnapshotId>,
}

/// How a device may be reached.
enum Way {
    /// At an address of its own.
    Direct(String),
    /// Through a station.
    Through(Arc<Dialer>),
}

/// A device to ask, with the ways to it in the order in which they are tried.
struct Candidate {
    device: Device,
    ways: Vec<Way>,
}

/// The devices to ask, each once, however many ways lead to it.
#[derive(Default)]
struct Candidates {
    by_key: BTreeMap<Npub, Candidate>,
}

impl Candidates {
    /// The known providers, the neighbours on the LAN, and the devices at each station.
    fn gather(connector: &Connector) -> Result<Self> {
        let dir = &connector.dir;
        let mut candidates = Self::default();
        for config in ProviderList::new(dir).all()? {
            if let Some(npub) = config.provider_npub
                && let Some(url) = config.url
            {
                let callsign = config.provider_callsign;
                candidates.add(Device { callsign, npub }, Way::Direct(url));
            }
        }
        if connector.lan {
            for (device, url) in lan::neighbours() {
                candidates.add(device, Way::Direct(url));
            }
        }
        let stations = SettingsFile::new(dir).read()?.stations;
        let last_failure = candidates.add_from_stations(dir, &stations);
        candidates.by_key.remove(&dir.identity.npub());

        let nobody = candidates.by_key.is_empty();
        match last_failure {
            Some(error) if nobody => return Err(error),
            Some(error) => tracing::warn!("{error}"),
            None if nobody && stations.is_empty() => {
                return Code::NotFound
                    .fail("there is nobody to ask; name a station with --station URL");
            }
            None => {}
        }
        Ok(candidates)
    }

    fn add(&mut self, device: Device, way: Way) {
        let candidate = self.by_key.entry(device.npub).or_insert(Candidate {
            device,
            ways: Vec::new(),
        });
        candidate.ways.push(way);
    }

    /// Gives the failure of the last station that did not answer. Earlier ones are logged.
    fn add_from_stations(&mut self, dir: &DataDir, stations: &[Station]) -> Option<Error> {
        let mut last_failure = None;
        for station in stations {
            let dialer = Dialer::new(station, &dir.identity, &dir.clock);
            match devices_at(station) {
                Ok(devices) => {
                    for device in devices {
                        self.add(device, Way::Through(dialer.clone()));
                    }
                }
                Err(error) => {
                    if let Some(earlier) = &last_failure {
                        tracing::warn!("{earlier}");
                    }
                    last_failure = Some(error);
                }
            }
        }
        last_failure
    }
}

#[derive(Clone, Copy, Default, Serialize)]
#[serde(rename_all = "snake_case")]
enum Stage {
    #[default]
    InProgress,
    Complete,
}

/// How far a discovery has come.
#[derive(Default)]
struct Tally {
    queried: usize,
    responded: usize,
    found: Vec<Found>,
    stage: Stage,
}

/// The JSON of a discovery, as the specification has it.
#[derive(Serialize)]
struct DiscoverySummary<'a> {
    discovery_id: &'a str,
    status: Stage,
    devices_to_query: usize,
    devices_queried: usize,
    devices_responded: usize,
    providers_found: &'a [Found],
}

/// A search for the devices that keep this key's backups.
///
/// One thread calls [`run`](Self::run), and others may follow it with [`summary`](Self::summary).
pub struct Discovery {
    id: String,
    dir: Arc<DataDir>,
    candidates: Candidates,
    tally: Mutex<Tally>,
}

impl Discovery {
    /// Lists whom to ask. None of them is asked yet.
    pub(super) fn prepare(connector: &Connector) -> Result<Self> {
        let candidates = Candidates::gather(connector)?;
        Ok(Self {
            id: crypto::random_token(),
            dir: connector.dir.clone(),
            candidates,
            tally: Mutex::default(),
        })
    }

    /// A random token, by which the HTTP API finds this search again.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Asks all the devices, and remembers those that say yes as providers. The one with the newest
    /// snapshot comes first.
    pub fn run(&self, timeout: Duration) -> Result<Vec<Found>> {
        let deadline = Instant::now() + timeout;
        let candidates = self.candidates.by_key.values();
        let in_time = candidates.take_while(|_| Instant::now() < deadline);
        let asked = parallel::map(in_time, |candidate| self.query(candidate, deadline));

        // The search is over even if it has failed.
        let mut tally = self.tally.lock();
        tally
            .found
            .sort_by_key(|found| Reverse(found.latest_snapshot));
        tally.stage = Stage::Complete;
        asked?;
        Ok(tally.found.clone())
    }

    /// Asks one device by each of its ways until it answers, and counts the result.
    fn query(&self, candidate: &Candidate, deadline: Instant) -> Result<()> {
        let Candidate { device, ways } = candidate;
        self.tally.lock().queried += 1;
        let Some(holding) = ways.iter().find_map(|way| self.ask(device, way, deadline)) else {
            return Ok(());
        };
        self.tally.lock().responded += 1;
        if holding.is_provider {
            let found = self.remember(device, &holding)?;
            self.tally.lock().found.push(found);
        }
        Ok(())
    }

    fn ask(&self, device: &Device, way: &Way, deadline: Instant) -> Option<Holding> {
        let time_left = deadline.checked_duration_since(Instant::now())?;
        let link = match way {
            Way::Direct(url) => Link::direct(url, LinkOptions::default()).ok()?,
            Way::Through(dialer) => dialer.link(device, LinkOptions::default()).ok()?,
        };
        route::challenge(&self.dir, &link, device.npub, time_left.min(PATIENCE)).ok()
    }

    fn remember(&self, device: &Device, holding: &Holding) -> Result<Found> {
        let id = ProviderId::of_key(device.npub);
        let config = ProviderList::new(&self.dir).remember(&device.callsign, id, |config| {
            // A change of ours that the provider has not heard of yet stands.
            if config.unsent_status.is_none() {
                config.status = holding.status;
                config.max_storage_bytes = holding.max_storage_bytes;
            }
        })?;
        Ok(Found {
            callsign: config.provider_callsign,
            npub: device.npub,
            max_storage_bytes: holding.max_storage_bytes,
            snapshot_count: holding.snapshot_count,
            latest_snapshot: holding.latest_snapshot,
        })
    }

    /// The progress and the providers found so far, in the JSON of the specification.
    pub fn summary(&self) -> Value {
        let tally = self.tally.lock();
        to_json(DiscoverySummary {
            discovery_id: &self.id,
            status: tally.stage,
            devices_to_query: self.candidates.by_key.len(),
            devices_queried: tally.queried,
            devices_responded: tally.responded,
            providers_found: &tally.found,
        })
    }
}
