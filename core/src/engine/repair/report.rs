//! What a repair has done, and what it could not do.

use std::collections::{BTreeSet, HashMap};

use serde::Serialize;

use crate::base::names::{Callsign, SnapshotId};
use crate::base::text;
use crate::engine::patched::Item;
use crate::model::entry::Entry;
use crate::model::mending::Findings;

/// A store that has lost millions of files must not fill the memory with their names.
const MAX_LISTED_LOSSES: usize = 100_000;

/// What sort of thing a [`Loss`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum LossKind {
    /// A whole snapshot, which has vanished or has lost its manifest.
    Snapshot,
    /// The names in a lost index page.
    Names,
    /// A file, of which some part was found nowhere.
    File,
    /// A file that was found elsewhere, and cannot be put back because its snapshot cannot be
    /// rewritten.
    Stranded,
}

/// One thing that some snapshots cannot give.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Loss {
    /// What sort of thing it is.
    pub kind: LossKind,
    /// The folder that was backed up, escaped. It is empty where that is not known.
    pub folder: String,
    /// A file's path in that folder, escaped. For anything else, a description in words.
    pub what: String,
    /// The snapshots that lack it.
    pub snapshots: Vec<SnapshotId>,
}

/// Something that one snapshot cannot give.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Lack {
    pub kind: LossKind,
    /// As in [`Loss::what`].
    pub what: String,
}

impl Lack {
    pub(super) fn of_file(kind: LossKind, entry: &Entry) -> Self {
        Self {
            kind,
            what: text::escape(&entry.path()),
        }
    }

    /// The lack of all that `item` stands for.
    pub(super) fn of_item(item: &Item) -> Self {
        let what = match item {
            Item::Entry(file) | Item::LostFile(file) => return Self::of_file(LossKind::File, file),
            Item::LostNames(gap) => gap.names(),
            Item::CutNames(gap, count) => format!("{count} of {}", gap.names()),
        };
        Self {
            kind: LossKind::Names,
            what,
        }
    }

    pub(super) fn of_snapshot(why: &str) -> Self {
        Self {
            kind: LossKind::Snapshot,
            what: why.to_owned(),
        }
    }
}

/// The outcome of a repair at one provider. After a dry run, it says what the outcome would be.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Repaired {
    /// Whether the store is sound now. It is after a loss has been accepted and taken out.
    pub whole: bool,
    /// What the provider mended by itself, and the damage that it still has on record.
    #[serde(flatten)]
    pub store: Findings,
    /// How many packs were put together again as they were.
    pub rebuilt_packs: u64,
    /// The snapshots that were damaged, and now have all that they had.
    pub healed_snapshots: BTreeSet<SnapshotId>,
    /// The snapshots that were rewritten without what is lost.
    pub cut_snapshots: BTreeSet<SnapshotId>,
    /// The snapshots that were let go, because nothing was left of them.
    pub dropped_snapshots: BTreeSet<SnapshotId>,
    /// The snapshots that are still damaged, or are gone without having been let go.
    pub damaged_snapshots: BTreeSet<SnapshotId>,
    /// What could not be healed, whether or not its loss was accepted.
    pub lost: Vec<Loss>,
    /// How many more losses there were than `lost` has room for, counted once for each snapshot.
    pub unlisted_losses: u64,
    /// Whether the provider refuses rewrites, so that only whole packs could be put back.
    pub append_only: bool,
    /// How many of this device's folders were there to take lost content from.
    pub searched_folders: u64,
    /// The other providers that could not be asked for what is lost.
    pub unreachable_providers: Vec<Callsign>,
    /// The place in `lost` of each folder's lacks.
    #[serde(skip)]
    places: HashMap<(String, Lack), usize>,
}

impl Repaired {
    /// Adds what snapshot `id` of `folder` lacks.
    pub(super) fn note_lacks(&mut self, id: SnapshotId, folder: &str, lacks: Vec<Lack>) {
        for lack in lacks {
            let key = (folder.to_owned(), lack.clone());
            if let Some(&place) = self.places.get(&key) {
                self.lost[place].snapshots.push(id);
            } else if self.lost.len() < MAX_LISTED_LOSSES {
                self.places.insert(key, self.lost.len());
                self.lost.push(Loss {
                    kind: lack.kind,
                    folder: folder.to_owned(),
                    what: lack.what,
                    snapshots: vec![id],
                });
            } else {
                self.unlisted_losses += 1;
            }
        }
    }

    /// Puts the losses in order, the gravest kind first. None may be noted afterwards.
    pub(super) fn sort_losses(&mut self) {
        self.places.clear();
        for loss in &mut self.lost {
            loss.snapshots.sort();
        }
        self.lost
            .sort_by_key(|loss| (loss.kind, loss.folder.clone(), loss.what.clone()));
    }
}
