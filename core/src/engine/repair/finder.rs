//! Looks for a chunk by its identity, in the cheapest place first:
//!
//! 1. in the store under repair, since most of a damaged pack is sound;
//! 2. in the live folders, at the path and offset where a snapshot has it;
//! 3. at the other providers;
//! 4. anywhere in the live folders.
//!
//! The last two take a pass over indexes or folders, which is made only once a chunk needs it.

use std::collections::{HashMap, HashSet};

use bytes::Bytes;

use crate::base::error::Result;
use crate::base::names::PackId;
use crate::engine::repair::catalog::Catalog;
use crate::engine::repair::live::{self, Search};
use crate::engine::repair::stock::Stock;
use crate::engine::repair::wanted::{Id, Spot, Wanted};
use crate::engine::repair::{LiveFolder, Repair};
use crate::model::pointer::Pointer;

/// Gives the bytes of wanted chunks, from wherever they still are.
pub(super) struct Finder<'a> {
    repair: &'a Repair<'a>,
    wanted: &'a Wanted,
    own: &'a Stock<'a>,
    others: &'a [Stock<'a>],
    folders: &'a [LiveFolder],
    own_catalog: Catalog<'a>,
    /// One for each of the first few of `others`.
    other_catalogs: Vec<Catalog<'a>>,
    /// `None` until the folders have been searched.
    live_spots: Option<HashMap<Id, Spot>>,
    /// The chunks that have been looked for everywhere, in vain.
    gone: HashSet<Id>,
}

impl<'a> Finder<'a> {
    pub(super) fn new(
        repair: &'a Repair<'a>,
        wanted: &'a Wanted,
        own: &'a Stock<'a>,
        others: &'a [Stock<'a>],
        folders: &'a [LiveFolder],
    ) -> Result<Self> {
        Ok(Self {
            repair,
            wanted,
            own,
            others,
            folders,
            own_catalog: Catalog::new(own, wanted)?,
            other_catalogs: Vec::new(),
            live_spots: None,
            gone: HashSet::new(),
        })
    }

    /// A copy in one of the store's `sound` packs, which has been read back.
    pub(super) fn sound_copy(
        &mut self,
        id: &Id,
        sound: &HashSet<PackId>,
    ) -> Result<Option<Pointer>> {
        for copy in self.own_catalog.copies_of(id) {
            if sound.contains(&copy.frame.pack.name) && self.own_catalog.read(&copy)?.is_some() {
                return Ok(Some(copy));
            }
        }
        Ok(None)
    }

    /// Whether a reader who follows `pointer` in the store under repair gets the chunk.
    pub(super) fn is_in_place(&mut self, pointer: &Pointer) -> Result<bool> {
        let is_own = self.own_catalog.copies_of(&pointer.id).contains(pointer);
        Ok(is_own && self.own_catalog.read(pointer)?.is_some())
    }

    /// The chunk, or `None` if it is nowhere.
    pub(super) fn find(&mut self, id: &Id) -> Result<Option<Bytes>> {
        self.repair.monitor.check_cancelled()?;
        if self.gone.contains(id) {
            return Ok(None);
        }
        if let Some(bytes) = self.own_catalog.find(id)? {
            return Ok(Some(bytes));
        }
        if let Some(bytes) = self.read_live(id, self.wanted.spot_of(id)) {
            return Ok(Some(bytes));
        }
        if let Some(bytes) = self.find_at_other_providers(id)? {
            return Ok(Some(bytes));
        }
        let spot = self.search_folders()?.get(id).cloned();
        let bytes = self.read_live(id, spot.as_ref());
        if bytes.is_none() {
            self.gone.insert(*id);
        }
        Ok(bytes)
    }

    fn read_live(&self, id: &Id, spot: Option<&Spot>) -> Option<Bytes> {
        live::read_at(&self.repair.identity.keyring, self.folders, id, spot?)
    }

    fn find_at_other_providers(&mut self, id: &Id) -> Result<Option<Bytes>> {
        for (index, other) in self.others.iter().enumerate() {
            if index == self.other_catalogs.len() {
                other.supply_lost_pages(&self.repair.identity.keyring)?;
                let catalog = Catalog::new(other, self.wanted)?;
                self.other_catalogs.push(catalog);
            }
            if let Some(bytes) = self.other_catalogs[index].find(id)? {
                return Ok(Some(bytes));
            }
        }
        Ok(None)
    }

    fn search_folders(&mut self) -> Result<&HashMap<Id, Spot>> {
        if self.live_spots.is_none() {
            let keyring = &self.repair.identity.keyring;
            let mut search = Search::new(keyring, self.wanted, self.repair.monitor);
            for folder in self.folders {
                search.look_in(folder, &self.own.snapshots)?;
            }
            self.live_spots = Some(search.spots);
        }
        Ok(self.live_spots.get_or_insert_default())
    }
}
