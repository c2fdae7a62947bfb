//! Turns sorted entries into a tree of pages.
//!
//! The boundaries between pages depend on content alone. So a change moves none but its own, and
//! every page that the provider already has is reused.
//!
//! A pointer names its page's pack, and a pack has no name until it is sealed. So the tree is
//! written from the bottom up: the lists of large files, then the leaves, then each level of
//! branches. Each is sealed before the pages that point to it are encoded.

use std::{collections::HashMap, mem, sync::Arc};

use crate::base::error::Result;
use crate::format::packed::listing::ListingHasher;
use crate::format::packed::manifest::Root;
use crate::format::packed::pack::{PackWriter, SealedPack, TARGET_PACK_BYTES};
use crate::format::packed::page::{self, Child};
use crate::keys::crypto::Keyring;
use crate::model::entry::{Entry, Extent, Key};
use crate::model::pointer::Pointer;

/// Says where a sequence of items is cut into pages.
struct Cuts {
    min_items: usize,
    /// From `min_items` on, one item in so many ends its page.
    one_in: u64,
    max_items: usize,
}

/// About 640 entries and 45 KiB a leaf: a cold look-up stays small, and a walk needs few pages.
const LEAF_CUTS: Cuts = Cuts {
    min_items: 256,
    one_in: 384,
    max_items: 2048,
};
const BRANCH_CUTS: Cuts = Cuts {
    min_items: 128,
    one_in: 128,
    max_items: 1024,
};
/// About 300 MiB of a file to a list.
const LIST_CUTS: Cuts = Cuts {
    min_items: 256,
    one_in: 256,
    max_items: 2048,
};
/// Keeps a leaf small where entries are large, with long chunk lists or xattrs.
const MAX_LEAF_BYTES: usize = 256 << 10;
/// A file with more extents than this has them in lists.
const MAX_DIRECT_EXTENTS: usize = 32;
/// How many leaves may wait in memory for their lists' pack to be sealed and named.
const MAX_WAITING_LEAVES: usize = 16;
/// Stands in for the identity that a hole does not have, when a list is cut.
const HOLE_HASH: [u8; 32] = [1; 32];

// Estimates of encoded sizes, for `MAX_LEAF_BYTES`. Changing one moves the boundaries of pages.
const ENTRY_BYTES: usize = 40;
const EXTENT_BYTES: usize = 48;
const LIST_POINTER_BYTES: usize = 64;

impl Cuts {
    /// Whether a page ends once it has so many items. `hash` gives the hash of the last of them,
    /// and is called only if that decides.
    fn after(&self, items: usize, hash: impl FnOnce() -> [u8; 32]) -> bool {
        if items >= self.max_items {
            return true;
        }
        if items < self.min_items {
            return false;
        }
        let first_bytes = *hash().first_chunk().expect("a hash has eight bytes");
        u64::from_le_bytes(first_bytes).is_multiple_of(self.one_in)
    }
}

/// The identity of a page: its keyed hash.
type Id = [u8; 32];

/// A pack that is being filled with pages.
struct OpenPack {
    writer: PackWriter,
    /// The identity of each page, in the order of the frames.
    ids: Vec<Id>,
}

/// A leaf or branch that is written, but whose pack may have no name yet.
struct Unplaced {
    /// The folder of the first entry below it.
    folder: Arc<[u8]>,
    /// The name of that entry.
    name: Vec<u8>,
    /// How many entries lie below it.
    entries: u64,
    id: Id,
}

/// Puts pages into packs and uploads them, unless the provider has them already.
struct PageStore<'a> {
    keyring: &'a Keyring,
    upload: &'a dyn Fn(&SealedPack) -> Result<()>,
    /// Every page that the provider has.
    stored: &'a mut HashMap<Id, Pointer>,
    /// Every page of this index, whether new or reused.
    used: Vec<Id>,
    observer: Option<Observer<'a>>,
}

/// Sees the identity and the plaintext of each page of an index, whether new or reused.
pub(crate) type Observer<'a> = &'a mut dyn FnMut(&Id, &[u8]);

impl PageStore<'_> {
    /// Adds `page` to `pack` if it is new. It has a pointer at the latest once `pack` is flushed.
    fn put(&mut self, pack: &mut Option<OpenPack>, page: &[u8]) -> Result<Id> {
        let id = self.keyring.identify(page);
        self.used.push(id);
        if let Some(observer) = &mut self.observer {
            observer(&id, page);
        }
        if self.stored.contains_key(&id) {
            return Ok(id);
        }
        let open = pack.get_or_insert_with(|| OpenPack {
            writer: PackWriter::new(self.keyring, Vec::new()),
            ids: Vec::new(),
        });
        if !open.ids.contains(&id) {
            open.writer.add(page)?;
            open.ids.push(id);
        }
        if open.writer.len() >= TARGET_PACK_BYTES {
            self.flush(pack)?;
        }
        Ok(id)
    }

    /// Seals and uploads `pack`, if one is open, and records where its pages are.
    fn flush(&mut self, pack: &mut Option<OpenPack>) -> Result<()> {
        let Some(OpenPack { writer, ids }) = pack.take() else {
            return Ok(());
        };
        let sealed = writer.seal()?;
        (self.upload)(&sealed)?;
        for (id, frame) in ids.into_iter().zip(sealed.frames) {
            let pointer = Pointer {
                start: 0,
                len: frame.plain_len,
                id,
                frame,
            };
            self.stored.insert(id, pointer);
        }
        Ok(())
    }

    /// The pointer to a page whose pack has been flushed.
    fn pointer(&self, id: &Id) -> Pointer {
        self.stored[id].clone()
    }

    /// Whether a page of so many items ends, given the key of the last.
    fn is_cut(&self, cuts: &Cuts, items: usize, key: Key) -> bool {
        let Key(folder, name) = key;
        cuts.after(items, || {
            self.keyring.identify(&[folder, b"/", name].concat())
        })
    }
}

/// A leaf that is not encoded yet.
#[derive(Default)]
struct Draft {
    entries: Vec<Entry>,
    /// The lists that its large files will point to.
    lists: Vec<DraftList>,
    /// About how large it will be.
    bytes: usize,
}

/// A list that is written, but whose pack may have no name yet.
struct DraftList {
    /// The place of its file among the draft's entries.
    entry_index: usize,
    /// How many bytes of the file it covers.
    len: u64,
    id: Id,
}

/// About how much `entry` adds to a leaf, not counting its lists.
fn estimated_bytes(entry: &Entry) -> usize {
    let xattr_bytes: usize = entry
        .xattrs
        .iter()
        .map(|(name, value)| name.len() + value.len())
        .sum();
    let extent_bytes = EXTENT_BYTES * entry.extents.len();
    ENTRY_BYTES + entry.name.len() + entry.link_target.len() + xattr_bytes + extent_bytes
}

/// Builds and uploads the index of one snapshot, from its entries in order.
pub(crate) struct IndexWriter<'a> {
    store: PageStore<'a>,
    list_pack: Option<OpenPack>,
    /// The pack for leaves, and later for each level of branches.
    page_pack: Option<OpenPack>,
    /// The leaf that is being filled.
    draft: Draft,
    /// Full leaves that wait for `list_pack` to be sealed.
    waiting: Vec<Draft>,
    leaves: Vec<Unplaced>,
    listing: ListingHasher,
}

impl<'a> IndexWriter<'a> {
    /// `stored` holds the pages that need no upload, and gains the new ones.
    pub(crate) fn new(
        keyring: &'a Keyring,
        stored: &'a mut HashMap<Id, Pointer>,
        upload: &'a dyn Fn(&SealedPack) -> Result<()>,
    ) -> Self {
        let store = PageStore {
            keyring,
            upload,
            stored,
            used: Vec::new(),
            observer: None,
        };
        Self {
            store,
            list_pack: None,
            page_pack: None,
            draft: Draft::default(),
            waiting: Vec::new(),
            leaves: Vec::new(),
            listing: ListingHasher::default(),
        }
    }

    pub(crate) fn observed_by(mut self, observer: Observer<'a>) -> Self {
        self.store.observer = Some(observer);
        self
    }

    /// Takes the next entry, whose extents are holes and chunks.
    pub(crate) fn add(&mut self, mut entry: Entry) -> Result<()> {
        self.listing.add(&entry);
        if entry.extents.len() > MAX_DIRECT_EXTENTS {
            self.write_lists(mem::take(&mut entry.extents))?;
        }
        self.draft.bytes += estimated_bytes(&entry);
        let count = self.draft.entries.len() + 1;
        let ends_leaf =
            self.draft.bytes >= MAX_LEAF_BYTES || self.store.is_cut(&LEAF_CUTS, count, entry.key());
        self.draft.entries.push(entry);
        if ends_leaf {
            self.waiting.push(mem::take(&mut self.draft));
            if self.list_pack.is_none() || self.waiting.len() >= MAX_WAITING_LEAVES {
                self.write_leaves()?;
            }
        }
        Ok(())
    }

    /// Writes the extents of the draft's next entry as lists.
    fn write_lists(&mut self, extents: Vec<Extent>) -> Result<()> {
        let mut list = Vec::new();
        let mut extents = extents.into_iter().peekable();
        while let Some(extent) = extents.next() {
            let hash = extent.pointer().map_or(HOLE_HASH, |pointer| pointer.id);
            list.push(extent);
            if LIST_CUTS.after(list.len(), || hash) || extents.peek().is_none() {
                let page = page::encode_list(&list);
                let id = self.store.put(&mut self.list_pack, &page)?;
                self.draft.lists.push(DraftList {
                    entry_index: self.draft.entries.len(),
                    len: list.iter().map(Extent::len).sum(),
                    id,
                });
                self.draft.bytes += LIST_POINTER_BYTES;
                list.clear();
            }
        }
        Ok(())
    }

    /// Seals the lists, and writes the leaves that were waiting to point to them.
    fn write_leaves(&mut self) -> Result<()> {
        self.store.flush(&mut self.list_pack)?;
        for draft in self.waiting.drain(..) {
            let mut entries = draft.entries;
            for list in draft.lists {
                let extent = Extent::List(list.len, self.store.pointer(&list.id));
                entries[list.entry_index].extents.push(extent);
            }
            let Some(first) = entries.first() else {
                continue;
            };
            let page = page::encode_leaf(&entries);
            let id = self.store.put(&mut self.page_pack, &page)?;
            self.leaves.push(Unplaced {
                folder: first.folder.clone(),
                name: first.name.clone(),
                entries: entries.len() as u64,
                id,
            });
        }
        Ok(())
    }

    /// Writes the branches over one level of pages, whose packs must be flushed, and returns them.
    fn write_branches(&mut self, below: Vec<Unplaced>) -> Result<Vec<Unplaced>> {
        let mut branches = Vec::new();
        let mut children = Vec::new();
        let mut below = below.into_iter().peekable();
        while let Some(unplaced) = below.next() {
            let child = Child {
                folder: unplaced.folder,
                name: unplaced.name,
                entries: unplaced.entries,
                pointer: self.store.pointer(&unplaced.id),
            };
            let count = children.len() + 1;
            let ends_branch = self.store.is_cut(&BRANCH_CUTS, count, child.key());
            children.push(child);
            if ends_branch || below.peek().is_none() {
                let page = page::encode_branch(&children);
                let id = self.store.put(&mut self.page_pack, &page)?;
                branches.push(Unplaced {
                    folder: children[0].folder.clone(),
                    name: children[0].name.clone(),
                    entries: children.iter().map(|child| child.entries).sum(),
                    id,
                });
                children.clear();
            }
        }
        Ok(branches)
    }

    /// Returns the root and every page of the index. At least the root folder must have been added.
    pub(crate) fn finish(mut self) -> Result<(Root, Vec<Pointer>)> {
        self.waiting.push(mem::take(&mut self.draft));
        self.write_leaves()?;
        self.store.flush(&mut self.page_pack)?;
        let mut level = mem::take(&mut self.leaves);
        while level.len() > 1 {
            level = self.write_branches(level)?;
            // A page cannot name its own pack, so each level is sealed before the one above it is
            // written.
            self.store.flush(&mut self.page_pack)?;
        }
        let top = level
            .first()
            .expect("an index has at least its root folder");
        let root = Root {
            pointer: self.store.pointer(&top.id),
            entries: top.entries,
            listing: Some(self.listing.finish()),
        };
        let pages = self.store.used.iter().map(|id| self.store.pointer(id));
        Ok((root, pages.collect()))
    }
}
