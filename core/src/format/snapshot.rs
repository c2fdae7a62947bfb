//! The seam between formats and all that reads them. A snapshot is a sorted sequence of entries, each with a
//! position; whatever the format, one can look up, list and read a range.

pub(crate) mod ahead;
pub(crate) mod diff;
pub(crate) mod file;
pub(crate) mod flat;
pub(crate) mod running_sha1;

use std::{
    ops::{Deref, Range},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;

use crate::base::error::{Code, Error, Result};
use crate::base::text;
use crate::format::snapshot::ahead::Streams;
use crate::model::about::About;
use crate::model::entry::{Entry, Extent, Key, components, is_within};

/// Consecutive entries.
#[derive(Clone)]
pub(crate) struct Leaf {
    /// The position of the first.
    pub first: u64,
    pub entries: Arc<[Entry]>,
}

/// A run of entries that is the same in any snapshot where it has this id.
pub(crate) struct Span {
    pub positions: Range<u64>,
    pub id: [u8; 32],
}

/// One implementation a format.
pub(crate) trait Reader: Send + Sync {
    fn len(&self) -> u64;
    /// The leaf that holds a position below [`len`](Self::len).
    fn leaf_at(&self, position: u64) -> Result<Leaf>;
    /// The leaf in which `key` is or would be.
    fn leaf_for(&self, key: Key) -> Result<Leaf>;
    /// The spans around `position` that are known with no download, largest first.
    fn spans_at(&self, _position: u64) -> Vec<Span> {
        Vec::new()
    }
    /// The holes, chunks or blob that overlap `range`, each with its offset in the file.
    fn extents(&self, entry: &Entry, range: Range<u64>) -> Result<Vec<(u64, Extent)>>;
    /// The authenticated bytes of a chunk or blob.
    fn load(&self, entry: &Entry, extent: &Extent) -> Result<Bytes>;
    fn prefetch(&self, _extents: &mut dyn Iterator<Item = &Extent>) {}
    /// Whether `bytes` are provably those of `extent`.
    fn is_chunk(&self, _extent: &Extent, _bytes: &[u8]) -> bool {
        false
    }
}

/// Those of `extents`, which follow one another from `start`, that overlap `range`.
pub(crate) fn overlapping<'a>(
    extents: &'a [Extent],
    start: u64,
    range: &Range<u64>,
) -> impl Iterator<Item = (u64, &'a Extent)> {
    let placed = extents.iter().scan(start, |next, extent| {
        Some((std::mem::replace(next, *next + extent.len()), extent))
    });
    placed
        .skip_while(|(at, extent)| at + extent.len() <= range.start)
        .take_while(|(at, _)| *at < range.end)
}

/// An entry of a snapshot, with its position.
#[derive(Clone)]
pub struct Node {
    leaf: Leaf,
    index: usize,
}

impl Node {
    /// Its rank in the snapshot's order. The root's is 0.
    pub fn position(&self) -> u64 {
        self.leaf.first + self.index as u64
    }

    /// A copy that does not keep the whole index page in memory.
    pub fn detached(&self) -> Self {
        Self {
            leaf: Leaf {
                first: self.position(),
                entries: [Entry::clone(self)].into(),
            },
            index: 0,
        }
    }
}

impl Deref for Node {
    type Target = Entry;

    fn deref(&self) -> &Entry {
        &self.leaf.entries[self.index]
    }
}

/// What a snapshot can do when its own provider fails to give a file's content.
pub(crate) trait Fallback: Send + Sync {
    /// The same path with the same content, in a snapshot at another provider.
    fn same_file(&self, about: &About, node: &Node) -> Option<(Arc<Snapshot>, Node)>;

    /// For how long a provider that is away is tried again, for what no other provider has.
    fn patience(&self) -> Duration;
}

pub struct Snapshot {
    about: About,
    pub(crate) reader: Box<dyn Reader>,
    streams: Arc<Streams>,
    fallback: Arc<dyn Fallback>,
    folder_ahead: ahead::FolderAhead,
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
            folder_ahead: Default::default(),
        })
    }

    pub fn about(&self) -> &About {
        &self.about
    }

    pub fn at(&self, position: u64) -> Result<Node> {
        self.entries_from(position)
            .next()
            .unwrap_or_else(|| Code::NotFound.fail("there is no such entry"))
    }

    /// The entry at a path from the root, with no slash at either end. Symbolic links are not followed.
    pub fn lookup(&self, path: &[u8]) -> Result<Option<Node>> {
        let key = Key::of(path);
        let leaf = self.reader.leaf_for(key)?;
        Ok(leaf
            .entries
            .binary_search_by(|entry| entry.key().cmp(&key))
            .ok()
            .map(|index| Node { leaf, index }))
    }

    /// As [`lookup`](Self::lookup), for a path that must exist, as a person types it or a listing has escaped it.
    pub fn find(&self, typed: &[u8]) -> Result<Node> {
        let as_listed = || {
            str::from_utf8(typed).map_or(Ok(None), |typed| {
                self.lookup(&self.relative(&text::unescape(typed)))
            })
        };
        self.lookup(&self.relative(typed))?
            .map_or_else(as_listed, |node| Ok(Some(node)))?
            .ok_or_else(|| {
                let (path, id) = (text::escape(typed), self.about.id);
                Error::new(
                    Code::NotFound,
                    format!("{path} is not in snapshot {id}; `lookback find` searches them all"),
                )
            })
    }

    /// The entries at typed paths, less those that lie inside another; with no paths, the root.
    pub fn select(&self, paths: &[Vec<u8>]) -> Result<Vec<Node>> {
        let mut tops = paths
            .iter()
            .map(|path| self.find(path))
            .collect::<Result<Vec<_>>>()?;
        if tops.is_empty() {
            tops.push(self.find(b"")?);
        }
        tops.sort_by_key(Node::position);
        let mut outermost: Vec<Node> = Vec::new();
        for top in tops {
            if !outermost
                .iter()
                .any(|outer| is_within(&top.path(), &outer.path()))
            {
                outermost.push(top.detached());
            }
        }
        Ok(outermost)
    }

    /// A typed path from the snapshot's root. It may start with the folder that was backed up.
    pub fn relative(&self, typed: &[u8]) -> Vec<u8> {
        let folder = self.about.folder.as_bytes();
        let inside = if is_within(typed, folder) {
            &typed[folder.len()..]
        } else {
            typed
        };
        components(inside)
            .filter(|name| *name != b".")
            .collect::<Vec<_>>()
            .join(&b'/')
    }

    /// The position of the first entry in `folder`, or of where it would be.
    pub(crate) fn start_of(&self, folder: &[u8]) -> Result<u64> {
        // No name sorts before this one, but the root's empty name does.
        let key = Key(folder, b"\0");
        let leaf = self.reader.leaf_for(key)?;
        Ok(leaf.first + leaf.entries.partition_point(|entry| entry.key() < key) as u64)
    }

    /// Every entry from `position` on. A damaged page gives one error, and the entries after it still follow.
    pub(crate) fn entries_from(&self, position: u64) -> Entries<'_> {
        Entries {
            reader: &*self.reader,
            position,
            leaf: None,
        }
    }

    /// What is directly in `folder`, by name, less the first `skip`.
    pub fn list<'a>(
        &'a self,
        folder: &'a [u8],
        skip: u64,
    ) -> Result<impl Iterator<Item = Result<Node>> + 'a> {
        let entries = self.entries_from(self.start_of(folder)?.saturating_add(skip));
        Ok(entries
            .take_while(move |node| node.as_ref().map_or(true, |node| *node.folder == *folder)))
    }

    /// `top` and all that lies below it. A folder comes before its content.
    pub fn walk(&self, top: Node) -> Result<impl Iterator<Item = Result<Node>>> {
        let path = top.path();
        let start = if top.is_folder() {
            self.start_of(&path)?
        } else {
            self.reader.len()
        };
        let below = move |node: &Result<Node>| {
            node.as_ref()
                .map_or(true, |node| is_within(&node.folder, &path))
        };
        Ok(std::iter::once(Ok(top)).chain(self.entries_from(start).take_while(below)))
    }

    /// A file's holes and chunks, with its lists unfolded.
    pub(crate) fn unfolded(&self, entry: &Entry) -> Result<Vec<Extent>> {
        Ok(self
            .reader
            .extents(entry, 0..entry.size)?
            .into_iter()
            .map(|(_, extent)| extent)
            .collect())
    }

    /// `tops`, all below them and the folders above them, the root too, in the snapshot's order.
    pub(crate) fn covering(&self, tops: &[Node]) -> Result<impl Iterator<Item = Result<Node>>> {
        type Run<'a> = Box<dyn Iterator<Item = Result<Node>> + 'a>;
        let mut runs = std::collections::BTreeMap::<u64, Run>::new();
        for top in tops {
            let mut below = self.walk(top.clone())?.skip(1).peekable();
            if let Some(first) = below.peek() {
                runs.insert(
                    first.as_ref().map_err(Error::clone)?.position(),
                    Box::new(below),
                );
            }
            let mut next = Some(top.detached());
            while let Some(node) = next {
                next = if node.position() == 0 {
                    None
                } else {
                    self.lookup(&node.folder)?.map(|folder| folder.detached())
                };
                runs.insert(node.position(), Box::new(std::iter::once(Ok(node))));
            }
        }
        Ok(runs.into_values().flatten())
    }

    /// Starts downloading the files that will be read next. Only the beginning of a large one is fetched.
    pub(crate) fn prefetch(&self, files: &[Node]) {
        self.reader.prefetch(
            &mut files
                .iter()
                .flat_map(|file| ahead::beginning(file, 4 << 20)),
        );
    }
}

pub(crate) struct Entries<'a> {
    reader: &'a dyn Reader,
    position: u64,
    leaf: Option<Leaf>,
}

impl Entries<'_> {
    /// The spans that begin with the next entry, largest first.
    pub(crate) fn spans_ahead(&self) -> Vec<Span> {
        if self.position >= self.reader.len() || self.in_leaf().is_some() {
            return Vec::new();
        }
        let mut spans = self.reader.spans_at(self.position);
        spans.retain(|span| span.positions.start == self.position);
        spans
    }

    pub(crate) fn pass(&mut self, span: &Span) {
        self.position = span.positions.end;
    }

    fn in_leaf(&self) -> Option<Node> {
        let leaf = self.leaf.as_ref()?;
        let index = usize::try_from(self.position.checked_sub(leaf.first)?).ok()?;
        (index < leaf.entries.len()).then(|| Node {
            leaf: leaf.clone(),
            index,
        })
    }
}

impl Iterator for Entries<'_> {
    type Item = Result<Node>;

    fn next(&mut self) -> Option<Result<Node>> {
        if self.position >= self.reader.len() {
            return None;
        }
        let node = match self.in_leaf() {
            Some(node) => node,
            None => match self.reader.leaf_at(self.position) {
                Ok(leaf) => {
                    self.leaf = Some(leaf);
                    self.in_leaf()?
                }
                Err(error) => {
                    let lost = self
                        .reader
                        .spans_at(self.position)
                        .pop()
                        .filter(|_| error.is_damage());
                    let end = lost.map_or(self.reader.len(), |span| span.positions.end);
                    let count = end - std::mem::replace(&mut self.position, end);
                    let what = format_args!("an index page with up to {count} names");
                    return Some(Err(if error.is_damage() {
                        error.about(what)
                    } else {
                        error
                    }));
                }
            },
        };
        self.position += 1;
        Some(Ok(node))
    }
}
