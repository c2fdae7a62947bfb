//! The schedule on an injected clock: each test says when the agent wakes, and sees what it has
//! done.

use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;
use std::{env, fs, thread};

use jiff::Timestamp;
use lookback_core::{
    Client, Clock, Host, Identity, Manifests, Monitor, Reading, RepairOptions, Target, random_token,
};

use crate::agent::Agent;
use crate::health::Health;
use crate::health::condition::Condition;
use crate::health::job::JobHealth;

const HOUR: i64 = 3600;
const START: i64 = 1_767_268_800;

/// A folder that is due at a disk every six hours.
struct Laptop {
    home: tempfile::TempDir,
    /// What the agent's clock reads, in Unix seconds.
    now: Arc<AtomicI64>,
    agent: Arc<Agent>,
}

impl Laptop {
    /// Sets the folder up, and has it backed up once at the start.
    fn new() -> Self {
        let home = tempfile::tempdir().unwrap();
        let now = Arc::new(AtomicI64::new(START));
        let seconds = now.clone();
        let clock = Clock::new(move || Timestamp::from_second(seconds.load(Relaxed)).unwrap());
        let path = |name| home.path().join(name);
        let client = Client::new(&path("data"), &path("cache"), Identity::generate(), clock);
        fs::create_dir(path("src")).unwrap();
        let disk = Target::Folder(path("disk"));
        client.assign(&path("src"), &disk).unwrap();
        client
            .update_folder(&path("src"), |folder| {
                folder.scheduled = true;
                folder.interval_seconds = Some(6 * HOUR as u64);
            })
            .unwrap();
        client
            .update_settings(|settings| {
                settings.notify_command = Some(String::new());
                Ok(())
            })
            .unwrap();
        let agent = Self::boot(&client);
        let laptop = Self { home, now, agent };
        laptop.edit();
        laptop.wake_at(0);
        laptop
    }

    fn boot(client: &Client) -> Arc<Agent> {
        let identity = client.identity().clone();
        let host = Host::new(client.data_dir(), identity, client.clock().clone());
        let agent = Agent::new(client.clone(), host);
        agent.supervision.state.lock().schedules = true;
        agent
    }

    fn path(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    fn edit(&self) {
        fs::write(self.path("src/file"), random_token()).unwrap();
    }

    fn rename(&self, from: &str, to: &str) {
        fs::rename(self.path(from), self.path(to)).unwrap();
    }

    fn health(&self) -> Health {
        Health::of(&self.agent.client, &self.agent.host).unwrap()
    }

    /// Sets the clock to `seconds` after the start, and makes enough rounds for a backup and its
    /// drill. Returns how the first job then stands.
    fn wake_at(&self, seconds: i64) -> JobHealth {
        self.now.store(START + seconds, Relaxed);
        for _ in 0..3 {
            self.agent.round();
            self.agent.runs.wait_until_idle(Duration::from_secs(120));
        }
        self.health().jobs.remove(0)
    }

    /// The packs on the disk, with their spares.
    fn packs(&self) -> Vec<PathBuf> {
        let callsign = self.agent.client.identity().callsign();
        let inside = |folder| fs::read_dir(folder).unwrap().map(|it| it.unwrap().path());
        let objects = self.path(&format!("disk/backups/{callsign}/objects"));
        inside(objects).flat_map(inside).collect()
    }

    fn snapshots(&self) -> usize {
        let client = &self.agent.client;
        let monitor = Monitor::default();
        let archive = client.archive(None, Reading::Bulk, &monitor).unwrap();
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
    assert_eq!(early.last_success, at(0));
    assert_eq!(early.last_drill, at(0));
    assert_eq!(early.next_run, at(6 * HOUR));
    assert_eq!(laptop.wake_at(6 * HOUR).last_success, at(6 * HOUR));
    assert_eq!(laptop.snapshots(), 2);
    assert_eq!(laptop.wake_at(12 * HOUR).last_success, at(12 * HOUR));
    assert_eq!(laptop.snapshots(), 2);
    assert_eq!(laptop.wake_at(8 * 24 * HOUR).last_drill, at(8 * 24 * HOUR));
}

#[test]
fn b1_waking_before_the_provider_is_there_retries_quietly_and_catches_up_once() {
    let laptop = Laptop::new();
    laptop.edit();
    laptop.rename("disk", "away");
    let mut failures = Vec::new();
    for seconds in [0, 4, 5, 14, 15] {
        failures.push(laptop.wake_at(19 * HOUR + seconds).failures);
    }
    assert_eq!(failures, [1, 1, 2, 2, 3]);
    assert!(laptop.agent.alerts.kinds().is_empty());
    laptop.rename("away", "disk");
    let back = laptop.wake_at(19 * HOUR + 60);
    assert_eq!(back.condition, Condition::Ok);
    assert_eq!(back.next_run, at(25 * HOUR + 60));
    assert_eq!(laptop.snapshots(), 2);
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
    assert_eq!(laptop.agent.alerts.kinds(), ["overdue"]);
    assert_eq!(laptop.snapshots(), 1);
}

#[test]
fn b7_a_run_on_a_wrong_clock_does_not_stop_the_schedule() {
    for wrong in [90_000 * HOUR, -90_000 * HOUR] {
        let laptop = Laptop::new();
        assert_eq!(laptop.wake_at(wrong).last_success, at(wrong));
        laptop.edit();
        let right = laptop.wake_at(HOUR);
        assert_eq!(right.condition, Condition::Ok);
        assert_eq!(right.last_success, at(HOUR));
        assert_eq!(right.next_run, at(7 * HOUR));
        assert_eq!(laptop.snapshots(), 2);
    }
}

#[test]
fn a_run_that_hangs_is_told_of_once_it_is_overdue() {
    let laptop = Laptop::new();
    let agent = &laptop.agent;
    let gate = laptop.path("gate");
    let wait = format!("until [ -e '{}' ]; do sleep 0.05; done", gate.display());
    agent
        .client
        .update_folder(&laptop.path("src"), |folder| {
            folder.before_command = Some(wait)
        })
        .unwrap();
    let mut alerts = Vec::new();
    for hour in [6, 12, 13, 14] {
        laptop.now.store(START + hour * HOUR, Relaxed);
        agent.round();
        alerts.push(agent.alerts.kinds());
    }
    fs::write(gate, "").unwrap();
    assert_eq!(alerts, [vec![], vec![], vec![], vec!["overdue"]]);
    assert_eq!(laptop.wake_at(14 * HOUR).condition, Condition::Ok);
}

#[test]
fn a_folder_that_no_agent_ever_takes_up_becomes_overdue() {
    let laptop = Laptop::new();
    laptop.agent.supervision.state.lock().schedules = false;
    let client = &laptop.agent.client;
    let second_disk = Target::Folder(laptop.path("second"));
    client.assign(&laptop.path("src"), &second_disk).unwrap();
    for (hour, condition) in [(6, Condition::Waiting), (7, Condition::Overdue)] {
        laptop.wake_at(hour * HOUR);
        assert_eq!(laptop.health().jobs[1].condition, condition);
    }
}

#[test]
fn a_provider_that_has_lost_snapshots_is_told_of_although_the_next_backup_works() {
    let laptop = Laptop::new();
    let lost = laptop.wake_at(0).last_snapshot.unwrap();
    let callsign = laptop.agent.client.identity().callsign();
    fs::remove_dir_all(laptop.path(&format!("disk/backups/{callsign}/{lost}"))).unwrap();
    let job = laptop.wake_at(6 * HOUR);
    assert_eq!(job.condition, Condition::Damaged);
    assert_eq!(job.lost_snapshot, Some(lost));
    assert_eq!(laptop.snapshots(), 1);
    assert_eq!(laptop.agent.alerts.kinds(), ["damage"]);
    assert_eq!(laptop.wake_at(48 * HOUR).condition, Condition::Damaged);
    let client = &laptop.agent.client;
    let mut options = RepairOptions::default();
    options.accept_loss = true;
    let disk = client.sole_target().unwrap();
    let repaired = client.repair(&disk, &options, &Monitor::default());
    assert!(repaired.unwrap().dropped_snapshots.contains(&lost));
    assert_eq!(laptop.wake_at(49 * HOUR).condition, Condition::Ok);
}

#[test]
fn damage_that_a_drill_finds_in_an_old_snapshot_is_repaired_once_the_folder_has_it_again() {
    let laptop = Laptop::new();
    let client = &laptop.agent.client;
    let packs_of_first = laptop.packs();
    laptop.rename("src/file", "aside");
    laptop.edit();
    laptop.wake_at(6 * HOUR);
    let put_aside = fs::read(laptop.path("aside")).unwrap();
    let first_copies = packs_of_first
        .iter()
        .filter(|path| path.extension().is_none());
    // The data pack is the one that was written first.
    let pack = first_copies.min_by_key(|path| path.metadata().unwrap().modified().unwrap());
    fs::remove_file(pack.unwrap().with_extension("spare")).unwrap();
    fs::remove_file(pack.unwrap()).unwrap();
    let week = 8 * 24 * HOUR;
    assert_eq!(laptop.wake_at(week).condition, Condition::Damaged);
    assert_eq!(laptop.agent.alerts.kinds(), ["damage"]);
    fs::write(laptop.path("src/found"), put_aside).unwrap();
    assert_eq!(
        laptop.wake_at(week + 2 * HOUR).condition,
        Condition::Damaged
    );
    assert_eq!(laptop.wake_at(week + 24 * HOUR).condition, Condition::Ok);
    let monitor = Monitor::default();
    let archive = client.archive(None, Reading::Check, &monitor).unwrap();
    let list = archive.published(Manifests::None).unwrap();
    assert_eq!(archive.verify(&list, 1.0).unwrap().damaged_snapshots, []);
}

/// It runs itself again as the process that is to end.
#[test]
fn a_scheduler_that_crashes_sends_an_alert_and_ends_the_process() {
    const HOME: &str = "LOOKBACK_TEST_CRASH_IN";
    if let Some(home) = env::var_os(HOME).map(PathBuf::from) {
        let clock = Clock::new(|| panic!("this test means to panic here"));
        let client = Client::new(&home, &home.join("cache"), Identity::generate(), clock);
        let agent = Laptop::boot(&client);
        agent.notify_with(format!("echo $LOOKBACK_EVENT >'{}/alert'", home.display()));
        agent.supervise();
        thread::sleep(Duration::from_secs(90));
        return;
    }
    let home = tempfile::tempdir().unwrap();
    let again = Command::new(env::current_exe().unwrap())
        .arg("a_scheduler_that_crashes")
        .env(HOME, home.path())
        .output();
    assert_eq!(again.unwrap().status.code(), Some(1));
    let alert = fs::read_to_string(home.path().join("alert"));
    assert_eq!(alert.unwrap(), "agent\n");
}
