//! Finds what the snapshots need of the packs that are damaged or missing. It reads each index page
//! once, however many snapshots share it, and changes nothing at the provider.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::BitOrAssign;

use crate::base::error::{Result, if_sound};
use crate::base::names::{PackId, SnapshotId};
use crate::engine::archive::Archive;
use crate::engine::liveness::{LivePack, Liveness};
use crate::engine::repair::stock::{Opened, Stock};
use crate::engine::repair::wanted::{Id, Wanted};
use crate::format::packed::page::Page;
use crate::format::packed::reader::{MAX_DEPTH, MAX_LEAVES_AHEAD};
use crate::model::entry::{Entry, Extent};
use crate::model::pointer::{Place, Pointer};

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
}

impl Survey {
    /// Any pack that is not in `sound` counts as damaged.
    pub(super) fn take(stock: &Stock, sound: &HashSet<PackId>) -> Result<Self> {
        let mut pass = Pass {
            archive: stock.archive,
            sound,
            liveness: Liveness::default(),
            survey: Self::default(),
        };
        for Opened { listed, root, .. } in &stock.snapshots {
            let harm = pass.page(&root.pointer, root.entries, Below::Branches(0))?;
            pass.survey.harm.insert(listed.snapshot_id, harm);
        }
        pass.survey.damaged_packs = pass.liveness.into_packs();
        Ok(pass.survey)
    }

    pub(super) fn is_page(&self, place: Place) -> bool {
        self.visited.contains_key(&place)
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
            None => harm.has_gaps = true,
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
