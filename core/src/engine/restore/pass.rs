//! One pass over the entries to restore. The calling thread walks the index and creates folders,
//! while other threads place the files. Further names of hard-linked files come after those, then
//! the metadata of the folders, and last one sync of it all.

use std::{
    collections::{BTreeMap, HashMap},
    fs,
    path::Path,
};

use nix::unistd::{sync, syncfs};

use crate::base::error::{Code, IoContext, Result};
use crate::base::monitor::Monitor;
use crate::base::parallel;
use crate::base::text;
use crate::engine::restore::folders::{Ending, Folders, Role, is_empty_folder};
use crate::engine::restore::jobs::{WRITERS, in_pack_order};
use crate::engine::restore::place::{Placer, Tally, content_bytes};
use crate::engine::restore::policy::Policy;
use crate::engine::restore::{Restore, Restored};
use crate::format::snapshot::{Node, Snapshot};
use crate::model::entry::Key;
use crate::model::local::Selection;

/// The data of so many jobs together fits the cache of frames.
const WAITING_JOBS: usize = 10;
/// So many of the folders that are made up are named.
const MAX_MADE_UP_SHOWN: u64 = 10;

/// What the threads of one pass have in common.
pub(super) struct Pass<'a> {
    restore: &'a Restore<'a>,
    selection: &'a Selection,
    policy: Policy<'a>,
    tally: Tally,
}

impl<'a> Pass<'a> {
    pub(super) fn new(
        restore: &'a Restore<'a>,
        selection: &'a Selection,
        policy: Policy<'a>,
    ) -> Self {
        Self {
            restore,
            selection,
            policy,
            tally: Tally::default(),
        }
    }

    /// Restores `tops` and all below them. There must be at least one, and the root comes alone.
    pub(super) fn run(self, tops: &[Node]) -> Result<Restored> {
        let monitor = self.restore.monitor;
        let is_whole_snapshot = tops[0].position() == 0;
        if is_whole_snapshot {
            self.announce_whole_snapshot();
        }
        let mut dispatcher = Dispatcher {
            selection: self.selection,
            monitor,
            counts_totals: !is_whole_snapshot,
            folders: Folders::new(&self.selection.top, self.policy, monitor),
            first_names: HashMap::new(),
            hard_links: Vec::new(),
            made_up_folders: 0,
        };
        if let Err(error) = self.place_entries(tops, &mut dispatcher) {
            dispatcher.folders.finish(Ending::Failed);
            return Err(error);
        }
        dispatcher.folders.finish(Ending::Complete);
        if self.policy.dry_run.is_none() {
            sync_file_system(&self.restore.into)?;
        }
        let made_up_folders = dispatcher.made_up_folders;
        if made_up_folders > MAX_MADE_UP_SHOWN {
            let more = made_up_folders - MAX_MADE_UP_SHOWN;
            tracing::warn!("the same goes for {}", text::count(more, "other folder"));
        }
        Ok(Restored {
            made_up_folders,
            ..self.tally.into_restored()
        })
    }

    /// Tells the monitor the snapshot's totals, and the paths that it lacks for being invalid.
    fn announce_whole_snapshot(&self) {
        let about = self.restore.snapshot.about();
        let monitor = self.restore.monitor;
        monitor.expect(about.total_files, about.total_bytes);
        for problem in &about.skipped {
            if problem.error.code() == Code::InvalidInput {
                monitor.report(problem.path.as_bytes(), problem.error.clone());
            }
        }
    }

    fn place_entries(&self, tops: &[Node], dispatcher: &mut Dispatcher) -> Result<()> {
        let snapshot = self.restore.snapshot;
        // In an empty folder every file is wanted, so a job's downloads can start while it waits
        // for its thread.
        let fetch_early = self.policy.dry_run.is_none() && is_empty_folder(&self.restore.into);
        let entries = entries_to_restore(snapshot, tops, self.restore.monitor)?;
        let files = entries.filter_map(|entry| dispatcher.dispatch(entry).transpose());
        let jobs = in_pack_order(files).inspect(|job| {
            if fetch_early && let Ok(job) = job {
                snapshot.prefetch(job);
            }
        });
        let place_job = |job| self.placer().place_all(job);
        parallel::ordered(WRITERS, WAITING_JOBS, jobs, place_job, Ok)?;

        let mut placer = self.placer();
        for link in &dispatcher.hard_links {
            placer.link(&link.node, &link.first_name)?;
        }
        Ok(())
    }

    fn placer(&self) -> Placer<'_> {
        Placer::new(
            self.restore.snapshot,
            &self.selection.top,
            self.policy,
            &self.tally,
            self.restore.monitor,
        )
    }
}

/// Every entry to restore: first the folders above the tops, then each top and all below it.
/// Lost index pages that may hold any of the latter are reported to `monitor`.
fn entries_to_restore<'s>(
    snapshot: &'s Snapshot,
    tops: &'s [Node],
    monitor: &'s Monitor,
) -> Result<impl Iterator<Item = Result<(Node, Role)>> + 's> {
    // By path, which puts each after those above it.
    let mut ancestors = BTreeMap::new();
    for top in tops {
        let mut path = &top.folder[..];
        while !path.is_empty()
            && !ancestors.contains_key(path)
            && let Some(folder) = snapshot.lookup_around(path)?
        {
            ancestors.insert(path, folder.detached());
            let Key(parent, _) = Key::of(path);
            path = parent;
        }
    }
    let ancestors = ancestors
        .into_values()
        .map(|folder| Ok((folder, Role::Ancestor)));
    let chosen = tops
        .iter()
        .flat_map(|top| snapshot.walk_around(top.clone(), monitor))
        .map(|node| Ok((node?, Role::Chosen)));
    Ok(ancestors.chain(chosen))
}

/// A further name of a file, which is linked once all first names have been placed.
struct HardLink {
    node: Node,
    first_name: Node,
}

/// Sends each entry of the index its way: a folder is created at once, a further name of a file
/// waits until the end, and all else goes to the threads.
struct Dispatcher<'a> {
    selection: &'a Selection,
    monitor: &'a Monitor,
    /// Set where the totals are not known beforehand, so that each file adds to them.
    counts_totals: bool,
    folders: Folders<'a>,
    /// The first name of each hard-linked file, by its link group and SHA-1.
    first_names: HashMap<(u64, [u8; 20]), Node>,
    hard_links: Vec<HardLink>,
    made_up_folders: u64,
}

impl Dispatcher<'_> {
    /// Gives the entry back if it is for the threads.
    fn dispatch(&mut self, entry: Result<(Node, Role)>) -> Result<Option<Node>> {
        let (node, role) = entry?;
        if self.folders.is_blocked(&node) || self.selection.is_own(&node.path()) {
            return Ok(None);
        }
        if node.is_made_up() {
            self.note_made_up(&node);
        }
        if node.is_folder() {
            self.folders.enter(&node, role)?;
            return Ok(None);
        }
        if self.counts_totals {
            self.monitor.expect(1, content_bytes(&node));
        }
        if node.link_group != 0 {
            let first_name = self
                .first_names
                .entry((node.link_group, node.sha1))
                .or_insert_with(|| node.detached());
            if first_name.position() != node.position() {
                self.hard_links.push(HardLink {
                    node: node.detached(),
                    first_name: first_name.clone(),
                });
                return Ok(None);
            }
        }
        Ok(Some(node))
    }

    fn note_made_up(&mut self, folder: &Node) {
        self.made_up_folders += 1;
        if self.made_up_folders <= MAX_MADE_UP_SHOWN {
            let shown = text::escape_path(&self.selection.top.full_path(&folder.path()));
            tracing::warn!(
                "{shown}: this folder's mode, owner and time are in a lost index page; \
                 if it has to be made up, it is private"
            );
        }
    }
}

/// Syncs the file system that `folder` is on. One sync for all the files is far quicker than one
/// for each.
pub(super) fn sync_file_system(folder: &Path) -> Result<()> {
    let Ok(opened) = fs::File::open(folder) else {
        // The snapshot has given the folder a mode that lets nobody list it.
        sync();
        return Ok(());
    };
    syncfs(opened).at("sync", folder)
}
