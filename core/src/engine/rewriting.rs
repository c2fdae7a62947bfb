//! The steps by which a published snapshot is replaced with its next generation, under its old id.
//! `forget`, `compact` and `repair` share them.

use std::collections::{BTreeSet, HashSet};

use crate::base::error::{Code, Result};
use crate::base::names::{BlobName, PackId, SourceTag};
use crate::engine::archive::Archive;
use crate::format::geogram;
use crate::format::packed::index_writer::IndexWriter;
use crate::format::packed::manifest::Manifest;
use crate::keys::crypto::Keyring;
use crate::model::about::About;
use crate::model::layout::Layout;
use crate::model::provider::{Begin, Begun, Commit, Committed, Listed, Outcome, Provider};

/// What the next generation of a snapshot says of itself, with its totals still to be counted.
pub(super) fn next_generation(listed: &Listed, about: &About) -> About {
    About {
        generation: listed.generation + 1,
        total_files: 0,
        total_bytes: 0,
        ..about.clone()
    }
}

/// Rewrites snapshots at one provider.
#[derive(Clone, Copy)]
pub(super) struct Rewriter<'a> {
    pub provider: &'a dyn Provider,
    pub keyring: &'a Keyring,
}

impl Rewriter<'_> {
    /// Packs can only be sent to an upload, so this opens one that is never committed.
    pub(super) fn begin_scratch(self) -> Result<Begun> {
        self.provider.begin(&Begin {
            format: Layout::Packed,
            source: Some(SourceTag::SCRATCH),
            wanted: None,
            total_files: 0,
            total_bytes: 0,
        })
    }

    /// Replaces a format 2 snapshot by the entries in `index`, whose content lies in `packs`.
    pub(super) fn replace_packed(
        self,
        about: &About,
        index: IndexWriter,
        mut packs: BTreeSet<PackId>,
    ) -> Result<()> {
        let (root, pages) = index.finish()?;
        packs.extend(pages.iter().map(|page| page.frame.pack.name));
        let cipher = Manifest::cipher(self.keyring);
        self.commit(&Commit {
            id: about.id,
            outcome: Outcome::of(about, Some(about.generation)),
            manifest: Manifest::new(about.clone(), &root).seal(&cipher)?,
            packs: packs.into_iter().collect(),
        })
    }

    /// Replaces a format 1 snapshot by one without the paths that `goes` accepts. It has a blob for
    /// each file, so only the manifest is rewritten, and the commit names the blobs to remove.
    pub(super) fn replace_geogram(
        self,
        archive: &Archive,
        listed: &Listed,
        mut about: About,
        goes: impl Fn(&[u8]) -> bool,
    ) -> Result<()> {
        let old = archive.sealed_manifest(listed)?;
        let (mut manifest, dialect) =
            geogram::manifest::Manifest::open(self.keyring, listed.snapshot_id, &old)?;
        let separator = manifest.separator();
        manifest
            .files
            .retain(|file| !goes(file.portable_path(separator).as_bytes()));

        about.total_files = manifest.files.len() as u64;
        about.total_bytes = manifest.files.iter().map(|file| file.size).sum();
        if manifest.lookback.is_some() {
            manifest.lookback = Some(about.clone());
        }
        let outcome = Outcome {
            remove_blobs: self.unnamed_blobs(listed, &manifest)?,
            ..Outcome::of(&about, Some(about.generation))
        };
        self.commit(&Commit {
            id: about.id,
            outcome,
            manifest: manifest.seal(self.keyring, dialect)?,
            packs: Vec::new(),
        })
    }

    /// The blobs of a format 1 snapshot that `manifest` has no file for.
    pub(super) fn unnamed_blobs(
        self,
        listed: &Listed,
        manifest: &geogram::manifest::Manifest,
    ) -> Result<Vec<BlobName>> {
        let named: HashSet<&BlobName> = manifest
            .files
            .iter()
            .map(|file| &file.encrypted_name)
            .collect();
        let stored = self.provider.progress(listed.snapshot_id)?.files;
        let unnamed = stored.into_keys().filter(|name| !named.contains(name));
        Ok(unnamed.collect())
    }

    /// Puts a manifest in place of the snapshot's present one, in one step.
    fn commit(self, commit: &Commit) -> Result<()> {
        match self.provider.commit(commit)? {
            Committed::Done(_) => Ok(()),
            Committed::Missing(_) => {
                Code::Conflict.fail("packs were freed meanwhile; run this again")
            }
        }
    }
}
