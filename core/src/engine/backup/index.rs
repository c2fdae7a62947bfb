//! The third pass: joins unchanged and newly read entries into the index, and into the next cache.

use crate::base::error::Result;
use crate::base::names::PackId;
use crate::engine::backup::Job;
use crate::engine::backup::cache::{Cache, Trailer};
use crate::engine::backup::packer::Shipper;
use crate::engine::backup::scan::Scan;
use crate::engine::backup::spool::{Record, Spool, State};
use crate::format::packed::index_writer::IndexWriter;
use crate::format::packed::manifest::Root;
use crate::model::about::About;
use crate::model::entry::Entry;
use crate::model::local::Stamp;
use crate::model::provider::Class;

pub(super) struct Index {
    pub root: Root,
    /// Every pack that the snapshot needs.
    pub packs: Vec<PackId>,
    /// How many of its files were carried forward unread.
    pub stale_files: u64,
}

/// What goes into the snapshot for a file that had to be read.
fn settle(placeholder: Record, mut outcome: Option<Record>, shipper: &Shipper) -> Option<Record> {
    let stored = outcome
        .as_mut()
        .is_some_and(|read| read.state == State::Ready && shipper.resolve(&mut read.entry));
    match outcome {
        Some(read) if stored => Some(read),
        _ if placeholder.state == State::New => None,
        _ => Some(Record {
            state: State::Ready,
            entry: Entry {
                stale: true,
                ..placeholder.entry
            },
            stamp: Stamp::default(),
        }),
    }
}

/// Also fills in the totals of `about`.
pub(super) fn write(
    job: &Job,
    cache: &Cache,
    scan: &Scan,
    read: Spool,
    shipper: &Shipper,
    about: &mut About,
) -> Result<Index> {
    let mut stored = cache
        .pages
        .iter()
        .map(|page| (page.id, page.clone()))
        .collect();
    let upload = |pack: &_| shipper.ship(pack, Class::Index);
    let mut index = IndexWriter::new(&job.identity.keyring, &mut stored, &upload);
    let ((file, mut next_cache), mut trailer, mut outcomes) =
        (cache.start_next()?, Trailer::default(), read.records());
    let mut stale_files = 0;
    for record in scan.entries.records() {
        let record = match record? {
            ready if ready.state == State::Ready => Some(ready),
            placeholder => settle(placeholder, outcomes.next().transpose()?, shipper),
        };
        let Some(Record {
            mut entry, stamp, ..
        }) = record
        else {
            continue;
        };
        if !entry.is_folder() {
            // Names outside the folder do not count: the snapshot has only these.
            entry.links = scan.links.get(&entry.link_group).copied().unwrap_or(1);
            entry.link_group = if entry.links > 1 { entry.link_group } else { 0 };
            about.count(&entry);
            stale_files += u64::from(entry.stale);
        } else if entry.name.is_empty() {
            about.root_access = (entry.mode, entry.uid, entry.gid);
        }
        entry
            .extents
            .iter()
            .filter_map(|extent| extent.pointer())
            .for_each(|pointer| trailer.count(pointer));
        next_cache.push(State::Ready, &entry, stamp)?;
        index.add(entry)?;
    }
    let (root, pages) = index.finish()?;
    pages.iter().for_each(|page| trailer.count(page));
    trailer.set_root(&root.pointer);
    trailer.pages = pages;
    // Saved before the commit: should that fail, the next attempt need not read these files again.
    cache.replace(file, &next_cache.finish()?, &mut trailer);
    let mut packs: Vec<PackId> = trailer.live_bytes.into_keys().collect();
    packs.sort();
    Ok(Index {
        root,
        packs,
        stale_files,
    })
}
