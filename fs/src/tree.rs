//! The file system, by inode number. Any call may wait for the provider, unless it runs inside `waiting::attempt`.

mod catalog;
mod inodes;
mod views;

use std::{
    num::NonZeroUsize,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use lookback_core::{
    Access, Archive, Code, Error, FileTime, Kind, Listed, Node, OpenFile, Result, join, text,
};
use lru::LruCache;
use parking_lot::Mutex;

pub(crate) use self::inodes::ROOT;
use self::{
    catalog::Catalog,
    inodes::{Inode, Inodes, Slot, View},
    views::Listing,
};

/// The kernel does not tell us of opens, so the files read last are kept: each holds its place in a SHA-1,
/// its read-ahead and two chunks.
const OPEN_FILES: NonZeroUsize = NonZeroUsize::new(32).unwrap();
const CACHED_HISTORIES: NonZeroUsize = NonZeroUsize::new(32).unwrap();
/// Answered on request and never listed, so that copies do not inherit it.
const SHA1_XATTR: &[u8] = b"user.lookback.sha1";

#[derive(Clone, Debug)]
pub(crate) struct Attr {
    pub ino: u64,
    pub kind: Kind,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    pub stored_bytes: u64,
    pub links: u32,
    pub mtime: FileTime,
    pub device: (u32, u32),
}

pub(crate) struct Tree {
    archive: Arc<Archive>,
    catalog: Arc<Catalog>,
    inodes: Arc<Inodes>,
    /// The one snapshot that is the root, if only one is mounted.
    only: Option<Arc<Slot>>,
    /// Set where the kernel enforces permissions, and so needs the ACL of each snapshot's own folder.
    pub shows_root_acls: bool,
    files: Mutex<LruCache<u64, Arc<OpenFile>>>,
    histories: Mutex<LruCache<(View, u64), Listing>>,
    /// Each view's listing as it was when it was last begun, so that a refresh does not shift a reader's offsets.
    begun: Mutex<LruCache<u64, Listing>>,
    used_at: Mutex<Instant>,
}

fn not_a_file() -> Error {
    Error::new(Code::InvalidInput, "not a regular file")
}

impl Tree {
    pub(crate) fn new(archive: Arc<Archive>, only: Option<&Listed>) -> Result<Self> {
        let inodes = Arc::new(Inodes::new());
        let only = only.map(|listed| inodes.slot(listed));
        only.as_ref()
            .map(|slot| slot.snapshot(&archive))
            .transpose()?;
        Ok(Self {
            catalog: Catalog::new(archive.clone(), inodes.clone(), only.is_none())?,
            archive,
            inodes,
            only,
            shows_root_acls: false,
            files: Mutex::new(LruCache::new(OPEN_FILES)),
            histories: Mutex::new(LruCache::new(CACHED_HISTORIES)),
            begun: Mutex::new(LruCache::new(CACHED_HISTORIES)),
            used_at: Mutex::new(Instant::now()),
        })
    }

    /// Open files keep their place in their SHA-1, and fetch again what they need.
    pub(crate) fn rest_if_unused_for(&self, span: Duration) {
        if self.used_at.lock().elapsed() >= span {
            self.files
                .lock()
                .iter()
                .for_each(|(_, file)| file.free_memory());
            self.archive.free_memory();
        }
    }

    fn inode(&self, ino: u64) -> Result<Inode> {
        *self.used_at.lock() = Instant::now();
        match &self.only {
            Some(slot) if ino == ROOT => Ok(Inode::Stored(slot.clone(), 0)),
            _ => self.inodes.get(ino),
        }
    }

    /// Whether the names in this folder can never change.
    pub(crate) fn is_fixed(&self, ino: u64) -> bool {
        self.only.is_some() || Inodes::is_stored(ino)
    }

    /// The entry behind an inode, unless it is a view.
    fn node(&self, ino: u64) -> Result<Option<Node>> {
        match self.inode(ino)? {
            Inode::Stored(slot, position) => slot.snapshot(&self.archive)?.at(position).map(Some),
            Inode::View(_) => Ok(None),
        }
    }

    fn attr_of(&self, slot: &Slot, node: &Node) -> Attr {
        Attr {
            ino: slot.ino(node),
            kind: node.kind,
            mode: node.mode,
            uid: node.uid,
            gid: node.gid,
            size: if node.is_folder() { 4096 } else { node.size },
            stored_bytes: if node.is_file() {
                node.size - node.hole_bytes
            } else {
                0
            },
            links: node.links.max(1),
            mtime: node.mtime,
            device: node.device,
        }
    }

    pub(crate) fn attr(&self, ino: u64) -> Result<Attr> {
        match self.inode(ino)? {
            Inode::Stored(slot, 0) if self.only.is_none() => self.snapshot_attr(&slot),
            Inode::Stored(slot, position) => Ok(Attr {
                ino,
                ..self.attr_of(&slot, &slot.snapshot(&self.archive)?.at(position)?)
            }),
            Inode::View(view @ View::Link(_)) => Ok(self.view_attr(view, None)),
            Inode::View(view) => self.catalog.current().map(|_| self.view_attr(view, None)),
        }
    }

    pub(crate) fn lookup(&self, parent: u64, name: &[u8]) -> Result<Option<Attr>> {
        match self.inode(parent)? {
            Inode::View(view) => self.view_lookup(&view, name),
            Inode::Stored(slot, position) => {
                let snapshot = slot.snapshot(&self.archive)?;
                let folder = if position == 0 {
                    Vec::new()
                } else {
                    snapshot.at(position)?.path()
                };
                Ok(snapshot
                    .lookup(&join(&folder, name))?
                    .map(|node| self.attr_of(&slot, &node)))
            }
        }
    }

    /// Gives `add` the names in a folder from number `skip` on, until it returns false.
    pub(crate) fn list(
        &self,
        ino: u64,
        skip: u64,
        add: &mut dyn FnMut(&[u8], &Attr) -> bool,
    ) -> Result<()> {
        match self.inode(ino)? {
            Inode::Stored(slot, position) => {
                let snapshot = slot.snapshot(&self.archive)?;
                let folder = if position == 0 {
                    Vec::new()
                } else {
                    snapshot.at(position)?.path()
                };
                for node in snapshot.list(&folder, skip)? {
                    let node = node?;
                    if !add(&node.name, &self.attr_of(&slot, &node)) {
                        break;
                    }
                }
            }
            Inode::View(view) => {
                let begun = self.begun.lock().get(&ino).filter(|_| skip > 0).cloned();
                let listing = begun.map_or_else(|| self.view_listing(&view), Ok)?;
                self.begun.lock().put(ino, listing.clone());
                let _ = listing
                    .iter()
                    .skip(skip as usize)
                    .all(|(name, attr)| add(name, attr));
            }
        }
        Ok(())
    }

    pub(crate) fn link_target(&self, ino: u64) -> Result<Vec<u8>> {
        match self.inode(ino)? {
            Inode::View(View::Link(target)) => Ok(target.into_bytes()),
            _ => Ok(self.node(ino)?.ok_or_else(not_a_file)?.link_target.clone()),
        }
    }

    /// A file that one request reads whole needs no place among the open ones.
    fn open(&self, ino: u64, keep_above_bytes: u64) -> Result<Arc<OpenFile>> {
        let Inode::Stored(slot, position) = self.inode(ino)? else {
            return Err(not_a_file());
        };
        if let Some(file) = self.files.lock().get(&ino) {
            return Ok(file.clone());
        }
        let snapshot = slot.snapshot(&self.archive)?;
        let file = Arc::new(snapshot.open(snapshot.at(position)?, Access::Lazy));
        Ok(if file.node().size > keep_above_bytes {
            self.files.lock().get_or_insert(ino, || file).clone()
        } else {
            file
        })
    }

    pub(crate) fn read(&self, ino: u64, offset: u64, len: usize) -> Result<Bytes> {
        self.open(ino, if offset == 0 { len as u64 } else { 0 })?
            .read(offset, len)
    }

    /// As `lseek` with `SEEK_HOLE` or `SEEK_DATA`.
    pub(crate) fn seek(&self, ino: u64, offset: u64, hole: bool) -> Result<Option<u64>> {
        self.open(ino, u64::MAX)?.seek(offset, hole)
    }

    /// `ls -l` asks every name for its ACL. A snapshot's folder has none to show unless it is the mount's root:
    /// else listing `snapshots` would fetch a page of every index.
    fn node_for_xattrs(&self, ino: u64) -> Result<Option<Node>> {
        if matches!(self.inode(ino)?, Inode::Stored(_, 0))
            && self.only.is_none()
            && !self.shows_root_acls
        {
            Ok(None)
        } else {
            self.node(ino)
        }
    }

    pub(crate) fn xattr(&self, ino: u64, name: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.node_for_xattrs(ino)?.and_then(|node| match name {
            SHA1_XATTR if node.is_file() => Some(hex::encode(node.sha1).into_bytes()),
            _ => node
                .xattrs
                .iter()
                .find(|(stored, _)| stored == name)
                .map(|(_, value)| value.clone()),
        }))
    }

    /// Each name ends in a zero byte.
    pub(crate) fn xattr_names(&self, ino: u64) -> Result<Vec<u8>> {
        let node = self.node_for_xattrs(ino)?;
        let names = node
            .iter()
            .flat_map(|node| &node.xattrs)
            .filter(|(name, _)| name != SHA1_XATTR);
        Ok(names
            .flat_map(|(name, _)| name.iter().chain(&[0]))
            .copied()
            .collect())
    }

    /// The files and bytes of the newest snapshot, for `df`.
    pub(crate) fn totals(&self) -> (u64, u64) {
        let list = self.catalog.known().list;
        let newest = self.only.as_ref().map(|slot| &slot.listed).or(list.first());
        newest.map_or((0, 0), |listed| (listed.total_files, listed.total_bytes))
    }

    /// A path for the log, as far as it is known with no download.
    pub(crate) fn describe(&self, ino: u64) -> String {
        let Ok(Inode::Stored(slot, _)) = self.inode(ino) else {
            return "the list of snapshots".into();
        };
        let node = lookback_core::waiting::attempt(|| self.node(ino))
            .and_then(Result::ok)
            .flatten();
        format!(
            "snapshots/{}/{}",
            slot.listed.snapshot_id,
            node.map_or_else(String::new, |node| text::escape(&node.path()))
        )
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use lookback_core::{
        BackupOptions, Client, Clock, Counter, Identity, Monitor, Reading, waiting,
    };

    use super::*;

    #[test]
    fn listing_fetches_no_content_and_a_hurried_caller_is_never_made_to_wait() {
        let home = tempfile::tempdir().unwrap();
        let at = |name: &str| home.path().join(name);
        fs::create_dir(at("source")).unwrap();
        fs::write(at("source/a.txt"), "alpha").unwrap();
        let client = Client::new(
            &at("data"),
            &at("cache"),
            Identity::generate(),
            Clock::default(),
        );
        let (target, monitor) = (client.local_target(), Monitor::default());
        let id = client
            .back_up(
                &at("source"),
                &target,
                &BackupOptions::default(),
                &Monitor::default(),
            )
            .unwrap()
            .snapshot_id;
        let tree = Tree::new(
            Arc::new(
                client
                    .archive(Some(&target), Reading::Browse, &monitor)
                    .unwrap(),
            ),
            None,
        )
        .unwrap();

        let step = |parent, name: &str| tree.lookup(parent, name.as_bytes()).unwrap().unwrap().ino;
        assert_eq!(
            tree.link_target(step(ROOT, "latest")).unwrap(),
            format!("snapshots/{id}").as_bytes()
        );
        let root = step(step(ROOT, "snapshots"), &id.to_string());
        assert_eq!(monitor.get(Counter::Downloads), 0);
        assert!(waiting::attempt(|| tree.lookup(root, b"a.txt")).is_none());

        let file = step(root, "a.txt");
        assert_eq!(
            (
                tree.attr(file).unwrap().size,
                monitor.get(Counter::Downloads)
            ),
            (5, 1)
        );
        assert!(waiting::attempt(|| tree.read(file, 1, 3)).is_none());
        assert_eq!(tree.read(file, 1, 3).unwrap(), "lph");
        assert_eq!(
            waiting::attempt(|| tree.read(file, 3, 99))
                .unwrap()
                .unwrap(),
            "ha"
        );
        assert_eq!(monitor.get(Counter::Downloads), 2);

        tree.rest_if_unused_for(Duration::MAX);
        assert!(waiting::attempt(|| tree.read(file, 1, 3)).is_some());
        tree.rest_if_unused_for(Duration::ZERO);
        assert!(waiting::attempt(|| tree.read(file, 1, 3)).is_none());
        assert_eq!(tree.read(file, 1, 3).unwrap(), "lph");
    }
}
