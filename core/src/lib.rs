//! The engine of lookback: identity, formats, providers, backup and restore.
//!
//! - A [`Client`] is one device with its key and its data dir. It makes backups and opens them.
//! - A *provider* stores ciphertext, in a folder or across the network. [`Origin`] is what can be
//!   read from one. [`Host`] is the provider's own side, with an [`Account`] for each client.
//! - An [`Archive`] is all the snapshots that one key has in one place.
//! - A [`Snapshot`] looks up, lists and reads files, whatever format it is stored in.
//!
//! Calls block. The crate brings its own threads, so the caller needs no async runtime.
//!
//! Items that are hidden from these docs join lookback's own crates, and are for no one else.
//!
//! # Example
//!
//! This backs one folder up to another, opens the snapshot, and reads a file from it.
//!
//! ```
//! use std::fs;
//!
//! use lookback_core::{Access, BackupOptions, Client, Clock, Identity, Monitor, Reading};
//!
//! let home = tempfile::tempdir()?;
//! let notes = home.path().join("notes");
//! fs::create_dir(&notes)?;
//! fs::write(notes.join("todo.txt"), "water the plants")?;
//!
//! // A real program keeps its identity: without that key, no backup can be read.
//! let data_dir = home.path().join("data");
//! let cache_dir = home.path().join("cache");
//! let client = Client::new(
//!     &data_dir,
//!     &cache_dir,
//!     Identity::generate(),
//!     Clock::default(),
//! );
//!
//! let disk = tempfile::tempdir()?;
//! let target = client.target(disk.path())?;
//! let monitor = Monitor::default();
//! client.back_up(&notes, &target, &BackupOptions::default(), &monitor)?;
//!
//! let archive = client.archive(Some(&target), Reading::Bulk, &monitor)?;
//! let snapshot = archive.open(&archive.select("latest", None)?)?;
//! let file = snapshot.open(snapshot.find(b"todo.txt")?, Access::Whole);
//! assert_eq!(file.read(0, 100)?, "water the plants");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod base;
mod client;
mod engine;
mod format;
#[cfg(any(fuzzing, test))]
pub mod fuzzing;
mod host;
mod keys;
mod model;
mod net;

// Errors, names, time and progress.
pub use crate::base::clock::Clock;
pub use crate::base::error::{Code, Error, IoContext, Result};
pub use crate::base::monitor::{Counter, Monitor, Problem};
pub use crate::base::names::{BlobName, Callsign, PackId, RunId, SnapshotId, SourceTag};
pub use crate::base::text;

// Keys, and keeping one on Nostr relays.
pub use crate::client::escrow::copies::{Escrow, Report};
pub use crate::client::escrow::envelope::{Unlock, Wrap};
pub use crate::client::escrow::passphrase::Passphrase;
pub use crate::client::hints::Hints;
pub use crate::client::relay::Relay;
pub use crate::keys::identity::{Identity, Npub, read_secret_file};

// The client, with its settings and providers.
pub use crate::client::Client;
pub use crate::client::discover::{Discovery, Found};
pub use crate::client::jobs::JobState;
pub use crate::client::providers::ProviderConfig;
pub use crate::client::settings::{ClientSettings, FolderConfig};
pub use crate::client::target::{Reading, Target};
pub use crate::net::tunnel::socket::Station;

// Making backups.
pub use crate::client::backup::Attempt;
pub use crate::client::run::{FolderRun, Starter};
pub use crate::engine::backup::{BackupOptions, Format, Summary};

// What is kept.
pub use crate::client::keeping::KeepChange;
pub use crate::model::alarm::{Alarm, AlarmCause};
pub use crate::model::keep::Keep;
pub use crate::model::keeping::{Hold, Kept, KeptFor};

// What takes the room.
pub use crate::engine::usage::{
    Freed, PathUsage, PolicyBasis, PolicyUsage, SnapshotUsage, SourceUsage, Usage, UsageDamage,
    UsageOptions,
};

// Finding snapshots and reading them.
pub use crate::engine::archive::history::{Match, Version};
pub use crate::engine::archive::verify::Verified;
pub use crate::engine::archive::{Archive, Source};
pub use crate::format::snapshot::diff::{Change, Difference, diff, diff_live};
pub use crate::format::snapshot::file::{Access, OpenFile};
pub use crate::format::snapshot::shortfall::Shortfall;
pub use crate::format::snapshot::{Node, Snapshot};
pub use crate::model::about::About;
pub use crate::model::entry::{Entry, FileTime, Kind, join};
pub use crate::model::mending::{Findings, StoreDamage};
pub use crate::model::status::Status;

// Restoring, exporting, repairing and erasing.
pub use crate::engine::export::sealed::write_sealed;
pub use crate::engine::export::tar::write_tar;
pub use crate::engine::forget::Forgotten;
pub use crate::engine::repair::RepairOptions;
pub use crate::engine::repair::report::{Loss, LossKind, Repaired};
pub use crate::engine::restore::replace::Replacement;
pub use crate::engine::restore::{Overwrite, Rehearsal, Restore, Restored};
pub use crate::format::backup1::document::{Document, MAX_DOCUMENT_BYTES};
pub use crate::format::backup1::keys::{Did, Foreign, Recipient};

// Providers, and being one.
pub use crate::host::Host;
pub use crate::host::account::Account;
pub use crate::host::redundancy::Parity;
pub use crate::host::relationship::{ClientRef, HostSettings, Relationship, Terms};
pub use crate::model::provider::{Listed, Manifests, Object, Origin, Progress};
pub use crate::model::standing::{Party, Standing};
pub use crate::net::lan::Announcement;

// For lookback's own crates only.
#[doc(hidden)]
pub use crate::base::runtime::runtime;
#[doc(hidden)]
pub use crate::base::shell::{Shell, Terminal};
#[doc(hidden)]
pub use crate::base::{durable, json_file, waiting};
#[doc(hidden)]
pub use crate::client::hooks::{Hook, HookObserver};
#[doc(hidden)]
pub use crate::host::upload::{Body, Incoming};
#[doc(hidden)]
pub use crate::keys::crypto::random_token;
#[doc(hidden)]
pub use crate::model::event::Signed;
#[doc(hidden)]
pub use crate::model::keeping::Keeping;
#[doc(hidden)]
pub use crate::model::local::mounts::{
    MOUNT_SUBTYPE, lookback_mounts, mount_identity, mounts_around, resolve,
};
#[doc(hidden)]
pub use crate::model::mending::Mending;
#[doc(hidden)]
pub use crate::model::protocol::request::{Caller, RequestLine};
#[doc(hidden)]
pub use crate::model::protocol::{MAX_MESSAGE_BYTES, Message};
#[doc(hidden)]
pub use crate::model::provider::{Class, Piece};
#[doc(hidden)]
pub use crate::net::did_request::DidCaller;
#[doc(hidden)]
pub use crate::net::heartbeat::check_heartbeat_url;

/// Reaching a device that has no open port, through a station.
#[doc(hidden)]
pub mod tunnel {
    pub use crate::net::tunnel::Verdict;
    pub use crate::net::tunnel::hello::{Challenge, Device, Hello, PATH};
    pub use crate::net::tunnel::line::{Accepted, keep_line};
    pub use crate::net::tunnel::mux::{Mux, Stream};
    pub use crate::net::tunnel::socket::{Station, bridge};
}

/// The shapes of the JSON that the command line, the HTTP API and the page have in common.
#[doc(hidden)]
pub mod summaries {
    pub use crate::client::summaries::{
        ClientSummary, EntrySummary, MatchSummary, ProviderSummary, SnapshotSummary, VersionSummary,
    };
}
