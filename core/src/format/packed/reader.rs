//! Reads a format 2 snapshot by descending its index, a page at a time.

use std::{
    collections::{HashMap, HashSet},
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::base::byte_lru::ByteLru;
use crate::base::error::{Error, Result, if_sound};
use crate::base::names::PackId;
use crate::base::waiting;
use crate::format::packed::chunker::MAX_CHUNK_BYTES;
use crate::format::packed::codec::malformed;
use crate::format::packed::fetch::Fetcher;
use crate::format::packed::manifest::Root;
use crate::format::packed::page::{Child, Page};
use crate::format::snapshot::file::MAX_PIECE_BYTES;
use crate::format::snapshot::gap::{Boundary, Gap, Goal, OrGap};
use crate::format::snapshot::{Leaf, Reader, Span, overlapping};
use crate::model::entry::{Entry, Extent};
use crate::model::pointer::{Place, Pointer};

/// Decoded pages for about 100,000 entries.
const PAGE_CACHE_BYTES: usize = 40 << 20;
/// Real indexes have two to four levels.
pub(crate) const MAX_DEPTH: usize = 16;
/// About 2 MiB of leaves.
pub(crate) const MAX_LEAVES_AHEAD: usize = 32;

// An open file keeps and hashes whole chunks, so each must fit in one of its pieces.
const _: () = assert!(MAX_CHUNK_BYTES <= MAX_PIECE_BYTES);

#[derive(Clone)]
struct DecodedPage {
    page: Page,
    /// The result of [`Page::covers`], which takes a pass over the page.
    covers: u64,
}

/// A page that a visit has yet to load.
struct Unvisited {
    pointer: Pointer,
    /// How many entries or bytes its parent says that it covers.
    covers: u64,
}

/// The pages of all snapshots of one provider, which share most of them.
pub(crate) struct Pages {
    /// Fetches the content of files.
    pub fetcher: Arc<Fetcher>,
    /// Fetches pages. They are fetched far ahead, so in a cache shared with content they would be
    /// pushed out before their turn.
    index: Arc<Fetcher>,
    /// Each page is a frame of its own, so its place names it.
    decoded: Mutex<ByteLru<Place, DecodedPage>>,
    /// The plaintext of lost pages that a repair has found elsewhere, by identity.
    stand_ins: Mutex<HashMap<[u8; 32], Bytes>>,
}

impl Pages {
    pub(crate) fn new(fetcher: Arc<Fetcher>) -> Arc<Self> {
        Arc::new(Self {
            index: fetcher.sibling(),
            fetcher,
            decoded: Mutex::new(ByteLru::new(PAGE_CACHE_BYTES)),
            stand_ins: Mutex::default(),
        })
    }

    /// The page at `pointer`, which its parent says covers so many entries or bytes.
    pub(crate) fn load(&self, pointer: &Pointer, covers: u64) -> Result<Page> {
        let cached = self.decoded.lock().get(&pointer.frame.place());
        let decoded = match cached {
            Some(decoded) => decoded,
            None => self.fetch(pointer)?,
        };
        if decoded.covers != covers {
            return Err(malformed("a page that contradicts its parent"));
        }
        Ok(decoded.page)
    }

    /// The authenticated bytes of a page.
    pub(crate) fn plaintext(&self, pointer: &Pointer) -> Result<Bytes> {
        let stand_in = self.stand_ins.lock().get(&pointer.id).cloned();
        match stand_in {
            Some(plaintext) => Ok(plaintext),
            None => self.index.read(pointer),
        }
    }

    /// From now on, `plaintext` serves wherever a pointer has its identity.
    pub(crate) fn supply(&self, plaintext: Bytes) {
        let id = self.index.identify(&plaintext);
        self.stand_ins.lock().insert(id, plaintext);
    }

    /// Downloads and decodes a page, and caches it in place of its plaintext.
    fn fetch(&self, pointer: &Pointer) -> Result<DecodedPage> {
        let plaintext = self.plaintext(pointer)?;
        let page = Page::decode(&plaintext)?;
        let memory_bytes = pointer.len as usize + page.overhead_bytes();
        let decoded = DecodedPage {
            covers: page.covers(),
            page,
        };
        let place = pointer.frame.place();
        self.decoded
            .lock()
            .put(place, decoded.clone(), memory_bytes);
        self.index.release(&pointer.frame);
        Ok(decoded)
    }

    /// Whether the page at `pointer` is decoded and in memory.
    fn has(&self, pointer: &Pointer) -> bool {
        self.decoded.lock().contains(&pointer.frame.place())
    }

    pub(crate) fn prefetch<'a>(&self, pointers: impl Iterator<Item = &'a Pointer>) {
        let frames: Vec<_> = pointers
            .filter(|pointer| !self.has(pointer))
            .map(|pointer| &pointer.frame)
            .collect();
        self.index.prefetch(frames.into_iter());
    }

    /// Goes through an index from the top. `enter` sees each page's pointer, and says whether to
    /// load it. `take` gets each page that is loaded. Nothing below a refused page is visited.
    pub(crate) fn visit(
        &self,
        pointer: &Pointer,
        covers: u64,
        enter: &mut impl FnMut(&Pointer) -> bool,
        take: &mut impl FnMut(&Page) -> Result<()>,
    ) -> Result<()> {
        let mut stack = vec![Unvisited {
            pointer: pointer.clone(),
            covers,
        }];
        while let Some(next) = stack.pop() {
            if !enter(&next.pointer) {
                continue;
            }
            let upcoming = stack.iter().rev().take(MAX_LEAVES_AHEAD);
            self.prefetch(upcoming.map(|unvisited| &unvisited.pointer));
            let page = self.load(&next.pointer, next.covers)?;
            push_pages_below(&page, &mut stack);
            take(&page)?;
        }
        Ok(())
    }

    /// Gives `take` each page of an index that is not in `seen`. For a damaged one it gets `None`, and
    /// nothing below that is visited.
    pub(crate) fn visit_around(
        &self,
        root: &Root,
        seen: &mut HashSet<Place>,
        take: &mut impl FnMut(&Pointer, Option<&Page>) -> Result<()>,
    ) -> Result<()> {
        let mut stack = vec![Unvisited {
            pointer: root.pointer.clone(),
            covers: root.entries,
        }];
        while let Some(next) = stack.pop() {
            if !seen.insert(next.pointer.frame.place()) {
                continue;
            }
            let upcoming = stack.iter().rev().take(MAX_LEAVES_AHEAD);
            let upcoming = upcoming.map(|unvisited| &unvisited.pointer);
            self.prefetch(upcoming.filter(|pointer| !seen.contains(&pointer.frame.place())));
            let page = if_sound(self.load(&next.pointer, next.covers))?;
            if let Some(page) = &page {
                push_pages_below(page, &mut stack);
            }
            take(&next.pointer, page.as_ref())?;
        }
        Ok(())
    }

    /// Drops the pages and content that are held in memory.
    pub(crate) fn clear(&self) {
        self.decoded.lock().clear();
        self.fetcher.clear();
        self.index.clear();
    }

    /// The packs in which something has failed its checks.
    pub(crate) fn damaged_packs(&self) -> Vec<PackId> {
        [self.fetcher.damaged_packs(), self.index.damaged_packs()].concat()
    }
}

/// Pushes the pages that `page` points to, so that a branch's children come off in order.
fn push_pages_below(page: &Page, stack: &mut Vec<Unvisited>) {
    match page {
        Page::Branch(children) => {
            stack.extend(children.iter().rev().map(|child| Unvisited {
                pointer: child.pointer.clone(),
                covers: child.entries,
            }));
        }
        Page::Leaf(entries) => {
            for extent in entries.iter().flat_map(|entry| &entry.extents) {
                if let Extent::List(len, pointer) = extent {
                    stack.push(Unvisited {
                        pointer: pointer.clone(),
                        covers: *len,
                    });
                }
            }
        }
        Page::List(_) => {}
    }
}

/// Reads one format 2 snapshot, through the pages that it shares with the provider's others.
pub(crate) struct PackedReader {
    pages: Arc<Pages>,
    root: Root,
    /// How many pages in a row were wanted right after the one before them.
    streak: AtomicUsize,
}

impl PackedReader {
    pub(crate) fn new(pages: Arc<Pages>, root: Root) -> Self {
        Self {
            pages,
            root,
            streak: AtomicUsize::new(0),
        }
    }

    /// Loads a child. Once the wanted pages run in order, as in a walk, those after it are fetched
    /// ahead.
    fn child(&self, children: &[Child], index: usize) -> Result<Page> {
        let child = &children[index];
        if self.pages.has(&child.pointer) {
            return self.pages.load(&child.pointer, child.entries);
        }
        let in_order = index == 0 || self.pages.has(&children[index - 1].pointer);
        let streak = if in_order {
            self.streak.load(Relaxed) + 1
        } else {
            0
        };
        let ahead = streak.saturating_sub(2).pow(2).min(MAX_LEAVES_AHEAD);
        // Topping up only when half is used keeps the requests large.
        if ahead > 0 && (ahead < MAX_LEAVES_AHEAD || index.is_multiple_of(MAX_LEAVES_AHEAD / 2)) {
            let wanted = children[index..].iter().take(1 + ahead);
            self.pages.prefetch(wanted.map(|child| &child.pointer));
        }
        let page = self.pages.load(&child.pointer, child.entries)?;
        self.streak.store(streak.min(MAX_LEAVES_AHEAD), Relaxed);
        Ok(page)
    }

    /// Goes down to a leaf. `choose` gets the children of each branch and the position of its first
    /// entry, and returns the index of the child to follow.
    fn descend(&self, mut choose: impl FnMut(&[Child], u64) -> usize) -> OrGap<Leaf> {
        let mut trail = Trail {
            positions: 0..self.root.entries,
            first: None,
            next: None,
        };
        let mut page = self.pages.load(&self.root.pointer, self.root.entries);
        for _ in 0..MAX_DEPTH {
            match page {
                Ok(Page::Leaf(entries)) => return Ok(Leaf::new(trail.positions.start, entries)),
                Ok(Page::List(_)) => break,
                Ok(Page::Branch(children)) => {
                    let index = choose(&children, trail.positions.start);
                    page = self.child(&children, index);
                    trail.enter(children, index);
                }
                Err(cause) => return Err(trail.into_gap(cause)),
            }
        }
        Err(trail.into_gap(malformed("a branch that leads to no leaf")))
    }
}

/// A branch, and the index of one of its children.
type ChildOf = (Arc<[Child]>, usize);

/// What the branches above say of the page that a descent has come to.
struct Trail {
    positions: Range<u64>,
    /// The child that names its first entry. The top page has none.
    first: Option<ChildOf>,
    /// The child that names the first entry after it, if there is one.
    next: Option<ChildOf>,
}

impl Trail {
    fn enter(&mut self, children: Arc<[Child]>, index: usize) {
        let start = self.positions.start + entries_below(&children[..index]);
        self.positions = start..start + children[index].entries;
        if index + 1 < children.len() {
            self.next = Some((children.clone(), index + 1));
        }
        self.first = Some((children, index));
    }

    fn into_gap(self, cause: Error) -> Box<Gap> {
        let boundary = |(children, index): ChildOf| Boundary {
            folder: children[index].folder.to_vec(),
            name: children[index].name.clone(),
        };
        Box::new(Gap {
            positions: self.positions,
            first: self.first.map(boundary).unwrap_or_default(),
            next: self.next.map(boundary),
            cause,
        })
    }
}

fn entries_below(children: &[Child]) -> u64 {
    children.iter().map(|child| child.entries).sum()
}

/// Which child holds `position`, in a branch whose entries start at `first`.
fn child_holding(children: &[Child], first: u64, position: u64) -> usize {
    let mut end = first;
    for (index, child) in children.iter().enumerate() {
        end += child.entries;
        if position < end {
            return index;
        }
    }
    children.len() - 1
}

impl Reader for PackedReader {
    fn len(&self) -> u64 {
        self.root.entries
    }

    fn leaf(&self, goal: Goal) -> OrGap<Leaf> {
        self.descend(|children, first| match goal {
            Goal::Position(position) => child_holding(children, first, position),
            Goal::Key(key) => children
                .partition_point(|child| child.key() <= key)
                .saturating_sub(1),
        })
    }

    fn spans_at(&self, position: u64) -> Vec<Span> {
        let mut spans = vec![Span {
            positions: 0..self.root.entries,
            id: self.root.pointer.id,
        }];
        // Only pages in memory are looked into: the point of a span is to save a download.
        let _ = waiting::attempt(|| {
            let leaf = self.descend(|children, first| {
                let index = child_holding(children, first, position);
                let child = &children[index];
                let start = first + entries_below(&children[..index]);
                spans.push(Span {
                    positions: start..start + child.entries,
                    id: child.pointer.id,
                });
                index
            });
            Ok(leaf?)
        });
        spans
    }

    fn extents(&self, entry: &Entry, range: Range<u64>) -> Result<Vec<(u64, Extent)>> {
        let mut found = Vec::new();
        for (start, extent) in overlapping(&entry.extents, 0, &range) {
            let Extent::List(len, pointer) = extent else {
                found.push((start, extent.clone()));
                continue;
            };
            let Page::List(extents) = self.pages.load(pointer, *len)? else {
                return Err(malformed("a page where a list belongs"));
            };
            for (offset, listed) in overlapping(&extents, start, &range) {
                found.push((offset, listed.clone()));
            }
        }
        Ok(found)
    }

    fn load(&self, _: &Entry, extent: &Extent) -> Result<Bytes> {
        let Some(pointer) = extent.pointer() else {
            return Err(malformed("an extent with no chunk"));
        };
        self.pages.fetcher.read(pointer)
    }

    fn prefetch(&self, extents: &mut dyn Iterator<Item = &Extent>) {
        let frames = extents
            .filter_map(Extent::pointer)
            .map(|pointer| &pointer.frame);
        self.pages.fetcher.prefetch(frames);
    }

    fn is_chunk(&self, extent: &Extent, bytes: &[u8]) -> bool {
        let Extent::Chunk(pointer) = extent else {
            return false;
        };
        self.pages.fetcher.identify(bytes) == pointer.id
    }
}
