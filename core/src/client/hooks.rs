//! Runs a folder's `--before` and `--after` commands, one at a time and within their time limit.

use std::ffi::OsStr;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use crate::base::durable::Lock;
use crate::base::error::{Code, Error, Result};
use crate::base::monitor::Monitor;
use crate::base::shell::{Shell, Terminal};
use crate::base::text;
use crate::client::data_dir::DataDir;
use crate::client::overlap;
use crate::client::settings::FolderConfig;

const USUAL_TIMEOUT_SECONDS: u64 = 3600;
const LOCK_RETRY: Duration = Duration::from_millis(50);

/// Which of a folder's commands is running.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Hook {
    /// The one of `--before`.
    Before,
    /// The one of `--after`.
    After,
}

/// Is told when a command begins, and with `None` when it has ended.
pub type HookObserver = Box<dyn Fn(Option<Hook>) + Send + Sync>;

/// The means to run the commands of one folder.
pub(super) struct Hooks<'a> {
    pub dir: &'a DataDir,
    pub folder: &'a FolderConfig,
    pub terminal: Terminal,
    pub observer: Option<&'a HookObserver>,
}

impl Hooks<'_> {
    /// Runs the command, if the folder has one, and gives the time of its end. It is ended early if
    /// `monitor` is cancelled.
    pub(super) fn run(
        &self,
        hook: Hook,
        variables: &[(&str, &str)],
        monitor: &Monitor,
    ) -> Result<SystemTime> {
        let command = match hook {
            Hook::Before => &self.folder.before_command,
            Hook::After => &self.folder.after_command,
        };
        let Some(command) = command else {
            return Ok(SystemTime::now());
        };
        let _turn = self.wait_for_turn(monitor)?;
        overlap::note_command(self.dir, self.folder.source);
        self.tell(Some(hook));
        let outcome = self.run_command(command, variables, monitor);
        self.tell(None);
        outcome?;
        Ok(SystemTime::now())
    }

    fn tell(&self, hook: Option<Hook>) {
        if let Some(observer) = self.observer {
            observer(hook);
        }
    }

    fn timeout(&self) -> Duration {
        let seconds = self.folder.hook_timeout_seconds;
        Duration::from_secs(seconds.unwrap_or(USUAL_TIMEOUT_SECONDS).max(1))
    }

    /// Waits for any other command of the folder, in any process. Where the lock cannot be had, the
    /// command runs without it: a database that was stopped must be started again.
    fn wait_for_turn(&self, monitor: &Monitor) -> Result<Option<Lock>> {
        let name = format!("sources/{}.hooks.lock", self.folder.source);
        let path = self.dir.config_dir().join(name);
        // Both commands of another run may be ahead, and each takes a moment to be ended.
        let patience = self.timeout().saturating_add(Duration::from_secs(5));
        let started = Instant::now();
        while started.elapsed() / 2 < patience {
            match Lock::try_take(&path) {
                Ok(None) => thread::sleep(LOCK_RETRY),
                Ok(lock) => return Ok(lock),
                Err(_) => break,
            }
            monitor.check_cancelled()?;
        }
        Ok(None)
    }

    fn run_command(&self, command: &str, given: &[(&str, &str)], monitor: &Monitor) -> Result<()> {
        let mut variables = vec![("LOOKBACK_FOLDER", self.folder.path.as_os_str())];
        variables.extend(given.iter().map(|(name, value)| (*name, OsStr::new(value))));
        let failed = |error| Error::new(Code::Io, format!("cannot run `{command}`: {error}"));
        let mut shell = Shell::start(command, &variables, self.terminal).map_err(failed)?;
        let is_cancelled = || monitor.check_cancelled().is_err();
        match shell.wait(self.timeout(), is_cancelled).map_err(failed)? {
            Some(status) if status.success() => Ok(()),
            Some(status) => Code::Io.fail(format!("`{command}` ended with {status}")),
            None => {
                monitor.check_cancelled()?;
                let limit = text::duration(self.timeout().as_secs());
                Code::Io.fail(format!(
                    "`{command}` was ended after {limit}; --hook-timeout allows it more"
                ))
            }
        }
    }
}
