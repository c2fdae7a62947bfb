//! A scratch folder for one test. Commands run there, so their paths are short.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use nix::unistd::geteuid;
use serde_json::Value;
use tempfile::TempDir;

use crate::support::files::{self, Detail};
use crate::support::ran::Ran;

/// A file of this repository's `tests` folder.
pub(crate) fn in_tests(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests")
        .join(path)
}

/// Adds a number that no other call in this process has given.
pub(crate) fn unique(stem: &str) -> String {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    format!("{stem}-{}", NEXT.fetch_add(1, Relaxed))
}

/// The folder itself. What a test left mounted or read-only does not keep it from being removed.
struct Home {
    folder: TempDir,
}

impl Drop for Home {
    fn drop(&mut self) {
        for mount in lookback_core::lookback_mounts() {
            if mount.starts_with(self.folder.path()) {
                let _ = lookback_fs::unmount(&mount);
            }
        }
        let table = fs::read_to_string("/proc/self/mounts").unwrap_or_default();
        for point in table
            .lines()
            .rev()
            .filter_map(|line| line.split(' ').nth(1))
        {
            if Path::new(point).starts_with(self.folder.path()) {
                let _ = Command::new("umount").args(["--lazy", point]).status();
            }
        }
        if !geteuid().is_root() {
            let _ = Command::new("chmod")
                .arg("-R")
                .arg("u+rwX")
                .arg(self.folder.path())
                .status();
        }
    }
}

/// A handle on the scratch folder, which is removed when the last one is dropped.
#[derive(Clone)]
pub(crate) struct World {
    home: Arc<Home>,
}

impl World {
    pub(crate) fn new() -> Self {
        Self::inside(&std::env::temp_dir())
    }

    /// A world in which syncing costs nothing, for a test that makes thousands of backups.
    pub(crate) fn in_memory() -> Self {
        Self::inside(Path::new("/dev/shm"))
    }

    fn inside(parent: &Path) -> Self {
        let folder = tempfile::Builder::new()
            .prefix("lookback-test-")
            .tempdir_in(parent)
            .unwrap();
        fs::set_permissions(folder.path(), fs::Permissions::from_mode(0o777)).unwrap();
        Self {
            home: Arc::new(Home { folder }),
        }
    }

    pub(crate) fn at(&self, path: impl AsRef<Path>) -> PathBuf {
        self.home.folder.path().join(path)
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

    /// Compares two folders by their content and all metadata.
    #[track_caller]
    pub(crate) fn assert_same(&self, a: &str, b: &str) {
        files::assert_same(
            &files::describe(&self.at(a), Detail::All),
            &files::describe(&self.at(b), Detail::All),
        );
    }

    /// Compares two folders by the kind and content of each path alone.
    #[track_caller]
    pub(crate) fn assert_same_content(&self, a: impl AsRef<Path>, b: impl AsRef<Path>) {
        files::assert_same(
            &files::describe(&self.at(a), Detail::Content),
            &files::describe(&self.at(b), Detail::Content),
        );
    }

    /// Keeps a copy of some folders, and gives a function that puts them back as they are now.
    pub(crate) fn checkpoint(&self, folders: &str) -> impl Fn() + use<> {
        let world = self.clone();
        let saved = unique("saved");
        let folders = folders.to_owned();
        self.sh(&format!("mkdir {saved}; cp -a {folders} {saved}"));
        move || {
            world.sh(&format!("rm -rf {folders}; cp -a {saved}/* ."));
        }
    }
}
