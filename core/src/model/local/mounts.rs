//! What is mounted where, learnt without touching any mount: a dead or busy one would block.

use std::{
    ffi::OsString,
    os::unix::ffi::OsStringExt,
    path::{Path, PathBuf},
};

/// Our mounts have the type `fuse.lookback`.
pub const MOUNT_SUBTYPE: &str = "lookback";

/// The kernel writes spaces and the like as three octal digits after a backslash.
fn unescape(field: &[u8]) -> PathBuf {
    let mut parts = field.split(|byte| *byte == b'\\');
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for part in parts {
        let (digits, rest) = part.split_at(part.len().min(3));
        bytes.extend(
            str::from_utf8(digits)
                .ok()
                .and_then(|digits| u8::from_str_radix(digits, 8).ok()),
        );
        bytes.extend(rest);
    }
    OsString::from_vec(bytes).into()
}

/// The mounts for whose source and type `wanted` holds, each with its device number.
fn mounts(wanted: impl Fn(&[u8], &[u8]) -> bool) -> Vec<(PathBuf, Vec<u8>)> {
    let table = std::fs::read("/proc/self/mountinfo").unwrap_or_default();
    let mount = |line: &[u8]| match line.split(|byte| *byte == b' ').collect::<Vec<_>>()[..] {
        [_, _, device, _, point, .., kind, source, _] if wanted(source, kind) => {
            Some((unescape(point), device.to_vec()))
        }
        _ => None,
    };
    table
        .split(|byte| *byte == b'\n')
        .filter_map(mount)
        .collect()
}

pub(super) fn mount_points(wanted: impl Fn(&[u8], &[u8]) -> bool) -> Vec<PathBuf> {
    mounts(wanted).into_iter().map(|(point, _)| point).collect()
}

fn is_ours(source: &[u8], kind: &[u8]) -> bool {
    kind.starts_with(b"fuse") && source == MOUNT_SUBTYPE.as_bytes()
}

pub fn lookback_mounts() -> Vec<PathBuf> {
    mount_points(is_ours)
}

/// Tells the lookback mount that is on `path` from any other that is alive.
pub fn mount_identity(path: &Path) -> Option<Vec<u8>> {
    mounts(is_ours)
        .into_iter()
        .rfind(|(point, _)| point == path)
        .map(|(_, device)| device)
}

/// Our own mounts, and the kernel's, which hold no files of anyone's.
pub(super) fn unsaved_mounts() -> Vec<PathBuf> {
    mount_points(|source, kind| {
        is_ours(source, kind) || matches!(kind, b"proc" | b"sysfs" | b"devtmpfs")
    })
}

/// An absolute path with its symbolic links resolved, as far as it exists. One of our mounts is never entered.
pub fn resolve(path: &Path) -> PathBuf {
    fn step(path: &Path, ours: &[PathBuf]) -> PathBuf {
        let joined = match (path.parent(), path.file_name()) {
            (Some(parent), Some(name)) => step(parent, ours).join(name),
            _ => path.to_owned(),
        };
        if ours.iter().any(|mount| joined.starts_with(mount)) {
            joined
        } else {
            joined.canonicalize().unwrap_or(joined)
        }
    }
    step(
        &std::path::absolute(path).unwrap_or_else(|_| path.to_owned()),
        &lookback_mounts(),
    )
}
