//! Keys and passphrases come from a file or a prompt. They never come from the command line, which
//! other users can read.

use std::{
    io::{self, IsTerminal},
    path::{Path, PathBuf},
};

use anyhow::Result;
use clap::Args;
use lookback_core::{Code, Escrow, Npub, Passphrase, Unlock, Wrap, read_secret_file};
use serde::Serialize;
use zeroize::Zeroizing;

use crate::browser::open_in_browser;
use crate::context::Context;

const PASSPHRASE_FLAG: &str = "--passphrase-file FILE";

/// Reads a secret from `file`, or else asks for it with `prompt`. Where there is no terminal, the
/// error recommends `flag`.
pub(crate) fn read(file: Option<&Path>, prompt: &str, flag: &str) -> Result<Zeroizing<String>> {
    if let Some(path) = file {
        let content = read_secret_file(path)?;
        let secret = content.trim_end_matches(['\r', '\n']);
        return Ok(Zeroizing::new(secret.to_owned()));
    }
    if !io::stdin().is_terminal() {
        Code::InvalidInput.fail(format!("there is no terminal to ask at; use {flag}"))?;
    }
    let typed = rpassword::prompt_password(format!("{prompt}: "))?;
    Ok(Zeroizing::new(typed))
}

/// Reads a passphrase that was chosen earlier.
pub(crate) fn passphrase(file: Option<&Path>) -> Result<Zeroizing<String>> {
    read(file, "Passphrase", PASSPHRASE_FLAG)
}

/// Reads a passphrase that is being chosen: it must be strong, and at a prompt it is typed twice.
pub(crate) fn new_passphrase(file: Option<&Path>) -> Result<Zeroizing<String>> {
    let first = passphrase(file)?;
    Passphrase::typed(&first).require_strong()?;
    if file.is_none() {
        let second = read(None, "Once more", PASSPHRASE_FLAG)?;
        if second != first {
            Code::InvalidInput.fail("the two differ")?;
        }
    }
    Ok(first)
}

/// Has the user present a passkey in the browser.
pub(crate) fn passkey(
    context: &Context,
    npub: Npub,
    credential_ids: Vec<String>,
) -> Result<Unlock> {
    let unlock = lookback_agent::ask_passkey(npub, credential_ids, |url| {
        Notice::Open(url).print(context);
        open_in_browser(context, url);
    })?;
    Ok(unlock)
}

/// The flags that say what opens a key that is on relays.
#[derive(Args)]
pub(crate) struct UnlockArgs {
    /// Read the passphrase from this file
    #[arg(long, value_name = "FILE")]
    pub passphrase_file: Option<PathBuf>,
    /// Use a passkey, in the browser, in place of a passphrase
    #[arg(long, conflicts_with = "passphrase_file")]
    pub passkey: bool,
}

impl UnlockArgs {
    /// Which kind of copy of the key the flags are meant for.
    pub(crate) fn wrap(&self) -> Wrap {
        if self.passkey {
            Wrap::Passkey
        } else {
            Wrap::Passphrase
        }
    }

    /// Asks for the passphrase or passkey, but only if `escrow` holds something to open.
    pub(crate) fn ask(&self, context: &Context, npub: Npub, escrow: &Escrow) -> Result<Unlock> {
        escrow.require_any()?;
        if self.passkey {
            return passkey(context, npub, escrow.credential_ids());
        }
        let typed = passphrase(self.passphrase_file.as_deref())?;
        Ok(Unlock::Passphrase(Passphrase::typed(&typed)))
    }
}

/// Something that the user must see to go on. In JSON it is an object with one field.
#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Notice<'a> {
    /// The address of a page to open.
    Open(&'a str),
    /// A passphrase that has just been generated.
    Passphrase(&'a str),
}

impl Notice<'_> {
    /// Prints to stderr, since a notice is not a result, and does so even under `--quiet`.
    pub(crate) fn print(&self, context: &Context) {
        let line = if context.json {
            serde_json::to_string(self).expect("a notice holds only a string")
        } else {
            match self {
                Self::Open(url) => format!("Open this in a browser: {url}"),
                Self::Passphrase(words) => format!("Write down your new passphrase: {words}"),
            }
        };
        eprintln!("{line}");
    }
}
