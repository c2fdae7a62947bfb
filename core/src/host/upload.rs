//! Starts an upload and takes its bytes, within the quota, as they stream in.

use std::collections::BTreeMap;

use sha2::{Digest, Sha256};

use crate::base::error::{Code, Error, Result};
use crate::base::names::{BlobName, PackId, SnapshotId};
use crate::base::text;
use crate::format::geogram;
use crate::format::packed::pack::MAX_PACK_BYTES;
use crate::host::account::{Account, no_snapshot};
use crate::host::client_folder::Record;
use crate::host::quota::Reservation;
use crate::host::store::Upload;
use crate::model::layout::Layout;
use crate::model::provider::{
    Begin, Begun, Class, MAX_FILE_BYTES, MAX_MANIFEST_BYTES, Piece, Progress, full,
};
use crate::model::status::Status;

/// How stale an upload's time of last activity may get. Renewing it costs two syncs.
const ACTIVITY_STEP_SECONDS: i64 = 600;
/// Each source has at most one, and each takes a folder.
const MAX_OPEN_UPLOADS: usize = 256;
const COPY_STEP_BYTES: u64 = 4 << 20;

/// What a request's body is.
#[derive(Clone, Debug)]
pub enum Body {
    Pack(PackId, Class),
    Blob(BlobName, Option<Piece>),
    Manifest,
}

/// A body on its way into the store. Nothing of it is visible until [`finish`](Self::finish).
pub struct Incoming {
    account: Account,
    record: Record,
    body: Body,
    key: String,
    upload: Box<dyn Upload>,
    reservation: Reservation,
    received_bytes: u64,
    limit_bytes: u64,
    pack_hash: blake3::Hasher,
    signed_hash: Option<(String, Sha256)>,
}

impl Account {
    pub(super) fn begin_upload(&self, begin: &Begin) -> Result<Begun> {
        let client = self.relationship()?;
        client.require_active()?;
        if let Layout::Unknown(_) = begin.format {
            return Code::UnsupportedVersion.fail(format!(
                "this provider cannot store format {}",
                begin.format
            ));
        }
        let _lock = self.lock()?;
        let (shelf, records, now) = (self.shelf(), self.settled_records()?, self.host.clock.now());
        let wanted = begin.wanted.filter(|_| begin.format == Layout::Geogram);
        let date = wanted.map_or(self.host.clock.today(), |id| id.date);
        let same_kind =
            |record: &&Record| record.source == begin.source && record.format == begin.format;
        let (resumed, abandoned): (Vec<&Record>, Vec<&Record>) = records
            .iter()
            .filter(|record| !record.status.is_published())
            .filter(same_kind)
            .partition(|record| {
                // Format 1 blobs lie in the upload's own folder, so our client's upload goes on under its old date.
                record.snapshot_id.date == date
                    || (begin.format == Layout::Geogram && begin.source.is_some())
            });
        for record in abandoned.iter().filter(|_| begin.source.is_some()) {
            shelf.store.remove_folder(&shelf.key(&record.folder))?;
        }
        let mut record = match resumed.last() {
            Some(record) => Record {
                status: Status::InProgress,
                error: None,
                ..(*record).clone()
            },
            None if records
                .iter()
                .filter(|record| !record.status.is_published())
                .count()
                >= MAX_OPEN_UPLOADS =>
            {
                return Code::Busy
                    .fail("too many unfinished uploads; `lookback delete ID` removes one");
            }
            None => {
                let of_date = || {
                    records
                        .iter()
                        .filter(|record| record.snapshot_id.date == date)
                };
                // As in the specification, a format 1 snapshot replaces that of its date: but never another source's.
                let replaced = of_date().rfind(same_kind).filter(|old| {
                    wanted.is_some()
                        && client.append_only_days.is_none()
                        && !old.guessed
                        && of_date()
                            .filter(|other| other.snapshot_id == old.snapshot_id)
                            .count()
                            == 1
                });
                let id = match (replaced, wanted) {
                    (Some(old), _) => old.snapshot_id,
                    (None, Some(id)) if of_date().all(|other| other.snapshot_id != id) => id,
                    _ => self.reserve_id(
                        date,
                        of_date().map(|record| record.snapshot_id.number).max(),
                    )?,
                };
                let mut record = Record::new(id, replaced.is_some(), begin.format);
                (record.source, record.started_at) = (begin.source, Some(now));
                record
            }
        };
        (record.files_total, record.bytes_total) = (begin.total_files, begin.total_bytes);
        record.last_activity_at = Some(now);
        shelf.save(&record).map_err(disk_full)?;
        self.host.usage.invalidate(&self.callsign);
        let room = Reservation::new(self, Class::Data)?;
        let available_bytes = match room.available()? {
            Some(bytes) => Some(bytes + self.lingering_bytes()?),
            None => None,
        };
        Ok(Begun {
            snapshot_id: record.snapshot_id,
            available_bytes,
            headroom_bytes: room.headroom(),
        })
    }

    pub(super) fn reserve_id(
        &self,
        date: jiff::civil::Date,
        highest_present: Option<u32>,
    ) -> Result<SnapshotId> {
        let mut ledger = self.shelf().ledger()?;
        let last = ledger.last_numbers.entry(date).or_default();
        *last = highest_present.unwrap_or(0).max(*last).saturating_add(1);
        let id = SnapshotId {
            date,
            number: *last,
        };
        self.shelf()
            .save_ledger(&ledger)
            .map(|()| id)
            .map_err(disk_full)
    }

    pub(super) fn open_upload(&self, id: SnapshotId) -> Result<Record> {
        self.relationship()?.require_active()?;
        self.shelf().upload(id)?.ok_or_else(|| {
            let message = format!(
                "no upload of {id} is open: it was never started, is finished or has expired"
            );
            Error::new(Code::SnapshotNotFound, message)
        })
    }

    /// Starts taking a body for the open upload `id`. Its length, where it is known, is reserved at once.
    pub fn receive(&self, id: SnapshotId, body: Body, len: Option<u64>) -> Result<Incoming> {
        let (shelf, record) = (self.shelf(), self.open_upload(id)?);
        if self
            .host
            .clock
            .since(record.last_activity_at.unwrap_or_default())
            .abs()
            > ACTIVITY_STEP_SECONDS
        {
            let _lock = self.lock()?;
            let mut record = self.open_upload(id)?;
            record.last_activity_at = Some(self.host.clock.now());
            shelf.save(&record).map_err(disk_full)?;
        }
        let max_blob_bytes = MAX_FILE_BYTES + geogram::OVERHEAD_BYTES;
        let (key, class, limit_bytes) = match (&body, record.format) {
            (Body::Pack(name, class), Layout::Packed) => {
                (shelf.pack_key(*name), *class, MAX_PACK_BYTES)
            }
            (Body::Manifest, _) => (
                shelf.manifest_key(&record),
                Class::Index,
                MAX_MANIFEST_BYTES,
            ),
            (Body::Blob(name, None), Layout::Geogram) => (
                shelf.key_in(&record, format!("files/{name}")),
                Class::Data,
                max_blob_bytes,
            ),
            (Body::Blob(name, Some(Piece { offset, total })), Layout::Geogram)
                if *total <= max_blob_bytes && offset < total =>
            {
                let received = self
                    .pieces(&record, name)?
                    .iter()
                    .map(|(_, size)| size)
                    .sum::<u64>();
                if *offset > received {
                    return Code::Conflict.fail(format!(
                        "{received} bytes of {name} have arrived; go on from there"
                    ));
                }
                (
                    shelf.key_in(&record, format!("pieces/{name}/{offset}")),
                    Class::Data,
                    total - offset,
                )
            }
            _ => {
                return Code::InvalidInput.fail(format!(
                    "that does not fit an upload of format {}",
                    record.format
                ));
            }
        };
        // Others may be arriving too, and a write that fails for want of room ends the client's backup.
        if !shelf
            .store
            .has_room(len.unwrap_or(0).saturating_add(MAX_PACK_BYTES))
        {
            self.host.free_lingering()?;
        }
        let mut incoming = Incoming {
            account: self.clone(),
            reservation: Reservation::new(self, class)?,
            upload: shelf.store.create(&key).map_err(disk_full)?,
            record,
            body,
            key,
            received_bytes: 0,
            limit_bytes,
            pack_hash: blake3::Hasher::new(),
            signed_hash: None,
        };
        incoming.allow(len.unwrap_or(0))?;
        Ok(incoming)
    }

    /// The unbroken run of pieces from the start of a blob: key and size.
    fn pieces(&self, record: &Record, name: &BlobName) -> Result<Vec<(String, u64)>> {
        let folder = self.shelf().key_in(record, format_args!("pieces/{name}"));
        let sizes: BTreeMap<String, u64> = self.host.store.list(&folder)?.into_iter().collect();
        let (mut run, mut offset) = (Vec::new(), 0u64);
        while let Some(size @ 1..) = sizes.get(&offset.to_string()).copied() {
            run.push((format!("{folder}/{offset}"), size));
            offset += size;
        }
        Ok(run)
    }

    /// Joins the pieces of a blob once all have arrived.
    fn assemble(&self, record: &Record, name: &BlobName, total: u64) -> Result<()> {
        let (shelf, pieces) = (self.shelf(), self.pieces(record, name)?);
        if pieces.iter().map(|(_, size)| size).sum::<u64>() != total {
            return Ok(());
        }
        let mut blob = shelf
            .store
            .create(&shelf.key_in(record, format_args!("files/{name}")))?;
        for (key, size) in pieces {
            for start in (0..size).step_by(COPY_STEP_BYTES as usize) {
                let bytes = shelf.store.read(&key, start..start + COPY_STEP_BYTES)?;
                blob.write(&bytes.ok_or_else(|| no_snapshot(record.snapshot_id))?)?;
            }
        }
        blob.finish()?;
        shelf
            .store
            .remove_folder(&shelf.key_in(record, format_args!("pieces/{name}")))
    }

    pub fn progress(&self, id: SnapshotId) -> Result<Progress> {
        let shelf = self.shelf();
        let record = shelf.upload(id)?.map_or_else(|| self.published(id), Ok)?;
        let (mut files, mut whole) = (BTreeMap::new(), 0);
        for (name, size) in shelf.store.list(&shelf.key_in(&record, "files"))? {
            files.extend(name.parse().ok().map(|name: BlobName| (name, size)));
            whole += 1;
        }
        for name in shelf
            .store
            .folders(&shelf.key_in(&record, "pieces"))?
            .iter()
            .filter_map(|name| name.parse().ok())
        {
            // The last piece is not counted until the blob is joined: sending it again does that.
            let pieces = self.pieces(&record, &name)?;
            files
                .entry(name)
                .or_insert(pieces.iter().rev().skip(1).map(|(_, size)| size).sum());
        }
        let (files_transferred, bytes_transferred) = match (record.status, record.format) {
            (Status::InProgress, Layout::Geogram) => (whole, files.values().sum()),
            (Status::InProgress, _) => (0, self.uncommitted_bytes()?),
            _ => (record.files_transferred, record.bytes_transferred),
        };
        let Record {
            snapshot_id,
            status,
            files_total,
            bytes_total,
            started_at,
            last_activity_at,
            error,
            ..
        } = record;
        Ok(Progress {
            snapshot_id,
            status,
            files_total,
            files_transferred,
            bytes_total,
            bytes_transferred,
            started_at,
            last_activity_at,
            error,
            files,
        })
    }
}

/// To a client, a full disk is one more way of running out of room.
pub(super) fn disk_full(error: Error) -> Error {
    if error.code() == Code::DiskFull {
        full("the provider's disk is full")
    } else {
        error
    }
}

impl Incoming {
    /// Makes [`finish`](Self::finish) refuse a body that does not have this SHA-256.
    pub fn expect_sha256(&mut self, hex: String) {
        self.signed_hash = Some((hex, Sha256::new()));
    }

    fn allow(&mut self, bytes: u64) -> Result<()> {
        if bytes > self.limit_bytes {
            return Code::TooLarge.fail(format!(
                "this upload may be {} at most",
                text::size(self.limit_bytes)
            ));
        }
        self.reservation.grow_to(bytes)
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.received_bytes += bytes.len() as u64;
        self.allow(self.received_bytes)?;
        // A client in this process has just computed the name from these very bytes.
        if matches!(self.body, Body::Pack(..)) && self.account.host.served {
            self.pack_hash.update(bytes);
        }
        if let Some((_, hash)) = &mut self.signed_hash {
            hash.update(bytes);
        }
        self.upload.write(bytes).map_err(|error| {
            if error.code() == Code::DiskFull {
                let _ = self.account.host.free_lingering();
            }
            disk_full(error)
        })
    }

    pub fn finish(self) -> Result<()> {
        let Self {
            account,
            record,
            body,
            key,
            upload,
            reservation,
            received_bytes,
            ..
        } = self;
        if self.signed_hash.is_some_and(|(signed, hash)| {
            !signed.eq_ignore_ascii_case(&hex::encode(hash.finalize()))
        }) {
            return Code::AuthFailed.fail("the body is not the one that the `payload` tag names");
        }
        if matches!(body, Body::Pack(name, _) if account.host.served && self.pack_hash.finalize() != name.0)
        {
            return Code::HashMismatch.fail("the pack's bytes do not hash to its name");
        }
        // Unlike a pack, a blob or manifest is not named by its content: one held back until its snapshot is
        // published must not land on it.
        let _lock = (!matches!(body, Body::Pack(..)))
            .then(|| account.lock())
            .transpose()?;
        if _lock.is_some() && account.open_upload(record.snapshot_id)?.folder != record.folder {
            return Err(no_snapshot(record.snapshot_id));
        }
        let replaced = account.host.store.size(&key)?.unwrap_or(0);
        reservation
            .settle(received_bytes, replaced, || upload.finish())
            .map_err(disk_full)?;
        match body {
            Body::Blob(name, Some(piece)) => account
                .assemble(&record, &name, piece.total)
                .map_err(disk_full),
            _ => Ok(()),
        }
    }
}
