//! What every command starts from: the folders, the key, and the snapshot that its arguments name.

use std::{
    env,
    ffi::OsString,
    os::unix::ffi::OsStringExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context as _, Result};
use clap::Args;
use lookback_core::{
    Archive, Client, Clock, Did, Foreign, Host, Identity, Listed, Manifests, Monitor, Reading,
    Snapshot, Target, text,
};

use crate::cli::Global;

pub(crate) struct Context {
    pub data_dir: PathBuf,
    pub cache_dir: PathBuf,
    pub json: bool,
    pub quiet: bool,
    pub no_lan: bool,
    pub monitor: Monitor,
}

/// As the XDG specification says, a relative path in the variable is ignored.
pub(crate) fn xdg_dir(variable: &str, fallback: &str) -> Option<PathBuf> {
    let set = env::var_os(variable)
        .map(PathBuf::from)
        .filter(|path| path.is_absolute());
    set.or_else(|| Some(env::home_dir()?.join(fallback)))
}

impl Context {
    pub(crate) fn new(global: Global) -> Result<Self> {
        let data_dir = global
            .data_dir
            .or_else(|| Some(xdg_dir("XDG_DATA_HOME", ".local/share")?.join("lookback")));
        let data_dir =
            lookback_core::resolve(&data_dir.context("there is no home folder; use --data-dir")?);
        let cache_dir = xdg_dir("XDG_CACHE_HOME", ".cache")
            .map_or_else(|| data_dir.join("cache"), |cache| cache.join("lookback"));
        Ok(Self {
            data_dir,
            cache_dir,
            json: global.json,
            quiet: global.quiet,
            no_lan: global.no_lan,
            monitor: Monitor::default(),
        })
    }

    pub(crate) fn client_for(&self, identity: Identity) -> Client {
        Client::new(&self.data_dir, &self.cache_dir, identity, Clock::default())
            .with_lan(!self.no_lan)
    }

    pub(crate) fn client(&self) -> Result<Client> {
        Ok(self.client_for(Identity::load(&self.data_dir)?))
    }

    /// For the commands that create what is missing.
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

    pub(crate) fn warn_of_new_key(&self) {
        tracing::warn!(
            "if you lose this key, you lose your backups: nobody can open them without it, and nobody can reset it. \
             It is in {}. Run `lookback key export` now, and keep the sheet away from this machine",
            text::escape_path(&self.data_dir.join("identity.json"))
        );
    }

    pub(crate) fn host(&self, client: &Client) -> Host {
        Host::new(&self.data_dir, client.identity().clone(), Clock::default())
    }
}

pub(crate) fn target(client: &Client, typed: Option<&Path>) -> Result<Option<Target>> {
    Ok(typed.map(|typed| client.target(typed)).transpose()?)
}

pub(crate) fn bytes(paths: Vec<OsString>) -> Vec<Vec<u8>> {
    paths.into_iter().map(OsString::into_vec).collect()
}

/// The arguments of every command that reads snapshots.
#[derive(Args, Default)]
pub(crate) struct From {
    /// Where the backups are [default: the provider that was backed up to last]
    #[arg(long, value_name = "TARGET")]
    pub from: Option<PathBuf>,
    /// Which folder's snapshots, where the key has several
    #[arg(long, value_name = "NAME")]
    pub source: Option<String>,
    /// For a backup@1 document of someone else's: the DID that must have signed it
    #[arg(long, value_name = "DID", value_parser = crate::cli::parsed::<Did>, hide_short_help = true)]
    owner: Option<Did>,
    /// For a backup@1 document sealed to another key: a file with that X25519 secret, in hex or Base64
    #[arg(long, value_name = "FILE", hide_short_help = true)]
    hpke_key_file: Option<PathBuf>,
}

pub(crate) struct Opened {
    pub client: Client,
    pub target: Option<Target>,
    pub archive: Archive,
    source: Option<String>,
}

impl From {
    pub(crate) fn provider(callsign: &lookback_core::Callsign, source: Option<String>) -> Self {
        Self {
            from: Some(callsign.to_string().into()),
            source,
            ..Self::default()
        }
    }

    pub(crate) fn open(&self, context: &Context, reading: Reading) -> Result<Opened> {
        let client = context.client()?.with_foreign(Foreign::new(
            self.owner.clone(),
            self.hpke_key_file.as_deref(),
        )?);
        let target = target(&client, self.from.as_deref())?;
        let archive = client.archive(target.as_ref(), reading, &context.monitor)?;
        Ok(Opened {
            client,
            target,
            archive,
            source: self.source.clone(),
        })
    }
}

impl Opened {
    pub(crate) fn select(&self, id: &str) -> Result<Listed> {
        Ok(self.archive.select(id, self.source.as_deref())?)
    }

    pub(crate) fn snapshot(&self, id: &str) -> Result<Arc<Snapshot>> {
        Ok(self.archive.open(&self.select(id)?)?)
    }

    /// The published snapshots, newest first: all, or those of `--source`.
    pub(crate) fn list(&self) -> Result<Vec<Listed>> {
        let mut list = self.archive.published(Manifests::All)?;
        if let Some(name) = &self.source {
            let source = self.archive.choose_source(&list, Some(name))?;
            list.retain(|listed| listed.source == source);
        }
        Ok(list)
    }

    pub(crate) fn own_folders(&self) -> Vec<PathBuf> {
        // Reading needs only the key: settings that are broken must not stand in its way.
        self.client
            .own_folders(self.target.as_ref())
            .unwrap_or_else(|_| vec![self.client.data_dir().to_owned()])
    }
}
