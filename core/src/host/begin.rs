//! Opens an upload: gives it an id, or goes on with the one that was interrupted.

use jiff::civil::Date;

use crate::base::checked_json::Provenance;
use crate::base::error::{Code, Result};
use crate::base::names::SnapshotId;
use crate::host::account::Account;
use crate::host::quota::{Reservation, disk_full_as_quota};
use crate::host::record::{Record, Slot};
use crate::host::relationship::Relationship;
use crate::model::layout::Layout;
use crate::model::provider::{Begin, Begun, Class};
use crate::model::status::Status;

/// Each source has at most one, and each takes a folder.
const MAX_OPEN_UPLOADS: usize = 256;

fn is_same_kind(record: &Record, begin: &Begin) -> bool {
    record.source == begin.source && record.format == begin.format
}

/// Only a format 1 client chooses its id.
fn wanted_id(begin: &Begin) -> Option<SnapshotId> {
    match begin.format {
        Layout::Geogram => begin.wanted,
        _ => None,
    }
}

/// As in the specification, a format 1 snapshot replaces that of its date: but never another
/// source's, nor one whose status was lost, nor one that is being replaced already.
fn replaceable<'a>(of_date: &[&'a Record], begin: &Begin) -> Option<&'a Record> {
    let old = of_date.iter().rfind(|record| is_same_kind(record, begin))?;
    let sharing_its_id = of_date
        .iter()
        .filter(|other| other.snapshot_id == old.snapshot_id);
    if old.is_untrusted() || sharing_its_id.count() > 1 {
        return None;
    }
    Some(old)
}

impl Account {
    pub(super) fn begin_upload(&self, begin: &Begin) -> Result<Begun> {
        let client = self.relationship()?;
        client.require_active()?;
        if let Layout::Unknown(number) = begin.format {
            return Code::UnsupportedVersion
                .fail(format!("this provider cannot store format {number}"));
        }
        let _lock = self.lock()?;
        match client.provenance {
            Provenance::Spare => self.restore_config()?,
            // Its limit is compared with the snapshots before there is one more.
            Provenance::Unchecked => drop(self.update_relationship(|_| Ok(()))),
            Provenance::Checked | Provenance::Doubtful => {}
        }
        let records = self.settled_records()?;
        let now = self.host.clock.now();
        let date = match wanted_id(begin) {
            Some(id) => id.date,
            None => self.host.clock.today(),
        };
        let mut record = match self.resume_upload(&records, begin, date)? {
            Some(record) => record,
            None => {
                let mut record = self.new_upload(&records, begin, date, &client)?;
                record.source = begin.source;
                record.started_at = Some(now);
                record
            }
        };
        record.files_total = begin.total_files;
        record.bytes_total = begin.total_bytes;
        record.last_activity_at = Some(now);
        self.folder().save(&record).map_err(disk_full_as_quota)?;

        self.host.usage.invalidate(&self.callsign);
        let reservation = Reservation::new(self, Class::Data)?;
        let mut available_bytes = reservation.available()?;
        if let Some(bytes) = &mut available_bytes {
            *bytes += self.lingering_bytes()?;
        }
        Ok(Begun {
            snapshot_id: record.snapshot_id,
            available_bytes,
            headroom_bytes: reservation.headroom(),
        })
    }

    /// The source's upload that can go on, if there is one. Those of other days are removed.
    fn resume_upload(
        &self,
        records: &[Record],
        begin: &Begin,
        date: Date,
    ) -> Result<Option<Record>> {
        let folder = self.folder();
        // Format 1 blobs lie in the upload's own folder, so our client's goes on under its old
        // date.
        let keeps_its_date = begin.format == Layout::Geogram && begin.source.is_some();
        let mut resumed = None;
        for record in records {
            if record.is_published() || !is_same_kind(record, begin) {
                continue;
            }
            if record.snapshot_id.date == date || keeps_its_date {
                resumed = Some(record);
            } else if begin.source.is_some() {
                folder.store.remove_folder(&folder.key_of(record))?;
            }
        }
        Ok(resumed.map(|record| Record {
            status: Status::InProgress,
            error: None,
            ..record.clone()
        }))
    }

    fn new_upload(
        &self,
        records: &[Record],
        begin: &Begin,
        date: Date,
        client: &Relationship,
    ) -> Result<Record> {
        let uploads = records.iter().filter(|record| !record.is_published());
        if uploads.count() >= MAX_OPEN_UPLOADS {
            return Code::Busy
                .fail("too many unfinished uploads; `lookback delete ID` removes one");
        }
        if let Some(wanted) = wanted_id(begin) {
            let of_date: Vec<&Record> = records
                .iter()
                .filter(|record| record.snapshot_id.date == date)
                .collect();
            if client.append_only_days.is_none()
                && let Some(old) = replaceable(&of_date, begin)
            {
                return Ok(Record::new(old.snapshot_id, Slot::Staged, begin.format));
            }
            if of_date.iter().all(|other| other.snapshot_id != wanted) {
                return Ok(Record::new(wanted, Slot::Main, begin.format));
            }
        }
        let id = self.reserve_id(date, records)?;
        Ok(Record::new(id, Slot::Main, begin.format))
    }

    /// An id of `date` that none of `records` has, and that no deleted snapshot had. Needs the
    /// lock.
    pub(super) fn reserve_id(&self, date: Date, records: &[Record]) -> Result<SnapshotId> {
        let highest_present = records
            .iter()
            .filter(|record| record.snapshot_id.date == date)
            .map(|record| record.snapshot_id.number)
            .max()
            .unwrap_or(0);
        let highest_given = self.folder().ledger()?.last_numbers.get(&date).copied();
        let number = highest_present
            .max(highest_given.unwrap_or(0))
            .saturating_add(1);
        let saved = self.update_ledger(|ledger| {
            ledger.last_numbers.insert(date, number);
            Ok(())
        });
        saved.map_err(disk_full_as_quota)?;
        Ok(SnapshotId { date, number })
    }
}
