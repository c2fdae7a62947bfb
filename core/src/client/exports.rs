//! Opens exports as archives, and sends backup@1 documents to providers.

use std::{io::Read, path::Path, sync::Arc};

use crate::base::error::{Code, IoContext, Result};
use crate::base::monitor::Monitor;
use crate::client::Client;
use crate::client::connect::{Peer, Target};
use crate::engine::archive::Archive;
use crate::engine::backup1;
use crate::engine::backup1::read::Chain;
use crate::engine::export::sealed;
use crate::format::backup1::document::Document;
use crate::format::backup1::keys::Recipient;
use crate::format::snapshot::{Node, Snapshot};
use crate::net::http::link::{Link, LinkOptions};

impl Client {
    pub(super) fn open_export(&self, target: &Target, monitor: &Monitor) -> Result<Archive> {
        let documents =
            |chain: Chain| backup1::read::open(&chain, &self.identity, &self.foreign, monitor);
        let opened = match target {
            Target::Document(url, id) => {
                return documents(Chain::Provider(
                    &Link::direct(url, LinkOptions::patient(monitor))?,
                    id,
                    &self.clock,
                ));
            }
            Target::File(path) => {
                let mut start = Vec::new();
                std::fs::File::open(path)
                    .and_then(|file| file.take(64).read_to_end(&mut start))
                    .at("read", path)?;
                match start
                    .strip_prefix(b"\xef\xbb\xbf")
                    .unwrap_or(&start)
                    .trim_ascii_start()
                {
                    _ if start.starts_with(sealed::MAGIC) => {
                        sealed::open(&self.identity, path, monitor)
                    }
                    [b'{', ..] => documents(Chain::File(path)),
                    _ => Code::InvalidInput
                        .fail("it is neither a sealed export nor a backup@1 document"),
                }
            }
            _ => Code::InvalidInput.fail("it is not an export"),
        };
        opened.map_err(|error| error.about(target))
    }

    /// A backup@1 document of `tops`; with `base`, of what differs from that. It is sealed to us unless a
    /// `recipient` is named. What the format cannot hold is reported to the monitor.
    pub fn make_document(
        &self,
        snapshot: &Arc<Snapshot>,
        tops: &[Node],
        base: Option<&Path>,
        recipient: Option<Recipient>,
        monitor: &Monitor,
    ) -> Result<Document> {
        let recipient = recipient.unwrap_or_else(|| Recipient::own(&self.identity));
        backup1::write::write(
            (&self.identity, &self.clock),
            (snapshot, tops),
            base.map(crate::model::local::mounts::resolve).as_deref(),
            &recipient,
            monitor,
        )
    }

    pub fn push_document(&self, target: &Target, document: &Document) -> Result<()> {
        match self.reach(
            target,
            self.find_provider(target)?.as_ref(),
            &LinkOptions::default(),
        )? {
            (Peer::Http(provider), _) => provider.push(document),
            (Peer::Folder(_), _) => Code::InvalidInput
                .fail("a document is pushed to a friend; for a disk, use --output"),
        }
    }

    pub fn delete_document(&self, target: &Target, id: &str) -> Result<()> {
        self.connect(target, &LinkOptions::default())?
            .provider
            .delete_document(id)
    }
}
