//! The folders that the mount makes up: the root, `snapshots`, `sources` and `history`.

use std::{collections::BTreeMap, num::NonZeroUsize, sync::Arc};

use lookback_core::{
    Archive, Clock, Code, FileTime, Kind, Listed, Manifests, Monitor, Result, SnapshotId,
    SourceTag, Status, Version, join, text, waiting,
};
use lru::LruCache;
use parking_lot::Mutex;

use crate::tree::attr::{Attr, Listing, MAX_NAME_BYTES};
use crate::tree::catalog::{Catalog, FRESH_IF_LACKING, Known};
use crate::tree::gaps::{self, LOST_NAMES};
use crate::tree::inodes::{History, Inodes, Place, Slot, View};

const CACHED_LISTINGS: NonZeroUsize = NonZeroUsize::new(32).unwrap();
/// Up to so many manifests are fetched one by one, and not with a new list.
const MAX_SINGLE_FETCHES: usize = 2;
/// A name that is too long keeps about so many bytes of its end.
const KEPT_END_BYTES: usize = 40;
const MAX_UTF8_BYTES: usize = 4;
/// The way from the folder of a source up to the mount's root.
const UP_FROM_SOURCE: &str = "../../";

/// A view's listing while it is put together. Lookups rely on its order.
type Names = BTreeMap<Vec<u8>, Attr>;

/// Works out the attributes and the content of each [`View`] from the list of snapshots.
pub(super) struct Views {
    archive: Arc<Archive>,
    catalog: Arc<Catalog>,
    inodes: Arc<Inodes>,
    /// The listings of history folders, each with the edition of the list that it was made from.
    histories: Mutex<LruCache<(History, u64), Listing>>,
    /// Each view's listing as it was when someone last began to read it, by inode number.
    begun: Mutex<LruCache<u64, Listing>>,
}

impl Views {
    pub(super) fn new(archive: Arc<Archive>, catalog: Arc<Catalog>, inodes: Arc<Inodes>) -> Self {
        Self {
            archive,
            catalog,
            inodes,
            histories: Mutex::new(LruCache::new(CACHED_LISTINGS)),
            begun: Mutex::new(LruCache::new(CACHED_LISTINGS)),
        }
    }

    /// The attributes of a view. For a folder the list of snapshots is refreshed first, since the
    /// folder's time tells the kernel whether that has changed.
    pub(super) fn attr(&self, view: View) -> Result<Attr> {
        if view == View::LostNames {
            return Err(gaps::names_are_lost());
        }
        if !matches!(view, View::Link(_)) {
            self.catalog.current()?;
        }
        Ok(self.known_attr(view))
    }

    /// The attributes of a view, by the list of snapshots as it is known now.
    fn known_attr(&self, view: View) -> Attr {
        let known = self.catalog.known();
        // The kernel keeps a listing until its folder's time changes, so each edition of the list
        // has a time of its own.
        let mtime = FileTime {
            nanos: (known.edition % 1_000_000_000) as u32,
            ..time_of(known.list.first())
        };
        self.attr_with_time(view, mtime)
    }

    fn attr_with_time(&self, view: View, mtime: FileTime) -> Attr {
        let ino = self.inodes.view(view.clone());
        match view {
            View::Link(target) => Attr {
                kind: Kind::Symlink,
                size: target.len() as u64,
                ..Attr::of_own_folder(ino, 0o777, mtime)
            },
            // These show names without the modes of the folders that they were in, so other users
            // stay out.
            View::History(_) => Attr::of_own_folder(ino, 0o700, mtime),
            _ => Attr::of_own_folder(ino, 0o755, mtime),
        }
    }

    /// A link to a snapshot's folder, from a folder that is `up` away from the mount's root.
    fn link_attr(&self, up: &str, to: &Listed) -> Attr {
        let target = format!("{up}snapshots/{}", to.snapshot_id);
        self.attr_with_time(View::Link(target), time_of(Some(to)))
    }

    fn history_attr(&self, place: Place, source: Option<SourceTag>, path: Vec<u8>) -> Attr {
        self.known_attr(View::History(History {
            place,
            source,
            path,
        }))
    }

    /// A snapshot's own folder has the time of the backup, and the mode and owner of the folder
    /// that was backed up. No index page is fetched for that, nor a format 1 manifest.
    pub(super) fn snapshot_attr(&self, slot: &Slot) -> Result<Attr> {
        let unopened = Attr::of_own_folder(slot.root_ino(), 0o700, time_of(Some(&slot.listed)));
        if !is_cheap_to_open(&slot.listed) {
            return Ok(unopened);
        }
        let about = match slot.snapshot(&self.archive) {
            Ok(snapshot) => snapshot.about(),
            Err(error) if error.code() == Code::WouldBlock => return Err(error),
            // Whoever enters it will get the error.
            Err(_) => return Ok(unopened),
        };
        let (mode, uid, gid) = about.root_access;
        Ok(Attr {
            mode,
            uid,
            gid,
            mtime: about.completed_at.into(),
            ..unopened
        })
    }

    /// Finds a name in a view. The way to a snapshot by its id makes no listing, which could need
    /// the manifests of others.
    pub(super) fn lookup(&self, view: &View, name: &[u8]) -> Result<Option<Attr>> {
        match view {
            View::Root if name == b"snapshots" => Ok(Some(self.known_attr(View::Snapshots))),
            View::Snapshots => self.lookup_snapshot(name),
            _ => {
                let listing = self.listing(view)?;
                let find = |name: &[u8]| {
                    let index = listing.binary_search_by(|(other, _)| other[..].cmp(name));
                    let (_, attr) = &listing[index.ok()?];
                    Some(attr)
                };
                // A name that is not in a listing with a gap may be one of those that are lost.
                match find(name) {
                    Some(attr) if !attr.is_placeholder => Ok(Some(attr.clone())),
                    _ if find(LOST_NAMES).is_some_and(|attr| attr.is_placeholder) => {
                        Err(gaps::names_are_lost())
                    }
                    _ => Ok(None),
                }
            }
        }
    }

    fn lookup_snapshot(&self, name: &[u8]) -> Result<Option<Attr>> {
        let Ok(name) = str::from_utf8(name) else {
            return Ok(None);
        };
        let Ok(id) = name.parse::<SnapshotId>() else {
            return Ok(None);
        };
        let find_slot = |known: Known| {
            let listed = known.list.iter().find(|listed| listed.snapshot_id == id)?;
            Some(self.inodes.slot(listed))
        };
        let mut slot = find_slot(self.catalog.current()?);
        if slot.is_none() {
            slot = find_slot(self.catalog.no_older_than(FRESH_IF_LACKING)?);
        }
        match slot {
            Some(slot) => self.snapshot_attr(&slot).map(Some),
            None => Ok(None),
        }
    }

    /// The listing of the view `ino`, for a reader who has had `skip` names of it. One who goes on
    /// gets the listing that was begun, so that a refresh does not shift the offsets.
    pub(super) fn listing_for_reader(&self, ino: u64, view: &View, skip: u64) -> Result<Listing> {
        let begun = self.begun.lock().get(&ino).cloned();
        let listing = match begun {
            Some(listing) if skip > 0 => listing,
            _ => self.listing(view)?,
        };
        self.begun.lock().put(ino, listing.clone());
        Ok(listing)
    }

    fn listing(&self, view: &View) -> Result<Listing> {
        let known = self.catalog.current()?;
        let names = match view {
            View::Root => self.names_in_root(&known.list)?,
            View::Snapshots => self.names_in_snapshots(&known.list)?,
            View::Sources => self.names_in_sources(&known.list)?,
            View::Source(source) => self.names_in_source(&known.list, *source)?,
            View::History(history) => return self.history_listing(&known, history),
            View::Link(_) | View::LostNames => Names::new(),
        };
        Ok(names.into_iter().collect())
    }

    fn names_in_root(&self, list: &[Listed]) -> Result<Names> {
        let source = self.archive.main_source(list);
        let mut names = Names::new();
        if let Some(latest) = self.latest(list, source)? {
            names.insert("latest".into(), self.link_attr("", &latest));
        }
        let history = self.history_attr(Place::Top, source, Vec::new());
        names.insert("history".into(), history);
        names.insert("snapshots".into(), self.known_attr(View::Snapshots));
        names.insert("sources".into(), self.known_attr(View::Sources));
        Ok(names)
    }

    fn names_in_snapshots(&self, list: &[Listed]) -> Result<Names> {
        self.open_all(list)?;
        let mut names = Names::new();
        for listed in list {
            let attr = self.snapshot_attr(&self.inodes.slot(listed))?;
            names.insert(listed.snapshot_id.to_string().into(), attr);
        }
        Ok(names)
    }

    fn names_in_sources(&self, list: &[Listed]) -> Result<Names> {
        let mut names = Names::new();
        for source in self.archive.sources(list)? {
            let attr = self.known_attr(View::Source(source.tag));
            names.insert(source.name.into(), attr);
        }
        Ok(names)
    }

    fn names_in_source(&self, list: &[Listed], source: Option<SourceTag>) -> Result<Names> {
        let mut names = Names::new();
        if let Some(latest) = self.latest(list, source)? {
            names.insert("latest".into(), self.link_attr(UP_FROM_SOURCE, &latest));
        }
        let history = self.history_attr(Place::InSource, source, Vec::new());
        names.insert("history".into(), history);
        for listed in list.iter().filter(|listed| listed.source == source) {
            let link = self.link_attr(UP_FROM_SOURCE, listed);
            names.insert(listed.snapshot_id.to_string().into(), link);
        }
        Ok(names)
    }

    /// The snapshot that `latest` points at. Where the newest manifest is damaged, that is still
    /// the one: reading then fails, and does not give an older day's files in silence.
    fn latest(&self, list: &[Listed], source: Option<SourceTag>) -> Result<Option<Listed>> {
        match self.archive.latest_of(list, source) {
            Ok(latest) => Ok(latest),
            Err(error) if error.code() == Code::WouldBlock => Err(error),
            Err(_) => {
                let newest_as_listed = list
                    .iter()
                    .find(|listed| listed.source == source && listed.status == Status::Complete);
                Ok(newest_as_listed.cloned())
            }
        }
    }

    /// Opens every format 2 snapshot with one request for all their manifests, if more than a few
    /// in `list` would need a request. A failure is left for whoever opens that snapshot.
    fn open_all(&self, list: &[Listed]) -> Result<()> {
        let mut unfetched = 0;
        for listed in list.iter().filter(|listed| is_cheap_to_open(listed)) {
            if waiting::attempt(|| self.archive.open(listed)).is_none() {
                unfetched += 1;
            }
        }
        if unfetched <= MAX_SINGLE_FETCHES {
            return Ok(());
        }
        waiting::permit()?;
        let with_manifests = self.archive.published(Manifests::All).unwrap_or_default();
        for listed in &with_manifests {
            if is_cheap_to_open(listed) {
                let _ = self.archive.open(listed);
            }
        }
        Ok(())
    }

    /// A history is costly to work out, so it is kept until the list of snapshots changes.
    fn history_listing(&self, known: &Known, history: &History) -> Result<Listing> {
        let key = (history.clone(), known.edition);
        if let Some(listing) = self.histories.lock().get(&key) {
            return Ok(listing.clone());
        }
        let damage = Monitor::default();
        let mut names = self.names_in_history(&known.list, history, &damage)?;
        let problems = damage.problems();
        for problem in &problems {
            let path = text::escape(&history.path);
            tracing::error!(
                "history/{path} may lack names of {}: {}",
                problem.path,
                problem.error
            );
        }
        if !problems.is_empty() {
            let placeholder = gaps::placeholder(&self.inodes);
            names.entry(LOST_NAMES.into()).or_insert(placeholder);
        }
        let listing: Listing = names.into_iter().collect();
        self.histories.lock().put(key, listing.clone());
        Ok(listing)
    }

    /// A path that was a file has its versions here, and one that was a folder has all the names
    /// that it ever held.
    fn names_in_history(
        &self,
        list: &[Listed],
        history: &History,
        damage: &Monitor,
    ) -> Result<Names> {
        let path = &history.path;
        let list: Vec<Listed> = list
            .iter()
            .filter(|listed| listed.source == history.source)
            .cloned()
            .collect();
        self.open_all(&list)?;
        let mut names = Names::new();
        if path.is_empty() {
            self.add_names_ever(&mut names, &list, history, damage)?;
            return Ok(names);
        }
        let (versions, was_folder) = self.archive.history_around(&list, path, damage)?;
        if was_folder {
            self.add_names_ever(&mut names, &list, history, damage)?;
        }
        for version in versions {
            let slot = self.inodes.slot(&version.listed);
            let name = unused_version_name(&version, &names);
            names.insert(name, Attr::of_entry(slot.ino(&version.node), &version.node));
        }
        Ok(names)
    }

    /// Adds a history folder for each name that was ever in the folder at the path of `history`.
    fn add_names_ever(
        &self,
        names: &mut Names,
        list: &[Listed],
        history: &History,
        damage: &Monitor,
    ) -> Result<()> {
        for name in self
            .archive
            .names_ever_around(list, &history.path, damage)?
        {
            let path = join(&history.path, &name);
            names.insert(name, self.history_attr(history.place, history.source, path));
        }
        Ok(())
    }
}

/// From format 2 on, a manifest is small. That of format 1 holds the snapshot's whole index.
fn is_cheap_to_open(listed: &Listed) -> bool {
    listed.format >= 2
}

/// When a snapshot was completed, or else begun. Where neither is known, it is the present time.
fn time_of(listed: Option<&Listed>) -> FileTime {
    let time = listed.and_then(|listed| listed.completed_at.or(listed.started_at));
    time.unwrap_or_else(|| Clock::default().now()).into()
}

/// `<id> <name>`, or `<id> (2) <name>` and so on if that is taken. A folder at the same path may
/// once have held a name that looks like a version's.
fn unused_version_name(version: &Version, taken: &Names) -> Vec<u8> {
    let id = version.listed.snapshot_id;
    let mut name = labelled_name(&id.to_string(), &version.node.name);
    let mut number = 2;
    while taken.contains_key(&name) {
        name = labelled_name(&format!("{id} ({number})"), &version.node.name);
        number += 1;
    }
    name
}

/// `<label> <name>`. Where that is too long the name loses bytes from its middle, so that its
/// extension stays.
fn labelled_name(label: &str, name: &[u8]) -> Vec<u8> {
    let whole = [label.as_bytes(), b" ", name].concat();
    if whole.len() <= MAX_NAME_BYTES {
        return whole;
    }
    let cut_start = next_character(&whole, MAX_NAME_BYTES - KEPT_END_BYTES - MAX_UTF8_BYTES);
    let cut_end = next_character(&whole, whole.len() - KEPT_END_BYTES);
    [&whole[..cut_start], b"~", &whole[cut_end..]].concat()
}

/// The first index from `start` on at which a UTF-8 character begins. In bytes that are not UTF-8
/// there may be none nearby, and then it is `start`.
fn next_character(bytes: &[u8], start: usize) -> usize {
    let is_continuation = |index: usize| bytes[index] & 0xc0 == 0x80;
    (start..start + MAX_UTF8_BYTES)
        .find(|index| !is_continuation(*index))
        .unwrap_or(start)
}
