//! Tells the user what a provider has mended by itself.

use std::io;

use lookback_core::text;

use crate::output::say;

/// How many files are named, of those that were mended.
const MAX_NAMED: usize = 10;

/// Prints nothing if both are empty.
pub(crate) fn print_repairs(repaired: &[String], repairable: &[String]) -> io::Result<()> {
    print_files(repaired, "repaired")?;
    print_files(
        repairable,
        "damaged, read from parity or a spare copy, and not written back",
    )?;
    if !repaired.is_empty() || !repairable.is_empty() {
        say!("A disk that needs repairs may be failing. Back up to another one too.")?;
    }
    Ok(())
}

fn print_files(files: &[String], what: &str) -> io::Result<()> {
    if files.is_empty() {
        return Ok(());
    }
    say!("{} {what}:", text::count(files.len() as u64, "stored file"))?;
    for file in files.iter().take(MAX_NAMED) {
        say!("  {file}")?;
    }
    if files.len() > MAX_NAMED {
        say!("  and {} more", files.len() - MAX_NAMED)?;
    }
    Ok(())
}
