//! What is settled before a disk is written to: its store gets an id of its own, the provider's config
//! learns that id and the present path, and providers that prove to be this one disk become one.

use std::path::Path;

use crate::base::error::{Code, Result};
use crate::base::names::Callsign;
use crate::base::text;
use crate::client::data_dir::DataDir;
use crate::client::jobs::JobRecords;
use crate::client::locator::{KnownDisk, Locator, Occupant, is_same_file_system, is_same_store};
use crate::client::provider_list::ProviderList;
use crate::client::providers::ProviderConfig;
use crate::client::settings::SettingsFile;
use crate::client::turns;
use crate::host::store_id::{IdFile, StoreId};

/// Makes sure that the store in `folder` has an id that no other known store has.
pub(super) fn give_id(dir: &DataDir, folder: &Path) -> Result<()> {
    let locator = ProviderList::new(dir).locator()?;
    if let Occupant::CopyOf(original) = locator.occupant(folder) {
        return part_from(original, folder);
    }
    // A disk that is full or read-only is no worse off than before, and the backup says what is wrong.
    if let Err(error) = IdFile::in_store(folder).read_or_create() {
        tracing::debug!("the store's id was not written: {error}");
    }
    Ok(())
}

/// Gives the copy in `folder` a new id.
fn part_from(original: &KnownDisk, folder: &Path) -> Result<()> {
    let file = IdFile::in_store(folder);
    let new_id = StoreId::random();
    file.replace(&new_id)?;
    if IdFile::in_store(&original.folder).read() == Some(new_id)
        && let Some(old_id) = &original.record.store_id
    {
        // It is no copy, but the same store through another file system, such as an export of it.
        return file.replace(old_id);
    }
    tracing::info!(
        "{} is a copy of {}, and from now on a disk of its own",
        text::escape_path(folder),
        original.callsign
    );
    Ok(())
}

/// Records that `provider` is the store in `folder`, and gives its config as it then is.
pub(super) fn record(dir: &DataDir, provider: &Callsign, folder: &Path) -> Result<ProviderConfig> {
    let providers = ProviderList::new(dir);
    let locator = providers.locator()?;
    let id = IdFile::in_store(folder).read();
    // Of two backups to one disk under two names, that which lacks the id gives way. Else neither could
    // ever take the other over.
    if let Some(id) = &id
        && let Some(owner) = locator.with_id(id)
        && providers.named(provider)?.disk.store_id.is_none()
        && is_in_use(dir, &owner.callsign)?
    {
        let owner = &owner.callsign;
        return Code::Busy.fail(format!(
            "{provider} is the same disk as {owner}, which is in use; try again shortly"
        ));
    }
    let present = others_present(&locator, provider);
    if providers.named(provider)?.disk.present_with.is_none() {
        introduce(providers, provider, &present)?;
    }
    let config = providers.update(provider, |config| {
        if let Some(id) = id {
            note_id(&locator, config, id);
            note_folder(config, folder);
        }
        config.disk.present_with = Some(present);
        config.disk.is_built_in = is_same_file_system(folder, &dir.path);
    })?;
    if config.is_stopped_by_user() {
        return Ok(config);
    }
    // The disks are read again, since what the store is taken for depends on who has its id.
    let locator = providers.locator()?;
    for other in locator.disks() {
        if is_twin(&locator, other, &config, folder) && !is_in_use(dir, &other.callsign)? {
            merge(dir, &providers.named(&other.callsign)?, provider, folder)?;
        }
    }
    providers.named(provider)
}

/// Tells the disks that are `present` of a new one beside them. Else it would count as one that was
/// absent at their last backup, and takes turns with them.
fn introduce(providers: ProviderList, new: &Callsign, present: &[Callsign]) -> Result<()> {
    for other in present {
        providers.update(other, |config| {
            if let Some(beside) = &mut config.disk.present_with
                && !beside.contains(new)
            {
                beside.push(new.clone());
            }
        })?;
    }
    Ok(())
}

fn others_present(locator: &Locator, provider: &Callsign) -> Vec<Callsign> {
    let mut present = Vec::new();
    for disk in locator.disks() {
        if disk.callsign != *provider && locator.is_present(disk) {
            present.push(disk.callsign.clone());
        }
    }
    present.sort();
    present
}

/// A provider that had no id keeps the caches of its path, unless another has kept them already.
fn note_id(locator: &Locator, config: &mut ProviderConfig, id: StoreId) {
    let mut disks = locator.disks().iter();
    let is_taken = disks.any(|disk| disk.record.cached_as == config.folder);
    if config.disk.store_id.is_none() && !is_taken {
        config.disk.cached_as.clone_from(&config.folder);
    }
    config.disk.store_id = Some(id);
}

fn note_folder(config: &mut ProviderConfig, folder: &Path) {
    if let Some(earlier) = config.folder.replace(folder.to_owned())
        && earlier != folder
    {
        config.disk.note_earlier_folder(&earlier, folder);
        let shown = text::escape_path(folder);
        tracing::info!("{} is now at {shown}", config.provider_callsign);
    }
}

/// Whether `other` is a second entry for the provider with `config`, whose store is in `folder`.
fn is_twin(locator: &Locator, other: &KnownDisk, config: &ProviderConfig, folder: &Path) -> bool {
    if other.callsign == config.provider_callsign || config.disk.store_id.is_none() {
        return false;
    }
    if other.record.store_id.is_some() {
        return other.record.store_id == config.disk.store_id;
    }
    if locator.may_hang(other) && other.folder != folder {
        return false;
    }
    let found = locator.locate(other);
    found.is_some_and(|found| is_same_store(&found, folder))
}

fn is_in_use(dir: &DataDir, provider: &Callsign) -> Result<bool> {
    let records = JobRecords::new(dir);
    let folders = SettingsFile::new(dir).read()?.folders;
    Ok(folders
        .iter()
        .any(|folder| records.is_running(folder.source, provider)))
}

/// Has `kept`, which is in `folder`, take over all that `twin` stood for. The twin goes last, so that
/// the next backup finishes a merge that was cut short.
fn merge(dir: &DataDir, twin: &ProviderConfig, kept: &Callsign, folder: &Path) -> Result<()> {
    let providers = ProviderList::new(dir);
    let gone = &twin.provider_callsign;
    keep_newer_records(dir, gone, kept)?;
    // What the user has stopped sending there is not taken up again.
    let takes_over_folders = !twin.is_stopped_by_user();
    if takes_over_folders {
        turns::share_folders(dir, gone, kept)?;
    }
    providers.update(kept, |config| {
        if takes_over_folders {
            config.all_folders |= twin.all_folders;
            if twin.interval() < config.interval() {
                config.backup_interval_days = twin.backup_interval_days;
                config.interval_seconds = twin.interval_seconds;
            }
        }
        config.last_successful_backup = config
            .last_successful_backup
            .max(twin.last_successful_backup);
        for earlier in twin.folders() {
            config.disk.note_earlier_folder(earlier, folder);
        }
        for callsign in twin.disk.former_callsigns.iter().chain([gone]) {
            if !config.answers_to(&callsign.0) {
                config.disk.former_callsigns.push(callsign.clone());
            }
        }
    })?;
    for other in providers.all()? {
        providers.update(&other.provider_callsign, |config| {
            let present = config.disk.present_with.iter_mut().flatten();
            for callsign in present.filter(|callsign| *callsign == gone) {
                callsign.clone_from(kept);
            }
        })?;
    }
    providers.remove(gone)?;
    tracing::info!("{gone} and {kept} are one disk, which is called {kept} from now on");
    Ok(())
}

/// Gives `kept` each of the job records of `gone` that is newer than its own. No alarm is dropped.
fn keep_newer_records(dir: &DataDir, gone: &Callsign, kept: &Callsign) -> Result<()> {
    let records = JobRecords::new(dir);
    for folder in SettingsFile::new(dir).read()?.folders {
        let mut other = records.read(folder.source, gone);
        if other.last_attempt.is_none() {
            continue;
        }
        records.update(folder.source, kept, |state| {
            if other.last_success > state.last_success {
                std::mem::swap(state, &mut other);
            }
            if state.alarm.is_none() {
                state.alarm = other.alarm;
            }
        })?;
    }
    Ok(())
}
