//! The key on paper and on Nostr relays.

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::support::daemon::Daemon;
use crate::support::device::Device;
use crate::support::files;
use crate::support::json::{column, string};
use crate::support::relays::{StrictRelay, lying_relay};
use crate::support::services::{free_address, relay};
use crate::support::waiting::eventually;
use crate::support::wire::Signer;
use crate::support::world::{World, in_tests};

const STRONG: &str = "marble tundra eleven oyster gravel lantern";

#[test]
fn a_recovery_sheet_imports_as_it_is_with_or_without_a_passphrase() {
    let (world, alice) = World::with_files();
    alice.back_up("disk");
    assert_eq!(alice.json("status")["key_saved"], false);
    world.write("sheet", alice.ok("key export"));
    let disk = world.at("disk");
    assert!(world.text("sheet").contains(disk.to_str().unwrap()));
    assert_eq!(alice.json("status")["key_saved"], true);
    assert_eq!(
        world.blank("plain").json("key import sheet"),
        alice.json("whoami")
    );
    alice.ok("key import sheet");
    world.device("other").fails("key import sheet", "conflict");

    world.write("weak", "hunter2");
    world.write("strong", format!("{STRONG}\r\n"));
    alice.fails("key export --nip49 --passphrase-file weak", "invalid_input");
    alice.ok("key export --nip49 --passphrase-file strong -o sealed");
    assert!(!world.text("sealed").contains("nsec1"));
    world.blank("sealed-one").fails(
        "key import sealed --passphrase-file weak",
        "decryption_failed",
    );
    assert_eq!(
        world
            .blank("sealed-one")
            .json("key import sealed --passphrase-file strong"),
        alice.json("whoami")
    );
}

#[test]
fn a_key_sealed_by_another_program_imports() {
    let world = World::new();
    // NIP-49's test vector.
    world.write(
        "key",
        "ncryptsec1qgg9947rlpvqu76pj5ecreduf9jxhselq2nae2kghhvd5g7dgjtcxfqtd67p9m0w57lspw8\
         gsq6yphnm8623nsl8xn9j4jdzz84zm3frztj3z7s35vpzmqf6ksu8r89qk5z2zxfmu5gv8th8wclt0h4p",
    );
    world.write("passphrase", "nostr");
    world.write(
        "hex",
        "3501454135014541350145413501453fefb02227e449e57cf4d3a3ce05378683",
    );
    assert_eq!(
        world
            .blank("a")
            .json("key import key --passphrase-file passphrase"),
        world.blank("b").json("key import hex")
    );
}

fn events_at(url: &str, device: &Device) -> Vec<Value> {
    let (mut socket, _) = tungstenite::connect(url).unwrap();
    let author = device.identity().npub().to_hex();
    let query = json!(["REQ", "x", { "authors": [author], "kinds": [30078] }]);
    socket.send(query.to_string().into()).unwrap();
    let mut events = Vec::new();
    loop {
        let reply: Value = serde_json::from_slice(&socket.read().unwrap().into_data()).unwrap();
        if reply[0] != "EVENT" {
            return events;
        }
        events.push(reply[2].clone());
    }
}

/// A relay that gives out an older envelope: as it was, with a forged date, and signed by another.
fn relay_with_forgeries(world: &World, older: Value) -> String {
    let mut redated = older.clone();
    redated["created_at"] = json!(4_000_000_000u64);
    let mut mallory = Signer::of(&world.device("mallory"));
    mallory.skew_seconds = 1000;
    let content = string(&older["content"]);
    let foreign = mallory.event(30078, &[("d", "lookback:key:v1:pw")], &content);
    lying_relay(vec![redated, foreign, older])
}

/// Recovers the key and the files on a new machine, by the passphrase in the file `words`.
fn assert_a_new_machine_recovers(world: &World, alice: &Device, relays: &str) {
    let laptop = world.blank("laptop");
    let recover = format!(
        "recover {} {relays} --into out --passphrase-file",
        alice.npub()
    );
    world.write("misspelt", format!("{}qq", world.text("words")));
    laptop.fails_saying(
        &format!("{recover} misspelt"),
        "decryption_failed",
        "word 7",
    );
    world.write("words", world.text("words").to_uppercase());
    let recovered = laptop.exits(0, &format!("{recover} words"));
    assert!(recovered.stderr.contains("forged"));
    world.assert_same("src", "out");
    world
        .blank("mallory")
        .fails(&format!("{recover} words"), "conflict");
    assert!(laptop.json("backup")["uploaded_bytes"].as_u64().unwrap() < 10_000);
    let mut sources = column(&laptop.json("snapshots")["snapshots"], "source");
    sources.dedup();
    assert_eq!(sources.len(), 1);
}

#[test]
#[ignore = "needs PyPI's nostr-relay"]
fn the_newest_genuine_envelope_wins_with_one_relay_down_and_one_lying() {
    let (world, alice) = World::with_files();
    let honest = relay(&world);
    let good = &honest.url;
    let down = format!("ws://{}", free_address());
    world.write("weak", "correct horse battery staple");
    alice.fails(
        &format!("key publish --relay {good} --passphrase-file weak"),
        "invalid_input",
    );
    alice.fails_saying(
        &format!("key publish --relay {}", lying_relay(Vec::new())),
        "provider_offline",
        "NOT safely",
    );
    assert_eq!(alice.json("status")["key_saved"], false);

    let published = alice.json_with(3, &format!("key publish --relay {good} --relay {down}"));
    world.write("words", string(&published["passphrase"]));
    let older = events_at(good, &alice).remove(0);
    let envelope: Value = serde_json::from_str(older["content"].as_str().unwrap()).unwrap();
    assert_eq!(envelope["kdf"]["name"], "PBKDF2-SHA512");
    assert_eq!(envelope["kdf"]["iterations"], 600_000);
    assert_eq!(older["tags"][0], json!(["d", "lookback:key:v1:pw"]));

    alice.back_up("disk");
    assert_eq!(
        alice.json(&format!("key check --relay {good} --passphrase-file words"))["hints_current"],
        false
    );
    alice.ok(&format!(
        "key publish --relay {good} --passphrase-file words"
    ));
    let lying = relay_with_forgeries(&world, older);
    let relays = format!("--relay {down} --relay {lying} --relay {good}");
    let checked = alice.json_with(3, &format!("key check {relays} --passphrase-file words"));
    let details = column(&checked["relays"], "detail");
    assert!(details.contains(&"has only an older copy".into()));
    assert!(details.contains(&"has the newest copy".into()));

    assert_a_new_machine_recovers(&world, &alice, &relays);

    world.write("new", STRONG);
    let replace = format!("key publish --relay {good} --passphrase-file new");
    let warning = alice.exits(0, &replace).stderr;
    assert!(warning.contains("will stop working"));
    alice.ok(&format!("key withdraw --relay {good}"));
    assert!(
        events_at(good, &alice)
            .iter()
            .all(|event| event["content"] == "")
    );
    world.blank("late").fails(
        &format!(
            "key recover {} --relay {good} --passphrase-file words",
            alice.npub()
        ),
        "not_found",
    );
}

#[test]
#[ignore = "needs PyPI's nostr-relay"]
fn any_two_of_three_shares_recover_the_key_and_one_does_not() {
    let world = World::new();
    let alice = world.device("alice");
    let relays = [relay(&world), relay(&world), relay(&world)];
    let flags = |chosen: &[usize]| {
        chosen
            .iter()
            .map(|index| format!("--relay {} ", relays[*index].url))
            .collect::<String>()
            + "--passphrase-file words"
    };
    world.write("words", STRONG);
    alice.fails(
        &format!("key publish {} --threshold 3", flags(&[0, 1, 1])),
        "invalid_input",
    );
    alice.ok(&format!("key publish {} --threshold 2", flags(&[0, 1, 2])));
    assert!(!files::contains(
        events_at(&relays[0].url, &alice)[0].to_string().as_bytes(),
        &*alice.identity().nsec()
    ));
    let recover = |chosen: &[usize]| format!("key recover {} {}", alice.npub(), flags(chosen));
    world
        .blank("one")
        .fails_saying(&recover(&[1]), "not_found", "1 of the 2 shares");
    for (name, chosen) in [("a", [0, 1]), ("b", [0, 2]), ("c", [2, 1])] {
        assert_eq!(
            world.blank(name).json(&recover(&chosen)),
            alice.json("whoami")
        );
    }
}

#[test]
fn the_key_is_recovered_from_a_relay_that_gives_application_data_only_to_its_owner() {
    let world = World::new();
    let alice = world.device("alice");
    let relay = StrictRelay::start();
    world.write("words", STRONG);
    let flags = format!("--relay {} --passphrase-file words", relay.url);
    alice.ok(&format!("key publish {flags}"));
    assert_eq!(relay.kinds_with_content(), [30078, 35678]);
    assert_eq!(
        world
            .blank("laptop")
            .json(&format!("key recover {} {flags}", alice.npub())),
        alice.json("whoami")
    );
    alice.ok("key withdraw");
    assert!(relay.kinds_with_content().is_empty());
}

#[test]
fn a_split_survives_publishing_again_and_an_attempt_that_too_few_relays_take() {
    let world = World::new();
    let alice = world.device("alice");
    let relays = [StrictRelay::start(), StrictRelay::start()];
    let flags = format!("--relay {} --relay {}", relays[0].url, relays[1].url);
    world.write("words", STRONG);
    alice.ok(&format!(
        "key publish {flags} --threshold 2 --passphrase-file words"
    ));
    alice.ok("key publish --passphrase-file words");
    let from_one = format!(
        "key recover {} --relay {} --passphrase-file words",
        alice.npub(),
        relays[0].url
    );
    world
        .blank("thief")
        .fails_saying(&from_one, "not_found", "1 of the 2 shares");
    let down = format!("--relay {} --relay ws://{}", relays[0].url, free_address());
    alice.fails_saying(
        &format!("key publish {down} --threshold 2"),
        "provider_offline",
        "nothing was changed",
    );
    relays[1].stop_taking_events();
    alice.fails_saying(
        &format!("key publish {flags} --threshold 2"),
        "not_found",
        "was put back",
    );
    alice.ok("key check --passphrase-file words");
    let recover = format!(
        "key recover {} {flags} --passphrase-file words",
        alice.npub()
    );
    assert_eq!(world.blank("laptop").json(&recover), alice.json("whoami"));
}

#[test]
#[ignore = "needs PyPI's nostr-relay, Chromium, Node and `npm ci`"]
fn a_passkey_wraps_the_key_and_unwraps_it_on_another_machine() {
    let world = World::new();
    let alice = world.device("alice");
    let relay = relay(&world);
    let mut node = Command::new("node");
    node.arg(in_tests("node/passkey.js")).stdin(Stdio::piped());
    let mut browser = Daemon::spawn(&world, node);
    for (device, line) in [
        (&alice, "key publish".to_owned()),
        (
            &world.blank("laptop"),
            format!("key recover {}", alice.npub()),
        ),
    ] {
        let mut command = device.spawn(&format!("{line} --relay {} --passkey", relay.url));
        eventually("it shows the page's address", || {
            command.log().ends_with('\n')
        });
        let shown: Value = serde_json::from_str(&command.log()).unwrap();
        let mut addresses = browser.child.stdin.as_ref().unwrap();
        writeln!(addresses, "{}", string(&shown["open"])).unwrap();
        assert_eq!(browser.next_json(), "The passkey has answered");
        assert_eq!(command.next_json()["npub"], alice.npub());
        assert_eq!(command.wait(), Some(0));
    }
    assert_eq!(browser.wait(), Some(0));
}
