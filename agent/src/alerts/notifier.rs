//! The command that brings an alert to the user.

use std::ffi::OsStr;
use std::path::Path;
use std::time::Duration;
use std::{env, fs, io};

use lookback_core::{Client, Code, Error, IoContext, Result, Shell, Terminal, durable};

/// A command that takes longer is ended, and counts as failed.
pub(super) const TIMEOUT: Duration = Duration::from_secs(120);

const COPY_NAME: &str = "notify-command";
/// The time of this file says when a failed start was last told of.
const FAILED_START_NAME: &str = "agent.failed";
const FAILED_START_PAUSE: Duration = Duration::from_secs(86_400);

/// If any of these is set, there is a desktop to show a notification on.
const DESKTOP_VARIABLES: [&str; 3] = ["DBUS_SESSION_BUS_ADDRESS", "DISPLAY", "WAYLAND_DISPLAY"];
const DESKTOP_COMMAND: &str = "notify-send -a lookback -- lookback \"$LOOKBACK_MESSAGE\"";

/// How alerts leave the agent, apart from its log.
#[derive(Clone, Default, PartialEq)]
pub(super) enum Notifier {
    /// By the user's own command.
    Own(String),
    /// As a notification, if there is a desktop.
    #[default]
    Desktop,
    /// The user has turned them off.
    Off,
}

impl Notifier {
    /// The one that a `notify_command` stands for.
    pub(super) fn of_setting(command: Option<String>) -> Self {
        match command {
            Some(command) if command.trim().is_empty() => Self::Off,
            Some(command) => Self::Own(command),
            None => Self::Desktop,
        }
    }

    /// `None` if the settings are gone or cannot be read.
    pub(super) fn in_settings(client: &Client) -> Option<Self> {
        client.require_settings_file().ok()?;
        Some(Self::of_setting(client.settings().ok()?.notify_command))
    }

    /// Keeps a copy outside the settings, for the alert that says that those are broken.
    pub(super) fn remember(&self, data_dir: &Path) {
        if *self == Self::remembered(data_dir) {
            return;
        }
        let path = data_dir.join(COPY_NAME);
        let _ = match self {
            Self::Own(command) => durable::write(&path, command.as_bytes()),
            Self::Off => durable::write(&path, b""),
            Self::Desktop => fs::remove_file(&path).at("remove", &path),
        };
    }

    pub(super) fn remembered(data_dir: &Path) -> Self {
        Self::of_setting(fs::read_to_string(data_dir.join(COPY_NAME)).ok())
    }

    /// Starts the command, if there is one. The text reaches it in variables, never in its command line.
    pub(super) fn start(&self, event: &str, message: &str) -> io::Result<Option<Shell>> {
        let command = match self {
            Self::Own(command) => command,
            Self::Desktop if has_desktop() => DESKTOP_COMMAND,
            Self::Desktop | Self::Off => return Ok(None),
        };
        let variables = [
            ("LOOKBACK_EVENT", OsStr::new(event)),
            ("LOOKBACK_MESSAGE", OsStr::new(message)),
        ];
        Shell::start(command, &variables, Terminal::Withheld).map(Some)
    }

    /// Runs the command and waits for it.
    pub(super) fn send_now(&self, event: &str, message: &str) -> Result<()> {
        let failed = |error: io::Error| {
            Error::new(Code::Io, format!("the notify command cannot run: {error}"))
        };
        let Some(mut shell) = self.start(event, message).map_err(failed)? else {
            return match self {
                Self::Off => Code::NotFound.fail("alerts are turned off"),
                _ => Code::NotFound.fail("there is no desktop to show alerts on"),
            };
        };
        match shell.wait(TIMEOUT, || false).map_err(failed)? {
            Some(status) if status.success() => Ok(()),
            Some(status) => Code::Io.fail(format!("the notify command ended with {status}")),
            None => Code::Io.fail("the notify command did not end in time"),
        }
    }
}

fn has_desktop() -> bool {
    DESKTOP_VARIABLES
        .iter()
        .any(|name| env::var_os(name).is_some())
}

/// Sends an alert with the event `test`, in the way that the agent would, and waits for it. It fails
/// with [`Code::NotFound`] if there is no way to send one.
pub fn send_test_alert(client: &Client) -> Result<()> {
    let notifier = Notifier::of_setting(client.settings()?.notify_command);
    notifier.send_now("test", "This is a test. lookback's alerts reach you.")
}

/// Tells the user that the agent of `data_dir` cannot start, by the command that it last used. A service
/// is started again and again, so this is done at most once a day.
#[doc(hidden)]
pub fn alert_of_failed_start(data_dir: &Path, error: &Error) {
    let marker = data_dir.join(FAILED_START_NAME);
    let told_at = marker.metadata().and_then(|it| it.modified());
    if told_at.is_ok_and(|then| then.elapsed().is_ok_and(|age| age < FAILED_START_PAUSE)) {
        return;
    }
    let message = format!("The agent cannot start: {}.", error.message());
    if Notifier::remembered(data_dir)
        .send_now("agent", &message)
        .is_ok()
    {
        let _ = fs::write(marker, message);
    }
}
