//! The schedule on an injected clock: each test says when the agent wakes, and sees what it has done.

use std::{
    fs,
    sync::atomic::{AtomicI64, Ordering::Relaxed},
};

use lookback_core::{Client, Clock, Host, Identity, Manifests};

use super::*;
use crate::{Condition, Health, JobHealth};

const HOUR: i64 = 3600;
const START: i64 = 1_767_268_800;

/// A folder that is due at a disk every six hours.
struct Laptop {
    home: tempfile::TempDir,
    now: Arc<AtomicI64>,
    agent: Arc<Agent>,
}

impl Laptop {
    fn new() -> Self {
        let (home, now) = (
            tempfile::tempdir().unwrap(),
            Arc::new(AtomicI64::new(START)),
        );
        let (at, read) = (|name| home.path().join(name), now.clone());
        let clock = Clock::new(move || Timestamp::from_second(read.load(Relaxed)).unwrap());
        let client = Client::new(&at("data"), &at("cache"), Identity::generate(), clock);
        fs::create_dir(at("src")).unwrap();
        client
            .assign(&at("src"), &Target::Folder(at("disk")))
            .unwrap();
        client
            .update_folder(&at("src"), |folder| {
                (folder.scheduled, folder.interval_seconds) = (true, Some(6 * HOUR as u64))
            })
            .unwrap();
        client
            .update_settings(|settings| Ok(settings.notify_command.replace(String::new())))
            .unwrap();
        let laptop = Self {
            agent: Self::boot(&client),
            home,
            now,
        };
        laptop.edit();
        laptop.wake_at(0);
        laptop
    }

    fn boot(client: &Client) -> Arc<Agent> {
        let agent = Agent::new(
            client.clone(),
            Host::new(
                client.data_dir(),
                client.identity().clone(),
                client.clock().clone(),
            ),
        );
        agent.supervisor.state.lock().schedules = true;
        agent
    }

    fn edit(&self) {
        fs::write(
            self.home.path().join("src/file"),
            lookback_core::random_token(),
        )
        .unwrap();
    }

    fn rename(&self, from: &str, to: &str) {
        fs::rename(self.home.path().join(from), self.home.path().join(to)).unwrap();
    }

    /// Enough rounds for a backup and its drill.
    fn wake_at(&self, seconds: i64) -> JobHealth {
        self.now.store(START + seconds, Relaxed);
        for _ in 0..3 {
            self.agent.round();
            self.agent.runs.wait_until_idle(Duration::from_secs(120));
        }
        Health::of(&self.agent.client, &self.agent.host)
            .unwrap()
            .jobs
            .remove(0)
    }

    fn snapshots(&self) -> usize {
        let archive = self
            .agent
            .client
            .archive(None, Reading::Bulk, &Monitor::default())
            .unwrap();
        archive.published(Manifests::None).unwrap().len()
    }
}

fn at(seconds: i64) -> Option<Timestamp> {
    Timestamp::from_second(START + seconds).ok()
}

#[test]
fn a_run_is_due_after_its_interval_across_a_restart_and_an_unchanged_one_makes_no_snapshot() {
    let mut laptop = Laptop::new();
    laptop.edit();
    laptop.agent = Laptop::boot(&laptop.agent.client);
    let early = laptop.wake_at(6 * HOUR - 1);
    assert_eq!(
        (early.last_success, early.last_drill, early.next_run),
        (at(0), at(0), at(6 * HOUR))
    );
    assert_eq!(
        (laptop.wake_at(6 * HOUR).last_success, laptop.snapshots()),
        (at(6 * HOUR), 2)
    );
    assert_eq!(
        (laptop.wake_at(12 * HOUR).last_success, laptop.snapshots()),
        (at(12 * HOUR), 2)
    );
    assert_eq!(laptop.wake_at(8 * 24 * HOUR).last_drill, at(8 * 24 * HOUR));
}

#[test]
fn b1_waking_before_the_provider_is_there_retries_quietly_and_catches_up_once() {
    let laptop = Laptop::new();
    laptop.edit();
    laptop.rename("disk", "away");
    let failures: Vec<u32> = [0, 4, 5, 14, 15]
        .map(|seconds| laptop.wake_at(19 * HOUR + seconds).failures)
        .into();
    assert_eq!(failures, [1, 1, 2, 2, 3]);
    assert!(laptop.agent.alerts.kinds().is_empty());
    laptop.rename("away", "disk");
    let back = laptop.wake_at(19 * HOUR + 60);
    assert_eq!(
        (back.condition, back.next_run, laptop.snapshots()),
        (Condition::Ok, at(25 * HOUR + 60), 2)
    );
}

#[test]
fn b2_a_missing_folder_rotates_nothing_out_and_is_told_of_once_it_is_overdue() {
    let laptop = Laptop::new();
    laptop.rename("src", "away");
    for hour in 6..=12 {
        assert_eq!(laptop.wake_at(hour * HOUR).condition, Condition::Retrying);
    }
    assert!(laptop.agent.alerts.kinds().is_empty());
    assert_eq!(laptop.wake_at(13 * HOUR).condition, Condition::Overdue);
    assert_eq!(
        (laptop.agent.alerts.kinds(), laptop.snapshots()),
        (vec!["overdue"], 1)
    );
}

#[test]
fn b7_a_run_on_a_wrong_clock_does_not_stop_the_schedule() {
    for wrong in [90_000 * HOUR, -90_000 * HOUR] {
        let laptop = Laptop::new();
        assert_eq!(laptop.wake_at(wrong).last_success, at(wrong));
        laptop.edit();
        let right = laptop.wake_at(HOUR);
        assert_eq!(
            (right.condition, right.last_success, right.next_run),
            (Condition::Ok, at(HOUR), at(7 * HOUR))
        );
        assert_eq!(laptop.snapshots(), 2);
    }
}

#[test]
fn a_run_that_hangs_is_told_of_once_it_is_overdue() {
    let laptop = Laptop::new();
    let (agent, gate) = (&laptop.agent, laptop.home.path().join("gate"));
    let wait = format!("until [ -e '{}' ]; do sleep 0.05; done", gate.display());
    agent
        .client
        .update_folder(&laptop.home.path().join("src"), |folder| {
            folder.before_command = Some(wait)
        })
        .unwrap();
    let alerts = [6, 12, 13].map(|hour| {
        laptop.now.store(START + hour * HOUR, Relaxed);
        agent.round();
        agent.alerts.kinds()
    });
    fs::write(gate, "").unwrap();
    assert_eq!(alerts, [vec![], vec![], vec!["overdue"]]);
    assert_eq!(laptop.wake_at(13 * HOUR).condition, Condition::Ok);
}

#[test]
fn a_folder_that_no_agent_ever_takes_up_becomes_overdue() {
    let laptop = Laptop::new();
    let (client, at) = (&laptop.agent.client, |name| laptop.home.path().join(name));
    laptop.agent.supervisor.state.lock().schedules = false;
    client
        .assign(&at("src"), &Target::Folder(at("second")))
        .unwrap();
    for (hour, condition) in [(6, Condition::Waiting), (7, Condition::Overdue)] {
        laptop.wake_at(hour * HOUR);
        assert_eq!(
            Health::of(client, &laptop.agent.host).unwrap().jobs[1].condition,
            condition
        );
    }
}

#[test]
fn a_provider_that_has_lost_snapshots_is_told_of_although_the_next_backup_works() {
    let laptop = Laptop::new();
    let (lost, client) = (
        laptop.wake_at(0).last_snapshot.unwrap(),
        &laptop.agent.client,
    );
    let shelf = laptop
        .home
        .path()
        .join("disk/backups")
        .join(client.identity().callsign().to_string());
    fs::remove_dir_all(shelf.join(lost.to_string())).unwrap();
    let job = laptop.wake_at(6 * HOUR);
    assert_eq!(
        (job.condition, job.lost_snapshot, laptop.snapshots()),
        (Condition::Damaged, Some(lost), 1)
    );
    assert_eq!(laptop.agent.alerts.kinds(), ["damage"]);
    assert_eq!(laptop.wake_at(12 * HOUR).condition, Condition::Ok);
}
