//! One provider's format 2 snapshots, as a repair reads them, and the search for their lost pages.

use std::cell::Cell;
use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;

use crate::base::error::{Code, Result, if_sound};
use crate::engine::archive::Archive;
use crate::engine::backup::cache::old_indexes;
use crate::engine::repair::wanted::Id;
use crate::format::packed::manifest::Root;
use crate::format::packed::page::Page;
use crate::format::snapshot::Snapshot;
use crate::keys::crypto::Keyring;
use crate::model::pointer::Pointer;
use crate::model::provider::Listed;

/// A format 2 snapshot whose manifest opens.
pub(super) struct Opened {
    pub listed: Listed,
    pub snapshot: Arc<Snapshot>,
    pub root: Root,
}

/// A provider, with its format 2 snapshots.
pub(super) struct Stock<'a> {
    pub archive: &'a Archive,
    /// Newest first.
    pub snapshots: Vec<Opened>,
    /// Where this device's backups to it keep their indexes.
    cache_dirs: &'a [PathBuf],
    has_looked_for_pages: Cell<bool>,
}

impl<'a> Stock<'a> {
    /// Opens what the archive's last list has published, less the snapshots whose manifest is damaged
    /// or of a later format.
    pub(super) fn open(archive: &'a Archive, cache_dirs: &'a [PathBuf]) -> Result<Self> {
        let mut snapshots = Vec::new();
        for listed in archive.last_list() {
            if !listed.status.is_published() || !listed.layout().uses_packs() {
                continue;
            }
            match archive.open(&listed) {
                Ok(snapshot) => snapshots.push(Opened {
                    root: archive.packed_manifest(&listed)?.root()?,
                    listed,
                    snapshot,
                }),
                Err(error) if error.is_damage() || error.code() == Code::UnsupportedVersion => {}
                Err(error) => return Err(error),
            }
        }
        Ok(Self {
            archive,
            snapshots,
            cache_dirs,
            has_looked_for_pages: Cell::new(false),
        })
    }

    /// Shows `take` each page that the snapshots lead to, once. A damaged one is shown as `None`.
    pub(super) fn visit(&self, mut take: impl FnMut(&Pointer, Option<&Page>)) -> Result<()> {
        let mut seen = HashSet::new();
        let mut take = |pointer: &Pointer, page: Option<&Page>| {
            take(pointer, page);
            self.archive.monitor.check_cancelled()
        };
        for opened in &self.snapshots {
            let pages = &self.archive.pages;
            pages.visit_around(&opened.root, &mut seen, &mut take)?;
        }
        Ok(())
    }

    /// Looks for each lost page by its identity, elsewhere in the store and in the cached indexes.
    /// Those that are found load from then on, and may lead to more that are lost.
    pub(super) fn supply_lost_pages(&self, keyring: &Keyring) -> Result<()> {
        if self.has_looked_for_pages.replace(true) {
            return Ok(());
        }
        let mut looked_for = HashSet::new();
        loop {
            let mut sound = HashMap::new();
            let mut lost = HashSet::new();
            self.visit(|pointer, page| {
                if page.is_some() {
                    sound.insert(pointer.id, pointer.clone());
                } else if looked_for.insert(pointer.id) {
                    lost.insert(pointer.id);
                }
            })?;
            let lost_count = lost.len();
            self.supply(keyring, &mut lost, &sound)?;
            if lost.len() == lost_count {
                return Ok(());
            }
        }
    }

    /// Takes the pages that it finds out of `lost`.
    fn supply(
        &self,
        keyring: &Keyring,
        lost: &mut HashSet<Id>,
        sound: &HashMap<Id, Pointer>,
    ) -> Result<()> {
        let pages = &self.archive.pages;
        for id in lost.clone() {
            if let Some(copy) = sound.get(&id)
                && let Some(plaintext) = if_sound(pages.plaintext(copy))?
            {
                pages.supply(plaintext);
                lost.remove(&id);
            }
        }
        for path in self.cache_dirs.iter().flat_map(|dir| old_indexes::all(dir)) {
            if lost.is_empty() {
                break;
            }
            let mut supply = |id: &Id, page: &[u8]| {
                if lost.remove(id) {
                    pages.supply(Bytes::copy_from_slice(page));
                }
            };
            // A cache that is missing or damaged only has nothing to give.
            let _ = old_indexes::replay_pages(keyring, &path, &mut supply);
        }
        Ok(())
    }
}
