//! `init` and `whoami`.

use std::path::PathBuf;

use clap::Args;
use lookback_core::{Callsign, Identity, Npub};
use serde::Serialize;

use crate::arguments::parsed;
use crate::context::Context;
use crate::exit::Outcome;
use crate::output::say;

#[derive(Serialize)]
struct IdentityReply<'a> {
    npub: Npub,
    callsign: &'a Callsign,
}

/// Prints the callsign and the public key as a command's result.
pub(super) fn print_identity(context: &Context, identity: &Identity) -> Outcome {
    let npub = identity.npub();
    let callsign = identity.callsign();
    context.print(IdentityReply { npub, callsign }, || {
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
        let mut identity = match &self.nsec_file {
            Some(path) => Identity::read(path)?,
            None => Identity::generate(),
        };
        if let Some(callsign) = self.callsign {
            identity = identity.with_callsign(callsign);
        }
        identity.install(&context.data_dir)?;
        if self.nsec_file.is_some() {
            context.client_for(identity.clone()).mark_key_saved()?;
        } else {
            context.warn_of_new_key();
        }
        print_identity(context, &identity)
    }
}

/// Show your callsign and public key
#[derive(Args)]
pub(crate) struct Whoami {}

impl Whoami {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let identity = Identity::load(&context.data_dir)?;
        print_identity(context, &identity)
    }
}
