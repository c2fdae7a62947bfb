//! The file system, by inode number. An inode is either an entry that is stored in a snapshot,
//! which this file deals with, or a folder or link that the mount makes up, which `views` does.
//!
//! Any call may wait for the provider, unless it runs inside `waiting::attempt`.

pub(crate) mod attr;
mod catalog;
mod gaps;
mod inodes;
mod views;

use std::{
    num::NonZeroUsize,
    ops::ControlFlow,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use lookback_core::{
    Access, Archive, Code, Error, Listed, Node, OpenFile, Result, Snapshot, join, text, waiting,
};
use lru::LruCache;
use parking_lot::Mutex;

use crate::tree::attr::Attr;
use crate::tree::catalog::Catalog;
use crate::tree::gaps::LOST_NAMES;
use crate::tree::inodes::{Inode, Inodes, ROOT, Slot, View};
use crate::tree::views::Views;

/// The kernel does not tell us of opens, so the files read last are kept. Each holds its place in a
/// SHA-1, its read-ahead and two chunks.
const OPEN_FILES: NonZeroUsize = NonZeroUsize::new(32).unwrap();
/// Gives a file's SHA-1. It is answered on request and never listed, so that copies do not inherit
/// it.
const SHA1_XATTR: &[u8] = b"user.lookback.sha1";

/// Takes the next name of a listing, and says whether there is room for more.
type AddName<'a> = &'a mut dyn FnMut(&[u8], &Attr) -> ControlFlow<()>;

/// What `lseek` looks for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum SeekTo {
    Hole,
    Data,
}

/// The size of a snapshot.
#[derive(Clone, Copy, Default)]
pub(crate) struct Totals {
    pub files: u64,
    pub bytes: u64,
}

/// The folders and files that a mount shows: all the snapshots of an archive, or a single one.
pub(crate) struct Tree {
    archive: Arc<Archive>,
    catalog: Arc<Catalog>,
    inodes: Arc<Inodes>,
    views: Views,
    /// The one snapshot that is the root, if only one is mounted.
    only: Option<Arc<Slot>>,
    /// Set where the kernel enforces permissions, and so needs the ACL of each snapshot's own
    /// folder.
    pub shows_root_acls: bool,
    /// The files that were read last, by inode number.
    files: Mutex<LruCache<u64, Arc<OpenFile>>>,
    used_at: Mutex<Instant>,
}

impl Tree {
    /// Fetches the list of snapshots, or the manifest of the `only` one, so that a mount that could
    /// show nothing fails at once.
    pub(crate) fn new(archive: Arc<Archive>, only: Option<&Listed>) -> Result<Self> {
        let inodes = Arc::new(Inodes::new());
        let only = only.map(|listed| inodes.slot(listed));
        let catalog = if let Some(slot) = &only {
            slot.snapshot(&archive)?;
            Catalog::empty(archive.clone(), inodes.clone())
        } else {
            Catalog::load(archive.clone(), inodes.clone())?
        };
        Ok(Self {
            views: Views::new(archive.clone(), catalog.clone(), inodes.clone()),
            archive,
            catalog,
            inodes,
            only,
            shows_root_acls: false,
            files: Mutex::new(LruCache::new(OPEN_FILES)),
            used_at: Mutex::new(Instant::now()),
        })
    }

    /// Frees the caches in memory if there has been no request for `span`. Open files keep their
    /// place in their SHA-1, and fetch again what they need.
    pub(crate) fn rest_if_unused_for(&self, span: Duration) {
        if self.used_at.lock().elapsed() < span {
            return;
        }
        for (_, file) in self.files.lock().iter() {
            file.free_memory();
        }
        self.archive.free_memory();
    }

    /// What an inode number stands for. Asking counts as a use of the mount.
    fn inode(&self, ino: u64) -> Result<Inode> {
        *self.used_at.lock() = Instant::now();
        match &self.only {
            Some(slot) if ino == ROOT => Ok(Inode::Stored {
                slot: slot.clone(),
                position: 0,
            }),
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
            Inode::View(_) => Ok(None),
            Inode::Stored { slot, position } => self.node_at(&slot, position).map(Some),
            Inode::MadeUp { folder, .. } => Ok(Some(folder)),
        }
    }

    /// The entry at `position`. The root is made up if its own entry is lost.
    fn node_at(&self, slot: &Slot, position: u64) -> Result<Node> {
        let snapshot = slot.snapshot(&self.archive)?;
        if position == 0 {
            return snapshot.find_around(b"");
        }
        snapshot.at(position)
    }

    pub(crate) fn attr(&self, ino: u64) -> Result<Attr> {
        match self.inode(ino)? {
            Inode::View(view) => self.views.attr(view),
            Inode::Stored { slot, position: 0 } if self.only.is_none() => {
                self.views.snapshot_attr(&slot)
            }
            Inode::Stored { slot, position } => {
                let node = self.node_at(&slot, position)?;
                // The root of the only snapshot goes by the number of the mount's root.
                Ok(Attr {
                    ino,
                    ..Attr::of_entry(slot.ino(&node), &node)
                })
            }
            Inode::MadeUp { slot, folder } => Ok(Attr::of_entry(slot.ino(&folder), &folder)),
        }
    }

    pub(crate) fn lookup(&self, parent: u64, name: &[u8]) -> Result<Option<Attr>> {
        match self.inode(parent)? {
            Inode::View(view) => self.views.lookup(&view, name),
            Inode::Stored { slot, position } => {
                let folder = path_at(slot.snapshot(&self.archive)?, position)?;
                self.lookup_stored(&slot, &folder, name)
            }
            Inode::MadeUp { slot, folder } => self.lookup_stored(&slot, &folder.path(), name),
        }
    }

    fn lookup_stored(&self, slot: &Slot, folder: &[u8], name: &[u8]) -> Result<Option<Attr>> {
        let snapshot = slot.snapshot(&self.archive)?;
        match snapshot.lookup_around(&join(folder, name))? {
            Some(node) => Ok(Some(Attr::of_entry(slot.ino(&node), &node))),
            None if name == LOST_NAMES && slot.patched.lock().contains_key(folder) => {
                Err(gaps::names_are_lost())
            }
            None => Ok(None),
        }
    }

    /// Gives `add` the names in a folder from number `skip` on, until it breaks off.
    pub(crate) fn list(&self, ino: u64, skip: u64, add: AddName) -> Result<()> {
        match self.inode(ino)? {
            Inode::Stored { slot, position } => {
                let folder = path_at(slot.snapshot(&self.archive)?, position)?;
                self.list_stored(&slot, &folder, skip, add)
            }
            Inode::MadeUp { slot, folder } => self.list_stored(&slot, &folder.path(), skip, add),
            Inode::View(view) => {
                let listing = self.views.listing_for_reader(ino, &view, skip)?;
                add_from(&listing, skip, add);
                Ok(())
            }
        }
    }

    /// Lists straight from the index, unless a page of the folder is lost.
    fn list_stored(&self, slot: &Slot, folder: &[u8], skip: u64, add: AddName) -> Result<()> {
        let patched = slot.patched.lock().get(folder).cloned();
        if let Some(listing) = patched {
            add_from(&listing, skip, add);
            return Ok(());
        }
        let snapshot = slot.snapshot(&self.archive)?;
        let mut next = skip;
        let mut list_plainly = || -> Result<()> {
            for node in snapshot.list(folder, skip)? {
                let node = node?;
                if add(&node.name, &Attr::of_entry(slot.ino(&node), &node)).is_break() {
                    break;
                }
                next += 1;
            }
            Ok(())
        };
        let Err(error) = list_plainly() else {
            return Ok(());
        };
        if matches!(error.code(), Code::WouldBlock | Code::ProviderOffline) {
            return Err(error);
        }
        let listing = gaps::patch_listing(&self.inodes, slot, snapshot, folder)?;
        add_from(&listing, next, add);
        Ok(())
    }

    pub(crate) fn link_target(&self, ino: u64) -> Result<Vec<u8>> {
        if let Inode::View(View::Link(target)) = self.inode(ino)? {
            return Ok(target.into_bytes());
        }
        let node = self.node(ino)?.ok_or_else(not_a_file)?;
        Ok(node.link_target.clone())
    }

    /// Finds a file among the open ones, or opens it. It then stays open only if it is larger than
    /// `keep_above_bytes`.
    fn open(&self, ino: u64, keep_above_bytes: u64) -> Result<Arc<OpenFile>> {
        let Inode::Stored { slot, position } = self.inode(ino)? else {
            return Err(not_a_file());
        };
        if let Some(file) = self.files.lock().get(&ino) {
            return Ok(file.clone());
        }
        let snapshot = slot.snapshot(&self.archive)?;
        let node = snapshot.at(position)?;
        let file = Arc::new(snapshot.open(node, Access::Lazy));
        if file.node().size <= keep_above_bytes {
            return Ok(file);
        }
        // If another thread has opened it meanwhile, both get that one.
        Ok(self.files.lock().get_or_insert(ino, || file).clone())
    }

    pub(crate) fn read(&self, ino: u64, offset: u64, len: usize) -> Result<Bytes> {
        // A file that one request reads whole needs no place among the open ones.
        let keep_above_bytes = if offset == 0 { len as u64 } else { 0 };
        self.open(ino, keep_above_bytes)?.read(offset, len)
    }

    /// The offset of the first hole or data from `offset` on, if there is one.
    pub(crate) fn seek(&self, ino: u64, offset: u64, to: SeekTo) -> Result<Option<u64>> {
        let never_keep = u64::MAX;
        self.open(ino, never_keep)?.seek(offset, to == SeekTo::Hole)
    }

    /// The entry whose xattrs an inode shows, if any.
    ///
    /// `ls -l` asks every name for its ACL, so listing `snapshots` would fetch a page of every
    /// index. A snapshot's own folder therefore shows no xattrs, unless it is the mount's root or
    /// the kernel needs them.
    fn node_for_xattrs(&self, ino: u64) -> Result<Option<Node>> {
        let is_snapshot_root = matches!(self.inode(ino)?, Inode::Stored { position: 0, .. });
        if is_snapshot_root && self.only.is_none() && !self.shows_root_acls {
            return Ok(None);
        }
        let node = self.node(ino)?;
        // Such a folder shows the mode from the manifest, which may let in those whom its lost ACL
        // kept out.
        if is_snapshot_root && self.only.is_none() && node.as_ref().is_some_and(Node::is_made_up) {
            return Err(gaps::names_are_lost());
        }
        Ok(node)
    }

    pub(crate) fn xattr(&self, ino: u64, name: &[u8]) -> Result<Option<Vec<u8>>> {
        let Some(node) = self.node_for_xattrs(ino)? else {
            return Ok(None);
        };
        if name == SHA1_XATTR && node.is_file() {
            return Ok(Some(hex::encode(node.sha1).into_bytes()));
        }
        let found = node.xattrs.iter().find(|(stored, _)| stored == name);
        Ok(found.map(|(_, value)| value.clone()))
    }

    /// The names of an inode's xattrs, each followed by a zero byte.
    pub(crate) fn xattr_names(&self, ino: u64) -> Result<Vec<u8>> {
        let Some(node) = self.node_for_xattrs(ino)? else {
            return Ok(Vec::new());
        };
        let mut names = Vec::new();
        for (name, _) in &node.xattrs {
            if name != SHA1_XATTR {
                names.extend_from_slice(name);
                names.push(0);
            }
        }
        Ok(names)
    }

    /// The size of the only snapshot, or else of the newest, for `df`.
    pub(crate) fn totals(&self) -> Totals {
        let list = self.catalog.known().list;
        let shown = match &self.only {
            Some(slot) => Some(&slot.listed),
            None => list.first(),
        };
        let Some(listed) = shown else {
            return Totals::default();
        };
        Totals {
            files: listed.total_files,
            bytes: listed.total_bytes,
        }
    }

    /// A path for the log, as far as it is known with no download.
    pub(crate) fn describe(&self, ino: u64) -> String {
        let Ok(Inode::Stored { slot, .. } | Inode::MadeUp { slot, .. }) = self.inode(ino) else {
            return "the list of snapshots".into();
        };
        let path = match waiting::attempt(|| self.node(ino)) {
            Some(Ok(Some(node))) => text::escape(&node.path()),
            _ => String::new(),
        };
        format!("snapshots/{}/{path}", slot.listed.snapshot_id)
    }
}

fn add_from(listing: &[(Vec<u8>, Attr)], skip: u64, add: AddName) {
    for (name, attr) in listing.iter().skip(skip as usize) {
        if add(name, attr).is_break() {
            break;
        }
    }
}

/// The path of the entry at `position`. That of the root is known with no index page.
fn path_at(snapshot: &Snapshot, position: u64) -> Result<Vec<u8>> {
    if position == 0 {
        return Ok(Vec::new());
    }
    Ok(snapshot.at(position)?.path())
}

fn not_a_file() -> Error {
    Error::new(Code::InvalidInput, "not a regular file")
}

#[cfg(test)]
mod tests {
    use std::fs;

    use lookback_core::{BackupOptions, Client, Clock, Counter, Identity, Monitor, Reading};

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
        let target = client.local_target();
        let options = BackupOptions::default();
        let backup = client.back_up(&at("source"), &target, &options, &Monitor::default());
        let id = backup.unwrap().snapshot_id;
        let monitor = Monitor::default();
        let archive = client.archive(Some(&target), Reading::Browse, &monitor);
        let tree = Tree::new(Arc::new(archive.unwrap()), None).unwrap();

        let step = |parent, name: &str| tree.lookup(parent, name.as_bytes()).unwrap().unwrap().ino;
        assert_eq!(
            tree.link_target(step(ROOT, "latest")).unwrap(),
            format!("snapshots/{id}").as_bytes()
        );
        let root = step(step(ROOT, "snapshots"), &id.to_string());
        assert_eq!(monitor.get(Counter::Downloads), 0);
        assert!(waiting::attempt(|| tree.lookup(root, b"a.txt")).is_none());

        let file = step(root, "a.txt");
        assert_eq!(tree.attr(file).unwrap().size, 5);
        assert_eq!(monitor.get(Counter::Downloads), 1);
        assert!(waiting::attempt(|| tree.read(file, 1, 3)).is_none());
        assert_eq!(tree.read(file, 1, 3).unwrap(), "lph");
        let from_memory = waiting::attempt(|| tree.read(file, 3, 99)).unwrap();
        assert_eq!(from_memory.unwrap(), "ha");
        assert_eq!(monitor.get(Counter::Downloads), 2);

        tree.rest_if_unused_for(Duration::MAX);
        assert!(waiting::attempt(|| tree.read(file, 1, 3)).is_some());
        tree.rest_if_unused_for(Duration::ZERO);
        assert!(waiting::attempt(|| tree.read(file, 1, 3)).is_none());
        assert_eq!(tree.read(file, 1, 3).unwrap(), "lph");
    }
}
