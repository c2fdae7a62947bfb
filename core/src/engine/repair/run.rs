//! The second half of a repair: heals what the provider cannot mend alone, and sums up.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::sync::Arc;

use crate::base::error::{Code, Result, if_sound};
use crate::base::names::{PackId, SnapshotId, SourceTag};
use crate::engine::archive::Archive;
use crate::engine::archive::check_up::Depth;
use crate::engine::backup::cache::create_folder;
use crate::engine::backup::cache::journal::{JOURNAL_FILE, Journal};
use crate::engine::patched::{Item, Patched};
use crate::engine::repair::check::Checked;
use crate::engine::repair::copies::Copies;
use crate::engine::repair::finder::Finder;
use crate::engine::repair::packs::Rebuilder;
use crate::engine::repair::report::{Lack, Repaired};
use crate::engine::repair::rewrite::{Damaged, Fate, Healer, more_damage_error};
use crate::engine::repair::stock::Stock;
use crate::engine::repair::survey::Survey;
use crate::engine::repair::wanted::Wanted;
use crate::engine::repair::{Repair, Supplies, geogram};
use crate::format::packed::chunk_writer::ChunkWriter;
use crate::format::packed::pack::SealedPack;
use crate::format::snapshot::Snapshot;
use crate::model::mending::{Mending, Mode, Task};
use crate::model::provider::{Listed, Manifests};

impl Repair<'_> {
    /// Whether [`heal`](Self::heal) has anything to do, if only to tidy up after a run that was
    /// killed.
    pub(crate) fn has_work(&self, checked: &Checked) -> bool {
        !checked.is_sound() || self.notes_dir.join(JOURNAL_FILE).exists()
    }

    /// The outcome where there is no work beyond the check.
    pub(crate) fn without_healing(&self, checked: Checked) -> Repaired {
        let mut report = Repaired::default();
        report.whole = self.options.dry_run || checked.findings.repairable.is_empty();
        report.store = checked.findings;
        report.append_only = self.is_append_only;
        report
    }

    /// Heals what `supplies` allow. The caller must keep this device's backups to the provider from
    /// running meanwhile.
    pub(crate) fn heal(&self, checked: Checked, supplies: &Supplies) -> Result<Repaired> {
        let archive = self.archive();
        let list = archive.published(Manifests::All)?;
        let mut report = Repaired::default();
        report.append_only = self.is_append_only;
        let mut healing = Healing {
            repair: self,
            archive: &archive,
            checked: &checked,
            report,
        };
        healing.packed_snapshots(supplies)?;
        healing.other_snapshots(&list)?;
        healing.vanished_snapshots()?;
        let mut report = healing.report;
        report.store = checked.findings;
        report.searched_folders = supplies.folders.len() as u64;
        report.sort_losses();
        report.whole = report.damaged_snapshots.is_empty();
        if !self.options.dry_run {
            self.tidy_up(&archive);
            self.check_again(&archive, &mut report)?;
        }
        Ok(report)
    }

    /// Removes the upload that took the packs. One that stays expires by itself.
    fn tidy_up(&self, archive: &Archive) {
        for listed in archive.list(Manifests::None).unwrap_or_default() {
            if listed.source == Some(SourceTag::SCRATCH) && !listed.status.is_published() {
                let _ = self.provider.delete(listed.snapshot_id);
            }
        }
        let _ = fs::remove_file(self.notes_dir.join(JOURNAL_FILE));
    }

    /// Lets the provider, and not this run's own account, have the last word on what is damaged.
    fn check_again(&self, archive: &Archive, report: &mut Repaired) -> Result<()> {
        let last = archive.check_up(Depth::Records, Mode::Mend)?;
        let store = &mut report.store;
        store.damaged_packs.clear();
        store.broken_snapshots.clear();
        store.vanished_snapshots = &store.vanished_snapshots - &report.dropped_snapshots;
        store.add(last.unwrap_or_default());
        report.whole &= store.damaged_packs.is_empty()
            && store.broken_snapshots.is_empty()
            && store.vanished_snapshots.is_empty()
            && store.repairable.is_empty();
        Ok(())
    }
}

/// One run of [`Repair::heal`].
struct Healing<'a> {
    repair: &'a Repair<'a>,
    archive: &'a Archive,
    checked: &'a Checked,
    report: Repaired,
}

impl Healing<'_> {
    fn packed_snapshots(&mut self, supplies: &Supplies) -> Result<()> {
        let repair = self.repair;
        let keyring = &repair.identity.keyring;
        let own = Stock::open(self.archive, &supplies.cache_dirs)?;
        let mut others = Vec::new();
        for other in &supplies.others {
            others.push(Stock::open(&other.archive, &other.cache_dirs)?);
        }
        let journal = self.open_journal()?;
        own.supply_lost_pages(keyring)?;
        let mut sound = self.sound_packs()?;
        let mut survey = Survey::take(&own, &sound)?;
        if survey.harm.values().any(|harm| harm.has_gaps) {
            for other in &others {
                other.supply_lost_pages(keyring)?;
            }
        }
        let mut wanted = std::mem::take(&mut survey.wanted);
        let patched = patch_gaps(&own, &others, &survey, &sound, &mut wanted)?;
        let mut finder = Finder::new(repair, &wanted, &own, &others, &supplies.folders)?;
        let rebuilder = Rebuilder {
            repair,
            archive: self.archive,
            survey: &survey,
            finder: &mut finder,
        };
        let rebuilt = rebuilder.rebuild_all()?;
        let harm_before = std::mem::take(&mut survey.harm);
        self.report.rebuilt_packs = rebuilt.len() as u64;
        sound.extend(self.accepted_as_sound(rebuilt)?);
        let mut survey = Survey::take(&own, &sound)?;
        survey
            .pages
            .retain(|_, page| sound.contains(&page.frame.pack.name));
        let upload = |pack: &SealedPack| repair.upload(pack.name, pack.bytes.clone());
        let writer = ChunkWriter::new(keyring, &upload);
        let mut healer = Healer {
            repair,
            finder: &mut finder,
            copies: Copies::new(&sound, writer, journal)?,
            pages: survey.pages,
            may_heal_in_part: self.checked.provider_mends,
            exists: HashMap::new(),
        };
        for opened in &own.snapshots {
            let id = opened.listed.snapshot_id;
            let without_gaps = Patched::without_gaps(opened.snapshot.clone());
            let damaged = Damaged {
                opened,
                harm: survey.harm[&id],
                patched: patched.get(&id).unwrap_or(&without_gaps),
                lacks_pack_list: self.checked.findings.broken_snapshots.contains(&id),
            };
            if damaged.harm.has_gaps && !patched.contains_key(&id) {
                return Err(more_damage_error());
            }
            if !damaged.harm.is_none() || damaged.lacks_pack_list {
                let fate = self.heal_or_describe(&mut healer, &damaged)?;
                self.conclude(id, &opened.snapshot.about().folder, fate)?;
            } else if !harm_before[&id].is_none() {
                self.report.healed_snapshots.insert(id);
            }
        }
        Ok(())
    }

    fn open_journal(&self) -> Result<Option<Journal>> {
        let repair = self.repair;
        if repair.options.dry_run || create_folder(&repair.notes_dir).is_err() {
            return Ok(None);
        }
        let journal = Journal::open(&repair.identity.keyring, &repair.notes_dir)?;
        Ok(Some(journal))
    }

    /// They are asked for after the snapshots, so that the packs of each are among them. A pack in which
    /// a page has just failed is not.
    fn sound_packs(&self) -> Result<HashSet<PackId>> {
        if !self.repair.options.dry_run {
            self.archive.report_damaged_packs();
        }
        let mut damaged = self.checked.findings.damaged_packs.clone();
        damaged.extend(self.archive.pages.damaged_packs());
        let stored = self.repair.provider.packs()?.into_keys();
        Ok(stored.filter(|name| !damaged.contains(name)).collect())
    }

    /// The first release keeps a pack marked as damaged even after it has been sent again. A
    /// snapshot that needs one is then rewritten, unless that is refused.
    fn accepted_as_sound(&self, mut rebuilt: HashSet<PackId>) -> Result<HashSet<PackId>> {
        if !self.repair.options.dry_run && !self.report.append_only {
            let stored = self.repair.provider.packs()?;
            rebuilt.retain(|name| stored.contains_key(name));
        }
        Ok(rebuilt)
    }

    fn heal_or_describe(&mut self, healer: &mut Healer, damaged: &Damaged) -> Result<Fate> {
        match self.unless_append_only(|| healer.heal(damaged))? {
            Some(fate) => Ok(fate),
            None => healer.describe(damaged),
        }
    }

    /// Makes a change that an append-only provider refuses. Gives `None` where it is refused.
    fn unless_append_only<T>(&mut self, change: impl FnOnce() -> Result<T>) -> Result<Option<T>> {
        if self.report.append_only {
            return Ok(None);
        }
        match change() {
            Err(error) if error.code() == Code::AppendOnly => {
                self.report.append_only = true;
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    /// Deals with the snapshots that have lost their manifest, and with those of format 1.
    fn other_snapshots(&mut self, list: &[Listed]) -> Result<()> {
        let repair = self.repair;
        let archive = self.archive;
        for listed in list {
            let id = listed.snapshot_id;
            let snapshot = match archive.open(listed) {
                Err(error) if error.code() == Code::UnsupportedVersion => continue,
                outcome => if_sound(outcome)?,
            };
            let Some(snapshot) = snapshot else {
                let lacks = vec![Lack::of_snapshot("its manifest is lost")];
                if repair.options.accept_loss {
                    self.conclude(id, "", Fate::Emptied(lacks))?;
                } else {
                    self.conclude(id, "", Fate::StillDamaged(lacks))?;
                }
                continue;
            };
            let Some(lacks) = self.checked.geogram_lacks.get(&listed.version()) else {
                continue;
            };
            let cut = || geogram::cut(repair, archive, listed, lacks);
            let fate = if repair.options.accept_loss && self.unless_append_only(cut)?.is_some() {
                Fate::Cut(lacks.clone())
            } else {
                Fate::StillDamaged(lacks.clone())
            };
            self.conclude(id, &snapshot.about().folder, fate)?;
        }
        Ok(())
    }

    fn vanished_snapshots(&mut self) -> Result<()> {
        let options = self.repair.options;
        let vanished = &self.checked.findings.vanished_snapshots;
        for id in vanished {
            let lacks = vec![Lack::of_snapshot("it has vanished")];
            self.report.note_lacks(*id, "", lacks);
        }
        if !options.accept_loss {
            self.report.damaged_snapshots.extend(vanished);
            return Ok(());
        }
        self.report.dropped_snapshots.extend(vanished);
        if !vanished.is_empty() && !options.dry_run {
            self.repair.provider.mend(&Mending {
                task: Task::AcceptVanished,
                mode: Mode::Mend,
            })?;
        }
        Ok(())
    }

    /// Enters a snapshot's fate in the report, and deletes one of which nothing is left.
    fn conclude(&mut self, id: SnapshotId, folder: &str, fate: Fate) -> Result<()> {
        let lacks = match fate {
            Fate::Healed => {
                self.report.healed_snapshots.insert(id);
                return Ok(());
            }
            Fate::Cut(lacks) => {
                self.report.cut_snapshots.insert(id);
                lacks
            }
            Fate::Emptied(lacks) if self.delete(id)? => {
                self.report.dropped_snapshots.insert(id);
                lacks
            }
            Fate::Emptied(lacks) | Fate::StillDamaged(lacks) => {
                self.report.damaged_snapshots.insert(id);
                lacks
            }
        };
        self.report.note_lacks(id, folder, lacks);
        Ok(())
    }

    /// Returns false if the provider refuses.
    fn delete(&mut self, id: SnapshotId) -> Result<bool> {
        let repair = self.repair;
        let deleted = self.unless_append_only(|| {
            if repair.options.dry_run {
                return Ok(());
            }
            repair.provider.delete(id)
        })?;
        Ok(deleted.is_some())
    }
}

/// Patches each snapshot that has gaps, and adds the chunks of what it borrows to `wanted`.
fn patch_gaps(
    own: &Stock,
    others: &[Stock],
    survey: &Survey,
    sound: &HashSet<PackId>,
    wanted: &mut Wanted,
) -> Result<HashMap<SnapshotId, Patched>> {
    let elsewhere = others.iter().flat_map(|other| &other.snapshots);
    let everywhere = own.snapshots.iter().chain(elsewhere);
    let relatives: Vec<Arc<Snapshot>> = everywhere.map(|it| it.snapshot.clone()).collect();
    let mut all = HashMap::new();
    for opened in &own.snapshots {
        let id = opened.listed.snapshot_id;
        if !survey.harm[&id].has_gaps {
            continue;
        }
        let patched = Patched::new(opened.snapshot.clone(), &relatives)?;
        patched.for_each(&mut |item| {
            if let Item::Entry(entry) = item {
                wanted.note_file(&entry, sound);
            }
            own.archive.monitor.check_cancelled()
        })?;
        all.insert(id, patched);
    }
    Ok(all)
}
