//! Damages a store in a folder, as a failing disk would.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// Every file below `folder`, sorted.
pub(crate) fn files_below(folder: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            files.extend(files_below(&path));
        } else {
            files.push(path);
        }
    }
    files.sort();
    files
}

/// Whether `path` is a pack's parity, or the spare copy of any file.
pub(crate) fn is_redundancy(path: &Path) -> bool {
    let name = path.file_name().unwrap().to_string_lossy();
    name.starts_with("spare.") || name.ends_with(".spare") || name.ends_with(".parity")
}

/// Removes all parity and spare copies below `store`, so that the next damage is beyond them.
pub(crate) fn strip_redundancy(store: &Path) {
    for path in files_below(store) {
        if is_redundancy(&path) {
            fs::remove_file(path).unwrap();
        }
    }
}

/// Inverts `len` bytes of a file, from `offset` on.
pub(crate) fn invert(path: &Path, offset: u64, len: usize) {
    let file = fs::File::options()
        .read(true)
        .write(true)
        .open(path)
        .unwrap();
    let mut bytes = vec![0; len];
    file.read_exact_at(&mut bytes, offset).unwrap();
    for byte in &mut bytes {
        *byte = !*byte;
    }
    file.write_all_at(&bytes, offset).unwrap();
}
