//! Turns sorted entries into a tree of pages. Boundaries depend on content alone, so a change moves none but its
//! own, and every page that the provider already has is reused.

use std::collections::HashMap;

use crate::base::error::Result;
use crate::format::packed::manifest::Root;
use crate::format::packed::pack::{PackWriter, SealedPack, TARGET_PACK_BYTES};
use crate::format::packed::page::{self, Child};
use crate::keys::crypto::Keyring;
use crate::model::entry::{Entry, Extent, Key};
use crate::model::pointer::Pointer;

/// The least, the odds of a cut after each further item, and the most.
struct Cuts(usize, u64, usize);

/// About 640 entries and 45 KiB a leaf: a cold look-up stays small, and a walk needs few pages.
const LEAF_CUTS: Cuts = Cuts(256, 384, 2048);
const BRANCH_CUTS: Cuts = Cuts(128, 128, 1024);
/// About 300 MiB of a file to a list.
const LIST_CUTS: Cuts = Cuts(256, 256, 2048);
/// Keeps a leaf small where entries are large, with long chunk lists or xattrs.
const MAX_LEAF_BYTES: usize = 256 << 10;
/// A file with more extents than this has them in lists.
const MAX_DIRECT_EXTENTS: usize = 32;
/// How many leaves may wait in memory for their lists' pack to be sealed and named.
const MAX_WAITING_LEAVES: usize = 16;

impl Cuts {
    fn after(&self, items: usize, hash: impl FnOnce() -> [u8; 32]) -> bool {
        let odds = || u64::from_le_bytes(hash().as_chunks().0[0]);
        items >= self.2 || (items >= self.0 && odds().is_multiple_of(self.1))
    }
}

type Id = [u8; 32];

/// A pack of pages that is being filled, with their identities.
type OpenPack = Option<(PackWriter, Vec<Id>)>;

/// A page that is written but whose pack may have no name yet.
struct Unplaced {
    first: (std::sync::Arc<[u8]>, Vec<u8>),
    entries: u64,
    id: Id,
}

struct PageStore<'a> {
    keyring: &'a Keyring,
    upload: &'a dyn Fn(&SealedPack) -> Result<()>,
    /// Every page that the provider has.
    stored: &'a mut HashMap<Id, Pointer>,
    used: Vec<Id>,
}

impl PageStore<'_> {
    fn put(&mut self, pack: &mut OpenPack, page: &[u8]) -> Result<Id> {
        let id = self.keyring.identify(page);
        self.used.push(id);
        if !self.stored.contains_key(&id) {
            let (writer, ids) =
                pack.get_or_insert_with(|| (PackWriter::new(self.keyring, Vec::new()), Vec::new()));
            if !ids.contains(&id) {
                writer.add(page)?;
                ids.push(id);
            }
            if writer.len() >= TARGET_PACK_BYTES {
                self.flush(pack)?;
            }
        }
        Ok(id)
    }

    fn flush(&mut self, pack: &mut OpenPack) -> Result<()> {
        let Some((writer, ids)) = pack.take() else {
            return Ok(());
        };
        let sealed = writer.seal()?;
        (self.upload)(&sealed)?;
        for (id, frame) in ids.into_iter().zip(sealed.frames) {
            self.stored.insert(
                id,
                Pointer {
                    start: 0,
                    len: frame.plain_len,
                    id,
                    frame,
                },
            );
        }
        Ok(())
    }

    fn is_cut(&self, cuts: &Cuts, items: usize, key: Key) -> bool {
        cuts.after(items, || {
            self.keyring.identify(&[key.0, b"/", key.1].concat())
        })
    }
}

/// A leaf, with the lists (entry number, length, identity) that its large files will point to.
#[derive(Default)]
struct Draft {
    entries: Vec<Entry>,
    lists: Vec<(usize, u64, Id)>,
    bytes: usize,
}

pub(crate) struct IndexWriter<'a> {
    store: PageStore<'a>,
    list_pack: OpenPack,
    page_pack: OpenPack,
    draft: Draft,
    waiting: Vec<Draft>,
    leaves: Vec<Unplaced>,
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
        };
        Self {
            store,
            list_pack: None,
            page_pack: None,
            draft: Draft::default(),
            waiting: Vec::new(),
            leaves: Vec::new(),
        }
    }

    /// Takes the next entry, whose extents are holes and chunks.
    pub(crate) fn add(&mut self, mut entry: Entry) -> Result<()> {
        if entry.extents.len() > MAX_DIRECT_EXTENTS {
            let mut list = Vec::new();
            let mut extents = std::mem::take(&mut entry.extents).into_iter().peekable();
            while let Some(extent) = extents.next() {
                let hash = extent.pointer().map_or([1; 32], |pointer| pointer.id);
                list.push(extent);
                if LIST_CUTS.after(list.len(), || hash) || extents.peek().is_none() {
                    let id = self
                        .store
                        .put(&mut self.list_pack, &page::encode_list(&list))?;
                    self.draft.lists.push((
                        self.draft.entries.len(),
                        list.drain(..).map(|each| each.len()).sum(),
                        id,
                    ));
                    self.draft.bytes += 64;
                }
            }
        }
        let xattr_bytes: usize = entry
            .xattrs
            .iter()
            .map(|(name, value)| name.len() + value.len())
            .sum();
        self.draft.bytes += 40
            + entry.name.len()
            + entry.link_target.len()
            + xattr_bytes
            + 48 * entry.extents.len();
        let cut = self.draft.bytes >= MAX_LEAF_BYTES
            || self
                .store
                .is_cut(&LEAF_CUTS, self.draft.entries.len() + 1, entry.key());
        self.draft.entries.push(entry);
        if cut {
            self.waiting.push(std::mem::take(&mut self.draft));
            if self.list_pack.is_none() || self.waiting.len() >= MAX_WAITING_LEAVES {
                self.write_leaves()?;
            }
        }
        Ok(())
    }

    fn write_leaves(&mut self) -> Result<()> {
        self.store.flush(&mut self.list_pack)?;
        for Draft {
            mut entries, lists, ..
        } in self.waiting.drain(..)
        {
            for (number, len, id) in lists {
                entries[number]
                    .extents
                    .push(Extent::List(len, self.store.stored[&id].clone()));
            }
            let Some(first) = entries
                .first()
                .map(|entry| (entry.folder.clone(), entry.name.clone()))
            else {
                continue;
            };
            let id = self
                .store
                .put(&mut self.page_pack, &page::encode_leaf(&entries))?;
            self.leaves.push(Unplaced {
                first,
                entries: entries.len() as u64,
                id,
            });
        }
        Ok(())
    }

    /// Returns the root and every page of the index. At least the root folder must have been added.
    pub(crate) fn finish(mut self) -> Result<(Root, Vec<Pointer>)> {
        self.waiting.push(std::mem::take(&mut self.draft));
        self.write_leaves()?;
        let (mut store, mut level) = (self.store, self.leaves);
        loop {
            // A page cannot name its own pack, so each level is sealed before the one above is written.
            store.flush(&mut self.page_pack)?;
            if let [top] = &level[..] {
                let root = Root {
                    pointer: store.stored[&top.id].clone(),
                    entries: top.entries,
                };
                return Ok((
                    root,
                    store
                        .used
                        .iter()
                        .map(|id| store.stored[id].clone())
                        .collect(),
                ));
            }
            assert!(!level.is_empty(), "an index has at least its root folder");
            let mut children = Vec::new();
            let mut below = std::mem::take(&mut level).into_iter().peekable();
            while let Some(Unplaced {
                first: (folder, name),
                entries,
                id,
            }) = below.next()
            {
                let cut = store.is_cut(&BRANCH_CUTS, children.len() + 1, Key(&folder, &name));
                children.push(Child {
                    folder,
                    name,
                    entries,
                    pointer: store.stored[&id].clone(),
                });
                if cut || below.peek().is_none() {
                    let id = store.put(&mut self.page_pack, &page::encode_branch(&children))?;
                    let first = (children[0].folder.clone(), children[0].name.clone());
                    level.push(Unplaced {
                        first,
                        entries: children.drain(..).map(|child| child.entries).sum(),
                        id,
                    });
                }
            }
        }
    }
}
