//! `init` and `whoami`.

use std::path::PathBuf;

use clap::Args;
use lookback_core::{Callsign, Identity};
use serde_json::json;

use crate::arguments::parsed;
use crate::context::Context;
use crate::exit::Outcome;
use crate::output::say;

pub(super) fn print(context: &Context, identity: &Identity) -> Outcome {
    let (npub, callsign) = (identity.npub(), identity.callsign());
    context.print(json!({ "npub": npub, "callsign": callsign }), || {
        say!("{callsign} {npub}")
    })
}

/// Make a key, or take the one that you have. A key is never overwritten
#[derive(Args)]
#[command(after_help = "Examples:\n  lookback init\n  lookback init --nsec-file ~/key.txt")]
pub(crate) struct Init {
    /// A file with your Nostr secret key, as nsec1… or hex
    #[arg(long, value_name = "FILE")]
    nsec_file: Option<PathBuf>,
    /// A label other than the one that derives from the key
    #[arg(long, value_parser = parsed::<Callsign>)]
    callsign: Option<Callsign>,
}

impl Init {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let identity = self
            .nsec_file
            .as_deref()
            .map_or_else(|| Ok(Identity::generate()), Identity::read)?;
        let identity = self
            .callsign
            .into_iter()
            .fold(identity, Identity::with_callsign);
        identity.install(&context.data_dir)?;
        match self.nsec_file {
            Some(_) => context.client_for(identity.clone()).mark_key_saved()?,
            None => context.warn_of_new_key(),
        }
        print(context, &identity)
    }
}

/// Show your callsign and public key
#[derive(Args)]
pub(crate) struct Whoami {}

impl Whoami {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        print(context, &Identity::load(&context.data_dir)?)
    }
}
