//! A provider that lies. Each lie is detected: no wrong byte, no hang, no unbounded memory.

use std::fs;
use std::sync::OnceLock;

use crate::support::device::Device;
use crate::support::files;
use crate::support::frames;
use crate::support::friend::Friend;
use crate::support::proxy::{Fate, Proxy};
use crate::support::wire::Http;
use crate::support::world::World;

/// Two snapshots of different files at a friend's. The client's memory is capped.
struct TwoDays {
    world: World,
    alice: Device,
    bob: Friend,
    first: String,
    second: String,
}

fn two_days() -> TwoDays {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "--parity off");
    let first = alice.back_up(&bob.url);
    world.write("src/photos/beach.jpg", files::noise(3, 900_000));
    let second = alice.back_up(&bob.url);
    let alice = alice.under("prlimit --data=400000000");
    TwoDays {
        world,
        alice,
        bob,
        first,
        second,
    }
}

#[test]
fn swapped_truncated_missing_and_forged_packs_give_no_wrong_byte() {
    let TwoDays {
        world, alice, bob, ..
    } = two_days();
    let packs = files::packs_in(&bob.device.data_dir());
    let mut noticed = 0;
    for (index, path) in packs.iter().enumerate() {
        let genuine = fs::read(path).unwrap();
        let forged = frames::resealed(&alice, &genuine);
        assert!(frames::plaintext(&alice, &forged) == frames::plaintext(&alice, &genuine));
        for lie in [
            fs::read(&packs[index ^ 1]).unwrap(),
            genuine[..genuine.len() / 3].to_vec(),
            Vec::new(),
            forged,
        ] {
            fs::write(path, lie).unwrap();
            world.sh("rm -rf out; mkdir out");
            let whole = alice.succeeds("restore latest --into out");
            for file in files::files_in(&world.at("out")) {
                let original = world
                    .at("src")
                    .join(file.strip_prefix(world.at("out")).unwrap());
                assert!(world.read(&file) == world.read(original), "{file:?}");
            }
            assert_eq!(whole, files::files_in(&world.at("out")).len() == 3);
            if alice.run("verify").code == 3 {
                noticed += 1;
            }
        }
        fs::write(path, genuine).unwrap();
    }
    assert_eq!(noticed, 4 * packs.len());
}

#[test]
fn a_swapped_or_truncated_manifest_does_not_open() {
    let TwoDays {
        world,
        alice,
        bob: _serving,
        first,
        second,
    } = two_days();
    let manifest = |id: &str| format!("bob/data/backups/{}/{id}/manifest.json", alice.callsign());
    for lie in [
        world.read(manifest(&first)),
        world.read(manifest(&second))[..100].to_vec(),
    ] {
        world.write(manifest(&second), lie);
        alice.fails("ls latest", "decryption_failed");
        assert_eq!(alice.json("snapshots")["snapshots"][0]["status"], "failed");
    }
}

#[test]
fn a_list_rolled_back_behind_our_receipt_is_noticed() {
    let TwoDays {
        world,
        alice,
        bob,
        first,
        second,
    } = two_days();
    world.sh(&format!("rm -r bob/data/backups/*/{second}"));
    for line in ["restore latest --into out", "verify"] {
        alice.fails_saying(line, "rolled_back", &second);
    }
    alice.ok(&format!("restore {first} --into out"));
    alice.back_up(&bob.url);
    alice.assert_restores("latest", &bob.url, "src");
}

#[test]
fn a_replayed_or_unsigned_receipt_is_no_backup() {
    let TwoDays {
        world, alice, bob, ..
    } = two_days();
    let first_receipt = OnceLock::new();
    bob.proxy.rule(move |request, pass| {
        if !request.is_commit() {
            return pass(request);
        }
        let receipt = first_receipt.get_or_init(|| match pass(request) {
            Fate::Answer(receipt) => receipt,
            _ => panic!("the provider is up"),
        });
        Fate::Answer(receipt.clone())
    });
    let last = alice.back_up(&bob.url);
    world.write("src/notes.txt", "never stored");
    alice.fails("backup", "hash_mismatch");
    bob.proxy.rule(|request, pass| {
        if request.is_commit() {
            let unsigned = r#"{"type":"backup_complete_ack","accepted":true}"#;
            Fate::Answer(Http::reply(200).body(unsigned))
        } else {
            pass(request)
        }
    });
    alice.fails("backup", "auth_failed");
    assert_eq!(alice.json("status")["jobs"][0]["last_snapshot"], last);
}

#[test]
fn endless_stalled_and_redirected_replies_end_in_an_error() {
    let TwoDays { alice, bob, .. } = two_days();
    bob.proxy.rule(|_, _| Fate::Endless);
    alice.fails("snapshots", "too_large");
    bob.proxy.rule(|request, pass| {
        if request.is_pack_read() {
            Fate::Endless
        } else {
            pass(request)
        }
    });
    alice.fails("cat latest notes.txt", "too_large");

    let elsewhere = Proxy::to(&bob.server.url());
    let location = elsewhere.url();
    bob.proxy
        .rule(move |_, _| Fate::Answer(Http::reply(307).with("location", &location)));
    alice.fails_saying("snapshots", "invalid_input", "redirects");
    assert_eq!(elsewhere.take().requests, 0);

    bob.proxy.rule(|_, _| {
        Fate::Answer(Http::reply(500).body(r#"{"error":"io","message":"\u001b[2Jgotcha"}"#))
    });
    assert!(!alice.fails("snapshots", "io").contains('\x1b'));
    bob.proxy.rule(|_, _| Fate::Stall);
    alice.fails_saying("snapshots", "provider_offline", "no answer");
}
