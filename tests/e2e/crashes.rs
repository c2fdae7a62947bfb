//! Kills each side before every step that changes the disk. Whatever was acknowledged restores
//! exactly, whatever is listed is whole, and running the command again finishes the job.

use std::collections::BTreeMap;
use std::sync::mpsc;

use nix::sys::signal::{Signal, kill};

use crate::forget::{SECRET, holds_secret};
use crate::repair::{remove_pack, with_a_pack_that_cannot_be_rebuilt};
use crate::support::damage::{files_below, invert, is_redundancy};
use crate::support::device::Device;
use crate::support::files::{self, noise};
use crate::support::json::string;
use crate::support::tracer::run_until;
use crate::support::waiting::eventually;
use crate::support::world::World;

/// Runs `line` once for each of its steps, from the same start, and then `check`.
fn at_every_step(name: &str, device: &Device, line: &str, reset: impl Fn(), check: impl Fn()) {
    for step in 0.. {
        reset();
        let ended = run_until(device, line, step, |_| {});
        check();
        if let Some(code) = ended {
            assert!(
                code == 0 && step > 5,
                "it ended with {code} after {step} steps"
            );
            println!("{name}: killed at each of {step} steps");
            return;
        }
    }
}

/// Two snapshots at a store that keeps two, and a changed folder: the next backup uploads, commits
/// and drops one. Each day's files are in `day-<note>`.
fn on_the_third_day(world: &World, alice: &Device, to: &str, format: &str) {
    for day in 1..=3 {
        world.write("src/notes.txt", format!("day {day}"));
        world.write("src/daily", noise(day, 300_000));
        world.sh(&format!("cp -a src day-{day}"));
        if day < 3 {
            alice.ok(&format!("backup src --to {to} --format {format}"));
        }
    }
}

/// Every listed snapshot is one of the days, whole, and the newest is day `at_least` or later.
fn check_days(world: &World, alice: &Device, from: &str, at_least: u32) {
    let snapshots = alice.json(&format!("snapshots --from {from}"))["snapshots"].clone();
    let mut days = Vec::new();
    for snapshot in snapshots.as_array().unwrap() {
        if snapshot["status"] == "in_progress" {
            continue;
        }
        let id = string(&snapshot["snapshot_id"]);
        world.sh("rm -rf out");
        alice.ok(&format!("restore {id} --from {from} --into out"));
        let day: u32 = world.text("out/notes.txt")[4..].parse().unwrap();
        world.assert_same_content(format!("day-{day}"), "out");
        days.push(day);
    }
    assert!(days[0] >= at_least, "{days:?}");
}

#[test]
fn a_backup_to_a_disk_with_its_commit_and_retention() {
    for format in ["packed", "geogram"] {
        let (world, alice) = World::with_files();
        alice.ok("provider add disk --max-snapshots 2");
        on_the_third_day(&world, &alice, "disk", format);
        let line = format!("backup --format {format}");
        let name = format!("backup as {format}");
        let reset = world.checkpoint("alice disk");
        at_every_step(&name, &alice, &line, reset, || {
            let acknowledged = world.text("traced.out").contains("complete");
            check_days(&world, &alice, "disk", if acknowledged { 3 } else { 2 });
            alice.ok(&line);
            check_days(&world, &alice, "disk", 3);
        });
    }
}

#[test]
fn a_provider_under_a_backup() {
    let (world, alice) = World::with_files();
    let mut bob = world.friend(&alice, "--max-snapshots 2");
    on_the_third_day(&world, &alice, &bob.url, "packed");
    bob.server.kill();
    let reset = world.checkpoint("alice bob");
    for step in 0.. {
        reset();
        let provider = &bob.device;
        let proxy = &bob.proxy;
        let (started, pid) = mpsc::channel();
        let survived = std::thread::scope(|scope| {
            let traced = scope.spawn(|| {
                run_until(provider, "--json serve --listen 127.0.0.1:0", step, |pid| {
                    started.send(pid).unwrap()
                })
            });
            let pid = pid.recv().unwrap();
            eventually("it starts", || world.text("traced.out").ends_with('\n'));
            proxy.retarget(world.json("traced.out")["listen"].as_str().unwrap());
            let mut backup = alice.spawn("backup");
            eventually("either ends", || {
                traced.is_finished() || backup.child.try_wait().unwrap().is_some()
            });
            let survived = !traced.is_finished();
            if survived {
                let _ = kill(pid, Signal::SIGKILL);
            }
            traced.join().unwrap();
            let server = provider.start("serve --listen 127.0.0.1:0");
            proxy.retarget(&server.url());
            let acknowledged = backup.wait() == Some(0);
            check_days(&world, &alice, &bob.url, if acknowledged { 3 } else { 2 });
            alice.ok("backup");
            check_days(&world, &alice, &bob.url, 3);
            survived
        });
        if survived {
            assert!(step > 20);
            println!("provider: killed at each of {step} steps");
            return;
        }
    }
}

#[test]
fn a_delete() {
    let (world, alice) = World::with_files();
    on_the_third_day(&world, &alice, "disk", "packed");
    let [kept, doomed] = <[String; 2]>::try_from(alice.ids("disk")).unwrap();
    let line = format!("delete {doomed}");
    let reset = world.checkpoint("alice disk");
    at_every_step("delete", &alice, &line, reset, || {
        check_days(&world, &alice, "disk", 2);
        if alice.ids("disk").contains(&doomed) {
            let report = world.text("traced.out");
            assert!(!report.contains("Deleted"), "still listed after: {report}");
            alice.ok(&line);
        } else {
            alice.fails(&line, "snapshot_not_found");
        }
        assert_eq!(alice.ids("disk"), [kept.as_str()]);
        let restore = format!("restore {doomed} --from disk --into gone");
        alice.fails(&restore, "snapshot_not_found");
        check_days(&world, &alice, "disk", 2);
    });
}

#[test]
fn a_forget() {
    let (world, alice) = World::with_files();
    world.write("src/diary.txt", SECRET);
    on_the_third_day(&world, &alice, "disk", "packed");
    world.sh("rm src/diary.txt day-*/diary.txt");
    let line = "forget diary.txt --yes";
    let reset = world.checkpoint("alice disk");
    at_every_step("forget", &alice, line, reset, || {
        let verified = alice.json("verify");
        assert_eq!(verified["snapshots"].as_array().unwrap().len(), 2);
        alice.ok(line);
        assert!(!holds_secret(&alice, "disk"));
        check_days(&world, &alice, "disk", 2);
    });
}

#[test]
fn a_scrub_that_writes_repairs_back_and_adds_parity() {
    let (world, alice) = World::with_files();
    alice.ok("backup src");
    let store = alice.data_dir().join("backups");
    let packs = files::packs_in(&store);
    let sound_files = files_below(&store);
    invert(&packs[0], 300_000, 8192);
    world.sh(&format!("rm {}.spare", packs[1].display()));
    world.sh("cd alice/data/backups/*/2*; echo >status.json; rm spare.packs; echo >manifest.json");
    let reset = world.checkpoint("alice");
    at_every_step("scrub", &alice, "client scrub", reset, || {
        world.sh("rm -rf out");
        alice.ok("restore latest --into out");
        world.assert_same("src", "out");
        alice.ok("client scrub");
        assert_eq!(alice.json("verify")["repaired"], serde_json::json!([]));
        assert!(sound_files.iter().all(|path| path.exists()));
    });
}

#[test]
fn a_repair_that_rebuilds_a_pack_or_rewrites_a_snapshot() {
    for can_be_rebuilt in [true, false] {
        let (world, alice) = World::with_files();
        let id = with_a_pack_that_cannot_be_rebuilt(&world, &alice, "disk");
        let pack = &files::packs_in(&world.at("disk"))[0];
        if can_be_rebuilt {
            files::damage_beyond_repair(pack, 100_000);
        } else {
            remove_pack(pack);
        }
        let reset = world.checkpoint("alice disk");
        at_every_step("repair", &alice, "repair --accept-loss", reset, || {
            alice.ok("repair");
            assert_eq!(alice.ids("disk"), [id.as_str()]);
            alice.assert_restores(&id, "disk", "then");
            alice.ok("status");
        });
    }
}

#[test]
fn a_repair_that_accepts_a_loss() {
    let (world, alice) = World::with_files();
    let ids = [alice.back_up("disk"), alice.back_up("disk")];
    files::damage_beyond_repair(&files::packs_in(&world.at("disk"))[0], 100_000);
    world.sh("rm src/photos/beach.jpg");
    let line = "repair --accept-loss";
    let reset = world.checkpoint("alice disk");
    at_every_step("accepting a loss", &alice, line, reset, || {
        alice.ok(line);
        alice.ok("compact");
        for id in &ids {
            world.sh("rm -rf out");
            alice.ok(&format!("restore {id} --into out"));
            world.assert_same_content("src", "out");
        }
    });
}

#[test]
fn a_restore_and_a_replace() {
    let (world, alice) = World::with_files();
    world.sh("ln src/notes.txt src/twin; ln -s notes.txt src/link");
    alice.back_up("disk");
    world.sh(
        "mkdir -p work/out/photos; echo mine >work/out/photos/beach.jpg; \
         echo also mine >work/out/extra",
    );
    let reset = world.checkpoint("work");
    for (flags, into) in [("", "work/new"), ("--replace --yes", "work/out")] {
        let line = format!("restore latest --into {into} {flags}");
        at_every_step(&format!("restore {flags}"), &alice, &line, &reset, || {
            if let Ok(content) = std::fs::read(world.at(into).join("photos/beach.jpg")) {
                assert!(content == b"mine\n" || content == noise(1, 900_000));
            }
            alice.ok(&line);
            world.assert_same("src", into);
            assert_eq!(
                world.sh("grep -rhx 'mine\\|also mine' work | sort"),
                "also mine\nmine\n"
            );
        });
    }
}

/// Two positions in a list of system calls.
#[derive(Debug)]
struct Rename {
    /// Where the file got its name.
    named_at: usize,
    /// Where its folder was next synced.
    durable_at: usize,
}

/// The last rename to each path in `store`. Every file must have been synced before its rename.
fn renames_into<'a>(store: &str, calls: &[&'a str]) -> BTreeMap<&'a str, Rename> {
    let is_sync_of =
        |call: &str, path: &str| call.contains("fsync(") && call.contains(&format!("<{path}>"));
    let mut renames = BTreeMap::new();
    for (named_at, call) in calls.iter().enumerate() {
        if !(call.contains("rename") && call.contains(store)) {
            continue;
        }
        let [_, from, _, to, ..] = call.split('"').collect::<Vec<_>>()[..] else {
            panic!("{call}")
        };
        if to.contains("/.tmp-") {
            // This is a folder on its way out.
            continue;
        }
        let (before, after) = calls.split_at(named_at);
        assert!(
            before.iter().any(|call| is_sync_of(call, from)),
            "{to} was named before it was synced"
        );
        let (folder, _) = to.rsplit_once('/').unwrap();
        let folder_synced = after.iter().position(|call| is_sync_of(call, folder));
        let durable_at = named_at + folder_synced.unwrap();
        renames.insert(
            to,
            Rename {
                named_at,
                durable_at,
            },
        );
    }
    renames
}

#[test]
#[ignore = "needs strace"]
fn each_file_is_synced_before_its_name_and_all_before_the_status_that_publishes() {
    let (world, alice) = World::with_files();
    alice
        .under("strace -f -y -qq -o trace -e trace=fsync,rename,renameat,renameat2,write")
        .back_up("disk");
    let trace = world.text("trace");
    let store = world.at("disk").display().to_string();
    let calls: Vec<&str> = trace.lines().collect();
    let reported = calls
        .iter()
        .position(|call| call.contains("write(1<"))
        .unwrap();
    let renames = renames_into(&store, &calls);
    let (_, status) = renames
        .iter()
        .find(|(path, _)| path.ends_with("/status.json"))
        .unwrap();
    let is_needed = |path: &str| {
        let parts = ["/objects/", "manifest.json", "/packs"];
        parts.iter().any(|part| path.contains(part)) && !is_redundancy(path.as_ref())
    };
    let needed: Vec<_> = renames.iter().filter(|(path, _)| is_needed(path)).collect();
    assert_eq!(needed.len(), files::packs_in(&world.at("disk")).len() + 2);
    for (path, rename) in needed {
        assert!(rename.durable_at < status.named_at, "{path}: {renames:?}");
    }
    assert!(status.durable_at < reported, "{renames:?}");
}
