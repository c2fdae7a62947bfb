//! Changes which source a folder is, or which folder a source is of.

use std::path::Path;

use crate::base::durable::Lock;
use crate::base::error::{Code, IoContext, Result};
use crate::base::names::{Callsign, SourceTag};
use crate::base::text;
use crate::client::data_dir::DataDir;
use crate::client::jobs::JobRecords;
use crate::client::presence;
use crate::client::provider_list::ProviderList;
use crate::client::settings::{ClientSettings, FolderConfig, SettingsFile, folder_path};
use crate::client::sources::{SourceRecord, SourceRecords};
use crate::keys::crypto;
use crate::model::about::{About, source_name};
use crate::model::alarm::{Alarm, AlarmCause};
use crate::model::entry::as_path;

/// A source's name is cut to 50 characters, its machine's included.
const MAX_NAME_CHARS: usize = 40;

fn require_folder(path: &Path) -> Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    let shown = text::escape_path(path);
    Code::SourceMissing.fail(format!("{shown} is not a folder; is its disk mounted?"))
}

/// Points the entry of `source` to `path`, unless that is another entry's.
fn set_path(settings: &mut ClientSettings, source: SourceTag, path: &Path) -> Result<FolderConfig> {
    let shown = text::escape_path(path);
    if settings.folder(path).is_some_and(|it| it.source != source) {
        return Code::Conflict.fail(format!(
            "{shown} has backups of its own; `lookback folder remove {shown}` ends those"
        ));
    }
    let Some(folder) = settings.folders.iter_mut().find(|it| it.source == source) else {
        return Code::Conflict.fail("the folder has been removed meanwhile");
    };
    folder.path = folder_path(path);
    Ok(folder.clone())
}

/// Carries the backups of `old` over to `new`, as that is mounted now.
pub(super) fn move_folder(dir: &DataDir, old: &Path, new: &Path) -> Result<FolderConfig> {
    let file = SettingsFile::new(dir);
    let Some(before) = file.read()?.folder(old).cloned() else {
        let shown = text::escape_path(old);
        return Code::NotFound.fail(format!(
            "{shown} is not backed up from here; see `lookback folder list`"
        ));
    };
    require_folder(new)?;
    let source = before.source;
    let folder = file.update(|settings| set_path(settings, source, new))?;
    SourceRecords::new(dir).update(source, SourceRecord::forget_mounts)?;
    // The disks inside a folder that has moved may only be unplugged.
    if folder.path != before.path {
        return Ok(folder);
    }
    // An empty mount point is most likely that of a disk which is only unplugged.
    let is_empty = |escaped: &String| {
        let names = new.join(as_path(&text::unescape(escaped))).read_dir();
        names.is_ok_and(|mut names| names.next().is_none())
    };
    let records = JobRecords::new(dir);
    for provider in ProviderList::new(dir).all()? {
        let callsign = &provider.provider_callsign;
        if !records.read(source, callsign).mount_points.is_empty() {
            records.update(source, callsign, |state| {
                state.mount_points.retain(is_empty)
            })?;
        }
    }
    Ok(folder)
}

/// Makes `path` the folder of the source called `name`, which is started if it is new.
/// It stays so until the lock is let go.
pub(super) fn name_folder(dir: &DataDir, path: &Path, name: &str) -> Result<Lock> {
    let is_odd = |c: char| c == '/' || c.is_control();
    if name.trim().is_empty() || name.contains(is_odd) || name.chars().count() > MAX_NAME_CHARS {
        return Code::InvalidInput.fail(format!(
            "a name has 1 to {MAX_NAME_CHARS} characters, and no slash"
        ));
    }
    require_folder(path)?;
    let hash = blake3::hash(name.as_bytes()).to_hex();
    let lock = Lock::wait(&dir.config_dir().join(format!("sources/.name-{hash:.16}")))?;
    let file = SettingsFile::new(dir);
    let settings = file.read()?;
    let mut folders = settings.folders.iter();
    if let Some(named) = folders.find(|folder| folder.name.as_deref() == Some(name)) {
        let is_there = settings
            .folder(path)
            .is_some_and(|it| it.source == named.source);
        if named.scheduled && !is_there {
            let shown = text::escape_path(&named.path);
            return Code::Conflict.fail(format!(
                "\"{name}\" is {shown}, which is on the agent's schedule; `lookback folder move` \
                 gives it another path"
            ));
        }
        file.update(|settings| set_path(settings, named.source, path))?;
        return Ok(lock);
    }
    if let Some(other) = settings.folder(path).and_then(|it| it.name.as_ref()) {
        let shown = text::escape_path(path);
        return Code::Conflict.fail(format!("{shown} is backed up as \"{other}\" already"));
    }
    file.update_folder(path, |folder| folder.name = Some(name.to_owned()))?;
    Ok(lock)
}

/// Gives `folder` a new source, since `foreign` at `provider` shows that another machine has the old
/// one. Returns the alarm, or `None` if another job has done all this meanwhile.
pub(super) fn begin_new_series(
    dir: &DataDir,
    folder: &FolderConfig,
    provider: &Callsign,
    foreign: &About,
) -> Result<Option<Alarm>> {
    let old = folder.source;
    let new = SourceTag(crypto::random());
    let now = dir.clock.now();
    // The records come first, so that no crash leaves the new source with no memory of its mounts.
    let sources = SourceRecords::new(dir);
    let before = sources.read(old);
    sources.update(new, |record| {
        record.mount = before.mount;
        record.mount_before_command = before.mount_before_command;
    })?;
    let shown = text::escape_path(&folder.path);
    let device = text::escape(foreign.device.as_bytes());
    let folder_name = foreign.name.as_ref().unwrap_or(&foreign.folder);
    let name = source_name(&foreign.device, folder_name);
    let adopt = text::shell_word(&format!("--adopt={name}-{old:.6}"));
    let word = text::shell_word(&shown);
    let alarm = Alarm {
        cause: AlarmCause::Clone,
        raised_at: now,
        snapshot_id: foreign.id,
        message: format!(
            "Snapshot {} of {shown} at {provider} was made on \"{device}\", and this data dir knows \
             nothing of it: it has been cloned, or put back from a copy. The folder's backups go on \
             as a new series, and the earlier snapshots stay. If there is no other machine, \
             `lookback folder add {word} {adopt}` goes back to them",
            foreign.id
        ),
    };
    let records = JobRecords::new(dir);
    for config in ProviderList::new(dir).all()? {
        let callsign = &config.provider_callsign;
        let mount_points = records.read(old, callsign).mount_points;
        if callsign == provider || !mount_points.is_empty() {
            records.update(new, callsign, |state| {
                state.mount_points = mount_points;
                state.alarm = (callsign == provider).then(|| alarm.clone());
            })?;
        }
    }
    SettingsFile::new(dir).update(|settings| {
        let Some(folder) = settings.folders.iter_mut().find(|it| it.source == old) else {
            return Ok(None);
        };
        folder.source = new;
        folder.added_at = Some(now);
        Ok(Some(alarm))
    })
}

/// Fails if the folder's disk is not mounted, or the folder cannot be listed.
pub(super) fn check(dir: &DataDir, folder: &FolderConfig) -> Result<()> {
    let record = SourceRecords::new(dir).read(folder.source);
    presence::check(&folder.path, record.mount.as_deref())?;
    folder.path.read_dir().at("list", &folder.path)?;
    Ok(())
}
