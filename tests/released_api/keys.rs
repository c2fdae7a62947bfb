//! Identities, and copies of the key at relays.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::Path;
use std::str::FromStr;

use lookback_core::{
    Callsign, Error, Escrow, Hints, Identity, Npub, Passphrase, Relay, Report, Result, Unlock,
    Wrap, read_secret_file,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

use crate::checks::{exactly, implements};

implements!(Escrow: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn escrow_methods() {
    let _: fn(&Escrow) -> Vec<String> = Escrow::credential_ids;
    let _: fn(Npub, &[Relay], Wrap) -> Result<Escrow> = Escrow::fetch;
    let _: fn(&Escrow, &Unlock) -> Result<(Identity, Hints)> = Escrow::open;
    let _: fn(&Escrow) -> Vec<Report> = Escrow::reports;
    let _: fn(&Escrow) -> Result<()> = Escrow::require_any;
}

implements!(Hints: Clone, Debug, Default, PartialEq, DeserializeOwned, Serialize);
implements!(Hints: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

implements!(Identity: Clone);
implements!(Identity: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn identity_methods() {
    let _: fn(&Identity) -> &Callsign = Identity::callsign;
    let _: fn(&Path) -> Result<Option<Identity>> = Identity::find;
    let _: fn() -> Identity = Identity::generate;
    let _: fn(&Identity, &Path) -> Result<()> = Identity::install;
    let _: fn(&str) -> bool = Identity::is_sealed;
    let _: fn(&Path) -> Result<Identity> = Identity::load;
    let _: fn(&Identity) -> Npub = Identity::npub;
    let _: fn(&Identity) -> Zeroizing<String> = Identity::nsec;
    let _: fn(&str) -> Result<Identity> = Identity::parse;
    let _: fn(&Path) -> Result<Identity> = Identity::read;
    let _: fn(&Identity, &str) -> Result<String> = Identity::seal;
    let _: fn(&str, &str) -> Result<Identity> = Identity::unseal;
    let _: fn(Identity, Callsign) -> Identity = Identity::with_callsign;
}

implements!(Npub: Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, DeserializeOwned);
implements!(Npub: Display, FromStr<Err = Error>, Serialize);
implements!(Npub: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn npub_methods() {
    let _: fn(&Npub) -> Callsign = Npub::callsign;
    let _: fn([u8; 32]) -> Npub = Npub::from_bytes;
    let _: fn(&Npub) -> String = Npub::to_hex;
}

implements!(Passphrase: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn passphrase_methods() {
    let _: fn(&Passphrase) -> &str = Passphrase::as_str;
    let _: fn() -> Passphrase = Passphrase::generate;
    let _: fn(&Passphrase) -> Result<()> = Passphrase::require_strong;
    let _: fn(&str) -> Passphrase = Passphrase::typed;
}

implements!(Relay: Clone, Debug, PartialEq, Eq, PartialOrd, Ord, DeserializeOwned, Display);
implements!(Relay: FromStr<Err = Error>, Serialize);
implements!(Relay: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

implements!(Report: Clone, Debug, Serialize);
implements!(Report: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn report_fields(value: Report) {
    exactly::<Relay>(value.relay);
    exactly::<bool>(value.ok);
    exactly::<String>(value.detail);
}

implements!(Unlock: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn unlock_variants(value: Unlock) -> Unlock {
    match value {
        Unlock::Passphrase(inner) => Unlock::Passphrase(exactly::<Passphrase>(inner)),
        Unlock::Passkey(first, second) => Unlock::Passkey(
            exactly::<String>(first),
            exactly::<Zeroizing<[u8; 32]>>(second),
        ),
        other => other,
    }
}

implements!(Wrap: Clone, Copy, PartialEq, Eq, DeserializeOwned, Serialize);
implements!(Wrap: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn wrap_variants(value: Wrap) -> Wrap {
    match value {
        Wrap::Passphrase => Wrap::Passphrase,
        Wrap::Passkey => Wrap::Passkey,
        other => other,
    }
}

fn functions() {
    let _: fn(&Path) -> Result<Zeroizing<String>> = read_secret_file;
}
