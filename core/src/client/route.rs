//! From a callsign or key to a link: its own address first, then the LAN, then the stations.

use std::time::Duration;

use crate::base::error::{Code, Result};
use crate::client::Client;
use crate::client::providers::ProviderConfig;
use crate::host::relationship::ClientRef;
use crate::keys::identity::Npub;
use crate::model::protocol::discovery::{Holding, Question};
use crate::net::http::link::{Link, LinkOptions, Request};
use crate::net::lan;
use crate::net::tunnel::hello::Device;
use crate::net::tunnel::line::{Dialer, devices_at};

/// How long a direct route may take to prove itself while there is another to try.
const PROBE_PATIENCE: Duration = Duration::from_secs(3);

impl Client {
    /// Any device answers this, and only the holder of `key` can.
    pub(super) fn challenge(&self, link: &Link, key: Npub, patience: Duration) -> Result<Holding> {
        let question = Question::new(&self.identity, &self.clock, key);
        question.read(
            &link.parse(
                &link.send(|| Ok(Request::message(&question.message()?).within(patience)))?,
            )?,
        )
    }

    fn answers_at(&self, url: &str, key: Npub) -> bool {
        Link::direct(url, LinkOptions::default())
            .and_then(|link| self.challenge(&link, key, PROBE_PATIENCE))
            .is_ok()
    }

    /// Also gives the key that must answer there.
    pub(super) fn route(
        &self,
        name: &ClientRef,
        config: Option<&ProviderConfig>,
        options: &LinkOptions,
    ) -> Result<(Link, Option<Npub>)> {
        let (url, pinned) = config.map_or((None, None), |config| {
            (config.url.as_deref(), config.provider_npub)
        });
        let stations = self
            .settings()
            .map(|settings| settings.stations)
            .or_else(|error| url.map(|_| Vec::new()).ok_or(error))?;
        let direct = |url: &str, key| Ok((Link::direct(url, options.clone())?, key));
        if let Some(url) = url
            .filter(|url| stations.is_empty() || pinned.is_none_or(|key| self.answers_at(url, key)))
        {
            return direct(url, pinned);
        }

        let wanted = pinned.map_or(name.clone(), ClientRef::Key);
        let is_wanted = |device: &Device| match &wanted {
            ClientRef::Key(npub) => device.npub == *npub,
            ClientRef::Callsign(callsign) => device.callsign == *callsign,
        };
        let introduce = |device: &Device, place: &dyn std::fmt::Display| {
            if config.is_none() {
                tracing::info!(
                    "{} answers {place} with the key {}",
                    device.callsign,
                    device.npub
                );
            }
        };
        let mut neighbours = self.lan.then(lan::neighbours).into_iter().flatten();
        if let Some((device, url)) =
            neighbours.find(|(device, url)| is_wanted(device) && self.answers_at(url, device.npub))
        {
            introduce(&device, &"on the LAN");
            return direct(&url, Some(device.npub));
        }

        let through = |station, device: &Device| {
            Ok((
                Dialer::new(station, &self.identity, &self.clock).link(device, options.clone())?,
                Some(device.npub),
            ))
        };
        let mut causes = Vec::new();
        for station in &stations {
            match devices_at(station)
                .map(|devices| devices.into_iter().filter(is_wanted).collect::<Vec<_>>())
                .as_deref()
            {
                Ok([device]) => {
                    introduce(device, &format_args!("at {station}"));
                    return through(station, device);
                }
                Ok([]) => causes.push(format!("it is not connected to {station}")),
                Ok(_) => {
                    return Code::CallsignTaken.fail(format!(
                        "several keys at {station} call themselves {name}; use your friend's npub"
                    ));
                }
                Err(error) => causes.push(error.message().to_owned()),
            }
        }

        // A link to where it usually is serves what is cached, and works once it is back.
        match (url, config.zip(pinned), stations.first()) {
            (Some(url), ..) => direct(url, pinned),
            (None, Some((config, npub)), Some(station)) => through(
                station,
                &Device {
                    callsign: config.provider_callsign.clone(),
                    npub,
                },
            ),
            _ => {
                causes.extend(self.lan.then(|| "it does not answer on the LAN".into()));
                causes.extend(stations.is_empty().then(|| {
                    "no station is known; `lookback provider add --station URL` names one".into()
                }));
                Code::ProviderOffline.fail(format!("cannot find {name}: {}", causes.join("; ")))
            }
        }
    }
}
