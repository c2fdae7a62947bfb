//! `--keep` and `hold`: what a provider keeps.

use std::path::PathBuf;

use clap::Args;
use lookback_core::{
    Callsign, Client, Code, Keep, KeepChange, Reading, SnapshotId, SourceTag, Target, text,
};
use serde::Serialize;

use crate::arguments::{parsed, target_or_sole};
use crate::confirm::confirm;
use crate::context::Context;
use crate::exit::Outcome;
use crate::output::{say, some_ids};

/// What `--keep` was given: a policy, or `default` for none.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Choice(pub Option<Keep>);

fn choice(typed: &str) -> Result<Choice, String> {
    if typed.trim().eq_ignore_ascii_case("default") {
        return Ok(Choice(None));
    }
    Ok(Choice(Some(parsed(typed)?)))
}

/// The flags that set a policy.
#[derive(Args, Default)]
pub(crate) struct KeepArgs {
    /// Which snapshots to keep: `standard`, `all`, or rules such as
    /// last=20,hourly=48,daily=30,weekly=26,monthly=120,yearly=all. `default` removes the policy
    #[arg(long, value_name = "POLICY", value_parser = choice)]
    pub keep: Option<Choice>,
    /// Only say which snapshots that policy would drop, and change nothing
    #[arg(long, requires = "keep")]
    pub dry_run: bool,
    /// Do not ask before that policy drops snapshots
    #[arg(long, short, requires = "keep")]
    yes: bool,
}

/// What a policy would drop at one provider.
#[derive(Serialize)]
struct Preview {
    provider: Callsign,
    would_drop: Vec<SnapshotId>,
}

#[derive(Serialize)]
struct DryRunReply {
    dry_run: bool,
    providers: Vec<Preview>,
}

/// A change of policy that has been previewed at each provider, and not made yet.
pub(crate) struct Proposal<'a> {
    client: &'a Client,
    change: KeepChange,
    previews: Vec<Preview>,
}

impl<'a> Proposal<'a> {
    /// `source` is the folder that the policy is for. With none, it is for all.
    pub(crate) fn new(client: &'a Client, source: Option<SourceTag>, choice: Choice) -> Self {
        let mut change = KeepChange::default();
        change.source = source;
        change.keep = choice.0;
        Self {
            client,
            change,
            previews: Vec::new(),
        }
    }

    /// The previews go by this limit on the count, which is about to be set.
    pub(crate) fn assume_count(&mut self, count: Option<u32>) {
        self.change.max_snapshots = count;
    }

    /// Asks `provider` what the policy would drop there.
    pub(crate) fn preview_at(&mut self, provider: &Callsign) -> lookback_core::Result<()> {
        let mut preview = self.change.clone();
        preview.dry_run = true;
        let target = Target::from(provider.clone());
        let kept = self.client.change_keep(&target, &preview);
        self.previews.push(Preview {
            provider: provider.clone(),
            would_drop: kept.map_err(|error| error.about(provider))?.dropped,
        });
        Ok(())
    }

    fn lines(&self) -> Vec<String> {
        let line = |preview: &Preview| match &preview.would_drop[..] {
            [] => format!("{}: no snapshot would go.", preview.provider),
            ids => {
                let count = text::count(ids.len() as u64, "snapshot");
                let ids = Vec::from_iter(ids.iter().map(SnapshotId::to_string));
                format!(
                    "{}: {count} would go: {}.",
                    preview.provider,
                    ids.join(", ")
                )
            }
        };
        self.previews.iter().map(line).collect()
    }

    /// Prints the previews as the result of a dry run.
    pub(crate) fn print(self, context: &Context) -> Outcome {
        let lines = self.lines();
        let reply = DryRunReply {
            dry_run: true,
            providers: self.previews,
        };
        context.print(reply, || {
            for line in lines {
                say!("{line}")?;
            }
            say!("This was a dry run. Nothing was changed.")
        })
    }

    /// Asks the user, if the change drops anything.
    pub(crate) fn confirm(&self, arguments: &KeepArgs) -> anyhow::Result<()> {
        let drops_any = self.previews.iter().any(|it| !it.would_drop.is_empty());
        if drops_any && !arguments.yes {
            for line in self.lines() {
                eprintln!("{line}");
            }
            confirm("Drop them for good?")?;
        }
        Ok(())
    }

    /// Makes the change, as long as it drops no more than the previews have said.
    pub(crate) fn carry_out(self) -> anyhow::Result<()> {
        for Preview {
            provider,
            would_drop,
        } in self.previews
        {
            let mut change = self.change.clone();
            change.may_drop = would_drop.len() as u64;
            let target = Target::from(provider.clone());
            let kept = self.client.change_keep(&target, &change)?;
            if !kept.applied {
                let message = format!("{provider} has had a backup meanwhile; run this again");
                Code::Conflict.fail(message)?;
            }
            if !kept.dropped.is_empty() {
                tracing::info!("{provider} has dropped {}", some_ids(&kept.dropped));
            }
            let config = self.client.provider(&target)?;
            if let Some(advice) = count_advice(change.keep, config.count_for(change.source)) {
                tracing::warn!("{provider}: {advice}");
            }
        }
        Ok(())
    }
}

/// What to do where a limit on the count leaves no room for all that `keep` asks for.
pub(crate) fn count_advice(keep: Option<Keep>, count: Option<u32>) -> Option<String> {
    let count = count?;
    if keep?.most_snapshots() <= u64::from(count) {
        return None;
    }
    Some(format!(
        "the limit of {count} drops the oldest snapshots whatever the policy says; it is lifted with \
         `--max-snapshots none`, on `provider set` for a disk and on your friend's `client accept`"
    ))
}

/// What a provider keeps of one folder, in a few words.
pub(crate) fn describe_rule(keep: Option<Keep>, count: Option<u32>) -> String {
    let policy = match keep {
        Some(Keep::STANDARD) => Some("standard".to_owned()),
        other => other.map(|keep| keep.to_string()),
    };
    match (policy, count) {
        (None, None) => "all".into(),
        (None, Some(count)) => text::count(count.into(), "snapshot"),
        (Some(policy), None) => policy,
        (Some(policy), Some(count)) => format!("{policy}, at most {count}"),
    }
}

/// Keep a snapshot out of retention, or let it go again. Either ends an alert about it
#[derive(Args)]
#[command(after_help = "Examples:\n  lookback hold latest\n  lookback hold 2026-03-01 --release")]
pub(crate) struct Hold {
    /// A snapshot id, or `latest`
    id: String,
    /// End its hold. It may then go at its folder's next backup
    #[arg(long)]
    release: bool,
    /// Where it is [default: the only provider]
    #[arg(long, value_name = "TARGET")]
    from: Option<PathBuf>,
    /// Which folder's `latest`, where the key has several
    #[arg(long, value_name = "NAME")]
    source: Option<String>,
}

#[derive(Serialize)]
struct HoldReply {
    snapshot_id: SnapshotId,
    provider: String,
    held: bool,
}

impl Hold {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let client = context.client()?;
        let target = target_or_sole(&client, self.from.as_deref())?;
        let id = match self.id.parse() {
            Ok(id) => id,
            Err(_) => {
                let archive = client.archive(Some(&target), Reading::Check, &context.monitor)?;
                archive
                    .select(&self.id, self.source.as_deref())?
                    .snapshot_id
            }
        };
        let outcome = if !self.release {
            if client.hold(&target, id)?.lacks_room {
                "is held, but --max-snapshots has no room for all that you hold and a newer \
                 snapshot. Unless that limit is raised, the oldest held one will go"
            } else {
                "is held until you release it"
            }
        } else if client.release(&target, id)?.applied {
            "is no longer held"
        } else {
            "was not held"
        };
        let reply = HoldReply {
            snapshot_id: id,
            provider: target.to_string(),
            held: !self.release,
        };
        context.print(reply, || say!("Snapshot {id} at {target} {outcome}."))
    }
}
