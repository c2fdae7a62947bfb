//! The folders that the mount makes up: the root, `snapshots`, `sources` and `history`.

use std::{collections::BTreeMap, sync::Arc};

use lookback_core::{
    Clock, Code, FileTime, Kind, Listed, Manifests, Result, SnapshotId, SourceTag, join, waiting,
};
use nix::unistd::{getgid, getuid};

use super::{
    Attr, Tree,
    catalog::{FRESH_IF_LACKING, Known},
    inodes::{Place, Slot, View},
};

const MAX_NAME_BYTES: usize = 255;

/// Sorted by name.
pub(super) type Listing = Arc<[(Vec<u8>, Attr)]>;

fn time_of(listed: Option<&Listed>) -> FileTime {
    listed
        .and_then(|listed| listed.completed_at.or(listed.started_at))
        .unwrap_or_else(|| Clock::default().now())
        .into()
}

fn own_folder(ino: u64, mode: u32, mtime: FileTime) -> Attr {
    let (uid, gid) = (getuid().as_raw(), getgid().as_raw());
    Attr {
        ino,
        kind: Kind::Folder,
        mode,
        uid,
        gid,
        size: 4096,
        stored_bytes: 0,
        links: 1,
        mtime,
        device: (0, 0),
    }
}

/// `<id> <name>`. Where that is too long the name loses bytes from its middle, so that its extension stays.
fn version_name(label: &str, name: &[u8]) -> Vec<u8> {
    let whole = [label.as_bytes(), b" ", name].concat();
    if whole.len() <= MAX_NAME_BYTES {
        return whole;
    }
    let boundary = |from: usize| {
        (from..from + 4)
            .find(|at| whole[*at] & 0xc0 != 0x80)
            .unwrap_or(from)
    };
    [
        &whole[..boundary(MAX_NAME_BYTES - 44)],
        b"~",
        &whole[boundary(whole.len() - 40)..],
    ]
    .concat()
}

impl Tree {
    pub(super) fn view_attr(&self, view: View, mtime: Option<FileTime>) -> Attr {
        // The kernel keeps a listing until its folder's time changes, so each edition of the list has its own.
        let current = |known: Known| FileTime {
            nanos: (known.edition % 1_000_000_000) as u32,
            ..time_of(known.list.first())
        };
        let mtime = mtime.unwrap_or_else(|| current(self.catalog.known()));
        let folder = own_folder(self.inodes.view(view.clone()), 0o755, mtime);
        match view {
            View::Link(target) => Attr {
                kind: Kind::Symlink,
                mode: 0o777,
                size: target.len() as u64,
                ..folder
            },
            // These show names without the modes of the folders that they were in, so other users stay out.
            View::History(..) => Attr {
                mode: 0o700,
                ..folder
            },
            _ => folder,
        }
    }

    /// The time of the backup, with the mode and owner of its folder. No index page is needed, nor a format 1 manifest.
    pub(super) fn snapshot_attr(&self, slot: &Slot) -> Result<Attr> {
        let unopened = own_folder(slot.root_ino(), 0o700, time_of(Some(&slot.listed)));
        match (slot.listed.format >= 2).then(|| slot.snapshot(&self.archive)) {
            Some(Ok(snapshot)) => {
                let ((mode, uid, gid), mtime) = (
                    snapshot.about().root_access,
                    snapshot.about().completed_at.into(),
                );
                Ok(Attr {
                    mode,
                    uid,
                    gid,
                    mtime,
                    ..unopened
                })
            }
            Some(Err(error)) if error.code() == Code::WouldBlock => Err(error),
            // Whoever enters it will get the error.
            _ => Ok(unopened),
        }
    }

    pub(super) fn view_lookup(&self, view: &View, name: &[u8]) -> Result<Option<Attr>> {
        match view {
            View::Root if name == b"snapshots" => Ok(Some(self.view_attr(View::Snapshots, None))),
            View::Snapshots => {
                let Some(id) = str::from_utf8(name)
                    .ok()
                    .and_then(|name| name.parse::<SnapshotId>().ok())
                else {
                    return Ok(None);
                };
                let find = |list: &[Listed]| {
                    list.iter()
                        .find(|listed| listed.snapshot_id == id)
                        .map(|listed| self.inodes.slot(listed))
                };
                let slot = match find(&self.catalog.current()?.list) {
                    Some(slot) => Some(slot),
                    None => find(&self.catalog.no_older_than(FRESH_IF_LACKING)?.list),
                };
                slot.map(|slot| self.snapshot_attr(&slot)).transpose()
            }
            _ => {
                let listing = self.view_listing(view)?;
                Ok(listing
                    .binary_search_by(|(other, _)| other[..].cmp(name))
                    .ok()
                    .map(|index| listing[index].1.clone()))
            }
        }
    }

    pub(super) fn view_listing(&self, view: &View) -> Result<Listing> {
        let known = self.catalog.current()?;
        let (list, mut names) = (&known.list, BTreeMap::new());
        let mut add = |name: &str, attr| names.extend([(name.as_bytes().to_vec(), attr)]);
        let link = |up: &str, to: &Listed| {
            self.view_attr(
                View::Link(format!("{up}snapshots/{}", to.snapshot_id)),
                Some(time_of(Some(to))),
            )
        };
        match view {
            View::Root => {
                let source = self.archive.main_source(list);
                self.latest(list, source)?
                    .into_iter()
                    .for_each(|latest| add("latest", link("", &latest)));
                add(
                    "history",
                    self.view_attr(View::History(Place::Top, source, Vec::new()), None),
                );
                add("snapshots", self.view_attr(View::Snapshots, None));
                add("sources", self.view_attr(View::Sources, None));
            }
            View::Snapshots => {
                self.open_all(list)?;
                for listed in list.iter() {
                    add(
                        &listed.snapshot_id.to_string(),
                        self.snapshot_attr(&self.inodes.slot(listed))?,
                    );
                }
            }
            View::Sources => {
                for source in self.archive.sources(list)? {
                    add(&source.name, self.view_attr(View::Source(source.tag), None));
                }
            }
            View::Source(source) => {
                self.latest(list, *source)?
                    .into_iter()
                    .for_each(|latest| add("latest", link("../../", &latest)));
                add(
                    "history",
                    self.view_attr(View::History(Place::InSource, *source, Vec::new()), None),
                );
                for listed in list.iter().filter(|listed| listed.source == *source) {
                    add(&listed.snapshot_id.to_string(), link("../../", listed));
                }
            }
            View::History(place, source, path) => {
                let key = (view.clone(), known.edition);
                if let Some(listing) = self.histories.lock().get(&key) {
                    return Ok(listing.clone());
                }
                let listing = self.history(list, *place, *source, path)?;
                self.histories.lock().put(key, listing.clone());
                return Ok(listing);
            }
            View::Link(_) => {}
        }
        Ok(names.into_iter().collect())
    }

    /// Where the newest manifest is damaged, `latest` still points at it: reading then fails, and does not give
    /// an older day's files in silence.
    fn latest(&self, list: &[Listed], source: Option<SourceTag>) -> Result<Option<Listed>> {
        self.archive
            .latest_of(list, source)
            .or_else(|error| match error.code() {
                Code::WouldBlock => Err(error),
                _ => Ok(list
                    .iter()
                    .find(|l| l.source == source && l.status == lookback_core::Status::Complete)
                    .cloned()),
            })
    }

    /// Opens every format 2 snapshot, with one request for all their manifests.
    fn open_all(&self, list: &[Listed]) -> Result<()> {
        let closed = |listed: &&Listed| {
            listed.format >= 2 && waiting::attempt(|| self.archive.open(listed)).is_none()
        };
        if list.iter().filter(closed).count() > 2 {
            waiting::permit()?;
            for listed in self
                .archive
                .published(Manifests::All)
                .iter()
                .flatten()
                .filter(|listed| listed.format >= 2)
            {
                let _ = self.archive.open(listed);
            }
        }
        Ok(())
    }

    /// A path that was a file has its versions here, and one that was a folder all the names that it ever held.
    fn history(
        &self,
        list: &[Listed],
        place: Place,
        source: Option<SourceTag>,
        path: &[u8],
    ) -> Result<Listing> {
        let list: Vec<Listed> = list
            .iter()
            .filter(|listed| listed.source == source)
            .cloned()
            .collect();
        self.open_all(&list)?;
        let (versions, was_folder) = if path.is_empty() {
            (Vec::new(), true)
        } else {
            self.archive.history(&list, path)?
        };
        let mut names = BTreeMap::new();
        if was_folder {
            for name in self.archive.names_ever(&list, path)? {
                let attr = self.view_attr(View::History(place, source, join(path, &name)), None);
                names.insert(name, attr);
            }
        }
        for version in versions {
            // A folder at this path may once have held a name that looks like a version's.
            let id = version.listed.snapshot_id;
            let labels = std::iter::once(id.to_string())
                .chain((2..).map(|number| format!("{id} ({number})")));
            let name = labels
                .map(|label| version_name(&label, &version.node.name))
                .find(|name| !names.contains_key(name));
            names.extend(name.map(|name| {
                (
                    name,
                    self.attr_of(&self.inodes.slot(&version.listed), &version.node),
                )
            }));
        }
        Ok(names.into_iter().collect())
    }
}
