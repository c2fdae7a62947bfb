//! A calendar policy: how many of the latest snapshots, hours, days, weeks, months and years keep one.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::base::error::{Code, Error, Result};
use crate::base::text;

/// The count of a rule that has no end.
const ALL: u32 = u32::MAX;

/// What one rule of a policy counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Period {
    /// Each snapshot is a period of its own.
    Snapshot,
    Hour,
    Day,
    Week,
    Month,
    Year,
}

impl Period {
    pub(crate) const EACH: [Self; 6] = [
        Self::Snapshot,
        Self::Hour,
        Self::Day,
        Self::Week,
        Self::Month,
        Self::Year,
    ];

    fn rule_name(self) -> &'static str {
        match self {
            Self::Snapshot => "last",
            Self::Hour => "hourly",
            Self::Day => "daily",
            Self::Week => "weekly",
            Self::Month => "monthly",
            Self::Year => "yearly",
        }
    }
}

/// Which snapshots of a folder are kept. It is written as `last=20,daily=30,monthly=all`, or as
/// `standard` or `all`.
///
/// Each rule keeps the last snapshot of its newest so many periods that have one, and the rules add
/// up. A period with no snapshot does not count, so a pause uses none of them up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Keep {
    /// One for each of [`Period::EACH`].
    counts: [u32; 6],
}

impl Keep {
    /// Two days by the hour, a month by the day, half a year by the week and ten years by the month.
    pub const STANDARD: Self = Self {
        counts: [20, 48, 30, 26, 120, 0],
    };
    pub(crate) const EVERYTHING: Self = Self {
        counts: [ALL, 0, 0, 0, 0, 0],
    };

    /// How many periods of this kind keep a snapshot.
    pub(crate) fn count(self, period: Period) -> u32 {
        self.counts[period as usize]
    }

    /// Whether it keeps all that `other` keeps, whatever the snapshots are.
    pub(crate) fn covers(self, other: Self) -> bool {
        let is_no_less = |period| self.count(period) >= other.count(period);
        self == Self::EVERYTHING || Period::EACH.into_iter().all(is_no_less)
    }

    /// The most snapshots that it keeps, holds aside.
    pub fn most_snapshots(self) -> u64 {
        self.counts.into_iter().map(u64::from).sum()
    }

    /// Whether it keeps more of some period than `other`, which also keeps longer periods. Where room
    /// is short, those are the ones that go.
    pub(crate) fn competes_with(self, other: Self) -> bool {
        let mut has_grown = false;
        for period in Period::EACH {
            if has_grown && other.count(period) > 0 {
                return true;
            }
            has_grown |= self.count(period) > other.count(period);
        }
        false
    }
}

fn invalid<T>(problem: impl fmt::Display) -> Result<T> {
    Code::InvalidInput.fail(format!(
        "{problem}; write `standard`, `all`, or rules such as last=20,daily=30,monthly=all. The \
         rules are last, hourly, daily, weekly, monthly and yearly"
    ))
}

fn parse_rule(rule: &str) -> Result<(Period, u32)> {
    let shown = text::from_peer(rule);
    let Some((name, count)) = rule.split_once('=') else {
        return invalid(format_args!("\"{shown}\" has no count"));
    };
    let mut periods = Period::EACH.into_iter();
    let Some(period) = periods.find(|period| period.rule_name() == name.trim()) else {
        return invalid(format_args!("\"{shown}\" is not a rule"));
    };
    match count.trim() {
        "all" => Ok((period, ALL)),
        number => match number.parse() {
            Ok(count) => Ok((period, count)),
            Err(_) => invalid(format_args!(
                "the count in \"{shown}\" is not a whole number"
            )),
        },
    }
}

impl FromStr for Keep {
    type Err = Error;

    /// Rules that follow `standard` change it.
    fn from_str(typed: &str) -> Result<Self> {
        let typed = typed.trim().to_lowercase();
        if typed == "all" {
            return Ok(Self::EVERYTHING);
        }
        let rules = typed.split(',').map(str::trim);
        let mut rules = rules.filter(|rule| !rule.is_empty()).peekable();
        let mut keep = Self { counts: [0; 6] };
        if rules.next_if_eq(&"standard").is_some() {
            keep = Self::STANDARD;
        }
        let mut given = Vec::new();
        for rule in rules {
            let (period, count) = parse_rule(rule)?;
            if given.contains(&period) {
                return invalid(format_args!("`{}` is given twice", period.rule_name()));
            }
            given.push(period);
            keep.counts[period as usize] = count;
        }
        if keep.counts == [0; 6] {
            return invalid("that policy keeps nothing");
        }
        if keep.count(Period::Snapshot) == ALL {
            return Ok(Self::EVERYTHING);
        }
        Ok(keep)
    }
}

/// It spells the rules out, so that a stored policy does not change if `standard` ever does.
impl fmt::Display for Keep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::EVERYTHING {
            return f.pad("all");
        }
        let mut rules = Vec::new();
        for period in Period::EACH {
            match self.count(period) {
                0 => {}
                ALL => rules.push(format!("{}=all", period.rule_name())),
                count => rules.push(format!("{}={count}", period.rule_name())),
            }
        }
        f.write_str(&rules.join(","))
    }
}

impl TryFrom<String> for Keep {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl From<Keep> for String {
    fn from(keep: Keep) -> Self {
        keep.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_policy_reads_as_people_type_it_and_is_written_in_one_way() {
        let standard = "last=20,hourly=48,daily=30,weekly=26,monthly=120";
        for (typed, written) in [
            (" Standard ", standard),
            (
                "standard, last=0, monthly=ALL",
                "hourly=48,daily=30,weekly=26,monthly=all",
            ),
            ("yearly = 5, daily=7,", "daily=7,yearly=5"),
            ("last=all,daily=3", "all"),
        ] {
            let keep: Keep = typed.parse().unwrap();
            assert_eq!(keep.to_string(), written);
            assert_eq!(written.parse::<Keep>().unwrap(), keep);
        }
    }

    #[test]
    fn a_policy_that_could_be_misread_is_refused() {
        for typed in [
            "",
            "10",
            "daily",
            "daily=0",
            "days=3",
            "daily=-1",
            "daily=7d",
            "daily=1,daily=9",
            "daily=7 weekly=4",
            "all,daily=3",
            "daily=3,standard",
            "daily=99999999999",
        ] {
            assert!(typed.parse::<Keep>().is_err(), "{typed}");
        }
    }
}
