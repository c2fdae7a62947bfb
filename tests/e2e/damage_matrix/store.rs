//! The store that each cell damages, with what its snapshots should hold.
//!
//! It keeps three snapshots of a source. `home` has three, so its next backup drops the first.
//! `work` has two, and `notes` has one in format 1. Each was made on a day of its own, and has a
//! file that no other has. Those before the last `forget` are in their second generation.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::{SignedDuration, Timestamp};
use lookback_core::{BackupOptions, Client, Clock, Format, Identity, Monitor};
use serde_json::{Map, Value};
use tempfile::TempDir;

use crate::support::damage::{files_below, strip_redundancy};
use crate::support::device::Device;
use crate::support::files::{self, noise};
use crate::support::frames;
use crate::support::json::string;
use crate::support::world::World;

/// Every field that the first release wrote into a status, a ledger or a config.
const RELEASED_FIELDS: &str = "\
    snapshot_id status files_total files_transferred bytes_total bytes_transferred total_files \
    total_bytes started_at last_activity_at completed_at error format source sequence generation \
    last_numbers released damaged scrubbed_at \
    client_npub client_callsign max_storage_bytes max_snapshots current_storage_bytes \
    snapshot_count created_at last_backup_at last_backup_status was_accepted";

/// Which lookback the store looks like the work of.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Made {
    Today,
    /// It has no checksums, parity or spare copies.
    ByRelease,
}

/// The content of each file of a folder with no subfolders.
pub(super) type Files = BTreeMap<String, Vec<u8>>;

/// A snapshot, and what it holds.
#[derive(Clone)]
pub(super) struct Saved {
    /// Its source and its number there, such as `home-2`.
    pub name: String,
    pub source: &'static str,
    pub id: String,
    pub files: Files,
}

pub(super) struct Store {
    pub world: World,
    /// The owner of the backups.
    pub alice: Device,
    /// A machine with her key and nothing else, so that no cache or receipt helps it to read.
    pub reader: Device,
    /// The store is this machine's data dir, so that it can run maintenance there.
    pub keeper: Device,
    pub identity: Identity,
    /// Oldest first.
    pub saved: Vec<Saved>,
    /// Holds the three machines. It is in memory, where syncing costs nothing.
    top: TempDir,
    /// All that was below `top` before any damage. A folder has no content.
    pristine: BTreeMap<PathBuf, Option<Vec<u8>>>,
}

pub(super) fn files_of(folder: &Path) -> Files {
    let mut found = Files::new();
    for path in files_below(folder) {
        let name = path.strip_prefix(folder).unwrap().display().to_string();
        found.insert(name, fs::read(path).unwrap());
    }
    found
}

impl Store {
    pub(super) fn new(made: Made) -> Self {
        let world = World::new();
        let top = tempfile::tempdir_in("/dev/shm").unwrap();
        let name = |machine: &str| top.path().join(machine).display().to_string();
        let alice = world.device(&name("alice"));
        let mut store = Self {
            reader: alice.replacement(&name("reader")),
            keeper: world.device(&name("keeper")),
            identity: alice.identity(),
            alice,
            world,
            top,
            saved: Vec::new(),
            pristine: BTreeMap::new(),
        };
        store.fill();
        if made == Made::ByRelease {
            store.turn_into_released();
        }
        for path in files::walk(store.top.path()) {
            let content = fs::read(&path).ok();
            store.pristine.insert(path, content);
        }
        store
    }

    fn fill(&mut self) {
        let disk = self.disk().display().to_string();
        self.world.sh("mkdir home work notes");
        self.alice
            .ok(&format!("provider add {disk} --max-snapshots 3"));
        for source in ["home", "work", "notes"] {
            self.alice
                .ok(&format!("folder add {source} --to {disk} --every 30d"));
        }
        self.world.write("work/since-1", noise(1, 3000));
        self.save("work", Format::Packed);
        self.world.write("home/since-1", noise(2, 20_000));
        self.world.write("home/forgotten", "erased below");
        self.save("home", Format::Packed);

        self.world.sh("rm home/forgotten");
        self.world.write("home/film-a", noise(3, 270_000));
        self.world.write("home/film-b", noise(4, 270_000));
        self.save("home", Format::Packed);
        self.alice.ok("forget forgotten --yes");
        self.saved[1].files.remove("forgotten");

        self.world.write("notes/long", noise(5, 20_000));
        self.save("notes", Format::Geogram);
        self.save("work", Format::Packed);
        self.world.sh("rm home/film-?");
        self.world.write("home/since-3", noise(6, 12_000));
        self.save("home", Format::Packed);
        self.world.write("home/day", "home-4");
    }

    fn save(&mut self, source: &'static str, format: Format) {
        let earlier = self.saved.iter().filter(|saved| saved.source == source);
        let name = format!("{source}-{}", earlier.count() + 1);
        self.world.write(format!("{source}/day"), &name);
        let days_ago = 8 - self.saved.len() as i64;
        let then = Timestamp::now() - SignedDuration::from_hours(24 * days_ago);
        let client = self.client_at(&self.alice, Clock::new(move || then));
        let mut options = BackupOptions::default();
        options.format = format;
        let folder = self.world.at(source);
        let target = client.target(&self.disk()).unwrap();
        let summary = client.back_up(&folder, &target, &options, &Monitor::default());
        self.saved.push(Saved {
            name,
            source,
            id: summary.unwrap().snapshot_id.to_string(),
            files: files_of(&folder),
        });
    }

    fn turn_into_released(&self) {
        strip_redundancy(&self.folder());
        for path in files_below(&self.folder()) {
            let parsed = serde_json::from_slice::<Map<_, _>>(&fs::read(&path).unwrap());
            if let Ok(mut record) = parsed {
                record.retain(|name, _| RELEASED_FIELDS.split(' ').any(|field| field == name));
                fs::write(path, format!("{:#}\n", Value::Object(record))).unwrap();
            }
        }
    }

    /// Puts the three machines back as they were before any damage.
    pub(super) fn reset(&self) {
        for machine in fs::read_dir(self.top.path()).unwrap() {
            fs::remove_dir_all(machine.unwrap().path()).unwrap();
        }
        for (path, content) in &self.pristine {
            match content {
                Some(content) => fs::write(path, content).unwrap(),
                None => fs::create_dir(path).unwrap(),
            }
        }
    }

    /// What a file held before any damage, if it was there.
    pub(super) fn pristine(&self, path: &Path) -> Option<&[u8]> {
        self.pristine.get(path)?.as_deref()
    }

    /// One of Alice's two machines, in this process.
    pub(super) fn client(&self, device: &Device) -> Client {
        self.client_at(device, Clock::default())
    }

    fn client_at(&self, device: &Device, clock: Clock) -> Client {
        let identity = self.identity.clone();
        Client::new(&device.data_dir(), &device.cache_dir(), identity, clock).with_lan(false)
    }

    /// The target of the backups.
    pub(super) fn disk(&self) -> PathBuf {
        self.keeper.data_dir()
    }

    /// Alice's part of the store.
    pub(super) fn folder(&self) -> PathBuf {
        self.disk()
            .join("backups")
            .join(self.identity.callsign().to_string())
    }

    pub(super) fn folder_of(&self, snapshot: &str) -> PathBuf {
        let saved = self.saved.iter().find(|saved| saved.name == snapshot);
        self.folder().join(&saved.unwrap().id)
    }

    fn pack(&self, name: &[u8]) -> PathBuf {
        let name = hex::encode(name);
        self.folder().join("objects").join(&name[..2]).join(&name)
    }

    /// The pack with the top page of the newest snapshot's index.
    pub(super) fn newest_top_pack(&self) -> PathBuf {
        let sealed = fs::read(self.folder_of("home-3").join("manifest.json")).unwrap();
        let id = &self.saved.last().unwrap().id;
        let manifest = frames::manifest(&self.alice, id, &sealed);
        let manifest: Value = serde_json::from_slice(&manifest).unwrap();
        let root = BASE64_STANDARD.decode(string(&manifest["root"])).unwrap();
        self.pack(&root[1..33])
    }

    /// The pack with the files that are new in the newest snapshot.
    pub(super) fn newest_data_pack(&self) -> PathBuf {
        let earlier = fs::read(self.folder_of("home-2").join("1.packs")).unwrap();
        let list = fs::read(self.folder_of("home-3").join("packs")).unwrap();
        let names = list[..list.len() - 32].chunks(32);
        let new_names = names.filter(|name| !files::contains(&earlier, name));
        let mut new_packs = new_names.map(|name| self.pack(name));
        let top_pack = self.newest_top_pack();
        new_packs.find(|pack| *pack != top_pack).unwrap()
    }
}
