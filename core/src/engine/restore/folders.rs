//! Creates the folders of a restore before their content, and finishes them after it.

use std::io;

use nix::{
    errno::Errno,
    fcntl::AtFlags,
    sys::stat::{Mode, fstatat, mkdirat},
    unistd::{UnlinkatFlags, unlinkat},
};

use crate::base::error::{IoContext, Result};
use crate::base::monitor::Monitor;
use crate::engine::restore::metadata::Subject;
use crate::engine::restore::place::{conflict, is_fatal};
use crate::engine::restore::{Overwrite, Policy};
use crate::model::entry::{Entry, is_within};
use crate::model::local::{Cursor, Top, describe};

/// The mode of a folder that a restore has made and not finished. A later run knows its own by this.
const UNFINISHED: u32 = 0o1700;

enum Finish {
    /// It gets all its metadata.
    Fully,
    /// It was there before, and keeps its mode. That had to be widened if one is given.
    Lightly { set_time: bool, mode: Option<u32> },
}

pub(super) struct Folders<'a> {
    top: &'a Top,
    cursor: Cursor<'a>,
    policy: Policy<'a>,
    monitor: &'a Monitor,
    /// Parents before their children.
    entered: Vec<(Entry, Finish)>,
    /// Folders that could not be made. What lies below them is passed over.
    blocked: Vec<Vec<u8>>,
}

fn name_of(folder: &Entry) -> &[u8] {
    if folder.name.is_empty() {
        b"."
    } else {
        &folder.name
    }
}

impl<'a> Folders<'a> {
    pub(super) fn new(top: &'a Top, policy: Policy<'a>, monitor: &'a Monitor) -> Self {
        Self {
            top,
            cursor: Cursor::new(top),
            policy,
            monitor,
            entered: Vec::new(),
            blocked: Vec::new(),
        }
    }

    pub(super) fn is_blocked(&self, entry: &Entry) -> bool {
        self.blocked
            .iter()
            .any(|folder| is_within(&entry.folder, folder))
    }

    /// Makes sure that the folder exists and can be written to. One not `chosen` only lies above a chosen path.
    pub(super) fn enter(&mut self, folder: &Entry, chosen: bool) -> Result<()> {
        self.monitor.check_cancelled()?;
        let error = match self
            .prepare(folder, chosen)
            .at("create", self.top.full_path(&folder.path()))
        {
            Ok(true) => return Ok(()),
            Ok(false) => conflict(
                "something else is there in place of this folder, so nothing in it was restored",
            ),
            Err(error) if is_fatal(&error) => return Err(error),
            Err(error) => error,
        };
        self.monitor.report(&folder.path(), error);
        self.blocked.push(folder.path());
        Ok(())
    }

    fn prepare(&mut self, folder: &Entry, chosen: bool) -> io::Result<bool> {
        let (name, policy) = (name_of(folder), self.policy);
        let parent = match self.cursor.parent_of(folder) {
            Err(_) if policy.dry_run.is_some() => return Ok(true),
            parent => parent?,
        };
        let present = match fstatat(parent, name, AtFlags::AT_SYMLINK_NOFOLLOW) {
            Err(Errno::ENOENT) => None,
            stat => Some(describe(folder.folder.clone(), Vec::new(), &stat?).0),
        };
        let in_the_way = present.as_ref().is_some_and(|present| !present.is_folder());
        if policy.dry_run.is_some() || (in_the_way && policy.overwrite != Overwrite::Always) {
            return Ok(!in_the_way || policy.overwrite == Overwrite::Always);
        }
        if in_the_way {
            unlinkat(parent, name, UnlinkatFlags::NoRemoveDir)?;
        }
        let subject = Subject::Named(parent, name);
        let finish = match present.filter(Entry::is_folder) {
            None => {
                mkdirat(parent, name, Mode::from_bits_truncate(UNFINISHED))?;
                Finish::Fully
            }
            Some(present) => {
                // The target takes the root's metadata only if it is new. /tmp must not get the mode of Documents.
                let is_target = folder.name.is_empty();
                let fresh = is_target
                    && std::fs::read_dir(&self.top.path)
                        .is_ok_and(|mut names| names.next().is_none());
                let enforced =
                    chosen && policy.enforces_metadata() && (!is_target || policy.staged.is_some());
                let ours = fresh || present.mode & !0o2000 == UNFINISHED || enforced;
                let closed = present.mode & 0o700 != 0o700;
                if fresh || closed {
                    subject.set_mode(if ours {
                        UNFINISHED
                    } else {
                        present.mode | 0o700
                    })?;
                }
                let lightly = Finish::Lightly {
                    set_time: chosen && !is_target,
                    mode: closed.then_some(present.mode),
                };
                if ours { Finish::Fully } else { lightly }
            }
        };
        self.entered.push((folder.clone(), finish));
        Ok(true)
    }

    /// Children first, since finishing a folder may lock it. After a failure, new folders stay marked as unfinished.
    pub(super) fn finish(mut self, done: bool) {
        for (folder, finish) in self.entered.iter().rev() {
            let finished = self.cursor.parent_of(folder).and_then(|parent| {
                let subject = Subject::Named(parent, name_of(folder));
                match finish {
                    Finish::Fully if done => subject.apply(folder),
                    Finish::Fully => Ok(()),
                    Finish::Lightly { set_time, mode } => {
                        set_time.then(|| subject.set_time(folder)).transpose()?;
                        mode.map_or(Ok(()), |mode| subject.set_mode(mode))
                    }
                }
            });
            if let Err(error) =
                finished.at("set the metadata of", self.top.full_path(&folder.path()))
            {
                self.monitor.report(&folder.path(), error);
            }
        }
    }
}
