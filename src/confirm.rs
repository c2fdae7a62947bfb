//! Asks before a step that cannot be undone.

use std::io::{self, IsTerminal, Write};

use lookback_core::Code;

/// Asks `question`, and fails unless a yes is typed at the terminal. Under `--yes` it is not
/// called.
pub(crate) fn confirm(question: &str) -> anyhow::Result<()> {
    if !io::stdin().is_terminal() {
        Code::Cancelled.fail(format!(
            "{question} Nothing was changed: there is no terminal to ask at, so add --yes"
        ))?;
    }
    write!(io::stderr(), "{question} [y/N] ")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    let answer = answer.trim().to_lowercase();
    if answer != "y" && answer != "yes" {
        Code::Cancelled.fail("nothing was changed")?;
    }
    Ok(())
}
