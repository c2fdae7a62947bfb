//! Properties of the verdict, on random evidence.

use jiff::Timestamp;
use lookback_core::{ClientSettings, Code, Error, FolderConfig, JobState, ProviderConfig};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::json;

use crate::health::Health;
use crate::health::condition::Condition;
use crate::health::evidence::{AgentEvidence, Evidence, JobEvidence};
use crate::health::guests::Guests;
use crate::report::Report;

const NOW: i64 = 1_800_000_000;
const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;

fn ago(seconds: i64) -> Timestamp {
    Timestamp::from_second(NOW - seconds).unwrap()
}

fn error(code: Code) -> Error {
    Error::new(code, "it has failed")
}

fn folder(number: usize) -> FolderConfig {
    let source = format!("{:032x}", number + 1);
    let config = json!({ "path": format!("/{number}"), "source": source, "scheduled": true });
    serde_json::from_value(config).unwrap()
}

/// A daily job of the first folder that is in order.
fn sound_job(number: usize) -> JobEvidence {
    let config = json!({ "provider_callsign": format!("DISK-{number}"), "status": "active" });
    let mut provider: ProviderConfig = serde_json::from_value(config).unwrap();
    provider.last_successful_backup = Some(ago(HOUR));
    let mut state = JobState::default();
    state.first_attempt = Some(ago(100 * DAY));
    state.last_attempt = Some(ago(HOUR));
    state.last_success = Some(ago(HOUR));
    state.last_drill = Some(ago(DAY));
    JobEvidence {
        folder: folder(0),
        provider,
        state,
        running: false,
        in_data_dir: false,
        stand_ins: Vec::new(),
    }
}

fn evidence_of(folders: usize, jobs: Vec<JobEvidence>) -> Evidence {
    let mut settings = ClientSettings::default();
    settings.folders = (0..folders).map(folder).collect();
    Evidence {
        now: ago(0),
        settings,
        lost_settings: None,
        jobs,
        unreadable_providers: Vec::new(),
        guests: Guests::default(),
        agent: AgentEvidence::of_own(Report::default()),
    }
}

/// Mostly a recent time, and else an old one, one in the future, or none.
fn any_time() -> impl Strategy<Value = Option<Timestamp>> {
    prop_oneof![
        6 => (0..DAY).prop_map(|age| Some(ago(age))),
        1 => (-30 * DAY..30 * DAY).prop_map(|age| Some(ago(age))),
        1 => Just(None),
    ]
}

prop_compose! {
    fn any_job()(
        folder_number in 0..2usize,
        provider_number in 0..3usize,
        last_success in any_time(),
        last_drill in any_time(),
        failure in prop::sample::select(&[None, None, Some(Code::TargetMissing), Some(Code::Io)][..]),
        takes_turns: bool,
    ) -> JobEvidence {
        let mut job = sound_job(provider_number);
        job.folder = folder(folder_number);
        job.state.last_success = last_success;
        job.state.last_drill = last_drill;
        job.state.last_error = failure.map(error);
        if takes_turns {
            job.stand_ins.push(sound_job((provider_number + 1) % 3).provider.provider_callsign);
        }
        job
    }
}

fn any_evidence() -> impl Strategy<Value = Evidence> {
    prop::collection::vec(any_job(), 0..5).prop_map(|jobs| evidence_of(2, jobs))
}

fn seeded() -> Config {
    Config {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn healthy_means_that_each_folder_has_a_recent_complete_snapshot(evidence in any_evidence()) {
        if Health::judge(&evidence).healthy {
            for folder in &evidence.settings.folders {
                let is_recent = |then: Timestamp| ago(2 * DAY) <= then && then <= ago(-HOUR);
                let mut jobs = evidence.jobs_of(folder);
                prop_assert!(jobs.any(|job| job.state.last_success.is_some_and(is_recent)));
            }
        }
    }

    #[test]
    fn with_no_further_backup_nothing_stays_healthy(mut evidence in any_evidence(), days in 33..4000i64) {
        evidence.now = ago(-days * DAY);
        prop_assert!(!Health::judge(&evidence).healthy);
    }
}

#[test]
fn each_thing_that_is_unknown_or_unchecked_counts_against_health() {
    let sound = evidence_of(1, vec![sound_job(0), sound_job(1)]);
    assert!(Health::judge(&sound).healthy);
    type Fault = fn(&mut Evidence);
    let faults: [(Fault, Condition); 9] = [
        (
            |it| it.jobs[0].state.unreadable = Some(error(Code::Io)),
            Condition::Unknown,
        ),
        (
            |it| it.jobs[0].state.drill_error = Some(error(Code::Io)),
            Condition::Unchecked,
        ),
        (
            |it| it.jobs[0].state.last_drill = Some(ago(15 * DAY)),
            Condition::Unchecked,
        ),
        (
            |it| it.jobs[0].state.stale_since = Some(ago(3 * DAY)),
            Condition::Stale,
        ),
        (
            |it| it.unreadable_providers.push(error(Code::Io)),
            Condition::Ok,
        ),
        (
            |it| it.guests.unreadable.push(error(Code::Io)),
            Condition::Ok,
        ),
        (|it| it.settings.folders.push(folder(1)), Condition::Ok),
        (
            |it| it.agent = AgentEvidence::Unknown(error(Code::Io)),
            Condition::Ok,
        ),
        (
            |it| {
                it.agent = AgentEvidence::Running {
                    report: Report::default(),
                    silent_seconds: 600,
                }
            },
            Condition::Ok,
        ),
    ];
    for (number, (fault, condition)) in faults.into_iter().enumerate() {
        let mut evidence = sound.clone();
        fault(&mut evidence);
        let health = Health::judge(&evidence);
        assert!(!health.healthy, "fault {number}");
        assert_eq!(health.jobs[0].condition, condition, "fault {number}");
    }
}

#[test]
fn without_an_agent_no_drill_is_missed_and_a_file_may_be_stale_for_a_weekend() {
    let mut evidence = evidence_of(1, vec![sound_job(0)]);
    evidence.agent = AgentEvidence::Absent;
    evidence.jobs[0].state.last_drill = None;
    evidence.jobs[0].state.stale_since = Some(ago(2 * DAY));
    assert!(Health::judge(&evidence).healthy);
}
