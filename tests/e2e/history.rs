//! Looking across snapshots: `history/` and `sources/` in the mount, and the commands that need no mount.

use std::fs;

use crate::support::world::{Device, World, column};

/// Three days: the notes change once, a photo is deleted, and `thing` turns from a file into a folder.
fn three_days() -> (World, Device, [String; 3]) {
    let (world, alice) = World::with_files();
    world.write("src/thing", "a file");
    let first = alice.back_up("disk");
    world.sh(
        "cd src; touch notes.txt; rm photos/beach.jpg thing; mkdir thing; echo inner >thing/inner",
    );
    let second = alice.back_up("disk");
    world.write("src/notes.txt", "second draft\n");
    let third = alice.back_up("disk");
    (world, alice, [first, second, third])
}

#[test]
fn the_mount_shows_each_distinct_version_and_deleted_files() {
    let (world, alice, [first, second, third]) = three_days();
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
    assert_eq!(
        world
            .read(format!("mnt/history/photos/beach.jpg/{first} beach.jpg"))
            .len(),
        900_000
    );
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
    assert!(
        version.len() <= 255
            && version.starts_with(&id)
            && version.ends_with("é.odt")
            && !version.contains('\u{fffd}')
    );
    assert_eq!(world.text(format!("mnt/history/{name}/{version}")), "long");
}

#[test]
fn each_source_has_its_own_latest_and_history() {
    let (world, alice) = World::with_files();
    world.write("music/song.ogg", "la");
    alice.back_up("disk");
    let id = alice.replacement("desktop").json("backup music --to disk")["snapshot_id"]
        .as_str()
        .unwrap()
        .to_owned();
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
    let (_world, alice, [first, _, third]) = three_days();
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
    let (world, alice, [first, second, _]) = three_days();
    assert_eq!(
        alice.ok(&format!("diff {first} {second}")),
        "m notes.txt\nM thing/\n- photos/beach.jpg\n+ thing/inner\n"
    );
    assert_eq!(alice.ok("diff latest"), "No differences.\n");
    let time = world
        .at("src/notes.txt")
        .metadata()
        .unwrap()
        .modified()
        .unwrap();
    world.write("src/notes.txt", "SECOND DRAFT\n");
    fs::File::open(world.at("src/notes.txt"))
        .unwrap()
        .set_modified(time)
        .unwrap();
    assert_eq!(alice.ok("diff latest"), "M notes.txt\n");
}

#[test]
fn a_sample_reads_part_of_the_data() {
    let (world, alice) = World::with_files();
    (0..60).for_each(|seed| {
        world.write(
            format!("src/{seed}"),
            crate::support::files::noise(seed + 10, 300_000),
        )
    });
    alice.back_up("disk");
    let read = |line| alice.json(line)["bytes"].as_u64().unwrap();
    assert!((1..read("verify") / 2).contains(&read("verify --sample 5%")));
}
