//! A lost index page costs only the names in it, and a lost manifest only its snapshot.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;

use nix::libc::EIO;

use crate::support::damage::{invert, strip_redundancy};
use crate::support::device::Device;
use crate::support::files::{noise, packs_in};
use crate::support::json::{column, number};
use crate::support::proxy::Fate;
use crate::support::wire::Http;
use crate::support::world::World;

/// A leaf has at most 2,048 entries, so the last folders are in neither the first nor a middle one.
const FOLDERS: usize = 50;
const FILES_EACH: usize = 100;
/// This byte of a pack lies in its first frame.
pub(crate) const IN_FIRST_FRAME: u64 = 60;

/// Fills `src/home` with so many tiny files that the largest pack is the one with the leaves.
pub(crate) fn many_files() -> (World, Device) {
    let world = World::new();
    let alice = world.device("alice");
    for folder in 10..10 + FOLDERS {
        for file in 0..FILES_EACH {
            let content = format!("{folder}.{file}");
            world.write(format!("src/home/d{folder}/f{file}"), content);
        }
    }
    (world, alice)
}

/// The pack of leaves in `store`, with nothing left that could mend it.
pub(crate) fn bare_leaves(world: &World, store: &str) -> PathBuf {
    strip_redundancy(&world.at(store));
    packs_in(&world.at(store)).remove(0)
}

fn paths_of_files(world: &World, top: &str) -> BTreeSet<String> {
    let found = world.sh(&format!("cd {top}; find . -type f"));
    found.lines().map(|line| line[2..].to_owned()).collect()
}

/// Checks that `top` has the right bytes in all its files, and lacks no more than one leaf's worth.
#[track_caller]
fn assert_lacks_one_leaf(world: &World, top: &str) -> BTreeSet<String> {
    let paths = paths_of_files(world, top);
    let lost = FOLDERS * FILES_EACH - paths.len();
    assert!((1..=2048).contains(&lost), "{lost} files are lost");
    for path in &paths {
        assert_eq!(
            world.read(format!("{top}/{path}")),
            world.read(format!("src/{path}"))
        );
    }
    paths
}

#[test]
fn commands_give_all_that_is_sound_around_the_first_leaf() {
    let (world, alice) = many_files();
    alice.back_up("disk");
    let leaves = bare_leaves(&world, "disk");
    invert(&leaves, IN_FIRST_FRAME, 2);

    let restored = alice.json_with(3, "restore latest --into out");
    assert_eq!(number(&restored["problem_count"]), 1);
    let sound = assert_lacks_one_leaf(&world, "out");
    assert_eq!(
        world.at("out/home").metadata().unwrap().mode() & 0o777,
        0o700
    );

    let ran = alice.exits(0, "restore latest home/d59 --into sub");
    assert!(ran.stderr.contains("made up"), "{}", ran.stderr);
    assert_eq!(paths_of_files(&world, "sub").len(), FILES_EACH);
    alice.exits(3, "restore latest home/d10/f0 home/d59/f0 --into two");
    assert_eq!(world.text("two/home/d59/f0"), "59.0");

    let listed = column(&alice.json_with(3, "ls latest -R")["entries"], "path");
    let files = listed.into_iter().filter(|path| path.contains("/f"));
    assert_eq!(files.collect::<BTreeSet<_>>(), sound);
    let ran = alice.exits(3, "ls latest home");
    assert!(ran.stderr.contains("from the start to just before home/d"));
    assert_eq!(ran.stdout.lines().count(), world.names("out/home").len());
    assert_eq!(alice.ok("ls latest home/d59").lines().count(), FILES_EACH);
    assert_eq!(alice.ok("cat latest home/d59/f1"), "59.1");
    alice.fails("cat latest home/d10/f0", "decryption_failed");
    alice.fails("cat latest home/d59/absent", "not_found");
    let found = alice.json_with(3, "find d59");
    assert_eq!(column(&found["matches"], "path"), ["home/d59"]);
    alice.ok("history home/d59/f1");
    alice.fails("history home/d10/f0", "hash_mismatch");

    let assert_untouched = world.checkpoint("src");
    for into in ["src", "new/folder"] {
        let line = format!("restore latest --replace --yes --into {into}");
        alice.fails_saying(&line, "decryption_failed", "nothing was replaced");
    }
    assert_untouched();
    assert!(!world.at("new").exists());

    // Once the page is back, another run completes the folders that were made up.
    invert(&leaves, IN_FIRST_FRAME, 2);
    alice.ok("restore latest --into out");
    world.assert_same("src", "out");
}

#[test]
fn a_lost_page_outside_a_folder_does_not_concern_it() {
    let (world, alice) = many_files();
    alice.back_up("disk");
    let leaves = bare_leaves(&world, "disk");
    invert(&leaves, leaves.metadata().unwrap().len() / 2, 1);
    alice.exits(3, "restore latest --into out");
    let sound = assert_lacks_one_leaf(&world, "out");
    let ran = alice.exits(3, "ls latest -R");
    for folder in 10..10 + FOLDERS {
        let path = format!("home/d{folder}");
        let count = sound.iter().filter(|file| file.starts_with(&path)).count();
        // Nothing tells whether a folder that begins right after the gap had an earlier name.
        let follows_gap = ran.stderr.contains(&format!("just before {path}/"));
        let is_whole = count == FILES_EACH && !follows_gap;
        let code = if is_whole { 0 } else { 3 };
        let listed = alice.exits(code, &format!("ls latest {path}"));
        assert_eq!(listed.stdout.lines().count(), count);
    }
}

#[test]
fn a_copy_from_the_mount_takes_what_is_sound_and_fails() {
    let (world, alice) = many_files();
    alice.back_up("disk");
    let leaves = bare_leaves(&world, "disk");
    let places = [IN_FIRST_FRAME, leaves.metadata().unwrap().len() / 2];
    for (round, offset) in places.into_iter().enumerate() {
        invert(&leaves, offset, 1);
        alice.exits(3, &format!("restore latest --into out{round}"));
        let sound = assert_lacks_one_leaf(&world, &format!("out{round}"));
        let all = paths_of_files(&world, "src");
        let lost = all.difference(&sound).next().unwrap();
        for (name, flags, top) in [("all", "", "/latest"), ("one", "--snapshot latest", "")] {
            let mount = alice.start(&format!("mount {name}{round} {flags}"));
            let top = format!("{name}{round}{top}");
            let copy = format!("copy-{name}{round}");
            world.sh(&format!("if cp -a {top}/. {copy}; then exit 1; fi"));
            assert_eq!(assert_lacks_one_leaf(&world, &copy), sound);
            let error = world.at(format!("{top}/{lost}")).metadata().unwrap_err();
            assert_eq!(error.raw_os_error(), Some(EIO));
            assert!(mount.log().contains("an index page with up to"));
        }
        invert(&leaves, offset, 1);
    }
}

#[test]
fn a_twin_stands_in_for_a_leaf_a_branch_and_a_list() {
    let (world, alice) = many_files();
    // So many runs of data that the file's extents go into a list.
    let sparse = fs::File::create(world.at("src/sparse")).unwrap();
    for run in 0..20 {
        sparse.write_all_at(&noise(run, 4096), run << 21).unwrap();
    }
    alice.back_up("disk");
    alice.back_up("other");
    strip_redundancy(&world.at("disk"));
    let packs = packs_in(&world.at("disk"));
    assert!(packs.len() >= 4, "content, a list, leaves and a branch");
    for pack in &packs {
        invert(pack, IN_FIRST_FRAME, 1);
        alice.assert_restores("latest", "disk", "src");
        invert(pack, IN_FIRST_FRAME, 1);
    }
    for pack in &packs {
        invert(pack, IN_FIRST_FRAME, 1);
    }
    alice.exits(3, "verify --from disk");
    alice.ok("verify --from other");
}

#[test]
fn a_twin_gives_listings_while_the_provider_is_away() {
    let (world, alice) = World::with_files();
    let mut bob = world.friend(&alice, "");
    alice.back_up(&bob.url);
    alice.back_up("disk");
    let _mount = alice.start(&format!("mount mnt --from {}", bob.url));
    bob.server.kill();
    world.assert_same("src", "mnt/latest");
}

#[test]
fn a_lost_manifest_costs_only_its_snapshot() {
    let (world, alice) = World::with_files();
    let older = alice.back_up("disk");
    world.write("src/notes.txt", "second draft\n");
    let newest = alice.back_up("disk");
    let source = column(&alice.json("snapshots")["snapshots"], "source");
    strip_redundancy(&world.at("disk"));
    world.sh(&format!("rm disk/backups/*/{newest}/manifest.json"));

    let message = alice.exits(1, "cat latest notes.txt").stderr;
    assert!(
        message.contains(&format!("snapshot {newest}:")),
        "{message}"
    );
    assert!(message.contains(&format!("ask for {older},")), "{message}");
    assert_eq!(
        column(&alice.json("snapshots")["snapshots"], "source"),
        source
    );
    let line = format!("cat {older} notes.txt");
    assert_eq!(alice.ok(&line), "first draft\n");
    for line in ["find notes", "history notes.txt"] {
        let ran = alice.exits(3, line);
        assert!(ran.stdout.contains(&older) && ran.stderr.contains(&newest));
    }

    let _mount = alice.start("mount mnt");
    let notes = world.text(format!("mnt/snapshots/{older}/notes.txt"));
    assert_eq!(notes, "first draft\n");
    let error = fs::read(world.at("mnt/latest/notes.txt")).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(EIO));
    assert_eq!(
        world.names("mnt/history/notes.txt"),
        [format!("{older} notes.txt"), "lookback-lost-names".into()]
    );
}

#[test]
fn a_bad_sector_in_a_merged_download_costs_only_its_frame() {
    const BAD_BYTE: u64 = 1_000_000;
    let world = World::new();
    let alice = world.device("alice");
    for file in 0..20 {
        world.write(format!("src/f{file}"), noise(file, 100_000));
    }
    let bob = world.friend(&alice, "");
    alice.back_up(&bob.url);
    bob.proxy.rule(|request, pass| {
        let range = request.header("range").filter(|_| request.is_pack_read());
        if let Some((first, last)) = range.and_then(|range| range["bytes=".len()..].split_once('-'))
            && (first.parse().unwrap()..=last.parse().unwrap()).contains(&BAD_BYTE)
        {
            let body = r#"{"error":"io","message":"Input/output error"}"#;
            return Fate::Answer(Http::reply(500).body(body));
        }
        pass(request)
    });
    let restored = alice.json_with(3, "restore latest --into out");
    assert!(number(&restored["restored_files"]) >= 16, "{restored}");
}
