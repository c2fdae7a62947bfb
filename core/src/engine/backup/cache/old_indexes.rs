//! The cached indexes as a repair uses them: each can give back the pages of the snapshot that it is
//! of.
//!
//! A backup replaces the cache file. If it has found that pages of the last snapshot are lost, the old
//! file is their only copy, and is set aside first.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use crate::base::error::{IoContext, Result};
use crate::engine::backup::cache::base_index::{BaseIndex, CACHE_FILE};
use crate::engine::backup::spool::Blocks;
use crate::format::packed::index_writer::{IndexWriter, Observer};
use crate::format::packed::pack::SealedPack;
use crate::keys::crypto::Keyring;

/// Starts the name of a file that is set aside. The number of the next snapshot follows.
const ASIDE_PREFIX: &str = "aside-";
const MAX_SET_ASIDE: usize = 4;

/// The files that have been set aside in a cache folder, the oldest first.
fn set_aside_in(folder: &Path) -> Vec<PathBuf> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        if entry
            .file_name()
            .to_string_lossy()
            .starts_with(ASIDE_PREFIX)
        {
            paths.push(entry.path());
        }
    }
    paths.sort();
    paths
}

/// Every index that a cache folder may have.
pub(crate) fn all(folder: &Path) -> Vec<PathBuf> {
    let mut paths = set_aside_in(folder);
    paths.push(folder.join(CACHE_FILE));
    paths
}

/// Keeps the cache file for a repair. Like all caching, it may fail.
pub(super) fn set_aside(folder: &Path, next_sequence: u64) {
    for old in set_aside_in(folder).iter().rev().skip(MAX_SET_ASIDE - 1) {
        let _ = fs::remove_file(old);
    }
    let path = folder.join(format!("{ASIDE_PREFIX}{next_sequence:020}"));
    let _ = fs::copy(folder.join(CACHE_FILE), path);
}

/// Removes what was set aside, once nothing is damaged any more.
pub(crate) fn discard_set_aside(folder: &Path) {
    for path in set_aside_in(folder) {
        let _ = fs::remove_file(path);
    }
}

/// Encodes a cached index once more, and shows each page to `observer`. They are the very pages that
/// its backup stored. It fails where the file is missing or damaged.
pub(crate) fn replay_pages(keyring: &Keyring, path: &Path, observer: Observer) -> Result<()> {
    let file = File::open(path).at("read", path)?;
    let base = BaseIndex::load(Blocks::new(keyring, file, path))?;
    let pages = base.trailer.pages.into_iter();
    let mut stored = pages.map(|page| (page.id, page)).collect();
    let discard = |_: &SealedPack| Ok(());
    let mut show = |id: &[u8; 32], page: &[u8]| observer(id, page);
    let mut index = IndexWriter::new(keyring, &mut stored, &discard).observed_by(&mut show);
    for record in base.entries.records() {
        index.add(record?.entry)?;
    }
    index.finish()?;
    Ok(())
}
