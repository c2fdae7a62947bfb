//! `repair`: heals damaged backups, and lists what cannot be healed.

use std::collections::BTreeSet;
use std::io;
use std::path::PathBuf;

use clap::Args;
use lookback_core::{
    Counter, Error, Loss, LossKind, Monitor, RepairOptions, Repaired, SnapshotId, text,
};
use serde::Serialize;

use crate::arguments::target_or_all;
use crate::context::Context;
use crate::exit::{Exit, Outcome};
use crate::mended::print_repairs;
use crate::output::{say, some_ids};
use crate::progress;

/// Check the backups, and heal damage from parity, your other providers and your folders
#[derive(Args)]
#[command(after_help = "\
It can be interrupted, and goes on when it is run again. Nothing is given up without --accept-loss. \
It exits with 3 while damage remains.
Examples:
  lookback repair --dry-run
  lookback repair --from /media/usb")]
pub(crate) struct Repair {
    /// The provider to repair [default: all]. Data is taken from all the others
    #[arg(long, value_name = "TARGET")]
    from: Option<PathBuf>,
    /// Only say what would be done
    #[arg(long)]
    dry_run: bool,
    /// Take what is found nowhere out of the snapshots, for good, so that `compact` and `forget`
    /// work again
    #[arg(long)]
    accept_loss: bool,
}

#[derive(Serialize)]
struct RepairReply {
    dry_run: bool,
    providers: Vec<Answer>,
}

/// How it went at one provider.
#[derive(Serialize)]
struct Answer {
    provider: String,
    #[serde(flatten)]
    detail: Detail,
    uploaded_bytes: u64,
    downloaded_bytes: u64,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Detail {
    Done(Box<Repaired>),
    Failed(Error),
}

impl Repair {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let client = context.client()?;
        let mut options = RepairOptions::default();
        options.dry_run = self.dry_run;
        options.accept_loss = self.accept_loss;
        let mut answers = Vec::new();
        for target in target_or_all(&client, self.from.as_deref())? {
            let monitor = Monitor::default();
            let outcome = progress::show("Repairing", &monitor, context.quiet, || {
                client.repair(&target, &options, &monitor)
            });
            answers.push(Answer {
                provider: target.to_string(),
                detail: match outcome {
                    Ok(repaired) => Detail::Done(Box::new(repaired)),
                    Err(error) => Detail::Failed(error),
                },
                uploaded_bytes: monitor.get(Counter::UploadedBytes),
                downloaded_bytes: monitor.get(Counter::DownloadedBytes),
            });
        }
        if let [only] = &answers[..]
            && let Detail::Failed(error) = &only.detail
        {
            let subject = format!("not repaired at {}", only.provider);
            return Err(error.clone().about(subject).into());
        }
        let reply = RepairReply {
            dry_run: self.dry_run,
            providers: answers,
        };
        context.print(&reply, || self.print(&reply))?;
        Ok(exit_of(&reply.providers))
    }

    fn print(&self, reply: &RepairReply) -> io::Result<()> {
        for answer in &reply.providers {
            match &answer.detail {
                Detail::Done(repaired) => self.print_one(&answer.provider, repaired)?,
                Detail::Failed(error) => say!("{}: NOT REPAIRED: {error}", answer.provider)?,
            }
        }
        if self.dry_run {
            say!("This was a dry run. Nothing was changed.")?;
        }
        Ok(())
    }

    /// Picks the words for what was done, or for what would be.
    fn tense(&self, done: &'static str, would_be: &'static str) -> &'static str {
        if self.dry_run { would_be } else { done }
    }

    fn print_one(&self, provider: &str, repaired: &Repaired) -> io::Result<()> {
        let store = &repaired.store;
        let verdict = if repaired.whole {
            self.tense("the backups are sound", "the backups would be sound")
        } else {
            self.tense("DAMAGE REMAINS", "DAMAGE WOULD REMAIN")
        };
        say!("{provider}: {verdict}.")?;
        print_repairs(&store.repaired, &store.repairable)?;
        if store.protected_files > 0 {
            let files = text::count(store.protected_files, "stored file");
            let verb = self.tense("Added", "Would add");
            say!("{verb} parity or a spare copy to {files}.")?;
        }
        if repaired.rebuilt_packs > 0 {
            let verb = self.tense("Rebuilt", "Would rebuild");
            say!("{verb} {}.", text::count(repaired.rebuilt_packs, "pack"))?;
        }
        let healed = self.tense("Healed", "Would heal");
        print_snapshots(healed, &repaired.healed_snapshots)?;
        let cut = self.tense("Took what is lost out of", "Would take what is lost out of");
        print_snapshots(cut, &repaired.cut_snapshots)?;
        let dropped = self.tense("Let go of", "Would let go of");
        print_snapshots(dropped, &repaired.dropped_snapshots)?;
        print_snapshots("Could not heal", &repaired.damaged_snapshots)?;
        for loss in &repaired.lost {
            say!("  {}", describe(loss))?;
        }
        if repaired.unlisted_losses > 0 {
            say!("  and {} more", repaired.unlisted_losses)?;
        }
        if !repaired.lost.is_empty() {
            for callsign in &repaired.unreachable_providers {
                say!("{callsign} could not be reached, and may have what is lost.")?;
            }
        }
        if !repaired.lost.is_empty() && repaired.searched_folders == 0 {
            say!("No folder was searched. `lookback folder add DIR` adds one that may have it.")?;
        }
        if repaired.lost.iter().any(|it| it.kind == LossKind::Snapshot) {
            say!("Another provider may have that day: see `lookback snapshots --from TARGET`.")?;
        }
        if !repaired.damaged_snapshots.is_empty() {
            self.print_advice(repaired)?;
        }
        Ok(())
    }

    fn print_advice(&self, repaired: &Repaired) -> io::Result<()> {
        if !repaired.append_only {
            return say!(
                "All else in them can be restored. If what is lost is gone for good, \
                 `lookback repair --accept-loss` takes it out."
            );
        }
        say!(
            "This provider is append-only, so no snapshot can be rewritten there. The damage goes \
             when those snapshots expire, or if its owner lifts that for another repair."
        )?;
        if !self.accept_loss {
            say!("With --accept-loss, `lookback status` stops counting this damage.")?;
        }
        Ok(())
    }
}

fn exit_of(answers: &[Answer]) -> Exit {
    let is_whole = |answer: &Answer| matches!(&answer.detail, Detail::Done(done) if done.whole);
    let has_failed = |answer: &Answer| matches!(answer.detail, Detail::Failed(_));
    if answers.iter().all(is_whole) {
        Exit::Done
    } else if answers.iter().all(has_failed) {
        Exit::Failed
    } else {
        Exit::Partly
    }
}

fn print_snapshots(verb: &str, ids: &BTreeSet<SnapshotId>) -> io::Result<()> {
    if ids.is_empty() {
        return Ok(());
    }
    let count = text::count(ids.len() as u64, "snapshot");
    say!(
        "{verb} {count}: {}.",
        some_ids(&Vec::from_iter(ids.clone()))
    )
}

fn describe(loss: &Loss) -> String {
    let Loss { folder, what, .. } = loss;
    let ids = some_ids(&loss.snapshots);
    let slash = if folder.is_empty() { "" } else { "/" };
    match loss.kind {
        LossKind::Snapshot => format!("lost: all of {ids} ({what})"),
        LossKind::Names => format!("lost: in {folder}, {what} (in {ids})"),
        LossKind::Stranded => {
            format!("found elsewhere, but not put back: {folder}{slash}{what} (in {ids})")
        }
        _ => format!("lost: {folder}{slash}{what} (in {ids})"),
    }
}
