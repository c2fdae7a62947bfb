//! Stores that could be taken for a known disk, and that nothing may change unless they are named.

use crate::disks::{plain_backup, providers, swap, two_disks_in_turn, two_released_providers};
use crate::support::device::Device;
use crate::support::files::{self, Detail};
use crate::support::world::World;

/// DISK is at `usb`, and has been at `before`, so that it is looked for there too.
fn disk_that_has_moved() -> (World, Device) {
    let (world, alice) = World::with_files();
    alice.back_up("before");
    world.sh("mv before usb");
    alice.back_up("usb");
    (world, alice)
}

#[test]
fn an_older_copy_of_an_absent_disk_is_not_written_to() {
    let (world, alice) = disk_that_has_moved();
    world.write("more/file", "more");
    alice.ok("backup more");
    world.sh("cp -a usb copy");
    plain_backup(&alice);
    world.sh("mv usb unplugged; mv copy before");
    let copy = || files::describe(&world.at("before"), Detail::Content);
    let untouched = copy();
    alice.fails("backup src", "target_missing");
    alice.fails("backup more --to DISK", "target_missing");
    assert!(copy() == untouched);
    assert_eq!(alice.ids("before").len(), 3);
}

#[test]
fn a_disk_whose_last_snapshot_was_rewritten_is_still_found_elsewhere() {
    let (world, alice) = disk_that_has_moved();
    alice.ok("forget notes.txt --yes");
    world.sh("mv usb before");
    assert_eq!(plain_backup(&alice)["provider"], "DISK");
}

#[test]
fn data_is_deleted_in_another_place_than_the_recorded_one_only_if_that_place_is_named() {
    let (world, alice) = disk_that_has_moved();
    world.sh("cp -a usb before; mv usb unplugged");
    let line = "provider remove DISK --delete-data --yes";
    alice.fails_saying(line, "target_missing", "before");
    assert_eq!(alice.ids("before").len(), 2);

    let removed = alice.ok("provider remove before --delete-data --yes");
    assert!(!removed.contains("usb"), "{removed}");
    assert!(providers(&alice).is_empty());
    assert_eq!(world.sh("find before -name manifest.json"), "");
    assert_eq!(alice.ids("unplugged").len(), 2);
}

#[test]
fn a_released_disk_at_the_path_of_another_released_one_is_known_by_its_last_backup() {
    let (world, alice) = World::with_files();
    two_released_providers(&world, &alice, "true");
    world.sh("mv old unplugged; mv new old");
    alice.fails("provider remove DISK --delete-data --yes", "target_missing");
    assert_eq!(alice.ids("old").len(), 1);
    assert_eq!(alice.json("backup more")["provider"], "DISK-2");
    assert_eq!(providers(&alice), ["DISK", "DISK-2"]);
}

#[test]
fn a_disk_that_was_forgotten_while_it_was_away_is_not_taken_up_again_unasked() {
    let (world, alice) = two_disks_in_turn();
    alice.ok("provider remove DISK --forget");
    swap(&world, "b", "a");
    alice.fails("backup src", "target_missing");
    assert_eq!(providers(&alice), ["DISK-2"]);
    assert_eq!(alice.ids("usb").len(), 1);

    alice.ok("provider add usb");
    assert_eq!(plain_backup(&alice)["provider"], "DISK");
}
