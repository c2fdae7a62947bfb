//! `serve` and `station`: the commands that keep running for the sake of other devices.

use std::net::SocketAddr;

use clap::Args;
use lookback_agent::{Agent, run_station};
use serde::Serialize;

use crate::arguments::address;
use crate::commands::reach::{Reach, ReadyReply, Routes, run_until_signal};
use crate::context::Context;
use crate::exit::{Exit, Outcome, usage_error};
use crate::output::say;
use crate::signals::stop_signals;

/// Keep friends' backups, and nothing else
#[derive(Args)]
#[command(after_help = "Example:
  lookback serve --listen 0.0.0.0:8750
  lookback client accept npub1… --quota 50GiB")]
pub(crate) struct Serve {
    #[command(flatten)]
    reach: Reach,
    /// Keep the data under s3://BUCKET/PREFIX; it is remembered. AWS_ENDPOINT_URL,
    /// AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY say where and as whom
    #[arg(long, value_name = "URL")]
    store: Option<String>,
    /// Use that prefix although another server has it. That one stops writing
    #[arg(long, requires = "store")]
    take_over: bool,
}

impl Serve {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        if self.reach.is_empty() {
            return Err(usage_error(
                "say how friends reach this provider: --listen 0.0.0.0:8750, or --station URL",
            ));
        }
        let signals = stop_signals()?;
        let client = context.client_or_new()?;
        let mut host = context.host(&client);
        if let Some(url) = &self.store {
            host.move_to_bucket(url, self.take_over)?;
        }
        let agent = Agent::new(client.clone(), host);
        let reachable = self
            .reach
            .open(context, &client, &agent, Routes::Provider)?;
        let ready = ReadyReply::new(&client, &reachable, None);
        run_until_signal(context, &agent, &ready, signals)
    }
}

/// Relay between devices that have no open port. It needs no key, keeps nothing, and can read
/// nothing
#[derive(Args)]
#[command(after_help = "Example:
  lookback station --listen 0.0.0.0:8752
  lookback serve --station http://station.example:8752")]
pub(crate) struct RunStation {
    #[arg(long, value_name = "ADDR", value_parser = address)]
    listen: SocketAddr,
}

#[derive(Serialize)]
struct StationReply<'a> {
    listen: &'a str,
}

impl RunStation {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let mut signals = stop_signals()?;
        let bound = run_station(self.listen)?;
        let url = format!("http://{bound}");
        let reply = StationReply { listen: &url };
        context.print(reply, || say!("The station is at {url}."))?;
        signals.forever().next();
        Ok(Exit::Done)
    }
}
