//! After `forget`, even the holder of the key finds neither the name nor the content in anything
//! that is stored.

use std::fs;
use std::path::Path;

use serde_json::json;

use crate::support::device::Device;
use crate::support::files::{self, Detail, noise};
use crate::support::frames;
use crate::support::json::{column, string};
use crate::support::ran::Ran;
use crate::support::waiting::eventually;
use crate::support::world::World;

pub(crate) const SECRET: &str = "what I really think of everyone";

/// Decrypts every frame and manifest in `store`, needed or not. An unfinished file counts as
/// holding anything.
pub(crate) fn holds_secret(owner: &Device, store: &str) -> bool {
    let stored = files::files_in(&owner.world.at(store));
    stored.iter().any(|path| file_holds_secret(owner, path))
}

fn file_holds_secret(owner: &Device, path: &Path) -> bool {
    let name_of = |path: &Path| path.file_name().unwrap().to_str().unwrap().to_owned();
    let bytes = fs::read(path).unwrap();
    let plain = match bytes.get(..4) {
        Some(_) if name_of(path).starts_with(".tmp") => return true,
        Some(b"LBP2") => frames::plaintext(owner, &bytes),
        Some(b"LBM2") => frames::manifest(owner, &name_of(path.parent().unwrap()), &bytes),
        _ => bytes,
    };
    files::contains(&plain, "diary") || files::contains(&plain, SECRET)
}

#[test]
fn nothing_is_left_on_any_provider_and_all_else_is_as_it_was() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "--max-snapshots 2");
    world.write("src/film", noise(4, 30 << 20));
    for day in 0..4 {
        world.write("src/diary/today.txt", format!("{SECRET} on day {day}"));
        world.write(
            "src/diary/tape",
            [noise(day + 50, 700_000), SECRET.into()].concat(),
        );
        world.write("src/notes.txt", format!("day {day}"));
        alice.back_up(&bob.url);
        alice.back_up("disk");
    }
    let ids = [alice.ids(&bob.url), alice.ids("disk")];
    let _mount = alice.start(&format!("mount mnt --from {}", bob.url));
    assert!(world.text("mnt/latest/diary/today.txt").contains(SECRET));

    let before = files::describe(&world.at("disk"), Detail::Content);
    assert_eq!(
        alice.json("forget diary --dry-run")["providers"][0]["snapshots"],
        json!(ids[1])
    );
    alice.fails("forget diary", "cancelled");
    files::assert_same(
        &before,
        &files::describe(&world.at("disk"), Detail::Content),
    );
    assert!(holds_secret(&alice, "disk") && holds_secret(&alice, "bob"));

    alice.ok(&format!(
        "forget '{}' --yes --exclude",
        world.at("src/diary").display()
    ));
    assert!(!holds_secret(&alice, "disk") && !holds_secret(&alice, "bob"));
    assert!(!alice.cache_dir().join("sources").exists());
    assert_eq!([alice.ids(&bob.url), alice.ids("disk")], ids);
    eventually("the mount drops it", || {
        !world.at("mnt/latest/diary").exists()
    });
    assert_eq!(
        alice.ok(&format!("cat {} notes.txt --from disk", ids[1][3])),
        "day 0"
    );
    alice.ok("verify --from disk");

    let next = alice.json("backup src --to disk");
    assert!(
        next["total_files"] == 4 && next["uploaded_bytes"].as_u64().unwrap() < 20_000,
        "{next}"
    );
    world.sh("rm -r src/diary");
    alice.assert_restores("latest", &bob.url, "src");
}

#[test]
fn what_only_expired_snapshots_held_is_erased_too() {
    let (world, alice) = World::with_files();
    alice.ok("provider add disk --max-snapshots 1");
    world.write("src/diary.txt", SECRET);
    alice.back_up("disk");
    world.sh("rm src/diary.txt");
    alice.back_up("disk");
    assert!(holds_secret(&alice, "disk"));
    let report = alice.ok("forget diary.txt --yes");
    assert!(report.contains("in no snapshot"));
    assert!(!holds_secret(&alice, "disk"));
    alice.assert_restores("latest", "disk", "src");
}

#[test]
fn it_works_in_a_full_quota() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "--quota 16MiB");
    for number in 0..130 {
        world.write(format!("src/{number}"), noise(number + 10, 100_000));
        world.write(format!("src/{number}.diary"), format!("{SECRET} {number}"));
    }
    alice.back_up(&bob.url);
    let paths: String = (0..130).map(|number| format!(" {number}.diary")).collect();
    alice.ok(&format!("forget --yes{paths}"));
    assert!(!holds_secret(&alice, "bob"));
    world.sh("rm src/*.diary");
    alice.assert_restores("latest", &bob.url, "src");
}

#[test]
fn it_names_copies_and_the_providers_that_it_could_not_clear() {
    let (world, alice) = World::with_files();
    world.sh("echo same >src/diary.txt; ln src/diary.txt src/photos/copy.txt");
    let bob = world.friend(&alice, "--append-only");
    for target in ["disk", "usb", &bob.url] {
        alice.back_up(target);
    }
    world.sh("mv usb unplugged; rm src/diary.txt");
    let providers = alice.json_with(3, "forget diary.txt --yes")["providers"].clone();
    assert_eq!(providers[0]["erased"], true);
    assert_eq!(providers[0]["same_content"], json!(["photos/copy.txt"]));
    assert_eq!(
        column(&json!(providers.as_array().unwrap()[1..]), "error"),
        ["target_missing", "append_only"]
    );
    alice.assert_restores("latest", "disk", "src");
    alice.fails("forget . --yes --from disk", "invalid_input");
    world
        .device("stranger")
        .fails("forget notes.txt --yes --from disk", "auth_failed");
}

#[test]
fn a_format_1_snapshot_loses_the_blob_and_damage_stops_a_rewrite() {
    let (world, alice) = World::with_files();
    alice.ok("backup src --to flat --format geogram");
    alice.ok("forget photos/beach.jpg --yes");
    assert!(files::bytes_in(&world.at("flat")) < 20_000);
    assert_eq!(alice.json("verify")["files"], 2);

    alice.back_up("disk");
    files::damage_beyond_repair(&files::packs_in(&world.at("disk"))[0], 300_000);
    alice.fails("forget notes.txt --yes --from disk", "decryption_failed");
    assert_eq!(
        alice.ok("cat latest notes.txt --from disk"),
        "first draft\n"
    );
}

#[test]
fn a_full_path_counts_through_a_link_and_a_source_keeps_its_excludes_to_itself() {
    let (world, alice) = World::with_files();
    world.sh("mkdir other; echo mine >other/notes.txt; ln -s src link");
    alice.back_up("disk");
    alice.ok("backup other --to disk");
    let elsewhere = world.at("elsewhere/notes.txt");
    alice.fails(
        &format!("forget '{}' --yes", elsewhere.display()),
        "not_found",
    );
    alice.fails(
        "forget notes.txt --source typo --yes --exclude",
        "ambiguous_source",
    );
    alice.ok(&format!(
        "forget '{}' --yes",
        world.at("link/photos").display()
    ));
    alice.fails("ls latest photos --source src", "not_found");

    alice.ok("forget notes.txt --source src --yes --exclude");
    let folders = alice.json("folder list")["folders"].clone();
    assert_eq!(folders[0]["exclude_patterns"], json!(["/notes.txt"]));
    assert_eq!(folders[1]["exclude_patterns"], json!([]));
    assert_eq!(alice.ok("cat latest notes.txt --source other"), "mine\n");
}

#[test]
fn a_format_1_blob_that_no_manifest_names_is_erased() {
    let (world, alice) = World::with_files();
    let id = string(&alice.json("backup src --to disk --format geogram")["snapshot_id"]);
    let stray = format!("disk/backups/{}/{id}/files/stray.enc", alice.callsign());
    world.write(&stray, "left by an interrupted upload");
    alice.ok("forget deleted.txt --yes");
    assert!(!world.at(stray).exists());
    assert_eq!(alice.json("verify")["files"], 3);
}

#[test]
fn a_path_that_starts_with_a_dot_is_from_the_current_folder() {
    let (world, alice) = World::with_files();
    world.write("src/photos/notes.txt", "captions");
    alice.back_up("disk");
    let mut forget = alice.command("forget ./notes.txt --yes");
    forget.current_dir(world.at("src/photos"));
    assert_eq!(Ran::of(&mut forget).code, 0);
    alice.fails("cat latest photos/notes.txt", "not_found");
    assert_eq!(alice.ok("cat latest notes.txt"), "first draft\n");
}

#[test]
fn damage_that_touches_no_file_does_not_block_it() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    alice.back_up(&bob.url);
    let pack = &files::packs_in(&bob.device.data_dir())[0];
    files::damage_beyond_repair(pack, pack.metadata().unwrap().len() - 100);
    bob.device.run("client scrub");
    bob.device.exits(1, "status");
    alice.ok("forget notes.txt --yes");
    alice.ok("verify");
    bob.device.ok("status");
}
