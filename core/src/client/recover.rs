//! On a new machine: which provider to restore from, and how to carry on from there.

use std::{collections::BTreeSet, path::Path};

use crate::base::error::{Code, Result};
use crate::base::monitor::Monitor;
use crate::base::names::Callsign;
use crate::client::Client;
use crate::client::connect::Reading;
use crate::model::about::{About, answers_to};
use crate::model::provider::Manifests;

impl Client {
    /// The newest complete snapshot of each source at one provider, by the source's name.
    fn newest_at(&self, provider: &Callsign) -> Result<Vec<(String, About)>> {
        self.refresh_provider(provider)?;
        let archive = self.archive(
            Some(&provider.clone().into()),
            Reading::Check,
            &Monitor::default(),
        )?;
        let (list, mut newest) = (archive.published(Manifests::Newest)?, Vec::new());
        for source in archive.sources(&list)? {
            let snapshot = archive
                .latest_of(&list, source.tag)?
                .map(|listed| archive.open(&listed))
                .transpose()?;
            newest.extend(snapshot.map(|snapshot| (source.name, snapshot.about().clone())));
        }
        Ok(newest)
    }

    /// Takes up again with every provider that shows a genuine snapshot, and gives the one with the newest of
    /// `source`. With `just_one` and no `source`, there must be no other source at any of them.
    pub fn rejoin_providers(&self, source: Option<&str>, just_one: bool) -> Result<Callsign> {
        let mut found = Vec::new();
        for provider in self
            .providers()?
            .into_iter()
            .map(|config| config.provider_callsign)
        {
            match self.newest_at(&provider) {
                Ok(newest) if newest.is_empty() => {}
                Ok(newest) => {
                    self.update_provider(&provider, |config| config.all_folders = true)?;
                    found.extend(
                        newest
                            .into_iter()
                            .map(|(name, about)| (name, about, provider.clone())),
                    );
                }
                Err(error) => {
                    tracing::warn!("{provider} is left out, and may have newer backups: {error}")
                }
            }
        }
        if found.is_empty() {
            let advice = "ask your friend to start lookback, plug the disk in, or add --station URL; then run this again";
            return Code::ProviderOffline.fail(format!(
                "your key is back, but no provider with your backups answers; {advice}"
            ));
        }
        let names = Vec::from_iter(
            found
                .iter()
                .map(|(name, ..)| name.clone())
                .collect::<BTreeSet<_>>(),
        )
        .join(", ");
        found.retain(|(name, ..)| source.is_none_or(|typed| answers_to(name, typed)));
        let several = found
            .iter()
            .any(|(_, about, _)| about.source != found[0].1.source);
        match found
            .into_iter()
            .max_by_key(|(_, about, _)| about.completed_at)
        {
            Some((.., provider)) if !(several && just_one) => Ok(provider),
            _ => Code::AmbiguousSource.fail(format!(
                "choose one of this key's folders with --source NAME: {names}"
            )),
        }
    }

    /// Makes `folder` carry on as the source of `about`, whose snapshots its backups will rotate out: so it must be a
    /// whole copy. False if that source already has a folder here.
    pub fn adopt_source(&self, folder: &Path, about: &About) -> Result<bool> {
        let known = self.settings()?.folders;
        let Some(source) = about
            .source
            .filter(|source| known.iter().all(|folder| folder.source != *source))
        else {
            return Ok(false);
        };
        self.update_folder(folder, |folder| {
            (folder.source, folder.scheduled) = (source, true);
            folder
                .exclude_patterns
                .retain(|pattern| !about.excludes.contains(pattern));
            folder
                .exclude_patterns
                .extend(about.excludes.iter().cloned());
        })?;
        Ok(true)
    }
}
