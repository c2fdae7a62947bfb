//! Decides what to do about each file, link or device, and gives it its name.

use std::{
    io,
    os::{fd::OwnedFd, unix::ffi::OsStringExt},
    sync::{Arc, atomic::Ordering::Relaxed},
};

use nix::{
    errno::Errno,
    fcntl::{AtFlags, RenameFlags, readlinkat, renameat, renameat2},
    sys::stat::{Mode, SFlag, fstatat, makedev, mknodat},
    unistd::{UnlinkatFlags, linkat, symlinkat, unlinkat},
};

use crate::base::error::{Code, Error, IoContext, Result};
use crate::base::monitor::Monitor;
use crate::engine::restore::content;
use crate::engine::restore::metadata::Subject;
use crate::engine::restore::{Overwrite, Policy, Tally};
use crate::format::snapshot::{Node, Snapshot};
use crate::model::entry::{Entry, Kind};
use crate::model::local::{Cursor, Top, describe, open_file, sha1_of};

pub(super) fn conflict(message: &str) -> Error {
    Error::new(Code::Conflict, message)
}

/// Whether every further entry would fail in the same way.
pub(super) fn is_fatal(error: &Error) -> bool {
    !error.is_damage() && !matches!(error.code(), Code::Io | Code::Conflict | Code::TooLarge)
}

#[derive(Clone, Copy, PartialEq)]
enum Action {
    Create,
    Replace,
    Unchanged,
    KeepNewer,
}

/// What is under the entry's name now, and whether it has the entry's content.
fn inspect(
    parent: &OwnedFd,
    entry: &Entry,
    trust_times: bool,
) -> io::Result<Option<(Entry, bool)>> {
    let mut present = match fstatat(parent, &entry.name[..], AtFlags::AT_SYMLINK_NOFOLLOW) {
        Err(Errno::ENOENT) => return Ok(None),
        stat => describe(entry.folder.clone(), Vec::new(), &stat?).0,
    };
    if present.kind == Kind::Symlink {
        present.link_target = readlinkat(parent, &entry.name[..])?.into_vec();
        present.size = present.link_target.len() as u64;
    }
    let same = match present.is_file() && entry.is_file() {
        true if present.size != entry.size => false,
        true if trust_times && present.mtime == entry.mtime => true,
        true => match open_file(parent, &entry.name) {
            // Its restored mode lets nobody read it.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                present.mtime == entry.mtime
            }
            file => sha1_of(file?)? == entry.sha1,
        },
        false => present.same_content(entry),
    };
    Ok(Some((present, same)))
}

/// Renames, but never onto a name that someone has taken meanwhile.
pub(super) fn rename_new(from: (&OwnedFd, &[u8]), to: (&OwnedFd, &[u8])) -> nix::Result<()> {
    match renameat2(from.0, from.1, to.0, to.1, RenameFlags::RENAME_NOREPLACE) {
        Err(Errno::EINVAL | Errno::ENOSYS) => {
            match fstatat(to.0, to.1, AtFlags::AT_SYMLINK_NOFOLLOW) {
                Ok(_) => Err(Errno::EEXIST),
                Err(_) => renameat(from.0, from.1, to.0, to.1),
            }
        }
        other => other,
    }
}

pub(super) struct Placer<'a> {
    snapshot: &'a Arc<Snapshot>,
    top: &'a Top,
    cursor: Cursor<'a>,
    policy: Policy<'a>,
    tally: &'a Tally,
    monitor: &'a Monitor,
}

impl<'a> Placer<'a> {
    pub(super) fn new(
        snapshot: &'a Arc<Snapshot>,
        top: &'a Top,
        policy: Policy<'a>,
        tally: &'a Tally,
        monitor: &'a Monitor,
    ) -> Self {
        Self {
            snapshot,
            top,
            cursor: Cursor::new(top),
            policy,
            tally,
            monitor,
        }
    }

    fn decide(&mut self, entry: &Entry) -> Result<Action> {
        let found = match self.cursor.parent_of(entry) {
            Err(_) if self.policy.dry_run.is_some() => Ok(None),
            parent => {
                parent.and_then(|parent| inspect(parent, entry, self.policy.staged.is_some()))
            }
        };
        let Some((present, same)) =
            found.or_else(|error| Err(error).at("examine", self.top.full_path(&entry.path())))?
        else {
            return Ok(Action::Create);
        };
        match self.policy.overwrite {
            _ if same => Ok(Action::Unchanged),
            _ if present.is_folder() => Err(conflict(
                "a folder is there; move it away, or use --replace",
            )),
            Overwrite::Never => Err(conflict(
                "a different file is there, and was kept; --overwrite or --replace changes that",
            )),
            Overwrite::Older if present.mtime >= entry.mtime => Ok(Action::KeepNewer),
            _ => Ok(Action::Replace),
        }
    }

    /// Counts an entry as dealt with, and reports its failure unless that must end the restore.
    fn account(&self, entry: &Entry, outcome: Result<Action>, bytes_counted: bool) -> Result<()> {
        let bytes = if entry.is_file() { entry.size } else { 0 };
        self.monitor
            .advance(1, if bytes_counted { 0 } else { bytes });
        let counter = match outcome {
            Ok(Action::Create | Action::Replace) => {
                self.tally.restored_bytes.fetch_add(bytes, Relaxed);
                &self.tally.restored_files
            }
            Ok(Action::Unchanged) => &self.tally.unchanged_files,
            Ok(Action::KeepNewer) => &self.tally.newer_files,
            Err(error) if is_fatal(&error) => return Err(error),
            Err(error) => {
                self.monitor.report(&entry.path(), error);
                return Ok(());
            }
        };
        counter.fetch_add(1, Relaxed);
        Ok(())
    }

    /// Deals with an entry that needs no writing, or gives back what it does need.
    fn triage(&mut self, entry: &Entry) -> Result<Option<Action>> {
        self.monitor.check_cancelled()?;
        let outcome = match (self.decide(entry), self.policy.dry_run) {
            (Ok(action @ (Action::Create | Action::Replace)), None) => return Ok(Some(action)),
            (Ok(action @ (Action::Create | Action::Replace)), Some(tell)) => {
                tell(entry);
                Ok(action)
            }
            (Ok(Action::Unchanged), None) if self.policy.enforces_metadata() => {
                let applied = self.cursor.parent_of(entry).and_then(|parent| {
                    let subject = Subject::Named(parent, &entry.name);
                    // Setting an xattr takes write permission.
                    (entry.is_file() && !entry.xattrs.is_empty())
                        .then(|| subject.set_mode(0o600))
                        .transpose()?;
                    subject.apply(entry)
                });
                applied
                    .at("set the metadata of", self.top.full_path(&entry.path()))
                    .map(|()| Action::Unchanged)
            }
            (outcome, _) => outcome,
        };
        self.account(entry, outcome, false).map(|()| None)
    }

    pub(super) fn place_all(mut self, nodes: Vec<Node>) -> Result<()> {
        let (mut wanted, mut actions) = (Vec::new(), Vec::new());
        for node in nodes {
            if let Some(action) = self.triage(&node)? {
                wanted.push(node);
                actions.push(action);
            }
        }
        if self.policy.staged.is_none() {
            // A large file fetches for itself, once it knows how much of it an earlier run has left.
            self.snapshot.prefetch(
                &wanted
                    .iter()
                    .filter(|node| node.size <= crate::engine::restore::JOB_BYTES)
                    .cloned()
                    .collect::<Vec<_>>(),
            );
        }
        for (node, action) in wanted.iter().zip(actions) {
            let outcome = self.write(node, action).map(|()| action);
            self.account(node, outcome, true)?;
        }
        Ok(())
    }

    /// Makes `node` another name of `leader`; or a copy, where the leader is missing or links are not possible.
    pub(super) fn link(&mut self, node: &Node, leader: &Node) -> Result<()> {
        let Some(action) = self.triage(node)? else {
            return Ok(());
        };
        let mut link = || -> io::Result<()> {
            let (from, temporary) = (
                self.top.folder(&leader.folder)?,
                content::temporary_name(node),
            );
            if !inspect(&from, leader, false)?.is_some_and(|(_, same)| same) {
                return Err(io::ErrorKind::NotFound.into());
            }
            let parent = self.cursor.parent_of(node)?;
            if action == Action::Create {
                return Ok(linkat(
                    &from,
                    &leader.name[..],
                    parent,
                    &node.name[..],
                    AtFlags::empty(),
                )?);
            }
            let _ = unlinkat(parent, &temporary[..], UnlinkatFlags::NoRemoveDir);
            linkat(
                &from,
                &leader.name[..],
                parent,
                &temporary[..],
                AtFlags::empty(),
            )?;
            give_name(parent, &temporary, parent, node, action)
        };
        match link() {
            Ok(()) => self.account(node, Ok(action), false),
            Err(_) => {
                let outcome = self.write(node, action).map(|()| action);
                self.account(node, outcome, true)
            }
        }
    }

    fn write(&mut self, node: &Node, action: Action) -> Result<()> {
        let (shown, temporary) = (
            self.top.full_path(&node.path()),
            content::temporary_name(node),
        );
        let parent = self
            .cursor
            .parent_of(node)
            .at("open the folder of", &shown)?;
        if let Some(staging) = self
            .policy
            .staged
            .filter(|_| node.is_file())
            .and_then(|staged| staged.folder(b"").ok())
            && Subject::Named(&staging, &temporary).apply(node).is_ok()
            && give_name(&staging, &temporary, parent, node, action).is_ok()
        {
            return Ok(());
        }
        if node.is_file() {
            let file = content::write(self.snapshot, node, parent, &shown, self.monitor)?;
            Subject::Open(&file)
                .apply(node)
                .at("set the metadata of", &shown)?;
            if action == Action::Replace {
                // After a power cut there must be the old content or the new, not neither.
                file.sync_all().at("write", &shown)?;
            }
        } else {
            create_special(parent, &temporary, node).at("create", &shown)?;
            Subject::Named(parent, &temporary)
                .apply(node)
                .at("set the metadata of", &shown)?;
        }
        give_name(parent, &temporary, parent, node, action).at("create", &shown)
    }
}

fn give_name(
    from: &OwnedFd,
    temporary: &[u8],
    parent: &OwnedFd,
    entry: &Entry,
    action: Action,
) -> io::Result<()> {
    let renamed = match action {
        Action::Replace => renameat(from, temporary, parent, &entry.name[..]),
        _ => rename_new((from, temporary), (parent, &entry.name)),
    };
    if renamed.is_err() {
        let _ = unlinkat(from, temporary, UnlinkatFlags::NoRemoveDir);
    }
    Ok(renamed?)
}

fn create_special(parent: &OwnedFd, name: &[u8], entry: &Entry) -> nix::Result<()> {
    let _ = unlinkat(parent, name, UnlinkatFlags::NoRemoveDir);
    let kind = match entry.kind {
        Kind::Fifo => SFlag::S_IFIFO,
        Kind::Socket => SFlag::S_IFSOCK,
        Kind::CharDevice => SFlag::S_IFCHR,
        Kind::BlockDevice => SFlag::S_IFBLK,
        _ => return symlinkat(&entry.link_target[..], parent, name),
    };
    mknodat(
        parent,
        name,
        kind,
        Mode::from_bits_truncate(0o600),
        makedev(entry.device.0.into(), entry.device.1.into()),
    )
}
