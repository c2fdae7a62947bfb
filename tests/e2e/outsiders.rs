//! Programs that share no code with lookback: a Node client and a browser.

use std::process::Command;

use crate::support::daemon::Daemon;
use crate::support::friend::Friend;
use crate::support::json::string;
use crate::support::world::{World, in_tests};

#[test]
#[ignore = "needs Node and `npm ci`"]
fn a_client_built_on_nostr_tools_is_served_and_its_snapshot_restores() {
    let world = World::new();
    let bob = Friend::serving(world.device("bob"), "");
    let mut node = Command::new("node");
    node.arg(in_tests("node/client.js"))
        .arg(bob.server.url())
        .arg(in_tests("fixtures/test-key.nsec"));
    let mut client = Daemon::spawn(&world, node);
    let callsign = string(&client.next_json()["callsign"]);
    bob.device
        .ok(&format!("client accept {callsign} --quota 1GiB"));
    assert_eq!(client.next_json()["snapshot_id"], "2026-03-04");
    assert_eq!(client.wait(), Some(0));
    world
        .fixture_owner("alice")
        .ok(&format!("restore latest --from {} --into out", bob.url));
    assert_eq!(world.text("out/chat/hello.txt"), "hello from Node\n");
    assert_eq!(world.read("out/photo.bin").len(), 300_000);
}

#[test]
#[ignore = "needs Chromium, Node and `npm ci`"]
fn the_page_works_in_a_browser() {
    let (world, alice) = World::with_files();
    alice.back_up("disk");
    world.write("src/notes.txt", "second draft\n");
    world.write(
        "src/<img src=x onerror=alert(1)>.html",
        "<script>alert(2)</script>",
    );
    let agent = alice.start("agent --listen 127.0.0.1:0 --ui 127.0.0.1:0");
    let carol = world.device("carol");
    carol.ok(&format!("provider add {}", agent.url()));

    world.sh(&format!(
        "node '{}' '{}' $PWD",
        in_tests("node/page.js").display(),
        alice.ok("ui").trim()
    ));
    assert_eq!(
        carol.json("provider list")["providers"][0]["max_storage_bytes"],
        2u64 << 30
    );
    assert!(world.read("beach.jpg") == world.read("src/photos/beach.jpg"));
    assert_eq!(world.text("hostile"), "<script>alert(2)</script>");
    assert_eq!(world.text("oldest-notes.txt"), "first draft\n");
    world.sh("mkdir untarred; tar -xf photos.tar -C untarred");
    world.assert_same("src/photos", "untarred/photos");
    world.assert_same("src/photos/2025", "out/photos/2025");
}
