//! Worked cases of the count, and seeded histories under a policy.

use std::collections::BTreeSet;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::model::keep::Keep;
use crate::model::keeping::{Hold, KeptFor};
use crate::model::retention::{Rule, Stored, judge};

const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;
/// Thursday, 1 January 2026, at midnight in UTC.
const START: i64 = 1_767_225_600;
const FOR_GOOD: Hold = Hold {
    until: None,
    raised_at: None,
};

/// One source at a provider, which applies the rule after each commit.
struct Series {
    rule: Rule,
    stored: Vec<Stored>,
    /// The number of the commit that brought each.
    numbers: Vec<usize>,
    commits: usize,
}

impl Series {
    fn new(keep: Option<&str>, count: Option<u32>) -> Self {
        let keep = keep.map(|keep| keep.parse().unwrap());
        Self {
            rule: Rule { keep, count },
            stored: Vec::new(),
            numbers: Vec::new(),
            commits: 0,
        }
    }

    fn commit_at(&mut self, seconds: i64) {
        self.stored.push(stored_at(seconds));
        self.numbers.push(self.commits);
        self.commits += 1;
        let reasons = judge(&self.stored, self.rule, &TimeZone::UTC);
        for index in (0..reasons.len()).rev() {
            if reasons[index].is_empty() {
                self.stored.remove(index);
                self.numbers.remove(index);
            }
        }
    }

    fn seconds(&self) -> Vec<i64> {
        let times = self.stored.iter().map(|stored| stored.arrived_at);
        times.map(|time| time.as_second() - START).collect()
    }
}

fn stored_at(seconds: i64) -> Stored {
    let arrived_at = Timestamp::from_second(START + seconds).unwrap();
    Stored {
        arrived_at,
        date: TimeZone::UTC.to_datetime(arrived_at).date(),
        is_partial: false,
        hold: None,
        is_protected: false,
    }
}

/// Each word is a day of one month, or `day.hour`. `p` marks a partial snapshot, `!` one too young
/// to drop, `h` one that the user holds and `a` one that a backup has held.
fn dropped(history: &str, keep: Option<&str>, count: u32) -> String {
    let parse = |word: &str| {
        let time = word.trim_end_matches(['p', '!', 'h', 'a']);
        let (day, hour) = time.split_once('.').unwrap_or((time, "0"));
        let mut stored =
            stored_at(day.parse::<i64>().unwrap() * DAY + hour.parse::<i64>().unwrap() * HOUR);
        stored.is_partial = word.contains('p');
        stored.is_protected = word.contains('!');
        if word.contains(['h', 'a']) {
            let until = word.contains('a').then_some(Timestamp::MAX);
            stored.hold = Some(Hold { until, ..FOR_GOOD });
        }
        stored
    };
    let series: Vec<Stored> = history.split(' ').map(parse).collect();
    let rule = Series::new(keep, Some(count)).rule;
    let judged = history.split(' ').zip(judge(&series, rule, &TimeZone::UTC));
    let gone = judged.filter(|(_, reasons)| reasons.is_empty());
    Vec::from_iter(gone.map(|(word, _)| word)).join(" ")
}

#[test]
fn under_a_count_partial_ones_go_first_then_superseded_ones_then_the_oldest() {
    assert_eq!(dropped("1 2 2.2", None, 3), "");
    assert_eq!(dropped("1 2 3 4", None, 3), "1");
    assert_eq!(dropped("1 2 3 3.2", None, 3), "3");
    assert_eq!(dropped("1 2 2.2 3p 4", None, 4), "3p");
    assert_eq!(dropped("1 2 2.2 3p 4", None, 3), "2 3p");
    assert_eq!(dropped("1 2 2.2 3p 4", None, 2), "1 2 3p");
}

#[test]
fn a_partial_one_displaces_only_an_earlier_partial_one() {
    assert_eq!(dropped("1 2 3p", None, 2), "");
    assert_eq!(dropped("1 2p 3 4p", None, 2), "2p");
    assert_eq!(dropped("1 1.5p", Some("last=1"), 9), "");
    assert_eq!(dropped("1p 2 3", Some("last=2"), 9), "1p");
}

#[test]
fn under_append_only_a_burst_drops_nothing() {
    assert_eq!(dropped("1 2 3! 3.2! 3.3! 3.4!", None, 3), "");
    assert_eq!(dropped("1 2! 3! 4! 5!", None, 2), "1");
    assert_eq!(dropped("1 2! 3! 3.2!", Some("last=1"), 9), "1");
}

#[test]
fn under_a_count_a_held_one_goes_last_and_the_newest_never() {
    assert_eq!(dropped("1h 2a 3 4", None, 3), "3");
    assert_eq!(dropped("1h 2a 3 4", None, 2), "2a 3");
    assert_eq!(dropped("1h 2a 3 4", None, 1), "1h 2a 3");
    assert_eq!(dropped("1 2a 2.1 2.2", None, 3), "2.1");
}

#[test]
fn a_looser_policy_that_would_crowd_older_snapshots_out_of_the_count_does_not_cover() {
    let covers = |new: &str, old: &str| {
        let rule = |keep: &str| Series::new(Some(keep), Some(8)).rule;
        rule(new).covers(rule(old))
    };
    assert!(!covers("all", "last=1,monthly=6"));
    assert!(!covers("last=5,monthly=6", "last=1,monthly=6"));
    assert!(covers("last=2,monthly=6", "last=1,monthly=6"));
    assert!(covers("last=1,monthly=all", "last=1,monthly=6"));
    assert!(covers("all", "last=2"));
}

#[test]
fn today_fills_a_third_of_a_count_spread_over_the_day() {
    let mut series = Series::new(None, Some(12));
    for day in 0..20 {
        series.commit_at(day * DAY);
    }
    for minute in 0..24 * 60 {
        series.commit_at(20 * DAY + minute * 60);
    }
    let seconds = series.seconds();
    assert_eq!(seconds[..9], Vec::from_iter((12..=20).map(|day| day * DAY)));
    let widest_gap = seconds[8..].windows(2).map(|pair| pair[1] - pair[0]).max();
    assert!(widest_gap.unwrap() < 16 * HOUR, "{seconds:?}");
    series.commit_at(21 * DAY);
    assert_eq!(series.seconds()[0], 12 * DAY);
}

#[test]
fn two_years_of_hourly_backups_leave_what_the_standard_policy_says() {
    let mut series = Series::new(Some("standard"), None);
    let hours = 2 * 365 * 24;
    for hour in 0..hours {
        series.commit_at(hour * HOUR);
    }
    let end_of_day = |day: i64| day * DAY + 23 * HOUR;
    let mut expected: BTreeSet<i64> = (hours - 48..hours).map(|hour| hour * HOUR).collect();
    expected.extend((700..730).map(end_of_day));
    // The last week is under way, and day 724 is the Sunday before it.
    expected.extend((0..25).map(|week| end_of_day(724 - 7 * week)));
    let mut day = -1;
    for length in [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31].repeat(2) {
        day += length;
        expected.insert(end_of_day(day));
    }
    assert_eq!(series.seconds(), Vec::from_iter(expected));
}

#[test]
fn days_are_those_of_the_zone() {
    let series = [stored_at(22 * HOUR), stored_at(DAY + HOUR)];
    let rule = Series::new(Some("daily=9"), None).rule;
    let east = TimeZone::fixed(jiff::tz::offset(3));
    assert_eq!(judge(&series, rule, &TimeZone::UTC)[0], [KeptFor::Daily]);
    assert_eq!(judge(&series, rule, &east)[0], []);
}

/// Some months of backups at uneven times, under the standard policy, of which one is held.
fn history() -> impl Strategy<Value = (Vec<i64>, usize)> {
    (prop::collection::vec(1..3 * DAY, 1..120), 0..120usize)
}

fn after(steps: &[i64], held: usize) -> (Series, i64) {
    let mut series = Series::new(Some("standard"), None);
    let mut now = 0;
    for (number, step) in steps.iter().enumerate() {
        now += step;
        series.commit_at(now);
        if number == held % steps.len() {
            series.stored.last_mut().unwrap().hold = Some(FOR_GOOD);
        }
    }
    (series, now)
}

/// The commits that are kept for one of `wanted`, other than the newest.
fn kept_for(series: &Series, wanted: &[KeptFor]) -> BTreeSet<usize> {
    let mut reasons = judge(&series.stored, series.rule, &TimeZone::UTC);
    reasons
        .last_mut()
        .unwrap()
        .retain(|reason| *reason == KeptFor::Held);
    let judged = series.numbers.iter().zip(reasons);
    judged
        .filter(|(_, reasons)| reasons.iter().any(|reason| wanted.contains(reason)))
        .map(|(number, _)| *number)
        .collect()
}

fn still_has(series: &Series, numbers: &BTreeSet<usize>) -> bool {
    let has_newest = series.numbers.last() == Some(&(series.commits - 1));
    has_newest && numbers.iter().all(|number| series.numbers.contains(number))
}

fn any_keep() -> impl Strategy<Value = Keep> {
    (1..6u32, 0..6u32, 0..6u32, 0..4u32).prop_map(|(last, hours, days, weeks)| {
        let rules = format!("last={last},hourly={hours},daily={days},weekly={weeks}");
        rules.parse().unwrap()
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(14),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// The provider cannot tell a ruined backup from a good one, so this is a burst of those too.
    #[test]
    fn a_flood_removes_no_earlier_period((steps, held) in history(), flood in 1..400i64) {
        let (mut series, now) = after(&steps, held);
        let periods = [KeptFor::Hourly, KeptFor::Daily, KeptFor::Weekly, KeptFor::Monthly];
        let mut before = kept_for(&series, &periods);
        before.extend(kept_for(&series, &[KeptFor::Held]));
        for _ in 0..flood {
            series.commit_at(now);
        }
        prop_assert!(still_has(&series, &before));
    }

    #[test]
    fn a_pause_of_any_length_costs_what_one_more_period_would(
        (steps, held) in history(),
        days in 400..9000i64,
    ) {
        let (mut series, now) = after(&steps, held);
        let before = series.stored.len();
        let months = kept_for(&series, &[KeptFor::Monthly, KeptFor::Held]);
        series.commit_at(now + days * DAY);
        prop_assert!(still_has(&series, &months));
        // Each of the four full rules lets go of its oldest period.
        prop_assert!(series.stored.len() + 4 > before);
    }

    #[test]
    fn a_clock_that_flips_to_a_wrong_time_and_back_removes_no_month(
        (steps, held) in history(),
        wrong in prop_oneof![Just(-START), -300 * DAY..0, 0..300 * DAY, 0..9000 * DAY],
        flips in 1..200i64,
    ) {
        let (mut series, now) = after(&steps, held);
        let months = kept_for(&series, &[KeptFor::Monthly, KeptFor::Held]);
        let days_before = kept_for(&series, &[KeptFor::Daily]);
        for _ in 0..flips {
            series.commit_at(wrong);
            series.commit_at(now);
        }
        prop_assert!(still_has(&series, &months));
        let days_lost = days_before.iter().filter(|number| !series.numbers.contains(number));
        prop_assert!(days_lost.count() <= 1);
    }

    #[test]
    fn a_count_is_never_passed_and_takes_a_held_one_last(
        (steps, held) in history(),
        keep in prop::option::of(any_keep()),
        count in 1..15u32,
    ) {
        let mut series = Series::new(None, Some(count));
        series.rule.keep = keep;
        let held = held % steps.len();
        let mut now = 0;
        for (number, step) in steps.iter().enumerate() {
            now += step / 8;
            series.commit_at(now);
            prop_assert!(series.stored.len() <= count as usize);
            if number == held {
                series.stored.last_mut().unwrap().hold = Some(FOR_GOOD);
            }
        }
        prop_assert!(count == 1 || still_has(&series, &BTreeSet::from([held])));
    }

    #[test]
    fn a_rule_that_covers_another_drops_nothing_that_it_keeps(
        (steps, _) in history(),
        old in any_keep(),
        new in any_keep(),
    ) {
        let mut now = 0;
        let series: Vec<Stored> = steps.iter().map(|step| {
            now += step / 8;
            stored_at(now)
        }).collect();
        let rule = |keep| Rule { keep: Some(keep), count: None };
        let under = |keep| judge(&series, rule(keep), &TimeZone::UTC);
        let mut both = under(old).into_iter().zip(under(new));
        let drops_more = both.any(|(old, new)| !old.is_empty() && new.is_empty());
        prop_assert!(!(rule(new).covers(rule(old)) && drops_more));
    }
}
