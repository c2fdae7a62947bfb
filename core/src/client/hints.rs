//! What is kept with the published key, so that a new machine finds the backups.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::base::error::Result;
use crate::base::names::Callsign;
use crate::client::data_dir::DataDir;
use crate::client::providers::{ProviderConfig, ProviderId, ProviderList};
use crate::client::settings::SettingsFile;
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
}

impl ProviderHint {
    fn of(config: ProviderConfig) -> Self {
        Self {
            callsign: config.provider_callsign,
            npub: config.provider_npub,
            url: config.url,
            folder: config.folder,
        }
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
    for hint in &hints.providers {
        let id = ProviderId {
            npub: hint.npub,
            folder: hint.folder.clone(),
        };
        ProviderList::new(dir).remember(&hint.callsign, id, |config| {
            if config.url.is_none() {
                config.url = hint.url.clone();
            }
        })?;
    }
    SettingsFile::new(dir).add_stations(&hints.stations)
}
