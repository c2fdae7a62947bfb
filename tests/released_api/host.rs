//! The provider: what it stores, and for whom.

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::ops::Range;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;

use bytes::Bytes;
use jiff::Timestamp;
use lookback_core::{
    Account, BlobName, Body, Caller, Callsign, Class, ClientRef, Clock, Did, DidCaller, Document,
    Error, Host, HostSettings, Identity, Incoming, Listed, Manifests, Message, Npub, Object,
    Origin, PackId, Party, Piece, Progress, Relationship, Result, Signed, SnapshotId, SourceTag,
    Standing, Status, Terms,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::checks::{exactly, implements};

implements!(Account: Clone, Origin);
implements!(Account: Send, Sync, Unpin);

fn account_methods() {
    let _: fn(&Account) -> &Callsign = Account::callsign;
    let _: fn(&Account) -> Result<()> = Account::check_active;
    let _: fn(&Account) -> Result<usize> = Account::damaged_packs;
    let _: fn(&Account, SnapshotId) -> Result<()> = Account::delete;
    let _: fn(&Account, &str) -> Result<()> = Account::delete_document;
    let _: fn(&Account, &str, bool) -> Result<Bytes> = Account::document;
    let _: fn(&Account, &str) -> Result<Bytes> = Account::document_blob;
    let _: fn(&Account) -> Result<Vec<String>> = Account::documents;
    let _: fn(&Account) -> Result<BTreeMap<PackId, u64>> = Account::packs;
    let _: fn(&Account, SnapshotId) -> Result<Progress> = Account::progress;
    let _: fn(&Account) -> Result<()> = Account::purge;
    let _: fn(&Account, SnapshotId, Body, Option<u64>) -> Result<Incoming> = Account::receive;
    let _: fn(&Account, &[PackId]) -> Result<()> = Account::report_damage;
    let _: fn(&Account, &Object) -> Result<u64> = Account::size;
    let _: fn(&Account, &DidCaller, &Document) -> Result<()> = Account::store_document;
}

implements!(Body: Clone, Debug);
implements!(Body: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn body_variants(value: Body) -> Body {
    match value {
        Body::Pack(first, second) => Body::Pack(exactly::<PackId>(first), exactly::<Class>(second)),
        Body::Blob(first, second) => {
            Body::Blob(exactly::<BlobName>(first), exactly::<Option<Piece>>(second))
        }
        Body::Manifest => Body::Manifest,
    }
}

implements!(Class: Clone, Copy, Debug, Default, PartialEq, Eq, DeserializeOwned, Serialize);
implements!(Class: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn class_variants(value: Class) -> Class {
    match value {
        Class::Data => Class::Data,
        Class::Index => Class::Index,
    }
}

implements!(ClientRef: Clone, Debug, PartialEq, Eq, Display, FromStr<Err = Error>);
implements!(ClientRef: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn client_ref_variants(value: ClientRef) -> ClientRef {
    match value {
        ClientRef::Key(inner) => ClientRef::Key(exactly::<Npub>(inner)),
        ClientRef::Callsign(inner) => ClientRef::Callsign(exactly::<Callsign>(inner)),
    }
}

implements!(Host: Send, Sync, Unpin);

fn host_methods() {
    let _: fn(&Host, &ClientRef, &Terms) -> Result<Relationship> = Host::accept;
    let _: fn(&Arc<Host>, Npub) -> Result<Account> = Host::account;
    let _: fn(&Arc<Host>, &DidCaller) -> Result<Account> = Host::account_of;
    let _: fn(&Arc<Host>, &Message) -> Result<Message> = Host::answer;
    let _: fn(&Host, &ClientRef, Party, Standing) -> Result<Relationship> = Host::change_standing;
    let _: fn(&Host, &ClientRef) -> Result<Relationship> = Host::client;
    let _: fn(&Host) -> Result<Vec<Relationship>> = Host::clients;
    let _: fn(&Host) -> &Clock = Host::clock;
    let _: fn(&Host) -> &Identity = Host::identity;
    let _: fn(&Arc<Host>, bool) -> Result<Vec<(Callsign, usize)>> = Host::maintain;
    let _: fn(&mut Host, &str, bool) -> Result<()> = Host::move_to_bucket;
    let _: fn(&Path, Identity, Clock) -> Host = Host::new;
    let _: fn(&Host, &Message, &mut Option<Standing>) -> Result<Option<Message>> = Host::news;
    let _: fn(&Host) -> Result<()> = Host::prepare;
    let _: fn(&Host, &ClientRef, bool) -> Result<Relationship> = Host::remove;
    let _: fn(&Host) -> Result<HostSettings> = Host::settings;
    let _: fn(&Host, &Caller) -> Result<()> = Host::spend;
    let _: fn(&Host, &Signed) -> Result<()> = Host::spend_event;
    let _: fn(&Host) -> Result<u64> = Host::used_bytes;
}

fn host_update_settings<F: FnOnce(&mut HostSettings) -> Result<()>>() {
    let _: fn(&Host, F) -> Result<HostSettings> = Host::update_settings;
}

implements!(HostSettings: Clone, Debug, Default, DeserializeOwned, Serialize);
implements!(HostSettings: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn host_settings_fields(value: HostSettings) {
    exactly::<bool>(value.enabled);
    exactly::<u64>(value.max_total_storage_bytes);
    exactly::<u64>(value.default_max_client_storage_bytes);
    exactly::<u32>(value.default_max_snapshots);
    exactly::<bool>(value.auto_accept_from_contacts);
    exactly::<Vec<Npub>>(value.contacts);
    exactly::<Option<Timestamp>>(value.updated_at);
}

implements!(Incoming: Send, Unpin);

fn incoming_methods() {
    let _: fn(&mut Incoming, String) = Incoming::expect_sha256;
    let _: fn(Incoming) -> Result<()> = Incoming::finish;
    let _: fn(&mut Incoming, &[u8]) -> Result<()> = Incoming::write;
}

implements!(Listed: Clone, Debug, DeserializeOwned, Serialize);
implements!(Listed: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn listed_fields(value: Listed) {
    exactly::<SnapshotId>(value.snapshot_id);
    exactly::<Status>(value.status);
    exactly::<u64>(value.total_files);
    exactly::<u64>(value.total_bytes);
    exactly::<Option<Timestamp>>(value.started_at);
    exactly::<Option<Timestamp>>(value.completed_at);
    exactly::<u32>(value.format);
    exactly::<Option<SourceTag>>(value.source);
    exactly::<u64>(value.sequence);
    exactly::<u32>(value.generation);
}

fn listed_methods() {
    let _: fn(&Listed) -> (SnapshotId, u64, u32) = Listed::version;
}

implements!(Manifests: Clone, Copy, Debug, Default, PartialEq, Eq, DeserializeOwned, Serialize);
implements!(Manifests: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn manifests_variants(value: Manifests) -> Manifests {
    match value {
        Manifests::None => Manifests::None,
        Manifests::Newest => Manifests::Newest,
        Manifests::All => Manifests::All,
        other => other,
    }
}

implements!(Object: Clone, Debug);
implements!(Object: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn object_variants(value: Object) -> Object {
    match value {
        Object::Pack(inner) => Object::Pack(exactly::<PackId>(inner)),
        Object::Blob(first, second) => {
            Object::Blob(exactly::<SnapshotId>(first), exactly::<BlobName>(second))
        }
        other => other,
    }
}

/// A type from outside can implement the trait with these methods alone.
struct OutsideOrigin;

impl Origin for OutsideOrigin {
    fn list(&self, _: Manifests) -> Result<Vec<Listed>> {
        unimplemented!()
    }

    fn manifest(&self, _: SnapshotId) -> Result<Bytes> {
        unimplemented!()
    }

    fn read(&self, _: &Object, _: Range<u64>) -> Result<Bytes> {
        unimplemented!()
    }
}

implements!(dyn Origin: Send, Sync);

implements!(Party: Clone, Copy, Debug, PartialEq, Eq, DeserializeOwned, Serialize);
implements!(Party: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn party_variants(value: Party) -> Party {
    match value {
        Party::Client => Party::Client,
        Party::Provider => Party::Provider,
    }
}

implements!(Piece: Clone, Copy, Debug, DeserializeOwned, Serialize);
implements!(Piece: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn piece_literal(value: Piece) -> Piece {
    Piece {
        offset: exactly::<u64>(value.offset),
        total: exactly::<u64>(value.total),
    }
}

implements!(Progress: Clone, Debug, DeserializeOwned, Serialize);
implements!(Progress: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn progress_fields(value: Progress) {
    exactly::<SnapshotId>(value.snapshot_id);
    exactly::<Status>(value.status);
    exactly::<u64>(value.files_total);
    exactly::<u64>(value.files_transferred);
    exactly::<u64>(value.bytes_total);
    exactly::<u64>(value.bytes_transferred);
    exactly::<Option<Timestamp>>(value.started_at);
    exactly::<Option<Timestamp>>(value.last_activity_at);
    exactly::<Option<String>>(value.error);
    exactly::<BTreeMap<BlobName, u64>>(value.files);
}

implements!(Relationship: Clone, Debug, DeserializeOwned, Serialize);
implements!(Relationship: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn relationship_fields(value: Relationship) {
    exactly::<Option<Npub>>(value.client_npub);
    exactly::<Callsign>(value.client_callsign);
    exactly::<Option<u64>>(value.max_storage_bytes);
    exactly::<Option<u32>>(value.max_snapshots);
    exactly::<u64>(value.current_storage_bytes);
    exactly::<u64>(value.snapshot_count);
    exactly::<Standing>(value.status);
    exactly::<Option<Timestamp>>(value.created_at);
    exactly::<Option<Timestamp>>(value.last_backup_at);
    exactly::<Option<Status>>(value.last_backup_status);
    exactly::<Vec<Party>>(value.paused_by);
    exactly::<Option<u32>>(value.append_only_days);
    exactly::<Option<Did>>(value.did);
}

fn relationship_methods() {
    let _: fn(&Relationship) -> Value = Relationship::summary;
}

implements!(Standing: Clone, Copy, Debug, Default, PartialEq, Eq, DeserializeOwned, Display);
implements!(Standing: Serialize);
implements!(Standing: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn standing_variants(value: Standing) -> Standing {
    match value {
        Standing::Pending => Standing::Pending,
        Standing::Active => Standing::Active,
        Standing::Paused => Standing::Paused,
        Standing::Terminated => Standing::Terminated,
        Standing::Declined => Standing::Declined,
    }
}

implements!(Status: Clone, Copy, Debug, PartialEq, Eq, DeserializeOwned, Display, Serialize);
implements!(Status: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn status_variants(value: Status) -> Status {
    match value {
        Status::InProgress => Status::InProgress,
        Status::Complete => Status::Complete,
        Status::Partial => Status::Partial,
        Status::Failed => Status::Failed,
    }
}

implements!(Terms: Clone, Debug, Default, DeserializeOwned);
implements!(Terms: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn terms_fields(value: Terms) {
    exactly::<Option<u64>>(value.max_storage_bytes);
    exactly::<Option<u32>>(value.max_snapshots);
    exactly::<Option<bool>>(value.append_only);
    exactly::<Option<u32>>(value.append_only_days);
    exactly::<Option<Callsign>>(value.callsign);
    exactly::<Option<Did>>(value.did);
}
