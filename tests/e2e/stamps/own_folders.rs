//! Only what is lookback's own is left out of a backup, and kept from a restore.

use crate::support::device::Device;
use crate::support::world::{World, unique};

/// The files in the latest snapshot at `offsite`, on one line.
pub(super) fn saved_files(alice: &Device) -> String {
    let into = unique("out");
    alice.ok(&format!("restore latest --from offsite --into {into}"));
    let list = format!("cd {into}; find * -type f | LC_ALL=C sort | xargs");
    alice.world.sh(&list).trim().to_owned()
}

#[test]
fn the_users_files_beside_a_stores_entries_are_saved_and_no_clients_folder_is() {
    let (world, alice) = World::with_files();
    for path in [
        ".notes",
        ".tmp-mine",
        "2024/config.json",
        "ROUTER/objects/1",
        "app/config.json",
        "PHONE/1.jpg",
        "a.git/objects/1",
    ] {
        world.write(format!("nas/backups/{path}"), "the user's");
    }
    alice.back_up("nas");
    world.device("bob").back_up("nas");
    alice.ok("backup nas --to offsite");
    assert_eq!(
        saved_files(&alice),
        "backups/.notes backups/.tmp-mine backups/2024/config.json backups/PHONE/1.jpg \
         backups/ROUTER/objects/1 backups/a.git/objects/1 backups/app/config.json"
    );
}

#[test]
fn the_users_files_come_back_into_a_backups_folder_in_which_only_the_store_is_left() {
    let (world, alice) = World::with_files();
    world.write("nas/backups/phone/1.jpg", "photo");
    alice.back_up("nas");
    alice.ok("backup nas --to offsite");
    for how in ["", "--replace --yes"] {
        world.sh("rm -r nas/backups/phone");
        alice.ok(&format!("restore latest --from offsite --into nas {how}"));
        assert_eq!(world.text("nas/backups/phone/1.jpg"), "photo");
        alice.assert_restores("latest", "nas", "src");
    }
}

#[test]
fn a_store_is_saved_where_it_is_the_very_folder_to_back_up() {
    let (_world, alice) = World::with_files();
    alice.back_up("disk");
    alice.ok("backup disk --to offsite");
    assert!(saved_files(&alice).contains("manifest.json"));
}
