//! Tells the user of what needs them: `alert` says of what, `delivery` when, and `notifier` how.

pub(crate) mod alert;
pub(crate) mod delivery;
pub(crate) mod notifier;
