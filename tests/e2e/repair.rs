//! `lookback repair`: what it heals and from where, what it costs, and what it gives up only when
//! it is told to.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::lost_pages::{IN_FIRST_FRAME, bare_leaves, many_files};
use crate::support::damage::{files_below, invert, is_redundancy, strip_redundancy};
use crate::support::device::Device;
use crate::support::files::{self, Detail, damage_beyond_repair, noise, packs_in};
use crate::support::json::{column, number};
use crate::support::proxy::Fate;
use crate::support::wire::Http;
use crate::support::world::World;

/// This byte of the largest pack lies in `beach.jpg`.
const IN_THE_BEACH: u64 = 100_000;

/// Runs a repair at one provider, and gives what it says of that.
#[track_caller]
fn repair(alice: &Device, code: i32, flags: &str) -> Value {
    let reply = alice.json_with(code, &format!("repair {flags}"));
    assert_eq!(reply["providers"].as_array().unwrap().len(), 1);
    reply["providers"][0].clone()
}

fn damage_the_beach(world: &World, store: &str) -> PathBuf {
    let pack = packs_in(&world.at(store)).remove(0);
    damage_beyond_repair(&pack, IN_THE_BEACH);
    pack
}

/// Keeps the files as they are in `then`, and backs them up to `providers`. Then the photo is
/// deleted, and a second snapshot is made. Returns the id of the first.
fn beach_only_in_the_past(world: &World, alice: &Device, providers: &[&str]) -> String {
    world.sh("cp -a src then");
    let ids: Vec<String> = providers.iter().map(|to| alice.back_up(to)).collect();
    world.sh("rm src/photos/beach.jpg");
    for to in providers {
        alice.back_up(to);
    }
    ids[0].clone()
}

#[track_caller]
fn assert_all_is_well(alice: &Device, from: &str) {
    alice.ok(&format!("verify --from {from}"));
    alice.ok("status");
    let again = repair(alice, 0, &format!("--from {from}"));
    assert_eq!(again["uploaded_bytes"], 0);
    let snapshots = &alice.json(&format!("snapshots --from {from}"))["snapshots"];
    assert!(!column(snapshots, "status").contains(&"in_progress".into()));
}

#[test]
fn a_sound_store_is_checked_with_no_download_and_gains_the_parity_that_it_lacks() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    alice.back_up(&bob.url);
    let count_redundancy = || {
        let all = files_below(&world.at("bob"));
        all.iter().filter(|path| is_redundancy(path)).count()
    };
    let protected = count_redundancy();
    strip_redundancy(&world.at("bob"));
    bob.proxy.take();
    let repaired = repair(&alice, 0, "");
    assert_eq!(bob.proxy.take().pack_reads, 0);
    assert!(number(&repaired["protected_files"]) > 0);
    assert_eq!(count_redundancy(), protected);
}

#[test]
fn a_pack_comes_back_as_it_was_from_a_file_that_has_moved_even_under_append_only() {
    let (world, _) = World::with_files();
    // The key decides where chunks end. Under this one the damaged chunk is not the file's last, which
    // what is appended would change.
    let alice = world.fixture_owner("owner");
    let bob = world.friend(&alice, "--append-only");
    world.sh("cp -a src then");
    let id = alice.back_up(&bob.url);
    let sound = world.read(&packs_in(&world.at("bob"))[0]);
    let pack = damage_the_beach(&world, "bob");
    world.sh("mv src/photos/beach.jpg src/renamed; echo longer >>src/renamed");
    let repaired = repair(&alice, 0, "");
    assert_eq!(repaired["rebuilt_packs"], 1);
    assert_eq!(repaired["healed_snapshots"], json!([id]));
    assert!(world.read(pack) == sound);
    alice.assert_restores(&id, &bob.url, "then");
    assert_all_is_well(&alice, &bob.url);
}

#[test]
fn an_old_snapshot_is_healed_from_another_provider_which_is_asked_only_for_what_is_lost() {
    let (world, alice) = World::with_files();
    world.write("src/photos/beach.jpg", noise(1, 9_000_000));
    let bob = world.friend(&alice, "");
    let id = beach_only_in_the_past(&world, &alice, &["disk", &bob.url]);
    damage_the_beach(&world, "disk");
    bob.proxy.take();
    repair(&alice, 0, "--from disk");
    assert!(bob.proxy.take().down_bytes < 2_200_000);
    let laptop = alice.replacement("laptop");
    laptop.assert_restores(&id, "disk", "then");
    assert_all_is_well(&alice, "disk");
}

#[test]
fn two_providers_that_have_lost_different_packs_heal_each_other() {
    let (world, alice) = World::with_files();
    world.write("src/photos/beach.jpg", noise(1, 9_000_000));
    let id = beach_only_in_the_past(&world, &alice, &["disk", "other"]);
    // Both cut the photo at the same places, so packs of one size hold the same part of it.
    let ours = packs_in(&world.at("disk")).remove(0);
    let mut theirs = packs_in(&world.at("other"));
    theirs.retain(|pack| pack.metadata().unwrap().len() != ours.metadata().unwrap().len());
    damage_beyond_repair(&ours, IN_THE_BEACH);
    damage_beyond_repair(&theirs[0], IN_THE_BEACH);
    alice.ok("repair");
    for store in ["disk", "other"] {
        let laptop = alice.replacement(&format!("laptop-{store}"));
        laptop.assert_restores(&id, store, "then");
    }
}

/// A store whose damaged pack also holds a file that no snapshot has any more, so that it cannot
/// come back as it was. Returns the id of its one snapshot, whose files are in `then`.
pub(crate) fn with_a_pack_that_cannot_be_rebuilt(
    world: &World,
    alice: &Device,
    to: &str,
) -> String {
    world.write("src/a-draft", noise(7, 3000));
    let first = alice.back_up(to);
    world.sh("rm src/a-draft; cp -a src then");
    let id = alice.back_up(to);
    alice.ok(&format!("delete {first} --from {to}"));
    id
}

pub(crate) fn remove_pack(pack: &Path) {
    damage_beyond_repair(pack, 0);
    fs::remove_file(pack).unwrap();
}

#[test]
fn a_snapshot_is_rewritten_where_its_pack_cannot_be_rebuilt() {
    let (world, alice) = World::with_files();
    let id = with_a_pack_that_cannot_be_rebuilt(&world, &alice, "disk");
    remove_pack(&packs_in(&world.at("disk"))[0]);
    alice.exits(3, "verify");
    alice.exits(1, "status");
    let before = files::describe(&world.at("disk"), Detail::All);
    assert_eq!(
        repair(&alice, 0, "--dry-run")["healed_snapshots"],
        json!([id])
    );
    files::assert_same(&before, &files::describe(&world.at("disk"), Detail::All));
    let repaired = repair(&alice, 0, "");
    assert_eq!(repaired["rebuilt_packs"], 0);
    assert_eq!(repaired["healed_snapshots"], json!([id]));
    alice.assert_restores(&id, "disk", "then");
    assert_all_is_well(&alice, "disk");
    alice.ok("compact");
}

#[test]
fn under_append_only_it_says_what_it_cannot_put_back() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    let id = with_a_pack_that_cannot_be_rebuilt(&world, &alice, &bob.url);
    bob.device
        .ok(&format!("client accept {} --append-only", alice.npub()));
    remove_pack(&packs_in(&world.at("bob"))[0]);
    let repaired = repair(&alice, 3, "");
    assert_eq!(repaired["append_only"], true);
    assert_eq!(repaired["uploaded_bytes"], 0);
    assert_eq!(column(&repaired["lost"], "kind"), ["stranded"; 3]);
    alice.back_up(&bob.url);
    alice.exits(1, "status");
    repair(&alice, 3, "--accept-loss");
    assert!(alice.ids(&bob.url).contains(&id));
    alice.ok("status");
}

#[test]
fn what_is_found_nowhere_stays_in_its_snapshots_until_its_loss_is_accepted() {
    let (world, alice) = World::with_files();
    let id = beach_only_in_the_past(&world, &alice, &["disk"]);
    damage_the_beach(&world, "disk");
    let lost = json!([{
        "kind": "file",
        "folder": world.at("src"),
        "what": "photos/beach.jpg",
        "snapshots": [id],
    }]);
    for flags in ["--dry-run", ""] {
        assert_eq!(repair(&alice, 3, flags)["lost"], lost);
    }
    assert_eq!(repair(&alice, 3, "")["uploaded_bytes"], 0);
    alice.exits(1, "status");
    alice.fails_saying("compact", "decryption_failed", "lookback repair");
    let put_back = world.checkpoint("alice disk");

    world.sh("cp then/photos/beach.jpg src/found-in-a-drawer");
    repair(&alice, 0, "");
    alice.assert_restores(&id, "disk", "then");

    world.sh("rm src/found-in-a-drawer");
    put_back();
    let accepted = repair(&alice, 0, "--accept-loss");
    assert_eq!(accepted["lost"], lost);
    assert_eq!(accepted["cut_snapshots"], json!([id]));
    let restored = alice.exits(0, &format!("restore {id} --into out"));
    assert!(restored.stderr.contains("1 path"), "{}", restored.stderr);
    world.assert_same_content("src", "out");
    alice.ok("compact");
    assert_all_is_well(&alice, "disk");
}

#[test]
fn a_lost_index_page_comes_from_the_cache_or_from_a_twin() {
    let (world, alice) = many_files();
    alice.back_up("disk");
    invert(&bare_leaves(&world, "disk"), IN_FIRST_FRAME, 2);
    let put_back = world.checkpoint("alice disk");
    assert_eq!(repair(&alice, 0, "")["rebuilt_packs"], 1);
    alice.assert_restores("latest", "disk", "src");

    put_back();
    alice.back_up("other");
    world.sh("rm -r alice/cache; mv src then");
    assert_eq!(repair(&alice, 0, "--from disk")["rebuilt_packs"], 0);
    let laptop = alice.replacement("laptop");
    laptop.assert_restores("latest", "disk", "then");
}

#[test]
fn accepting_a_lost_page_keeps_all_other_names_and_replacing_removes_none_of_the_lost() {
    let (world, alice) = many_files();
    alice.back_up("disk");
    invert(&bare_leaves(&world, "disk"), IN_FIRST_FRAME, 2);
    world.sh("rm -r alice/cache");
    alice.exits(3, "restore latest --into before");
    let waiting = repair(&alice, 3, "");
    assert_eq!(column(&waiting["lost"], "kind"), ["names"]);
    assert_eq!(waiting["uploaded_bytes"], 0);
    repair(&alice, 0, "--accept-loss");
    alice.ok("restore latest --into after");
    world.assert_same_content("before", "after");
    alice.ok("compact");
    world.sh("cp -a src all");
    alice.ok("restore latest --into src --replace --yes");
    world.assert_same_content("all", "src");
    alice.exits(1, "status");
    alice.back_up("disk");
    assert_all_is_well(&alice, "disk");
}

#[test]
fn a_lost_pack_list_is_written_anew_and_lost_snapshots_go_only_when_that_is_accepted() {
    let (world, alice) = World::with_files();
    let ids: Vec<String> = (0..4).map(|_| alice.back_up("disk")).collect();
    let folder = format!("disk/backups/{}", alice.callsign());
    world.sh(&format!(
        "cd {folder}; rm {}/*packs {}/*manifest.json; rm -r {}",
        ids[0], ids[1], ids[3]
    ));
    let repaired = repair(&alice, 3, "");
    assert_eq!(repaired["healed_snapshots"], json!([ids[0]]));
    assert_eq!(repaired["damaged_snapshots"], json!([ids[1], ids[3]]));
    assert_eq!(alice.ids("disk").len(), 3);
    let accepted = repair(&alice, 0, "--accept-loss");
    assert_eq!(accepted["dropped_snapshots"], json!([ids[1], ids[3]]));
    assert_eq!(alice.ids("disk"), [ids[2].clone(), ids[0].clone()]);
    alice.ok("compact");
    alice.assert_restores("latest", "disk", "src");
    assert_all_is_well(&alice, "disk");
}

#[test]
fn a_damaged_file_of_format_1_is_listed_and_can_be_let_go() {
    let (world, alice) = World::with_files();
    alice.ok("backup src --to disk --format geogram");
    let stored = files_below(&world.at("disk")).into_iter();
    let blob = stored.max_by_key(|path| path.metadata().unwrap().len());
    files::flip_bit(&blob.unwrap(), 500);
    let lost = &repair(&alice, 3, "")["lost"];
    assert_eq!(column(lost, "what"), ["photos/beach.jpg"]);
    repair(&alice, 0, "--accept-loss");
    alice.ok("restore latest --into out");
    assert_eq!(world.names("out/photos"), ["2025"]);
}

#[test]
fn a_provider_that_is_away_is_named_and_does_not_stop_the_repair_of_another() {
    let (world, alice) = World::with_files();
    beach_only_in_the_past(&world, &alice, &["disk", "other"]);
    damage_the_beach(&world, "disk");
    world.sh("mv other away");
    let ran = alice.exits(3, "repair");
    assert!(ran.stdout.contains("NOT REPAIRED"), "{}", ran.stdout);
    assert!(
        ran.stdout.contains("may have what is lost"),
        "{}",
        ran.stdout
    );
    world.sh("mv away other");
    alice.ok("repair");
}

#[test]
fn a_file_that_may_not_be_read_is_not_accepted_as_lost() {
    let (world, alice) = World::with_files();
    let id = beach_only_in_the_past(&world, &alice, &["disk"]);
    let alice = alice.unprivileged();
    let pack = packs_in(&world.at("disk")).remove(0);
    let manifests = format!("disk/backups/*/{id}/*manifest.json");
    for stored in [pack.display().to_string(), manifests] {
        world.sh(&format!("chmod 0 {stored}"));
        alice.fails_saying("repair --accept-loss", "io", "permissions");
        world.sh(&format!("chmod 600 {stored}"));
        alice.ok("repair");
    }
    alice.ok(&format!("restore {id} --into out"));
    world.assert_same_content("then", "out");
}

#[test]
fn a_repair_that_was_interrupted_does_not_send_its_copies_again() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    let id = with_a_pack_that_cannot_be_rebuilt(&world, &alice, &bob.url);
    remove_pack(&packs_in(&world.at("bob"))[0]);
    bob.proxy.rule(|request, pass_on| {
        if files::contains(&request.body, "backup_complete") {
            return Fate::Answer(Http::reply(400));
        }
        pass_on(request)
    });
    assert_eq!(alice.run("repair").code, 1);
    bob.proxy.behave();
    assert!(number(&repair(&alice, 0, "")["uploaded_bytes"]) < 10_000);
    alice.assert_restores(&id, &bob.url, "then");
    assert_all_is_well(&alice, &bob.url);
}

#[test]
fn a_backup_keeps_what_is_sound_of_the_files_that_it_carries_forward() {
    for has_cache in [true, false] {
        let world = World::new();
        let alice = world.device("alice");
        world.write("src/readable", "here");
        for number in 100..400 {
            world.write(format!("src/locked/{number}"), noise(number, 3000));
        }
        let alice = alice.unprivileged();
        alice.back_up("disk");
        world.sh("cp -a src then; chmod 0 src/locked");
        damage_beyond_repair(&packs_in(&world.at("disk"))[0], 1000);
        alice.exits(3, "verify");
        alice.exits(3, "restore latest --into before");
        if !has_cache {
            world.sh("rm -r alice/cache");
        }
        let backup = alice.json_with(3, "backup");
        alice.exits(3, "restore latest --into after");
        world.sh("chmod 700 after/locked");
        world.assert_same_content("before/locked", "after/locked");
        let lost = 300 - world.names("after/locked").len() as u64;
        assert!((1..100).contains(&lost), "{lost}");
        assert_eq!(number(&backup["problem_count"]), lost + 1);
    }
}

/// The pack of a small folder's one index page. It is the smallest.
fn index_pack(world: &World, store: &str) -> PathBuf {
    packs_in(&world.at(store)).pop().unwrap()
}

#[test]
fn a_twin_that_has_been_cut_still_stands_in_for_a_lost_index() {
    let (world, alice) = World::with_files();
    let id = alice.back_up("disk");
    alice.back_up("other");
    damage_the_beach(&world, "disk");
    damage_the_beach(&world, "other");
    remove_pack(&index_pack(&world, "other"));
    world.sh("rm -r alice/cache src/photos/beach.jpg; mv src then");
    alice.ok("repair --accept-loss");
    alice.ok(&format!("restore {id} --from other --into out"));
    world.assert_same_content("then", "out");
}

#[test]
fn a_provider_whose_own_index_is_only_in_the_cache_can_still_give() {
    let (world, alice) = World::with_files();
    let id = alice.back_up("disk");
    alice.back_up("other");
    remove_pack(&packs_in(&world.at("disk"))[0]);
    remove_pack(&index_pack(&world, "other"));
    world.sh("mv src then");
    repair(&alice, 0, "--from disk --accept-loss");
    alice.assert_restores(&id, "disk", "then");
}

#[test]
fn a_backup_that_comes_first_keeps_the_cached_index_for_the_repair() {
    let (world, alice) = World::with_files();
    let id = alice.back_up("disk");
    remove_pack(&index_pack(&world, "disk"));
    world.sh("cp -a src then; rm src/notes.txt");
    alice.back_up("disk");
    alice.exits(1, "status");
    repair(&alice, 0, "");
    alice.assert_restores(&id, "disk", "then");
}

#[test]
fn a_dry_run_sees_a_pack_that_is_gone_and_that_nobody_has_missed_yet() {
    let (world, alice) = World::with_files();
    beach_only_in_the_past(&world, &alice, &["disk"]);
    remove_pack(&packs_in(&world.at("disk"))[0]);
    let lost = &repair(&alice, 3, "--dry-run")["lost"];
    assert_eq!(column(lost, "what"), ["photos/beach.jpg"]);
}

#[test]
fn neither_an_unfinished_upload_elsewhere_nor_a_full_quota_nor_a_folder_in_the_way_stops_it() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    alice.ok("provider add disk --quota 1MiB");
    let id = alice.back_up("disk");
    bob.proxy.rule(|request, pass_on| {
        if request.line.starts_with("PUT") {
            return Fate::Answer(Http::reply(400));
        }
        pass_on(request)
    });
    alice.exits(1, &format!("backup src --to {}", bob.url));
    let pack = damage_the_beach(&world, "disk");
    assert_eq!(repair(&alice, 0, "--from disk")["rebuilt_packs"], 1);
    remove_pack(&pack);
    fs::create_dir(pack).unwrap();
    assert_eq!(repair(&alice, 0, "--from disk")["rebuilt_packs"], 0);
    alice.assert_restores(&id, "disk", "src");
}

#[test]
fn a_pack_that_the_first_release_erased_is_not_brought_back_from_its_spare() {
    let (world, alice) = World::with_files();
    let erased = alice.back_up("disk");
    let pack = index_pack(&world, "disk");
    world.write("src/notes.txt", "second draft");
    alice.back_up("disk");
    alice.ok(&format!("delete {erased}"));
    fs::remove_file(&pack).unwrap();
    assert_eq!(repair(&alice, 0, "")["repaired"], json!([]));
    assert!(!pack.exists());
}

#[test]
fn status_knows_of_damage_that_the_provider_cannot_see() {
    let (world, alice) = World::with_files();
    alice.ok("backup src --to disk --format geogram");
    let stored = files_below(&world.at("disk")).into_iter();
    let blob = stored.max_by_key(|path| path.metadata().unwrap().len());
    files::flip_bit(&blob.unwrap(), 500);
    alice.back_up("disk");
    let put_back = world.checkpoint("alice");
    for check in ["verify", "repair"] {
        put_back();
        alice.ok("status");
        alice.exits(3, check);
        alice.exits(1, "status");
    }
    repair(&alice, 0, "--accept-loss");
    alice.ok("status");
}
