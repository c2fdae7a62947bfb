//! Sealed exports and tar streams.

use std::fs;

use crate::support::device::BINARY;
use crate::support::files::{self, noise};
use crate::support::json::column;
use crate::support::world::World;

#[test]
fn a_sealed_export_opens_with_the_key_alone_and_shows_no_names() {
    let (world, alice) = World::with_files();
    world.write("src/film", noise(8, 70 << 20));
    world.sh(
        "cd src; ln notes.txt twin; ln -s notes.txt link; truncate -s 9M holes; echo end >>holes",
    );
    alice.back_up("disk");
    alice.ok("export latest --output all.lookback");
    alice.fails("export latest --output all.lookback", "conflict");
    world.sh("rm -r disk");
    let laptop = alice.replacement("laptop");
    laptop.assert_restores("latest", "all.lookback", "src");
    laptop.ok("verify --from all.lookback");
    let _mount = laptop.start("mount mnt --from all.lookback");
    world.assert_same("src", "mnt/latest");
    let sealed = world.read("all.lookback");
    let npub = alice.identity().npub();
    let ends = [&sealed[..1 << 20], &sealed[sealed.len() - (1 << 20)..]].concat();
    let secrets = [
        "beach",
        "first draft",
        "/src",
        &npub.to_string(),
        &npub.to_hex(),
    ];
    for secret in secrets {
        assert!(!files::contains(&ends, secret), "{secret}");
    }
}

#[test]
fn an_excerpt_holds_only_what_was_chosen_and_merges_into_a_live_folder() {
    let (world, alice) = World::with_files();
    for format in ["packed", "geogram"] {
        alice.ok(&format!("backup src --to disk --format {format}"));
        alice.ok(&format!(
            "export latest photos/2025 notes.txt -o {format}.lookback"
        ));
        let listing = alice.json(&format!("ls latest -R --from {format}.lookback"));
        let paths = column(&listing["entries"], "path");
        assert_eq!(
            paths,
            ["notes.txt", "photos", "photos/2025", "photos/2025/snow.jpg"]
        );
        assert!(world.read(format!("{format}.lookback")).len() < 20_000);
    }
    world.sh(
        "echo newer >src/notes.txt; echo older >src/photos/2025/snow.jpg; \
         touch -d 2001-01-01 src/photos/2025/snow.jpg",
    );
    alice.fails("restore latest --from packed.lookback --yes", "conflict");
    alice.ok("restore latest --from packed.lookback --into src --overwrite older");
    assert_eq!(world.text("src/notes.txt"), "newer\n");
    assert_eq!(world.read("src/photos/2025/snow.jpg"), noise(2, 5000));
}

#[test]
fn a_truncated_tampered_or_foreign_export_is_refused() {
    let (world, alice) = World::with_files();
    alice.back_up("disk");
    alice.ok("export latest -o good");
    world
        .device("stranger")
        .fails("ls latest --from good", "auth_failed");
    let good = world.read("good");
    let end = good.len() - 76;
    let header_len = u32::from_le_bytes(good[good.len() - 12..][..4].try_into().unwrap()) as usize;
    let refused = |bytes: &[u8], code| {
        world.write("bad", bytes);
        alice.fails("ls latest --from bad", code)
    };
    let changed = |at: usize| [&good[..at], &[good[at] ^ 0x40], &good[at + 1..]].concat();
    for len in [8, 50, good.len() / 2, good.len() - 1] {
        assert!(refused(&good[..len], "hash_mismatch").contains("cut short"));
    }
    refused(&[&good[..100], &good[101..]].concat(), "hash_mismatch");
    refused(&changed(8), "unsupported_version");
    refused(&changed(good.len() - 9), "too_large");
    refused(b"a text file", "invalid_input");
    for at in (end - header_len + 80..end + 64).step_by(31) {
        assert!(refused(&changed(at), "hash_mismatch").contains("signature"));
    }
    world.write("bad", changed(300_000));
    assert_eq!(
        column(
            &alice.json_with(3, "restore latest --from bad --into out")["problems"],
            "path"
        ),
        ["photos/beach.jpg"]
    );
}

#[test]
fn tar_pipes_into_tar_and_damage_leaves_no_export_behind() {
    let (world, alice) = World::with_files();
    world.write(format!("src/{0}/{0}", "long".repeat(40)), "deep");
    world.sh(
        "cd src; ln notes.txt twin; ln -s notes.txt link; mkfifo pipe; \
         touch -d @-5.25 photos/beach.jpg",
    );
    alice.back_up("disk");
    world.sh(&format!(
        "mkdir out; '{BINARY}' --data-dir alice/data export latest --format tar \
         | tar -xp -C out 2>/dev/null"
    ));
    world.assert_same("src", "out");

    files::damage_beyond_repair(&files::packs_in(&world.at("disk"))[0], 300_000);
    fs::create_dir(world.at("exports")).unwrap();
    for format in ["sealed", "tar", "backup1"] {
        alice.fails_saying(
            &format!("export latest --format {format} -o exports/x"),
            "decryption_failed",
            "beach.jpg",
        );
    }
    assert!(world.names("exports").is_empty());
}
