//! Decides what to do about each file, link or device, and gives it its name.

use std::{
    io,
    os::fd::OwnedFd,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use nix::{
    errno::Errno,
    fcntl::{AtFlags, RenameFlags, renameat, renameat2},
    sys::stat::{Mode, SFlag, fstatat, makedev, mknodat},
    unistd::{UnlinkatFlags, linkat, symlinkat, unlinkat},
};

use crate::base::error::{IoContext, Result};
use crate::base::monitor::Monitor;
use crate::engine::restore::content;
use crate::engine::restore::failure::{conflict, is_fatal};
use crate::engine::restore::jobs::JOB_BYTES;
use crate::engine::restore::metadata::Subject;
use crate::engine::restore::policy::Policy;
use crate::engine::restore::present::{Comparison, Present, inspect};
use crate::engine::restore::{Overwrite, Restored};
use crate::format::snapshot::{Node, Snapshot};
use crate::model::entry::{Entry, Kind};
use crate::model::local::{ParentCache, TopFolder};

/// What is done about one entry.
#[derive(Clone, Copy, PartialEq)]
enum Action {
    /// Nothing has its name yet.
    Create,
    /// Something else has its name, and is overwritten.
    Replace,
    /// It is there already, with the right content.
    Unchanged,
    /// Something else has its name, and stays because it is not older.
    KeepNewer,
}

/// The counts of [`Restored`], while several threads add to them.
#[derive(Default)]
pub(super) struct Tally {
    restored_files: AtomicU64,
    restored_bytes: AtomicU64,
    unchanged_files: AtomicU64,
    newer_files: AtomicU64,
}

impl Tally {
    fn add(&self, entry: &Entry, action: Action) {
        let files = match action {
            Action::Create | Action::Replace => {
                self.restored_bytes.fetch_add(content_bytes(entry), Relaxed);
                &self.restored_files
            }
            Action::Unchanged => &self.unchanged_files,
            Action::KeepNewer => &self.newer_files,
        };
        files.fetch_add(1, Relaxed);
    }

    pub(super) fn into_restored(self) -> Restored {
        Restored {
            restored_files: self.restored_files.into_inner(),
            restored_bytes: self.restored_bytes.into_inner(),
            unchanged_files: self.unchanged_files.into_inner(),
            newer_files: self.newer_files.into_inner(),
            ..Restored::default()
        }
    }
}

/// The bytes that an entry adds to progress and totals. Only a regular file has any.
pub(super) fn content_bytes(entry: &Entry) -> u64 {
    if entry.is_file() { entry.size } else { 0 }
}

/// Puts entries other than folders into the target, on one thread. Their folders must exist.
pub(super) struct Placer<'a> {
    snapshot: &'a Arc<Snapshot>,
    top: &'a TopFolder,
    cursor: ParentCache<'a>,
    policy: Policy<'a>,
    tally: &'a Tally,
    monitor: &'a Monitor,
}

impl<'a> Placer<'a> {
    pub(super) fn new(
        snapshot: &'a Arc<Snapshot>,
        top: &'a TopFolder,
        policy: Policy<'a>,
        tally: &'a Tally,
        monitor: &'a Monitor,
    ) -> Self {
        Self {
            snapshot,
            top,
            cursor: ParentCache::new(top),
            policy,
            tally,
            monitor,
        }
    }

    /// Places the entries of one job. It looks at them all first, to fetch only what it needs.
    pub(super) fn place_all(mut self, nodes: Vec<Node>) -> Result<()> {
        let mut wanted = Vec::new();
        for node in nodes {
            if let Some(action) = self.triage(&node)? {
                wanted.push((node, action));
            }
        }
        if self.policy.staged.is_none() {
            // A large file fetches for itself, once it knows how much of it an earlier run left.
            let small_files: Vec<Node> = wanted
                .iter()
                .filter(|(node, _)| node.size <= JOB_BYTES)
                .map(|(node, _)| node.clone())
                .collect();
            self.snapshot.prefetch(&small_files);
        }
        for (node, action) in &wanted {
            self.write_and_record(node, *action)?;
        }
        Ok(())
    }

    /// Makes `node` another name of the file at `first_name`. Where that is missing or links are
    /// not possible, it writes a copy.
    pub(super) fn link(&mut self, node: &Node, first_name: &Node) -> Result<()> {
        let Some(action) = self.triage(node)? else {
            return Ok(());
        };
        if self.try_link(node, first_name, action).is_err() {
            return self.write_and_record(node, action);
        }
        self.monitor.advance(1, content_bytes(node));
        self.record(node, Ok(action))
    }

    /// Gives back the action if the entry has to be written. Any other entry is dealt with here.
    fn triage(&mut self, entry: &Entry) -> Result<Option<Action>> {
        self.monitor.check_cancelled()?;
        let mut outcome = self.decide(entry);
        match outcome {
            Ok(action @ (Action::Create | Action::Replace)) => match self.policy.dry_run {
                Some(would_write) => would_write(entry),
                None => return Ok(Some(action)),
            },
            Ok(Action::Unchanged)
                if self.policy.dry_run.is_none() && self.policy.enforces_metadata() =>
            {
                let shown = self.top.full_path(&entry.path());
                if let Err(error) = self.reset_metadata(entry).at("set the metadata of", shown) {
                    outcome = Err(error);
                }
            }
            _ => {}
        }
        self.monitor.advance(1, content_bytes(entry));
        self.record(entry, outcome)?;
        Ok(None)
    }

    fn decide(&mut self, entry: &Entry) -> Result<Action> {
        let present = match self.find_present(entry) {
            Ok(Some(present)) => present,
            Ok(None) => return Ok(Action::Create),
            Err(error) => return Err(error).at("examine", self.top.full_path(&entry.path())),
        };
        if present.same_content {
            return Ok(Action::Unchanged);
        }
        if present.entry.is_folder() {
            let message = "a folder is there; move it away, or use --replace";
            return Err(conflict(message));
        }
        match self.policy.overwrite {
            Overwrite::Never => Err(conflict(
                "a different file is there, and was kept; --overwrite or --replace changes that",
            )),
            Overwrite::Older if present.entry.mtime >= entry.mtime => Ok(Action::KeepNewer),
            Overwrite::Older | Overwrite::Always => Ok(Action::Replace),
        }
    }

    fn find_present(&mut self, entry: &Entry) -> io::Result<Option<Present>> {
        let comparison = if self.policy.staged.is_some() {
            Comparison::TimeFirst
        } else {
            Comparison::Content
        };
        match self.cursor.parent_of(entry) {
            Ok(parent) => inspect(parent, entry, comparison),
            // A dry run has not made the folder.
            Err(_) if self.policy.dry_run.is_some() => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Gives an entry that is there with the right content the snapshot's metadata.
    fn reset_metadata(&mut self, entry: &Entry) -> io::Result<()> {
        let parent = self.cursor.parent_of(entry)?;
        let subject = Subject::Named(parent, &entry.name);
        if entry.is_file() && !entry.xattrs.is_empty() {
            // Setting an xattr takes write permission.
            subject.set_mode(0o600)?;
        }
        subject.apply(entry)
    }

    /// Counts what was done about an entry, or reports its failure unless that ends the restore.
    fn record(&self, entry: &Entry, outcome: Result<Action>) -> Result<()> {
        match outcome {
            Ok(action) => self.tally.add(entry, action),
            Err(error) if is_fatal(&error) => return Err(error),
            Err(error) => self.monitor.report(&entry.path(), error),
        }
        Ok(())
    }

    fn try_link(&mut self, node: &Node, first_name: &Node, action: Action) -> io::Result<()> {
        let first_parent = self.top.folder(&first_name.folder)?;
        let first = inspect(&first_parent, first_name, Comparison::Content)?;
        if !first.is_some_and(|first| first.same_content) {
            return Err(io::ErrorKind::NotFound.into());
        }
        let parent = self.cursor.parent_of(node)?;
        let link_as = |name: &[u8]| {
            let existing = &first_name.name[..];
            linkat(&first_parent, existing, parent, name, AtFlags::empty())
        };
        if action == Action::Create {
            link_as(&node.name)?;
            return Ok(());
        }
        let temporary = content::temporary_name(node);
        let _ = unlinkat(parent, &temporary[..], UnlinkatFlags::NoRemoveDir);
        link_as(&temporary)?;
        give_name(parent, &temporary, parent, node, action)
    }

    fn write_and_record(&mut self, node: &Node, action: Action) -> Result<()> {
        let written = self.write(node, action);
        // Its bytes were counted as they were written.
        self.monitor.advance(1, 0);
        self.record(node, written.and(Ok(action)))
    }

    /// Makes the entry under its temporary name, with its metadata, and then renames it.
    fn write(&mut self, node: &Node, action: Action) -> Result<()> {
        let shown = self.top.full_path(&node.path());
        let temporary = content::temporary_name(node);
        let parent = self
            .cursor
            .parent_of(node)
            .at("open the folder of", &shown)?;
        if node.is_file() {
            // A staged file that cannot be moved in is written like any other.
            if let Some(staging) = self.policy.staged
                && move_in_staged(staging, &temporary, parent, node, action).is_ok()
            {
                return Ok(());
            }
            let file = content::write(self.snapshot, node, parent, &shown, self.monitor)?;
            let subject = Subject::Open(&file);
            subject.apply(node).at("set the metadata of", &shown)?;
            if action == Action::Replace {
                // After a power cut there must be the old content or the new, not neither.
                file.sync_all().at("write", &shown)?;
            }
        } else {
            create_special(parent, &temporary, node).at("create", &shown)?;
            let subject = Subject::Named(parent, &temporary);
            subject.apply(node).at("set the metadata of", &shown)?;
        }
        give_name(parent, &temporary, parent, node, action).at("create", &shown)
    }
}

/// Gives a file that waits in the staging folder its metadata, and its name in `parent`.
fn move_in_staged(
    staging: &TopFolder,
    temporary: &[u8],
    parent: &OwnedFd,
    entry: &Entry,
    action: Action,
) -> io::Result<()> {
    let folder = staging.folder(b"")?;
    Subject::Named(&folder, temporary).apply(entry)?;
    give_name(&folder, temporary, parent, entry, action)
}

/// Renames `temporary` in `from` to the entry's name in `parent`, and removes it if that fails.
fn give_name(
    from: &OwnedFd,
    temporary: &[u8],
    parent: &OwnedFd,
    entry: &Entry,
    action: Action,
) -> io::Result<()> {
    let renamed = if action == Action::Replace {
        renameat(from, temporary, parent, &entry.name[..])
    } else {
        rename_new(from, temporary, parent, &entry.name)
    };
    if renamed.is_err() {
        let _ = unlinkat(from, temporary, UnlinkatFlags::NoRemoveDir);
    }
    Ok(renamed?)
}

/// Renames, but never onto a name that someone has taken meanwhile.
pub(super) fn rename_new(
    from: &OwnedFd,
    old_name: &[u8],
    to: &OwnedFd,
    new_name: &[u8],
) -> nix::Result<()> {
    match renameat2(from, old_name, to, new_name, RenameFlags::RENAME_NOREPLACE) {
        Err(Errno::EINVAL | Errno::ENOSYS) => {}
        renamed => return renamed,
    }
    // The kernel or the file system does not know the flag, so we have to look for ourselves.
    if fstatat(to, new_name, AtFlags::AT_SYMLINK_NOFOLLOW).is_ok() {
        return Err(Errno::EEXIST);
    }
    renameat(from, old_name, to, new_name)
}

/// Creates a symbolic link, FIFO, socket or device under `name`, in place of what may be there.
fn create_special(parent: &OwnedFd, name: &[u8], entry: &Entry) -> nix::Result<()> {
    let _ = unlinkat(parent, name, UnlinkatFlags::NoRemoveDir);
    let kind = match entry.kind {
        Kind::Fifo => SFlag::S_IFIFO,
        Kind::Socket => SFlag::S_IFSOCK,
        Kind::CharDevice => SFlag::S_IFCHR,
        Kind::BlockDevice => SFlag::S_IFBLK,
        _ => return symlinkat(&entry.link_target[..], parent, name),
    };
    let (major, minor) = entry.device;
    let device = makedev(major.into(), minor.into());
    mknodat(parent, name, kind, Mode::from_bits_truncate(0o600), device)
}
