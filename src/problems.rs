//! Reports what went wrong with single paths while the rest of the work went on.

use lookback_core::{Counter, Monitor, Problem, Shortfall, SnapshotId, text};
use serde::Serialize;

use crate::exit::Exit;

/// The problems of one piece of work. They are the last two fields of its `--json` reply.
#[derive(Serialize)]
pub(crate) struct Problems {
    /// How many there were, which can be more than the monitor has kept.
    problem_count: u64,
    problems: Vec<Problem>,
}

impl Problems {
    /// Takes the problems that `monitor` has collected, and prints a warning for each.
    pub(crate) fn report(monitor: &Monitor) -> Self {
        let problems = monitor.problems();
        let problem_count = monitor.get(Counter::Problems);
        for problem in &problems {
            tracing::warn!("{}: {}", problem.path, problem.error);
        }
        let unlisted = problem_count.saturating_sub(problems.len() as u64);
        if unlisted > 0 {
            tracing::warn!("and {unlisted} more");
        }
        Self {
            problem_count,
            problems,
        }
    }

    pub(crate) fn count(&self) -> u64 {
        self.problem_count
    }

    /// Whether every path was handled in full.
    pub(crate) fn is_empty(&self) -> bool {
        self.problem_count == 0
    }

    /// How the command ends if nothing else went wrong.
    pub(crate) fn exit(&self) -> Exit {
        if self.is_empty() {
            Exit::Done
        } else {
            Exit::Partly
        }
    }
}

/// Warns of what the backup that made snapshot `id` could not save, of what is now taken out of it.
pub(crate) fn warn_of_shortfall(id: SnapshotId, shortfall: &Shortfall) {
    if shortfall.partial {
        tracing::warn!(
            "snapshot {id} is partial: the provider ran out of room before all files were saved"
        );
    }
    if shortfall.unsaved_paths > 0 {
        let paths = text::count(shortfall.unsaved_paths, "path");
        tracing::warn!("{paths} could not be saved in full when this snapshot was made");
    }
    if shortfall.stale_files > 0 {
        let files = text::count(shortfall.stale_files, "stale file");
        tracing::warn!(
            "this includes {files}, in the last version that a backup could read; `lookback ls` \
             marks them"
        );
    }
}
