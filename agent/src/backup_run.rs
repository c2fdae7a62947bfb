//! Makes a run of one folder, with a thread for each of its providers, and logs how it went.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;

use lookback_core::{
    BackupOptions, Code, Error, FolderConfig, FolderRun, ProviderConfig, Result, Starter, Status,
    Summary, Target, text,
};

use crate::agent::Agent;
use crate::state::pace::Pace;
use crate::state::runs::{Added, JobKey, Reason, Run, Work};
use crate::trouble::{Cause, Trouble};
use crate::watch::authors::Coverage;
use crate::{priority, threads};

const MAX_LOGGED_PROBLEMS: usize = 10;

/// The backup of a run at one provider.
#[derive(Clone)]
struct Member {
    key: JobKey,
    run: Arc<Run>,
}

impl Member {
    fn target(&self) -> Target {
        Target::from(self.run.provider.clone())
    }
}

/// What the thread of a run is given.
struct Order {
    folder: FolderConfig,
    members: Vec<Member>,
    reason: Reason,
    is_in_hook: Arc<AtomicBool>,
}

impl Agent {
    /// Starts a run of `folder`, and gives its backup at each of `providers`. Where one is under way
    /// already, that is given, and the provider sits this run out.
    pub(crate) fn start_run(
        self: &Arc<Self>,
        folder: &FolderConfig,
        providers: &[&ProviderConfig],
        reason: Reason,
    ) -> Vec<Arc<Run>> {
        let mut order = Order {
            folder: folder.clone(),
            members: Vec::new(),
            reason,
            is_in_hook: Arc::default(),
        };
        let mut runs = Vec::new();
        for provider in providers {
            let key = JobKey::new(folder, provider);
            match self
                .runs
                .add_job(key.clone(), self.new_backup(&order, provider))
            {
                Added::AlreadyRunning(run) => runs.push(run),
                Added::New(run) => {
                    runs.push(run.clone());
                    order.members.push(Member { key, run });
                }
            }
        }
        if order.members.is_empty() {
            return runs;
        }
        let members = order.members.clone();
        let agent = self.clone();
        if let Err(error) = threads::spawn(move || agent.run_to_end(&order)) {
            for member in &members {
                self.note_outcome(member, Err(error.clone()), Some(error.clone()));
                self.runs.remove_job(&member.run);
            }
        }
        runs
    }

    fn new_backup(&self, order: &Order, provider: &ProviderConfig) -> Run {
        let work = Work::Job(order.reason);
        let callsign = provider.provider_callsign.clone();
        let now = self.client.clock().now();
        let mut upload_limit = None;
        if provider.folder.is_none() {
            let settings = self.client.settings().unwrap_or_default();
            upload_limit = self
                .supervision
                .upload_limit()
                .or(settings.upload_bytes_per_second);
        }
        let interval = provider.interval_for(&order.folder);
        Run {
            pace: Some(Pace::new(interval, upload_limit, order.is_in_hook.clone())),
            ..Run::new(work, order.folder.path.clone(), callsign, now)
        }
    }

    /// The work of the run's own thread.
    fn run_to_end(&self, order: &Order) {
        if order.reason != Reason::Asked {
            priority::lower_for_this_thread();
        }
        let folder_run = self.begin(order);
        self.back_up_to_all(order, &folder_run);
        let finished = threads::guarded(|| {
            self.client.finish_run(folder_run);
            Ok(())
        });
        if let Err(error) = finished {
            tracing::error!("{error}");
        }
        for member in &order.members {
            self.runs.remove_job(&member.run);
        }
        self.supervision.wake();
    }

    fn begin(&self, order: &Order) -> FolderRun {
        let targets: Vec<Target> = order.members.iter().map(Member::target).collect();
        let mut folder_run = self
            .client
            .begin_run(&order.folder.path, &targets, Starter::Agent);
        let coverage = self.coverage_of(order);
        let state = self.supervision.state.lock();
        let changes = state
            .watches
            .get(&order.folder.source)
            .map(|watch| watch.changes());
        let is_in_hook = order.is_in_hook.clone();
        folder_run.observe_hooks(Box::new(move |hook| {
            is_in_hook.store(hook.is_some(), Relaxed);
            if let Some(changes) = &changes {
                changes.note_hook(hook, coverage);
            }
        }));
        folder_run
    }

    fn coverage_of(&self, order: &Order) -> Coverage {
        let mut jobs = self.client.jobs().unwrap_or_default();
        jobs.retain(|(folder, provider)| {
            folder.source == order.folder.source && !provider.is_stopped_by_user()
        });
        if jobs.len() > order.members.len() {
            return Coverage::Some;
        }
        Coverage::All
    }

    /// Each provider is free for the next run as soon as it is done. Only the last stays listed, until
    /// the folder's last command has ended too.
    fn back_up_to_all(&self, order: &Order, folder_run: &FolderRun) {
        let unfinished = AtomicUsize::new(order.members.len());
        let back_up = |member: &Member| {
            self.back_up(order, folder_run, member);
            if unfinished.fetch_sub(1, Relaxed) > 1 {
                self.runs.remove_job(&member.run);
            }
            self.supervision.wake();
        };
        thread::scope(|scope| {
            let mut without_thread = vec![&order.members[0]];
            for member in &order.members[1..] {
                let started = thread::Builder::new().spawn_scoped(scope, || back_up(member));
                if started.is_err() {
                    without_thread.push(member);
                }
            }
            without_thread.into_iter().for_each(back_up);
        });
    }

    fn back_up(&self, order: &Order, folder_run: &FolderRun, member: &Member) {
        let run = &member.run;
        let mut options = BackupOptions::default();
        options.skip_unchanged = order.reason == Reason::Scheduled;
        options.reread_slowly = order.reason == Reason::Scheduled;
        options.upload_bytes_per_second = self.supervision.upload_limit();
        let client = &self.client;
        let previous_error = client
            .job_state(order.folder.source, &run.provider)
            .last_error;
        let attempt =
            || Ok(client.back_up_in(folder_run, &member.target(), &options, &run.monitor));
        let attempt = match threads::guarded(attempt) {
            Ok(attempt) => attempt,
            Err(crash) => return self.note_outcome(member, Err(crash.clone()), Some(crash)),
        };
        match &attempt.outcome {
            Ok(summary) => {
                run.falls_short
                    .store(summary.status != Status::Complete, Relaxed);
                log_backup(run, summary);
            }
            Err(error) => log_failure(run, error, previous_error),
        }
        self.note_outcome(member, attempt.outcome.map(drop), attempt.unrecorded);
    }

    /// `unrecorded` is why the outcome is in no record. The agent then keeps it in memory.
    fn note_outcome(&self, member: &Member, outcome: Result<()>, unrecorded: Option<Error>) {
        let run = &member.run;
        let mut state = self.supervision.state.lock();
        state.unrecorded.remove(&member.key);
        if let Some(error) = unrecorded
            && error.code() != Code::Cancelled
        {
            let subject = format!("{} at {}", text::escape_path(&run.folder), run.provider);
            let (how, error) = match &outcome {
                Ok(()) => ("has worked, but cannot be recorded", &error),
                Err(failure) => ("has failed", failure),
            };
            let consequence = format!("The backup of {subject} {how}");
            let trouble = Trouble::of_error(Cause::Record, &subject, &consequence, error);
            state.unrecorded.insert(member.key.clone(), trouble);
        }
        let _ = run.outcome.set(outcome);
    }
}

/// Retries are quiet: the same failure is logged once.
fn log_failure(run: &Run, error: &Error, previous: Option<Error>) {
    let is_repeat = previous.is_some_and(|last| last.code() == error.code());
    if !is_repeat && error.code() != Code::Cancelled {
        let shown = text::escape_path(&run.folder);
        let provider = &run.provider;
        tracing::info!("{shown} to {provider} has not worked, and will be tried again: {error}");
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
