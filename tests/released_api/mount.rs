//! All of `lookback-fs`.

use std::fmt::Debug;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};

use lookback_core::{Archive, Listed, Result};
use lookback_fs::{Mount, MountOptions, unmount};

use crate::checks::{exactly, implements};

implements!(Mount: Send, Sync, Unpin);

fn mount_methods() {
    let _: fn(&Mount) -> &Path = Mount::path;
    let _: fn(&Path, &MountOptions) -> Result<PathBuf> = Mount::prepare;
    let _: fn(&Mount) = Mount::rest_if_unused;
}

fn mount_start<F: FnOnce() + Send + 'static>() {
    let _: fn(Archive, &Path, &MountOptions, F) -> Result<Mount> = Mount::start;
}

implements!(MountOptions: Clone, Debug, Default);
implements!(MountOptions: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn mount_options_fields(value: MountOptions) {
    exactly::<Option<Listed>>(value.snapshot);
    exactly::<bool>(value.allow_other);
    exactly::<Vec<PathBuf>>(value.own_folders);
}

fn functions() {
    let _: fn(&Path) -> Result<bool> = unmount;
}
