//! The files of the page, which are built into the program.

use axum::http::header;
use axum::response::{IntoResponse, Response};

/// One file, and the path that it is served at.
#[derive(Clone, Copy)]
pub(crate) struct Asset {
    pub path: &'static str,
    content_type: &'static str,
    text: &'static str,
}

impl IntoResponse for Asset {
    fn into_response(self) -> Response {
        ([(header::CONTENT_TYPE, self.content_type)], self.text).into_response()
    }
}

/// A file that is served under its own name.
macro_rules! asset {
    ($file:literal, $content_type:literal) => {
        Asset {
            path: concat!("/", $file),
            content_type: $content_type,
            text: include_str!(concat!("../../page/", $file)),
        }
    };
}

/// The front page of a running agent.
pub(crate) const INDEX: Asset = Asset {
    path: "/",
    ..asset!("index.html", "text/html; charset=utf-8")
};

/// The page that asks a passkey for its secret. It is served in place of [`INDEX`].
pub(crate) const PASSKEY_INDEX: Asset = Asset {
    path: "/",
    ..asset!("passkey.html", "text/html; charset=utf-8")
};

/// The files that are served beside either front page.
pub(crate) const SHARED: &[Asset] = &[
    asset!("style.css", "text/css"),
    asset!("icon.svg", "image/svg+xml"),
    asset!("main.js", "text/javascript"),
    asset!("api.js", "text/javascript"),
    asset!("dom.js", "text/javascript"),
    asset!("format.js", "text/javascript"),
    asset!("overview.js", "text/javascript"),
    asset!("charts.js", "text/javascript"),
    asset!("browse.js", "text/javascript"),
    asset!("restore.js", "text/javascript"),
    asset!("providers.js", "text/javascript"),
    asset!("friends.js", "text/javascript"),
    asset!("passkey.js", "text/javascript"),
];
