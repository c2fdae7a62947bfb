//! Sets policies, and places and releases holds, at a client's request.

use jiff::{SignedDuration, Timestamp};

use crate::base::error::{Code, Result};
use crate::base::names::{SnapshotId, SourceTag};
use crate::host::account::Account;
use crate::host::client_folder::spare_key;
use crate::host::quota::disk_full_as_quota;
use crate::host::record::Record;
use crate::host::relationship::Relationship;
use crate::host::sweep::Urgency;
use crate::model::keep::Keep;
use crate::model::keeping::{
    AUTOMATIC_HOLD_DAYS, Consent, Hold, Keeping, Kept, QUIET_DAYS, Request,
};

/// Each takes room in the config and in every grant.
const MAX_SOURCE_POLICIES: usize = 256;

/// How many holds for rot or an adoption a source gets within a week. Each rot may be of a file that
/// only the snapshot before it has sound, but a failing disk must not fill a count with holds.
const MAX_LESSER_HOLDS: usize = 3;

fn days(count: i64) -> SignedDuration {
    SignedDuration::from_hours(24 * count)
}

fn set_policy(client: &mut Relationship, source: Option<SourceTag>, keep: Option<Keep>) {
    let policies = &mut client.policies;
    match (source, keep) {
        (None, _) => policies.all_sources = keep,
        (Some(source), Some(keep)) => drop(policies.by_source.insert(source, keep)),
        (Some(source), None) => drop(policies.by_source.remove(&source)),
    }
}

/// The snapshot among `records`, which are of one source, whose hold serves in place of a new one.
///
/// Backups of a folder that is being ruined follow each other quickly. If each held the one before it,
/// they would crowd out the good ones. But a hold that the user has taken over, or one for a lesser
/// reason, must not stand in the way of a ruin's.
fn hold_in_the_way(records: &[Record], is_for_ruin: bool, now: Timestamp) -> Option<&Record> {
    let mut lesser = Vec::new();
    for record in records {
        let Some(Hold {
            until: Some(until),
            raised_at,
        }) = record.hold
        else {
            continue;
        };
        let age = now.duration_since(until) + days(AUTOMATIC_HOLD_DAYS);
        if age.abs() >= days(QUIET_DAYS) {
            continue;
        }
        if raised_at.is_some() {
            return Some(record);
        }
        lesser.push((until, record));
    }
    if is_for_ruin || lesser.len() < MAX_LESSER_HOLDS {
        return None;
    }
    let (_, newest) = lesser.into_iter().max_by_key(|(until, _)| *until)?;
    Some(newest)
}

impl Account {
    /// Does what a client asks about the snapshots that are kept.
    #[doc(hidden)]
    pub fn keep(&self, keeping: &Keeping) -> Result<Kept> {
        self.check_active()?;
        let _lock = self.lock()?;
        match keeping.0 {
            Request::Policy {
                source,
                keep,
                consent,
                count,
            } => self.change_policy(source, keep, consent, count),
            Request::Hold { snapshot_id } => self.hold_for_good(snapshot_id),
            Request::HoldForATime {
                snapshot_id,
                is_for_ruin,
            } => self.hold_for_a_time(snapshot_id, is_for_ruin),
            Request::Release { snapshot_id } => self.release(snapshot_id),
        }
    }

    /// A policy takes effect at once, also for a source that is no longer backed up.
    fn change_policy(
        &self,
        source: Option<SourceTag>,
        keep: Option<Keep>,
        consent: Consent,
        count: Option<u32>,
    ) -> Result<Kept> {
        let before = self.relationship()?;
        let mut after = before.clone();
        set_policy(&mut after, source, keep);
        if after.policies.by_source.len() > MAX_SOURCE_POLICIES {
            return Code::TooLarge.fail("too many folders have a policy of their own");
        }
        let records = self.settled_records()?;
        let is_affected = |record: &&Record| match source {
            Some(_) => record.source == source,
            None => !before.has_own_policy(record.source),
        };
        let has_snapshots = records.iter().filter(is_affected).any(Record::is_published);
        if consent == Consent::IfNew && (has_snapshots || before.policies.of(source).is_some()) {
            return Ok(Kept::default());
        }
        let is_looser = after.rule_for(source).covers(before.rule_for(source));
        if has_snapshots && !is_looser && before.append_only_days.is_some() {
            return Code::AppendOnly.fail(
                "this provider is append-only: a client can only loosen what is kept, by making no \
                 rule smaller, and none so large that older snapshots no longer fit its limit",
            );
        }
        if consent == Consent::Preview
            && let Some(count) = count
        {
            after.set_count(count);
        }
        let expired = self.expired(&after, records.iter().filter(is_affected));
        let mut kept = Kept {
            dropped: expired.iter().map(|record| record.snapshot_id).collect(),
            ..Kept::default()
        };
        kept.applied = match consent {
            Consent::Preview => false,
            Consent::ToDrop(most) => expired.len() as u64 <= most,
            Consent::IfNew => true,
        };
        if kept.applied {
            self.update_relationship(|client| {
                set_policy(client, source, keep);
                Ok(())
            })?;
        }
        if kept.applied && !expired.is_empty() {
            self.drop_and_sweep(&records, &expired, Urgency::Routine)?;
        }
        Ok(kept)
    }

    fn hold_for_good(&self, id: SnapshotId) -> Result<Kept> {
        let record = self.published(id)?;
        let hold = Hold {
            until: None,
            raised_at: record.hold.and_then(|hold| hold.raised_at),
        };
        self.save_hold(record, Some(hold))
    }

    fn hold_for_a_time(&self, id: SnapshotId, is_for_ruin: bool) -> Result<Kept> {
        let record = self.published(id)?;
        let now = self.host.clock.now();
        let mut others = self.folder().records()?;
        others.retain(|other| other.source == record.source);
        if let Some(other) = hold_in_the_way(&others, is_for_ruin, now) {
            return Ok(Kept {
                held: Some(other.snapshot_id),
                lacks_room: self.lacks_room_for(other)?,
                ..Kept::default()
            });
        }
        // A clock that is behind must not shorten it.
        let start = now.max(record.finished_at().unwrap_or(now));
        let mut until = start.checked_add(days(AUTOMATIC_HOLD_DAYS)).ok();
        if record.hold.is_some_and(|hold| hold.until.is_none()) {
            until = None;
        }
        let raised_at = is_for_ruin.then_some(now);
        self.save_hold(record, Some(Hold { until, raised_at }))
    }

    /// The snapshot stays until the next backup of its source, so that a mistake can be undone.
    fn release(&self, id: SnapshotId) -> Result<Kept> {
        let record = self.published(id)?;
        if record.hold.is_none() {
            return Ok(Kept::default());
        }
        if self.relationship()?.append_only_days.is_some() {
            return Code::AppendOnly
                .fail("this provider is append-only: a client cannot release a hold");
        }
        self.save_hold(record, None)
    }

    /// Whether the count is too small for `record`, the user's other holds and a newer snapshot.
    fn lacks_room_for(&self, record: &Record) -> Result<bool> {
        let Some(count) = self.relationship()?.rule_for(record.source).count else {
            return Ok(false);
        };
        let mut others = self.folder().records()?;
        others.retain(|it| it.source == record.source && it.snapshot_id != record.snapshot_id);
        others.retain(|it| it.hold.is_some_and(|hold| hold.until.is_none()));
        Ok(others.len() + 2 > count as usize)
    }

    /// The spare of the status goes first, so that no crash leaves one that says otherwise.
    fn save_hold(&self, mut record: Record, hold: Option<Hold>) -> Result<Kept> {
        let folder = self.folder();
        record.hold = hold;
        let status_key = folder.status_key(record.snapshot_id, record.slot);
        folder.store.remove(&[spare_key(&status_key)])?;
        folder.save(&record).map_err(disk_full_as_quota)?;
        // Maintenance adds the spares that are lacking.
        if let Ok(Some(manifest)) = folder.sound_manifest(&record) {
            let _ = self.store_spares(&record, &manifest);
        }
        Ok(Kept {
            applied: true,
            dropped: Vec::new(),
            lacks_room: hold.is_some() && self.lacks_room_for(&record)?,
            held: hold.and(Some(record.snapshot_id)),
        })
    }
}
