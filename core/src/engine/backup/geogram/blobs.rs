//! Encrypts each file of a format 1 snapshot as one blob, and uploads it.

use std::{
    collections::BTreeMap,
    io::{self, Read, Write},
    sync::Arc,
};

use bytes::Bytes;
use nix::sys::stat::fstat;
use parking_lot::Mutex;
use sha1::{Digest, Sha1};

use crate::base::error::{Code, Error, IoContext, Result};
use crate::base::monitor::Counter;
use crate::base::names::{BlobName, SnapshotId};
use crate::base::text;
use crate::engine::backup::geogram::journal::{Journal, PIECE_BYTES};
use crate::engine::backup::{Job, kept_changing};
use crate::format::geogram::manifest::File;
use crate::format::geogram::{HEADER_BYTES, OVERHEAD_BYTES, seal_blob};
use crate::format::snapshot::file::Access;
use crate::format::snapshot::{Node, Snapshot};
use crate::keys::crypto;
use crate::model::entry::{Entry, FileTime};
use crate::model::local;
use crate::model::provider::{MAX_FILE_BYTES, Piece};

/// How often a file that changes while it is read is read in all.
const ATTEMPTS: usize = 3;
/// Of the files above this size only one is worked on at a time, since each is held whole in
/// memory.
const LARGE_FILE_BYTES: u64 = 32 << 20;

/// A file of the folder that format 1 can hold.
pub(super) struct Selected {
    pub entry: Entry,
    /// The entry's path, which is UTF-8.
    pub path: String,
}

/// A file as one reading found it.
struct Reading {
    /// The content, after room for the blob's header.
    buffer: Vec<u8>,
    mtime: FileTime,
    /// Whether the file stayed the same while it was read.
    steady: bool,
}

/// An encrypted file that is ready to be sent.
struct Blob {
    /// What the manifest will say of it.
    file: File,
    bytes: Vec<u8>,
    /// How many of the bytes the provider has from an earlier attempt.
    received: u64,
}

/// Stores the blobs of one upload. Several threads may use it at once.
pub(super) struct BlobWriter<'a> {
    job: &'a Job<'a>,
    upload_id: SnapshotId,
    journal: &'a Journal<'a>,
    /// How many bytes of each blob the provider has from an earlier attempt.
    received: BTreeMap<BlobName, u64>,
    /// The provider's refusal, once a blob did not fit in the quota.
    out_of_room: Mutex<Option<Error>>,
    /// Held while a file above [`LARGE_FILE_BYTES`] is in memory.
    large_file: Mutex<()>,
}

impl<'a> BlobWriter<'a> {
    /// Asks the provider what the upload holds already.
    pub(super) fn new(
        job: &'a Job<'a>,
        upload_id: SnapshotId,
        journal: &'a Journal<'a>,
    ) -> Result<Self> {
        Ok(Self {
            job,
            upload_id,
            journal,
            received: job.provider.progress(upload_id)?.files,
            out_of_room: Mutex::default(),
            large_file: Mutex::default(),
        })
    }

    /// The provider's refusal, if some file did not fit in the quota.
    pub(super) fn out_of_room(&self) -> Option<Error> {
        self.out_of_room.lock().clone()
    }

    /// Stores a file, or what an earlier attempt left of it. Returns `None` if it cannot be read or
    /// finds no room.
    pub(super) fn save(&self, selected: &Selected) -> Result<Option<File>> {
        self.job.monitor.check_cancelled()?;
        let key = Journal::key(&selected.entry);
        let earlier = self.still_true_in_journal(&key, &selected.entry);
        if let Some(file) = earlier
            && self.received.get(&file.encrypted_name) == Some(&file.encrypted_size)
        {
            self.job.monitor.add(Counter::ReadFiles, 1);
            return Ok(Some(file.clone()));
        }
        if self.out_of_room.lock().is_some() {
            return Ok(None);
        }
        let _one_at_a_time = if selected.entry.size > LARGE_FILE_BYTES {
            Some(self.large_file.lock())
        } else {
            None
        };
        let resumed = earlier.and_then(|file| self.resume(file));
        let Some(blob) = resumed.or_else(|| self.read_afresh(selected, key)) else {
            return Ok(None);
        };
        let name = &blob.file.encrypted_name;
        match self.upload(name, blob.bytes.into(), blob.received as usize) {
            Ok(()) => Ok(Some(blob.file)),
            Err(error) if error.code() == Code::QuotaExceeded => {
                *self.out_of_room.lock() = Some(error);
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    /// What an earlier attempt made of the file, if that still has the same content. Format 1 reads
    /// every file at each backup anyway, so it believes no stamp.
    fn still_true_in_journal(&self, key: &str, entry: &Entry) -> Option<&'a File> {
        let earlier = self.journal.earlier(key)?;
        let sha1 = self.job.selection.sha1(entry).ok()?;
        (hex::encode(sha1) == earlier.sha1).then_some(earlier)
    }

    /// The blob of `file`, if the provider has a part of it and the journal has kept the whole.
    fn resume(&self, file: &File) -> Option<Blob> {
        let received = *self.received.get(&file.encrypted_name)?;
        let bytes = self.journal.kept_blob(file)?;
        self.job.monitor.add(Counter::ReadFiles, 1);
        Some(Blob {
            file: file.clone(),
            bytes,
            received,
        })
    }

    /// Reads and encrypts a file. A failure is reported to the monitor, and gives `None`.
    fn read_afresh(&self, selected: &Selected, key: String) -> Option<Blob> {
        match self.encrypt(selected, key) {
            Ok(blob) => Some(blob),
            Err(error) => {
                let path = selected.entry.path();
                self.job.monitor.report(&path, local::unreadable(error));
                None
            }
        }
    }

    /// Makes a new blob. It goes in the journal, under `key`, only if the file held still.
    fn encrypt(&self, selected: &Selected, key: String) -> io::Result<Blob> {
        let monitor = self.job.monitor;
        let reading = self.read_until_steady(&selected.entry)?;
        let mut bytes = reading.buffer;
        let file = self
            .seal(&selected.path, reading.mtime, &mut bytes)
            .map_err(io::Error::other)?;
        monitor.add(Counter::ReadFiles, 1);
        if reading.steady {
            self.journal.note(key, &file, &bytes);
        } else {
            monitor.report(&selected.entry.path(), kept_changing());
        }
        Ok(Blob {
            file,
            bytes,
            received: 0,
        })
    }

    /// Reads a file again while it changes. The last attempt counts, steady or not.
    fn read_until_steady(&self, entry: &Entry) -> io::Result<Reading> {
        for _ in 1..ATTEMPTS {
            let reading = self.read_once(entry)?;
            if reading.steady {
                return Ok(reading);
            }
        }
        self.read_once(entry)
    }

    fn read_once(&self, entry: &Entry) -> io::Result<Reading> {
        let file = local::open_file(self.job.selection.top.folder(&entry.folder)?, &entry.name)?;
        let (before, stamp) = local::describe(entry.folder.clone(), Vec::new(), &fstat(&file)?);
        if !before.is_file() || before.size > MAX_FILE_BYTES {
            return Err(io::Error::other(
                "it is no longer a file that format 1 can hold",
            ));
        }
        let mut buffer = Vec::with_capacity((before.size + OVERHEAD_BYTES) as usize);
        buffer.resize(HEADER_BYTES, 0);
        (&file).take(before.size).read_to_end(&mut buffer)?;

        let stat_after = fstat(&file)?;
        let (after, stamp_after) = local::describe(entry.folder.clone(), Vec::new(), &stat_after);
        Ok(Reading {
            buffer,
            mtime: before.mtime,
            steady: after == before && stamp_after == stamp,
        })
    }

    /// Encrypts `blob` in place, and gives it a random name. It must hold the file's content, after
    /// room for the header.
    fn seal(&self, path: &str, mtime: FileTime, blob: &mut Vec<u8>) -> Result<File> {
        let size = (blob.len() - HEADER_BYTES) as u64;
        let file = File {
            path: path.to_owned(),
            sha1: hex::encode(Sha1::digest(&blob[HEADER_BYTES..])),
            size,
            encrypted_size: size + OVERHEAD_BYTES,
            encrypted_name: BlobName(format!("{}.enc", crypto::random_token())),
            modified_at: mtime.to_timestamp().map(|time| time.to_string()),
            unknown: Default::default(),
        };
        seal_blob(&self.job.identity.keyring, blob)?;
        Ok(file)
    }

    /// Sends `blob` from the offset `from` on.
    fn upload(&self, name: &BlobName, blob: Bytes, from: usize) -> Result<()> {
        let Job {
            provider, monitor, ..
        } = self.job;
        for offset in (from..blob.len()).step_by(PIECE_BYTES) {
            monitor.check_cancelled()?;
            let piece = if blob.len() > PIECE_BYTES {
                Some(Piece {
                    offset: offset as u64,
                    total: blob.len() as u64,
                })
            } else {
                None
            };
            let end = blob.len().min(offset + PIECE_BYTES);
            provider.put_blob(self.upload_id, name, piece, blob.slice(offset..end))?;
            monitor.add(Counter::UploadedBytes, (end - offset) as u64);
        }
        self.journal.remove_blob(name);
        Ok(())
    }

    /// Adds to `files` the last good version of each path that could not be read, since this
    /// snapshot may replace `parent`. Neither a lack of room nor damage in `parent` is an error.
    pub(super) fn carry_forward(
        &self,
        parent: &Arc<Snapshot>,
        files: &mut Vec<File>,
    ) -> Result<()> {
        match self.copy_unreadable(parent, files) {
            Err(error) if error.code() == Code::QuotaExceeded => {
                *self.out_of_room.lock() = Some(error);
            }
            Err(error) if error.is_damage() => {
                tracing::warn!(
                    "an earlier version of an unreadable file could not be kept: {error}"
                );
            }
            other => other?,
        }
        Ok(())
    }

    fn copy_unreadable(&self, parent: &Arc<Snapshot>, files: &mut Vec<File>) -> Result<()> {
        for problem in self.job.monitor.problems() {
            if problem.error.code() != Code::Unreadable {
                continue;
            }
            let Some(top) = parent.lookup(&text::unescape(&problem.path))? else {
                continue;
            };
            for node in parent.walk(top)? {
                let node = node?;
                if node.is_file()
                    && node.size <= MAX_FILE_BYTES
                    && let Ok(path) = String::from_utf8(node.path())
                {
                    files.push(self.copy(parent, &node, &path)?);
                }
            }
        }
        Ok(())
    }

    /// Stores a file of `parent` again, as a blob of this upload.
    fn copy(&self, parent: &Arc<Snapshot>, node: &Node, path: &str) -> Result<File> {
        let mut blob = vec![0; HEADER_BYTES];
        parent
            .open(node.clone(), Access::Whole)
            .read_all(|bytes| blob.write_all(&bytes).at("copy", path))?;
        let file = self.seal(path, node.mtime, &mut blob)?;
        self.upload(&file.encrypted_name, blob.into(), 0)?;
        Ok(file)
    }
}
