//! Passphrases that must stand up to anyone's guessing, offline and for years.

use bip39::Language;
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use crate::base::error::{Code, Result};
use crate::keys::crypto;

/// Each word is one of 2,048, so seven of them make 77 bits.
const GENERATED_WORDS: usize = 7;
/// The fewest guesses that a passphrase must take, as zxcvbn estimates it. With each guess at
/// 600,000 rounds, this is beyond any farm of graphics cards.
const MIN_GUESSES: u64 = 10u64.pow(16);
const MIN_CHARACTERS: usize = 16;
/// What a guesser would try first, beside zxcvbn's own lists.
const FAMOUS: [&str; 4] = [
    "lookback",
    "nostr",
    "correct horse battery staple",
    "correcthorsebatterystaple",
];

/// A passphrase for a published key, in normal form. It is wiped from memory when it is dropped.
pub struct Passphrase(Zeroizing<String>);

impl Passphrase {
    /// Takes what a person has typed. What a keyboard or an editor adds does not count: the form of
    /// accents, and spaces around and between words.
    pub fn typed(text: &str) -> Self {
        let normal = Zeroizing::new(text.nfkc().collect::<String>());
        let words: Vec<&str> = normal.split_whitespace().collect();
        Self(Zeroizing::new(words.join(" ")))
    }

    /// Makes one of seven random words from the English list of BIP 39.
    pub fn generate() -> Self {
        let words: Vec<&str> = (0..GENERATED_WORDS).map(|_| random_word()).collect();
        Self(Zeroizing::new(words.join(" ")))
    }

    /// The secret text itself, to show to its owner.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The passphrase as it may have been meant, if that differs: generated words have no capitals,
    /// and people who copy them add some.
    pub(super) fn in_lower_case(&self) -> Option<Self> {
        let lower = Zeroizing::new(self.0.to_lowercase());
        if lower == self.0 {
            return None;
        }
        Some(Self(lower))
    }

    /// Which word is wrong, counting from 1, if all but that one could be generated ones.
    pub(super) fn misspelt_word(&self) -> Option<usize> {
        let words: Vec<&str> = self.0.split(' ').collect();
        if words.len() != GENERATED_WORDS {
            return None;
        }
        let unknown: Vec<usize> = (0..words.len())
            .filter(|&index| !is_listed(words[index]))
            .collect();
        match unknown[..] {
            [index] => Some(index + 1),
            _ => None,
        }
    }

    /// Fails if it is short or could be guessed. Anyone can fetch a published key and try.
    pub fn require_strong(&self) -> Result<()> {
        let is_long = self.0.chars().count() >= MIN_CHARACTERS;
        if is_long && zxcvbn::zxcvbn(&self.0, &FAMOUS).guesses() >= MIN_GUESSES {
            return Ok(());
        }
        Code::InvalidInput.fail(
            "that passphrase could be guessed, and anyone may try; use six or more unrelated words",
        )
    }
}

fn random_word() -> &'static str {
    let words = Language::English.word_list();
    let number = u16::from_le_bytes(crypto::random());
    words[usize::from(number) % words.len()]
}

fn is_listed(word: &str) -> bool {
    Language::English.find_word(&word.to_lowercase()).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn weak_ones_are_refused_and_generated_ones_are_not() {
        for weak in [
            "",
            "Tr0ub4dor&3",
            "passwordpasswordpassword",
            "correct horse battery staple",
            "qwertyuiopasdfghjkl123",
        ] {
            assert!(Passphrase::typed(weak).require_strong().is_err(), "{weak}");
        }
        Passphrase::generate().require_strong().unwrap();
        assert_eq!(
            Passphrase::typed(" cafe\u{301}  au\tlait\r\n").as_str(),
            "caf\u{e9} au lait"
        );
    }
}
