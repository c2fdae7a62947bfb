//! One view of a snapshot for all that reads it, whatever its format.
//!
//! A snapshot is a sequence of entries, sorted by folder and then by name. An entry's *position* is
//! its rank in that order. Each format supplies a [`Reader`], and [`Snapshot`] builds looking up,
//! listing and reading on top of that.

pub(crate) mod ahead;
pub(crate) mod around;
pub(crate) mod diff;
pub(crate) mod file;
pub(crate) mod flat;
pub(crate) mod gap;
mod running_sha1;
mod scan;
pub(crate) mod shortfall;
mod twins;
mod typed_paths;

use std::{
    collections::BTreeMap,
    iter,
    ops::{Deref, Range},
    panic::AssertUnwindSafe,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::base::error::{Code, Error, Result};
use crate::format::snapshot::ahead::{FolderAhead, Streams};
use crate::format::snapshot::gap::{Gap, Goal, OrGap};
use crate::model::about::About;
use crate::model::entry::{Entry, Extent, Key, is_within};

/// No name sorts before this one, but the root's empty name does.
const LEAST_NAME: &[u8] = b"\0";

/// The twin that a leaf was borrowed from. Its caches are behind locks, and stay whole in a panic.
type Lender = Arc<AssertUnwindSafe<Arc<Snapshot>>>;

/// The twins of one snapshot. None is looked for until a page has failed.
#[derive(Clone, Default)]
struct Twins {
    known: Vec<Arc<Snapshot>>,
    /// When the snapshot's own provider was last found to be away.
    away_at: Option<Instant>,
}

/// Consecutive entries that are loaded together, such as those of one index page.
#[derive(Clone)]
pub(crate) struct Leaf {
    /// The position of the first entry.
    pub first: u64,
    pub entries: Arc<[Entry]>,
    /// Set if the entries come from a twin, and so point into that one's packs.
    lender: Option<Lender>,
}

impl Leaf {
    pub(crate) fn new(first: u64, entries: Arc<[Entry]>) -> Self {
        Self {
            first,
            entries,
            lender: None,
        }
    }

    fn into_node(self, index: usize) -> Node {
        Node {
            leaf: self,
            index,
            is_made_up: false,
        }
    }

    fn find(self, key: Key) -> Option<Node> {
        let found = self.entries.binary_search_by(|entry| entry.key().cmp(&key));
        Some(self.into_node(found.ok()?))
    }

    /// The position at which `key` is or would be.
    fn position_of(&self, key: Key) -> u64 {
        self.first + self.entries.partition_point(|entry| entry.key() < key) as u64
    }
}

/// How much of a folder is meant.
#[derive(Clone, Copy)]
enum Depth {
    /// What is directly in it.
    Folder,
    /// All that lies below it.
    Tree,
}

/// A run of entries that is the same in any snapshot where it has this id.
pub(crate) struct Span {
    pub positions: Range<u64>,
    pub id: [u8; 32],
}

/// Gives the entries and content of one snapshot. Each way of storing a snapshot implements this.
pub(crate) trait Reader: Send + Sync {
    /// How many entries there are, the root folder included.
    fn len(&self) -> u64;

    /// The leaf that `goal` names, or else what is known of the page that failed on the way to it.
    fn leaf(&self, goal: Goal) -> OrGap<Leaf>;

    /// The spans around `position` that are known with no download, largest first.
    fn spans_at(&self, _position: u64) -> Vec<Span> {
        Vec::new()
    }

    /// The holes, chunks or blob that overlap `range`, each with its offset in the file.
    fn extents(&self, entry: &Entry, range: Range<u64>) -> Result<Vec<(u64, Extent)>>;

    /// The authenticated bytes of a chunk or blob.
    fn load(&self, entry: &Entry, extent: &Extent) -> Result<Bytes>;

    /// Starts downloading `extents` in the background, if the format can.
    fn prefetch(&self, _extents: &mut dyn Iterator<Item = &Extent>) {}

    /// Whether `bytes` are provably those of `extent`.
    fn is_chunk(&self, _extent: &Extent, _bytes: &[u8]) -> bool {
        false
    }
}

/// Those of `extents` that overlap `range`, each with its offset in the file. The extents follow
/// one another from the offset `start`.
pub(crate) fn overlapping<'a>(
    extents: &'a [Extent],
    start: u64,
    range: &Range<u64>,
) -> impl Iterator<Item = (u64, &'a Extent)> + use<'a> {
    let Range {
        start: from,
        end: to,
    } = *range;
    let with_offsets = extents.iter().scan(start, |next, extent| {
        let offset = *next;
        *next += extent.len();
        Some((offset, extent))
    });
    with_offsets
        .skip_while(move |(offset, extent)| offset + extent.len() <= from)
        .take_while(move |(offset, _)| *offset < to)
}

/// An entry of a snapshot, with its position. It dereferences to the [`Entry`].
///
/// A node is cheap to clone, because it shares the index page that holds the entry. To keep one for
/// long, use [`detached`](Self::detached).
#[derive(Clone)]
pub struct Node {
    leaf: Leaf,
    index: usize,
    is_made_up: bool,
}

impl Node {
    /// Its rank in the snapshot's order. The root's is 0. Any other folder that is made up has no
    /// rank, and gives `u64::MAX`.
    pub fn position(&self) -> u64 {
        self.leaf.first + self.index as u64
    }

    /// Whether it is a folder whose own entry is lost, so that only its path is true. Just the
    /// methods of [`Snapshot`] whose names end in `_around` give such a one.
    pub fn is_made_up(&self) -> bool {
        self.is_made_up
    }

    /// A copy that does not keep the whole index page in memory.
    pub fn detached(&self) -> Self {
        Self {
            leaf: Leaf {
                first: self.position(),
                entries: [Entry::clone(self)].into(),
                lender: self.leaf.lender.clone(),
            },
            index: 0,
            is_made_up: self.is_made_up,
        }
    }
}

impl Deref for Node {
    type Target = Entry;

    fn deref(&self) -> &Entry {
        &self.leaf.entries[self.index]
    }
}

/// What a snapshot can do when its own provider fails to give an index page or a file's content.
pub(crate) trait Fallback: Send + Sync {
    /// The same path with the same content, in a snapshot at another provider.
    fn same_file(&self, about: &About, node: &Node) -> Option<(Arc<Snapshot>, Node)>;

    /// The snapshots at other providers that have the same entries in the same positions.
    fn twins(&self, _about: &About) -> Vec<Arc<Snapshot>> {
        Vec::new()
    }

    /// For how long a provider that is away is tried again, for what no other provider has.
    fn patience(&self) -> Duration;
}

/// A folder as it was when one backup ran, opened for reading.
///
/// It looks up, lists and reads in the same way whatever format it is stored in. Its manifest has
/// been authenticated. Index pages and content are downloaded and checked only when they are
/// needed, so any method that returns a `Result` may wait for the provider. Many threads can use
/// one snapshot at once.
///
/// Paths are bytes, and start at the folder that was backed up.
pub struct Snapshot {
    about: About,
    pub(crate) reader: Box<dyn Reader>,
    /// Shared with the other snapshots of the same provider.
    streams: Arc<Streams>,
    fallback: Arc<dyn Fallback>,
    twins: Mutex<Twins>,
    folder_ahead: FolderAhead,
}

impl Snapshot {
    pub(crate) fn new(
        about: About,
        reader: Box<dyn Reader>,
        streams: Arc<Streams>,
        fallback: Arc<dyn Fallback>,
    ) -> Arc<Self> {
        Arc::new(Self {
            about,
            reader,
            streams,
            fallback,
            twins: Mutex::default(),
            folder_ahead: FolderAhead::default(),
        })
    }

    /// What the manifest says of the snapshot as a whole, such as when and where it was made.
    pub fn about(&self) -> &About {
        &self.about
    }

    /// The entry whose [`Node::position`] is `position`.
    pub fn at(&self, position: u64) -> Result<Node> {
        match self.entries_from(position).next() {
            Some(node) => node,
            None => Code::NotFound.fail("there is no such entry"),
        }
    }

    /// The entry at a path from the root, with no slash at either end. Symbolic links are not
    /// followed.
    pub fn lookup(&self, path: &[u8]) -> Result<Option<Node>> {
        let key = Key::of(path);
        Ok(self.leaf(Goal::Key(key))?.find(key))
    }

    /// The position at which `key` is or would be.
    pub(crate) fn position_of(&self, key: Key) -> Result<u64> {
        Ok(self.leaf(Goal::Key(key))?.position_of(key))
    }

    /// The position of the first entry in `folder`, or of where it would be.
    pub(crate) fn start_of(&self, folder: &[u8]) -> Result<u64> {
        self.position_of(Key(folder, LEAST_NAME))
    }

    /// Every entry from `position` on. A damaged page gives one error, and the entries after it
    /// still follow.
    pub(crate) fn entries_from(&self, position: u64) -> Entries<'_> {
        Entries {
            snapshot: self,
            position,
            leaf: None,
            first_gap: None,
        }
    }

    /// Every entry from `key` on. They begin with a gap if that is where `key` would be.
    pub(crate) fn entries_at(&self, key: Key) -> Entries<'_> {
        match self.leaf(Goal::Key(key)) {
            Ok(leaf) => {
                let mut entries = self.entries_from(leaf.position_of(key));
                entries.leaf = Some(leaf);
                entries
            }
            Err(gap) => {
                let mut entries = self.entries_from(gap.positions.start);
                entries.first_gap = Some(gap);
                entries
            }
        }
    }

    /// The reader that the pointers of `node` are good for.
    fn reader_of<'a>(&'a self, node: &'a Node) -> &'a dyn Reader {
        match &node.leaf.lender {
            Some(twin) => &*twin.reader,
            None => &*self.reader,
        }
    }

    /// What is directly in `folder`, by name, less the first `skip`.
    pub fn list<'a>(
        &'a self,
        folder: &'a [u8],
        skip: u64,
    ) -> Result<impl Iterator<Item = Result<Node>> + 'a> {
        self.list_from(folder.to_vec(), skip)
    }

    /// As [`list`](Self::list), for a caller that cannot lend the path.
    pub(crate) fn list_from(
        &self,
        folder: Vec<u8>,
        skip: u64,
    ) -> Result<impl Iterator<Item = Result<Node>>> {
        let start = self.start_of(&folder)?.saturating_add(skip);
        let steps = self.entries_from(start).within(folder, Depth::Folder);
        Ok(steps.map(|step| Ok(step?)))
    }

    /// `top` and all that lies below it. A folder comes before its content.
    pub fn walk(&self, top: Node) -> Result<impl Iterator<Item = Result<Node>>> {
        let path = top.path();
        let start = if top.is_folder() {
            self.start_of(&path)?
        } else {
            self.reader.len()
        };
        let below = self.entries_from(start).within(path, Depth::Tree);
        Ok(iter::once(Ok(top)).chain(below.map(|step| Ok(step?))))
    }

    /// A file's holes and chunks, with each list replaced by the extents that it holds. It is for a
    /// snapshot with no fallback, whose entries are all its own.
    pub(crate) fn holes_and_chunks(&self, entry: &Entry) -> Result<Vec<Extent>> {
        let with_offsets = self.reader.extents(entry, 0..entry.size)?;
        Ok(with_offsets.into_iter().map(|(_, extent)| extent).collect())
    }

    /// `tops`, all below them and the folders above them, the root too, in the snapshot's order.
    pub(crate) fn covering(&self, tops: &[Node]) -> Result<impl Iterator<Item = Result<Node>>> {
        type Run<'a> = Box<dyn Iterator<Item = Result<Node>> + 'a>;
        // Runs of consecutive entries, each under the position of its first.
        let mut runs = BTreeMap::<u64, Run>::new();
        for top in tops {
            let mut below = self.walk(top.clone())?.skip(1).peekable();
            if let Some(first) = below.peek() {
                let position = first.as_ref().map_err(Error::clone)?.position();
                runs.insert(position, Box::new(below));
            }
            let mut next = Some(top.detached());
            while let Some(node) = next {
                next = self.parent_of(&node)?;
                runs.insert(node.position(), Box::new(iter::once(Ok(node))));
            }
        }
        Ok(runs.into_values().flatten())
    }

    /// The folder that holds `node`, detached. The root has none.
    fn parent_of(&self, node: &Node) -> Result<Option<Node>> {
        if node.position() == 0 {
            return Ok(None);
        }
        Ok(self.lookup(&node.folder)?.map(|folder| folder.detached()))
    }
}

/// Goes through a snapshot's entries in order, loading one leaf at a time.
pub(crate) struct Entries<'a> {
    snapshot: &'a Snapshot,
    /// The position of the next entry.
    position: u64,
    /// The leaf that was loaded last.
    leaf: Option<Leaf>,
    /// The gap that was met in finding the start, until it has been given out.
    first_gap: Option<Box<Gap>>,
}

impl<'a> Entries<'a> {
    /// The position of the next entry.
    pub(crate) fn position(&self) -> u64 {
        self.position
    }

    /// The spans that begin with the next entry, largest first.
    pub(crate) fn spans_ahead(&self) -> Vec<Span> {
        let reader = &self.snapshot.reader;
        if self.position >= reader.len() || self.in_leaf().is_some() {
            return Vec::new();
        }
        let mut spans = reader.spans_at(self.position);
        spans.retain(|span| span.positions.start == self.position);
        spans
    }

    /// Skips the entries of a span that [`spans_ahead`](Self::spans_ahead) gave.
    pub(crate) fn skip_span(&mut self, span: &Span) {
        self.position = span.positions.end;
    }

    /// The next entry, if it lies in the leaf that is already loaded.
    fn in_leaf(&self) -> Option<Node> {
        let leaf = self.leaf.as_ref()?;
        let index = usize::try_from(self.position.checked_sub(leaf.first)?).ok()?;
        if index >= leaf.entries.len() {
            return None;
        }
        Some(leaf.clone().into_node(index))
    }

    /// The next entry, or the gap that takes its place.
    pub(crate) fn step(&mut self) -> Option<OrGap<Node>> {
        if let Some(gap) = self.first_gap.take() {
            return Some(Err(self.skip_gap(gap)));
        }
        if self.position >= self.snapshot.reader.len() {
            return None;
        }
        let node = match self.in_leaf() {
            Some(node) => node,
            None => {
                match self.snapshot.leaf(Goal::Position(self.position)) {
                    Ok(leaf) => self.leaf = Some(leaf),
                    Err(gap) => return Some(Err(self.skip_gap(gap))),
                }
                self.in_leaf()?
            }
        };
        self.position += 1;
        Some(Ok(node))
    }

    /// Damage costs only the entries below the damaged page. Any other error ends the iteration.
    fn skip_gap(&mut self, gap: Box<Gap>) -> Box<Gap> {
        self.position = if gap.cause.is_damage() {
            gap.positions.end
        } else {
            self.snapshot.reader.len()
        };
        gap
    }

    /// Goes on for as long as the entries lie in `top`. A gap that begins after that is left out.
    fn within(mut self, top: Vec<u8>, depth: Depth) -> impl Iterator<Item = OrGap<Node>> + 'a {
        let is_wanted = move |step: &OrGap<Node>| {
            let folder = match step {
                Ok(node) => &node.folder[..],
                Err(gap) if gap.first.key() < Key(&top, LEAST_NAME) => return true,
                Err(gap) => &gap.first.folder[..],
            };
            match depth {
                Depth::Folder => folder == top,
                Depth::Tree => is_within(folder, &top),
            }
        };
        iter::from_fn(move || self.step()).take_while(is_wanted)
    }
}

impl Iterator for Entries<'_> {
    type Item = Result<Node>;

    fn next(&mut self) -> Option<Result<Node>> {
        Some(self.step()?.map_err(Error::from))
    }
}
