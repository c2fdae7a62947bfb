//! The life of a relationship, from the invite to the end, across restarts and with a side offline.

use serde_json::json;

use crate::support::files;
use crate::support::friend::Friend;
use crate::support::json::column;
use crate::support::wire::Signer;
use crate::support::world::World;

#[test]
fn an_invite_waits_through_a_restart_and_is_accepted_by_callsign_in_any_case() {
    let (world, alice) = World::with_files();
    let mut bob = Friend::serving(world.device("bob"), "");
    assert_eq!(
        alice.json(&format!("provider add {} --interval-days 3", bob.url))["status"],
        "pending"
    );
    alice.fails_saying("backup src", "relationship_not_active", &alice.npub());
    bob.restart();
    assert_eq!(
        column(&bob.device.json("client list")["clients"], "status"),
        ["pending"]
    );
    bob.device.ok(&format!(
        "client accept {} --quota 1GiB --max-snapshots 4",
        alice.callsign().to_lowercase()
    ));
    let id = alice.back_up(&bob.device.callsign().to_lowercase());

    let mine = world.json(format!(
        "alice/data/backup-config/providers/{}/config.json",
        bob.device.callsign()
    ));
    assert_eq!(mine["provider_npub"], bob.device.npub());
    assert_eq!(mine["status"], "active");
    assert_eq!(mine["backup_interval_days"], 3);
    assert_eq!(mine["max_snapshots"], 4);
    let stored = format!("bob/data/backups/{}", alice.callsign());
    let theirs = world.json(format!("{stored}/config.json"));
    assert_eq!(theirs["client_npub"], alice.npub());
    assert_eq!(theirs["max_storage_bytes"], 1 << 30);
    assert_eq!(theirs["snapshot_count"], 1);
    assert_eq!(theirs["last_backup_status"], "complete");
    assert_eq!(
        world.json(format!("{stored}/{id}/status.json"))["files_transferred"],
        3
    );
}

#[test]
fn only_the_side_that_paused_can_resume_even_if_the_other_was_offline() {
    let (world, alice) = World::with_files();
    let mut bob = world.friend(&alice, "");
    let me = alice.callsign();
    let them = bob.device.callsign();
    alice.back_up(&bob.url);
    bob.device.ok(&format!("client pause {me}"));
    alice.fails("backup", "relationship_not_active");
    alice.fails(&format!("provider resume {them}"), "forbidden");
    alice.assert_restores("latest", &them, "src");
    bob.device.ok(&format!("client resume {me}"));
    alice.ok("backup");

    bob.server.kill();
    alice.ok(&format!("provider pause {them}"));
    bob.restart();
    alice.ok("provider list");
    assert_eq!(
        bob.device.json("client list")["clients"][0]["paused_by"],
        json!(["client"])
    );
    bob.device
        .fails(&format!("client resume {me}"), "forbidden");
    alice.ok(&format!("provider resume {them}"));
    alice.ok("backup");
}

#[test]
fn b9_data_outlives_the_relationship_unless_its_deletion_is_asked_for() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    alice.back_up(&bob.url);
    bob.device.ok(&format!("client remove {}", alice.npub()));
    alice.fails("backup", "relationship_not_active");
    alice
        .replacement("laptop")
        .assert_restores("latest", &bob.url, "src");
    bob.device.fails(
        &format!("client remove {} --delete-data", alice.npub()),
        "cancelled",
    );
    bob.device.ok(&format!(
        "client remove {} --delete-data --yes",
        alice.npub()
    ));
    assert!(files::packs_in(&bob.device.data_dir()).is_empty());
}

#[test]
fn a_client_can_leave_with_its_data() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    alice.back_up(&bob.url);
    alice.ok(&format!("provider remove {} --delete-data --yes", bob.url));
    assert!(files::packs_in(&bob.device.data_dir()).is_empty());
    assert_eq!(
        bob.device.json("client list")["clients"][0]["status"],
        "terminated"
    );
    assert_eq!(alice.json("provider list")["providers"], json!([]));
}

#[test]
fn contacts_are_accepted_unasked_and_others_can_be_declined_or_shut_out() {
    let (world, alice) = World::with_files();
    let bob = Friend::serving(world.device("bob"), "");
    let carol = world.device("carol");
    let dave = world.device("dave");
    let pasted = format!("' NOSTR:{} '", alice.npub().to_uppercase());
    bob.device.ok(&format!(
        "client settings --auto-accept-from-contacts true --add-contact {pasted}"
    ));
    alice.back_up(&bob.url);
    assert_eq!(
        carol.json(&format!("provider add {}", bob.url))["status"],
        "pending"
    );
    bob.device.ok(&format!(
        "client decline {}",
        carol.identity().npub().to_hex()
    ));
    carol.fails_saying("backup src", "relationship_not_active", "declined");
    bob.device.ok("client settings --enabled false");
    assert_eq!(
        dave.json(&format!("provider add {}", bob.url))["status"],
        "declined"
    );
    alice.ok("backup");
}

#[test]
fn a_taken_callsign_is_refused_with_a_way_out() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    let twin = world.blank("twin");
    twin.ok(&format!("init --callsign {}", alice.callsign()));
    twin.fails_saying(
        &format!("backup src --to {}", bob.url),
        "callsign_taken",
        "--callsign NAME",
    );
    bob.device
        .ok(&format!("client accept {} --callsign TWIN", twin.npub()));
    twin.back_up(&bob.url);
    assert_eq!(twin.ids(&bob.url).len(), 1);
    assert_eq!(alice.ids(&bob.url).len(), 0);
}

#[test]
fn waiting_invites_are_capped_and_expire() {
    let world = World::new();
    let bob = Friend::serving(world.device("bob"), "");
    let invite = |number: u32| {
        let guest = world.device(&format!("guest{number}"));
        let callsign = format!("GUEST{number}");
        let tags = [("callsign", callsign.as_str())];
        let message = Signer::of(&guest).message(&bob.server.url(), "backup_invite", &tags, "");
        message.send().status()
    };
    for number in 0..32 {
        assert_eq!(invite(number), 200);
    }
    assert_eq!(invite(32), 429);
    world.sh(r#"cd bob/data/backups
           sed -i 's/"created_at": "[0-9]*/"created_at": "2001/' GUEST*/config.json"#);
    assert_eq!(invite(33), 200);
    assert_eq!(
        column(&bob.device.json("client list")["clients"], "callsign"),
        ["GUEST33"]
    );
}

#[test]
fn another_key_at_the_providers_address_is_refused() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    alice.back_up(&bob.url);
    let mallory = world.device("mallory");
    mallory.ok(&format!("client accept {}", alice.npub()));
    let impostor = mallory.start("serve --listen 127.0.0.1:0");
    bob.proxy.retarget(&impostor.url());
    alice.fails("backup", "auth_failed");
}
