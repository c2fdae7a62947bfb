//! `status` and `ui`.

use std::{path::PathBuf, sync::Arc};

use clap::Args;
use jiff::Timestamp;
use lookback_agent::{Health, JobHealth, PageAddress};
use lookback_core::{Code, text};

use crate::arguments::optional_target;
use crate::browser::open_in_browser;
use crate::context::Context;
use crate::exit::{Exit, Outcome};
use crate::output::{local_time, say, usage};

/// Say whether backups are working. Exits with 1 if one is overdue, out of room or damaged
#[derive(Args)]
pub(crate) struct Status {
    /// Only this provider
    #[arg(long, value_name = "TARGET")]
    from: Option<PathBuf>,
    /// Print Prometheus metrics, as for node_exporter's textfile collector
    #[arg(long)]
    prometheus: bool,
}

fn when(time: Option<Timestamp>, otherwise: &str) -> String {
    time.map_or(otherwise.into(), |time| {
        let seconds = time.as_second() - Timestamp::now().as_second();
        let span = text::duration(seconds.unsigned_abs());
        format!(
            "{} ({})",
            local_time(Some(time)),
            if seconds > 0 {
                format!("in {span}")
            } else {
                format!("{span} ago")
            }
        )
    })
}

fn print_job(job: &JobHealth) -> std::io::Result<()> {
    let condition = if job.condition.needs_attention() {
        job.condition.to_string().to_uppercase()
    } else {
        job.condition.to_string()
    };
    say!(
        "{} -> {} ({}): {condition}{}",
        job.folder,
        job.provider,
        job.place,
        if job.running { ", backing up now" } else { "" }
    )?;
    let snapshot = job
        .last_snapshot
        .map_or(String::new(), |id| format!(", snapshot {id}"));
    say!(
        "  last success  {}{snapshot}",
        when(job.last_success, "never")
    )?;
    say!("  last drill    {}", when(job.last_drill, "never"))?;
    say!("  next run      {}", when(job.next_run, "not scheduled"))?;
    say!("  stored        {}", usage(job.used_bytes, job.quota_bytes))?;
    if job.skipped_files > 0 {
        say!(
            "  not saved     {}; `lookback backup` lists them",
            text::count(job.skipped_files, "path")
        )?;
    }
    job.damage
        .iter()
        .try_for_each(|damage| say!("  damage        {damage}; a new backup heals it"))?;
    job.lost_snapshot.iter().try_for_each(|id| {
        say!("  lost          snapshot {id}, and perhaps earlier ones; ask why")
    })?;
    job.last_error
        .iter()
        .try_for_each(|error| say!("  last error    {error}"))
}

fn print(health: &Health) -> std::io::Result<()> {
    health.jobs.iter().try_for_each(print_job)?;
    if health.jobs.is_empty() {
        say!("No folder is backed up from here yet. `lookback agent FOLDER` starts.")?;
    }
    for (client, packs) in &health.damaged_clients {
        say!(
            "DAMAGED: {} of {client}, kept on this machine. Check the disk.",
            text::count(*packs as u64, "pack")
        )?;
    }
    health.invites.iter().try_for_each(|client| {
        say!("{client} asks to keep backups here; see `lookback client list`.")
    })?;
    say!(
        "Agent: {}",
        if health.agent_running {
            "running"
        } else {
            "not running, so nothing happens on schedule"
        }
    )?;
    say!(
        "Key: {}",
        if health.key_saved {
            "saved"
        } else {
            "NOT SAVED. Without it the backups are lost: run `lookback key export`"
        }
    )
}

impl Status {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let client = context.client()?;
        let mut health = Health::of(&client, &Arc::new(context.host(&client)))?;
        if let Some(target) = optional_target(&client, self.from.as_deref())? {
            let only = client.provider(&target)?.provider_callsign;
            health.jobs.retain(|job| job.provider == only);
            health.healthy = !health
                .jobs
                .iter()
                .any(|job| job.condition.needs_attention());
        }
        if self.prometheus {
            say!("{}", health.to_prometheus().trim_end())?;
            return Ok(Exit::Done);
        }
        context.print(&health, || print(&health))?;
        Ok(if health.healthy {
            Exit::Done
        } else {
            Exit::Failed
        })
    }
}

/// Print the address of the running agent's page, and open it in a browser
#[derive(Args)]
pub(crate) struct Ui {
    /// Only print it
    #[arg(long)]
    no_open: bool,
}

impl Ui {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let running = lookback_agent::is_running(&context.data_dir)?;
        let Some(page) = PageAddress::find(&context.data_dir)?.filter(|_| running) else {
            return Ok(Code::NotFound.fail(
                "no agent is showing a page for this data dir; start one with `lookback agent`",
            )?);
        };
        if !self.no_open {
            open_in_browser(context, &page.url);
        }
        context.print(&page, || say!("{}", page.url))
    }
}
