//! `agent` and `serve`: the commands that keep running.

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::PathBuf,
    sync::Arc,
};

use clap::Args;
use lookback_core::{Announcement, Client, tunnel::Station};
use serde_json::{Value, json};

use crate::arguments::address;
use crate::arguments::{parsed, rate};
use crate::commands::folder::Plan;
use crate::context::Context;
use crate::exit::{Exit, Outcome, usage_error};
use crate::output::say;
use crate::signals::stop_signals;

/// The page keeps one address where it can, so that a bookmark finds it.
const USUAL_PAGE_PORT: u16 = 8751;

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

impl Reach {
    /// The same again, as a command line.
    pub(super) fn arguments(&self) -> Vec<String> {
        let listen = self
            .listen
            .iter()
            .flat_map(|address| ["--listen".into(), address.to_string()]);
        listen
            .chain(
                self.station
                    .iter()
                    .flat_map(|station| ["--station".into(), station.to_string()]),
            )
            .collect()
    }

    /// Opens what was asked for, and notes it in `ready`.
    fn open(
        &self,
        context: &Context,
        client: &Client,
        agent: &Arc<lookback_agent::Agent>,
        as_client: bool,
        ready: &mut Value,
    ) -> anyhow::Result<Option<Announcement>> {
        if !self.station.is_empty() {
            client.add_stations(&self.station)?;
            self.station
                .iter()
                .try_for_each(|station| agent.join_station(station.clone()))?;
            ready["stations"] = json!(self.station);
        }
        let Some(address) = self
            .listen
            .map(|address| agent.listen(address, as_client))
            .transpose()?
        else {
            return Ok(None);
        };
        ready["listen"] = json!(format!("http://{address}"));
        let announced = if context.no_lan {
            Ok(None)
        } else {
            Announcement::start(client.identity(), address)
        };
        Ok(announced
            .inspect_err(|error| tracing::warn!("{error}"))
            .unwrap_or_default())
    }
}

/// Says what is up, then works until a signal comes.
fn work(
    context: &Context,
    client: &Client,
    agent: &Arc<lookback_agent::Agent>,
    mut ready: Value,
    mut signals: signal_hook::iterator::Signals,
) -> Outcome {
    let identity = client.identity();
    (ready["callsign"], ready["npub"]) = (json!(identity.callsign()), json!(identity.npub()));
    let printed = context.print(&ready, || {
        if let Some(url) = ready["listen"].as_str() {
            say!(
                "Taking backups at {url} as {}, {}",
                identity.callsign(),
                identity.npub()
            )?;
        }
        for station in ready["stations"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(Value::as_str)
        {
            say!(
                "Taking backups through {station} as {}, {}",
                identity.callsign(),
                identity.npub()
            )?;
        }
        // The token stays out of logs.
        ready["page"]
            .as_str()
            .into_iter()
            .try_for_each(|url| say!("The page is at {url}; `lookback ui` opens it."))
    });
    if printed.is_ok() {
        agent.supervise();
        signals.forever().next();
    }
    agent.stop();
    printed.map(|_| Exit::Done)
}

/// Back up now and on schedule, and keep the mount and the page up. Creates whatever is missing
#[derive(Args)]
#[command(after_help = "Examples:
  lookback agent ~/Documents --mount ~/Backups
  lookback agent ~/Documents --to /media/usb --to http://friend.example:8750 --every 6h --watch
  lookback agent --listen 0.0.0.0:8750      Go on with the folders as set before, and take friends' backups too")]
pub(crate) struct Agent {
    /// A folder to back up now and from now on [default: those on the schedule, each when it is due]
    folder: Option<PathBuf>,
    #[command(flatten)]
    plan: Plan,
    /// Keep the snapshots mounted here
    #[arg(long, value_name = "DIR")]
    mount: Option<PathBuf>,
    /// The page's loopback address, or `off` [default: 127.0.0.1:8751, or a free port]
    #[arg(long, value_name = "ADDR")]
    ui: Option<String>,
    /// The most to send to a provider in a second, such as 500KiB
    #[arg(long, value_name = "RATE", value_parser = rate)]
    limit_upload: Option<u64>,
    /// A shell command for alerts, with LOOKBACK_EVENT and LOOKBACK_MESSAGE set; it is remembered
    /// [default: a desktop notification]
    #[arg(long, value_name = "COMMAND")]
    notify: Option<String>,
    #[command(flatten)]
    reach: Reach,
}

impl Agent {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let page = self
            .ui
            .as_deref()
            .filter(|ui| *ui != "off")
            .map(address)
            .transpose()
            .map_err(usage_error)?;
        let (signals, client) = (stop_signals()?, context.client_or_new()?);
        let agent = lookback_agent::Agent::new(client.clone(), context.host(&client));
        agent.claim_schedule(self.limit_upload)?;
        let mut ready = json!({});
        let _announcement = self
            .reach
            .open(context, &client, &agent, true, &mut ready)?;
        if self.ui.as_deref() != Some("off") {
            let local = |port| agent.open_page((Ipv4Addr::LOCALHOST, port).into());
            let page = page.map_or_else(
                || local(USUAL_PAGE_PORT).or_else(|_| local(0)),
                |address| agent.open_page(address),
            )?;
            ready["page"] = json!(page.url.split('#').next());
        }
        if let Some(command) = &self.notify {
            client
                .update_settings(|settings| Ok(settings.notify_command.replace(command.clone())))?;
        }
        self.schedule(&client, &agent)?;
        if let Some(path) = self.mount {
            let target = self
                .plan
                .to
                .first()
                .filter(|_| self.plan.to.len() == 1)
                .map(|typed| client.target(typed))
                .transpose()?;
            agent.keep_mounted(path, target)?;
        }
        work(context, &client, &agent, ready, signals)
    }

    fn schedule(&self, client: &Client, agent: &lookback_agent::Agent) -> anyhow::Result<()> {
        let known = client.settings()?.folders;
        match &self.folder {
            Some(path) => agent.back_up_soon(self.plan.apply(client, path)?.source),
            None if known.is_empty() && self.plan != Plan::default() => {
                return Err(usage_error("name the folder to back up"));
            }
            None if known.is_empty() => {
                tracing::info!(
                    "no folder is on the schedule yet; `lookback folder add DIR` adds one"
                )
            }
            // Until one is scheduled, the folders that were backed up by hand are the ones meant.
            None if known.iter().all(|folder| !folder.scheduled)
                || self.plan != Plan::default() =>
            {
                let any_scheduled = known.iter().any(|folder| folder.scheduled);
                for folder in known
                    .iter()
                    .filter(|folder| folder.scheduled == any_scheduled)
                {
                    self.plan.apply(client, &folder.path)?;
                }
            }
            None => {}
        }
        Ok(())
    }
}

/// Keep friends' backups, and nothing else
#[derive(Args)]
#[command(
    after_help = "Example:\n  lookback serve --listen 0.0.0.0:8750\n  lookback client accept npub1… --quota 50GiB"
)]
pub(crate) struct Serve {
    #[command(flatten)]
    reach: Reach,
    /// Keep the data under s3://BUCKET/PREFIX; it is remembered. AWS_ENDPOINT_URL, AWS_ACCESS_KEY_ID and
    /// AWS_SECRET_ACCESS_KEY say where and as whom
    #[arg(long, value_name = "URL")]
    store: Option<String>,
    /// Use that prefix although another server has it. That one stops writing
    #[arg(long, requires = "store")]
    take_over: bool,
}

impl Serve {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        if self.reach.listen.is_none() && self.reach.station.is_empty() {
            return Err(usage_error(
                "say how friends reach this provider: --listen 0.0.0.0:8750, or --station URL",
            ));
        }
        let (signals, client) = (stop_signals()?, context.client_or_new()?);
        let mut host = context.host(&client);
        self.store
            .map(|url| host.move_to_bucket(&url, self.take_over))
            .transpose()?;
        let agent = lookback_agent::Agent::new(client.clone(), host);
        let mut ready = json!({});
        let _announcement = self
            .reach
            .open(context, &client, &agent, false, &mut ready)?;
        work(context, &client, &agent, ready, signals)
    }
}

/// Relay between devices that have no open port. It needs no key, keeps nothing, and can read nothing
#[derive(Args)]
#[command(
    after_help = "Example:\n  lookback station --listen 0.0.0.0:8752\n  lookback serve --station http://station.example:8752"
)]
pub(crate) struct RunStation {
    #[arg(long, value_name = "ADDR", value_parser = address)]
    listen: SocketAddr,
}

impl RunStation {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let mut signals = stop_signals()?;
        let url = format!("http://{}", lookback_agent::run_station(self.listen)?);
        context.print(json!({ "listen": url }), || {
            say!("The station is at {url}.")
        })?;
        signals.forever().next();
        Ok(Exit::Done)
    }
}
