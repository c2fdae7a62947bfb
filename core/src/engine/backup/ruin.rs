//! Tells whether over half of a folder is gone or rewritten since its last snapshot, as after
//! ransomware or a wrong `rm`.
//!
//! It goes by content and not by path, so that moving files about raises no alarm.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use crate::base::error::Result;
use crate::base::names::SnapshotId;
use crate::base::text;
use crate::engine::patched::{Item, Patched};
use crate::format::snapshot::Snapshot;
use crate::model::about::Drift;
use crate::model::entry::Entry;
use crate::model::provider::Listed;

/// Over half of a folder is gone or rewritten since the snapshot `before`.
#[derive(Clone, Copy)]
pub(super) struct Ruin {
    pub before: SnapshotId,
    pub loss: Loss,
}

/// How much of a folder is gone or rewritten.
#[derive(Clone, Copy)]
pub(crate) struct Loss {
    pub(super) lost_files: u64,
    pub(super) files: u64,
    pub(super) lost_bytes: u64,
    pub(super) bytes: u64,
}

impl Loss {
    /// In a smaller folder, ordinary work changes half of it.
    pub(super) const MIN_FILES: u64 = 20;

    /// The most that can have been lost since `base`.
    pub(super) fn at_most(drift: &Drift, base: &Listed) -> Self {
        Self {
            lost_files: drift.lost_files,
            files: base.total_files,
            lost_bytes: drift.lost_bytes,
            bytes: base.total_bytes,
        }
    }

    pub(super) fn is_ruin(self) -> bool {
        let is_over_half = self.lost_files > self.files / 2 || self.lost_bytes > self.bytes / 2;
        self.files >= Self::MIN_FILES && is_over_half
    }
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lost_size = text::size(self.lost_bytes);
        let size = text::size(self.bytes);
        write!(
            f,
            "{} of {} files ({lost_size} of {size})",
            self.lost_files, self.files
        )
    }
}

/// By what the bytes of two snapshots are compared.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Grain {
    /// Both are in format 2, so a small change to a large file counts as small.
    Chunks,
    Files,
}

/// The start of a hash. A chance match only hides one file or chunk from the count.
type Tag = [u8; 8];

fn tag(hash: &[u8]) -> Tag {
    let (tags, _) = hash.as_chunks();
    tags.first().copied().unwrap_or_default()
}

/// The content of the last snapshot that the new one has not shown yet.
pub(super) struct Census {
    grain: Grain,
    /// How many files have each content.
    missing_files: HashMap<Tag, u64>,
    /// How many bytes each chunk or file stands for, wherever it is used.
    missing_bytes: HashMap<Tag, u64>,
    files: u64,
    bytes: u64,
}

impl Census {
    pub(super) fn new(grain: Grain) -> Self {
        Self {
            grain,
            missing_files: HashMap::new(),
            missing_bytes: HashMap::new(),
            files: 0,
            bytes: 0,
        }
    }

    fn parts_of(&self, file: &Entry) -> Vec<(Tag, u64)> {
        match self.grain {
            Grain::Files => vec![(tag(&file.sha1), file.size)],
            Grain::Chunks => {
                let pointers = file.pointers();
                pointers.map(|it| (tag(&it.id), it.len.into())).collect()
            }
        }
    }

    /// Adds an entry of the last snapshot, whose extents are not lists.
    pub(super) fn add(&mut self, entry: &Entry) {
        if !entry.is_file() {
            return;
        }
        self.files += 1;
        *self.missing_files.entry(tag(&entry.sha1)).or_default() += 1;
        for (part, bytes) in self.parts_of(entry) {
            self.bytes += bytes;
            *self.missing_bytes.entry(part).or_default() += bytes;
        }
    }

    /// Adds all that is sound of the last snapshot.
    pub(super) fn add_all(&mut self, snapshot: Arc<Snapshot>) -> Result<()> {
        Patched::without_gaps(snapshot).for_each(&mut |item| {
            if let Item::Entry(entry) = item {
                self.add(&entry);
            }
            Ok(())
        })
    }

    /// Ticks off an entry of the new snapshot.
    pub(super) fn tick_off(&mut self, entry: &Entry) {
        if !entry.is_file() {
            return;
        }
        self.tick_off_file(&entry.sha1);
        for (part, _) in self.parts_of(entry) {
            self.missing_bytes.remove(&part);
        }
    }

    /// Ticks off a file of which only the SHA-1 is known.
    pub(super) fn tick_off_file(&mut self, sha1: &[u8]) {
        if let Some(count) = self.missing_files.get_mut(&tag(sha1)) {
            *count = count.saturating_sub(1);
        }
        self.missing_bytes.remove(&tag(sha1));
    }

    /// What has not been ticked off.
    pub(super) fn loss(&self) -> Loss {
        Loss {
            lost_files: self.missing_files.values().sum(),
            files: self.files,
            lost_bytes: self.missing_bytes.values().sum(),
            bytes: self.bytes,
        }
    }
}
