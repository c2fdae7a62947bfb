//! Backup, restore, forget and export.

use std::collections::BTreeSet;
use std::convert::identity;
use std::fmt::{Debug, Display};
use std::io::Write;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use lookback_core::{
    About, BackupOptions, Clock, Did, DidCaller, Document, Entry, Error, Foreign, Forgotten,
    Format, Identity, MAX_DOCUMENT_BYTES, Monitor, Node, Overwrite, Recipient, Rehearsal,
    Replacement, Restore, Restored, Result, Snapshot, SnapshotId, Status, Summary, write_sealed,
    write_tar,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::checks::{exactly, implements};

implements!(BackupOptions: Clone, Debug, Default);
implements!(BackupOptions: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn backup_options_fields(value: BackupOptions) {
    exactly::<Vec<String>>(value.excludes);
    exactly::<Option<String>>(value.note);
    exactly::<Format>(value.format);
    exactly::<bool>(value.allow_empty);
    exactly::<bool>(value.skip_unchanged);
    exactly::<Option<u64>>(value.upload_bytes_per_second);
}

implements!(Did: Clone, Debug, PartialEq, Eq, DeserializeOwned, Display, FromStr<Err = Error>);
implements!(Did: Serialize);
implements!(Did: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

implements!(DidCaller: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn did_caller_check<'a, F: Fn(&str) -> Option<&'a str>>() {
    let _: fn(&str, &str, F, &Clock) -> Result<DidCaller> = DidCaller::check;
}

implements!(Document: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn document_methods() {
    let _: fn(&Document) -> &str = Document::id;
    let _: fn(&[u8]) -> Result<Document> = Document::parse;
    let _: fn(&Document) -> Vec<u8> = Document::to_bytes;
}

implements!(Foreign: Clone, Default);
implements!(Foreign: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn foreign_methods() {
    let _: fn(Option<Did>, Option<&Path>) -> Result<Foreign> = Foreign::new;
}

implements!(Forgotten: Clone, Debug, Default, Serialize);
implements!(Forgotten: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn forgotten_fields(value: Forgotten) {
    exactly::<Vec<SnapshotId>>(value.snapshots);
    exactly::<BTreeSet<(String, String)>>(value.paths);
    exactly::<BTreeSet<String>>(value.same_content);
    exactly::<Vec<String>>(value.documents);
    exactly::<Vec<String>>(value.outside);
}

implements!(Format: Clone, Copy, Debug, Default, PartialEq, Eq, FromStr<Err = Error>);
implements!(Format: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn format_variants(value: Format) -> Format {
    match value {
        Format::Packed => Format::Packed,
        Format::Geogram => Format::Geogram,
        Format::GeogramSpecification => Format::GeogramSpecification,
        other => other,
    }
}

const _: usize = MAX_DOCUMENT_BYTES;

implements!(Overwrite: Clone, Copy, Debug, Default, PartialEq, Eq, DeserializeOwned);
implements!(Overwrite: FromStr<Err = Error>);
implements!(Overwrite: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn overwrite_variants(value: Overwrite) -> Overwrite {
    match value {
        Overwrite::Never => Overwrite::Never,
        Overwrite::Older => Overwrite::Older,
        Overwrite::Always => Overwrite::Always,
        other => other,
    }
}

implements!(Recipient: Clone, Display, FromStr<Err = Error>);
implements!(Recipient: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn recipient_methods() {
    let _: fn(&Recipient) -> Option<&Did> = Recipient::did;
    let _: fn(&Identity) -> Recipient = Recipient::own;
}

fn rehearsal_alias<'a>() {
    let _: fn(Rehearsal<'a>) -> &'a (dyn Fn(&Entry) + Sync) = identity;
}

implements!(Replacement<'static>: Send, Sync, Unpin);

fn replacement_methods<'a>() {
    let _: fn(Replacement<'a>) -> Result<Restored> = Replacement::carry_out;
    let _: for<'s> fn(&'s Replacement<'a>) -> &'s [Vec<u8>] = Replacement::newer;
    let _: for<'s> fn(&'s Replacement<'a>) -> &'s [Vec<u8>] = Replacement::restored;
}

fn replacement_displaced<'a, 's>(this: &'s Replacement<'a>) -> impl Iterator<Item = &'s [u8]> {
    Replacement::displaced(this)
}

implements!(Restore<'static>: Send, Sync, Unpin);

fn restore_methods<'a>() {
    let _: fn(&'a Arc<Snapshot>, &Path, Vec<PathBuf>, &'a Monitor) -> Restore<'a> = Restore::new;
    let _: fn(&'a Restore<'a>, &[String]) -> Result<Replacement<'a>> = Restore::plan_replacement;
    let _: fn(&Restore<'a>, &[Vec<u8>], Overwrite, Option<Rehearsal<'_>>) -> Result<Restored> =
        Restore::run;
}

implements!(Restored: Clone, Debug, Default, Serialize);
implements!(Restored: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn restored_fields(value: Restored) {
    exactly::<u64>(value.restored_files);
    exactly::<u64>(value.restored_bytes);
    exactly::<u64>(value.unchanged_files);
    exactly::<u64>(value.newer_files);
    exactly::<Option<PathBuf>>(value.displaced_to);
}

implements!(Summary: Clone, Debug, Serialize);
implements!(Summary: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn summary_fields(value: Summary) {
    exactly::<SnapshotId>(value.snapshot_id);
    exactly::<Status>(value.status);
    exactly::<u64>(value.total_files);
    exactly::<u64>(value.total_bytes);
    exactly::<u64>(value.uploaded_bytes);
    exactly::<u64>(value.read_files);
    exactly::<bool>(value.unchanged);
    exactly::<Option<Error>>(value.out_of_room);
}

fn functions() {
    let _: fn(&Identity, &Arc<Snapshot>, &[Node], &mut dyn Write, &Monitor) -> Result<About> =
        write_sealed;
    let _: fn(&Arc<Snapshot>, &[Node], usize, &mut dyn Write, &Monitor) -> Result<()> = write_tar;
}
