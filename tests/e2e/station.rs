//! Through a station on loopback: relaying, discovery, TLS, and what a device must prove.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::{
    wire::{Http, Signer},
    world::{Daemon, Device, World, column, eventually, in_tests},
};

fn station(world: &World) -> (Daemon, String) {
    let station = world.blank("station").start("station --listen 127.0.0.1:0");
    let url = station.url();
    (station, url)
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
    let (_station, url) = station(&world);
    let (bob, carol) = (world.device("bob"), world.device("carol"));
    let _servers = [&bob, &carol].map(|device| serve_through(device, &format!("--station {url}")));
    let devices = Http::request("GET", &url, "/api/devices").send().json()["devices"].clone();
    assert!(
        devices.as_array().unwrap().contains(
            &json!({ "callsign": bob.callsign(), "npub": bob.npub(), "is_online": true })
        )
    );

    assert!(
        alice
            .exits(
                0,
                &format!("provider add {} --station {url}", bob.callsign())
            )
            .stderr
            .contains(&bob.npub())
    );
    bob.ok(&format!("client accept {} --quota 1GiB", alice.npub()));
    let id = alice.back_up(&bob.npub());

    let laptop = alice.replacement("laptop");
    laptop.fails(
        &format!("snapshots --from {}", bob.callsign()),
        "provider_offline",
    );
    let result = laptop.json(&format!("discover --station {}", url.replace("http", "ws")));
    assert_eq!(
        (
            &result["status"],
            &result["devices_queried"],
            &result["devices_responded"]
        ),
        (&json!("complete"), &json!(2), &json!(2))
    );
    let found = json!({ "callsign": bob.callsign(), "npub": bob.npub(), "max_storage_bytes": 1 << 30, "snapshot_count": 1, "latest_snapshot": id });
    assert_eq!(result["providers_found"], json!([found]));
    let _mount = laptop.start(&format!("mount mnt --from {}", bob.callsign()));
    world.assert_same("src", "mnt/latest");

    let agent = laptop.start("agent --listen 127.0.0.1:0 --ui off");
    let call = |method, path: &str, body| {
        Signer::of(&laptop)
            .call(
                method,
                &agent.url(),
                &format!("/api/backup/discover{path}"),
                body,
            )
            .json()
    };
    let started = call("POST", "", r#"{"timeout_seconds":30}"#);
    assert_eq!(
        (&started["status"], &started["devices_to_query"]),
        (&json!("in_progress"), &json!(2))
    );
    eventually("it is found", || {
        call(
            "GET",
            &format!("/{}", started["discovery_id"].as_str().unwrap()),
            "",
        )["providers_found"]
            == json!([found])
    });
}

#[test]
fn the_direct_route_comes_first_and_a_shared_callsign_is_not_guessed() {
    let (world, alice) = World::with_files();
    let (mut station, url) = station(&world);
    let (bob, twin) = (world.device("bob"), world.blank("twin"));
    twin.ok(&format!("init --callsign {}", bob.callsign()));
    bob.ok(&format!("client accept {}", alice.npub()));
    let server = serve_through(&bob, &format!("--station {url} --listen 127.0.0.1:0"));
    let _twin = serve_through(&twin, &format!("--station {url}"));
    assert!(
        alice
            .fails(
                &format!("provider add {} --station {url}", bob.callsign()),
                "callsign_taken"
            )
            .contains("npub")
    );

    let direct = crate::support::proxy::Proxy::to(&server.url());
    alice.back_up(&direct.url());
    direct.rule(|_, _| crate::support::proxy::Fate::Drop);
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
        let message = json!({ "type": "backup_discovery_challenge", "event": signer.event(30000, &tags, "") });
        Http::request("POST", &bob.url, "/api/backup/message").body(message.to_string())
    };
    let (me, stranger, target) = (
        Signer::of(&alice),
        Signer::of(&world.device("stranger")),
        bob.device.npub(),
    );
    let asked = ask(&me, &target);
    let (yes, no) = (asked.send(), ask(&stranger, &target).send());
    assert_eq!((yes.status(), yes.body.len()), (no.status(), no.body.len()));
    assert!(yes.status() == 200 && !crate::support::files::contains(&yes.body, "is_provider"));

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

#[test]
fn a_device_must_sign_this_stations_challenge_and_gets_only_so_many_lines() {
    let world = World::new();
    let ((_station, url), me) = (station(&world), Signer::of(&world.device("alice")));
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
        socket
            .send(
                json!({ "type": "station_hello", "event": me.event(30000, &tags, "") })
                    .to_string()
                    .into(),
            )
            .unwrap();
        (
            serde_json::from_slice::<Value>(&socket.read().unwrap().into_data()).unwrap(),
            socket,
        )
    };
    let listed = || {
        column(
            &Http::request("GET", &url, "/api/devices").send().json()["devices"],
            "callsign",
        )
    };
    assert_eq!(greet(Some("an old one"), host).0["error"], "auth_failed");
    assert_eq!(greet(None, "another.example").0["error"], "auth_failed");
    assert!(listed().is_empty());
    let lines: Vec<_> = (0..16).map(|_| greet(None, host)).collect();
    assert!(
        lines
            .iter()
            .all(|(reply, _)| reply["type"] == "station_welcome")
    );
    assert_eq!(
        (greet(None, host).0["error"].clone(), listed()),
        (json!("busy"), vec!["ALICE".to_owned()])
    );
    drop(lines);
    eventually("it is gone from the list", || listed().is_empty());
}

#[test]
#[ignore = "needs Node and openssl"]
fn https_and_wss_work_and_an_unknown_certificate_does_not() {
    let (world, alice) = World::with_files();
    world.sh(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=test -keyout key.pem \
              -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE -out cert.pem",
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
    let ((_station, url), bob) = (station(&world), trusting(&world.device("bob")));
    let (secure_station, _proxy) = behind_tls(&url);
    bob.ok(&format!("client accept {}", alice.npub()));
    let server = serve_through(
        &bob,
        &format!(
            "--station {} --listen 127.0.0.1:0",
            secure_station.replace("https", "wss")
        ),
    );
    assert!(
        alice
            .fails(
                &format!("discover --station {secure_station}"),
                "provider_offline"
            )
            .contains("certificate")
    );
    trusting(&alice).back_up(&bob.callsign());
    let (secure_provider, _proxy) = behind_tls(&server.url());
    trusting(&alice).assert_restores("latest", &secure_provider, "src");
}
