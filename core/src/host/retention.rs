//! Applies the rule of retention to a client's records.

use std::collections::BTreeMap;

use jiff::tz::TimeZone;

use crate::base::names::SourceTag;
use crate::host::account::Account;
use crate::host::record::Record;
use crate::host::relationship::Relationship;
use crate::model::keeping::KeptFor;
use crate::model::retention::{self, Stored};
use crate::model::status::Status;

const SECONDS_A_DAY: i64 = 86_400;

/// A published snapshot, with the reasons to keep it. One with none is due to go.
pub(super) struct Judged<'a> {
    pub record: &'a Record,
    pub kept_for: Vec<KeptFor>,
}

impl Account {
    /// Judges each published snapshot among `records`, which are in commit order, under the terms of
    /// `client`. Each source is judged by itself.
    pub(super) fn judge<'a>(
        &self,
        client: &Relationship,
        records: impl IntoIterator<Item = &'a Record>,
    ) -> Vec<Judged<'a>> {
        let mut judged = Vec::new();
        let mut by_source: BTreeMap<Option<SourceTag>, Vec<&Record>> = BTreeMap::new();
        for record in records.into_iter().filter(|record| record.is_published()) {
            if record.is_untrusted() || client.terms_in_doubt {
                let kept_for = vec![KeptFor::Unchecked];
                judged.push(Judged { record, kept_for });
            } else {
                by_source.entry(record.source).or_default().push(record);
            }
        }
        let zone = TimeZone::system();
        for (source, records) in by_source {
            let series: Vec<Stored> = records.iter().map(|it| self.stored(client, it)).collect();
            let reasons = retention::judge(&series, client.rule_for(source), &zone);
            for (record, kept_for) in records.into_iter().zip(reasons) {
                judged.push(Judged { record, kept_for });
            }
        }
        judged
    }

    /// Those of `records` that retention drops.
    pub(super) fn expired<'a>(
        &self,
        client: &Relationship,
        records: impl IntoIterator<Item = &'a Record>,
    ) -> Vec<&'a Record> {
        let mut judged = self.judge(client, records);
        judged.retain(|judged| judged.kept_for.is_empty());
        judged.into_iter().map(|judged| judged.record).collect()
    }

    fn stored(&self, client: &Relationship, record: &Record) -> Stored {
        let clock = &self.host.clock;
        let date = record.snapshot_id.date;
        let age_seconds = match record.corrected_at.or(record.finished_at()) {
            Some(then) => clock.since(then),
            None => 0,
        };
        let floor_days = client.append_only_days;
        let start_of_date = || TimeZone::system().to_timestamp(date.into()).ok();
        Stored {
            arrived_at: record
                .finished_at()
                .or_else(start_of_date)
                .unwrap_or_default(),
            date,
            is_partial: record.status == Status::Partial,
            hold: record.hold,
            is_protected: floor_days
                .is_some_and(|days| age_seconds < i64::from(days) * SECONDS_A_DAY),
        }
    }
}
