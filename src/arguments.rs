//! The global flags, and the parsing of values that several commands take.
//!
//! The parsers for clap's `value_parser` return an error's message without its code, because clap
//! adds its own context.

use std::{
    ffi::OsString,
    net::{SocketAddr, ToSocketAddrs},
    os::unix::ffi::OsStringExt,
    path::{Path, PathBuf},
    str::FromStr,
    time::Duration,
};

use clap::{Args, builder::FalseyValueParser};
use lookback_core::{Client, Code, Error, Target, text};

/// The flags that every command takes.
#[derive(Args)]
#[command(next_help_heading = "Global options")]
pub(crate) struct Global {
    /// Where the key and the settings are [default: ~/.local/share/lookback]
    #[arg(
        long,
        global = true,
        env = "LOOKBACK_DATA_DIR",
        value_name = "DIR",
        hide_env_values = true
    )]
    pub data_dir: Option<PathBuf>,
    /// Print results as JSON
    #[arg(long, global = true)]
    pub json: bool,
    /// Print no progress or notes
    #[arg(long, short, global = true)]
    pub quiet: bool,
    /// Neither announce on the LAN nor look there
    #[arg(
        long,
        global = true,
        env = "LOOKBACK_NO_LAN",
        hide_env_values = true,
        value_parser = FalseyValueParser::new()
    )]
    pub no_lan: bool,
}

/// Parses any of the core's types that have a text form.
pub(crate) fn parsed<T: FromStr<Err = Error>>(typed: &str) -> Result<T, String> {
    typed.parse().map_err(without_code)
}

/// Parses a number of bytes, such as `50GiB`.
pub(crate) fn size(typed: &str) -> Result<u64, String> {
    text::parse_size(typed).map_err(without_code)
}

/// Parses a number of bytes a second, such as `500KiB` or `500KiB/s`.
pub(crate) fn rate(typed: &str) -> Result<u64, String> {
    let bytes = size(typed.trim_end_matches("/s"))?;
    if bytes < 1024 {
        return Err("the least is 1KiB a second".into());
    }
    Ok(bytes)
}

/// Parses a span of time, such as `6h`.
pub(crate) fn duration(typed: &str) -> Result<Duration, String> {
    text::parse_duration(typed).map_err(without_code)
}

/// Parses a host and a port. A name with several addresses stands for the first.
pub(crate) fn address(typed: &str) -> Result<SocketAddr, String> {
    if let Ok(mut addresses) = typed.to_socket_addrs()
        && let Some(first) = addresses.next()
    {
        return Ok(first);
    }
    let advice = "write an address and a port, like 0.0.0.0:8750 (everyone) or 127.0.0.1:8750 \
                  (this machine)";
    Err(advice.into())
}

fn without_code(error: Error) -> String {
    error.message().to_owned()
}

/// Works out what a `TARGET` argument names, if one was given.
pub(crate) fn optional_target(
    client: &Client,
    typed: Option<&Path>,
) -> Result<Option<Target>, Error> {
    typed.map(|typed| client.target(typed)).transpose()
}

/// Works out what a `TARGET` argument names. Without one, there must be exactly one provider.
pub(crate) fn target_or_sole(client: &Client, typed: Option<&Path>) -> Result<Target, Error> {
    match typed {
        Some(typed) => client.target(typed),
        None => client.sole_target(),
    }
}

/// The provider that was typed, or else every one. It fails if there is none.
pub(crate) fn target_or_all(client: &Client, typed: Option<&Path>) -> Result<Vec<Target>, Error> {
    if let Some(typed) = typed {
        return Ok(vec![client.target(typed)?]);
    }
    let providers = client.providers()?;
    if providers.is_empty() {
        return Code::TargetMissing
            .fail("no provider is set up here; say where the backups are with --from");
    }
    let callsigns = providers
        .into_iter()
        .map(|provider| provider.provider_callsign);
    Ok(callsigns.map(Target::from).collect())
}

/// Turns typed paths into the raw bytes by which a snapshot names its entries.
pub(crate) fn path_bytes(paths: Vec<OsString>) -> Vec<Vec<u8>> {
    paths.into_iter().map(OsString::into_vec).collect()
}
