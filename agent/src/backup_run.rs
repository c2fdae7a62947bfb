//! Starts a backup or a drill on a thread of its own, and logs how it went.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock};
use std::thread;

use lookback_core::{
    BackupOptions, Code, FolderConfig, Monitor, ProviderConfig, Result, Summary, Target, text,
};

use crate::agent::Agent;
use crate::priority;
use crate::state::runs::{Added, JobKey, Reason, Run, Work};

const MAX_LOGGED_PROBLEMS: usize = 10;

impl Agent {
    /// Starts a backup or drill, or returns the backup of that folder to that provider that is
    /// under way.
    pub(crate) fn start_run(
        self: &Arc<Self>,
        folder: &FolderConfig,
        provider: &ProviderConfig,
        reason: Reason,
    ) -> Arc<Run> {
        let key = JobKey::new(folder, provider);
        let run = Run {
            work: Work::Job(reason),
            folder: folder.path.clone(),
            provider: provider.provider_callsign.clone(),
            started_at: self.client.clock().now(),
            monitor: Monitor::default(),
            outcome: OnceLock::new(),
        };
        let run = match self.runs.add_job(key.clone(), run) {
            Added::New(run) => run,
            Added::AlreadyRunning(backup) => return backup,
        };
        let agent = self.clone();
        let folder = folder.clone();
        let handle = run.clone();
        thread::spawn(move || agent.run_to_end(key, &folder, &run, reason));
        handle
    }

    /// Does the work on the run's own thread, and then tells everyone who waits for it.
    fn run_to_end(&self, key: JobKey, folder: &FolderConfig, run: &Arc<Run>, reason: Reason) {
        if reason != Reason::Asked {
            priority::lower_for_this_thread();
        }
        let work = || match reason {
            Reason::Drill => self.drill(folder, run),
            Reason::Asked | Reason::Scheduled => self.back_up(folder, run, reason),
        };
        // A panic must show as a failed run, and not as one that never ends.
        let outcome = match catch_unwind(AssertUnwindSafe(work)) {
            Ok(outcome) => outcome,
            Err(_) => Code::Io.fail("lookback has a bug: the run crashed"),
        };
        if reason == Reason::Drill && outcome.is_err() {
            self.supervision.note_failed_drill(key);
        }
        let _ = run.outcome.set(outcome);
        self.runs.remove_job(run);
        self.supervision.wake();
    }

    fn drill(&self, folder: &FolderConfig, run: &Run) -> Result<()> {
        if let Some(damage) = self.client.drill(folder, &run.provider, &run.monitor)? {
            let shown = text::escape_path(&folder.path);
            tracing::warn!("{shown} at {}: {damage}", run.provider);
        }
        Ok(())
    }

    fn back_up(&self, folder: &FolderConfig, run: &Run, reason: Reason) -> Result<()> {
        let client = &self.client;
        let provider = &run.provider;
        let mut options = BackupOptions::default();
        options.skip_unchanged = reason == Reason::Scheduled;
        options.reread_slowly = reason == Reason::Scheduled;
        options.upload_bytes_per_second = self.supervision.upload_limit();
        let previous_error = client.job_state(folder.source, provider).last_error;
        let target = Target::from(provider.clone());
        match client.back_up(&folder.path, &target, &options, &run.monitor) {
            Ok(summary) => {
                log_backup(run, &summary);
                Ok(())
            }
            Err(error) => {
                // Retries are quiet: the same failure is logged once.
                let is_repeat = previous_error.is_some_and(|last| last.code() == error.code());
                if !is_repeat && error.code() != Code::Cancelled {
                    let shown = text::escape_path(&folder.path);
                    tracing::info!(
                        "{shown} to {provider} has not worked, and will be tried again: {error}"
                    );
                }
                Err(error)
            }
        }
    }
}

fn log_backup(run: &Run, summary: &Summary) {
    let shown = text::escape_path(&run.folder);
    let provider = &run.provider;
    let id = summary.snapshot_id;
    if summary.unchanged {
        tracing::info!("{shown} has not changed since {id} at {provider}");
        return;
    }
    let status = summary.status;
    let files = text::count(summary.total_files, "file");
    let sent = text::size(summary.uploaded_bytes);
    tracing::info!("{shown} to {provider}: snapshot {id} is {status}, {files}, {sent} sent");
    if let Some(error) = &summary.out_of_room {
        tracing::warn!("{error}");
    }
    for problem in run.monitor.problems().iter().take(MAX_LOGGED_PROBLEMS) {
        tracing::warn!("{}: {}", problem.path, problem.error);
    }
}
