//! Concurrent backups, mounts and deletes, while clients and the provider are killed at random.
//! `LOOKBACK_THRASH_KILLS` sets how long it goes on.

use std::{
    collections::BTreeSet,
    fs,
    sync::{
        Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread::sleep,
    time::Duration,
};

use crate::support::{
    files::{Dice, noise},
    world::{Device, World},
};

const FILES: u64 = 12;

/// Each version changes some of the files, and any version can be made again from its number.
fn content(version: u64, file: u64) -> Vec<u8> {
    let seed = version / (file + 1) * FILES + file;
    noise(seed, 1000 + (seed * 7919 % 600_000) as usize)
}

/// `None` if something could not be read.
fn check(world: &World, top: &str) -> Option<u64> {
    let read = |name: &str| fs::read(world.at(top).join(name)).ok();
    let version = String::from_utf8(read("version")?)
        .unwrap()
        .parse()
        .unwrap();
    for file in 0..FILES {
        assert!(
            read(&file.to_string())? == content(version, file),
            "wrong bytes in {top}/{file}"
        );
    }
    Some(version)
}

#[derive(Default)]
struct Ledger {
    acknowledged: Mutex<Vec<(String, u64)>>,
    doomed: Mutex<BTreeSet<String>>,
    kills: AtomicU64,
    restored: AtomicU64,
}

impl Ledger {
    fn assert_restores(
        &self,
        reader: &Device,
        url: &str,
        (id, version): &(String, u64),
        patient: bool,
    ) {
        reader.world.sh("rm -rf out");
        let restore = || {
            reader
                .command(&format!("restore {id} --from {url} --into out"))
                .output()
                .unwrap()
        };
        let mut ran = restore();
        while patient && String::from_utf8_lossy(&ran.stderr).contains("[provider_offline]") {
            ran = restore();
        }
        assert!(
            ran.status.success(),
            "{id}: {}",
            String::from_utf8_lossy(&ran.stderr)
        );
        assert_eq!(check(&reader.world, "out"), Some(*version));
        self.restored.fetch_add(1, Relaxed);
    }
}

#[test]
fn every_acknowledged_snapshot_restores() {
    let wanted: u64 =
        std::env::var("LOOKBACK_THRASH_KILLS").map_or(40, |kills| kills.parse().unwrap());
    let world = World::new();
    let alice = world.device("alice");
    // The quota is small enough that released packs are freed while others are at work.
    let mut bob = world.friend(&alice, "--quota 48MiB --max-snapshots 100000");
    let (url, ledger) = (bob.url.clone(), Ledger::default());
    let going = || ledger.kills.load(Relaxed) < wanted;
    let (world, url, ledger) = (&world, &url, &ledger);

    let back_up = |number: u64| {
        let (device, mut dice) = (alice.replacement(&format!("device{number}")), Dice(number));
        for version in (number << 20..).take_while(|_| going()) {
            (0..FILES).for_each(|file| {
                world.write(format!("src{number}/{file}"), content(version, file))
            });
            world.write(format!("src{number}/version"), version.to_string());
            let mut backup = device.spawn(&format!("backup src{number} --to {url}"));
            if dice.below(2) == 0 {
                sleep(Duration::from_millis(dice.below(250) as u64));
                ledger
                    .kills
                    .fetch_add(backup.child.try_wait().unwrap().is_none().into(), Relaxed);
                backup.kill();
            }
            match backup.wait() {
                Some(0) => ledger.acknowledged.lock().unwrap().push((
                    backup.next_json()["snapshot_id"].as_str().unwrap().into(),
                    version,
                )),
                Some(1) => assert!(
                    ["provider_offline", "quota_exceeded"]
                        .iter()
                        .any(|code| backup.log().contains(code)),
                    "{}",
                    backup.log()
                ),
                _ => {}
            }
        }
    };
    // Each acknowledged snapshot is restored before it is deleted, or else at the end.
    let delete = || {
        while going() {
            let listed = alice
                .command(&format!("snapshots --from {url}"))
                .output()
                .unwrap()
                .stdout;
            let listed = String::from_utf8(listed).unwrap();
            let published = listed
                .lines()
                .filter(|line| line.contains("complete") || line.contains("partial"));
            for id in published.skip(6).filter_map(|line| line.split(' ').next()) {
                let acknowledged = ledger
                    .acknowledged
                    .lock()
                    .unwrap()
                    .iter()
                    .find(|(other, _)| other == id)
                    .cloned();
                if ledger.doomed.lock().unwrap().insert(id.to_owned()) {
                    acknowledged
                        .iter()
                        .for_each(|snapshot| ledger.assert_restores(&alice, url, snapshot, true));
                }
                alice
                    .command(&format!("delete {id} --from {url}"))
                    .output()
                    .unwrap();
            }
            sleep(Duration::from_millis(50));
        }
    };
    let mount = alice.start(&format!("mount mnt --from {url}"));
    let browse = || {
        let mut whole_reads = 0;
        while going() {
            let latest = world.at("mnt/latest").read_link();
            whole_reads += latest
                .ok()
                .and_then(|target| check(world, &format!("mnt/{}", target.display())))
                .map_or(0, |_| 1);
            sleep(Duration::from_millis(100));
        }
        whole_reads
    };
    let whole_reads = std::thread::scope(|scope| {
        let workers = [
            scope.spawn(|| back_up(1)),
            scope.spawn(|| back_up(2)),
            scope.spawn(delete),
        ];
        let (browser, mut dice) = (scope.spawn(browse), Dice(0));
        while going() {
            sleep(Duration::from_millis(200 + dice.below(900) as u64));
            bob.restart();
            // One that has failed ends the others.
            let failed = workers.iter().any(|worker| worker.is_finished()) || browser.is_finished();
            ledger
                .kills
                .fetch_add(if failed && going() { wanted } else { 1 }, Relaxed);
        }
        browser.join().unwrap()
    });
    drop(mount);

    let (acknowledged, doomed) = (
        ledger.acknowledged.lock().unwrap(),
        ledger.doomed.lock().unwrap(),
    );
    acknowledged
        .iter()
        .filter(|(id, _)| !doomed.contains(id))
        .for_each(|snapshot| ledger.assert_restores(&alice, url, snapshot, false));
    alice.ok(&format!("verify --from {url}"));
    let (kills, restored) = (ledger.kills.load(Relaxed), ledger.restored.load(Relaxed));
    println!(
        "{kills} kills, {} acknowledged, {restored} restored, {} deleted, {whole_reads} read through the mount",
        acknowledged.len(),
        doomed.len()
    );
    assert!(restored > 0 && whole_reads > 0);
}
