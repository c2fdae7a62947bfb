//! Turns errors of the operating system into [`Error`]s that name the action and the path.

use std::{io, path::Path};

use crate::base::error::{Code, Error, IoContext, Result};
use crate::base::text;

impl<T, E: Into<io::Error>> IoContext<T> for Result<T, E> {
    fn at(self, action: &str, path: impl AsRef<Path>) -> Result<T> {
        self.map_err(|error| explain(error.into(), action, path.as_ref()))
    }
}

fn explain(error: io::Error, action: &str, path: &Path) -> Error {
    // One of our own errors that passed through a `Read` or a `Write` keeps its code and message.
    if let Some(inner) = error.get_ref()
        && let Some(ours) = inner.downcast_ref::<Error>()
    {
        return ours.clone();
    }
    let message = format!("cannot {action} {}: {error}", text::escape_path(path));
    match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Error::new(
            Code::DiskFull,
            format!("{message}; free some space on that disk"),
        ),
        _ => Error::new(Code::Io, message),
    }
}
