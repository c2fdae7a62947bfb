//! What runs in the background: the scheduler, the provider's routes, the owner's API and the page.

mod agent;
mod alerts;
mod backup_run;
mod health;
mod limits;
mod lock;
mod metrics;
mod page;
mod page_address;
#[cfg(test)]
mod page_types;
mod passkey;
mod priority;
mod refusal;
mod replies;
mod restore_run;
mod routes;
mod schedule;
mod server;
mod state;
mod station;
mod supervisor;
mod watch;

pub use crate::agent::Agent;
pub use crate::health::{Condition, Health, JobHealth};
pub use crate::lock::is_running;
pub use crate::page_address::PageAddress;
pub use crate::passkey::ask_passkey;
pub use crate::station::run_station;
