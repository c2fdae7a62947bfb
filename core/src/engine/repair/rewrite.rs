//! Heals a format 2 snapshot by giving it a new index, which points to sound copies of its chunks.
//!
//! Nothing leaves a snapshot unless its loss has been accepted. Until then a file that was not found
//! keeps its pointers, so that a later repair can still heal it. A lost page cannot be kept in that
//! way, since nobody knows which packs it names: its snapshot waits, as it is.

use std::collections::{BTreeSet, HashMap};

use crate::base::error::{Code, Error, Result};
use crate::base::monitor::Problem;
use crate::engine::backup::MAX_SKIPPED_IN_MANIFEST;
use crate::engine::patched::{Item, Patched};
use crate::engine::repair::Repair;
use crate::engine::repair::copies::Copies;
use crate::engine::repair::finder::Finder;
use crate::engine::repair::report::{Lack, LossKind};
use crate::engine::repair::stock::Opened;
use crate::engine::repair::survey::Harm;
use crate::engine::repair::wanted::Id;
use crate::engine::rewriting::next_generation;
use crate::format::packed::index_writer::IndexWriter;
use crate::format::packed::pack::SealedPack;
use crate::model::about::About;
use crate::model::entry::Entry;
use crate::model::pointer::Pointer;

/// A snapshot that needs healing.
pub(super) struct Damaged<'a> {
    pub opened: &'a Opened,
    pub harm: Harm,
    pub patched: &'a Patched,
    /// Whether the provider has lost its list of the snapshot's packs.
    pub lacks_pack_list: bool,
}

/// What became of a damaged snapshot.
pub(super) enum Fate {
    Healed,
    /// It was rewritten without what is lost.
    Cut(Vec<Lack>),
    /// The loss is accepted, and it leaves no file. The caller deletes the snapshot.
    Emptied(Vec<Lack>),
    StillDamaged(Vec<Lack>),
}

/// What came of securing a snapshot's chunks.
#[derive(Default)]
struct Secured {
    lacks: Vec<Lack>,
    /// Whether any chunk has a new place.
    has_moves: bool,
    whole_files: u64,
}

/// Heals one snapshot after another. They share the copies and the pages that are made.
pub(super) struct Healer<'a, 'b> {
    pub repair: &'a Repair<'a>,
    pub finder: &'a mut Finder<'b>,
    pub copies: Copies<'a>,
    /// The pages that lie in sound packs.
    pub pages: HashMap<Id, Pointer>,
    /// Whether the provider takes a rewrite that still names a damaged pack. The first release does
    /// not.
    pub may_heal_in_part: bool,
    /// Whether each chunk that was looked for exists anywhere.
    pub exists: HashMap<Id, bool>,
}

impl Healer<'_, '_> {
    pub(super) fn heal(&mut self, damaged: &Damaged) -> Result<Fate> {
        let accepts_loss = self.repair.options.accept_loss;
        if damaged.harm.has_gaps && !accepts_loss && has_lost_pages(damaged.patched)? {
            return self.describe(damaged);
        }
        let secured = self.secure(damaged.patched)?;
        if secured.lacks.is_empty() {
            self.rewrite(damaged, &[])?;
            return Ok(Fate::Healed);
        }
        if accepts_loss && secured.whole_files == 0 {
            return Ok(Fate::Emptied(secured.lacks));
        }
        if accepts_loss {
            self.rewrite(damaged, &secured.lacks)?;
            return Ok(Fate::Cut(secured.lacks));
        }
        // A borrowed entry that was not found points to packs that this provider never had.
        if damaged.harm.has_gaps || !self.may_heal_in_part {
            return self.describe(damaged);
        }
        if secured.has_moves || damaged.harm.to_pages || damaged.lacks_pack_list {
            self.rewrite(damaged, &secured.lacks)?;
        }
        Ok(Fate::StillDamaged(secured.lacks))
    }

    /// Lists what a snapshot lacks as it stands, and changes nothing.
    pub(super) fn describe(&mut self, damaged: &Damaged) -> Result<Fate> {
        let mut lacks = Vec::new();
        damaged.patched.for_each(&mut |item| {
            match item {
                Item::Entry(entry) => lacks.extend(self.lack_of(&entry)?),
                lost => lacks.push(Lack::of_item(&lost)),
            }
            self.repair.monitor.check_cancelled()
        })?;
        Ok(Fate::StillDamaged(lacks))
    }

    fn lack_of(&mut self, file: &Entry) -> Result<Option<Lack>> {
        let mut lack = None;
        for pointer in self.copies.endangered(file) {
            if self.finder.is_in_place(&pointer)? {
                continue;
            }
            if !self.exists.contains_key(&pointer.id) {
                let found = self.finder.find(&pointer.id)?;
                self.exists.insert(pointer.id, found.is_some());
            }
            if !self.exists[&pointer.id] {
                return Ok(Some(Lack::of_file(LossKind::File, file)));
            }
            lack = Some(Lack::of_file(LossKind::Stranded, file));
        }
        Ok(lack)
    }

    /// Stores a sound copy of each of the snapshot's endangered chunks that can be found.
    fn secure(&mut self, patched: &Patched) -> Result<Secured> {
        let mut secured = Secured::default();
        patched.for_each(&mut |item| {
            match item {
                Item::Entry(entry) => self.secure_entry(&entry, &mut secured)?,
                lost => secured.lacks.push(Lack::of_item(&lost)),
            }
            self.repair.monitor.check_cancelled()
        })?;
        self.copies.flush()?;
        Ok(secured)
    }

    fn secure_entry(&mut self, entry: &Entry, secured: &mut Secured) -> Result<()> {
        let mut is_whole = true;
        for pointer in self.copies.endangered(entry) {
            if self.copies.secure(&pointer.id, self.finder)? {
                secured.has_moves = true;
            } else {
                is_whole = false;
            }
        }
        if !is_whole {
            secured.lacks.push(Lack::of_file(LossKind::File, entry));
        } else if !entry.is_folder() {
            secured.whole_files += 1;
            self.repair.monitor.advance(1, 0);
        }
        Ok(())
    }

    /// Replaces the snapshot with its next generation. `lacks` is what the last pass did not find.
    fn rewrite(&mut self, damaged: &Damaged, lacks: &[Lack]) -> Result<()> {
        let repair = self.repair;
        if repair.options.dry_run {
            return Ok(());
        }
        let Opened {
            listed, snapshot, ..
        } = damaged.opened;
        let mut about = next_generation(listed, snapshot.about());
        let upload = |pack: &SealedPack| repair.upload(pack.name, pack.bytes.clone());
        let mut index = IndexWriter::new(&repair.identity.keyring, &mut self.pages, &upload);
        let mut packs = BTreeSet::new();
        let mut lacks_met = 0;
        damaged.patched.for_each(&mut |item| {
            repair.monitor.check_cancelled()?;
            let Item::Entry(mut entry) = item else {
                if !repair.options.accept_loss {
                    return Err(more_damage_error());
                }
                lacks_met += 1;
                return Ok(());
            };
            if !self.copies.redirect(&mut entry) {
                lacks_met += 1;
                if repair.options.accept_loss {
                    return Ok(());
                }
            }
            packs.extend(entry.pointers().map(|pointer| pointer.frame.pack.name));
            about.count(&entry);
            index.add(entry)
        })?;
        if lacks_met != lacks.len() {
            return Err(more_damage_error());
        }
        if repair.options.accept_loss && !lacks.is_empty() {
            note_as_skipped(&mut about, lacks);
            about.cut_from.extend(snapshot.about().listing.clone());
        }
        repair.rewriter().replace_packed(&about, index, packs)
    }
}

/// Whether anything of the index is lost that no other snapshot stands in for.
fn has_lost_pages(patched: &Patched) -> Result<bool> {
    let mut has_any = false;
    patched.for_each(&mut |item| {
        has_any |= !matches!(item, Item::Entry(_));
        Ok(())
    })?;
    Ok(has_any)
}

pub(super) fn more_damage_error() -> Error {
    Error::new(
        Code::Conflict,
        "the damage changed while it was being repaired; check the disk, and run this again",
    )
}

/// Makes the manifest say what was taken out, so that nobody takes the snapshot for all there was.
pub(super) fn note_as_skipped(about: &mut About, lacks: &[Lack]) {
    about.skipped_count += lacks.len() as u64;
    let room = MAX_SKIPPED_IN_MANIFEST.saturating_sub(about.skipped.len());
    for lack in lacks.iter().take(room) {
        let problem = match lack.kind {
            LossKind::Names => Problem {
                path: ".".into(),
                error: Error::corrupt(format_args!("{} were lost", lack.what)),
            },
            _ => Problem {
                path: lack.what.clone(),
                error: Error::corrupt("it was lost"),
            },
        };
        about.skipped.push(problem);
    }
}
