//! `doctor`: tries out all that backups depend on, and says what to do about each failure.

mod backups;
mod finding;
mod machine;

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{io, thread};

use clap::Args;
use lookback_agent::Health;
use lookback_core::{Client, Result, text};
use serde::Serialize;

use crate::commands::doctor::finding::{Finding, Verdict};
use crate::context::Context;
use crate::exit::{Exit, Outcome};
use crate::output::say;

/// A share that hangs is among the things to be found, so no check is waited for any longer.
const TIMEOUT: Duration = Duration::from_secs(30);

/// Check all that backups depend on, and say what to do. It sends a test alert. Exits with 1 if a
/// check fails
#[derive(Args)]
pub(crate) struct Doctor;

/// One line of the result.
#[derive(Serialize)]
struct Check {
    check: &'static str,
    /// Which provider or folder it is about.
    subject: Option<String>,
    #[serde(flatten)]
    finding: Finding,
}

#[derive(Serialize)]
struct DoctorReply {
    /// No check has failed.
    healthy: bool,
    checks: Vec<Check>,
}

/// A check that is under way.
struct Pending {
    check: &'static str,
    subject: Option<String>,
    outcome: mpsc::Receiver<Result<Finding>>,
}

/// Runs checks side by side, each on a thread of its own.
struct Examination {
    client: Client,
    pending: Vec<Pending>,
}

impl Examination {
    fn start(
        &mut self,
        check: &'static str,
        subject: Option<String>,
        work: impl FnOnce(&Client) -> Result<Finding> + Send + 'static,
    ) -> io::Result<()> {
        let (send, outcome) = mpsc::channel();
        let client = self.client.clone();
        thread::Builder::new().spawn(move || send.send(work(&client)))?;
        self.pending.push(Pending {
            check,
            subject,
            outcome,
        });
        Ok(())
    }

    fn start_on_machine(&mut self, context: &Context) -> io::Result<()> {
        let cache_dir = context.cache_dir.clone();
        self.start("fuse", None, |_| Ok(machine::fuse()))?;
        self.start("service", None, machine::service)?;
        self.start("notifications", None, |it| Ok(machine::notifications(it)))?;
        self.start("key", None, machine::key)?;
        self.start("clock", None, |it| Ok(machine::clock(it)))?;
        self.start("data_dir", None, |it| {
            Ok(machine::own_folder(it.data_dir()))
        })?;
        self.start("cache", None, move |_| Ok(machine::own_folder(&cache_dir)))
    }

    /// The check of health tells of settings and configs that cannot be read.
    fn start_on_backups(&mut self) -> io::Result<()> {
        for provider in self.client.readable_providers().unwrap_or_default() {
            let subject = Some(provider.provider_callsign.to_string());
            self.start("provider", subject, move |it| {
                Ok(backups::provider(it, &provider))
            })?;
        }
        for folder in self.client.settings().unwrap_or_default().folders {
            let subject = Some(text::escape_path(&folder.path));
            self.start("folder", subject, move |it| {
                Ok(backups::folder(it, &folder))
            })?;
        }
        Ok(())
    }

    fn finish(self) -> Vec<Check> {
        let deadline = Instant::now() + TIMEOUT;
        let mut checks = Vec::new();
        for Pending {
            check,
            subject,
            outcome,
        } in self.pending
        {
            let finding = match outcome
                .recv_timeout(deadline.saturating_duration_since(Instant::now()))
            {
                Ok(Ok(finding)) => finding,
                Ok(Err(error)) => Finding::failed(error.message(), "Mend that, and run this again"),
                Err(_) => Finding::failed(
                    "the check has not ended",
                    "Look for a disk, a share or a command that hangs",
                ),
            };
            checks.push(Check {
                check,
                subject,
                finding,
            });
        }
        checks
    }
}

impl Doctor {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let client = context.client()?;
        let host = Arc::new(context.host(&client));
        let mut examination = Examination {
            client,
            pending: Vec::new(),
        };
        examination.start_on_machine(context)?;
        examination.start_on_backups()?;
        examination.start("health", None, move |client| {
            Ok(health(&Health::of(client, &host)?))
        })?;
        let checks = examination.finish();
        let reply = DoctorReply {
            healthy: checks.iter().all(|it| it.finding.result != Verdict::Failed),
            checks,
        };
        context.print(&reply, || reply.checks.iter().try_for_each(Check::print))?;
        if reply.healthy {
            Ok(Exit::Done)
        } else {
            Ok(Exit::Failed)
        }
    }
}

/// The verdict of `status`.
fn health(health: &Health) -> Finding {
    if !health.healthy {
        let mut sentences = Vec::new();
        for job in health
            .jobs
            .iter()
            .filter(|it| it.condition.needs_attention())
        {
            sentences.push(format!(
                "{} at {} is {}.",
                job.folder, job.provider, job.condition
            ));
        }
        sentences.extend(health.troubles.iter().map(|it| it.message.clone()));
        for (client, _) in &health.damaged_clients {
            sentences.push(format!(
                "The backups of {client} on this machine are damaged."
            ));
        }
        return Finding::failed(sentences.join(" "), "`lookback status` has the details");
    }
    if health.jobs.is_empty() {
        return Finding::warning(
            "no folder is backed up from here",
            "`lookback folder add` adds one",
        );
    }
    Finding::ok("every folder has a recent complete backup")
}

impl Check {
    fn print(&self) -> io::Result<()> {
        let verdict = match self.finding.result {
            Verdict::Ok => "ok",
            Verdict::Warning => "warning",
            Verdict::Failed => "FAILED",
        };
        let mut name = self.check.replace('_', " ");
        if let Some(subject) = &self.subject {
            name += &format!(" {subject}");
        }
        say!("{verdict:8} {name}: {}", self.finding.message)?;
        if let Some(advice) = &self.finding.advice {
            say!("{:8} {advice}.", "")?;
        }
        Ok(())
    }
}
