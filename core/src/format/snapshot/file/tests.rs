//! Tests of reading a file that need a whole backup to read from.

use std::{path::Path, sync::Arc};

use crate::base::clock::Clock;
use crate::base::error::Code;
use crate::base::monitor::Monitor;
use crate::client::Client;
use crate::client::target::Reading;
use crate::engine::backup::BackupOptions;
use crate::format::snapshot::file::Access;
use crate::format::snapshot::{Leaf, Snapshot};
use crate::keys::identity::Identity;
use crate::model::entry::Entry;

/// Backs `home` up into a data dir inside it, and opens the snapshot.
fn snapshot_of(home: &Path) -> Arc<Snapshot> {
    let monitor = Monitor::default();
    let client = Client::new(
        &home.join("data"),
        &home.join("cache"),
        Identity::generate(),
        Clock::default(),
    );
    let options = BackupOptions::default();
    client
        .back_up(home, &client.local_target(), &options, &monitor)
        .unwrap();
    let archive = client.archive(None, Reading::Check, &monitor).unwrap();
    let latest = archive.select("latest", None).unwrap();
    archive.open(&latest).unwrap()
}

/// No provider can bring this about, since the index is authenticated: it stands for a bug in a
/// writer.
#[test]
fn a_wrong_sha1_withholds_the_last_bytes() {
    for (size, at_most) in [(1000, 0), (12 << 20, (12 << 20) - 1)] {
        let home = tempfile::tempdir().unwrap();
        std::fs::write(home.path().join("file"), vec![7; size]).unwrap();
        let snapshot = snapshot_of(home.path());
        let entry = Entry {
            sha1: [0; 20],
            ..Entry::clone(&snapshot.find(b"file").unwrap())
        };
        let node = Leaf::new(1, [entry].into()).into_node(0);
        for access in [Access::Lazy, Access::Whole] {
            let mut served = 0;
            let read = snapshot.open(node.clone(), access).read_all(|bytes| {
                served += bytes.len();
                Ok(())
            });
            assert_eq!(read.unwrap_err().code(), Code::HashMismatch);
            assert!(served <= at_most);
        }
    }
}
