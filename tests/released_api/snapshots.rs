//! Entries, snapshots and the archives that hold them.

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::ops::Deref;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use jiff::Timestamp;
use lookback_core::{
    About, Access, Archive, Change, Difference, Entry, FileTime, Kind, Listed, Manifests, Match,
    Monitor, Node, OpenFile, Problem, Result, Snapshot, SnapshotId, Source, SourceTag, Status,
    Verified, Version, diff, diff_live, join,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::checks::{exactly, implements};

implements!(About: Clone, Debug, DeserializeOwned, Serialize);
implements!(About: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn about_fields(value: About) {
    exactly::<SnapshotId>(value.id);
    exactly::<Status>(value.status);
    exactly::<Option<SourceTag>>(value.source);
    exactly::<String>(value.device);
    exactly::<String>(value.folder);
    exactly::<u64>(value.sequence);
    exactly::<u32>(value.generation);
    exactly::<Vec<SnapshotId>>(value.parents);
    exactly::<Timestamp>(value.started_at);
    exactly::<Timestamp>(value.completed_at);
    exactly::<u64>(value.total_files);
    exactly::<u64>(value.total_bytes);
    exactly::<Option<String>>(value.note);
    exactly::<Vec<String>>(value.excludes);
    exactly::<Vec<Problem>>(value.skipped);
    exactly::<u64>(value.skipped_count);
    exactly::<(u32, u32, u32)>(value.root_access);
    exactly::<bool>(value.excerpt);
}

implements!(Access: Clone, Copy, PartialEq, Eq);
implements!(Access: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn access_variants(value: Access) -> Access {
    match value {
        Access::Lazy => Access::Lazy,
        Access::Whole => Access::Whole,
        other => other,
    }
}

implements!(Archive: Send, Sync, Unpin);

fn archive_methods() {
    let _: fn(&Archive, &[Listed], Option<&str>) -> Result<Option<SourceTag>> =
        Archive::choose_source;
    let _: fn(&Archive) -> Result<Vec<Value>> = Archive::describe_all;
    let _: fn(&Archive) = Archive::free_memory;
    let _: fn(&Archive, &[Listed], &[u8]) -> Result<(Vec<Version>, bool)> = Archive::history;
    let _: fn(&Archive) -> Vec<Listed> = Archive::last_list;
    let _: fn(&Archive, &[Listed], Option<SourceTag>) -> Result<Option<Listed>> =
        Archive::latest_of;
    let _: fn(&Archive, Manifests) -> Result<Vec<Listed>> = Archive::list;
    let _: fn(&Archive, &[Listed]) -> Option<SourceTag> = Archive::main_source;
    let _: fn(&Archive, &[Listed], &[u8]) -> Result<BTreeSet<Vec<u8>>> = Archive::names_ever;
    let _: fn(&Archive, &Listed) -> Result<Arc<Snapshot>> = Archive::open;
    let _: fn(&Archive, Manifests) -> Result<Vec<Listed>> = Archive::published;
    let _: fn(&Archive, &[Listed], &str, usize) -> Result<Vec<Match>> = Archive::search;
    let _: fn(&Archive, &str, Option<&str>) -> Result<Listed> = Archive::select;
    let _: fn(&Archive, &[Listed]) -> Result<Vec<Source>> = Archive::sources;
    let _: fn(&Archive, &[Listed], f64) -> Result<Verified> = Archive::verify;
}

fn archive_check_receipts<F: Fn(SourceTag) -> bool>() {
    let _: fn(&Archive, &[Listed], F) -> Result<()> = Archive::check_receipts;
}

implements!(Change: Clone, Copy, Debug, PartialEq, Eq, Serialize);
implements!(Change: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn change_variants(value: Change) -> Change {
    match value {
        Change::Added => Change::Added,
        Change::Removed => Change::Removed,
        Change::Modified => Change::Modified,
        Change::Metadata => Change::Metadata,
    }
}

implements!(Difference: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn difference_fields(value: Difference) {
    exactly::<Change>(value.change);
    exactly::<Option<Entry>>(value.old);
    exactly::<Option<Entry>>(value.new);
}

fn difference_methods() {
    let _: fn(&Difference) -> Vec<u8> = Difference::path;
}

implements!(Entry: Clone, Debug, PartialEq);
implements!(Entry: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn entry_fields(value: Entry) {
    exactly::<Arc<[u8]>>(value.folder);
    exactly::<Vec<u8>>(value.name);
    exactly::<Kind>(value.kind);
    exactly::<u32>(value.mode);
    exactly::<u32>(value.uid);
    exactly::<u32>(value.gid);
    exactly::<FileTime>(value.mtime);
    exactly::<u32>(value.links);
    exactly::<u64>(value.link_group);
    exactly::<u64>(value.size);
    exactly::<u64>(value.hole_bytes);
    exactly::<[u8; 20]>(value.sha1);
    exactly::<Vec<u8>>(value.link_target);
    exactly::<(u32, u32)>(value.device);
    exactly::<Vec<(Vec<u8>, Vec<u8>)>>(value.xattrs);
    exactly::<bool>(value.stale);
}

fn entry_methods() {
    let _: fn(&Entry) -> bool = Entry::is_file;
    let _: fn(&Entry) -> bool = Entry::is_folder;
    let _: fn(&Entry) -> Vec<u8> = Entry::path;
    let _: fn(&Entry, &Entry) -> bool = Entry::same_content;
    let _: fn(&Entry) -> Value = Entry::summary;
}

implements!(FileTime: Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, From<Timestamp>);
implements!(FileTime: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn file_time_literal(value: FileTime) -> FileTime {
    FileTime {
        seconds: exactly::<i64>(value.seconds),
        nanos: exactly::<u32>(value.nanos),
    }
}

fn file_time_methods() {
    let _: fn(FileTime) -> SystemTime = FileTime::to_system;
    let _: fn(FileTime) -> Option<Timestamp> = FileTime::to_timestamp;
}

implements!(Kind: Clone, Copy, Debug, PartialEq, Eq, Serialize);
implements!(Kind: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn kind_variants(value: Kind) -> Kind {
    match value {
        Kind::File => Kind::File,
        Kind::Folder => Kind::Folder,
        Kind::Symlink => Kind::Symlink,
        Kind::Fifo => Kind::Fifo,
        Kind::Socket => Kind::Socket,
        Kind::CharDevice => Kind::CharDevice,
        Kind::BlockDevice => Kind::BlockDevice,
    }
}

implements!(Match: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn match_fields(value: Match) {
    exactly::<SnapshotId>(value.snapshot_id);
    exactly::<Node>(value.node);
}

fn match_methods() {
    let _: fn(&Match) -> Value = Match::summary;
}

implements!(Node: Clone, Deref<Target = Entry>);
implements!(Node: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn node_methods() {
    let _: fn(&Node) -> Node = Node::detached;
    let _: fn(&Node) -> u64 = Node::position;
}

implements!(OpenFile: Send, Sync, Unpin);

fn open_file_methods() {
    let _: fn(&OpenFile) = OpenFile::free_memory;
    let _: fn(&OpenFile) -> &Node = OpenFile::node;
    let _: fn(&OpenFile, u64, usize) -> Result<Bytes> = OpenFile::read;
    let _: fn(&OpenFile, u64, bool) -> Result<Option<u64>> = OpenFile::seek;
}

fn open_file_read_all<F: FnMut(Bytes) -> Result<()>>() {
    let _: fn(&OpenFile, F) -> Result<()> = OpenFile::read_all;
}

implements!(Snapshot: Send, Sync, Unpin);

fn snapshot_methods() {
    let _: fn(&Snapshot) -> &About = Snapshot::about;
    let _: fn(&Snapshot, u64) -> Result<Node> = Snapshot::at;
    let _: fn(&Snapshot, &[u8]) -> Result<Node> = Snapshot::find;
    let _: fn(&Snapshot, &[u8]) -> Result<Option<Node>> = Snapshot::lookup;
    let _: fn(&Arc<Snapshot>, Node, Access) -> OpenFile = Snapshot::open;
    let _: fn(&Snapshot, &[u8]) -> Vec<u8> = Snapshot::relative;
    let _: fn(&Snapshot, &[Vec<u8>]) -> Result<Vec<Node>> = Snapshot::select;
}

fn snapshot_list<'a>(
    this: &'a Snapshot,
    folder: &'a [u8],
    skip: u64,
) -> Result<impl Iterator<Item = Result<Node>> + 'a> {
    Snapshot::list(this, folder, skip)
}

fn snapshot_walk(this: &Snapshot, top: Node) -> Result<impl Iterator<Item = Result<Node>>> {
    Snapshot::walk(this, top)
}

implements!(Source: Clone);
implements!(Source: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn source_fields(value: Source) {
    exactly::<String>(value.name);
    exactly::<Option<SourceTag>>(value.tag);
}

implements!(Verified: Debug, Default, Serialize);
implements!(Verified: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn verified_fields(value: Verified) {
    exactly::<u64>(value.files);
    exactly::<u64>(value.bytes);
    exactly::<Vec<SnapshotId>>(value.damaged_snapshots);
}

implements!(Version: Clone);
implements!(Version: Send, Sync, Unpin);

fn version_fields(value: Version) {
    exactly::<Listed>(value.listed);
    exactly::<Arc<Snapshot>>(value.snapshot);
    exactly::<Node>(value.node);
    exactly::<SnapshotId>(value.last_seen);
}

fn version_methods() {
    let _: fn(&Version) -> Value = Version::summary;
}

fn functions() {
    let _: fn(&[u8], &[u8]) -> Vec<u8> = join;
}

fn diff_function<F: FnMut(Difference) -> Result<()>>() {
    let _: fn(&Snapshot, &Snapshot, F) -> Result<()> = diff;
}

fn diff_live_function<F: FnMut(Difference) -> Result<()>>() {
    let _: fn(&Snapshot, &Path, &[PathBuf], &Monitor, F) -> Result<()> = diff_live;
}
