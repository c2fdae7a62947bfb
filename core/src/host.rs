//! The provider's logic, written once for a served store and for a plain disk: who may store what, and for how long.

pub(crate) mod account;
pub(crate) mod client_folder;
pub(crate) mod commit;
pub(crate) mod documents;
pub(crate) mod messages;
pub(crate) mod quota;
pub(crate) mod registry;
pub(crate) mod relationship;
pub(crate) mod retention;
pub(crate) mod scrub;
pub(crate) mod store;
pub(crate) mod sweep;
pub(crate) mod upload;

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::Mutex;

use crate::base::clock::Clock;
use crate::base::names::Callsign;
use crate::host::store::Store;
use crate::keys::identity::{Identity, Npub};
use crate::model::event::seen::SeenEvents;

const REMEMBERED_CHALLENGES: std::num::NonZeroUsize = std::num::NonZeroUsize::new(50_000).unwrap();

/// A provider's data dir. Any number of processes may have one open: its state is on disk, under `flock`.
pub struct Host {
    /// The data dir's `backups` folder, which holds settings and relationships whatever the store.
    root: PathBuf,
    store: Arc<dyn Store>,
    identity: Identity,
    clock: Clock,
    /// A folder target has no settings file and no limits until it is given some.
    served: bool,
    usage: quota::Usage,
    /// Where each key's relationship was last found.
    callsigns: Mutex<HashMap<Npub, Callsign>>,
    seen: SeenEvents,
    /// The discovery challenges that were answered last.
    challenges: Mutex<lru::LruCache<nostr::prelude::EventId, ()>>,
    /// Held by the one process that serves this data dir.
    serving: Mutex<Option<crate::base::durable::Lock>>,
}

impl Host {
    /// The provider whose data dir this is. `identity` signs its answers.
    pub fn new(data_dir: &Path, identity: Identity, clock: Clock) -> Self {
        let root = data_dir.join("backups");
        Self {
            store: store::open(&root),
            challenges: Mutex::new(lru::LruCache::sparse(REMEMBERED_CHALLENGES)),
            serving: Mutex::default(),
            seen: SeenEvents::new(root.join(".seen-events")),
            root,
            identity,
            clock,
            served: true,
            usage: quota::Usage::default(),
            callsigns: Mutex::default(),
        }
    }

    /// A folder that a client uses directly.
    pub(crate) fn for_folder(folder: &Path, identity: Identity, clock: Clock) -> Self {
        Self {
            served: false,
            ..Self::new(folder, identity, clock)
        }
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    pub fn clock(&self) -> &Clock {
        &self.clock
    }
}
