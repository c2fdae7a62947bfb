//! One suite for every kind of provider: a disk, a friend's folder, and a friend's bucket.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crate::support::device::Device;
use crate::support::files::noise;
use crate::support::friend::Friend;
use crate::support::json::number;
use crate::support::proxy::{Fate, Proxy};
use crate::support::services;
use crate::support::wire::Http;
use crate::support::world::World;

/// `target` keeps three snapshots.
fn suite(world: &World, alice: &Device, target: &str) {
    world.write("src/film", noise(4, 24 << 20));
    world.write("src/empty", "");
    let mut ids = Vec::new();
    for day in 0..4 {
        world.write("src/notes.txt", format!("day {day}"));
        ids.insert(0, alice.back_up(target));
    }
    assert_eq!(alice.ids(target), ids[..3]);
    let laptop = alice.replacement("laptop");
    laptop.assert_restores("latest", target, "src");
    let _mount = laptop.start(&format!("mount mnt --from {target}"));
    world.assert_same("src", "mnt/latest");

    alice.ok(&format!("delete {}", ids[1]));
    alice.fails(&format!("ls {}", ids[1]), "snapshot_not_found");
    assert_eq!(alice.ok(&format!("cat {} notes.txt", ids[2])), "day 1");

    // Format 1: a blob in pieces, then a snapshot that replaces that of its day.
    let first = alice.json("backup --format geogram")["snapshot_id"].clone();
    world.write("src/notes.txt", "replaced");
    assert_eq!(alice.json("backup --format geogram")["snapshot_id"], first);
    alice.ok("restore latest --into flat");
    world.assert_same_content("src", "flat");

    let stored = || number(&alice.json("provider list")["providers"][0]["current_storage_bytes"]);
    assert!(stored() > 48 << 20);
    alice.ok("forget film --yes");
    assert!(stored() < 3 << 20);
    assert_eq!(alice.json("verify")["files"], 12);
    alice.ok(&format!("provider remove {target} --delete-data --yes"));
    assert!(laptop.ids(target).is_empty());
}

#[test]
fn a_disk() {
    let (world, alice) = World::with_files();
    alice.ok("provider add disk --max-snapshots 3");
    suite(&world, &alice, "disk");
}

#[test]
fn a_served_folder() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "--max-snapshots 3");
    suite(&world, &alice, &bob.url);
    bob.device.fails("serve --listen 127.0.0.1:0", "conflict");
}

fn with_s3(device: Device, endpoint: &str) -> Device {
    device
        .with_env("AWS_ENDPOINT_URL", endpoint)
        .with_env("AWS_ACCESS_KEY_ID", "test")
        .with_env("AWS_SECRET_ACCESS_KEY", "test")
        .with_env("AWS_TIMEOUT", "8s")
}

/// Lists two keys a page, throttles every 37th request, and never answers the 50th.
fn troubled(endpoint: &str) -> Proxy {
    let proxy = Proxy::to(endpoint);
    let count = AtomicU32::new(0);
    proxy.rule(move |request, pass| match count.fetch_add(1, Relaxed) + 1 {
        50 => Fate::Stall,
        count if count % 37 == 0 => {
            Fate::Answer(Http::reply(503).body("<Error><Code>SlowDown</Code></Error>"))
        }
        _ => {
            let mut paged = request.clone();
            paged.line = paged.line.replace("list-type=2", "list-type=2&max-keys=2");
            pass(&paged)
        }
    });
    proxy
}

/// `LOOKBACK_TEST_S3` names another server, with a bucket `backups` that the key `test` and secret
/// `test` may use.
#[test]
#[ignore = "needs PyPI's moto"]
fn a_bucket() {
    let (world, alice) = World::with_files();
    let moto;
    let endpoint = match std::env::var("LOOKBACK_TEST_S3") {
        Ok(endpoint) => endpoint,
        Err(_) => {
            moto = services::s3(&world);
            let created = Http::request("PUT", &moto.url, "/backups").send();
            assert_eq!(created.status(), 200);
            troubled(&moto.url).url()
        }
    };
    let store = format!("--store s3://backups/{}", lookback_core::random_token());
    world.device("keyless").fails_saying(
        &format!("serve --listen 127.0.0.1:0 {store}"),
        "invalid_input",
        "AWS_ACCESS_KEY_ID",
    );
    let bob = Friend::serving(with_s3(world.device("bob"), &endpoint), &store);
    bob.device
        .ok(&format!("client accept {} --max-snapshots 3", alice.npub()));
    suite(&world, &alice, &bob.url);
    assert_eq!(
        world.names(format!("bob/data/backups/{}", alice.callsign())),
        [".lock", "config.json", "spare.config.json"]
    );

    bob.device.ok(&format!("client accept {}", alice.npub()));
    let id = alice.back_up(&bob.url);
    let carol = with_s3(world.device("carol"), &endpoint);
    carol.fails_saying(
        &format!("serve --listen 127.0.0.1:0 {store}"),
        "conflict",
        "--take-over",
    );
    let carol = Friend::serving(carol, &format!("{store} --take-over"));
    alice.fails(&format!("delete {id}"), "conflict");
    carol.device.ok(&format!("client accept {}", alice.npub()));
    alice.assert_restores(&id, &carol.url, "src");
}
