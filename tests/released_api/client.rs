//! The client and its settings.

use std::fmt::{Debug, Display};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use lookback_core::{
    About, Archive, BackupOptions, Callsign, Client, ClientRef, ClientSettings, Clock, Discovery,
    Document, Error, FolderConfig, Foreign, Forgotten, Found, Hints, Identity, JobState, Message,
    Monitor, Node, Npub, Party, ProviderConfig, Reading, Recipient, Relay, Report, Result, Signed,
    Snapshot, SnapshotId, SourceTag, Standing, Station, Summary, Target, Terms, Unlock, Verified,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::checks::{exactly, implements};

implements!(Client: Clone);
implements!(Client: Send, Sync, Unpin);

fn client_methods() {
    let _: fn(&Client, &Target) -> Result<ProviderConfig> = Client::add_provider;
    let _: fn(&Client, &[Station]) -> Result<()> = Client::add_stations;
    let _: fn(&Client, &Path, &About) -> Result<bool> = Client::adopt_source;
    let _: fn(&Client, Option<&Target>, Reading, &Monitor) -> Result<Archive> = Client::archive;
    let _: fn(&Client, &Path, &Target) -> Result<(FolderConfig, ProviderConfig)> = Client::assign;
    let _: fn(&Client, &Path, &Target, &BackupOptions, &Monitor) -> Result<Summary> =
        Client::back_up;
    let _: fn(&Client, &Callsign, Standing) -> Result<ProviderConfig> = Client::change_standing;
    let _: fn(&Client) -> Result<()> = Client::clear_caches;
    let _: fn(&Client) -> &Clock = Client::clock;
    let _: fn(&Client) -> &Path = Client::data_dir;
    let _: fn(&Client, &Path) -> Result<Vec<Target>> = Client::default_targets;
    let _: fn(&Client, &Target, &str) -> Result<()> = Client::delete_document;
    let _: fn(&Client, &Target, SnapshotId) -> Result<()> = Client::delete_snapshot;
    let _: fn(&Client) -> Result<Discovery> = Client::discovery;
    let _: fn(&Client, &FolderConfig, &Callsign, &Monitor) -> Result<Option<String>> =
        Client::drill;
    let _: fn(&Client, &Callsign) -> Result<()> = Client::drop_provider;
    let _: fn(&Client, &[Vec<u8>], Option<&str>) -> Result<Vec<(FolderConfig, String)>> =
        Client::excludes_to_forget;
    let _: fn(&Client, &Target) -> Result<Option<ProviderConfig>> = Client::find_provider;
    let _: fn(&Client, &Target, &[Vec<u8>], Option<&str>, bool, &Monitor) -> Result<Forgotten> =
        Client::forget;
    let _: fn(&Client) -> Result<Hints> = Client::hints;
    let _: fn(&Client) -> &Identity = Client::identity;
    let _: fn(&Client, SourceTag, &Callsign) -> bool = Client::is_running;
    let _: fn(&Client, SourceTag, &Callsign) -> JobState = Client::job_state;
    let _: fn(&Client) -> Result<Vec<(FolderConfig, ProviderConfig)>> = Client::jobs;
    let _: fn(&Client) -> Target = Client::local_target;
    let _: fn(
        &Client,
        &Arc<Snapshot>,
        &[Node],
        Option<&Path>,
        Option<Recipient>,
        &Monitor,
    ) -> Result<Document> = Client::make_document;
    let _: fn(&Client) -> Result<()> = Client::mark_key_saved;
    let _: fn(&Path, &Path, Identity, Clock) -> Client = Client::new;
    let _: fn(&Client, Option<&Target>) -> Result<Vec<PathBuf>> = Client::own_folders;
    let _: fn(&Client, &Target) -> Result<ProviderConfig> = Client::provider;
    let _: fn(&Client) -> Result<Vec<ProviderConfig>> = Client::providers;
    let _: fn(&Client, &[Relay], &Unlock, Option<u8>) -> Result<Vec<Report>> = Client::publish_key;
    let _: fn(&Client, &Target, &Document) -> Result<()> = Client::push_document;
    let _: fn(&Client, &Archive, &[SnapshotId], &Verified) -> Result<()> = Client::record_check;
    let _: fn(&Client, &Callsign) -> Result<ProviderConfig> = Client::refresh_provider;
    let _: fn(&Client, Option<&str>, bool) -> Result<Callsign> = Client::rejoin_providers;
    let _: fn(&Client, &Callsign, bool) -> Result<ProviderConfig> = Client::remove_provider;
    let _: fn(&Client, &ProviderConfig, &Terms) -> Result<ProviderConfig> =
        Client::set_folder_terms;
    let _: fn(&Client) -> Result<ClientSettings> = Client::settings;
    let _: fn(&Client) -> Result<Target> = Client::sole_target;
    let _: fn(&Client, &Hints) -> Result<()> = Client::take_hints;
    let _: fn(&Client, &Path) -> Result<Target> = Client::target;
    let _: fn(Client, Foreign) -> Client = Client::with_foreign;
    let _: fn(Client, bool) -> Client = Client::with_lan;
    let _: fn(&Client, &[Relay]) -> Result<Vec<Report>> = Client::withdraw_key;
}

fn client_hear<F: FnOnce(&Signed) -> Result<()>>() {
    let _: fn(&Client, &Message, F) -> Result<Option<Message>> = Client::hear;
}

fn client_subfolders(
    this: &Client,
    folder: &FolderConfig,
) -> Result<impl Iterator<Item = PathBuf> + use<>> {
    Client::subfolders(this, folder)
}

fn client_update_folder<F: FnOnce(&mut FolderConfig)>() {
    let _: fn(&Client, &Path, F) -> Result<FolderConfig> = Client::update_folder;
}

fn client_update_provider<F: FnOnce(&mut ProviderConfig)>() {
    let _: fn(&Client, &Callsign, F) -> Result<ProviderConfig> = Client::update_provider;
}

fn client_update_settings<T, F: FnOnce(&mut ClientSettings) -> Result<T>>() {
    let _: fn(&Client, F) -> Result<T> = Client::update_settings::<T>;
}

implements!(ClientSettings: Clone, Debug, Default, DeserializeOwned, Serialize);
implements!(ClientSettings: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn client_settings_fields(value: ClientSettings) {
    exactly::<bool>(value.enabled);
    exactly::<Vec<String>>(value.exclude_patterns);
    exactly::<Option<String>>(value.device_name);
    exactly::<Vec<FolderConfig>>(value.folders);
    exactly::<Vec<Station>>(value.stations);
    exactly::<Vec<Relay>>(value.key_relays);
    exactly::<Option<u64>>(value.upload_bytes_per_second);
    exactly::<u64>(value.cache_bytes);
    exactly::<Option<String>>(value.notify_command);
    exactly::<Option<Timestamp>>(value.key_saved_at);
    exactly::<Option<Timestamp>>(value.updated_at);
}

fn client_settings_methods() {
    let _: fn(&ClientSettings, &Path) -> Vec<String> = ClientSettings::excludes_for;
    let _: for<'s> fn(&'s ClientSettings, &Path) -> Option<&'s FolderConfig> =
        ClientSettings::folder;
    let _: for<'s> fn(&'s ClientSettings, &About) -> Result<&'s FolderConfig> =
        ClientSettings::folder_of;
    let _: fn(&ClientSettings) -> Result<&FolderConfig> = ClientSettings::working_folder;
}

implements!(Discovery: Send, Sync, Unpin);

fn discovery_methods() {
    let _: fn(&Discovery) -> &str = Discovery::id;
    let _: fn(&Discovery, Duration) -> Result<Vec<Found>> = Discovery::run;
    let _: fn(&Discovery) -> Value = Discovery::summary;
}

implements!(FolderConfig: Clone, Debug, DeserializeOwned, Serialize);
implements!(FolderConfig: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn folder_config_fields(value: FolderConfig) {
    exactly::<PathBuf>(value.path);
    exactly::<SourceTag>(value.source);
    exactly::<Vec<Callsign>>(value.providers);
    exactly::<bool>(value.scheduled);
    exactly::<Option<u64>>(value.interval_seconds);
    exactly::<bool>(value.watch);
    exactly::<Vec<String>>(value.exclude_patterns);
    exactly::<Option<String>>(value.before_command);
    exactly::<Option<String>>(value.after_command);
    exactly::<Option<Timestamp>>(value.added_at);
}

implements!(Found: Clone, Debug, Serialize);
implements!(Found: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn found_fields(value: Found) {
    exactly::<Callsign>(value.callsign);
    exactly::<Npub>(value.npub);
    exactly::<Option<u64>>(value.max_storage_bytes);
    exactly::<u64>(value.snapshot_count);
    exactly::<Option<SnapshotId>>(value.latest_snapshot);
}

implements!(JobState: Clone, Debug, Default, DeserializeOwned, Serialize);
implements!(JobState: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn job_state_fields(value: JobState) {
    exactly::<Option<Timestamp>>(value.first_attempt);
    exactly::<Option<Timestamp>>(value.last_attempt);
    exactly::<Option<Timestamp>>(value.last_success);
    exactly::<Option<SnapshotId>>(value.last_snapshot);
    exactly::<Option<Error>>(value.last_error);
    exactly::<u32>(value.failures);
    exactly::<u64>(value.skipped);
    exactly::<u32>(value.runs_with_unreadable);
    exactly::<Option<SnapshotId>>(value.lost_snapshot);
    exactly::<Option<Timestamp>>(value.last_drill);
    exactly::<Option<String>>(value.damage);
    exactly::<Option<Timestamp>>(value.damage_found_at);
}

implements!(ProviderConfig: Clone, Debug, DeserializeOwned, Serialize);
implements!(ProviderConfig: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn provider_config_fields(value: ProviderConfig) {
    exactly::<Option<Npub>>(value.provider_npub);
    exactly::<Callsign>(value.provider_callsign);
    exactly::<u32>(value.backup_interval_days);
    exactly::<Option<u64>>(value.interval_seconds);
    exactly::<Standing>(value.status);
    exactly::<Option<u64>>(value.max_storage_bytes);
    exactly::<Option<u32>>(value.max_snapshots);
    exactly::<u64>(value.current_storage_bytes);
    exactly::<Option<Timestamp>>(value.last_successful_backup);
    exactly::<Option<Timestamp>>(value.next_scheduled_backup);
    exactly::<Option<Timestamp>>(value.created_at);
    exactly::<Option<String>>(value.url);
    exactly::<Option<PathBuf>>(value.folder);
    exactly::<bool>(value.all_folders);
    exactly::<Vec<Party>>(value.paused_by);
    exactly::<Option<Standing>>(value.unsent_status);
    exactly::<bool>(value.append_only);
}

fn provider_config_methods() {
    let _: fn(&ProviderConfig, &FolderConfig) -> u64 = ProviderConfig::interval_for;
    let _: fn(&ProviderConfig) -> bool = ProviderConfig::is_stopped_by_user;
    let _: fn(&ProviderConfig) -> String = ProviderConfig::place;
    let _: fn(&ProviderConfig) -> Value = ProviderConfig::summary;
    let _: fn(&ProviderConfig, &FolderConfig) -> bool = ProviderConfig::takes;
}

implements!(Reading: Clone, Copy, PartialEq, Eq);
implements!(Reading: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn reading_variants(value: Reading) -> Reading {
    match value {
        Reading::Browse => Reading::Browse,
        Reading::Bulk => Reading::Bulk,
        Reading::Check => Reading::Check,
        other => other,
    }
}

implements!(Target: Clone, Debug, PartialEq, Display, From<Callsign>);
implements!(Target: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn target_variants(value: Target) -> Target {
    match value {
        Target::Url(inner) => Target::Url(exactly::<String>(inner)),
        Target::Folder(inner) => Target::Folder(exactly::<PathBuf>(inner)),
        Target::Named(inner) => Target::Named(exactly::<ClientRef>(inner)),
        Target::File(inner) => Target::File(exactly::<PathBuf>(inner)),
        Target::Document(first, second) => {
            Target::Document(exactly::<String>(first), exactly::<String>(second))
        }
        other => other,
    }
}
