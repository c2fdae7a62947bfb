//! Hands arbitrary bytes to the parsers, for `cargo fuzz`. Where a parser lies behind a seal or a signature, the bytes
//! are sealed or signed first, as by a writer that has the key and a bug.

use std::{
    ops::Range,
    path::Path,
    sync::{Arc, LazyLock},
};

use bytes::Bytes;

use crate::base::clock::Clock;
use crate::base::error::Result;
use crate::base::json_file;
use crate::base::monitor::Monitor;
use crate::base::names::SnapshotId;
use crate::base::text;
use crate::client::Client;
use crate::client::connect::Target;
use crate::client::settings::ClientSettings;
use crate::engine::archive::Archive;
use crate::format::backup1::document::Document;
use crate::format::backup1::keys::Recipient;
use crate::format::packed::manifest::{Manifest, Root};
use crate::format::packed::pack::PackWriter;
use crate::format::packed::page::{self, Page};
use crate::format::snapshot::file::Access;
use crate::host::relationship::{ClientRef, Relationship};
use crate::keys::identity::Identity;
use crate::model::about::About;
use crate::model::layout::Layout;
use crate::model::pointer::Pointer;
use crate::model::protocol::Message;
use crate::model::protocol::request::{Caller, RequestLine};
use crate::model::provider::{Listed, Manifests, Object, Origin};

static OWNER: LazyLock<Identity> =
    LazyLock::new(|| Identity::parse(&"07".repeat(32)).expect("it is a key"));

/// A provider with one manifest, and one object under every name.
struct OneSnapshot(Vec<u8>, Bytes);

impl Origin for OneSnapshot {
    fn list(&self, _: Manifests) -> Result<Vec<Listed>> {
        Ok(Vec::new())
    }

    fn manifest(&self, _: SnapshotId) -> Result<Bytes> {
        Ok(self.0.clone().into())
    }

    fn read(&self, _: &Object, range: Range<u64>) -> Result<Bytes> {
        let clamp = |offset: u64| offset.min(self.1.len() as u64) as usize;
        Ok(self.1.slice(clamp(range.start)..clamp(range.end)))
    }
}

fn about() -> About {
    About::bare(
        "2026-01-01".parse().expect("it is an id"),
        Default::default(),
    )
}

/// Does what a mount would. No path may lead out of the snapshot.
fn browse(archive: &Archive, listed: &Listed) -> Result<()> {
    let snapshot = archive.open(listed)?;
    for node in snapshot.entries_from(0).take(16).flatten() {
        assert!(node.path().is_empty() || crate::model::entry::is_valid_path(&node.path()));
        let _ = (
            node.summary(),
            node.mtime.to_system(),
            snapshot.lookup(&node.path()),
        );
        let _ = snapshot
            .list(&node.path(), 0)
            .map(|nodes| nodes.take(16).count());
        if node.is_file() && node.size < 1 << 20 {
            let file = snapshot.open(node, Access::Whole);
            let _ = (file.seek(0, true), file.read_all(|_| Ok(())));
        }
    }
    Ok(())
}

fn browse_one(origin: OneSnapshot, format: Layout) -> Result<()> {
    browse(
        &Archive::new(
            Arc::new(origin),
            OWNER.clone(),
            Monitor::default(),
            Default::default(),
        ),
        &Listed::of(&about(), format),
    )
}

/// A format 2 page. One that decodes must encode to the same, and be safe to browse.
pub fn index_page(bytes: &[u8]) -> Result<()> {
    let decoded = Page::decode(bytes)?;
    if let Page::Leaf(entries) = &decoded {
        assert!(
            matches!(Page::decode(&page::encode_leaf(entries)), Ok(Page::Leaf(again)) if again == *entries)
        );
    }
    let mut writer = PackWriter::new(&OWNER.keyring, Vec::new());
    writer.add(bytes)?;
    let pack = writer.seal()?;
    let pointer = Pointer {
        frame: pack.frames[0].clone(),
        start: 0,
        len: bytes.len() as u32,
        id: OWNER.keyring.identify(bytes),
    };
    let manifest = Manifest::new(
        about(),
        &Root {
            pointer,
            entries: decoded.covers(),
        },
    );
    browse_one(
        OneSnapshot(
            manifest.seal(&Manifest::cipher(&OWNER.keyring))?,
            pack.bytes,
        ),
        Layout::Packed,
    )
}

/// The JSON of a manifest of either format.
pub fn manifest(bytes: &[u8]) -> Result<()> {
    let packed = Manifest::cipher(&OWNER.keyring).seal_message(b"LBM22026-01-01", bytes)?;
    let flat = OWNER
        .keyring
        .hashed_cipher("geogram-backup-manifest")
        .seal_message(&[], bytes)?;
    let packed = browse_one(
        OneSnapshot([b"LBM2", &packed[..]].concat(), Bytes::new()),
        Layout::Packed,
    );
    browse_one(
        OneSnapshot(flat, Bytes::from_static(&[2; 100])),
        Layout::Geogram,
    )
    .or(packed)
}

/// A sealed export or backup@1 document as it is, and the tar inside a document that is signed and sealed.
pub fn export(bytes: &[u8]) -> Result<()> {
    let folder = tempfile::tempdir().expect("there is a folder for temporary files");
    let (client, path) = (
        Client::new(
            folder.path(),
            folder.path(),
            OWNER.clone(),
            Clock::default(),
        ),
        folder.path().join("export"),
    );
    let open = |content: &[u8]| {
        std::fs::write(&path, content).expect("it can be written to");
        let archive = client.archive(
            Some(&Target::File(path.clone())),
            crate::client::connect::Reading::Check,
            &Monitor::default(),
        )?;
        browse(&archive, &archive.select("latest", None)?)
    };
    open(bytes).or(open(
        &crate::engine::backup1::write::around_tar(&OWNER, bytes)?.to_bytes(),
    ))
}

/// All that comes as text: from the network, from settings, or typed.
pub fn texts(bytes: &[u8]) -> Result<()> {
    assert_eq!(text::unescape(&text::escape(bytes)), bytes);
    let _ = (
        Document::parse(bytes),
        json_file::parse::<ClientSettings>(bytes, Path::new("")),
        json_file::parse::<Relationship>(bytes, Path::new("")),
    );
    let typed = text::decode(bytes, Path::new(""))?;
    let _ = (
        text::unescape(&typed),
        text::parse_size(&typed),
        text::parse_duration(&typed),
        Identity::parse(&typed),
        crate::base::clock::parse_time(&typed),
    );
    let _ = (
        typed.parse::<ClientRef>(),
        typed.parse::<SnapshotId>(),
        typed.parse::<Recipient>(),
        typed.parse::<crate::net::tunnel::socket::Station>(),
    );
    let _ = (
        crate::engine::forget::within(b"/a/b", bytes),
        crate::model::local::compile_excludes(std::slice::from_ref(&typed)),
    );
    let request = RequestLine {
        method: "GET",
        host: "host",
        path_and_query: "/",
    };
    let _ = Caller::check(Some(&typed), &request, OWNER.npub(), &Clock::default());
    Message::parse(bytes)?
        .checked_event("invite", &Clock::default())
        .map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::entry::{Entry, Kind};

    /// A harness that rejected everything would find nothing.
    #[test]
    fn sound_input_gets_through_each_harness() {
        index_page(&page::encode_leaf(&[Entry::new(
            Arc::default(),
            Vec::new(),
            Kind::Folder,
        )]))
        .unwrap();
        manifest(br#"{"version":"1.0","files":[]}"#).unwrap();
        let (mut tar, entry) = (
            Vec::new(),
            Entry::new(Arc::default(), Vec::new(), Kind::File),
        );
        crate::engine::export::tar::write_header(&mut tar, &entry, b"a", None).unwrap();
        export(&tar).unwrap();
        let invite = crate::model::event::Signed::action(
            &OWNER,
            &Clock::default(),
            "invite",
            None,
            &[],
            &"",
        )
        .unwrap();
        texts(&json_file::to_bytes(&Message::new(
            "backup_invite",
            Some(invite),
        )))
        .unwrap();
    }
}
