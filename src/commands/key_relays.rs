//! `key publish`, `check`, `recover` and `withdraw`: a copy of the key on Nostr relays.

use clap::Args;
use lookback_core::{Client, Code, Escrow, Identity, Npub, Passphrase, Relay, Report, Unlock};
use serde_json::{Value, json};

use crate::arguments::parsed;
use crate::context::Context;
use crate::exit::{Exit, Outcome, usage_error};
use crate::output::{confirm, say, table};
use crate::secrets::{self, Opener};

#[derive(Args)]
pub(crate) struct Relays {
    /// A Nostr relay, such as wss://relay.example; repeat it for several [default: those used before]
    #[arg(long = "relay", value_name = "URL", value_parser = parsed::<Relay>)]
    named: Vec<Relay>,
}

impl Relays {
    fn or_known(&self, client: Option<&Client>) -> anyhow::Result<Vec<Relay>> {
        let known = client
            .map(Client::settings)
            .transpose()?
            .map(|settings| settings.key_relays)
            .unwrap_or_default();
        let relays = if self.named.is_empty() {
            known
        } else {
            self.named.clone()
        };
        if relays.is_empty() {
            Err(usage_error(
                "name a relay with --relay wss://…; none is built in",
            ))
        } else {
            Ok(relays)
        }
    }
}

/// Exits with 3 where only some relays are as they should be.
fn print(
    context: &Context,
    mut result: Value,
    reports: &[Report],
    more: impl FnOnce() -> std::io::Result<()>,
) -> Outcome {
    result["relays"] = json!(reports);
    let row = |report: &Report| {
        [
            report.relay.to_string(),
            if report.ok { "ok" } else { "FAILED" }.into(),
            report.detail.clone(),
        ]
    };
    context.print(result, || {
        table(["RELAY", "STATE", ""], reports.iter().map(row)).and_then(|()| more())
    })?;
    Ok(Exit::of_many(reports.iter().map(|report| report.ok)))
}

/// Keep the key on Nostr relays, under a passphrase or passkey, with a note of your providers and stations
#[derive(Args)]
#[command(
    after_help = "Anyone can fetch what is published and guess at it, so by default a strong passphrase is made for you.

Examples:
  lookback key publish --relay wss://one.example --relay wss://two.example
  lookback key publish --relay wss://one.example --relay wss://two.example --relay wss://three.example --threshold 2"
)]
pub(crate) struct Publish {
    #[command(flatten)]
    relays: Relays,
    #[command(flatten)]
    opener: Opener,
    /// Ask for a passphrase: your own, or the one from last time
    #[arg(long, conflicts_with_all = ["passphrase_file", "passkey"])]
    ask_passphrase: bool,
    /// Split the key, so that this many of the relays are needed to recover it; 1 ends a split [default: as before]
    #[arg(long, value_name = "K")]
    threshold: Option<u8>,
}

impl Publish {
    pub(super) fn run(self, context: &Context) -> Outcome {
        let client = context.client()?;
        let (relays, npub, file) = (
            self.relays.or_known(Some(&client))?,
            client.identity().npub(),
            self.opener.passphrase_file.as_deref(),
        );
        if self
            .threshold
            .is_some_and(|needed| !(1..=relays.len()).contains(&needed.into()))
        {
            return Err(usage_error(
                "--threshold must be from 1 to the number of relays",
            ));
        }
        let mut generated = None;
        let unlock = if self.opener.passkey {
            secrets::passkey(context, npub, Vec::new())?
        } else if self.ask_passphrase || file.is_some() {
            let unlock = Unlock::Passphrase(Passphrase::typed(&secrets::new_passphrase(file)?));
            if Escrow::fetch(npub, &relays, self.opener.wrap())?
                .open(&unlock)
                .is_err_and(|error| error.code() == Code::DecryptionFailed)
            {
                tracing::warn!(
                    "this is not the passphrase that the key is published with now, and that one will stop working"
                );
                confirm("Change the passphrase?", file.is_some())?;
            }
            unlock
        } else {
            Unlock::Passphrase(Passphrase::typed(
                generated.insert(Passphrase::generate()).as_str(),
            ))
        };
        let generated = generated.as_ref().map(Passphrase::as_str);
        // A relay may take the new envelope in place of the old even if this command then fails.
        generated.iter().for_each(|words| {
            secrets::tell(
                context,
                "passphrase",
                "Write down your new passphrase",
                words,
            )
        });
        let reports = client.publish_key(&relays, &unlock, self.threshold)?;
        print(
            context,
            json!({ "npub": npub, "passphrase": generated }),
            &reports,
            || {
                say!(
                    "\nThe key was read back and opened. Write this down, away from this machine:\n"
                )?;
                let flags: String = reports
                    .iter()
                    .filter(|report| report.ok)
                    .map(|report| format!(" --relay {}", report.relay))
                    .collect();
                say!(
                    "  lookback recover {npub}{flags}{}",
                    if self.opener.passkey {
                        " --passkey"
                    } else {
                        ""
                    }
                )?;
                generated.iter().try_for_each(|words| {
                say!("  Passphrase: {words}\n\nIt is not shown again, and replaces any earlier one.")
            })
            },
        )
    }
}

/// See that the relays still have the key, and that you can still open it
#[derive(Args)]
pub(crate) struct Check {
    #[command(flatten)]
    relays: Relays,
    #[command(flatten)]
    opener: Opener,
}

impl Check {
    pub(super) fn run(self, context: &Context) -> Outcome {
        let client = context.client()?;
        let npub = client.identity().npub();
        let escrow = Escrow::fetch(
            npub,
            &self.relays.or_known(Some(&client))?,
            self.opener.wrap(),
        )?;
        let current =
            escrow.open(&self.opener.unlock(context, npub, &escrow)?)?.1 == client.hints()?;
        if !current {
            tracing::warn!(
                "your providers or stations have changed since; run `lookback key publish --ask-passphrase` again"
            );
        }
        print(
            context,
            json!({ "npub": npub, "hints_current": current }),
            &escrow.reports(),
            || say!("The key opens."),
        )
    }
}

/// Get the key back from the relays, on a new machine. `lookback recover` goes on to the files
#[derive(Args)]
pub(crate) struct Recover {
    /// Your public key
    npub: String,
    #[command(flatten)]
    relays: Relays,
    #[command(flatten)]
    opener: Opener,
}

impl Recover {
    /// Where this machine has that key already, nothing is asked.
    pub(super) fn install(&self, context: &Context) -> anyhow::Result<Client> {
        let npub: Npub = self.npub.parse()?;
        match Identity::find(&context.data_dir)? {
            Some(present) if present.npub() == npub => return Ok(context.client_for(present)),
            Some(_) => Code::Conflict.fail(
                "this data dir holds another key, which is never overwritten; use --data-dir with a new folder",
            )?,
            None => {}
        }
        let relays = self.relays.or_known(None)?;
        let escrow = Escrow::fetch(npub, &relays, self.opener.wrap())?;
        escrow
            .reports()
            .iter()
            .filter(|report| !report.ok)
            .for_each(|report| tracing::info!("{}: {}", report.relay, report.detail));
        let (identity, hints) = escrow.open(&self.opener.unlock(context, npub, &escrow)?)?;
        // The key comes last: once it is there, a second run takes the rest for done.
        let client = context.client_for(identity);
        client.take_hints(&hints)?;
        client
            .update_settings(|settings| Ok(std::mem::replace(&mut settings.key_relays, relays)))?;
        client.mark_key_saved()?;
        client.identity().install(&context.data_dir)?;
        Ok(client)
    }
}

/// Take the key off the relays. Whoever has copied it before keeps that copy
#[derive(Args)]
pub(crate) struct Withdraw {
    #[command(flatten)]
    relays: Relays,
}

impl Withdraw {
    pub(super) fn run(self, context: &Context) -> Outcome {
        let client = context.client()?;
        let reports = client.withdraw_key(&self.relays.or_known(Some(&client))?)?;
        print(context, json!({}), &reports, || {
            say!("Make sure that you have another copy: `lookback key export`.")
        })
    }
}
