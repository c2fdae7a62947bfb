//! Reads stored data back and checks it, all of it or a sample.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;

use crate::base::error::{Error, Result};
use crate::base::monitor::{Counter, Monitor};
use crate::base::names::SnapshotId;
use crate::base::parallel;
use crate::engine::archive::Archive;
use crate::engine::archive::check_up::Depth;
use crate::format::snapshot::file::Access;
use crate::format::snapshot::{Node, Snapshot};
use crate::keys::crypto;
use crate::model::entry::{Entry, Extent, join};
use crate::model::mending::{Findings, Mode};
use crate::model::pointer::Place;
use crate::model::provider::Listed;

const READERS: usize = 4;
const WAITING_BATCHES: usize = 8;
/// One thread checks about so many bytes of files at a time.
const BATCH_BYTES: u64 = 4 << 20;
/// A smaller file counts as this large, which bounds the number of files in a batch.
const MIN_FILE_BYTES: u64 = 4096;

/// What [`Archive::verify`] has checked, and where it found damage.
#[derive(Debug, Default, serde::Serialize)]
#[non_exhaustive]
pub struct Verified {
    /// The files that were checked. A file counts once for each snapshot that has it.
    pub files: u64,
    /// The bytes of content that were read. A file that is stored once for several snapshots is
    /// not read again.
    pub bytes: u64,
    /// The snapshots in which something failed. The monitor has the paths, each under its
    /// snapshot's id.
    pub damaged_snapshots: Vec<SnapshotId>,
    /// What the provider found and mended when it checked its own store. That covers all its
    /// snapshots, and is empty for an export and for a provider that is too old.
    #[serde(flatten)]
    pub store: Findings,
}

impl Archive {
    /// Checks the whole index of each snapshot, and the given share of its files (0 to 1). Packs
    /// found damaged are reported to the provider, so that the next backup replaces their data.
    ///
    /// The provider then checks its own files, and writes back what parity or a spare copy mends.
    /// With a share of 1, it reads every pack for that.
    pub fn verify(&self, list: &[Listed], share: f64) -> Result<Verified> {
        if share >= 1.0 {
            self.verify_to_depth(list, share, Depth::AllPacks { bookmark: None })
        } else {
            self.verify_to_depth(list, share, Depth::Records)
        }
    }

    pub(crate) fn verify_to_depth(
        &self,
        list: &[Listed],
        share: f64,
        depth: Depth,
    ) -> Result<Verified> {
        let mut verified = self.read_back(list, share)?;
        self.report_damaged_packs();
        verified.store = self.check_up(depth, Mode::Mend)?.unwrap_or_default();
        self.note_statuses_set_right(&self.last_list(), Mode::Mend, &mut verified.store);
        Ok(verified)
    }

    /// The part of [`verify`](Self::verify) that only reads.
    pub(crate) fn read_back(&self, list: &[Listed], share: f64) -> Result<Verified> {
        let verifier = Verifier {
            monitor: &self.monitor,
            share,
            salt: crypto::random(),
            verdicts: Mutex::default(),
        };
        let newest_bytes = list.first().map_or(0, |listed| listed.total_bytes);
        self.monitor.expect(0, (newest_bytes as f64 * share) as u64);

        let mut verified = Verified::default();
        for listed in list {
            let id = listed.snapshot_id;
            let problems_before = self.monitor.get(Counter::Problems);
            let checked = self
                .open(listed)
                .and_then(|snapshot| verifier.check_snapshot(&snapshot, &mut verified));
            if let Err(error) = checked {
                if !error.is_damage() {
                    return Err(error);
                }
                self.monitor.report(id.to_string().as_bytes(), error);
            }
            if self.monitor.get(Counter::Problems) > problems_before {
                verified.damaged_snapshots.push(id);
            }
        }
        Ok(verified)
    }

    pub(crate) fn report_damaged_packs(&self) {
        let damaged = self.pages.damaged_packs();
        if !damaged.is_empty()
            && let Some(provider) = &self.provider
            && let Err(error) = provider.report_damage(&damaged)
        {
            tracing::warn!(
                "the provider could not be told of the damage, \
                 so the next backup may not heal it: {error}"
            );
        }
    }
}

/// What came of reading one file.
#[derive(Clone)]
enum Verdict {
    Intact,
    Damaged(Error),
}

/// How much one batch has checked.
struct Checked {
    files: u64,
    bytes: u64,
}

/// What the snapshots of one call of [`Archive::verify`] have in common.
struct Verifier<'a> {
    monitor: &'a Monitor,
    /// The share of the files to read, from 0 to 1.
    share: f64,
    /// Makes each call draw another sample, and the same one in all its snapshots.
    salt: [u8; 32],
    /// The files that have been read, by [`storage_key`].
    verdicts: Mutex<HashMap<[u8; 16], Verdict>>,
}

impl Verifier<'_> {
    /// Reads a snapshot's index and the sample of its files, and adds them to `verified`.
    fn check_snapshot(&self, snapshot: &Arc<Snapshot>, verified: &mut Verified) -> Result<()> {
        let mut sample = Sample {
            share: self.share,
            salt: &self.salt,
            has_extra_file: false,
        };
        let files = snapshot.entries_from(0).filter_map(|node| match node {
            Ok(node) if node.is_file() && sample.takes(&node) => Some(Ok(node)),
            Ok(_) => None,
            Err(error) if error.is_damage() => {
                self.report(snapshot, b"", error);
                None
            }
            Err(error) => Some(Err(error)),
        });
        parallel::ordered(
            READERS,
            WAITING_BATCHES,
            parallel::batches(files, BATCH_BYTES, |node| node.size.max(MIN_FILE_BYTES)),
            |batch| self.check_batch(snapshot, &batch),
            |checked| {
                verified.files += checked.files;
                verified.bytes += checked.bytes;
                Ok(())
            },
        )
    }

    fn check_batch(&self, snapshot: &Arc<Snapshot>, batch: &[Node]) -> Result<Checked> {
        let unread: Vec<Node> = batch
            .iter()
            .filter(|node| self.earlier_verdict(node).is_none())
            .cloned()
            .collect();
        snapshot.prefetch(&unread);

        let mut checked = Checked {
            files: batch.len() as u64,
            bytes: 0,
        };
        for node in batch {
            self.monitor.check_cancelled()?;
            let verdict = match self.earlier_verdict(node) {
                Some(verdict) => verdict,
                None => self.read_file(snapshot, node, &mut checked)?,
            };
            if let Verdict::Damaged(error) = verdict {
                self.report(snapshot, &node.path(), error);
            }
        }
        self.monitor.advance(checked.files, 0);
        Ok(checked)
    }

    fn earlier_verdict(&self, node: &Node) -> Option<Verdict> {
        let key = storage_key(node)?;
        self.verdicts.lock().get(&key).cloned()
    }

    /// Reads a file to its end and remembers the verdict. A failure that is not damage says nothing
    /// about the file, and is an error.
    fn read_file(
        &self,
        snapshot: &Arc<Snapshot>,
        node: &Node,
        checked: &mut Checked,
    ) -> Result<Verdict> {
        let file = snapshot.open(node.clone(), Access::Whole);
        let read = file.read_all(|bytes| {
            self.monitor.advance(0, bytes.len() as u64);
            checked.bytes += bytes.len() as u64;
            self.monitor.check_cancelled()
        });
        let verdict = match read {
            Ok(()) => Verdict::Intact,
            Err(error) if error.is_damage() => Verdict::Damaged(error),
            Err(error) => return Err(error),
        };
        if let Some(key) = storage_key(node) {
            self.verdicts.lock().insert(key, verdict.clone());
        }
        Ok(verdict)
    }

    /// Tells the monitor of damage at a path, under the snapshot's id.
    fn report(&self, snapshot: &Snapshot, path: &[u8], error: Error) {
        let id = snapshot.about().id.to_string();
        self.monitor.report(&join(id.as_bytes(), path), error);
    }
}

/// Chooses the files of one snapshot that are read.
struct Sample<'a> {
    share: f64,
    salt: &'a [u8; 32],
    /// Whether a file with content has been taken although it was not drawn.
    has_extra_file: bool,
}

impl Sample<'_> {
    fn takes(&mut self, file: &Node) -> bool {
        if self.share >= 1.0 || self.is_drawn(file) {
            return true;
        }
        // A sample is never empty: a check of nothing could not fail.
        if file.size > 0 && !self.has_extra_file {
            self.has_extra_file = true;
            return true;
        }
        false
    }

    fn is_drawn(&self, file: &Node) -> bool {
        // Files that share a frame are drawn together, since they are downloaded together.
        let drawn_by = match file.extents.iter().find_map(Extent::pointer) {
            Some(pointer) => {
                let Place { pack, offset } = pointer.frame.place();
                [&pack.0[..], &offset.to_le_bytes()].concat()
            }
            None => file.path(),
        };
        let hash = blake3::keyed_hash(self.salt, &drawn_by);
        let draw = u32::from_le_bytes(first_bytes(&hash));
        f64::from(draw) <= self.share * f64::from(u32::MAX)
    }
}

/// A key that two files share only if they are stored in the same places, so that one verdict
/// serves both. A file with nothing in a pack has none.
fn storage_key(entry: &Entry) -> Option<[u8; 16]> {
    if !entry
        .extents
        .iter()
        .any(|extent| extent.pointer().is_some())
    {
        return None;
    }
    let mut hasher = blake3::Hasher::new();
    hasher.update(&entry.sha1);
    for pointer in entry.pointers() {
        hasher.update(&pointer.frame.pack.name.0);
        hasher.update(&pointer.frame.offset.to_le_bytes());
        hasher.update(&pointer.id);
    }
    Some(first_bytes(&hasher.finalize()))
}

fn first_bytes<const N: usize>(hash: &blake3::Hash) -> [u8; N] {
    let (chunks, _) = hash.as_bytes().as_chunks();
    chunks[0]
}
