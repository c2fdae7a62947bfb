//! Walks a live folder in index order, with several threads listing the folders that come next.

use std::{
    io,
    os::{fd::OwnedFd, unix::ffi::OsStringExt},
    sync::Arc,
    thread,
};

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use nix::{
    dir::Dir,
    errno::Errno,
    fcntl::{AtFlags, OFlag, readlinkat},
    sys::stat::{Mode, fstat, fstatat},
};

use crate::base::error::{Error, IoContext, Result};
use crate::base::parallel;
use crate::base::text;
use crate::model::entry::{Entry, Kind, as_path, join};
use crate::model::local::file_system::FileSystems;
use crate::model::local::stamp::Stamp;
use crate::model::local::{Selection, describe, unreadable};

/// How many of the folders due next are listed ahead.
const FOLDERS_AHEAD: usize = 32;

/// One item of a [`Walk`].
pub(crate) enum Found {
    /// An entry as `stat` describes it. It has no content, SHA-1 or xattrs yet.
    Entry(Entry, Stamp),
    /// A path that `stat` failed on. [`Found::Unreadable`] follows for it, where its content would
    /// come.
    Unknown(Vec<u8>),
    /// Nothing below this path could be listed.
    Unreadable(Vec<u8>, Error),
}

/// One name in a folder that has been listed.
enum Child {
    Described(Entry, Stamp),
    /// `stat` failed on this path, so it may be a folder.
    Failed(Vec<u8>, Error),
}

type Listing = Result<Vec<Child>>;

/// Asks one of the threads to list a folder.
struct ListJob {
    folder: Arc<[u8]>,
    reply: Sender<Listing>,
}

/// A folder that the walk has yet to enter.
struct PendingFolder {
    path: Arc<[u8]>,
    state: ListState,
}

enum ListState {
    Waiting,
    Started(Receiver<Listing>),
    Failed(Error),
}

/// Iterates over all that a [`Selection`] holds, in the order of a snapshot's index.
pub(crate) struct Walk {
    /// The rest of the folder that was entered last.
    current: std::vec::IntoIter<Child>,
    /// The folders still to be entered, the next one last.
    stack: Vec<PendingFolder>,
    /// The threads end when this is dropped.
    listers: Sender<ListJob>,
}

impl Walk {
    pub(crate) fn new(selection: &Selection) -> Result<Self> {
        let stat = fstat(&selection.top.fd).at("read", &selection.top.path)?;
        let (root, mut stamp) = describe(Arc::default(), Vec::new(), &stat);
        let (listers, jobs) = unbounded();
        let file_systems = Arc::new(FileSystems::default());
        stamp.place_on(file_systems.of(&selection.top.fd, b".", &stat));
        for _ in 0..parallel::cores() {
            let jobs = jobs.clone();
            let selection = selection.clone();
            let file_systems = file_systems.clone();
            thread::Builder::new()
                .spawn(move || run_lister(&selection, &file_systems, jobs))
                .at("start a thread to read", ".")?;
        }
        let top = PendingFolder {
            path: Arc::default(),
            state: ListState::Waiting,
        };
        Ok(Self {
            current: vec![Child::Described(root, stamp)].into_iter(),
            stack: vec![top],
            listers,
        })
    }

    /// Has the threads start on the folders that come next.
    fn list_ahead(&mut self) {
        for folder in self.stack.iter_mut().rev().take(FOLDERS_AHEAD) {
            if matches!(folder.state, ListState::Waiting) {
                let (reply, listing) = bounded(1);
                let job = ListJob {
                    folder: folder.path.clone(),
                    reply,
                };
                let _ = self.listers.send(job);
                folder.state = ListState::Started(listing);
            }
        }
    }

    /// Makes `children` the next items, and has the folders among them follow.
    fn enter(&mut self, children: Vec<Child>) {
        for child in children.iter().rev() {
            let pending = match child {
                Child::Described(entry, _) if entry.is_folder() => PendingFolder {
                    path: entry.path().into(),
                    state: ListState::Waiting,
                },
                Child::Described(..) => continue,
                Child::Failed(path, error) => PendingFolder {
                    path: path[..].into(),
                    state: ListState::Failed(error.clone()),
                },
            };
            self.stack.push(pending);
        }
        self.current = children.into_iter();
    }
}

impl Iterator for Walk {
    type Item = Found;

    fn next(&mut self) -> Option<Found> {
        loop {
            match self.current.next() {
                Some(Child::Described(entry, stamp)) => return Some(Found::Entry(entry, stamp)),
                Some(Child::Failed(path, _)) => return Some(Found::Unknown(path)),
                None => {}
            }
            self.list_ahead();
            let folder = self.stack.pop()?;
            match wait_for_listing(folder.state) {
                Ok(children) => self.enter(children),
                Err(error) => return Some(Found::Unreadable(folder.path.to_vec(), error)),
            }
        }
    }
}

fn wait_for_listing(state: ListState) -> Listing {
    match state {
        ListState::Started(listing) => match listing.recv() {
            Ok(listing) => listing,
            Err(_) => Err(unreadable(io::Error::other("a thread died"))),
        },
        ListState::Failed(error) => Err(error),
        ListState::Waiting => unreachable!("the top of the stack has just been started"),
    }
}

fn run_lister(selection: &Selection, file_systems: &FileSystems, jobs: Receiver<ListJob>) {
    for job in jobs {
        let listing = list(selection, file_systems, &job.folder).map_err(unreadable);
        let _ = job.reply.send(listing);
    }
}

/// The names in one folder that count, sorted.
fn list(
    selection: &Selection,
    file_systems: &FileSystems,
    folder: &Arc<[u8]>,
) -> io::Result<Vec<Child>> {
    if selection.unmounted.iter().any(|path| **path == **folder) {
        let top = text::escape_path(&selection.top.full_path(b""));
        let word = text::shell_word(&top);
        return Err(io::Error::other(format!(
            "its disk is not mounted; if that is gone for good, remove the folder, or keep what \
             is in it with `lookback folder move {word} {word}`"
        )));
    }
    let place = selection.monitor.at(folder, b"");
    // A folder that has gone since its parent was listed may only have been renamed, so it counts
    // as unreadable, not as empty.
    let handle = selection.top.folder(folder)?;
    let names = sorted_names(&handle)?;
    let holds_own = selection.holds_own(folder);
    let mut children = Vec::with_capacity(names.len());
    for name in names {
        if holds_own && selection.is_passed_over(&join(folder, &name)) {
            continue;
        }
        place.move_to(folder, &name);
        match describe_child(file_systems, &handle, folder, &name) {
            Ok((entry, stamp)) => {
                if !is_excluded(selection, folder, &name, entry.kind) {
                    children.push(Child::Described(entry, stamp));
                }
            }
            // It has been removed since the names were read.
            Err(Errno::ENOENT) => {}
            Err(error) => {
                if !is_excluded(selection, folder, &name, Kind::Folder) {
                    children.push(Child::Failed(join(folder, &name), unreadable(error)));
                }
            }
        }
    }
    Ok(children)
}

fn sorted_names(handle: &OwnedFd) -> nix::Result<Vec<Vec<u8>>> {
    let flags = OFlag::O_RDONLY | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC;
    let mut names = Vec::new();
    for item in Dir::openat(handle, ".", flags, Mode::empty())?.iter() {
        let item = item?;
        let name = item.file_name().to_bytes();
        if !matches!(name, b"." | b"..") {
            names.push(name.to_vec());
        }
    }
    names.sort_unstable();
    names.dedup();
    Ok(names)
}

/// Describes `name` in the folder that is open as `handle`. A symbolic link is read, not followed.
fn describe_child(
    file_systems: &FileSystems,
    handle: &OwnedFd,
    folder: &Arc<[u8]>,
    name: &[u8],
) -> nix::Result<(Entry, Stamp)> {
    let stat = fstatat(handle, name, AtFlags::AT_SYMLINK_NOFOLLOW)?;
    let (mut entry, mut stamp) = describe(folder.clone(), name.to_vec(), &stat);
    stamp.place_on(file_systems.of(handle, name, &stat));
    if entry.kind == Kind::Symlink {
        entry.link_target = readlinkat(handle, name)?.into_vec();
        entry.size = entry.link_target.len() as u64;
    }
    Ok((entry, stamp))
}

fn is_excluded(selection: &Selection, folder: &[u8], name: &[u8], kind: Kind) -> bool {
    if selection.excludes.is_empty() {
        return false;
    }
    let path = join(folder, name);
    let is_folder = kind == Kind::Folder;
    selection
        .excludes
        .matched(as_path(&path), is_folder)
        .is_ignore()
}
