//! Finds where the paths are, and which packs hold any byte that no snapshot would need without
//! them. It changes nothing.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
};

use crate::base::error::Result;
use crate::base::names::{PackId, SourceTag};
use crate::base::text;
use crate::engine::archive::Archive;
use crate::engine::forget::{Forgetting, Forgotten, PathsToErase, path_in_snapshot};
use crate::engine::liveness::{LivePack, Liveness};
use crate::format::geogram::manifest::Manifest;
use crate::format::snapshot::Snapshot;
use crate::model::about::About;
use crate::model::entry::Extent;
use crate::model::layout::Layout;
use crate::model::pointer::Pointer;
use crate::model::provider::{Listed, Manifests};

/// How many other paths with the same content are named: enough to show that the content stays.
const MAX_NAMED_COPIES: usize = 20;

/// One snapshot at the provider, with what is to be erased from it.
pub(super) struct Surveyed {
    pub listed: Listed,
    pub snapshot: Arc<Snapshot>,
    pub to_erase: PathsToErase,
    /// Whether it holds or names any of the paths, or has blobs that belong to no file.
    pub affected: bool,
}

/// What is left to do at a provider, as found from what is stored there.
#[derive(Default)]
pub(super) struct Survey {
    /// Every snapshot, affected or not, since any of them may use a dirty pack.
    pub snapshots: Vec<Surveyed>,
    /// The report for the user.
    pub found: Forgotten,
    /// Each pack with dead bytes, and the file content that must be copied out of it.
    pub dirty: BTreeMap<PackId, LivePack>,
    /// The chunks of that content which a clean pack has too, and which so need no copying.
    pub clean_copies: HashMap<[u8; 32], Pointer>,
}

/// The content of the files to erase, by which copies at other paths are recognised.
#[derive(Default)]
struct ErasedContent {
    sha1s: HashSet<[u8; 20]>,
    chunk_ids: HashSet<[u8; 32]>,
}

impl ErasedContent {
    /// Whether a file with this SHA-1 and these extents has all or part of the same content.
    fn is_shared_with(&self, sha1: &[u8; 20], extents: &[Extent]) -> bool {
        let mut pointers = extents.iter().filter_map(Extent::pointer);
        self.sha1s.contains(sha1) || pointers.any(|pointer| self.chunk_ids.contains(&pointer.id))
    }
}

impl Survey {
    /// Reads the index of every snapshot, and the list of packs.
    pub(super) fn take(job: &Forgetting, archive: &Archive) -> Result<Self> {
        let list = archive.published(Manifests::All)?;
        let only_source = match job.source {
            Some(name) => Some(archive.choose_source(&list, Some(name))?),
            None => None,
        };
        let snapshots = list
            .iter()
            .map(|listed| archive.open(listed))
            .collect::<Result<Vec<_>>>()?;
        let chosen = snapshots
            .iter()
            .map(|snapshot| snapshot.about())
            .filter(|about| only_source.is_none_or(|source| source == about.source));

        let mut survey = Self::default();
        let by_source = survey.assign_to_sources(job.typed_paths, chosen)?;
        let mut erased = ErasedContent::default();
        for (listed, snapshot) in list.into_iter().zip(snapshots) {
            let about = snapshot.about();
            let to_erase = by_source.get(&about.source).cloned().unwrap_or_default();
            let holds_any = survey.find_paths(&snapshot, &to_erase, &mut erased)?;
            let affected = holds_any
                || to_erase.are_named_in(about)
                || has_unnamed_blobs(job, archive, &listed)?;
            survey.snapshots.push(Surveyed {
                listed,
                snapshot,
                to_erase,
                affected,
            });
        }
        survey.find_dirty_packs(job, archive, &erased)?;
        Ok(survey)
    }

    /// Whether nothing is left to do.
    pub(super) fn is_clean(&self) -> bool {
        self.dirty.is_empty() && !self.snapshots.iter().any(|surveyed| surveyed.affected)
    }

    /// Works out what the typed paths mean for each source, and reports the full paths that lie in
    /// none. A source may have moved, so a full path that lies in any of its folders counts for all
    /// its snapshots.
    fn assign_to_sources<'a>(
        &mut self,
        typed_paths: &[Vec<u8>],
        snapshots: impl Iterator<Item = &'a About>,
    ) -> Result<HashMap<Option<SourceTag>, PathsToErase>> {
        let folders: HashSet<_> = snapshots
            .map(|about| (about.source, &about.folder))
            .collect();
        let mut by_source: HashMap<_, PathsToErase> = HashMap::new();
        for typed in typed_paths {
            let mut in_some_folder = false;
            for (source, folder) in &folders {
                if let Some(path) = path_in_snapshot(&text::unescape(folder), typed)? {
                    in_some_folder = true;
                    by_source.entry(*source).or_default().tops.push(path);
                }
            }
            if typed.starts_with(b"/") && !in_some_folder {
                self.found.outside.push(text::escape(typed));
            }
        }
        Ok(by_source)
    }

    /// Reports the paths that `snapshot` holds, and adds their content to `erased`. Returns whether
    /// it holds any.
    fn find_paths(
        &mut self,
        snapshot: &Snapshot,
        to_erase: &PathsToErase,
        erased: &mut ErasedContent,
    ) -> Result<bool> {
        let about = snapshot.about();
        let mut holds_any = false;
        for path in &to_erase.tops {
            let Some(top) = snapshot.lookup(path)? else {
                continue;
            };
            holds_any = true;
            let escaped = text::escape(&top.path());
            self.found.paths.insert((about.folder.clone(), escaped));
            for node in snapshot.walk(top)? {
                let node = node?;
                if node.is_file() && node.size > 0 {
                    erased.sha1s.insert(node.sha1);
                }
                let extents = snapshot.holes_and_chunks(&node)?;
                for pointer in extents.iter().filter_map(Extent::pointer) {
                    erased.chunk_ids.insert(pointer.id);
                }
            }
        }
        if holds_any {
            self.found.snapshots.push(about.id);
        }
        Ok(holds_any)
    }

    /// Fills in `dirty` and `clean_copies`, and reports the other paths with the erased content.
    fn find_dirty_packs(
        &mut self,
        job: &Forgetting,
        archive: &Archive,
        erased: &ErasedContent,
    ) -> Result<()> {
        let mut content = Liveness::default();
        let mut pages = Liveness::default();
        let mut seen_pages = HashSet::new();
        for surveyed in &self.snapshots {
            note_kept_files(job, surveyed, erased, &mut content, &mut self.found)?;
            if surveyed.listed.layout().uses_packs() {
                let root = archive.packed_manifest(&surveyed.listed)?.root()?;
                // Snapshots share pages, and what lies below a page is visited only once.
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
        self.dirty = content.take_dirty(&sizes);
        let in_dirty_packs = self.dirty.values().flat_map(LivePack::pointers);
        let wanted: HashSet<_> = in_dirty_packs.map(|pointer| pointer.id).collect();
        self.clean_copies = content
            .pointers()
            .filter(|pointer| wanted.contains(&pointer.id))
            .map(|pointer| (pointer.id, pointer))
            .collect();
        // Pages are never copied: every round writes all indexes afresh.
        for name in pages.take_dirty(&sizes).into_keys() {
            self.dirty.insert(name, LivePack::default());
        }
        Ok(())
    }
}

/// Notes as live the chunks of the files that stay in a snapshot, and reports those of the files
/// that have erased content.
fn note_kept_files(
    job: &Forgetting,
    surveyed: &Surveyed,
    erased: &ErasedContent,
    content: &mut Liveness,
    found: &mut Forgotten,
) -> Result<()> {
    for node in surveyed.snapshot.entries_from(0) {
        let node = node?;
        job.monitor.check_cancelled()?;
        if !node.is_file() || surveyed.to_erase.covers(&node.path()) {
            continue;
        }
        let extents = surveyed.snapshot.holes_and_chunks(&node)?;
        for pointer in extents.iter().filter_map(Extent::pointer) {
            content.note(pointer);
        }
        let is_copy = erased.is_shared_with(&node.sha1, &extents);
        if is_copy && found.same_content.len() < MAX_NAMED_COPIES {
            found.same_content.insert(text::escape(&node.path()));
        }
    }
    Ok(())
}

/// Whether `listed` is a format 1 snapshot with a blob that its manifest does not name. An upload
/// that was resumed may have left one.
fn has_unnamed_blobs(job: &Forgetting, archive: &Archive, listed: &Listed) -> Result<bool> {
    if listed.layout() != Layout::Geogram {
        return Ok(false);
    }
    let sealed = archive.sealed_manifest(listed)?;
    let (manifest, _) = Manifest::open(&job.identity.keyring, listed.snapshot_id, &sealed)?;
    let unnamed = job.rewriter().unnamed_blobs(listed, &manifest)?;
    Ok(!unnamed.is_empty())
}
