//! Makes a folder equal to a snapshot. All that is missing is downloaded and verified first; only then is anything
//! moved, and what is displaced is kept.

use std::{
    fs,
    os::unix::fs::{DirBuilderExt, MetadataExt},
    path::PathBuf,
};

use nix::{
    errno::Errno,
    sys::stat::{Mode, fstat, mkdirat},
    unistd::{UnlinkatFlags, unlinkat},
};

use crate::base::error::{Code, IoContext, Result};
use crate::base::parallel;
use crate::base::text;
use crate::engine::restore::content;
use crate::engine::restore::metadata::Subject;
use crate::engine::restore::place::rename_new;
use crate::engine::restore::{
    Overwrite, Policy, Restore, Restored, WRITERS, in_pack_order, sync_file_system,
};
use crate::format::snapshot::Node;
use crate::format::snapshot::diff::{Change, live_changes};
use crate::model::entry::{FileTime, Key, components, is_within, join};
use crate::model::local::{Selection, Top};
use crate::model::status::Status;

const STAGING: &str = ".lookback-staging";
const DISPLACED: &str = ".lookback-displaced";

/// What `--replace` would do. Making one changes nothing but to create the folder.
pub struct Replacement<'a> {
    restore: &'a Restore<'a>,
    selection: Selection,
    /// Paths to move out, each with whether it is a folder. Parents come first.
    displace: Vec<(Vec<u8>, bool)>,
    bring_back: Vec<Vec<u8>>,
    newer: Vec<Vec<u8>>,
}

impl<'a> Restore<'a> {
    /// Compares the folder with the snapshot. Files that match the snapshot's excludes or `excludes` are left alone.
    pub fn plan_replacement(&'a self, excludes: &[String]) -> Result<Replacement<'a>> {
        let about = self.snapshot.about();
        if about.status != Status::Complete || about.excerpt {
            return Code::Conflict.fail(
                "this holds only part of the folder, so it cannot replace it; restore it with --into and no --replace",
            );
        }
        fs::create_dir_all(&self.into).at("create", &self.into)?;
        let ours = [format!("/{STAGING}"), format!("/{DISPLACED}-*")];
        let selection = Selection::new(
            &self.into,
            [&about.excludes, excludes, &ours].concat(),
            &self.own_folders,
        )?;
        let (mut displace, mut bring_back, mut newer) = (Vec::new(), Vec::new(), Vec::new());
        live_changes(
            self.snapshot,
            &selection,
            false,
            self.monitor,
            |difference| {
                let path = difference.path();
                // The snapshot says nothing of what it could not read, so that is not for it to remove.
                let unsaved = || {
                    about.skipped.iter().any(|skipped| {
                        is_within(text::escape(&path).as_bytes(), skipped.path.as_bytes())
                    })
                };
                if difference.change == Change::Metadata
                    || selection.is_own(&path)
                    || (difference.old.is_none() && unsaved())
                {
                    return Ok(());
                }
                if let Some(live) = &difference.new {
                    displace.push((path.clone(), live.is_folder()));
                    // The manifest lists only the first of the paths that it could not read.
                    let unlisted = about.skipped_count > about.skipped.len() as u64;
                    let missed = difference.old.as_ref().map_or(unlisted, |old| old.stale);
                    if !live.is_folder()
                        && (missed
                            || difference.changed_at >= Some(FileTime::from(about.started_at)))
                    {
                        newer.push(path.clone());
                    }
                }
                bring_back.extend(difference.old.filter(|old| !old.is_folder()).map(|_| path));
                Ok(())
            },
        )?;
        Ok(Replacement {
            restore: self,
            selection,
            displace,
            bring_back,
            newer,
        })
    }
}

impl Replacement<'_> {
    /// The files that would be moved aside.
    pub fn displaced(&self) -> impl Iterator<Item = &[u8]> {
        self.displace
            .iter()
            .filter(|(_, is_folder)| !is_folder)
            .map(|(path, _)| &path[..])
    }

    /// The files that would be written.
    pub fn restored(&self) -> &[Vec<u8>] {
        &self.bring_back
    }

    /// Those of the displaced files that changed after the snapshot was made, or that it may have failed to read.
    pub fn newer(&self) -> &[Vec<u8>] {
        &self.newer
    }

    pub fn carry_out(self) -> Result<Restored> {
        let Restore {
            snapshot, monitor, ..
        } = *self.restore;
        let files = || {
            self.bring_back
                .iter()
                .filter_map(|path| snapshot.lookup(path).transpose())
                .filter(|node| node.as_ref().map_or(true, |node| node.is_file()))
        };
        let needed = files().try_fold(0u64, |sum, node| {
            node.map(|node| sum.saturating_add(node.size - node.hole_bytes))
        })?;
        let staging_path = self.selection.top.path.join(STAGING);
        let staged_bytes = fs::read_dir(&staging_path)
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(|file| file.metadata().ok());
        self.restore
            .check_room(needed.saturating_sub(staged_bytes.map(|file| file.len()).sum()))?;
        let staging = self.open_staging().at("create", &staging_path)?;

        monitor.expect(0, needed);
        let stage = |job: Vec<Node>| {
            let folder = staging.folder(b"").at("open", &staging_path)?;
            snapshot.prefetch(&job);
            job.iter().try_for_each(|node| {
                let written = content::write(snapshot, node, &folder, &staging_path, monitor);
                written
                    .map(drop)
                    .map_err(|error| error.about(text::escape(&node.path())))
            })
        };
        if let Err(error) =
            parallel::ordered(WRITERS, 4 * WRITERS, in_pack_order(files()), stage, Ok)
        {
            if error.code() != Code::ProviderOffline {
                let _ = fs::remove_dir_all(&staging_path);
            }
            return Err(error.about("nothing was replaced"));
        }
        sync_file_system(&staging_path)?;

        let displaced_to = self
            .displaced()
            .next()
            .map(|_| self.create_aside())
            .transpose()?;
        self.move_out(displaced_to.as_ref())?;
        let policy = Policy {
            overwrite: Overwrite::Never,
            dry_run: None,
            staged: Some(&staging),
        };
        let root = snapshot.find(b"")?;
        let restored = self
            .restore
            .pass(&self.selection, std::slice::from_ref(&root), policy)?;
        // Removing the staging folder disturbs the root's time, and may need its write permission.
        let tidy = self.selection.top.folder(b"").and_then(|top| {
            let subject = Subject::Named(&top, b".");
            subject
                .set_mode(0o700)
                .and_then(|()| fs::remove_dir_all(&staging_path))
                .and_then(|()| subject.apply(&root))
        });
        tidy.at("remove", &staging_path)?;
        Ok(Restored {
            displaced_to: displaced_to.map(|aside| aside.path),
            ..restored
        })
    }

    fn open_staging(&self) -> std::io::Result<Top> {
        let top = self.selection.top.folder(b"")?;
        make_writable(&top)?;
        match mkdirat(&top, STAGING, Mode::from_bits_truncate(0o700)) {
            Ok(()) | Err(Errno::EEXIST) => self.selection.top.below(STAGING.as_bytes()),
            Err(error) => Err(error.into()),
        }
    }

    /// A new folder beside the target; inside it where that is another file system or cannot be written.
    fn create_aside(&self) -> Result<Top> {
        let top = &self.selection.top.path;
        let stamp = format!(
            "{DISPLACED}-{}-{}",
            jiff::ZonedDateTime::now().strftime("%Y%m%d-%H%M%S"),
            &crate::keys::crypto::random_token()[..4]
        );
        let device = |path: &std::path::Path| path.metadata().ok().map(|metadata| metadata.dev());
        let beside = top
            .parent()
            .filter(|parent| device(parent) == device(top))
            .map(|_| {
                let mut name = top.clone().into_os_string();
                name.push(&stamp);
                PathBuf::from(name)
            });
        let create = |path: &PathBuf| {
            fs::DirBuilder::new()
                .mode(0o700)
                .create(path)
                .and_then(|()| Top::open(path))
        };
        beside.and_then(|path| create(&path).ok()).map_or_else(
            || create(&top.join(&stamp)).at("create a folder in", top),
            Ok,
        )
    }

    /// Files move one by one and folders go only once they are empty, so that excluded files stay where they are.
    fn move_out(&self, aside: Option<&Top>) -> Result<()> {
        for (path, is_folder) in self.displace.iter().rev() {
            let Key(folder, name) = Key::of(path);
            let moved = self.selection.top.folder(folder).and_then(|parent| {
                make_writable(&parent)?;
                match aside.filter(|_| !is_folder) {
                    Some(aside) => Ok(rename_new(
                        (&parent, name),
                        (&create_path(aside, folder)?, name),
                    )?),
                    None => match unlinkat(&parent, name, UnlinkatFlags::RemoveDir) {
                        Err(Errno::ENOTEMPTY | Errno::EEXIST) => Ok(()),
                        removed => Ok(removed?),
                    },
                }
            });
            if let Err(error) = moved.at("move aside", self.selection.top.full_path(path)) {
                self.restore.monitor.report(path, error);
            }
        }
        Ok(())
    }
}

fn make_writable(folder: &std::os::fd::OwnedFd) -> std::io::Result<()> {
    let mode = fstat(folder)?.st_mode & 0o7777;
    if mode & 0o700 == 0o700 {
        Ok(())
    } else {
        Subject::Named(folder, b".").set_mode(mode | 0o700)
    }
}

fn create_path(top: &Top, path: &[u8]) -> std::io::Result<std::os::fd::OwnedFd> {
    top.folder(path).or_else(|_| {
        let mut made = Vec::new();
        for name in components(path) {
            let _ = mkdirat(top.folder(&made)?, name, Mode::from_bits_truncate(0o700));
            made = join(&made, name);
        }
        top.folder(path)
    })
}
