//! Opens the backups that a command's `--from` and `--source` name.

use std::{path::PathBuf, sync::Arc};

use clap::Args;
use lookback_core::{
    Archive, Callsign, Client, Did, Foreign, Listed, Manifests, Reading, Result, Snapshot, Target,
};

use crate::arguments::{optional_target, parsed};
use crate::context::Context;

/// The arguments of every command that reads snapshots.
#[derive(Args, Default)]
pub(crate) struct ArchiveArgs {
    /// Where the backups are [default: the provider that was backed up to last]
    #[arg(long, value_name = "TARGET")]
    pub from: Option<PathBuf>,
    /// Which folder's snapshots, where the key has several
    #[arg(long, value_name = "NAME")]
    pub source: Option<String>,
    /// For a backup@1 document of someone else's: the DID that must have signed it
    #[arg(long, value_name = "DID", value_parser = parsed::<Did>, hide_short_help = true)]
    owner: Option<Did>,
    /// For a backup@1 document sealed to another key: a file with that X25519 secret, in hex or
    /// Base64
    #[arg(long, value_name = "FILE", hide_short_help = true)]
    hpke_key_file: Option<PathBuf>,
}

impl ArchiveArgs {
    /// The arguments as if `--from` had named this provider.
    pub(crate) fn provider(callsign: &Callsign, source: Option<String>) -> Self {
        Self {
            from: Some(callsign.to_string().into()),
            source,
            ..Self::default()
        }
    }

    /// Loads the key and opens the archive.
    pub(crate) fn open(&self, context: &Context, reading: Reading) -> Result<OpenedArchive> {
        let client = context.client()?;
        let foreign = Foreign::new(self.owner.clone(), self.hpke_key_file.as_deref())?;
        let client = client.with_foreign(foreign);
        let target = optional_target(&client, self.from.as_deref())?;
        let archive = client.archive(target.as_ref(), reading, &context.monitor)?;
        Ok(OpenedArchive {
            client,
            target,
            archive,
            source: self.source.clone(),
        })
    }

    /// Opens one snapshot for reading in bulk, for a command that needs nothing else.
    pub(crate) fn snapshot(&self, context: &Context, id: &str) -> Result<Arc<Snapshot>> {
        self.open(context, Reading::Bulk)?.snapshot(id)
    }
}

/// An open archive, with the client that opened it and the source that the arguments chose.
pub(crate) struct OpenedArchive {
    pub client: Client,
    /// What `--from` named, if it was given.
    target: Option<Target>,
    pub archive: Archive,
    /// What `--source` named, if it was given.
    source: Option<String>,
}

impl OpenedArchive {
    /// Finds the snapshot that `id` names, which may be `latest`.
    pub(crate) fn select(&self, id: &str) -> Result<Listed> {
        self.archive.select(id, self.source.as_deref())
    }

    /// Opens the snapshot that `id` names, which may be `latest`.
    pub(crate) fn snapshot(&self, id: &str) -> Result<Arc<Snapshot>> {
        let listed = self.select(id)?;
        self.archive.open(&listed)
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

    /// The folders that hold lookback's own data on this machine.
    pub(crate) fn own_folders(&self) -> Vec<PathBuf> {
        match self.client.own_folders(self.target.as_ref()) {
            Ok(folders) => folders,
            // Reading needs only the key: settings that are broken must not stand in its way.
            Err(_) => vec![self.client.data_dir().to_owned()],
        }
    }
}
