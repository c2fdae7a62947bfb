//! The mount behaves as a local disk does. `docs/mount.md` states what is checked here.

use std::fs;
use std::io::Read;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::libc::{EIO, EROFS};
use nix::sys::signal::Signal;
use nix::unistd::{Whence, geteuid, lseek};
use sha1::{Digest, Sha1};

use crate::support::device::ORDINARY_USER;
use crate::support::files::{Dice, noise};
use crate::support::json::number;
use crate::support::proxy::Fate;
use crate::support::ran::Ran;
use crate::support::waiting::eventually;
use crate::support::world::World;

#[track_caller]
fn assert_mounted_safely(world: &World) {
    let entry = world.sh("grep \" $PWD/mnt \" /proc/mounts");
    assert!(entry.contains("ro,nosuid,nodev"), "{entry}");
}

#[test]
fn it_is_read_only_and_gives_each_sha1_on_request() {
    let (world, alice) = World::with_files();
    let id = alice.back_up("disk");
    let mut mount = alice.start("mount mnt");
    assert_eq!(
        world.names("mnt"),
        ["history", "latest", "snapshots", "sources"]
    );
    let latest = world.at("mnt/latest").read_link().unwrap();
    assert_eq!(latest.to_str().unwrap(), format!("snapshots/{id}"));
    let notes = world.at("mnt/latest/notes.txt");
    for refused in [
        fs::write(&notes, "x"),
        fs::remove_file(&notes),
        fs::create_dir(world.at("mnt/new")),
    ] {
        assert_eq!(refused.unwrap_err().raw_os_error(), Some(EROFS));
    }
    assert_mounted_safely(&world);
    let sha1 = xattr::get(&notes, "user.lookback.sha1").unwrap().unwrap();
    assert_eq!(sha1, hex::encode(Sha1::digest("first draft\n")).as_bytes());
    assert_eq!(xattr::list(&notes).unwrap().count(), 0);
    mount.signal(Signal::SIGINT);
    assert_eq!(mount.wait(), Some(0));
    assert!(world.names("mnt").is_empty());
}

#[test]
fn one_snapshot_mounts_in_the_background_and_its_programs_run_by_mmap() {
    let (world, alice) = World::with_files();
    world.sh("cp /bin/sh src/sh");
    let first = alice.back_up("disk");
    world.write("src/notes.txt", "second draft\n");
    alice.back_up("disk");
    alice.ok(&format!("mount mnt --snapshot {first} --background"));
    assert_eq!(world.sh("mnt/sh -c 'cat mnt/notes.txt'"), "first draft\n");
    alice.ok("unmount mnt");
    assert!(world.names("mnt").is_empty());
    alice.fails("unmount mnt", "not_found");
    alice.fails(
        "mount mnt --snapshot 2001-01-01 --background",
        "snapshot_not_found",
    );
}

#[test]
#[ignore = "needs rsync and acl"]
fn m4_the_usual_tools_see_a_disk_and_their_copies_are_faithful() {
    let (world, alice) = World::with_files();
    world.sh(
        "cd src; ln notes.txt photos/twin; ln -s ../notes.txt photos/link
         setfacl -m u:1234:r notes.txt; setfacl -d -m g:4321:rx photos
         truncate -s 64M holes; echo end >>holes; touch -hd yesterday photos photos/*",
    );
    xattr::set(world.at("src/photos"), "user.album", b"summer").unwrap();
    alice.back_up("disk");
    let _mount = alice.start("mount mnt");
    world.sh("rsync -aHAXS mnt/latest/ by-rsync; cp -a mnt/latest/. by-cp");
    for copy in ["by-rsync", "by-cp"] {
        world.assert_same("src", copy);
        assert!(world.at(copy).join("holes").metadata().unwrap().blocks() < 1000);
    }
    let find = |top| {
        world.sh(&format!(
            "cd {top}; find . ! -type d -printf '%p %s %n\\n' | sort"
        ))
    };
    assert_eq!(find("mnt/latest/"), find("src"));
    let kib = world.sh("du -sk mnt/latest/ | cut -f1");
    assert!((880..1000).contains(&kib.trim().parse::<u32>().unwrap()));
    assert_eq!(world.sh("df mnt >/dev/null; stat -f -c %l mnt"), "255\n");
}

#[test]
fn m5_copies_are_writable_and_other_users_get_only_what_the_stored_modes_allow() {
    let (world, alice) = World::with_files();
    world.sh(
        "chmod 755 src; chmod 644 src/notes.txt; chmod 700 src/photos; \
         [ $(id -u) != 0 ] || chown -R 1234 src/photos",
    );
    alice.back_up("disk");
    let _private = alice.start("mount mnt");
    assert_eq!(
        world.sh("umask 22; cp mnt/latest/notes.txt copy; stat -c %a copy"),
        "644\n"
    );
    world.assert_same("src", "mnt/latest");
    if !geteuid().is_root() {
        assert!(
            std::env::var_os("CI").is_none(),
            "CI must run as root, to test --allow-other"
        );
        eprintln!("NOT TESTED: --allow-other needs root, to act as a second user");
        return;
    }
    let _shared = alice.start("mount shared --allow-other");
    let can_read = |path| {
        let mut cat = Command::new("cat");
        cat.arg(world.at(path))
            .uid(ORDINARY_USER)
            .gid(ORDINARY_USER);
        Ran::of(&mut cat).code == 0
    };
    assert!(can_read("shared/latest/notes.txt"));
    assert!(!can_read("shared/latest/photos/beach.jpg") && !can_read("mnt/latest/notes.txt"));
}

#[test]
fn an_ordinary_user_mounts_where_fuse_is_open_to_them_and_is_told_what_to_do_where_not() {
    let (world, alice) = World::with_files();
    let alice = alice.unprivileged();
    alice.back_up("disk");
    alice.assert_restores("latest", "disk", "src");
    if fs::metadata("/dev/fuse").unwrap().mode() & 0o006 == 0o006 {
        let script =
            r#"sh -c '"$0" "$@" >/dev/null && cat mnt/latest/notes.txt && "$0" unmount mnt'"#;
        let printed = alice.under(script).ok("mount mnt --background");
        assert!(printed.starts_with("first draft\n"));
    } else {
        eprintln!(
            "NOT TESTED: a mount through fusermount3, \
             since /dev/fuse is closed to ordinary users here"
        );
        alice.fails_saying("mount mnt", "io", "install fuse3");
    }
    assert!(world.names("mnt").is_empty());
}

/// The part of an ordinary user's way that can be taken anywhere: the kernel refuses, and the
/// helper does it.
#[test]
#[ignore = "needs strace"]
fn where_mounting_is_refused_fusermount3_mounts_and_unmounts() {
    let (world, alice) = World::with_files();
    alice.back_up("disk");
    let refused = |log: &str| {
        alice.under(&format!(
            "strace -o {log} -e trace=mount,umount2 -e inject=mount,umount2:error=EPERM"
        ))
    };
    let mut mount = refused("mounting").start("mount mnt");
    world.assert_same("src", "mnt/latest");
    assert_mounted_safely(&world);
    refused("unmounting").ok("unmount mnt");
    assert_eq!(mount.wait(), Some(0));
    assert!(world.names("mnt").is_empty());
    assert!(
        world.text("mounting").contains("INJECTED")
            && world.text("unmounting").contains("INJECTED")
    );
}

#[test]
fn m6_a_frozen_provider_fails_one_read_and_all_recovers_with_no_remount() {
    let (world, alice) = World::with_files();
    let mut bob = world.friend(&alice, "");
    alice.back_up(&bob.url);
    let _mount = alice.start("mount mnt");
    assert_eq!(world.text("mnt/latest/notes.txt"), "first draft\n");
    let beach = || fs::read(world.at("mnt/latest/photos/beach.jpg"));
    bob.proxy.rule(|_, _| Fate::Stall);
    std::thread::scope(|scope| {
        let waiting = scope.spawn(beach);
        assert_eq!(
            world.read("mnt/latest/photos/2025/snow.jpg"),
            noise(2, 5000)
        );
        assert_eq!(
            waiting.join().unwrap().unwrap_err().raw_os_error(),
            Some(EIO)
        );
    });
    bob.proxy.behave();
    bob.restart();
    eventually("the file reads again", || {
        beach().is_ok_and(|bytes| bytes == noise(1, 900_000))
    });
}

#[test]
fn m7_a_killed_mount_is_cleaned_up_and_an_overlap_is_refused() {
    let (world, alice) = World::with_files();
    alice.back_up("disk");
    alice.start("mount mnt").kill();
    assert!(fs::read_dir(world.at("mnt")).is_err());
    let _mount = alice.start("mount mnt");
    assert_eq!(world.text("mnt/latest/notes.txt"), "first draft\n");
    alice.fails("mount mnt", "conflict");
    for place in [
        "disk",
        "disk/backups/inside",
        "alice/cache",
        "alice/data/inside",
    ] {
        alice.fails_saying(&format!("mount {place}"), "invalid_input", "overlaps");
    }
    alice.fails_saying("mount src", "invalid_input", "not empty");
}

#[test]
fn a_mount_that_was_detached_while_busy_leaves_its_successor_alone() {
    let (world, alice) = World::with_files();
    alice.back_up("disk");
    let mut old = alice.start("mount mnt");
    let _busy = fs::File::open(world.at("mnt/latest/notes.txt")).unwrap();
    alice.ok("unmount mnt");
    let _new = alice.start("mount mnt");
    old.signal(Signal::SIGTERM);
    assert_eq!(old.wait(), Some(0));
    assert_eq!(world.text("mnt/latest/notes.txt"), "first draft\n");
}

/// `setarch` makes the kernel give its version as 2.6, so the mount has it announce each open.
#[test]
fn on_an_earlier_kernel_the_mount_serves_the_same_bytes() {
    let (world, alice) = World::with_files();
    world.write("src/film", noise(5, 12 << 20));
    world.sh("cp /bin/sh src/sh");
    alice.back_up("disk");
    let _mount = alice.under("setarch --uname-2.6").start("mount mnt");
    world.assert_same("src", "mnt/latest");
    assert_eq!(
        world.sh("mnt/latest/sh -c 'cat mnt/latest/notes.txt'"),
        "first draft\n"
    );
}

#[test]
fn m8_an_open_file_reads_on_while_latest_moves_and_its_snapshot_expires() {
    let (world, alice) = World::with_files();
    world.write("src/film", noise(5, 12 << 20));
    let bob = world.friend(&alice, "--max-snapshots 1");
    alice.back_up(&bob.url);
    let _mount = alice.start("mount mnt");
    assert_eq!(world.names("mnt/snapshots").len(), 1);
    assert_eq!(world.names("mnt/history").len(), 3);
    let mut film = fs::File::open(world.at("mnt/latest/film")).unwrap();
    let mut content = vec![0; 4096];
    film.read_exact(&mut content).unwrap();

    world.sh("rm -r src/*; echo new >src/film");
    let second = alice.back_up(&bob.url);
    eventually("latest moves", || {
        world
            .at("mnt/latest")
            .read_link()
            .unwrap()
            .ends_with(&second)
    });
    eventually("every listing follows", || {
        world.names("mnt/snapshots") == [&*second] && world.names("mnt/history") == ["film"]
    });
    assert_eq!(world.text("mnt/latest/film"), "new\n");
    film.read_to_end(&mut content).unwrap();
    assert!(content == noise(5, 12 << 20));
}

#[test]
fn a_folder_of_200_000_entries_lists_correctly() {
    let world = World::new();
    world.write("src/0", "");
    // Links are far quicker to make than files, and one file takes up to 65,000.
    let name = |number: u32| world.at(format!("src/{number}"));
    for number in 1..200_000 {
        match number % 50_000 {
            0 => fs::write(name(number), "").unwrap(),
            rest => fs::hard_link(name(number - rest), name(number)).unwrap(),
        }
    }
    let alice = world.device("alice");
    alice.back_up("disk");
    let _mount = alice.start("mount mnt");
    assert!(world.names("mnt/latest") == world.names("src"));
    assert_eq!(
        world.at("mnt/latest/123456").metadata().unwrap().nlink(),
        50_000
    );
}

#[test]
fn sixteen_readers_with_random_seeks_get_exact_bytes() {
    let (world, alice) = World::with_files();
    let contents: Vec<Vec<u8>> = (0..3).map(|seed| noise(seed, 24 << 20)).collect();
    for (number, content) in contents.iter().enumerate() {
        world.write(format!("src/{number}"), content);
    }
    let bob = world.friend(&alice, "");
    alice.back_up(&bob.url);
    let _mount = alice.start("mount mnt");
    std::thread::scope(|scope| {
        for reader in 0..16 {
            let content = &contents[reader % 3];
            let path = world.at(format!("mnt/latest/{}", reader % 3));
            scope.spawn(move || {
                let file = fs::File::open(path).unwrap();
                let mut dice = Dice(reader as u64);
                for _ in 0..60 {
                    let start = dice.below(content.len());
                    let mut bytes = vec![0; dice.below(300_000).min(content.len() - start)];
                    file.read_exact_at(&mut bytes, start as u64).unwrap();
                    assert!(bytes == content[start..][..bytes.len()], "at {start}");
                }
            });
        }
    });
}

#[test]
fn r1_a_hole_of_10_gib_is_not_stored_and_stays_a_hole() {
    const HOLE: u64 = 10 << 30;
    let world = World::new();
    world.write("src/image", noise(1, 65536));
    let image = fs::File::options().write(true).open(world.at("src/image"));
    image.unwrap().write_all_at(b"end", 65536 + HOLE).unwrap();
    let alice = world.device("alice");
    assert!(number(&alice.json("backup src --to disk")["uploaded_bytes"]) < 80_000);
    let _mount = alice.start("mount mnt");
    alice.ok("restore latest --into out");
    for path in ["mnt/latest/image", "out/image"] {
        let file = fs::File::open(world.at(path)).unwrap();
        let mut end = [1; 5];
        assert_eq!(lseek(&file, 0, Whence::SeekHole), Ok(65536));
        assert_eq!(
            lseek(&file, 65536, Whence::SeekData),
            Ok(65536 + HOLE as i64)
        );
        file.read_exact_at(&mut end, 65536 + HOLE - 2).unwrap();
        assert!(&end == b"\0\0end" && file.metadata().unwrap().blocks() < 1000);
    }
}
