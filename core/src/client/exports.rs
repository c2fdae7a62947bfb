//! Opens exports as archives, and makes backup@1 documents and sends them to providers.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use crate::base::error::{Code, IoContext, Result};
use crate::base::monitor::Monitor;
use crate::base::text;
use crate::client::connector::{Connector, Peer};
use crate::client::data_dir::DataDir;
use crate::client::provider_list::ProviderList;
use crate::client::target::Target;
use crate::engine::archive::Archive;
use crate::engine::backup1::read::{self, Chain};
use crate::engine::backup1::write;
use crate::engine::export::sealed;
use crate::format::backup1::document::Document;
use crate::format::backup1::keys::{Foreign, Recipient};
use crate::format::snapshot::{Node, Snapshot};
use crate::model::local::mounts::resolve;
use crate::net::http::link::{Link, LinkOptions};

/// How much of a file is read to tell which kind of export it is.
const START_BYTES: u64 = 64;
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// Opens a sealed export or a backup@1 document, whichever the file's first bytes say that it is.
pub(super) fn open_file(
    dir: &DataDir,
    foreign: &Foreign,
    path: &Path,
    monitor: &Monitor,
) -> Result<Archive> {
    let start = read_start(path)?;
    let opened = if start.starts_with(sealed::MAGIC) {
        sealed::open(&dir.identity, path, monitor)
    } else if starts_json_object(&start) {
        read::open(&Chain::File(path), &dir.identity, foreign, monitor)
    } else {
        Code::InvalidInput.fail("it is neither a sealed export nor a backup@1 document")
    };
    opened.map_err(|error| error.about(text::escape_path(path)))
}

fn read_start(path: &Path) -> Result<Vec<u8>> {
    let file = File::open(path).at("read", path)?;
    let mut start = Vec::new();
    let mut limited = file.take(START_BYTES);
    limited.read_to_end(&mut start).at("read", path)?;
    Ok(start)
}

fn starts_json_object(start: &[u8]) -> bool {
    let text = start.strip_prefix(BYTE_ORDER_MARK).unwrap_or(start);
    text.trim_ascii_start().starts_with(b"{")
}

/// Opens the backup@1 document that the provider at `url` keeps under `id`.
pub(super) fn open_document(
    dir: &DataDir,
    foreign: &Foreign,
    url: &str,
    id: &str,
    monitor: &Monitor,
) -> Result<Archive> {
    let link = Link::direct(url, LinkOptions::patient(monitor))?;
    let chain = Chain::Provider {
        link: &link,
        id,
        clock: &dir.clock,
    };
    read::open(&chain, &dir.identity, foreign, monitor)
}

/// A backup@1 document of `tops`, sealed to `recipient` or else to us.
pub(super) fn make_document(
    dir: &DataDir,
    snapshot: &Arc<Snapshot>,
    tops: &[Node],
    base: Option<&Path>,
    recipient: Option<Recipient>,
    monitor: &Monitor,
) -> Result<Document> {
    let recipient = recipient.unwrap_or_else(|| Recipient::own(&dir.identity));
    let base = base.map(resolve);
    write::write(
        &dir.identity,
        &dir.clock,
        snapshot,
        tops,
        base.as_deref(),
        &recipient,
        monitor,
    )
}

pub(super) fn push_document(
    connector: &Connector,
    target: &Target,
    document: &Document,
) -> Result<()> {
    let config = ProviderList::new(&connector.dir).find(target)?;
    let reached = connector.reach(target, config.as_ref(), &LinkOptions::default())?;
    match reached.peer {
        Peer::Http(provider) => provider.push(document),
        Peer::Folder { .. } => {
            Code::InvalidInput.fail("a document is pushed to a friend; for a disk, use --output")
        }
    }
}

pub(super) fn delete_document(connector: &Connector, target: &Target, id: &str) -> Result<()> {
    let connection = connector.connect(target, &LinkOptions::default())?;
    connection.provider.delete_document(id)
}
