//! Makes a drill on a thread of its own.

use std::sync::Arc;

use lookback_core::{FolderConfig, ProviderConfig, Result, text};

use crate::agent::Agent;
use crate::state::runs::{Added, JobKey, Reason, Run, Work};
use crate::threads;

impl Agent {
    /// Starts a drill, unless the job is running.
    pub(crate) fn start_drill(self: &Arc<Self>, folder: &FolderConfig, provider: &ProviderConfig) {
        let key = JobKey::new(folder, provider);
        let callsign = provider.provider_callsign.clone();
        let now = self.client.clock().now();
        let run = Run::new(Work::Job(Reason::Drill), folder.path.clone(), callsign, now);
        let Added::New(run) = self.runs.add_job(key.clone(), run) else {
            return;
        };
        let agent = self.clone();
        let folder = folder.clone();
        let its_run = run.clone();
        let work = move || agent.drill(&folder, &its_run);
        let agent = self.clone();
        threads::in_background(work, move |outcome| agent.end_drill(key, &run, outcome));
    }

    fn drill(&self, folder: &FolderConfig, run: &Run) -> Result<()> {
        if let Some(damage) = self.client.drill(folder, &run.provider, &run.monitor)? {
            let shown = text::escape_path(&folder.path);
            tracing::warn!("{shown} at {}: {damage}", run.provider);
        }
        Ok(())
    }

    fn end_drill(&self, key: JobKey, run: &Arc<Run>, outcome: Result<()>) {
        if outcome.is_err() {
            self.supervision.note_failed_drill(key);
        }
        let _ = run.outcome.set(outcome);
        self.runs.remove_job(run);
        self.supervision.wake();
    }
}
