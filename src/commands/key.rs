//! `key …`: copies of the key on paper and in files. `key_relays` has those on Nostr relays.

use std::{
    io::Write,
    path::{Path, PathBuf},
};

use clap::{Args, Subcommand};
use lookback_core::{
    Callsign, Client, Did, Identity, IoContext, Npub, Recipient, Result, durable::NewFile, text,
};
use serde::Serialize;
use zeroize::Zeroizing;

use crate::commands::identity::print_identity;
use crate::commands::key_relays::{Check, Publish, RecoverKey, Withdraw};
use crate::context::Context;
use crate::exit::{Outcome, usage_error};
use crate::output::say;
use crate::secrets;

/// Keep the key safe: without it the backups are lost
#[derive(Subcommand)]
pub(crate) enum Key {
    Export(Export),
    Import(Import),
    Publish(Publish),
    Check(Check),
    Recover(RecoverKey),
    Withdraw(Withdraw),
    /// Show the public keys that others need to exchange backup@1 documents with you
    Did,
}

impl Key {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        match self {
            Self::Export(export) => export.run(context),
            Self::Import(import) => import.run(context),
            Self::Publish(publish) => publish.run(context),
            Self::Check(check) => check.run(context),
            Self::Recover(recover) => recover.run(context),
            Self::Withdraw(withdraw) => withdraw.run(context),
            Self::Did => print_did(context),
        }
    }
}

#[derive(Serialize)]
struct DidReply<'a> {
    did: Option<&'a Did>,
    recipient: String,
}

fn print_did(context: &Context) -> Outcome {
    let own = Recipient::own(context.client()?.identity());
    let reply = DidReply {
        did: own.did(),
        recipient: own.to_string(),
    };
    context.print(reply, || {
        let did = own.did().map(Did::to_string).unwrap_or_default();
        say!("--owner {did}\n--recipient {own}")
    })
}

/// Print a recovery sheet: the key, where the backups are, and how to get them back
#[derive(Args)]
#[command(after_help = "Examples:
  lookback key export | lpr
  lookback key export --nip49 --output /media/stick/lookback-key.txt")]
pub(crate) struct Export {
    /// Put the key under a passphrase, as an ncryptsec
    #[arg(long)]
    nip49: bool,
    /// Read that passphrase from this file
    #[arg(long, value_name = "FILE", requires = "nip49")]
    passphrase_file: Option<PathBuf>,
    /// Write the sheet to a new file that only you can read
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
}

/// The reply of `key export` without `--output`.
#[derive(Serialize)]
struct KeyReply<'a> {
    npub: Npub,
    callsign: &'a Callsign,
    #[serde(flatten)]
    key: SecretKey<'a>,
}

/// The secret key, in a field that is named for its form.
#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
enum SecretKey<'a> {
    /// In clear.
    Nsec(&'a str),
    /// Under a passphrase.
    Ncryptsec(&'a str),
}

/// The reply of `key export --output`.
#[derive(Serialize)]
struct SheetReply<'a> {
    output: &'a str,
}

impl Export {
    fn run(self, context: &Context) -> Outcome {
        let client = context.client()?;
        let identity = client.identity();
        let key = if self.nip49 {
            let passphrase = secrets::new_passphrase(self.passphrase_file.as_deref())?;
            Zeroizing::new(identity.seal(&passphrase)?)
        } else {
            identity.nsec()
        };
        let sheet = sheet(&client, &key)?;
        let exit = match &self.output {
            Some(path) => write_sheet(context, path, &sheet)?,
            None => context.print(self.reply(identity, &key), || say!("{}", sheet.trim_end()))?,
        };
        client.mark_key_saved()?;
        Ok(exit)
    }

    fn reply<'a>(&self, identity: &'a Identity, key: &'a str) -> KeyReply<'a> {
        let key = if self.nip49 {
            SecretKey::Ncryptsec(key)
        } else {
            SecretKey::Nsec(key)
        };
        KeyReply {
            npub: identity.npub(),
            callsign: identity.callsign(),
            key,
        }
    }
}

fn write_sheet(context: &Context, path: &Path, sheet: &str) -> Outcome {
    let mut file = NewFile::create(path)?;
    file.file().write_all(sheet.as_bytes()).at("write", path)?;
    file.finish_new()?;
    let shown = text::escape_path(path);
    context.print(SheetReply { output: &shown }, || {
        say!("Wrote {shown}. Keep it away from this machine.")
    })
}

/// The text of the recovery sheet. Every line but the key's starts with `#`, so that the sheet
/// itself can be imported.
fn sheet(client: &Client, key: &str) -> Result<Zeroizing<String>> {
    let callsign = client.identity().callsign();
    let npub = client.identity().npub();
    let places = places(client)?.join("\n#   ");
    let warning = if Identity::is_sealed(key) {
        "It opens only with its passphrase."
    } else {
        "Whoever has it can read and delete your backups."
    };
    Ok(Zeroizing::new(format!(
        "\
# LOOKBACK RECOVERY SHEET
# Keep it away from the computer that it belongs to.
#
# You are {callsign}, {npub}
# This is your secret key. {warning}

{key}

# Where your backups are:
#   {places}
#
# To get your files back, install lookback and run:
#   lookback key import          (and type the key)
#   lookback restore latest --from FOLDER-OR-ADDRESS --into ~/Restored
# For a friend behind a station, run `lookback discover --station URL` first, and use their \
callsign.
"
    )))
}

/// The sheet's lines on where to look: one for each provider, station and relay.
fn places(client: &Client) -> Result<Vec<String>> {
    let settings = client.settings()?;
    let mut places = Vec::new();
    for provider in client.providers()? {
        let mut line = format!(
            "provider {}: {}",
            provider.provider_callsign,
            provider.place()
        );
        if let Some(npub) = provider.provider_npub {
            line += &format!(", {npub}");
        }
        places.push(line);
    }
    for station in &settings.stations {
        places.push(format!("station {station}"));
    }
    for relay in &settings.key_relays {
        places.push(format!("a copy of the key is on {relay}"));
    }
    if places.is_empty() {
        places.push("(none yet: write them in here)".into());
    }
    Ok(places)
}

/// Take a key on a new machine: an nsec, an ncryptsec or a recovery sheet. A key is never
/// overwritten
#[derive(Args)]
pub(crate) struct Import {
    /// [default: ask for the key]
    file: Option<PathBuf>,
    /// Read an ncryptsec's passphrase from this file
    #[arg(long, value_name = "FILE")]
    passphrase_file: Option<PathBuf>,
}

impl Import {
    fn run(self, context: &Context) -> Outcome {
        if self.file.as_deref().is_some_and(looks_like_secret_key) {
            return Err(usage_error(
                "that is the key itself, which other users can see here; run `lookback key \
                 import` alone",
            ));
        }
        let identity = self.read_identity()?;
        let present = Identity::find(&context.data_dir)?;
        let is_installed = present.is_some_and(|present| present.npub() == identity.npub());
        if !is_installed {
            identity.install(&context.data_dir)?;
        }
        context.client_for(identity.clone()).mark_key_saved()?;
        print_identity(context, &identity)
    }

    fn read_identity(&self) -> anyhow::Result<Identity> {
        let pasted = secrets::read(
            self.file.as_deref(),
            "Key (nsec1… or ncryptsec1…)",
            "a file: lookback key import FILE",
        )?;
        let parsed = if Identity::is_sealed(&pasted) {
            let passphrase = secrets::passphrase(self.passphrase_file.as_deref())?;
            Identity::unseal(&pasted, &passphrase)
        } else {
            Identity::parse(&pasted)
        };
        let identity = parsed.map_err(|error| match &self.file {
            Some(path) => error.about(text::escape_path(path)),
            None => error,
        })?;
        Ok(identity)
    }
}

/// Whether the argument that should name a file is an nsec, which has 63 characters.
fn looks_like_secret_key(file: &Path) -> bool {
    file.to_str()
        .is_some_and(|name| name.starts_with("nsec1") && name.len() > 60)
}
