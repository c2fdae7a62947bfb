//! Reads backups back to see that they would restore, and keeps the record of that.

use std::slice;
use std::sync::Arc;

use crate::base::error::{Code, Result};
use crate::base::monitor::Monitor;
use crate::base::names::{Callsign, SnapshotId, SourceTag};
use crate::base::text;
use crate::client::archives::ArchiveOpener;
use crate::client::connector::Connector;
use crate::client::data_dir::DataDir;
use crate::client::jobs::{JobRecords, JobState, damage_message};
use crate::client::provider_list::ProviderList;
use crate::client::relationships::Relationships;
use crate::client::settings::SettingsFile;
use crate::engine::archive::Archive;
use crate::engine::archive::check_up::Depth;
use crate::engine::archive::verify::Verified;
use crate::model::provider::Manifests;

/// A drill reads about this much, so that it can run often.
const DRILL_BYTES: u64 = 64 << 20;

/// Checks a sample of the newest snapshot of `source`, and records and returns what is damaged.
///
/// A failure is recorded too, unless the provider is just away. That says nothing of its data.
pub(super) fn run(
    connector: &Connector,
    opener: &ArchiveOpener,
    source: SourceTag,
    provider: &Callsign,
    monitor: &Monitor,
) -> Result<Option<String>> {
    let outcome = check(connector, opener, source, provider, monitor);
    let says_nothing = [Code::ProviderOffline, Code::TargetMissing, Code::Cancelled];
    if let Err(error) = &outcome
        && !says_nothing.contains(&error.code())
    {
        let records = JobRecords::new(&connector.dir);
        let note = |state: &mut JobState| state.drill_error = Some(error.clone());
        if let Err(error) = records.update(source, provider, note) {
            tracing::warn!("a failed drill could not be recorded: {error}");
        }
    }
    outcome
}

fn check(
    connector: &Connector,
    opener: &ArchiveOpener,
    source: SourceTag,
    provider: &Callsign,
    monitor: &Monitor,
) -> Result<Option<String>> {
    let dir = &connector.dir;
    let archive = opener.open_to_check(provider, monitor)?;
    // A disk that is full or read-only can still be checked.
    if let Err(error) = maintain_if_folder(connector, provider) {
        tracing::warn!("{provider} could not be looked after: {error}");
    }
    let damage = match check_sample(&archive, source) {
        Ok(damage) => damage,
        Err(error) if error.is_damage() || error.code() == Code::RolledBack => {
            Some(error.message().to_owned())
        }
        Err(error) => return Err(error),
    };
    note_store_damage(connector, provider);
    record(dir, source, provider, damage.clone())?;
    Ok(damage)
}

/// Asks the provider what it now has on record about damage, for `status` and the agent.
pub(super) fn note_store_damage(connector: &Connector, provider: &Callsign) {
    if let Err(error) = Relationships::new(connector).refresh(provider) {
        tracing::warn!("{provider} did not say how its store is: {error}");
    }
}

/// Nobody else looks after a plain disk.
fn maintain_if_folder(connector: &Connector, provider: &Callsign) -> Result<()> {
    let dir = &connector.dir;
    let config = ProviderList::new(dir).named(provider)?;
    let Some(store) = connector.folder_of(&config)? else {
        return Ok(());
    };
    let host = Arc::new(dir.host_in(&store));
    let scrub_now = false;
    for (_, packs) in host.maintain(scrub_now)? {
        let damaged = text::count(packs as u64, "damaged pack");
        tracing::warn!("{provider} has {damaged}");
    }
    Ok(())
}

fn check_sample(archive: &Archive, source: SourceTag) -> Result<Option<String>> {
    let list = archive.published(Manifests::Newest)?;
    archive.check_receipts(&list, |other| other == source)?;
    let Some(newest) = archive.latest_of(&list, Some(source))? else {
        return Ok(None);
    };
    let share = DRILL_BYTES as f64 / newest.total_bytes.max(1) as f64;
    let verified = archive.verify_to_depth(slice::from_ref(&newest), share, Depth::Records)?;
    if verified.damaged_snapshots.is_empty() {
        Ok(None)
    } else {
        Ok(Some(damage_message(newest.snapshot_id)))
    }
}

/// Records a check that was made elsewhere, for each job whose last snapshot is among `checked`.
pub(super) fn record_check(
    connector: &Connector,
    archive: &Archive,
    checked: &[SnapshotId],
    verified: &Verified,
) -> Result<()> {
    let Some(provider) = &archive.record.callsign else {
        return Ok(());
    };
    note_store_damage(connector, provider);
    let dir = &connector.dir;
    let mut damaged_elsewhere = verified.damaged_snapshots.clone();
    for folder in SettingsFile::new(dir).read()?.folders {
        let state = JobRecords::new(dir).read(folder.source, provider);
        damaged_elsewhere.retain(|id| Some(*id) != state.last_snapshot);
        if let Some(id) = state.last_snapshot
            && checked.contains(&id)
        {
            let damage = if verified.damaged_snapshots.contains(&id) {
                Some(damage_message(id))
            } else {
                None
            };
            record(dir, folder.source, provider, damage)?;
        }
    }
    if !damaged_elsewhere.is_empty() {
        ProviderList::new(dir).update(provider, |config| {
            config.repairs.left_damage = !config.damage.is_open();
        })?;
    }
    Ok(())
}

pub(super) fn record_lost_snapshots(dir: &DataDir, archive: &Archive) -> Result<()> {
    let Some(provider) = &archive.record.callsign else {
        return Ok(());
    };
    let lost = archive.rolled_back(&archive.published(Manifests::Newest)?)?;
    for receipt in &archive.record.acknowledged {
        let id = receipt.snapshot_id;
        if lost.contains(&id) {
            let damage = format!("the provider no longer has snapshot {id}");
            record(dir, receipt.source, provider, Some(damage))?;
        }
    }
    Ok(())
}

fn record(
    dir: &DataDir,
    source: SourceTag,
    provider: &Callsign,
    damage: Option<String>,
) -> Result<()> {
    JobRecords::new(dir).update(source, provider, |state| {
        state.note_check(damage, dir.clock.now());
    })
}
