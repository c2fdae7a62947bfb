//! The provider's logic: who may store what, and for how long. It is written once, for a served
//! store and for a plain disk, and it needs no client's key.

pub(crate) mod account;
pub(crate) mod admission;
pub(crate) mod begin;
pub(crate) mod check;
pub(crate) mod check_records;
pub(crate) mod client_folder;
pub(crate) mod commit;
pub(crate) mod corrections;
pub(crate) mod damage;
pub(crate) mod delete;
pub(crate) mod documents;
pub(crate) mod in_process;
pub(crate) mod keeping;
pub(crate) mod ledger;
pub(crate) mod maintenance;
pub(crate) mod messages;
pub(crate) mod pack_use;
pub(crate) mod pieces;
pub(crate) mod protection;
pub(crate) mod quota;
pub(crate) mod reading;
pub(crate) mod record;
pub(crate) mod redundancy;
pub(crate) mod registry;
pub(crate) mod relationship;
pub(crate) mod retention;
pub(crate) mod scrub;
pub(crate) mod settings;
pub(crate) mod statuses;
pub(crate) mod store;
pub(crate) mod store_id;
pub(crate) mod stored_pack;
pub(crate) mod sweep;
pub(crate) mod two_copies;
pub(crate) mod upload;
pub(crate) mod usage;

use std::collections::{HashMap, HashSet};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use lru::LruCache;
use nostr::prelude::EventId;
use parking_lot::Mutex;

use crate::base::clock::Clock;
use crate::base::durable::Lock;
use crate::base::names::{Callsign, PackId};
use crate::host::store::Store;
use crate::host::store::bucket::Bucket;
use crate::host::store::folder::FolderStore;
use crate::host::store_id::{IdFile, StoreId};
use crate::host::usage::Usage;
use crate::keys::identity::{Identity, Npub};
use crate::model::event::seen::SeenEvents;

const REMEMBERED_CHALLENGES: NonZeroUsize = NonZeroUsize::new(50_000).unwrap();

/// How clients come to a [`Host`].
#[derive(Clone, Copy, PartialEq)]
enum Role {
    /// Over the network, by invite, under quotas.
    Server,
    /// A client in this process uses a folder directly. It has no settings file and no limits until
    /// it is given some.
    Folder,
}

/// A provider: the settings, the relationships and the stored backups of one data dir.
///
/// Any number of processes may have one open, since its state is on disk, under `flock`. What one
/// client may do is in its [`Account`](account::Account).
pub struct Host {
    /// The data dir's `backups` folder, which holds settings and relationships whatever the store.
    root: PathBuf,
    store: Arc<dyn Store>,
    identity: Identity,
    clock: Clock,
    role: Role,
    /// The id that a folder had when a client opened it. Its disk may be swapped at any moment.
    opened_id: Option<StoreId>,
    usage: Usage,
    /// Where each key's relationship was last found.
    callsigns: Mutex<HashMap<Npub, Callsign>>,
    /// The packs in which a read has met damage. Reading writes nothing, so they wait here for the
    /// next check.
    suspects: Mutex<HashSet<(Callsign, PackId)>>,
    seen: SeenEvents,
    /// The discovery challenges that were answered last.
    challenges: Mutex<LruCache<EventId, ()>>,
    /// Held by the one process that serves this data dir.
    serving: Mutex<Option<Lock>>,
}

impl Host {
    /// The provider whose data dir this is. `identity` signs its answers.
    pub fn new(data_dir: &Path, identity: Identity, clock: Clock) -> Self {
        let root = data_dir.join("backups");
        let store: Arc<dyn Store> = match Bucket::chosen_in(&root) {
            Some(bucket) => Arc::new(bucket),
            None => Arc::new(FolderStore::new(root.clone())),
        };
        Self {
            store,
            challenges: Mutex::new(LruCache::sparse(REMEMBERED_CHALLENGES)),
            serving: Mutex::default(),
            seen: SeenEvents::new(root.join(".seen-events")),
            root,
            identity,
            clock,
            role: Role::Server,
            opened_id: None,
            usage: Usage::default(),
            callsigns: Mutex::default(),
            suspects: Mutex::default(),
        }
    }

    /// A folder that a client uses directly.
    pub(crate) fn for_folder(folder: &Path, identity: Identity, clock: Clock) -> Self {
        Self {
            role: Role::Folder,
            opened_id: IdFile::in_store(folder).read(),
            ..Self::new(folder, identity, clock)
        }
    }

    /// The key that signs this provider's answers and receipts.
    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// The clock by which it dates snapshots and judges how fresh a request is.
    pub fn clock(&self) -> &Clock {
        &self.clock
    }
}
