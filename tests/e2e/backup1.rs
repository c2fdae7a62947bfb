//! backup@1 documents: read, written, chained, sealed to others, pushed and pulled.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ed25519_dalek::{Signer, SigningKey};
use serde_json::{Value, json};

use crate::support::device::Device;
use crate::support::files::noise;
use crate::support::json::{column, string};
use crate::support::wire::Http;
use crate::support::world::{World, in_tests};

/// Derives the key for one purpose from the secret key of a device.
fn derived_key(device: &Device, label: &str) -> [u8; 32] {
    let secret = nostr::prelude::Keys::parse(&device.identity().nsec())
        .unwrap()
        .secret_key()
        .to_secret_bytes();
    let mut key = [0; 32];
    hkdf::Hkdf::<sha2::Sha256>::new(None, &secret)
        .expand(label.as_bytes(), &mut key)
        .unwrap();
    key
}

fn sign(device: &Device, message: &str) -> String {
    let key = SigningKey::from_bytes(&derived_key(device, "lookback backup@1 signing"));
    STANDARD.encode(key.sign(message.as_bytes()).to_bytes())
}

/// What a careless or hostile owner could write.
fn signed_again(owner: &Device, mut document: Value) -> Value {
    let mut signed = document.clone();
    signed
        .as_object_mut()
        .unwrap()
        .retain(|name, _| name != "signature" && name != "ciphertext");
    signed.sort_all_objects();
    document["signature"] = sign(owner, &signed.to_string()).into();
    document
}

#[test]
fn the_fixture_restores_and_every_change_to_it_is_refused() {
    let world = World::new();
    let alice = world.fixture_owner("alice");
    let good: Value = world.json(in_tests("fixtures/full.backup.json"));
    world.write("good.json", good.to_string());
    alice.ok("restore latest --from good.json --into out");
    world.assert_same_content(in_tests("fixtures/plain"), "out");
    world
        .device("stranger")
        .fails("ls latest --from good.json", "auth_failed");

    let refused = |document: String, code| {
        world.write("bad.json", document);
        alice.fails("ls latest --from bad.json", code)
    };
    let with = |pointer: &str, value: Value| {
        let mut document = good.clone();
        *document.pointer_mut(pointer).unwrap() = value;
        document
    };
    refused(good.to_string()[..30_000].into(), "invalid_input");
    refused(
        with("/entries/6/path", json!("other")).to_string(),
        "auth_failed",
    );
    refused(
        with("/enc", json!(STANDARD.encode([9; 32]))).to_string(),
        "auth_failed",
    );
    let other_payload = with("/ciphertext", json!("AAAA")).to_string();
    assert!(refused(other_payload, "hash_mismatch").contains("digest"));
    let resigned = |pointer, value| signed_again(&alice, with(pointer, value)).to_string();
    assert!(refused(resigned("/merkle_root", json!("00")), "hash_mismatch").contains("Merkle"));
    assert!(
        refused(resigned("/entries/6/size", json!(3901)), "hash_mismatch").contains("chat.txt")
    );
    refused(resigned("/entries/6/size", json!(600 << 20)), "too_large");
    refused(
        resigned("/algorithm", json!("zip@9")),
        "unsupported_version",
    );
    world.sh("printf '{' >huge.json; truncate -s 129M huge.json");
    alice.fails("ls latest --from huge.json", "too_large");
}

#[test]
fn a_payload_that_unpacks_to_more_than_it_declares_is_refused() {
    let (world, alice) = World::with_files();
    world.write("src/zeros", vec![0; 50 << 20]);
    alice.back_up("disk");
    alice.ok("export latest zeros --format backup1 -o bomb.json");
    let mut bomb = world.json("bomb.json");
    bomb["entries"][0]["size"] = 10.into();
    world.write("bomb.json", signed_again(&alice, bomb).to_string());
    alice.fails_saying(
        "ls latest --from bomb.json",
        "too_large",
        "more than its entries declare",
    );
}

#[test]
fn a_chain_of_deltas_carries_changes_and_deletions() {
    let (world, alice) = World::with_files();
    alice.back_up("disk");
    let first = alice.exits(0, "export latest --format backup1 -o 0.json");
    assert!(first.stderr.contains("in clear"));
    world.sh("cp -a src first");
    let changes = [
        "echo edited >notes.txt; rm -r photos/2025",
        "rm notes.txt; mkdir notes.txt; echo in >notes.txt/a",
    ];
    for (day, change) in changes.iter().enumerate() {
        world.sh(&format!("cd src; {change}"));
        alice.back_up("disk");
        alice.ok(&format!(
            "export latest --format backup1 --base {day}.json -o {}.json",
            day + 1
        ));
    }
    assert_eq!(
        column(&world.json("1.json")["entries"], "mode"),
        ["file", "deleted", "deleted"]
    );
    assert!(world.read("2.json").len() < 3000);
    let _mount = alice.start("mount mnt --from 2.json");
    world.assert_same_content("src", "mnt/latest");
    world.assert_same_content("first", format!("mnt/snapshots/{}", alice.ids("2.json")[2]));
    world.sh("rm 1.json");
    alice.fails_saying("ls latest --from 2.json", "not_found", "same folder");
}

#[test]
fn a_document_sealed_to_a_friend_opens_for_them_alone() {
    let (world, alice) = World::with_files();
    let bob = world.device("bob");
    world.sh("ln -s notes.txt src/link");
    alice.back_up("disk");
    let did = string(&alice.json("key did")["did"]);
    let recipient = string(&bob.json("key did")["recipient"]);
    let export = format!("export latest --format backup1 --recipient {recipient} -o gift.json");
    let result = alice.json_with(3, &export);
    assert_eq!(column(&result["problems"], "path"), ["link"]);
    alice.fails("ls latest --from gift.json", "decryption_failed");
    bob.fails("ls latest --from gift.json", "auth_failed");
    let cat = format!("cat latest notes.txt --from gift.json --owner {did}");
    assert_eq!(bob.ok(&cat), "first draft\n");
    let key = hex::encode(derived_key(&bob, "lookback backup@1 hpke"));
    world.write("hpke.key", format!("{key}\r\n"));
    let third = world.device("third");
    assert_eq!(
        third.ok(&format!("{cat} --hpke-key-file hpke.key")),
        "first draft\n"
    );
}

/// Adds the headers that prove a DID, for the request as it is now.
fn signed(signer: &Device, request: Http, age_seconds: u64) -> Http {
    let time = (nostr::prelude::Timestamp::now().as_secs() - age_seconds).to_string();
    let digest = blake3::hash(&request.body).to_string();
    let method = request.line.split(' ').next().unwrap();
    let signature = sign(signer, &[method, request.path(), &time, &digest].join("\n"));
    request
        .with("x-hn-did", &string(&signer.json("key did")["did"]))
        .with("x-hn-timestamp", &time)
        .with("digest", &format!("blake3={digest}"))
        .with("x-hn-signature", &signature)
}

#[test]
fn a_provider_keeps_documents_for_accepted_clients_within_their_quota() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "--quota 3MiB");
    alice.back_up("disk");
    let export = format!(
        "export latest --from disk --format backup1 --to {}",
        bob.url
    );
    let push = |flags: &str| string(&alice.json(&format!("{export} {flags}"))["id"]);
    let full = push("-o full.json");
    world.write("src/notes.txt", "edited");
    alice.back_up("disk");
    let delta = push("--base full.json");
    alice.replacement("laptop").ok(&format!(
        "restore latest --from {}/backup/{delta} --into out",
        bob.url
    ));
    world.assert_same_content("src", "out");

    let get = |signer: &Device, path: &str, age_seconds: u64| {
        signed(signer, Http::request("GET", &bob.url, path), age_seconds)
    };
    let path = format!("/backup/{full}");
    let document = world.json("full.json");
    let header = get(&alice, &path, 0).send().json();
    assert_eq!(header["signature"], document["signature"]);
    assert_eq!(header["ciphertext"], Value::Null);
    assert_eq!(
        STANDARD.encode(get(&alice, &format!("{path}/blob"), 0).send().body),
        document["ciphertext"]
    );
    assert_eq!(get(&alice, &path, 400).send().status(), 401);
    assert_eq!(get(&bob.device, &path, 0).send().status(), 401);
    let forged = get(&alice, &path, 0).with("x-hn-signature", &sign(&alice, "something else"));
    assert_eq!(forged.send().status(), 401);

    let carol = world.device("carol");
    bob.device.ok(&format!("client accept {}", carol.npub()));
    carol.back_up("carols-disk");
    carol.ok(&format!(
        "export latest notes.txt --format backup1 --to {}",
        bob.url
    ));
    assert_eq!(get(&carol, &format!("{path}/blob"), 0).send().status(), 404);
    let body = world.read("full.json");
    let post = |signer: &Device, signed_body: &[u8]| {
        let request = Http::request("POST", &bob.url, "/backup").body(signed_body);
        signed(signer, request, 0).body(&body[..]).send().status()
    };
    assert_eq!(post(&alice, &body), 200);
    assert_eq!(post(&alice, b"{}"), 401);
    assert_eq!(post(&carol, &body), 403);

    world.write("src/film", noise(5, 3 << 20));
    alice.back_up("disk");
    alice.fails(&export, "quota_exceeded");
    alice.ok(&format!("delete {full} --from {}", bob.url));
    assert_eq!(get(&alice, &path, 0).send().status(), 404);
}
