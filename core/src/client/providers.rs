//! `backup-config/providers/<callsign>/config.json`, and the client's half of a relationship.

use std::{fs, path::PathBuf};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::base::clock::lenient_time;
use crate::base::durable;
use crate::base::error::{Code, Error, IoContext, Result};
use crate::base::json_file::{self, Unknown};
use crate::base::names::Callsign;
use crate::base::text;
use crate::client::Client;
use crate::client::connect::Target;
use crate::client::escrow::{Hints, ProviderHint};
use crate::client::settings::FolderConfig;
use crate::host::relationship::ClientRef;
use crate::keys::identity::Npub;
use crate::model::protocol::{Grant, Message};
use crate::model::standing::{Party, Standing};
use crate::net::http::link::LinkOptions;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ProviderConfig {
    /// Pinned at first contact. A folder has none.
    pub provider_npub: Option<Npub>,
    #[serde(default = "unnamed")]
    pub provider_callsign: Callsign,
    #[serde(default = "one")]
    pub backup_interval_days: u32,
    /// Overrules `backup_interval_days`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub interval_seconds: Option<u64>,
    #[serde(default)]
    pub status: Standing,
    pub max_storage_bytes: Option<u64>,
    pub max_snapshots: Option<u32>,
    #[serde(default)]
    pub current_storage_bytes: u64,
    #[serde(default, deserialize_with = "lenient_time")]
    pub last_successful_backup: Option<Timestamp>,
    #[serde(default, deserialize_with = "lenient_time")]
    pub next_scheduled_backup: Option<Timestamp>,
    #[serde(default, deserialize_with = "lenient_time")]
    pub created_at: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub folder: Option<PathBuf>,
    /// Whether every folder goes here, or only those that name it.
    #[serde(default = "yes")]
    pub all_folders: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub paused_by: Vec<Party>,
    /// A change of ours that the provider has not heard of yet, because it was offline.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unsent_status: Option<Standing>,
    #[serde(default)]
    pub append_only: bool,
    #[serde(flatten)]
    unknown: Unknown,
}

fn unnamed() -> Callsign {
    Callsign(String::new())
}

fn one() -> u32 {
    1
}

fn yes() -> bool {
    true
}

impl ProviderConfig {
    pub(super) fn new(callsign: Callsign, now: Timestamp) -> Self {
        Self {
            provider_npub: None,
            provider_callsign: callsign,
            backup_interval_days: one(),
            interval_seconds: None,
            status: Standing::Pending,
            max_storage_bytes: None,
            max_snapshots: None,
            current_storage_bytes: 0,
            last_successful_backup: None,
            next_scheduled_backup: None,
            created_at: Some(now),
            url: None,
            folder: None,
            all_folders: false,
            paused_by: Vec::new(),
            unsent_status: None,
            append_only: false,
            unknown: Unknown::new(),
        }
    }

    /// Seconds between two backups of `folder` to this provider.
    pub fn interval_for(&self, folder: &FolderConfig) -> u64 {
        let own = self
            .interval_seconds
            .unwrap_or(u64::from(self.backup_interval_days.max(1)) * 86_400);
        folder
            .interval_seconds
            .unwrap_or(own)
            .clamp(1, 100 * 365 * 86_400)
    }

    /// Whether `folder` is backed up here.
    pub fn takes(&self, folder: &FolderConfig) -> bool {
        (self.all_folders || folder.providers.contains(&self.provider_callsign))
            && !self.was_removed()
    }

    /// Whether the user has paused or ended it. Then no backup is tried, and none is missed.
    pub fn is_stopped_by_user(&self) -> bool {
        self.paused_by.contains(&Party::Client) || self.was_removed()
    }

    fn was_removed(&self) -> bool {
        self.status == Standing::Terminated && self.paused_by.contains(&Party::Client)
    }

    /// Its address or folder, for people.
    pub fn place(&self) -> String {
        self.url
            .clone()
            .or(self.folder.as_deref().map(text::escape_path))
            .unwrap_or_else(|| "LAN or station".into())
    }

    pub(super) fn adopt(&mut self, grant: &Grant) {
        let removed = self.was_removed();
        self.status = grant.status.unwrap_or(if grant.accepted {
            Standing::Active
        } else {
            Standing::Declined
        });
        if !(removed && self.status == Standing::Terminated) {
            self.paused_by.clone_from(&grant.paused_by);
        }
        (self.max_storage_bytes, self.max_snapshots) =
            (grant.max_storage_bytes, grant.max_snapshots);
        (self.current_storage_bytes, self.append_only) =
            (grant.current_storage_bytes, grant.append_only);
    }
}

impl Client {
    fn provider_dir(&self, callsign: &Callsign) -> PathBuf {
        self.config_dir().join("providers").join(&callsign.0)
    }

    pub fn providers(&self) -> Result<Vec<ProviderConfig>> {
        let mut providers = Vec::new();
        for name in durable::folders_in(&self.config_dir().join("providers"))? {
            let Some(callsign) = name
                .parse::<Callsign>()
                .ok()
                .filter(|callsign| callsign.0 == name)
            else {
                continue;
            };
            let stored: Option<ProviderConfig> =
                json_file::read(&self.provider_dir(&callsign).join("config.json"))?;
            providers.extend(stored.map(|config| ProviderConfig {
                provider_callsign: callsign,
                ..config
            }));
        }
        Ok(providers)
    }

    /// The configured provider that `target` means, if there is one.
    pub fn find_provider(&self, target: &Target) -> Result<Option<ProviderConfig>> {
        Ok(self.providers()?.into_iter().find(|config| match target {
            Target::Url(url) => config.url.as_ref() == Some(url),
            Target::Folder(folder) => config
                .folder
                .as_deref()
                .is_some_and(|own| crate::model::local::mounts::resolve(own) == *folder),
            Target::Named(ClientRef::Key(npub)) => config.provider_npub == Some(*npub),
            Target::Named(ClientRef::Callsign(callsign)) => config.provider_callsign == *callsign,
            Target::File(_) | Target::Document(..) => false,
        }))
    }

    pub fn provider(&self, target: &Target) -> Result<ProviderConfig> {
        let unknown = || {
            format!("{target} is not one of your providers; `lookback provider list` shows them")
        };
        self.find_provider(target)?
            .ok_or_else(|| Error::new(Code::NotFound, unknown()))
    }

    fn save_provider(&self, config: ProviderConfig) -> Result<ProviderConfig> {
        json_file::write(
            &self
                .provider_dir(&config.provider_callsign)
                .join("config.json"),
            &config,
        )
        .map(|()| config)
    }

    pub fn update_provider(
        &self,
        callsign: &Callsign,
        change: impl FnOnce(&mut ProviderConfig),
    ) -> Result<ProviderConfig> {
        let _lock = self.lock_config()?;
        let mut config = self.provider(&callsign.clone().into())?;
        let before = json_file::to_bytes(&config);
        change(&mut config);
        if json_file::to_bytes(&config) == before {
            Ok(config)
        } else {
            self.save_provider(config)
        }
    }

    /// Adds the provider with this key or folder, or finds it again. A taken callsign gets a number.
    pub(super) fn remember_provider(
        &self,
        wanted: Callsign,
        (npub, folder): (Option<Npub>, Option<PathBuf>),
        change: impl FnOnce(&mut ProviderConfig),
    ) -> Result<ProviderConfig> {
        let _lock = self.lock_config()?;
        let known = self.providers()?;
        let same = known
            .iter()
            .find(|config| config.provider_npub == npub && config.folder == folder)
            .cloned();
        let mut config = same.unwrap_or_else(|| {
            let numbered = (2..).map(|number| Callsign(format!("{wanted:.12}-{number}")));
            let mut names = std::iter::once(wanted.clone()).chain(numbered);
            let free =
                names.find(|name| known.iter().all(|config| config.provider_callsign != *name));
            ProviderConfig {
                provider_npub: npub,
                folder,
                ..ProviderConfig::new(free.unwrap_or(wanted), self.clock.now())
            }
        });
        change(&mut config);
        self.save_provider(config)
    }

    /// Where a new machine would find this one's backups.
    pub fn hints(&self) -> Result<Hints> {
        let elsewhere = |config: &ProviderConfig| config.folder.as_ref() != Some(&self.data_dir);
        let hint = |config: ProviderConfig| ProviderHint {
            callsign: config.provider_callsign,
            npub: config.provider_npub,
            url: config.url,
            folder: config.folder,
        };
        Ok(Hints {
            providers: self
                .providers()?
                .into_iter()
                .filter(elsewhere)
                .map(hint)
                .collect(),
            stations: self.settings()?.stations,
        })
    }

    /// Remembers the providers and stations that came with a recovered key. Nobody is contacted.
    pub fn take_hints(&self, hints: &Hints) -> Result<()> {
        for ProviderHint {
            callsign,
            npub,
            url,
            folder,
        } in hints.providers.iter().cloned()
        {
            self.remember_provider(callsign, (npub, folder), |config| {
                config.url = config.url.take().or(url)
            })?;
        }
        self.add_stations(&hints.stations)
    }

    /// Sends the invite, or starts a store in a folder. From now on every folder goes there.
    pub fn add_provider(&self, target: &Target) -> Result<ProviderConfig> {
        let (_, config, _) = self.enrol(target, &LinkOptions::default(), true)?;
        self.update_provider(&config.provider_callsign, |config| {
            config.all_folders = true
        })
    }

    /// Asks a provider how things stand, and tells it of any change that it has missed.
    pub fn refresh_provider(&self, callsign: &Callsign) -> Result<ProviderConfig> {
        self.enrol(&callsign.clone().into(), &LinkOptions::default(), false)
            .map(|(_, config, _)| config)
    }

    /// Pauses, resumes or terminates. It holds here at once; a provider that is offline hears of it at the next
    /// contact, and until then `unsent_status` is set.
    pub fn change_standing(&self, callsign: &Callsign, to: Standing) -> Result<ProviderConfig> {
        let before = self.provider(&callsign.clone().into())?;
        if to != Standing::Terminated
            && !matches!(before.status, Standing::Active | Standing::Paused)
        {
            let message = format!(
                "the relationship is {}; `lookback provider add {callsign}` sends an invite",
                before.status
            );
            return Code::RelationshipNotActive.fail(message);
        }
        let changed = self.update_provider(callsign, |config| {
            config.paused_by.retain(|party| *party != Party::Client);
            config
                .paused_by
                .extend((to != Standing::Active).then_some(Party::Client));
            config.status = if to == Standing::Active && !config.paused_by.is_empty() {
                Standing::Paused
            } else {
                to
            };
            config.unsent_status = Some(to);
        })?;
        match self.refresh_provider(callsign) {
            Err(error) if matches!(error.code(), Code::ProviderOffline | Code::TargetMissing) => {
                Ok(changed)
            }
            Err(error) if to == Standing::Terminated && error.code() == Code::AuthFailed => {
                Ok(changed)
            }
            other => other,
        }
    }

    /// Ends a relationship. The data stays and the provider stays known, to restore from, unless `delete_data` is set.
    pub fn remove_provider(
        &self,
        callsign: &Callsign,
        delete_data: bool,
    ) -> Result<ProviderConfig> {
        if delete_data {
            let provider = self
                .connect(&callsign.clone().into(), &LinkOptions::default())?
                .provider;
            if self
                .provider(&callsign.clone().into())?
                .paused_by
                .contains(&Party::Client)
            {
                self.change_standing(callsign, Standing::Terminated)?;
            }
            match provider.list(crate::model::provider::Manifests::None) {
                Ok(list) => list
                    .iter()
                    .try_for_each(|listed| provider.delete(listed.snapshot_id))
                    .and_then(|()| {
                        provider
                            .documents()?
                            .iter()
                            .try_for_each(|id| provider.delete_document(id))
                    })
                    .and_then(|()| provider.purge())?,
                Err(error)
                    if matches!(error.code(), Code::RelationshipNotActive | Code::AuthFailed) => {}
                Err(error) => return Err(error),
            }
        }
        let config = self.change_standing(callsign, Standing::Terminated)?;
        if delete_data {
            self.drop_provider(callsign)?;
        }
        Ok(config)
    }

    /// Forgets a provider, its pinned key and its receipts.
    pub fn drop_provider(&self, callsign: &Callsign) -> Result<()> {
        self.update_settings(|settings| {
            settings
                .folders
                .iter_mut()
                .for_each(|folder| folder.providers.retain(|other| other != callsign));
            fs::remove_dir_all(self.provider_dir(callsign))
                .at("remove", self.provider_dir(callsign))
        })
    }

    pub(super) fn job_path(
        &self,
        source: crate::base::names::SourceTag,
        provider: &Callsign,
    ) -> PathBuf {
        self.provider_dir(provider).join(format!("{source}.json"))
    }

    /// Takes a provider's own word that the relationship has changed. `None` if it is not from one of ours.
    pub fn hear(
        &self,
        message: &Message,
        spend: impl FnOnce(&crate::model::event::Signed) -> Result<()>,
    ) -> Result<Option<Message>> {
        let action = match message.kind() {
            "backup_invite_response" => "invite_response",
            "backup_status_change" => "status_change",
            _ => return Ok(None),
        };
        let event = message.checked_event(action, &self.clock)?;
        // Two friends can each be the other's provider. Then it is the `client` tag that says which way this goes.
        let for_client =
            event.tag("client").and_then(|npub| npub.parse().ok()) == Some(self.identity.npub());
        let sender = self.find_provider(&Target::Named(ClientRef::Key(event.author())))?;
        let Some(config) = sender.filter(|_| for_client) else {
            return Ok(None);
        };
        event.is_addressed_to(self.identity.npub())?;
        spend(event)?;
        let grant = event.content::<Grant>().ok();
        self.update_provider(&config.provider_callsign, |config| {
            match (grant, event.tag("new_status")) {
                _ if config.is_stopped_by_user() => {}
                (Some(grant), _) => config.adopt(&grant),
                (None, Some("paused")) => {
                    (config.status, config.paused_by) = (Standing::Paused, vec![Party::Provider])
                }
                (None, Some("active")) => {
                    (config.status, config.paused_by) = (Standing::Active, Vec::new())
                }
                (None, Some("terminated")) => config.status = Standing::Terminated,
                (None, _) => {}
            }
        })?;
        Ok(Some(
            Message::new("backup_ack", None).with("accepted", true),
        ))
    }
}
