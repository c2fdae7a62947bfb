//! Format 1: both dialects are read, served and written.

use std::fs;

use crate::support::files;
use crate::support::friend::Friend;
use crate::support::json::{column, string};
use crate::support::world::{World, in_tests};

#[test]
fn a_geogram_data_dir_is_read_and_served_as_it_stands() {
    let world = World::new();
    let plain = in_tests("fixtures/plain");
    let alice = world.fixture_owner("alice");
    world.sh(&format!(
        "mkdir bob; cp -r '{}' bob/data",
        in_tests("fixtures/geogram").display()
    ));
    let bob = Friend::serving(world.device("bob"), "");
    for (name, from) in [("folder", "bob/data"), ("served", &bob.url)] {
        assert_eq!(alice.ids(from), ["2025-12-12", "2025-12-09"]);
        let _mount = alice.start(&format!("mount mnt-{name} --from {from}"));
        for id in alice.ids(from) {
            world.assert_same_content(&plain, format!("mnt-{name}/snapshots/{id}"));
            alice.ok(&format!("restore {id} --from {from} --into {name}/{id}"));
            world.assert_same_content(&plain, format!("{name}/{id}"));
        }
    }
    world.write("src/new.txt", "in format 2");
    alice.back_up(&bob.url);
    assert_eq!(alice.json("verify")["files"], 9);
}

#[test]
fn a_damaged_or_swapped_blob_is_never_served() {
    let world = World::new();
    let alice = world.fixture_owner("alice");
    world.sh(&format!(
        "cp -r '{}' disk",
        in_tests("fixtures/geogram").display()
    ));
    let blobs = world.at("disk/backups/X1LQT6/2025-12-09/files");
    files::flip_bit(&blobs.join("7c68d01d.enc"), 39_000);
    fs::copy(blobs.join("da39a3ee.enc"), blobs.join("faa221d0.enc")).unwrap();
    let result = alice.json_with(3, "restore 2025-12-09 --from disk --into out");
    assert_eq!(
        column(&result["problems"], "path"),
        ["devices/X2BCDE/status.json", "fotos/verão 2025.bin"]
    );
    let _mount = alice.start("mount mnt --from disk --snapshot 2025-12-09");
    assert_eq!(
        world.sh("head -c 10 mnt/fotos/* 2>/dev/null | wc -c"),
        "0\n"
    );
}

#[test]
fn writing_lists_what_is_left_out_and_replaces_the_same_day() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    world.sh("ln -s notes.txt src/link; mkdir src/empty");
    let first = alice.json_with(3, &format!("backup src --to {} --format geogram", bob.url));
    assert_eq!(column(&first["problems"], "path"), ["empty", "link"]);
    world.sh("rm -r src/link src/empty; echo second >src/notes.txt");
    let id = string(&alice.json("backup --format geogram")["snapshot_id"]);
    assert_eq!(alice.ids(&bob.url), [&*id]);
    let blobs = world.names(format!("bob/data/backups/{}/{id}/files", alice.callsign()));
    assert_eq!(blobs.len(), 3, "{blobs:?}");
    for name in blobs {
        assert!(name.len() == 36 && name.ends_with(".enc"), "{name}");
    }
    alice.ok("restore latest --into out");
    world.assert_same_content("src", "out");
}
