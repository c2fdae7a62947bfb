//! Chooses the bits of a JSON file whose flips get the whole follow-up.

use std::ops::Range;

use crate::damage_matrix::store::Made;
use crate::support::files::Dice;

pub(super) fn flipped(bytes: &[u8], bit: usize) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    bytes[bit / 8] ^= 1 << (bit % 8);
    bytes
}

/// The line that holds `bit`, as it reads after the flip.
pub(super) fn show(sound: &[u8], bit: usize) -> String {
    let line = lines(sound).find(|line| line.contains(&(bit / 8))).unwrap();
    let damaged = flipped(sound, bit);
    damaged[line].trim_ascii().escape_ascii().to_string()
}

fn lines(json: &[u8]) -> impl Iterator<Item = Range<usize>> {
    let mut end = 0;
    json.split_inclusive(|byte| *byte == b'\n')
        .map(move |line| {
            end += line.len();
            end - line.len()..end
        })
}

/// A seeded sample that covers the name and the value of each field.
pub(super) fn to_follow_up(json: &[u8], made: Made) -> Vec<usize> {
    if std::env::var_os("LOOKBACK_EVERY_BIT").is_some() {
        return (0..json.len() * 8).collect();
    }
    // With no checksum, the value matters. No digit can become more than four others.
    let per_value = match made {
        Made::Today => 1,
        Made::ByRelease => 4,
    };
    let mut dice = Dice(json.len() as u64);
    let mut sample = Vec::new();
    for line in lines(json) {
        let colon = json[line.clone()].iter().position(|byte| *byte == b':');
        let Some(colon) = colon.map(|at| line.start + at) else {
            sample.extend(draw(json, line, 1, &mut dice));
            continue;
        };
        sample.extend(draw(json, line.start..colon, 1, &mut dice));
        sample.extend(draw(json, colon + 1..line.end, per_value, &mut dice));
    }
    sample
}

/// Flips that leave valid JSON are the ones that can mislead, so they are drawn if there are any.
fn draw(json: &[u8], bytes: Range<usize>, count: usize, dice: &mut Dice) -> Vec<usize> {
    let parses =
        |bit: &usize| serde_json::from_slice::<serde_json::Value>(&flipped(json, *bit)).is_ok();
    let bits = bytes.start * 8..bytes.end * 8;
    let mut candidates: Vec<usize> = bits.clone().filter(parses).collect();
    if candidates.is_empty() {
        return vec![bits.start + dice.below(bits.len())];
    }
    let mut drawn = Vec::new();
    while drawn.len() < count && !candidates.is_empty() {
        drawn.push(candidates.swap_remove(dice.below(candidates.len())));
    }
    drawn
}
