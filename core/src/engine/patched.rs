//! Goes through a damaged format 2 snapshot in the order of its index, for whatever builds a new
//! index from it.
//!
//! The entries of a lost page come from a twin, if one has them. A lost list of chunks comes from
//! any snapshot with the same file. A folder whose own entry stays lost is made up, so that what is
//! left is a tree.

use std::sync::Arc;

use crate::base::error::{Result, if_sound};
use crate::format::snapshot::around::{LostFolders, made_up_folder};
use crate::format::snapshot::gap::Gap;
use crate::format::snapshot::{Node, Snapshot};
use crate::model::entry::{Entry, Extent};

/// One step through a [`Patched`] snapshot.
pub(super) enum Item {
    /// Its extents are holes and chunks. If it is borrowed, they may lie at another provider.
    Entry(Entry),
    /// A large file whose list of chunks is lost.
    LostFile(Entry),
    /// A run of entries that no twin has either.
    LostNames(Gap),
    /// So many entries of a gap were lost at another provider too. The others have just been given.
    CutNames(Gap, u64),
}

type Take<'a> = &'a mut dyn FnMut(Item) -> Result<()>;

/// A snapshot with its gaps filled as far as they can be.
pub(super) struct Patched {
    snapshot: Arc<Snapshot>,
    /// The other format 2 snapshots of this key, at any provider, the nearest in time first.
    relatives: Vec<Arc<Snapshot>>,
    /// In the order of the index.
    made_up: Vec<Entry>,
}

impl Patched {
    /// For a snapshot of which every page loads.
    pub(super) fn without_gaps(snapshot: Arc<Snapshot>) -> Self {
        Self {
            snapshot,
            relatives: Vec::new(),
            made_up: Vec::new(),
        }
    }

    /// Makes one pass, to find the folders that must be made up.
    pub(super) fn new(snapshot: Arc<Snapshot>, relatives: &[Arc<Snapshot>]) -> Result<Self> {
        let about = snapshot.about().clone();
        let second = about.completed_at.as_second();
        let mut relatives = relatives.to_vec();
        relatives.retain(|other| !Arc::ptr_eq(other, &snapshot));
        relatives.sort_by_key(|other| other.about().completed_at.as_second().abs_diff(second));
        let mut patched = Self {
            snapshot,
            relatives,
            made_up: Vec::new(),
        };
        let mut lost_folders = LostFolders::below(&about, b"");
        let mut made_up = Vec::new();
        patched.for_each(&mut |item| {
            match item {
                Item::Entry(entry) | Item::LostFile(entry) => {
                    made_up.extend(lost_folders.above(&entry));
                }
                Item::LostNames(gap) => {
                    if gap.positions.start == 0 {
                        made_up.push(made_up_folder(&about, b""));
                    }
                    lost_folders.note(gap);
                }
                Item::CutNames(..) => {}
            }
            Ok(())
        })?;
        made_up.sort_by(|a, b| a.key().cmp(&b.key()));
        patched.made_up = made_up.iter().map(|node| Entry::clone(node)).collect();
        Ok(patched)
    }

    /// Gives `take` every item in order. Any failure that is not damage ends the pass.
    pub(super) fn for_each(&self, take: Take) -> Result<()> {
        let about = self.snapshot.about();
        let twins: Vec<&Snapshot> = self
            .relatives
            .iter()
            .map(|other| &**other)
            .filter(|other| other.about().is_twin_of(about))
            .collect();
        let mut made_up = self.made_up.iter().peekable();
        let mut merge = |item: Item| {
            if let Item::Entry(entry) = &item {
                while let Some(folder) = made_up.next_if(|folder| folder.key() < entry.key()) {
                    take(Item::Entry(folder.clone()))?;
                }
            }
            take(item)
        };
        let mut entries = self.snapshot.entries_from(0);
        while let Some(step) = entries.step() {
            match step {
                Ok(node) => merge(self.item(&self.snapshot, &node)?)?,
                Err(gap) => self.fill(*gap, &twins, &mut merge)?,
            }
        }
        for folder in made_up {
            take(Item::Entry(folder.clone()))?;
        }
        Ok(())
    }

    /// Takes the entries of `gap` from the first of `twins`, and what that lacks from the next.
    fn fill(&self, gap: Gap, twins: &[&Snapshot], take: Take) -> Result<()> {
        if !gap.cause.is_damage() {
            return Err(gap.cause);
        }
        let Some((twin, other_twins)) = twins.split_first() else {
            return self.fill_from_former_twin(gap, take);
        };
        let mut entries = twin.entries_from(gap.positions.start);
        while entries.position() < gap.positions.end
            && let Some(step) = entries.step()
        {
            match step {
                Ok(node) => take(self.item(twin, &node)?)?,
                Err(lacking) if lacking.cause.is_damage() => {
                    let mut common = gap.clone();
                    common.narrow_to(*lacking);
                    self.fill(common, other_twins, take)?;
                }
                Err(lacking) => return Err(lacking.cause),
            }
        }
        Ok(())
    }

    /// A former twin lacks some entries, so its positions are no use. Its keys still are.
    fn fill_from_former_twin(&self, gap: Gap, take: Take) -> Result<()> {
        let about = self.snapshot.about();
        for relative in &self.relatives {
            if !relative.about().was_twin_of(about) {
                continue;
            }
            let in_gap = || {
                let entries = relative.entries_at(gap.first.key());
                entries.take_while(|step| step.as_ref().map_or(true, |it| gap.covers(it.key())))
            };
            if if_sound(in_gap().try_for_each(|step| step.map(drop)))?.is_none() {
                continue;
            }
            let mut lacking = gap.positions.end - gap.positions.start;
            for node in in_gap() {
                take(self.item(relative, &node?)?)?;
                lacking = lacking.saturating_sub(1);
            }
            if lacking > 0 {
                take(Item::CutNames(gap, lacking))?;
            }
            return Ok(());
        }
        take(Item::LostNames(gap))
    }

    fn item(&self, owner: &Snapshot, node: &Node) -> Result<Item> {
        let mut entry = Entry::clone(node);
        let mut extents = if_sound(owner.holes_and_chunks(node))?;
        if extents.is_none() {
            extents = self.extents_of_same_file(node)?;
        }
        let Some(extents) = extents else {
            return Ok(Item::LostFile(entry));
        };
        entry.extents = extents;
        Ok(Item::Entry(entry))
    }

    /// SHA-1 can be made to collide, so the path and the time must agree too.
    fn extents_of_same_file(&self, file: &Entry) -> Result<Option<Vec<Extent>>> {
        for relative in &self.relatives {
            if let Some(Some(other)) = if_sound(relative.lookup(&file.path()))?
                && other.same_content(file)
                && other.mtime == file.mtime
                && let Some(extents) = if_sound(relative.holes_and_chunks(&other))?
            {
                return Ok(Some(extents));
            }
        }
        Ok(None)
    }
}
