//! Finds chunks in the folders on this machine. Whatever is read counts only if it has the chunk's
//! identity, so a file that has changed can do no harm.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use nix::sys::stat::fstat;

use crate::base::error::Result;
use crate::base::monitor::Monitor;
use crate::engine::repair::LiveFolder;
use crate::engine::repair::stock::Opened;
use crate::engine::repair::wanted::{Id, Spot, Wanted, is_large};
use crate::format::packed::chunker::{Chunker, MAX_CHUNK_BYTES};
use crate::keys::crypto::Keyring;
use crate::model::entry::{Entry, FileTime, Key};
use crate::model::local::holes::{may_have_holes, next_hole};
use crate::model::local::walk::{Found, Walk};
use crate::model::local::{Selection, open_file};

fn open(folder: &Selection, path: &[u8]) -> io::Result<File> {
    let Key(parent, name) = Key::of(path);
    open_file(folder.top.folder(parent)?, name)
}

/// The chunk `id`, if any of `folders` has it at `spot`.
pub(super) fn read_at(
    keyring: &Keyring,
    folders: &[LiveFolder],
    id: &Id,
    spot: &Spot,
) -> Option<Bytes> {
    for folder in folders.iter().map(|folder| &folder.selection) {
        let mut bytes = vec![0; spot.len as usize];
        if !folder.is_own(&spot.path)
            && let Ok(file) = open(folder, &spot.path)
            && file.read_exact_at(&mut bytes, spot.offset).is_ok()
            && keyring.identify(&bytes) == *id
        {
            return Some(bytes.into());
        }
    }
    None
}

/// A search of whole folders, for chunks that are no longer where the snapshots have them.
pub(super) struct Search<'a> {
    keyring: &'a Keyring,
    chunker: Chunker,
    wanted: &'a Wanted,
    monitor: &'a Monitor,
    /// Where each chunk was found.
    pub spots: HashMap<Id, Spot>,
}

impl<'a> Search<'a> {
    pub(super) fn new(keyring: &'a Keyring, wanted: &'a Wanted, monitor: &'a Monitor) -> Self {
        Self {
            keyring,
            chunker: Chunker::new(keyring),
            wanted,
            monitor,
            spots: HashMap::new(),
        }
    }

    /// Reads the files that resemble a wanted one, and the large files that have changed since the
    /// folder's newest snapshot. The chunks of all others are known from that snapshot's index.
    pub(super) fn look_in(&mut self, folder: &LiveFolder, snapshots: &[Opened]) -> Result<()> {
        let selection = &folder.selection;
        let mut abouts = snapshots.iter().map(|opened| opened.snapshot.about());
        let newest = abouts.find(|about| about.source == Some(folder.source));
        let saved_at = newest.map(|about| FileTime::from(about.started_at));
        for found in Walk::new(selection)? {
            self.monitor.check_cancelled()?;
            let Found::Entry(entry, stamp) = found else {
                continue;
            };
            let is_unsaved = saved_at.is_none_or(|saved_at| stamp.ctime >= saved_at);
            let may_hold_a_part = is_unsaved && is_large(&entry) && self.wanted.has_large_files();
            if entry.is_file() && (self.wanted.resembles(&entry) || may_hold_a_part) {
                self.monitor.expect(0, entry.size);
                // A file that cannot be read only has nothing to give.
                let _ = self.look_in_file(selection, &entry);
                self.monitor.advance(0, entry.size);
            }
        }
        self.monitor.check_cancelled()
    }

    /// Cuts a file as a backup would.
    fn look_in_file(&mut self, folder: &Selection, entry: &Entry) -> io::Result<()> {
        let file = open(folder, &entry.path())?;
        let size = entry.size;
        let is_sparse = may_have_holes(&fstat(&file)?, size);
        let mut offset = 0;
        while offset < size {
            let mut hole = size..size;
            if is_sparse {
                hole = next_hole(&file, offset, size)?;
            }
            self.look_in_run(&file, entry, offset..hole.start)?;
            offset = hole.end;
        }
        Ok(())
    }

    fn look_in_run(&mut self, file: &File, entry: &Entry, run: Range<u64>) -> io::Result<()> {
        let mut buffer = Vec::new();
        let mut offset = run.start;
        while offset < run.end && self.monitor.check_cancelled().is_ok() {
            let kept = buffer.len();
            let len = (run.end - offset).min(MAX_CHUNK_BYTES as u64);
            buffer.resize(len as usize, 0);
            file.read_exact_at(&mut buffer[kept..], offset + kept as u64)?;
            let chunk_len = self.chunker.first_chunk(&buffer);
            let id = self.keyring.identify(&buffer[..chunk_len]);
            if self.wanted.contains(&id) {
                let spot = Spot {
                    path: entry.path(),
                    offset,
                    len: chunk_len as u32,
                };
                self.spots.insert(id, spot);
            }
            buffer.drain(..chunk_len);
            offset += chunk_len as u64;
        }
        Ok(())
    }
}
