//! Finds where a known disk is now, and which known disk a folder holds. It writes nothing.
//!
//! A disk is known by the id in its store. Two kinds of store cannot be: one that only the first
//! release has written to, and one that has lost its id. They are known by the last backups
//! that they have signed for.

use std::cmp::Reverse;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use jiff::Timestamp;

use crate::base::error::{Code, Error};
use crate::base::names::Callsign;
use crate::base::text;
use crate::client::data_dir::DataDir;
use crate::client::disk_record::DiskRecord;
use crate::client::jobs::JobRecords;
use crate::client::settings::SettingsFile;
use crate::host::account::Account;
use crate::host::store_id::{IdFile, StoreId};
use crate::model::event::Signed;
use crate::model::local::mounts::disks::MountTable;
use crate::model::local::mounts::resolve;

/// A provider that is a store in a folder, other than the one in the data dir.
pub(super) struct KnownDisk {
    pub callsign: Callsign,
    /// Where it was when it was last written to.
    pub folder: PathBuf,
    pub record: DiskRecord,
    pub last_used: Option<Timestamp>,
}

impl KnownDisk {
    /// Its recorded path, and then the earlier ones.
    fn folders(&self) -> impl Iterator<Item = &PathBuf> {
        [&self.folder]
            .into_iter()
            .chain(&self.record.earlier_folders)
    }
}

/// What a folder turns out to hold.
pub(super) enum Occupant<'a> {
    Known(&'a KnownDisk),
    /// A store with the id of this disk, while the disk itself is at its own path.
    CopyOf(&'a KnownDisk),
    /// A store that has an account for our key, and is none of the known disks.
    Unknown,
    /// No store, or one with nothing of ours.
    Nothing,
}

/// The known disks, and the means to look for them.
pub(super) struct Locator<'a> {
    dir: &'a DataDir,
    /// The most recently used first.
    disks: Vec<KnownDisk>,
    mounts: MountTable,
}

impl<'a> Locator<'a> {
    pub(super) fn new(dir: &'a DataDir, mut disks: Vec<KnownDisk>) -> Self {
        disks.sort_by_key(|disk| Reverse(disk.last_used));
        Self {
            dir,
            disks,
            mounts: MountTable::read(),
        }
    }

    pub(super) fn disks(&self) -> &[KnownDisk] {
        &self.disks
    }

    /// `None` for a provider that is no disk.
    pub(super) fn disk(&self, callsign: &Callsign) -> Option<&KnownDisk> {
        self.disks.iter().find(|disk| disk.callsign == *callsign)
    }

    pub(super) fn with_id(&self, id: &StoreId) -> Option<&KnownDisk> {
        let mut disks = self.disks.iter();
        disks.find(|disk| disk.record.store_id.as_ref() == Some(id))
    }

    /// The most recently used disk whose path is `folder`, or else whose path that once was.
    pub(super) fn last_used_at(&self, folder: &Path) -> Option<&KnownDisk> {
        if let Some(disk) = self.recorded_at(folder).next() {
            return Some(disk);
        }
        let mut disks = self.disks.iter();
        disks.find(|disk| disk.folders().any(|earlier| earlier == folder))
    }

    fn recorded_at(&self, folder: &Path) -> impl Iterator<Item = &KnownDisk> {
        let is_at_folder = move |disk: &&KnownDisk| {
            // Resolving a path touches it, and a provider that hangs must delay no other.
            disk.folder == folder || (!self.may_hang(disk) && resolve(&disk.folder) == folder)
        };
        self.disks.iter().filter(is_at_folder)
    }

    /// Whether looking at the disk's recorded path might wait for a network.
    pub(super) fn may_hang(&self, disk: &KnownDisk) -> bool {
        self.mounts.may_hang(&disk.folder)
    }

    /// Whether another disk has the same recorded path.
    pub(super) fn shares_path(&self, disk: &KnownDisk) -> bool {
        let mut disks = self.disks.iter();
        disks.any(|other| other.callsign != disk.callsign && other.folder == disk.folder)
    }

    /// Whether the disk is plugged in. One on a network is not looked at, and counts as there.
    pub(super) fn is_present(&self, disk: &KnownDisk) -> bool {
        self.may_hang(disk) || self.locate(disk).is_some()
    }

    /// The folder that the disk's store is in now.
    pub(super) fn locate(&self, disk: &KnownDisk) -> Option<PathBuf> {
        let Some(id) = &disk.record.store_id else {
            return self.locate_without_id(disk);
        };
        let id_at_its_path = IdFile::in_store(&disk.folder).read();
        if id_at_its_path.as_ref() == Some(id) {
            return Some(disk.folder.clone());
        }
        if let Some(folder) = self.search(disk, id) {
            return Some(folder);
        }
        // The store may have lost its id.
        let is_anothers = id_at_its_path.is_some_and(|id| self.with_id(&id).is_some());
        if !is_anothers && self.holds_a_last_backup(disk, &disk.folder) {
            return Some(disk.folder.clone());
        }
        None
    }

    /// The first release may have known one disk under two paths, or taken several at one path for
    /// one. So where no store has the disk's last backup, its path decides.
    fn locate_without_id(&self, disk: &KnownDisk) -> Option<PathBuf> {
        if self.holds_a_last_backup(disk, &disk.folder) {
            return Some(disk.folder.clone());
        }
        for other in &self.disks {
            if !self.may_hang(other)
                && self.holds_a_last_backup(disk, &other.folder)
                && self.is_up_to_date(disk, &other.folder)
            {
                return Some(other.folder.clone());
            }
        }
        if disk.folder.join("backups").is_dir() && !self.is_anothers(disk, &disk.folder) {
            return Some(disk.folder.clone());
        }
        None
    }

    /// Whether the store in `folder` shows itself to be a known disk other than `disk`.
    fn is_anothers(&self, disk: &KnownDisk, folder: &Path) -> bool {
        let id = IdFile::in_store(folder).read();
        if id.is_some_and(|id| self.with_id(&id).is_some()) {
            return true;
        }
        let mut others = self.disks.iter().filter(|it| it.callsign != disk.callsign);
        others.any(|other| self.holds_a_last_backup(other, folder))
    }

    /// Looks for the store with `id` wherever else it is likely to be. An older copy has the id too,
    /// so a store that lacks a last backup counts only if the user has named its path.
    fn search(&self, disk: &KnownDisk, id: &StoreId) -> Option<PathBuf> {
        let has_the_id = |folder: &Path| IdFile::in_store(folder).read().as_ref() == Some(id);
        if let Some(folder) = self.dir.named_path(&disk.callsign)
            && has_the_id(&folder)
        {
            return Some(folder);
        }
        let mut places = disk.record.earlier_folders.clone();
        places.extend(self.disks.iter().flat_map(KnownDisk::folders).cloned());
        places.extend(self.mounts.places_for(&disk.folder));
        places.retain(|place| !self.mounts.may_hang(place) && has_the_id(place));
        places.into_iter().find(|it| self.is_up_to_date(disk, it))
    }

    /// What the disk has signed for the last backup of each folder.
    fn last_receipts(&self, disk: &KnownDisk) -> Vec<Signed> {
        let settings = SettingsFile::new(self.dir).read().unwrap_or_default();
        let records = JobRecords::new(self.dir);
        let mut receipts = Vec::new();
        for folder in &settings.folders {
            receipts.extend(records.read(folder.source, &disk.callsign).receipt);
        }
        receipts
    }

    /// Whether the store in `folder` has a snapshot that the disk signed for. No other store has,
    /// unless it is a copy.
    fn holds_a_last_backup(&self, disk: &KnownDisk, folder: &Path) -> bool {
        let Some(account) = self.account_in(folder) else {
            return false;
        };
        self.last_receipts(disk).iter().any(|it| account.holds(it))
    }

    /// Whether the store in `folder` has the disk's last backup of every folder.
    fn is_up_to_date(&self, disk: &KnownDisk, folder: &Path) -> bool {
        let Some(account) = self.account_in(folder) else {
            return false;
        };
        let is_there = |receipt| account.holds(receipt) || account.has_rewritten(receipt);
        self.last_receipts(disk).iter().all(is_there)
    }

    /// Whether the user has told this device to forget the store in `folder`.
    pub(super) fn is_forgotten(&self, folder: &Path) -> bool {
        let settings = SettingsFile::new(self.dir).read().unwrap_or_default();
        let id = IdFile::in_store(folder).read();
        id.is_some_and(|id| settings.forgotten_stores.contains(&id))
    }

    /// Our account in the store in `folder`, if there is one.
    pub(super) fn account_in(&self, folder: &Path) -> Option<Account> {
        let host = Arc::new(self.dir.host_in(folder));
        host.account(self.dir.identity.npub()).ok()
    }

    /// What is in `folder`, which must be a resolved path.
    pub(super) fn occupant(&self, folder: &Path) -> Occupant<'_> {
        if let Some(id) = IdFile::in_store(folder).read()
            && let Some(disk) = self.with_id(&id)
        {
            let is_at_its_path = IdFile::in_store(&disk.folder).read().as_ref() == Some(&id);
            if is_at_its_path && !is_same_store(&disk.folder, folder) {
                return Occupant::CopyOf(disk);
            }
            return Occupant::Known(disk);
        }
        if self.account_in(folder).is_none() {
            return Occupant::Nothing;
        }
        let is_there = |disk: &&KnownDisk| {
            let found = self.locate(disk);
            found.is_some_and(|found| is_same_store(&found, folder))
        };
        let lacks_id = |disk: &&KnownDisk| disk.record.store_id.is_none() && !self.may_hang(disk);
        let without_id = self.disks.iter().filter(lacks_id);
        match self.recorded_at(folder).chain(without_id).find(is_there) {
            Some(disk) => Occupant::Known(disk),
            None => Occupant::Unknown,
        }
    }

    /// Says that the disk is nowhere to be found, and what is in its place.
    pub(super) fn missing_error(&self, disk: &KnownDisk) -> Error {
        let callsign = &disk.callsign;
        let shown = text::escape_path(&disk.folder);
        let message = match self.occupant(&resolve(&disk.folder)) {
            Occupant::Known(other) if other.callsign != *callsign => format!(
                "{callsign} is not plugged in; the disk at {shown} is {}",
                other.callsign
            ),
            Occupant::Unknown | Occupant::CopyOf(_) => format!(
                "{callsign} is not plugged in; {shown} holds another store, which you can name by \
                 that path"
            ),
            Occupant::Known(_) | Occupant::Nothing => format!(
                "the backups of {callsign} are not in {shown}; is its disk plugged in? If it is \
                 elsewhere, name it by its new path. `lookback provider add {shown}` starts a new \
                 store in that place"
            ),
        };
        Error::new(Code::TargetMissing, message)
    }
}

/// Whether two paths lead to one store, as through a link or a second mount.
pub(super) fn is_same_store(one: &Path, other: &Path) -> bool {
    match (
        one.join("backups").metadata(),
        other.join("backups").metadata(),
    ) {
        (Ok(one), Ok(other)) => one.dev() == other.dev() && one.ino() == other.ino(),
        _ => false,
    }
}

/// Whether both paths exist, and lie on one file system.
pub(super) fn is_same_file_system(one: &Path, other: &Path) -> bool {
    match (one.metadata(), other.metadata()) {
        (Ok(one), Ok(other)) => one.dev() == other.dev(),
        _ => false,
    }
}
