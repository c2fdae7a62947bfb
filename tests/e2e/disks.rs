//! Disks that move, are swapped, are copied, or are plugged in while the agent runs. A renamed folder
//! stands for a disk that is mounted elsewhere, except in the tests that need root.

mod look_alikes;

use std::fs;

use serde_json::Value;

use crate::support::device::Device;
use crate::support::json::{column, string};
use crate::support::world::World;

/// The callsigns of the providers.
fn providers(device: &Device) -> Vec<String> {
    let folder = device.data_dir().join("backup-config/providers");
    device.world.names(folder)
}

/// The condition of each job, in the order of the providers. `status` must exit with `code`.
#[track_caller]
fn conditions(device: &Device, code: i32) -> Vec<String> {
    column(&device.json_with(code, "status")["jobs"], "condition")
}

/// Runs a plain backup, which must go to one provider and find nothing wrong.
#[track_caller]
fn plain_backup(device: &Device) -> Value {
    let ran = device.exits(0, "--json backup src");
    assert!(!ran.stderr.contains("lost"), "{}", ran.stderr);
    serde_json::from_str(&ran.stdout).unwrap()
}

/// Unplugs the disk at `usb`, calling it `out`, and plugs `next` in there.
fn swap(world: &World, out: &str, next: &str) {
    world.sh(&format!("mv usb {out}; mkdir -p {next}; mv {next} usb"));
}

fn id_of(world: &World, store: &str) -> String {
    string(&world.json(format!("{store}/backups/id.json"))["store_id"])
}

fn remove_id(world: &World, store: &str) {
    world.sh(&format!("rm {store}/backups/*id.json"));
}

/// Leaves a provider's config as the first release would have.
fn forget_id(device: &Device, callsign: &str) {
    let path = format!("backup-config/providers/{callsign}/config.json");
    let path = device.data_dir().join(path);
    let mut config = device.world.json(&path);
    config.as_object_mut().unwrap().remove("disk");
    device.world.write(path, config.to_string());
}

/// Makes a job's last success years old.
fn age(device: &Device, callsign: &str) {
    let folder = device.data_dir().join("backup-config/providers");
    let folder = folder.join(callsign);
    for name in device.world.names(&folder) {
        if name.ends_with(".json") && name != "config.json" {
            let mut record = device.world.json(folder.join(&name));
            record.as_object_mut().unwrap().remove("checksum");
            record["last_success"] = "2020-01-01T00:00:00Z".into();
            device.world.write(folder.join(&name), record.to_string());
        }
    }
}

/// DISK is unplugged and called `a`. DISK-2 is at `usb`, with a later backup.
fn two_disks_in_turn() -> (World, Device) {
    let (world, alice) = World::with_files();
    alice.back_up("usb");
    world.sh("cp -a src first");
    swap(&world, "a", "b");
    alice.ok("provider add usb");
    world.write("src/notes.txt", "second draft\n");
    assert_eq!(plain_backup(&alice)["provider"], "DISK-2");
    (world, alice)
}

#[test]
fn two_disks_used_in_turn_at_one_path_both_restore_and_neither_is_called_damaged() {
    let (world, alice) = two_disks_in_turn();
    swap(&world, "b", "a");
    let restored = alice.exits(0, "restore latest --into out");
    assert!(!restored.stderr.contains("warning"), "{}", restored.stderr);
    assert!(restored.stderr.contains("DISK-2"), "{}", restored.stderr);
    world.assert_same("first", "out");
    let said = "DISK-2 is not plugged in; the disk at";
    alice.fails_saying("snapshots --from DISK-2", "target_missing", said);
    alice.fails_saying("backup src --to DISK-2", "target_missing", said);

    let backup = plain_backup(&alice);
    assert_eq!(backup["provider"], "DISK");
    assert_eq!(backup["read_files"], 1, "each disk has a cache of its own");
    alice.ok(&format!("hold {}", string(&backup["snapshot_id"])));
    assert_eq!(conditions(&alice, 0), ["ok", "away"]);
    swap(&world, "a", "b");
    alice.assert_restores("latest", "usb", "src");
    alice.ok("verify --from usb");
}

#[test]
fn disks_used_in_turn_are_healthy_for_as_long_as_one_of_them_is_recent() {
    let (_world, alice) = two_disks_in_turn();
    age(&alice, "DISK");
    assert_eq!(conditions(&alice, 0), ["away", "ok"]);
    age(&alice, "DISK-2");
    assert_eq!(conditions(&alice, 1), ["overdue", "overdue"]);
}

#[test]
fn disks_with_paths_of_their_own_take_turns_only_if_they_were_not_plugged_in_together() {
    let (world, alice) = World::with_files();
    alice.back_up("left");
    world.sh("mv left unplugged");
    alice.back_up("right");
    assert_eq!(plain_backup(&alice)["provider"], "DISK-2");
    age(&alice, "DISK");
    assert_eq!(conditions(&alice, 0), ["away", "ok"]);

    world.sh("mv unplugged left");
    alice.ok("backup src");
    world.sh("mv left unplugged");
    alice.exits(1, "backup src");
    age(&alice, "DISK");
    assert_eq!(conditions(&alice, 1), ["overdue", "ok"]);
}

#[test]
fn disks_that_once_shared_a_path_and_are_now_plugged_in_together_are_each_missed() {
    let (world, alice) = two_disks_in_turn();
    alice.back_up("a");
    world.sh("mv a dead");
    alice.exits(1, "backup src");
    age(&alice, "DISK");
    assert_eq!(conditions(&alice, 1), ["overdue", "ok"]);
}

#[test]
fn a_disk_that_is_added_beside_another_does_not_hide_its_death() {
    let (world, alice) = World::with_files();
    alice.back_up("left");
    alice.back_up("right");
    world.sh("mv left dead");
    alice.exits(1, "backup src");
    age(&alice, "DISK");
    assert_eq!(conditions(&alice, 1), ["overdue", "ok"]);
}

#[test]
fn a_disk_with_a_long_interval_stands_in_only_for_as_long_as_the_absent_ones_allows() {
    let (_world, alice) = two_disks_in_turn();
    alice.ok("provider set DISK-2 --interval-days 30000");
    age(&alice, "DISK");
    age(&alice, "DISK-2");
    assert_eq!(conditions(&alice, 1), ["overdue", "ok"]);
}

#[test]
fn the_store_in_the_data_dir_never_stands_in_for_a_disk() {
    let (world, alice) = World::with_files();
    alice.ok("backup src");
    alice.back_up("usb");
    world.sh("mv usb unplugged");
    alice.exits(1, "backup src");
    age(&alice, "DISK");
    assert_eq!(conditions(&alice, 1), ["overdue", "ok"]);
}

#[test]
fn a_folder_that_is_added_while_a_disk_is_away_goes_to_that_disk_too() {
    let (world, alice) = two_disks_in_turn();
    world.write("more/file", "more");
    alice.ok("folder add more");
    alice.ok("backup more");
    alice.fails("backup more --to DISK", "target_missing");
    assert_eq!(conditions(&alice, 0)[2..], ["away", "ok"]);
    swap(&world, "b", "a");
    assert_eq!(alice.json("backup more")["provider"], "DISK");
}

#[test]
fn a_disk_at_another_path_is_the_same_provider_and_keeps_its_cache() {
    let (world, alice) = World::with_files();
    alice.back_up("usb");
    alice.back_up("usb");
    world.sh("mv usb usb1; mkdir usb");
    alice.fails("backup src", "target_missing");
    alice.ok("provider set usb1 --max-snapshots 40");
    let backup = alice.json("backup src --to usb1");
    assert_eq!(backup["provider"], "DISK");
    assert_eq!(backup["read_files"], 0);
    alice.fails("backup src --to usb", "target_missing");
    assert!(world.names("usb").is_empty());

    world.sh("rmdir usb; mv usb1 usb");
    assert_eq!(plain_backup(&alice)["provider"], "DISK");
    assert_eq!(providers(&alice), ["DISK"]);
    assert_eq!(conditions(&alice, 0), ["ok"]);
}

#[test]
fn a_released_store_gains_an_id_at_its_next_backup_and_not_by_being_read() {
    let (world, alice) = World::with_files();
    alice.back_up("usb");
    remove_id(&world, "usb");
    forget_id(&alice, "DISK");
    for line in ["snapshots", "verify", "provider list", "status"] {
        alice.ok(line);
    }
    assert!(!world.at("usb/backups/id.json").exists());
    assert_eq!(plain_backup(&alice)["provider"], "DISK");
    assert_eq!(id_of(&world, "usb").len(), 32);
}

#[test]
fn released_disks_that_shared_one_provider_become_two_with_the_same_folders_and_interval() {
    let (world, alice) = World::with_files();
    alice.back_up("usb");
    alice.ok("provider set DISK --every 6h");
    world.sh("cp -a usb b");
    remove_id(&world, "b");
    alice.back_up("usb");
    swap(&world, "a", "b");
    alice.ok("restore latest --into out");
    assert_eq!(providers(&alice), ["DISK"]);

    assert_eq!(plain_backup(&alice)["provider"], "DISK-2");
    assert_ne!(id_of(&world, "usb"), id_of(&world, "a"));
    let jobs = &alice.json("status")["jobs"];
    assert_eq!(jobs[1]["interval_seconds"], 6 * 3600);
    swap(&world, "b", "a");
    assert_eq!(plain_backup(&alice)["provider"], "DISK");
}

/// As the first release left them: DISK at `old` takes `src`, and DISK-2 at `new` takes `more`.
/// `between` is the script that runs before the second is first used.
fn two_released_providers(world: &World, alice: &Device, between: &str) {
    world.write("more/file", "more");
    alice.back_up("old");
    remove_id(world, "old");
    forget_id(alice, "DISK");
    world.sh(between);
    // Its job records are hidden, since the first release knew no disk by its last backup.
    let records = "alice/data/backup-config/providers/DISK";
    world.sh(&format!(
        "mv {records} aside; mkdir {records}; cp aside/config.json {records}"
    ));
    alice.ok("backup more --to new");
    world.sh(&format!("rm -r {records}; mv aside {records}"));
    remove_id(world, "new");
    forget_id(alice, "DISK-2");
    assert_eq!(providers(alice), ["DISK", "DISK-2"]);
}

#[test]
fn two_providers_that_prove_to_be_one_disk_become_one() {
    for (line, kept) in [("src", "DISK"), ("more", "DISK-2")] {
        let (world, alice) = World::with_files();
        two_released_providers(&world, &alice, "mv old new");
        alice.ok(&format!("backup {line}"));
        assert_eq!(providers(&alice), [kept]);
        assert_eq!(conditions(&alice, 0), ["ok", "ok"]);
        for name in ["DISK", "DISK-2"] {
            let backup = alice.json(&format!("backup src --to {name}"));
            assert_eq!(backup["provider"], kept);
            assert!(!world.at(name).exists());
        }
    }
}

#[test]
fn a_disk_at_the_path_of_a_released_one_is_not_taken_for_it() {
    let (world, alice) = World::with_files();
    two_released_providers(&world, &alice, "true");
    plain_backup(&alice);
    world.sh("mv new unplugged; mv old new");
    assert_eq!(plain_backup(&alice)["provider"], "DISK");
    alice.fails("backup more", "target_missing");
    world.sh("mv new old; mv unplugged new");
    assert_eq!(alice.json("backup more")["provider"], "DISK-2");
}

#[test]
fn a_copy_of_a_store_is_another_disk() {
    let (world, alice) = World::with_files();
    alice.back_up("usb");
    let id = id_of(&world, "usb");
    world.sh("cp -a usb copy; cp -a src first");
    world.write("src/notes.txt", "second draft\n");
    alice.back_up("usb");
    alice.assert_restores("latest", "copy", "first");
    assert_eq!(id_of(&world, "copy"), id);

    assert_eq!(alice.json("backup src --to copy")["provider"], "DISK-2");
    assert_eq!(id_of(&world, "usb"), id);
    assert_ne!(id_of(&world, "copy"), id);
    assert_eq!(conditions(&alice, 0), ["ok", "ok"]);
}

#[test]
fn a_damaged_id_is_mended_and_a_lost_one_costs_nothing() {
    let (world, alice) = World::with_files();
    alice.back_up("usb");
    let id = id_of(&world, "usb");
    world.write("usb/backups/id.json", "rot");
    plain_backup(&alice);
    assert_eq!(id_of(&world, "usb"), id);

    remove_id(&world, "usb");
    alice.assert_restores("latest", "DISK", "src");
    plain_backup(&alice);
    assert_eq!(providers(&alice), ["DISK"]);
}

#[test]
fn a_disk_that_is_swapped_during_a_backup_gets_nothing_that_was_meant_for_the_other() {
    let (world, alice) = two_disks_in_turn();
    let before = alice.ids("a");
    alice.ok("folder add src --before 'mv usb b; mv a usb'");
    alice.fails_saying("backup src", "target_missing", "swapped");
    assert_eq!(alice.ids("usb"), before);
    assert!(world.at("b").exists());
}

#[test]
fn a_copied_or_moved_data_dir_uses_its_own_store() {
    let (world, alice) = World::with_files();
    alice.ok("backup src");
    let before = alice.ids("LOCAL");
    world.sh("cp -a alice clone");
    let clone = world.blank("clone");
    assert_eq!(plain_backup(&clone)["provider"], "LOCAL");
    assert_eq!(alice.ids("LOCAL"), before);
    assert_eq!(clone.ids("LOCAL").len(), 2);

    fs::rename(world.at("alice"), world.at("moved")).unwrap();
    let moved = world.blank("moved");
    moved.assert_restores("latest", "LOCAL", "src");
    assert_eq!(plain_backup(&moved)["provider"], "LOCAL");
    assert_eq!(moved.json("status")["jobs"][0]["in_data_dir"], true);
    assert!(!world.at("alice").exists());
}

mod as_root {
    use std::process::Command;

    use lookback_core::{Client, Clock};

    use super::*;
    use crate::support::daemon::Daemon;
    use crate::support::waiting::eventually;

    /// A mount namespace with an empty `/mnt` of its own. It lasts as long as its process.
    struct Machine {
        world: World,
        process: Daemon,
    }

    impl Machine {
        fn new(world: &World) -> Self {
            let script = "mount -t tmpfs none /mnt && echo '{}' && exec sleep 600";
            let mut command = Command::new("unshare");
            command.args(["--mount", "--propagation", "private", "sh", "-c", script]);
            let mut process = Daemon::spawn(world, command);
            process.next_json();
            Self {
                world: world.clone(),
                process,
            }
        }

        fn prefix(&self) -> String {
            let pid = self.process.child.id();
            let home = self.world.at("");
            format!("nsenter --mount --target {pid} --wd={}", home.display())
        }

        fn plug(&self, disk: &str, point: &str) {
            let disk = self.world.at(disk);
            fs::create_dir_all(&disk).unwrap();
            let mount = format!("mount --mkdir --bind {} {point}", disk.display());
            self.world.sh(&format!("{} {mount}", self.prefix()));
        }

        fn unplug(&self, point: &str) {
            self.world.sh(&format!("{} umount {point}", self.prefix()));
        }
    }

    #[test]
    #[ignore = "needs root"]
    fn a_disk_is_found_at_a_new_mount_point_by_its_machine_and_by_a_new_one() {
        let (world, alice) = World::with_files();
        let machine = Machine::new(&world);
        let alice = alice.under(&machine.prefix());
        machine.plug("disk", "/mnt/usb");
        alice.back_up("/mnt/usb/store");
        let client_of = |device: &Device| {
            let data_dir = device.data_dir();
            let cache_dir = device.cache_dir();
            Client::new(&data_dir, &cache_dir, device.identity(), Clock::default())
        };
        let hints = client_of(&alice).hints().unwrap();
        machine.unplug("/mnt/usb");
        machine.plug("disk", "/mnt/me/Elements");
        assert_eq!(plain_backup(&alice)["provider"], "DISK");
        let jobs = &alice.json("status")["jobs"];
        assert_eq!(jobs[0]["place"], "/mnt/me/Elements/store");

        let new = alice.replacement("new").under(&machine.prefix());
        client_of(&new).take_hints(&hints).unwrap();
        new.ok("restore latest --into out");
        world.assert_same("src", "out");
    }

    #[test]
    #[ignore = "needs root"]
    fn a_store_on_a_bare_mount_point_does_not_stand_in_for_the_disk() {
        let (world, alice) = World::with_files();
        let machine = Machine::new(&world);
        let alice = alice.under(&machine.prefix());
        let mount = "mount --mkdir -t tmpfs none usb";
        world.sh(&format!("{} {mount}", machine.prefix()));
        alice.back_up("usb");
        machine.unplug("usb");
        alice.ok("provider add usb");
        alice.exits(1, "backup src");
        age(&alice, "DISK");
        assert_eq!(conditions(&alice, 1), ["overdue", "ok"]);
    }

    #[test]
    #[ignore = "needs root"]
    fn the_agent_backs_up_to_a_known_disk_as_soon_as_it_is_plugged_in() {
        let (world, alice) = World::with_files();
        let machine = Machine::new(&world);
        let alice = alice.under(&machine.prefix());
        machine.plug("a", "/mnt/usb");
        alice.back_up("/mnt/usb");
        machine.unplug("/mnt/usb");
        machine.plug("b", "/mnt/usb");
        alice.ok("provider add /mnt/usb");
        let agent = alice.start("agent --ui off");
        eventually("a backup and a drill of the second disk", || {
            !alice.json("status")["jobs"][1]["last_drill"].is_null()
        });

        // The first disk is not due for a day, so only its being plugged in can start this backup.
        world.write("src/notes.txt", "second draft\n");
        machine.plug("a", "/mnt/other");
        eventually("a backup to the first disk", || {
            agent.log().contains("to DISK: snapshot")
        });
        alice.assert_restores("latest", "/mnt/other", "src");
    }
}
