//! Back up to a friend, lose the machine, get everything back; and each way in which that can be
//! refused.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use nix::libc::EIO;
use sha1::{Digest, Sha1};

use crate::support::files::{self, Detail, noise};
use crate::support::json::column;
use crate::support::world::World;

#[test]
fn b5_the_key_alone_brings_everything_back_and_the_next_backup_sends_little() {
    let (world, alice) = World::with_files();
    world.sh(
        "cd src; mkdir empty; ln -s notes.txt link; ln notes.txt twin; mkfifo pipe; \
         chmod 640 notes.txt; : >none",
    );
    world.write("src/film.bin", noise(3, 40 << 20));
    xattr::set(world.at("src/notes.txt"), "user.colour", b"green").unwrap();
    let bob = world.friend(&alice, "");
    let first = alice.json(&format!("backup src --to {}", bob.url));
    assert_eq!(first["status"], "complete");
    assert_eq!(first["total_files"], 8);

    bob.proxy.take();
    assert_eq!(alice.json("backup")["read_files"], 0);
    assert!(bob.proxy.take().up_bytes < 20_000);

    let laptop = alice.replacement("laptop");
    let _mount = laptop.start(&format!("mount mnt --from {}", bob.url));
    assert_eq!(world.text("mnt/latest/notes.txt"), "first draft\n");
    assert!(bob.proxy.take().down_bytes < 100_000);
    world.assert_same("src", "mnt/latest");
    laptop.assert_restores("latest", &bob.url, "src");

    bob.proxy.take();
    laptop.back_up(&bob.url);
    fs::remove_dir_all(alice.cache_dir()).unwrap();
    assert_eq!(alice.json("backup")["read_files"], 6);
    assert!(bob.proxy.take().up_bytes < 50_000);
}

#[test]
fn the_provider_holds_no_name_content_or_plain_hash() {
    let (world, alice) = World::with_files();
    let content = "the combination of the safe is 1-2-3-4-5";
    world.write("src/secret-plans/tax-return.txt", content);
    let bob = world.friend(&alice, "");
    alice.ok(&format!(
        "backup src --to {} --note private-remark",
        bob.url
    ));
    let hashes = [
        Sha1::digest(content).to_vec(),
        blake3::hash(content.as_bytes()).as_bytes().to_vec(),
    ];
    let mut secrets = [
        "secret-plans",
        "tax-return",
        "combination",
        "private-remark",
        "/src",
    ]
    .map(Vec::from)
    .to_vec();
    for hash in hashes {
        secrets.push(hash[..8].to_vec());
        secrets.push(hex::encode(&hash[..8]).into());
    }
    assert!(!files::packs_in(&bob.device.data_dir()).is_empty());
    for path in files::files_in(&bob.device.data_dir()) {
        let held = [
            path.as_os_str().as_encoded_bytes(),
            &fs::read(&path).unwrap(),
        ]
        .concat();
        assert!(
            !secrets.iter().any(|secret| files::contains(&held, secret)),
            "{path:?}"
        );
    }
}

#[test]
fn a_flipped_bit_fails_only_its_file_and_the_next_backup_heals_it() {
    let (world, alice) = World::with_files();
    let first = alice.back_up("disk");
    files::damage_beyond_repair(&files::packs_in(&world.at("disk"))[0], 300_000);

    let mount = alice.start("mount mnt");
    let error = fs::read(world.at("mnt/latest/photos/beach.jpg")).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(EIO));
    assert_eq!(
        world.read("mnt/latest/photos/2025/snow.jpg"),
        noise(2, 5000)
    );
    assert!(mount.log().contains("photos/beach.jpg") && mount.log().contains("decryption_failed"));

    assert_eq!(
        column(
            &alice.json_with(3, "restore latest --into out")["problems"],
            "path"
        ),
        ["photos/beach.jpg"]
    );
    assert_eq!(world.names("out/photos"), ["2025"]);
    assert_eq!(
        column(&alice.json_with(3, "verify")["problems"], "path"),
        [format!("{first}/photos/beach.jpg")]
    );
    assert_eq!(
        alice.json_with(1, "status")["jobs"][0]["condition"],
        "damaged"
    );

    let second = alice.back_up("disk");
    alice.assert_restores(&second, "disk", "src");
    let job = &alice.json_with(1, "status")["jobs"][0];
    assert!(job["damage"].is_null());
    assert_eq!(job["store_damage"], "1 damaged pack");
    assert_eq!(
        alice.json_with(3, "verify")["damaged_snapshots"],
        serde_json::json!([first])
    );
    alice.ok("repair");
    alice.ok("status");
    alice.assert_restores(&first, "disk", "src");
}

#[test]
fn each_mistake_has_its_own_error() {
    let (world, alice) = World::with_files();
    world
        .blank("nobody")
        .fails("backup src --to disk", "no_identity");
    alice.fails("backup nowhere --to disk", "source_missing");
    alice.fails("backup src --to no/such", "target_missing");
    assert!(!world.at("disk").exists() && !world.at("no").exists());
    let mut bob = world.friend(&alice, "");
    let url = bob.server.url();
    let id = alice.back_up("disk");
    alice.fails("restore 2001-01-01 --into out", "snapshot_not_found");
    alice.fails("restore latest missing.txt --into out", "not_found");
    alice.fails("snapshots --from unplugged", "target_missing");
    let stranger = world.device("stranger");
    stranger.fails("restore latest --from disk --into out", "auth_failed");
    stranger.fails(&format!("mount mnt --from {url}"), "auth_failed");
    stranger.fails(&format!("backup src --to {url}"), "relationship_not_active");
    bob.server.kill();
    alice.fails(&format!("backup src --to {url}"), "provider_offline");
    alice.exits(2, "restore latest --overwrite sometimes");
    let manifest = format!("disk/backups/{}/{id}/manifest.json", alice.callsign());
    files::damage_beyond_repair(&world.at(manifest), 40);
    let error = alice.exits(1, "--json ls latest --from disk");
    assert!(
        error.stdout.is_empty() && error.stderr.contains(r#""error":"decryption_failed""#),
        "{}",
        error.stderr
    );
}

#[test]
fn a_new_key_comes_with_a_warning_and_is_never_overwritten() {
    let world = World::new();
    let alice = world.blank("alice");
    assert!(alice.exits(0, "init").stderr.contains("lose your backups"));
    let key_file = alice.data_dir().join("identity.json").metadata().unwrap();
    assert_eq!(key_file.permissions().mode() & 0o777, 0o600);
    let before = alice.json("whoami");
    alice.fails("init", "conflict");
    assert_eq!(alice.json("whoami"), before);
    assert_eq!(
        world.fixture_owner("known").json("whoami")["callsign"],
        "X1LQT6"
    );
}

#[test]
fn reading_writes_nothing_to_the_store_and_never_guesses_the_source() {
    let (world, alice) = World::with_files();
    world.write("music/song.ogg", "la");
    alice.back_up("disk");
    alice.ok("backup music --to disk");
    let laptop = alice.replacement("laptop");
    let before = files::describe(&world.at("disk"), Detail::All);
    laptop.fails_saying(
        "restore latest --from disk --into out",
        "ambiguous_source",
        "-music",
    );
    laptop.assert_restores("latest --source src", "disk", "src");
    laptop.ok("verify --from disk");
    files::assert_same(&before, &files::describe(&world.at("disk"), Detail::All));
}
