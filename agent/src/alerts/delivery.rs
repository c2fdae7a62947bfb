//! Tells the user of each alert once a day, and keeps trying until that has worked.
//!
//! It needs no thread and writes no file, since the lack of either may be what it has to tell of.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use lookback_core::{Client, Shell};
use parking_lot::Mutex;

use crate::alerts::alert::{Alert, REPEAT_SECONDS, Topic};
use crate::alerts::notifier::{Notifier, TIMEOUT};
use crate::trouble::{Cause, Trouble, Urgency};

const FIRST_RETRY: Duration = Duration::from_secs(2);
const SLOWEST_RETRY: Duration = Duration::from_secs(3600);
/// How often a running command is looked at.
const POLL_PAUSE: Duration = Duration::from_secs(1);

/// How far the telling of one alert has come.
enum Stage {
    /// It has not held for long enough yet.
    Noticed,
    /// The command is to be started then.
    Due(Instant),
    Sending {
        shell: Shell,
        since: Instant,
    },
    Told,
}

/// One alert that holds, or is still on its way.
struct Telling {
    /// When it was first noticed, and from the time that it is raised, when that was.
    since: Timestamp,
    message: String,
    stage: Stage,
    /// Whether the command has been started for it.
    has_left: bool,
    failures: u32,
    last_failure: Option<String>,
}

impl Telling {
    fn noticed(now: Timestamp) -> Self {
        Self {
            since: now,
            message: String::new(),
            stage: Stage::Noticed,
            has_left: false,
            failures: 0,
            last_failure: None,
        }
    }

    /// Whether it must go on although its cause has passed. While no process could be started, the
    /// user has had no chance to hear of it.
    fn outlasts_its_cause(&self) -> bool {
        match self.stage {
            Stage::Sending { .. } => true,
            Stage::Due(_) => !self.has_left,
            Stage::Noticed | Stage::Told => false,
        }
    }

    /// Starts its command or looks at it, as is due.
    fn advance(&mut self, event: &str, notifier: &Notifier) {
        match &mut self.stage {
            Stage::Due(at) if *at <= Instant::now() => self.start(event, notifier),
            Stage::Sending { shell, since } => match shell.status() {
                Ok(Some(status)) if status.success() => self.succeed(),
                Ok(Some(status)) => self.fail(format!("it ended with {status}")),
                Ok(None) if since.elapsed() < TIMEOUT => {}
                Ok(None) => self.fail("it did not end in time".to_owned()),
                Err(error) => self.fail(error.to_string()),
            },
            Stage::Noticed | Stage::Due(_) | Stage::Told => {}
        }
    }

    fn start(&mut self, event: &str, notifier: &Notifier) {
        match notifier.start(event, &self.message) {
            Ok(Some(shell)) => {
                let since = Instant::now();
                self.stage = Stage::Sending { shell, since };
                self.has_left = true;
            }
            Ok(None) => self.succeed(),
            Err(error) => self.fail(error.to_string()),
        }
    }

    fn succeed(&mut self) {
        self.stage = Stage::Told;
        self.last_failure = None;
    }

    fn fail(&mut self, why: String) {
        if self.last_failure.is_none() {
            tracing::warn!("the notify command failed, and will be tried again: {why}");
        }
        let pause = FIRST_RETRY * 2u32.pow(self.failures.min(16));
        self.stage = Stage::Due(Instant::now() + pause.min(SLOWEST_RETRY));
        self.failures += 1;
        self.last_failure = Some(why);
    }

    fn next_look(&self) -> Option<Duration> {
        match &self.stage {
            Stage::Due(at) => Some(at.saturating_duration_since(Instant::now())),
            Stage::Sending { .. } => Some(POLL_PAUSE),
            Stage::Noticed | Stage::Told => None,
        }
    }
}

#[derive(Default)]
struct State {
    tellings: HashMap<Topic, Telling>,
    /// The one that was in the settings when they could last be read.
    notifier: Notifier,
    /// Whether that has been looked up yet.
    is_known: bool,
    /// The one from the command line, if that could not be saved.
    unsaved_notifier: Option<Notifier>,
}

impl State {
    /// Another command is tried at once, however often the old one has failed.
    fn update_notifier(&mut self, client: &Client) {
        let notifier = match (&self.unsaved_notifier, Notifier::in_settings(client)) {
            (Some(unsaved), _) => unsaved.clone(),
            (None, Some(notifier)) => notifier,
            (None, None) if self.is_known => return,
            (None, None) => Notifier::remembered(client.data_dir()),
        };
        if self.is_known && notifier == self.notifier {
            return;
        }
        notifier.remember(client.data_dir());
        self.is_known = true;
        self.notifier = notifier;
        for telling in self.tellings.values_mut() {
            if let Stage::Due(at) = &mut telling.stage {
                *at = Instant::now();
            }
        }
    }
}

/// The alerts that hold, and how far each has come.
#[derive(Default)]
pub(crate) struct Alerts {
    state: Mutex<State>,
}

impl Alerts {
    /// Tells the user of each of `current` that is new or a day old, and forgets all other alerts.
    pub(crate) fn raise(&self, client: &Client, current: Vec<Alert>) {
        let clock = client.clock();
        let mut state = self.state.lock();
        state.update_notifier(client);
        let State {
            tellings, notifier, ..
        } = &mut *state;
        tellings.retain(|topic, telling| {
            let still_holds = current.iter().any(|alert| alert.topic == *topic);
            still_holds || telling.outlasts_its_cause()
        });
        for alert in current {
            let repeats = alert.topic.kind.repeats();
            let entry = tellings.entry(alert.topic);
            let telling = entry.or_insert_with(|| Telling::noticed(clock.now()));
            let age = clock.since(telling.since).abs();
            let is_due = match telling.stage {
                Stage::Noticed => age >= alert.patience_seconds,
                Stage::Told => repeats && age >= REPEAT_SECONDS.max(alert.patience_seconds),
                Stage::Due(_) | Stage::Sending { .. } => false,
            };
            if is_due {
                tracing::warn!("{}", alert.message);
                *telling = Telling::noticed(clock.now());
                telling.stage = Stage::Due(Instant::now());
            }
            telling.message = alert.message;
        }
        for (topic, telling) in tellings {
            telling.advance(topic.kind.name(), notifier);
        }
    }

    /// Sends one alert and waits for it, as the last thing that the agent does.
    pub(crate) fn raise_last(&self, client: &Client, event: &str, message: &str) {
        tracing::error!("{message}");
        let mut state = self.state.lock();
        state.update_notifier(client);
        if let Err(error) = state.notifier.send_now(event, message) {
            tracing::debug!("{error}");
        }
    }

    /// From now on `command` is run, whatever the settings say.
    pub(crate) fn overrule_command(&self, command: String) {
        self.state.lock().unsaved_notifier = Some(Notifier::of_setting(Some(command)));
    }

    /// When [`raise`](Self::raise) has next to be called for the sake of a command.
    pub(crate) fn next_look(&self) -> Option<Duration> {
        let state = self.state.lock();
        state.tellings.values().filter_map(Telling::next_look).min()
    }

    /// Says that the user's own command fails. A machine may have only the traces of a desktop, so
    /// that is not held against it.
    pub(crate) fn trouble(&self) -> Option<Trouble> {
        let state = self.state.lock();
        if !matches!(state.notifier, Notifier::Own(_)) {
            return None;
        }
        let why = state
            .tellings
            .values()
            .find_map(|it| it.last_failure.as_ref())?;
        let message = format!("Alerts do not reach you, since the notify command fails: {why}.");
        let mut trouble = Trouble::new(Cause::Agent, "notify command", message);
        trouble.urgency = Urgency::NotNow;
        Some(trouble)
    }

    /// The events of the alerts that have been raised, and still hold.
    #[cfg(test)]
    pub(crate) fn kinds(&self) -> Vec<&'static str> {
        let state = self.state.lock();
        let tellings = state.tellings.iter();
        let raised = tellings.filter(|(_, it)| !matches!(it.stage, Stage::Noticed));
        raised.map(|(topic, _)| topic.kind.name()).collect()
    }
}
