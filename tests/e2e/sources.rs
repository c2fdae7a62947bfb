//! A source belongs to one installation, and to the mount that its folder lay on.

use std::collections::BTreeSet;

use crate::keeping::write_thirty_files;
use crate::support::device::Device;
use crate::support::json::{column, string};
use crate::support::tracer::run_until;
use crate::support::world::World;

fn sources_at(device: &Device, from: &str) -> BTreeSet<String> {
    let mut listing = device.json(&format!("snapshots --from {from}"));
    let snapshots = listing["snapshots"].as_array_mut().unwrap();
    snapshots.retain(|snapshot| snapshot["status"] == "complete");
    BTreeSet::from_iter(column(&listing["snapshots"], "source"))
}

#[test]
fn a_clone_begins_a_new_series_at_every_provider_and_rotates_out_nothing_of_the_other() {
    let (world, alpha) = World::with_files();
    for disk in ["disk", "other"] {
        alpha.ok(&format!("provider add {disk} --max-snapshots 2"));
    }
    alpha.ok("backup src");
    world.sh("cp -a alice beta");
    let beta = world.blank("beta");
    world.write("src/notes.txt", "alpha");
    let of_alpha = alpha.back_up("disk");
    world.write("src/notes.txt", "beta");
    let ran = beta.exits(0, "backup");
    assert!(ran.stderr.contains("cloned"), "{}", ran.stderr);
    for _ in 0..3 {
        assert!(!beta.exits(0, "backup").stderr.contains("cloned"));
    }
    assert!(beta.ok("status").contains(&of_alpha));
    for (disk, notes) in [("disk", "alpha"), ("other", "first draft\n")] {
        assert_eq!(
            alpha.ok(&format!("cat latest notes.txt --from {disk}")),
            notes
        );
        assert_eq!(
            beta.ok(&format!("cat latest notes.txt --from {disk}")),
            "beta"
        );
    }
    assert!(!alpha.exits(0, "backup").stderr.contains("cloned"));
    assert_eq!(sources_at(&alpha, "disk").len(), 2);
}

#[test]
fn a_data_dir_that_is_put_back_from_a_copy_can_adopt_its_own_later_snapshots() {
    let (world, alice) = World::with_files();
    alice.back_up("disk");
    let roll_back = world.checkpoint("alice");
    alice.back_up("disk");
    roll_back();
    let put_back = world.checkpoint("alice disk");
    assert_eq!(alice.json("backup")["alarm"]["cause"], "clone");
    put_back();
    alice.ok("folder add src --adopt");
    assert_eq!(alice.json("backup")["alarm"]["cause"], "adoption");
    assert_eq!(sources_at(&alice, "disk").len(), 1);
}

#[test]
fn a_backup_that_is_killed_at_any_step_is_not_taken_for_a_clone() {
    let (world, alice) = World::with_files();
    alice.back_up("disk");
    let reset = world.checkpoint("alice disk");
    for step in 0.. {
        reset();
        let ended = run_until(&alice, "backup", step, |_| {});
        assert!(alice.json("backup")["alarm"].is_null(), "step {step}");
        if ended.is_some() {
            assert!(step > 20);
            return;
        }
    }
}

#[test]
fn neither_deleted_snapshots_nor_a_lost_record_nor_a_provider_long_away_make_a_clone() {
    let (world, alice) = World::with_files();
    alice.back_up("other");
    let ids: Vec<String> = (0..20).map(|_| alice.back_up("disk")).collect();
    for id in &ids[1..] {
        alice.ok(&format!("delete {id} --from disk"));
    }
    for lost in ["nothing", "sources", "providers/*/*[0-9a-f].json"] {
        world.sh(&format!("rm -rf alice/data/backup-config/{lost}"));
        for disk in ["disk", "other"] {
            alice.back_up(disk);
            assert_eq!(sources_at(&alice, disk).len(), 1, "{lost}");
        }
    }
}

#[test]
fn adopting_holds_the_lost_machines_last_snapshot_at_each_provider_once() {
    let world = World::new();
    let lost = world.device("lost");
    write_thirty_files(&world, 0);
    let mut last = Vec::new();
    for disk in ["disk", "other"] {
        lost.ok(&format!("provider add {disk} --max-snapshots 2"));
        last.push((disk, lost.back_up(disk)));
    }
    let new = lost.replacement("new");
    new.ok("folder add src --to disk --to other --adopt");
    for (disk, id) in &last {
        let backup = format!("backup --to {disk}");
        assert_eq!(string(&new.json(&backup)["alarm"]["snapshot_id"]), *id);
        assert!(new.json(&backup)["alarm"].is_null());
        assert!(new.ids(disk).contains(id));
    }
    new.ok("status");
    assert_eq!(lost.json("backup --to disk")["alarm"]["cause"], "clone");
}

#[test]
fn a_folder_that_moves_keeps_its_series() {
    let (world, alice) = World::with_files();
    world.write("work/plan", "a plan");
    alice.back_up("disk");
    alice.ok("backup work");
    world.sh("mv src moved");
    alice.fails("folder move src mistyped", "source_missing");
    alice.fails("folder move src work", "conflict");
    alice.fails("folder move moved src", "not_found");
    alice.ok("folder move src moved");
    assert_eq!(alice.json("backup moved")["read_files"], 0);
    assert_eq!(sources_at(&alice, "disk").len(), 2);
    assert_eq!(alice.json("status")["jobs"].as_array().unwrap().len(), 2);
}

#[test]
fn a_path_that_changes_with_each_run_is_one_source_under_its_name() {
    let (world, alice) = World::with_files();
    alice.ok("provider add disk --max-snapshots 2");
    for day in 1..=3 {
        world.sh(&format!("echo {day} >src/day; cp -a src snap-{day}"));
        alice.ok(&format!("backup snap-{day} --as home"));
        world.sh(&format!("rm -r snap-{day}"));
    }
    alice.fails("backup snap-4 --as home", "source_missing");
    alice.fails("backup src --as a/b", "invalid_input");
    assert_eq!(alice.ids("disk").len(), 2);
    assert_eq!(alice.ok("cat latest day --source home"), "3\n");
    assert_eq!(alice.json("status")["jobs"].as_array().unwrap().len(), 1);
}

mod as_root {
    use std::process::Command;

    use super::*;

    /// Unmounts what a test has left mounted.
    struct Mounted<'a>(&'a World, &'static str);

    impl Drop for Mounted<'_> {
        fn drop(&mut self) {
            let _ = Command::new("umount")
                .arg("-ql")
                .arg(self.0.at(self.1))
                .status();
        }
    }

    /// Shows the thirty files at `point`.
    fn plug<'a>(world: &'a World, point: &'static str) -> Mounted<'a> {
        write_thirty_files(world, 0);
        world.sh(&format!(
            "mv src real; mkdir -p {point}; mount --bind real {point}"
        ));
        Mounted(world, point)
    }

    #[test]
    #[ignore = "needs root"]
    fn a_folder_whose_disk_is_gone_is_refused_before_its_command_whatever_lies_beneath() {
        let world = World::new();
        let alice = world.device("alice");
        let mounted = plug(&world, "src");
        alice.ok("folder add src --to disk --before 'echo dump >>src/dump'");
        alice.ok("backup");
        drop(mounted);
        world.write("src/stray", "left here");
        for to in ["disk", "other"] {
            alice.fails_saying(
                &format!("backup --to {to}"),
                "source_missing",
                "folder move",
            );
        }
        assert_eq!(world.names("src"), ["stray"]);
        alice.ok("folder move src src");
        assert_eq!(alice.json("backup --to disk")["alarm"]["cause"], "ruin");
    }

    #[test]
    #[ignore = "needs root"]
    fn a_command_may_mount_the_disk_but_one_that_fails_to_makes_no_backup() {
        let world = World::new();
        let alice = world.device("alice");
        let _mounted = plug(&world, "src");
        world.sh("umount src; echo here >src/stray");
        let commands = "--before 'mount --bind real src || true' --after 'umount src'";
        alice.ok(&format!("folder add src --to disk {commands}"));
        for _ in 0..2 {
            assert_eq!(alice.json("backup")["total_files"], 30);
        }
        world.sh("mv real away");
        alice.fails("backup", "source_missing");
    }

    #[test]
    #[ignore = "needs root"]
    fn the_files_of_a_disk_inside_a_folder_are_carried_forward_past_a_stray_file() {
        let world = World::new();
        let alice = world.device("alice");
        let mounted = plug(&world, "src/usb");
        world.write("src/top", "always here");
        alice.back_up("disk");
        drop(mounted);
        world.write("src/usb/stray", "left here");
        assert_eq!(alice.json_with(3, "backup")["total_files"], 31);
        alice.ok("folder move src src");
        assert_eq!(alice.json("backup")["total_files"], 2);
    }

    #[test]
    #[ignore = "needs root"]
    fn a_disk_that_is_unmounted_during_a_backup_fails_it() {
        for point in ["src", "src/usb"] {
            let world = World::new();
            let alice = world.device("alice");
            let bob = world.friend(&alice, "");
            let _mounted = plug(&world, point);
            let unmounter = world.clone();
            bob.proxy.rule(move |request, pass_on| {
                if request.line.starts_with("PUT") {
                    unmounter.sh(&format!("umount -ql {point} || true"));
                }
                pass_on(request)
            });
            alice.fails(&format!("backup src --to {}", bob.url), "source_missing");
        }
    }
}
