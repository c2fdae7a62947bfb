//! The first half of a repair: has the provider check and mend its store, and sees whether anything
//! is left to heal. Backups can go on meanwhile.

use std::collections::{BTreeSet, HashMap};

use crate::base::error::{Code, Result};
use crate::base::names::{PackId, SnapshotId};
use crate::engine::archive::Archive;
use crate::engine::archive::check_up::Depth;
use crate::engine::backup::cache::create_folder;
use crate::engine::repair::report::Lack;
use crate::engine::repair::{Repair, geogram};
use crate::model::layout::Layout;
use crate::model::mending::{Findings, Mode};
use crate::model::provider::{Listed, Manifests, Object};

/// The file in which a check of all packs notes how far it has come.
const BOOKMARK_FILE: &str = "checked";

/// What the first half of a repair has found.
#[derive(Default)]
pub(crate) struct Checked {
    pub(super) findings: Findings,
    /// Whether the provider checks its own store. The first release does not.
    pub(super) provider_mends: bool,
    /// Whether some manifest does not open.
    pub(super) has_lost_manifests: bool,
    /// What each damaged format 1 snapshot lacks, by [`Listed::version`].
    pub(super) geogram_lacks: HashMap<(SnapshotId, u64, u32), Vec<Lack>>,
}

impl Checked {
    pub(super) fn is_sound(&self) -> bool {
        self.findings.damaged_packs.is_empty()
            && self.findings.broken_snapshots.is_empty()
            && self.findings.vanished_snapshots.is_empty()
            && !self.has_lost_manifests
            && self.geogram_lacks.is_empty()
    }
}

impl Repair<'_> {
    /// A fresh view of the provider, which has nothing cached.
    pub(super) fn archive(&self) -> Archive {
        let provider = self.provider.clone();
        let mut archive = Archive::over(provider, self.identity.clone(), self.monitor.clone());
        archive.record.acknowledged.clone_from(&self.acknowledged);
        archive
    }

    /// Mends what needs no key, and finds what is damaged beyond that.
    pub(crate) fn check(&self) -> Result<Checked> {
        let archive = self.archive();
        let mode = if self.options.dry_run {
            Mode::Look
        } else {
            Mode::Mend
        };
        let findings = self.check_store(&archive, mode)?;
        let mut checked = Checked {
            provider_mends: findings.is_some(),
            findings: findings.unwrap_or_default(),
            ..Checked::default()
        };
        let list = archive.published(Manifests::All)?;
        for listed in &list {
            self.check_snapshot(&archive, listed, &mut checked)?;
        }
        if !checked.provider_mends {
            checked.findings.damaged_packs = self.read_packs_back(&archive, &list)?;
        }
        self.check_packs_are_permitted(&checked.findings.damaged_packs)?;
        let findings = &mut checked.findings;
        findings
            .vanished_snapshots
            .extend(archive.rolled_back(&list)?);
        archive.note_statuses_set_right(&list, mode, findings);
        Ok(checked)
    }

    fn check_store(&self, archive: &Archive, mode: Mode) -> Result<Option<Findings>> {
        if self.options.known_damage_only {
            return archive.check_up(Depth::Records, mode);
        }
        let path = self.notes_dir.join(BOOKMARK_FILE);
        let mut bookmark = None;
        if mode == Mode::Mend && create_folder(&self.notes_dir).is_ok() {
            bookmark = Some(&*path);
        }
        archive.check_up(Depth::AllPacks { bookmark }, mode)
    }

    fn check_snapshot(
        &self,
        archive: &Archive,
        listed: &Listed,
        checked: &mut Checked,
    ) -> Result<()> {
        match archive.open(listed) {
            Ok(snapshot) if listed.layout() == Layout::Geogram => {
                let lacks = geogram::lost_files(self, &snapshot)?;
                if !lacks.is_empty() {
                    checked.geogram_lacks.insert(listed.version(), lacks);
                }
            }
            Ok(_) => {}
            Err(error) if error.is_damage() => {
                self.check_is_real_loss(&error)?;
                checked.has_lost_manifests = true;
            }
            Err(error) if error.code() == Code::UnsupportedVersion => tracing::warn!("{error}"),
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn check_packs_are_permitted(&self, damaged: &BTreeSet<PackId>) -> Result<()> {
        if !self.options.accept_loss {
            return Ok(());
        }
        for name in damaged {
            if let Err(error) = self.provider.read(&Object::Pack(*name), 0..1) {
                self.check_is_real_loss(&error)?;
            }
        }
        Ok(())
    }

    /// Finds the damaged packs of a provider that does not check itself, by downloading them all.
    fn read_packs_back(&self, archive: &Archive, list: &[Listed]) -> Result<BTreeSet<PackId>> {
        tracing::info!(
            "this provider's lookback is too old to keep parity or to check its own store, so all \
             of it is downloaded"
        );
        let mut packed = list.to_vec();
        packed.retain(|listed| listed.layout() == Layout::Packed);
        archive.read_back(&packed, 1.0)?;
        if !self.options.dry_run {
            archive.report_damaged_packs();
        }
        Ok(archive.pages.damaged_packs().into_iter().collect())
    }
}
