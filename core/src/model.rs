//! The types that formats, providers and clients share: entries, local files, signed events, the
//! provider trait and the messages of the protocol.

pub(crate) mod about;
pub(crate) mod alarm;
pub(crate) mod entry;
pub(crate) mod event;
pub(crate) mod keep;
pub(crate) mod keeping;
pub(crate) mod layout;
pub(crate) mod local;
pub(crate) mod mending;
pub(crate) mod pointer;
pub(crate) mod protocol;
pub(crate) mod provider;
pub(crate) mod retention;
pub(crate) mod standing;
pub(crate) mod status;
