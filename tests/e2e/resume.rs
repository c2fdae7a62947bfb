//! An interrupted backup goes on from what the provider has.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crate::support::device::Device;
use crate::support::files::{self, noise};
use crate::support::friend::Friend;
use crate::support::proxy::Fate;
use crate::support::waiting::eventually;
use crate::support::wire::Signer;
use crate::support::world::World;

/// Starts a backup, and kills it once `uploads` have been taken and every later one is hanging.
fn interrupt(alice: &Device, bob: &Friend, flags: &str, uploads: u32, hanging: u32) {
    let seen = Arc::new(AtomicU32::new(0));
    let counted = seen.clone();
    bob.proxy.rule(move |request, pass| {
        if request.is_upload() && counted.fetch_add(1, Relaxed) >= uploads {
            Fate::Stall
        } else {
            pass(request)
        }
    });
    let _killed_on_drop = alice.spawn(&format!("backup src --to {} {flags}", bob.url));
    eventually("the uploads hang", || {
        seen.load(Relaxed) >= uploads + hanging
    });
    bob.proxy.behave();
    bob.proxy.take();
}

#[test]
fn after_a_restart_of_both_sides_only_the_rest_is_sent() {
    let (world, alice) = World::with_files();
    world.write("src/film", noise(5, 130 << 20));
    let mut bob = world.friend(&alice, "");
    interrupt(&alice, &bob, "", 32, 3);
    bob.restart();
    let id = alice.ids(&bob.url).remove(0);
    alice.fails("restore latest --into out", "snapshot_not_found");
    let path = format!(
        "/api/backup/clients/{}/snapshots/{id}/status",
        alice.callsign()
    );
    let progress = Signer::of(&alice).call("GET", &bob.url, &path, "").json();
    assert!(
        progress["status"] == "in_progress"
            && progress["bytes_transferred"].as_u64().unwrap() > 64 << 20,
        "{progress}"
    );

    assert_eq!(alice.back_up(&bob.url), id);
    assert!(bob.proxy.take().up_bytes < 70 << 20);
    alice.assert_restores("latest", &bob.url, "src");
}

#[test]
fn a_large_format_1_blob_goes_on_from_its_last_piece() {
    let world = World::new();
    world.write("src/film", noise(5, 44 << 20));
    let alice = world.device("alice");
    let mut bob = world.friend(&alice, "");
    interrupt(&alice, &bob, "--format geogram", 4, 1);
    bob.restart();
    alice.ok("backup --format geogram");
    assert!(bob.proxy.take().up_bytes < 21 << 20);
    alice.ok("restore latest --into out");
    world.assert_same_content("src", "out");
}

#[test]
fn lost_requests_and_lost_answers_are_tried_again() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    let uploads = AtomicU32::new(0);
    let commits = AtomicU32::new(0);
    bob.proxy.rule(move |request, pass| {
        if request.is_upload() && uploads.fetch_add(1, Relaxed) < 3 {
            return Fate::Drop;
        }
        let answer = pass(request);
        if request.is_commit() && commits.fetch_add(1, Relaxed) == 0 {
            return Fate::Drop;
        }
        answer
    });
    let id = alice.back_up(&bob.url);
    assert_eq!(alice.ids(&bob.url), [id]);
    alice.assert_restores("latest", &bob.url, "src");
}

#[test]
fn b4_packs_that_are_freed_under_a_backup_are_noticed_at_commit_and_sent_again() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    alice.back_up(&bob.url);
    world.write("src/notes.txt", "second draft\n");
    let old_packs = files::packs_in(&bob.device.data_dir());
    let commits = Arc::new(AtomicU32::new(0));
    let counted = commits.clone();
    bob.proxy.rule(move |request, pass| {
        if request.is_commit() && counted.fetch_add(1, Relaxed) == 0 {
            for pack in &old_packs {
                fs::remove_file(pack).unwrap();
            }
        }
        pass(request)
    });
    alice.back_up(&bob.url);
    assert_eq!(commits.load(Relaxed), 2);
    alice.assert_restores("latest", &bob.url, "src");
}
