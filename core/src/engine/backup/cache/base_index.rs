//! The index that a backup builds on. It comes from the cache file, or else from the provider.

use crate::base::error::{Result, if_sound};
use crate::engine::archive::Archive;
use crate::engine::backup::cache::trailer::Trailer;
use crate::engine::backup::spool::{Blocks, Spool, SpoolWriter, State};
use crate::engine::patched::{Item, Patched};
use crate::model::entry::Entry;
use crate::model::local::stamp::Stamp;
use crate::model::pointer::Pointer;
use crate::model::provider::Listed;

/// The file that holds the last index: its entries, then its [`Trailer`].
pub(super) const CACHE_FILE: &str = "files";

/// Where a [`BaseIndex`] was found.
#[derive(Clone, Copy)]
pub(super) enum FoundIn {
    /// The last backup of this source left it in the cache file.
    CacheFile,
    /// It was copied from a snapshot, which need not be one of this source.
    Snapshot,
}

/// The entries of an earlier backup, with the facts about them as a whole.
pub(super) struct BaseIndex {
    pub entries: Spool,
    pub trailer: Trailer,
    pub found_in: FoundIn,
}

impl BaseIndex {
    /// Opens a cache file. Only its trailer is checked now; its entries are as they are read.
    pub(super) fn load(file: Blocks) -> Result<Self> {
        let (entries, trailer) = Spool::reopen(file)?;
        Ok(Self {
            entries,
            trailer: Trailer::decode(&trailer)?,
            found_in: FoundIn::CacheFile,
        })
    }

    /// Copies a snapshot's index into a new spool, in place of a lost cache. It has no stamps, so
    /// every file is read again, but not sent again.
    pub(super) fn rebuild(
        archive: &Archive,
        listed: &Listed,
        new_spool: impl Fn() -> Result<SpoolWriter>,
    ) -> Result<Self> {
        let mut entries = new_spool()?;
        let trailer = match if_sound(copy_index(archive, listed, &mut entries))? {
            Some(trailer) => trailer,
            None => {
                entries = new_spool()?;
                copy_what_is_sound(archive, listed, &mut entries)?;
                // No page of a damaged index is built on.
                Trailer::default()
            }
        };
        archive.pages.clear();
        Ok(Self {
            entries: entries.finish()?,
            trailer,
            found_in: FoundIn::Snapshot,
        })
    }
}

/// The sound entries of a damaged index still save uploads, and are the only version of what cannot
/// be read from the folder.
fn copy_what_is_sound(archive: &Archive, listed: &Listed, entries: &mut SpoolWriter) -> Result<()> {
    let Some(snapshot) = if_sound(archive.open(listed))? else {
        return Ok(());
    };
    Patched::new(snapshot, &[])?.for_each(&mut |item| match item {
        Item::Entry(entry) => entries.push(State::Ready, &entry, Stamp::default()),
        Item::LostFile(_) | Item::LostNames(_) | Item::CutNames(..) => Ok(()),
    })
}

fn copy_index(archive: &Archive, listed: &Listed, entries: &mut SpoolWriter) -> Result<Trailer> {
    let snapshot = archive.open(listed)?;
    let root = archive.packed_manifest(listed)?.root()?;
    let mut trailer = Trailer::default();
    for node in snapshot.entries_from(0) {
        let node = node?;
        let mut entry = Entry::clone(&node);
        entry.extents = snapshot.holes_and_chunks(&entry)?;
        trailer.count_chunks_of(&entry);
        entries.push(State::Ready, &entry, Stamp::default())?;
    }

    let mut pages = Vec::new();
    let mut enter = |page: &Pointer| {
        pages.push(page.clone());
        true
    };
    archive
        .pages
        .visit(&root.pointer, root.entries, &mut enter, &mut |_| Ok(()))?;
    trailer.set_pages(pages);
    trailer.set_root(&root.pointer);
    Ok(trailer)
}
