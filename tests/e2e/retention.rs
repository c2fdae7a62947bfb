//! Weeks of backups on an injected clock, through the library.

use std::collections::HashMap;

use crate::support::damage::is_redundancy;
use crate::support::device::Device;
use crate::support::files::{self, Description, Detail, Dice, noise};
use crate::support::timeline::Timeline;
use crate::support::world::World;

/// What a store holds, divided by its live data.
struct Overhead {
    /// As retention leaves it.
    as_left: f64,
    /// After `compact`.
    compacted: f64,
}

/// Restores and checks each snapshot, and divides the size of the store by their distinct content.
/// Parity and spare copies are counted apart.
fn measure_overhead(alice: &Device, days: &[(String, Description)]) -> f64 {
    let world = &alice.world;
    let mut live = HashMap::new();
    for (id, tree) in days {
        world.sh("rm -rf out");
        alice.ok(&format!("restore {id} --into out"));
        files::assert_same(tree, &files::describe(&world.at("out"), Detail::All));
        for path in files::files_in(&world.at("out")) {
            let content = world.read(path);
            live.insert(blake3::hash(&content), content.len());
        }
    }
    let live_bytes = live.values().sum::<usize>() as f64;
    let mut redundancy = files::files_in(&world.at("disk"));
    redundancy.retain(|path| is_redundancy(path));
    let redundant_bytes: u64 = redundancy
        .iter()
        .map(|path| path.metadata().unwrap().len())
        .sum();
    let other_bytes = files::bytes_in(&world.at("disk")) - redundant_bytes;
    let share = redundant_bytes as f64 / other_bytes as f64;
    println!("parity and spare copies add {:.1}%", 100.0 * share);
    // The index packs of so small a folder are all kept twice.
    assert!(share < 0.12);
    other_bytes as f64 / live_bytes
}

/// Each day 9 of `count` files are edited, 3 added and 3 deleted. Four changes in five hit the
/// `hot` newest files.
fn sixty_days_of_churn(count: usize, hot: usize) -> Overhead {
    let world = World::new();
    let alice = world.device("alice");
    let timeline = Timeline::new(&alice, "--max-snapshots 10");
    let mut dice = Dice(60);
    let path_of = |number: usize| world.at(format!("src/{}/{number}", number % 7));
    let mut version = 0;
    let mut write = |number: usize, dice: &mut Dice| {
        version += 1;
        world.write(path_of(number), noise(version, 5000 + dice.below(50_000)));
    };
    let pick = |dice: &mut Dice| {
        if dice.below(5) == 0 {
            dice.below(count)
        } else {
            count - 1 - dice.below(hot)
        }
    };
    let mut present: Vec<usize> = (0..count).collect();
    for number in &present {
        write(*number, &mut dice);
    }
    let mut kept_days = Vec::new();
    for day in 0..60 {
        for new in count + 3 * day..count + 3 * day + 3 {
            for _ in 0..3 {
                write(present[pick(&mut dice)], &mut dice);
            }
            let gone = present.remove(pick(&mut dice));
            std::fs::remove_file(path_of(gone)).unwrap();
            present.push(new);
            write(new, &mut dice);
        }
        let id = timeline.back_up_on(day as i64);
        if day >= 50 {
            kept_days.push((id, files::describe(&world.at("src"), Detail::All)));
        }
    }
    timeline.tidy();
    let newest_first: Vec<String> = kept_days.iter().rev().map(|(id, _)| id.clone()).collect();
    assert_eq!(alice.ids("disk"), newest_first);

    let as_left = measure_overhead(&alice, &kept_days);
    alice.ok("compact");
    let compacted = measure_overhead(&alice, &kept_days);
    println!(
        "{count} files, {hot} hot: {as_left:.2} times its live data, {compacted:.2} after compact"
    );
    Overhead { as_left, compacted }
}

#[test]
fn one_percent_of_daily_churn_leaves_every_kept_day_whole_and_the_store_within_1_3_times_its_live_data()
 {
    let Overhead { as_left, compacted } = sixty_days_of_churn(1200, 60);
    assert!(as_left <= 1.3 && compacted <= 1.1);
}

/// No choice of packs to rewrite reaches 1.3 here: `backup/thinning.rs` has the arithmetic.
#[test]
fn four_percent_spread_evenly_leaves_every_kept_day_whole_and_needs_compact_to_get_there() {
    let Overhead { as_left, compacted } = sixty_days_of_churn(300, 300);
    assert!(as_left <= 1.7 && compacted <= 1.1);
}

#[test]
fn a_burst_of_backups_cannot_flush_out_earlier_days() {
    let (_world, alice) = World::with_files();
    let timeline = Timeline::new(&alice, "--max-snapshots 3");
    let mut ids = Vec::new();
    for day in [0, 1, 2, 2, 2, 2] {
        ids.push(timeline.back_up_on(day));
    }
    assert_eq!(alice.ids("disk"), [&*ids[5], &ids[1], &ids[0]]);
    assert!(ids[5].ends_with(".4"));
    alice.ok(&format!("delete {}", ids[5]));
    assert!(timeline.back_up_on(2).ends_with(".5"));
}

#[test]
fn b7_one_run_on_a_wrong_clock_upsets_neither_latest_nor_retention() {
    for wrong_day in [3650, -3650] {
        let (world, alice) = World::with_files();
        let timeline = Timeline::new(&alice, "--max-snapshots 3");
        let mut ids = Vec::new();
        for day in [0, wrong_day, 1, 2, 3] {
            world.write("src/day", day.to_string());
            ids.insert(0, timeline.back_up_on(day));
            assert_eq!(alice.ok("cat latest day"), day.to_string());
            assert_eq!(alice.ids("disk"), ids[..ids.len().min(3)]);
        }
    }
}
