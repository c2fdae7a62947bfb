//! What is mounted where, learnt without touching any mount: a dead or busy one would block.

pub(crate) mod disks;

use std::{
    ffi::OsString,
    os::unix::ffi::OsStringExt,
    path::{Path, PathBuf},
};

/// The FUSE subtype of our mounts, which gives them the type `fuse.lookback`.
pub const MOUNT_SUBTYPE: &str = "lookback";

/// What we need of one line of `/proc/self/mountinfo`.
struct Mount {
    point: PathBuf,
    /// The folder of its file system that it shows.
    root: PathBuf,
    /// The major and minor number, as text.
    device: Vec<u8>,
    file_system: Vec<u8>,
    source: Vec<u8>,
}

impl Mount {
    fn parse(line: &[u8]) -> Option<Self> {
        let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
        let [_, _, device, root, point, .., file_system, source, _] = fields[..] else {
            return None;
        };
        Some(Self {
            point: unescape(point),
            root: unescape(root),
            device: device.to_vec(),
            file_system: file_system.to_vec(),
            source: source.to_vec(),
        })
    }

    fn is_ours(&self) -> bool {
        self.file_system.starts_with(b"fuse") && self.source == MOUNT_SUBTYPE.as_bytes()
    }

    /// Whether it shows just what `below`, on which it lies, would show there anyway. Sandboxes make
    /// such mounts, and other processes do not see them.
    fn repeats(&self, below: &Self) -> bool {
        let inside = self.point.strip_prefix(&below.point);
        self.device == below.device && inside.is_ok_and(|path| below.root.join(path) == self.root)
    }

    fn is_the_kernels(&self) -> bool {
        matches!(&self.file_system[..], b"proc" | b"sysfs" | b"devtmpfs")
    }
}

/// The kernel writes spaces and the like as three octal digits after a backslash.
fn unescape(field: &[u8]) -> PathBuf {
    let mut parts = field.split(|byte| *byte == b'\\');
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for part in parts {
        let (digits, rest) = part.split_at(part.len().min(3));
        if let Ok(digits) = str::from_utf8(digits)
            && let Ok(byte) = u8::from_str_radix(digits, 8)
        {
            bytes.push(byte);
        }
        bytes.extend(rest);
    }
    OsString::from_vec(bytes).into()
}

fn mounts() -> Vec<Mount> {
    let table = std::fs::read("/proc/self/mountinfo").unwrap_or_default();
    let lines = table.split(|byte| *byte == b'\n');
    lines.filter_map(Mount::parse).collect()
}

fn mount_points(wanted: impl Fn(&Mount) -> bool) -> Vec<PathBuf> {
    mounts()
        .into_iter()
        .filter(wanted)
        .map(|mount| mount.point)
        .collect()
}

/// The paths at which anything is mounted, less those where that makes no difference.
pub(crate) fn all_mounts() -> Vec<PathBuf> {
    let mounts = mounts();
    let mut points = Vec::new();
    for (index, mount) in mounts.iter().enumerate() {
        let beneath = mounts[..index].iter();
        let below = beneath
            .filter(|other| mount.point.starts_with(&other.point))
            .max_by_key(|other| other.point.as_os_str().len());
        if !below.is_some_and(|below| mount.repeats(below)) {
            points.push(mount.point.clone());
        }
    }
    points
}

/// Where the file system that holds `path` is mounted. The path must be resolved.
pub(crate) fn mount_point_of(path: &Path) -> PathBuf {
    let mut points = all_mounts();
    points.retain(|point| path.starts_with(point));
    let deepest = points.into_iter().max_by_key(|it| it.as_os_str().len());
    deepest.unwrap_or_else(|| "/".into())
}

/// The mount point and the device of each mount that `folder` lies on or holds. It changes when a disk
/// comes or goes there.
pub fn mounts_around(folder: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let folder = resolve(folder);
    let mut around = Vec::new();
    for mount in mounts() {
        if !mount.is_ours()
            && (folder.starts_with(&mount.point) || mount.point.starts_with(&folder))
        {
            around.push((mount.point, mount.device));
        }
    }
    around
}

/// The paths at which lookback's own file system is mounted, by this process or any other.
pub fn lookback_mounts() -> Vec<PathBuf> {
    mount_points(Mount::is_ours)
}

/// The device number of the topmost lookback mount on `path`, which tells it from any other mount
/// that is alive.
pub fn mount_identity(path: &Path) -> Option<Vec<u8>> {
    mounts()
        .into_iter()
        .rfind(|mount| mount.is_ours() && mount.point == path)
        .map(|mount| mount.device)
}

/// Our own mounts, and the kernel's, which hold no files of anyone's.
pub(super) fn unsaved_mounts() -> Vec<PathBuf> {
    mount_points(|mount| mount.is_ours() || mount.is_the_kernels())
}

/// Makes a path absolute, and resolves its symbolic links as far as it exists. None of our own
/// mounts is ever entered.
pub fn resolve(path: &Path) -> PathBuf {
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    resolve_outside(&absolute, &lookback_mounts())
}

/// Resolves one name at a time, from the root down, and leaves what lies in `our_mounts` as it is.
fn resolve_outside(path: &Path, our_mounts: &[PathBuf]) -> PathBuf {
    let joined = match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) => resolve_outside(parent, our_mounts).join(name),
        _ => path.to_owned(),
    };
    if our_mounts.iter().any(|mount| joined.starts_with(mount)) {
        return joined;
    }
    joined.canonicalize().unwrap_or(joined)
}

/// A second path to a file or folder, which a bind mount or a second mount of its disk makes.
pub(super) struct Alias {
    pub path: PathBuf,
    /// The first path. Another mount may cover either, so the two are still to be compared.
    pub original: PathBuf,
}

/// The other paths at which mounts show any of `paths`, or something inside one. They must be resolved.
pub(super) fn aliases(paths: &[PathBuf]) -> Vec<Alias> {
    let mounts = mounts();
    let mut aliases = Vec::new();
    for path in paths {
        let Some(home) = mount_showing(&mounts, path) else {
            continue;
        };
        let on_disk = home
            .root
            .join(path.strip_prefix(&home.point).unwrap_or(path));
        for mount in mounts.iter().filter(|mount| mount.device == home.device) {
            let alias = if let Ok(rest) = on_disk.strip_prefix(&mount.root) {
                Alias {
                    path: mount.point.iter().chain(rest).collect(),
                    original: path.clone(),
                }
            } else if let Ok(inside) = mount.root.strip_prefix(&on_disk) {
                Alias {
                    path: mount.point.clone(),
                    original: path.join(inside),
                }
            } else {
                continue;
            };
            let is_in_view =
                mount_showing(&mounts, &alias.path).is_some_and(|it| std::ptr::eq(it, mount));
            if is_in_view && alias.path != *path {
                aliases.push(alias);
            }
        }
    }
    aliases
}

/// The deepest mount above `path`, and of several at that point the last.
fn mount_showing<'a>(mounts: &'a [Mount], path: &Path) -> Option<&'a Mount> {
    let above = mounts.iter().filter(|mount| path.starts_with(&mount.point));
    above.max_by_key(|mount| mount.point.as_os_str().len())
}
