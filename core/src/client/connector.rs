//! Turns a target into a provider that can be talked to, in a folder or over HTTP.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::base::error::{Code, Result};
use crate::base::text;
use crate::client::data_dir::DataDir;
use crate::client::provider_list::ProviderList;
use crate::client::providers::ProviderConfig;
use crate::client::route::{Route, RouteSearch};
use crate::client::target::Target;
use crate::host::Host;
use crate::model::provider::Provider;
use crate::net::http::HttpProvider;
use crate::net::http::link::{Link, LinkOptions};

/// All that it takes to reach providers.
#[derive(Clone)]
pub(super) struct Connector {
    pub dir: Arc<DataDir>,
    /// Whether providers are looked for on the LAN.
    pub lan: bool,
}

/// The other side, before it is known whether it has an account for us.
pub(super) enum Peer {
    Folder { host: Arc<Host>, path: PathBuf },
    Http(Arc<HttpProvider>),
}

/// A peer, with the name that its caches go by.
pub(super) struct Reached {
    pub peer: Peer,
    /// See [`Connector::scope`].
    pub scope: String,
}

/// Our account at one provider.
pub(super) struct Connection {
    pub provider: Arc<dyn Provider>,
    /// Absent where the target is not one of this device's providers.
    pub config: Option<ProviderConfig>,
    /// See [`Connector::scope`].
    pub scope: String,
    /// Whether it is reached over the network.
    pub remote: bool,
}

impl Connector {
    /// A connector that does not look on the LAN.
    pub(super) fn new(dir: Arc<DataDir>) -> Self {
        Self { dir, lan: false }
    }

    /// Connects for reading. It needs no set-up and writes nothing, here or there.
    pub(super) fn connect(&self, target: &Target, options: &LinkOptions) -> Result<Connection> {
        let config = match ProviderList::new(&self.dir).find(target) {
            Ok(config) => config,
            Err(error) if matches!(target, Target::Named(_)) => return Err(error),
            // A broken config must not come between a user and a target that they have spelt out.
            Err(_) => None,
        };
        let reached = self.reach(target, config.as_ref(), options)?;
        if let Peer::Folder { path, .. } = &reached.peer
            && !path.join("backups").is_dir()
        {
            let folder = text::escape_path(path);
            return Code::TargetMissing.fail(format!(
                "there are no backups in {folder}; is its disk plugged in, and the path right?"
            ));
        }
        self.open_account(reached, config)
    }

    /// Finds the way to `target`, whose config is given if it is a known provider.
    pub(super) fn reach(
        &self,
        target: &Target,
        config: Option<&ProviderConfig>,
        options: &LinkOptions,
    ) -> Result<Reached> {
        if let Some(folder) = self.store_folder(target, config)? {
            return Ok(self.reach_folder(&folder, config));
        }
        let route = self.route(target, config, options)?;
        let scope = match route.key {
            Some(key) => self.scope(&key),
            None => self.scope(target),
        };
        let identity = self.dir.identity.clone();
        let provider = HttpProvider::new(route.link, identity, self.dir.clock.clone(), route.key);
        let peer = Peer::Http(Arc::new(provider));
        Ok(Reached { peer, scope })
    }

    /// The folder that the provider is in now, unless it is on the network. A path that is spelt out is
    /// taken as it is, and a disk that is named is looked for.
    pub(super) fn store_folder(
        &self,
        target: &Target,
        config: Option<&ProviderConfig>,
    ) -> Result<Option<PathBuf>> {
        if let Some(folder) = target.folder() {
            return Ok(Some(folder.to_owned()));
        }
        let Some(config) = config else {
            return Ok(None);
        };
        if !config.is_disk(&self.dir) {
            return Ok(config.folder.clone());
        }
        let locator = ProviderList::new(&self.dir).locator()?;
        let Some(disk) = locator.disk(&config.provider_callsign) else {
            return Ok(config.folder.clone());
        };
        match locator.locate(disk) {
            Some(folder) => Ok(Some(folder)),
            None => Err(locator.missing_error(disk)),
        }
    }

    /// As [`store_folder`](Self::store_folder), for a provider by its config.
    pub(super) fn folder_of(&self, config: &ProviderConfig) -> Result<Option<PathBuf>> {
        let target = Target::from(config.provider_callsign.clone());
        self.store_folder(&target, Some(config))
    }

    /// Opens the store in `folder`, whose config is given if it is a known provider.
    pub(super) fn reach_folder(&self, folder: &Path, config: Option<&ProviderConfig>) -> Reached {
        let peer = Peer::Folder {
            host: Arc::new(self.dir.host_in(folder)),
            path: folder.to_owned(),
        };
        let scope = self.scope(&cache_name(folder, config));
        Reached { peer, scope }
    }

    fn route(
        &self,
        target: &Target,
        config: Option<&ProviderConfig>,
        options: &LinkOptions,
    ) -> Result<Route> {
        match target {
            Target::Url(url) => Ok(Route {
                link: Link::direct(url, options.clone())?,
                key: config.and_then(|config| config.provider_npub),
            }),
            Target::Named(name) => {
                let search = RouteSearch {
                    dir: &self.dir,
                    lan: self.lan,
                    name,
                    config,
                    options,
                };
                search.run()
            }
            _ => Code::InvalidInput.fail(format!("{target} is an export, not a provider")),
        }
    }

    /// Fails for a store in a folder that does not let us read. One on the network is not asked.
    pub(super) fn open_account(
        &self,
        reached: Reached,
        config: Option<ProviderConfig>,
    ) -> Result<Connection> {
        let remote = matches!(reached.peer, Peer::Http(_));
        let provider: Arc<dyn Provider> = match reached.peer {
            Peer::Folder { host, .. } => Arc::new(host.account(self.dir.identity.npub())?),
            Peer::Http(provider) => provider,
        };
        Ok(Connection {
            provider,
            config,
            scope: reached.scope,
            remote,
        })
    }

    /// A short name that tells one provider's caches from those of others. It is a keyed hash of
    /// `place`, which is the provider's key if that is known, a store's [`cache_name`], or else an
    /// address or a name.
    pub(super) fn scope(&self, place: &dyn fmt::Display) -> String {
        let keyring = &self.dir.identity.keyring;
        let id = keyring.identify(place.to_string().as_bytes());
        hex::encode(&id[..8])
    }
}

/// What the caches of the store in `folder` are named for. It stays the same when a disk moves, and
/// differs between disks that share a path.
fn cache_name(folder: &Path, config: Option<&ProviderConfig>) -> String {
    let Some(config) = config else {
        return format!("unknown store in {}", text::escape_path(folder));
    };
    match (&config.disk.cached_as, &config.disk.store_id) {
        (Some(path), _) => text::escape_path(path),
        (None, Some(id)) => format!("store {id}"),
        (None, None) => text::escape_path(config.folder.as_deref().unwrap_or(folder)),
    }
}
