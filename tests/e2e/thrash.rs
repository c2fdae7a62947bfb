//! Concurrent backups, mounts and deletes, while clients and the provider are killed at random.
//! `LOOKBACK_THRASH_KILLS` sets how long it goes on.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::Duration;

use nix::libc::SIGKILL;

use crate::support::device::Device;
use crate::support::files::{Dice, noise};
use crate::support::json::string;
use crate::support::ran::Ran;
use crate::support::world::World;

const FILES: u64 = 12;

/// Each version changes some of the files, and any version can be made again from its number.
fn content(version: u64, file: u64) -> Vec<u8> {
    let seed = version / (file + 1) * FILES + file;
    noise(seed, 1000 + (seed * 7919 % 600_000) as usize)
}

/// Checks every file in `top`, and gives their version, or `None` if something could not be read.
fn checked_version(world: &World, top: &str) -> Option<u64> {
    let read = |name: &str| fs::read(world.at(top).join(name)).ok();
    let version = String::from_utf8(read("version")?).unwrap();
    let version = version.parse().unwrap();
    for file in 0..FILES {
        assert!(
            read(&file.to_string())? == content(version, file),
            "wrong bytes in {top}/{file}"
        );
    }
    Some(version)
}

/// A snapshot that a backup has reported as complete.
#[derive(Clone)]
struct Acknowledged {
    id: String,
    version: u64,
}

/// What a restore does when it finds the provider away.
#[derive(Clone, Copy, PartialEq)]
enum IfOffline {
    Retry,
    Fail,
}

/// What the threads of the test share.
struct Thrash {
    alice: Device,
    /// Where the provider is.
    url: String,
    wanted_kills: u64,
    kills: AtomicU64,
    acknowledged: Mutex<Vec<Acknowledged>>,
    /// The snapshots that a delete has been tried on.
    doomed: Mutex<BTreeSet<String>>,
    restored: AtomicU64,
}

impl Thrash {
    fn goes_on(&self) -> bool {
        self.kills.load(Relaxed) < self.wanted_kills
    }

    /// Runs a command against the provider. It may fail, but must not panic.
    fn run(&self, line: &str) -> Ran {
        self.alice.run(&format!("{line} --from {}", self.url))
    }

    fn assert_restores(&self, snapshot: &Acknowledged, if_offline: IfOffline) {
        let world = &self.alice.world;
        world.sh("rm -rf out");
        let line = format!("restore {} --into out", snapshot.id);
        let mut ran = self.run(&line);
        while if_offline == IfOffline::Retry && ran.stderr.contains("[provider_offline]") {
            ran = self.run(&line);
        }
        assert_eq!(ran.code, 0, "{}: {}", snapshot.id, ran.stderr);
        assert_eq!(checked_version(world, "out"), Some(snapshot.version));
        self.restored.fetch_add(1, Relaxed);
    }

    /// Backs up one version after another from a machine of its own, and kills half of the runs.
    fn keep_backing_up(&self, machine: u64) {
        let world = &self.alice.world;
        let device = self.alice.replacement(&format!("device{machine}"));
        let folder = format!("src{machine}");
        let mut dice = Dice(machine);
        let mut version = machine << 20;
        while self.goes_on() {
            for file in 0..FILES {
                world.write(format!("{folder}/{file}"), content(version, file));
            }
            world.write(format!("{folder}/version"), version.to_string());
            self.back_up(&device, &folder, version, &mut dice);
            version += 1;
        }
    }

    /// Runs one backup. It may end only in the ways that a kill, a provider that is away or a full
    /// quota explain: a panic or a crash fails the test.
    fn back_up(&self, device: &Device, folder: &str, version: u64, dice: &mut Dice) {
        let mut backup = device.spawn(&format!("backup {folder} --to {}", self.url));
        let mut was_killed = false;
        if dice.below(2) == 0 {
            sleep(Duration::from_millis(dice.below(250) as u64));
            if backup.child.try_wait().unwrap().is_none() {
                self.kills.fetch_add(1, Relaxed);
                backup.kill();
                was_killed = true;
            }
        }
        let status = backup.child.wait().unwrap();
        let log = backup.log();
        match status.code() {
            Some(0) => {
                let summary = backup.next_json();
                let id = string(&summary["snapshot_id"]);
                let snapshot = Acknowledged { id, version };
                self.acknowledged.lock().unwrap().push(snapshot);
            }
            Some(1) => assert!(
                log.contains("provider_offline") || log.contains("quota_exceeded"),
                "{log}"
            ),
            Some(3) => assert_eq!(backup.next_json()["status"], "partial", "{log}"),
            _ => assert!(
                was_killed && status.signal() == Some(SIGKILL),
                "a backup ended with {status}\n{log}"
            ),
        }
    }

    /// Deletes all but the newest six snapshots. One that was acknowledged is restored first.
    fn keep_deleting(&self) {
        while self.goes_on() {
            let listed = self.run("snapshots").stdout;
            let published = listed
                .lines()
                .filter(|line| line.contains("complete") || line.contains("partial"));
            for id in published.skip(6).filter_map(|line| line.split(' ').next()) {
                let is_first_try = self.doomed.lock().unwrap().insert(id.to_owned());
                if is_first_try && let Some(snapshot) = self.find_acknowledged(id) {
                    self.assert_restores(&snapshot, IfOffline::Retry);
                }
                self.run(&format!("delete {id}"));
            }
            sleep(Duration::from_millis(50));
        }
    }

    fn find_acknowledged(&self, id: &str) -> Option<Acknowledged> {
        let acknowledged = self.acknowledged.lock().unwrap();
        acknowledged.iter().find(|other| other.id == id).cloned()
    }

    /// Reads the latest snapshot through the mount, and counts the times that it was read whole.
    fn keep_browsing(&self) -> u64 {
        let world = &self.alice.world;
        let mut whole_reads = 0;
        while self.goes_on() {
            if let Ok(latest) = world.at("mnt/latest").read_link()
                && checked_version(world, &format!("mnt/{}", latest.display())).is_some()
            {
                whole_reads += 1;
            }
            sleep(Duration::from_millis(100));
        }
        whole_reads
    }
}

#[test]
fn every_acknowledged_snapshot_restores() {
    let wanted_kills = match std::env::var("LOOKBACK_THRASH_KILLS") {
        Ok(kills) => kills.parse().unwrap(),
        Err(_) => 40,
    };
    let world = World::new();
    let alice = world.device("alice");
    // The quota is small enough that released packs are freed while others are at work.
    let mut bob = world.friend(&alice, "--quota 48MiB --max-snapshots 100000");
    let mount = alice.start(&format!("mount mnt --from {}", bob.url));
    let thrash = Thrash {
        alice,
        url: bob.url.clone(),
        wanted_kills,
        kills: AtomicU64::new(0),
        acknowledged: Mutex::default(),
        doomed: Mutex::default(),
        restored: AtomicU64::new(0),
    };

    let whole_reads = std::thread::scope(|scope| {
        let workers = [
            scope.spawn(|| thrash.keep_backing_up(1)),
            scope.spawn(|| thrash.keep_backing_up(2)),
            scope.spawn(|| thrash.keep_deleting()),
        ];
        let browser = scope.spawn(|| thrash.keep_browsing());
        let mut dice = Dice(0);
        while thrash.goes_on() {
            sleep(Duration::from_millis(200 + dice.below(900) as u64));
            bob.restart();
            let one_has_ended =
                workers.iter().any(|worker| worker.is_finished()) || browser.is_finished();
            if one_has_ended && thrash.goes_on() {
                // It has failed, and this ends the others.
                thrash.kills.fetch_add(wanted_kills, Relaxed);
            } else {
                thrash.kills.fetch_add(1, Relaxed);
            }
        }
        browser.join().unwrap()
    });
    drop(mount);

    let acknowledged = thrash.acknowledged.lock().unwrap();
    let doomed = thrash.doomed.lock().unwrap();
    for snapshot in acknowledged.iter() {
        if !doomed.contains(&snapshot.id) {
            thrash.assert_restores(snapshot, IfOffline::Fail);
        }
    }
    thrash.alice.ok(&format!("verify --from {}", thrash.url));
    let kills = thrash.kills.load(Relaxed);
    let restored = thrash.restored.load(Relaxed);
    println!(
        "{kills} kills, {} acknowledged, {restored} restored, {} deleted, \
         {whole_reads} read through the mount",
        acknowledged.len(),
        doomed.len()
    );
    assert!(restored > 0 && whole_reads > 0);
}
