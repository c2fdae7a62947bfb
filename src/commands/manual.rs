//! `completions` and `man`. Each is given `cli`, the description of the whole command line.

use std::{
    fs,
    io::{self, Write},
    path::PathBuf,
};

use clap::{Args, Command};
use lookback_core::IoContext;

use crate::exit::{Exit, Outcome};

/// Print a shell's completion script
#[derive(Args)]
#[command(after_help = "Example:
  lookback completions bash > ~/.local/share/bash-completion/completions/lookback")]
pub(crate) struct Completions {
    shell: clap_complete::Shell,
}

impl Completions {
    pub(crate) fn run(self, mut cli: Command) -> Outcome {
        // It is written in two steps, since the generator panics on a closed pipe.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut cli, "lookback", &mut script);
        io::stdout().write_all(&script)?;
        Ok(Exit::Done)
    }
}

/// Print the man page
#[derive(Args)]
#[command(after_help = "Example:\n  lookback man | man -l -")]
pub(crate) struct Man {
    /// Write a page for every command into this folder
    #[arg(long, value_name = "DIR")]
    into: Option<PathBuf>,
}

impl Man {
    pub(crate) fn run(self, cli: Command) -> Outcome {
        match &self.into {
            Some(folder) => {
                fs::create_dir_all(folder).at("write to", folder)?;
                clap_mangen::generate_to(cli, folder).at("write to", folder)?;
            }
            None => clap_mangen::Man::new(cli).render(&mut io::stdout())?,
        }
        Ok(Exit::Done)
    }
}
