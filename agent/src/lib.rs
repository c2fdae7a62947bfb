//! What runs in the background: the scheduler, the provider's routes, the owner's API and the page.

mod agent;
mod alerts;
mod backup_run;
mod drill_run;
mod health;
mod limits;
mod lock;
mod metrics;
mod mount_table;
mod page;
mod page_address;
#[cfg(test)]
mod page_types;
mod parts;
mod passkey;
mod priority;
mod refusal;
mod replies;
mod report;
mod restore_run;
mod routes;
mod schedule;
mod server;
mod state;
mod station;
mod supervisor;
mod threads;
mod trouble;
mod wake;
mod watch;

pub use crate::agent::Agent;
pub use crate::alerts::notifier::{alert_of_failed_start, send_test_alert};
pub use crate::health::Health;
pub use crate::health::condition::Condition;
pub use crate::health::job::JobHealth;
pub use crate::lock::is_running;
pub use crate::page_address::PageAddress;
pub use crate::passkey::ask_passkey;
pub use crate::station::run_station;
pub use crate::trouble::{Cause, Trouble};
