//! Passphrases that must stand up to anyone's guessing, offline and for years.

use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use crate::base::error::{Code, Result};
use crate::keys::crypto;

/// Each is one of 2,048, which makes 77 bits.
const GENERATED_WORDS: usize = 7;
/// As zxcvbn estimates it. With each guess at 600,000 rounds, this is beyond any farm of graphics cards.
const MIN_GUESSES: u64 = 10u64.pow(16);
const MIN_CHARACTERS: usize = 16;

pub struct Passphrase(Zeroizing<String>);

impl Passphrase {
    /// What a keyboard or an editor adds does not count: the form of accents, and spaces around and between words.
    pub fn typed(text: &str) -> Self {
        let normal = Zeroizing::new(text.nfkc().collect::<String>());
        Self(Zeroizing::new(
            normal.split_whitespace().collect::<Vec<_>>().join(" "),
        ))
    }

    pub fn generate() -> Self {
        let words = bip39::Language::English.word_list();
        let word = |_| words[usize::from(u16::from_le_bytes(crypto::random())) % words.len()];
        Self(Zeroizing::new(
            (0..GENERATED_WORDS).map(word).collect::<Vec<_>>().join(" "),
        ))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// As it may have been meant: generated words have no capitals, and people who copy them add some.
    pub(super) fn in_lower_case(&self) -> Option<Self> {
        Some(Self(Zeroizing::new(self.0.to_lowercase()))).filter(|lower| lower.0 != self.0)
    }

    /// Which word is wrong, if all but that one could be generated ones.
    pub(super) fn misspelt_word(&self) -> Option<usize> {
        let words: Vec<&str> = self.0.split(' ').collect();
        let mut unknown = (1..).zip(&words).filter(|(_, word)| {
            bip39::Language::English
                .find_word(&word.to_lowercase())
                .is_none()
        });
        unknown
            .next()
            .filter(|_| words.len() == GENERATED_WORDS && unknown.next().is_none())
            .map(|(number, _)| number)
    }

    pub fn require_strong(&self) -> Result<()> {
        let famous = [
            "lookback",
            "nostr",
            "correct horse battery staple",
            "correcthorsebatterystaple",
        ];
        if self.0.chars().count() >= MIN_CHARACTERS
            && zxcvbn::zxcvbn(&self.0, &famous).guesses() >= MIN_GUESSES
        {
            return Ok(());
        }
        Code::InvalidInput.fail(
            "that passphrase could be guessed, and anyone may try; use six or more unrelated words",
        )
    }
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
