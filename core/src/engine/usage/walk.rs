//! Reads the indexes of all snapshots together, a level at a time.
//!
//! Snapshots share most pages. All the parents of a page lie on the level above it, so when its turn
//! comes, it is known which snapshots have it, and it is read once for them all. Only where indexes
//! differ in height does a page come up on two levels, and that counts nothing twice.

use std::collections::{BTreeSet, HashMap};
use std::mem;

use crate::base::error::{Code, Result, if_sound};
use crate::base::text;
use crate::engine::archive::Archive;
use crate::engine::usage::chunks::{Chunks, Holders, share};
use crate::engine::usage::paths::{PathId, Paths, Room};
use crate::engine::usage::series::Numbered;
use crate::engine::usage::snapshot_sets::{SetId, SnapshotSets};
use crate::format::geogram;
use crate::format::packed::page::Page;
use crate::format::packed::reader::{MAX_DEPTH, MAX_LEAVES_AHEAD};
use crate::model::entry::{Entry, Extent};
use crate::model::layout::Layout;
use crate::model::pointer::{Place, Pointer};
use crate::model::provider::MAX_FILE_BYTES;

/// What the indexes have shown.
pub(super) struct Walked {
    pub sets: SnapshotSets,
    pub chunks: Chunks,
    /// So far they are charged only with what is not in `chunks`: their shares of the leaves, and the
    /// files of format 1.
    pub paths: Paths,
    /// The size of each format 1 snapshot. Those share nothing.
    pub held: HashMap<Holders, u64>,
    /// For each source, the paths on its machine from which it has been backed up.
    pub folders: Vec<BTreeSet<Vec<u8>>>,
    /// The numbers of the snapshots that could not be read in full.
    pub unread: BTreeSet<usize>,
}

/// A page that is still to be read.
struct Wanted {
    pointer: Pointer,
    /// How many entries or bytes its parent says that it covers.
    covers: u64,
    snapshots: SetId,
    /// The files whose chunks it lists. A leaf or a branch has none.
    files: Vec<PathId>,
}

struct Walk<'a> {
    archive: &'a Archive,
    numbered: &'a Numbered,
    next_level: HashMap<Place, Wanted>,
    found: Walked,
}

/// Reads every manifest and index, around any damage.
pub(super) fn walk(archive: &Archive, numbered: &Numbered) -> Result<Walked> {
    let found = Walked {
        sets: SnapshotSets::default(),
        chunks: Chunks::default(),
        paths: Paths::new(numbered.sources.len()),
        held: HashMap::new(),
        folders: vec![BTreeSet::new(); numbered.sources.len()],
        unread: BTreeSet::new(),
    };
    let mut walk = Walk {
        archive,
        numbered,
        next_level: HashMap::new(),
        found,
    };
    for (source, series) in numbered.sources.iter().enumerate() {
        for number in series.numbers.clone() {
            walk.read_manifest(source, number)?;
        }
    }
    // The lists of large files hang one level below the leaves.
    for _ in 0..=MAX_DEPTH {
        walk.read_level()?;
    }
    for too_deep in mem::take(&mut walk.next_level).into_values() {
        walk.note_unread(too_deep.snapshots);
    }
    Ok(walk.found)
}

impl Walk<'_> {
    fn read_manifest(&mut self, source: usize, number: usize) -> Result<()> {
        self.archive.monitor.check_cancelled()?;
        let outcome = match self.numbered.snapshots[number].layout() {
            Layout::Geogram => self.read_geogram_manifest(source, number),
            Layout::Packed => self.read_packed_manifest(source, number),
            Layout::Unknown(_) => Code::UnsupportedVersion.fail("it has a later format"),
        };
        match outcome {
            Err(error) if error.is_damage() || error.code() == Code::UnsupportedVersion => {
                self.found.unread.insert(number);
                Ok(())
            }
            outcome => outcome,
        }
    }

    fn read_geogram_manifest(&mut self, source: usize, number: usize) -> Result<()> {
        let listed = &self.numbered.snapshots[number];
        let manifest = self.archive.geogram_manifest(listed)?;
        let folder = manifest.about(listed).folder;
        self.found.folders[source].insert(text::unescape(&folder));
        let separator = manifest.separator();
        let mut total_bytes = 0;
        for file in &manifest.files {
            let bytes = file.size.min(MAX_FILE_BYTES) + geogram::OVERHEAD_BYTES;
            let path = file.portable_path(separator);
            let id = self.found.paths.insert(source, path.as_bytes());
            self.found.paths.charge(id, Room::own(bytes));
            total_bytes += bytes;
        }
        let alone = self.found.sets.of([number]);
        let holders = Holders {
            of_bytes: alone,
            of_pack: alone,
        };
        self.found.held.insert(holders, total_bytes);
        Ok(())
    }

    fn read_packed_manifest(&mut self, source: usize, number: usize) -> Result<()> {
        let listed = &self.numbered.snapshots[number];
        let manifest = self.archive.packed_manifest(listed)?;
        self.found.folders[source].insert(text::unescape(&manifest.about.folder));
        let root = manifest.root()?;
        let alone = self.found.sets.of([number]);
        self.want(&root.pointer, root.entries, alone, &[]);
        Ok(())
    }

    /// Puts a page on the next level, or adds to those who want it there.
    fn want(&mut self, pointer: &Pointer, covers: u64, snapshots: SetId, files: &[PathId]) {
        let slot = self.next_level.entry(pointer.frame.place());
        let wanted = slot.or_insert_with(|| Wanted {
            pointer: pointer.clone(),
            covers,
            snapshots,
            files: Vec::new(),
        });
        wanted.snapshots = self.found.sets.union(wanted.snapshots, snapshots);
        for file in files {
            if !wanted.files.contains(file) {
                wanted.files.push(*file);
            }
        }
    }

    fn read_level(&mut self) -> Result<()> {
        let mut level = Vec::from_iter(mem::take(&mut self.next_level).into_values());
        // With the oldest first, a chunk's set grows as one run, so few sets are made on the way. The
        // pages that one backup wrote also lie side by side, and come in few requests.
        level.sort_by_cached_key(|wanted| {
            let oldest = self.found.sets.members(wanted.snapshots).next();
            (oldest, wanted.pointer.frame.place())
        });
        let monitor = &self.archive.monitor;
        for wanted in &level {
            monitor.expect(0, wanted.pointer.frame.sealed_len.into());
        }
        for (place, wanted) in level.iter().enumerate() {
            monitor.check_cancelled()?;
            // Topping up only when half is used keeps the requests large.
            if place.is_multiple_of(MAX_LEAVES_AHEAD) {
                let ahead = level[place..].iter().take(2 * MAX_LEAVES_AHEAD);
                let pointers = ahead.map(|wanted| &wanted.pointer);
                self.archive.pages.prefetch(pointers);
            }
            self.read_page(wanted)?;
            monitor.advance(0, wanted.pointer.frame.sealed_len.into());
        }
        Ok(())
    }

    fn read_page(&mut self, wanted: &Wanted) -> Result<()> {
        let page = if_sound(self.archive.pages.load(&wanted.pointer, wanted.covers))?;
        let is_list = !wanted.files.is_empty();
        match page {
            Some(Page::Branch(children)) if !is_list => {
                for child in children.iter() {
                    self.want(&child.pointer, child.entries, wanted.snapshots, &[]);
                }
            }
            Some(Page::Leaf(entries)) if !is_list => self.read_leaf(wanted, &entries),
            Some(Page::List(extents)) if is_list => {
                self.note_extents(&extents, wanted.snapshots, &wanted.files);
            }
            // No reader takes a page of the wrong kind either.
            _ => self.note_unread(wanted.snapshots),
        }
        self.note(&wanted.pointer, wanted.snapshots, &wanted.files);
        Ok(())
    }

    /// The entries share the leaf's own size equally.
    fn read_leaf(&mut self, leaf: &Wanted, entries: &[Entry]) {
        let sources = self.sources_of(leaf.snapshots);
        let is_charged = self.found.chunks.has(&leaf.pointer);
        let leaf_bytes = if is_charged {
            0
        } else {
            leaf.pointer.frame.sealed_len
        };
        for &source in &sources {
            let mut place = 0;
            for siblings in entries.chunk_by(|a, b| a.folder == b.folder) {
                let folder = self.found.paths.insert(source, &siblings[0].folder);
                for entry in siblings {
                    let id = self.found.paths.child(folder, &entry.name);
                    if entry.is_folder() {
                        self.found.paths.mark_as_folder(id);
                    }
                    let bytes = share(leaf_bytes, place, 1, entries.len() as u32);
                    let room = match sources.len() {
                        1 => Room::own(bytes),
                        _ => Room::shared(bytes),
                    };
                    self.found.paths.charge(id, room);
                    self.note_extents(&entry.extents, leaf.snapshots, &[id]);
                    place += 1;
                }
            }
        }
    }

    /// The numbers of the sources that have a snapshot in `snapshots`.
    fn sources_of(&self, snapshots: SetId) -> Vec<usize> {
        let mut sources = Vec::new();
        for (source, series) in self.numbered.sources.iter().enumerate() {
            if self.found.sets.overlaps(snapshots, &series.numbers) {
                sources.push(source);
            }
        }
        sources
    }

    fn note_extents(&mut self, extents: &[Extent], snapshots: SetId, files: &[PathId]) {
        for extent in extents {
            match extent {
                Extent::Chunk(pointer) => self.note(pointer, snapshots, files),
                Extent::List(len, pointer) => self.want(pointer, *len, snapshots, files),
                Extent::Hole(_) | Extent::Blob(..) => {}
            }
        }
    }

    fn note(&mut self, pointer: &Pointer, snapshots: SetId, files: &[PathId]) {
        let sets = &mut self.found.sets;
        self.found.chunks.note(pointer, snapshots, files, sets);
    }

    fn note_unread(&mut self, snapshots: SetId) {
        self.found.unread.extend(self.found.sets.members(snapshots));
    }
}
