//! Disks that are used in turn: which of them stand in for each other, and which are at hand.

use std::path::{Path, PathBuf};

use crate::base::error::{Code, Result};
use crate::base::names::Callsign;
use crate::base::text;
use crate::client::data_dir::DataDir;
use crate::client::disk_record::DISK;
use crate::client::locator::{Locator, Occupant};
use crate::client::provider_list::ProviderList;
use crate::client::providers::{ProviderConfig, ProviderId};
use crate::client::settings::SettingsFile;
use crate::client::target::Target;
use crate::model::local::mounts::resolve;

/// Whether a backup at `other` makes up for `disk` being away.
///
/// It does if both are disks, and `other` was not plugged in when `disk` was last written to. Where
/// that is unknown, it does if they have been at one path. Two disks that are always plugged in are two
/// copies, and each is missed. A folder on this machine's own disk makes up for no other disk.
pub(super) fn stands_in(dir: &DataDir, other: &ProviderConfig, disk: &ProviderConfig) -> bool {
    if !disk.is_disk(dir) || !other.is_disk(dir) {
        return false;
    }
    if disk.provider_callsign == other.provider_callsign {
        return false;
    }
    if other.disk.is_built_in && !disk.disk.is_built_in && disk.disk.present_with.is_some() {
        return false;
    }
    if let Some(were_together) = disk.disk.was_present_with(&other.provider_callsign) {
        return !were_together;
    }
    let has_been_at = |folder: &PathBuf| other.folders().any(|it| it == folder);
    disk.folders().any(has_been_at)
}

/// Where a provider is just now, as far as that can be told without a network.
pub(super) enum Whereabouts {
    /// It is a disk that is plugged in, in this folder.
    At(PathBuf),
    /// It is a disk, and another with our backups, which is no provider yet, is in its folder. The
    /// first release took disks that share a path for one.
    Replaced(PathBuf),
    /// It is a disk that is not plugged in.
    Absent,
    /// It is on a network or in the data dir.
    NotLookedFor,
}

impl Whereabouts {
    pub(super) fn of(locator: &Locator, provider: &ProviderConfig) -> Self {
        let Some(disk) = locator.disk(&provider.provider_callsign) else {
            return Self::NotLookedFor;
        };
        // Only a look can tell which of the disks that share a path is there.
        if locator.may_hang(disk) && !locator.shares_path(disk) {
            return Self::NotLookedFor;
        }
        if let Some(folder) = locator.locate(disk) {
            return Self::At(folder);
        }
        let folder = resolve(&disk.folder);
        if is_newcomer(locator, &folder) {
            Self::Replaced(folder)
        } else {
            Self::Absent
        }
    }
}

/// Whether `folder` holds an unknown store that takes our backups.
fn is_newcomer(locator: &Locator, folder: &Path) -> bool {
    if !matches!(locator.occupant(folder), Occupant::Unknown) || locator.is_forgotten(folder) {
        return false;
    }
    let account = locator.account_in(folder);
    account.is_some_and(|account| account.check_active().is_ok())
}

/// The targets for `providers`, less each absent disk for which another is plugged in, if
/// `may_be_left_out` allows that.
pub(super) fn targets_at_hand(
    dir: &DataDir,
    providers: &[ProviderConfig],
    may_be_left_out: impl Fn(&ProviderConfig) -> bool,
) -> Result<Vec<Target>> {
    let locator = ProviderList::new(dir).locator()?;
    let found: Vec<(&ProviderConfig, Whereabouts)> = providers
        .iter()
        .map(|provider| (provider, Whereabouts::of(&locator, provider)))
        .collect();
    let has_stand_in = |disk: &ProviderConfig| {
        found.iter().any(|(other, whereabouts)| match whereabouts {
            Whereabouts::At(folder) => {
                let is_in_its_place = disk.folder.as_ref() == Some(folder);
                stands_in(dir, other, disk) || (is_in_its_place && disk.disk.present_with.is_none())
            }
            Whereabouts::Replaced(_) => stands_in(dir, other, disk),
            Whereabouts::Absent | Whereabouts::NotLookedFor => false,
        })
    };
    let mut targets = Vec::new();
    // Two providers that are one disk must give one target.
    let mut folders_taken = Vec::new();
    for (provider, whereabouts) in &found {
        let by_name = Target::from(provider.provider_callsign.clone());
        match whereabouts {
            Whereabouts::At(folder) | Whereabouts::Replaced(folder)
                if folders_taken.contains(&folder) => {}
            Whereabouts::At(folder) => {
                folders_taken.push(folder);
                targets.push(by_name);
            }
            Whereabouts::Replaced(_) if provider.is_stopped_by_user() => targets.push(by_name),
            Whereabouts::Replaced(folder) => {
                folders_taken.push(folder);
                targets.push(Target::Folder(folder.clone()));
            }
            Whereabouts::Absent if may_be_left_out(provider) && has_stand_in(provider) => {}
            Whereabouts::Absent | Whereabouts::NotLookedFor => targets.push(by_name),
        }
    }
    Ok(targets)
}

/// The only provider, where disks that take turns count as the one that is plugged in.
pub(super) fn sole_target(dir: &DataDir) -> Result<Target> {
    let providers = ProviderList::new(dir).all()?;
    match &targets_at_hand(dir, &providers, |_| true)?[..] {
        [only] => Ok(only.clone()),
        _ => Code::InvalidInput
            .fail("say which provider with --from; `lookback provider list` shows them"),
    }
}

/// Makes a provider of each newcomer that is in the place of a disk in use.
pub(super) fn add_newcomers(dir: &DataDir) -> Result<()> {
    let locator = ProviderList::new(dir).locator()?;
    for disk in locator.disks() {
        if !locator.may_hang(disk) {
            add_if_newcomer(dir, &resolve(&disk.folder))?;
        }
    }
    Ok(())
}

/// Makes a provider of the store in `folder`, if it is a newcomer at the path of a known disk. It gets
/// that disk's folders and interval. Nothing is written to the store.
pub(super) fn add_if_newcomer(dir: &DataDir, folder: &Path) -> Result<()> {
    let providers = ProviderList::new(dir);
    let locator = providers.locator()?;
    let Some(disk) = locator.last_used_at(folder) else {
        return Ok(());
    };
    let model = providers.named(&disk.callsign)?;
    if folder == dir.path || model.is_stopped_by_user() || !is_newcomer(&locator, folder) {
        return Ok(());
    }
    let id = ProviderId::of_store_in(folder);
    let added = providers.remember(&Callsign(DISK.into()), id, |config| {
        config.all_folders = model.all_folders;
        config.backup_interval_days = model.backup_interval_days;
        config.interval_seconds = model.interval_seconds;
    })?;
    let callsign = &added.provider_callsign;
    share_folders(dir, &disk.callsign, callsign)?;
    tracing::info!(
        "the disk at {} is not {}, and takes turns with it as {callsign}",
        text::escape_path(folder),
        disk.callsign
    );
    Ok(())
}

/// Sends every folder that names `from` to `to` as well.
pub(super) fn share_folders(dir: &DataDir, from: &Callsign, to: &Callsign) -> Result<()> {
    SettingsFile::new(dir).update(|settings| {
        for folder in &mut settings.folders {
            if folder.providers.contains(from) && !folder.providers.contains(to) {
                folder.providers.push(to.clone());
            }
        }
        Ok(())
    })
}

/// The disks that are plugged in, with any newcomers, which are added first.
pub(super) fn look_for_disks(dir: &DataDir) -> Result<Vec<Callsign>> {
    add_newcomers(dir)?;
    let locator = ProviderList::new(dir).locator()?;
    let mut present = Vec::new();
    for disk in locator.disks() {
        if !locator.may_hang(disk) && locator.locate(disk).is_some() {
            present.push(disk.callsign.clone());
        }
    }
    Ok(present)
}
