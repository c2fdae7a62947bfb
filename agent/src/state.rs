//! What an agent keeps in memory. Each piece guards itself with a lock, and knows nothing of the
//! agent that holds it.

pub(crate) mod archives;
pub(crate) mod discoveries;
pub(crate) mod pace;
pub(crate) mod runs;
pub(crate) mod supervision;
pub(crate) mod tickets;
