//! Backups, drills and restores that are under way, each on a thread of its own: a provider that hangs delays no other.

use std::{
    collections::HashMap,
    path::PathBuf,
    sync::{Arc, OnceLock, mpsc},
    thread,
    time::{Duration, Instant},
};

use jiff::Timestamp;
use lookback_core::{
    About, BackupOptions, Callsign, Code, Counter, Error, FolderConfig, Monitor, Overwrite,
    ProviderConfig, Reading, Restore, Restored, Result, SnapshotId, SourceTag, text,
};
use parking_lot::{Condvar, Mutex};
use serde_json::{Value, json};

use crate::{Agent, JobHealth, priority};

/// How long a request to start a backup waits for its id, which comes after the folder has been walked.
const ID_PATIENCE: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Reason {
    /// Makes a snapshot even if nothing has changed, and at full speed.
    Asked,
    Scheduled,
    Drill,
}

pub(crate) struct Run {
    folder: PathBuf,
    provider: Callsign,
    /// `None` for a restore.
    reason: Option<Reason>,
    started_at: Timestamp,
    monitor: Monitor,
    outcome: OnceLock<Result<()>>,
}

impl Run {
    /// `None` if the walk takes too long to wait for.
    pub(crate) fn wait_for_id(&self) -> Result<Option<SnapshotId>> {
        let started = Instant::now();
        while self.monitor.snapshot_id().is_none()
            && self.outcome.get().is_none()
            && started.elapsed() < ID_PATIENCE
        {
            thread::sleep(Duration::from_millis(10));
        }
        self.outcome
            .get()
            .cloned()
            .transpose()
            .map(|_| self.monitor.snapshot_id())
    }

    fn progress(&self) -> Value {
        let get = |counter| self.monitor.get(counter);
        let (done, total) = (get(Counter::DoneBytes), get(Counter::TotalBytes));
        json!({
            "provider_callsign": self.provider,
            "folder": text::escape_path(&self.folder),
            "snapshot_id": self.monitor.snapshot_id(),
            "status": match self.outcome.get() {
                None => "in_progress",
                Some(Ok(())) if get(Counter::Problems) > 0 => "partial",
                Some(Ok(())) => "complete",
                Some(Err(_)) => "failed",
            },
            "progress_percent": (u128::from(done) * 100 / u128::from(total.max(1))).min(100) as u8,
            "files_transferred": get(Counter::DoneFiles),
            "files_total": get(Counter::TotalFiles),
            "bytes_transferred": done,
            "bytes_total": total,
            "uploaded_bytes": get(Counter::UploadedBytes),
            "started_at": self.started_at,
            "error": self.outcome.get().and_then(|outcome| outcome.as_ref().err()),
            "problems": self.monitor.problems().iter().take(50).collect::<Vec<_>>(),
        })
    }
}

pub(crate) type JobKey = (SourceTag, Callsign);

#[derive(Default)]
pub(crate) struct Runs {
    active: Mutex<HashMap<JobKey, Arc<Run>>>,
    ended: Condvar,
    /// The one under way, else the last.
    restore: Mutex<Option<Arc<Run>>>,
}

impl Runs {
    pub(crate) fn is_active(&self, key: &JobKey) -> bool {
        self.active.lock().contains_key(key)
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.active.lock().is_empty()
    }

    pub(crate) fn started_at(&self, job: &JobHealth) -> Option<Timestamp> {
        let is_its = |run: &&Arc<Run>| {
            run.provider == job.provider && text::escape_path(&run.folder) == job.folder
        };
        self.active
            .lock()
            .values()
            .find(is_its)
            .map(|run| run.started_at)
    }

    pub(crate) fn backups(&self) -> Vec<Value> {
        self.active
            .lock()
            .values()
            .filter(|run| run.reason != Some(Reason::Drill))
            .map(|run| run.progress())
            .collect()
    }

    pub(crate) fn restore(&self) -> Option<Value> {
        self.restore.lock().as_ref().map(|run| run.progress())
    }

    pub(crate) fn cancel_all(&self) {
        self.active
            .lock()
            .values()
            .chain(&*self.restore.lock())
            .for_each(|run| run.monitor.cancel());
    }

    pub(crate) fn wait_until_idle(&self, at_most: Duration) {
        self.ended.wait_while_for(
            &mut self.active.lock(),
            |active| !active.is_empty(),
            at_most,
        );
    }
}

pub(crate) struct RestoreOrder {
    pub provider: Callsign,
    pub id: String,
    pub source: Option<String>,
    /// With none, the folder that was backed up is replaced.
    pub into: Option<PathBuf>,
    pub paths: Vec<Vec<u8>>,
    pub overwrite: Overwrite,
    /// Whether changes newer than the snapshot may be moved aside.
    pub confirmed: bool,
}

impl Agent {
    fn new_run(
        &self,
        folder: PathBuf,
        provider: &Callsign,
        reason: Option<Reason>,
        monitor: Monitor,
    ) -> Arc<Run> {
        let started_at = self.client.clock().now();
        Arc::new(Run {
            folder,
            provider: provider.clone(),
            reason,
            started_at,
            monitor,
            outcome: OnceLock::new(),
        })
    }

    /// Starts a backup or drill, or returns the backup of that folder to that provider that is under way.
    pub(crate) fn start_run(
        self: &Arc<Self>,
        folder: &FolderConfig,
        provider: &ProviderConfig,
        reason: Reason,
    ) -> Arc<Run> {
        let (key, mut active) = (
            (folder.source, provider.provider_callsign.clone()),
            self.runs.active.lock(),
        );
        match active.get(&key) {
            Some(drill) if drill.reason == Some(Reason::Drill) => drill.monitor.cancel(),
            Some(backup) => return backup.clone(),
            None => {}
        }
        let run = self.new_run(
            folder.path.clone(),
            &key.1,
            Some(reason),
            Monitor::default(),
        );
        active.insert(key.clone(), run.clone());
        let (agent, folder, handle) = (self.clone(), folder.clone(), run.clone());
        thread::spawn(move || {
            if reason != Reason::Asked {
                priority::step_back();
            }
            // A panic must show as a failed run, and not as one that never ends.
            let work = std::panic::AssertUnwindSafe(|| agent.carry_out(&folder, &run, reason));
            let outcome = std::panic::catch_unwind(work)
                .unwrap_or_else(|_| Code::Io.fail("lookback has a bug: the run crashed"));
            agent.supervisor.note_end(&key, reason, outcome.is_ok());
            let _ = run.outcome.set(outcome);
            agent
                .runs
                .active
                .lock()
                .retain(|_, other| !Arc::ptr_eq(other, &run));
            agent.runs.ended.notify_all();
            agent.supervisor.wake();
        });
        handle
    }

    fn carry_out(&self, folder: &FolderConfig, run: &Run, reason: Reason) -> Result<()> {
        let (shown, provider) = (text::escape_path(&folder.path), &run.provider);
        if reason == Reason::Drill {
            let damage = self.client.drill(folder, provider, &run.monitor)?;
            damage
                .into_iter()
                .for_each(|damage| tracing::warn!("{shown} at {provider}: {damage}"));
            return Ok(());
        }
        let mut options = BackupOptions::default();
        options.skip_unchanged = reason == Reason::Scheduled;
        options.upload_bytes_per_second = self.supervisor.upload_limit();
        let before = self
            .client
            .job_state(folder.source, provider)
            .last_error
            .map(|error| error.code());
        let outcome = self.client.back_up(
            &folder.path,
            &provider.clone().into(),
            &options,
            &run.monitor,
        );
        match &outcome {
            Ok(summary) if summary.unchanged => {
                tracing::info!(
                    "{shown} has not changed since {} at {provider}",
                    summary.snapshot_id
                )
            }
            Ok(summary) => {
                let (files, sent) = (
                    text::count(summary.total_files, "file"),
                    text::size(summary.uploaded_bytes),
                );
                tracing::info!(
                    "{shown} to {provider}: snapshot {} is {}, {files}, {sent} sent",
                    summary.snapshot_id,
                    summary.status
                );
                summary
                    .out_of_room
                    .iter()
                    .for_each(|error| tracing::warn!("{error}"));
                run.monitor
                    .problems()
                    .iter()
                    .take(10)
                    .for_each(|problem| tracing::warn!("{}: {}", problem.path, problem.error));
            }
            // Retries are quiet: the same failure is logged once.
            Err(error) if Some(error.code()) == before || error.code() == Code::Cancelled => {}
            Err(error) => tracing::info!(
                "{shown} to {provider} has not worked, and will be tried again: {error}"
            ),
        }
        outcome.map(drop)
    }

    /// Returns once the restore is known to be possible.
    pub(crate) fn start_restore(self: &Arc<Self>, order: RestoreOrder) -> Result<About> {
        let monitor = Monitor::default();
        let archive = self.client.archive(
            Some(&order.provider.clone().into()),
            Reading::Bulk,
            &monitor,
        )?;
        let snapshot = archive.open(&archive.select(&order.id, order.source.as_deref())?)?;
        order
            .paths
            .iter()
            .try_for_each(|path| snapshot.find(path).map(drop))?;
        let (about, settings) = (snapshot.about().clone(), self.client.settings()?);
        let into = order.into.clone().map_or_else(
            || settings.folder_of(&about).map(|folder| folder.path.clone()),
            Ok,
        )?;
        let (own_folders, excludes) =
            (self.client.own_folders(None)?, settings.excludes_for(&into));
        let run = self.new_run(into.clone(), &order.provider, None, monitor);
        {
            let mut current = self.runs.restore.lock();
            if current
                .as_ref()
                .is_some_and(|run| run.outcome.get().is_none())
            {
                return Code::Conflict.fail("another restore is under way");
            }
            *current = Some(run.clone());
        }
        let (started, verdict) = mpsc::channel();
        thread::spawn(move || {
            let restore = Restore::new(&snapshot, &into, own_folders, &run.monitor);
            let work = || -> Result<Restored> {
                if order.into.is_some() {
                    let _ = started.send(Ok(()));
                    return restore.run(&order.paths, order.overwrite, None);
                }
                let plan = restore.plan_replacement(&excludes)?;
                if !plan.newer().is_empty() && !order.confirmed {
                    let files = text::count(plan.newer().len() as u64, "file");
                    return Code::Conflict
                        .fail(format!("{files} changed after that snapshot; send `confirm` to have them moved aside"));
                }
                let _ = started.send(Ok(()));
                plan.carry_out()
            };
            let outcome = work().map(|restored| {
                restored.displaced_to.iter().for_each(|path| {
                    tracing::info!("what was displaced is in {}", text::escape_path(path))
                });
            });
            let _ = run.outcome.set(outcome.clone());
            let _ = started.send(outcome);
        });
        verdict
            .recv()
            .unwrap_or_else(|_| Err(Error::new(Code::Io, "the restore's thread died")))
            .map(|()| about)
    }
}
