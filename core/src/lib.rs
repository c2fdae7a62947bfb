//! The engine of lookback: identity, formats, providers, backup and restore. It blocks, and brings its own threads.
//!
//! Two seams carry it. A *provider* ([`Origin`], [`Account`]) stores ciphertext, in-process or over HTTP.
//! A [`Snapshot`] looks up, lists and reads, whatever its format. [`Client`] ties them to a data dir.

mod archive;
mod backup;
mod backup1;
mod byte_lru;
mod client;
mod clock;
mod crypto;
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
pub mod tunnel;
pub mod waiting;

pub use crate::{
    archive::{Archive, Match, Source, Verified, Version},
    backup::{BackupOptions, Format, Summary},
    backup1::{Did, DidCaller, Document, Foreign, MAX_DOCUMENT_BYTES, Recipient},
    client::{Client, ClientSettings, Discovery, FolderConfig, Found, JobState, ProviderConfig, Reading, Target},
    clock::Clock,
    crypto::random_token,
    entry::{Entry, FileTime, Kind, join},
    error::{Code, Error, IoContext, Result},
    escrow::{Escrow, Hints, Passphrase, Relay, Report, Unlock, Wrap},
    export::{write_sealed, write_tar},
    forget::Forgotten,
    host::{Account, Body, ClientRef, Host, HostSettings, Incoming, Party, Relationship, Standing, Terms},
    http::runtime,
    identity::{Identity, Npub, read_secret_file},
    lan::Announcement,
    local::{MOUNT_SUBTYPE, lookback_mounts, mount_identity, resolve},
    monitor::{Counter, Monitor, Problem},
    names::{BlobName, Callsign, PackId, SnapshotId, SourceTag},
    protocol::{Caller, MAX_MESSAGE_BYTES, Message, RequestLine, Signed},
    provider::{Class, Listed, Manifests, Object, Origin, Piece, Progress, Status},
    restore::{Overwrite, Rehearsal, Replacement, Restore, Restored},
    snapshot::{About, Access, Change, Difference, Node, OpenFile, Snapshot, diff, diff_live},
};
pub(crate) use crate::{http::LinkOptions, provider::MAX_MANIFEST_BYTES};
