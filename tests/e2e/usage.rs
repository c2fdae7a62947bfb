//! What `usage` predicts, against what really happens.

use serde_json::{Value, json};

use crate::lost_pages::{IN_FIRST_FRAME, bare_leaves, many_files};
use crate::support::damage::{files_below, invert, strip_redundancy};
use crate::support::device::Device;
use crate::support::files::{bytes_in, noise, packs_in};
use crate::support::json::{column, number, string};
use crate::support::proxy::Fate;
use crate::support::wire::Http;
use crate::support::world::World;

const MB: u64 = 1_000_000;
/// Frames and tables are padded to a KiB, and a rewrite makes the indexes anew.
const TOLERANCE_BYTES: u64 = 32 << 10;

#[track_caller]
fn assert_close(found: u64, expected: u64) {
    let difference = found.abs_diff(expected);
    assert!(difference <= TOLERANCE_BYTES, "{found} is not {expected}");
}

/// The row of `usage[list]` whose `field` ends with `value`.
#[track_caller]
fn row<'a>(usage: &'a Value, list: &str, field: &str, value: &str) -> &'a Value {
    let mut rows = usage[list].as_array().unwrap().iter();
    let found = rows.find(|row| string(&row[field]).ends_with(value));
    found.unwrap_or_else(|| panic!("no {value} in {}", usage[list]))
}

#[track_caller]
fn assert_room(row: &Value, takes: u64, frees: u64) {
    assert_close(number(&row["takes_bytes"]), takes);
    assert_close(number(&row["frees_bytes"]), frees);
}

/// The size of the packs in `disk`, without their parity and spares.
fn pack_bytes(world: &World) -> u64 {
    let packs = packs_in(&world.at("disk"));
    packs
        .iter()
        .map(|path| path.metadata().unwrap().len())
        .sum()
}

/// Two sources that share a file. `src` has three snapshots, and `work` one.
struct History {
    world: World,
    alice: Device,
    /// Those of `src`, oldest first.
    ids: Vec<String>,
    work_id: String,
}

impl History {
    fn on_disk() -> Self {
        let world = World::new();
        let alice = world.device("alice");
        Self::at(world, alice, "disk")
    }

    fn at(world: World, alice: Device, to: &str) -> Self {
        let write = |path: &str, seed, megabytes: u64| {
            world.write(path, noise(seed, (megabytes * MB) as usize));
        };
        write("src/photos/2025/shared.jpg", 1, 2);
        write("src/photos/2025/twin.jpg", 2, 1);
        write("src/photos/2026/twin.jpg", 2, 1);
        write("src/mail/inbox", 3, 1);
        write("src/old.iso", 4, 3);
        let mut ids = vec![alice.back_up(to)];
        world.sh("rm src/old.iso");
        write("src/mail/inbox", 5, 1);
        write("src/mail/draft", 6, 1);
        ids.push(alice.back_up(to));
        write("src/mail/inbox", 7, 2);
        world.sh("rm src/mail/draft");
        ids.push(alice.back_up(to));
        write("work/slides/shared.jpg", 1, 2);
        write("work/report", 8, 1);
        let work_id = string(&alice.json(&format!("backup work --to {to}"))["snapshot_id"]);
        Self {
            world,
            alice,
            ids,
            work_id,
        }
    }

    /// What `command` and then `compact` free in `disk`. Afterwards all is put back as it was.
    fn freed_by(&self, command: &str) -> u64 {
        let put_back = self.world.checkpoint("disk alice");
        let before = pack_bytes(&self.world);
        self.alice.ok(command);
        self.alice.ok("compact");
        let freed = before - pack_bytes(&self.world);
        put_back();
        freed
    }
}

#[test]
fn shared_content_counts_once_and_is_freed_only_with_all_that_needs_it() {
    let history = History::on_disk();
    let usage = history.alice.json("usage");
    assert_close(number(&usage["needed_bytes"]), 12 * MB);
    assert_room(row(&usage, "sources", "source", "src"), 11 * MB, 9 * MB);
    assert_room(row(&usage, "sources", "source", "work"), 3 * MB, MB);
    assert_eq!(
        column(&usage["folders"], "path"),
        ["mail", "photos", "slides"]
    );
    assert_room(&usage["folders"][1], 3 * MB, MB);
    assert_eq!(
        column(&usage["files"], "path")[..2],
        ["mail/inbox", "old.iso"]
    );
    assert_room(&usage["files"][0], 4 * MB, 4 * MB);
    assert_room(row(&usage, "files", "path", "2026/twin.jpg"), MB, 0);

    let full_path = history.world.at("src/photos");
    for typed in ["photos/", full_path.to_str().unwrap()] {
        let inside = history.alice.json(&format!("usage {typed}"));
        assert_room(&inside["paths"][0], 3 * MB, MB);
        assert_eq!(
            column(&inside["folders"], "path"),
            ["photos/2025", "photos/2026"]
        );
        assert_room(&inside["folders"][0], 3 * MB, 0);
        assert_eq!(inside["file_count"], 3);
    }
    let work = history.alice.json("usage --source work");
    assert_eq!(column(&work["snapshots"], "snapshot_id"), [history.work_id]);
    assert_room(&work["sources"][0], 3 * MB, MB);
    history
        .alice
        .fails("usage photos --source work", "not_found");
}

#[test]
fn deleting_and_forgetting_free_what_was_predicted() {
    let history = History::on_disk();
    let usage = history.alice.json("usage");
    for snapshot in usage["snapshots"].as_array().unwrap() {
        let id = string(&snapshot["snapshot_id"]);
        let freed = history.freed_by(&format!("delete {id}"));
        assert_close(freed, number(&snapshot["frees_bytes"]));
    }
    for list in ["folders", "files"] {
        for row in usage[list].as_array().unwrap().iter().take(3) {
            let path = string(&row["path"]);
            let source = string(&row["source"]);
            let freed = history.freed_by(&format!("forget {path} --source {source} --yes"));
            assert_close(freed, number(&row["frees_bytes"]));
        }
    }
}

#[test]
fn a_policy_drops_and_frees_what_was_predicted_and_spares_a_held_snapshot() {
    let history = History::on_disk();
    let alice = &history.alice;
    let usage = alice.json("usage");
    assert_eq!(
        usage["policies"][0]["keep"], "last=1",
        "{}",
        usage["policies"]
    );
    assert_close(number(&usage["policies"][0]["frees_bytes"]), 6 * MB);
    let other = alice.json("usage --source work --keep last=1");
    assert_eq!(other["policies"][0]["would_drop"], json!([]));

    alice.ok(&format!("hold {}", history.ids[1]));
    let policy = &alice.json("usage --keep last=1")["policies"][0];
    assert_eq!(policy["would_drop"], json!([history.ids[0]]));
    let freed = history.freed_by("provider set DISK --keep last=1 --yes");
    assert_close(freed, number(&policy["frees_bytes"]));
}

#[test]
fn the_parts_add_up_to_the_store_and_compact_frees_the_dead_bytes() {
    let history = History::on_disk();
    let alice = &history.alice;
    let before = alice.json("usage");
    assert_eq!(before["dead_bytes"], 0);
    let store = history.world.at("disk/backups");
    assert_close(number(&before["stored_bytes"]), bytes_in(&store));
    let overhead = bytes_in(&store) - pack_bytes(&history.world);
    assert_close(number(&before["overhead_bytes"]), overhead);

    // These two share nothing that the third lacks, so what each frees adds up.
    let mut frees = 0;
    let mut at_once = 0;
    for id in &history.ids[..2] {
        let snapshot = row(&before, "snapshots", "snapshot_id", id);
        frees += number(&snapshot["frees_bytes"]);
        at_once += number(&snapshot["frees_at_once_bytes"]);
        alice.ok(&format!("delete {id}"));
    }
    assert!((2 * MB..=frees).contains(&at_once), "{at_once} of {frees}");
    let after = alice.json("usage");
    assert_close(number(&after["unused_pack_bytes"]), at_once);
    assert_close(number(&after["dead_bytes"]), frees - at_once);
    alice.ok("compact");
    assert_close(pack_bytes(&history.world), number(&after["needed_bytes"]));
    assert_eq!(alice.json("usage")["dead_bytes"], 0);
}

#[test]
fn a_small_file_among_others_is_freed_only_by_compacting() {
    let world = World::new();
    let alice = world.device("alice");
    world.write("src/gone", noise(1, 100_000));
    world.write("src/stays", noise(2, 100_000));
    let first = alice.back_up("disk");
    world.sh("rm src/gone");
    alice.back_up("disk");
    let usage = alice.json("usage");
    let snapshot = row(&usage, "snapshots", "snapshot_id", &first);
    assert_close(number(&snapshot["frees_bytes"]), 100_000);
    assert_close(number(&snapshot["frees_at_once_bytes"]), 0);
    alice.ok(&format!("delete {first}"));
    assert_close(number(&alice.json("usage")["dead_bytes"]), 100_000);
}

#[test]
fn a_machine_with_only_the_key_gets_the_same_rows_and_downloads_no_content() {
    let world = World::new();
    let alice = world.device("alice");
    let bob = world.friend(&alice, "--quota 20MiB");
    let history = History::at(world, alice, &bob.url);
    let known = history.alice.json("usage");
    assert_eq!(known["quota_bytes"], 20 << 20);

    let stranger = history.alice.replacement("new");
    bob.proxy.take();
    let usage = stranger.json(&format!("usage --from {}", bob.url));
    let traffic = bob.proxy.take();
    assert!(traffic.down_bytes < 64 << 10, "{traffic:?}");
    assert_eq!(usage["stored_bytes"], Value::Null);
    for list in ["sources", "folders", "files", "snapshots", "policies"] {
        assert_eq!(usage[list], known[list]);
    }
    assert!(!stranger.data_dir().join("backup-config/providers").exists());

    // A provider of the first release has no route for policies.
    bob.proxy.rule(|request, pass| {
        if request.path().ends_with("/keep") {
            let body = json!({"error": "not_found", "message": "no such route"});
            return Fate::Answer(Http::reply(404).body(body.to_string()));
        }
        pass(request)
    });
    let policy = &history.alice.json("usage")["policies"][0];
    assert_eq!(policy["basis"], "too_old");
    assert_eq!(policy["would_drop"], known["policies"][0]["would_drop"]);
    assert!(history.alice.ok("usage").contains("too old"));
}

#[test]
fn an_append_only_provider_is_not_said_to_free_anything() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "--append-only");
    alice.back_up(&bob.url);
    world.write("src/notes.txt", "second draft\n");
    alice.back_up(&bob.url);
    let policy = &alice.json("usage --keep last=1")["policies"][0];
    assert_eq!(policy["basis"], "append_only");
    assert_eq!(policy["frees_bytes"], 0);
    let plain = alice.ok("usage");
    assert!(plain.contains("is append-only"), "{plain}");
    assert!(!plain.contains("lookback delete"), "{plain}");
}

#[test]
fn pages_that_snapshots_share_are_downloaded_once_and_long_lists_are_cut() {
    let (world, alice) = many_files();
    let bob = world.friend(&alice, "");
    alice.back_up(&bob.url);
    bob.proxy.take();
    alice.ok("usage");
    let for_one = bob.proxy.take().down_bytes;
    for round in 0..8 {
        world.write("src/home/d59/f99", format!("round {round}"));
        alice.back_up(&bob.url);
    }
    bob.proxy.take();
    let usage = alice.json("usage");
    let for_nine = bob.proxy.take().down_bytes;
    let mut own_bytes = 0;
    for snapshot in usage["snapshots"].as_array().unwrap() {
        own_bytes += number(&snapshot["frees_bytes"]);
    }
    let limit = for_one + own_bytes + (64 << 10);
    assert!(for_nine < limit, "{for_nine} bytes, and {for_one} for one");

    let plain = alice.ok("usage home --top 3");
    assert!(plain.contains("and 47 more"), "{plain}");
    assert!(plain.contains("and 4997 more"), "{plain}");
}

#[test]
fn a_file_whose_chunks_are_in_lists_is_charged_to_each_of_its_names() {
    let (world, alice) = World::with_files();
    world.write("src/a/film", noise(9, 40 * MB as usize));
    world.sh("mkdir src/b; cp src/a/film src/b/film");
    alice.back_up("disk");
    let usage = alice.json("usage");
    for path in ["a/film", "b/film"] {
        let film = row(&usage, "files", "path", path);
        // Each of its chunks is padded.
        assert!((40 * MB..41 * MB).contains(&number(&film["takes_bytes"])));
        assert_close(number(&film["frees_bytes"]), 0);
    }
    assert_eq!(usage["dead_bytes"], 0);
}

#[test]
fn format_1_snapshots_share_nothing() {
    let (world, alice) = World::with_files();
    alice.back_up("disk");
    let flat = string(&alice.json("backup src --format geogram-1.1")["snapshot_id"]);
    let usage = alice.json("usage");
    assert_close(number(&usage["needed_bytes"]), 2 * 905_000);
    let snapshot = row(&usage, "snapshots", "snapshot_id", &flat);
    let before = bytes_in(&world.at("disk"));
    alice.ok(&format!("delete {flat}"));
    let freed = before - bytes_in(&world.at("disk"));
    assert_close(freed, number(&snapshot["frees_at_once_bytes"]));
}

#[test]
fn a_lost_page_is_read_around_and_nothing_is_then_called_dead() {
    let (world, alice) = many_files();
    let id = alice.back_up("disk");
    invert(&bare_leaves(&world, "disk"), IN_FIRST_FRAME, 2);
    let usage = alice.json_with(3, "usage");
    assert_eq!(usage["damage"]["unread_snapshots"], json!([id]));
    assert!((2000..5000).contains(&number(&usage["file_count"])));
    assert_eq!(usage["dead_bytes"], Value::Null);
    assert!(alice.exits(3, "usage").stderr.contains("lookback repair"));
}

#[test]
fn a_lost_manifest_costs_only_the_figures_of_its_snapshot() {
    let history = History::on_disk();
    let store = history.world.at("disk");
    strip_redundancy(&store);
    let lost = format!("{}/manifest.json", history.ids[0]);
    let files = files_below(&store);
    let manifest = files.iter().find(|path| path.ends_with(&lost)).unwrap();
    invert(manifest, 40, 8);
    let usage = history.alice.json_with(3, "usage");
    assert_eq!(usage["damage"]["unread_snapshots"], json!([history.ids[0]]));
    assert_close(number(&usage["needed_bytes"]), 8 * MB);
    assert_eq!(usage["unused_pack_bytes"], Value::Null);
}
