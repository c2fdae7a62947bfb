//! backup@1 documents: read, written, chained, sealed to others, pushed and pulled.

use base64::{Engine, engine::general_purpose::STANDARD};
use ed25519_dalek::{Signer, SigningKey};
use serde_json::{Value, json};

use crate::support::{
    files::noise,
    wire::Http,
    world::{Device, World, column, in_tests},
};

fn labelled(device: &Device, label: &str) -> [u8; 32] {
    let (secret, mut key) = (
        nostr::prelude::Keys::parse(&device.identity().nsec())
            .unwrap()
            .secret_key()
            .to_secret_bytes(),
        [0; 32],
    );
    hkdf::Hkdf::<sha2::Sha256>::new(None, &secret)
        .expand(label.as_bytes(), &mut key)
        .unwrap();
    key
}

fn sign(device: &Device, message: &str) -> String {
    STANDARD.encode(
        SigningKey::from_bytes(&labelled(device, "lookback backup@1 signing"))
            .sign(message.as_bytes())
            .to_bytes(),
    )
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
        (
            world.write("bad.json", document),
            alice.fails("ls latest --from bad.json", code),
        )
            .1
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
    assert!(
        refused(
            with("/ciphertext", json!("AAAA")).to_string(),
            "hash_mismatch"
        )
        .contains("digest")
    );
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
    assert!(
        alice
            .fails("ls latest --from bomb.json", "too_large")
            .contains("more than its entries declare")
    );
}

#[test]
fn a_chain_of_deltas_carries_changes_and_deletions() {
    let (world, alice) = World::with_files();
    alice.back_up("disk");
    assert!(
        alice
            .exits(0, "export latest --format backup1 -o 0.json")
            .stderr
            .contains("in clear")
    );
    world.sh("cp -a src first");
    for (day, change) in [
        "echo edited >notes.txt; rm -r photos/2025",
        "rm notes.txt; mkdir notes.txt; echo in >notes.txt/a",
    ]
    .iter()
    .enumerate()
    {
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
    assert!(
        alice
            .fails("ls latest --from 2.json", "not_found")
            .contains("same folder")
    );
}

#[test]
fn a_document_sealed_to_a_friend_opens_for_them_alone() {
    let (world, alice) = World::with_files();
    let bob = world.device("bob");
    world.sh("ln -s notes.txt src/link");
    alice.back_up("disk");
    let (did, recipient) = (
        alice.json("key did")["did"].clone(),
        bob.json("key did")["recipient"].clone(),
    );
    let result = alice.json_with(
        3,
        &format!(
            "export latest --format backup1 --recipient {} -o gift.json",
            recipient.as_str().unwrap()
        ),
    );
    assert_eq!(column(&result["problems"], "path"), ["link"]);
    alice.fails("ls latest --from gift.json", "decryption_failed");
    bob.fails("ls latest --from gift.json", "auth_failed");
    let cat = format!(
        "cat latest notes.txt --from gift.json --owner {}",
        did.as_str().unwrap()
    );
    assert_eq!(bob.ok(&cat), "first draft\n");
    world.write(
        "hpke.key",
        format!(
            "{}\r\n",
            hex::encode(labelled(&bob, "lookback backup@1 hpke"))
        ),
    );
    assert_eq!(
        world
            .device("third")
            .ok(&format!("{cat} --hpke-key-file hpke.key")),
        "first draft\n"
    );
}

#[test]
fn a_provider_keeps_documents_for_accepted_clients_within_their_quota() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "--quota 3MiB");
    alice.back_up("disk");
    let push = |flags: &str| {
        alice.json(&format!(
            "export latest --from disk --format backup1 --to {} {flags}",
            bob.url
        ))["id"]
            .as_str()
            .unwrap()
            .to_owned()
    };
    let full = push("-o full.json");
    world.write("src/notes.txt", "edited");
    alice.back_up("disk");
    let delta = push("--base full.json");
    alice.replacement("laptop").ok(&format!(
        "restore latest --from {}/backup/{delta} --into out",
        bob.url
    ));
    world.assert_same_content("src", "out");

    let signed = |signer: &Device, (method, path): (&str, &str), body: &[u8], age: u64| {
        let (time, digest) = (
            (nostr::prelude::Timestamp::now().as_secs() - age).to_string(),
            blake3::hash(body).to_string(),
        );
        let request = Http::request(method, &bob.url, path)
            .with("x-hn-did", signer.json("key did")["did"].as_str().unwrap());
        let signature = sign(signer, &[method, path, &time, &digest].join("\n"));
        request
            .with("x-hn-timestamp", &time)
            .with("digest", &format!("blake3={digest}"))
            .with("x-hn-signature", &signature)
    };
    let get = |signer: &Device, path: &str, age: u64| signed(signer, ("GET", path), b"", age);
    let (path, document) = (format!("/backup/{full}"), world.json("full.json"));
    let header = get(&alice, &path, 0).send().json();
    assert_eq!(
        (&header["signature"], &header["ciphertext"]),
        (&document["signature"], &Value::Null)
    );
    assert_eq!(
        STANDARD.encode(get(&alice, &format!("{path}/blob"), 0).send().body),
        document["ciphertext"]
    );
    assert_eq!(get(&alice, &path, 400).send().status(), 401);
    assert_eq!(get(&bob.device, &path, 0).send().status(), 401);
    assert_eq!(
        get(&alice, &path, 0)
            .with("x-hn-signature", &sign(&alice, "something else"))
            .send()
            .status(),
        401
    );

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
        signed(signer, ("POST", "/backup"), signed_body, 0)
            .body(&body[..])
            .send()
            .status()
    };
    assert_eq!(
        [
            post(&alice, &body),
            post(&alice, b"{}"),
            post(&carol, &body)
        ],
        [200, 401, 403]
    );

    world.write("src/film", noise(5, 3 << 20));
    alice.back_up("disk");
    alice.fails(
        &format!(
            "export latest --from disk --format backup1 --to {}",
            bob.url
        ),
        "quota_exceeded",
    );
    alice.ok(&format!("delete {full} --from {}", bob.url));
    assert_eq!(get(&alice, &path, 0).send().status(), 404);
}
