//! The client's side of a data dir: which folders go to which providers, and how to reach them.
//!
//! [`Client`] is only a front. The work is done in the modules below, none of which knows it:
//!
//! - What is on this machine: `data_dir`, `cache_dir`, `settings`, `providers`, `provider_list`,
//!   `sources` and `jobs`.
//! - Reaching a provider: `target`, `typed_target`, `connector`, `route` and `discover`.
//! - Telling disks apart: `disk_record`, `locator`, `disk_claim` and `turns`.
//! - The relationship with a provider: `enrol`, `relationships` and `notices`.
//! - Making backups: `assignments`, `folders`, `selection`, `presence`, `hooks`, `overlap`, `run`,
//!   `steward` and `backup`.
//! - What is kept of them: `keeping`.
//! - Reading, checking and erasing them: `archives`, `exports`, `drill`, `repair` and `forget`.
//! - Starting again on a new machine: `escrow`, `relay`, `hints` and `recover`.

mod archives;
mod assignments;
pub(crate) mod backup;
mod cache_dir;
mod connector;
mod data_dir;
pub(crate) mod discover;
mod disk_claim;
mod disk_record;
mod drill;
mod enrol;
pub(crate) mod escrow;
mod exports;
mod folders;
mod forget;
pub(crate) mod hints;
pub(crate) mod hooks;
pub(crate) mod jobs;
pub(crate) mod keeping;
mod locator;
mod notices;
mod overlap;
mod presence;
pub(crate) mod provider_list;
pub(crate) mod providers;
mod recover;
mod relationships;
pub(crate) mod relay;
mod repair;
mod route;
pub(crate) mod run;
mod selection;
pub(crate) mod settings;
mod sources;
mod steward;
pub(crate) mod summaries;
pub(crate) mod target;
mod turns;
mod typed_target;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::base::clock::Clock;
use crate::base::durable::Lock;
use crate::base::error::{Error, Result};
use crate::base::monitor::Monitor;
use crate::base::names::{Callsign, SnapshotId, SourceTag};
use crate::client::archives::ArchiveOpener;
use crate::client::backup::Attempt;
use crate::client::cache_dir::CacheDir;
use crate::client::connector::Connector;
use crate::client::data_dir::DataDir;
use crate::client::discover::Discovery;
use crate::client::escrow::copies::Report;
use crate::client::escrow::envelope::Unlock;
use crate::client::hints::Hints;
use crate::client::jobs::{JobRecords, JobState};
use crate::client::keeping::KeepChange;
use crate::client::provider_list::ProviderList;
use crate::client::providers::ProviderConfig;
use crate::client::relationships::Relationships;
use crate::client::relay::Relay;
use crate::client::run::{FolderRun, Starter};
use crate::client::settings::{ClientSettings, FolderConfig, SettingsFile};
use crate::client::target::{Reading, Target};
use crate::engine::archive::Archive;
use crate::engine::archive::verify::Verified;
use crate::engine::backup::{BackupOptions, Summary};
use crate::engine::forget::Forgotten;
use crate::engine::repair::RepairOptions;
use crate::engine::repair::report::Repaired;
use crate::format::backup1::document::Document;
use crate::format::backup1::keys::{Foreign, Recipient};
use crate::format::snapshot::{Node, Snapshot};
use crate::host::relationship::Terms;
use crate::keys::identity::Identity;
use crate::model::about::About;
use crate::model::event::Signed;
use crate::model::keeping::Kept;
use crate::model::protocol::Message;
use crate::model::standing::Standing;
use crate::net::tunnel::socket::Station;

/// One device that backs its folders up and reads them back, with one key and one data dir.
///
/// The data dir holds the settings, the list of providers, and a record of each *job*, which is one
/// folder's backups to one provider. A `Client` keeps none of that in memory: each call reads what
/// it needs, and makes its changes under a file lock. So it is cheap to clone, and any number of
/// threads and processes may use one data dir at the same time.
///
/// Start with [`back_up`](Self::back_up) to make a snapshot, and [`archive`](Self::archive) to read
/// one. The [crate's documentation](crate) has an example. Calls block until they are done; a long
/// one reports its progress to a [`Monitor`], through which it can also be cancelled.
#[derive(Clone)]
pub struct Client {
    dir: Arc<DataDir>,
    cache: CacheDir,
    connector: Connector,
    foreign: Foreign,
}

impl Client {
    /// Makes a client that acts as `identity`. Neither folder is created until it is needed, and
    /// all that is under `cache_dir` may be deleted at any time.
    pub fn new(data_dir: &Path, cache_dir: &Path, identity: Identity, clock: Clock) -> Self {
        let dir = Arc::new(DataDir::new(data_dir, identity, clock));
        Self {
            connector: Connector::new(dir.clone()),
            dir,
            cache: CacheDir::new(cache_dir),
            foreign: Foreign::default(),
        }
    }

    /// Sets whether providers are looked for on the LAN. By default they are not.
    pub fn with_lan(mut self, lan: bool) -> Self {
        self.connector.lan = lan;
        self
    }

    /// Sets whose backup@1 documents are read, and with which key, if not our own.
    pub fn with_foreign(self, foreign: Foreign) -> Self {
        Self { foreign, ..self }
    }

    /// The key that encrypts this client's backups and signs its requests.
    pub fn identity(&self) -> &Identity {
        &self.dir.identity
    }

    /// The clock that dates this client's snapshots and records.
    pub fn clock(&self) -> &Clock {
        &self.dir.clock
    }

    /// The data dir, as an absolute path with symbolic links resolved.
    pub fn data_dir(&self) -> &Path {
        &self.dir.path
    }

    /// The data dir, the cache and every store on this machine, with that of `also` if it is a
    /// folder. They are never backed up, restored into or mounted on.
    pub fn own_folders(&self, also: Option<&Target>) -> Result<Vec<PathBuf>> {
        // A store whose place is unknown must not be restored into.
        self.providers()?;
        selection::own_folders(&self.dir, &self.cache, also)
    }

    /// Deletes the caches, which hold names and ciphertext. The next backup reads every file again,
    /// and still sends only what has changed.
    pub fn clear_caches(&self) -> Result<()> {
        self.cache.clear()
    }

    // Settings.

    /// Reads the settings. A data dir that has none gives the defaults.
    pub fn settings(&self) -> Result<ClientSettings> {
        SettingsFile::new(&self.dir).read()
    }

    /// Changes the settings, and gives what `change` returns. Nothing is saved if it fails, or
    /// leaves an exclude pattern that is not valid.
    ///
    /// The data dir is locked meanwhile, so `change` must not make other changes to it.
    pub fn update_settings<T>(
        &self,
        change: impl FnOnce(&mut ClientSettings) -> Result<T>,
    ) -> Result<T> {
        SettingsFile::new(&self.dir).update(change)
    }

    /// Changes a folder's entry in the settings, adding one if there is none.
    pub fn update_folder(
        &self,
        path: &Path,
        change: impl FnOnce(&mut FolderConfig),
    ) -> Result<FolderConfig> {
        SettingsFile::new(&self.dir).update_folder(path, change)
    }

    /// Carries the backups of the folder at `old` over to `new`, as that is mounted now. The two may
    /// be the same path, for a folder that has moved to another disk.
    pub fn move_folder(&self, old: &Path, new: &Path) -> Result<FolderConfig> {
        folders::move_folder(&self.dir, old, new)
    }

    /// Makes `path` the folder of the source called `name`, wherever that lay before. It is for a
    /// path that changes with each backup. Others who use that name wait until the lock is dropped.
    pub fn name_folder(&self, path: &Path, name: &str) -> Result<Lock> {
        folders::name_folder(&self.dir, path, name)
    }

    /// From now on providers are looked for at these stations too, before the others.
    pub fn add_stations(&self, stations: &[Station]) -> Result<()> {
        SettingsFile::new(&self.dir).add_stations(stations)
    }

    /// Fails if the settings' file is not there. [`settings`](Self::settings) then gives the defaults.
    #[doc(hidden)]
    pub fn require_settings_file(&self) -> Result<()> {
        SettingsFile::new(&self.dir).require_file()
    }

    /// Whether a backup has ever been tried from this data dir.
    #[doc(hidden)]
    pub fn has_job_records(&self) -> bool {
        JobRecords::new(&self.dir).any_exist()
    }

    /// Notes that a copy of the key exists somewhere else.
    pub fn mark_key_saved(&self) -> Result<()> {
        SettingsFile::new(&self.dir).mark_key_saved()
    }

    // Targets.

    /// Reads what a person has typed as a target: an address, a key, a callsign or a path. A word
    /// is a callsign if it is a known one or looks like one; else it is a path.
    pub fn target(&self, typed: &Path) -> Result<Target> {
        typed_target::parse(ProviderList::new(&self.dir), typed)
    }

    /// The store in the data dir, which serves when no other is given.
    pub fn local_target(&self) -> Target {
        assignments::local_target(&self.dir)
    }

    /// The provider that a command which changes something means when it names none. It fails
    /// unless there is just one. Disks that take turns count as the one that is plugged in.
    pub fn sole_target(&self) -> Result<Target> {
        turns::sole_target(&self.dir)
    }

    /// Where a folder goes when no target is named: to its own providers, else to all, else to the
    /// store in the data dir. Those that the user has stopped are left out, unless all of them are.
    /// So is an absent disk, if one that takes turns with it is plugged in.
    pub fn default_targets(&self, folder: &Path) -> Result<Vec<Target>> {
        assignments::default_targets(&self.dir, folder)
    }

    // Providers.

    /// Every provider that this device knows, as last recorded. None of them is contacted.
    pub fn providers(&self) -> Result<Vec<ProviderConfig>> {
        ProviderList::new(&self.dir).all()
    }

    /// As [`providers`](Self::providers), but one whose config cannot be read is left out.
    pub fn readable_providers(&self) -> Result<Vec<ProviderConfig>> {
        ProviderList::new(&self.dir).readable()
    }

    /// Why the config of a provider is gone or cannot be read, for each such provider. They have no
    /// [`jobs`](Self::jobs) meanwhile.
    pub fn unreadable_providers(&self) -> Result<Vec<Error>> {
        ProviderList::new(&self.dir).unreadable()
    }

    /// The known provider that `target` means, if there is one.
    pub fn find_provider(&self, target: &Target) -> Result<Option<ProviderConfig>> {
        ProviderList::new(&self.dir).find(target)
    }

    /// As [`find_provider`](Self::find_provider), but it fails if there is none.
    pub fn provider(&self, target: &Target) -> Result<ProviderConfig> {
        ProviderList::new(&self.dir).require(target)
    }

    /// Whether a backup at `other` makes up for `disk` being away, since the two are disks that are
    /// used in turn. It goes by the records alone.
    pub fn stands_in_for(&self, other: &ProviderConfig, disk: &ProviderConfig) -> bool {
        turns::stands_in(&self.dir, other, disk)
    }

    /// The providers that are disks and are plugged in. Those on a network file system are left out.
    ///
    /// An unknown disk that has this key's backups, and is in the place of a known one, first becomes
    /// a provider with the same folders.
    pub fn look_for_disks(&self) -> Result<Vec<Callsign>> {
        turns::look_for_disks(&self.dir)
    }

    /// Changes this device's record of a provider. The provider is not told.
    pub fn update_provider(
        &self,
        callsign: &Callsign,
        change: impl FnOnce(&mut ProviderConfig),
    ) -> Result<ProviderConfig> {
        ProviderList::new(&self.dir).update(callsign, change)
    }

    /// Sends the invite, or starts a store in a folder. From now on every folder goes there.
    pub fn add_provider(&self, target: &Target) -> Result<ProviderConfig> {
        Relationships::new(&self.connector).start(target)
    }

    /// Asks a provider how things stand, and tells it of any change that it has missed.
    pub fn refresh_provider(&self, callsign: &Callsign) -> Result<ProviderConfig> {
        Relationships::new(&self.connector).refresh(callsign)
    }

    /// Sets the limits of a store in a folder. A provider on the network sets its own.
    pub fn set_folder_terms(
        &self,
        config: &ProviderConfig,
        terms: &Terms,
    ) -> Result<ProviderConfig> {
        Relationships::new(&self.connector).set_folder_terms(config, terms)
    }

    /// Pauses, resumes or terminates a relationship. The change holds here at once. A provider that
    /// is offline hears of it at the next contact, and until then `unsent_status` is set.
    pub fn change_standing(&self, callsign: &Callsign, to: Standing) -> Result<ProviderConfig> {
        Relationships::new(&self.connector).change_standing(callsign, to)
    }

    /// Ends a relationship. Unless `delete_data` is set, the data stays and the provider stays
    /// known, to restore from.
    pub fn remove_provider(
        &self,
        callsign: &Callsign,
        delete_data: bool,
    ) -> Result<ProviderConfig> {
        if delete_data {
            Relationships::new(&self.connector).end_and_delete(callsign)
        } else {
            Relationships::new(&self.connector).end(callsign)
        }
    }

    /// Forgets a provider, its pinned key and its receipts. The provider is not told.
    pub fn drop_provider(&self, callsign: &Callsign) -> Result<()> {
        ProviderList::new(&self.dir).forget(callsign)
    }

    /// Takes a provider's own word that the relationship has changed, and gives the reply to send.
    /// It gives `None` if `message` is not such a notice from one of this device's providers.
    ///
    /// `spend` is called before anything is changed, and should refuse an event that it has seen
    /// before.
    pub fn hear(
        &self,
        message: &Message,
        spend: impl FnOnce(&Signed) -> Result<()>,
    ) -> Result<Option<Message>> {
        notices::hear(&self.dir, message, spend)
    }

    /// Prepares a search for this key's backups by listing whom to ask: the known providers, the
    /// LAN, and the devices at each station.
    pub fn discovery(&self) -> Result<Discovery> {
        Discovery::prepare(&self.connector)
    }

    // Making backups.

    /// Notes that `folder` goes to `target`, inviting that provider or starting that store if it is
    /// new.
    pub fn assign(&self, folder: &Path, target: &Target) -> Result<(FolderConfig, ProviderConfig)> {
        assignments::assign(&self.connector, folder, target)
    }

    /// Every folder, paired with each provider that takes it.
    pub fn jobs(&self) -> Result<Vec<(FolderConfig, ProviderConfig)>> {
        assignments::all(&self.dir)
    }

    /// How the backups of a folder to a provider have gone. A record that is missing or cannot be
    /// read counts as an empty one, and in the second case says so.
    pub fn job_state(&self, source: SourceTag, provider: &Callsign) -> JobState {
        JobRecords::new(&self.dir).read(source, provider)
    }

    /// Whether some process is backing this folder up to this provider now.
    pub fn is_running(&self, source: SourceTag, provider: &Callsign) -> bool {
        JobRecords::new(&self.dir).is_running(source, provider)
    }

    /// Fails if a backup would find the folder missing, unmounted or unreadable. No command is run.
    pub fn check_folder(&self, folder: &FolderConfig) -> Result<()> {
        folders::check(&self.dir, folder)
    }

    /// Every folder that a backup of `folder` would enter.
    pub fn subfolders(
        &self,
        folder: &FolderConfig,
    ) -> Result<impl Iterator<Item = PathBuf> + use<>> {
        selection::subfolders(&self.dir, &self.cache, folder)
    }

    /// A test of whether the excludes leave out a path, relative to `folder`, that is a folder or not.
    #[doc(hidden)]
    pub fn exclusion(
        &self,
        folder: &FolderConfig,
    ) -> Result<impl Fn(&Path, bool) -> bool + Send + use<>> {
        selection::exclusion(&self.dir, folder)
    }

    /// Makes one snapshot of `folder` at `target`, and records the outcome.
    ///
    /// It first [assigns](Self::assign) the folder, and waits for any other work on it at that
    /// provider. The folder's own commands run before and after the snapshot is made.
    pub fn back_up(
        &self,
        folder: &Path,
        target: &Target,
        options: &BackupOptions,
        monitor: &Monitor,
    ) -> Result<Summary> {
        let run = self.begin_run(folder, std::slice::from_ref(target), Starter::User);
        let attempt = self.back_up_in(&run, target, options, monitor);
        self.finish_run(run);
        attempt.outcome
    }

    /// Begins a run of `folder` to several providers, whose commands then run once for them all.
    ///
    /// Call [`back_up_in`](Self::back_up_in) for each target, in turn or at the same time, and then
    /// [`finish_run`](Self::finish_run).
    pub fn begin_run(&self, folder: &Path, targets: &[Target], starter: Starter) -> FolderRun {
        FolderRun::new(&self.dir, folder.to_owned(), targets, starter)
    }

    /// As [`back_up`](Self::back_up), for one of the targets of `run`.
    pub fn back_up_in(
        &self,
        run: &FolderRun,
        target: &Target,
        options: &BackupOptions,
        monitor: &Monitor,
    ) -> Attempt {
        backup::make(&self.connector, &self.cache, run, target, options, monitor)
    }

    /// Runs the folder's `--after` command, and calls its heartbeat.
    pub fn finish_run(&self, run: FolderRun) {
        run.finish(&self.dir);
    }

    // What is kept.

    /// Changes the policy by which `target` keeps snapshots. Those that it does not keep go at once.
    pub fn change_keep(&self, target: &Target, change: &KeepChange) -> Result<Kept> {
        keeping::change(&self.connector, target, change)
    }

    /// Keeps a snapshot out of retention until it is released. That also ends an alarm about it.
    pub fn hold(&self, target: &Target, id: SnapshotId) -> Result<Kept> {
        keeping::hold(&self.connector, target, id)
    }

    /// Ends a snapshot's hold, and any alarm about it. It may go at its folder's next backup.
    pub fn release(&self, target: &Target, id: SnapshotId) -> Result<Kept> {
        keeping::release(&self.connector, target, id)
    }

    // Reading and checking backups.

    /// Opens the snapshots at `target`. With none, it opens the provider that was backed up to
    /// last, or the next if that is away.
    pub fn archive(
        &self,
        target: Option<&Target>,
        reading: Reading,
        monitor: &Monitor,
    ) -> Result<Archive> {
        let opener = ArchiveOpener::new(&self.connector, &self.cache, &self.foreign);
        opener.open(target, reading, monitor)
    }

    /// Restores a random sample of a folder's newest snapshot into memory, and records the result.
    /// Returns what is damaged, if anything.
    pub fn drill(
        &self,
        folder: &FolderConfig,
        provider: &Callsign,
        monitor: &Monitor,
    ) -> Result<Option<String>> {
        let opener = ArchiveOpener::new(&self.connector, &self.cache, &self.foreign);
        drill::run(&self.connector, &opener, folder.source, provider, monitor)
    }

    /// Records what a check of the snapshots in `checked` found, for `status` and the agent. It
    /// also asks the provider what damage it has on record.
    pub fn record_check(
        &self,
        archive: &Archive,
        checked: &[SnapshotId],
        verified: &Verified,
    ) -> Result<()> {
        drill::record_check(&self.connector, archive, checked, verified)
    }

    /// Records each last snapshot that the provider of `archive` has signed for and no longer has. Its
    /// job is then damaged, and due for a backup.
    pub fn record_lost_snapshots(&self, archive: &Archive) -> Result<()> {
        drill::record_lost_snapshots(&self.dir, archive)
    }

    /// Has `target` check and mend its store, and heals what is damaged beyond that from this
    /// device's folders and other providers. It can be killed at any point, and run again.
    pub fn repair(
        &self,
        target: &Target,
        options: &RepairOptions,
        monitor: &Monitor,
    ) -> Result<Repaired> {
        repair::run(&self.connector, &self.cache, target, options, monitor)
    }

    // Erasing.

    /// Deletes one snapshot. If it was a folder's last one there, a backup of that folder is due.
    pub fn delete_snapshot(&self, target: &Target, id: SnapshotId) -> Result<()> {
        forget::delete_snapshot(&self.connector, target, id)
    }

    /// Erases `paths` from every snapshot at `target`, or from those of `source`. A dry run only
    /// finds them.
    pub fn forget(
        &self,
        target: &Target,
        paths: &[Vec<u8>],
        source: Option<&str>,
        dry_run: bool,
        monitor: &Monitor,
    ) -> Result<Forgotten> {
        forget::erase_paths(&self.connector, target, paths, source, dry_run, monitor)
    }

    /// Each of this device's folders in which one of `paths` still exists, with the pattern that
    /// would leave it out of later backups.
    pub fn excludes_to_forget(
        &self,
        paths: &[Vec<u8>],
        source: Option<&str>,
    ) -> Result<Vec<(FolderConfig, String)>> {
        forget::missing_excludes(&self.dir, paths, source)
    }

    // backup@1 documents.

    /// Makes a backup@1 document of `tops`; with `base`, of what differs from that. It is sealed to
    /// us unless a `recipient` is named. What the format cannot hold is reported to the monitor.
    pub fn make_document(
        &self,
        snapshot: &Arc<Snapshot>,
        tops: &[Node],
        base: Option<&Path>,
        recipient: Option<Recipient>,
        monitor: &Monitor,
    ) -> Result<Document> {
        exports::make_document(&self.dir, snapshot, tops, base, recipient, monitor)
    }

    /// Sends a backup@1 document to a provider on the network. A store in a folder takes none.
    pub fn push_document(&self, target: &Target, document: &Document) -> Result<()> {
        exports::push_document(&self.connector, target, document)
    }

    /// Deletes the backup@1 document that `target` keeps under `id`.
    pub fn delete_document(&self, target: &Target, id: &str) -> Result<()> {
        exports::delete_document(&self.connector, target, id)
    }

    // Recovering on a new machine.

    /// Publishes the key on `relays`, reads it back and opens it. It fails unless what was read
    /// back is enough to recover from.
    ///
    /// With a `threshold`, each relay gets a share, and so many shares are needed. With none, a key
    /// that is published in shares stays so. A threshold of 1 ends the split.
    pub fn publish_key(
        &self,
        relays: &[Relay],
        unlock: &Unlock,
        threshold: Option<u8>,
    ) -> Result<Vec<Report>> {
        escrow::publish(&self.dir, relays, unlock, threshold)
    }

    /// Replaces the published key with empty events, and asks for the old ones to be deleted. A
    /// relay may keep copies all the same.
    pub fn withdraw_key(&self, relays: &[Relay]) -> Result<Vec<Report>> {
        escrow::withdraw(&self.dir, relays)
    }

    /// Where a new machine would find this one's backups.
    pub fn hints(&self) -> Result<Hints> {
        hints::gather(&self.dir)
    }

    /// Remembers the providers and stations that came with a recovered key. Nobody is contacted.
    pub fn take_hints(&self, hints: &Hints) -> Result<()> {
        hints::remember(&self.dir, hints)
    }

    /// Takes up again with every provider that shows a genuine snapshot, and gives the one with the
    /// newest of `source`. With `just_one` and no `source`, there must be no other source at any of
    /// them.
    pub fn rejoin_providers(&self, source: Option<&str>, just_one: bool) -> Result<Callsign> {
        let opener = ArchiveOpener::new(&self.connector, &self.cache, &self.foreign);
        recover::rejoin_providers(&self.connector, &opener, source, just_one)
    }

    /// Makes `folder` carry on as the source of the snapshot `about`. Its backups will rotate that
    /// source's snapshots out, so it must be a whole copy.
    ///
    /// Returns false if the snapshot has no source, or that source already has a folder here.
    pub fn adopt_source(&self, folder: &Path, about: &About) -> Result<bool> {
        recover::adopt_source(&self.dir, folder, about)
    }
}
