//! Takes the bytes of an upload as they stream in, within the quota.

use sha2::{Digest, Sha256};

use crate::base::error::{Code, Result};
use crate::base::names::{BlobName, PackId, SnapshotId};
use crate::base::text;
use crate::format::geogram;
use crate::format::packed::pack::MAX_PACK_BYTES;
use crate::host::Role;
use crate::host::account::{Account, no_snapshot_error};
use crate::host::quota::{Reservation, disk_full_as_quota};
use crate::host::record::Record;
use crate::host::store::Upload;
use crate::model::layout::Layout;
use crate::model::provider::{Class, MAX_FILE_BYTES, MAX_MANIFEST_BYTES, Piece};

/// How stale an upload's time of last activity may get. Renewing it costs two syncs.
const ACTIVITY_STEP_SECONDS: i64 = 600;
const MAX_BLOB_BYTES: u64 = MAX_FILE_BYTES + geogram::OVERHEAD_BYTES;

/// What a request's body is.
#[derive(Clone, Debug)]
pub enum Body {
    /// A pack of format 2.
    Pack(PackId, Class),
    /// A file of format 1, or one piece of it.
    Blob(BlobName, Option<Piece>),
    /// A manifest that is too large to travel with the commit.
    Manifest,
}

/// Where a body goes, and on which terms.
struct Destination {
    key: String,
    class: Class,
    limit_bytes: u64,
}

/// The SHA-256 that a request's signature gives for its body, and that of the bytes so far.
struct SignedHash {
    expected_hex: String,
    hasher: Sha256,
}

/// A body on its way into the store. Nothing of it is visible until [`finish`](Self::finish).
pub struct Incoming {
    account: Account,
    record: Record,
    body: Body,
    destination: Destination,
    upload: Box<dyn Upload>,
    reservation: Reservation,
    /// The size of the damaged pack that it replaces, which needs no room a second time.
    credit_bytes: u64,
    received_bytes: u64,
    /// Set for a pack from another process. A client in this one has just computed the name from
    /// these very bytes.
    pack_hasher: Option<blake3::Hasher>,
    signed_hash: Option<SignedHash>,
}

impl Account {
    /// Starts taking a body for the open upload `id`. Its length, where it is known, is reserved at
    /// once.
    pub fn receive(&self, id: SnapshotId, body: Body, len: Option<u64>) -> Result<Incoming> {
        let store = &self.host.store;
        let len = len.unwrap_or(0);
        let record = self.open_upload(id)?;
        self.note_activity(&record)?;
        let destination = self.destination(&record, &body)?;
        // Others may be arriving too, and a write that fails for want of room ends a backup.
        if !store.has_room(len.saturating_add(MAX_PACK_BYTES)) {
            self.host.free_lingering()?;
        }
        let reservation = Reservation::new(self, destination.class)?;
        let upload = store.create(&destination.key).map_err(disk_full_as_quota)?;
        let mut credit_bytes = 0;
        if matches!(body, Body::Pack(..)) && !store.is_remote() {
            credit_bytes = store.size(&destination.key).ok().flatten().unwrap_or(0);
        }
        let checks_name = matches!(body, Body::Pack(..)) && self.host.role == Role::Server;
        let mut incoming = Incoming {
            account: self.clone(),
            record,
            body,
            destination,
            upload,
            reservation,
            credit_bytes,
            received_bytes: 0,
            pack_hasher: checks_name.then(blake3::Hasher::new),
            signed_hash: None,
        };
        incoming.make_room_for(len)?;
        Ok(incoming)
    }

    /// Keeps an upload from expiring.
    fn note_activity(&self, record: &Record) -> Result<()> {
        let clock = &self.host.clock;
        let idle_seconds = clock.since(record.last_activity_at.unwrap_or_default());
        if idle_seconds.abs() <= ACTIVITY_STEP_SECONDS {
            return Ok(());
        }
        let _lock = self.lock()?;
        let mut record = self.open_upload(record.snapshot_id)?;
        record.last_activity_at = Some(clock.now());
        self.folder().save(&record).map_err(disk_full_as_quota)
    }

    fn destination(&self, record: &Record, body: &Body) -> Result<Destination> {
        let folder = self.folder();
        match (body, record.format) {
            (Body::Pack(name, class), Layout::Packed) => Ok(Destination {
                key: folder.pack_key(*name),
                class: *class,
                limit_bytes: MAX_PACK_BYTES,
            }),
            (Body::Manifest, _) => Ok(Destination {
                key: folder.manifest_key(record),
                class: Class::Index,
                limit_bytes: MAX_MANIFEST_BYTES,
            }),
            (Body::Blob(name, None), Layout::Geogram) => Ok(Destination {
                key: folder.blob_key(record, name),
                class: Class::Data,
                limit_bytes: MAX_BLOB_BYTES,
            }),
            (Body::Blob(name, Some(piece)), Layout::Geogram)
                if piece.total <= MAX_BLOB_BYTES && piece.offset < piece.total =>
            {
                let received = self.received_bytes(record, name)?;
                if piece.offset > received {
                    return Code::Conflict.fail(format!(
                        "{received} bytes of {name} have arrived; go on from there"
                    ));
                }
                Ok(Destination {
                    key: self.piece_key(record, name, piece.offset),
                    class: Class::Data,
                    limit_bytes: piece.total - piece.offset,
                })
            }
            (_, format) => {
                Code::InvalidInput.fail(format!("that does not fit an upload of format {format}"))
            }
        }
    }
}

impl Incoming {
    /// Makes [`finish`](Self::finish) refuse a body that does not have this SHA-256.
    pub fn expect_sha256(&mut self, hex: String) {
        self.signed_hash = Some(SignedHash {
            expected_hex: hex,
            hasher: Sha256::new(),
        });
    }

    fn make_room_for(&mut self, bytes: u64) -> Result<()> {
        if bytes > self.destination.limit_bytes {
            let limit = text::size(self.destination.limit_bytes);
            return Code::TooLarge.fail(format!("this upload may be {limit} at most"));
        }
        self.reservation
            .grow_to(bytes.saturating_sub(self.credit_bytes))
    }

    /// Takes the next bytes of the body. Fails as soon as they pass a limit.
    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.received_bytes += bytes.len() as u64;
        self.make_room_for(self.received_bytes)?;
        if let Some(hasher) = &mut self.pack_hasher {
            hasher.update(bytes);
        }
        if let Some(signed) = &mut self.signed_hash {
            signed.hasher.update(bytes);
        }
        let written = self.upload.write(bytes);
        if let Err(error) = &written
            && error.code() == Code::DiskFull
        {
            // This body is lost either way, but the next one may fit.
            let _ = self.account.host.free_lingering();
        }
        written.map_err(disk_full_as_quota)
    }

    fn check_hashes(&mut self) -> Result<()> {
        if let Some(signed) = self.signed_hash.take() {
            let actual_hex = hex::encode(signed.hasher.finalize());
            if !signed.expected_hex.eq_ignore_ascii_case(&actual_hex) {
                return Code::AuthFailed
                    .fail("the body is not the one that the `payload` tag names");
            }
        }
        if let Body::Pack(name, _) = self.body
            && let Some(hasher) = &self.pack_hasher
            && hasher.finalize() != name.0
        {
            return Code::HashMismatch.fail("the pack's bytes do not hash to its name");
        }
        Ok(())
    }

    /// Checks the body, and stores it for good.
    pub fn finish(mut self) -> Result<()> {
        self.check_hashes()?;
        if let Body::Pack(name, _) = self.body {
            let pack = self.account.folder().pack(name);
            let read = |range| self.upload.read_back(range);
            if let Err(error) = self
                .account
                .protect_new_pack(&pack, self.received_bytes, read)
            {
                tracing::warn!("a pack is stored without parity for now: {error}");
            }
            let account = self.account.clone();
            self.store()?;
            return account.note_replaced(name);
        }
        // Unlike a pack, a blob or manifest is not named by its content: one that was held back
        // until its snapshot is published must not land on it.
        let _lock = self.account.lock()?;
        let id = self.record.snapshot_id;
        if !self
            .account
            .open_upload(id)?
            .shares_folder_with(&self.record)
        {
            return Err(no_snapshot_error(id));
        }
        self.store()
    }

    fn store(self) -> Result<()> {
        let store = &self.account.host.store;
        let replaced_bytes = store.size(&self.destination.key)?.unwrap_or(0);
        self.reservation
            .settle(self.received_bytes, replaced_bytes, || self.upload.finish())
            .map_err(disk_full_as_quota)?;
        if let Body::Blob(name, Some(piece)) = &self.body {
            self.account
                .join_pieces(&self.record, name, piece.total)
                .map_err(disk_full_as_quota)?;
        }
        Ok(())
    }
}
