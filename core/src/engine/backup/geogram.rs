//! Writes a format 1 snapshot. It holds regular files with UTF-8 names and nothing else; the rest
//! is listed as skipped.

mod blobs;
mod journal;

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::base::error::{Code, Error, Result};
use crate::base::names::SnapshotId;
use crate::base::parallel;
use crate::engine::backup::geogram::blobs::{BlobWriter, Selected};
use crate::engine::backup::geogram::journal::Journal;
use crate::engine::backup::ruin::{Census, Grain, Ruin};
use crate::engine::backup::{Job, Prepared, Summary, data_lost};
use crate::format::geogram::manifest::{Dialect, File, Manifest};
use crate::format::snapshot::Snapshot;
use crate::model::about::About;
use crate::model::entry::Kind;
use crate::model::layout::Layout;
use crate::model::local::walk::{Found, Walk};
use crate::model::provider::MAX_FILE_BYTES;

/// How many files are read and sent at once.
const THREADS: usize = 4;
/// How many files the threads may get ahead of the first one that is not finished.
const WINDOW: usize = 64;

/// Makes one attempt at the backup.
pub(super) fn back_up(job: &Job, dialect: Dialect) -> Result<Summary> {
    let archive = job.archive();
    let Prepared {
        mut about,
        parent,
        lineage,
        ..
    } = job.prepare(&archive)?;
    let selected = select(job)?;
    let total_files = selected.len() as u64;
    job.check_not_empty(total_files)?;
    let total_bytes = selected.iter().map(|file| file.entry.size).sum();
    job.monitor.expect(total_files, total_bytes);

    let begun = job.begin(Layout::Geogram, total_files, total_bytes)?;
    let journal = Journal::open(job);
    let writer = BlobWriter::new(job, begun.snapshot_id, &journal)?;
    let mut files = save_all(job, &writer, &selected)?;
    let fresh_files = files.len();
    if let Some(parent) = &parent {
        writer.carry_forward(&archive.open(parent)?, &mut files)?;
    }
    let stale_files = files.len().saturating_sub(fresh_files) as u64;
    check_all_stored(job, begun.snapshot_id, &files)?;
    let out_of_room = writer.out_of_room();
    if files.is_empty()
        && let Some(error) = out_of_room
    {
        return Err(error);
    }
    job.check_not_empty(files.len() as u64)?;

    about.total_files = files.len() as u64;
    about.total_bytes = files.iter().map(|file| file.size).sum();
    let mut ruin = None;
    if out_of_room.is_none()
        && let Some(parent) = &parent
    {
        ruin = ruin_since(archive.open(parent)?, &files)?;
    }
    job.hold_parent(parent.as_ref(), lineage, ruin, 0)?;
    job.conclude(&mut about, begun.snapshot_id, out_of_room.as_ref())?;
    let manifest = manifest_of(job, &about, files).seal(&job.identity.keyring, dialect)?;
    let summary = job.commit(&about, manifest, Vec::new(), out_of_room)?;
    // The journal goes last: until the commit, a crash leaves an upload to go on with.
    journal.remove();
    Ok(Summary {
        stale_files,
        ..summary
    })
}

fn ruin_since(parent: Arc<Snapshot>, files: &[File]) -> Result<Option<Ruin>> {
    let before = parent.about().id;
    let mut census = Census::new(Grain::Files);
    census.add_all(parent)?;
    for file in files {
        census.tick_off_file(&hex::decode(&file.sha1).unwrap_or_default());
    }
    let loss = census.loss();
    Ok(loss.is_ruin().then_some(Ruin { before, loss }))
}

/// The files that the format can hold. All else is reported to the monitor.
fn select(job: &Job) -> Result<Vec<Selected>> {
    let mut files = Vec::new();
    // A folder stays in here until something is found in it.
    let mut empty_folders = BTreeSet::new();
    for found in Walk::new(job.selection)? {
        let entry = match found {
            Found::Entry(entry, _) => entry,
            Found::Unknown(_) => continue,
            Found::Unreadable(path, error) => {
                empty_folders.remove(&path);
                job.check_top_readable(&path, &error)?;
                job.monitor.report(&path, error);
                continue;
            }
        };
        let path = entry.path();
        empty_folders.remove(&entry.folder[..]);
        match entry.kind {
            Kind::Folder if path.is_empty() => {}
            Kind::Folder => {
                empty_folders.insert(path);
            }
            Kind::File if entry.size > MAX_FILE_BYTES => {
                report_left_out(job, &path, "files of more than 2 GiB");
            }
            Kind::File => match String::from_utf8(path) {
                Ok(path) => files.push(Selected { entry, path }),
                Err(invalid) => {
                    report_left_out(job, invalid.as_bytes(), "names that are not UTF-8")
                }
            },
            _ => report_left_out(job, &path, "links or special files"),
        }
    }
    for path in &empty_folders {
        report_left_out(job, path, "empty folders");
    }
    Ok(files)
}

fn report_left_out(job: &Job, path: &[u8], what: &str) {
    let message = format!("left out: format 1 holds no {what}");
    let error = Error::new(Code::UnsupportedVersion, message);
    job.monitor.report(path, error);
}

/// Stores the files on several threads. Returns those that were stored, in the same order.
fn save_all(job: &Job, writer: &BlobWriter, selected: &[Selected]) -> Result<Vec<File>> {
    let save = |file: &Selected| {
        let saved = writer.save(file)?;
        job.monitor.advance(1, file.entry.size);
        Ok(saved)
    };
    let mut files = Vec::new();
    let keep = |saved: Option<File>| {
        if let Some(file) = saved {
            files.push(file);
        }
        Ok(())
    };
    parallel::ordered(THREADS, WINDOW, selected.iter().map(Ok), save, keep)?;
    Ok(files)
}

/// The provider cannot read the manifest, so it is for the client to see that no blob has gone
/// missing from the upload.
fn check_all_stored(job: &Job, upload_id: SnapshotId, files: &[File]) -> Result<()> {
    let stored = job.provider.progress(upload_id)?.files;
    for file in files {
        if stored.get(&file.encrypted_name) != Some(&file.encrypted_size) {
            return Err(data_lost());
        }
    }
    Ok(())
}

fn manifest_of(job: &Job, about: &About, files: Vec<File>) -> Manifest {
    Manifest {
        version: "1.0".into(),
        snapshot_id: about.id.to_string(),
        client_callsign: job.identity.callsign().to_string(),
        client_npub: job.identity.npub().to_string(),
        started_at: Some(about.started_at.to_string()),
        completed_at: Some(about.completed_at.to_string()),
        status: Some(about.status),
        files,
        lookback: Some(about.clone()),
        ..Manifest::default()
    }
}
