//! `usage`: what takes the room at a provider, and what would free it.

mod plain;
mod reply;

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use clap::Args;
use lookback_core::{
    Keep, PolicyBasis, PolicyUsage, ProviderConfig, Reading, Usage, UsageOptions, text,
};

use crate::archive::{ArchiveArgs, OpenedArchive};
use crate::arguments::parsed;
use crate::commands::usage::plain::Report;
use crate::commands::usage::reply::UsageReply;
use crate::context::Context;
use crate::exit::{Exit, Outcome};
use crate::output::some_ids;
use crate::progress;

/// The policies that are tried where none is named. Each keeps less than the one before it.
const LADDER: [&str; 4] = [
    "standard",
    "last=10,daily=14,weekly=8,monthly=12",
    "last=3,daily=7,weekly=4",
    "last=1",
];

/// Show what takes the room at a provider, and what would free it
#[derive(Args)]
#[command(after_help = "\
Sizes are as stored, over all snapshots. TAKES is all that a thing needs, and FREES the part that \
nothing else needs. It reads no file content, and changes nothing.

Examples:
  lookback usage
  lookback usage Videos/2024 --top 30
  lookback usage --keep last=5,monthly=12")]
pub(crate) struct ShowUsage {
    /// A folder to look into, from the snapshots' root or in full
    path: Option<OsString>,
    /// Show what this policy would free [default: a few tighter and tighter ones]
    #[arg(long, value_name = "POLICY", value_parser = parsed::<Keep>)]
    keep: Option<Keep>,
    /// How many rows each list shows. With --json, only the list of files is cut
    #[arg(long, value_name = "N", default_value_t = 10)]
    top: usize,
    #[command(flatten)]
    archive: ArchiveArgs,
}

impl ShowUsage {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let opened = self.archive.open(context, Reading::Check)?;
        let options = self.options()?;
        let mut usage = progress::show("Reading", &context.monitor, context.quiet, || {
            opened.archive.usage(&options)
        })?;
        let config = refreshed_config(&opened);
        let is_refused = |policy: &PolicyUsage| policy.basis == PolicyBasis::AppendOnly;
        let append_only = match &config {
            Some(config) => config.append_only,
            None => usage.policies.iter().any(is_refused),
        };
        if self.keep.is_none() {
            keep_only_those_that_help(&mut usage.policies);
        }
        warn_of_damage(&usage);
        let reply = UsageReply::new(self.provider_name(&opened), config, append_only, usage);
        let report = Report {
            reply: &reply,
            max_rows: self.top,
            is_for_one_source: self.archive.source.is_some(),
        };
        context.print(&reply, || report.print())?;
        if reply.usage.damage.is_none() {
            Ok(Exit::Done)
        } else {
            Ok(Exit::Partly)
        }
    }

    fn options(&self) -> lookback_core::Result<UsageOptions> {
        let mut options = UsageOptions::default();
        options.source.clone_from(&self.archive.source);
        options.path = self.path.clone().map(OsString::into_vec);
        options.max_files = self.top;
        if let Some(keep) = self.keep {
            options.policies.push(keep);
        } else if self.path.is_none() {
            for policy in LADDER {
                options.policies.push(policy.parse()?);
            }
        }
        Ok(options)
    }

    /// What `--from` takes to mean this provider.
    fn provider_name(&self, opened: &OpenedArchive) -> String {
        match (opened.archive.callsign(), &self.archive.from) {
            (Some(callsign), _) => callsign.to_string(),
            (None, Some(typed)) => text::escape_path(typed),
            (None, None) => String::new(),
        }
    }
}

/// What the provider says of the account now. Only one that is set up on this device is asked, since
/// asking another would set it up.
fn refreshed_config(opened: &OpenedArchive) -> Option<ProviderConfig> {
    let callsign = opened.archive.callsign()?;
    match opened.client.refresh_provider(callsign) {
        Ok(config) => Some(config),
        Err(error) => {
            tracing::warn!("{callsign} did not give its total and quota: {error}");
            None
        }
    }
}

/// Leaves out each policy that drops no snapshot, or the same ones as the policy before it.
fn keep_only_those_that_help(policies: &mut Vec<PolicyUsage>) {
    policies.retain(|policy| !policy.would_drop.is_empty());
    policies.dedup_by(|tighter, looser| tighter.would_drop == looser.would_drop);
}

fn warn_of_damage(usage: &Usage) {
    let damage = &usage.damage;
    if !damage.unread_snapshots.is_empty() {
        tracing::warn!(
            "could not read all of {}, so things may take more and free less than is shown; \
             `lookback repair` says what can be done",
            some_ids(&damage.unread_snapshots)
        );
    }
    if damage.lost_packs > 0 {
        tracing::warn!(
            "the figures count {} that the provider has lost or found damaged; `lookback repair` \
             says what can be done",
            text::count(damage.lost_packs, "pack")
        );
    }
}
