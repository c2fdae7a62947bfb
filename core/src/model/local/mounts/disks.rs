//! Where disks are plugged in, and which paths can be looked at with no risk of waiting for ever.

use std::path::{Path, PathBuf};

use crate::model::local::mounts::{Mount, mounts};

/// The folders in which desktops and people mount disks.
const USUAL_FOLDERS: [&str; 4] = ["/media", "/run/media", "/mnt", "/Volumes"];

/// How the names of file systems start that wait for a network, or for a mount to be made.
const WAITING_FILE_SYSTEMS: [&str; 13] = [
    "9p", "afs", "autofs", "beegfs", "ceph", "cifs", "coda", "gfs", "gpfs", "lustre", "nfs",
    "ocfs", "smb",
];

/// What is mounted at one moment.
pub(crate) struct MountTable {
    mounts: Vec<Mount>,
}

impl MountTable {
    pub(crate) fn read() -> Self {
        Self { mounts: mounts() }
    }

    /// The mount points in the usual folders for disks.
    fn disks(&self) -> impl Iterator<Item = &Path> {
        let points = self.mounts.iter().map(|mount| mount.point.as_path());
        points.filter(|point| USUAL_FOLDERS.iter().any(|usual| point.starts_with(usual)))
    }

    /// Whether `path` is on a file system that may never answer, such as one on a network.
    pub(crate) fn may_hang(&self, path: &Path) -> bool {
        self.nearest(path).is_some_and(may_hang)
    }

    /// The device of the file system that `path` is on, as the table has it.
    pub(crate) fn device_of(&self, path: &Path) -> Option<&[u8]> {
        Some(&self.nearest(path)?.device)
    }

    fn nearest(&self, path: &Path) -> Option<&Mount> {
        let above = self.mounts.iter().filter(|it| path.starts_with(&it.point));
        // Of several mounts on one point, this gives the last, which hides the others.
        above.max_by_key(|mount| mount.point.as_os_str().len())
    }

    /// The paths at which the folder that was at `old` may be now, if its disk is mounted elsewhere.
    /// It is not known how much of `old` was the mount point, so every ending of it is tried.
    pub(crate) fn places_for(&self, old: &Path) -> Vec<PathBuf> {
        let names: Vec<_> = old.iter().skip(1).collect();
        let mut places = Vec::new();
        for disk in self.disks() {
            for start in 0..=names.len() {
                let mut place = disk.to_owned();
                place.extend(&names[start..]);
                places.push(place);
            }
        }
        places
    }
}

/// Behind FUSE may be anything, unless its source is a device. Our own mounts are among those.
fn may_hang(mount: &Mount) -> bool {
    if mount.file_system.starts_with(b"fuse") {
        return !mount.source.starts_with(b"/dev/") || mount.source == b"/dev/fuse";
    }
    let mut names = WAITING_FILE_SYSTEMS.iter();
    names.any(|name| mount.file_system.starts_with(name.as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table() -> MountTable {
        let lines = [
            "1 0 8:1 / / rw - ext4 /dev/sda1 rw",
            "2 1 8:17 / /media/me/My\\040Disk rw - fuseblk /dev/sdb1 rw",
            "3 1 0:40 / /mnt/nas rw - nfs4 nas:/share rw",
            "4 1 0:41 / /mnt/past rw - fuse.lookback lookback ro",
            "5 1 0:42 / /mnt/idle rw - autofs systemd-1 rw",
            "6 1 0:43 / /mnt/auto rw - autofs systemd-1 rw",
            "7 6 8:33 / /mnt/auto rw - ext4 /dev/sdc1 rw",
            "8 1 8:49 / /srv rw - ext4 /dev/sdd1 rw",
        ];
        let parse = |line: &str| Mount::parse(line.as_bytes()).unwrap();
        MountTable {
            mounts: lines.into_iter().map(parse).collect(),
        }
    }

    #[test]
    fn networks_automounts_and_our_own_mounts_may_hang_and_disks_do_not() {
        for path in ["/mnt/nas/store", "/mnt/past", "/mnt/idle/store"] {
            assert!(table().may_hang(Path::new(path)), "{path}");
        }
        for path in ["/media/me/My Disk/store", "/mnt/auto", "/mnt/nasty"] {
            assert!(!table().may_hang(Path::new(path)), "{path}");
        }
    }

    #[test]
    fn a_folder_is_looked_for_by_each_ending_of_its_path_in_the_usual_folders_only() {
        let places = table().places_for(Path::new("/media/usb/store"));
        assert!(places.contains(&"/media/me/My Disk/store".into()));
        assert!(places.contains(&"/media/me/My Disk".into()));
        assert!(!places.iter().any(|place| place.starts_with("/srv")));
    }
}
