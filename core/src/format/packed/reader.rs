//! Reads a format 2 snapshot by descending its index, a page at a time.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::base::byte_lru::ByteLru;
use crate::base::error::Result;
use crate::base::names::PackId;
use crate::base::waiting;
use crate::format::packed::codec::malformed;
use crate::format::packed::fetch::Fetcher;
use crate::format::packed::manifest::Root;
use crate::format::packed::page::{Child, Page};
use crate::format::snapshot::{Leaf, Reader, Span};
use crate::model::entry::{Entry, Extent, Key};
use crate::model::pointer::Pointer;

/// Decoded pages for about 100,000 entries.
const PAGE_CACHE_BYTES: usize = 40 << 20;
/// Real indexes have two to four levels.
const MAX_DEPTH: usize = 16;
/// About 2 MiB of leaves.
const MAX_LEAVES_AHEAD: usize = 32;

/// The pages of all snapshots of one provider, which share most of them.
pub(crate) struct Pages {
    /// For file content.
    pub fetcher: Arc<Fetcher>,
    /// Pages are fetched far ahead, and in one cache content would push them out before their turn.
    index: Arc<Fetcher>,
    /// For how long a provider that is away is tried again.
    patience: std::time::Duration,
    /// Each page is a frame of its own, so its place names it.
    decoded: Mutex<ByteLru<(PackId, u32), (Page, u64)>>,
}

impl Pages {
    pub(crate) fn new(fetcher: Arc<Fetcher>, patience: std::time::Duration) -> Arc<Self> {
        Arc::new(Self {
            index: fetcher.sibling(),
            fetcher,
            patience,
            decoded: Mutex::new(ByteLru::new(PAGE_CACHE_BYTES)),
        })
    }

    /// The page at `pointer`, which its parent says covers so many entries or bytes.
    fn load(&self, pointer: &Pointer, covers: u64) -> Result<Page> {
        let cached = self.decoded.lock().get(&pointer.frame.place());
        let (page, actual) = match cached {
            Some(cached) => cached,
            None => {
                let read = || self.index.read(pointer);
                let page =
                    Page::decode(&waiting::retry_while_offline(self.patience, read(), read)?)?;
                let (actual, bytes) = (page.covers(), pointer.len as usize + page.overhead_bytes());
                self.decoded
                    .lock()
                    .put(pointer.frame.place(), (page.clone(), actual), bytes);
                self.index.release(&pointer.frame);
                (page, actual)
            }
        };
        if actual == covers {
            Ok(page)
        } else {
            Err(malformed("a page that contradicts its parent"))
        }
    }

    fn has(&self, pointer: &Pointer) -> bool {
        self.decoded.lock().contains(&pointer.frame.place())
    }

    fn prefetch<'a>(&self, pointers: impl Iterator<Item = &'a Pointer>) {
        let frames: Vec<_> = pointers
            .filter(|pointer| !self.has(pointer))
            .map(|pointer| &pointer.frame)
            .collect();
        self.index.prefetch(frames.into_iter());
    }

    /// Goes through an index from the top: `enter` sees each page's pointer, and `take` each page that it accepts.
    pub(crate) fn visit(
        &self,
        pointer: &Pointer,
        covers: u64,
        enter: &mut impl FnMut(&Pointer) -> bool,
        take: &mut impl FnMut(&Page) -> Result<()>,
    ) -> Result<()> {
        let mut stack = vec![(pointer.clone(), covers)];
        while let Some((pointer, covers)) = stack.pop() {
            if !enter(&pointer) {
                continue;
            }
            self.prefetch(
                stack
                    .iter()
                    .rev()
                    .take(MAX_LEAVES_AHEAD)
                    .map(|(pointer, _)| pointer),
            );
            let page = self.load(&pointer, covers)?;
            match &page {
                Page::Branch(children) => {
                    stack.extend(
                        children
                            .iter()
                            .rev()
                            .map(|child| (child.pointer.clone(), child.entries)),
                    );
                }
                Page::Leaf(entries) => {
                    let list = |extent: &Extent| match extent {
                        Extent::List(len, pointer) => Some((pointer.clone(), *len)),
                        _ => None,
                    };
                    stack.extend(
                        entries
                            .iter()
                            .flat_map(|entry| &entry.extents)
                            .filter_map(list),
                    );
                }
                Page::List(_) => {}
            }
            take(&page)?;
        }
        Ok(())
    }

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

    /// Loads a child. Once the wanted pages run in order, as in a walk, those after it are fetched ahead.
    fn child(&self, children: &[Child], index: usize) -> Result<Page> {
        let load = || {
            self.pages
                .load(&children[index].pointer, children[index].entries)
        };
        if self.pages.has(&children[index].pointer) {
            return load();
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
            self.pages.prefetch(
                children[index..]
                    .iter()
                    .take(1 + ahead)
                    .map(|child| &child.pointer),
            );
        }
        load().inspect(|_| self.streak.store(streak.min(MAX_LEAVES_AHEAD), Relaxed))
    }

    /// Goes down to a leaf. `choose` gets a branch and the position of its first entry.
    fn descend(&self, mut choose: impl FnMut(&[Child], u64) -> usize) -> Result<Leaf> {
        let mut page = self.pages.load(&self.root.pointer, self.root.entries)?;
        let mut first = 0;
        for _ in 0..MAX_DEPTH {
            match page {
                Page::Leaf(entries) => return Ok(Leaf { first, entries }),
                Page::List(_) => break,
                Page::Branch(children) => {
                    let index = choose(&children, first);
                    first += entries_below(&children[..index]);
                    page = self.child(&children, index)?;
                }
            }
        }
        Err(malformed("a branch that leads to no leaf"))
    }
}

fn entries_below(children: &[Child]) -> u64 {
    children.iter().map(|child| child.entries).sum()
}

/// Which child holds `position`, in a branch whose entries start at `first`.
fn holding(children: &[Child], mut first: u64, position: u64) -> usize {
    let found = children.iter().position(|child| {
        first += child.entries;
        position < first
    });
    found.unwrap_or(children.len() - 1)
}

impl Reader for PackedReader {
    fn len(&self) -> u64 {
        self.root.entries
    }

    fn leaf_at(&self, position: u64) -> Result<Leaf> {
        self.descend(|children, first| holding(children, first, position))
    }

    fn leaf_for(&self, key: Key) -> Result<Leaf> {
        self.descend(|children, _| {
            children
                .partition_point(|child| child.key() <= key)
                .saturating_sub(1)
        })
    }

    fn spans_at(&self, position: u64) -> Vec<Span> {
        let mut spans = vec![Span {
            positions: 0..self.root.entries,
            id: self.root.pointer.id,
        }];
        // Only pages already in memory are looked into: the point of a span is to save a download.
        let _ = waiting::attempt(|| {
            self.descend(|children, first| {
                let index = holding(children, first, position);
                let (first, child) = (first + entries_below(&children[..index]), &children[index]);
                spans.push(Span {
                    positions: first..first + child.entries,
                    id: child.pointer.id,
                });
                index
            })
        });
        spans
    }

    fn extents(&self, entry: &Entry, range: Range<u64>) -> Result<Vec<(u64, Extent)>> {
        let mut found = Vec::new();
        for (start, extent) in crate::format::snapshot::overlapping(&entry.extents, 0, &range) {
            let Extent::List(len, pointer) = extent else {
                found.push((start, extent.clone()));
                continue;
            };
            let Page::List(extents) = self.pages.load(pointer, *len)? else {
                return Err(malformed("a page where a list belongs"));
            };
            found.extend(
                crate::format::snapshot::overlapping(&extents, start, &range)
                    .map(|(at, each)| (at, each.clone())),
            );
        }
        Ok(found)
    }

    fn load(&self, _: &Entry, extent: &Extent) -> Result<Bytes> {
        self.pages.fetcher.read(
            extent
                .pointer()
                .ok_or_else(|| malformed("an extent with no chunk"))?,
        )
    }

    fn prefetch(&self, extents: &mut dyn Iterator<Item = &Extent>) {
        self.pages.fetcher.prefetch(
            extents
                .filter_map(Extent::pointer)
                .map(|pointer| &pointer.frame),
        );
    }

    fn is_chunk(&self, extent: &Extent, bytes: &[u8]) -> bool {
        matches!(extent, Extent::Chunk(pointer) if self.pages.fetcher.identify(bytes) == pointer.id)
    }
}
