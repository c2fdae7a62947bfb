//! The engine of lookback: identity, formats, providers, backup and restore. It blocks, and brings its own threads.
//!
//! Two seams carry it. A *provider* ([`Origin`], [`Account`]) stores ciphertext, in-process or over HTTP.
//! A [`Snapshot`] looks up, lists and reads, whatever its format. [`Client`] ties them to a data dir.
//!
//! What is hidden from these docs joins lookback's own crates, and is for no one else.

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

pub use crate::base::clock::Clock;
pub use crate::base::error::{Code, Error, IoContext, Result};
pub use crate::base::monitor::{Counter, Monitor, Problem};
pub use crate::base::names::{BlobName, Callsign, PackId, SnapshotId, SourceTag};
#[doc(hidden)]
pub use crate::base::runtime::runtime;
pub use crate::base::text;
#[doc(hidden)]
pub use crate::base::{durable, json_file, waiting};
pub use crate::client::Client;
pub use crate::client::connect::{Reading, Target};
pub use crate::client::discover::{Discovery, Found};
pub use crate::client::escrow::copies::{Escrow, Report};
pub use crate::client::escrow::envelope::{Unlock, Wrap};
pub use crate::client::escrow::passphrase::Passphrase;
pub use crate::client::hints::Hints;
pub use crate::client::jobs::JobState;
pub use crate::client::providers::ProviderConfig;
pub use crate::client::relay::Relay;
pub use crate::client::settings::{ClientSettings, FolderConfig};
pub use crate::engine::archive::history::{Match, Version};
pub use crate::engine::archive::verify::Verified;
pub use crate::engine::archive::{Archive, Source};
pub use crate::engine::backup::{BackupOptions, Format, Summary};
pub use crate::engine::export::sealed::write_sealed;
pub use crate::engine::export::tar::write_tar;
pub use crate::engine::forget::Forgotten;
pub use crate::engine::restore::replace::Replacement;
pub use crate::engine::restore::{Overwrite, Rehearsal, Restore, Restored};
pub use crate::format::backup1::document::{Document, MAX_DOCUMENT_BYTES};
pub use crate::format::backup1::keys::{Did, Foreign, Recipient};
pub use crate::format::snapshot::diff::{Change, Difference, diff, diff_live};
pub use crate::format::snapshot::file::{Access, OpenFile};
pub use crate::format::snapshot::{Node, Snapshot};
pub use crate::host::Host;
pub use crate::host::account::Account;
pub use crate::host::relationship::{ClientRef, HostSettings, Relationship, Terms};
#[doc(hidden)]
pub use crate::host::upload::{Body, Incoming};
#[doc(hidden)]
pub use crate::keys::crypto::random_token;
pub use crate::keys::identity::{Identity, Npub, read_secret_file};
pub use crate::model::about::About;
pub use crate::model::entry::{Entry, FileTime, Kind, join};
#[doc(hidden)]
pub use crate::model::event::Signed;
#[doc(hidden)]
pub use crate::model::local::mounts::{MOUNT_SUBTYPE, lookback_mounts, mount_identity, resolve};
#[doc(hidden)]
pub use crate::model::protocol::request::{Caller, RequestLine};
#[doc(hidden)]
pub use crate::model::protocol::{MAX_MESSAGE_BYTES, Message};
#[doc(hidden)]
pub use crate::model::provider::{Class, Piece};
pub use crate::model::provider::{Listed, Manifests, Object, Origin, Progress};
pub use crate::model::standing::{Party, Standing};
pub use crate::model::status::Status;
#[doc(hidden)]
pub use crate::net::did_request::DidCaller;
pub use crate::net::lan::Announcement;
pub use crate::net::tunnel::socket::Station;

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
