//! The one error type of this crate: a code for programs and a sentence for people.

use std::{fmt, io, path::Path};

use serde::{Deserialize, Serialize};

/// The result of anything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What kind of failure happened. The snake-case names appear in messages, `--json` output and HTTP replies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[cfg_attr(feature = "typescript", derive(ts_rs::TS))]
pub enum Code {
    QuotaExceeded,
    ProviderOffline,
    SnapshotNotFound,
    AuthFailed,
    HashMismatch,
    RelationshipNotActive,
    EncryptionFailed,
    DecryptionFailed,
    /// The key is genuine but may not do this.
    Forbidden,
    AppendOnly,
    CallsignTaken,
    NotFound,
    InvalidInput,
    InvalidSettings,
    UnsupportedVersion,
    NoIdentity,
    SourceMissing,
    TargetMissing,
    AmbiguousSource,
    /// A provider's list lacks a snapshot that it signed for.
    RolledBack,
    Conflict,
    Busy,
    TooLarge,
    DiskFull,
    Cancelled,
    Unreadable,
    ChangedWhileRead,
    CacheDamaged,
    /// The answer needs a download, and the caller asked not to wait for one.
    WouldBlock,
    /// Also stands for codes that a later provider sends and this build does not know.
    #[serde(other)]
    Io,
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// What is wrong with something that was stored.
///
/// The released codes cannot tell this. `not_found` also stands for a mistyped path, and `io` for a
/// thread that died, and neither says anything about a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    /// It should be there, and is not. The code is `not_found`.
    Missing,
    /// It was read, and its bytes are wrong. The code is `hash_mismatch` or `decryption_failed`.
    Corrupt,
    /// The disk refuses to give it, so nothing is known of its bytes. The code is `io`.
    Unreadable,
}

/// A failure. It is cheap to clone, because many readers may wait for one download.
#[derive(Clone, Debug, thiserror::Error, Serialize, Deserialize)]
#[error("{message} [{code}]")]
#[cfg_attr(feature = "typescript", derive(ts_rs::TS))]
pub struct Error {
    #[serde(rename = "error")]
    code: Code,
    message: String,
    /// Set where the code alone does not tell. It never leaves this process.
    #[serde(skip)]
    fault: Option<Fault>,
}

impl Error {
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        Self {
            code,
            message: message.into(),
            fault: None,
        }
    }

    pub fn code(&self) -> Code {
        self.code
    }

    pub fn message(&self) -> &str {
        &self.message
    }

    /// Puts `subject` in front of the message.
    pub fn about(self, subject: impl fmt::Display) -> Self {
        Self {
            message: format!("{subject}: {}", self.message),
            ..self
        }
    }

    /// What is wrong with stored data, or `None` where the failure has another cause.
    pub(crate) fn fault(&self) -> Option<Fault> {
        match self.code {
            Code::HashMismatch | Code::DecryptionFailed => Some(Fault::Corrupt),
            _ => self.fault,
        }
    }

    /// Whether stored data is known to be lost, as opposed to the link or this machine failing.
    pub(crate) fn is_damage(&self) -> bool {
        matches!(self.fault(), Some(Fault::Missing | Fault::Corrupt))
    }

    /// Something that was stored is gone.
    pub(crate) fn missing(message: impl Into<String>) -> Self {
        Self::new(Code::NotFound, message).of_stored_data()
    }

    /// Says that this came from reading stored data, which gives `not_found` and `io` their meaning.
    pub(crate) fn of_stored_data(self) -> Self {
        let fault = match self.code {
            Code::NotFound => Some(Fault::Missing),
            Code::Io => Some(Fault::Unreadable),
            _ => self.fault,
        };
        Self { fault, ..self }
    }

    /// Something that was stored has the wrong bytes.
    pub(crate) fn corrupt(what: impl fmt::Display) -> Self {
        Self::new(
            Code::HashMismatch,
            format!("the stored data is damaged: {what}"),
        )
    }
}

impl Code {
    /// `Err` with this code, for `return`.
    pub fn fail<T>(self, message: impl Into<String>) -> Result<T> {
        Err(Error::new(self, message))
    }
}

/// Turns an operating system error into an [`Error`] that says what was being done, and to which path.
pub trait IoContext<T> {
    fn at(self, action: &str, path: impl AsRef<Path>) -> Result<T>;
}

impl<T, E: Into<io::Error>> IoContext<T> for Result<T, E> {
    fn at(self, action: &str, path: impl AsRef<Path>) -> Result<T> {
        self.map_err(|error| {
            let error = error.into();
            if let Some(inner) = error
                .get_ref()
                .and_then(|inner| inner.downcast_ref::<Error>())
            {
                return inner.clone();
            }
            let message = format!(
                "cannot {action} {}: {error}",
                crate::base::text::escape_path(path.as_ref())
            );
            match error.kind() {
                io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Error::new(
                    Code::DiskFull,
                    format!("{message}; free some space on that disk"),
                ),
                _ => Error::new(Code::Io, message),
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_failure_of_stored_data_has_a_fault() {
        let mistyped = Error::new(Code::NotFound, "there is no such path");
        let dead_thread = Error::new(Code::Io, "a worker thread died");
        assert_eq!(mistyped.fault(), None);
        assert_eq!(dead_thread.fault(), None);
        assert!(!mistyped.is_damage());

        let bad_sector = Error::new(Code::Io, "cannot read").of_stored_data();
        assert_eq!(bad_sector.fault(), Some(Fault::Unreadable));
        assert_eq!(Error::missing("gone").fault(), Some(Fault::Missing));
        assert_eq!(Error::corrupt("a page").fault(), Some(Fault::Corrupt));
    }

    #[test]
    fn a_fault_survives_a_subject_and_stays_out_of_the_json() {
        let error = Error::missing("gone").about("a pack");
        assert_eq!(error.fault(), Some(Fault::Missing));
        let json = serde_json::to_string(&error).unwrap();
        assert_eq!(json, r#"{"error":"not_found","message":"a pack: gone"}"#);
    }
}
