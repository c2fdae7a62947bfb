//! What a client reads of its account: the list of snapshots, manifests, packs and blobs. None of
//! it takes a lock.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;

use bytes::Bytes;

use crate::base::error::{Error, Result};
use crate::base::names::{BlobName, PackId, SnapshotId};
use crate::host::account::{Account, no_snapshot_error};
use crate::host::record::{Record, Slot};
use crate::host::retention::Judged;
use crate::model::keeping::KeptFor;
use crate::model::mending::Trust;
use crate::model::provider::{Listed, Manifests, Object, Origin};
use crate::model::status::Status;

fn lost_error() -> Error {
    Error::missing("the provider no longer has it; the snapshot may have expired")
}

/// Leaves one record of each id. Where two folders share one, a published record wins over an
/// unfinished one, and else the staged one wins.
fn without_outranked(records: &[Record]) -> Vec<&Record> {
    let rank = |record: &Record| (record.is_published(), record.slot);
    let staged_ids: Vec<SnapshotId> = records
        .iter()
        .filter(|record| record.slot == Slot::Staged)
        .map(|record| record.snapshot_id)
        .collect();
    let is_outranked = |record: &Record| {
        let id = record.snapshot_id;
        let outranks = |other: &Record| other.snapshot_id == id && rank(other) > rank(record);
        staged_ids.contains(&id) && records.iter().any(outranks)
    };
    records
        .iter()
        .filter(|record| !is_outranked(record))
        .collect()
}

/// A record that goes into a list.
struct Row<'a> {
    record: &'a Record,
    with_manifest: bool,
    kept_for: Option<Vec<KeptFor>>,
}

impl Account {
    fn blob_key(&self, id: SnapshotId, name: &BlobName) -> Result<String> {
        match self.folder().current(id)? {
            Some(record) => Ok(self.folder().blob_key(&record, name)),
            None => Err(no_snapshot_error(id)),
        }
    }

    /// The length of a pack or blob, in bytes.
    pub fn size(&self, object: &Object) -> Result<u64> {
        let size = match object {
            Object::Pack(name) => self.folder().pack(*name).size()?,
            Object::Blob(id, name) => self.host.store.size(&self.blob_key(*id, name)?)?,
        };
        size.ok_or_else(lost_error)
    }

    fn read_pack(&self, name: PackId, range: Range<u64>) -> Result<Option<Bytes>> {
        let read = self.folder().pack(name).read(range)?;
        if read.met_damage {
            let is_news = self
                .host
                .suspects
                .lock()
                .insert((self.callsign.clone(), name));
            if is_news {
                tracing::warn!(
                    "pack {name:.12} of {} is damaged on the disk, which may be failing; \
                     `lookback repair` writes back what can be mended",
                    self.callsign
                );
            }
        }
        Ok(read.bytes)
    }

    /// Every pack that is not known to be damaged, with its size.
    pub fn packs(&self) -> Result<BTreeMap<PackId, u64>> {
        let mut packs = self.folder().packs()?;
        let ledger = self.folder().ledger()?;
        packs.retain(|name, _| !ledger.damaged.contains(name));
        Ok(packs)
    }

    /// A config that is lost gives no reasons, and must not keep anyone from the list.
    fn reasons_to_keep(&self, records: &[Record]) -> BTreeMap<(SnapshotId, Slot), Vec<KeptFor>> {
        let mut reasons = BTreeMap::new();
        if let Ok(client) = self.relationship() {
            for Judged { record, kept_for } in self.judge(&client, records) {
                reasons.insert((record.snapshot_id, record.slot), kept_for);
            }
        }
        reasons
    }

    /// A manifest that cannot be read is left out, so that the other snapshots are still listed.
    fn listed(&self, row: Row) -> Result<Listed> {
        let mut listed = row.record.listed();
        let is_in_force = |it: &KeptFor| matches!(it, KeptFor::Held | KeptFor::Unchecked);
        if row.kept_for.iter().flatten().any(is_in_force) {
            listed.hold = row.record.hold;
        }
        listed.kept_for = row.kept_for;
        if row.with_manifest {
            match self.folder().manifest(row.record) {
                Ok(manifest) => listed.manifest = manifest.into(),
                Err(error) if error.is_damage() => {}
                Err(error) => return Err(error),
            }
        }
        Ok(listed)
    }
}

impl Origin for Account {
    fn list(&self, manifests: Manifests) -> Result<Vec<Listed>> {
        let mut records = self.folder().records()?;
        let mut reasons = self.reasons_to_keep(&records);
        records.reverse();
        let mut rows = Vec::new();
        let mut sources_seen = HashSet::new();
        for record in without_outranked(&records) {
            let mut is_newest = false;
            if record.status == Status::Complete {
                is_newest = sources_seen.insert(record.source);
            }
            let is_wanted = match manifests {
                Manifests::None => false,
                Manifests::Newest => is_newest || record.trust != Trust::Checked,
                Manifests::All => true,
            };
            rows.push(Row {
                record,
                with_manifest: is_wanted && record.needs_packs(),
                kept_for: reasons.remove(&(record.snapshot_id, record.slot)),
            });
        }
        self.folder().read_each(rows, |row| self.listed(row))
    }

    fn manifest(&self, id: SnapshotId) -> Result<Bytes> {
        self.folder().manifest(&self.published(id)?)
    }

    fn read(&self, object: &Object, range: Range<u64>) -> Result<Bytes> {
        let bytes = match object {
            Object::Pack(name) => self.read_pack(*name, range)?,
            Object::Blob(id, name) => self.host.store.read(&self.blob_key(*id, name)?, range)?,
        };
        bytes.ok_or_else(lost_error)
    }
}
