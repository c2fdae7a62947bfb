//! Whether backups are working, from the records on disk alone. `status`, the page, alerts and
//! metrics all go by this.

use std::fmt;
use std::sync::Arc;

use jiff::Timestamp;
use lookback_core::{
    Alarm, AlarmCause, Callsign, Client, ClientSettings, Code, Error, FolderConfig, Host, JobState,
    Keep, Npub, ProviderConfig, Result, SnapshotId, Standing, StoreDamage, text,
};
use serde::Serialize;

use crate::{lock, schedule};

/// How the backups of one folder at one provider stand. The variants are ordered from best to
/// worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[cfg_attr(test, derive(ts_rs::TS))]
pub enum Condition {
    /// The last backup worked, and no slot has been missed since.
    Ok,
    /// The provider is a disk that is not plugged in, and one that takes turns with it has a recent
    /// backup of the folder.
    Away,
    /// The user has paused the provider.
    Paused,
    /// There is no backup yet, and nothing is late.
    Waiting,
    /// The last try failed, but no slot has been missed.
    Retrying,
    /// The last snapshot is partial, for want of room.
    Full,
    /// A whole slot of the schedule has passed without a backup.
    Overdue,
    /// Within the last week, a backup found over half of the folder gone or rewritten, and the user
    /// has not answered that.
    Changed,
    /// Stored data was found to be damaged, or the provider has lost a snapshot.
    Damaged,
}

impl Condition {
    /// Whether the user has to act: the job is full, overdue, changed or damaged.
    pub fn needs_attention(self) -> bool {
        self >= Self::Full
    }

    fn of(
        state: &JobState,
        folder: &FolderConfig,
        provider: &ProviderConfig,
        stand_in: StandIn,
        now: Timestamp,
    ) -> Self {
        if state.damage.is_some()
            || state.lost_snapshot.is_some()
            || provider.open_damage().is_some()
        {
            return Self::Damaged;
        }
        let is_news_of_ruin = |it: &Alarm| it.cause == AlarmCause::Ruin && it.is_fresh(now);
        if state.alarm.as_ref().is_some_and(is_news_of_ruin) {
            return Self::Changed;
        }
        if provider.is_stopped_by_user() {
            return Self::Paused;
        }
        let set_up = folder.added_at.max(provider.created_at);
        let is_overdue = schedule::is_overdue(state, set_up, provider.interval_for(folder), now);
        let error = state.last_error.as_ref().map(Error::code);
        // A disk that is there and fails is not away, and nor is one that has never worked.
        let seems_away = error == Some(Code::TargetMissing) || (error.is_none() && is_overdue);
        let has_worked = provider.last_successful_backup.is_some();
        if seems_away && has_worked && stand_in == StandIn::Recent {
            return Self::Away;
        }
        if is_overdue {
            return Self::Overdue;
        }
        match error {
            Some(Code::QuotaExceeded) => Self::Full,
            Some(_) => Self::Retrying,
            None if state.last_success.is_none() => Self::Waiting,
            None => Self::Ok,
        }
    }
}

/// Whether a disk that takes turns with a job's has a recent backup of its folder.
#[derive(Clone, Copy, PartialEq)]
enum StandIn {
    Recent,
    None,
}

impl StandIn {
    /// `jobs` are all the jobs of `client`.
    fn of(
        client: &Client,
        jobs: &[(FolderConfig, ProviderConfig)],
        folder: &FolderConfig,
        disk: &ProviderConfig,
        now: Timestamp,
    ) -> Self {
        for (its_folder, other) in jobs {
            if its_folder.source != folder.source || !client.stands_in_for(other, disk) {
                continue;
            }
            let state = client.job_state(folder.source, &other.provider_callsign);
            let interval = other.interval_for(folder).min(disk.interval_for(folder));
            if schedule::has_recent_success(&state, interval, now) {
                return Self::Recent;
            }
        }
        Self::None
    }
}

impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// The health of one job, which is one folder at one provider.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
#[cfg_attr(test, derive(ts_rs::TS))]
pub struct JobHealth {
    /// The folder's path, escaped as by [`text::escape_path`].
    pub folder: String,
    /// The provider that keeps these backups.
    pub provider: Callsign,
    /// Where the provider is, in words for the user.
    pub place: String,
    /// The store is in the data dir, which is no protection against losing this disk.
    pub in_data_dir: bool,
    /// The verdict that the other fields add up to.
    pub condition: Condition,
    /// Whether any process is making this backup now.
    pub running: bool,
    /// The time from one scheduled backup to the next.
    pub interval_seconds: u64,
    /// When a complete snapshot last held the folder.
    #[cfg_attr(test, ts(as = "Option<String>"))]
    pub last_success: Option<Timestamp>,
    /// The newest snapshot that this job has made.
    pub last_snapshot: Option<SnapshotId>,
    /// When a sample was last read back.
    #[cfg_attr(test, ts(as = "Option<String>"))]
    pub last_drill: Option<Timestamp>,
    /// When the next backup is due. It is absent where the folder is not scheduled.
    #[cfg_attr(test, ts(as = "Option<String>"))]
    pub next_run: Option<Timestamp>,
    /// Why the last try failed, if it did.
    pub last_error: Option<Error>,
    /// How many tries have failed since the last success.
    pub failures: u32,
    /// How many paths the last snapshot could not save.
    pub skipped_files: u64,
    /// How many backups in a row have met something that they could not read.
    pub runs_with_unreadable: u32,
    /// What was found to be damaged at the provider, until a backup replaces it.
    pub damage: Option<String>,
    /// The last backup found that the provider had lost this snapshot, which it had signed for.
    pub lost_snapshot: Option<SnapshotId>,
    /// What the provider has lost beyond parity, of any snapshot, until a repair heals it.
    pub store_damage: Option<String>,
    /// How many files the provider has ever had to mend from parity or a spare copy.
    pub repaired_files: u64,
    /// When it last did.
    #[cfg_attr(test, ts(as = "Option<String>"))]
    pub last_repair: Option<Timestamp>,
    /// What a backup has noticed lately that the user should look into.
    pub alarm: Option<Alarm>,
    /// The policy by which the provider keeps this folder's snapshots, if there is one.
    #[cfg_attr(test, ts(as = "Option<String>"))]
    pub keep: Option<Keep>,
    /// The limit on their count, if one binds.
    pub max_snapshots: Option<u32>,
    /// The limit that binds, or would, under a policy. The untouched default gives way to one.
    pub max_snapshots_under_policy: Option<u32>,
    /// Whether the provider is known to take a policy.
    pub takes_policies: bool,
    /// What all of this device's folders take up at the provider.
    pub used_bytes: u64,
    /// What the provider allows this device, if it sets a limit.
    pub quota_bytes: Option<u64>,
}

impl JobHealth {
    /// Whether 85% of the quota is used. A full quota drops nothing by itself, so backups would stop.
    pub fn is_nearly_full(&self) -> bool {
        let is_near = |quota: u64| u128::from(self.used_bytes) * 100 >= u128::from(quota) * 85;
        self.quota_bytes.is_some_and(is_near)
    }

    fn of(
        client: &Client,
        settings: &ClientSettings,
        folder: &FolderConfig,
        provider: &ProviderConfig,
        stand_in: StandIn,
        now: Timestamp,
    ) -> Self {
        let callsign = &provider.provider_callsign;
        let state = client.job_state(folder.source, callsign);
        let interval_seconds = provider.interval_for(folder);
        let next_run = if schedule::is_scheduled(settings, folder, provider) {
            Some(schedule::next_run(&state, interval_seconds, now))
        } else {
            None
        };
        let damage = &provider.damage;
        Self {
            store_damage: provider.open_damage(),
            repaired_files: damage.repaired_files,
            last_repair: damage.repaired_at,
            folder: text::escape_path(&folder.path),
            provider: callsign.clone(),
            place: provider.place(),
            in_data_dir: provider.folder.as_deref() == Some(client.data_dir()),
            condition: Condition::of(&state, folder, provider, stand_in, now),
            running: client.is_running(folder.source, callsign),
            interval_seconds,
            last_success: state.last_success,
            last_snapshot: state.last_snapshot,
            last_drill: state.last_drill,
            next_run,
            last_error: state.last_error,
            failures: state.failures,
            skipped_files: state.skipped,
            runs_with_unreadable: state.runs_with_unreadable,
            damage: state.damage,
            lost_snapshot: state.lost_snapshot,
            alarm: state.alarm.filter(|alarm| alarm.is_current(now)),
            keep: provider.keep_for(Some(folder.source)),
            max_snapshots: provider.count_for(Some(folder.source)),
            max_snapshots_under_policy: provider.count_under_policy(),
            takes_policies: provider.takes_policies(),
            used_bytes: provider.current_storage_bytes,
            quota_bytes: provider.max_storage_bytes,
        }
    }
}

/// The health of one data dir: of its own backups, and of those that it keeps for others.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
#[cfg_attr(test, derive(ts_rs::TS))]
pub struct Health {
    /// No job needs attention, and no client has damaged packs.
    pub healthy: bool,
    /// Whether an agent is running the schedule of this data dir.
    pub agent_running: bool,
    /// Whether the key has been exported or published.
    pub key_saved: bool,
    /// One entry for each folder at each provider that it goes to.
    pub jobs: Vec<JobHealth>,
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
        let settings = client.settings()?;
        let now = client.clock().now();
        let mut jobs = Vec::new();
        let assigned = client.jobs()?;
        for (folder, mut provider) in assigned.clone() {
            // The store in the data dir is at hand, and a scrub of it tells no client.
            if provider.folder.as_deref() == Some(client.data_dir())
                && let Some(damage) = damage_of(host, client.identity().npub())
            {
                provider.damage = damage;
            }
            let stand_in = StandIn::of(client, &assigned, &folder, &provider, now);
            let job = JobHealth::of(client, &settings, &folder, &provider, stand_in, now);
            jobs.push(job);
        }
        let mut invites = Vec::new();
        let mut damaged_clients = Vec::new();
        let mut last_repair_here = None;
        for guest in host.clients()? {
            if guest.client_npub == Some(client.identity().npub()) {
                continue;
            }
            if let Some(damage) = guest.client_npub.and_then(|npub| damage_of(host, npub)) {
                if damage.is_open() {
                    damaged_clients.push((guest.client_callsign.clone(), damage.packs as usize));
                }
                last_repair_here = last_repair_here.max(damage.repaired_at);
            }
            if guest.status == Standing::Pending {
                invites.push(guest.client_callsign);
            }
        }
        let jobs_need_attention = jobs.iter().any(|job| job.condition.needs_attention());
        Ok(Self {
            healthy: damaged_clients.is_empty() && !jobs_need_attention,
            agent_running: lock::is_running(client.data_dir())?,
            key_saved: settings.key_saved_at.is_some(),
            jobs,
            invites,
            damaged_clients,
            last_repair_here,
        })
    }
}

/// What this machine has on record about damage to a key's data, or `None` if that cannot be read.
fn damage_of(host: &Arc<Host>, npub: Npub) -> Option<StoreDamage> {
    host.account(npub).ok()?.damage().ok()
}
