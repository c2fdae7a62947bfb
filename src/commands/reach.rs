//! What `agent` and `serve` share: taking friends' backups, and running until a signal comes.

use std::sync::{Arc, OnceLock};
use std::{io, net::SocketAddr, slice};

use clap::Args;
use lookback_agent::Agent;
use lookback_core::{Announcement, Callsign, Client, Identity, Npub, Result, tunnel::Station};
use serde::Serialize;
use signal_hook::iterator::Signals;

use crate::arguments::{address, parsed};
use crate::context::Context;
use crate::exit::Outcome;
use crate::output::say;

/// How friends reach this device, to back up to it.
#[derive(Args)]
pub(crate) struct Reach {
    /// Take friends' backups on this address, such as 0.0.0.0:8750. Without it no port is opened
    #[arg(long, value_name = "ADDR", value_parser = address)]
    listen: Option<SocketAddr>,
    /// Be reachable through this station, and look for providers there. No port is needed
    #[arg(long, value_name = "URL", value_parser = parsed::<Station>)]
    station: Vec<Station>,
}

/// Which routes the `--listen` address answers.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Routes {
    /// Those that a provider needs.
    Provider,
    /// Also the owner's routes for this device's own backups.
    ProviderAndClient,
}

/// The ways to this device that are open.
pub(super) struct Reachable {
    stations: Vec<Station>,
    /// It is empty until the port is open.
    port: Arc<OnceLock<OpenPort>>,
}

struct OpenPort {
    url: String,
    /// The device is announced on the LAN until this is dropped.
    _announcement: Option<Announcement>,
}

impl Reach {
    /// Whether neither an address nor a station was given.
    pub(super) fn is_empty(&self) -> bool {
        self.listen.is_none() && self.station.is_empty()
    }

    /// The same flags again, as the words of a command line.
    pub(super) fn arguments(&self) -> Vec<String> {
        let mut words = Vec::new();
        if let Some(address) = self.listen {
            words.push("--listen".into());
            words.push(address.to_string());
        }
        for station in &self.station {
            words.push("--station".into());
            words.push(station.to_string());
        }
        words
    }

    /// Joins the stations and opens the port, as far as they were asked for. An agent has backups of
    /// its own to make, so there a failure is only tried again.
    pub(super) fn open(
        &self,
        context: &Context,
        client: &Client,
        agent: &Arc<Agent>,
        routes: Routes,
    ) -> Result<Reachable> {
        let start = |name: String, work: Box<Start>| match work() {
            Err(_) if routes == Routes::ProviderAndClient => {
                agent.keep_trying(&name, work);
                Ok(())
            }
            outcome => outcome,
        };
        // The last that is added comes first in the settings.
        for station in self.station.iter().rev() {
            let name = format!("The line to {station}");
            let station = station.clone();
            let client = client.clone();
            let agent = agent.clone();
            let join = move || {
                client.add_stations(slice::from_ref(&station))?;
                agent.join_station(station.clone())
            };
            start(name, Box::new(join))?;
        }
        let port = Arc::new(OnceLock::new());
        if let Some(address) = self.listen {
            let listener = Listener {
                agent: agent.clone(),
                identity: client.identity().clone(),
                address,
                routes,
                announces: !context.no_lan,
                port: port.clone(),
            };
            let name = format!("Taking backups at {address}");
            start(name, Box::new(move || listener.open()))?;
        }
        Ok(Reachable {
            stations: self.station.clone(),
            port,
        })
    }
}

/// Opens one way to this device.
type Start = dyn Fn() -> Result<()> + Send + Sync;

/// All that it takes to open the port.
struct Listener {
    agent: Arc<Agent>,
    identity: Identity,
    address: SocketAddr,
    routes: Routes,
    announces: bool,
    port: Arc<OnceLock<OpenPort>>,
}

impl Listener {
    fn open(&self) -> Result<()> {
        let as_client = self.routes == Routes::ProviderAndClient;
        let bound = self.agent.listen(self.address, as_client)?;
        let mut announcement = None;
        if self.announces {
            match Announcement::start(&self.identity, bound) {
                Ok(started) => announcement = started,
                Err(error) => tracing::warn!("{error}"),
            }
        }
        self.port.get_or_init(|| OpenPort {
            url: format!("http://{bound}"),
            _announcement: announcement,
        });
        Ok(())
    }
}

/// What `agent` and `serve` print once everything is up.
#[derive(Serialize)]
pub(super) struct ReadyReply<'a> {
    #[serde(skip_serializing_if = "<[Station]>::is_empty")]
    stations: &'a [Station],
    #[serde(skip_serializing_if = "Option::is_none")]
    listen: Option<&'a str>,
    /// The page's address without its token, which must stay out of logs.
    #[serde(skip_serializing_if = "Option::is_none")]
    page: Option<String>,
    callsign: &'a Callsign,
    npub: Npub,
}

impl<'a> ReadyReply<'a> {
    /// `page` must not hold the page's token.
    pub(super) fn new(client: &'a Client, reachable: &'a Reachable, page: Option<String>) -> Self {
        Self {
            stations: &reachable.stations,
            listen: reachable.port.get().map(|port| &port.url[..]),
            page,
            callsign: client.identity().callsign(),
            npub: client.identity().npub(),
        }
    }

    fn print(&self) -> io::Result<()> {
        let Self { callsign, npub, .. } = self;
        if let Some(url) = self.listen {
            say!("Taking backups at {url} as {callsign}, {npub}")?;
        }
        for station in self.stations {
            say!("Taking backups through {station} as {callsign}, {npub}")?;
        }
        if let Some(url) = &self.page {
            say!("The page is at {url}; `lookback ui` opens it.")?;
        }
        Ok(())
    }
}

/// Says what is up, and then works until a signal comes. The agent is stopped in any case.
pub(super) fn run_until_signal(
    context: &Context,
    agent: &Arc<Agent>,
    ready: &ReadyReply,
    mut signals: Signals,
) -> Outcome {
    let printed = context.print(ready, || ready.print());
    if printed.is_ok() {
        agent.supervise();
        signals.forever().next();
    }
    agent.stop();
    printed
}
