//! What needs the user, where it is not the state of one job.

use lookback_core::Error;
use serde::{Deserialize, Serialize};

/// The kind of a [`Trouble`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[cfg_attr(test, derive(ts_rs::TS))]
pub enum Cause {
    /// No provider has a recent complete snapshot of a folder.
    Unprotected,
    /// A file in the data dir cannot be read or written, so how things stand is unknown.
    Record,
    /// The records of someone who backs up to this machine cannot be read.
    Guest,
    /// A backup makes no progress.
    Stuck,
    /// A folder is not watched, although that was asked for.
    Watch,
    /// The agent cannot run its schedule.
    Schedule,
    /// Some other part of the agent fails, such as its mount or its page.
    #[serde(other)]
    Agent,
}

/// When an alert is raised for a [`Trouble`].
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Urgency {
    #[default]
    AtOnce,
    /// It often passes by itself.
    IfItLasts,
    /// It is as the user has chosen, or is being seen to.
    NotNow,
}

/// Something that needs the user.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
#[cfg_attr(test, derive(ts_rs::TS))]
pub struct Trouble {
    /// What kind of thing it is.
    pub cause: Cause,
    /// The folder, file or part that it is about.
    pub subject: String,
    /// What is wrong, in whole sentences.
    pub message: String,
    #[serde(skip)]
    pub(crate) urgency: Urgency,
}

impl Trouble {
    pub(crate) fn new(cause: Cause, subject: impl Into<String>, message: String) -> Self {
        Self {
            cause,
            subject: subject.into(),
            message,
            urgency: Urgency::AtOnce,
        }
    }

    /// Says that the schedule itself cannot run.
    pub(crate) fn of_schedule(error: &Error) -> Self {
        Self::of_error(
            Cause::Schedule,
            "settings",
            "No backups are being made",
            error,
        )
    }

    /// A trouble whose message is `consequence`, followed by the error behind it.
    pub(crate) fn of_error(cause: Cause, subject: &str, consequence: &str, error: &Error) -> Self {
        Self::new(
            cause,
            subject,
            format!("{consequence}: {}.", error.message()),
        )
    }
}
