//! Inode numbers. An entry's is its snapshot's slot and its position there, so a walk of a million files needs no
//! table, numbers are the same in every mount, and sorting by them gives the order in which the data is stored.

use std::{
    collections::HashMap,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash},
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use lookback_core::{Archive, Code, Error, Listed, Node, Result, Snapshot, SourceTag};
use parking_lot::{Mutex, RwLock};

pub(crate) const ROOT: u64 = 1;
/// Below this bit lies the position, above it the slot. Slot 0 is for views.
const SLOT_SHIFT: u32 = 40;
const SLOTS: u64 = 1 << 22;
/// Marks the number that all names of one hard-linked file share.
const LINKED: u64 = 1 << (SLOT_SHIFT - 1);

/// A folder or link that the mount makes up.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum View {
    Root,
    Snapshots,
    Sources,
    Source(Option<SourceTag>),
    History(Place, Option<SourceTag>, Vec<u8>),
    /// The kernel caches a link's target by inode, so each target has its own.
    Link(String),
}

/// The kernel lets a folder have only one name, so a source's history is two views.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Place {
    Top,
    InSource,
}

pub(super) enum Inode {
    View(View),
    Stored(Arc<Slot>, u64),
}

/// Gives each key a number in `first..end`: its hash, or the next that is free.
struct Numbers<K, V> {
    by_number: HashMap<u64, (K, V)>,
    first: u64,
    end: u64,
}

impl<K: Hash + Eq, V: Clone> Numbers<K, V> {
    fn new(first: u64, end: u64) -> Self {
        Self {
            by_number: HashMap::new(),
            first,
            end,
        }
    }

    fn assign(&mut self, key: K, value: impl FnOnce(u64) -> V) -> (u64, V) {
        let mut number = self.first
            + BuildHasherDefault::<DefaultHasher>::new().hash_one(&key) % (self.end - self.first);
        while self
            .by_number
            .get(&number)
            .is_some_and(|(other, _)| *other != key)
        {
            number = if number + 1 == self.end {
                self.first
            } else {
                number + 1
            };
        }
        (
            number,
            self.by_number
                .entry(number)
                .or_insert_with(|| (key, value(number)))
                .1
                .clone(),
        )
    }
}

/// One version of one snapshot. It outlives the snapshot's place in the list, so that open files read on.
pub(super) struct Slot {
    pub listed: Listed,
    number: u64,
    snapshot: OnceLock<Arc<Snapshot>>,
    /// For each hard-linked file, the position of one of its names.
    linked: Mutex<Numbers<(u64, [u8; 20]), u64>>,
    rewritten: AtomicBool,
}

impl Slot {
    pub(super) fn snapshot(&self, archive: &Archive) -> Result<&Arc<Snapshot>> {
        match self.snapshot.get() {
            Some(snapshot) => Ok(snapshot),
            None => archive
                .open(&self.listed)
                .map(|snapshot| self.snapshot.get_or_init(|| snapshot)),
        }
    }

    pub(super) fn root_ino(&self) -> u64 {
        self.number << SLOT_SHIFT
    }

    pub(super) fn ino(&self, node: &Node) -> u64 {
        match node.link_group {
            0 => self.root_ino() | node.position(),
            group => {
                self.root_ino()
                    | self
                        .linked
                        .lock()
                        .assign((group, node.sha1), |_| node.position())
                        .0
            }
        }
    }
}

pub(super) struct Inodes {
    views: Mutex<Numbers<View, ()>>,
    slots: RwLock<Numbers<(lookback_core::SnapshotId, u64, u32), Arc<Slot>>>,
}

impl Inodes {
    pub(super) fn new() -> Self {
        Self {
            views: Mutex::new(Numbers::new(ROOT + 1, 1 << SLOT_SHIFT)),
            slots: RwLock::new(Numbers::new(1, SLOTS)),
        }
    }

    pub(super) fn is_stored(ino: u64) -> bool {
        ino >> SLOT_SHIFT != 0
    }

    pub(super) fn view(&self, view: View) -> u64 {
        if view == View::Root {
            ROOT
        } else {
            self.views.lock().assign(view, |_| ()).0
        }
    }

    pub(super) fn slot(&self, listed: &Listed) -> Arc<Slot> {
        let new = |number| {
            let linked = Mutex::new(Numbers::new(LINKED, 2 * LINKED));
            Arc::new(Slot {
                listed: listed.clone(),
                number,
                snapshot: OnceLock::new(),
                linked,
                rewritten: AtomicBool::new(false),
            })
        };
        self.slots.write().assign(listed.version(), new).1
    }

    /// Closes the versions that `forget` has replaced with one of `list`.
    pub(super) fn retire_rewritten(&self, list: &[Listed]) {
        let generations: HashMap<_, _> = list
            .iter()
            .map(|new| ((new.snapshot_id, new.sequence), new.generation))
            .collect();
        for ((id, sequence, generation), slot) in self.slots.read().by_number.values() {
            if generations
                .get(&(*id, *sequence))
                .is_some_and(|newest| newest > generation)
            {
                slot.rewritten.store(true, Relaxed);
            }
        }
    }

    pub(super) fn get(&self, ino: u64) -> Result<Inode> {
        let gone = || {
            Error::new(
                Code::SnapshotNotFound,
                "the snapshot has been rewritten; open the path again",
            )
        };
        if ino == ROOT {
            return Ok(Inode::View(View::Root));
        }
        if !Self::is_stored(ino) {
            return self
                .views
                .lock()
                .by_number
                .get(&ino)
                .map(|(view, ())| Inode::View(view.clone()))
                .ok_or_else(gone);
        }
        let slot = self
            .slots
            .read()
            .by_number
            .get(&(ino >> SLOT_SHIFT))
            .map(|(_, slot)| slot.clone());
        let (slot, low) = (
            slot.filter(|slot| !slot.rewritten.load(Relaxed))
                .ok_or_else(gone)?,
            ino % (2 * LINKED),
        );
        let position = if low < LINKED {
            low
        } else {
            slot.linked.lock().by_number.get(&low).ok_or_else(gone)?.1
        };
        Ok(Inode::Stored(slot, position))
    }
}
