//! Runs a user's shell command for a limited time, so that it does not outlive this process.
//!
//! The command gets a process group of its own, which it shares with a *guard*. That is a small shell
//! which waits on a pipe from us. If the pipe closes unannounced, as it does however we end, the guard
//! ends the whole group. A command that has ended in time may leave programs running.

use std::ffi::OsStr;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread;
use std::time::{Duration, Instant};

const GUARD: &str = "trap '' TERM; read -r _ && exit; kill -TERM 0; sleep 2; kill -KILL 0";
const MAX_POLL_PAUSE: Duration = Duration::from_millis(100);

/// Whether a command may ask the user something, as `sudo` and `ssh` do.
#[derive(Clone, Copy, PartialEq)]
pub enum Terminal {
    /// It may. That takes our own process group, so only its shell can be ended, and it has no guard.
    Shared,
    /// It may not.
    Withheld,
}

/// A shell command that has been started. Dropping it ends the command, which can take two seconds.
pub struct Shell {
    child: Child,
    guard: Option<Child>,
}

impl Shell {
    /// Starts `sh -c script`. What it prints goes to standard error, so that it does not mix with our
    /// output.
    pub fn start(
        script: &str,
        variables: &[(&str, &OsStr)],
        terminal: Terminal,
    ) -> io::Result<Self> {
        let mut command = Command::new("sh");
        command.args(["-c", script]);
        command.envs(variables.iter().copied());
        command.stdin(Stdio::null()).stdout(io::stderr());
        if terminal == Terminal::Shared {
            let child = command.spawn()?;
            return Ok(Self { child, guard: None });
        }
        let guard = start_guard()?;
        match command.process_group(guard.id() as i32).spawn() {
            Ok(child) => Ok(Self {
                child,
                guard: Some(guard),
            }),
            Err(error) => {
                dismiss(guard);
                Err(error)
            }
        }
    }

    /// How it has ended, if it has.
    pub fn status(&mut self) -> io::Result<Option<ExitStatus>> {
        let status = self.child.try_wait()?;
        if status.is_some()
            && let Some(guard) = self.guard.take()
        {
            dismiss(guard);
        }
        Ok(status)
    }

    /// Waits for its end. Gives `None` once `limit` has passed, or `must_stop` says so.
    pub fn wait(
        &mut self,
        limit: Duration,
        must_stop: impl Fn() -> bool,
    ) -> io::Result<Option<ExitStatus>> {
        let started = Instant::now();
        let mut pause = Duration::from_millis(1);
        loop {
            if let Some(status) = self.status()? {
                return Ok(Some(status));
            }
            if started.elapsed() >= limit || must_stop() {
                return Ok(None);
            }
            thread::sleep(pause);
            pause = (2 * pause).min(MAX_POLL_PAUSE);
        }
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        if let Some(mut guard) = self.guard.take() {
            // Waiting closes its pipe.
            let _ = guard.wait();
        }
        if matches!(self.child.try_wait(), Ok(None)) {
            let _ = self.child.kill();
            // One that waits for a dead disk cannot even be killed, so this wait has a limit.
            let _ = self.wait(Duration::from_secs(1), || false);
        }
    }
}

fn start_guard() -> io::Result<Child> {
    Command::new("sh")
        .args(["-c", GUARD])
        .process_group(0)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
}

/// Lets the guard go without harm to its group.
fn dismiss(mut guard: Child) {
    if let Some(pipe) = &mut guard.stdin {
        let _ = pipe.write_all(b"\n");
    }
    let _ = guard.wait();
}
