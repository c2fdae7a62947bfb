//! The third pass: joins the unchanged and the newly read entries into the index, and into the
//! next cache.

use std::collections::HashMap;

use crate::base::error::{Error, Result};
use crate::base::names::PackId;
use crate::engine::archive::Archive;
use crate::engine::backup::Job;
use crate::engine::backup::cache::Cache;
use crate::engine::backup::cache::trailer::Trailer;
use crate::engine::backup::packer::Packer;
use crate::engine::backup::salvage::Salvage;
use crate::engine::backup::scan::Scan;
use crate::engine::backup::silent::is_silent_change;
use crate::engine::backup::spool::{Record, Spool, State};
use crate::format::packed::index_writer::IndexWriter;
use crate::format::packed::manifest::Root;
use crate::format::packed::pack::SealedPack;
use crate::model::about::About;
use crate::model::entry::Entry;
use crate::model::local::stamp::Stamp;
use crate::model::provider::Class;

/// An index whose pages the provider has, and which waits for its manifest.
pub(super) struct Index {
    pub root: Root,
    /// Every pack that the snapshot needs, sorted.
    pub packs: Vec<PackId>,
    /// How many of its files were carried forward unread.
    pub stale_files: u64,
    /// The files whose content has changed under an unchanged stamp.
    pub silently_changed: Vec<Vec<u8>>,
}

/// Uploads the index, replaces the cache, and fills in the totals of `about`. `outcomes` is what
/// the second pass made of the files to read.
pub(super) fn write(
    job: &Job,
    archive: &Archive,
    cache: &Cache,
    scan: &Scan,
    outcomes: &Spool,
    packer: &Packer,
    about: &mut About,
) -> Result<Index> {
    let old_pages = cache.pages.iter().map(|page| (page.id, page.clone()));
    let mut stored_pages = old_pages.collect();
    let upload = |pack: &SealedPack| packer.upload(pack, Class::Index);
    let mut index = IndexWriter::new(&job.identity.keyring, &mut stored_pages, &upload);
    let mut next_cache = cache.start_next()?;
    let mut trailer = Trailer::default();
    let mut salvage = Salvage::default();
    if scan.totals.has_damaged_versions {
        let records = versions(scan, outcomes, packer);
        salvage = Salvage::copy(job, archive, cache, packer, records)?;
    }
    let mut stale_files = 0;
    let mut silently_changed = Vec::new();
    for record in versions(scan, outcomes, packer) {
        let record = record?;
        let mut entry = record.entry;
        if entry.stale && !salvage.redirect(cache, &mut entry) {
            let cause = "it cannot be read here, and its last saved version is lost";
            job.monitor.report(&entry.path(), Error::corrupt(cause));
            continue;
        }
        if !entry.is_folder() {
            set_link_count(&mut entry, &scan.totals.links);
            about.count(&entry);
            stale_files += u64::from(entry.stale);
        } else if entry.name.is_empty() {
            about.root_access = (entry.mode, entry.uid, entry.gid);
        }
        if record.state == State::SilentlyChanged {
            silently_changed.push(entry.path());
        }
        trailer.count_chunks_of(&entry);
        next_cache
            .entries
            .push(record.state, &entry, record.stamp)?;
        index.add(entry)?;
    }
    let (root, pages) = index.finish()?;
    trailer.set_pages(pages);
    trailer.set_root(&root.pointer);
    // The cache is saved before the commit: should that fail, the next attempt need not read these
    // files again. That is safe, because each use of the cache is checked against the provider's
    // packs, and it stands for a snapshot only if that snapshot has the same root.
    cache.replace(next_cache, &mut trailer)?;

    let mut packs: Vec<PackId> = trailer.live_bytes.into_keys().collect();
    packs.sort();
    Ok(Index {
        root,
        packs,
        stale_files,
        silently_changed,
    })
}

/// The version of each entry that goes into the snapshot, in order.
pub(super) fn versions(
    scan: &Scan,
    outcomes: &Spool,
    packer: &Packer,
) -> impl Iterator<Item = Result<Record>> {
    let mut outcomes = outcomes.records();
    let mut choose = move |record: Result<Record>| {
        let record = record?;
        if record.state.is_final() {
            return Ok(Some(record));
        }
        let outcome = outcomes.next().transpose()?;
        Ok(choose_version(record, outcome, packer))
    };
    let records = scan.entries.records();
    records.filter_map(move |record| choose(record).transpose())
}

/// What goes into the snapshot for a file that had to be read: the new version if all of it
/// reached the provider, else the old one marked as stale, else nothing.
fn choose_version(placeholder: Record, outcome: Option<Record>, packer: &Packer) -> Option<Record> {
    if let Some(mut read) = outcome
        && read.state == State::Ready
    {
        let is_stored = packer.resolve(&mut read.entry);
        if is_stored {
            if is_silent_change(&placeholder, &read) {
                read.state = State::SilentlyChanged;
            }
            return Some(read);
        }
    }
    if placeholder.state == State::New {
        return None;
    }
    Some(Record {
        state: State::Ready,
        entry: Entry {
            stale: true,
            ..placeholder.entry
        },
        stamp: Stamp::default(),
    })
}

/// Counts only a file's names inside the folder, since the snapshot has no others.
fn set_link_count(entry: &mut Entry, links_by_group: &HashMap<u64, u32>) {
    entry.links = links_by_group.get(&entry.link_group).copied().unwrap_or(1);
    if entry.links <= 1 {
        entry.link_group = 0;
    }
}
