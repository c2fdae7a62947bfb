//! The state that an agent's threads and request handlers share. Each part that can be started adds
//! its methods to [`Agent`] in a module of its own.

use std::sync::Arc;

use lookback_core::{Client, Host, runtime};

use crate::alerts::delivery::Alerts;
use crate::page_address::AddressFile;
use crate::parts::Parts;
use crate::report::ReportFile;
use crate::state::archives::OpenArchives;
use crate::state::discoveries::Discoveries;
use crate::state::runs::Runs;
use crate::state::supervision::Supervision;
use crate::state::tickets::Tickets;

/// The background worker of one data dir.
///
/// What it does depends on which of its parts are started: the schedule, the routes for peers, the
/// page and the mount.
pub struct Agent {
    /// This device as one that makes backups.
    pub(crate) client: Client,
    /// This device as a provider, which keeps the backups of others.
    pub(crate) host: Arc<Host>,
    pub(crate) runs: Runs,
    pub(crate) alerts: Alerts,
    pub(crate) supervision: Supervision,
    pub(crate) parts: Parts,
    pub(crate) report_file: ReportFile,
    pub(crate) address_file: AddressFile,
    pub(crate) archives: OpenArchives,
    pub(crate) tickets: Tickets,
    pub(crate) discoveries: Discoveries,
}

impl Agent {
    /// Makes an agent with none of its parts started.
    pub fn new(client: Client, host: Host) -> Arc<Self> {
        // The runtime is started here, so that its threads do not inherit the low priority of a
        // scheduled run.
        runtime();
        let supervision = Supervision::default();
        Arc::new(Self {
            client,
            host: Arc::new(host),
            runs: Runs::default(),
            alerts: Alerts::default(),
            parts: Parts::new(supervision.wake.clone()),
            supervision,
            report_file: ReportFile::default(),
            address_file: AddressFile::default(),
            archives: OpenArchives::default(),
            tickets: Tickets::default(),
            discoveries: Discoveries::default(),
        })
    }
}
