//! What this device knows of one provider.

use std::path::{Path, PathBuf};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::base::clock::lenient_time;
use crate::base::json_file::Unknown;
use crate::base::names::{Callsign, SourceTag};
use crate::base::text;
use crate::client::data_dir::DataDir;
use crate::client::disk_record::DiskRecord;
use crate::client::settings::FolderConfig;
use crate::client::target::Target;
use crate::engine::repair::RepairOptions;
use crate::engine::repair::report::Repaired;
use crate::host::relationship::ClientRef;
use crate::host::store_id::{IdFile, StoreId};
use crate::keys::identity::Npub;
use crate::model::keep::Keep;
use crate::model::keeping::Policies;
use crate::model::mending::StoreDamage;
use crate::model::protocol::Grant;
use crate::model::standing::{Party, Standing};

const DAY_SECONDS: u64 = 86_400;
/// A century, so that adding an interval to a time cannot overflow.
const MAX_INTERVAL_SECONDS: u64 = 100 * 365 * DAY_SECONDS;

/// The least time between two repairs by an agent, so that a dying disk is not read without pause.
const REPAIR_PAUSE_SECONDS: u64 = 3600;

/// When something was done about a provider's damage.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Response {
    pub at: Timestamp,
    /// The [`StoreDamage::found_at`] of that time, by which later damage is known to be new.
    pub found_at: Option<Timestamp>,
}

/// What a device has done about a provider's damage.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct RepairRecord {
    /// The last repair.
    pub tried: Option<Response>,
    /// The last time that the user accepted a loss which could not be rewritten away.
    pub accepted: Option<Response>,
    /// The last check or repair left damage behind. The provider may not know of it: it cannot open a
    /// manifest, may be unable to write, or may be too old to keep a record.
    pub left_damage: bool,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// What this device knows of one provider: how to reach it, what it allows, and how things stand.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ProviderConfig {
    /// The provider's key, pinned at first contact. A store in a folder has none.
    pub provider_npub: Option<Npub>,
    /// Its name on this device, which no other provider here has.
    #[serde(default = "unnamed")]
    pub provider_callsign: Callsign,
    /// Days between scheduled backups. 0 counts as 1.
    #[serde(default = "default_interval_days")]
    pub backup_interval_days: u32,
    /// Seconds between scheduled backups. It overrules `backup_interval_days`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub interval_seconds: Option<u64>,
    /// How the relationship stands, as far as this device knows.
    #[serde(default)]
    pub status: Standing,
    /// The quota that the provider has granted, if it has set one.
    pub max_storage_bytes: Option<u64>,
    /// How many snapshots the provider keeps, if it has set a limit.
    pub max_snapshots: Option<u32>,
    /// The space used there, as the provider last reported it, plus what was uploaded since.
    #[serde(default)]
    pub current_storage_bytes: u64,
    /// When a backup of any folder to this provider last succeeded.
    #[serde(default, deserialize_with = "lenient_time")]
    pub last_successful_backup: Option<Timestamp>,
    /// One interval after the last successful backup.
    #[serde(default, deserialize_with = "lenient_time")]
    pub next_scheduled_backup: Option<Timestamp>,
    /// When the provider was added on this device.
    #[serde(default, deserialize_with = "lenient_time")]
    pub created_at: Option<Timestamp>,
    /// Its own address. With neither this nor `folder`, it is looked for on the LAN and at the
    /// stations.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
    /// Where the store is, if it is in a folder on this machine. A disk may have moved since it was
    /// last written to, and several may share one path.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub folder: Option<PathBuf>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) disk: DiskRecord,
    /// Whether every folder goes here, or only those that name it.
    #[serde(default = "default_all_folders")]
    pub all_folders: bool,
    /// The sides that have paused the relationship. The client is also listed if it has ended it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub paused_by: Vec<Party>,
    /// A change of ours that the provider has not heard of yet, because it was offline.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unsent_status: Option<Standing>,
    /// Whether the provider keeps this key from deleting or rewriting its snapshots.
    #[serde(default)]
    pub append_only: bool,
    /// The policies that the provider last said are in force. One of the first release has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) policies: Option<Policies>,
    /// The policy to ask for before the first backup, should the relationship turn out to be new.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) first_keep: Option<Keep>,
    /// What the provider last said of damage to this key's data.
    #[serde(default, skip_serializing_if = "is_default")]
    pub damage: StoreDamage,
    /// What this device has done about that damage.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) repairs: RepairRecord,
    #[serde(flatten)]
    unknown: Unknown,
}

fn unnamed() -> Callsign {
    Callsign(String::new())
}

fn default_interval_days() -> u32 {
    1
}

fn default_all_folders() -> bool {
    true
}

impl ProviderConfig {
    pub(super) fn new(callsign: Callsign, id: ProviderId, now: Timestamp) -> Self {
        let mut disk = DiskRecord::default();
        disk.store_id = id.store;
        Self {
            provider_npub: id.npub,
            provider_callsign: callsign,
            backup_interval_days: default_interval_days(),
            interval_seconds: None,
            status: Standing::Pending,
            max_storage_bytes: None,
            max_snapshots: None,
            current_storage_bytes: 0,
            last_successful_backup: None,
            next_scheduled_backup: None,
            created_at: Some(now),
            url: None,
            folder: id.folder,
            disk,
            all_folders: false,
            paused_by: Vec::new(),
            unsent_status: None,
            append_only: false,
            policies: None,
            first_keep: id.npub.and(Some(Keep::STANDARD)),
            damage: StoreDamage::default(),
            repairs: RepairRecord::default(),
            unknown: Unknown::new(),
        }
    }

    /// Seconds between two backups of `folder` to this provider.
    pub fn interval_for(&self, folder: &FolderConfig) -> u64 {
        let seconds = folder.interval_seconds.unwrap_or(self.interval());
        seconds.clamp(1, MAX_INTERVAL_SECONDS)
    }

    /// Seconds between two backups of a folder that has no interval of its own.
    pub(super) fn interval(&self) -> u64 {
        let days = u64::from(self.backup_interval_days.max(1));
        self.interval_seconds.unwrap_or(days * DAY_SECONDS)
    }

    /// Whether it is a store in a folder other than the data dir.
    pub(super) fn is_disk(&self, dir: &DataDir) -> bool {
        self.folder.as_ref().is_some_and(|it| *it != dir.path)
    }

    /// Every path that its store is remembered at.
    pub(super) fn folders(&self) -> impl Iterator<Item = &PathBuf> {
        self.folder.iter().chain(&self.disk.earlier_folders)
    }

    /// The policy under which it keeps `source`, or with none all folders that have no policy of their
    /// own. Before the first backup, it is the one that will be asked for.
    pub fn keep_for(&self, source: Option<SourceTag>) -> Option<Keep> {
        match &self.policies {
            Some(policies) => policies.of(source).or(self.first_keep),
            None => None,
        }
    }

    /// The limit on the count that binds there beside [`keep_for`](Self::keep_for), if any.
    pub fn count_for(&self, source: Option<SourceTag>) -> Option<u32> {
        match self.keep_for(source) {
            Some(_) => self.count_under_policy(),
            None => self.max_snapshots,
        }
    }

    /// The limit on the count that binds even a folder with a policy, if any.
    pub fn count_under_policy(&self) -> Option<u32> {
        let is_default = self.policies.as_ref().is_some_and(|it| it.count_is_default);
        if is_default {
            return None;
        }
        self.max_snapshots
    }

    /// Whether it is known to take policies and holds, which a provider of the first release does not.
    pub fn takes_policies(&self) -> bool {
        self.policies.is_some()
    }

    /// Whether `folder` is backed up here.
    pub fn takes(&self, folder: &FolderConfig) -> bool {
        let is_assigned = self.all_folders || folder.providers.contains(&self.provider_callsign);
        is_assigned && !self.was_removed()
    }

    /// Whether the user has paused or ended it. Then no backup is tried, and none is missed.
    pub fn is_stopped_by_user(&self) -> bool {
        self.paused_by.contains(&Party::Client) || self.was_removed()
    }

    /// Whether it was the user, and not the provider, who ended the relationship.
    fn was_removed(&self) -> bool {
        self.status == Standing::Terminated && self.paused_by.contains(&Party::Client)
    }

    /// Its address or folder, to show to people.
    pub fn place(&self) -> String {
        match (&self.url, &self.folder) {
            (Some(url), _) => url.clone(),
            (None, Some(folder)) => text::escape_path(folder),
            (None, None) => "LAN or station".into(),
        }
    }

    /// Takes over what the provider says of the relationship.
    pub(super) fn adopt(&mut self, grant: &Grant) {
        let was_removed = self.was_removed();
        self.status = match grant.status {
            Some(status) => status,
            None if grant.accepted => Standing::Active,
            None => Standing::Declined,
        };
        // `paused_by` is the only record that it was the user who ended it.
        let stays_removed = was_removed && self.status == Standing::Terminated;
        if !stays_removed {
            self.paused_by.clone_from(&grant.paused_by);
        }
        self.max_storage_bytes = grant.max_storage_bytes;
        self.max_snapshots = grant.max_snapshots;
        self.current_storage_bytes = grant.current_storage_bytes;
        self.append_only = grant.append_only;
        self.policies.clone_from(&grant.policies);
        self.damage = grant.damage.clone().unwrap_or_default();
    }

    /// Whether the provider has damage on record, and the user has not accepted that.
    fn has_recorded_damage(&self) -> bool {
        let is_accepted = self
            .repairs
            .accepted
            .as_ref()
            .is_some_and(|accepted| accepted.found_at == self.damage.found_at);
        self.damage.is_open() && !is_accepted
    }

    /// In words, the damage there that calls for a repair, if there is any.
    pub fn open_damage(&self) -> Option<String> {
        if self.has_recorded_damage() {
            return Some(text::damage(self.damage.packs, self.damage.snapshots));
        }
        let words = "damage that the last check found";
        self.repairs.left_damage.then(|| words.to_owned())
    }

    /// The repair that an agent should run there now, if any. New damage gets a check of the whole
    /// store. After that the same damage is tried daily, since another provider or the folder may
    /// have what is lost by then.
    pub fn due_repair(&self, now: Timestamp) -> Option<RepairOptions> {
        self.open_damage()?;
        let mut options = RepairOptions::default();
        let Some(tried) = &self.repairs.tried else {
            return Some(options);
        };
        options.known_damage_only = tried.found_at == self.damage.found_at;
        let pause_seconds = if !self.has_recorded_damage() {
            // Looking again may mean downloading all that is there.
            7 * DAY_SECONDS
        } else if options.known_damage_only {
            DAY_SECONDS
        } else {
            REPAIR_PAUSE_SECONDS
        };
        let seconds_since = now.as_second().abs_diff(tried.at.as_second());
        (seconds_since >= pause_seconds).then_some(options)
    }

    fn response(&self, now: Timestamp) -> Option<Response> {
        Some(Response {
            at: now,
            found_at: self.damage.found_at,
        })
    }

    /// Notes a repair, which has no outcome if it failed.
    pub(super) fn note_repair(
        &mut self,
        outcome: Option<&Repaired>,
        options: &RepairOptions,
        now: Timestamp,
    ) {
        self.repairs.tried = self.response(now);
        let Some(repaired) = outcome else {
            return;
        };
        self.repairs.left_damage = !repaired.whole && !self.damage.is_open();
        // Under append-only the damage stays, and must not call for the user for ever.
        if options.accept_loss && repaired.append_only {
            self.repairs.accepted = self.response(now);
            self.repairs.left_damage = false;
        }
    }

    /// Notes that the user pauses, resumes or ends it, and that the provider has yet to be told.
    /// Resuming does not lift a pause of the provider's.
    pub(super) fn note_own_change(&mut self, to: Standing) {
        self.paused_by.retain(|party| *party != Party::Client);
        if to != Standing::Active {
            self.paused_by.push(Party::Client);
        }
        self.status = if to == Standing::Active && !self.paused_by.is_empty() {
            Standing::Paused
        } else {
            to
        };
        self.unsent_status = Some(to);
    }

    pub(super) fn has_id(&self, id: &ProviderId) -> bool {
        if id.store.is_some() || self.disk.store_id.is_some() {
            return self.disk.store_id == id.store;
        }
        self.provider_npub == id.npub && self.folder == id.folder
    }

    /// Whether `word` is, to the letter, its callsign or that of a provider which it has taken over.
    pub(super) fn answers_to(&self, word: &str) -> bool {
        let mut former = self.disk.former_callsigns.iter();
        self.provider_callsign.0 == word || former.any(|callsign| callsign.0 == word)
    }

    pub(super) fn is_meant_by(&self, target: &Target) -> bool {
        match target {
            Target::Url(url) => self.url.as_ref() == Some(url),
            Target::Folder(folder) => self.folder.as_ref() == Some(folder),
            Target::Named(ClientRef::Key(npub)) => self.provider_npub == Some(*npub),
            Target::Named(ClientRef::Callsign(callsign)) => self.provider_callsign == *callsign,
            Target::File(_) | Target::Document(..) => false,
        }
    }
}

/// What tells one provider from another, whatever they are called: the key of one on the network,
/// or the id of a store on this machine. A store with no id goes by its folder.
#[derive(Clone)]
pub(super) struct ProviderId {
    pub npub: Option<Npub>,
    pub folder: Option<PathBuf>,
    pub store: Option<StoreId>,
}

impl ProviderId {
    pub(super) fn of_key(npub: Npub) -> Self {
        Self {
            npub: Some(npub),
            folder: None,
            store: None,
        }
    }

    pub(super) fn of_folder(folder: &Path) -> Self {
        Self {
            npub: None,
            folder: Some(folder.to_owned()),
            store: None,
        }
    }

    /// That of the store which is in `folder` now.
    pub(super) fn of_store_in(folder: &Path) -> Self {
        Self {
            store: IdFile::in_store(folder).read(),
            ..Self::of_folder(folder)
        }
    }
}
