//! Keys and passphrases come from a file or a prompt, never from the command line, which other users can read.

use std::{
    io::{self, IsTerminal},
    path::{Path, PathBuf},
};

use anyhow::Result;
use clap::Args;
use lookback_core::{Code, Escrow, Npub, Passphrase, Unlock, Wrap, read_secret_file};
use serde_json::json;
use zeroize::Zeroizing;

use crate::browser::open_in_browser;
use crate::context::Context;

/// `flag` is what a script would use.
pub(crate) fn read(file: Option<&Path>, prompt: &str, flag: &str) -> Result<Zeroizing<String>> {
    match file {
        Some(path) => Ok(Zeroizing::new(
            read_secret_file(path)?
                .trim_end_matches(['\r', '\n'])
                .to_owned(),
        )),
        None if io::stdin().is_terminal() => Ok(Zeroizing::new(rpassword::prompt_password(
            format!("{prompt}: "),
        )?)),
        None => Ok(Code::InvalidInput.fail(format!("there is no terminal to ask at; use {flag}"))?),
    }
}

pub(crate) fn passphrase(file: Option<&Path>) -> Result<Zeroizing<String>> {
    read(file, "Passphrase", "--passphrase-file FILE")
}

/// A passphrase that is being chosen: it must be strong, and at a prompt it is typed twice.
pub(crate) fn new_passphrase(file: Option<&Path>) -> Result<Zeroizing<String>> {
    let first = passphrase(file)?;
    Passphrase::typed(&first).require_strong()?;
    if file.is_none() && read(None, "Once more", "--passphrase-file FILE")? != first {
        Code::InvalidInput.fail("the two differ")?;
    }
    Ok(first)
}

/// What opens a key that is on relays.
#[derive(Args)]
pub(crate) struct Opener {
    /// Read the passphrase from this file
    #[arg(long, value_name = "FILE")]
    pub passphrase_file: Option<PathBuf>,
    /// Use a passkey, in the browser, in place of a passphrase
    #[arg(long, conflicts_with = "passphrase_file")]
    pub passkey: bool,
}

impl Opener {
    pub(crate) fn wrap(&self) -> Wrap {
        if self.passkey {
            Wrap::Passkey
        } else {
            Wrap::Passphrase
        }
    }

    /// Asks only once it is known that there is something to open.
    pub(crate) fn unlock(&self, context: &Context, npub: Npub, escrow: &Escrow) -> Result<Unlock> {
        escrow.require_any()?;
        match self.passkey {
            true => passkey(context, npub, escrow.credential_ids()),
            false => Ok(Unlock::Passphrase(Passphrase::typed(&passphrase(
                self.passphrase_file.as_deref(),
            )?))),
        }
    }
}

/// Not a result, so not on stdout; and needed to go on, so shown even under --quiet.
pub(crate) fn tell(context: &Context, field: &str, label: &str, value: &str) {
    eprintln!(
        "{}",
        if context.json {
            json!({ field: value }).to_string()
        } else {
            format!("{label}: {value}")
        }
    );
}

pub(crate) fn passkey(
    context: &Context,
    npub: Npub,
    credential_ids: Vec<String>,
) -> Result<Unlock> {
    Ok(lookback_agent::ask_passkey(npub, credential_ids, |url| {
        tell(context, "open", "Open this in a browser", url);
        open_in_browser(context, url);
    })?)
}
