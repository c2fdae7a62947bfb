//! A scratch folder with devices in it, each a data dir and a cache. Commands run there, so their paths are short.

use std::{
    fs,
    io::{BufRead, BufReader},
    os::unix::{fs::PermissionsExt, process::CommandExt},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use lookback_core::Identity;
use nix::{
    sys::signal::{Signal, kill},
    unistd::{Pid, geteuid},
};
use serde_json::Value;
use tempfile::TempDir;

use super::{files, proxy::Proxy};

pub(crate) const BINARY: &str = env!("CARGO_BIN_EXE_lookback");
/// The user `nobody`.
pub(crate) const ORDINARY_USER: u32 = 65534;

/// A file of this repository's `tests` folder.
pub(crate) fn in_tests(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests")
        .join(path)
}

/// Polls for something that another process brings about. The deadline only keeps a failure from hanging.
#[track_caller]
pub(crate) fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(90);
    while !holds() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

struct Home(TempDir);

impl Drop for Home {
    fn drop(&mut self) {
        for mount in lookback_core::lookback_mounts()
            .iter()
            .filter(|mount| mount.starts_with(self.0.path()))
        {
            let _ = lookback_fs::unmount(mount);
        }
        if !geteuid().is_root() {
            let _ = Command::new("chmod")
                .arg("-R")
                .arg("u+rwX")
                .arg(self.0.path())
                .status();
        }
    }
}

#[derive(Clone)]
pub(crate) struct World(Arc<Home>);

impl World {
    pub(crate) fn new() -> Self {
        let home = tempfile::Builder::new()
            .prefix("lookback-test-")
            .tempdir()
            .unwrap();
        fs::set_permissions(home.path(), fs::Permissions::from_mode(0o777)).unwrap();
        Self(Arc::new(Home(home)))
    }

    /// A world with one device, and a few files in `src`.
    pub(crate) fn with_files() -> (Self, Device) {
        let world = Self::new();
        world.write("src/notes.txt", "first draft\n");
        world.write("src/photos/beach.jpg", files::noise(1, 900_000));
        world.write("src/photos/2025/snow.jpg", files::noise(2, 5000));
        let alice = world.device("alice");
        (world, alice)
    }

    pub(crate) fn at(&self, path: impl AsRef<Path>) -> PathBuf {
        self.0.0.path().join(path)
    }

    pub(crate) fn write(&self, path: impl AsRef<Path>, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.at(&path).parent().unwrap()).unwrap();
        fs::write(self.at(path), content).unwrap();
    }

    #[track_caller]
    pub(crate) fn read(&self, path: impl AsRef<Path>) -> Vec<u8> {
        fs::read(self.at(path)).unwrap()
    }

    #[track_caller]
    pub(crate) fn text(&self, path: impl AsRef<Path>) -> String {
        String::from_utf8(self.read(path)).unwrap()
    }

    #[track_caller]
    pub(crate) fn json(&self, path: impl AsRef<Path>) -> Value {
        serde_json::from_slice(&self.read(path)).unwrap()
    }

    /// The names in a folder, sorted.
    #[track_caller]
    pub(crate) fn names(&self, path: impl AsRef<Path>) -> Vec<String> {
        let names = fs::read_dir(self.at(path))
            .unwrap()
            .map(|entry| entry.unwrap().file_name());
        let mut names: Vec<String> = names
            .map(|name| name.to_string_lossy().into_owned())
            .collect();
        names.sort();
        names
    }

    /// Runs a shell script that must succeed.
    #[track_caller]
    pub(crate) fn sh(&self, script: &str) -> String {
        let ran = Ran::of(
            Command::new("sh")
                .args(["-ec", script])
                .current_dir(self.at("")),
        );
        assert_eq!(ran.code, 0, "{script}\n{}{}", ran.stdout, ran.stderr);
        ran.stdout
    }

    /// Content and all metadata.
    #[track_caller]
    pub(crate) fn assert_same(&self, a: &str, b: &str) {
        files::assert_same(
            &files::describe(&self.at(a), true),
            &files::describe(&self.at(b), true),
        );
    }

    #[track_caller]
    pub(crate) fn assert_same_content(&self, a: impl AsRef<Path>, b: impl AsRef<Path>) {
        files::assert_same(
            &files::describe(&self.at(a), false),
            &files::describe(&self.at(b), false),
        );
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

    /// Keeps a copy of some folders, and gives a function that puts them back as they are now.
    pub(crate) fn checkpoint(&self, folders: &str) -> impl Fn() + use<> {
        let (world, saved, folders) = (self.clone(), unique("saved"), folders.to_owned());
        self.sh(&format!("mkdir {saved}; cp -a {folders} {saved}"));
        move || drop(world.sh(&format!("rm -rf {folders}; cp -a {saved}/* .")))
    }

    /// A provider `bob` that has accepted `client` on `terms`, behind a proxy.
    pub(crate) fn friend(&self, client: &Device, terms: &str) -> Friend {
        let device = self.device("bob");
        device.ok(&format!("client accept {} {terms}", client.npub()));
        Friend::serving(device, "")
    }
}

pub(crate) struct Friend {
    pub device: Device,
    pub server: Daemon,
    pub proxy: Proxy,
    /// The proxy's.
    pub url: String,
    options: String,
}

impl Friend {
    pub(crate) fn serving(device: Device, options: &str) -> Self {
        let server = device.start(&format!("serve --listen 127.0.0.1:0 {options}"));
        let proxy = Proxy::to(&server.url());
        Self {
            url: proxy.url(),
            device,
            server,
            proxy,
            options: options.to_owned(),
        }
    }

    pub(crate) fn restart(&mut self) {
        self.server.kill();
        self.server = self
            .device
            .start(&format!("serve --listen 127.0.0.1:0 {}", self.options));
        self.proxy.retarget(&self.server.url());
    }
}

pub(crate) struct Ran {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    pub(crate) fn of(command: &mut Command) -> Self {
        let output = command
            .output()
            .unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let ran = Self {
            code: output.status.code().unwrap_or(-1),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        };
        assert!(
            !ran.stderr.contains("panicked"),
            "{command:?}\n{}",
            ran.stderr
        );
        ran
    }
}

#[derive(Clone)]
pub(crate) struct Device {
    pub world: World,
    name: String,
    launcher: Vec<String>,
    user: Option<u32>,
    env: Vec<(String, String)>,
}

/// Splits at spaces, except between single quotes.
fn words(line: &str) -> Vec<&str> {
    let split = |(index, part)| {
        if index % 2 == 1 {
            vec![part]
        } else {
            str::split_whitespace(part).collect()
        }
    };
    line.split('\'').enumerate().flat_map(split).collect()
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

    /// The same device, used by someone who is not root and who owns all that is in the world so far.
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
        let (mut command, home) = (Command::new(&self.launcher[0]), self.world.at(&self.name));
        command
            .args(&self.launcher[1..])
            .args(words(line))
            .current_dir(self.world.at(""))
            .stdin(Stdio::null());
        command
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap())
            .env("HOME", &home)
            .env("TZ", "UTC");
        command
            .env("LOOKBACK_DATA_DIR", self.data_dir())
            .env("XDG_CACHE_HOME", home.join("cache"));
        command
            .env("LOOKBACK_NO_LAN", "1")
            .envs(self.env.iter().cloned());
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        command
    }

    #[track_caller]
    pub(crate) fn exits(&self, code: i32, line: &str) -> Ran {
        let ran = Ran::of(&mut self.command(line));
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

    /// Backs `src` up, and returns the snapshot's id.
    #[track_caller]
    pub(crate) fn back_up(&self, to: &str) -> String {
        self.json(&format!("backup src --to {to}"))["snapshot_id"]
            .as_str()
            .unwrap()
            .to_owned()
    }

    /// The snapshots' ids, newest first.
    #[track_caller]
    pub(crate) fn ids(&self, from: &str) -> Vec<String> {
        column(
            &self.json(&format!("snapshots --from {from}"))["snapshots"],
            "snapshot_id",
        )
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

pub(crate) fn unique(stem: &str) -> String {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    format!("{stem}-{}", NEXT.fetch_add(1, Relaxed))
}

/// One text field of each object in a JSON array.
#[track_caller]
pub(crate) fn column(rows: &Value, field: &str) -> Vec<String> {
    rows.as_array()
        .unwrap()
        .iter()
        .map(|row| row[field].as_str().unwrap().to_owned())
        .collect()
}

/// A process that is killed when this is dropped.
pub(crate) struct Daemon {
    pub child: Child,
    pub ready: Value,
    stdout: BufReader<std::process::ChildStdout>,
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
        self.ready["listen"].as_str().unwrap().to_owned()
    }

    pub(crate) fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    /// The most memory that it has held.
    pub(crate) fn peak_mib(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        status
            .split("VmHWM:")
            .nth(1)
            .unwrap()
            .split_whitespace()
            .next()
            .unwrap()
            .parse::<u64>()
            .unwrap()
            >> 10
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }

    pub(crate) fn wait(&mut self) -> Option<i32> {
        self.child.wait().unwrap().code()
    }

    pub(crate) fn kill(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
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
