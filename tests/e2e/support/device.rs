//! The machines of a test. Each is a data dir and a cache, and runs the real binary.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use lookback_core::Identity;
use nix::unistd::geteuid;
use serde_json::Value;

use crate::support::daemon::Daemon;
use crate::support::files;
use crate::support::json::{column, string};
use crate::support::ran::Ran;
use crate::support::world::{World, in_tests, unique};

pub(crate) const BINARY: &str = env!("CARGO_BIN_EXE_lookback");
/// The user `nobody`.
pub(crate) const ORDINARY_USER: u32 = 65534;

impl World {
    /// A world with one device, and a few files in `src`.
    pub(crate) fn with_files() -> (Self, Device) {
        let world = Self::new();
        world.write("src/notes.txt", "first draft\n");
        world.write("src/photos/beach.jpg", files::noise(1, 900_000));
        world.write("src/photos/2025/snow.jpg", files::noise(2, 5000));
        let alice = world.device("alice");
        (world, alice)
    }

    /// A machine that has no key yet.
    pub(crate) fn blank(&self, name: &str) -> Device {
        Device {
            world: self.clone(),
            name: name.to_owned(),
            launcher: vec![BINARY.into()],
            user: None,
            env: Vec::new(),
        }
    }

    pub(crate) fn device(&self, name: &str) -> Device {
        let device = self.blank(name);
        device.ok("init");
        device
    }

    /// A device with the public key of the fixtures.
    pub(crate) fn fixture_owner(&self, name: &str) -> Device {
        let device = self.blank(name);
        device.ok(&format!(
            "init --nsec-file '{}'",
            in_tests("fixtures/test-key.nsec").display()
        ));
        device
    }
}

/// One machine, and the way in which its commands are started.
#[derive(Clone)]
pub(crate) struct Device {
    pub world: World,
    name: String,
    /// The words that come before the arguments: the binary, and any program that it runs under.
    launcher: Vec<String>,
    user: Option<u32>,
    env: Vec<(String, String)>,
}

/// Splits at spaces, except between single quotes.
fn words(line: &str) -> Vec<&str> {
    let mut words = Vec::new();
    for (index, part) in line.split('\'').enumerate() {
        let is_quoted = index % 2 == 1;
        if is_quoted {
            words.push(part);
        } else {
            words.extend(part.split_whitespace());
        }
    }
    words
}

impl Device {
    pub(crate) fn data_dir(&self) -> PathBuf {
        self.world.at(&self.name).join("data")
    }

    pub(crate) fn cache_dir(&self) -> PathBuf {
        self.world.at(&self.name).join("cache/lookback")
    }

    pub(crate) fn identity(&self) -> Identity {
        Identity::load(&self.data_dir()).unwrap()
    }

    pub(crate) fn npub(&self) -> String {
        self.identity().npub().to_string()
    }

    pub(crate) fn callsign(&self) -> String {
        self.identity().callsign().to_string()
    }

    /// Another machine that holds this key and nothing else.
    pub(crate) fn replacement(&self, name: &str) -> Self {
        let device = self.world.blank(name);
        self.identity().install(&device.data_dir()).unwrap();
        device
    }

    /// The same device, whose commands run under another program.
    pub(crate) fn under(&self, prefix: &str) -> Self {
        let launcher = words(prefix)
            .into_iter()
            .map(String::from)
            .chain(self.launcher.clone())
            .collect();
        Self {
            launcher,
            ..self.clone()
        }
    }

    pub(crate) fn with_env(mut self, name: &str, value: &str) -> Self {
        self.env.push((name.to_owned(), value.to_owned()));
        self
    }

    /// The same device, used by someone who is not root and who owns all that is in the world so
    /// far.
    pub(crate) fn unprivileged(&self) -> Self {
        if !geteuid().is_root() {
            return self.clone();
        }
        // The build folder may lie in root's home.
        self.world.sh(&format!(
            "cp '{BINARY}' lookback; chown -hR {ORDINARY_USER}:{ORDINARY_USER} ."
        ));
        Self {
            launcher: vec![self.world.at("lookback").display().to_string()],
            user: Some(ORDINARY_USER),
            ..self.clone()
        }
    }

    pub(crate) fn command(&self, line: &str) -> Command {
        let mut command = Command::new(&self.launcher[0]);
        let home = self.world.at(&self.name);
        command
            .args(&self.launcher[1..])
            .args(words(line))
            .current_dir(self.world.at(""))
            .stdin(Stdio::null());
        command
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap())
            .env("HOME", &home)
            .env("TZ", "UTC")
            .env("LOOKBACK_DATA_DIR", self.data_dir())
            .env("XDG_CACHE_HOME", home.join("cache"))
            .env("LOOKBACK_NO_LAN", "1")
            .envs(self.env.iter().cloned());
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        command
    }

    /// Runs a command that may end in any way but a panic.
    pub(crate) fn run(&self, line: &str) -> Ran {
        Ran::of(&mut self.command(line))
    }

    pub(crate) fn succeeds(&self, line: &str) -> bool {
        self.run(line).code == 0
    }

    #[track_caller]
    pub(crate) fn exits(&self, code: i32, line: &str) -> Ran {
        let ran = self.run(line);
        assert_eq!(
            ran.code, code,
            "lookback {line}\n{}{}",
            ran.stdout, ran.stderr
        );
        ran
    }

    #[track_caller]
    pub(crate) fn ok(&self, line: &str) -> String {
        self.exits(0, line).stdout
    }

    #[track_caller]
    pub(crate) fn json_with(&self, code: i32, line: &str) -> Value {
        serde_json::from_str(&self.exits(code, &format!("--json {line}")).stdout).unwrap()
    }

    #[track_caller]
    pub(crate) fn json(&self, line: &str) -> Value {
        self.json_with(0, line)
    }

    /// Expects exit code 1 and this error code, and returns the message.
    #[track_caller]
    pub(crate) fn fails(&self, line: &str, error: &str) -> String {
        let stderr = self.exits(1, line).stderr;
        assert!(
            stderr.trim_end().ends_with(&format!("[{error}]")),
            "lookback {line}: wanted {error}, got\n{stderr}"
        );
        stderr
    }

    /// Like `fails`, and the message must contain `phrase`.
    #[track_caller]
    pub(crate) fn fails_saying(&self, line: &str, error: &str, phrase: &str) {
        let message = self.fails(line, error);
        assert!(
            message.contains(phrase),
            "lookback {line}: wanted {phrase:?} in\n{message}"
        );
    }

    /// Backs `src` up, and returns the snapshot's id.
    #[track_caller]
    pub(crate) fn back_up(&self, to: &str) -> String {
        string(&self.json(&format!("backup src --to {to}"))["snapshot_id"])
    }

    /// The snapshots' ids, newest first.
    #[track_caller]
    pub(crate) fn ids(&self, from: &str) -> Vec<String> {
        let listing = self.json(&format!("snapshots --from {from}"));
        column(&listing["snapshots"], "snapshot_id")
    }

    /// Restores into a new folder, and compares that with `expected`.
    #[track_caller]
    pub(crate) fn assert_restores(&self, id: &str, from: &str, expected: &str) {
        let into = unique("restored");
        self.ok(&format!("restore {id} --from {from} --into {into}"));
        self.world.assert_same(expected, &into);
    }

    pub(crate) fn spawn(&self, line: &str) -> Daemon {
        Daemon::spawn(&self.world, self.command(&format!("--json {line}")))
    }

    /// Starts a command that keeps running, and waits for the line that says that it is ready.
    #[track_caller]
    pub(crate) fn start(&self, line: &str) -> Daemon {
        let mut daemon = self.spawn(line);
        daemon.ready = daemon.next_json();
        daemon
    }
}
