//! The engine of lookback: identity, formats, providers, backup and restore. It blocks, and brings its own threads.
//!
//! Two seams carry it. A *provider* ([`Origin`], [`Account`]) stores ciphertext, in-process or over HTTP.
//! A [`Snapshot`] looks up, lists and reads, whatever its format. [`Client`] ties them to a data dir.
//!
//! What is hidden from these docs joins lookback's own crates, and is for no one else.

mod archive;
mod backup;
mod backup1;
mod byte_lru;
mod client;
mod clock;
mod crypto;
#[doc(hidden)]
pub mod durable;
mod entry;
mod error;
mod escrow;
mod export;
mod forget;
#[cfg(any(fuzzing, test))]
pub mod fuzzing;
mod geogram;
mod host;
mod http;
mod identity;
#[doc(hidden)]
pub mod json_file;
mod lan;
mod local;
mod monitor;
mod names;
mod packed;
mod parallel;
mod protocol;
mod provider;
mod restore;
mod snapshot;
mod store;
mod summaries;
pub mod text;
#[doc(hidden)]
pub mod tunnel;
#[doc(hidden)]
pub mod waiting;

pub use crate::{
    archive::{Archive, Match, Source, Verified, Version},
    backup::{BackupOptions, Format, Summary},
    backup1::{Did, Document, Foreign, MAX_DOCUMENT_BYTES, Recipient},
    client::{
        Client, ClientSettings, Discovery, FolderConfig, Found, JobState, ProviderConfig, Reading,
        Target,
    },
    clock::Clock,
    entry::{Entry, FileTime, Kind, join},
    error::{Code, Error, IoContext, Result},
    escrow::{Escrow, Hints, Passphrase, Relay, Report, Unlock, Wrap},
    export::{write_sealed, write_tar},
    forget::Forgotten,
    host::{Account, ClientRef, Host, HostSettings, Party, Relationship, Standing, Terms},
    identity::{Identity, Npub, read_secret_file},
    lan::Announcement,
    monitor::{Counter, Monitor, Problem},
    names::{BlobName, Callsign, PackId, SnapshotId, SourceTag},
    provider::{Listed, Manifests, Object, Origin, Progress, Status},
    restore::{Overwrite, Rehearsal, Replacement, Restore, Restored},
    snapshot::{About, Access, Change, Difference, Node, OpenFile, Snapshot, diff, diff_live},
    tunnel::Station,
};
#[doc(hidden)]
pub use crate::{
    backup1::DidCaller,
    crypto::random_token,
    host::{Body, Incoming},
    http::runtime,
    local::{MOUNT_SUBTYPE, lookback_mounts, mount_identity, resolve},
    protocol::{Caller, MAX_MESSAGE_BYTES, Message, RequestLine, Signed},
    provider::{Class, Piece},
};
pub(crate) use crate::{http::LinkOptions, provider::MAX_MANIFEST_BYTES};
