//! Files that survive a crash whole or not at all, and locks that die with their process.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Write},
    ops::Range,
    os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use tempfile::NamedTempFile;

use crate::base::error::{IoContext, Result};

/// Starts the name of a file that is still being written.
pub(crate) const TEMP_PREFIX: &str = ".tmp-";

/// A file of this size or more is dropped from the page cache once it is written. A full pack will
/// hardly be read soon, and if it stayed, a backup would push out all that the user works with.
pub(crate) const UNCACHED_BYTES: u64 = 8 << 20;

/// The folder that holds `path`, which is `.` for a bare name.
fn parent(path: &Path) -> &Path {
    match path.parent() {
        Some(parent) if !parent.as_os_str().is_empty() => parent,
        _ => Path::new("."),
    }
}

/// Makes the renames and removals in the folder that holds `path` permanent.
pub(crate) fn sync_parent(path: &Path) -> Result<()> {
    match File::open(parent(path)).and_then(|folder| folder.sync_all()) {
        // Some network file systems cannot sync a folder, and have nothing to sync.
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => Ok(()),
        other => other.at("sync", parent(path)),
    }
}

/// Creates a private folder and its missing parents, each recorded permanently in the one above.
pub(crate) fn create_folder(path: &Path) -> Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    create_folder(parent(path))?;
    match fs::DirBuilder::new().mode(0o700).create(path) {
        Err(error) if !path.is_dir() => Err(error).at("create", path),
        _ => sync_parent(path),
    }
}

/// A file of mode 0600 that gets its name only when it is finished. Dropping it leaves nothing
/// behind.
pub struct NewFile {
    file: NamedTempFile,
    path: PathBuf,
}

impl NewFile {
    /// Starts a temporary file beside `path`, and creates any missing folders above it.
    pub fn create(path: &Path) -> Result<Self> {
        create_folder(parent(path))?;
        let file = tempfile::Builder::new()
            .prefix(TEMP_PREFIX)
            .tempfile_in(parent(path))
            .at("write", path)?;
        // The lock tells whoever clears abandoned files that this one's writer is alive.
        let _ = file.as_file().try_lock();
        Ok(Self {
            file,
            path: path.to_owned(),
        })
    }

    /// The temporary file, for the caller to write the content to.
    pub fn file(&mut self) -> &mut File {
        self.file.as_file_mut()
    }

    pub(crate) fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.file.as_file().write_all(bytes).at("write", &self.path)
    }

    /// A range of what has been written so far.
    pub(crate) fn read_back(&self, range: Range<u64>) -> Result<Vec<u8>> {
        read_range(self.file.as_file(), range).at("read", &self.path)
    }

    /// Gives the file its name, replacing any file that has it. The content is synced before the
    /// rename, so a crash cannot leave the name on a torn file.
    pub fn finish(self) -> Result<()> {
        self.file.as_file().sync_all().at("write", &self.path)?;
        let file = self.file.persist(&self.path).at("write", &self.path)?;
        if let Ok(written) = file.metadata()
            && written.len() >= UNCACHED_BYTES
        {
            let _ = posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
        }
        sync_parent(&self.path)
    }

    /// As [`finish`](Self::finish), but fails where the name is taken.
    pub fn finish_new(self) -> Result<()> {
        self.file.as_file().sync_all().at("write", &self.path)?;
        self.file
            .persist_noclobber(&self.path)
            .at("create", &self.path)?;
        sync_parent(&self.path)
    }
}

/// Creates or replaces a file. After a crash it has either all of its old content or all of
/// `bytes`.
pub fn write(path: &Path, bytes: &[u8]) -> Result<()> {
    let mut file = NewFile::create(path)?;
    file.write(bytes)?;
    file.finish()
}

/// What an ordinary user may still write to the file system of `path`.
#[allow(
    clippy::unnecessary_cast,
    reason = "the fields of `statvfs` have other types on other processors"
)]
pub(crate) fn free_bytes(path: &Path) -> Result<u64> {
    let space = nix::sys::statvfs::statvfs(path).at("measure the free space of", path)?;
    // Some file systems report no size at all.
    if space.blocks() == 0 {
        return Ok(u64::MAX);
    }
    let free_blocks = space.blocks_available() as u64;
    Ok(free_blocks.saturating_mul(space.fragment_size() as u64))
}

/// Turns the error for a path that does not exist into `None`.
pub(crate) fn optional<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(error) => match error.kind() {
            io::ErrorKind::NotFound | io::ErrorKind::NotADirectory => Ok(None),
            _ => Err(error),
        },
    }
}

/// The sorted names of the folders in `path`, or none if it does not exist. Names that are not
/// UTF-8 are left out.
pub(crate) fn folders_in(path: &Path) -> Result<Vec<String>> {
    let Some(entries) = optional(fs::read_dir(path)).at("list", path)? else {
        return Ok(Vec::new());
    };
    let mut names = Vec::new();
    for entry in entries {
        let entry = entry.at("list", path)?;
        let kind = entry.file_type().at("list", path)?;
        let is_folder = kind.is_dir() || (kind.is_symlink() && entry.path().is_dir());
        if is_folder && let Ok(name) = entry.file_name().into_string() {
            names.push(name);
        }
    }
    names.sort();
    Ok(names)
}

/// An exclusive `flock`. The kernel releases it when its holder dies, so it cannot go stale.
pub struct Lock(File);

impl Lock {
    fn open(path: &Path) -> Result<File> {
        create_folder(parent(path))?;
        File::options()
            .create(true)
            .append(true)
            .mode(0o600)
            .open(path)
            .at("lock", path)
    }

    /// Takes the lock, waiting for as long as someone else holds it.
    pub(crate) fn wait(path: &Path) -> Result<Self> {
        let file = Self::open(path)?;
        file.lock().at("lock", path)?;
        Ok(Self(file))
    }

    /// Takes the lock, or gives `None` while someone else holds it. The file is created if need be.
    pub fn try_take(path: &Path) -> Result<Option<Self>> {
        let file = Self::open(path)?;
        match file.try_lock() {
            Ok(()) => Ok(Some(Self(file))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error).at("lock", path),
        }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing is not enough while a child between fork and exec shares the descriptor.
        let _ = self.0.unlock();
    }
}

/// A range that lies inside `file`. Its position does not move.
pub(crate) fn read_range(file: &File, range: Range<u64>) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; (range.end - range.start) as usize];
    file.read_exact_at(&mut bytes, range.start)?;
    Ok(bytes)
}
