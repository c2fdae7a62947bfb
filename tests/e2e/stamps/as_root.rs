//! Sources that take root to set up: exFAT, tmpfs, bind mounts, and a disk that rots.

use std::fs;
use std::process::Command;

use crate::stamps::own_folders::saved_files;
use crate::stamps::{Mapper, Schedule, assert_each_mapped_write_is_saved};
use crate::support::device::Device;
use crate::support::files::flip_bit;
use crate::support::json::string;
use crate::support::proxy::Fate;
use crate::support::world::World;

/// A mount, which ends when this is dropped.
struct Mounted {
    world: World,
    point: String,
}

impl Mounted {
    fn at(world: &World, point: &str, what: &str) -> Self {
        world.sh(&format!("mkdir -p {point}; mount {what} {point}"));
        Self {
            world: world.clone(),
            point: point.to_owned(),
        }
    }

    /// Mounts the file `image` on `src`. Its loop device goes with the mount.
    fn image(world: &World, file_system: &str) -> Self {
        Self::at(world, "src", &format!("-t {file_system} -o loop image"))
    }

    fn new_image(world: &World, mkfs: &str, file_system: &str) -> Self {
        world.sh(&format!("truncate -s 16M image; {mkfs} image"));
        Self::image(world, file_system)
    }

    fn new_exfat(world: &World) -> Self {
        Self::new_image(world, "mkfs.exfat", "exfat-fuse")
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        let point = self.world.at(&self.point);
        let _ = Command::new("umount").arg(point).status();
    }
}

const SOUND: &str = "a letter that nobody has opened for years";

/// A device, with a source on ext4 that has a letter in it.
fn disk_with_a_letter(world: &World) -> (Device, Mounted) {
    let disk = Mounted::new_image(world, "mkfs.ext4 -q", "ext4");
    world.write("src/letter", SOUND);
    world.write("src/other", "sound");
    (world.device("alice"), disk)
}

/// Changes a bit of the letter behind the file system's back.
fn rot(world: &World, disk: Mounted) -> Mounted {
    drop(disk);
    let image = world.read("image");
    let mut windows = image.windows(SOUND.len());
    let offset = windows.position(|it| it == SOUND.as_bytes()).unwrap();
    flip_bit(&world.at("image"), offset as u64);
    Mounted::image(world, "ext4")
}

#[test]
#[ignore = "needs root"]
fn another_users_writes_through_a_mapping_are_saved() {
    let (world, alice) = World::with_files();
    world.write("src/db", "0000");
    assert_each_mapped_write_is_saved(&alice.unprivileged());
}

#[test]
#[ignore = "needs root"]
fn writes_through_a_mapping_are_saved_from_an_overlay() {
    let world = World::new();
    world.sh("mkdir lower");
    let _disk = Mounted::new_image(&world, "mkfs.ext4 -q", "ext4");
    world.sh("mkdir src/upper src/work");
    let layers = "-t overlay -o lowerdir=lower,upperdir=src/upper,workdir=src/work overlay";
    let _overlay = Mounted::at(&world, "src", layers);
    world.write("src/db", "0000");
    assert_each_mapped_write_is_saved(&world.device("alice"));
}

#[test]
#[ignore = "needs root"]
fn writes_through_a_mapping_on_tmpfs_are_saved_even_if_it_came_and_went_between_backups() {
    let world = World::new();
    let alice = world.device("alice");
    let _memory = Mounted::at(&world, "src", "-t tmpfs tmpfs");
    world.write("src/db", "0000");
    assert_each_mapped_write_is_saved(&alice);
    let schedule = Schedule::new(&alice);
    assert!(schedule.back_up_after(0).unchanged);

    Mapper::of(&world, "src/db").run("m[0]; m[:4] = b'LAST'");
    assert!(alice.run("diff latest").stdout.contains("db"));
    assert_eq!(schedule.back_up_after(0).silently_changed_files, 0);
    assert_eq!(alice.ok("cat latest db"), "LAST");
}

#[test]
#[ignore = "needs root"]
fn rot_is_saved_and_reported_once_and_is_not_listed_as_skipped() {
    let world = World::new();
    let (alice, disk) = disk_with_a_letter(&world);
    let first = alice.back_up("disk");
    let _disk = rot(&world, disk);
    assert_eq!(alice.json("backup")["read_files"], 0);

    let reply = alice.json_with(3, "backup --reread");
    assert_eq!(reply["read_files"], 2);
    assert_eq!(reply["silently_changed_files"], 1);
    assert_eq!(reply["problems"][0]["path"], "letter");
    assert!(string(&reply["problems"][0]["message"]).contains("rot in the source"));
    assert_eq!(alice.json("snapshots")["snapshots"][0]["skipped_files"], 0);
    assert_eq!(alice.ok(&format!("cat {first} letter")), SOUND);
    alice.assert_restores("latest", "disk", "src");
    assert_eq!(alice.json("backup --reread")["problem_count"], 0);
}

#[test]
#[ignore = "needs root"]
fn a_second_rot_within_a_week_holds_the_snapshot_that_has_that_file_sound() {
    let world = World::new();
    let (alice, disk) = disk_with_a_letter(&world);
    alice.back_up("disk");
    let disk = rot(&world, disk);
    alice.exits(3, "backup --reread");
    world.write("src/later", SOUND);
    let sound = alice.back_up("disk");
    let _disk = rot(&world, disk);
    alice.exits(3, "backup --reread");
    let alarm = &alice.json("status")["jobs"][0]["alarm"];
    assert_eq!(string(&alarm["snapshot_id"]), sound);
}

#[test]
#[ignore = "needs root"]
fn scheduled_backups_find_rot_within_a_month_and_make_one_snapshot_for_it() {
    let world = World::new();
    let (alice, disk) = disk_with_a_letter(&world);
    let schedule = Schedule::new(&alice);
    schedule.back_up_after(0);
    let _disk = rot(&world, disk);
    let mut month: Vec<_> = (0..10).map(|_| schedule.back_up_after(3)).collect();
    month.retain(|summary| !summary.unchanged);
    assert_eq!(month.len(), 1);
    assert_eq!(month[0].silently_changed_files, 1);
}

#[test]
#[ignore = "needs root"]
fn rot_that_a_killed_backup_found_is_reported_by_the_next() {
    let world = World::new();
    let (alice, disk) = disk_with_a_letter(&world);
    let bob = world.friend(&alice, "");
    alice.back_up(&bob.url);
    let _disk = rot(&world, disk);
    let (reached, at_commit) = std::sync::mpsc::channel();
    bob.proxy.rule(move |request, pass| {
        if request.is_commit() {
            let _ = reached.send(());
            return Fate::Drop;
        }
        pass(request)
    });
    let mut killed = alice.spawn("backup --reread");
    at_commit.recv().unwrap();
    killed.kill();
    bob.proxy.rule(|request, pass| pass(request));
    assert_eq!(alice.json_with(3, "backup")["silently_changed_files"], 1);
    assert_eq!(alice.json("backup")["silently_changed_files"], 0);
}

#[test]
#[ignore = "needs root"]
fn on_exfat_a_remount_makes_no_file_be_read_and_reread_finds_an_edit_that_kept_its_time() {
    let world = World::new();
    let alice = world.device("alice");
    let disk = Mounted::new_exfat(&world);
    world.sh("for i in $(seq 30); do echo AAAA >src/$i; done; touch -d 2020-01-01 src/*");
    drop(disk);
    let disk = Mounted::image(&world, "exfat-fuse");
    alice.back_up("disk");
    drop(disk);
    let _disk = Mounted::image(&world, "exfat-fuse");
    // The driver numbers files in the order in which it is asked for them.
    fs::metadata(world.at("src/9")).unwrap();
    assert_eq!(alice.json("backup")["read_files"], 0);

    world.sh("echo BBBB >src/1; echo CCCC >src/2; touch -d 2020-01-01 src/2");
    assert_eq!(alice.json("backup")["read_files"], 1);
    assert_eq!(alice.ok("cat latest 1"), "BBBB\n");
    let reply = alice.json_with(3, "backup --reread");
    assert_eq!(reply["silently_changed_files"], 1);
    assert_eq!(alice.ok("cat latest 2"), "CCCC\n");
}

#[test]
#[ignore = "needs root"]
fn on_exfat_files_of_one_size_and_time_that_trade_names_are_saved() {
    let world = World::new();
    let alice = world.device("alice");
    let _disk = Mounted::new_exfat(&world);
    world.sh("mkdir src/in; cd src/in; echo AAAA >a; echo BBBB >b; touch -d 2020-01-01 a b .");
    alice.back_up("disk");
    world.sh("cd src/in; mv a c; mv b a; mv c b");
    assert_eq!(alice.json("backup")["silently_changed_files"], 0);
    assert_eq!(alice.ok("cat latest in/a"), "BBBB\n");
    assert_eq!(alice.ok("cat latest in/b"), "AAAA\n");
}

#[test]
#[ignore = "needs root"]
fn on_exfat_edits_that_come_faster_than_its_clock_ticks_are_all_saved() {
    let world = World::new();
    let alice = world.device("alice");
    let _disk = Mounted::new_exfat(&world);
    for content in ["AAAA", "BBBB", "CCCC", "DDDD"] {
        world.write("src/file", content);
        alice.back_up("disk");
        assert_eq!(alice.ok("cat latest file"), content);
    }
}

#[test]
#[ignore = "needs root"]
fn a_store_is_left_out_where_its_disk_spells_backups_in_another_case() {
    let world = World::new();
    let alice = world.device("alice");
    let _disk = Mounted::new_exfat(&world);
    world.write("src/Backups/photo", "the user's");
    world.write("docs/letter", "text");
    alice.ok("backup docs --to src");
    alice.back_up("offsite");
    assert_eq!(saved_files(&alice), "Backups/photo");
}

#[test]
#[ignore = "needs root"]
fn own_folders_are_left_out_and_left_alone_whatever_mount_shows_them() {
    let world = World::new();
    let alice = world.device("alice");
    world.sh("mkdir -p src/store; echo text >src/letter");
    let _store = Mounted::at(&world, "disk", "--bind src/store");
    alice.back_up("disk");
    let _home = Mounted::at(&world, "src/home", "--bind alice");
    let part = format!("--bind disk/backups/{}/objects", alice.callsign());
    let _part = Mounted::at(&world, "src/packs", &part);
    alice.back_up("offsite");
    assert_eq!(saved_files(&alice), "letter");

    let _view = Mounted::at(&world, "view", "--rbind --make-rprivate src");
    alice.ok("restore latest --from offsite --into view --replace --yes");
    world.sh("umount view/home view/packs");
    assert_eq!(alice.ok("cat latest letter --from disk"), "text\n");
}
