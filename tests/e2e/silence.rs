//! Nothing stops the backups in silence, and no command claims more than has happened.

mod as_root;
mod doctor;
mod hooks;
mod service;
mod table;

use std::fs;

use serde_json::json;

use crate::support::device::Device;
use crate::support::files::noise;
use crate::support::json::{column, string};
use crate::support::proxy::Fate;
use crate::support::waiting::eventually;
use crate::support::wire::Http;
use crate::support::world::World;

/// The flag that has an agent add each alert to the file `alerts`, as its event and its message.
const NOTIFY: &str = "--notify 'echo $LOOKBACK_EVENT $LOOKBACK_MESSAGE >>alerts'";

/// The lines of a file, or none if it is not there yet.
fn lines(world: &World, path: &str) -> Vec<String> {
    let text = fs::read_to_string(world.at(path)).unwrap_or_default();
    text.lines().map(String::from).collect()
}

/// Waits for an alert with this event, and gives its line.
#[track_caller]
fn alert(world: &World, event: &str) -> String {
    let find = || {
        lines(world, "alerts")
            .into_iter()
            .find(|line| line.starts_with(event))
    };
    eventually(&format!("an alert of {event}"), || find().is_some());
    find().unwrap()
}

/// Waits until the latest snapshot of `src` at a provider has `path`.
#[track_caller]
fn wait_until_saved(device: &Device, path: &str, from: &str) {
    let line = format!("cat latest {path} --source src --from {from}");
    eventually(&format!("{path} is at {from}"), || device.succeeds(&line));
}

/// Puts a program of this name in front of all others. It is a shell script.
fn with_program(device: Device, name: &str, script: &str) -> Device {
    let world = device.world.clone();
    world.write(format!("bin/{name}"), format!("#!/bin/sh\n{script}\n"));
    world.sh("chmod +x bin/*");
    let path = format!(
        "{}:{}",
        world.at("bin").display(),
        std::env::var("PATH").unwrap()
    );
    device.with_env("PATH", &path)
}

/// Keeps a device from asking the systemd of the machine that runs the tests.
fn without_systemd(device: Device) -> Device {
    let device = with_program(device, "systemctl", "false");
    with_program(device, "timedatectl", "false")
}

#[track_caller]
fn assert_unprotected(device: &Device) {
    let health = device.json_with(1, "status");
    assert_eq!(column(&health["troubles"], "cause"), ["unprotected"]);
    assert!(
        device
            .ok("status --prometheus")
            .contains("lookback_healthy 0\n")
    );
}

#[test]
fn a_folder_with_no_snapshot_or_no_provider_needs_attention() {
    let (_world, alice) = World::with_files();
    alice.ok("status");
    alice.ok("folder add src --to disk");
    assert_unprotected(&alice);
    alice.ok("backup");
    alice.ok("provider add second");
    alice.ok("status");
    alice.exits(1, "status --from DISK-2");
    alice.back_up("disk");
    alice.ok("delete latest --from DISK --yes");
    alice.ok("status");
    alice.ok("delete latest --from DISK --yes");
    assert_unprotected(&alice);
    alice.ok("backup");
    alice.ok("provider remove DISK");
    alice.ok("provider remove DISK-2");
    assert_unprotected(&alice);
    alice.ok("folder remove src");
    alice.ok("status");
}

#[test]
fn a_restore_of_a_folder_that_a_partial_snapshot_holds_in_part_says_so() {
    let (world, alice) = World::with_files();
    for number in 0..40 {
        world.write(format!("src/new/{number}"), noise(number + 10, 400_000));
    }
    alice.ok("provider add disk --quota 8MiB");
    let id = string(&alice.json_with(3, "backup src")["snapshot_id"]);
    let reply = alice.json_with(3, &format!("restore {id} new --into out"));
    assert_eq!(reply["partial"], true);
    let file = &world.names("out/new")[0];
    let reply = alice.json(&format!("restore {id} new/{file} --into one"));
    assert_eq!(reply["partial"], false);
}

#[test]
fn a_restore_or_an_export_of_stale_files_says_so_and_one_of_the_others_does_not() {
    let (world, alice) = World::with_files();
    let alice = alice.unprivileged();
    alice.back_up("disk");
    world.sh("chmod 0 src/photos");
    assert_eq!(alice.json_with(3, "backup")["stale_files"], 2);
    assert!(!alice.json("status")["jobs"][0]["stale_since"].is_null());
    for (paths, stale_files) in [("", 2), ("photos/2025", 1), ("photos/beach.jpg", 1)] {
        let reply = alice.json_with(3, &format!("restore latest {paths} --into out"));
        assert_eq!(reply["stale_files"], stale_files);
    }
    assert_eq!(
        alice.json_with(3, "export latest -o all.lookback")["stale_files"],
        2
    );
    assert_eq!(
        alice.json("restore latest notes.txt --into out")["stale_files"],
        0
    );

    world.sh("chmod 755 src/photos");
    alice.ok("backup");
    assert!(alice.json("status")["jobs"][0]["stale_since"].is_null());
}

#[test]
fn a_drill_that_cannot_read_needs_attention_until_one_can() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    bob.proxy.rule(|request, pass| {
        if request.is_pack_read() {
            let body = r#"{"success": false, "error": "forbidden", "message": "not today"}"#;
            return Fate::Answer(Http::reply(403).body(body));
        }
        pass(request)
    });
    let _agent = alice.start(&format!(
        "agent src --to {} --every 2s --ui off {NOTIFY}",
        bob.url
    ));
    alert(&world, "drill");
    assert_eq!(
        alice.json_with(1, "status")["jobs"][0]["condition"],
        "unchecked"
    );
    bob.proxy.behave();
    eventually("a drill works", || alice.succeeds("status"));
}

#[test]
fn a_friend_who_has_gone_quiet_is_told_of_and_one_whose_folder_never_changes_is_not() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    alice.back_up(&bob.url);
    let path = bob
        .device
        .data_dir()
        .join(format!("backups/{}/config.json", alice.callsign()));
    let mut config = world.json(&path);
    config.as_object_mut().unwrap().remove("checksum");
    config["created_at"] = "2020-01-01T00:00:00Z".into();
    config["last_backup_at"] = "2020-01-02T00:00:00Z".into();
    world.write(&path, config.to_string());
    let _agent = bob.device.start(&format!("agent --ui off {NOTIFY}"));
    assert!(alert(&world, "quiet").contains("since 2020-01-02"));
    assert_eq!(
        bob.device.json("status")["quiet_clients"][0][0],
        alice.callsign()
    );

    alice.ok("provider list");
    assert_eq!(bob.device.json("status")["quiet_clients"], json!([]));
}

#[test]
fn on_a_metered_connection_only_the_backup_to_a_friend_waits() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    world.write("metered", "u 3\n");
    let alice = with_program(alice, "busctl", "cat metered");
    let line = format!(
        "agent src --to disk --to {} --every 1s --wait-on-metered --ui off",
        bob.url
    );
    let _agent = alice.start(&line);
    wait_until_saved(&alice, "notes.txt", "disk");
    eventually("status says why", || {
        alice.run("status").stdout.contains("not metered")
    });
    assert!(alice.ids(&bob.url).is_empty());
    world.write("metered", "u 4\n");
    wait_until_saved(&alice, "notes.txt", &bob.url);
}

#[test]
fn a_watch_follows_a_folder_that_is_replaced_by_another() {
    let (world, alice) = World::with_files();
    let _agent = alice.start("agent src --to disk --watch --ui off");
    wait_until_saved(&alice, "notes.txt", "disk");
    world.sh("cp -a src new; echo >new/first; mv src old; mv new src");
    wait_until_saved(&alice, "first", "disk");
    world.write("src/photos/second", "text");
    wait_until_saved(&alice, "photos/second", "disk");
}

#[test]
fn a_snapshot_that_verify_or_doctor_finds_lost_fails_status_too() {
    for command in ["verify", "doctor"] {
        let (world, alice) = World::with_files();
        let alice = without_systemd(alice);
        let id = alice.back_up("disk");
        world.sh(&format!("rm -r disk/backups/*/{id}"));
        alice.exits(1, command);
        assert_eq!(
            alice.json_with(1, "status")["jobs"][0]["condition"],
            "damaged"
        );
    }
}

#[test]
fn a_failure_that_does_not_pass_by_itself_needs_attention_long_before_it_is_overdue() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    alice.back_up(&bob.url);
    bob.device.ok(&format!(
        "client remove {} --delete-data --yes",
        alice.callsign()
    ));
    alice.exits(1, "backup");
    assert_eq!(
        alice.json_with(1, "status")["jobs"][0]["condition"],
        "failing"
    );

    let carol = world.device("carol");
    carol.back_up("disk");
    world.sh("rm -r carol/cache; touch carol/cache");
    for status in [0, 0, 1] {
        carol.exits(1, "backup");
        carol.exits(status, "status");
    }
    let _agent = carol.start(&format!("agent --ui off {NOTIFY}"));
    assert!(alert(&world, "failing").contains("cache"));
}
