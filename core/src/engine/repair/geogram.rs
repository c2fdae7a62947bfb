//! Checks a format 1 snapshot, and takes its lost files out once that is accepted.
//!
//! Its blobs have no parity and no hash that a provider could check, so each is read back. None can
//! be replaced, since a published snapshot takes no more blobs.

use std::collections::HashSet;
use std::sync::Arc;

use crate::base::error::Result;
use crate::base::text;
use crate::engine::archive::Archive;
use crate::engine::repair::Repair;
use crate::engine::repair::report::{Lack, LossKind};
use crate::engine::repair::rewrite::note_as_skipped;
use crate::engine::rewriting::next_generation;
use crate::format::snapshot::Snapshot;
use crate::format::snapshot::file::Access;
use crate::model::provider::Listed;

/// The files that do not read back.
pub(super) fn lost_files(repair: &Repair, snapshot: &Arc<Snapshot>) -> Result<Vec<Lack>> {
    let monitor = repair.monitor;
    monitor.expect(0, snapshot.about().total_bytes);
    let mut lacks = Vec::new();
    for node in snapshot.entries_from(0) {
        let node = node?;
        if !node.is_file() {
            continue;
        }
        let file = snapshot.open(node.clone(), Access::Whole);
        match file.read_all(|_| monitor.check_cancelled()) {
            Err(error) if error.is_damage() => {
                repair.check_is_real_loss(&error)?;
                lacks.push(Lack::of_file(LossKind::File, &node));
            }
            outcome => outcome?,
        }
        monitor.advance(1, node.size);
    }
    Ok(lacks)
}

/// Replaces the snapshot with one that does not have the files in `lacks`.
pub(super) fn cut(
    repair: &Repair,
    archive: &Archive,
    listed: &Listed,
    lacks: &[Lack],
) -> Result<()> {
    if repair.options.dry_run {
        return Ok(());
    }
    let mut about = next_generation(listed, archive.open(listed)?.about());
    note_as_skipped(&mut about, lacks);
    let lost: HashSet<&String> = lacks.iter().map(|lack| &lack.what).collect();
    let goes = |path: &[u8]| lost.contains(&text::escape(path));
    repair
        .rewriter()
        .replace_geogram(archive, listed, about, goes)
}
