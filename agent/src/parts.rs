//! The parts of an agent that fail and recover alone, such as its mount, its page and each watch.
//!
//! A part is a piece of work on a thread of its own. If that fails, panics or cannot be started, the
//! part is a trouble, and is started again after a pause. If it ends well, it is done with.

use std::sync::Arc;
use std::time::{Duration, Instant};

use lookback_core::{Error, Result};
use parking_lot::Mutex;

use crate::threads;
use crate::trouble::{Cause, Trouble};
use crate::wake::Wake;

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const MAX_PAUSE: Duration = Duration::from_secs(30);

type Work = Box<dyn Fn(&Part) -> Result<()> + Send + Sync>;

#[derive(Clone, Copy)]
enum Stage {
    Due(Instant),
    Running,
    Done,
}

struct State {
    stage: Stage,
    failure: Option<Error>,
    /// The pause after its next failure.
    pause: Duration,
}

/// One such part. Its work is given this, to say how it is doing while it goes on.
pub(crate) struct Part {
    cause: Cause,
    /// What it is, in words that can start a sentence.
    name: String,
    work: Work,
    state: Mutex<State>,
    wake: Arc<Wake>,
}

impl Part {
    pub(crate) fn note_working(&self) {
        let mut state = self.state.lock();
        state.pause = FIRST_PAUSE;
        if state.failure.take().is_some() {
            tracing::info!("{} works again.", self.name);
            self.wake.call();
        }
    }

    pub(crate) fn note_failure(&self, error: Error) {
        if self.state.lock().failure.replace(error).is_none() {
            self.wake.call();
        }
    }

    fn start(self: &Arc<Self>) {
        self.state.lock().stage = Stage::Running;
        let part = self.clone();
        let started = threads::spawn(move || {
            part.end(threads::guarded(|| (part.work)(&part)));
            part.wake.call();
        });
        if started.is_err() {
            self.end(started);
        }
    }

    fn end(&self, outcome: Result<()>) {
        let Err(error) = outcome else {
            self.note_working();
            self.state.lock().stage = Stage::Done;
            return;
        };
        let mut state = self.state.lock();
        state.failure = Some(error);
        state.stage = Stage::Due(Instant::now() + state.pause);
        state.pause = (2 * state.pause).min(MAX_PAUSE);
    }

    fn stage(&self) -> Stage {
        self.state.lock().stage
    }

    fn trouble(&self) -> Option<Trouble> {
        let state = self.state.lock();
        let error = state.failure.as_ref()?;
        let consequence = format!("{} does not work, and is tried again", self.name);
        Some(Trouble::of_error(
            self.cause,
            &self.name,
            &consequence,
            error,
        ))
    }
}

/// All the parts of one agent.
pub(crate) struct Parts {
    list: Mutex<Vec<Arc<Part>>>,
    wake: Arc<Wake>,
}

impl Parts {
    pub(crate) fn new(wake: Arc<Wake>) -> Self {
        Self {
            list: Mutex::default(),
            wake,
        }
    }

    /// Adds a part, and starts it.
    pub(crate) fn add(
        &self,
        cause: Cause,
        name: impl Into<String>,
        work: impl Fn(&Part) -> Result<()> + Send + Sync + 'static,
    ) -> Arc<Part> {
        let part = Arc::new(Part {
            cause,
            name: name.into(),
            work: Box::new(work),
            state: Mutex::new(State {
                stage: Stage::Running,
                failure: None,
                pause: FIRST_PAUSE,
            }),
            wake: self.wake.clone(),
        });
        part.start();
        self.list.lock().push(part.clone());
        part
    }

    /// Starts those whose pause is over, and says when the next one's is.
    pub(crate) fn restart_due(&self) -> Option<Duration> {
        let mut list = self.list.lock();
        list.retain(|part| !matches!(part.stage(), Stage::Done));
        let mut pauses = Vec::new();
        for part in list.iter() {
            if matches!(part.stage(), Stage::Due(at) if at <= Instant::now()) {
                part.start();
            }
            if let Stage::Due(at) = part.stage() {
                pauses.push(at.saturating_duration_since(Instant::now()));
            }
        }
        pauses.into_iter().min()
    }

    pub(crate) fn troubles(&self) -> Vec<Trouble> {
        self.list
            .lock()
            .iter()
            .filter_map(|part| part.trouble())
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    use super::*;

    #[test]
    fn a_part_that_panics_is_a_trouble_until_it_has_been_started_again() {
        let wake = Arc::new(Wake::default());
        let parts = Parts::new(wake.clone());
        let is_first = AtomicBool::new(true);
        parts.add(Cause::Agent, "The part", move |_| {
            assert!(
                !is_first.swap(false, Relaxed),
                "this test means to panic here"
            );
            Ok(())
        });
        wake.wait(Duration::from_secs(60));
        assert!(parts.troubles()[0].message.contains("crashed"));
        while let Some(pause) = parts.restart_due() {
            wake.wait(pause);
        }
        if !parts.troubles().is_empty() {
            wake.wait(Duration::from_secs(60));
        }
        assert_eq!(parts.troubles(), []);
    }
}
