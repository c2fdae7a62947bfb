//! The agent as a process: schedule, mount, alerts, the owner's routes and the page's guards.
//! What depends on the time of day is tested inside the agent's crate, on an injected clock.

use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::{
    files,
    proxy::Fate,
    wire::{Http, Signer},
    world::{BINARY, Device, Friend, World, eventually},
};

fn reads(world: &World, path: &str, content: &str) -> bool {
    std::fs::read(world.at(path)).is_ok_and(|found| found == content.as_bytes())
}

/// The page's address and token.
fn page(device: &Device) -> (String, String) {
    let address = device.ok("ui");
    address
        .trim()
        .split_once("/#token=")
        .map(|(url, token)| (url.into(), format!("Bearer {token}")))
        .unwrap()
}

#[test]
fn one_command_on_a_fresh_machine_backs_up_mounts_and_stops_cleanly() {
    let (world, _) = World::with_files();
    let alice = world.blank("fresh");
    let mut agent = alice.start("agent src --mount mnt --every 1s --ui 127.0.0.1:0");
    eventually("the first snapshot is mounted", || {
        reads(&world, "mnt/latest/notes.txt", "first draft\n")
    });
    assert!(agent.log().contains("no protection") && agent.log().contains("lose your backups"));
    alice.fails("agent --ui off", "conflict");

    eventually("an unchanged run is recorded", || {
        agent.log().contains("has not changed")
    });
    assert_eq!(world.names("mnt/snapshots").len(), 1);
    world.write("src/notes.txt", "second draft\n");
    eventually("the change is mounted", || {
        reads(&world, "mnt/latest/notes.txt", "second draft\n")
    });
    alice.ok("backup --note 'beside the agent'");

    agent.signal(Signal::SIGTERM);
    assert_eq!((agent.wait(), world.names("mnt")), (Some(0), vec![]));
    alice.fails("ui", "not_found");
}

#[test]
fn watch_hooks_and_a_provider_that_hangs_delays_no_other() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    alice.ok(&format!("provider add {}", bob.url));
    alice.ok("provider add disk");
    bob.proxy.rule(|_, _| Fate::Stall);
    let _agent =
        alice.start("agent src --watch --ui off --before 'nice >niceness' --after 'echo $LOOKBACK_RESULT >result'");
    eventually("the first backup ends", || {
        reads(&world, "result", "complete\n")
    });
    assert!(world.text("niceness").trim().parse::<i32>().unwrap() >= 15);
    world.write("src/new/deep/file", "watched");
    let stored = || {
        alice
            .command("cat latest new/deep/file --from disk")
            .output()
            .unwrap()
            .stdout
    };
    eventually("the new file is saved", || stored() == b"watched");
}

#[test]
fn a_failing_before_command_means_no_backup() {
    let (_world, alice) = World::with_files();
    alice.ok("folder add src --to disk --before false");
    assert!(alice.fails("backup", "io").contains("no backup was made"));
    assert!(alice.ids("disk").is_empty());
}

#[test]
fn a_drill_finds_damage_and_the_agent_heals_it() {
    let (world, alice) = World::with_files();
    alice.back_up("disk");
    files::flip_bit(&files::packs_in(&world.at("disk"))[0], 300_000);
    let _agent = alice.start("agent --ui off --notify 'echo $LOOKBACK_EVENT >>alerts'");
    eventually("the user is told", || reads(&world, "alerts", "damage\n"));
    eventually("a new snapshot is made", || {
        alice
            .command("verify latest")
            .output()
            .unwrap()
            .status
            .success()
    });
    alice.assert_restores("latest", "disk", "src");
}

#[test]
fn a_scrub_finds_damage_with_no_key_and_the_next_backup_heals_it() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    alice.back_up(&bob.url);
    bob.device.ok("client scrub");
    files::flip_bit(&files::packs_in(&bob.device.data_dir())[0], 300_000);
    assert_eq!(
        bob.device.json_with(3, "client scrub")["damaged"][0]["damaged_packs"],
        1
    );
    bob.device.exits(1, "status");
    alice.back_up(&bob.url);
    alice.assert_restores("latest", &bob.url, "src");
}

#[test]
fn the_owner_drives_it_through_the_specifications_routes() {
    let (world, alice) = World::with_files();
    let bob = Friend::serving(world.device("bob"), "");
    alice.back_up("disk");
    let agent = alice.start("agent --listen 127.0.0.1:0 --ui off");
    let call = |device: &Device, url: &str, method, path: &str, body: serde_json::Value| {
        let body = if body.is_null() {
            String::new()
        } else {
            body.to_string()
        };
        let reply = Signer::of(device).addressing(device).call(
            method,
            url,
            &format!("/api/backup/{path}"),
            &body,
        );
        assert_eq!(reply.status(), 200, "{method} {path}: {}", reply.json());
        reply.json()
    };
    let mine = |method, path: &str, body| call(&alice, &agent.url(), method, path, body);
    let theirs = |method, path: &str, body| call(&bob.device, &bob.url, method, path, body);
    let (me, them) = (alice.callsign(), bob.device.callsign());

    assert_eq!(
        mine(
            "POST",
            "providers",
            json!({ "url": bob.url, "backup_interval_days": 3 })
        )["status"],
        "pending"
    );
    assert_eq!(
        theirs("PUT", "settings", json!({ "default_max_snapshots": 15 }))["client_count"],
        0
    );
    assert_eq!(
        theirs("PUT", &format!("clients/{me}"), json!({}))["max_snapshots"],
        15
    );
    assert_eq!(
        mine(
            "PUT",
            &format!("providers/{them}"),
            json!({ "backup_interval_days": 5 })
        )["backup_interval_days"],
        5
    );
    eventually("a backup is stored", || {
        let started = Signer::of(&alice).call(
            "POST",
            &agent.url(),
            "/api/backup/start",
            &json!({ "provider_callsign": them }).to_string(),
        );
        started.json()["status"] == "in_progress"
    });
    eventually("it ends", || {
        mine("GET", "status", json!(null))["active_backup"].is_null()
    });
    assert_eq!(
        theirs("GET", &format!("clients/{me}/snapshots"), json!(null))["snapshots"][0]["total_files"],
        3
    );
    assert!(
        theirs("GET", "settings", json!(null))["used_storage_bytes"]
            .as_u64()
            .unwrap()
            > 900_000
    );

    world.sh("cp -a src before; rm -r src/photos");
    let restore = mine(
        "POST",
        "restore",
        json!({ "provider_callsign": them, "snapshot_id": "latest" }),
    );
    assert_eq!(
        (&restore["status"], &restore["total_files"]),
        (&json!("downloading"), &json!(3))
    );
    eventually("the restore ends", || {
        mine("GET", "status", json!(null))["restore"]["status"] == "complete"
    });
    world.assert_same("before", "src");
    mine("DELETE", &format!("providers/{them}"), json!(null));
    assert_eq!(
        theirs("GET", "clients", json!(null))["clients"][0]["status"],
        "terminated"
    );
    theirs(
        "DELETE",
        &format!("clients/{me}?delete_data=true"),
        json!(null),
    );
    assert!(files::packs_in(&bob.device.data_dir()).is_empty());
}

#[test]
fn the_page_wants_its_token_host_and_origin_and_gives_files_only_as_downloads() {
    let (world, alice) = World::with_files();
    world.write("src/page.html", "<script>alert(1)</script>");
    alice.back_up("disk");
    alice.fails("agent --ui 0.0.0.0:0", "invalid_input");
    let _agent = alice.start("agent --ui 127.0.0.1:0");
    let (url, token) = page(&alice);
    let request = |method, path| Http::request(method, &url, path).with("authorization", &token);
    for path in [
        "/page/health",
        "/page/DISK/list?snapshot=latest",
        "/metrics",
        "/api/backup/providers",
    ] {
        assert_eq!(request("GET", path).send().status(), 200);
        assert_eq!(Http::request("GET", &url, path).send().status(), 401);
        assert_eq!(
            request("GET", path)
                .with("authorization", "Bearer guess")
                .send()
                .status(),
            401
        );
        assert_eq!(
            request("GET", path)
                .with("origin", "http://evil.example")
                .send()
                .status(),
            403
        );
        assert_eq!(
            request("GET", path)
                .with("host", "evil.example")
                .try_send(&url)
                .unwrap()
                .status(),
            403
        );
    }
    let metrics = request("GET", "/metrics")
        .with(
            "authorization",
            &format!("Bearer {}", world.text("alice/data/metrics-token")),
        )
        .send();
    assert!(files::contains(&metrics.body, "lookback_healthy 1\n"));

    let ticket = request("POST", "/page/DISK/download?snapshot=latest&path=page.html")
        .send()
        .json();
    let fetch = || Http::request("GET", &url, ticket["url"].as_str().unwrap()).send();
    let download = fetch();
    assert!(
        download
            .header("content-disposition")
            .unwrap()
            .starts_with("attachment")
    );
    assert_eq!(
        (download.header("content-type"), &download.body),
        (
            Some("application/octet-stream"),
            &world.read("src/page.html")
        )
    );
    assert_eq!(fetch().status(), 401);
}

#[test]
fn the_upload_limit_paces_a_backup() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    // A lower bound, which no slow machine can break.
    let started = std::time::Instant::now();
    alice.ok(&format!(
        "backup src --to {} --limit-upload 400KiB",
        bob.url
    ));
    assert!(started.elapsed().as_secs() >= 2);
}

#[test]
#[ignore = "needs systemd-analyze and man"]
fn the_unit_man_page_and_completions_are_accepted_by_their_readers() {
    let (world, alice) = World::with_files();
    alice.ok("service install --mount 'my 100% $afe \"place\"'");
    world.sh(
        "mkdir run; XDG_RUNTIME_DIR=$PWD/run systemd-analyze --user verify alice/.config/systemd/user/lookback.service",
    );
    assert!(
        world
            .sh(&format!("'{BINARY}' man | man -l - 2>&1"))
            .contains("restore")
    );
    assert!(
        world
            .sh(&format!(
                "'{BINARY}' completions bash >script; bash -c '. ./script; complete -p lookback'"
            ))
            .contains("_lookback")
    );
}
