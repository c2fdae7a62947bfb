//! Limits on space, and what append-only forbids.

use crate::support::files::{self, noise};
use crate::support::json::{column, string};
use crate::support::wire::{Http, Signer};
use crate::support::world::World;

#[test]
fn b6_a_full_quota_gives_a_partial_snapshot_and_all_else_still_works() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "--quota 8MiB --max-snapshots 1");
    let whole = alice.back_up(&bob.url);
    world.sh("cp -a src before");
    for seed in 0..40 {
        world.write(format!("src/new/{seed}"), noise(seed + 10, 400_000));
    }
    let result = alice.json_with(3, "backup");
    assert_eq!(result["status"], "partial");
    assert_eq!(result["error"], "quota_exceeded");
    assert!(string(&result["message"]).contains("lookback delete"));
    assert!(files::bytes_in(&bob.device.data_dir().join("backups")) <= 8 << 20);
    assert_eq!(alice.json_with(1, "status")["jobs"][0]["condition"], "full");

    let partial = result["snapshot_id"].as_str().unwrap();
    let _mount = alice.start("mount mnt");
    world.assert_same("before", "mnt/latest");
    alice.exits(3, &format!("restore {partial} --into out"));
    let saved = world.names("out/new");
    assert!((8..20).contains(&saved.len()), "{saved:?}");
    for name in saved {
        assert!(world.read(format!("out/new/{name}")) == world.read(format!("src/new/{name}")));
        assert!(
            world.read(format!("mnt/snapshots/{partial}/new/{name}"))
                == world.read(format!("src/new/{name}"))
        );
    }

    alice.ok(&format!("delete {partial}"));
    assert_eq!(alice.ids(&bob.url), [whole]);
    world.sh("rm -r src/new");
    world.write("src/other", noise(99, 5 << 20));
    alice.back_up(&bob.url);
    alice.assert_restores("latest", &bob.url, "src");
}

#[test]
fn parallel_uploads_cannot_pass_the_clients_or_the_total_limit_together() {
    for (terms, total) in [("--quota 4MiB", "1GiB"), ("--quota 1GiB", "4MiB")] {
        let (world, alice) = World::with_files();
        let bob = world.friend(&alice, terms);
        bob.device
            .ok(&format!("client settings --total-quota {total}"));
        let url = bob.server.url();
        let me = Signer::of(&alice);
        let start = me.message(&url, "backup_start", &[("snapshot_id", "2026-01-02")], "{}");
        let files_url = string(&start.send().json()["upload_url"]);
        let upload = |number| {
            let request = Http::request("PUT", &url, &format!("{files_url}/{number}"));
            me.sign(request.body(noise(number, 1 << 20))).send()
        };
        let replies: Vec<Http> = std::thread::scope(|scope| {
            let mut running = Vec::new();
            for number in 0..16 {
                running.push(scope.spawn(move || upload(number)));
            }
            running
                .into_iter()
                .map(|thread| thread.join().unwrap())
                .collect()
        });
        let refused: Vec<&Http> = replies
            .iter()
            .filter(|reply| reply.status() != 200)
            .collect();
        assert_eq!(refused.len(), 13);
        for reply in refused {
            assert_eq!(reply.status(), 507);
            assert_eq!(reply.json()["type"], "backup_quota_exceeded");
        }
        assert!(files::bytes_in(&bob.device.data_dir().join("backups")) <= 4 << 20);
    }
}

#[test]
fn under_append_only_a_client_can_delete_or_replace_nothing() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "--append-only --max-snapshots 1");
    let first = alice.back_up(&bob.url);
    alice.fails(&format!("delete {first}"), "append_only");
    alice.fails(
        &format!("provider remove {} --delete-data --yes", bob.url),
        "append_only",
    );
    world.sh("cp -a src before; rm -r src/photos; echo ransom >src/notes.txt");
    for format in ["packed", "packed", "geogram", "geogram"] {
        alice.ok(&format!("backup --format {format}"));
    }
    assert_eq!(
        column(&alice.json("snapshots")["snapshots"], "status"),
        ["complete"; 5]
    );
    alice.assert_restores(&first, &bob.url, "before");
}
