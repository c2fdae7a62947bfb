//! Errors, text, time, names, durable files and threads. Every other module builds on these, and
//! nothing here knows what a backup is.

pub(crate) mod byte_lru;
pub(crate) mod checked_json;
pub(crate) mod clock;
pub mod durable;
pub(crate) mod error;
mod io_context;
pub mod json_file;
pub(crate) mod monitor;
pub(crate) mod names;
pub(crate) mod parallel;
pub(crate) mod places;
pub(crate) mod runtime;
pub(crate) mod shell;
pub mod text;
pub mod waiting;
