//! The tree of every path that any snapshot has, with the room that each takes and would free.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::hash::BuildHasher;
use std::iter;
use std::ops::AddAssign;

use crate::model::entry::components;

/// Names one path of one source. A folder's is less than that of anything in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct PathId(u32);

/// The stored bytes that a path needs, and the part of them that no other path needs.
#[derive(Clone, Copy, Default)]
pub(super) struct Room {
    pub takes: u64,
    pub frees: u64,
}

impl Room {
    /// Bytes that no other path needs.
    pub(super) fn own(bytes: u64) -> Self {
        Self {
            takes: bytes,
            frees: bytes,
        }
    }

    /// Bytes that another path needs too.
    pub(super) fn shared(bytes: u64) -> Self {
        Self {
            takes: bytes,
            frees: 0,
        }
    }
}

impl AddAssign for Room {
    fn add_assign(&mut self, other: Self) {
        self.takes += other.takes;
        self.frees += other.frees;
    }
}

struct Node {
    /// A source's root is its own parent.
    parent: PathId,
    /// Whether it is a folder in any snapshot.
    is_folder: bool,
    /// Where its name ends in [`Paths::names`]. It starts where that of the node before it ends.
    name_end: usize,
    room: Room,
}

/// The paths of all sources. There may be millions, so none has an allocation of its own.
pub(super) struct Paths {
    /// The first are the roots, in the order of their sources.
    nodes: Vec<Node>,
    names: Vec<u8>,
    /// By a hash of the parent and the name, under a key that is new in each run. Among a million
    /// paths, two share a hash in one run of thirty million, and are then reported as one.
    by_hash: HashMap<u64, PathId>,
}

impl Paths {
    /// A tree that has only the roots of so many sources.
    pub(super) fn new(source_count: usize) -> Self {
        let root = |source| Node {
            parent: Self::root(source),
            is_folder: true,
            name_end: 0,
            room: Room::default(),
        };
        Self {
            nodes: (0..source_count).map(root).collect(),
            names: Vec::new(),
            by_hash: HashMap::new(),
        }
    }

    pub(super) fn root(source: usize) -> PathId {
        PathId(source as u32)
    }

    fn node(&self, id: PathId) -> &Node {
        &self.nodes[id.0 as usize]
    }

    fn node_mut(&mut self, id: PathId) -> &mut Node {
        &mut self.nodes[id.0 as usize]
    }

    fn hash(&self, parent: PathId, name: &[u8]) -> u64 {
        self.by_hash.hasher().hash_one((parent, name))
    }

    /// Finds or adds a name in the folder `parent`. The empty name stands for `parent` itself.
    pub(super) fn child(&mut self, parent: PathId, name: &[u8]) -> PathId {
        if name.is_empty() {
            return parent;
        }
        let hash = self.hash(parent, name);
        let id = PathId(self.nodes.len() as u32);
        match self.by_hash.entry(hash) {
            Entry::Occupied(known) => return *known.get(),
            Entry::Vacant(vacant) => vacant.insert(id),
        };
        self.mark_as_folder(parent);
        self.names.extend_from_slice(name);
        self.nodes.push(Node {
            parent,
            is_folder: false,
            name_end: self.names.len(),
            room: Room::default(),
        });
        id
    }

    /// Finds or adds a path of `source`, with the folders above it.
    pub(super) fn insert(&mut self, source: usize, path: &[u8]) -> PathId {
        let mut id = Self::root(source);
        for name in components(path) {
            id = self.child(id, name);
        }
        id
    }

    pub(super) fn find(&self, source: usize, path: &[u8]) -> Option<PathId> {
        let mut id = Self::root(source);
        for name in components(path).filter(|name| *name != b".") {
            id = *self.by_hash.get(&self.hash(id, name))?;
        }
        Some(id)
    }

    pub(super) fn mark_as_folder(&mut self, id: PathId) {
        self.node_mut(id).is_folder = true;
    }

    pub(super) fn is_folder(&self, id: PathId) -> bool {
        self.node(id).is_folder
    }

    pub(super) fn all(&self) -> impl DoubleEndedIterator<Item = PathId> + use<> {
        (0..self.nodes.len() as u32).map(PathId)
    }

    pub(super) fn parent(&self, id: PathId) -> Option<PathId> {
        let parent = self.node(id).parent;
        (parent != id).then_some(parent)
    }

    /// The path itself, and then each folder above it, up to its source's root.
    pub(super) fn ancestry(&self, id: PathId) -> impl Iterator<Item = PathId> {
        iter::successors(Some(id), |id| self.parent(*id))
    }

    /// The number of its source.
    pub(super) fn source(&self, id: PathId) -> usize {
        let root = self.ancestry(id).last().unwrap_or(id);
        root.0 as usize
    }

    /// Its path from its source's root.
    pub(super) fn spell(&self, id: PathId) -> Vec<u8> {
        let mut names = Vec::new();
        for id in self.ancestry(id) {
            if self.parent(id).is_some() {
                let start = self.node(PathId(id.0 - 1)).name_end;
                names.push(&self.names[start..self.node(id).name_end]);
            }
        }
        names.reverse();
        names.join(&b'/')
    }

    pub(super) fn room(&self, id: PathId) -> Room {
        self.node(id).room
    }

    /// Charges one path, and not the folders above it until [`roll_up`](Self::roll_up).
    pub(super) fn charge(&mut self, id: PathId, room: Room) {
        self.node_mut(id).room += room;
    }

    /// Adds all that has been charged so far to the folders above it. It must be called only once.
    pub(super) fn roll_up(&mut self) {
        for id in self.all().rev() {
            if let Some(parent) = self.parent(id) {
                self.charge(parent, self.room(id));
            }
        }
    }

    /// Charges bytes that all of `users` need, after [`roll_up`](Self::roll_up). Each folder above any
    /// of them takes the bytes once, and one that holds them all would free the bytes.
    pub(super) fn charge_shared(&mut self, users: &[PathId], bytes: u64) {
        let mut holders: Vec<PathId> = users.iter().flat_map(|id| self.ancestry(*id)).collect();
        holders.sort_unstable();
        for same in holders.chunk_by(|a, b| a == b) {
            if same.len() == users.len() {
                self.charge(same[0], Room::own(bytes));
            } else {
                self.charge(same[0], Room::shared(bytes));
            }
        }
    }
}
