//! Copies files out of a snapshot. Nothing gets its name before it is verified, nothing outside the target is
//! touched, and a second run fetches only what the first did not finish.

pub(crate) mod content;
pub(crate) mod folders;
pub(crate) mod metadata;
pub(crate) mod place;
pub(crate) mod replace;

use std::{
    collections::HashMap,
    fs,
    path::{Path, PathBuf},
    str::FromStr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use crate::base::durable::free_bytes;
use crate::base::error::{Code, Error, IoContext, Result};
use crate::base::monitor::Monitor;
use crate::base::parallel;
use crate::base::text;
use crate::engine::restore::folders::Folders;
use crate::engine::restore::place::Placer;
use crate::format::snapshot::{Node, Snapshot};
use crate::model::entry::{Entry, Key, Kind};
use crate::model::local::{Cursor, Selection, Top};

/// Threads that write. More than cores, since each also waits for its downloads and for the disk.
const WRITERS: usize = 4;
/// One thread's helping: a few requests' worth.
const JOB_BYTES: u64 = 4 << 20;
/// Their data together fits the cache of frames.
const WAITING_JOBS: usize = 10;
const MIN_FILE_BYTES: u64 = 8 << 10;
/// So many files at a time are put in the order of their packs.
const SORTED_FILES: u64 = 8192;

/// What becomes of an existing file whose content differs from the snapshot's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Overwrite {
    /// It stays, and is listed.
    #[default]
    Never,
    /// It is replaced if the snapshot's is newer.
    Older,
    Always,
}

impl FromStr for Overwrite {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        serde_json::from_value(text.into())
            .or_else(|_| Code::InvalidInput.fail("it must be never, older or always"))
    }
}

#[derive(Clone, Debug, Default, serde::Serialize)]
#[non_exhaustive]
pub struct Restored {
    pub restored_files: u64,
    pub restored_bytes: u64,
    /// Already there with the right content.
    pub unchanged_files: u64,
    /// Left alone by [`Overwrite::Older`].
    pub newer_files: u64,
    /// Where `--replace` has put what it displaced.
    #[serde(skip)]
    pub displaced_to: Option<PathBuf>,
}

#[derive(Default)]
struct Tally {
    restored_files: AtomicU64,
    restored_bytes: AtomicU64,
    unchanged_files: AtomicU64,
    newer_files: AtomicU64,
}

/// Hears of each entry that a dry run would write.
pub type Rehearsal<'a> = &'a (dyn Fn(&Entry) + Sync);

/// A snapshot on its way into a folder. Entries that fail are reported to the monitor, and the rest goes on.
pub struct Restore<'a> {
    snapshot: &'a Arc<Snapshot>,
    into: PathBuf,
    own_folders: Vec<PathBuf>,
    monitor: &'a Monitor,
}

/// How one pass treats what is already there.
#[derive(Clone, Copy)]
struct Policy<'a> {
    overwrite: Overwrite,
    dry_run: Option<Rehearsal<'a>>,
    /// Verified files that are waiting to be moved in. The folder has just been compared, so its files are not
    /// read again.
    staged: Option<&'a Top>,
}

impl Policy<'_> {
    fn enforces_metadata(&self) -> bool {
        self.overwrite == Overwrite::Always || self.staged.is_some()
    }
}

impl<'a> Restore<'a> {
    /// Nothing is written into `own_folders`.
    pub fn new(
        snapshot: &'a Arc<Snapshot>,
        into: &Path,
        own_folders: Vec<PathBuf>,
        monitor: &'a Monitor,
    ) -> Self {
        Self {
            snapshot,
            into: into.to_owned(),
            own_folders,
            monitor,
        }
    }

    /// Restores `paths`, each under its own path in the snapshot; with none, everything.
    pub fn run(
        &self,
        paths: &[Vec<u8>],
        overwrite: Overwrite,
        dry_run: Option<Rehearsal>,
    ) -> Result<Restored> {
        let tops = self.snapshot.select(paths)?;
        if dry_run.is_some() && !self.into.exists() {
            // Comparing with an empty folder gives the same answer, and creates nothing where the user looks.
            let empty = tempfile::tempdir().at("create a folder in", std::env::temp_dir())?;
            return Restore {
                into: empty.path().to_owned(),
                own_folders: Vec::new(),
                ..*self
            }
            .run(paths, overwrite, dry_run);
        }
        fs::create_dir_all(&self.into).at("create", &self.into)?;
        let selection = Selection::new(&self.into, Vec::new(), &self.own_folders)?;
        if dry_run.is_none() && self.snapshot.about().total_bytes > free_bytes(&self.into)? {
            self.check_room(self.bytes_needed(&selection.top, &tops)?)?;
        }
        self.pass(
            &selection,
            &tops,
            Policy {
                overwrite,
                dry_run,
                staged: None,
            },
        )
    }

    /// What the files need beyond what is there already under their names, or half restored.
    fn bytes_needed(&self, top: &Top, tops: &[Node]) -> Result<u64> {
        let (mut cursor, mut needed, mut groups) =
            (Cursor::new(top), 0u64, std::collections::HashSet::new());
        for top in tops {
            for node in self
                .snapshot
                .walk(top.clone())?
                .flatten()
                .filter(|node| node.is_file())
            {
                let present = cursor
                    .parent_of(&node)
                    .map_or(0, |parent| content::bytes_present(parent, &node));
                if node.link_group == 0 || groups.insert(node.link_group) {
                    needed = needed
                        .saturating_add((node.size - node.hole_bytes).saturating_sub(present));
                }
            }
        }
        Ok(needed)
    }

    fn check_room(&self, needed: u64) -> Result<()> {
        let free = free_bytes(&self.into)?;
        if needed <= free {
            return Ok(());
        }
        let (needed, free, into) = (
            text::size(needed),
            text::size(free),
            text::escape_path(&self.into),
        );
        Code::DiskFull.fail(format!(
            "this needs {needed} and {into} has {free} free; make room, or name fewer paths"
        ))
    }

    /// Every entry to restore: the folders above each top, then the top and all below it.
    fn entries<'s>(
        &'s self,
        tops: &'s [Node],
    ) -> Result<impl Iterator<Item = Result<(Node, bool)>> + 's> {
        let mut above = std::collections::BTreeMap::new();
        for top in tops {
            let mut path = &top.folder[..];
            while let Some(folder) = self
                .snapshot
                .lookup(path)?
                .filter(|folder| folder.position() > 0)
            {
                above.insert(folder.position(), folder.detached());
                path = Key::of(path).0;
            }
        }
        let walks = tops
            .iter()
            .map(|top| self.snapshot.walk(top.clone()))
            .collect::<Result<Vec<_>>>()?;
        let chosen = walks.into_iter().flatten().map(|node| Ok((node?, true)));
        Ok(above
            .into_values()
            .map(|folder| Ok((folder, false)))
            .chain(chosen))
    }

    fn pass(&self, selection: &Selection, tops: &[Node], policy: Policy) -> Result<Restored> {
        let (about, whole) = (self.snapshot.about(), tops[0].position() == 0);
        if whole {
            self.monitor.expect(about.total_files, about.total_bytes);
            for problem in about
                .skipped
                .iter()
                .filter(|problem| problem.error.code() == Code::InvalidInput)
            {
                self.monitor
                    .report(problem.path.as_bytes(), problem.error.clone());
            }
        }
        let fetch_early = policy.dry_run.is_none()
            && fs::read_dir(&self.into).is_ok_and(|mut names| names.next().is_none());
        let (tally, mut folders) = (
            Tally::default(),
            Folders::new(&selection.top, policy, self.monitor),
        );
        let (mut leaders, mut followers) = (HashMap::new(), Vec::new());
        let mut sort_out = |found: Result<(Node, bool)>| -> Result<Option<Node>> {
            let (node, chosen) = match found {
                Err(error) if error.is_damage() => {
                    self.monitor.report(b"", error);
                    return Ok(None);
                }
                found => found?,
            };
            if folders.is_blocked(&node) || selection.is_own(&node.path()) {
                return Ok(None);
            }
            if node.kind == Kind::Folder {
                return folders.enter(&node, chosen).map(|()| None);
            }
            if !whole {
                self.monitor
                    .expect(1, if node.is_file() { node.size } else { 0 });
            }
            if node.link_group != 0 {
                let leader = leaders
                    .entry((node.link_group, node.sha1))
                    .or_insert_with(|| node.detached());
                if leader.position() != node.position() {
                    followers.push((node.detached(), leader.clone()));
                    return Ok(None);
                }
            }
            Ok(Some(node))
        };
        let files = self
            .entries(tops)?
            .filter_map(|found| sort_out(found).transpose());
        let placer = || Placer::new(self.snapshot, &selection.top, policy, &tally, self.monitor);
        // In an empty folder every file is wanted, so a job's downloads can start while it waits for its thread.
        let jobs = in_pack_order(files).inspect(|job| {
            job.iter()
                .filter(|_| fetch_early)
                .for_each(|job| self.snapshot.prefetch(job))
        });
        let placed = parallel::ordered(
            WRITERS,
            WAITING_JOBS,
            jobs,
            |job| placer().place_all(job),
            Ok,
        );
        let placed = placed.and_then(|()| {
            let mut placer = placer();
            followers
                .iter()
                .try_for_each(|(node, leader)| placer.link(node, leader))
        });
        folders.finish(placed.is_ok());
        placed?;
        if policy.dry_run.is_none() {
            sync_file_system(&self.into)?;
        }
        Ok(Restored {
            restored_files: tally.restored_files.load(Relaxed),
            restored_bytes: tally.restored_bytes.load(Relaxed),
            unchanged_files: tally.unchanged_files.load(Relaxed),
            newer_files: tally.newer_files.load(Relaxed),
            displaced_to: None,
        })
    }
}

/// Cuts files into jobs whose data lies together.
fn in_pack_order(
    files: impl Iterator<Item = Result<Node>>,
) -> impl Iterator<Item = Result<Vec<Node>>> {
    let sorted = parallel::batches(files, SORTED_FILES, |_| 1).flat_map(|batch| match batch {
        Ok(mut batch) => {
            // Packs keep the order in which the index first needs them, so that folders fill one after another.
            let mut ranks = HashMap::new();
            batch.sort_by_cached_key(|node| {
                let (pack, offset) = node
                    .extents
                    .iter()
                    .find_map(|extent| extent.pointer())?
                    .frame
                    .place();
                let next = ranks.len();
                Some((*ranks.entry(pack).or_insert(next), offset))
            });
            batch.into_iter().map(Ok).collect()
        }
        Err(error) => vec![Err(error)],
    });
    parallel::batches(sorted, JOB_BYTES, |node| node.size.max(MIN_FILE_BYTES))
}

/// One sync for all the files is far quicker than one each.
fn sync_file_system(folder: &Path) -> Result<()> {
    match fs::File::open(folder) {
        Ok(folder_file) => nix::unistd::syncfs(folder_file).at("sync", folder),
        // The snapshot has given the folder a mode that lets nobody list it.
        Err(_) => {
            nix::unistd::sync();
            Ok(())
        }
    }
}
