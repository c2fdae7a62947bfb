//! Makes a folder equal to a snapshot. All that is missing is downloaded and verified first. Only
//! then is anything moved, and what is displaced is kept.

use std::{
    fs, io,
    os::{
        fd::OwnedFd,
        unix::fs::{DirBuilderExt, MetadataExt},
    },
    path::Path,
    slice,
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
use crate::engine::restore::jobs::{WRITERS, in_pack_order};
use crate::engine::restore::metadata::Subject;
use crate::engine::restore::pass::{Pass, sync_file_system};
use crate::engine::restore::place::rename_new;
use crate::engine::restore::policy::Policy;
use crate::engine::restore::room::check_room;
use crate::engine::restore::{Overwrite, Restore, Restored};
use crate::format::snapshot::Node;
use crate::format::snapshot::diff::{Change, Compare, Difference, live_changes};
use crate::keys::crypto::random_token;
use crate::model::about::About;
use crate::model::entry::{Entry, FileTime, Key, components, is_within, join};
use crate::model::local::{Selection, TopFolder};
use crate::model::status::Status;

/// The folder in the target where downloaded files wait until all of them are there.
const STAGING: &str = ".lookback-staging";
/// Part of the name of the folder that keeps displaced files.
const DISPLACED: &str = ".lookback-displaced";
/// The owner may list, write and enter.
const OWNER_ACCESS: u32 = 0o700;
const WAITING_JOBS: usize = 4 * WRITERS;

/// What `--replace` would do, to be shown to the user and then carried out. Making one changes
/// nothing, except that it creates the folder.
pub struct Replacement<'a> {
    restore: &'a Restore<'a>,
    selection: Selection,
    plan: Plan,
}

/// The paths at which the folder and the snapshot differ in more than metadata.
#[derive(Default)]
struct Plan {
    /// What has to leave the folder. Parents come first.
    displace: Vec<Displaced>,
    /// What has to be written, apart from folders.
    bring_back: Vec<Vec<u8>>,
    /// The displaced files whose content may be in no backup.
    newer: Vec<Vec<u8>>,
}

struct Displaced {
    path: Vec<u8>,
    is_folder: bool,
}

impl<'a> Restore<'a> {
    /// Compares the folder with the snapshot. Files that match the snapshot's excludes or
    /// `excludes` are left alone. A partial snapshot or an excerpt is refused, and so is one with a
    /// lost index page, whose files would be taken for ones that it never had.
    pub fn plan_replacement(&'a self, excludes: &[String]) -> Result<Replacement<'a>> {
        let about = self.snapshot.about();
        if about.status != Status::Complete || about.excerpt {
            return Code::Conflict.fail(
                "this holds only part of the folder, so it cannot replace it; \
                 restore it with --into and no --replace",
            );
        }
        let absent = |folder: &&Path| fs::symlink_metadata(folder).is_err();
        let created: Vec<&Path> = self.into.ancestors().take_while(absent).collect();
        fs::create_dir_all(&self.into).at("create", &self.into)?;
        let working_folders = [format!("/{STAGING}"), format!("/{DISPLACED}-*")];
        let excludes = [&about.excludes, excludes, &working_folders].concat();
        let selection = Selection::for_writing(&self.into, excludes, &self.own_folders)?;

        let mut plan = Plan::default();
        let note = |difference: Difference| {
            plan.note(&difference, about, &selection);
            Ok(())
        };
        let compared = live_changes(
            self.snapshot,
            &selection,
            Compare::ReadAll,
            self.monitor,
            note,
        );
        if let Err(error) = compared {
            for folder in created {
                let _ = fs::remove_dir(folder);
            }
            if !error.is_damage() {
                return Err(error);
            }
            return Err(error.about(
                "nothing was replaced, since some names in this snapshot are lost; \
                 restore the rest with --into and no --replace",
            ));
        }
        Ok(Replacement {
            restore: self,
            selection,
            plan,
        })
    }
}

impl Plan {
    /// Adds what one difference calls for. Its old side is the snapshot, its new side the folder.
    fn note(&mut self, difference: &Difference, about: &About, selection: &Selection) {
        let path = difference.path();
        if difference.change == Change::Metadata || selection.is_own(&path) {
            return;
        }
        // The snapshot says nothing of what it could not read, so that is not for it to remove.
        if difference.old.is_none() && was_skipped(about, &path) {
            return;
        }
        if let Some(live) = &difference.new {
            self.displace.push(Displaced {
                path: path.clone(),
                is_folder: live.is_folder(),
            });
            if !live.is_folder() && may_be_newer(difference, about) {
                self.newer.push(path.clone());
            }
        }
        if let Some(saved) = &difference.old
            && !saved.is_folder()
        {
            self.bring_back.push(path);
        }
    }
}

/// Whether `path` is, or lies below, one that the snapshot lists as unreadable. One that has lost
/// names lists its top folder, since any path may have been among them.
fn was_skipped(about: &About, path: &[u8]) -> bool {
    let escaped = text::escape(path);
    about.skipped.iter().any(|skipped| {
        skipped.path == "." || is_within(escaped.as_bytes(), skipped.path.as_bytes())
    })
}

/// Whether a live file has changed since the backup began, or the backup may not have read it.
fn may_be_newer(difference: &Difference, about: &About) -> bool {
    let may_be_unread = match &difference.old {
        Some(saved) => saved.stale,
        // The manifest lists only the first of the paths that it could not read.
        None => about.skipped_count > about.skipped.len() as u64,
    };
    may_be_unread || difference.changed_at >= Some(FileTime::from(about.started_at))
}

impl Replacement<'_> {
    /// The files that would be moved aside.
    pub fn displaced(&self) -> impl Iterator<Item = &[u8]> {
        self.plan
            .displace
            .iter()
            .filter(|displaced| !displaced.is_folder)
            .map(|displaced| &displaced.path[..])
    }

    /// The files that would be written.
    pub fn restored(&self) -> &[Vec<u8>] {
        &self.plan.bring_back
    }

    /// Those of the displaced files that changed after the snapshot was made, or that it may have
    /// failed to read.
    pub fn newer(&self) -> &[Vec<u8>] {
        &self.plan.newer
    }

    /// Downloads what is missing, moves aside what is in the way, and puts the snapshot's files in
    /// place. If a download fails, nothing has been replaced.
    pub fn carry_out(self) -> Result<Restored> {
        let staging_path = self.selection.top.path.join(STAGING);
        let staging = self.stage_files(&staging_path)?;

        let displaces_files = self.displaced().next().is_some();
        let aside = if displaces_files {
            Some(self.create_aside()?)
        } else {
            None
        };
        self.move_out(aside.as_ref());

        let policy = Policy {
            overwrite: Overwrite::Never,
            dry_run: None,
            staged: Some(&staging),
        };
        let root = self.restore.snapshot.find(b"")?;
        let pass = Pass::new(self.restore, &self.selection, policy);
        let mut restored = pass.run(slice::from_ref(&root))?;
        self.remove_staging(&staging_path, &root)
            .at("remove", &staging_path)?;
        restored.displaced_to = aside.map(|aside| aside.path);
        Ok(restored)
    }

    /// The regular files among what is brought back. Only they have content to download.
    fn files_to_stage(&self) -> impl Iterator<Item = Result<Node>> {
        self.plan
            .bring_back
            .iter()
            .filter_map(|path| self.restore.snapshot.lookup(path).transpose())
            .filter(|node| match node {
                Ok(node) => node.is_file(),
                Err(_) => true,
            })
    }

    /// Downloads, verifies and syncs every missing file in the staging folder, and returns that.
    fn stage_files(&self, staging_path: &Path) -> Result<TopFolder> {
        let mut needed = 0u64;
        for file in self.files_to_stage() {
            let file = file?;
            needed = needed.saturating_add(file.size - file.hole_bytes);
        }
        let still_needed = needed.saturating_sub(bytes_staged(staging_path));
        check_room(&self.restore.into, still_needed)?;
        let staging = self.open_staging().at("create", staging_path)?;

        self.restore.monitor.expect(0, needed);
        let jobs = in_pack_order(self.files_to_stage());
        let stage = |job: Vec<Node>| self.stage_job(&job, &staging, staging_path);
        if let Err(error) = parallel::ordered(WRITERS, WAITING_JOBS, jobs, stage, Ok) {
            // Once the provider is back, another run can go on from what has been staged.
            if error.code() != Code::ProviderOffline {
                let _ = fs::remove_dir_all(staging_path);
            }
            return Err(error.about("nothing was replaced"));
        }
        sync_file_system(staging_path)?;
        Ok(staging)
    }

    fn stage_job(&self, job: &[Node], staging: &TopFolder, staging_path: &Path) -> Result<()> {
        let snapshot = self.restore.snapshot;
        let folder = staging.folder(b"").at("open", staging_path)?;
        snapshot.prefetch(job);
        for node in job {
            content::write(snapshot, node, &folder, staging_path, self.restore.monitor)
                .map_err(|error| error.about(text::escape(&node.path())))?;
        }
        Ok(())
    }

    fn open_staging(&self) -> io::Result<TopFolder> {
        let target = self.selection.top.folder(b"")?;
        make_writable(&target)?;
        match mkdirat(&target, STAGING, Mode::from_bits_truncate(OWNER_ACCESS)) {
            Ok(()) | Err(Errno::EEXIST) => self.selection.top.below(STAGING.as_bytes()),
            Err(error) => Err(error.into()),
        }
    }

    /// Removing the staging folder disturbs the target's time, and may need its write permission.
    /// So the target gets the metadata of `root` once more.
    fn remove_staging(&self, staging_path: &Path, root: &Entry) -> io::Result<()> {
        let target = self.selection.top.folder(b"")?;
        let subject = Subject::Named(&target, b".");
        subject.set_mode(OWNER_ACCESS)?;
        fs::remove_dir_all(staging_path)?;
        subject.apply(root)
    }

    /// Creates the folder for displaced files. It goes beside the target, unless that place is on
    /// another file system or cannot be written to. Then it goes inside.
    fn create_aside(&self) -> Result<TopFolder> {
        let target = &self.selection.top.path;
        let time = jiff::ZonedDateTime::now().strftime("%Y%m%d-%H%M%S");
        let name = format!("{DISPLACED}-{time}-{}", &random_token()[..4]);
        if let Some(parent) = target.parent()
            && device_of(parent) == device_of(target)
        {
            let mut beside = target.clone().into_os_string();
            beside.push(&name);
            if let Ok(aside) = create_private_folder(Path::new(&beside)) {
                return Ok(aside);
            }
        }
        create_private_folder(&target.join(&name)).at("create a folder in", target)
    }

    /// Files move one by one, and folders go only once they are empty, so that excluded files stay
    /// where they are. What cannot be moved is reported.
    fn move_out(&self, aside: Option<&TopFolder>) {
        for displaced in self.plan.displace.iter().rev() {
            let moved = self.move_out_one(displaced, aside);
            let shown = self.selection.top.full_path(&displaced.path);
            if let Err(error) = moved.at("move aside", shown) {
                self.restore.monitor.report(&displaced.path, error);
            }
        }
    }

    /// `aside` is absent only if nothing but folders is displaced.
    fn move_out_one(&self, displaced: &Displaced, aside: Option<&TopFolder>) -> io::Result<()> {
        let Key(folder, name) = Key::of(&displaced.path);
        let parent = self.selection.top.folder(folder)?;
        make_writable(&parent)?;
        if !displaced.is_folder
            && let Some(aside) = aside
        {
            let new_parent = open_or_create(aside, folder)?;
            rename_new(&parent, name, &new_parent, name)?;
            return Ok(());
        }
        match unlinkat(&parent, name, UnlinkatFlags::RemoveDir) {
            Ok(()) | Err(Errno::ENOTEMPTY | Errno::EEXIST) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

/// The size of what an earlier run has left in the staging folder.
fn bytes_staged(staging_path: &Path) -> u64 {
    let Ok(files) = fs::read_dir(staging_path) else {
        return 0;
    };
    files
        .flatten()
        .filter_map(|file| file.metadata().ok())
        .map(|metadata| metadata.len())
        .sum()
}

fn device_of(path: &Path) -> Option<u64> {
    Some(path.metadata().ok()?.dev())
}

fn create_private_folder(path: &Path) -> io::Result<TopFolder> {
    fs::DirBuilder::new().mode(OWNER_ACCESS).create(path)?;
    TopFolder::open(path)
}

fn make_writable(folder: &OwnedFd) -> io::Result<()> {
    let mode = fstat(folder)?.st_mode & 0o7777;
    if mode & OWNER_ACCESS == OWNER_ACCESS {
        return Ok(());
    }
    Subject::Named(folder, b".").set_mode(mode | OWNER_ACCESS)
}

/// Opens the folder at `path` below `top`, and creates it and those above it if need be.
fn open_or_create(top: &TopFolder, path: &[u8]) -> io::Result<OwnedFd> {
    if let Ok(folder) = top.folder(path) {
        return Ok(folder);
    }
    let mut made = Vec::new();
    for name in components(path) {
        let parent = top.folder(&made)?;
        let _ = mkdirat(parent, name, Mode::from_bits_truncate(OWNER_ACCESS));
        made = join(&made, name);
    }
    top.folder(path)
}
