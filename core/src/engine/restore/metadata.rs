//! Gives a restored entry its owner, xattrs, times and mode, in that order: each step would undo or
//! forbid an earlier one's work if it came first.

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

const SETUID_AND_SETGID: u32 = 0o6000;

/// The user who is restoring.
static USER: LazyLock<Uid> = LazyLock::new(geteuid);

/// The file, folder or other entry on disk whose metadata is set.
pub(super) enum Subject<'a> {
    Open(&'a File),
    /// A name in a folder. It is not followed if it is a symbolic link.
    Named(&'a OwnedFd, &'a [u8]),
}

impl Subject<'_> {
    /// Sets all the metadata of `entry`, as far as the user and the file system allow.
    pub(super) fn apply(&self, entry: &Entry) -> io::Result<()> {
        let chowned = self.set_owner(entry);
        // An ordinary user can give a file only one of their own groups, and is not told of the
        // others.
        if USER.is_root() {
            tolerate_unsupported(chowned.map_err(Into::into))?;
        }
        self.set_xattrs(entry)?;
        self.set_time(entry)?;
        if entry.kind == Kind::Symlink {
            return Ok(());
        }
        // A program must not come back setuid to someone other than its owner.
        let has_its_owner = chowned.is_ok() && (USER.is_root() || entry.uid == USER.as_raw());
        if entry.is_file() && !has_its_owner {
            self.set_mode(entry.mode & !SETUID_AND_SETGID)
        } else {
            self.set_mode(entry.mode)
        }
    }

    /// Sets the group, and the user too if we are root.
    fn set_owner(&self, entry: &Entry) -> nix::Result<()> {
        let uid = USER.is_root().then_some(Uid::from_raw(entry.uid));
        let gid = Some(Gid::from_raw(entry.gid));
        match self {
            Self::Open(file) => fchown(file, uid, gid),
            Self::Named(parent, name) => {
                fchownat(parent, *name, uid, gid, AtFlags::AT_SYMLINK_NOFOLLOW)
            }
        }
    }

    fn set_xattrs(&self, entry: &Entry) -> io::Result<()> {
        // In reverse, `user.*` comes before the ACL, which may take away the write permission that
        // it needs.
        for (key, value) in entry.xattrs.iter().rev() {
            let may_set =
                USER.is_root() || key.starts_with(b"user.") || key.starts_with(b"system.");
            if !may_set {
                continue;
            }
            let key = as_path(key);
            let set = match self {
                Self::Open(file) => file.set_xattr(key, value),
                Self::Named(parent, name) => xattr::set(path_via(parent, name), key, value),
            };
            tolerate_unsupported(set)?;
        }
        Ok(())
    }

    /// Sets the modification time, and leaves the access time alone.
    pub(super) fn set_time(&self, entry: &Entry) -> io::Result<()> {
        let atime = TimeSpec::UTIME_OMIT;
        let mtime = TimeSpec::new(entry.mtime.seconds as _, entry.mtime.nanos as _);
        let set = match self {
            Self::Open(file) => futimens(file, &atime, &mtime),
            Self::Named(parent, name) => {
                let flags = UtimensatFlags::NoFollowSymlink;
                utimensat(parent, *name, &atime, &mtime, flags)
            }
        };
        tolerate_unsupported(set.map_err(Into::into))
    }

    pub(super) fn set_mode(&self, mode: u32) -> io::Result<()> {
        let mode = Mode::from_bits_truncate(mode);
        let set = match self {
            Self::Open(file) => fchmod(file, mode),
            Self::Named(parent, name) => {
                fchmodat(parent, *name, mode, FchmodatFlags::NoFollowSymlink)
            }
        };
        tolerate_unsupported(set.map_err(Into::into))
    }
}

/// A file system such as FAT keeps no owners, modes or xattrs. The content is what matters, so such
/// a failure is no error, and gives one warning for the whole process.
fn tolerate_unsupported(result: io::Result<()>) -> io::Result<()> {
    static WARNING: Once = Once::new();
    let Err(error) = result else {
        return Ok(());
    };
    match error.raw_os_error().map(Errno::from_raw) {
        Some(Errno::EPERM | Errno::EOPNOTSUPP | Errno::ENOSYS | Errno::EINVAL) => {
            WARNING.call_once(|| {
                tracing::warn!("some owners, modes or extended attributes cannot be set here")
            });
            Ok(())
        }
        _ => Err(error),
    }
}
