//! Walks a live folder in index order, with several threads listing the folders that come next.

use std::{io, os::unix::ffi::OsStringExt, sync::Arc, thread};

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use nix::{
    dir::Dir,
    errno::Errno,
    fcntl::{AtFlags, OFlag, readlinkat},
    sys::stat::{Mode, fstat, fstatat},
};

use crate::base::error::{Error, IoContext, Result};
use crate::base::parallel;
use crate::model::entry::{Entry, Kind, as_path, join};
use crate::model::local::{Selection, Stamp, describe, unreadable};

/// How many of the folders due next are listed ahead.
const FOLDERS_AHEAD: usize = 32;

pub(crate) enum Found {
    /// It has no content, SHA-1 or xattrs yet.
    Entry(Entry, Stamp),
    /// A name that `stat` failed on. [`Found::Unreadable`] follows for it, where its content would come.
    Unknown(Vec<u8>),
    /// Nothing below this path could be listed.
    Unreadable(Vec<u8>, Error),
}

type Listing = Result<Vec<(Found, Option<Error>)>>;

enum Due {
    Waiting,
    Started(Receiver<Listing>),
    Failed(Error),
}

pub(crate) struct Walk {
    current: std::vec::IntoIter<Found>,
    /// The folders still to be listed, the next one last.
    stack: Vec<(Arc<[u8]>, Due)>,
    listers: Sender<(Arc<[u8]>, Sender<Listing>)>,
}

impl Walk {
    pub(crate) fn new(selection: &Selection) -> Result<Self> {
        let (root, stamp) = describe(
            Arc::default(),
            Vec::new(),
            &fstat(&selection.top.fd).at("read", &selection.top.path)?,
        );
        let (listers, jobs) = unbounded::<(Arc<[u8]>, Sender<Listing>)>();
        for _ in 0..parallel::cores() {
            let (jobs, selection) = (jobs.clone(), selection.clone());
            let work = move || {
                jobs.iter().for_each(|(folder, reply)| {
                    drop(reply.send(list(&selection, &folder).map_err(unreadable)))
                })
            };
            thread::Builder::new()
                .spawn(work)
                .at("start a thread to read", ".")?;
        }
        Ok(Self {
            current: vec![Found::Entry(root, stamp)].into_iter(),
            stack: vec![(Arc::default(), Due::Waiting)],
            listers,
        })
    }
}

impl Iterator for Walk {
    type Item = Found;

    fn next(&mut self) -> Option<Found> {
        loop {
            if let Some(found) = self.current.next() {
                return Some(found);
            }
            for (folder, due) in self
                .stack
                .iter_mut()
                .rev()
                .take(FOLDERS_AHEAD)
                .filter(|(_, due)| matches!(due, Due::Waiting))
            {
                let (reply, listing) = bounded(1);
                let _ = self.listers.send((folder.clone(), reply));
                *due = Due::Started(listing);
            }
            let (folder, due) = self.stack.pop()?;
            let listing = match due {
                Due::Started(listing) => listing
                    .recv()
                    .unwrap_or_else(|_| Err(unreadable(io::Error::other("a thread died")))),
                Due::Failed(error) => Err(error),
                Due::Waiting => unreachable!("the top of the stack has just been started"),
            };
            let listing = match listing {
                Ok(listing) => listing,
                Err(error) => return Some(Found::Unreadable(folder.to_vec(), error)),
            };
            self.stack
                .extend(listing.iter().rev().filter_map(|item| match item {
                    (Found::Entry(entry, _), _) if entry.is_folder() => {
                        Some((entry.path().into(), Due::Waiting))
                    }
                    (Found::Unknown(path), Some(error)) => {
                        Some((path[..].into(), Due::Failed(error.clone())))
                    }
                    _ => None,
                }));
            self.current = listing
                .into_iter()
                .map(|(found, _)| found)
                .collect::<Vec<_>>()
                .into_iter();
        }
    }
}

fn list(selection: &Selection, folder: &Arc<[u8]>) -> io::Result<Vec<(Found, Option<Error>)>> {
    if selection.unmounted.iter().any(|path| **path == **folder) {
        return Err(io::Error::other(
            "its disk is not mounted; if that is gone for good, remove the empty folder",
        ));
    }
    let flags = OFlag::O_RDONLY | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC;
    // One that has gone since its parent was listed may only have been renamed, so it counts as unreadable, not empty.
    let handle = selection.top.folder(folder)?;
    let mut names = Vec::new();
    for item in Dir::openat(&handle, ".", flags, Mode::empty())?.iter() {
        let item = item?;
        names.extend(
            Some(item.file_name().to_bytes())
                .filter(|name| !matches!(*name, b"." | b".."))
                .map(Vec::from),
        );
    }
    names.sort_unstable();
    names.dedup();
    let own_here = selection.holds_own(folder);
    let mut listing = Vec::with_capacity(names.len());
    for name in names {
        if own_here && selection.is_own(&join(folder, &name)) {
            continue;
        }
        let excluded = |name: &[u8], is_folder| {
            !selection.excludes.is_empty()
                && selection
                    .excludes
                    .matched(as_path(&join(folder, name)), is_folder)
                    .is_ignore()
        };
        let described =
            fstatat(&handle, &name[..], AtFlags::AT_SYMLINK_NOFOLLOW).and_then(|stat| {
                let (mut entry, stamp) = describe(folder.clone(), name.clone(), &stat);
                if entry.kind == Kind::Symlink {
                    entry.link_target = readlinkat(&handle, &name[..])?.into_vec();
                    entry.size = entry.link_target.len() as u64;
                }
                Ok((entry, stamp))
            });
        match described {
            Ok((entry, stamp)) if !excluded(&name, entry.is_folder()) => {
                listing.push((Found::Entry(entry, stamp), None))
            }
            Err(error) if error != Errno::ENOENT && !excluded(&name, true) => {
                listing.push((Found::Unknown(join(folder, &name)), Some(unreadable(error))));
            }
            _ => {}
        }
    }
    Ok(listing)
}
