//! The agent as a process: schedule, mount, alerts, the owner's routes and the page's guards.
//! What depends on the time of day is tested inside the agent's crate, on an injected clock.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::device::{BINARY, Device};
use crate::support::files;
use crate::support::friend::Friend;
use crate::support::json::number;
use crate::support::proxy::Fate;
use crate::support::waiting::eventually;
use crate::support::wire::{Http, Signer};
use crate::support::world::World;

fn reads(world: &World, path: &str, content: &str) -> bool {
    std::fs::read(world.at(path)).is_ok_and(|found| found == content.as_bytes())
}

/// Where the page is, and the header that it wants.
struct Page {
    url: String,
    authorization: String,
}

impl Page {
    fn of(device: &Device) -> Self {
        let address = device.ok("ui");
        let (url, token) = address.trim().split_once("/#token=").unwrap();
        Self {
            url: url.to_owned(),
            authorization: format!("Bearer {token}"),
        }
    }
}

/// Calls the routes of a server as its owner. Each call must succeed.
struct Owner<'a> {
    device: &'a Device,
    url: String,
}

impl Owner<'_> {
    fn call(&self, method: &str, path: &str, body: &str) -> Value {
        let signer = Signer::of(self.device).addressing(self.device);
        let reply = signer.call(method, &self.url, &format!("/api/backup/{path}"), body);
        assert_eq!(reply.status(), 200, "{method} {path}: {}", reply.json());
        reply.json()
    }

    fn get(&self, path: &str) -> Value {
        self.call("GET", path, "")
    }

    fn put(&self, path: &str, body: Value) -> Value {
        self.call("PUT", path, &body.to_string())
    }

    fn post(&self, path: &str, body: Value) -> Value {
        self.call("POST", path, &body.to_string())
    }

    fn delete(&self, path: &str) {
        self.call("DELETE", path, "");
    }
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
    assert_eq!(agent.wait(), Some(0));
    assert!(world.names("mnt").is_empty());
    alice.fails("ui", "not_found");
}

#[test]
fn watch_hooks_and_a_provider_that_hangs_delays_no_other() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    alice.ok(&format!("provider add {}", bob.url));
    alice.ok("provider add disk");
    bob.proxy.rule(|_, _| Fate::Stall);
    let _agent = alice.start(
        "agent src --watch --ui off --before 'nice >niceness' \
         --after 'echo $LOOKBACK_RESULT >result'",
    );
    eventually("the first backup ends", || {
        reads(&world, "result", "complete\n")
    });
    assert!(world.text("niceness").trim().parse::<i32>().unwrap() >= 15);
    world.write("src/new/deep/file", "watched");
    let stored = || alice.run("cat latest new/deep/file --from disk").stdout;
    eventually("the new file is saved", || stored() == "watched");
}

#[test]
fn a_failing_before_command_means_no_backup() {
    let (_world, alice) = World::with_files();
    alice.ok("folder add src --to disk --before false");
    alice.fails_saying("backup", "io", "no backup was made");
    assert!(alice.ids("disk").is_empty());
}

#[test]
fn a_drill_finds_damage_and_the_agent_heals_it() {
    let (world, alice) = World::with_files();
    alice.back_up("disk");
    files::damage_beyond_repair(&files::packs_in(&world.at("disk"))[0], 300_000);
    let _agent = alice.start("agent --ui off --notify 'echo $LOOKBACK_EVENT >>alerts'");
    eventually("the user is told", || reads(&world, "alerts", "damage\n"));
    eventually("a new snapshot is made", || alice.succeeds("verify latest"));
    alice.assert_restores("latest", "disk", "src");
}

#[test]
fn a_scrub_finds_damage_with_no_key_and_the_next_backup_heals_it() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    alice.back_up(&bob.url);
    bob.device.ok("client scrub");
    files::damage_beyond_repair(&files::packs_in(&bob.device.data_dir())[0], 300_000);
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
    let mine = Owner {
        device: &alice,
        url: agent.url(),
    };
    let theirs = Owner {
        device: &bob.device,
        url: bob.url.clone(),
    };
    let me = alice.callsign();
    let them = bob.device.callsign();

    let invite = json!({ "url": bob.url, "backup_interval_days": 3 });
    assert_eq!(mine.post("providers", invite)["status"], "pending");
    let settings = theirs.put("settings", json!({ "default_max_snapshots": 15 }));
    assert_eq!(settings["client_count"], 0);
    let client = theirs.put(&format!("clients/{me}"), json!({}));
    assert_eq!(client["max_snapshots"], 15);
    let interval = json!({ "backup_interval_days": 5 });
    let provider = mine.put(&format!("providers/{them}"), interval);
    assert_eq!(provider["backup_interval_days"], 5);

    let start = json!({ "provider_callsign": them }).to_string();
    eventually("a backup is stored", || {
        let started = Signer::of(&alice).call("POST", &agent.url(), "/api/backup/start", &start);
        started.json()["status"] == "in_progress"
    });
    eventually("it ends", || mine.get("status")["active_backup"].is_null());
    let listing = theirs.get(&format!("clients/{me}/snapshots"));
    assert_eq!(listing["snapshots"][0]["total_files"], 3);
    assert!(number(&theirs.get("settings")["used_storage_bytes"]) > 900_000);

    world.sh("cp -a src before; rm -r src/photos");
    let latest = json!({ "provider_callsign": them, "snapshot_id": "latest" });
    let restore = mine.post("restore", latest);
    assert_eq!(restore["status"], "downloading");
    assert_eq!(restore["total_files"], 3);
    eventually("the restore ends", || {
        mine.get("status")["restore"]["status"] == "complete"
    });
    world.assert_same("before", "src");

    mine.delete(&format!("providers/{them}"));
    assert_eq!(theirs.get("clients")["clients"][0]["status"], "terminated");
    theirs.delete(&format!("clients/{me}?delete_data=true"));
    assert!(files::packs_in(&bob.device.data_dir()).is_empty());
}

#[test]
fn the_page_wants_its_token_host_and_origin_and_gives_files_only_as_downloads() {
    let (world, alice) = World::with_files();
    world.write("src/page.html", "<script>alert(1)</script>");
    alice.back_up("disk");
    alice.fails("agent --ui 0.0.0.0:0", "invalid_input");
    let _agent = alice.start("agent --ui 127.0.0.1:0");
    let Page { url, authorization } = Page::of(&alice);
    let request =
        |method, path| Http::request(method, &url, path).with("authorization", &authorization);
    for path in [
        "/page/health",
        "/page/DISK/list?snapshot=latest",
        "/metrics",
        "/api/backup/providers",
    ] {
        assert_eq!(request("GET", path).send().status(), 200);
        assert_eq!(Http::request("GET", &url, path).send().status(), 401);
        let guessed = request("GET", path).with("authorization", "Bearer guess");
        assert_eq!(guessed.send().status(), 401);
        let other_origin = request("GET", path).with("origin", "http://evil.example");
        assert_eq!(other_origin.send().status(), 403);
        let other_host = request("GET", path).with("host", "evil.example");
        assert_eq!(other_host.try_send(&url).unwrap().status(), 403);
    }
    let metrics_token = format!("Bearer {}", world.text("alice/data/metrics-token"));
    let metrics = request("GET", "/metrics")
        .with("authorization", &metrics_token)
        .send();
    assert!(files::contains(&metrics.body, "lookback_healthy 1\n"));

    let ticket = request("POST", "/page/DISK/download?snapshot=latest&path=page.html")
        .send()
        .json();
    let fetch = || Http::request("GET", &url, ticket["url"].as_str().unwrap()).send();
    let download = fetch();
    let disposition = download.header("content-disposition").unwrap();
    assert!(disposition.starts_with("attachment"));
    assert_eq!(
        download.header("content-type"),
        Some("application/octet-stream")
    );
    assert_eq!(download.body, world.read("src/page.html"));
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
    alice.ok("service install --no-start --mount 'my 100% $afe \"place\"'");
    world.sh(
        "mkdir run; XDG_RUNTIME_DIR=$PWD/run systemd-analyze --user verify \
         alice/.config/systemd/user/lookback.service",
    );
    let manual = world.sh(&format!("'{BINARY}' man | man -l - 2>&1"));
    assert!(manual.contains("restore"));
    let completion = world.sh(&format!(
        "'{BINARY}' completions bash >script; bash -c '. ./script; complete -p lookback'"
    ));
    assert!(completion.contains("_lookback"));
}
