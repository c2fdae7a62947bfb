//! Which folders go to which providers.

use std::path::Path;

use crate::base::error::Result;
use crate::base::text;
use crate::client::connector::Connector;
use crate::client::data_dir::DataDir;
use crate::client::enrol::{Invite, enrol};
use crate::client::locator::is_same_file_system;
use crate::client::provider_list::ProviderList;
use crate::client::providers::ProviderConfig;
use crate::client::settings::{FolderConfig, SettingsFile};
use crate::client::target::Target;
use crate::client::turns;
use crate::model::local::mounts::resolve;
use crate::net::http::link::LinkOptions;

/// Every folder, with each provider that takes it.
pub(super) fn all(dir: &DataDir) -> Result<Vec<(FolderConfig, ProviderConfig)>> {
    let providers = ProviderList::new(dir).readable()?;
    let mut pairs = Vec::new();
    for folder in SettingsFile::new(dir).read()?.folders {
        for provider in &providers {
            if provider.takes(&folder) {
                pairs.push((folder.clone(), provider.clone()));
            }
        }
    }
    Ok(pairs)
}

/// The store in the data dir.
pub(super) fn local_target(dir: &DataDir) -> Target {
    Target::Folder(dir.path.clone())
}

/// Where `folder` goes when no target is named.
pub(super) fn default_targets(dir: &DataDir, folder: &Path) -> Result<Vec<Target>> {
    let settings = SettingsFile::new(dir).read()?;
    let mut providers = ProviderList::new(dir).all()?;
    if providers.is_empty() {
        return Ok(vec![local_target(dir)]);
    }
    if let Some(folder) = settings.folder(folder) {
        prefer(&mut providers, |provider| provider.takes(folder));
    }
    prefer(&mut providers, |provider| !provider.is_stopped_by_user());
    // A folder is assigned to its default targets, so a disk that it has yet to get must be among them.
    let is_assigned = |provider: &ProviderConfig| match settings.folder(folder) {
        Some(folder) => provider.takes(folder),
        None => provider.all_folders,
    };
    turns::targets_at_hand(dir, &providers, is_assigned)
}

/// Keeps only the preferred providers, unless that would leave none.
fn prefer(providers: &mut Vec<ProviderConfig>, is_preferred: impl Fn(&ProviderConfig) -> bool) {
    if providers.iter().any(&is_preferred) {
        providers.retain(is_preferred);
    }
}

/// Notes that `folder` goes to `target`, which is contacted only if it is new.
pub(super) fn assign(
    connector: &Connector,
    folder: &Path,
    target: &Target,
) -> Result<(FolderConfig, ProviderConfig)> {
    let dir = &connector.dir;
    add_newcomer_in_place_of(dir, target)?;
    let provider = match ProviderList::new(dir).find(target)? {
        Some(provider) => provider,
        None => {
            let options = LinkOptions::default();
            let provider = enrol(connector, target, &options, Invite::IfNeeded)?.config;
            warn_if_on_same_disk(dir, folder, target);
            provider
        }
    };
    let folder = SettingsFile::new(dir).update_folder(folder, |folder| {
        if !folder.providers.contains(&provider.provider_callsign) {
            folder.providers.push(provider.provider_callsign.clone());
        }
    })?;
    Ok((folder, provider))
}

/// A schedule names only known providers, so this is where it learns of a disk that has taken the place
/// of one.
fn add_newcomer_in_place_of(dir: &DataDir, target: &Target) -> Result<()> {
    let Some(provider) = ProviderList::new(dir).find(target)? else {
        return Ok(());
    };
    if let Some(folder) = &provider.folder {
        turns::add_if_newcomer(dir, &resolve(folder))?;
    }
    Ok(())
}

fn warn_if_on_same_disk(dir: &DataDir, folder: &Path, target: &Target) {
    let Some(store) = target.folder() else {
        return;
    };
    if store != dir.path && is_same_file_system(store, folder) {
        tracing::warn!(
            "{} is on the same disk as this folder, \
             so it is no protection against losing that disk",
            text::escape_path(store)
        );
    }
}
