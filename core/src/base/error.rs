//! The one error type of this crate: a code for programs and a sentence for people.

use std::{fmt, io, path::Path};

use serde::{Deserialize, Serialize};

/// The result of anything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What kind of failure happened. The snake-case names appear in messages, `--json` output and HTTP replies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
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

/// A failure. It is cheap to clone, because many readers may wait for one download.
#[derive(Clone, Debug, thiserror::Error, Serialize, Deserialize)]
#[error("{message} [{code}]")]
pub struct Error {
    #[serde(rename = "error")]
    code: Code,
    message: String,
}

impl Error {
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        Self {
            code,
            message: message.into(),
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
        Self::new(self.code, format!("{subject}: {}", self.message))
    }

    /// Whether stored data is at fault, as opposed to the link or this machine.
    pub(crate) fn is_damage(&self) -> bool {
        matches!(
            self.code,
            Code::HashMismatch | Code::DecryptionFailed | Code::NotFound
        )
    }

    pub(crate) fn damaged(what: impl fmt::Display) -> Self {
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
