//! Looking across snapshots: `history/` and `sources/` in the mount, and the commands that need no
//! mount.

use std::fs;

use crate::support::device::Device;
use crate::support::files::noise;
use crate::support::json::{column, string};
use crate::support::world::World;

/// Three days: the notes change once, a photo is deleted, and `thing` turns from a file into a
/// folder.
fn three_days(world: &World, alice: &Device) -> [String; 3] {
    world.write("src/thing", "a file");
    let first = alice.back_up("disk");
    world.sh(
        "cd src; touch notes.txt; rm photos/beach.jpg thing; mkdir thing; echo inner >thing/inner",
    );
    let second = alice.back_up("disk");
    world.write("src/notes.txt", "second draft\n");
    let third = alice.back_up("disk");
    [first, second, third]
}

#[test]
fn the_mount_shows_each_distinct_version_and_deleted_files() {
    let (world, alice) = World::with_files();
    let [first, second, third] = three_days(&world, &alice);
    let _mount = alice.start("mount mnt");
    assert_eq!(
        world.names("mnt/history/notes.txt"),
        [format!("{first} notes.txt"), format!("{third} notes.txt")]
    );
    assert_eq!(
        world.text(format!("mnt/history/notes.txt/{first} notes.txt")),
        "first draft\n"
    );
    assert_eq!(world.names("mnt/history/photos"), ["2025", "beach.jpg"]);
    let beach = world.read(format!("mnt/history/photos/beach.jpg/{first} beach.jpg"));
    assert_eq!(beach.len(), 900_000);
    assert_eq!(
        world.names("mnt/history/thing"),
        [format!("{first} thing"), "inner".into()]
    );
    assert_eq!(
        world.text(format!("mnt/history/thing/inner/{second} inner")),
        "inner\n"
    );
}

#[test]
fn a_version_of_a_longest_name_keeps_its_extension() {
    let (world, alice) = World::with_files();
    let name = format!("{}.odt", "é".repeat(125));
    world.write(format!("src/{name}"), "long");
    let id = alice.back_up("disk");
    let _mount = alice.start("mount mnt");
    let [version] = &world.names(format!("mnt/history/{name}"))[..] else {
        panic!("there is one version")
    };
    assert!(version.len() <= 255 && !version.contains('\u{fffd}'));
    assert!(version.starts_with(&id) && version.ends_with("é.odt"));
    assert_eq!(world.text(format!("mnt/history/{name}/{version}")), "long");
}

#[test]
fn each_source_has_its_own_latest_and_history() {
    let (world, alice) = World::with_files();
    world.write("music/song.ogg", "la");
    alice.back_up("disk");
    let desktop = alice.replacement("desktop");
    let id = string(&desktop.json("backup music --to disk")["snapshot_id"]);
    let _mount = alice.start("mount mnt");
    world.assert_same("src", "mnt/latest");
    let music = world
        .names("mnt/sources")
        .into_iter()
        .find(|name| name.ends_with("-music"))
        .unwrap();
    assert_eq!(
        world.names(format!("mnt/sources/{music}")),
        [&id, "history", "latest"]
    );
    world.assert_same("music", &format!("mnt/sources/{music}/latest"));
    assert_eq!(
        world.names(format!("mnt/sources/{music}/history")),
        ["song.ogg"]
    );
}

#[test]
fn ls_cat_find_and_history_need_no_mount() {
    let (world, alice) = World::with_files();
    let [first, _, third] = three_days(&world, &alice);
    assert_eq!(
        column(
            &alice.json(&format!("ls {first} photos"))["entries"],
            "name"
        ),
        ["2025", "beach.jpg"]
    );
    assert_eq!(
        alice.ok(&format!("cat {first} ./notes.txt")),
        "first draft\n"
    );
    alice.fails("cat latest photos", "invalid_input");
    let found = &alice.json("find *.JPG")["matches"];
    assert_eq!(
        column(found, "path"),
        ["photos/2025/snow.jpg", "photos/beach.jpg"]
    );
    assert_eq!(column(found, "snapshot_id"), [&*third, &*first]);
    assert_eq!(
        column(&alice.json("history notes.txt")["versions"], "snapshot_id"),
        [third, first]
    );
    alice.fails("history never.txt", "not_found");
}

#[test]
fn diff_compares_two_snapshots_or_one_with_the_folder() {
    let (world, alice) = World::with_files();
    let [first, second, _] = three_days(&world, &alice);
    assert_eq!(
        alice.ok(&format!("diff {first} {second}")),
        "m notes.txt\nM thing/\n- photos/beach.jpg\n+ thing/inner\n"
    );
    assert_eq!(alice.ok("diff latest"), "No differences.\n");
    let notes = world.at("src/notes.txt");
    let time = notes.metadata().unwrap().modified().unwrap();
    world.write(&notes, "SECOND DRAFT\n");
    fs::File::open(notes).unwrap().set_modified(time).unwrap();
    assert_eq!(alice.ok("diff latest"), "M notes.txt\n");
}

#[test]
fn a_sample_reads_part_of_the_data() {
    let (world, alice) = World::with_files();
    for seed in 0..60 {
        world.write(format!("src/{seed}"), noise(seed + 10, 300_000));
    }
    alice.back_up("disk");
    let read = |line| alice.json(line)["bytes"].as_u64().unwrap();
    assert!((1..read("verify") / 2).contains(&read("verify --sample 5%")));
}
