//! Inode numbers. An entry's number is made of its snapshot's slot and its position there. So a
//! walk of a million files needs no table, numbers are the same in every mount, and sorting by them
//! gives the order in which the data is stored.

use std::{
    collections::HashMap,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash},
    ops::Range,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use lookback_core::{Archive, Code, Error, Listed, Node, Result, Snapshot, SnapshotId, SourceTag};
use parking_lot::{Mutex, RwLock};

use crate::tree::attr::Listing;

/// The number by which the kernel knows the root of a mount.
pub(super) const ROOT: u64 = 1;
/// Below this bit lies the position, above it the slot. Slot 0 is for views.
const SLOT_SHIFT: u32 = 40;
const SLOTS: u64 = 1 << 22;
const NUMBERS_PER_SLOT: u64 = 1 << SLOT_SHIFT;
/// From here on, the numbers of a slot are not positions. At first each stands for the path of a
/// folder whose own entry is lost.
const FIRST_MADE_UP: u64 = NUMBERS_PER_SLOT / 4;
/// From here on, each is shared by all the names of one hard-linked file.
const FIRST_LINKED: u64 = NUMBERS_PER_SLOT / 2;

/// A snapshot's id, sequence and generation, as [`Listed::version`] gives them.
type SnapshotVersion = (SnapshotId, u64, u32);
/// The link group and the SHA-1, which all the names of a hard-linked file have in common.
type LinkedFile = (u64, [u8; 20]);

/// A folder or link that the mount makes up. Its inode number comes from its hash.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum View {
    Root,
    /// `snapshots`, with a folder for each snapshot.
    Snapshots,
    /// `sources`, with a folder for each source.
    Sources,
    /// The folder of one source, with a link to each of its snapshots.
    Source(Option<SourceTag>),
    /// A `history` folder, or one below it.
    History(History),
    /// A symbolic link to this target. The kernel caches a link's target by inode, so each target
    /// has its own.
    Link(String),
    /// The name that stands for those which a listing has lost. Any use of it fails.
    LostNames,
}

/// The folder that shows the past of one path of one source.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct History {
    pub place: Place,
    pub source: Option<SourceTag>,
    /// The path in the snapshots. It is empty for the `history` folder itself.
    pub path: Vec<u8>,
}

/// Where a `history` folder lies. The kernel lets a folder have only one name, so a source's
/// history that shows in both places is two views.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Place {
    /// In the root of the mount.
    Top,
    /// In the folder of its source.
    InSource,
}

/// What an inode number stands for.
pub(super) enum Inode {
    View(View),
    /// An entry of a snapshot. Position 0 is the snapshot's root.
    Stored {
        slot: Arc<Slot>,
        position: u64,
    },
    /// A folder of a snapshot, other than its root, whose own entry is lost.
    MadeUp {
        slot: Arc<Slot>,
        folder: Node,
    },
}

/// Gives each key a number in a range, for good: the one that its hash picks, or else the next that
/// is free. It keeps a value with each key.
struct Numbers<K, V> {
    by_number: HashMap<u64, Numbered<K, V>>,
    range: Range<u64>,
}

struct Numbered<K, V> {
    key: K,
    value: V,
}

impl<K: Hash + Eq, V> Numbers<K, V> {
    fn new(range: Range<u64>) -> Self {
        Self {
            by_number: HashMap::new(),
            range,
        }
    }

    /// The number of `key` and its value. For a new key, `make_value` is called with the number.
    fn assign(&mut self, key: K, make_value: impl FnOnce(u64) -> V) -> (u64, &V) {
        let Range { start, end } = self.range;
        let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(&key);
        let mut number = start + hash % (end - start);
        while let Some(taken) = self.by_number.get(&number)
            && taken.key != key
        {
            number += 1;
            if number == end {
                number = start;
            }
        }
        let numbered = self.by_number.entry(number).or_insert_with(|| Numbered {
            key,
            value: make_value(number),
        });
        (number, &numbered.value)
    }

    fn key(&self, number: u64) -> Option<&K> {
        Some(&self.by_number.get(&number)?.key)
    }

    fn value(&self, number: u64) -> Option<&V> {
        Some(&self.by_number.get(&number)?.value)
    }
}

/// One version of one snapshot, and the block of inode numbers for its entries. It outlives the
/// snapshot's place in the list, so that open files read on.
pub(super) struct Slot {
    pub listed: Listed,
    number: u64,
    snapshot: OnceLock<Arc<Snapshot>>,
    /// For each hard-linked file, the position of one of its names.
    linked: Mutex<Numbers<LinkedFile, u64>>,
    /// The folders that have been made up, by path.
    made_up: Mutex<Numbers<Vec<u8>, Node>>,
    /// The listings that were made around a lost page, by the folder's path. They are kept, since
    /// the kernel's offsets into them cannot be worked out from positions.
    pub patched: Mutex<HashMap<Vec<u8>, Listing>>,
    /// Set once `forget` has replaced this version, after which its inodes are stale.
    rewritten: AtomicBool,
}

impl Slot {
    fn new(listed: Listed, number: u64) -> Self {
        Self {
            listed,
            number,
            snapshot: OnceLock::new(),
            linked: Mutex::new(Numbers::new(FIRST_LINKED..NUMBERS_PER_SLOT)),
            made_up: Mutex::new(Numbers::new(FIRST_MADE_UP..FIRST_LINKED)),
            patched: Mutex::default(),
            rewritten: AtomicBool::new(false),
        }
    }

    /// The snapshot, which is opened when it is first needed.
    pub(super) fn snapshot(&self, archive: &Archive) -> Result<&Arc<Snapshot>> {
        if let Some(snapshot) = self.snapshot.get() {
            return Ok(snapshot);
        }
        let snapshot = archive.open(&self.listed)?;
        Ok(self.snapshot.get_or_init(|| snapshot))
    }

    pub(super) fn root_ino(&self) -> u64 {
        self.number << SLOT_SHIFT
    }

    /// The inode number of one of the snapshot's entries.
    pub(super) fn ino(&self, node: &Node) -> u64 {
        if node.is_made_up() && node.position() > 0 {
            let (number, _) = self.made_up.lock().assign(node.path(), |_| node.clone());
            return self.root_ino() | number;
        }
        if node.link_group == 0 {
            return self.root_ino() | node.position();
        }
        let file = (node.link_group, node.sha1);
        let (shared_number, _) = self.linked.lock().assign(file, |_| node.position());
        self.root_ino() | shared_number
    }

    /// What one of its inode numbers stands for. For a hard-linked file, that is one of its names.
    fn inode(self: Arc<Self>, ino: u64) -> Option<Inode> {
        let number = ino % NUMBERS_PER_SLOT;
        let position = match number {
            ..FIRST_MADE_UP => number,
            FIRST_MADE_UP..FIRST_LINKED => {
                let folder = self.made_up.lock().value(number)?.clone();
                return Some(Inode::MadeUp { slot: self, folder });
            }
            FIRST_LINKED.. => *self.linked.lock().value(number)?,
        };
        Some(Inode::Stored {
            slot: self,
            position,
        })
    }
}

/// Hands out the inode numbers of one mount, and knows what each stands for.
pub(super) struct Inodes {
    views: Mutex<Numbers<View, ()>>,
    slots: RwLock<Numbers<SnapshotVersion, Arc<Slot>>>,
}

impl Inodes {
    pub(super) fn new() -> Self {
        Self {
            views: Mutex::new(Numbers::new(ROOT + 1..NUMBERS_PER_SLOT)),
            slots: RwLock::new(Numbers::new(1..SLOTS)),
        }
    }

    /// Whether the number is that of an entry of a snapshot, and not of a view.
    pub(super) fn is_stored(ino: u64) -> bool {
        ino >> SLOT_SHIFT != 0
    }

    /// The inode number of a view.
    pub(super) fn view(&self, view: View) -> u64 {
        if view == View::Root {
            return ROOT;
        }
        let (ino, _) = self.views.lock().assign(view, |_| ());
        ino
    }

    /// The slot of a snapshot, which is made when it is first asked for.
    pub(super) fn slot(&self, listed: &Listed) -> Arc<Slot> {
        let new_slot = |number| Arc::new(Slot::new(listed.clone(), number));
        let mut slots = self.slots.write();
        let (_, slot) = slots.assign(listed.version(), new_slot);
        slot.clone()
    }

    /// Closes the versions that `forget` has replaced with one of `list`.
    pub(super) fn retire_rewritten(&self, list: &[Listed]) {
        let generations: HashMap<_, _> = list
            .iter()
            .map(|new| ((new.snapshot_id, new.sequence), new.generation))
            .collect();
        for Numbered { key, value: slot } in self.slots.read().by_number.values() {
            let (id, sequence, generation) = *key;
            if let Some(newest) = generations.get(&(id, sequence))
                && *newest > generation
            {
                slot.rewritten.store(true, Relaxed);
            }
        }
    }

    /// What a number stands for. It fails if that is unknown, or in a version that has been closed.
    pub(super) fn get(&self, ino: u64) -> Result<Inode> {
        self.find(ino).ok_or_else(|| {
            Error::new(
                Code::SnapshotNotFound,
                "the snapshot has been rewritten; open the path again",
            )
        })
    }

    fn find(&self, ino: u64) -> Option<Inode> {
        if ino == ROOT {
            return Some(Inode::View(View::Root));
        }
        if !Self::is_stored(ino) {
            let view = self.views.lock().key(ino)?.clone();
            return Some(Inode::View(view));
        }
        let slot = self.slots.read().value(ino >> SLOT_SHIFT)?.clone();
        if slot.rewritten.load(Relaxed) {
            return None;
        }
        slot.inode(ino)
    }
}
