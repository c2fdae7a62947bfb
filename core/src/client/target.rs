//! What a caller asks to connect to, and what for.

use std::fmt;
use std::path::{Path, PathBuf};

use crate::base::names::Callsign;
use crate::base::text;
use crate::host::relationship::ClientRef;

/// A place where backups are: a provider, or an export that can only be read.
///
/// [`Client::target`](crate::Client::target) makes one from what a person has typed.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Target {
    /// A provider on the network, by its scheme, host and port.
    Url(String),
    /// A provider's data dir, which is used directly. It is often on another disk.
    Folder(PathBuf),
    /// A provider by its callsign or key. One that is not known yet is looked for on the LAN and at
    /// the stations.
    Named(ClientRef),
    /// A sealed export or a backup@1 document in a file, to read from.
    File(PathBuf),
    /// A backup@1 document at a provider, to read from: the provider's address and the document's
    /// id.
    Document(String, String),
}

impl Target {
    pub(super) fn folder(&self) -> Option<&Path> {
        match self {
            Self::Folder(path) => Some(path),
            _ => None,
        }
    }
}

impl From<Callsign> for Target {
    fn from(callsign: Callsign) -> Self {
        Self::Named(ClientRef::Callsign(callsign))
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Url(url) => url.fmt(f),
            Self::Named(name) => name.fmt(f),
            Self::Document(url, id) => write!(f, "{url}/backup/{id}"),
            Self::Folder(path) | Self::File(path) => text::escape_path(path).fmt(f),
        }
    }
}

/// What an archive is opened for. That decides what happens when its provider fails.
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reading {
    /// For a mount or a page: a failure is reported quickly, and downloads are kept on disk.
    Browse,
    /// For a restore or the like: it waits for a provider to come back.
    Bulk,
    /// For a check of this very provider: there is no cache, and no other provider stands in.
    Check,
}
