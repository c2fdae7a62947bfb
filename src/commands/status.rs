//! `status` and `ui`.

use std::{io, path::PathBuf, sync::Arc};

use clap::Args;
use jiff::Timestamp;
use lookback_agent::{Health, JobHealth, PageAddress};
use lookback_core::Keep;
use lookback_core::{Code, Error, text};

use crate::browser::open_in_browser;
use crate::commands::keep::{count_advice, describe_rule};
use crate::context::Context;
use crate::exit::{Exit, Outcome};
use crate::output::{local_time, say, storage_used};

/// Say whether backups are working. Exits with 1 if anything needs your attention
#[derive(Args)]
pub(crate) struct Status {
    /// Only this provider
    #[arg(long, value_name = "TARGET")]
    from: Option<PathBuf>,
    /// Print Prometheus metrics, as for node_exporter's textfile collector
    #[arg(long)]
    prometheus: bool,
}

impl Status {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let client = context.client()?;
        let mut health = Health::of(&client, &Arc::new(context.host(&client)))?;
        if let Some(typed) = &self.from {
            let target = client.target(typed)?;
            health.narrow_to(&client.provider(&target)?.provider_callsign);
        }
        if self.prometheus {
            say!("{}", health.to_prometheus().trim_end())?;
            return Ok(Exit::Done);
        }
        context.print(&health, || print_health(&health))?;
        if health.healthy {
            Ok(Exit::Done)
        } else {
            Ok(Exit::Failed)
        }
    }
}

fn print_health(health: &Health) -> io::Result<()> {
    for job in &health.jobs {
        print_job(job)?;
    }
    for trouble in &health.troubles {
        say!("NEEDS ATTENTION: {}", trouble.message)?;
    }
    if health.jobs.is_empty() && health.troubles.is_empty() {
        say!("No folder is backed up from here yet. `lookback agent FOLDER` starts.")?;
    }
    for (client, packs) in &health.damaged_clients {
        let what = match packs {
            0 => "snapshots".to_owned(),
            packs => text::count(*packs as u64, "pack"),
        };
        say!("DAMAGED: {what} of {client}, kept on this machine. Check the disk.")?;
    }
    if health.last_repair_here.is_some() {
        let when = time_or(health.last_repair_here, "never");
        say!("Backups kept on this machine last needed a repair on {when}. Check the disk.")?;
    }
    for client in &health.invites {
        say!("{client} asks to keep backups here; see `lookback client list`.")?;
    }
    for (client, then) in &health.quiet_clients {
        let when = time_or(Some(*then), "never");
        say!("{client} last made a backup here on {when}. Ask whether all is well.")?;
    }
    if let Some(reason) = &health.waiting_for {
        say!("Agent: running, and waiting for {reason}")?;
    } else if health.agent_running {
        say!("Agent: running")?;
    } else {
        say!("Agent: not running, so nothing happens on schedule")?;
    }
    if health.key_saved {
        say!("Key: saved")
    } else {
        say!("Key: NOT SAVED. Without it the backups are lost: run `lookback key export`")
    }
}

fn print_job(job: &JobHealth) -> io::Result<()> {
    let mut condition = job.condition.to_string();
    if job.condition.needs_attention() {
        condition = condition.to_uppercase();
    }
    if job.running {
        condition.push_str(", backing up now");
    }
    say!(
        "{} -> {} ({}): {condition}",
        job.folder,
        job.provider,
        job.place
    )?;
    let mut last_success = time_or(job.last_success, "never");
    if let Some(id) = job.last_snapshot {
        last_success += &format!(", snapshot {id}");
    }
    say!("  last success  {last_success}")?;
    say!("  last drill    {}", time_or(job.last_drill, "never"))?;
    say!("  next run      {}", time_or(job.next_run, "not scheduled"))?;
    let stored = storage_used(job.used_bytes, job.quota_bytes);
    say!("  stored        {stored}")?;
    if job.is_nearly_full() {
        say!("  nearly full   `lookback usage` shows what would free room")?;
    }
    let mut kept = describe_rule(job.keep, job.max_snapshots);
    if job.keep.is_none() && job.takes_policies {
        kept += &format!(
            "; for years of history in little room: `lookback provider set {} --keep standard`",
            job.provider
        );
    }
    say!("  keeps         {kept}")?;
    let wanted = job.keep.unwrap_or(Keep::STANDARD);
    if job.takes_policies
        && let Some(advice) = count_advice(Some(wanted), job.max_snapshots_under_policy)
    {
        say!("                {advice}")?;
    }
    if let Some(alarm) = &job.alarm {
        say!("  alert         {}", alarm.message)?;
    }
    if job.skipped_files > 0 {
        let paths = text::count(job.skipped_files, "path");
        say!("  not saved     {paths}; `lookback backup` lists them")?;
    }
    if job.stale_since.is_some() {
        let when = time_or(job.stale_since, "never");
        say!("  stale since   {when}; some files keep their last readable versions")?;
    }
    if let Some(error) = &job.drill_error {
        say!("  drill failed  {error}")?;
    }
    if let Some(damage) = &job.damage {
        say!("  damage        {damage}; a new backup heals it")?;
    }
    if let Some(damage) = &job.store_damage {
        say!("  store         {damage}; run `lookback repair`")?;
    }
    if job.repaired_files > 0 {
        let files = text::count(job.repaired_files, "file");
        let when = time_or(job.last_repair, "never");
        say!("  repaired      {files} so far, last on {when}; the disk may be failing")?;
    }
    if let Some(id) = &job.lost_snapshot {
        say!("  lost          snapshot {id}, and perhaps earlier ones; ask why")?;
    }
    if let Some(error) = &job.last_error {
        say!("  last error    {error}")?;
    }
    Ok(())
}

/// A time with its distance from now, or `otherwise` if there is none.
fn time_or(time: Option<Timestamp>, otherwise: &str) -> String {
    let Some(time) = time else {
        return otherwise.into();
    };
    let seconds_ahead = time.as_second() - Timestamp::now().as_second();
    let span = text::duration(seconds_ahead.unsigned_abs());
    let shown = local_time(Some(time));
    if seconds_ahead > 0 {
        format!("{shown} (in {span})")
    } else {
        format!("{shown} ({span} ago)")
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
        // An agent that was killed leaves its address behind.
        let page = match PageAddress::find(&context.data_dir)? {
            Some(page) if running => page,
            _ => {
                let message =
                    "no agent is showing a page for this data dir; start one with `lookback agent`";
                return Err(Error::new(Code::NotFound, message).into());
            }
        };
        if !self.no_open {
            open_in_browser(context, &page.url);
        }
        context.print(&page, || say!("{}", page.url))
    }
}
