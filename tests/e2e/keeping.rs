//! What is kept: policies, holds, and the alarm when a folder is ruined.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::symlink;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use lookback_core::AlarmCause;
use serde_json::{Value, json};

use crate::support::device::Device;
use crate::support::files::{self, noise};
use crate::support::friend::Friend;
use crate::support::json::{column, string};
use crate::support::proxy::Fate;
use crate::support::timeline::{DAY, HOUR, START, Timeline};
use crate::support::waiting::eventually;
use crate::support::wire::Http;
use crate::support::world::World;

/// Fills `src` with 30 files, whose content depends on `version`.
pub(crate) fn write_thirty_files(world: &World, version: u64) {
    for number in 0..30 {
        world.write(format!("src/{number}"), noise(version * 100 + number, 500));
    }
}

fn with_thirty_files() -> (World, Device) {
    let world = World::new();
    write_thirty_files(&world, 0);
    let alice = world.device("alice");
    (world, alice)
}

fn backups(alice: &Device, to: &str, count: usize) -> Vec<String> {
    (0..count).map(|_| alice.back_up(to)).collect()
}

/// Why the provider keeps snapshot `id`.
fn kept_for(alice: &Device, from: &str, id: &str) -> Value {
    let listing = alice.json(&format!("snapshots --from {from}"));
    let mut snapshots = listing["snapshots"].as_array().unwrap().iter();
    snapshots.find(|it| it["snapshot_id"] == id).unwrap()["kept_for"].clone()
}

#[test]
fn a_tighter_policy_shows_what_it_drops_and_asks_first() {
    let (_world, alice) = World::with_files();
    let ids = backups(&alice, "disk", 4);
    assert!(alice.ok("status").contains("--keep standard"));
    let preview = alice.json("provider set disk --keep last=2 --dry-run");
    assert_eq!(preview["providers"][0]["would_drop"], json!(ids[..2]));
    alice.fails_saying("provider set disk --keep last=2", "cancelled", &ids[0]);
    alice.exits(2, "provider set disk --keep last=0");
    alice.back_up("disk");
    assert_eq!(kept_for(&alice, "disk", &ids[0]), json!(["all"]));
    let provider = alice.json("provider set disk --keep last=2,daily=3 --yes");
    assert_eq!(provider["keep"], "last=2,daily=3");
    assert_eq!(alice.ids("disk").len(), 2);
    assert_eq!(kept_for(&alice, "disk", &ids[3]), json!(["last"]));
    assert!(alice.ok("snapshots").contains("newest,last,daily"));
    alice.ok("provider set disk --keep default");
    backups(&alice, "disk", 2);
    assert_eq!(alice.ids("disk").len(), 4);
}

#[test]
fn a_folder_has_its_own_policy_at_every_provider_but_one_that_was_away_drops_nothing_unasked() {
    let (world, alice) = World::with_files();
    world.write("work/plan", "a plan");
    for disk in ["disk", "away"] {
        backups(&alice, disk, 3);
        alice.ok(&format!("backup work --to {disk}"));
    }
    world.sh("mv away unplugged");
    alice.ok("folder add src --to disk --keep last=1 --yes");
    world.sh("mv unplugged away");
    alice.ok("backup work --to disk");
    assert_eq!(alice.ids("disk").len(), 1 + 2);
    let ran = alice.exits(0, "backup src --to away");
    assert!(
        ran.stderr.contains("would drop snapshots"),
        "{}",
        ran.stderr
    );
    assert_eq!(alice.ids("away").len(), 4 + 1);
    backups(&alice, "new", 2);
    assert_eq!(alice.ids("new").len(), 1);
}

#[test]
fn a_new_friend_keeps_the_standard_policy_and_a_count_binds_only_if_someone_set_it() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    backups(&alice, &bob.url, 12);
    assert_eq!(alice.ids(&bob.url).len(), 12);
    let provider = &alice.json("provider list")["providers"][0];
    assert_eq!(
        provider["keep"],
        "last=20,hourly=48,daily=30,weekly=26,monthly=120"
    );
    assert_eq!(provider["max_snapshots_binds"], false);
    bob.device.ok(&format!(
        "client accept {} --max-snapshots 10",
        alice.npub()
    ));
    alice.back_up(&bob.url);
    assert_eq!(alice.ids(&bob.url).len(), 10);
}

#[test]
fn a_client_that_asks_for_no_policy_keeps_the_default_count_and_a_second_machine_changes_nothing() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "");
    alice.ok(&format!("provider add {} --keep default", bob.url));
    backups(&alice, &bob.url, 11);
    assert_eq!(alice.ids(&bob.url).len(), 10);
    let laptop = alice.replacement("laptop");
    laptop.back_up(&bob.url);
    assert_eq!(
        laptop.json("provider list")["providers"][0]["keep"],
        Value::Null
    );
}

#[test]
fn a_policy_that_is_chosen_before_the_invite_is_accepted_holds_from_the_first_backup() {
    let (world, alice) = World::with_files();
    let bob = Friend::serving(world.device("bob"), "");
    alice.ok(&format!("provider add {} --keep last=2", bob.url));
    bob.device.ok(&format!("client accept {}", alice.npub()));
    backups(&alice, &bob.url, 3);
    assert_eq!(alice.ids(&bob.url).len(), 2);
}

#[test]
fn under_append_only_a_client_can_only_loosen_and_releases_no_hold() {
    let (world, alice) = World::with_files();
    let bob = world.friend(&alice, "--append-only");
    alice.ok(&format!("provider add {} --keep last=1,daily=5", bob.url));
    let ids = backups(&alice, &bob.url, 3);
    assert_eq!(kept_for(&alice, &bob.url, &ids[0]), json!(["append_only"]));
    for tighter in ["last=9,daily=4", "default"] {
        alice.fails(
            &format!("provider set {} --keep {tighter} --yes", bob.url),
            "append_only",
        );
    }
    alice.fails("folder add src --keep last=1 --yes", "append_only");
    alice.ok(&format!("provider set {} --keep standard", bob.url));
    alice.ok(&format!("hold {}", ids[0]));
    alice.fails(&format!("hold {} --release", ids[0]), "append_only");
}

#[test]
fn a_held_snapshot_outlasts_its_policy_a_rewrite_and_a_damaged_status_until_it_is_released() {
    for format in ["packed", "geogram"] {
        let (world, alice) = World::with_files();
        let backup = format!("backup src --format {format}");
        alice.ok("provider add disk --keep last=1");
        alice.ok(&backup);
        let held = string(&alice.json("hold latest")["snapshot_id"]);
        alice.ok("forget photos/2025 --yes");
        world.write(
            format!("disk/backups/{}/{held}/status.json", alice.callsign()),
            "",
        );
        world.write("src/notes.txt", "second draft");
        alice.ok(&backup);
        alice.ok(&backup);
        assert_eq!(alice.ids("disk").len(), 2);
        assert_eq!(kept_for(&alice, "disk", &held), json!(["held"]));
        assert_eq!(alice.ok(&format!("cat {held} notes.txt")), "first draft\n");
        alice.ok(&format!("hold {held} --release"));
        assert!(alice.ok("snapshots").contains("expiring"));
        alice.ok(&backup);
        assert_eq!(alice.ids("disk").len(), 1);
        alice.fails("hold 2001-01-01", "snapshot_not_found");
    }
}

#[test]
fn a_ruin_holds_the_last_good_snapshot_and_calls_for_the_user_until_that_is_answered() {
    for format in ["packed", "geogram"] {
        let (world, alice) = with_thirty_files();
        let backup = format!("backup src --format {format}");
        alice.ok("provider add disk --max-snapshots 2");
        let good = string(&alice.json(&backup)["snapshot_id"]);
        world.sh("cp -a src good");
        for version in 1..5 {
            write_thirty_files(&world, version);
            let alarm = &alice.json(&backup)["alarm"];
            assert_eq!(
                (&alarm["cause"], &alarm["snapshot_id"]),
                (&json!("ruin"), &json!(good))
            );
        }
        let status = alice.exits(1, "status").stdout;
        assert!(
            status.contains(&format!("lookback restore {good} --from DISK")),
            "{status}"
        );
        alice.ok(&format!("restore {good} --from DISK --into back"));
        world.assert_same_content("good", "back");
        alice.ok(&format!("hold {good} --from DISK --release"));
        alice.ok("status");
    }
}

#[test]
fn what_counts_as_a_ruin_goes_by_content() {
    let (world, alice) = with_thirty_files();
    world.write("src/image", noise(1, 6_000_000));
    alice.back_up("disk");
    let put_back = world.checkpoint("alice disk src");
    for (change, is_ruin) in [
        ("mkdir sorted; mv [0-9]* image sorted", false),
        ("touch *", false),
        ("echo more >>image", false),
        ("rm 1?", false),
        ("rm 1? 2?", true),
        ("rm image", true),
        (
            "for name in [0-9]*; do echo $name >$name.locked; rm $name; done",
            true,
        ),
        ("rm *", true),
    ] {
        put_back();
        world.sh(&format!("cd src; {change}"));
        let summary = alice.json("backup --allow-empty");
        assert_eq!(summary["alarm"].is_object(), is_ruin, "{change}");
    }
}

#[test]
fn a_watched_folder_that_is_ruined_bit_by_bit_holds_the_snapshot_from_before_all_of_it() {
    let (world, alice) = with_thirty_files();
    let timeline = Timeline::new(&alice, "--keep last=2,daily=2");
    alice.ok("folder add src --watch");
    let good = timeline.back_up_on(0);
    let rewrite_at = |seconds: i64, first: u64| {
        for number in first..first + 6 {
            world.write(format!("src/{number}"), noise(seconds as u64 + number, 500));
        }
        timeline.back_up_at(seconds).alarm
    };
    // Neither do the same files add up, nor the work of several days.
    for step in 0..5 {
        assert!(rewrite_at(DAY + step * 600, 0).is_none());
    }
    assert!(rewrite_at(2 * DAY, 6).is_none());
    assert!(rewrite_at(3 * DAY, 12).is_none());
    assert!(!alice.ids("disk").contains(&good));
    let good = alice.ids("disk").remove(0);
    assert!(rewrite_at(4 * DAY, 0).is_none());
    assert!(rewrite_at(4 * DAY + 600, 6).is_none());
    let alarm = rewrite_at(4 * DAY + 1200, 12).unwrap();
    assert_eq!(alarm.snapshot_id.to_string(), good);
    assert!(
        alarm.message.contains("18 of 30 files"),
        "{}",
        alarm.message
    );
}

#[test]
fn an_automatic_hold_lasts_ninety_days_and_another_can_follow_after_seven() {
    let (world, alice) = with_thirty_files();
    let timeline = Timeline::new(&alice, "--keep last=1");
    let good = timeline.back_up_on(0);
    let ruin_on = |day: i64| {
        write_thirty_files(&world, day as u64);
        let alarm = timeline.back_up_at(day * DAY).alarm.unwrap();
        assert_eq!(alarm.cause, AlarmCause::Ruin);
        alarm.snapshot_id.to_string()
    };
    assert_eq!(ruin_on(1), good);
    assert_eq!(ruin_on(7), good);
    let second = ruin_on(9);
    // Neither does a day on a wrong clock end it, nor the first backup after its time.
    for day in [900, 900, 89, 90, 92] {
        let newest = timeline.back_up_on(day);
        assert_eq!(alice.ids("disk"), [newest, second.clone(), good.clone()]);
    }
    let newest = timeline.back_up_on(93);
    assert_eq!(alice.ids("disk"), [newest, second]);
}

#[test]
fn a_ruin_is_still_noticed_after_a_backup_of_it_has_failed() {
    let (world, alice) = with_thirty_files();
    let bob = world.friend(&alice, "--max-snapshots 2");
    let good = alice.back_up(&bob.url);
    write_thirty_files(&world, 1);
    bob.proxy.rule(|request, pass_on| {
        if request.line.contains("/keep") {
            return Fate::Answer(Http::reply(400));
        }
        pass_on(request)
    });
    alice.exits(1, "backup");
    bob.proxy.behave();
    assert_eq!(alice.json("backup")["read_files"], 0);
    backups(&alice, &bob.url, 2);
    assert!(alice.ids(&bob.url).contains(&good));
}

#[test]
fn the_agent_tells_of_a_ruin_and_of_a_quota_that_is_nearly_full() {
    let (world, alice) = with_thirty_files();
    alice.ok("provider add disk --quota 1MiB");
    let good = alice.back_up("disk");
    write_thirty_files(&world, 1);
    world.write("src/film", noise(1, 880_000));
    let notify = "'echo $LOOKBACK_EVENT $LOOKBACK_MESSAGE >>alerts'";
    world.write("alerts", "");
    let _agent = alice.start(&format!("agent src --ui off --notify {notify}"));
    eventually("both are told", || {
        world.text("alerts").lines().count() == 2
    });
    let alerts = world.sh("sort alerts");
    assert!(
        alerts.starts_with("quota ") && alerts.contains("lookback usage"),
        "{alerts}"
    );
    assert!(
        alerts.contains("\nruin ") && alerts.contains(&good),
        "{alerts}"
    );
}

/// Those of `hours` that end the last `count` periods, of those that `period_of` tells apart.
fn last_of_periods<T: PartialEq>(
    hours: &[i64],
    count: usize,
    period_of: impl Fn(i64) -> T,
) -> Vec<i64> {
    let periods = hours.chunk_by(|&one, &next| period_of(one) == period_of(next));
    let newest_periods = periods.rev().take(count);
    newest_periods.map(|it| it[it.len() - 1]).collect()
}

/// It backs up every seventh hour, and with `LOOKBACK_EVERY_HOUR` set, every hour.
#[test]
fn two_years_of_backups_leave_what_the_policy_says_and_all_of_it_restores() {
    let world = World::in_memory();
    let alice = world.device("alice");
    let timeline = Timeline::new(
        &alice,
        "--keep hourly=3,daily=3,weekly=2,monthly=6,yearly=all",
    );
    let step = match std::env::var_os("LOOKBACK_EVERY_HOUR") {
        Some(_) => 1,
        None => 7,
    };
    let hours = Vec::from_iter((0..2 * 365 * 24).step_by(step));
    world.write("src/never-changes", noise(0, 20_000));
    for &hour in &hours {
        if hour % 24 < step as i64 {
            world.write("src/day", noise(hour as u64 / 24, 2000));
        }
        let _ = fs::remove_file(world.at("src/hour"));
        symlink(hour.to_string(), world.at("src/hour")).unwrap();
        timeline.back_up_at(hour * HOUR);
    }
    let date = |hour: i64| {
        let time = Timestamp::from_second(START + hour * HOUR).unwrap();
        TimeZone::system().to_datetime(time).date()
    };
    let mut expected = BTreeSet::from_iter(last_of_periods(&hours, 3, |hour| hour));
    expected.extend(last_of_periods(&hours, 3, date));
    expected.extend(last_of_periods(&hours, 2, |hour| {
        date(hour).iso_week_date().week()
    }));
    expected.extend(last_of_periods(&hours, 6, |hour| date(hour).month()));
    expected.extend(last_of_periods(&hours, 9, |hour| date(hour).year()));
    let mut restored = BTreeSet::new();
    for id in column(&alice.json("snapshots")["snapshots"], "snapshot_id") {
        alice.ok(&format!("restore {id} --into {id}"));
        let link = world.at(&id).join("hour").read_link().unwrap();
        let hour: i64 = link.to_str().unwrap().parse().unwrap();
        assert!(world.read(format!("{id}/day")) == noise(hour as u64 / 24, 2000));
        assert!(world.read(format!("{id}/never-changes")) == noise(0, 20_000));
        restored.insert(hour);
    }
    assert_eq!(restored, expected);
    assert!(files::bytes_in(&world.at("disk")) < 1 << 20);
}

#[test]
fn putting_a_ruined_folder_back_raises_no_alarm_and_a_second_ruin_gets_a_hold_of_its_own() {
    let (world, alice) = with_thirty_files();
    let good = alice.back_up("disk");
    write_thirty_files(&world, 1);
    alice.back_up("disk");
    alice.ok(&format!("hold {good}"));
    alice.ok(&format!("restore {good} --into src --replace --yes"));
    world.write("src/new-work", "thesis");
    let recovered = alice.json("backup");
    assert!(recovered["alarm"].is_null());
    alice.ok("status");
    write_thirty_files(&world, 2);
    let alarm = &alice.json("backup")["alarm"];
    assert_eq!(alarm["snapshot_id"], recovered["snapshot_id"]);
}

#[test]
fn no_hold_is_promised_that_the_count_has_no_room_for_or_that_is_gone() {
    let (world, alice) = with_thirty_files();
    alice.ok("provider add disk --max-snapshots 2");
    alice.back_up("disk");
    assert!(alice.ok("hold latest").contains("until you release it"));
    let good = alice.back_up("disk");
    assert!(alice.ok("hold latest").contains("no room"));
    alice.ok("hold latest --release");
    write_thirty_files(&world, 1);
    let message = string(&alice.json("backup")["alarm"]["message"]);
    assert!(message.contains("no room to hold it"), "{message}");
    assert!(!alice.ids("disk").contains(&good));
    alice.back_up("disk");
    let status = alice.exits(1, "status").stdout;
    assert!(status.contains("is no longer at DISK"), "{status}");
}

#[test]
fn a_count_that_comes_with_a_policy_is_previewed_with_it_and_can_be_lifted() {
    let (_world, alice) = World::with_files();
    backups(&alice, "disk", 4);
    let change = "provider set disk --keep standard --max-snapshots 2";
    let preview = alice.json(&format!("{change} --dry-run"));
    assert_eq!(
        preview["providers"][0]["would_drop"]
            .as_array()
            .unwrap()
            .len(),
        2
    );
    alice.fails_saying(change, "cancelled", "Nothing was changed");
    alice.back_up("disk");
    assert_eq!(alice.ids("disk").len(), 5);
    alice.ok(&format!("{change} --yes"));
    assert_eq!(alice.ids("disk").len(), 2);
    assert!(alice.ok("status").contains("--max-snapshots none"));
    alice.ok("provider set disk --max-snapshots none");
    alice.back_up("disk");
    assert_eq!(alice.ids("disk").len(), 3);
    assert!(!alice.ok("status").contains("--max-snapshots"));
}

#[test]
fn a_provider_that_was_away_hears_that_a_folders_policy_is_removed() {
    let (world, alice) = World::with_files();
    alice.ok("folder add src --to disk --keep last=1");
    alice.back_up("disk");
    world.sh("mv disk away");
    alice.ok("folder add src --keep default");
    world.sh("mv away disk");
    backups(&alice, "disk", 2);
    assert_eq!(alice.ids("disk").len(), 3);
}
