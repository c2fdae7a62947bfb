//! `agent`: the command that keeps backing up.

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::PathBuf,
    sync::Arc,
};

use clap::Args;
use lookback_core::{Client, Code, Error};

use crate::arguments::{address, rate};
use crate::commands::folder::Plan;
use crate::commands::reach::{Reach, ReadyReply, Routes, run_until_signal};
use crate::context::Context;
use crate::exit::{Outcome, usage_error};
use crate::signals::stop_signals;

/// The page keeps one address where it can, so that a bookmark finds it.
const USUAL_PAGE_PORT: u16 = 8751;

/// Back up now and on schedule, and keep the mount and the page up. Creates whatever is missing
#[derive(Args)]
#[command(after_help = "Examples:
  lookback agent ~/Documents --mount ~/Backups
  lookback agent ~/Documents --to /media/usb --to http://friend.example:8750 --every 6h --watch
  lookback agent --listen 0.0.0.0:8750      \
    Go on with the folders as set before, and take friends' backups too")]
pub(crate) struct Agent {
    /// A folder to back up now and from now on [default: those on the schedule, each when it is
    /// due]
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
    /// Put scheduled backups off while on battery; it is remembered, and =false ends it
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
    wait_on_battery: Option<bool>,
    /// The same for those over the network, while NetworkManager says that it is metered
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
    wait_on_metered: Option<bool>,
    #[command(flatten)]
    reach: Reach,
}

impl Agent {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let page = PageChoice::parse(self.ui.as_deref()).map_err(usage_error)?;
        let signals = stop_signals()?;
        let tell = |error: &Error| {
            // Where another agent is running, the backups are in good hands.
            if error.code() != Code::Conflict {
                lookback_agent::alert_of_failed_start(&context.data_dir, error);
            }
        };
        let client = context.client_or_new().inspect_err(tell)?;
        let agent = lookback_agent::Agent::new(client.clone(), context.host(&client));
        agent.claim_schedule(self.limit_upload).inspect_err(tell)?;
        let routes = Routes::ProviderAndClient;
        let reachable = self.reach.open(context, &client, &agent, routes)?;
        let page_url = page.open(&agent)?;
        self.remember_choices(&client, &agent)?;
        match &self.folder {
            Some(path) => {
                let folder = self.plan.apply(&client, path)?;
                agent.back_up_soon(folder.source);
            }
            None => self.schedule_known_folders(&client)?,
        }
        if let Some(path) = self.mount {
            let target = match &self.plan.to[..] {
                [only] => Some(client.target(only)?),
                _ => None,
            };
            agent.keep_mounted(path, target)?;
        }
        let ready = ReadyReply::new(&client, &reachable, page_url);
        run_until_signal(context, &agent, &ready, signals)
    }

    fn remember_choices(
        &self,
        client: &Client,
        agent: &lookback_agent::Agent,
    ) -> anyhow::Result<()> {
        if let Some(command) = &self.notify {
            let saved = client.update_settings(|settings| {
                settings.notify_command = Some(command.clone());
                Ok(())
            });
            // Whatever is wrong with the settings, an alert has to get out.
            if let Err(error) = saved {
                tracing::warn!("--notify holds only until this agent stops: {error}");
                agent.notify_with(command.clone());
            }
        }
        if self.wait_on_battery.is_some() || self.wait_on_metered.is_some() {
            client.update_settings(|settings| {
                settings.wait_on_battery = self.wait_on_battery.unwrap_or(settings.wait_on_battery);
                settings.wait_on_metered = self.wait_on_metered.unwrap_or(settings.wait_on_metered);
                Ok(())
            })?;
        }
        Ok(())
    }

    /// With no folder named, the flags apply to the folders that were backed up before.
    fn schedule_known_folders(&self, client: &Client) -> anyhow::Result<()> {
        let has_flags = self.plan != Plan::default();
        let mut folders = match client.settings() {
            Ok(settings) => settings.folders,
            // Nobody sees a service fail to start. The agent raises an alert, and waits for a correction.
            Err(_) if !has_flags => return Ok(()),
            Err(error) => return Err(error.into()),
        };
        if folders.is_empty() {
            if has_flags {
                return Err(usage_error("name the folder to back up"));
            }
            tracing::info!("no folder is on the schedule yet; `lookback folder add DIR` adds one");
            return Ok(());
        }
        // Until one is scheduled, the folders that were backed up by hand are the ones meant.
        if folders.iter().any(|folder| folder.scheduled) {
            if !has_flags {
                return Ok(());
            }
            folders.retain(|folder| folder.scheduled);
        }
        for folder in &folders {
            self.plan.apply(client, &folder.path)?;
        }
        Ok(())
    }
}

/// Where `--ui` wants the page.
enum PageChoice {
    Off,
    /// At [`USUAL_PAGE_PORT`], or else at any free port.
    Usual,
    At(SocketAddr),
}

impl PageChoice {
    fn parse(typed: Option<&str>) -> Result<Self, String> {
        match typed {
            None => Ok(Self::Usual),
            Some("off") => Ok(Self::Off),
            Some(typed) => address(typed).map(Self::At),
        }
    }

    /// Opens the page unless it is off, and returns its URL without the token. A page that cannot be
    /// opened now is tried again in the background.
    fn open(self, agent: &Arc<lookback_agent::Agent>) -> anyhow::Result<Option<String>> {
        match self.try_to_open(agent) {
            Ok(url) => Ok(url),
            Err(error) if error.code() == Code::InvalidInput => Err(error.into()),
            Err(_) => {
                let its_agent = agent.clone();
                agent.keep_trying("The page", move || self.try_to_open(&its_agent).map(drop));
                Ok(None)
            }
        }
    }

    fn try_to_open(&self, agent: &Arc<lookback_agent::Agent>) -> Result<Option<String>, Error> {
        let open_at_port = |port| agent.open_page((Ipv4Addr::LOCALHOST, port).into());
        let page = match self {
            Self::Off => return Ok(None),
            Self::Usual => open_at_port(USUAL_PAGE_PORT).or_else(|_| open_at_port(0))?,
            Self::At(address) => agent.open_page(*address)?,
        };
        let without_token = page.url.split('#').next();
        Ok(without_token.map(str::to_owned))
    }
}
