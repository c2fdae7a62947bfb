//! What is kept with the published key, so that a new machine finds the backups.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::base::error::Result;
use crate::base::names::Callsign;
use crate::client::data_dir::DataDir;
use crate::client::disk_record::{DISK, is_local_callsign};
use crate::client::provider_list::ProviderList;
use crate::client::providers::{ProviderConfig, ProviderId};
use crate::client::settings::SettingsFile;
use crate::client::turns;
use crate::host::store_id::StoreId;
use crate::keys::identity::Npub;
use crate::net::tunnel::socket::Station;

/// The providers and stations where a new machine should look for this key's backups.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Hints {
    providers: Vec<ProviderHint>,
    stations: Vec<Station>,
}

/// As much of a provider's config as it takes to find the provider again.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct ProviderHint {
    callsign: Callsign,
    npub: Option<Npub>,
    url: Option<String>,
    folder: Option<PathBuf>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    store_id: Option<StoreId>,
}

impl ProviderHint {
    fn of(config: ProviderConfig) -> Self {
        Self {
            callsign: config.provider_callsign,
            npub: config.provider_npub,
            url: config.url,
            folder: config.folder,
            store_id: config.disk.store_id,
        }
    }

    /// Whether it is of a disk that is `known` here by its path, where one of the two lacks the id.
    fn is_known_by_path(&self, known: &ProviderConfig) -> bool {
        let lacks_id = self.store_id.is_none() || known.disk.store_id.is_none();
        let has_been_there = known.folders().any(|it| Some(it) == self.folder.as_ref());
        lacks_id && has_been_there
    }

    /// Another machine's data dir is a disk like any other to this one.
    fn callsign_here(&self) -> Callsign {
        if self.folder.is_some() && is_local_callsign(&self.callsign) {
            return Callsign(DISK.into());
        }
        self.callsign.clone()
    }
}

/// This machine's hints. The store in the data dir is left out, since it is lost with the machine.
pub(super) fn gather(dir: &DataDir) -> Result<Hints> {
    let mut providers = ProviderList::new(dir).all()?;
    providers.retain(|config| config.folder.as_ref() != Some(&dir.path));
    Ok(Hints {
        providers: providers.into_iter().map(ProviderHint::of).collect(),
        stations: SettingsFile::new(dir).read()?.stations,
    })
}

/// Adds the hinted providers and stations. An address that is already known here is kept.
pub(super) fn remember(dir: &DataDir, hints: &Hints) -> Result<()> {
    let known = ProviderList::new(dir).all()?;
    for hint in &hints.providers {
        if known.iter().any(|config| hint.is_known_by_path(config)) {
            continue;
        }
        let id = ProviderId {
            npub: hint.npub,
            folder: hint.folder.clone(),
            store: hint.store_id.clone(),
        };
        ProviderList::new(dir).remember(&hint.callsign_here(), id, |config| {
            if config.url.is_none() {
                config.url = hint.url.clone();
            }
        })?;
    }
    // The disk at a hinted path may be one that was added after the key was published.
    turns::add_newcomers(dir)?;
    SettingsFile::new(dir).add_stations(&hints.stations)
}
