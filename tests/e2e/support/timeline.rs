//! Backs `src` up to `disk` through the library, at whatever time the test says.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use lookback_core::{BackupOptions, Client, Clock, Host, Monitor, Summary, Target};

use crate::support::device::Device;

pub(crate) const HOUR: i64 = 3600;
pub(crate) const DAY: i64 = 24 * HOUR;
/// Noon in UTC on Thursday, 1 January 2026.
pub(crate) const START: i64 = 1_767_268_800;

/// A device and its disk, on an injected clock.
pub(crate) struct Timeline {
    alice: Device,
    pub client: Client,
    /// In seconds after the start.
    now: Arc<AtomicI64>,
}

impl Timeline {
    /// `terms` are flags of `provider add`.
    pub(crate) fn new(alice: &Device, terms: &str) -> Self {
        alice.ok(&format!("provider add disk {terms}"));
        let now = Arc::new(AtomicI64::new(0));
        let read = now.clone();
        let clock =
            Clock::new(move || jiff::Timestamp::from_second(START + read.load(Relaxed)).unwrap());
        Self {
            alice: alice.clone(),
            client: Client::new(
                &alice.data_dir(),
                &alice.cache_dir(),
                alice.identity(),
                clock,
            ),
            now,
        }
    }

    pub(crate) fn back_up_at(&self, seconds: i64) -> Summary {
        self.now.store(seconds, Relaxed);
        let source = self.alice.world.at("src");
        let disk = Target::Folder(self.alice.world.at("disk"));
        let options = BackupOptions::default();
        let monitor = Monitor::default();
        let summary = self.client.back_up(&source, &disk, &options, &monitor);
        summary.unwrap()
    }

    /// Returns the snapshot's id.
    pub(crate) fn back_up_on(&self, day: i64) -> String {
        self.back_up_at(day * DAY).snapshot_id.to_string()
    }

    /// What a provider does every hour, once released packs have lingered.
    pub(crate) fn tidy(&self) {
        self.now.fetch_add(DAY / 2, Relaxed);
        let host = Host::new(
            &self.alice.world.at("disk"),
            self.alice.identity(),
            self.client.clock().clone(),
        );
        assert_eq!(Arc::new(host).maintain(true).unwrap(), []);
    }
}
