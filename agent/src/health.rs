//! Whether backups are working. `status`, the page, alerts and metrics all go by this.
//!
//! The `evidence` is gathered first, and [`Health::judge`] is a pure function of it. "Ok" has to be
//! earned, so whatever cannot be read counts against it.

pub(crate) mod condition;
pub(crate) mod evidence;
pub(crate) mod guests;
pub(crate) mod job;
#[cfg(test)]
mod tests;
mod troubles;

use std::sync::Arc;

use jiff::Timestamp;
use lookback_core::{Callsign, Client, Host, Result, Standing};
use serde::Serialize;

use crate::health::condition::Condition;
use crate::health::evidence::{AgentEvidence, Evidence};
use crate::health::guests::Guests;
use crate::health::job::JobHealth;
use crate::trouble::{Cause, Trouble};

/// The health of one data dir: of its own backups, and of those that it keeps for others.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
#[cfg_attr(test, derive(ts_rs::TS))]
pub struct Health {
    /// No job needs attention, there is no trouble, and no client has damaged packs.
    pub healthy: bool,
    /// Whether an agent is running the schedule of this data dir.
    pub agent_running: bool,
    /// Whether the key has been exported or published.
    pub key_saved: bool,
    /// One entry for each folder at each provider that it goes to.
    pub jobs: Vec<JobHealth>,
    /// What needs the user apart from those.
    pub troubles: Vec<Trouble>,
    /// Why the agent puts off backups that are due, if it does.
    pub waiting_for: Option<String>,
    /// Clients of this provider that have not been heard from for long, and when they last were. It is
    /// their backups that are at risk, so they do not count against [`healthy`](Self::healthy).
    #[cfg_attr(test, ts(as = "Vec<(Callsign, String)>"))]
    pub quiet_clients: Vec<(Callsign, Timestamp)>,
    /// Those who have asked to back up here.
    pub invites: Vec<Callsign>,
    /// Clients of this provider with damaged data, and how many of their packs are. That is 0 where
    /// only the files of a snapshot are lost.
    pub damaged_clients: Vec<(Callsign, usize)>,
    /// When a file that this machine keeps for others last had to be mended.
    #[cfg_attr(test, ts(as = "Option<String>"))]
    pub last_repair_here: Option<Timestamp>,
}

impl Health {
    /// Reads the records of `client` and `host`. It asks none of the client's providers.
    pub fn of(client: &Client, host: &Arc<Host>) -> Result<Self> {
        let agent = AgentEvidence::read(client.data_dir());
        let evidence = Evidence::gather(client, Guests::read(host), agent)?;
        Ok(Self::judge(&evidence))
    }

    pub(crate) fn judge(evidence: &Evidence) -> Self {
        let jobs = evidence.jobs.iter();
        let mut health = Self {
            healthy: false,
            agent_running: evidence.is_agent_running(),
            key_saved: evidence.settings.key_saved_at.is_some(),
            jobs: jobs.map(|job| JobHealth::of(job, evidence)).collect(),
            troubles: troubles::find(evidence),
            waiting_for: None,
            quiet_clients: Vec::new(),
            invites: Vec::new(),
            damaged_clients: Vec::new(),
            last_repair_here: None,
        };
        if let AgentEvidence::Running { report, .. } = &evidence.agent {
            health.waiting_for.clone_from(&report.waiting_for);
        }
        health.add_guests(&evidence.guests, evidence.now);
        health.healthy = health.is_own_side_in_order() && health.damaged_clients.is_empty();
        health
    }

    /// Leaves out the other providers and this machine's clients, and judges what is left.
    pub fn narrow_to(&mut self, provider: &Callsign) {
        self.jobs.retain(|job| job.provider == *provider);
        self.troubles
            .retain(|trouble| trouble.cause != Cause::Guest);
        let lacks_backup =
            |job: &JobHealth| job.last_success.is_none() && job.condition != Condition::Paused;
        self.healthy = self.is_own_side_in_order() && !self.jobs.iter().any(lacks_backup);
    }

    fn is_own_side_in_order(&self) -> bool {
        let needs_attention = |job: &JobHealth| job.condition.needs_attention();
        self.troubles.is_empty() && !self.jobs.iter().any(needs_attention)
    }

    fn add_guests(&mut self, guests: &Guests, now: Timestamp) {
        let patience_seconds = i64::from(guests.settings.quiet_after_days) * 86_400;
        for guest in &guests.known {
            let callsign = &guest.callsign;
            if guest.damage.is_open() {
                self.damaged_clients
                    .push((callsign.clone(), guest.damage.packs as usize));
            }
            self.last_repair_here = self.last_repair_here.max(guest.damage.repaired_at);
            if guest.standing == Standing::Pending {
                self.invites.push(callsign.clone());
            }
            if guest.standing == Standing::Active
                && patience_seconds > 0
                && let Some(then) = guest.last_contact
                && now.as_second() - then.as_second() > patience_seconds
            {
                self.quiet_clients.push((callsign.clone(), then));
            }
        }
    }
}
