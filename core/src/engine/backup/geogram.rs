//! Writes a format 1 snapshot. It holds regular files with UTF-8 names and nothing else; the rest is listed.

pub(crate) mod journal;

use std::{
    collections::BTreeMap,
    fs,
    io::{Read, Write},
    sync::Arc,
};

use bytes::Bytes;
use nix::sys::stat::fstat;
use parking_lot::Mutex;
use sha1::{Digest, Sha1};

use crate::base::error::{Code, Error, IoContext, Result};
use crate::base::monitor::Counter;
use crate::base::names::{BlobName, SnapshotId};
use crate::base::parallel;
use crate::base::text;
use crate::engine::backup::geogram::journal::Journal;
use crate::engine::backup::geogram::journal::PIECE_BYTES;
use crate::engine::backup::{Job, Summary};
use crate::format::geogram::manifest::{Dialect, File, Manifest};
use crate::format::geogram::{HEADER_BYTES, OVERHEAD_BYTES, seal_blob};
use crate::format::snapshot::Snapshot;
use crate::format::snapshot::file::Access;
use crate::keys::crypto;
use crate::model::entry::{Entry, FileTime, Kind};
use crate::model::layout::Layout;
use crate::model::local::walk::{Found, Walk};
use crate::model::local::{self, Stamp};
use crate::model::provider::{MAX_FILE_BYTES, Piece};
use crate::model::status::Status;

const ATTEMPTS: usize = 3;

struct Writer<'a> {
    job: &'a Job<'a>,
    id: SnapshotId,
    journal: Journal<'a>,
    /// What the provider has from an earlier attempt.
    received: BTreeMap<BlobName, u64>,
    out_of_room: Mutex<Option<Error>>,
    /// One large file at a time, since each is held whole in memory.
    large: Mutex<()>,
}

impl Writer<'_> {
    /// `blob` is the content, after room for the header.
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
        seal_blob(&self.job.identity.keyring, blob).map(|()| file)
    }

    /// Copies the last good version of each path that could not be read, since this snapshot may replace `parent`.
    fn carry_forward(&self, parent: &Arc<Snapshot>, files: &mut Vec<File>) -> Result<()> {
        for problem in self
            .job
            .monitor
            .problems()
            .iter()
            .filter(|problem| problem.error.code() == Code::Unreadable)
        {
            let Some(top) = parent.lookup(&text::unescape(&problem.path))? else {
                continue;
            };
            for node in parent.walk(top)? {
                let (node, mut blob) = (node?, vec![0; HEADER_BYTES]);
                let Some(path) = String::from_utf8(node.path())
                    .ok()
                    .filter(|_| node.is_file() && node.size <= MAX_FILE_BYTES)
                else {
                    continue;
                };
                parent
                    .open(node.clone(), Access::Whole)
                    .read_all(|bytes| blob.write_all(&bytes).at("copy", &path))?;
                let file = self.seal(&path, node.mtime, &mut blob)?;
                self.upload(&file.encrypted_name, blob.into(), 0)?;
                files.push(file);
            }
        }
        Ok(())
    }

    fn encrypt(&self, entry: &Entry, path: &str) -> std::io::Result<(File, Vec<u8>, bool)> {
        let mut attempt = 0;
        loop {
            attempt += 1;
            let file =
                local::open_file(self.job.selection.top.folder(&entry.folder)?, &entry.name)?;
            let describe = || {
                fstat(&file).map(|stat| local::describe(entry.folder.clone(), Vec::new(), &stat))
            };
            let before = describe()?;
            if !before.0.is_file() || before.0.size > MAX_FILE_BYTES {
                return Err(std::io::Error::other(
                    "it is no longer a file that format 1 can hold",
                ));
            }
            let mut blob = Vec::with_capacity((before.0.size + OVERHEAD_BYTES) as usize);
            blob.resize(HEADER_BYTES, 0);
            (&file).take(before.0.size).read_to_end(&mut blob)?;
            let steady = describe()? == before;
            if steady || attempt == ATTEMPTS {
                let file = self
                    .seal(path, before.0.mtime, &mut blob)
                    .map_err(std::io::Error::other)?;
                return Ok((file, blob, steady));
            }
        }
    }

    fn read_afresh(&self, entry: &Entry, path: &str, key: String) -> Option<(File, Vec<u8>, u64)> {
        let report = |error| self.job.monitor.report(&entry.path(), error);
        let (file, blob, steady) = self
            .encrypt(entry, path)
            .map_err(|error| report(local::unreadable(error)))
            .ok()?;
        self.job.monitor.add(Counter::ReadFiles, 1);
        match steady {
            true => self.journal.note(key, &file, &blob),
            false => report(crate::engine::backup::kept_changing()),
        }
        Some((file, blob, 0))
    }

    fn upload(&self, name: &BlobName, blob: Bytes, from: usize) -> Result<()> {
        for offset in (from..blob.len()).step_by(PIECE_BYTES) {
            self.job.monitor.check_cancelled()?;
            let piece = (blob.len() > PIECE_BYTES).then_some(Piece {
                offset: offset as u64,
                total: blob.len() as u64,
            });
            let bytes = blob.slice(offset..blob.len().min(offset + PIECE_BYTES));
            self.job
                .provider
                .put_blob(self.id, name, piece, bytes.clone())?;
            self.job
                .monitor
                .add(Counter::UploadedBytes, bytes.len() as u64);
        }
        let _ = fs::remove_file(self.journal.folder.join(&name.0));
        Ok(())
    }

    fn save(&self, (entry, stamp, path): &(Entry, Stamp, String)) -> Result<Option<File>> {
        let (monitor, key) = (&self.job.monitor, Journal::key(entry, *stamp));
        monitor.check_cancelled()?;
        let earlier = self.journal.earlier.get(&key);
        let received = earlier
            .and_then(|file| self.received.get(&file.encrypted_name))
            .copied();
        if let Some(file) = earlier.filter(|file| received == Some(file.encrypted_size)) {
            return Ok(Some(file.clone()));
        }
        if self.out_of_room.lock().is_some() {
            return Ok(None);
        }
        let _one_at_a_time = (entry.size > 32 << 20).then(|| self.large.lock());
        let resumed = earlier
            .zip(received)
            .and_then(|(file, from)| Some((file.clone(), self.journal.kept_blob(file)?, from)));
        let Some((file, blob, from)) = resumed.or_else(|| self.read_afresh(entry, path, key))
        else {
            return Ok(None);
        };
        match self.upload(&file.encrypted_name, blob.into(), from as usize) {
            Err(error) if error.code() == Code::QuotaExceeded => {
                *self.out_of_room.lock() = Some(error);
                Ok(None)
            }
            other => other.map(|()| Some(file)),
        }
    }
}

/// The files that the format can hold. All else goes to the monitor.
fn select(job: &Job) -> Result<Vec<(Entry, Stamp, String)>> {
    let (mut files, mut empty_folders) = (Vec::new(), std::collections::BTreeSet::new());
    let left_out = |path: &[u8], what: &str| {
        job.monitor.report(
            path,
            Error::new(
                Code::UnsupportedVersion,
                format!("left out: format 1 holds no {what}"),
            ),
        );
    };
    for found in Walk::new(job.selection)? {
        let (entry, stamp) = match found {
            Found::Entry(entry, stamp) => (entry, stamp),
            Found::Unknown(_) => continue,
            Found::Unreadable(path, error) => {
                empty_folders.remove(&path);
                job.check_readable(&path, &error)?;
                job.monitor.report(&path, error);
                continue;
            }
        };
        let path = entry.path();
        empty_folders.remove(&entry.folder[..]);
        match (entry.kind, String::from_utf8(path.clone())) {
            (Kind::Folder, _) => empty_folders.extend(Some(path).filter(|path| !path.is_empty())),
            (Kind::File, _) if entry.size > MAX_FILE_BYTES => {
                left_out(&path, "files of more than 2 GiB")
            }
            (Kind::File, Ok(path)) => files.push((entry, stamp, path)),
            (Kind::File, Err(_)) => left_out(&path, "names that are not UTF-8"),
            _ => left_out(&path, "links or special files"),
        }
    }
    empty_folders
        .iter()
        .for_each(|path| left_out(path, "empty folders"));
    Ok(files)
}

pub(crate) fn back_up(job: &Job, dialect: Dialect) -> Result<Summary> {
    let archive = job.archive();
    let (mut about, list) = job.prepare(&archive)?;
    let selected = select(job)?;
    job.check_not_empty(selected.len() as u64)?;
    let total_bytes = selected.iter().map(|(entry, ..)| entry.size).sum();
    job.monitor.expect(selected.len() as u64, total_bytes);
    let id = job
        .begin(Layout::Geogram, selected.len() as u64, total_bytes)?
        .snapshot_id;
    let writer = Writer {
        job,
        id,
        journal: Journal::open(job),
        received: job.provider.progress(id)?.files,
        out_of_room: Mutex::default(),
        large: Mutex::default(),
    };
    let mut files = Vec::new();
    let save = |file: &(Entry, Stamp, String)| {
        writer
            .save(file)
            .inspect(|_| job.monitor.advance(1, file.0.size))
    };
    parallel::ordered(4, 64, selected.iter().map(Ok), save, |file| {
        files.extend(file);
        Ok(())
    })?;
    if let Some(parent) = list
        .iter()
        .find(|listed| about.parents.contains(&listed.snapshot_id))
    {
        match writer.carry_forward(&archive.open(parent)?, &mut files) {
            Err(error) if error.code() == Code::QuotaExceeded => {
                *writer.out_of_room.lock() = Some(error)
            }
            Err(error) if error.is_damage() => {
                tracing::warn!(
                    "an earlier version of an unreadable file could not be kept: {error}"
                )
            }
            other => other?,
        }
    }
    // The provider cannot read the manifest, so it is for the client to see that nothing has gone missing.
    let stored = job.provider.progress(id)?.files;
    if files
        .iter()
        .any(|file| stored.get(&file.encrypted_name) != Some(&file.encrypted_size))
    {
        return Err(crate::engine::backup::data_lost());
    }
    let out_of_room = writer.out_of_room.into_inner();
    if let Some(error) = out_of_room.clone().filter(|_| files.is_empty()) {
        return Err(error);
    }
    job.check_not_empty(files.len() as u64)?;
    (about.total_files, about.total_bytes) =
        (files.len() as u64, files.iter().map(|file| file.size).sum());
    job.conclude(
        &mut about,
        id,
        if out_of_room.is_some() {
            Status::Partial
        } else {
            Status::Complete
        },
    );
    let mut manifest = Manifest {
        version: "1.0".into(),
        snapshot_id: id.to_string(),
        client_callsign: job.identity.callsign().to_string(),
        client_npub: job.identity.npub().to_string(),
        started_at: Some(about.started_at.to_string()),
        completed_at: Some(about.completed_at.to_string()),
        status: Some(about.status),
        files,
        lookback: Some(about.clone()),
        ..Manifest::default()
    };
    let summary = job.commit(
        &about,
        manifest.seal(&job.identity.keyring, dialect)?,
        Vec::new(),
        out_of_room,
    )?;
    let _ = fs::remove_dir_all(writer.journal.folder);
    Ok(summary)
}
