//! What each release stored must open, whole, in this build; and format 2 in a reader made from its
//! documentation.
//!
//! To add a release:
//!
//! ```sh
//! LOOKBACK_FREEZE=tests/fixtures/frozen/VERSION.tar.gz cargo test --test e2e frozen::this_build
//! ```

use std::fs;

use serde_json::{Value, json};

use crate::support::damage::{files_below, strip_redundancy};
use crate::support::device::Device;
use crate::support::files::{self, noise};
use crate::support::json::number;
use crate::support::relays::{StrictRelay, lying_relay};
use crate::support::world::{World, in_tests};

/// Every kind of page and entry that an ordinary user can make. It is the same on every machine,
/// but for its owner.
fn fill(world: &World, top: &str) {
    for number in 0..2500 {
        world.write(format!("{top}/many/{number}"), format!("{}", number % 7));
    }
    world.write(format!("{top}/noise"), noise(1, 3000));
    world.write(
        format!("{top}/long"),
        b"a list of chunks ".repeat(4_200_000),
    );
    world.write(format!("{top}/plain/verão.txt"), "in every format\n");
    xattr::set(world.at(top).join("noise"), "user.kind", b"random").unwrap();
    world.sh(&format!(
        "cd {top}; ln noise twin; ln -s noise link; mkfifo pipe; mkdir empty
         echo x >\"$(printf 'odd\\351')\"
         truncate -s 5M holes; echo end >>holes; chmod -R u=rwX,go=rX .; chmod 600 holes
         find . -exec touch -hd @1700000000.123456789 {{}} +; touch -d @-1.5 noise"
    ));
}

/// A data dir, a store with a rewritten snapshot and both dialects of format 1, each kind of
/// export, and the key as relays hold it: whole, and as two shares.
fn freeze(world: &World) {
    let alice = world.fixture_owner("frozen/alice");
    fill(world, "src");
    world.write("src/forgotten", "erased below");
    alice.ok("folder add src --to frozen/store --every 6h --exclude *.tmp");
    alice.ok("backup src --note first");
    alice.ok("forget forgotten --yes --exclude");
    alice.ok("backup src --note second");
    alice.ok("export latest -o frozen/all.lookback");
    alice.ok("export latest plain noise --format backup1 -o frozen/full.json");
    alice.ok("export latest plain --format backup1 --base frozen/full.json -o frozen/delta.json");
    for format in ["geogram", "geogram-1.1"] {
        alice.ok(&format!(
            "backup src/plain --to frozen/{format} --format {format}"
        ));
    }
    world.write(
        "frozen/passphrase",
        "marble tundra eleven oyster gravel lantern",
    );
    for (name, threshold) in [("whole", 1), ("split", 2)] {
        let relays = [StrictRelay::start(), StrictRelay::start()];
        let flags = format!(
            "--relay {} --relay {} --threshold {threshold}",
            relays[0].url, relays[1].url
        );
        alice.ok(&format!(
            "key publish {flags} --passphrase-file frozen/passphrase"
        ));
        world.write(
            format!("frozen/key-{name}.json"),
            json!([relays[0].events(), relays[1].events()]).to_string(),
        );
    }
    world.sh("rm -r src frozen/alice/cache");
}

fn thaw(world: &World) {
    fill(world, "expected");
    let alice = world.blank("frozen/alice");
    assert_eq!(
        alice.json("folder list")["folders"][0]["interval_seconds"],
        6 * 3600
    );
    let status = alice.run("--json status").stdout;
    let status: Value = serde_json::from_str(&status).unwrap();
    assert!(status["jobs"][0]["last_success"].is_string());

    let ids = alice.ids("frozen/store");
    let owner = nix::unistd::geteuid();
    for (id, from) in [
        (&*ids[0], "store"),
        (&*ids[1], "store"),
        ("latest", "all.lookback"),
    ] {
        alice.ok(&format!("restore {id} --from frozen/{from} --into out"));
        world.sh(&format!("chown -hR {owner}:{} out", nix::unistd::getegid()));
        world.assert_same("expected", "out");
        world.sh("rm -r out");
    }
    for (from, below) in [
        ("geogram", ""),
        ("geogram-1.1", ""),
        ("delta.json", "plain"),
    ] {
        alice.ok(&format!(
            "restore latest --from frozen/{from} --into {from}"
        ));
        world.assert_same_content("expected/plain", format!("{from}/{below}"));
    }
    assert_eq!(world.names("delta.json"), ["plain"]);

    assert_key_recovers(world, &alice);
    let next = alice.json("backup expected --to frozen/store");
    assert!(number(&next["uploaded_bytes"]) < 200_000);
    alice.ok("verify --from frozen/store");
}

/// Recovers the key from what the relays held, both whole and from shares.
fn assert_key_recovers(world: &World, alice: &Device) {
    for name in ["whole", "split"] {
        let held: Vec<Vec<Value>> =
            serde_json::from_value(world.json(format!("frozen/key-{name}.json"))).unwrap();
        let relays: String = held
            .into_iter()
            .map(|events| format!("--relay {} ", lying_relay(events)))
            .collect();
        let recover = format!(
            "key recover {} {relays} --passphrase-file frozen/passphrase",
            alice.npub()
        );
        assert_eq!(world.blank(name).json(&recover), alice.json("whoami"));
    }
}

#[test]
fn this_build_opens_what_it_stores() {
    let world = World::new();
    freeze(&world);
    if let Some(path) = std::env::var_os("LOOKBACK_FREEZE") {
        world.sh("tar -czf frozen.tar.gz --numeric-owner frozen");
        assert!(
            !fs::exists(&path).unwrap(),
            "a frozen archive is never changed"
        );
        fs::copy(world.at("frozen.tar.gz"), path).unwrap();
    }
    thaw(&world);
}

#[test]
fn every_release_still_opens() {
    let releases = files::files_in(&in_tests("fixtures/frozen"));
    assert!(!releases.is_empty());
    for release in releases {
        let world = World::new();
        world.sh(&format!("tar -xzf '{}' --no-same-owner", release.display()));
        thaw(&world);
    }
}

#[test]
#[ignore = "needs the Python packages of contrib/requirements.txt"]
fn the_python_reader_restores_a_store_also_from_spares_and_refuses_damage() {
    let world = World::new();
    freeze(&world);
    fill(&world, "expected");
    let reader = in_tests("../contrib/read_backup.py");
    let key = in_tests("fixtures/test-key.nsec");
    let read = format!(
        "python3 '{}' '{}' frozen/store",
        reader.display(),
        key.display()
    );
    let ids = world.sh(&read);
    for id in ["latest", ids.lines().last().unwrap()] {
        world.sh(&format!("{read} {id} {id}"));
        world.assert_same("expected", id);
    }
    // Every first copy that has a spare is damaged, and then the spares go too.
    for path in files_below(&world.at("frozen/store")) {
        let name = path.file_name().unwrap().to_string_lossy();
        let spares = [format!("{name}.spare"), format!("spare.{name}")];
        if spares
            .iter()
            .any(|spare| path.with_file_name(spare).exists())
        {
            files::flip_bit(&path, 60);
        }
    }
    world.sh(&format!("{read} latest from-spares"));
    world.assert_same("expected", "from-spares");
    strip_redundancy(&world.at("frozen/store"));
    world.sh(&format!("if {read} latest damaged; then false; fi"));
}
