//! Whether backups are working, from the records on disk alone: for `status`, the page, alerts and metrics.

use std::sync::Arc;

use jiff::Timestamp;
use lookback_core::{Callsign, Client, Code, Error, Host, Result, SnapshotId, Standing, text};
use serde::Serialize;

use crate::schedule;

/// From best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Condition {
    Ok,
    /// The user has paused the provider.
    Paused,
    /// There is no backup yet, and nothing is late.
    Waiting,
    /// The last try failed, but no slot has been missed.
    Retrying,
    /// The last snapshot is partial, for want of room.
    Full,
    Overdue,
    Damaged,
}

impl Condition {
    pub fn needs_attention(self) -> bool {
        self >= Self::Full
    }
}

impl std::fmt::Display for Condition {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(f)
    }
}

/// One folder at one provider.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct JobHealth {
    pub folder: String,
    pub provider: Callsign,
    pub place: String,
    /// The store is in the data dir, which is no protection against losing this disk.
    pub in_data_dir: bool,
    pub condition: Condition,
    pub running: bool,
    pub interval_seconds: u64,
    pub last_success: Option<Timestamp>,
    pub last_snapshot: Option<SnapshotId>,
    pub last_drill: Option<Timestamp>,
    /// Absent where the folder is not scheduled.
    pub next_run: Option<Timestamp>,
    pub last_error: Option<Error>,
    pub failures: u32,
    pub skipped_files: u64,
    /// How many backups in a row have met something that they could not read.
    pub runs_with_unreadable: u32,
    pub damage: Option<String>,
    /// The last backup found that the provider had lost this snapshot, which it had signed for.
    pub lost_snapshot: Option<SnapshotId>,
    pub used_bytes: u64,
    pub quota_bytes: Option<u64>,
}

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Health {
    pub healthy: bool,
    pub agent_running: bool,
    pub key_saved: bool,
    pub jobs: Vec<JobHealth>,
    /// Those who have asked to back up here.
    pub invites: Vec<Callsign>,
    /// Clients of this provider with damaged packs, and how many.
    pub damaged_clients: Vec<(Callsign, usize)>,
}

impl Health {
    pub fn of(client: &Client, host: &Arc<Host>) -> Result<Self> {
        let (settings, now) = (client.settings()?, client.clock().now());
        let mut jobs = Vec::new();
        for (folder, provider) in client.jobs()? {
            let (state, interval) = (
                client.job_state(folder.source, &provider.provider_callsign),
                provider.interval_for(&folder),
            );
            let running = client.is_running(folder.source, &provider.provider_callsign);
            let condition = match state.last_error.as_ref().map(Error::code) {
                _ if state.damage.is_some() || state.lost_snapshot.is_some() => Condition::Damaged,
                _ if provider.is_stopped_by_user() => Condition::Paused,
                _ if schedule::is_overdue(
                    &state,
                    folder.added_at.max(provider.created_at),
                    interval,
                    now,
                ) =>
                {
                    Condition::Overdue
                }
                Some(Code::QuotaExceeded) => Condition::Full,
                Some(_) => Condition::Retrying,
                None if state.last_success.is_none() => Condition::Waiting,
                None => Condition::Ok,
            };
            let scheduled = settings.enabled && folder.scheduled && !provider.is_stopped_by_user();
            jobs.push(JobHealth {
                folder: text::escape_path(&folder.path),
                place: provider.place(),
                in_data_dir: provider.folder.as_deref() == Some(client.data_dir()),
                provider: provider.provider_callsign,
                condition,
                running,
                interval_seconds: interval,
                next_run: scheduled.then(|| schedule::next_run(&state, interval, now)),
                last_success: state.last_success,
                last_snapshot: state.last_snapshot,
                last_drill: state.last_drill,
                last_error: state.last_error,
                failures: state.failures,
                skipped_files: state.skipped,
                runs_with_unreadable: state.runs_with_unreadable,
                damage: state.damage,
                lost_snapshot: state.lost_snapshot,
                used_bytes: provider.current_storage_bytes,
                quota_bytes: provider.max_storage_bytes,
            });
        }
        let (mut invites, mut damaged_clients) = (Vec::new(), Vec::new());
        for guest in host
            .clients()?
            .into_iter()
            .filter(|guest| guest.client_npub != Some(client.identity().npub()))
        {
            let damaged = guest
                .client_npub
                .and_then(|npub| host.account(npub).ok()?.damaged_packs().ok());
            damaged_clients.extend(
                damaged
                    .filter(|packs| *packs > 0)
                    .map(|packs| (guest.client_callsign.clone(), packs)),
            );
            invites.extend((guest.status == Standing::Pending).then_some(guest.client_callsign));
        }
        Ok(Self {
            healthy: damaged_clients.is_empty()
                && !jobs.iter().any(|job| job.condition.needs_attention()),
            agent_running: crate::is_running(client.data_dir())?,
            key_saved: settings.key_saved_at.is_some(),
            jobs,
            invites,
            damaged_clients,
        })
    }
}
