//! Processes that run in the background of a test.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::support::json::string;
use crate::support::world::{World, unique};

/// A process that is killed when this is dropped. A panic in its log then fails the test.
pub(crate) struct Daemon {
    pub child: Child,
    /// Its first line of output, if `Device::start` has waited for that.
    pub ready: Value,
    stdout: BufReader<ChildStdout>,
    log: PathBuf,
    _world: World,
}

impl Daemon {
    pub(crate) fn spawn(world: &World, mut command: Command) -> Self {
        let log = world.at(unique("log"));
        command
            .stdout(Stdio::piped())
            .stderr(fs::File::create(&log).unwrap());
        let mut child = command
            .spawn()
            .unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        Self {
            stdout: BufReader::new(child.stdout.take().unwrap()),
            child,
            ready: Value::Null,
            log,
            _world: world.clone(),
        }
    }

    #[track_caller]
    pub(crate) fn next_json(&mut self) -> Value {
        let mut line = String::new();
        self.stdout.read_line(&mut line).unwrap();
        serde_json::from_str(&line)
            .unwrap_or_else(|_| panic!("it printed {line:?}, and logged:\n{}", self.log()))
    }

    pub(crate) fn url(&self) -> String {
        string(&self.ready["listen"])
    }

    pub(crate) fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    /// The most memory that it has held.
    pub(crate) fn peak_mib(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let (_, rest) = status.split_once("VmHWM:").unwrap();
        let kib: u64 = rest.split_whitespace().next().unwrap().parse().unwrap();
        kib >> 10
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }

    /// Gives its exit code, or `None` if a signal ended it.
    pub(crate) fn wait(&mut self) -> Option<i32> {
        self.child.wait().unwrap().code()
    }

    pub(crate) fn kill(&mut self) {
        if self.child.kill().is_ok() {
            let _ = self.child.wait();
        }
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("--- a background process logged:\n{}", self.log());
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}
