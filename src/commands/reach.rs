//! What `agent` and `serve` share: taking friends' backups, and running until a signal comes.

use std::{io, net::SocketAddr, sync::Arc};

use clap::Args;
use lookback_agent::Agent;
use lookback_core::{Announcement, Callsign, Client, Npub, Result, tunnel::Station};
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
    /// The URL of the open port, if there is one.
    url: Option<String>,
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

    /// Joins the stations and opens the port, as far as they were asked for.
    pub(super) fn open(
        &self,
        context: &Context,
        client: &Client,
        agent: &Arc<Agent>,
        routes: Routes,
    ) -> Result<Reachable> {
        if !self.station.is_empty() {
            client.add_stations(&self.station)?;
            for station in &self.station {
                agent.join_station(station.clone())?;
            }
        }
        let mut url = None;
        let mut announcement = None;
        if let Some(asked) = self.listen {
            let bound = agent.listen(asked, routes == Routes::ProviderAndClient)?;
            url = Some(format!("http://{bound}"));
            if !context.no_lan {
                match Announcement::start(client.identity(), bound) {
                    Ok(started) => announcement = started,
                    Err(error) => tracing::warn!("{error}"),
                }
            }
        }
        Ok(Reachable {
            stations: self.station.clone(),
            url,
            _announcement: announcement,
        })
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
            listen: reachable.url.as_deref(),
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
