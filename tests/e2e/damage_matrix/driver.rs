//! Does what a user would, through the binary or through the library.

use std::fs;
use std::sync::Arc;

use lookback_core::{
    Access, Archive, BackupOptions, Clock, Host, Monitor, Node, Reading, Snapshot,
};
use serde_json::Value;

use crate::damage_matrix::store::{Files, Store, files_of};
use crate::support::device::Device;
use crate::support::json::string;

/// A failure is what the user was told.
pub(super) type Outcome<T> = Result<T, String>;

#[derive(Clone, Copy)]
pub(super) enum Driver {
    Binary,
    /// It is several times as fast, and cannot be used on a bad disk.
    Library,
}

/// What came of restoring a snapshot.
pub(super) struct Restored {
    pub files: Files,
    pub outcome: Outcome<()>,
}

/// Runs a command with `--json`. Any exit code but 0 is a failure.
pub(super) fn command(device: &Device, line: &str) -> Outcome<Value> {
    let ran = device.run(&format!("--json {line}"));
    if ran.code != 0 {
        let printed = format!("{}{}", ran.stderr, ran.stdout).replace('\n', " ");
        return Err(format!("exit {}: {printed}", ran.code));
    }
    Ok(serde_json::from_str(&ran.stdout).unwrap())
}

fn told(error: lookback_core::Error) -> String {
    error.to_string()
}

/// The store, as the machine with only the key opens it.
pub(super) fn archive(store: &Store) -> Outcome<Archive> {
    let client = store.client(&store.reader);
    let target = client.target(&store.disk()).map_err(told)?;
    let opened = client.archive(Some(&target), Reading::Bulk, &Monitor::default());
    opened.map_err(told)
}

fn read_file(snapshot: &Arc<Snapshot>, node: Node) -> lookback_core::Result<Vec<u8>> {
    let mut content = Vec::new();
    snapshot.open(node, Access::Whole).read_all(|bytes| {
        content.extend_from_slice(&bytes);
        Ok(())
    })?;
    Ok(content)
}

/// Reads on after a file that fails, and then gives that error.
fn read_snapshot(store: &Store, id: &str, source: &str, files: &mut Files) -> Outcome<()> {
    let archive = archive(store)?;
    let listed = archive.select(id, Some(source)).map_err(told)?;
    let snapshot = archive.open(&listed).map_err(told)?;
    let root = snapshot.at(0).map_err(told)?;
    let mut outcome = Ok(());
    for node in snapshot.walk(root).map_err(told)?.skip(1) {
        let node = node.map_err(told)?;
        let name = String::from_utf8(node.path()).unwrap();
        match read_file(&snapshot, node) {
            Ok(content) => {
                files.insert(name, content);
            }
            Err(error) => outcome = Err(told(error)),
        }
    }
    outcome
}

impl Driver {
    /// Restores a snapshot, or with `latest` the newest of `source`, on the machine with only the
    /// key.
    pub(super) fn restore(self, store: &Store, id: &str, source: &str) -> Restored {
        let mut files = Files::new();
        let outcome = match self {
            Self::Library => read_snapshot(store, id, source, &mut files),
            Self::Binary => {
                let out = store.reader.data_dir().with_file_name("out");
                fs::create_dir(&out).unwrap();
                let line = format!(
                    "restore {id} --source {source} --from {} --into {}",
                    store.disk().display(),
                    out.display()
                );
                let outcome = command(&store.reader, &line);
                files = files_of(&out);
                fs::remove_dir_all(out).unwrap();
                outcome.map(drop)
            }
        };
        Restored { files, outcome }
    }

    /// Backs `home` up, and gives the new snapshot's id.
    pub(super) fn back_up(self, store: &Store) -> Outcome<String> {
        match self {
            Self::Binary => Ok(string(
                &command(&store.alice, "backup home")?["snapshot_id"],
            )),
            Self::Library => {
                let client = store.client(&store.alice);
                let target = client.sole_target().map_err(told)?;
                let home = store.world.at("home");
                let options = BackupOptions::default();
                let summary = client.back_up(&home, &target, &options, &Monitor::default());
                Ok(summary.map_err(told)?.snapshot_id.to_string())
            }
        }
    }

    pub(super) fn compact(self, store: &Store) -> Outcome<()> {
        match self {
            Self::Binary => command(&store.alice, "compact").map(drop),
            Self::Library => {
                let client = store.client(&store.alice);
                let target = client.sole_target().map_err(told)?;
                let dry_run = false;
                let done = client.forget(&target, &[], None, dry_run, &Monitor::default());
                done.map(drop).map_err(told)
            }
        }
    }

    /// Sweeps and scrubs, with no key. It fails if it finds damage that it cannot mend.
    pub(super) fn maintain(self, store: &Store) -> Outcome<()> {
        match self {
            Self::Binary => command(&store.keeper, "client scrub").map(drop),
            Self::Library => {
                let host = Host::new(&store.disk(), store.keeper.identity(), Clock::default());
                let scrub_now = true;
                match Arc::new(host).maintain(scrub_now).map_err(told)?[..] {
                    [] => Ok(()),
                    _ => Err("it found damage".into()),
                }
            }
        }
    }
}
