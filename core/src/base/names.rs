//! Names that arrive from the network or a disk and end up in paths. Each is validated once, here.

use std::{fmt, str::FromStr};

use jiff::civil::Date;

use crate::base::error::{Code, Error, Result};
use crate::base::text;

/// Implements `Serialize`, `Deserialize` and `Debug` for types that have `Display` and `FromStr`.
macro_rules! as_text {
    ($($name:ty),*) => {$(
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
                output.collect_str(self)
            }
        }
        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                let text = <String as serde::Deserialize>::deserialize(input)?;
                text.parse::<Self>()
                    .map_err(|error| serde::de::Error::custom(error.message()))
            }
        }
        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::fmt::Display::fmt(self, f)
            }
        }
    )*};
}
pub(crate) use as_text;

as_text!(Callsign, SnapshotId, PackId, SourceTag, RunId, BlobName);

fn invalid<T>(text: &str, what: &str) -> Result<T> {
    Code::InvalidInput.fail(format!("\"{}\" is not {what}", text::from_peer(text)))
}

/// A device's short label, such as `X1ABCD`. It proves nothing: the key is the identity.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[cfg_attr(feature = "typescript", derive(ts_rs::TS), ts(type = "string"))]
pub struct Callsign(pub(crate) String);

impl FromStr for Callsign {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim();
        let allowed = text
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        if !allowed || !(3..=16).contains(&text.len()) || text.starts_with('-') {
            return invalid(
                text,
                "a callsign: 3 to 16 letters, digits or dashes, like X1ABCD",
            );
        }
        Ok(Self(text.to_ascii_uppercase()))
    }
}

impl fmt::Display for Callsign {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// The name of a snapshot: a date such as `2026-12-20`, then `2026-12-20.2` for the next one of
/// that day. Ids name snapshots; they do not order them.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[cfg_attr(feature = "typescript", derive(ts_rs::TS), ts(type = "string"))]
pub struct SnapshotId {
    pub(crate) date: Date,
    /// It counts from 1, which is left out when the id is written.
    pub(crate) number: u32,
}

impl FromStr for SnapshotId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (date, number) = text.split_once('.').unwrap_or((text, "1"));
        if let Ok(date) = date.parse()
            && let Ok(number @ 1..) = number.parse()
        {
            let id = Self { date, number };
            // Only the one spelling is accepted, since the id is a folder's name.
            if id.to_string() == text {
                return Ok(id);
            }
        }
        invalid(text, "a snapshot id like 2026-12-20 or 2026-12-20.2")
    }
}

impl fmt::Display for SnapshotId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.number {
            1 => f.pad(&self.date.to_string()),
            number => f.pad(&format!("{}.{number}", self.date)),
        }
    }
}

/// Defines a name of a fixed number of bytes that is written in hex.
macro_rules! hex_name {
    ($(#[$doc:meta])* $name:ident, $bytes:literal, $what:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub struct $name(pub(crate) [u8; $bytes]);

        impl FromStr for $name {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self> {
                let mut bytes = [0; $bytes];
                match hex::decode_to_slice(text, &mut bytes) {
                    Ok(()) => Ok(Self(bytes)),
                    Err(_) => invalid(text, $what),
                }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&hex::encode(self.0))
            }
        }
    };
}

hex_name!(
    /// The name of a pack, which is the BLAKE3 hash of its stored bytes.
    PackId, 32, "a pack name of 64 hex digits"
);
hex_name!(
    /// An opaque name for a source, which is one folder on one device. It is all that a provider
    /// learns of either.
    SourceTag, 16, "a source tag of 32 hex digits"
);

hex_name!(
    /// A random name for one run of a backup, by which the installation that made it knows it again.
    RunId, 16, "a run id of 32 hex digits"
);

impl SourceTag {
    /// Marks an upload that only carries the packs of a rewrite, and never becomes a snapshot.
    pub(crate) const SCRATCH: Self = Self([0xff; 16]);
}

/// The name of one encrypted file of a format 1 snapshot.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct BlobName(pub(crate) String);

impl FromStr for BlobName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let allowed = text
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
        if !allowed || !(1..=200).contains(&text.len()) || text.starts_with('.') {
            return invalid(
                text,
                "a file name of letters, digits, dots, dashes and underscores",
            );
        }
        Ok(Self(text.to_owned()))
    }
}

impl fmt::Display for BlobName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_can_leave_its_folder() {
        for bad in [
            "",
            ".",
            "..",
            "../x",
            "a/b",
            "/etc",
            "a\0b",
            "a\\b",
            "2026-12-20/..",
            "%2e%2e",
        ] {
            assert!(bad.parse::<Callsign>().is_err(), "{bad}");
            assert!(bad.parse::<SnapshotId>().is_err(), "{bad}");
            assert!(bad.parse::<BlobName>().is_err(), "{bad}");
            assert!(bad.parse::<PackId>().is_err(), "{bad}");
        }
    }

    #[test]
    fn an_id_has_one_spelling() {
        assert_eq!("2026-12-20.12".parse::<SnapshotId>().unwrap().number, 12);
        for bad in [
            "20261220",
            "2026-12-20.1",
            "2026-12-20.0",
            "2026-12-20.02",
            "2026-02-30",
            "2026-12-20T10:00",
        ] {
            assert!(bad.parse::<SnapshotId>().is_err(), "{bad}");
        }
    }
}
