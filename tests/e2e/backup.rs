//! What a backup does with folders that are missing, changing, unreadable, or hold lookback itself.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::support::files::{self, noise};
use crate::support::json::column;
use crate::support::world::World;

#[test]
fn excludes_work_as_in_gitignore() {
    let (world, alice) = World::with_files();
    world.sh(
        "cd src; mkdir -p cache deep/cache; touch a.log deep/b.log keep.log cache/x deep/cache/y",
    );
    alice.ok("backup src --to disk --exclude *.log --exclude !keep.log \
         --exclude /cache/ --exclude photos");
    let paths = column(&alice.json("ls latest -R")["entries"], "path");
    assert_eq!(
        paths,
        [
            "deep",
            "keep.log",
            "notes.txt",
            "deep/cache",
            "deep/cache/y"
        ]
    );
    alice.fails("backup src --exclude [a", "invalid_input");
}

#[test]
fn b2_an_empty_source_or_an_unplugged_target_is_refused() {
    let (world, alice) = World::with_files();
    let id = alice.back_up("disk");
    world.sh("mv src away");
    alice.fails("backup", "source_missing");
    world.sh("mkdir src");
    alice.fails("backup", "source_missing");
    assert_eq!(alice.ids("disk"), [id]);
    assert_eq!(alice.json("backup --allow-empty")["total_files"], 0);

    world.sh("rmdir src; mv away src; mv disk unplugged; mkdir disk");
    alice.fails("backup src --to disk", "target_missing");
    assert!(world.names("disk").is_empty());
}

#[test]
fn b3_what_cannot_be_read_is_listed_and_its_last_good_version_kept() {
    let (world, alice) = World::with_files();
    world.sh("mkfifo src/pipe");
    let _socket = std::os::unix::net::UnixListener::bind(world.at("src/socket")).unwrap();
    let alice = alice.unprivileged();
    alice.back_up("disk");
    world.sh("echo changed >src/notes.txt; chmod 0 src/notes.txt src/photos/2025");
    for _ in 0..2 {
        let result = alice.json_with(3, "backup");
        assert_eq!(result["status"], "complete");
        assert_eq!(
            column(&result["problems"], "path"),
            ["notes.txt", "photos/2025"]
        );
        assert_eq!(alice.ok("cat latest notes.txt"), "first draft\n");
        assert_eq!(
            alice.json("ls latest photos/2025/snow.jpg")["entries"][0]["stale"],
            true
        );
    }
    world.sh("chmod 700 src/notes.txt src/photos/2025");
    alice.back_up("disk");
    alice.assert_restores("latest", "disk", "src");
}

#[test]
fn b3_a_file_that_keeps_changing_is_flagged_and_one_with_its_time_put_back_is_seen() {
    let (world, alice) = World::with_files();
    world.write("src/database", noise(3, 64 << 20));
    let done = AtomicBool::new(false);
    let file = fs::File::options()
        .write(true)
        .open(world.at("src/database"))
        .unwrap();
    let result = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                file.write_all_at(b"busy", 0).unwrap();
                std::thread::sleep(std::time::Duration::from_millis(1));
            }
        });
        // Nothing here may panic before the writer is told to stop.
        let output = alice.command("--json backup src --to disk").output();
        done.store(true, Relaxed);
        serde_json::from_slice::<serde_json::Value>(&output.unwrap().stdout).unwrap()
    });
    assert_eq!(column(&result["problems"], "error"), ["changed_while_read"]);

    world.sh(
        "touch -r src/notes.txt time; echo FIRST DRAFT >src/notes.txt; touch -r time src/notes.txt",
    );
    alice.back_up("disk");
    alice.assert_restores("latest", "disk", "src");
}

#[test]
fn b8_a_linked_source_that_holds_the_store_cache_and_mount_is_saved_once() {
    let world = World::new();
    let alice = world.device("home/alice");
    world.write("home/notes.txt", "mine");
    world.sh("ln -s home src");
    alice.back_up("home/disk");
    let _mount = alice.start("mount home/mnt");
    alice.back_up("home/disk");
    assert_eq!(
        column(&alice.json("ls latest -R")["entries"], "path"),
        ["alice", "notes.txt", "alice/cache"]
    );
}

#[test]
fn b10_files_whose_sha1s_begin_alike_both_survive_in_every_format() {
    let world = World::new();
    let alice = world.device("alice");
    world.write("src/a", "note 46364\n");
    world.write("src/b", "note 54121\n");
    for format in ["packed", "geogram", "geogram-1.1"] {
        alice.ok(&format!("backup src --to {format} --format {format}"));
        alice.ok(&format!(
            "restore latest --from {format} --into out-{format}"
        ));
        world.assert_same_content("src", format!("out-{format}"));
    }
}

/// Flips a bit, cuts the file short or fills it with noise. Each of 12 rounds strikes further in.
fn damage(path: &Path, round: u64) {
    let content = fs::read(path).unwrap();
    if content.is_empty() {
        return;
    }
    let offset = content.len() as u64 * round / 12;
    match round % 3 {
        0 => files::flip_bit(path, offset),
        1 => fs::write(path, &content[..offset as usize]).unwrap(),
        _ => fs::write(path, noise(round, content.len())).unwrap(),
    }
}

#[test]
fn a_damaged_cache_or_state_file_never_makes_a_bad_snapshot() {
    let (world, alice) = World::with_files();
    alice.back_up("disk");
    for round in 0..12 {
        let mut states = files::files_in(&alice.data_dir().join("backup-config/providers"));
        states.retain(|path| !path.ends_with("config.json"));
        for path in [files::files_in(&alice.cache_dir()), states].concat() {
            damage(&path, round);
        }
        world.write("src/round", round.to_string());
        let id = alice.back_up("disk");
        alice.assert_restores(&id, "disk", "src");
    }
}

#[test]
fn settings_as_an_editor_saves_them_work_and_a_mistake_names_its_line() {
    let (world, alice) = World::with_files();
    let path = "alice/data/backup-config/settings.json";
    world.write(
        path,
        "\u{feff}{\r\n \"exclude_patterns\": [\"photos\"],\r\n \"theme\": \"dark\"\r\n}\r\n",
    );
    assert_eq!(alice.json("backup src --to disk")["total_files"], 1);
    assert_eq!(world.json(path)["theme"], "dark");
    world.write(path, "{\n \"enabled\": true,\n \"exclude_patterns\": 7\n}");
    alice.fails_saying(
        "backup src --to disk",
        "invalid_settings",
        "settings.json, line 3",
    );
    assert_eq!(
        alice.ok("cat latest notes.txt --from disk"),
        "first draft\n"
    );
}

#[test]
fn b3_the_last_good_version_survives_a_format_1_replacement_and_a_rewrite_by_another_device() {
    for format in ["geogram", "packed"] {
        let (world, alice) = World::with_files();
        let desktop = alice.replacement("desktop");
        let alice = alice.unprivileged();
        let line = format!("backup src --to disk --format {format}");
        alice.ok(&line);
        world.sh("chmod 0 src/notes.txt");
        desktop
            .unprivileged()
            .ok("forget photos/2025 --yes --from disk");
        alice.exits(3, &line);
        assert_eq!(alice.ok("cat latest notes.txt"), "first draft\n");
    }
}

#[test]
fn a_backup_that_can_read_nothing_fails() {
    let (world, alice) = World::with_files();
    let alice = alice.unprivileged();
    alice.back_up("disk");
    for lock in ["chmod 0 src/notes.txt src/photos", "rm -f src/notes.txt"] {
        world.sh(lock);
        alice.fails("backup", "unreadable");
    }
    assert_eq!(
        alice.json("ls latest notes.txt")["entries"][0]["stale"],
        false
    );
}

#[test]
fn b3_a_folder_that_is_renamed_in_mid_backup_keeps_its_last_version() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    alice.back_up(&bob.url);
    world.sh("touch src/photos/beach.jpg");
    let elsewhere = world.clone();
    bob.proxy.rule(move |request, pass| {
        if files::contains(&request.body, "backup_start") {
            elsewhere.sh("mv src/photos src/pictures");
        }
        pass(request)
    });
    assert_eq!(
        column(&alice.json_with(3, "backup")["problems"], "path"),
        ["photos/beach.jpg"]
    );
    assert_eq!(
        alice.json("ls latest photos/beach.jpg")["entries"][0]["stale"],
        true
    );
    bob.proxy.behave();
    let id = alice.back_up(&bob.url);
    alice.assert_restores(&id, &bob.url, "src");
}

#[test]
fn no_backup_is_built_on_a_pack_that_is_cut_short() {
    let (world, alice) = World::with_files();
    alice.back_up("disk");
    for pack in files::packs_in(&world.at("disk")) {
        let file = fs::File::options().write(true).open(&pack).unwrap();
        file.set_len(pack.metadata().unwrap().len() / 3).unwrap();
    }
    let id = alice.back_up("disk");
    alice.assert_restores(&id, "disk", "src");
}

#[test]
fn a_snapshot_whose_folder_cannot_be_read_blocks_no_other() {
    let (world, alice) = World::with_files();
    let alice = alice.unprivileged();
    let first = alice.back_up("disk");
    world.sh("cp -a src monday; rm src/photos/beach.jpg");
    let second = alice.back_up("disk");
    world.sh(&format!("chmod 0 disk/backups/*/{first}"));
    alice.assert_restores(&second, "disk", "src");
    alice.ok("provider set disk --quota 1GiB");
    world.write("src/notes.txt", "second draft");
    let third = alice.back_up("disk");
    alice.ok(&format!("delete {third}"));
    world.sh(&format!("chmod 700 disk/backups/*/{first}"));
    alice.assert_restores(&first, "disk", "monday");
}

#[test]
fn a_new_machine_adopts_the_old_ones_source_on_request() {
    let (world, alice) = World::with_files();
    let first = alice.back_up("disk");
    let laptop = alice.replacement("laptop");
    laptop.ok("restore latest --from disk --into new");
    for _ in 0..2 {
        laptop.ok("folder add new --to disk --adopt");
    }
    laptop.fails("folder add src --to disk --adopt", "conflict");
    world.write("new/notes.txt", "carried on");
    laptop.ok("backup new");
    assert_eq!(laptop.ok("cat latest notes.txt"), "carried on");
    laptop.fails("delete latest", "cancelled");
    laptop.ok("delete latest --yes");
    assert_eq!(laptop.ids("disk"), [first]);
}
