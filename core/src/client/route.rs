//! From a callsign or key to a link: its own address first, then the LAN, then the stations.

use std::fmt;
use std::time::Duration;

use crate::base::error::{Code, Result};
use crate::client::data_dir::DataDir;
use crate::client::providers::ProviderConfig;
use crate::client::settings::SettingsFile;
use crate::host::relationship::ClientRef;
use crate::keys::identity::Npub;
use crate::model::protocol::discovery::{Holding, Question};
use crate::net::http::link::{Link, LinkOptions, Request};
use crate::net::lan;
use crate::net::tunnel::hello::Device;
use crate::net::tunnel::line::{Dialer, devices_at};
use crate::net::tunnel::socket::Station;

/// How long a direct route may take to prove itself while there is another to try.
const PROBE_PATIENCE: Duration = Duration::from_secs(3);

/// A way to a provider on the network.
pub(super) struct Route {
    pub link: Link,
    /// The key that must answer there, if one is known.
    pub key: Option<Npub>,
}

/// Asks the device behind `link` what it holds for us. Any device answers this question, and only
/// the holder of `key` can give an answer that is accepted.
pub(super) fn challenge(
    dir: &DataDir,
    link: &Link,
    key: Npub,
    patience: Duration,
) -> Result<Holding> {
    let question = Question::new(&dir.identity, &dir.clock, key);
    let reply = link.send(|| Ok(Request::message(&question.message()?).within(patience)))?;
    question.read(&link.parse(&reply)?)
}

/// The search for one provider.
pub(super) struct RouteSearch<'a> {
    pub dir: &'a DataDir,
    /// Whether the LAN is searched too.
    pub lan: bool,
    pub name: &'a ClientRef,
    /// Absent at first contact.
    pub config: Option<&'a ProviderConfig>,
    pub options: &'a LinkOptions,
}

impl RouteSearch<'_> {
    pub(super) fn run(&self) -> Result<Route> {
        let stations = self.stations()?;
        let pinned = self.pinned_key();
        if let Some(url) = self.known_url()
            && (stations.is_empty() || pinned.is_none_or(|key| self.answers_at(url, key)))
        {
            return self.direct(url, pinned);
        }

        if let Some((device, url)) = self.find_on_lan() {
            self.log_if_new(&device, &"on the LAN");
            return self.direct(&url, Some(device.npub));
        }

        let mut causes = Vec::new();
        for station in &stations {
            match self.find_at(station).as_deref() {
                Ok([device]) => {
                    self.log_if_new(device, &format_args!("at {station}"));
                    return self.through(station, device);
                }
                Ok([]) => causes.push(format!("it is not connected to {station}")),
                Ok(_) => {
                    return Code::CallsignTaken.fail(format!(
                        "several keys at {station} call themselves {}; use your friend's npub",
                        self.name
                    ));
                }
                Err(error) => causes.push(error.message().to_owned()),
            }
        }
        self.usual_route(&stations, causes)
    }

    /// For a provider that answers nowhere. A link to where it usually is serves what is cached,
    /// and works once the provider is back. With no such place, it fails and tells the `causes`.
    fn usual_route(&self, stations: &[Station], mut causes: Vec<String>) -> Result<Route> {
        if let Some(url) = self.known_url() {
            return self.direct(url, self.pinned_key());
        }
        if let Some(config) = self.config
            && let Some(npub) = config.provider_npub
            && let Some(station) = stations.first()
        {
            let callsign = config.provider_callsign.clone();
            return self.through(station, &Device { callsign, npub });
        }
        if self.lan {
            causes.push("it does not answer on the LAN".into());
        }
        if stations.is_empty() {
            let advice = "no station is known; `lookback provider add --station URL` names one";
            causes.push(advice.into());
        }
        let causes = causes.join("; ");
        Code::ProviderOffline.fail(format!("cannot find {}: {causes}", self.name))
    }

    fn known_url(&self) -> Option<&str> {
        self.config?.url.as_deref()
    }

    fn pinned_key(&self) -> Option<Npub> {
        self.config?.provider_npub
    }

    /// Settings that cannot be read are no obstacle where the provider's address is known.
    fn stations(&self) -> Result<Vec<Station>> {
        match SettingsFile::new(self.dir).read() {
            Ok(settings) => Ok(settings.stations),
            Err(_) if self.known_url().is_some() => Ok(Vec::new()),
            Err(error) => Err(error),
        }
    }

    /// Once a key is pinned, only that counts, whatever name was asked for.
    fn is_wanted(&self, device: &Device) -> bool {
        if let Some(pinned) = self.pinned_key() {
            return device.npub == pinned;
        }
        match self.name {
            ClientRef::Key(npub) => device.npub == *npub,
            ClientRef::Callsign(callsign) => device.callsign == *callsign,
        }
    }

    fn answers_at(&self, url: &str, key: Npub) -> bool {
        let Ok(link) = Link::direct(url, LinkOptions::default()) else {
            return false;
        };
        challenge(self.dir, &link, key, PROBE_PATIENCE).is_ok()
    }

    /// The first neighbour that is the wanted device and proves its key, with its address.
    fn find_on_lan(&self) -> Option<(Device, String)> {
        if !self.lan {
            return None;
        }
        lan::neighbours()
            .find(|(device, url)| self.is_wanted(device) && self.answers_at(url, device.npub))
    }

    fn find_at(&self, station: &Station) -> Result<Vec<Device>> {
        let mut devices = devices_at(station)?;
        devices.retain(|device| self.is_wanted(device));
        Ok(devices)
    }

    fn log_if_new(&self, device: &Device, place: &dyn fmt::Display) {
        if self.config.is_none() {
            let Device { callsign, npub } = device;
            tracing::info!("{callsign} answers {place} with the key {npub}");
        }
    }

    fn direct(&self, url: &str, key: Option<Npub>) -> Result<Route> {
        let link = Link::direct(url, self.options.clone())?;
        Ok(Route { link, key })
    }

    fn through(&self, station: &Station, device: &Device) -> Result<Route> {
        let dialer = Dialer::new(station, &self.dir.identity, &self.dir.clock);
        Ok(Route {
            link: dialer.link(device, self.options.clone())?,
            key: Some(device.npub),
        })
    }
}
