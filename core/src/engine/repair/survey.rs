//! Finds what the snapshots need of the packs that are damaged or missing. It reads each index page
//! once, however many snapshots share it, and changes nothing at the provider.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::BitOrAssign;
use std::sync::Arc;

use bytes::Bytes;

use crate::base::error::{Code, Result, if_sound};
use crate::base::names::{PackId, SnapshotId};
use crate::engine::archive::Archive;
use crate::engine::backup::cache::replay_pages;
use crate::engine::liveness::{LivePack, Liveness};
use crate::engine::repair::LiveFolder;
use crate::engine::repair::wanted::{Id, Wanted};
use crate::format::packed::manifest::Root;
use crate::format::packed::page::Page;
use crate::format::packed::reader::{MAX_DEPTH, MAX_LEAVES_AHEAD};
use crate::format::snapshot::Snapshot;
use crate::keys::crypto::Keyring;
use crate::model::entry::{Entry, Extent};
use crate::model::pointer::{Place, Pointer};
use crate::model::provider::Listed;

/// A format 2 snapshot whose manifest opens.
pub(super) struct Opened {
    pub listed: Listed,
    pub snapshot: Arc<Snapshot>,
    pub root: Root,
}

/// Opens the format 2 snapshots in `list`, less those whose manifest is damaged or of a later format.
pub(super) fn open_packed(archive: &Archive, list: &[Listed]) -> Result<Vec<Opened>> {
    let mut opened = Vec::new();
    for listed in list.iter().filter(|listed| listed.layout().uses_packs()) {
        match archive.open(listed) {
            Ok(snapshot) => opened.push(Opened {
                listed: listed.clone(),
                snapshot,
                root: archive.packed_manifest(listed)?.root()?,
            }),
            Err(error) if error.is_damage() || error.code() == Code::UnsupportedVersion => {}
            Err(error) => return Err(error),
        }
    }
    Ok(opened)
}

/// What is wrong with a page and all that lies below it.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Harm {
    /// Some file's content lies in a damaged pack.
    pub to_content: bool,
    /// Some page lies in a damaged pack.
    pub to_pages: bool,
    /// Some page does not load.
    pub has_gaps: bool,
}

impl Harm {
    pub(super) fn is_none(self) -> bool {
        self == Self::default()
    }
}

impl BitOrAssign for Harm {
    fn bitor_assign(&mut self, other: Self) {
        self.to_content |= other.to_content;
        self.to_pages |= other.to_pages;
        self.has_gaps |= other.has_gaps;
    }
}

/// What one pass over all indexes has found.
#[derive(Default)]
pub(super) struct Survey {
    pub harm: HashMap<SnapshotId, Harm>,
    /// The chunks and pages that are needed of each damaged pack.
    pub damaged_packs: BTreeMap<PackId, LivePack>,
    pub wanted: Wanted,
    /// Every page that loads, at a sound place if it has one.
    pub pages: HashMap<Id, Pointer>,
    /// The outcome for every page that was come to.
    visited: HashMap<Place, Harm>,
    lost_pages: HashSet<Id>,
}

impl Survey {
    /// Surveys `snapshots`, newest first. Any pack that is not in `sound` counts as damaged.
    pub(super) fn take(
        archive: &Archive,
        snapshots: &[Opened],
        sound: &HashSet<PackId>,
    ) -> Result<Self> {
        let mut pass = Pass {
            archive,
            sound,
            liveness: Liveness::default(),
            survey: Self::default(),
        };
        for Opened { listed, root, .. } in snapshots {
            let harm = pass.page(&root.pointer, root.entries, Below::Branches(0))?;
            pass.survey.harm.insert(listed.snapshot_id, harm);
        }
        pass.survey.damaged_packs = pass.liveness.into_packs();
        Ok(pass.survey)
    }

    pub(super) fn is_page(&self, place: Place) -> bool {
        self.visited.contains_key(&place)
    }

    /// Looks for each lost page by its identity, elsewhere in the store and in the index that each
    /// folder's last backup has cached. Those that are found load from now on, so another survey
    /// gets further. Returns whether any were that are not in `supplied` yet, and adds them.
    pub(super) fn supply_lost_pages(
        &self,
        archive: &Archive,
        keyring: &Keyring,
        folders: &[LiveFolder],
        supplied: &mut HashSet<Id>,
    ) -> Result<bool> {
        let mut lacking = &self.lost_pages - supplied;
        let lost_count = lacking.len();
        for id in lacking.clone() {
            if let Some(copy) = self.pages.get(&id)
                && let Some(plaintext) = if_sound(archive.pages.plaintext(copy))?
            {
                archive.pages.supply(plaintext);
                lacking.remove(&id);
            }
        }
        for folder in folders {
            if lacking.is_empty() {
                break;
            }
            let mut supply = |id: &Id, page: &[u8]| {
                if lacking.remove(id) {
                    archive.pages.supply(Bytes::copy_from_slice(page));
                }
            };
            // A cache that is missing or damaged only has nothing to give.
            let _ = replay_pages(keyring, &folder.cache_dir, &mut supply);
        }
        supplied.extend(self.lost_pages.difference(&lacking));
        Ok(lacking.len() < lost_count)
    }
}

/// What a page hangs from.
#[derive(Clone, Copy)]
enum Below<'a> {
    /// So many levels of branches.
    Branches(usize),
    /// A large file, of which the page lists the chunks from this offset on.
    File(&'a Entry, u64),
}

struct Pass<'a> {
    archive: &'a Archive,
    sound: &'a HashSet<PackId>,
    liveness: Liveness,
    survey: Survey,
}

impl Pass<'_> {
    fn is_sound(&self, pointer: &Pointer) -> bool {
        self.sound.contains(&pointer.frame.pack.name)
    }

    fn page(&mut self, pointer: &Pointer, covers: u64, below: Below) -> Result<Harm> {
        let place = pointer.frame.place();
        if let Some(harm) = self.survey.visited.get(&place) {
            return Ok(*harm);
        }
        self.archive.monitor.check_cancelled()?;
        let mut harm = Harm::default();
        if !self.is_sound(pointer) {
            harm.to_pages = true;
            self.liveness.note(pointer);
        }
        match if_sound(self.archive.pages.load(pointer, covers))? {
            Some(page) => {
                if self.is_sound(pointer) || !self.survey.pages.contains_key(&pointer.id) {
                    self.survey.pages.insert(pointer.id, pointer.clone());
                }
                harm |= self.content_of(&page, below)?;
            }
            None => {
                harm.has_gaps = true;
                self.survey.lost_pages.insert(pointer.id);
            }
        }
        self.survey.visited.insert(place, harm);
        Ok(harm)
    }

    fn content_of(&mut self, page: &Page, below: Below) -> Result<Harm> {
        let mut harm = Harm::default();
        match (page, below) {
            (Page::Branch(children), Below::Branches(depth)) if depth < MAX_DEPTH => {
                for group in children.chunks(MAX_LEAVES_AHEAD) {
                    let visited = &self.survey.visited;
                    let pointers = group.iter().map(|child| &child.pointer);
                    let new = pointers.filter(|page| !visited.contains_key(&page.frame.place()));
                    self.archive.pages.prefetch(new);
                    for child in group {
                        let below = Below::Branches(depth + 1);
                        harm |= self.page(&child.pointer, child.entries, below)?;
                    }
                }
            }
            (Page::Leaf(entries), Below::Branches(_)) => {
                for entry in entries.iter() {
                    harm |= self.extents(entry, 0, &entry.extents)?;
                }
            }
            (Page::List(extents), Below::File(file, offset)) => {
                harm = self.extents(file, offset, extents)?;
            }
            // No reader takes a page of the wrong kind either.
            _ => harm.has_gaps = true,
        }
        Ok(harm)
    }

    /// `extents` follow one another in `file`, from `offset` on.
    fn extents(&mut self, file: &Entry, mut offset: u64, extents: &[Extent]) -> Result<Harm> {
        let mut harm = Harm::default();
        for extent in extents {
            match extent {
                Extent::Chunk(pointer) if !self.is_sound(pointer) => {
                    harm.to_content = true;
                    self.liveness.note(pointer);
                    self.survey.wanted.note(file, offset, extent);
                }
                Extent::List(len, pointer) => {
                    harm |= self.page(pointer, *len, Below::File(file, offset))?;
                }
                _ => {}
            }
            offset += extent.len();
        }
        Ok(harm)
    }
}
