//! Gathers all that health is judged by. Nothing else in `health` reads a file or the clock.

use std::path::Path;

use jiff::Timestamp;
use lookback_core::{
    Callsign, Client, ClientSettings, Error, FolderConfig, JobState, ProviderConfig, Result,
};

use crate::health::guests::Guests;
use crate::lock;
use crate::report::{Report, awake_seconds};

/// The records of one folder at one provider.
#[derive(Clone, Debug)]
pub(crate) struct JobEvidence {
    pub folder: FolderConfig,
    pub provider: ProviderConfig,
    pub state: JobState,
    /// Whether any process is making this backup now.
    pub running: bool,
    pub in_data_dir: bool,
    /// The disks that take turns with this provider.
    pub stand_ins: Vec<Callsign>,
}

impl JobEvidence {
    pub(crate) fn interval(&self) -> u64 {
        self.provider.interval_for(&self.folder)
    }
}

/// What is known of the agent of a data dir.
#[derive(Clone, Debug)]
pub(crate) enum AgentEvidence {
    Absent,
    /// It is running, and wrote this so many seconds ago.
    Running {
        report: Report,
        silent_seconds: i64,
    },
    /// Its lock or its report cannot be read.
    Unknown(Error),
}

impl AgentEvidence {
    /// As another process sees it.
    pub(crate) fn read(data_dir: &Path) -> Self {
        Self::try_read(data_dir).unwrap_or_else(Self::Unknown)
    }

    fn try_read(data_dir: &Path) -> Result<Self> {
        if !lock::is_running(data_dir)? {
            return Ok(Self::Absent);
        }
        let Some(report) = Report::read(data_dir)? else {
            return Ok(Self::of_own(Report::default()));
        };
        Ok(Self::Running {
            silent_seconds: awake_seconds() - report.written_at,
            report,
        })
    }

    /// As the agent sees itself.
    pub(crate) fn of_own(report: Report) -> Self {
        Self::Running {
            report,
            silent_seconds: 0,
        }
    }
}

/// The records of one data dir at one moment.
#[derive(Clone, Debug)]
pub(crate) struct Evidence {
    pub now: Timestamp,
    pub settings: ClientSettings,
    /// Says that their file is gone, although backups have been made by it.
    pub lost_settings: Option<Error>,
    pub jobs: Vec<JobEvidence>,
    pub unreadable_providers: Vec<Error>,
    pub guests: Guests,
    pub agent: AgentEvidence,
}

impl Evidence {
    /// It asks no provider. It fails only if the settings or the list of providers cannot be read.
    pub(crate) fn gather(client: &Client, guests: Guests, agent: AgentEvidence) -> Result<Self> {
        let assigned = client.jobs()?;
        let mut jobs = Vec::new();
        for (folder, mut provider) in assigned.clone() {
            let in_data_dir = provider.folder.as_deref() == Some(client.data_dir());
            if in_data_dir && let Some(damage) = &guests.own_damage {
                provider.damage = damage.clone();
            }
            let mut stand_ins = Vec::new();
            for (its_folder, other) in &assigned {
                if its_folder.source == folder.source && client.stands_in_for(other, &provider) {
                    stand_ins.push(other.provider_callsign.clone());
                }
            }
            jobs.push(JobEvidence {
                state: client.job_state(folder.source, &provider.provider_callsign),
                running: client.is_running(folder.source, &provider.provider_callsign),
                in_data_dir,
                stand_ins,
                folder,
                provider,
            });
        }
        let lost_settings = match client.require_settings_file() {
            Err(error) if client.has_job_records() => Some(error),
            _ => None,
        };
        Ok(Self {
            settings: client.settings()?,
            lost_settings,
            unreadable_providers: client.unreadable_providers()?,
            // It is read last, so that no record is from after it.
            now: client.clock().now(),
            jobs,
            guests,
            agent,
        })
    }

    pub(crate) fn jobs_of<'a>(
        &'a self,
        folder: &'a FolderConfig,
    ) -> impl Iterator<Item = &'a JobEvidence> {
        self.jobs
            .iter()
            .filter(|job| job.folder.source == folder.source)
    }

    pub(crate) fn is_agent_running(&self) -> bool {
        matches!(self.agent, AgentEvidence::Running { .. })
    }
}
