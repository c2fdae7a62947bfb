//! All of `lookback-agent`.

use std::fmt::{Debug, Display};
use std::net::SocketAddr;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use jiff::Timestamp;
use lookback_agent::{
    Agent, Condition, Health, JobHealth, PageAddress, ask_passkey, is_running, run_station,
};
use lookback_core::{
    Callsign, Client, Error, Host, Npub, Result, SnapshotId, SourceTag, Station, Target, Unlock,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::checks::{exactly, implements};

implements!(Agent: Send, Sync, Unpin);

fn agent_methods() {
    let _: fn(&Agent, SourceTag) = Agent::back_up_soon;
    let _: fn(&Agent, Option<u64>) -> Result<()> = Agent::claim_schedule;
    let _: fn(&Arc<Agent>, Station) -> Result<()> = Agent::join_station;
    let _: fn(&Arc<Agent>, PathBuf, Option<Target>) -> Result<()> = Agent::keep_mounted;
    let _: fn(&Arc<Agent>, SocketAddr, bool) -> Result<SocketAddr> = Agent::listen;
    let _: fn(Client, Host) -> Arc<Agent> = Agent::new;
    let _: fn(&Arc<Agent>, SocketAddr) -> Result<PageAddress> = Agent::open_page;
    let _: fn(&Agent) = Agent::stop;
    let _: fn(&Arc<Agent>) = Agent::supervise;
}

implements!(Condition: Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Display, Serialize);
implements!(Condition: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn condition_variants(value: Condition) -> Condition {
    match value {
        Condition::Ok => Condition::Ok,
        Condition::Paused => Condition::Paused,
        Condition::Waiting => Condition::Waiting,
        Condition::Retrying => Condition::Retrying,
        Condition::Full => Condition::Full,
        Condition::Overdue => Condition::Overdue,
        Condition::Damaged => Condition::Damaged,
        other => other,
    }
}

fn condition_methods() {
    let _: fn(Condition) -> bool = Condition::needs_attention;
}

implements!(Health: Clone, Debug, Serialize);
implements!(Health: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn health_fields(value: Health) {
    exactly::<bool>(value.healthy);
    exactly::<bool>(value.agent_running);
    exactly::<bool>(value.key_saved);
    exactly::<Vec<JobHealth>>(value.jobs);
    exactly::<Vec<Callsign>>(value.invites);
    exactly::<Vec<(Callsign, usize)>>(value.damaged_clients);
}

fn health_methods() {
    let _: fn(&Client, &Arc<Host>) -> Result<Health> = Health::of;
    let _: fn(&Health) -> String = Health::to_prometheus;
}

implements!(JobHealth: Clone, Debug, Serialize);
implements!(JobHealth: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn job_health_fields(value: JobHealth) {
    exactly::<String>(value.folder);
    exactly::<Callsign>(value.provider);
    exactly::<String>(value.place);
    exactly::<bool>(value.in_data_dir);
    exactly::<Condition>(value.condition);
    exactly::<bool>(value.running);
    exactly::<u64>(value.interval_seconds);
    exactly::<Option<Timestamp>>(value.last_success);
    exactly::<Option<SnapshotId>>(value.last_snapshot);
    exactly::<Option<Timestamp>>(value.last_drill);
    exactly::<Option<Timestamp>>(value.next_run);
    exactly::<Option<Error>>(value.last_error);
    exactly::<u32>(value.failures);
    exactly::<u64>(value.skipped_files);
    exactly::<u32>(value.runs_with_unreadable);
    exactly::<Option<String>>(value.damage);
    exactly::<Option<SnapshotId>>(value.lost_snapshot);
    exactly::<u64>(value.used_bytes);
    exactly::<Option<u64>>(value.quota_bytes);
}

implements!(PageAddress: Clone, DeserializeOwned, Serialize);
implements!(PageAddress: Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);

fn page_address_fields(value: PageAddress) {
    exactly::<String>(value.url);
}

fn page_address_methods() {
    let _: fn(&Path) -> Result<Option<PageAddress>> = PageAddress::find;
}

fn functions() {
    let _: fn(&Path) -> Result<bool> = is_running;
    let _: fn(SocketAddr) -> Result<SocketAddr> = run_station;
}

fn ask_passkey_function<F: FnOnce(&str)>() {
    let _: fn(Npub, Vec<String>, F) -> Result<Unlock> = ask_passkey;
}
