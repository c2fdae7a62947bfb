//! Finds where the paths are, and which packs hold any byte that no snapshot would need without them.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
};

use crate::base::error::Result;
use crate::base::names::{BlobName, PackId, SourceTag};
use crate::base::text;
use crate::engine::archive::Archive;
use crate::engine::forget::{Doomed, Forgetting, Forgotten, within};
use crate::format::geogram;
use crate::format::packed::pack;
use crate::format::snapshot::Snapshot;
use crate::model::about::About;
use crate::model::entry::Extent;
use crate::model::layout::Layout;
use crate::model::pointer::{Frame, Pointer};
use crate::model::provider::{Listed, Manifests};

/// Enough to show that the content stays.
const MAX_NAMED_COPIES: usize = 20;

/// The live chunks of one frame: start, length and identity.
pub(super) type LiveFrame = (Frame, BTreeMap<u32, (u32, [u8; 32])>);

pub(super) fn pointers_in((frame, chunks): &LiveFrame) -> impl Iterator<Item = Pointer> {
    chunks.iter().map(|(&start, &(len, id))| Pointer {
        frame: frame.clone(),
        start,
        len,
        id,
    })
}

pub(super) struct Subject {
    pub listed: Listed,
    pub snapshot: Arc<Snapshot>,
    pub doomed: Doomed,
    /// Whether it holds or names any of the paths.
    pub affected: bool,
}

#[derive(Default)]
pub(super) struct Survey {
    pub subjects: Vec<Subject>,
    pub found: Forgotten,
    /// Each pack with dead bytes, and the file content that must be copied out of it, by offset.
    pub dirty: BTreeMap<PackId, BTreeMap<u32, LiveFrame>>,
    /// Those of its chunks that a clean pack has too, and that so need no copying.
    pub elsewhere: HashMap<[u8; 32], Pointer>,
}

/// What is still needed of each pack.
#[derive(Default)]
struct Liveness(HashMap<PackId, BTreeMap<u32, LiveFrame>>);

impl Liveness {
    fn note(&mut self, pointer: &Pointer) {
        let frames = self.0.entry(pointer.frame.pack.name).or_default();
        let (_, chunks) = frames
            .entry(pointer.frame.offset)
            .or_insert_with(|| (pointer.frame.clone(), BTreeMap::new()));
        chunks.insert(pointer.start, (pointer.len, pointer.id));
    }

    /// Takes out the packs that are larger than their wholly live frames account for, and those marked as
    /// damaged, whose live chunks may well be sound.
    fn take_dirty(
        &mut self,
        sizes: &BTreeMap<PackId, u64>,
    ) -> BTreeMap<PackId, BTreeMap<u32, LiveFrame>> {
        let mut dirty = BTreeMap::new();
        for (name, frames) in std::mem::take(&mut self.0) {
            let is_whole = |(frame, chunks): &LiveFrame| {
                chunks.values().map(|(len, _)| len).sum::<u32>() == frame.plain_len
            };
            let sealed_bytes = frames
                .values()
                .map(|(frame, _)| u64::from(frame.sealed_len))
                .sum();
            if !frames.values().all(is_whole)
                || sizes.get(&name) != Some(&pack::size_with(frames.len() as u64, sealed_bytes))
            {
                dirty.insert(name, frames);
            } else {
                self.0.insert(name, frames);
            }
        }
        dirty
    }
}

/// The blobs of a format 1 snapshot that `manifest` has no file for.
pub(super) fn unnamed_blobs(
    job: &Forgetting,
    listed: &Listed,
    manifest: &geogram::manifest::Manifest,
) -> Result<Vec<BlobName>> {
    let named: HashSet<&BlobName> = manifest
        .files
        .iter()
        .map(|file| &file.encrypted_name)
        .collect();
    Ok(job
        .provider
        .progress(listed.snapshot_id)?
        .files
        .into_keys()
        .filter(|name| !named.contains(name))
        .collect())
}

impl Survey {
    pub(super) fn is_clean(&self) -> bool {
        self.dirty.is_empty() && !self.subjects.iter().any(|subject| subject.affected)
    }

    /// A source may have moved, so a full path that lies in any of its folders counts for all its snapshots.
    fn place<'a>(
        &mut self,
        typed: &[Vec<u8>],
        snapshots: impl Iterator<Item = &'a About>,
    ) -> Result<HashMap<Option<SourceTag>, Doomed>> {
        let (folders, mut by_source): (HashSet<_>, HashMap<_, Doomed>) = (
            snapshots
                .map(|about| (about.source, &about.folder))
                .collect(),
            HashMap::new(),
        );
        for typed in typed {
            let mut placed = !typed.starts_with(b"/");
            for (source, folder) in &folders {
                let path = within(&text::unescape(folder), typed)?;
                placed |= path.is_some();
                by_source.entry(*source).or_default().0.extend(path);
            }
            self.found
                .outside
                .extend((!placed).then(|| text::escape(typed)));
        }
        Ok(by_source)
    }

    pub(super) fn take(job: &Forgetting, archive: &Archive) -> Result<Self> {
        let (mut survey, list) = (Self::default(), archive.published(Manifests::All)?);
        let source = job
            .source
            .map(|name| archive.choose_source(&list, Some(name)))
            .transpose()?;
        let (mut sha1s, mut chunks) = (HashSet::new(), HashSet::new());
        let snapshots = list
            .iter()
            .map(|listed| archive.open(listed))
            .collect::<Result<Vec<_>>>()?;
        let chosen = snapshots
            .iter()
            .map(|snapshot| snapshot.about())
            .filter(|about| source.is_none_or(|source| source == about.source));
        let by_source = survey.place(job.typed, chosen)?;
        for (listed, snapshot) in list.into_iter().zip(snapshots) {
            let about = snapshot.about();
            let doomed = by_source.get(&about.source).cloned().unwrap_or_default();
            let mut present = false;
            for top in doomed
                .0
                .iter()
                .filter_map(|path| snapshot.lookup(path).transpose())
            {
                let top = top?;
                present = true;
                survey
                    .found
                    .paths
                    .insert((about.folder.clone(), text::escape(&top.path())));
                for node in snapshot.walk(top)? {
                    let node = node?;
                    sha1s.extend((node.is_file() && node.size > 0).then_some(node.sha1));
                    chunks.extend(
                        snapshot
                            .unfolded(&node)?
                            .iter()
                            .filter_map(Extent::pointer)
                            .map(|pointer| pointer.id),
                    );
                }
            }
            survey.found.snapshots.extend(present.then_some(about.id));
            // An upload that was resumed may have left a blob that its manifest does not name.
            let has_strays = || -> Result<bool> {
                let (manifest, _) = geogram::manifest::Manifest::open(
                    &job.identity.keyring,
                    listed.snapshot_id,
                    &archive.sealed_manifest(&listed)?,
                )?;
                Ok(!unnamed_blobs(job, &listed, &manifest)?.is_empty())
            };
            let affected = doomed.scrub(&mut about.clone())
                || present
                || (listed.layout() == Layout::Geogram && has_strays()?);
            survey.subjects.push(Subject {
                listed,
                snapshot,
                doomed,
                affected,
            });
        }

        let (mut content, mut pages, mut seen_pages) =
            (Liveness::default(), Liveness::default(), HashSet::new());
        for Subject {
            listed,
            snapshot,
            doomed,
            ..
        } in &survey.subjects
        {
            for node in snapshot.entries_from(0) {
                let node = node?;
                job.monitor.check_cancelled()?;
                if !node.is_file() || doomed.holds(&node.path()) {
                    continue;
                }
                let extents = snapshot.unfolded(&node)?;
                let pointers = || extents.iter().filter_map(Extent::pointer);
                pointers().for_each(|pointer| content.note(pointer));
                let is_copy = sha1s.contains(&node.sha1)
                    || pointers().any(|pointer| chunks.contains(&pointer.id));
                if is_copy && survey.found.same_content.len() < MAX_NAMED_COPIES {
                    survey.found.same_content.insert(text::escape(&node.path()));
                }
            }
            if listed.layout().uses_packs() {
                let root = archive.packed_manifest(listed)?.root()?;
                let mut enter = |page: &Pointer| {
                    pages.note(page);
                    seen_pages.insert(page.frame.place())
                };
                archive
                    .pages
                    .visit(&root.pointer, root.entries, &mut enter, &mut |_| Ok(()))?;
            }
        }
        let sizes = job.provider.packs()?;
        survey.dirty = content.take_dirty(&sizes);
        let wanted: HashSet<_> = survey
            .dirty
            .values()
            .flat_map(BTreeMap::values)
            .flat_map(pointers_in)
            .map(|pointer| pointer.id)
            .collect();
        let clean = content
            .0
            .values()
            .flat_map(BTreeMap::values)
            .flat_map(pointers_in);
        survey.elsewhere = clean
            .filter(|pointer| wanted.contains(&pointer.id))
            .map(|pointer| (pointer.id, pointer))
            .collect();
        // Pages are never copied: every round writes all indexes afresh.
        survey.dirty.extend(
            pages
                .take_dirty(&sizes)
                .into_keys()
                .map(|name| (name, BTreeMap::new())),
        );
        Ok(survey)
    }
}
