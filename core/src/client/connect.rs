//! From what a person types as TARGET to a provider or an archive.

use std::{
    fmt,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use crate::base::error::{Code, Result};
use crate::base::monitor::Monitor;
use crate::base::names::Callsign;
use crate::base::text;
use crate::client::Client;
use crate::client::providers::ProviderConfig;
use crate::engine::archive::mirrors::Mirrors;
use crate::engine::archive::{Archive, Extras};
use crate::format::packed::disk_cache::DiskCache;
use crate::host::Host;
use crate::host::relationship::ClientRef;
use crate::model::protocol::Grant;
use crate::model::provider::{Manifests, Provider};
use crate::model::standing::{Party, Standing};
use crate::net::http::HttpProvider;
use crate::net::http::link::{Link, LinkOptions, base_url};

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Target {
    Url(String),
    /// A provider's data dir.
    Folder(PathBuf),
    Named(ClientRef),
    /// An export, to read from.
    File(PathBuf),
    /// A backup@1 document at a provider, to read from: the address and the id.
    Document(String, String),
}

impl Target {
    pub(super) fn folder(&self) -> Option<&Path> {
        if let Self::Folder(path) = self {
            Some(path)
        } else {
            None
        }
    }
}

impl From<Callsign> for Target {
    fn from(callsign: Callsign) -> Self {
        Self::Named(ClientRef::Callsign(callsign))
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Url(url) => url.fmt(f),
            Self::Named(name) => name.fmt(f),
            Self::Document(url, id) => write!(f, "{url}/backup/{id}"),
            Self::Folder(path) | Self::File(path) => text::escape_path(path).fmt(f),
        }
    }
}

/// What an archive is opened for.
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reading {
    /// A mount or a page: a failure is told quickly, and downloads are kept on disk.
    Browse,
    /// A restore or the like: it waits for a provider to come back.
    Bulk,
    /// A check of this very provider: no cache, and no other provider stands in.
    Check,
}

pub(crate) struct Connection {
    pub provider: Arc<dyn Provider>,
    pub config: Option<ProviderConfig>,
    /// Tells this provider's caches from others'.
    pub scope: String,
    pub remote: bool,
}

pub(super) enum Peer {
    Folder(Arc<Host>),
    Http(Arc<HttpProvider>),
}

/// The callsign of the store in the data dir.
const LOCAL: &str = "LOCAL";

impl Client {
    /// A word is a callsign if it is a known one or looks like one; else it is a path.
    pub fn target(&self, typed: &Path) -> Result<Target> {
        let word = typed.to_str().unwrap_or_default().trim();
        if let Some((url, id)) = word
            .split_once("/backup/")
            .filter(|(url, _)| url.contains("://"))
        {
            return Ok(Target::Document(
                base_url(url)?.origin().ascii_serialization(),
                id.to_owned(),
            ));
        }
        if word.contains("://") {
            return Ok(Target::Url(base_url(word)?.origin().ascii_serialization()));
        }
        let lower = word.to_ascii_lowercase();
        let is_key = ["npub1", "nostr:", "nsec1"]
            .iter()
            .any(|prefix| lower.starts_with(prefix))
            || (word.len() == 64 && word.bytes().all(|byte| byte.is_ascii_hexdigit()));
        if is_key && !typed.exists() {
            return Ok(Target::Named(ClientRef::Key(word.parse()?)));
        }
        if let Ok(named) = word.parse::<Callsign>().map(Target::from) {
            let usual = matches!(lower.as_bytes(), [b'x', b'0'..=b'9', _, _, _, _]);
            // A disk's label is ours, and must not capture a folder that someone calls `disk` or `local`.
            let meant = |config: ProviderConfig| {
                config.folder.is_none() || config.provider_callsign.0 == word
            };
            if self.find_provider(&named)?.is_some_and(meant) || (usual && !typed.exists()) {
                return Ok(named);
            }
        }
        let is_address = word
            .rsplit_once(':')
            .is_some_and(|(host, port)| !host.contains('/') && port.parse::<u16>().is_ok());
        if typed.as_os_str().is_empty() || (is_address && !typed.exists()) {
            return Code::InvalidInput.fail(format!(
                "\"{word}\" is not a folder; an address starts with http:// or https://"
            ));
        }
        let path = crate::model::local::mounts::resolve(typed);
        Ok(if path.is_file() {
            Target::File(path)
        } else {
            Target::Folder(path)
        })
    }

    /// The store in the data dir, which serves when no other is given.
    pub fn local_target(&self) -> Target {
        Target::Folder(self.data_dir.clone())
    }

    fn scope(&self, place: &dyn fmt::Display) -> String {
        hex::encode(&self.identity.keyring.identify(place.to_string().as_bytes())[..8])
    }

    pub(super) fn reach(
        &self,
        target: &Target,
        config: Option<&ProviderConfig>,
        options: &LinkOptions,
    ) -> Result<(Peer, String)> {
        if let Some(folder) = config
            .and_then(|config| config.folder.as_deref())
            .or(target.folder())
        {
            let host = Host::for_folder(folder, self.identity.clone(), self.clock.clone());
            return Ok((
                Peer::Folder(Arc::new(host)),
                self.scope(&text::escape_path(folder)),
            ));
        }
        let pinned = config.and_then(|config| config.provider_npub);
        let (link, key, scope) = match target {
            Target::Url(url) => (
                Link::direct(url, options.clone())?,
                pinned,
                pinned.map_or(url.clone(), |key| key.to_string()),
            ),
            Target::Named(name) => {
                let (link, key) = self.route(name, config, options)?;
                (
                    link,
                    key,
                    key.map_or(name.to_string(), |key| key.to_string()),
                )
            }
            _ => return Code::InvalidInput.fail(format!("{target} is an export, not a provider")),
        };
        Ok((
            Peer::Http(Arc::new(HttpProvider::new(
                link,
                self.identity.clone(),
                self.clock.clone(),
                key,
            ))),
            self.scope(&scope),
        ))
    }

    fn connection(
        &self,
        peer: Peer,
        config: Option<ProviderConfig>,
        scope: String,
    ) -> Result<Connection> {
        Ok(match peer {
            Peer::Folder(host) => Connection {
                provider: Arc::new(host.account(self.identity.npub())?),
                config,
                scope,
                remote: false,
            },
            Peer::Http(provider) => Connection {
                provider,
                config,
                scope,
                remote: true,
            },
        })
    }

    /// For reading. It needs no set-up and writes nothing, here or there.
    pub(crate) fn connect(&self, target: &Target, options: &LinkOptions) -> Result<Connection> {
        // A broken config must not come between a user and a target that they have spelt out.
        let spelt_out = !matches!(target, Target::Named(_));
        let config = self
            .find_provider(target)
            .or_else(|error| if spelt_out { Ok(None) } else { Err(error) })?;
        let folder = config
            .as_ref()
            .and_then(|config| config.folder.as_deref())
            .or(target.folder());
        if let Some(folder) = folder.filter(|folder| !folder.join("backups").is_dir()) {
            let folder = text::escape_path(folder);
            return Code::TargetMissing.fail(format!(
                "there are no backups in {folder}; is its disk plugged in, and the path right?"
            ));
        }
        let (peer, scope) = self.reach(target, config.as_ref(), options)?;
        self.connection(peer, config, scope)
    }

    /// Makes sure of the relationship: invites at first contact (and again if `invite`), passes on a change that
    /// is still unsent, and records what the provider answers. The connection is absent unless reading is allowed.
    pub(super) fn enrol(
        &self,
        target: &Target,
        options: &LinkOptions,
        invite: bool,
    ) -> Result<(Option<Connection>, ProviderConfig, Grant)> {
        let known = self.find_provider(target)?;
        let (peer, mut scope) = self.reach(target, known.as_ref(), options)?;
        let unsent = known
            .as_ref()
            .and_then(|config| config.unsent_status)
            .filter(|_| !invite);
        let (grant, wanted, place) = match &peer {
            Peer::Folder(host) => {
                let folder = known
                    .as_ref()
                    .and_then(|config| config.folder.clone())
                    .or(target.folder().map(Path::to_owned));
                let grant = self.enrol_in_folder(
                    host,
                    folder.as_deref().unwrap_or(Path::new("")),
                    known.is_some(),
                    invite,
                    unsent,
                )?;
                let name = if folder.as_ref() == Some(&self.data_dir) {
                    LOCAL
                } else {
                    "DISK"
                };
                (grant, Ok(Callsign(name.into())), (None, folder))
            }
            Peer::Http(http) => {
                let waiting = known
                    .as_ref()
                    .is_none_or(|config| config.status == Standing::Pending);
                let grant = match unsent {
                    Some(to) => http.change_standing(to),
                    None if invite || waiting => http.invite(),
                    None => http.standing(),
                };
                if let Some(config) = known.as_ref().filter(|_| {
                    grant
                        .as_ref()
                        .is_err_and(|e| e.code() != Code::ProviderOffline)
                }) {
                    // It was heard and refused, so sending it again would not help.
                    self.update_provider(&config.provider_callsign, |config| {
                        config.unsent_status = None
                    })?;
                }
                let grant = grant?;
                let key = http.key().ok_or_else(|| {
                    crate::base::error::Error::new(
                        Code::AuthFailed,
                        "the provider did not prove its key",
                    )
                });
                scope = self.scope(&key.clone()?);
                let wanted =
                    key.map(|key| grant.provider_callsign.clone().unwrap_or(key.callsign()));
                (grant, wanted, (http.key(), None))
            }
        };
        let record = |config: &mut ProviderConfig| {
            if let Target::Url(url) = target {
                config.url = Some(url.clone());
            }
            config.provider_npub = place.0;
            // A change made while this request was under way has yet to be sent, and stands.
            if invite || config.unsent_status == unsent {
                config.unsent_status = None;
                config.adopt(&grant);
            }
        };
        let config = match &known {
            Some(config) => self.update_provider(&config.provider_callsign, record)?,
            None => self.remember_provider(wanted?, place.clone(), record)?,
        };
        if let (None, Some(npub)) = (&known, config.provider_npub) {
            tracing::info!(
                "first contact with {}, whose key is {npub}; check that with its owner",
                config.provider_callsign
            );
        }
        Ok((
            self.connection(peer, Some(config.clone()), scope).ok(),
            config,
            grant,
        ))
    }

    fn enrol_in_folder(
        &self,
        host: &Arc<Host>,
        folder: &Path,
        known: bool,
        invite: bool,
        unsent: Option<Standing>,
    ) -> Result<Grant> {
        let (shown, me) = (
            text::escape_path(folder),
            ClientRef::Key(self.identity.npub()),
        );
        // Where a disk is not plugged in, its mount point is an ordinary empty folder on the wrong disk.
        if known && !invite && host.account(self.identity.npub()).is_err() {
            return Code::TargetMissing.fail(format!(
                "the backups in {shown} are not there; is its disk plugged in? \
                 `lookback provider add {shown}` starts a new store in that place"
            ));
        }
        if let Some(parent) = folder.parent().filter(|parent| !parent.is_dir()) {
            return Code::TargetMissing.fail(format!(
                "there is no folder {}; is its disk plugged in, and the path right?",
                text::escape_path(parent)
            ));
        }
        let mut client = host.enrol_self()?;
        if let Some(to) = unsent {
            client = host.change_standing(&me, Party::Client, to)?;
        } else if invite && client.status == Standing::Terminated {
            client = host.accept(&me, &Default::default())?;
        }
        Ok(host.grant_for(&client))
    }

    /// Sets the limits of a store in a folder. A provider on the network sets its own.
    pub fn set_folder_terms(
        &self,
        config: &ProviderConfig,
        terms: &crate::host::relationship::Terms,
    ) -> Result<ProviderConfig> {
        let Some(folder) = &config.folder else {
            return Code::Forbidden
                .fail("only the provider's owner sets its limits, with `lookback client accept`");
        };
        self.refresh_provider(&config.provider_callsign)?;
        Host::for_folder(folder, self.identity.clone(), self.clock.clone())
            .accept(&ClientRef::Key(self.identity.npub()), terms)?;
        self.refresh_provider(&config.provider_callsign)
    }

    /// Opens `target`; with none, the provider that was backed up to last, or the next if that is away.
    pub fn archive(
        &self,
        target: Option<&Target>,
        reading: Reading,
        monitor: &Monitor,
    ) -> Result<Archive> {
        if let Some(target) = target {
            return self.archive_at(target, reading, monitor);
        }
        let mut providers = self.providers()?;
        providers.sort_by_key(|config| std::cmp::Reverse(config.last_successful_backup));
        let targets: Vec<Target> = providers
            .into_iter()
            .map(|config| config.provider_callsign.into())
            .collect();
        let Some(first) = targets.first() else {
            return Code::TargetMissing
                .fail("no provider is set up here; say where the backups are with --from FOLDER or --from URL");
        };
        let answers = |target: &&Target| {
            let listed = self
                .connect(target, &LinkOptions::default())
                .and_then(|c| c.provider.list(Manifests::None));
            listed
                .inspect_err(|error| tracing::warn!("{error}"))
                .is_ok_and(|list| !list.is_empty())
        };
        let chosen = if targets.len() == 1 {
            first
        } else {
            targets.iter().find(answers).unwrap_or(first)
        };
        if targets.len() > 1 {
            tracing::info!("reading from {chosen}; --from names another provider");
        }
        self.archive_at(chosen, reading, monitor)
    }

    fn archive_at(&self, target: &Target, reading: Reading, monitor: &Monitor) -> Result<Archive> {
        if matches!(target, Target::File(_) | Target::Document(..)) {
            return self.open_export(target, monitor);
        }
        let mut options = LinkOptions::patient(monitor);
        let has_mirrors = reading != Reading::Check
            && self.providers().is_ok_and(|providers| providers.len() > 1);
        let mut last_resort = Duration::ZERO;
        if reading == Reading::Browse {
            options.patience = Duration::ZERO;
        } else if has_mirrors {
            last_resort = std::mem::replace(&mut options.patience, Duration::from_secs(3));
        }
        let Connection {
            provider,
            config,
            scope,
            remote,
        } = self.connect(target, &options)?;
        let settings = self
            .settings()
            .inspect_err(|error| tracing::warn!("{error}"))
            .unwrap_or_default();
        let own_sources: Vec<_> = settings
            .folders
            .iter()
            .map(|folder| folder.source)
            .collect();
        let callsign = config.map(|config| config.provider_callsign);
        let held = |source: &_| self.job_state(*source, callsign.as_ref()?).acknowledged;
        let mut extras = Extras {
            acknowledged: own_sources.iter().filter_map(held).collect(),
            own_sources,
            ..Extras::default()
        };
        (extras.provider, extras.callsign) = (Some(provider.clone()), callsign.clone());
        if remote && reading == Reading::Browse {
            extras.disk = Some(Arc::new(DiskCache::new(
                self.cache_dir.join("downloads"),
                scope,
                settings.cache_bytes,
            )));
        }
        if reading != Reading::Check {
            let (client, monitor) = (self.clone(), monitor.clone());
            let connect = move || {
                let others = client
                    .providers()
                    .unwrap_or_default()
                    .into_iter()
                    .map(|config| config.provider_callsign);
                let open = |other: Callsign| {
                    let provider = client
                        .connect(&other.into(), &LinkOptions::default())
                        .ok()?
                        .provider;
                    Some(Archive::over(
                        provider,
                        client.identity.clone(),
                        monitor.clone(),
                    ))
                };
                others
                    .filter(|other| Some(other) != callsign.as_ref())
                    .filter_map(open)
                    .collect()
            };
            extras.mirrors = Arc::new(Mirrors::new(Box::new(connect), last_resort));
        }
        Ok(Archive::new(
            provider,
            self.identity.clone(),
            monitor.clone(),
            extras,
        ))
    }
}
