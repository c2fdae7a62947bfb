//! Faults that take mounts or namespaces to set up.

use std::process::Command;

use nix::sys::signal::Signal;

use crate::silence::hooks::assert_watch_comes_to_rest;
use crate::silence::{NOTIFY, alert, lines, wait_until_saved};
use crate::support::daemon::Daemon;
use crate::support::waiting::eventually;
use crate::support::world::World;

#[test]
#[ignore = "needs root"]
fn a_watch_follows_a_disk_that_is_mounted_later_and_again() {
    let (world, alice) = World::with_files();
    world.sh("mv src stick; mkdir src");
    let agent = alice.start("agent src --to disk --watch --ui off");
    eventually("the empty folder is refused", || {
        agent.log().contains("has not worked")
    });
    for name in ["one", "two"] {
        world.sh(&format!(
            "echo >stick/before-{name}; mount --bind stick src"
        ));
        wait_until_saved(&alice, &format!("before-{name}"), "disk");
        world.write(format!("src/photos/{name}"), "text");
        wait_until_saved(&alice, &format!("photos/{name}"), "disk");
        world.sh("umount --lazy src");
    }
}

#[test]
#[ignore = "needs root"]
fn a_folder_with_too_many_subfolders_takes_no_watches_and_says_so_once() {
    let (world, alice) = World::with_files();
    world.sh("mkdir $(seq -f src/%g 40)");
    // A user namespace has a limit of its own, so that of the machine is left alone.
    let limit = "/proc/sys/user/max_inotify_watches";
    world.write("start", format!("echo 50 >{limit}; exec \"$@\""));
    let confined = alice.under("unshare --user --map-root-user sh start");
    let agent = confined.start(&format!("agent src --to disk --watch --ui off {NOTIFY}"));
    assert!(alert(&world, "watch").contains("fs.inotify.max_user_watches"));
    wait_until_saved(&alice, "notes.txt", "disk");
    let pid = agent.child.id();
    assert_eq!(
        world.sh(&format!(
            "cat /proc/{pid}/fdinfo/* 2>&1 | grep ^inotify || true"
        )),
        ""
    );
    alice.exits(1, "status");

    world.sh(&format!(
        "nsenter --user --preserve-credentials --target {pid} sh -c 'echo 500 >{limit}'"
    ));
    eventually("the watch works", || alice.succeeds("status"));
    world.write("src/40/new", "text");
    wait_until_saved(&alice, "40/new", "disk");
    assert_eq!(lines(&world, "alerts").len(), 1);
}

#[test]
#[ignore = "needs root"]
fn a_backup_that_hangs_is_reported_with_its_path_and_goes_on_when_that_answers() {
    let (world, alice) = World::with_files();
    // A FUSE driver that has been stopped plays a share that hangs.
    world.sh("truncate -s 16M image; mkfs.exfat image; mkdir src/share");
    let device = world.sh("losetup --find --show image");
    let mut command = Command::new("mount.exfat-fuse");
    command
        .args(["-d", device.trim()])
        .arg(world.at("src/share"));
    let driver = Daemon::spawn(&world, command);
    eventually("the share is mounted", || {
        world
            .sh("mountpoint src/share || true")
            .contains("is a mount")
    });
    world.sh(&format!(
        "losetup --detach {}; echo text >src/share/file",
        device.trim()
    ));
    driver.signal(Signal::SIGSTOP);

    let _agent = alice.start(&format!("agent src --to disk --every 1s --ui off {NOTIFY}"));
    let stuck = alert(&world, "stuck");
    assert!(
        stuck.contains("stuck at") && stuck.contains("src/share"),
        "{stuck}"
    );
    assert!(alice.exits(1, "status").stdout.contains("src/share"));
    driver.signal(Signal::SIGCONT);
    wait_until_saved(&alice, "share/file", "disk");
    eventually("all is well", || alice.succeeds("status"));
    world.sh("umount --lazy src/share");
}

#[test]
#[ignore = "needs root"]
fn commands_that_mount_and_unmount_in_a_watched_folder_set_off_no_endless_backups() {
    let (world, alice) = World::with_files();
    world.sh("mkdir src/snapshot");
    let flags =
        "--before 'mount -t tmpfs none src/snapshot; echo >>runs' --after 'umount src/snapshot'";
    assert_watch_comes_to_rest(&alice, flags);
}

/// Mounts a FUSE file system that never answers, for as long as its process lives.
fn hang(world: &World, point: &str) -> Daemon {
    let script = "exec 3<>/dev/fuse; \
                  mount -i -t fuse -o fd=3,rootmode=40000,user_id=0,group_id=0 --no-canonicalize hang \"$0\"; \
                  echo {}; exec sleep 600";
    let mut command = Command::new("sh");
    command.args(["-ec", script]).arg(world.at(point));
    let mut holder = Daemon::spawn(world, command);
    holder.next_json();
    holder
}

#[test]
#[ignore = "needs root"]
fn a_share_that_hangs_under_one_store_or_the_mount_point_delays_no_other_backup() {
    let (world, alice) = World::with_files();
    alice.ok("folder add src --to disk --to share");
    world.sh("mkdir mnt");
    let _holders = [hang(&world, "share"), hang(&world, "mnt")];
    let _agent = alice.spawn(&format!("agent --mount mnt --ui off {NOTIFY}"));
    assert!(alert(&world, "agent").contains("mnt"));
    wait_until_saved(&alice.replacement("reader"), "notes.txt", "disk");
}
