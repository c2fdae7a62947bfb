//! Puts damaged packs back as they were. That heals every snapshot that needs one with no rewrite,
//! so it works under append-only too.

use std::collections::HashSet;

use bytes::Bytes;

use crate::base::error::{Code, Result, if_sound};
use crate::base::monitor::Counter;
use crate::base::names::PackId;
use crate::engine::archive::Archive;
use crate::engine::liveness::{LiveFrame, LivePack};
use crate::engine::repair::Repair;
use crate::engine::repair::finder::Finder;
use crate::engine::repair::survey::Survey;
use crate::format::packed::pack::MAX_PACK_BYTES;
use crate::format::packed::reassembly::reassemble;
use crate::model::provider::Object;

/// Rebuilds the packs at one provider.
pub(super) struct Rebuilder<'a, 'b> {
    pub repair: &'a Repair<'a>,
    pub archive: &'a Archive,
    pub survey: &'a Survey,
    pub finder: &'a mut Finder<'b>,
}

impl Rebuilder<'_, '_> {
    /// Uploads each damaged pack that can be put together again, and returns their names.
    pub(super) fn rebuild_all(mut self) -> Result<HashSet<PackId>> {
        let monitor = self.repair.monitor;
        let damaged = &self.survey.damaged_packs;
        monitor.expect(0, damaged.values().map(LivePack::sealed_bytes).sum());
        let mut rebuilt = HashSet::new();
        for (name, live) in damaged {
            if let Some(bytes) = self.rebuild(*name, live)? {
                match self.repair.upload(*name, bytes) {
                    Ok(()) => drop(rebuilt.insert(*name)),
                    // Something may be in the way of this one name. A rewrite needs only new ones.
                    Err(error) if error.code() == Code::Io => tracing::warn!("{error}"),
                    Err(error) => return Err(error),
                }
            }
            monitor.advance(0, live.sealed_bytes());
        }
        Ok(rebuilt)
    }

    fn rebuild(&mut self, name: PackId, live: &LivePack) -> Result<Option<Bytes>> {
        let repair = self.repair;
        repair.monitor.check_cancelled()?;
        let live_frames: Vec<&LiveFrame> = live.frames.values().collect();
        let frames: Vec<_> = live_frames.iter().map(|live| &live.frame).collect();
        let download = repair.provider.read(&Object::Pack(name), 0..MAX_PACK_BYTES);
        let stored = if_sound(download)?.unwrap_or_default();
        let downloaded = stored.len() as u64;
        repair.monitor.add(Counter::DownloadedBytes, downloaded);
        let keyring = &repair.identity.keyring;
        reassemble(keyring, &frames[0].pack, &stored, &frames, |index| {
            self.plaintext_of(live_frames[index])
        })
    }

    /// All that a frame held. A chunk that no snapshot needs any more is not even known by name.
    fn plaintext_of(&mut self, live: &LiveFrame) -> Result<Option<Vec<u8>>> {
        if !live.is_wholly_live() {
            return Ok(None);
        }
        let mut plaintext = Vec::new();
        for pointer in live.pointers() {
            let found = if self.survey.is_page(live.frame.place()) {
                if_sound(self.archive.pages.plaintext(&pointer))?
            } else {
                self.finder.find(&pointer.id)?
            };
            let Some(bytes) = found else {
                return Ok(None);
            };
            plaintext.extend_from_slice(&bytes);
        }
        Ok(Some(plaintext))
    }
}
