//! Reports what went wrong with single paths while the rest of the work went on.

use lookback_core::{Counter, Monitor, Problem};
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
