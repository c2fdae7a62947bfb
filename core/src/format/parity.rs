//! A pack's Reed-Solomon sidecar, from which lost sectors of the pack come back.
//!
//! The pack is cut into *shards* of one disk sector, and those are grouped into *stripes* of 4 to 8
//! MiB. Each stripe has its own recovery shards, so mending needs only that stripe in memory. A
//! table has the CRC-32 of every shard, which tells the lost ones from the sound. The CRC only finds
//! damage: a pack's name, and the seal of each frame, say whether the result is right.
//!
//! `docs/format.md` describes the bytes.

use std::borrow::Cow;
use std::ops::Range;

use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

use crate::base::error::{Error, Result};
use crate::base::names::PackId;
use crate::format::packed::pack::MAX_PACK_BYTES;

/// Disks lose whole sectors of this size.
pub(crate) const SHARD_BYTES: usize = 4096;
pub(crate) const HEADER_BYTES: usize = 52;
const MAGIC: &[u8; 4] = b"LBR1";
const CRC_BYTES: usize = 4;
/// The fewest shards in a stripe, unless the pack has fewer. 2% of them cover a run of 64 KiB.
const STRIPE_SHARDS: usize = 1024;
/// Two lost sectors touch four shards where the file does not start on a sector.
const MIN_RECOVERY_SHARDS: usize = 4;
/// How much of a pack is read at a time while its parity is computed.
const READ_STEP_SHARDS: usize = 64;

/// The shape of one sidecar, which its header holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Shape {
    name: PackId,
    pub pack_bytes: u64,
    /// How many shards of each stripe can be lost.
    pub recovery_shards: usize,
}

impl Shape {
    /// The sidecar that adds `percent` to a pack. `pack_bytes` must not be 0.
    pub(crate) fn new(name: PackId, pack_bytes: u64, percent: u8) -> Self {
        let mut shape = Self {
            name,
            pack_bytes,
            recovery_shards: 0,
        };
        let wanted = (shape.stripe_shards() * usize::from(percent)).div_ceil(100);
        shape.recovery_shards = wanted.max(MIN_RECOVERY_SHARDS);
        shape
    }

    /// Reads the header at the start of `sidecar`. `None` if it is damaged, or is another pack's.
    pub(crate) fn parse(name: PackId, sidecar: &[u8]) -> Option<Self> {
        let header: &[u8; HEADER_BYTES] = sidecar.first_chunk()?;
        let shape = Self {
            name,
            pack_bytes: u64::from_le_bytes(*header[36..].first_chunk()?),
            recovery_shards: u32::from_le_bytes(*header[44..].first_chunk()?) as usize,
        };
        let is_plausible = (1..=MAX_PACK_BYTES).contains(&shape.pack_bytes)
            && (1..=2 * STRIPE_SHARDS).contains(&shape.recovery_shards);
        (is_plausible && shape.header() == header).then_some(shape)
    }

    fn header(&self) -> Vec<u8> {
        let mut header = [MAGIC, &self.name.0[..]].concat();
        header.extend(self.pack_bytes.to_le_bytes());
        header.extend((self.recovery_shards as u32).to_le_bytes());
        header.extend(crc32fast::hash(&header).to_le_bytes());
        header
    }

    fn shards(&self) -> usize {
        (self.pack_bytes as usize).div_ceil(SHARD_BYTES)
    }

    pub(crate) fn stripes(&self) -> usize {
        (self.shards() / STRIPE_SHARDS).max(1)
    }

    /// The shards in each stripe. The last may have a few less.
    fn stripe_shards(&self) -> usize {
        self.shards().div_ceil(self.stripes())
    }

    /// The bytes of the pack that make up a stripe.
    pub(crate) fn stripe(&self, index: usize) -> Range<u64> {
        let len = (self.stripe_shards() * SHARD_BYTES) as u64;
        let start = index as u64 * len;
        start..self.pack_bytes.min(start + len)
    }

    /// The header and the table, padded so that the recovery shards lie on sectors too.
    pub(crate) fn front_bytes(&self) -> usize {
        let entries = self.shards() + self.stripes() * self.recovery_shards;
        (HEADER_BYTES + entries * CRC_BYTES).next_multiple_of(SHARD_BYTES)
    }

    /// The bytes of the sidecar that hold a stripe's recovery shards.
    pub(crate) fn recovery(&self, stripe: usize) -> Range<u64> {
        let len = self.recovery_shards * SHARD_BYTES;
        let start = self.front_bytes() + stripe * len;
        start as u64..(start + len) as u64
    }

    pub(crate) fn sidecar_bytes(&self) -> u64 {
        self.recovery(self.stripes() - 1).end
    }

    /// Computes the sidecar. `read` gives a range of the pack, whole.
    pub(crate) fn encode<B: AsRef<[u8]>>(
        &self,
        read: impl Fn(Range<u64>) -> Result<B>,
    ) -> Result<Vec<u8>> {
        let mut front = self.header();
        let mut recovery = Vec::new();
        let mut encoder =
            ReedSolomonEncoder::new(self.stripe_shards(), self.recovery_shards, SHARD_BYTES)
                .map_err(Error::corrupt)?;
        for index in 0..self.stripes() {
            let stripe = self.stripe(index);
            let shards = ((stripe.end - stripe.start) as usize).div_ceil(SHARD_BYTES);
            encoder
                .reset(shards, self.recovery_shards, SHARD_BYTES)
                .map_err(Error::corrupt)?;
            let step = READ_STEP_SHARDS * SHARD_BYTES;
            for start in stripe.clone().step_by(step) {
                let bytes = read(start..stripe.end.min(start + step as u64))?;
                for shard in bytes.as_ref().chunks(SHARD_BYTES) {
                    front.extend(crc32fast::hash(shard).to_le_bytes());
                    encoder
                        .add_original_shard(padded(shard))
                        .map_err(Error::corrupt)?;
                }
            }
            for shard in encoder.encode().map_err(Error::corrupt)?.recovery_iter() {
                recovery.extend_from_slice(shard);
            }
        }
        for shard in recovery.chunks(SHARD_BYTES) {
            front.extend(crc32fast::hash(shard).to_le_bytes());
        }
        front.resize(self.front_bytes(), 0);
        Ok([front, recovery].concat())
    }

    /// Puts the lost shards of one stripe right, in place, and says whether it is whole now. If it
    /// is not, `bytes` stay as they were. `front` and `recovery` are those parts of the sidecar,
    /// with zeros for whatever could not be read.
    pub(crate) fn mend(
        &self,
        stripe: usize,
        bytes: &mut [u8],
        front: &[u8],
        recovery: &[u8],
    ) -> bool {
        let offset = self.stripe(stripe).start;
        are_sound(front, offset, bytes) || self.decode(stripe, bytes, front, recovery).is_ok()
    }

    fn decode(
        &self,
        stripe: usize,
        bytes: &mut [u8],
        front: &[u8],
        recovery: &[u8],
    ) -> Result<(), reed_solomon_simd::Error> {
        let shards = bytes.len().div_ceil(SHARD_BYTES);
        let mut decoder = ReedSolomonDecoder::new(shards, self.recovery_shards, SHARD_BYTES)?;
        let first_entry = stripe * self.stripe_shards();
        for (index, shard) in bytes.chunks(SHARD_BYTES).enumerate() {
            if is_sound(front, first_entry + index, shard) {
                decoder.add_original_shard(index, padded(shard))?;
            }
        }
        let first_entry = self.shards() + stripe * self.recovery_shards;
        for (index, shard) in recovery.chunks_exact(SHARD_BYTES).enumerate() {
            if is_sound(front, first_entry + index, shard) {
                decoder.add_recovery_shard(index, shard)?;
            }
        }
        for (index, restored) in decoder.decode()?.restored_original_iter() {
            let start = index * SHARD_BYTES;
            let len = SHARD_BYTES.min(bytes.len() - start);
            bytes[start..start + len].copy_from_slice(&restored[..len]);
        }
        Ok(())
    }
}

/// How much of a sidecar's start it takes to check the pack's bytes up to `end`.
pub(crate) fn front_bytes_to_check(end: u64) -> u64 {
    let shards = end.min(MAX_PACK_BYTES).div_ceil(SHARD_BYTES as u64);
    HEADER_BYTES as u64 + shards * CRC_BYTES as u64
}

/// Whether `bytes`, which are whole shards of the pack from `offset` on, match the table in `front`.
pub(crate) fn are_sound(front: &[u8], offset: u64, bytes: &[u8]) -> bool {
    let first_entry = offset as usize / SHARD_BYTES;
    let mut shards = bytes.chunks(SHARD_BYTES).enumerate();
    shards.all(|(index, shard)| is_sound(front, first_entry + index, shard))
}

fn is_sound(front: &[u8], entry: usize, shard: &[u8]) -> bool {
    let start = HEADER_BYTES + entry * CRC_BYTES;
    front.get(start..start + CRC_BYTES) == Some(&crc32fast::hash(shard).to_le_bytes())
}

/// A pack's last shard is filled up with zeros.
fn padded(shard: &[u8]) -> Cow<'_, [u8]> {
    let mut whole = Cow::Borrowed(shard);
    if shard.len() < SHARD_BYTES {
        whole.to_mut().resize(SHARD_BYTES, 0);
    }
    whole
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A pack of noise, with its sidecar.
    struct Sample {
        pack: Vec<u8>,
        shape: Shape,
        sidecar: Vec<u8>,
    }

    fn part<'a>(bytes: &'a [u8], range: &Range<u64>) -> &'a [u8] {
        &bytes[range.start as usize..range.end as usize]
    }

    impl Sample {
        fn new(len: usize) -> Self {
            let mut pack = vec![0; len];
            blake3::Hasher::new().finalize_xof().fill(&mut pack);
            let shape = Shape::new(PackId([7; 32]), len as u64, 2);
            let sidecar = shape.encode(|range| Ok(part(&pack, &range))).unwrap();
            Self {
                pack,
                shape,
                sidecar,
            }
        }

        /// The pack after `runs` have been zeroed, and each stripe has been mended if it can be.
        fn after_losing(&self, runs: &[Range<usize>]) -> Vec<u8> {
            let mut damaged = self.pack.clone();
            for run in runs {
                damaged[run.clone()].fill(0);
            }
            for index in 0..self.shape.stripes() {
                let stripe = self.shape.stripe(index);
                let bytes = &mut damaged[stripe.start as usize..stripe.end as usize];
                let recovery = part(&self.sidecar, &self.shape.recovery(index));
                self.shape.mend(index, bytes, &self.sidecar, recovery);
            }
            damaged
        }
    }

    /// Stored sidecars must stay readable, whatever a later version of the Reed-Solomon crate does.
    #[test]
    fn a_sidecar_has_the_same_bytes_in_every_release() {
        let hash = blake3::hash(&Sample::new(9 << 20).sidecar);
        assert_eq!(
            hash.to_string(),
            "b9fa8161dbacb24c3343d42d7423029a048880ab144bcf586dbff776f3b21c3a"
        );
    }

    #[test]
    fn any_two_sectors_come_back_even_where_they_are_not_aligned() {
        let len = (256 << 10) + 123;
        let sample = Sample::new(len);
        for first in (0..len - SHARD_BYTES).step_by(9973) {
            for second in [0, 100_001, len - SHARD_BYTES] {
                let runs = [first..first + SHARD_BYTES, second..second + SHARD_BYTES];
                assert!(sample.after_losing(&runs) == sample.pack, "{runs:?}");
            }
        }
    }

    #[test]
    fn a_run_of_64_kib_comes_back_anywhere_in_a_full_pack_for_about_2_percent() {
        let len = (16 << 20) + 54_321;
        let sample = Sample::new(len);
        assert_eq!(sample.sidecar.len() as u64, sample.shape.sidecar_bytes());
        assert!(sample.sidecar.len() < len * 23 / 1000);
        let boundary = sample.shape.stripe(1).start as usize;
        for start in [0, 1, boundary - 30_000, 9_999_999, len - (64 << 10)] {
            let run = start..start + (64 << 10);
            assert!(sample.after_losing(&[run]) == sample.pack, "{start}");
        }
    }

    #[test]
    fn a_stripe_that_has_lost_too_much_is_left_alone_and_the_others_are_mended() {
        let sample = Sample::new(8 << 20);
        let mut expected = sample.pack.clone();
        expected[..1 << 20].fill(0);
        assert!(sample.after_losing(&[0..1 << 20, 6 << 20..(6 << 20) + 9000]) == expected);
    }

    #[test]
    fn a_damaged_sidecar_never_changes_a_sound_pack() {
        for start in (0..5 * SHARD_BYTES).step_by(61) {
            let mut sample = Sample::new(256 << 10);
            sample.sidecar[start] ^= 1;
            assert!(sample.after_losing(&[]) == sample.pack, "{start}");
            let header_is_refused = Shape::parse(sample.shape.name, &sample.sidecar).is_none();
            assert_eq!(header_is_refused, start < HEADER_BYTES);
        }
    }
}
