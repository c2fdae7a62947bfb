//! Creates the folders of a restore before their content, and finishes them after it.

use std::{fs, io, path::Path};

use nix::{
    sys::stat::{Mode, mkdirat},
    unistd::{UnlinkatFlags, unlinkat},
};

use crate::base::error::{IoContext, Result};
use crate::base::monitor::Monitor;
use crate::engine::restore::Overwrite;
use crate::engine::restore::failure::{conflict, is_fatal};
use crate::engine::restore::metadata::Subject;
use crate::engine::restore::policy::Policy;
use crate::engine::restore::present::stat_entry;
use crate::format::snapshot::Node;
use crate::model::entry::{Entry, is_within};
use crate::model::local::{ParentCache, TopFolder};

/// The mode of a folder that a restore has made and not finished. A later run knows its own by it.
const UNFINISHED: u32 = 0o1700;
/// A new folder may inherit this bit from its parent.
const SETGID: u32 = 0o2000;
/// The owner may list, write and enter.
const OWNER_ACCESS: u32 = 0o700;

/// Why an entry is part of a restore.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    /// It was asked for, or lies below a path that was.
    Chosen,
    /// It is a folder that only lies above a chosen path.
    Ancestor,
}

/// How the placing of the folders' content has ended.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Ending {
    /// Every entry has been dealt with, though single ones may have failed.
    Complete,
    /// It was cut off, and a later run has to go on.
    Failed,
}

/// Whether a folder's content can be restored.
enum Prepared {
    Ready,
    /// Something else has the folder's name, and may not be overwritten.
    Obstructed,
}

/// What is left to do for a folder once its content is in place.
enum Finish {
    /// It gets all its metadata.
    Fully,
    /// Its metadata is lost. It stays private and marked as unfinished, so that a run after a repair
    /// completes it.
    Never,
    /// It was there before, and keeps its owner and mode.
    Lightly {
        set_time: bool,
        /// The mode to put back, if it had to be widened.
        mode: Option<u32>,
    },
}

/// The folders that one pass has come to so far.
pub(super) struct Folders<'a> {
    top: &'a TopFolder,
    cursor: ParentCache<'a>,
    policy: Policy<'a>,
    monitor: &'a Monitor,
    /// Parents come before their children.
    entered: Vec<(Entry, Finish)>,
    /// Folders that could not be made. What lies below them is passed over.
    blocked: Vec<Vec<u8>>,
}

impl<'a> Folders<'a> {
    pub(super) fn new(top: &'a TopFolder, policy: Policy<'a>, monitor: &'a Monitor) -> Self {
        Self {
            top,
            cursor: ParentCache::new(top),
            policy,
            monitor,
            entered: Vec::new(),
            blocked: Vec::new(),
        }
    }

    /// Whether `entry` lies below a folder that could not be made.
    pub(super) fn is_blocked(&self, entry: &Entry) -> bool {
        self.blocked
            .iter()
            .any(|folder| is_within(&entry.folder, folder))
    }

    /// Makes sure that the folder exists and can be written to. If that fails, the folder is
    /// reported and blocked.
    pub(super) fn enter(&mut self, folder: &Node, role: Role) -> Result<()> {
        self.monitor.check_cancelled()?;
        let path = folder.path();
        let prepared = self.prepare(folder, role);
        let error = match prepared.at("create", self.top.full_path(&path)) {
            Ok(Prepared::Ready) => return Ok(()),
            Ok(Prepared::Obstructed) => conflict(
                "something else is there in place of this folder, so nothing in it was restored",
            ),
            Err(error) if is_fatal(&error) => return Err(error),
            Err(error) => error,
        };
        self.monitor.report(&path, error);
        self.blocked.push(path);
        Ok(())
    }

    fn prepare(&mut self, folder: &Node, role: Role) -> io::Result<Prepared> {
        let is_dry_run = self.policy.dry_run.is_some();
        let parent = match self.cursor.parent_of(folder) {
            Ok(parent) => parent,
            // A dry run has not made the parent.
            Err(_) if is_dry_run => return Ok(Prepared::Ready),
            Err(error) => return Err(error),
        };
        let name = name_of(folder);
        let present = stat_entry(parent, &folder.folder, name)?;
        let is_obstructed = present.as_ref().is_some_and(|present| !present.is_folder());
        if is_obstructed && self.policy.overwrite != Overwrite::Always {
            return Ok(Prepared::Obstructed);
        }
        if is_dry_run {
            return Ok(Prepared::Ready);
        }
        if is_obstructed {
            unlinkat(parent, name, UnlinkatFlags::NoRemoveDir)?;
        }
        let finish = if let Some(present) = present
            && present.is_folder()
        {
            let existing = Existing {
                subject: Subject::Named(parent, name),
                mode: present.mode,
                is_target: folder.name.is_empty(),
            };
            if folder.is_made_up() {
                existing.open_up_made_up(self.top)?
            } else {
                existing.open_up(role, self.policy, self.top)?
            }
        } else {
            mkdirat(parent, name, Mode::from_bits_truncate(UNFINISHED))?;
            if folder.is_made_up() {
                Finish::Never
            } else {
                Finish::Fully
            }
        };
        self.entered.push((Entry::clone(folder), finish));
        Ok(Prepared::Ready)
    }

    /// Gives the folders their metadata, children first, since finishing a folder may lock it.
    /// After a failure, new folders stay marked as unfinished.
    pub(super) fn finish(mut self, ending: Ending) {
        for (folder, finish) in self.entered.iter().rev() {
            let finished = self.cursor.parent_of(folder).and_then(|parent| {
                let subject = Subject::Named(parent, name_of(folder));
                finish.apply(&subject, folder, ending)
            });
            let path = folder.path();
            if let Err(error) = finished.at("set the metadata of", self.top.full_path(&path)) {
                self.monitor.report(&path, error);
            }
        }
    }
}

/// A folder that was there before this pass.
struct Existing<'a> {
    subject: Subject<'a>,
    mode: u32,
    /// Whether it is the folder that is restored into, which stands for the snapshot's root.
    is_target: bool,
}

impl Existing<'_> {
    /// Lets us write to the folder, and decides how much of the snapshot's metadata it will get.
    fn open_up(&self, role: Role, policy: Policy, target: &TopFolder) -> io::Result<Finish> {
        // The target takes the root's metadata only if it is new or is being replaced: /tmp must
        // not get the mode of Documents.
        let is_new_target = self.is_target && is_empty_folder(&target.path);
        let is_enforced = role == Role::Chosen
            && policy.enforces_metadata()
            && (!self.is_target || policy.staged.is_some());
        let is_unfinished = self.mode & !SETGID == UNFINISHED;
        let is_closed = self.mode & OWNER_ACCESS != OWNER_ACCESS;

        if is_new_target || is_unfinished || is_enforced {
            if is_new_target || is_closed {
                self.subject.set_mode(UNFINISHED)?;
            }
            return Ok(Finish::Fully);
        }
        self.keep(role)
    }

    /// As [`open_up`](Self::open_up), for a folder whose metadata is lost.
    fn open_up_made_up(&self, target: &TopFolder) -> io::Result<Finish> {
        if self.is_target && is_empty_folder(&target.path) {
            self.subject.set_mode(UNFINISHED)?;
            return Ok(Finish::Never);
        }
        self.keep(Role::Ancestor)
    }

    /// Lets us write to a folder that keeps its owner and mode.
    fn keep(&self, role: Role) -> io::Result<Finish> {
        let is_closed = self.mode & OWNER_ACCESS != OWNER_ACCESS;
        if is_closed {
            self.subject.set_mode(self.mode | OWNER_ACCESS)?;
        }
        Ok(Finish::Lightly {
            set_time: role == Role::Chosen && !self.is_target,
            mode: is_closed.then_some(self.mode),
        })
    }
}

impl Finish {
    fn apply(&self, subject: &Subject, folder: &Entry, ending: Ending) -> io::Result<()> {
        match *self {
            Self::Fully => {
                if ending == Ending::Complete {
                    subject.apply(folder)?;
                }
            }
            Self::Never => {}
            Self::Lightly { set_time, mode } => {
                if set_time {
                    subject.set_time(folder)?;
                }
                if let Some(mode) = mode {
                    subject.set_mode(mode)?;
                }
            }
        }
        Ok(())
    }
}

/// A folder's name in its parent. The root has no name, and counts as its own parent.
fn name_of(folder: &Entry) -> &[u8] {
    if folder.name.is_empty() {
        b"."
    } else {
        &folder.name
    }
}

/// Whether `path` can be listed and has nothing in it.
pub(super) fn is_empty_folder(path: &Path) -> bool {
    fs::read_dir(path).is_ok_and(|mut names| names.next().is_none())
}
