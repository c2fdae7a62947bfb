//! Through a station on loopback: relaying, discovery, TLS, and what a device must prove.

use std::net::TcpStream;
use std::process::Command;

use serde_json::{Value, json};
use tungstenite::WebSocket;
use tungstenite::stream::MaybeTlsStream;

use crate::support::daemon::Daemon;
use crate::support::device::Device;
use crate::support::files;
use crate::support::json::{column, string};
use crate::support::proxy::{Fate, Proxy};
use crate::support::waiting::eventually;
use crate::support::wire::{Http, Signer};
use crate::support::world::{World, in_tests};

fn start_station(world: &World) -> Daemon {
    world.blank("station").start("station --listen 127.0.0.1:0")
}

pub(crate) fn serve_through(device: &Device, flags: &str) -> Daemon {
    let server = device.start(&format!("serve {flags}"));
    eventually("the provider is at the station", || {
        server.log().contains("reachable through")
    });
    server
}

#[test]
fn friends_with_no_open_port_back_up_discover_and_mount() {
    let (world, alice) = World::with_files();
    let station = start_station(&world);
    let url = station.url();
    let bob = world.device("bob");
    let carol = world.device("carol");
    let _servers = [&bob, &carol].map(|device| serve_through(device, &format!("--station {url}")));
    let devices = Http::request("GET", &url, "/api/devices").send().json()["devices"].clone();
    let listed = json!({ "callsign": bob.callsign(), "npub": bob.npub(), "is_online": true });
    assert!(devices.as_array().unwrap().contains(&listed));

    let add = format!("provider add {} --station {url}", bob.callsign());
    assert!(alice.exits(0, &add).stderr.contains(&bob.npub()));
    bob.ok(&format!("client accept {} --quota 1GiB", alice.npub()));
    let id = alice.back_up(&bob.npub());

    let laptop = alice.replacement("laptop");
    laptop.fails(
        &format!("snapshots --from {}", bob.callsign()),
        "provider_offline",
    );
    let result = laptop.json(&format!("discover --station {}", url.replace("http", "ws")));
    assert_eq!(result["status"], "complete");
    assert_eq!(result["devices_queried"], 2);
    assert_eq!(result["devices_responded"], 2);
    let found = json!({
        "callsign": bob.callsign(),
        "npub": bob.npub(),
        "max_storage_bytes": 1 << 30,
        "snapshot_count": 1,
        "latest_snapshot": id,
    });
    assert_eq!(result["providers_found"], json!([found]));
    let _mount = laptop.start(&format!("mount mnt --from {}", bob.callsign()));
    world.assert_same("src", "mnt/latest");

    let agent = laptop.start("agent --listen 127.0.0.1:0 --ui off");
    let call = |method, path: &str, body| {
        let path = format!("/api/backup/discover{path}");
        let reply = Signer::of(&laptop).call(method, &agent.url(), &path, body);
        reply.json()
    };
    let started = call("POST", "", r#"{"timeout_seconds":30}"#);
    assert_eq!(started["status"], "in_progress");
    assert_eq!(started["devices_to_query"], 2);
    let progress = format!("/{}", string(&started["discovery_id"]));
    eventually("it is found", || {
        call("GET", &progress, "")["providers_found"] == json!([found])
    });
}

#[test]
fn the_direct_route_comes_first_and_a_shared_callsign_is_not_guessed() {
    let (world, alice) = World::with_files();
    let mut station = start_station(&world);
    let url = station.url();
    let bob = world.device("bob");
    let twin = world.blank("twin");
    twin.ok(&format!("init --callsign {}", bob.callsign()));
    bob.ok(&format!("client accept {}", alice.npub()));
    let server = serve_through(&bob, &format!("--station {url} --listen 127.0.0.1:0"));
    let _twin = serve_through(&twin, &format!("--station {url}"));
    alice.fails_saying(
        &format!("provider add {} --station {url}", bob.callsign()),
        "callsign_taken",
        "npub",
    );

    let direct = Proxy::to(&server.url());
    alice.back_up(&direct.url());
    direct.rule(|_, _| Fate::Drop);
    alice.assert_restores("latest", &bob.callsign(), "src");
    direct.behave();
    station.kill();
    alice.assert_restores("latest", &bob.callsign(), "src");
}

#[test]
fn a_discovery_answer_hides_whether_it_is_yes_and_every_check_is_made() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    alice.back_up(&bob.url);
    let ask = |signer: &Signer, target: &str| {
        let tags = [
            ("t", "backup"),
            ("action", "discovery_query"),
            ("challenge", &"ab".repeat(32)),
            ("target", target),
        ];
        let event = signer.event(30000, &tags, "");
        let message = json!({ "type": "backup_discovery_challenge", "event": event });
        Http::request("POST", &bob.url, "/api/backup/message").body(message.to_string())
    };
    let me = Signer::of(&alice);
    let stranger = Signer::of(&world.device("stranger"));
    let target = bob.device.npub();
    let asked = ask(&me, &target);
    let yes = asked.send();
    let no = ask(&stranger, &target).send();
    assert_eq!(yes.status(), no.status());
    assert_eq!(yes.body.len(), no.body.len());
    assert!(yes.status() == 200 && !files::contains(&yes.body, "is_provider"));

    let mut stale = me.clone();
    stale.skew_seconds = -400;
    let forged = String::from_utf8(ask(&stranger, &target).body)
        .unwrap()
        .replace(
            &world.blank("stranger").identity().npub().to_hex(),
            &alice.identity().npub().to_hex(),
        );
    for refused in [
        asked.clone(),
        ask(&me, &alice.npub()),
        ask(&stale, &target),
        asked.body(forged),
    ] {
        assert_eq!(refused.send().status(), 401);
    }
}

/// What a station said to a greeting. The connection stays open until this is dropped.
struct Line {
    reply: Value,
    _socket: WebSocket<MaybeTlsStream<TcpStream>>,
}

#[test]
fn a_device_must_sign_this_stations_challenge_and_gets_only_so_many_lines() {
    let world = World::new();
    let station = start_station(&world);
    let url = station.url();
    let me = Signer::of(&world.device("alice"));
    let host = url.trim_start_matches("http://");
    let greet = |challenge: Option<&str>, host_tag: &str| {
        let (mut socket, _) = tungstenite::connect(format!("ws://{host}/api/station/ws")).unwrap();
        let asked: Value = serde_json::from_slice(&socket.read().unwrap().into_data()).unwrap();
        let challenge = challenge.or(asked["challenge"].as_str()).unwrap();
        let tags = [
            ("action", "station_hello"),
            ("challenge", challenge),
            ("host", host_tag),
            ("callsign", "ALICE"),
            ("serves", "true"),
        ];
        let hello = json!({ "type": "station_hello", "event": me.event(30000, &tags, "") });
        socket.send(hello.to_string().into()).unwrap();
        let reply = serde_json::from_slice(&socket.read().unwrap().into_data()).unwrap();
        Line {
            reply,
            _socket: socket,
        }
    };
    let listed = || {
        let listing = Http::request("GET", &url, "/api/devices").send().json();
        column(&listing["devices"], "callsign")
    };
    assert_eq!(
        greet(Some("an old one"), host).reply["error"],
        "auth_failed"
    );
    assert_eq!(greet(None, "another.example").reply["error"], "auth_failed");
    assert!(listed().is_empty());
    let lines: Vec<_> = (0..16).map(|_| greet(None, host)).collect();
    for line in &lines {
        assert_eq!(line.reply["type"], "station_welcome");
    }
    assert_eq!(greet(None, host).reply["error"], "busy");
    assert_eq!(listed(), ["ALICE"]);
    drop(lines);
    eventually("it is gone from the list", || listed().is_empty());
}

#[test]
#[ignore = "needs Node and openssl"]
fn https_and_wss_work_and_an_unknown_certificate_does_not() {
    let (world, alice) = World::with_files();
    world.sh(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
         -subj /CN=test -keyout key.pem -addext subjectAltName=IP:127.0.0.1 \
         -addext basicConstraints=critical,CA:FALSE -out cert.pem",
    );
    let behind_tls = |url: &str| {
        let mut node = Command::new("node");
        node.arg(in_tests("node/tls.js"))
            .arg(url.rsplit(':').next().unwrap())
            .current_dir(world.at(""));
        let mut proxy = Daemon::spawn(&world, node);
        (format!("https://127.0.0.1:{}", proxy.next_json()), proxy)
    };
    let trusting = |device: &Device| device.clone().with_env("SSL_CERT_FILE", "cert.pem");
    let station = start_station(&world);
    let url = station.url();
    let bob = trusting(&world.device("bob"));
    let (secure_station, _proxy) = behind_tls(&url);
    bob.ok(&format!("client accept {}", alice.npub()));
    let server = serve_through(
        &bob,
        &format!(
            "--station {} --listen 127.0.0.1:0",
            secure_station.replace("https", "wss")
        ),
    );
    alice.fails_saying(
        &format!("discover --station {secure_station}"),
        "provider_offline",
        "certificate",
    );
    trusting(&alice).back_up(&bob.callsign());
    let (secure_provider, _proxy) = behind_tls(&server.url());
    trusting(&alice).assert_restores("latest", &secure_provider, "src");
}
