//! The one error type of this crate: a code for programs and a sentence for people.

use std::{fmt, path::Path};

use serde::{Deserialize, Serialize};

/// The result of anything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What kind of failure happened. The snake-case names appear in messages, `--json` output and HTTP
/// replies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
#[cfg_attr(feature = "typescript", derive(ts_rs::TS))]
pub enum Code {
    /// The provider has no more room for this client.
    QuotaExceeded,
    /// The provider cannot be reached, or has stopped answering.
    ProviderOffline,
    /// No snapshot matches the one that was asked for.
    SnapshotNotFound,
    /// A signature is missing, wrong or from the wrong key, or a clock is too far off.
    AuthFailed,
    /// Stored or received data is damaged: its hash or its structure is wrong.
    HashMismatch,
    /// The relationship with the provider is pending, paused, declined or terminated.
    RelationshipNotActive,
    /// Something could not be encrypted or signed on this machine.
    EncryptionFailed,
    /// Encrypted data is damaged, or the key or passphrase is not the one that sealed it.
    DecryptionFailed,
    /// The key is genuine but may not do this.
    Forbidden,
    /// The provider keeps this client's snapshots append-only, and so refuses to remove data.
    AppendOnly,
    /// The callsign belongs to another key, or to several.
    CallsignTaken,
    /// There is no such path, client or stored object.
    NotFound,
    /// Something that was typed, or that a peer sent, cannot be used.
    InvalidInput,
    /// A file that people may edit is wrong. The message names the file and the line.
    InvalidSettings,
    /// The format in question is unknown to this build, or cannot hold the data.
    UnsupportedVersion,
    /// The data dir holds no key.
    NoIdentity,
    /// The folder to back up is not there, or is unexpectedly empty.
    SourceMissing,
    /// The store that should hold the backups is not there.
    TargetMissing,
    /// Several backed-up folders match, so the caller has to name one.
    AmbiguousSource,
    /// A provider's list lacks a snapshot that it signed for.
    RolledBack,
    /// Something that already exists, or that happened meanwhile, is in the way.
    Conflict,
    /// Other work holds a lock or has used up a limit. A later attempt may succeed.
    Busy,
    /// A file, a message or a reply is over its size limit.
    TooLarge,
    /// A file system has no space left for this user.
    DiskFull,
    /// The work was stopped on request, or a question was not answered with yes.
    Cancelled,
    /// A path in the folder that is being backed up could not be read.
    Unreadable,
    /// A file changed or vanished while it was being backed up.
    ChangedWhileRead,
    /// The local cache does not hold what was written to it.
    CacheDamaged,
    /// The answer needs a download, and the caller asked not to wait for one.
    WouldBlock,
    /// Any other failure of this machine. It also stands for codes that a later provider sends and
    /// this build does not know.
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

/// A failure, with a [`Code`] for programs and a message for people. It is cheap to clone, because
/// many readers may wait for one download.
#[derive(Clone, Debug, thiserror::Error, Serialize, Deserialize)]
#[error("{message} [{code}]")]
#[cfg_attr(feature = "typescript", derive(ts_rs::TS))]
pub struct Error {
    #[serde(rename = "error")]
    code: Code,
    message: String,
    /// This is set where the code alone does not tell the fault. It never leaves this process.
    #[serde(skip)]
    fault: Option<Fault>,
}

impl Error {
    /// Makes an error. The message should say what happened and, if it can, what to do next.
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        Self {
            code,
            message: message.into(),
            fault: None,
        }
    }

    /// The kind of failure, for callers that react to some kinds.
    pub fn code(&self) -> Code {
        self.code
    }

    /// The sentence for people, without the code that `Display` appends.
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

    /// Whether stored data is at fault, as opposed to the link or this machine.
    pub(crate) fn is_damage(&self) -> bool {
        self.fault().is_some()
    }

    /// Whether something stored could not be read only for want of permission, and so may well be
    /// sound. It goes by the message, which is all that a provider sends of the cause.
    pub(crate) fn is_permission_denied(&self) -> bool {
        let cause = format!("(os error {})", nix::libc::EACCES);
        self.fault() == Some(Fault::Unreadable) && self.message.contains(&cause)
    }

    /// The error for something that was stored and is gone.
    pub(crate) fn missing(message: impl Into<String>) -> Self {
        Self::new(Code::NotFound, message).of_stored_data()
    }

    /// Marks this error as one from reading stored data. Only then do the codes `not_found` and
    /// `io` stand for a [`Fault`].
    pub(crate) fn of_stored_data(self) -> Self {
        let fault = match self.code {
            Code::NotFound => Some(Fault::Missing),
            Code::Io => Some(Fault::Unreadable),
            _ => self.fault,
        };
        Self { fault, ..self }
    }

    /// The error for something that was stored and has the wrong bytes.
    pub(crate) fn corrupt(what: impl fmt::Display) -> Self {
        Self::new(
            Code::HashMismatch,
            format!("the stored data is damaged: {what}"),
        )
    }
}

/// Turns damage into `None`. Any other failure says nothing of what is stored, and stays an error.
pub(crate) fn if_sound<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Ok(value) => Ok(Some(value)),
        Err(error) if error.is_damage() => Ok(None),
        Err(error) => Err(error),
    }
}

impl Code {
    /// Makes an `Err` with this code, ready to be returned.
    pub fn fail<T>(self, message: impl Into<String>) -> Result<T> {
        Err(Error::new(self, message))
    }
}

/// Turns an operating system error into an [`Error`] that says what was being done, and to which
/// path.
pub trait IoContext<T> {
    /// Words a failure as "cannot `action` `path`: cause". A full disk gets [`Code::DiskFull`], an
    /// [`Error`] that was wrapped comes out unchanged, and all else gets [`Code::Io`].
    fn at(self, action: &str, path: impl AsRef<Path>) -> Result<T>;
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
