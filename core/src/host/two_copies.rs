//! Makes one file out of two copies of it that are both damaged.

use std::ops::Range;

/// Each further place doubles the number of tries.
const MAX_PLACES: usize = 8;
/// A damaged run has some bytes that are right by chance, but not so many in a row.
const MAX_GAP_BYTES: usize = 16;

/// The runs in which the two differ, as far as both reach.
fn differences(a: &[u8], b: &[u8]) -> Vec<Range<usize>> {
    let mut places: Vec<Range<usize>> = Vec::new();
    for index in (0..a.len().min(b.len())).filter(|&index| a[index] != b[index]) {
        match places.last_mut() {
            Some(last) if index - last.end <= MAX_GAP_BYTES => last.end = index + 1,
            _ => places.push(index..index + 1),
        }
    }
    places
}

/// Tries each way of choosing between the copies where they differ, until `is_right` takes one.
/// Failing that, it gives the longer copy, with the other's bytes wherever it has only zeros.
pub(super) fn merge(first: &[u8], spare: &[u8], is_right: impl Fn(&[u8]) -> bool) -> Vec<u8> {
    let (longer, other) = if spare.len() > first.len() {
        (spare, first)
    } else {
        (first, spare)
    };
    let places = differences(longer, other);
    let with_others_bytes_in = |is_chosen: &dyn Fn(usize) -> bool| {
        let mut merged = longer.to_vec();
        for (number, place) in places.iter().enumerate() {
            if is_chosen(number) {
                merged[place.clone()].copy_from_slice(&other[place.clone()]);
            }
        }
        merged
    };
    if places.len() <= MAX_PLACES {
        for choice in 0..1u32 << places.len() {
            let merged = with_others_bytes_in(&|number| choice & (1 << number) != 0);
            if is_right(&merged) {
                return merged;
            }
        }
    }
    with_others_bytes_in(&|number| longer[places[number].clone()].iter().all(|byte| *byte == 0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_copies_that_are_damaged_in_different_places_give_the_file() {
        let mut sound = vec![0; 20_000];
        blake3::Hasher::new().finalize_xof().fill(&mut sound);
        let mut first = sound[..15_000].to_vec();
        let mut spare = sound.clone();
        first[100] ^= 1;
        spare[200] ^= 1;
        spare[4096..8192].fill(0);
        assert!(merge(&first, &spare, |bytes| bytes == sound) == sound);
        assert!(merge(&spare, &first, |bytes| bytes == sound) == sound);
        assert!(merge(&first, &spare, |_| false)[300..] == sound[300..]);
    }
}
