//! The commands, in one file for each group. A doc comment on a type or field that clap derives
//! from is the text of `--help`.

pub(crate) mod agent;
pub(crate) mod backup;
pub(crate) mod browse;
pub(crate) mod client;
pub(crate) mod client_settings;
pub(crate) mod diff;
pub(crate) mod doctor;
pub(crate) mod export;
pub(crate) mod folder;
pub(crate) mod forget;
pub(crate) mod history;
pub(crate) mod identity;
pub(crate) mod keep;
pub(crate) mod key;
pub(crate) mod key_relays;
pub(crate) mod manual;
pub(crate) mod mount;
pub(crate) mod provider;
pub(crate) mod reach;
pub(crate) mod recover;
pub(crate) mod repair;
pub(crate) mod restore;
pub(crate) mod serve;
pub(crate) mod service;
pub(crate) mod snapshots;
pub(crate) mod status;
pub(crate) mod usage;
