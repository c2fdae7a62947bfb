//! Decides which snapshots of one source stay, and why. This is a pure rule.
//!
//! A policy comes first, and then a count, which is a hard bound. The order of the snapshots is that
//! of their commits, which no clock can change. Times only say which period each belongs to.

use std::collections::{HashMap, HashSet};

use jiff::Timestamp;
use jiff::civil::Date;
use jiff::tz::TimeZone;

use crate::model::keep::{Keep, Period};
use crate::model::keeping::{Hold, KeptFor};

/// What retention knows of a snapshot.
#[derive(Clone, Debug)]
pub(crate) struct Stored {
    /// When it was committed, by the provider's clock.
    pub arrived_at: Timestamp,
    /// The date in its id.
    pub date: Date,
    pub is_partial: bool,
    /// It may have lapsed.
    pub hold: Option<Hold>,
    /// Append-only forbids dropping it yet.
    pub is_protected: bool,
}

/// What applies to one source. With neither part, all is kept.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Rule {
    pub keep: Option<Keep>,
    pub count: Option<u32>,
}

impl Rule {
    /// Whether it keeps at least as much as `other`.
    pub(crate) fn covers(self, other: Self) -> bool {
        let count = self.count.unwrap_or(u32::MAX);
        let other_count = other.count.unwrap_or(u32::MAX);
        let keep = self.keep.unwrap_or(Keep::EVERYTHING);
        let policy_covers = match other.keep {
            Some(other_keep) => {
                let is_tight = self.count.is_some() && keep.most_snapshots() > u64::from(count);
                keep.covers(other_keep) && !(is_tight && keep.competes_with(other_keep))
            }
            // A count alone keeps at most so many of the latest snapshots, or of the latest days.
            None => {
                let least = keep.count(Period::Snapshot).min(keep.count(Period::Day));
                keep == Keep::EVERYTHING || least >= other_count
            }
        };
        count >= other_count && policy_covers
    }
}

/// For each of `series`, which is in commit order, the reasons to keep it. One with none goes.
/// Calendar periods are those of `zone`.
pub(crate) fn judge(series: &[Stored], rule: Rule, zone: &TimeZone) -> Vec<Vec<KeptFor>> {
    let series = &without_lapsed_holds(series);
    let mut reasons = vec![Vec::new(); series.len()];
    let complete: Vec<usize> = (0..series.len())
        .filter(|&index| !series[index].is_partial)
        .collect();
    for (index, stored) in series.iter().enumerate() {
        if index + 1 == series.len() || Some(&index) == complete.last() {
            reasons[index].push(KeptFor::Newest);
        }
        if stored.hold.is_some() {
            reasons[index].push(KeptFor::Held);
        }
    }
    for (index, reason) in chosen_by_policy(series, &complete, rule, zone) {
        reasons[index].push(reason);
    }
    if let Some(index) = recent_partial(series, rule) {
        reasons[index].push(KeptFor::Partial);
    }
    for (stored, reasons) in series.iter().zip(&mut reasons) {
        if stored.is_protected && reasons.is_empty() {
            reasons.push(KeptFor::AppendOnly);
        }
    }
    // A partial snapshot never pushes out a complete one.
    if let Some(count) = rule.count
        && series.last().is_some_and(|newest| !newest.is_partial)
    {
        apply_count(series, count.max(1) as usize, &mut reasons);
    }
    reasons
}

/// A hold lapses only once later snapshots of two days say that its time is up, the newest among them.
/// So neither a day on a wrong clock ends it, nor the first backup after a pause.
fn without_lapsed_holds(series: &[Stored]) -> Vec<Stored> {
    let mut series = series.to_vec();
    let Some(newest) = series.last().cloned() else {
        return series;
    };
    for index in 0..series.len() {
        let Some(until) = series[index].hold.and_then(|hold| hold.until) else {
            continue;
        };
        let agrees = |later: &Stored| later.arrived_at >= until && later.date < newest.date;
        if newest.arrived_at >= until && series[index + 1..].iter().any(agrees) {
            series[index].hold = None;
        }
    }
    series
}

/// Each of the `complete` snapshots that the policy keeps, once for each rule that does.
fn chosen_by_policy(
    series: &[Stored],
    complete: &[usize],
    rule: Rule,
    zone: &TimeZone,
) -> Vec<(usize, KeptFor)> {
    let each_for = |reason| complete.iter().map(|&index| (index, reason)).collect();
    let keep = match rule.keep {
        None if rule.count.is_some() => return each_for(KeptFor::Count),
        None | Some(Keep::EVERYTHING) => return each_for(KeptFor::All),
        Some(keep) => keep,
    };
    let mut chosen = Vec::new();
    for period in Period::EACH {
        let number_of = |&index: &usize| period_number(period, index, &series[index], zone);
        let numbers: Vec<i64> = complete.iter().map(number_of).collect();
        for place in last_of_newest_periods(&numbers, keep.count(period) as usize) {
            chosen.push((complete[place], reason_of(period)));
        }
    }
    chosen
}

fn reason_of(period: Period) -> KeptFor {
    match period {
        Period::Snapshot => KeptFor::Last,
        Period::Hour => KeptFor::Hourly,
        Period::Day => KeptFor::Daily,
        Period::Week => KeptFor::Weekly,
        Period::Month => KeptFor::Monthly,
        Period::Year => KeptFor::Yearly,
    }
}

/// A number that two snapshots share only if they arrived in the same period.
fn period_number(period: Period, index: usize, stored: &Stored, zone: &TimeZone) -> i64 {
    let date = zone.to_datetime(stored.arrived_at).date();
    let year = i64::from(date.year());
    match period {
        Period::Snapshot => index as i64,
        // The hour that comes twice at the end of summer time is two hours.
        Period::Hour => stored.arrived_at.as_second().div_euclid(3600),
        Period::Day => year * 1000 + i64::from(date.day_of_year()),
        Period::Week => {
            let week = date.iso_week_date();
            i64::from(week.year()) * 100 + i64::from(week.week())
        }
        Period::Month => year * 100 + i64::from(date.month()),
        Period::Year => year,
    }
}

/// The places in `numbers` that stand for the `count` periods which had a snapshot last.
///
/// A clock that is wrong can come back to a period that has ended. The snapshot that ended it then
/// stays beside the last one, so that a false date displaces nothing. The period still counts once,
/// so that a clock which flips to and fro uses up no more of them.
fn last_of_newest_periods(numbers: &[i64], count: usize) -> Vec<usize> {
    let mut first_ends = HashMap::new();
    for (place, number) in numbers.iter().enumerate() {
        if numbers.get(place + 1) != Some(number) {
            first_ends.entry(*number).or_insert(place);
        }
    }
    let mut places = Vec::new();
    let mut periods = 0;
    for (place, number) in numbers.iter().enumerate().rev() {
        if periods == count {
            break;
        }
        if let Some(first_end) = first_ends.remove(number) {
            periods += 1;
            places.push(place);
            if first_end != place {
                places.push(first_end);
            }
        }
    }
    places
}

/// The newest partial snapshot. Under a policy it stays only while it is among the last so many.
fn recent_partial(series: &[Stored], rule: Rule) -> Option<usize> {
    let index = series.iter().rposition(|stored| stored.is_partial)?;
    let keep = rule.keep.unwrap_or(Keep::EVERYTHING);
    let is_recent = series.len() - index <= keep.count(Period::Snapshot) as usize;
    is_recent.then_some(index)
}

/// Takes all reasons from one snapshot after another, until no more than `limit` have any.
fn apply_count(series: &[Stored], limit: usize, reasons: &mut [Vec<KeptFor>]) {
    let mut counted = Counted {
        series,
        kept: Vec::from_iter((0..series.len()).filter(|&index| !reasons[index].is_empty())),
        limit,
        beyond_share: HashSet::new(),
    };
    if counted.kept.len() > limit {
        counted.beyond_share = counted.todays_beyond_share();
    }
    while counted.kept.len() > limit
        && let Some(place) = counted.next_to_drop()
    {
        reasons[counted.kept.remove(place)].clear();
    }
}

/// The snapshots that a count is applied to. A *place* is an index into `kept`.
struct Counted<'a> {
    series: &'a [Stored],
    /// In commit order. The last is the newest, which is complete and never goes.
    kept: Vec<usize>,
    limit: usize,
    /// The indexes in `series` of today's snapshots that its share has no room for.
    beyond_share: HashSet<usize>,
}

impl Counted<'_> {
    fn at(&self, place: usize) -> &Stored {
        &self.series[self.kept[place]]
    }

    fn is_free(&self, place: usize) -> bool {
        let stored = self.at(place);
        place + 1 < self.kept.len() && stored.hold.is_none() && !stored.is_protected
    }

    /// Partial snapshots go first, then those that an earlier day has a later one of, then what
    /// today has beyond its share, then the oldest, and last of all those that are held.
    fn next_to_drop(&self) -> Option<usize> {
        let spare = self.partial_and_superseded();
        if let Some(&place) = spare.iter().find(|&&place| self.is_free(place)) {
            return Some(place);
        }
        let mut places = 0..self.kept.len();
        if let Some(place) = places.find(|&place| self.beyond_share.contains(&self.kept[place])) {
            return Some(place);
        }
        let today = self.of_today();
        let excess = today.len().saturating_sub(self.share());
        // Protected snapshots of one day must not push out earlier days. Those wait until the burst
        // can be thinned.
        let count_protected = |places: &[usize]| {
            let protected = places.iter().filter(|&&place| self.at(place).is_protected);
            protected.count()
        };
        let burst = count_protected(&spare) + count_protected(&today).min(excess);
        if self.kept.len() - burst <= self.limit {
            return None;
        }
        let earlier = 0..self.kept.len() - 1;
        let unprotected = earlier.filter(|&place| !self.at(place).is_protected);
        unprotected.min_by_key(|&place| match self.at(place).hold {
            None => 0,
            Some(Hold { until: Some(_), .. }) => 1,
            Some(Hold { until: None, .. }) => 2,
        })
    }

    fn share(&self) -> usize {
        (self.limit / 3).max(1)
    }

    /// Thins today to its share, and gives those that would go.
    fn todays_beyond_share(&self) -> HashSet<usize> {
        let mut spread = self.of_today();
        let mut beyond = HashSet::new();
        while spread.len() > self.share()
            && let Some(crowded) = self.most_crowded(&spread)
        {
            spread.retain(|&place| place != crowded);
            beyond.insert(self.kept[crowded]);
        }
        beyond
    }

    fn today(&self) -> Date {
        self.at(self.kept.len() - 1).date
    }

    fn of_today(&self) -> Vec<usize> {
        let is_of_today = |stored: &Stored| !stored.is_partial && stored.date == self.today();
        let places = 0..self.kept.len();
        places
            .filter(|&place| is_of_today(self.at(place)))
            .collect()
    }

    /// The partial snapshots, and then each of an earlier day that has a later complete one.
    fn partial_and_superseded(&self) -> Vec<usize> {
        let (mut spare, complete): (Vec<usize>, Vec<usize>) =
            (0..self.kept.len()).partition(|&place| self.at(place).is_partial);
        let last_of_day: HashMap<Date, usize> = complete
            .iter()
            .map(|&place| (self.at(place).date, place))
            .collect();
        for place in complete {
            let date = self.at(place).date;
            if date != self.today() && last_of_day[&date] != place {
                spare.push(place);
            }
        }
        spare
    }

    /// The one of `today` that follows the one before it most closely. The day's first goes last. As
    /// the day goes on, the gaps that remain grow together.
    fn most_crowded(&self, today: &[usize]) -> Option<usize> {
        let second_of = |place: usize| self.at(place).arrived_at.as_second();
        let later = today.windows(2).filter(|pair| self.is_free(pair[1]));
        match later.min_by_key(|pair| second_of(pair[1]).abs_diff(second_of(pair[0]))) {
            Some(pair) => Some(pair[1]),
            None => today.first().copied().filter(|&first| self.is_free(first)),
        }
    }
}

#[cfg(test)]
mod tests;
