//! What a provider's config remembers of a store on a disk, beside the folder that it is in.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::base::json_file::Unknown;
use crate::base::names::Callsign;
use crate::host::store_id::StoreId;

/// The callsign of the store in the data dir.
pub(super) const LOCAL: &str = "LOCAL";
/// The callsign of a store in any other folder.
pub(super) const DISK: &str = "DISK";

/// How many earlier paths are remembered. Each is looked at whenever the disk is missing.
const MAX_EARLIER_FOLDERS: usize = 8;

/// The `disk` of a provider's config. It is empty for a provider on the network, for the store in the
/// data dir, and for a disk that only the first release has backed up to.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct DiskRecord {
    pub store_id: Option<StoreId>,
    /// Where the store has been before, the latest first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub earlier_folders: Vec<PathBuf>,
    /// The path that its caches were named for before it had an id. They keep that name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cached_as: Option<PathBuf>,
    /// The other disks that were plugged in when it was last written to, if that was recorded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub present_with: Option<Vec<Callsign>>,
    /// It then lay on the same file system as the data dir, so it is nothing that can be unplugged.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_built_in: bool,
    /// The callsigns of providers that proved to be this disk. Scripts may still use them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub former_callsigns: Vec<Callsign>,
    #[serde(flatten)]
    unknown: Unknown,
}

impl DiskRecord {
    /// Whether `other` was plugged in beside it. `None` if that was never recorded.
    pub(super) fn was_present_with(&self, other: &Callsign) -> Option<bool> {
        Some(self.present_with.as_ref()?.contains(other))
    }

    /// Notes that the store, which is now at `current`, has been at `earlier`.
    pub(super) fn note_earlier_folder(&mut self, earlier: &Path, current: &Path) {
        let folders = &mut self.earlier_folders;
        folders.retain(|folder| folder != earlier);
        folders.insert(0, earlier.to_owned());
        folders.retain(|folder| folder != current);
        folders.truncate(MAX_EARLIER_FOLDERS);
    }
}

/// Whether `callsign` is one that is given to the store in a data dir: `LOCAL`, `LOCAL-2` and so on.
pub(super) fn is_local_callsign(callsign: &Callsign) -> bool {
    callsign.0.split('-').next() == Some(LOCAL)
}
