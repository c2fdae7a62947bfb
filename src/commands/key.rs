//! `key …`: copies of the key on paper and in files. `key_relays` has those on Nostr relays.

use std::{io::Write, path::PathBuf};

use clap::{Args, Subcommand};
use lookback_core::{Client, Identity, IoContext, Recipient, durable::NewFile, text};
use serde_json::json;
use zeroize::Zeroizing;

use crate::commands::key_relays;
use crate::context::Context;
use crate::exit::{Outcome, usage_error};
use crate::output::say;
use crate::secrets;

/// Keep the key safe: without it the backups are lost
#[derive(Subcommand)]
pub(crate) enum Key {
    Export(Export),
    Import(Import),
    Publish(key_relays::Publish),
    Check(key_relays::Check),
    Recover(key_relays::Recover),
    Withdraw(key_relays::Withdraw),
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
            Self::Recover(recover) => {
                crate::commands::identity::print(context, recover.install(context)?.identity())
            }
            Self::Withdraw(withdraw) => withdraw.run(context),
            Self::Did => {
                let own = Recipient::own(context.client()?.identity());
                let result = json!({ "did": own.did(), "recipient": own.to_string() });
                context.print(result, || {
                    say!(
                        "--owner {}\n--recipient {own}",
                        own.did().map_or(String::new(), ToString::to_string)
                    )
                })
            }
        }
    }
}

/// Print a recovery sheet: the key, where the backups are, and how to get them back
#[derive(Args)]
#[command(
    after_help = "Examples:\n  lookback key export | lpr\n  lookback key export --nip49 --output /media/stick/lookback-key.txt"
)]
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

/// Every line but the key's starts with `#`, so the sheet itself can be imported.
fn sheet(client: &Client, key: &str) -> anyhow::Result<Zeroizing<String>> {
    let (identity, settings) = (client.identity(), client.settings()?);
    let mut places: Vec<String> = client
        .providers()?
        .iter()
        .map(|provider| {
            let key = provider
                .provider_npub
                .map_or(String::new(), |npub| format!(", {npub}"));
            format!(
                "provider {}: {}{key}",
                provider.provider_callsign,
                provider.place()
            )
        })
        .collect();
    places.extend(
        settings
            .stations
            .iter()
            .map(|station| format!("station {station}")),
    );
    places.extend(
        settings
            .key_relays
            .iter()
            .map(|relay| format!("a copy of the key is on {relay}")),
    );
    if places.is_empty() {
        places.push("(none yet: write them in here)".into());
    }
    let warning = if Identity::is_sealed(key) {
        "It opens only with its passphrase."
    } else {
        "Whoever has it can read and delete your backups."
    };
    Ok(Zeroizing::new(format!(
        "# LOOKBACK RECOVERY SHEET\n# Keep it away from the computer that it belongs to.\n#\n# You are {}, {}\n\
         # This is your secret key. {warning}\n\n{key}\n\n# Where your backups are:\n#   {}\n#\n\
         # To get your files back, install lookback and run:\n#   lookback key import          (and type the key)\n\
         #   lookback restore latest --from FOLDER-OR-ADDRESS --into ~/Restored\n\
         # For a friend behind a station, run `lookback discover --station URL` first, and use their callsign.\n",
        identity.callsign(),
        identity.npub(),
        places.join("\n#   "),
    )))
}

impl Export {
    fn run(self, context: &Context) -> Outcome {
        let client = context.client()?;
        let identity = client.identity();
        let (field, key) = match self.nip49 {
            true => (
                "ncryptsec",
                Zeroizing::new(
                    identity.seal(&secrets::new_passphrase(self.passphrase_file.as_deref())?)?,
                ),
            ),
            false => ("nsec", identity.nsec()),
        };
        let sheet = sheet(&client, &key)?;
        let exit = match &self.output {
            Some(path) => {
                let mut file = NewFile::create(path)?;
                file.file().write_all(sheet.as_bytes()).at("write", path)?;
                file.finish_new()?;
                let shown = text::escape_path(path);
                context.print(json!({ "output": shown }), || {
                    say!("Wrote {shown}. Keep it away from this machine.")
                })?
            }
            None => context.print(
                json!({ "npub": identity.npub(), "callsign": identity.callsign(), field: *key }),
                || say!("{}", sheet.trim_end()),
            )?,
        };
        client.mark_key_saved()?;
        Ok(exit)
    }
}

/// Take a key on a new machine: an nsec, an ncryptsec or a recovery sheet. A key is never overwritten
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
        if self
            .file
            .as_ref()
            .and_then(|file| file.to_str())
            .is_some_and(|name| name.starts_with("nsec1") && name.len() > 60)
        {
            return Err(usage_error(
                "that is the key itself, which other users can see here; run `lookback key import` alone",
            ));
        }
        let pasted = secrets::read(
            self.file.as_deref(),
            "Key (nsec1… or ncryptsec1…)",
            "a file: lookback key import FILE",
        )?;
        let identity = match Identity::is_sealed(&pasted) {
            true => Identity::unseal(
                &pasted,
                &secrets::passphrase(self.passphrase_file.as_deref())?,
            ),
            false => Identity::parse(&pasted),
        };
        let identity = identity.map_err(|error| {
            self.file
                .iter()
                .fold(error, |error, path| error.about(text::escape_path(path)))
        })?;
        if Identity::find(&context.data_dir)?
            .is_none_or(|present| present.npub() != identity.npub())
        {
            identity.install(&context.data_dir)?;
        }
        context.client_for(identity.clone()).mark_key_saved()?;
        crate::commands::identity::print(context, &identity)
    }
}
