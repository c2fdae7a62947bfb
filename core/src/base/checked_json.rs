//! JSON files that start with their own checksum, and have a spare copy beside them.
//!
//! The checksum is the first field, on a line of its own, and covers every byte after that line. A
//! program that does not know of it, such as the first release, writes it back among the last
//! fields. So a file that such a program has changed reads as one with no checksum, while one that
//! a disk has changed reads as damaged.

use std::fs;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::base::durable;
use crate::base::error::{Code, Error, IoContext, Result};
use crate::base::json_file::{self, Unknown};
use crate::base::text;

/// Starts the name of a spare copy. The rest of the name is that of the first copy, because the
/// first release removes a replaced manifest or pack list by the end of its name.
pub(crate) const SPARE_PREFIX: &str = "spare.";

const FIELD: &str = "checksum";
const BEFORE_HASH: &[u8] = b"{\n  \"checksum\": \"";
const AFTER_HASH: &[u8] = b"\",\n";
const HASH_DIGITS: usize = 64;

/// What the bytes of one copy turned out to be.
pub(crate) enum Copy<T> {
    /// They match their checksum.
    Sound(T),
    /// They parse, and have no checksum.
    Unchecked(T),
    /// They parse, and fail their checksum.
    Altered(T),
    /// They do not parse, or cannot be read.
    Broken(Error),
    Missing,
}

/// Lays out a struct with its checksum in front.
pub(crate) fn to_bytes(value: &impl Serialize) -> Vec<u8> {
    let plain = json_file::to_bytes(value);
    let fields = plain
        .strip_prefix(b"{\n")
        .expect("our records are objects with fields");
    let hash = blake3::hash(fields).to_hex();
    [BEFORE_HASH, hash.as_bytes(), AFTER_HASH, fields].concat()
}

impl<T: DeserializeOwned> Copy<T> {
    /// Judges the outcome of reading a file. `path` serves only to name it in an error.
    pub(crate) fn of(read: Result<Option<impl AsRef<[u8]>>>, path: &Path) -> Self {
        match read {
            Ok(Some(bytes)) => Self::parse(bytes.as_ref(), path).unwrap_or_else(Self::Broken),
            Ok(None) => Self::Missing,
            Err(error) => Self::Broken(error),
        }
    }

    fn parse(bytes: &[u8], path: &Path) -> Result<Self> {
        let mut fields: Unknown = json_file::parse(bytes, path)?;
        let starts_with_checksum = fields.keys().next().is_some_and(|name| name == FIELD);
        fields.shift_remove(FIELD);
        let value = match serde_json::from_value(fields.into()) {
            Ok(value) => value,
            // Parsing the text gives the same failure, with its line.
            Err(_) => json_file::parse(bytes, path)?,
        };
        Ok(match framing_around_right_hash(bytes) {
            Some((BEFORE_HASH, AFTER_HASH)) => Self::Sound(value),
            Some(_) => Self::Altered(value),
            None if starts_with_checksum => Self::Altered(value),
            None => Self::Unchecked(value),
        })
    }

    pub(crate) fn read(path: &Path) -> Self {
        let read = durable::optional(fs::read(path)).at("read", path);
        Self::of(read, path)
    }
}

/// The bytes before and after the hash, if the hash is in its place and is right.
fn framing_around_right_hash(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (before, rest) = bytes.split_at_checked(BEFORE_HASH.len())?;
    let (hash, rest) = rest.split_at_checked(HASH_DIGITS)?;
    let (after, fields) = rest.split_at_checked(AFTER_HASH.len())?;
    if blake3::hash(fields).to_hex().as_bytes() != hash {
        return None;
    }
    Some((before, after))
}

/// Whether `bytes` are a file that matches its checksum.
pub(crate) fn is_sound(bytes: &[u8]) -> bool {
    framing_around_right_hash(bytes) == Some((BEFORE_HASH, AFTER_HASH))
}

/// Where the content of a file came from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Provenance {
    /// The first copy, which is sound.
    #[default]
    Checked,
    /// The first copy, which has no checksum.
    Unchecked,
    /// The spare, since the first copy is damaged or gone.
    Spare,
    /// The first copy, which fails its checksum and has no sound spare.
    Doubtful,
}

/// The better of a file's two copies, or `None` if it has neither. `spare` is called only if the
/// first copy will not do.
pub(crate) fn choose<T>(
    first: Copy<T>,
    spare: impl FnOnce() -> Copy<T>,
) -> Result<Option<(T, Provenance)>> {
    let without_spare = match first {
        Copy::Sound(value) => return Ok(Some((value, Provenance::Checked))),
        Copy::Unchecked(value) => return Ok(Some((value, Provenance::Unchecked))),
        Copy::Altered(value) => Ok(Some((value, Provenance::Doubtful))),
        Copy::Broken(error) if error.code() == Code::ProviderOffline => return Err(error),
        Copy::Broken(error) => Err(error),
        Copy::Missing => Ok(None),
    };
    match spare() {
        Copy::Sound(value) => Ok(Some((value, Provenance::Spare))),
        _ => without_spare,
    }
}

pub(crate) fn spare_path(path: &Path) -> PathBuf {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    path.with_file_name(format!("{SPARE_PREFIX}{name}"))
}

/// Reads a file, or its spare where it is damaged.
pub(crate) fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<(T, Provenance)>> {
    choose(Copy::read(path), || Copy::read(&spare_path(path)))
}

/// Writes a file and its spare. The spare goes first, so that no crash leaves it behind the times;
/// one that cannot be written is removed, for the same reason.
pub(crate) fn write(path: &Path, value: &impl Serialize) -> Result<()> {
    let bytes = to_bytes(value);
    let spare = spare_path(path);
    if durable::write(&spare, &bytes).is_err() {
        let _ = fs::remove_file(&spare);
    }
    durable::write(path, &bytes)
}

/// Says that a file fails its checksum, to someone who may have edited it.
pub(crate) fn warn_of_spare(path: &Path) {
    let shown = text::escape_path(path);
    tracing::warn!(
        "{shown} is damaged or gone, so its spare copy is used. \
         To edit that file by hand, remove its checksum line"
    );
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;

    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Limits {
        max_snapshots: Option<u32>,
        #[serde(flatten)]
        unknown: Unknown,
    }

    fn limits() -> Limits {
        Limits {
            max_snapshots: Some(30),
            unknown: Unknown::new(),
        }
    }

    fn judge(bytes: &[u8]) -> Copy<Limits> {
        Copy::of(Ok(Some(bytes)), Path::new("config.json"))
    }

    #[test]
    fn every_flipped_bit_is_noticed() {
        let bytes = to_bytes(&limits());
        assert!(matches!(judge(&bytes), Copy::Sound(value) if value == limits()));
        for bit in 0..8 * bytes.len() {
            let mut damaged = bytes.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            let is_noticed = matches!(judge(&damaged), Copy::Altered(_) | Copy::Broken(_));
            assert!(is_noticed, "bit {bit}");
        }
    }

    #[test]
    fn a_change_by_a_program_that_knows_no_checksum_is_not_damage() {
        let mut theirs: Limits = serde_json::from_slice(&to_bytes(&limits())).unwrap();
        theirs.max_snapshots = Some(50);
        let Copy::Unchecked(read) = judge(&json_file::to_bytes(&theirs)) else {
            panic!("it was taken for checked or damaged");
        };
        assert_eq!(read.max_snapshots, Some(50));
        assert!(read.unknown.is_empty());
    }
}
