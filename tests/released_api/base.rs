//! Errors, names, text, time, progress and durable files.

use std::convert::identity;
use std::fmt::{Debug, Display};
use std::fs::File;
use std::hash::Hash;
use std::io;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use jiff::Timestamp;
use lookback_core::{
    BlobName, Callsign, Clock, Code, Counter, Error, IoContext, MOUNT_SUBTYPE, Monitor, PackId,
    Problem, Result, SnapshotId, SourceTag, Target, durable, json_file, lookback_mounts,
    mount_identity, random_token, resolve, runtime, text, waiting,
};
use parking_lot::{Mutex, MutexGuard};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::runtime::Runtime;

use crate::checks::{exactly, implements};

implements!(BlobName: Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, DeserializeOwned);
implements!(BlobName: Display, FromStr<Err = Error>, Serialize);
implements!(BlobName: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

implements!(Callsign: Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, DeserializeOwned);
implements!(Callsign: Display, FromStr<Err = Error>, Serialize);
implements!(Callsign: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);
implements!(Target: From<Callsign>);

implements!(Clock: Clone, Default);
implements!(Clock: Send, Sync, Unpin);

fn clock_methods() {
    let _: fn(&Clock) -> Timestamp = Clock::now;
    let _: fn(&Clock, Timestamp) -> i64 = Clock::since;
}

fn clock_new<F: Fn() -> Timestamp + Send + Sync + 'static>() {
    let _: fn(F) -> Clock = Clock::new;
}

implements!(Code: Clone, Copy, Debug, PartialEq, Eq, DeserializeOwned, Display, Serialize);
implements!(Code: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn code_variants(value: Code) -> Code {
    match value {
        Code::QuotaExceeded => Code::QuotaExceeded,
        Code::ProviderOffline => Code::ProviderOffline,
        Code::SnapshotNotFound => Code::SnapshotNotFound,
        Code::AuthFailed => Code::AuthFailed,
        Code::HashMismatch => Code::HashMismatch,
        Code::RelationshipNotActive => Code::RelationshipNotActive,
        Code::EncryptionFailed => Code::EncryptionFailed,
        Code::DecryptionFailed => Code::DecryptionFailed,
        Code::Forbidden => Code::Forbidden,
        Code::AppendOnly => Code::AppendOnly,
        Code::CallsignTaken => Code::CallsignTaken,
        Code::NotFound => Code::NotFound,
        Code::InvalidInput => Code::InvalidInput,
        Code::InvalidSettings => Code::InvalidSettings,
        Code::UnsupportedVersion => Code::UnsupportedVersion,
        Code::NoIdentity => Code::NoIdentity,
        Code::SourceMissing => Code::SourceMissing,
        Code::TargetMissing => Code::TargetMissing,
        Code::AmbiguousSource => Code::AmbiguousSource,
        Code::RolledBack => Code::RolledBack,
        Code::Conflict => Code::Conflict,
        Code::Busy => Code::Busy,
        Code::TooLarge => Code::TooLarge,
        Code::DiskFull => Code::DiskFull,
        Code::Cancelled => Code::Cancelled,
        Code::Unreadable => Code::Unreadable,
        Code::ChangedWhileRead => Code::ChangedWhileRead,
        Code::CacheDamaged => Code::CacheDamaged,
        Code::WouldBlock => Code::WouldBlock,
        Code::Io => Code::Io,
        other => other,
    }
}

fn code_fail<T, A: Into<String>>() {
    let _: fn(Code, A) -> Result<T> = Code::fail::<T>;
}

implements!(Counter: Clone, Copy, Debug);
implements!(Counter: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn counter_variants(value: Counter) -> Counter {
    match value {
        Counter::TotalFiles => Counter::TotalFiles,
        Counter::TotalBytes => Counter::TotalBytes,
        Counter::DoneFiles => Counter::DoneFiles,
        Counter::DoneBytes => Counter::DoneBytes,
        Counter::ReadFiles => Counter::ReadFiles,
        Counter::UploadedBytes => Counter::UploadedBytes,
        Counter::DownloadedBytes => Counter::DownloadedBytes,
        Counter::Downloads => Counter::Downloads,
        Counter::Problems => Counter::Problems,
        other => other,
    }
}

implements!(Error: Clone, Debug, DeserializeOwned, Display, Serialize, std::error::Error);
implements!(Error: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn error_methods() {
    let _: fn(&Error) -> Code = Error::code;
    let _: fn(&Error) -> &str = Error::message;
}

fn error_about<A: Display>() {
    let _: fn(Error, A) -> Error = Error::about;
}

fn error_new<A: Into<String>>() {
    let _: fn(Code, A) -> Error = Error::new;
}

/// A type from outside can implement the trait with this method alone.
struct OutsideResult;

impl<T> IoContext<T> for OutsideResult {
    fn at(self, _: &str, _: impl AsRef<Path>) -> Result<T> {
        unimplemented!()
    }
}

fn io_context_at<T, E: Into<io::Error>, P: AsRef<Path>>() {
    let _: fn(Result<T, E>, &str, P) -> Result<T> = IoContext::<T>::at;
}

const _: &str = MOUNT_SUBTYPE;

implements!(Monitor: Clone, Default);
implements!(Monitor: Send, Sync, Unpin);

fn monitor_methods() {
    let _: fn(&Monitor) = Monitor::cancel;
    let _: fn(&Monitor, Counter) -> u64 = Monitor::get;
    let _: fn(&Monitor) -> Vec<Problem> = Monitor::problems;
    let _: fn(&Monitor) -> Option<SnapshotId> = Monitor::snapshot_id;
}

implements!(PackId: Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, DeserializeOwned);
implements!(PackId: Display, FromStr<Err = Error>, Serialize);
implements!(PackId: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

implements!(Problem: Clone, Debug, DeserializeOwned, Serialize);
implements!(Problem: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn problem_fields(value: Problem) {
    exactly::<String>(value.path);
    exactly::<Error>(value.error);
}

fn result_alias<T, E>() {
    let _: fn(Result<T>) -> std::result::Result<T, Error> = identity;
    let _: fn(Result<T, E>) -> std::result::Result<T, E> = identity;
}

implements!(SnapshotId: Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, DeserializeOwned);
implements!(SnapshotId: Display, FromStr<Err = Error>, Serialize);
implements!(SnapshotId: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

implements!(SourceTag: Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, DeserializeOwned);
implements!(SourceTag: Display, FromStr<Err = Error>, Serialize);
implements!(SourceTag: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

implements!(durable::Lock: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn durable_lock_methods() {
    let _: fn(&Path) -> Result<Option<durable::Lock>> = durable::Lock::try_take;
}

implements!(durable::NewFile: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn durable_new_file_methods() {
    let _: fn(&Path) -> Result<durable::NewFile> = durable::NewFile::create;
    let _: fn(&mut durable::NewFile) -> &mut File = durable::NewFile::file;
    let _: fn(durable::NewFile) -> Result<()> = durable::NewFile::finish;
    let _: fn(durable::NewFile) -> Result<()> = durable::NewFile::finish_new;
}

fn functions() {
    let _: fn(&Path, &[u8]) -> Result<()> = durable::write;
    let _: fn() -> Vec<PathBuf> = lookback_mounts;
    let _: fn(&Path) -> Option<Vec<u8>> = mount_identity;
    let _: fn() -> String = random_token;
    let _: fn(&Path) -> PathBuf = resolve;
    let _: fn() -> &'static Runtime = runtime;
    let _: fn(u64, &str) -> String = text::count;
    let _: fn(u64) -> String = text::duration;
    let _: fn(&[u8]) -> String = text::escape;
    let _: fn(&Path) -> String = text::escape_path;
    let _: fn(&str) -> Result<Duration> = text::parse_duration;
    let _: fn(&str) -> Result<u64> = text::parse_size;
    let _: fn(u64) -> String = text::size;
    let _: fn(&str) -> Vec<u8> = text::unescape;
    let _: fn() -> Result<()> = waiting::permit;
}

fn json_file_read_function<T: DeserializeOwned>() {
    let _: fn(&Path) -> Result<Option<T>> = json_file::read::<T>;
}

fn json_file_write_function<A: Serialize>() {
    let _: fn(&Path, &A) -> Result<()> = json_file::write;
}

fn waiting_attempt_function<T, F: FnOnce() -> Result<T>>() {
    let _: fn(F) -> Option<Result<T>> = waiting::attempt::<T>;
}

fn waiting_lock_function<T>() {
    let _: fn(&Mutex<T>) -> Result<MutexGuard<'_, T>> = waiting::lock::<T>;
}
