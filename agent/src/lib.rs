//! What runs in the background: the scheduler, the provider's routes, the owner's API and the page.

mod alerts;
mod health;
mod metrics;
mod page;
mod passkey;
mod priority;
mod routes;
mod runs;
mod schedule;
mod server;
mod station;
mod supervisor;
mod watch;

use std::sync::Arc;

use lookback_core::{Client, Host};

pub use crate::{
    health::{Condition, Health, JobHealth},
    page::PageAddress,
    passkey::ask_passkey,
    station::run_station,
    supervisor::is_running,
};

/// One data dir at work. What it does depends on which of its parts are started.
pub struct Agent {
    client: Client,
    host: Arc<Host>,
    runs: runs::Runs,
    alerts: alerts::Alerts,
    supervisor: supervisor::Supervisor,
    page: page::State,
    /// The last few, newest last.
    discoveries: parking_lot::Mutex<Vec<Arc<lookback_core::Discovery>>>,
}

impl Agent {
    pub fn new(client: Client, host: Host) -> Arc<Self> {
        // Started here, its threads do not inherit the low priority of a scheduled run.
        lookback_core::runtime();
        Arc::new(Self {
            client,
            host: Arc::new(host),
            runs: Default::default(),
            alerts: Default::default(),
            supervisor: Default::default(),
            page: Default::default(),
            discoveries: Default::default(),
        })
    }
}
