//! One round: copies what is live out of dirty packs, and gives every snapshot a new index under
//! its old id.
//!
//! The copies are stored first, then a snapshot's new pages, and last the manifest that points to
//! them. No pack is deleted here: the provider frees the old ones once no snapshot names them. So
//! after a crash each snapshot is whole, either as it was or as it was rewritten.

use std::collections::{BTreeSet, HashMap, HashSet};

use crate::base::error::Result;
use crate::base::monitor::Counter;
use crate::base::names::PackId;
use crate::base::parallel;
use crate::engine::archive::Archive;
use crate::engine::forget::Forgetting;
use crate::engine::forget::survey::{Survey, Surveyed};
use crate::engine::liveness::{LiveFrame, LivePack};
use crate::engine::rewriting::next_generation;
use crate::format::packed::chunk_writer::ChunkWriter;
use crate::format::packed::index_writer::IndexWriter;
use crate::format::packed::pack::SealedPack;
use crate::model::about::About;
use crate::model::entry::{Entry, Extent};
use crate::model::pointer::Pointer;
use crate::model::provider::{Begun, Class};

/// How many frames of a dirty pack are fetched together.
const PREFETCH_FRAMES: usize = 16;

/// Where the live chunks of the packs that a round has emptied now lie.
struct Moves<'a> {
    /// The dirty packs that no rewritten snapshot needs.
    emptied: HashSet<PackId>,
    /// The chunks that a clean pack had already.
    clean_copies: &'a HashMap<[u8; 32], Pointer>,
    /// All their other chunks, which this round has copied.
    new_copies: HashMap<[u8; 32], Pointer>,
}

impl Moves<'_> {
    /// The new place of a live chunk, or `None` if it stays where it is.
    fn new_place(&self, old: &Pointer) -> Option<&Pointer> {
        if !self.emptied.contains(&old.frame.pack.name) {
            return None;
        }
        match self.clean_copies.get(&old.id) {
            Some(copy) => Some(copy),
            None => Some(&self.new_copies[&old.id]),
        }
    }
}

/// Does as much of what `survey` found as the quota has room for.
pub(super) fn round(job: &Forgetting, archive: &Archive, survey: &Survey) -> Result<()> {
    let mut packed = Vec::new();
    for surveyed in &survey.snapshots {
        if surveyed.listed.layout().uses_packs() {
            packed.push(surveyed);
        } else if surveyed.affected {
            let about = scrubbed_next_generation(surveyed);
            let goes = |path: &[u8]| surveyed.to_erase.covers(path);
            job.rewriter()
                .replace_geogram(archive, &surveyed.listed, about, goes)?;
        }
    }
    if survey.dirty.is_empty() && !packed.iter().any(|surveyed| surveyed.affected) {
        return Ok(());
    }

    // The purge after the round removes this upload.
    let begun = job.rewriter().begin_scratch()?;
    let upload = |pack: &SealedPack| {
        let bytes = pack.bytes.clone();
        job.monitor.add(Counter::UploadedBytes, bytes.len() as u64);
        job.provider
            .put_pack(begun.snapshot_id, pack.name, Class::Index, bytes)
    };
    let chunks = ChunkWriter::new(&job.identity.keyring, &upload);
    let moves = empty_dirty_packs(job, archive, survey, room_for_copies(&begun), chunks)?;
    check_clean_copies(archive, survey)?;

    // The snapshots share the pages that they have in common.
    let mut pages = HashMap::new();
    for surveyed in packed {
        let index = IndexWriter::new(&job.identity.keyring, &mut pages, &upload);
        rewrite_packed(job, surveyed, index, &moves)?;
    }
    Ok(())
}

/// How many bytes a round may copy. Old and new packs lie side by side until the round ends, so
/// near the quota it takes only some of the dirty packs.
fn room_for_copies(begun: &Begun) -> u64 {
    match begun.available_bytes {
        Some(available) => available.saturating_add(begun.headroom_bytes) / 2,
        None => u64::MAX,
    }
}

/// Copies the live chunks out of the dirty packs that fit in `room`, and always out of the first.
fn empty_dirty_packs<'a>(
    job: &Forgetting,
    archive: &Archive,
    survey: &'a Survey,
    mut room: u64,
    mut chunks: ChunkWriter,
) -> Result<Moves<'a>> {
    let mut emptied = HashSet::new();
    for (name, live) in &survey.dirty {
        if live.frames.is_empty() {
            continue;
        }
        let bytes = live.sealed_bytes();
        if bytes > room && !emptied.is_empty() {
            continue;
        }
        room = room.saturating_sub(bytes);
        job.monitor.expect(0, bytes);
        copy_live_chunks(job, archive, survey, live, &mut chunks)?;
        emptied.insert(*name);
    }
    chunks.flush()?;
    Ok(Moves {
        emptied,
        clean_copies: &survey.clean_copies,
        new_copies: chunks.placed,
    })
}

/// Copies the live chunks of one pack, except for those that a clean pack has.
fn copy_live_chunks(
    job: &Forgetting,
    archive: &Archive,
    survey: &Survey,
    pack: &LivePack,
    chunks: &mut ChunkWriter,
) -> Result<()> {
    let fetcher = &archive.pages.fetcher;
    let frames: Vec<&LiveFrame> = pack.frames.values().collect();
    for group in frames.chunks(PREFETCH_FRAMES) {
        fetcher.prefetch(group.iter().map(|live| &live.frame));
        for live in group {
            for pointer in live.pointers() {
                if !survey.clean_copies.contains_key(&pointer.id) {
                    chunks.add(&fetcher.read(&pointer)?)?;
                }
            }
            job.monitor.advance(0, live.frame.sealed_len.into());
        }
    }
    Ok(())
}

/// Reads the clean copies, which verifies them. They must be sound before any snapshot is
/// rewritten, because the same chunks in the dirty packs are deleted on the strength of them.
fn check_clean_copies(archive: &Archive, survey: &Survey) -> Result<()> {
    let mut copies: Vec<&Pointer> = survey.clean_copies.values().collect();
    copies.sort_by_key(|pointer| pointer.frame.place());
    parallel::map(copies, |pointer| {
        archive.pages.fetcher.read(pointer)?;
        Ok(())
    })?;
    Ok(())
}

/// Replaces a format 2 snapshot by one that lacks the paths, and uses none of the emptied packs.
fn rewrite_packed(
    job: &Forgetting,
    surveyed: &Surveyed,
    mut index: IndexWriter,
    moves: &Moves,
) -> Result<()> {
    let snapshot = &surveyed.snapshot;
    let mut about = scrubbed_next_generation(surveyed);
    let lost_links = count_lost_links(surveyed)?;
    let mut packs = BTreeSet::new();
    for node in snapshot.entries_from(0) {
        let node = node?;
        if surveyed.to_erase.covers(&node.path()) {
            continue;
        }
        let mut entry = Entry {
            extents: snapshot.holes_and_chunks(&node)?,
            ..Entry::clone(&node)
        };
        for extent in &mut entry.extents {
            if let Extent::Chunk(pointer) = extent {
                if let Some(moved) = moves.new_place(pointer) {
                    *pointer = moved.clone();
                }
                packs.insert(pointer.frame.pack.name);
            }
        }
        // A link count that is too high would tell of the name that went.
        if let Some(lost) = lost_links.get(&entry.link_group) {
            entry.links = entry.links.saturating_sub(*lost).max(1);
            if entry.links == 1 {
                entry.link_group = 0;
            }
        }
        about.count(&entry);
        index.add(entry)?;
    }
    job.rewriter().replace_packed(&about, index, packs)
}

/// How many names each hard-linked file loses, by link group.
fn count_lost_links(surveyed: &Surveyed) -> Result<HashMap<u64, u32>> {
    let mut lost_links = HashMap::new();
    for node in surveyed.snapshot.entries_from(0) {
        let node = node?;
        if node.link_group != 0 && surveyed.to_erase.covers(&node.path()) {
            *lost_links.entry(node.link_group).or_default() += 1;
        }
    }
    Ok(lost_links)
}

/// What the rewritten snapshot says of itself, with its totals still to be counted.
fn scrubbed_next_generation(surveyed: &Surveyed) -> About {
    let mut about = next_generation(&surveyed.listed, surveyed.snapshot.about());
    surveyed.to_erase.scrub(&mut about);
    about
}
