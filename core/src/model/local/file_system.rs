//! Sorts file systems by how far the times and inode numbers of their files can be believed.

use std::{collections::HashMap, fs, os::fd::AsFd};

use nix::{
    fcntl::{OFlag, openat},
    sys::{
        stat::{FileStat, Mode},
        statfs::fstatfs,
    },
};
use parking_lot::RwLock;
use rustix::fs::{AtFlags, StatxFlags, statx};

// The numbers by which `statfs` names file systems. See the kernel's `linux/magic.h`.
const TMPFS: u32 = 0x0102_1994;
const RAMFS: u32 = 0x8584_58f6;
const HUGETLBFS: u32 = 0x9584_58f6;
const FAT: u32 = 0x4d44;
const EXFAT: u32 = 0x2011_bab0;
const FUSE: u32 = 0x6573_5546;
const CIFS: u32 = 0xff53_4d42;
const SMB2: u32 = 0xfe53_4d42;
const PLAN_9: u32 = 0x0102_1997;
const VIRTUALBOX: u32 = 0x786f_4256;

/// The sort of file system that a file lies on.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum FileSystem {
    /// It keeps a ctime and an inode number for each file, as ext4, XFS, Btrfs and NFS do.
    #[default]
    Ordinary,
    /// It may make up inode numbers at each mount, or whenever the kernel has forgotten a file.
    UnstableInodes,
    /// It makes up inode numbers too. Its times are coarse, and it stores no ctime: once the kernel
    /// has forgotten a file, the ctime reads as the mtime.
    Fat,
    /// It lies in memory and never write-protects a page, so a write through a mapping may leave no
    /// trace in any time.
    InMemory,
}

impl FileSystem {
    /// Whether a file keeps its inode number from one mount to the next.
    pub(crate) fn has_lasting_inodes(self) -> bool {
        matches!(self, Self::Ordinary | Self::InMemory)
    }

    /// The file system of an open file or folder. One that does not answer counts as ordinary.
    fn of(open: impl AsFd) -> Self {
        match fstatfs(open) {
            Ok(found) => Self::numbered(found.filesystem_type().0 as u32),
            Err(_) => Self::Ordinary,
        }
    }

    fn numbered(number: u32) -> Self {
        match number {
            TMPFS | RAMFS | HUGETLBFS => Self::InMemory,
            FAT | EXFAT => Self::Fat,
            FUSE | CIFS | SMB2 | PLAN_9 | VIRTUALBOX => Self::UnstableInodes,
            _ => Self::Ordinary,
        }
    }
}

/// One mount of a file system.
#[derive(Clone, Copy, Default)]
pub(crate) struct Mounted {
    pub file_system: FileSystem,
    /// Tells this mount from earlier ones, where inode numbers do not last. Elsewhere it is 0.
    tag: u64,
}

impl Mounted {
    fn of(open: impl AsFd) -> Self {
        let file_system = FileSystem::of(&open);
        if file_system.has_lasting_inodes() {
            return Self {
                file_system,
                tag: 0,
            };
        }
        Self {
            file_system,
            tag: mount_tag(open),
        }
    }

    /// An inode number in a form that cannot be taken for one from an earlier mount.
    pub(crate) fn qualify(self, inode: u64) -> u64 {
        inode ^ self.tag
    }
}

/// A hash of the boot and the mount's number. Before Linux 6.8 those numbers are used again, so two
/// mounts can have one tag. That costs only a needless read.
fn mount_tag(open: impl AsFd) -> u64 {
    const MNT_ID_UNIQUE: StatxFlags = StatxFlags::from_bits_retain(0x4000);
    let wanted = StatxFlags::MNT_ID | MNT_ID_UNIQUE;
    let found = statx(open, "", AtFlags::EMPTY_PATH, wanted);
    let mount_id = found.map_or(0, |found| found.stx_mnt_id);
    let mut hasher = blake3::Hasher::new();
    hasher.update(&fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default());
    hasher.update(&mount_id.to_le_bytes());
    let mut tag = [0; 8];
    hasher.finalize_xof().fill(&mut tag);
    u64::from_le_bytes(tag)
}

/// The file systems that have been met, by device number, so that each is asked only once.
#[derive(Default)]
pub(crate) struct FileSystems(RwLock<HashMap<nix::libc::dev_t, Mounted>>);

impl FileSystems {
    /// The file system of `name` in `parent`, which `stat` describes.
    pub(crate) fn of(&self, parent: impl AsFd, name: &[u8], stat: &FileStat) -> Mounted {
        if let Some(known) = self.0.read().get(&stat.st_dev) {
            return *known;
        }
        let flags = OFlag::O_PATH | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
        let Ok(open) = openat(parent, name, flags, Mode::empty()) else {
            return Mounted::default();
        };
        let found = Mounted::of(open);
        self.0.write().insert(stat.st_dev, found);
        found
    }
}
