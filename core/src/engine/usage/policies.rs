//! Finds which snapshots a policy would drop.
//!
//! The provider is asked for a preview, since only it knows its time zone, its limit on the count and
//! the sources that have a policy of their own. Where it gives none, the same rule is applied here.

use jiff::tz::TimeZone;

use crate::base::error::{Code, Result};
use crate::base::names::{SnapshotId, SourceTag};
use crate::engine::usage::PolicyBasis;
use crate::engine::usage::series::Numbered;
use crate::model::keep::Keep;
use crate::model::keeping::{Consent, Keeping, KeptFor, Request};
use crate::model::provider::{Listed, Provider};
use crate::model::retention::{self, Rule, Stored};
use crate::model::status::Status;

/// The snapshots that a policy would drop, and how that is known.
pub(super) struct Verdict {
    pub dropped: Vec<SnapshotId>,
    pub basis: PolicyBasis,
}

/// Tries `keep` out on `source`, or with none on all sources. Nothing is changed.
pub(super) fn try_out(
    provider: &dyn Provider,
    numbered: &Numbered,
    source: Option<SourceTag>,
    keep: Keep,
) -> Result<Verdict> {
    let preview = Request::Policy {
        source,
        keep: Some(keep),
        consent: Consent::Preview,
        count: None,
    };
    let judged_here = |basis| Verdict {
        dropped: judge_all(numbered, source, keep),
        basis,
    };
    match provider.keep(&Keeping(preview)) {
        Ok(Some(kept)) => Ok(Verdict {
            dropped: kept.dropped,
            basis: PolicyBasis::Provider,
        }),
        Ok(None) => Ok(judged_here(PolicyBasis::TooOld)),
        Err(error) if error.code() == Code::AppendOnly => Ok(Verdict {
            dropped: Vec::new(),
            basis: PolicyBasis::AppendOnly,
        }),
        Err(error) if error.code() == Code::Cancelled => Err(error),
        // The relationship may be paused, or the disk read-only. Neither stands in the way of reading.
        Err(_) => Ok(judged_here(PolicyBasis::Estimate)),
    }
}

fn judge_all(numbered: &Numbered, source: Option<SourceTag>, keep: Keep) -> Vec<SnapshotId> {
    let mut dropped = Vec::new();
    for series in &numbered.sources {
        if source.is_none() || source == series.tag {
            dropped.extend(judge(&numbered.snapshots[series.numbers.clone()], keep));
        }
    }
    dropped
}

fn is_kept_for(listed: &Listed, reason: KeptFor) -> bool {
    listed.kept_for.iter().flatten().any(|it| *it == reason)
}

/// Those that `keep` drops of one source's snapshots, which come oldest first.
fn judge(snapshots: &[Listed], keep: Keep) -> Vec<SnapshotId> {
    let mut ids = Vec::new();
    let mut series = Vec::new();
    for listed in snapshots {
        // A provider leaves these out of the series, and never drops them.
        if is_kept_for(listed, KeptFor::Unchecked) {
            continue;
        }
        let date = listed.snapshot_id.date;
        let start_of_date = TimeZone::system().to_timestamp(date.into()).ok();
        ids.push(listed.snapshot_id);
        series.push(Stored {
            arrived_at: listed.completed_at.or(start_of_date).unwrap_or_default(),
            date,
            is_partial: listed.status == Status::Partial,
            hold: listed.hold,
            is_protected: is_kept_for(listed, KeptFor::AppendOnly),
        });
    }
    let rule = Rule {
        keep: Some(keep),
        count: None,
    };
    let reasons = retention::judge(&series, rule, &TimeZone::system());
    let mut dropped = Vec::new();
    for (id, reasons) in ids.into_iter().zip(reasons) {
        if reasons.is_empty() {
            dropped.push(id);
        }
    }
    dropped
}
