//! Weeks of backups on an injected clock, through the library.

use std::sync::{
    Arc,
    atomic::{AtomicI64, Ordering::Relaxed},
};

use lookback_core::{BackupOptions, Client, Clock, Host, Monitor, Target};

use crate::support::{
    files::{self, Dice, noise},
    world::{Device, World},
};

const DAY: i64 = 86_400;

/// Backs `src` up to `disk`, at whatever time the test says.
struct Timeline {
    alice: Device,
    client: Client,
    now: Arc<AtomicI64>,
}

impl Timeline {
    fn new(alice: &Device, max_snapshots: u32) -> Self {
        alice.ok(&format!("provider add disk --max-snapshots {max_snapshots}"));
        let now = Arc::new(AtomicI64::new(0));
        let read = now.clone();
        let clock = Clock::new(move || jiff::Timestamp::from_second(1_767_268_800 + read.load(Relaxed)).unwrap());
        Self {
            alice: alice.clone(),
            client: Client::new(&alice.data_dir(), &alice.cache_dir(), alice.identity(), clock),
            now,
        }
    }

    fn back_up_on(&self, day: i64) -> String {
        self.now.store(day * DAY, Relaxed);
        let (source, disk) = (self.alice.world.at("src"), Target::Folder(self.alice.world.at("disk")));
        self.client
            .back_up(&source, &disk, &BackupOptions::default(), &Monitor::default())
            .unwrap()
            .snapshot_id
            .to_string()
    }

    /// What a provider does every hour, once released packs have lingered.
    fn tidy(&self) {
        self.now.fetch_add(DAY / 2, Relaxed);
        let host = Host::new(&self.alice.world.at("disk"), self.alice.identity(), self.client.clock().clone());
        assert_eq!(Arc::new(host).maintain(true).unwrap(), []);
    }
}

/// Each day some files are edited, some added and some deleted. `pick` chooses among so many, the newest last.
fn sixty_days_of_churn(pick: impl Fn(&mut Dice, usize) -> usize) -> f64 {
    let world = World::new();
    let (timeline, mut dice) = (Timeline::new(&world.device("alice"), 10), Dice(60));
    let mut version = 0;
    let mut write = |number: usize, dice: &mut Dice| {
        version += 1;
        world.write(format!("src/{}/{number}", number % 7), noise(version, 10_000 + dice.below(100_000)));
    };
    let (mut present, mut days): (Vec<usize>, _) = ((0..300).collect(), Vec::new());
    present.iter().for_each(|number| write(*number, &mut dice));
    for day in 0..60 {
        for new in 0..3 {
            (0..3).for_each(|_| write(present[pick(&mut dice, present.len())], &mut dice));
            let gone = present.remove(pick(&mut dice, present.len()));
            std::fs::remove_file(world.at(format!("src/{}/{gone}", gone % 7))).unwrap();
            present.push(300 + 3 * day + new);
            write(300 + 3 * day + new, &mut dice);
        }
        days.push((timeline.back_up_on(day as i64), files::describe(&world.at("src"), true)));
    }
    timeline.tidy();
    let (kept, mut live) = (&days[50..], std::collections::HashMap::new());
    assert_eq!(timeline.alice.ids("disk"), kept.iter().rev().map(|(id, _)| id.clone()).collect::<Vec<_>>());
    for (id, tree) in kept {
        timeline.alice.ok(&format!("restore {id} --into {id}"));
        files::assert_same(tree, &files::describe(&world.at(id), true));
        let contents = files::files_in(&world.at(id)).into_iter().map(|path| std::fs::read(path).unwrap());
        live.extend(contents.map(|content| (blake3::hash(&content), content.len())));
    }
    let ratio = files::bytes_in(&world.at("disk")) as f64 / live.values().sum::<usize>() as f64;
    println!("the store holds {ratio:.2} times its live data");
    ratio
}

#[test]
fn churn_that_favours_recent_files_leaves_every_kept_day_whole_and_little_waste() {
    let ratio = sixty_days_of_churn(|dice, count| match dice.below(5) {
        0 => dice.below(count),
        _ => count - 1 - dice.below(count / 5),
    });
    assert!(ratio <= 1.3, "{ratio}");
}

#[test]
fn churn_spread_evenly_leaves_every_kept_day_whole_and_bounded_waste() {
    let ratio = sixty_days_of_churn(Dice::below);
    assert!(ratio <= 1.3, "{ratio}");
}

#[test]
fn a_burst_of_backups_cannot_flush_out_earlier_days() {
    let (_world, alice) = World::with_files();
    let timeline = Timeline::new(&alice, 3);
    let ids: Vec<String> = [0, 1, 2, 2, 2, 2].map(|day| timeline.back_up_on(day)).into();
    assert_eq!(alice.ids("disk"), [&*ids[5], &ids[1], &ids[0]]);
    assert!(ids[5].ends_with(".4"));
    alice.ok(&format!("delete {}", ids[5]));
    assert!(timeline.back_up_on(2).ends_with(".5"));
}

#[test]
fn b7_one_run_on_a_wrong_clock_upsets_neither_latest_nor_retention() {
    for wrong_day in [3650, -3650] {
        let (world, alice) = World::with_files();
        let timeline = Timeline::new(&alice, 3);
        let mut ids = Vec::new();
        for day in [0, wrong_day, 1, 2, 3] {
            world.write("src/day", day.to_string());
            ids.insert(0, timeline.back_up_on(day));
            assert_eq!(alice.ok("cat latest day"), day.to_string());
            assert_eq!(alice.ids("disk"), ids[..ids.len().min(3)]);
        }
    }
}
