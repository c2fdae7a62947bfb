//! Takes paths or whole snapshots out of the backups, and sees to what that means for this device:
//! its running jobs, its excludes and its records.

use crate::base::error::Result;
use crate::base::monitor::Monitor;
use crate::base::names::SnapshotId;
use crate::base::text;
use crate::client::connector::Connector;
use crate::client::data_dir::DataDir;
use crate::client::jobs::{JobRecords, JobState};
use crate::client::settings::{ClientSettings, FolderConfig, SettingsFile};
use crate::client::target::Target;
use crate::engine::forget::{Forgetting, Forgotten, exclude_for, path_in_snapshot};
use crate::model::about::{answers_to, source_name};
use crate::model::entry::as_path;
use crate::model::local::mounts::resolve;
use crate::net::http::link::LinkOptions;

/// Erases `paths` from the snapshots at `target`. A dry run only finds them.
pub(super) fn erase_paths(
    connector: &Connector,
    target: &Target,
    paths: &[Vec<u8>],
    source: Option<&str>,
    dry_run: bool,
    monitor: &Monitor,
) -> Result<Forgotten> {
    let dir = &connector.dir;
    let connection = connector.connect(target, &LinkOptions::patient(monitor))?;
    let forgetting = Forgetting {
        provider: connection.provider,
        identity: &dir.identity,
        typed_paths: paths,
        source,
        monitor,
    };
    if dry_run {
        return forgetting.preview();
    }
    // A backup that is under way chose its files before they were excluded, and would bring them
    // back. So every job at this provider is locked until they are gone.
    let mut _locks = Vec::new();
    if let Some(config) = connection.config {
        let settings = SettingsFile::new(dir).read()?;
        _locks = JobRecords::new(dir).lock_all(&settings, &config.provider_callsign, monitor)?;
    }
    forgetting.run()
}

/// The excludes that are still needed to keep `paths` out of later backups, each with its folder.
pub(super) fn missing_excludes(
    dir: &DataDir,
    paths: &[Vec<u8>],
    source: Option<&str>,
) -> Result<Vec<(FolderConfig, String)>> {
    let settings = SettingsFile::new(dir).read()?;
    let mut missing = Vec::new();
    for folder in &settings.folders {
        if source.is_some_and(|typed| !is_called(&settings, folder, typed)) {
            continue;
        }
        for typed in paths {
            if let Some(pattern) = missing_exclude(folder, typed)? {
                missing.push((folder.clone(), pattern));
            }
        }
    }
    Ok(missing)
}

/// Whether `typed` names the source of `folder`, with or without the tag that tells namesakes
/// apart.
fn is_called(settings: &ClientSettings, folder: &FolderConfig, typed: &str) -> bool {
    let path = text::escape_path(&resolve(&folder.path));
    let name = source_name(&settings.device(), folder.name.as_ref().unwrap_or(&path));
    let tagged_name = format!("{name}-{:.6}", folder.source);
    answers_to(&tagged_name, typed) || answers_to(&name, typed)
}

/// The pattern that leaves `typed` out of `folder`, unless no such path exists there or the folder
/// already has that pattern.
fn missing_exclude(folder: &FolderConfig, typed: &[u8]) -> Result<Option<String>> {
    let top = resolve(&folder.path);
    let Some(path) = path_in_snapshot(top.as_os_str().as_encoded_bytes(), typed)? else {
        return Ok(None);
    };
    if folder.path.join(as_path(&path)).symlink_metadata().is_err() {
        return Ok(None);
    }
    let pattern = exclude_for(&path);
    if folder.exclude_patterns.contains(&pattern) {
        return Ok(None);
    }
    Ok(Some(pattern))
}

/// Deletes a snapshot, and clears it from the record of any job whose last one it was.
pub(super) fn delete_snapshot(
    connector: &Connector,
    target: &Target,
    id: SnapshotId,
) -> Result<()> {
    let connection = connector.connect(target, &LinkOptions::default())?;
    connection.provider.delete(id)?;
    let Some(config) = &connection.config else {
        return Ok(());
    };
    let callsign = &config.provider_callsign;
    let records = JobRecords::new(&connector.dir);
    for folder in SettingsFile::new(&connector.dir).read()?.folders {
        if records.read(folder.source, callsign).last_snapshot == Some(id) {
            records.update(
                folder.source,
                callsign,
                JobState::note_last_snapshot_deleted,
            )?;
        }
    }
    records.note_what_is_left(callsign, &*connection.provider)
}
