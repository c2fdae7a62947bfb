//! Hands arbitrary bytes to the parsers, for `cargo fuzz`.
//!
//! Where a parser lies behind a seal or a signature, the bytes are sealed or signed first, as by a
//! writer that has the key and a bug. An error is a fine outcome; the fuzzer looks for panics.

use std::{
    ops::Range,
    path::Path,
    sync::{Arc, LazyLock},
};

use bytes::Bytes;

use crate::base::clock::{Clock, parse_time};
use crate::base::error::Result;
use crate::base::json_file;
use crate::base::monitor::Monitor;
use crate::base::names::SnapshotId;
use crate::base::text;
use crate::client::Client;
use crate::client::settings::ClientSettings;
use crate::client::target::{Reading, Target};
use crate::engine::archive::Archive;
use crate::engine::backup1::write::around_tar;
use crate::engine::forget::path_in_snapshot;
use crate::format::backup1::document::Document;
use crate::format::backup1::keys::Recipient;
use crate::format::packed::manifest::{Manifest, Root};
use crate::format::packed::pack::PackWriter;
use crate::format::packed::page::{self, Page};
use crate::format::snapshot::file::Access;
use crate::host::relationship::{ClientRef, Relationship};
use crate::keys::identity::Identity;
use crate::model::about::About;
use crate::model::entry::is_valid_path;
use crate::model::layout::Layout;
use crate::model::local::compile_excludes;
use crate::model::pointer::Pointer;
use crate::model::protocol::Message;
use crate::model::protocol::request::{Caller, RequestLine};
use crate::model::provider::{Listed, Manifests, Object, Origin};
use crate::net::tunnel::socket::Station;

static OWNER: LazyLock<Identity> =
    LazyLock::new(|| Identity::parse(&"07".repeat(32)).expect("it is a key"));

/// A provider with one manifest, and one object under every name.
struct OneSnapshot {
    manifest: Vec<u8>,
    object: Bytes,
}

impl Origin for OneSnapshot {
    fn list(&self, _: Manifests) -> Result<Vec<Listed>> {
        Ok(Vec::new())
    }

    fn manifest(&self, _: SnapshotId) -> Result<Bytes> {
        Ok(self.manifest.clone().into())
    }

    fn read(&self, _: &Object, range: Range<u64>) -> Result<Bytes> {
        let clamp = |offset: u64| offset.min(self.object.len() as u64) as usize;
        Ok(self.object.slice(clamp(range.start)..clamp(range.end)))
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
        let path = node.path();
        assert!(path.is_empty() || is_valid_path(&path));
        let _ = node.summary();
        let _ = node.mtime.to_system();
        let _ = snapshot.lookup(&path);
        if let Ok(children) = snapshot.list(&path, 0) {
            let _ = children.take(16).count();
        }
        if node.is_file() && node.size < 1 << 20 {
            let file = snapshot.open(node, Access::Whole);
            let _ = file.seek(0, true);
            let _ = file.read_all(|_| Ok(()));
        }
    }
    Ok(())
}

fn browse_one(origin: OneSnapshot, layout: Layout) -> Result<()> {
    let archive = Archive::of_export(Arc::new(origin), OWNER.clone(), Monitor::default());
    browse(&archive, &Listed::of(&about(), layout))
}

/// Takes `bytes` as a format 2 page. One that decodes must encode to the same, and be safe to
/// browse.
pub fn index_page(bytes: &[u8]) -> Result<()> {
    let decoded = Page::decode(bytes)?;
    if let Page::Leaf(entries) = &decoded {
        let round_trip = Page::decode(&page::encode_leaf(entries));
        assert!(matches!(round_trip, Ok(Page::Leaf(again)) if again == *entries));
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
    let root = Root {
        listing: None,
        pointer,
        entries: decoded.covers(),
    };
    let cipher = Manifest::cipher(&OWNER.keyring);
    let origin = OneSnapshot {
        manifest: Manifest::new(about(), &root).seal(&cipher)?,
        object: pack.bytes,
    };
    browse_one(origin, Layout::Packed)
}

/// Takes `bytes` as the JSON of a manifest, in each format. It succeeds if either accepts them.
pub fn manifest(bytes: &[u8]) -> Result<()> {
    let packed_cipher = Manifest::cipher(&OWNER.keyring);
    let sealed = packed_cipher.seal_message(b"LBM22026-01-01", bytes)?;
    let packed = OneSnapshot {
        manifest: [b"LBM2", &sealed[..]].concat(),
        object: Bytes::new(),
    };
    let geogram_cipher = OWNER.keyring.hashed_cipher("geogram-backup-manifest");
    let geogram = OneSnapshot {
        manifest: geogram_cipher.seal_message(&[], bytes)?,
        object: Bytes::from_static(&[2; 100]),
    };
    let as_packed = browse_one(packed, Layout::Packed);
    let as_geogram = browse_one(geogram, Layout::Geogram);
    as_geogram.or(as_packed)
}

/// Takes `bytes` as a sealed export or backup@1 document, and then as the tar inside a document
/// that is properly signed and sealed. It succeeds if either can be browsed.
pub fn export(bytes: &[u8]) -> Result<()> {
    let folder = tempfile::tempdir().expect("there is a folder for temporary files");
    let client = Client::new(
        folder.path(),
        folder.path(),
        OWNER.clone(),
        Clock::default(),
    );
    let path = folder.path().join("export");
    let as_export = browse_export(&client, &path, bytes);
    let document = around_tar(&OWNER, bytes)?;
    let as_tar = browse_export(&client, &path, &document.to_bytes());
    as_export.or(as_tar)
}

/// Writes `content` to `path`, and browses that file as an export.
fn browse_export(client: &Client, path: &Path, content: &[u8]) -> Result<()> {
    std::fs::write(path, content).expect("it can be written to");
    let target = Target::File(path.to_path_buf());
    let archive = client.archive(Some(&target), Reading::Check, &Monitor::default())?;
    browse(&archive, &archive.select("latest", None)?)
}

/// Gives `bytes` to every parser of text, whether that comes from the network, from settings, or
/// is typed. It succeeds if they are a signed invitation.
pub fn texts(bytes: &[u8]) -> Result<()> {
    assert_eq!(text::unescape(&text::escape(bytes)), bytes);
    let _ = Document::parse(bytes);
    let _ = json_file::parse::<ClientSettings>(bytes, Path::new(""));
    let _ = json_file::parse::<Relationship>(bytes, Path::new(""));

    let typed = text::decode(bytes, Path::new(""))?;
    let _ = text::unescape(&typed);
    let _ = text::parse_size(&typed);
    let _ = text::parse_duration(&typed);
    let _ = Identity::parse(&typed);
    let _ = parse_time(&typed);
    let _ = typed.parse::<ClientRef>();
    let _ = typed.parse::<SnapshotId>();
    let _ = typed.parse::<Recipient>();
    let _ = typed.parse::<Station>();
    let _ = path_in_snapshot(b"/a/b", bytes);
    let _ = compile_excludes(std::slice::from_ref(&typed));

    let request = RequestLine {
        method: "GET",
        host: "host",
        path_and_query: "/",
    };
    let _ = Caller::check(Some(&typed), &request, OWNER.npub(), &Clock::default());
    Message::parse(bytes)?.checked_event("invite", &Clock::default())?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::export::tar::write_header;
    use crate::model::entry::{Entry, Kind};
    use crate::model::event::Signed;

    /// A harness that rejected everything would find nothing.
    #[test]
    fn sound_input_gets_through_each_harness() {
        let root = Entry::new(Arc::default(), Vec::new(), Kind::Folder);
        index_page(&page::encode_leaf(&[root])).unwrap();

        manifest(br#"{"version":"1.0","files":[]}"#).unwrap();

        let mut tar = Vec::new();
        let file = Entry::new(Arc::default(), Vec::new(), Kind::File);
        write_header(&mut tar, &file, b"a", None).unwrap();
        export(&tar).unwrap();

        let invite = Signed::action(&OWNER, &Clock::default(), "invite", None, &[], &"").unwrap();
        let message = Message::new("backup_invite", Some(invite));
        texts(&json_file::to_bytes(&message)).unwrap();
    }
}
