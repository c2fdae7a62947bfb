//! What a store does for itself: parity, spare copies, checksums, and the account of its snapshots.

use std::fs;

use serde_json::Value;

use crate::support::damage::{files_below, invert, is_redundancy, strip_redundancy};
use crate::support::device::Device;
use crate::support::files::{self, noise};
use crate::support::world::World;

/// The path of a file in Alice's folder on the disk.
fn stored(alice: &Device, name: &str) -> String {
    format!("disk/backups/{}/{name}", alice.callsign())
}

/// Makes the store on the disk one that the first release could have written.
fn make_released(world: &World) {
    strip_redundancy(&world.at("disk"));
    for path in files_below(&world.at("disk")) {
        let Ok(Value::Object(mut fields)) = serde_json::from_slice(&world.read(&path)) else {
            continue;
        };
        for added in ["checksum", "trust", "manifest_blake3", "snapshots"] {
            fields.shift_remove(added);
        }
        world.write(path, serde_json::to_vec_pretty(&fields).unwrap());
    }
}

fn edit(world: &World, path: &str, from: &str, to: &str) {
    let text = world.text(path);
    assert!(text.contains(from), "{text}");
    world.write(path, text.replacen(from, to, 1));
}

/// Backs up `count` versions of `notes.txt`, and gives their ids, oldest first.
fn days(world: &World, alice: &Device, count: u32) -> Vec<String> {
    let mut ids = Vec::new();
    for day in 0..count {
        world.write("src/notes.txt", format!("day {day}"));
        ids.push(alice.back_up("disk"));
    }
    ids
}

fn count_redundancy(world: &World, store: &str, suffix: &str) -> usize {
    let mut all = files_below(&world.at(store));
    all.retain(|path| is_redundancy(path) && path.to_string_lossy().ends_with(suffix));
    all.len()
}

#[test]
fn a_friend_serves_reads_from_parity_and_only_a_check_writes_the_repair_back() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "--append-only");
    alice.back_up(&bob.url);
    let pack = &files::packs_in(&bob.device.data_dir())[0];
    let sound = world.read(pack);
    invert(pack, 300_000, 8192);
    alice.assert_restores("latest", &bob.url, "src");
    assert!(world.read(pack) != sound);

    let repaired = &alice.json("verify latest --sample 1%")["repaired"];
    assert_eq!(repaired.as_array().unwrap().len(), 1);
    assert!(world.read(pack) == sound);
    assert_eq!(alice.json("status")["jobs"][0]["repaired_files"], 1);
    assert!(bob.device.ok("status").contains("needed a repair"));
}

#[test]
fn a_pack_that_is_cut_short_comes_back_over_the_network_too() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    alice.back_up(&bob.url);
    for pack in files::packs_in(&bob.device.data_dir()) {
        let sound = world.read(&pack);
        world.write(&pack, &sound[..sound.len().saturating_sub(8000)]);
    }
    alice.assert_restores("latest", &bob.url, "src");
}

#[test]
fn parity_is_turned_off_and_up_and_maintenance_adds_it() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    bob.device.ok("client settings --parity off");
    bob.device.exits(2, "client settings --parity 1%");
    alice.back_up(&bob.url);
    for suffix in [".parity", ".spare", "manifest.json", "status.json"] {
        assert_eq!(count_redundancy(&world, "bob", suffix), 0, "{suffix}");
    }

    bob.device.ok("client settings --parity 20%");
    bob.device.ok("client scrub");
    for suffix in [".parity", ".spare", "manifest.json", "status.json"] {
        assert!(count_redundancy(&world, "bob", suffix) > 0, "{suffix}");
    }
    invert(
        &files::packs_in(&bob.device.data_dir())[0],
        100_000,
        150_000,
    );
    alice.assert_restores("latest", &bob.url, "src");
}

#[test]
fn parity_never_takes_the_room_that_a_backup_needs() {
    let world = World::new();
    let alice = world.device("alice");
    world.write("src/film", noise(1, 3_850_000));
    alice.ok("provider add disk --quota 4MiB --parity 50%");
    assert_eq!(alice.json("backup src")["status"], "complete");
    assert!(files::bytes_in(&world.at("disk")) < 4 << 20);
}

#[test]
fn forget_leaves_no_spare_or_parity_of_what_it_erased() {
    let (world, alice) = World::with_files();
    alice.back_up("disk");
    let mut before = files_below(&world.at(stored(&alice, "objects")));
    let orphan = stored(&alice, &format!("objects/ab/{}.spare", "ab".repeat(32)));
    world.write(&orphan, "left by a release that knew no spares");
    before.push(world.at(orphan));
    alice.ok("forget photos --yes");
    before.retain(|path| path.exists());
    assert_eq!(before, Vec::<std::path::PathBuf>::new());
    assert!(
        !world
            .at(stored(&alice, &alice.ids("disk")[0]))
            .join("spare.manifest.json")
            .exists()
    );
}

#[test]
fn a_wrong_digit_in_a_released_status_costs_nothing_and_a_backup_sets_it_right() {
    let lies = [
        ("\"format\": 2", "\"format\": 0"),
        ("\"format\"", "\"formap\""),
        ("\"sequence\": 1", "\"sequence\": 9"),
        ("\"sequence\"", "\"sequencd\""),
        ("\"generation\": 0", "\"generation\": 1"),
        ("\"source\"", "\"sourcd\""),
        ("\"complete\"", "\"partial\""),
    ];
    let (world, alice) = World::with_files();
    alice.ok("provider add disk --max-snapshots 4");
    let ids = days(&world, &alice, 3);
    make_released(&world);
    let put_back = world.checkpoint("disk alice");
    for (truth, lie) in lies {
        put_back();
        edit(
            &world,
            &stored(&alice, &format!("{}/status.json", ids[0])),
            truth,
            lie,
        );
        assert_eq!(alice.ok("cat latest notes.txt"), "day 2", "{lie}");
        world.write("src/notes.txt", "later");
        alice.back_up("disk");
        assert_eq!(
            alice.ok(&format!("cat {} notes.txt", ids[0])),
            "day 0",
            "{lie}"
        );
        alice.back_up("disk");
        let kept = alice.ids("disk");
        assert_eq!(kept[2..], [ids[2].clone(), ids[1].clone()], "{lie}");
    }
}

#[test]
fn a_wrong_digit_in_the_limit_drops_no_snapshot() {
    for has_spare in [true, false] {
        let (world, alice) = World::with_files();
        alice.ok("provider add disk --max-snapshots 9");
        days(&world, &alice, 3);
        if !has_spare {
            strip_redundancy(&world.at("disk"));
        }
        let config = stored(&alice, "config.json");
        edit(
            &world,
            &config,
            "\"max_snapshots\": 9",
            "\"max_snapshots\": 1",
        );
        days(&world, &alice, 2);
        assert_eq!(alice.ids("disk").len(), 5);

        alice.ok("provider set disk --max-snapshots 2");
        alice.back_up("disk");
        assert_eq!(alice.ids("disk").len(), 2);
    }
}

#[test]
fn a_snapshot_that_vanishes_is_reported_and_keeps_its_packs_until_it_is_back() {
    let (world, alice) = World::with_files();
    let ids = days(&world, &alice, 4);
    alice.ok(&format!("delete {}", ids[0]));
    alice.ok("verify");

    let folder = world.at(stored(&alice, &ids[1]));
    fs::rename(&folder, world.at("lost+found")).unwrap();
    alice.back_up("disk");
    alice
        .replacement("laptop")
        .fails_saying("verify --from disk", "rolled_back", &ids[1]);
    alice.fails_saying("verify", "rolled_back", &ids[1]);
    alice.exits(1, "status");

    fs::rename(world.at("lost+found"), folder).unwrap();
    assert_eq!(alice.ok(&format!("cat {} notes.txt", ids[1])), "day 1");
    alice.ok("verify");
    alice.ok("status");
}

#[test]
fn a_scrub_of_the_store_in_the_data_dir_shows_in_status() {
    let (_world, alice) = World::with_files();
    alice.ok("backup src");
    files::damage_beyond_repair(&files::packs_in(&alice.data_dir())[0], 300_000);
    alice.exits(3, "client scrub");
    assert_eq!(
        alice.json_with(1, "status")["jobs"][0]["condition"],
        "damaged"
    );
}
