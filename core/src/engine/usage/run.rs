//! Adds up what the indexes have shown into the rows of a [`Usage`].

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap, HashSet};

use crate::base::error::{Code, Result};
use crate::base::text;
use crate::engine::archive::Archive;
use crate::engine::usage::chunks::Holders;
use crate::engine::usage::paths::{PathId, Paths};
use crate::engine::usage::policies::{self, Verdict};
use crate::engine::usage::series::Numbered;
use crate::engine::usage::snapshot_sets::SnapshotSets;
use crate::engine::usage::walk::walk;
use crate::engine::usage::{
    Freed, PathUsage, PolicyUsage, SnapshotUsage, SourceUsage, Usage, UsageDamage, UsageOptions,
};
use crate::model::entry::is_within;
use crate::model::keep::Keep;
use crate::model::provider::Manifests;

impl Archive {
    /// Works out what takes the room at its provider, and what removing each thing would free.
    ///
    /// It reads the index of every snapshot and no content, and changes nothing. Damage is read
    /// around, and named in the result. It fails for an export, from which nothing can be freed.
    pub fn usage(&self, options: &UsageOptions) -> Result<Usage> {
        let Some(provider) = self.provider() else {
            return Code::InvalidInput
                .fail("nothing can be freed in an export; name a provider with --from");
        };
        let list = self.published(Manifests::All)?;
        let mut uploads = self.last_list();
        uploads.retain(|listed| !listed.status.is_published());
        let pack_sizes = provider.packs()?;
        let numbered = Numbered::new(self, &list)?;
        let mut shown = Vec::from_iter(0..numbered.sources.len());
        let mut chosen_tag = None;
        if let Some(name) = &options.source {
            chosen_tag = self.choose_source(&list, Some(name))?;
            shown.retain(|&source| numbered.sources[source].tag == chosen_tag);
        }

        let mut walked = walk(self, &numbered)?;
        let waste = walked.chunks.waste(pack_sizes);
        walked.chunks.charge_snapshots(&mut walked.held);
        walked.chunks.charge_paths(&mut walked.paths);
        let mut tally = Tally {
            numbered: &numbered,
            shown,
            sets: walked.sets,
            held: walked.held,
            paths: walked.paths,
        };

        let mut paths = Vec::new();
        let mut tops = Vec::from_iter(tally.shown.iter().copied().map(Paths::root));
        if let Some(typed) = &options.path {
            tops = tally.find(typed, &walked.folders)?;
            paths = tally.largest(tops.clone(), usize::MAX);
        }
        let mut policies = Vec::new();
        for &keep in &options.policies {
            let verdict = policies::try_out(provider, &numbered, chosen_tag, keep)?;
            policies.push(tally.policy(keep, verdict));
        }
        let files = tally.files_below(&tops);
        let all_is_read = walked.unread.is_empty();
        let unread = walked.unread.into_iter();
        let unread_ids = unread.map(|number| numbered.snapshots[number].snapshot_id);
        Ok(Usage {
            needed_bytes: tally.held.values().sum(),
            dead_bytes: all_is_read.then_some(waste.dead_bytes),
            unused_pack_bytes: all_is_read.then_some(waste.unused_pack_bytes),
            unfinished_uploads: uploads.len() as u64,
            sources: tally.sources(),
            paths,
            folders: tally.largest(tally.folders_in(&tops), usize::MAX),
            file_count: files.len() as u64,
            files: tally.largest(files, options.max_files),
            snapshots: tally.snapshots(),
            policies,
            damage: UsageDamage {
                unread_snapshots: unread_ids.collect(),
                lost_packs: waste.lost_packs,
            },
        })
    }
}

/// All stored bytes that are needed, by who needs them.
struct Tally<'a> {
    numbered: &'a Numbered,
    /// The numbers of the sources that get rows.
    shown: Vec<usize>,
    sets: SnapshotSets,
    held: HashMap<Holders, u64>,
    paths: Paths,
}

impl Tally<'_> {
    /// What deleting all these snapshots would free.
    fn freed_by(&mut self, numbers: impl IntoIterator<Item = usize>) -> Freed {
        let doomed = self.sets.of(numbers);
        let mut freed = Freed::default();
        for (holders, bytes) in &self.held {
            if self.sets.is_within(holders.of_bytes, doomed) {
                freed.frees_bytes += bytes;
            }
            if self.sets.is_within(holders.of_pack, doomed) {
                freed.frees_at_once_bytes += bytes;
            }
        }
        freed
    }

    fn sources(&mut self) -> Vec<SourceUsage> {
        let mut rows = Vec::new();
        for source in self.shown.clone() {
            let series = &self.numbered.sources[source];
            let mut takes_bytes = 0;
            for (holders, bytes) in &self.held {
                if self.sets.overlaps(holders.of_bytes, &series.numbers) {
                    takes_bytes += bytes;
                }
            }
            rows.push(SourceUsage {
                source: series.name.clone(),
                snapshot_count: series.numbers.len() as u64,
                takes_bytes,
                freed: self.freed_by(series.numbers.clone()),
            });
        }
        rows.sort_by_key(|row| Reverse(row.takes_bytes));
        rows
    }

    /// It takes one pass for all of them, where [`freed_by`](Self::freed_by) would take one for each.
    fn snapshots(&self) -> Vec<SnapshotUsage> {
        let mut freed = vec![Freed::default(); self.numbered.snapshots.len()];
        for (holders, bytes) in &self.held {
            if let Some(number) = self.sets.only_member(holders.of_bytes) {
                freed[number].frees_bytes += bytes;
            }
            if let Some(number) = self.sets.only_member(holders.of_pack) {
                freed[number].frees_at_once_bytes += bytes;
            }
        }
        let mut rows = Vec::new();
        for &source in &self.shown {
            let series = &self.numbered.sources[source];
            for number in series.numbers.clone() {
                let listed = &self.numbered.snapshots[number];
                rows.push(SnapshotUsage {
                    snapshot_id: listed.snapshot_id,
                    source: series.name.clone(),
                    completed_at: listed.completed_at,
                    newest: number + 1 == series.numbers.end,
                    held: listed.hold.is_some(),
                    freed: freed[number],
                });
            }
        }
        rows.sort_by_key(|row| Reverse(row.freed.frees_bytes));
        rows
    }

    fn policy(&mut self, keep: Keep, verdict: Verdict) -> PolicyUsage {
        let dropped: HashSet<_> = verdict.dropped.iter().collect();
        let snapshots = &self.numbered.snapshots;
        let is_dropped = |number: &usize| dropped.contains(&snapshots[*number].snapshot_id);
        let freed = self.freed_by((0..snapshots.len()).filter(is_dropped));
        PolicyUsage {
            keep,
            would_drop: verdict.dropped,
            basis: verdict.basis,
            freed,
        }
    }

    /// What a typed path means in each source that has it. It may be escaped as a listing shows it,
    /// and may start with one of the `folders` from which that source was backed up.
    fn find(&self, typed: &[u8], folders: &[BTreeSet<Vec<u8>>]) -> Result<Vec<PathId>> {
        let mut spellings = vec![typed.to_vec()];
        if let Ok(escaped) = str::from_utf8(typed) {
            spellings.push(text::unescape(escaped));
        }
        let mut found = Vec::new();
        for &source in &self.shown {
            let find = |path: &Vec<u8>| self.paths.find(source, inside(path, &folders[source]));
            found.extend(spellings.iter().find_map(find));
        }
        if found.is_empty() {
            let path = text::escape(typed);
            return Code::NotFound.fail(format!(
                "{path} is in no snapshot that could be read; `lookback find` searches by name"
            ));
        }
        Ok(found)
    }

    fn folders_in(&self, tops: &[PathId]) -> Vec<PathId> {
        let mut folders = Vec::new();
        for id in self.paths.all().filter(|id| self.paths.is_folder(*id)) {
            let parent = self.paths.parent(id);
            if parent.is_some_and(|parent| tops.contains(&parent)) {
                folders.push(id);
            }
        }
        folders
    }

    fn files_below(&self, tops: &[PathId]) -> Vec<PathId> {
        let mut files = Vec::new();
        for id in self.paths.all().filter(|id| !self.paths.is_folder(*id)) {
            if self.paths.ancestry(id).any(|above| tops.contains(&above)) {
                files.push(id);
            }
        }
        files
    }

    /// The rows of those `limit` among `ids` that take most.
    fn largest(&self, mut ids: Vec<PathId>, limit: usize) -> Vec<PathUsage> {
        ids.sort_by_key(|id| Reverse(self.paths.room(*id).takes));
        ids.truncate(limit);
        let mut rows = Vec::new();
        for id in ids {
            let room = self.paths.room(id);
            let series = &self.numbered.sources[self.paths.source(id)];
            rows.push(PathUsage {
                source: series.name.clone(),
                path: text::escape(&self.paths.spell(id)),
                takes_bytes: room.takes,
                frees_bytes: room.frees,
            });
        }
        rows
    }
}

/// `path` without the longest of `folders` that it starts with.
fn inside<'a>(path: &'a [u8], folders: &BTreeSet<Vec<u8>>) -> &'a [u8] {
    match folders.iter().rfind(|folder| is_within(path, folder)) {
        Some(folder) => &path[folder.len()..],
        None => path,
    }
}
