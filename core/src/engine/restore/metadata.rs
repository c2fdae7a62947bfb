//! Gives a restored entry its owner, xattrs, times and mode, in that order: each step would undo or forbid an
//! earlier one's work if it came first.

use std::{
    fs::File,
    io,
    os::fd::OwnedFd,
    sync::{LazyLock, Once},
};

use nix::{
    errno::Errno,
    fcntl::AtFlags,
    sys::{
        stat::{FchmodatFlags, Mode, UtimensatFlags, fchmod, fchmodat, futimens, utimensat},
        time::TimeSpec,
    },
    unistd::{Gid, Uid, fchown, fchownat, geteuid},
};
use xattr::FileExt;

use crate::model::entry::{Entry, Kind, as_path};
use crate::model::local::path_via;

static USER: LazyLock<Uid> = LazyLock::new(geteuid);

pub(super) enum Subject<'a> {
    Open(&'a File),
    /// A name in a folder. It is not followed if it is a symbolic link.
    Named(&'a OwnedFd, &'a [u8]),
}

/// A file system such as FAT keeps no owners, modes or xattrs. The content is what matters, so that is said once.
fn tolerate(result: io::Result<()>) -> io::Result<()> {
    static WARNING: Once = Once::new();
    match result
        .as_ref()
        .map_err(|error| Errno::from_raw(error.raw_os_error().unwrap_or(0)))
    {
        Err(Errno::EPERM | Errno::EOPNOTSUPP | Errno::ENOSYS | Errno::EINVAL) => {
            WARNING.call_once(|| {
                tracing::warn!("some owners, modes or extended attributes cannot be set here")
            });
            Ok(())
        }
        _ => result,
    }
}

impl Subject<'_> {
    pub(super) fn apply(&self, entry: &Entry) -> io::Result<()> {
        let (uid, gid) = (
            Some(Uid::from_raw(entry.uid)).filter(|_| USER.is_root()),
            Some(Gid::from_raw(entry.gid)),
        );
        let owned = match self {
            Self::Open(file) => fchown(file, uid, gid),
            Self::Named(parent, name) => {
                fchownat(parent, *name, uid, gid, AtFlags::AT_SYMLINK_NOFOLLOW)
            }
        };
        // An ordinary user can give a file only one of their own groups, and is not told of the others.
        if USER.is_root() {
            tolerate(owned.map_err(Into::into))?;
        }
        // In reverse, `user.*` comes before the ACL, which may take away the write permission that it needs.
        for (name, value) in entry.xattrs.iter().rev() {
            if USER.is_root() || name.starts_with(b"user.") || name.starts_with(b"system.") {
                tolerate(match self {
                    Self::Open(file) => file.set_xattr(as_path(name), value),
                    Self::Named(parent, own) => {
                        xattr::set(path_via(parent, own), as_path(name), value)
                    }
                })?;
            }
        }
        self.set_time(entry)?;
        // A program must not come back setuid to someone other than its owner.
        let foreign = owned.is_err() || (uid.is_none() && entry.uid != USER.as_raw());
        let mode = if foreign && entry.is_file() {
            entry.mode & !0o6000
        } else {
            entry.mode
        };
        if entry.kind == Kind::Symlink {
            Ok(())
        } else {
            self.set_mode(mode)
        }
    }

    pub(super) fn set_time(&self, entry: &Entry) -> io::Result<()> {
        let (atime, mtime) = (
            TimeSpec::UTIME_OMIT,
            TimeSpec::new(entry.mtime.seconds as _, entry.mtime.nanos as _),
        );
        let set = match self {
            Self::Open(file) => futimens(file, &atime, &mtime),
            Self::Named(parent, name) => utimensat(
                parent,
                *name,
                &atime,
                &mtime,
                UtimensatFlags::NoFollowSymlink,
            ),
        };
        tolerate(set.map_err(Into::into))
    }

    pub(super) fn set_mode(&self, mode: u32) -> io::Result<()> {
        let mode = Mode::from_bits_truncate(mode);
        let set = match self {
            Self::Open(file) => fchmod(file, mode),
            Self::Named(parent, name) => {
                fchmodat(parent, *name, mode, FchmodatFlags::NoFollowSymlink)
            }
        };
        tolerate(set.map_err(Into::into))
    }
}
