//! A restore never destroys what the user did not give up, and can always be run again.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crate::support::files::{self, Detail, noise};
use crate::support::json::{column, string};
use crate::support::proxy::Fate;
use crate::support::waiting::eventually;
use crate::support::wire::Http;
use crate::support::world::World;

#[test]
fn a_differing_file_is_kept_unless_overwrite_says_otherwise() {
    let (world, alice) = World::with_files();
    alice.back_up("disk");
    world.write("out/notes.txt", "newer");
    world.write("out/photos/beach.jpg", "older");
    world.sh("touch -d tomorrow out/notes.txt; touch -d 2001-01-01 out/photos/beach.jpg");
    let before = files::describe(&world.at("out"), Detail::All);
    let dry_run = alice.json("restore latest --into out --overwrite always --dry-run");
    assert_eq!(dry_run["would_restore"].as_array().unwrap().len(), 3);
    files::assert_same(&before, &files::describe(&world.at("out"), Detail::All));

    assert_eq!(
        column(
            &alice.json_with(3, "restore latest --into out")["problems"],
            "path"
        ),
        ["notes.txt", "photos/beach.jpg"]
    );
    assert_eq!(world.text("out/notes.txt"), "newer");
    assert_eq!(world.text("out/photos/beach.jpg"), "older");
    assert_eq!(
        alice.json("restore latest --into out --overwrite older")["newer_files"],
        1
    );
    assert_eq!(world.text("out/notes.txt"), "newer");
    assert_eq!(world.read("out/photos/beach.jpg").len(), 900_000);
    alice.ok("restore latest --into out --overwrite always");
    world.assert_same("src", "out");
}

#[test]
fn chosen_paths_come_back_under_their_own_paths() {
    let (world, alice) = World::with_files();
    alice.back_up("disk");
    alice.ok("restore latest photos/2025/ notes.txt --into out");
    assert_eq!(
        world.sh("cd out; find . -type f | sort"),
        "./notes.txt\n./photos/2025/snow.jpg\n"
    );
}

#[test]
fn replace_asks_first_keeps_what_it_displaces_and_leaves_excluded_files_alone() {
    let (world, alice) = World::with_files();
    alice.ok("backup src --to disk --exclude *.log");
    world.sh(
        "cp -a src before; cd src; echo edited >notes.txt; echo new >photos/new.txt; \
         echo kept >app.log; rm -r photos/2025",
    );
    alice.fails_saying("restore latest", "cancelled", "photos/new.txt");
    assert_eq!(world.text("src/notes.txt"), "edited\n");

    let aside = string(&alice.json("restore latest --yes")["displaced_to"]);
    assert_eq!(
        world.sh(&format!("cd '{aside}'; cat notes.txt photos/new.txt")),
        "edited\nnew\n"
    );
    assert_eq!(world.sh("cat src/app.log; rm src/app.log"), "kept\n");
    world.assert_same("before", "src");
}

#[test]
fn replace_touches_nothing_if_any_file_is_damaged_and_never_the_key() {
    let world = World::new();
    let alice = world.device("alice");
    world.write("alice/film", noise(1, 900_000));
    alice.ok("backup alice --to disk");
    alice.ok("restore latest --yes");
    assert_eq!(
        column(&alice.json("ls latest -R")["entries"], "path"),
        ["cache", "film"]
    );
    alice.ok("whoami");
    world.write("alice/film", "edited");
    files::damage_beyond_repair(&files::packs_in(&world.at("disk"))[0], 1000);
    alice.fails_saying(
        "restore latest --yes",
        "decryption_failed",
        "nothing was replaced",
    );
    assert_eq!(world.text("alice/film"), "edited");
    assert_eq!(world.names("alice").len(), 3);
}

#[test]
fn r2_symbolic_links_in_the_target_lead_nowhere() {
    let (world, alice) = World::with_files();
    alice.back_up("disk");
    world.write("outside/notes.txt", "precious");
    let before = files::describe(&world.at("outside"), Detail::All);
    for (code, flags) in [
        (3, ""),
        (3, "--overwrite older"),
        (0, "--overwrite always"),
        (0, "--replace --yes"),
    ] {
        world.sh("rm -rf out; mkdir out; ln -s ../outside out/photos; \
             ln -s ../outside/notes.txt out/notes.txt");
        alice.exits(code, &format!("restore latest --into out {flags}"));
        files::assert_same(&before, &files::describe(&world.at("outside"), Detail::All));
    }
    world.assert_same("src", "out");
}

#[test]
fn r3_read_only_folders_restore_twice_for_an_ordinary_user() {
    let (world, alice) = World::with_files();
    xattr::set(world.at("src/photos/beach.jpg"), "user.place", b"Faro").unwrap();
    world.sh("chmod 444 src/photos/beach.jpg; chmod 555 src/photos");
    let alice = alice.unprivileged();
    alice.back_up("disk");
    for flags in ["", "", "--overwrite always"] {
        alice.ok(&format!("restore latest --into out {flags}"));
        world.assert_same("src", "out");
    }
}

#[test]
fn r4_r5_odd_names_and_times_are_exact_and_never_reach_a_terminal_raw() {
    let (world, alice) = World::with_files();
    let names: [&[u8]; 6] = [
        b"latin\xe9",
        b"new\nline",
        b"\x1b[2Jclear",
        "caf\u{e9}".as_bytes(),
        "cafe\u{301}".as_bytes(),
        b"a\\b",
    ];
    for name in names.map(OsStr::from_bytes) {
        fs::write(world.at("src").join(name), name.as_bytes()).unwrap();
        symlink(name, world.at("src/photos").join(name)).unwrap();
    }
    world.sh("cd src; touch -d @-2000000000.5 early; touch -d @0 epoch; \
         touch -d @9000000000.999999999 late");
    alice.back_up("disk");
    alice.assert_restores("latest", "disk", "src");
    let _mount = alice.start("mount mnt");
    world.assert_same("src", "mnt/latest");
    let listing = alice.ok("ls latest -R");
    assert!(
        !listing.contains('\x1b')
            && listing.contains(r"new\nline")
            && listing.contains(r"-> latin\xe9")
    );
    assert_eq!(alice.ok(r"cat latest new\nline"), "new\nline");
}

#[test]
fn r6_a_killed_restore_fetches_only_what_is_missing() {
    let (world, alice) = World::with_files();
    world.write("src/film", noise(7, 120 << 20));
    let bob = world.friend(&alice, "");
    alice.back_up(&bob.url);
    let reads = AtomicU32::new(0);
    bob.proxy.rule(move |request, pass| {
        if reads.fetch_add(1, Relaxed) < 60 {
            pass(request)
        } else {
            Fate::Stall
        }
    });
    let mut restore = alice.spawn("restore latest --into out");
    let written_mib = || -> u32 {
        let printed = world.sh("du -sm out | cut -f1");
        printed.trim().parse().unwrap()
    };
    eventually("half is written", || {
        world.at("out/photos/2025").exists() && written_mib() >= 50
    });
    restore.kill();
    assert!(!world.at("out/film").exists());

    bob.proxy.behave();
    bob.proxy.take();
    alice.ok("restore latest --into out");
    assert!(bob.proxy.take().down_bytes < 76 << 20);
    world.assert_same("src", "out");
}

#[test]
fn another_provider_stands_in_for_a_damaged_or_absent_one() {
    let (world, alice) = World::with_files();
    let mut bob = world.friend(&alice, "");
    alice.back_up(&bob.url);
    alice.back_up("disk");
    files::damage_beyond_repair(&files::packs_in(&bob.device.data_dir())[0], 300_000);
    alice.assert_restores("latest", &bob.url, "src");
    alice.exits(3, &format!("verify --from {}", bob.url));

    let _mount = alice.start(&format!("mount mnt --from {}", bob.url));
    world.sh("ls -lR mnt/latest/");
    bob.server.kill();
    world.assert_same("src", "mnt/latest");
}

#[test]
fn a_disk_that_is_plugged_in_later_stands_in_too() {
    let (world, alice) = World::with_files();
    let mut bob = world.friend(&alice, "");
    alice.back_up(&bob.url);
    alice.back_up("disk");
    let _mount = alice.start(&format!("mount mnt --from {}", bob.url));
    world.sh("ls -lR mnt/latest/; mv disk unplugged");
    bob.server.kill();
    let notes = || std::fs::read(world.at("mnt/latest/notes.txt"));
    assert!(notes().is_err());
    world.sh("mv unplugged disk");
    eventually("the disk is used", || {
        notes().is_ok_and(|bytes| bytes == b"first draft\n")
    });
}

#[test]
fn a_second_provider_that_is_away_does_not_make_a_restore_less_patient() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    alice.back_up(&bob.url);
    alice.back_up("disk");
    world.sh("mv disk unplugged");
    // Each pack is refused more often than the link alone would ask for it.
    let asked = std::sync::Mutex::new(Vec::new());
    bob.proxy.rule(move |request, pass| {
        let mut asked = asked.lock().unwrap();
        let what = format!("{} {:?}", request.path(), request.header("range"));
        asked.push(what.clone());
        let times = asked.iter().filter(|other| **other == what).count();
        if request.is_pack_read() && times < 8 {
            Fate::Answer(Http::reply(503))
        } else {
            pass(request)
        }
    });
    alice.ok(&format!(
        "restore latest notes.txt --from {} --into out",
        bob.url
    ));
    assert_eq!(world.text("out/notes.txt"), "first draft\n");
}

#[test]
fn overwriting_the_working_folder_needs_a_yes() {
    let (world, alice) = World::with_files();
    alice.back_up("disk");
    world.write("src/notes.txt", "unsaved work");
    alice.fails("restore latest --overwrite always", "cancelled");
    assert_eq!(world.text("src/notes.txt"), "unsaved work");
    alice.ok("restore latest --overwrite always --yes");
    assert_eq!(world.text("src/notes.txt"), "first draft\n");
}

#[test]
fn replace_finds_changes_that_no_time_betrays() {
    let (world, alice) = World::with_files();
    world.sh(
        "mkdir -p src/box rotten; echo good >src/box/file; echo evil >rotten/file; \
         touch -r src/box/file rotten/file",
    );
    // A snapshot's time has whole seconds, and these files must be older.
    world.sh("sleep 1");
    alice.back_up("disk");
    world.sh("mv src/box sound; mv rotten src/box");
    alice.ok("restore latest --into src --replace");
    assert_eq!(world.text("src/box/file"), "good\n");
}
