//! `lookback doctor`.

use crate::silence::{NOTIFY, alert, without_systemd};
use crate::support::device::Device;
use crate::support::json::string;
use crate::support::waiting::eventually;
use crate::support::world::World;

/// The names of the checks that fail. Each must come with advice.
#[track_caller]
fn failures(device: &Device) -> Vec<String> {
    let ran = device.run("--json doctor");
    let reply: serde_json::Value = serde_json::from_str(&ran.stdout).unwrap();
    let mut failed = Vec::new();
    for check in reply["checks"].as_array().unwrap() {
        if check["result"] == "failed" {
            assert!(check["advice"].is_string());
            failed.push(string(&check["check"]));
        }
    }
    assert_eq!(ran.code, i32::from(!failed.is_empty()));
    failed
}

#[test]
fn doctor_finds_each_thing_that_is_wrong_and_nothing_else() {
    let (world, alice) = World::with_files();
    let alice = without_systemd(alice);
    let bob = world.friend(&alice, "");
    alice.ok(&format!("folder add src --to disk --to {}", bob.url));
    assert_eq!(failures(&alice), ["service", "key", "health"]);

    alice.ok("key export");
    let _agent = alice.start(&format!("agent --ui off {NOTIFY}"));
    eventually("both providers are drilled", || {
        let jobs = alice.run("status").stdout;
        jobs.contains("last drill") && !jobs.contains("never")
    });
    assert_eq!(failures(&alice), [""; 0]);
    alert(&world, "test");

    for (path, check) in [("src", "folder"), ("disk", "provider")] {
        world.sh(&format!("mv {path} aside"));
        assert_eq!(failures(&alice), [check]);
        world.sh(&format!("mv aside {path}"));
    }
    world.sh("rm alerts; mkdir alerts; chmod 644 alice/data/identity.json");
    assert_eq!(failures(&alice), ["notifications", "key"]);
}
