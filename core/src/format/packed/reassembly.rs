//! Puts a damaged pack together again, byte for byte, from what is left of it and from the plaintext
//! of its lost frames.
//!
//! The same plaintext gives the same frame, for as long as zstd compresses it in the same way. The
//! pack's name proves whether it did. Such a pack heals every snapshot that needs it with no rewrite.

use bytes::Bytes;

use crate::base::error::Result;
use crate::format::packed::pack::{PackOpener, PackWriter};
use crate::keys::crypto::Keyring;
use crate::model::pointer::{Frame, PackRef};

/// Gives the pack if it comes out as it was, and else `None`.
///
/// `stored` is what the provider still has of it. `frames` are those that are known, in order.
/// `find_plaintext` is asked for each of them that does not open, by its place in `frames`.
pub(crate) fn reassemble(
    keyring: &Keyring,
    pack: &PackRef,
    stored: &[u8],
    frames: &[&Frame],
    mut find_plaintext: impl FnMut(usize) -> Result<Option<Vec<u8>>>,
) -> Result<Option<Bytes>> {
    let opener = PackOpener::new(keyring, pack)?;
    let mut writer = PackWriter::again(keyring, pack)?;
    for (index, frame) in frames.iter().enumerate() {
        let start = frame.offset as usize;
        if writer.len() != start {
            // No snapshot needs these frames, so they can only be taken as they are.
            let Some(unknown) = stored.get(writer.len()..start) else {
                return Ok(None);
            };
            writer.copy(unknown, None);
        }
        if let Some(sealed) = stored.get(start..frame.end() as usize)
            && opener.open(frame, sealed).is_ok()
        {
            writer.copy(sealed, Some(frame));
            continue;
        }
        let Some(plaintext) = find_plaintext(index)? else {
            return Ok(None);
        };
        writer.add(&plaintext)?;
    }

    let stored_end = stored.get(writer.len()..).unwrap_or_default();
    let with_stored_end = [writer.bytes(), stored_end].concat();
    if blake3::hash(&with_stored_end) == pack.name.0 {
        return Ok(Some(with_stored_end.into()));
    }
    let with_new_table = writer.seal()?;
    if with_new_table.name == pack.name {
        return Ok(Some(with_new_table.bytes));
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keys::crypto::random;
    use crate::keys::identity::Identity;

    #[test]
    fn a_pack_comes_back_exactly_or_not_at_all() {
        let keyring = Identity::generate().keyring;
        let contents = [vec![7; 5000], random::<3000>().to_vec(), vec![9; 40]];
        let mut writer = PackWriter::new(&keyring, Vec::new());
        for content in &contents {
            writer.add(content).unwrap();
        }
        let pack = writer.seal().unwrap();
        let attempt = |stored: &[u8], known: &[usize], contents: &[Vec<u8>]| {
            let frames: Vec<&Frame> = known.iter().map(|index| &pack.frames[*index]).collect();
            let find = |index: usize| Ok(contents.get(known[index]).cloned());
            reassemble(&keyring, &frames[0].pack, stored, &frames, find).unwrap()
        };
        let whole = Some(pack.bytes.clone());

        assert_eq!(attempt(&[], &[0, 1, 2], &contents), whole);
        for position in (0..pack.bytes.len()).step_by(97) {
            let mut damaged = pack.bytes.to_vec();
            damaged[position] ^= 1;
            assert_eq!(attempt(&damaged, &[0, 1, 2], &contents), whole);
            assert_eq!(attempt(&damaged[..position], &[0, 1, 2], &contents), whole);
        }

        let mut damaged = pack.bytes.to_vec();
        damaged[pack.frames[1].offset as usize] ^= 1;
        assert_eq!(attempt(&damaged, &[1], &contents), whole);
        assert_eq!(attempt(&damaged, &[0, 2], &contents), None);
        assert_eq!(attempt(&damaged, &[0, 1, 2], &[]), None);
        let other_contents = [vec![], random::<3000>().to_vec()];
        assert_eq!(attempt(&damaged, &[0, 1, 2], &other_contents), None);
    }
}
