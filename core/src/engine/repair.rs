//! Heals the snapshots at one provider, and says what cannot be healed.
//!
//! It takes these steps, each of which leaves less for the next. [`run`] drives all but the first.
//!
//! 1. In a [`check`], the provider writes back what parity and spare copies can mend.
//! 2. A [`survey`] finds what the snapshots need of the packs that are still damaged.
//! 3. [`packs`] puts such a pack together again, byte for byte, if all its chunks can be found.
//! 4. [`rewrite`] gives each snapshot that is still damaged a new index, over copies of its chunks.
//!
//! The [`finder`] looks for a chunk by its identity: in this store, in the live folders and at the
//! other providers. Every step goes by what is stored, and changes that in one atomic move. So a
//! repair can be killed anywhere, and the next one goes on from there.

mod catalog;
mod check;
mod copies;
mod finder;
mod geogram;
mod live;
mod packs;
pub(crate) mod report;
mod rewrite;
mod run;
mod stock;
mod survey;
mod wanted;

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use crate::base::error::{Error, Result};
use crate::base::monitor::{Counter, Monitor};
use crate::base::names::{PackId, SnapshotId, SourceTag};
use crate::engine::archive::{Acknowledged, Archive};
use crate::engine::rewriting::Rewriter;
use crate::keys::identity::Identity;
use crate::model::local::Selection;
use crate::model::provider::{Class, Provider};

/// The choices that apply to one repair.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RepairOptions {
    /// Finds out what a repair would do, and changes nothing.
    pub dry_run: bool,
    /// Takes what is found nowhere out of the snapshots, for good.
    pub accept_loss: bool,
    /// Has the provider read only the packs that it already suspects, and not all of them.
    pub(crate) known_damage_only: bool,
}

/// A folder on this machine, in which lost content may still lie.
pub(crate) struct LiveFolder {
    pub source: SourceTag,
    pub selection: Selection,
}

/// Another provider of the same key, whose list has been read.
pub(crate) struct OtherProvider {
    pub archive: Archive,
    /// Where this device's backups to it keep their indexes.
    pub cache_dirs: Vec<PathBuf>,
}

/// Where else to look for what a provider has lost.
#[derive(Default)]
pub(crate) struct Supplies {
    pub folders: Vec<LiveFolder>,
    /// Where this device's backups to the provider under repair keep their indexes.
    pub cache_dirs: Vec<PathBuf>,
    pub others: Vec<OtherProvider>,
}

/// A repair at one provider. [`check`](Self::check) comes first, and then [`heal`](Self::heal).
pub(crate) struct Repair<'a> {
    pub provider: Arc<dyn Provider>,
    pub identity: &'a Identity,
    pub options: &'a RepairOptions,
    /// Whether the provider is known to refuse rewrites.
    pub is_append_only: bool,
    /// The snapshots that the provider has signed for, as this device has them on record.
    pub acknowledged: Vec<Acknowledged>,
    /// A folder in the cache, for what lets an interrupted repair go on.
    pub notes_dir: PathBuf,
    pub monitor: &'a Monitor,
    /// The upload that takes the packs, once there has been one to send.
    pub upload_id: OnceLock<SnapshotId>,
}

impl Repair<'_> {
    fn rewriter(&self) -> Rewriter<'_> {
        Rewriter {
            provider: &*self.provider,
            keyring: &self.identity.keyring,
        }
    }

    /// Refuses to accept the loss of a file that has only the wrong owner or mode.
    fn check_is_real_loss(&self, error: &Error) -> Result<()> {
        if self.options.accept_loss && error.is_permission_denied() {
            let advice = "no loss is accepted until the permissions in the store are put right";
            return Err(error.clone().about(advice));
        }
        Ok(())
    }

    /// Sends a pack, unless this is a dry run. It may use the headroom, since the damaged pack that
    /// it replaces will be freed.
    fn upload(&self, name: PackId, bytes: Bytes) -> Result<()> {
        self.monitor.check_cancelled()?;
        if self.options.dry_run {
            return Ok(());
        }
        let upload_id = match self.upload_id.get() {
            Some(id) => *id,
            None => {
                let begun = self.rewriter().begin_scratch()?;
                *self.upload_id.get_or_init(|| begun.snapshot_id)
            }
        };
        let len = bytes.len() as u64;
        self.provider
            .put_pack(upload_id, name, Class::Index, bytes)?;
        self.monitor.add(Counter::UploadedBytes, len);
        Ok(())
    }
}
