//! Opens one of lookback's own pages in the user's browser.

use std::{
    env,
    io::{self, IsTerminal},
    process::{Command, Stdio},
};

use lookback_core::durable;

use crate::context::Context;

/// Opens `url` if a person is at a desktop. A failure is ignored, since callers also print it.
///
/// The browser is given a private file that redirects to `url`, because a command line, and the
/// token in it, can be read by other users.
pub(crate) fn open_in_browser(context: &Context, url: &str) {
    let has_desktop = ["DISPLAY", "WAYLAND_DISPLAY"]
        .iter()
        .any(|name| env::var_os(name).is_some());
    if !has_desktop || !io::stdout().is_terminal() {
        return;
    }
    let path = context.data_dir.join("open-page.html");
    let page = format!(
        "<!doctype html><meta http-equiv=refresh content=\"0;url={url}\">\
         <a href=\"{url}\">Open lookback</a>"
    );
    if durable::write(&path, page.as_bytes()).is_err() {
        return;
    }
    let _ = Command::new("xdg-open")
        .arg(path)
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn();
}
