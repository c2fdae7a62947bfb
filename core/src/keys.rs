//! The user's Nostr key, and the keys and ciphers that are derived from it.

pub(crate) mod crypto;
pub(crate) mod identity;
