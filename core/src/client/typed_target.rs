//! Works out what a person means by the word that they type as TARGET.

use std::path::Path;

use crate::base::error::{Code, Result};
use crate::base::names::Callsign;
use crate::client::provider_list::ProviderList;
use crate::client::target::Target;
use crate::host::relationship::ClientRef;
use crate::model::local::mounts::resolve;
use crate::net::http::link::base_url;

/// Tries an address, a key and a callsign in turn. What is none of them is a path.
pub(super) fn parse(providers: ProviderList, typed: &Path) -> Result<Target> {
    let word = typed.to_str().unwrap_or_default().trim();
    if word.contains("://") {
        return parse_address(word);
    }
    if looks_like_key(word) && !typed.exists() {
        return Ok(Target::Named(ClientRef::Key(word.parse()?)));
    }
    if let Ok(callsign) = word.parse::<Callsign>() {
        let named = Target::from(callsign);
        if is_known_as(providers, &named, word)? || (looks_like_callsign(word) && !typed.exists()) {
            return Ok(named);
        }
    }
    if typed.as_os_str().is_empty() || (looks_like_host_and_port(word) && !typed.exists()) {
        return Code::InvalidInput.fail(format!(
            "\"{word}\" is not a folder; an address starts with http:// or https://"
        ));
    }
    let path = resolve(typed);
    if path.is_file() {
        Ok(Target::File(path))
    } else {
        Ok(Target::Folder(path))
    }
}

/// The address of a provider, or of a document at one.
fn parse_address(word: &str) -> Result<Target> {
    match word.split_once("/backup/") {
        Some((url, id)) if url.contains("://") => Ok(Target::Document(origin(url)?, id.to_owned())),
        _ => Ok(Target::Url(origin(word)?)),
    }
}

fn origin(url: &str) -> Result<String> {
    Ok(base_url(url)?.origin().ascii_serialization())
}

/// Whether `word`, which reads as the callsign `named`, means one of the providers.
///
/// The callsign of a store in a folder is a label that we chose. It must be typed exactly, so that
/// it does not capture a folder that someone calls `disk` or `local`.
fn is_known_as(providers: ProviderList, named: &Target, word: &str) -> Result<bool> {
    let Some(config) = providers.find(named)? else {
        return Ok(false);
    };
    Ok(config.folder.is_none() || config.answers_to(word))
}

/// A secret key counts too, so that it is refused as a key and not taken for a folder's name.
fn looks_like_key(word: &str) -> bool {
    let lower = word.to_ascii_lowercase();
    let prefixes = ["npub1", "nostr:", "nsec1"];
    let has_prefix = prefixes.iter().any(|prefix| lower.starts_with(prefix));
    let is_hex = word.len() == 64 && word.bytes().all(|byte| byte.is_ascii_hexdigit());
    has_prefix || is_hex
}

/// The usual callsign is an X, a digit and four more characters.
fn looks_like_callsign(word: &str) -> bool {
    matches!(word.as_bytes(), [b'x' | b'X', b'0'..=b'9', _, _, _, _])
}

fn looks_like_host_and_port(word: &str) -> bool {
    let Some((host, port)) = word.rsplit_once(':') else {
        return false;
    };
    !host.contains('/') && port.parse::<u16>().is_ok()
}
