//! A large format 1 blob arrives in pieces, each stored under its offset, so that an interrupted
//! upload can go on. This joins them, and tells a client how far it has come.

use std::collections::BTreeMap;

use crate::base::error::Result;
use crate::base::names::{BlobName, SnapshotId};
use crate::host::account::{Account, no_snapshot_error};
use crate::host::record::Record;
use crate::model::layout::Layout;
use crate::model::provider::Progress;
use crate::model::status::Status;

const COPY_STEP_BYTES: u64 = 4 << 20;

struct StoredPiece {
    key: String,
    size: u64,
}

fn total_size(pieces: &[StoredPiece]) -> u64 {
    pieces.iter().map(|piece| piece.size).sum()
}

impl Account {
    fn pieces_key(&self, record: &Record, name: &BlobName) -> String {
        self.folder().key_in(record, format_args!("pieces/{name}"))
    }

    pub(super) fn piece_key(&self, record: &Record, name: &BlobName, offset: u64) -> String {
        format!("{}/{offset}", self.pieces_key(record, name))
    }

    /// The unbroken run of pieces from the start of a blob.
    fn pieces(&self, record: &Record, name: &BlobName) -> Result<Vec<StoredPiece>> {
        let stored = self.host.store.list(&self.pieces_key(record, name))?;
        let sizes: BTreeMap<String, u64> = stored
            .into_iter()
            .map(|object| (object.path, object.size))
            .collect();
        let mut run = Vec::new();
        let mut offset = 0u64;
        while let Some(&size) = sizes.get(&offset.to_string())
            && size > 0
        {
            let key = self.piece_key(record, name, offset);
            run.push(StoredPiece { key, size });
            offset += size;
        }
        Ok(run)
    }

    /// How much of a blob has arrived without a gap.
    pub(super) fn received_bytes(&self, record: &Record, name: &BlobName) -> Result<u64> {
        Ok(total_size(&self.pieces(record, name)?))
    }

    /// Joins the pieces of a blob, if all `total` bytes have arrived.
    pub(super) fn join_pieces(&self, record: &Record, name: &BlobName, total: u64) -> Result<()> {
        let store = &self.host.store;
        let pieces = self.pieces(record, name)?;
        if total_size(&pieces) != total {
            return Ok(());
        }
        let mut blob = store.create(&self.folder().blob_key(record, name))?;
        for piece in pieces {
            for start in (0..piece.size).step_by(COPY_STEP_BYTES as usize) {
                let Some(bytes) = store.read(&piece.key, start..start + COPY_STEP_BYTES)? else {
                    return Err(no_snapshot_error(record.snapshot_id));
                };
                blob.write(&bytes)?;
            }
        }
        blob.finish()?;
        store.remove_folder(&self.pieces_key(record, name))
    }

    /// How far the upload `id` has come, or what it came to if it is published.
    pub fn progress(&self, id: SnapshotId) -> Result<Progress> {
        let folder = self.folder();
        let record = match folder.upload(id)? {
            Some(record) => record,
            None => self.published(id)?,
        };
        let whole_blobs = folder.store.list(&folder.key_in(&record, "files"))?;
        let mut files = BTreeMap::new();
        for blob in &whole_blobs {
            if let Ok(name) = blob.path.parse::<BlobName>() {
                files.insert(name, blob.size);
            }
        }
        for name in folder.store.folders(&folder.key_in(&record, "pieces"))? {
            let Ok(name) = name.parse() else { continue };
            let mut pieces = self.pieces(&record, &name)?;
            // The last piece is not counted until the blob is joined: sending it again does that.
            pieces.pop();
            files.entry(name).or_insert(total_size(&pieces));
        }

        let mut files_transferred = record.files_transferred;
        let mut bytes_transferred = record.bytes_transferred;
        if record.status == Status::InProgress && record.format == Layout::Geogram {
            files_transferred = whole_blobs.len() as u64;
            bytes_transferred = files.values().sum();
        } else if record.status == Status::InProgress {
            files_transferred = 0;
            bytes_transferred = self.uncommitted_bytes()?;
        }
        Ok(Progress {
            snapshot_id: record.snapshot_id,
            status: record.status,
            files_total: record.files_total,
            files_transferred,
            bytes_total: record.bytes_total,
            bytes_transferred,
            started_at: record.started_at,
            last_activity_at: record.last_activity_at,
            error: record.error,
            files,
        })
    }
}
