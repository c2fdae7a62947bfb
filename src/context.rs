//! What every command starts from: the folders, the global flags and the key.

use std::{env, io, path::PathBuf};

use anyhow::Context as _;
use lookback_core::{Client, Clock, Host, Identity, Monitor, Result, resolve, text};
use serde::Serialize;

use crate::arguments::Global;
use crate::exit::{Exit, Outcome};
use crate::output::say;

/// The surroundings of one run of the program, as the global flags and the environment set them.
pub(crate) struct Context {
    /// Where the key and the settings are.
    pub data_dir: PathBuf,
    /// Where the caches and the log of a background mount are.
    pub cache_dir: PathBuf,
    /// Whether results are printed as JSON.
    pub json: bool,
    /// Whether progress and notes are left out.
    pub quiet: bool,
    /// Whether this device neither announces itself on the LAN nor looks there.
    pub no_lan: bool,
    /// Collects the command's progress, and its problems with single paths.
    pub monitor: Monitor,
}

impl Context {
    /// Works out the folders. Nothing is created yet.
    pub(crate) fn new(global: Global) -> anyhow::Result<Self> {
        let data_dir = match global.data_dir {
            Some(named) => named,
            None => xdg_dir("XDG_DATA_HOME", ".local/share")
                .context("there is no home folder; use --data-dir")?
                .join("lookback"),
        };
        let data_dir = resolve(&data_dir);
        let cache_dir = match xdg_dir("XDG_CACHE_HOME", ".cache") {
            Some(caches) => caches.join("lookback"),
            None => data_dir.join("cache"),
        };
        Ok(Self {
            data_dir,
            cache_dir,
            json: global.json,
            quiet: global.quiet,
            no_lan: global.no_lan,
            monitor: Monitor::default(),
        })
    }

    /// A client that acts with `identity`, which need not be stored yet.
    pub(crate) fn client_for(&self, identity: Identity) -> Client {
        Client::new(&self.data_dir, &self.cache_dir, identity, Clock::default())
            .with_lan(!self.no_lan)
    }

    /// A client with the stored key. It fails where there is none.
    pub(crate) fn client(&self) -> Result<Client> {
        let identity = Identity::load(&self.data_dir)?;
        Ok(self.client_for(identity))
    }

    /// A client with the stored key, which is made first if there is none.
    pub(crate) fn client_or_new(&self) -> Result<Client> {
        if Identity::find(&self.data_dir)?.is_none() {
            let identity = Identity::generate();
            identity.install(&self.data_dir)?;
            tracing::info!(
                "made a new key: you are {}, {}",
                identity.callsign(),
                identity.npub()
            );
            self.warn_of_new_key();
        }
        self.client()
    }

    /// Urges the user to keep a copy of a key that was just made.
    pub(crate) fn warn_of_new_key(&self) {
        tracing::warn!(
            "if you lose this key, you lose your backups: nobody can open them without it, and \
             nobody can reset it. It is in {}. Run `lookback key export` now, and keep the sheet \
             away from this machine",
            text::escape_path(&self.data_dir.join("identity.json"))
        );
    }

    /// This device as a provider, with the same key as `client`.
    pub(crate) fn host(&self, client: &Client) -> Host {
        Host::new(&self.data_dir, client.identity().clone(), Clock::default())
    }

    /// Prints a command's result: `reply` under `--json`, and otherwise whatever `plain` prints.
    pub(crate) fn print(
        &self,
        reply: impl Serialize,
        plain: impl FnOnce() -> io::Result<()>,
    ) -> Outcome {
        if self.json {
            let line = serde_json::to_string(&reply)?;
            say!("{line}")?;
        } else {
            plain()?;
        }
        Ok(Exit::Done)
    }
}

/// The folder that an XDG variable names, or else `fallback` in the home folder. As the XDG
/// specification says, a relative path in the variable is ignored.
pub(crate) fn xdg_dir(variable: &str, fallback: &str) -> Option<PathBuf> {
    if let Some(path) = env::var_os(variable).map(PathBuf::from)
        && path.is_absolute()
    {
        return Some(path);
    }
    Some(env::home_dir()?.join(fallback))
}
