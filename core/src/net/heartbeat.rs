//! Tells a monitoring service that a backup has worked. Such a service raises its own alarm when the
//! calls stop, which is the only way to hear of a machine that is dead.

use std::time::Duration;

use reqwest::Url;

use crate::base::error::{Code, Error, Result};
use crate::base::runtime::runtime;

const TIMEOUT: Duration = Duration::from_secs(10);

/// Fails unless `url` is an http or https address.
pub fn check_heartbeat_url(url: &str) -> Result<()> {
    parse(url)?;
    Ok(())
}

fn parse(url: &str) -> Result<Url> {
    match Url::parse(url) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(url),
        _ => Code::InvalidInput.fail("a heartbeat's address starts with http:// or https://"),
    }
}

/// Makes one GET request. An error names only the host, since the rest of such an address is a secret.
pub(crate) fn send(url: &str) -> Result<()> {
    let url = parse(url)?;
    let host = url.host_str().unwrap_or_default().to_owned();
    runtime().block_on(get(url)).map_err(|error| {
        let cause = error.without_url();
        Error::new(Code::Io, format!("the heartbeat to {host} failed: {cause}"))
    })
}

async fn get(url: Url) -> reqwest::Result<()> {
    let client = reqwest::Client::builder().timeout(TIMEOUT).build()?;
    client.get(url).send().await?.error_for_status()?;
    Ok(())
}
