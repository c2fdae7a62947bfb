//! On a new machine: which provider to restore from, and how to carry on from there.

use std::collections::BTreeSet;
use std::path::Path;

use crate::base::error::{Code, Result};
use crate::base::monitor::Monitor;
use crate::base::names::Callsign;
use crate::client::archives::ArchiveOpener;
use crate::client::connector::Connector;
use crate::client::data_dir::DataDir;
use crate::client::provider_list::ProviderList;
use crate::client::relationships::Relationships;
use crate::client::settings::SettingsFile;
use crate::client::sources::SourceRecords;
use crate::client::turns;
use crate::model::about::{About, answers_to};
use crate::model::provider::Manifests;

/// The newest complete snapshot of one source at one provider.
struct Candidate {
    source_name: String,
    about: About,
    provider: Callsign,
}

/// Sends every folder to each provider that shows a genuine snapshot, and gives the provider to
/// restore `source` from.
pub(super) fn rejoin_providers(
    connector: &Connector,
    opener: &ArchiveOpener,
    source: Option<&str>,
    just_one: bool,
) -> Result<Callsign> {
    turns::add_newcomers(&connector.dir)?;
    let providers = ProviderList::new(&connector.dir);
    let mut candidates = Vec::new();
    for config in providers.all()? {
        let provider = config.provider_callsign;
        match candidates_at(connector, opener, &provider) {
            Ok(found) if found.is_empty() => {}
            Ok(found) => {
                providers.send_all_folders_to(&provider)?;
                candidates.extend(found);
            }
            Err(error) => {
                tracing::warn!("{provider} is left out, and may have newer backups: {error}");
            }
        }
    }
    if candidates.is_empty() {
        return Code::ProviderOffline.fail(
            "your key is back, but no provider with your backups answers; \
             ask your friend to start lookback, plug the disk in, or add --station URL; \
             then run this again",
        );
    }
    choose_provider(&candidates, source, just_one)
}

fn candidates_at(
    connector: &Connector,
    opener: &ArchiveOpener,
    provider: &Callsign,
) -> Result<Vec<Candidate>> {
    Relationships::new(connector).refresh(provider)?;
    let archive = opener.open_to_check(provider, &Monitor::default())?;
    let list = archive.published(Manifests::Newest)?;
    let mut candidates = Vec::new();
    for source in archive.sources(&list)? {
        let Some(newest) = archive.latest_of(&list, source.tag)? else {
            continue;
        };
        candidates.push(Candidate {
            source_name: source.name,
            about: archive.open(&newest)?.about().clone(),
            provider: provider.clone(),
        });
    }
    Ok(candidates)
}

/// The provider of the newest candidate that `source` names. With `just_one`, all that it names
/// must be of the same source.
fn choose_provider(
    candidates: &[Candidate],
    source: Option<&str>,
    just_one: bool,
) -> Result<Callsign> {
    let named: Vec<&Candidate> = candidates
        .iter()
        .filter(|candidate| source.is_none_or(|typed| answers_to(&candidate.source_name, typed)))
        .collect();
    if let Some(newest) = named.iter().max_by_key(|found| found.about.completed_at) {
        let newest_source = newest.about.source;
        let is_one_source = named
            .iter()
            .all(|other| other.about.source == newest_source);
        if is_one_source || !just_one {
            return Ok(newest.provider.clone());
        }
    }
    let names: BTreeSet<&str> = candidates
        .iter()
        .map(|candidate| candidate.source_name.as_str())
        .collect();
    let names = Vec::from_iter(names).join(", ");
    Code::AmbiguousSource.fail(format!(
        "choose one of this key's folders with --source NAME: {names}"
    ))
}

/// Gives `folder` the source and the excludes of `about`, and schedules it. Returns whether it did.
/// A folder that has that source already still takes over from whichever machine backed it up last.
pub(super) fn adopt_source(dir: &DataDir, folder: &Path, about: &About) -> Result<bool> {
    let settings = SettingsFile::new(dir);
    let known = settings.read()?;
    let Some(source) = about.source else {
        return Ok(false);
    };
    let is_carried_on_here = known.folder(folder).is_some_and(|it| it.source == source);
    if !is_carried_on_here && known.folders.iter().any(|it| it.source == source) {
        return Ok(false);
    }
    SourceRecords::new(dir).update(source, |record| {
        if !is_carried_on_here {
            record.forget_runs();
        }
        record.note_adoption();
    })?;
    if is_carried_on_here {
        return Ok(false);
    }
    settings.update_folder(folder, |folder| {
        folder.name.clone_from(&about.name);
        folder.source = source;
        folder.scheduled = true;
        let patterns = &mut folder.exclude_patterns;
        patterns.retain(|pattern| !about.excludes.contains(pattern));
        patterns.extend_from_slice(&about.excludes);
    })?;
    Ok(true)
}
