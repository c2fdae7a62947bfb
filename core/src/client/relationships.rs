//! The client's half of a relationship: starting, pausing, resuming and ending it.

use std::path::PathBuf;

use crate::base::error::{Code, Result};
use crate::base::names::Callsign;
use crate::base::text;
use crate::client::connector::Connector;
use crate::client::enrol::{Invite, enrol, refresh};
use crate::client::locator::is_same_store;
use crate::client::provider_list::ProviderList;
use crate::client::providers::ProviderConfig;
use crate::client::target::Target;
use crate::host::relationship::{ClientRef, Terms};
use crate::model::provider::Manifests;
use crate::model::standing::{Party, Standing};
use crate::net::http::link::LinkOptions;

/// Makes changes that both this device and the provider must know of.
pub(super) struct Relationships<'a> {
    connector: &'a Connector,
    providers: ProviderList<'a>,
}

impl<'a> Relationships<'a> {
    pub(super) fn new(connector: &'a Connector) -> Self {
        Self {
            connector,
            providers: ProviderList::new(&connector.dir),
        }
    }

    /// Invites `target`, known or not, and sends every folder there from now on.
    pub(super) fn start(&self, target: &Target) -> Result<ProviderConfig> {
        let options = LinkOptions::default();
        let config = enrol(self.connector, target, &options, Invite::Always)?.config;
        self.providers
            .send_all_folders_to(&config.provider_callsign)
    }

    /// Brings both sides up to date.
    pub(super) fn refresh(&self, callsign: &Callsign) -> Result<ProviderConfig> {
        refresh(self.connector, callsign)
    }

    /// Sets the limits of a store in a folder, acting as its owner.
    pub(super) fn set_folder_terms(
        &self,
        config: &ProviderConfig,
        terms: &Terms,
    ) -> Result<ProviderConfig> {
        let Some(folder) = self.connector.folder_of(config)? else {
            return Code::Forbidden
                .fail("only the provider's owner sets its limits, with `lookback client accept`");
        };
        self.refresh(&config.provider_callsign)?;
        let dir = &self.connector.dir;
        let me = ClientRef::Key(dir.identity.npub());
        dir.host_in(&folder).accept(&me, terms)?;
        self.refresh(&config.provider_callsign)
    }

    /// Records the change here first, and then tries to tell the provider.
    pub(super) fn change_standing(
        &self,
        callsign: &Callsign,
        to: Standing,
    ) -> Result<ProviderConfig> {
        let status = self.providers.named(callsign)?.status;
        let is_ending = to == Standing::Terminated;
        if !is_ending && !matches!(status, Standing::Active | Standing::Paused) {
            return Code::RelationshipNotActive.fail(format!(
                "the relationship is {status}; `lookback provider add {callsign}` sends an invite"
            ));
        }
        let changed = self
            .providers
            .update(callsign, |config| config.note_own_change(to))?;
        match self.refresh(callsign) {
            Ok(refreshed) => Ok(refreshed),
            Err(error) => match error.code() {
                Code::ProviderOffline | Code::TargetMissing => Ok(changed),
                Code::AuthFailed if is_ending => Ok(changed),
                _ => Err(error),
            },
        }
    }

    /// Ends the relationship. The data stays, and the provider stays known.
    pub(super) fn end(&self, callsign: &Callsign) -> Result<ProviderConfig> {
        self.change_standing(callsign, Standing::Terminated)
    }

    /// Deletes all that the provider holds for us, ends the relationship and forgets the provider.
    pub(super) fn end_and_delete(&self, callsign: &Callsign) -> Result<ProviderConfig> {
        let folder = self.folder_to_empty(callsign)?;
        self.delete_data(callsign)?;
        let mut config = self.end(callsign)?;
        config.folder = folder;
        self.providers.remove(callsign)?;
        Ok(config)
    }

    /// Where the provider's store is, if it is in a folder. One that has only been found by searching
    /// may be a copy that the user means to keep, so it is refused.
    fn folder_to_empty(&self, callsign: &Callsign) -> Result<Option<PathBuf>> {
        let config = self.providers.named(callsign)?;
        let Some(folder) = self.connector.folder_of(&config)? else {
            return Ok(None);
        };
        let named = self.connector.dir.named_path(callsign);
        let mut meant = config.folder.iter().chain(&named);
        if meant.any(|meant| *meant == folder || is_same_store(meant, &folder)) {
            return Ok(Some(folder));
        }
        let shown = text::escape_path(&folder);
        Code::TargetMissing.fail(format!(
            "{callsign} is not at {}, and nothing was deleted. The store in {shown} is that disk or \
             a copy of it; to delete the backups there, name it by that path",
            config.place()
        ))
    }

    fn delete_data(&self, callsign: &Callsign) -> Result<()> {
        let target = Target::from(callsign.clone());
        let connection = self.connector.connect(&target, &LinkOptions::default())?;
        let provider = connection.provider;
        let config = self.providers.named(callsign)?;
        if config.paused_by.contains(&Party::Client) {
            self.end(callsign)?;
        }
        let snapshots = match provider.list(Manifests::None) {
            Ok(snapshots) => snapshots,
            Err(error) => match error.code() {
                // It lets us see nothing, so there is nothing that we could delete.
                Code::RelationshipNotActive | Code::AuthFailed => return Ok(()),
                _ => return Err(error),
            },
        };
        for listed in &snapshots {
            provider.delete(listed.snapshot_id)?;
        }
        for id in &provider.documents()? {
            provider.delete_document(id)?;
        }
        provider.purge()
    }
}
