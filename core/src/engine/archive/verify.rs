//! Reads stored data back and checks it, all of it or a sample.

use std::collections::HashMap;

use parking_lot::Mutex;

use crate::base::error::{Error, Result};
use crate::base::monitor::Counter;
use crate::base::names::SnapshotId;
use crate::base::parallel;
use crate::engine::archive::Archive;
use crate::format::snapshot::file::Access;
use crate::format::snapshot::{Node, Snapshot};
use crate::keys::crypto;
use crate::model::entry::Entry;
use crate::model::provider::Listed;

const BATCH_BYTES: u64 = 4 << 20;

#[derive(Debug, Default, serde::Serialize)]
#[non_exhaustive]
pub struct Verified {
    pub files: u64,
    pub bytes: u64,
    /// The snapshots in which something failed. The monitor has the paths, each under its snapshot's id.
    pub damaged_snapshots: Vec<SnapshotId>,
}

/// The same for two files only if they are stored in the same places, so that one verdict serves both.
fn storage_key(entry: &Entry) -> Option<[u8; 16]> {
    let mut hash = blake3::Hasher::new();
    hash.update(&entry.sha1);
    for pointer in entry.extents.iter().filter_map(|extent| extent.pointer()) {
        hash.update(&pointer.frame.pack.name.0)
            .update(&pointer.frame.offset.to_le_bytes())
            .update(&pointer.id);
    }
    entry
        .extents
        .iter()
        .any(|extent| extent.pointer().is_some())
        .then(|| hash.finalize().as_bytes().as_chunks().0[0])
}

impl Archive {
    /// Checks the whole index of each snapshot, and the given share of its files (0 to 1). Packs found damaged are
    /// reported to the provider, so that the next backup replaces their data.
    pub fn verify(&self, list: &[Listed], share: f64) -> Result<Verified> {
        let (verdicts, mut verified) = (Mutex::default(), Verified::default());
        let salt = crypto::random();
        self.monitor.expect(
            0,
            list.first()
                .map_or(0, |listed| (listed.total_bytes as f64 * share) as u64),
        );
        for listed in list {
            let (id, before) = (listed.snapshot_id, self.monitor.get(Counter::Problems));
            let checked = self.open(listed).and_then(|snapshot| {
                self.verify_files(&snapshot, share, &salt, &verdicts, &mut verified)
            });
            match checked {
                Err(error) if error.is_damage() => {
                    self.monitor.report(id.to_string().as_bytes(), error)
                }
                other => other?,
            }
            if self.monitor.get(Counter::Problems) > before {
                verified.damaged_snapshots.push(id);
            }
        }
        let damaged = self.pages.damaged_packs();
        if let Some(provider) = self
            .extras
            .provider
            .as_ref()
            .filter(|_| !damaged.is_empty())
            && let Err(error) = provider.report_damage(&damaged)
        {
            tracing::warn!(
                "the provider could not be told of the damage, so the next backup may not heal it: {error}"
            );
        }
        Ok(verified)
    }

    fn verify_files(
        &self,
        snapshot: &std::sync::Arc<Snapshot>,
        share: f64,
        salt: &[u8; 32],
        verdicts: &Mutex<HashMap<[u8; 16], Option<Error>>>,
        verified: &mut Verified,
    ) -> Result<()> {
        let id = snapshot.about().id.to_string();
        let report = |path: &[u8], error| {
            self.monitor
                .report(&crate::model::entry::join(id.as_bytes(), path), error)
        };
        let mut none_yet = true;
        let mut sampled = |node: &Node| {
            // Files that share a frame are drawn together, since they are downloaded together.
            let place = node
                .extents
                .iter()
                .find_map(|extent| extent.pointer())
                .map(|pointer| pointer.frame.place());
            let lot = place.map_or_else(
                || node.path(),
                |(pack, offset)| [&pack.0[..], &offset.to_le_bytes()].concat(),
            );
            let draw =
                u32::from_le_bytes(blake3::keyed_hash(salt, &lot).as_bytes().as_chunks().0[0]);
            // A sample is never empty: a check of nothing could not fail.
            f64::from(draw) <= share * f64::from(u32::MAX)
                || (node.size > 0 && std::mem::take(&mut none_yet))
        };
        let files = snapshot.entries_from(0).filter_map(|node| match node {
            Ok(node) => (node.is_file() && (share >= 1.0 || sampled(&node))).then_some(Ok(node)),
            Err(error) if error.is_damage() => {
                report(b"", error);
                None
            }
            Err(error) => Some(Err(error)),
        });
        let check = |batch: Vec<Node>| {
            let verdict = |node: &Node| verdicts.lock().get(&storage_key(node)?).cloned();
            snapshot.prefetch(
                &batch
                    .iter()
                    .filter(|node| verdict(node).is_none())
                    .cloned()
                    .collect::<Vec<_>>(),
            );
            let mut bytes_read = 0;
            for node in &batch {
                self.monitor.check_cancelled()?;
                let failure = match verdict(node) {
                    Some(earlier) => earlier,
                    None => {
                        let read = snapshot
                            .open(node.clone(), Access::Whole)
                            .read_all(|bytes| {
                                self.monitor.advance(0, bytes.len() as u64);
                                bytes_read += bytes.len() as u64;
                                self.monitor.check_cancelled()
                            });
                        let failure = read
                            .err()
                            .map(|error| {
                                if error.is_damage() {
                                    Ok(error)
                                } else {
                                    Err(error)
                                }
                            })
                            .transpose()?;
                        verdicts
                            .lock()
                            .extend(storage_key(node).map(|key| (key, failure.clone())));
                        failure
                    }
                };
                failure
                    .into_iter()
                    .for_each(|error| report(&node.path(), error));
            }
            self.monitor.advance(batch.len() as u64, 0);
            Ok((batch.len() as u64, bytes_read))
        };
        parallel::ordered(
            4,
            8,
            parallel::batches(files, BATCH_BYTES, |node| node.size.max(4096)),
            check,
            |(files, bytes)| {
                (verified.files, verified.bytes) = (verified.files + files, verified.bytes + bytes);
                Ok(())
            },
        )
    }
}
