//! One round: copies what is live out of dirty packs, and gives every snapshot a new index under its old id.

use std::collections::{BTreeSet, HashMap, HashSet};

use crate::base::error::{Code, Result};
use crate::base::monitor::Counter;
use crate::base::names::{BlobName, PackId, SourceTag};
use crate::engine::archive::Archive;
use crate::engine::forget::Forgetting;
use crate::engine::forget::survey::{Subject, Survey, pointers_in, unnamed_blobs};
use crate::format::geogram;
use crate::format::packed::chunk_writer::ChunkWriter;
use crate::format::packed::index_writer::IndexWriter;
use crate::format::packed::manifest::Manifest;
use crate::format::packed::pack::SealedPack;
use crate::model::about::About;
use crate::model::entry::{Entry, Extent};
use crate::model::layout::Layout;
use crate::model::pointer::Pointer;
use crate::model::provider::{Begin, Class, Commit, Committed, Outcome};

/// Packs go to an upload. This one is never committed, and the purge after the round removes it.
const SCRATCH_SOURCE: SourceTag = SourceTag([0xff; 16]);

pub(super) fn round(job: &Forgetting, archive: &Archive, survey: &Survey) -> Result<()> {
    let (packed, flat): (Vec<&Subject>, Vec<&Subject>) = survey
        .subjects
        .iter()
        .partition(|subject| subject.listed.layout().uses_packs());
    flat.iter()
        .filter(|subject| subject.affected)
        .try_for_each(|subject| rewrite_flat(job, archive, subject))?;
    if survey.dirty.is_empty() && !packed.iter().any(|subject| subject.affected) {
        return Ok(());
    }
    let begun = job.provider.begin(&Begin {
        format: Layout::Packed,
        source: Some(SCRATCH_SOURCE),
        wanted: None,
        total_files: 0,
        total_bytes: 0,
    })?;
    let upload = |pack: &SealedPack| {
        job.monitor
            .add(Counter::UploadedBytes, pack.bytes.len() as u64);
        job.provider.put_pack(
            begun.snapshot_id,
            pack.name,
            Class::Index,
            pack.bytes.clone(),
        )
    };

    // Old and new packs lie side by side until the round ends, so near the quota a round takes only some.
    let mut room = begun.available_bytes.map_or(u64::MAX, |bytes| {
        bytes.saturating_add(begun.headroom_bytes) / 2
    });
    let (mut chunks, mut emptied) = (
        ChunkWriter::new(&job.identity.keyring, &upload),
        HashSet::new(),
    );
    for (name, frames) in survey.dirty.iter().filter(|(_, frames)| !frames.is_empty()) {
        let bytes: u64 = frames
            .values()
            .map(|(frame, _)| u64::from(frame.sealed_len))
            .sum();
        if bytes > room && !emptied.is_empty() {
            continue;
        }
        room = room.saturating_sub(bytes);
        job.monitor.expect(0, bytes);
        let frames: Vec<_> = frames.values().collect();
        for some in frames.chunks(16) {
            archive
                .pages
                .fetcher
                .prefetch(some.iter().map(|(frame, _)| frame));
            for live in some {
                for pointer in
                    pointers_in(live).filter(|pointer| !survey.elsewhere.contains_key(&pointer.id))
                {
                    chunks.add(&archive.pages.fetcher.read(&pointer)?)?;
                }
                job.monitor.advance(0, live.0.sealed_len.into());
            }
        }
        emptied.insert(*name);
    }
    chunks.flush()?;
    // A copy is about to go on the strength of these, so they must be sound.
    let mut twins: Vec<&Pointer> = survey.elsewhere.values().collect();
    twins.sort_by_key(|pointer| pointer.frame.place());
    crate::base::parallel::map(twins, |pointer| {
        archive.pages.fetcher.read(pointer).map(drop)
    })?;

    let new_place = |id| {
        survey
            .elsewhere
            .get(&id)
            .unwrap_or_else(|| &chunks.placed[&id])
            .clone()
    };
    let moved = |pointer: &Pointer| {
        emptied
            .contains(&pointer.frame.pack.name)
            .then(|| new_place(pointer.id))
    };
    let mut pages = HashMap::new();
    for subject in packed {
        let index = IndexWriter::new(&job.identity.keyring, &mut pages, &upload);
        rewrite_packed(job, subject, index, &moved)?;
    }
    Ok(())
}

fn rewrite_packed(
    job: &Forgetting,
    subject: &Subject,
    mut index: IndexWriter,
    moved: &dyn Fn(&Pointer) -> Option<Pointer>,
) -> Result<()> {
    let Subject {
        listed,
        snapshot,
        doomed,
        ..
    } = subject;
    let mut about = About {
        generation: listed.generation + 1,
        total_files: 0,
        total_bytes: 0,
        ..snapshot.about().clone()
    };
    doomed.scrub(&mut about);
    // A link count that is too high would tell of the name that went.
    let mut lost_links = HashMap::<u64, u32>::new();
    for node in snapshot.entries_from(0) {
        let node = node?;
        if node.link_group != 0 && doomed.holds(&node.path()) {
            *lost_links.entry(node.link_group).or_default() += 1;
        }
    }

    let mut packs = BTreeSet::new();
    for node in snapshot.entries_from(0) {
        let node = node?;
        if doomed.holds(&node.path()) {
            continue;
        }
        let mut entry = Entry {
            extents: snapshot.unfolded(&node)?,
            ..Entry::clone(&node)
        };
        for extent in &mut entry.extents {
            if let Extent::Chunk(pointer) = extent {
                moved(pointer).into_iter().for_each(|new| *pointer = new);
                packs.insert(pointer.frame.pack.name);
            }
        }
        if let Some(lost) = lost_links.get(&entry.link_group) {
            entry.links = entry.links.saturating_sub(*lost).max(1);
            entry.link_group = if entry.links > 1 { entry.link_group } else { 0 };
        }
        about.count(&entry);
        index.add(entry)?;
    }
    let (root, pages) = index.finish()?;
    packs.extend(pages.iter().map(|page| page.frame.pack.name));
    let manifest =
        Manifest::new(about.clone(), &root).seal(&Manifest::cipher(&job.identity.keyring))?;
    commit(
        job,
        &about,
        manifest,
        packs.into_iter().collect(),
        Vec::new(),
    )
}

/// Format 1 has a blob for each file, so only the manifest is rewritten.
fn rewrite_flat(
    job: &Forgetting,
    archive: &Archive,
    Subject {
        listed,
        snapshot,
        doomed,
        ..
    }: &Subject,
) -> Result<()> {
    let keyring = &job.identity.keyring;
    let (mut manifest, dialect) = geogram::manifest::Manifest::open(
        keyring,
        listed.snapshot_id,
        &archive.sealed_manifest(listed)?,
    )?;
    let windows = manifest.uses_backslashes();
    manifest
        .files
        .retain(|file| !doomed.holds(file.portable_path(windows).as_bytes()));
    let mut about = About {
        generation: listed.generation + 1,
        ..snapshot.about().clone()
    };
    (about.total_files, about.total_bytes) = (
        manifest.files.len() as u64,
        manifest.files.iter().map(|file| file.size).sum(),
    );
    doomed.scrub(&mut about);
    manifest.lookback = manifest.lookback.map(|_| about.clone());

    let unneeded = unnamed_blobs(job, listed, &manifest)?;
    commit(
        job,
        &about,
        manifest.seal(keyring, dialect)?,
        Vec::new(),
        unneeded,
    )
}

fn commit(
    job: &Forgetting,
    about: &About,
    manifest: Vec<u8>,
    packs: Vec<PackId>,
    remove_blobs: Vec<BlobName>,
) -> Result<()> {
    let outcome = Outcome {
        remove_blobs,
        ..Outcome::of(about, Some(about.generation))
    };
    match job.provider.commit(&Commit {
        id: about.id,
        outcome,
        manifest,
        packs,
    })? {
        Committed::Done(_) => Ok(()),
        Committed::Missing(_) => Code::Conflict.fail("packs were freed meanwhile; run this again"),
    }
}
