//! Lets the sealed manifests decide each snapshot's source, status and order, wherever the provider
//! cannot vouch for its list.
//!
//! A status with a checksum is what the client said at the commit, so a list of those alone costs no
//! manifest. Otherwise every format 2 manifest comes with the list. Those of format 1 are large, and
//! are fetched only if some status is untrusted.

use std::cmp::Reverse;
use std::collections::{HashMap, VecDeque};

use jiff::Timestamp;

use crate::base::error::{Code, Result};
use crate::base::names::{SnapshotId, SourceTag};
use crate::engine::archive::Archive;
use crate::model::about::About;
use crate::model::mending::{Correction, Findings, Mending, Mode, Task, Trust};
use crate::model::provider::{Listed, Manifests};

/// A request's body has room for about 3,000.
const MAX_CORRECTIONS: usize = 500;

/// A snapshot of a list, with what its manifest says of its age, if that opened.
struct Ranked {
    listed: Listed,
    rank: Option<Rank>,
}

/// What a manifest says of a snapshot's age. A later one is greater.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    sequence: u64,
    completed_at: Timestamp,
}

fn is_in_doubt(listed: &Listed) -> bool {
    listed.status.is_published() && listed.trust != Some(Trust::Checked)
}

fn is_untrusted(listed: &Listed) -> bool {
    listed.trust == Some(Trust::Untrusted)
}

impl Archive {
    /// The origin's list, newest first, as the manifests have it.
    pub(super) fn authentic_list(&self, manifests: Manifests) -> Result<Vec<Listed>> {
        let mut list = self.origin.list(manifests)?;
        if self.provider.is_none() || !list.iter().any(is_in_doubt) {
            return Ok(list);
        }
        if manifests != Manifests::All && self.count_unseen_manifests(&list) > 0 {
            list = self.origin.list(Manifests::All)?;
        }
        let any_untrusted = list.iter().any(is_untrusted);
        let (published, mut uploads): (Vec<Listed>, Vec<Listed>) = list
            .into_iter()
            .partition(|listed| listed.status.is_published());
        let mut ranked = Vec::new();
        for mut listed in published {
            let mut rank = None;
            if listed.layout().uses_packs() || any_untrusted {
                rank = self.overrule_from_manifest(&mut listed)?;
            }
            ranked.push(Ranked { listed, rank });
        }
        uploads.extend(in_authentic_order(ranked));
        Ok(uploads)
    }

    /// How many format 2 manifests neither came with `list` nor have been opened before.
    fn count_unseen_manifests(&self, list: &[Listed]) -> usize {
        let opened = self.opened.lock();
        let packed = list
            .iter()
            .filter(|listed| listed.status.is_published() && listed.layout().uses_packs());
        packed
            .filter(|listed| listed.manifest.is_empty() && !opened.contains_key(&listed.version()))
            .count()
    }

    /// A snapshot whose manifest does not open stays as it was listed, and fails when it is used.
    fn overrule_from_manifest(&self, listed: &mut Listed) -> Result<Option<Rank>> {
        let snapshot = match self.open(listed) {
            Ok(snapshot) => snapshot,
            Err(error) if error.code() == Code::Cancelled => return Err(error),
            Err(_) => return Ok(None),
        };
        let about = snapshot.about();
        overrule(listed, about);
        Ok(Some(Rank {
            sequence: about.sequence,
            completed_at: about.completed_at,
        }))
    }

    /// Does [`set_statuses_right`](Self::set_statuses_right), and adds the outcome to `findings`. A
    /// failure is only warned of, since an untrusted snapshot is kept.
    pub(crate) fn note_statuses_set_right(
        &self,
        list: &[Listed],
        mode: Mode,
        findings: &mut Findings,
    ) {
        let files = match mode {
            Mode::Mend => &mut findings.repaired,
            Mode::Look => &mut findings.repairable,
        };
        match self.set_statuses_right(list, mode) {
            Ok(ids) => files.extend(ids.iter().map(|id| format!("{id}/status.json"))),
            Err(error) => tracing::warn!("a snapshot's status could not be set right: {error}"),
        }
    }

    /// Tells the provider what the statuses that it cannot vouch for should say, so that retention
    /// applies to them again. `list` must come from this archive. Gives the ids that were untrusted.
    fn set_statuses_right(&self, list: &[Listed], mode: Mode) -> Result<Vec<SnapshotId>> {
        let Some(provider) = &self.provider else {
            return Ok(Vec::new());
        };
        let mut corrections = Vec::new();
        let mut untrusted = Vec::new();
        let mut last_of_source = HashMap::new();
        for listed in list
            .iter()
            .rev()
            .filter(|listed| listed.status.is_published())
        {
            // A provider that says nothing of trust is too old to take corrections.
            let wants_correction = listed.trust.is_some() && is_in_doubt(listed);
            let was_opened = self.opened.lock().contains_key(&listed.version());
            if wants_correction && was_opened {
                corrections.push(correction(
                    listed,
                    last_of_source.get(&listed.source).copied(),
                ));
                if is_untrusted(listed) {
                    untrusted.push(listed.snapshot_id);
                }
            } else if is_untrusted(listed) {
                // Nothing is known of its place, so no other is placed after it.
                continue;
            }
            last_of_source.insert(listed.source, listed.snapshot_id);
        }
        if mode == Mode::Mend {
            for batch in corrections.chunks(MAX_CORRECTIONS) {
                let task = Task::Correct {
                    corrections: batch.to_vec(),
                };
                provider.mend(&Mending { task, mode })?;
            }
        }
        Ok(untrusted)
    }
}

/// The provider's own times stay, unless it has no trust in them itself.
fn overrule(listed: &mut Listed, about: &About) {
    listed.status = about.status;
    listed.source = about.source;
    listed.total_files = about.total_files;
    listed.total_bytes = about.total_bytes;
    if is_untrusted(listed) {
        listed.started_at = Some(about.started_at);
        listed.completed_at = Some(about.completed_at);
    }
}

fn correction(listed: &Listed, after: Option<SnapshotId>) -> Correction {
    Correction {
        snapshot_id: listed.snapshot_id,
        generation: listed.generation,
        format: listed.layout(),
        status: listed.status,
        source: listed.source,
        total_files: listed.total_files,
        total_bytes: listed.total_bytes,
        started_at: listed.started_at,
        completed_at: listed.completed_at,
        after,
    }
}

/// Puts each source's snapshots in the order of their manifests, newest first. Where that is the
/// provider's order anyway, so is the order between sources; else their times decide that.
fn in_authentic_order(ranked: Vec<Ranked>) -> Vec<Listed> {
    let mut by_source: HashMap<Option<SourceTag>, Vec<usize>> = HashMap::new();
    for (index, item) in ranked.iter().enumerate() {
        by_source.entry(item.listed.source).or_default().push(index);
    }
    let mut series: Vec<VecDeque<usize>> = Vec::new();
    let mut is_as_listed = !ranked.iter().any(|item| is_untrusted(&item.listed));
    for as_listed in by_source.into_values() {
        let sorted = sort_series(&as_listed, &ranked);
        is_as_listed &= sorted == as_listed;
        series.push(sorted.into());
    }
    if is_as_listed {
        return ranked.into_iter().map(|item| item.listed).collect();
    }
    let time_of_next = |series: &VecDeque<usize>| {
        let index = *series.front()?;
        Some((ranked[index].listed.completed_at, Reverse(index)))
    };
    let mut merged = Vec::new();
    while let Some(newest) = series.iter_mut().max_by_key(|series| time_of_next(series))
        && let Some(index) = newest.pop_front()
    {
        merged.push(ranked[index].listed.clone());
    }
    merged
}

/// Those with no rank keep their places, and the others are sorted into the remaining ones.
fn sort_series(as_listed: &[usize], ranked: &[Ranked]) -> Vec<usize> {
    // A device that could open no earlier manifest started counting anew. So where the provider and
    // the sealed times agree, they outweigh the count.
    let ranks = as_listed.iter().filter_map(|index| ranked[*index].rank);
    if ranks.is_sorted_by(|newer, older| newer.completed_at > older.completed_at) {
        return as_listed.to_vec();
    }
    let has_rank = |index: &usize| ranked[*index].rank.is_some();
    let mut newest_first: Vec<usize> = as_listed.iter().copied().filter(has_rank).collect();
    newest_first.sort_by_key(|index| Reverse(ranked[*index].rank));
    let mut sorted = as_listed.to_vec();
    let places = sorted.iter_mut().filter(|index| has_rank(index));
    for (place, index) in places.zip(newest_first) {
        *place = index;
    }
    sorted
}
