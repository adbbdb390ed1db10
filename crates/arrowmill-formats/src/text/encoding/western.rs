//! Whether some bytes make sense as Windows-1252.
//!
//! chardetng is made for pages of prose in one language. Given a few names or a currency sign, it
//! picks a rare code page as readily as the one that most such files have.

use std::collections::BTreeSet;

use encoding_rs::{Encoding, WINDOWS_1251, WINDOWS_1252};

/// The letters beyond ASCII that one word may mix.
const ALPHABETS: [&str; 7] =
    ["àâæçéèêëîïôœùûüÿ", "äöüßé", "áéíñóúü", "áàâãçéêíóôõú", "àçèéìíïòóùú", "æøåé", "åäöé"];
/// Without one of its first three letters, an Icelandic word reads as well as Turkish.
const ICELANDIC: &str = "áóúðéíýþæö";
const VOWELS: &str = "aeiouáéíóú";
/// What may stand anywhere, even between two letters.
pub(super) const JOINERS: &str = "’–—…´·\u{a0}\u{ad}";
pub(super) const QUOTES: &str = "“”‘„«»";
/// What may stand before a word.
const OPENERS: &str = "¿¡•©§";
/// What may stand after a word.
const CLOSERS: &str = "®™©€£°†";
/// What may stand alone, or beside a unit such as `m` or `kg`.
const SIGNS: &str = "€£¥¢°±µ²³¼½¾×÷ºª‰¶";

/// The distinct words of a sample that are not ASCII, read as Windows-1252.
pub(super) struct Reading {
    words: BTreeSet<String>,
}

impl Reading {
    pub(super) fn of(sample: &[u8]) -> Self {
        Self { words: words(WINDOWS_1252, sample) }
    }

    /// Whether this reading should win over the detector's `guess`.
    pub(super) fn is_preferred_to(&self, guess: &'static Encoding) -> bool {
        let differs = |word: &&String| {
            let (bytes, ..) = WINDOWS_1252.encode(word);
            guess.decode_without_bom_handling(&bytes).0 != **word
        };
        let disputed: Vec<_> = self.words.iter().filter(differs).collect();
        let odd = disputed.iter().filter(|word| !is_western(word)).count();
        // Any other language shows itself in more than one word of ten.
        odd * 10 <= disputed.len() && (guess != WINDOWS_1252 || self.rival().is_none())
    }

    /// If most of the text makes no sense this way: where it may be from, as a top-level domain, and
    /// the encoding to fall back on.
    pub(super) fn rival(&self) -> Option<(&'static str, &'static Encoding)> {
        let odd = || self.words.iter().filter(|word| !is_western(word));
        let is_cyrillic = |word: &&String| word.chars().all(|it| it >= 'À') && word.len() > 4;
        let is_russian = odd().filter(is_cyrillic).count() * 2 > odd().count();
        (odd().count() * 2 >= self.words.len()).then_some(if is_russian {
            ("ru", WINDOWS_1251)
        } else {
            ("cz", WINDOWS_1252)
        })
    }
}

/// The distinct words of `sample` that are not ASCII, as `encoding` reads them.
pub(super) fn words(encoding: &'static Encoding, sample: &[u8]) -> BTreeSet<String> {
    let (text, _) = encoding.decode_without_bom_handling(sample);
    let words = text.split(|it: char| it.is_ascii() && !it.is_ascii_alphabetic());
    words.filter(|word| !word.is_ascii()).map(str::to_owned).collect()
}

fn is_western(word: &str) -> bool {
    word.split(|it| JOINERS.contains(it)).all(|part| {
        let part = part.trim_matches(|it| QUOTES.contains(it));
        let is_sign = |it| SIGNS.contains(it);
        let unit = part.strip_prefix(is_sign).or_else(|| part.strip_suffix(is_sign));
        let bare = (part.strip_prefix(|it| OPENERS.contains(it)))
            .or_else(|| part.strip_suffix(|it| CLOSERS.contains(it)));
        unit.is_some_and(|unit| unit.is_ascii() && unit.len() <= 2)
            || is_spelled_well(bare.unwrap_or(part))
    })
}

fn is_spelled_well(word: &str) -> bool {
    let lower = word.to_lowercase();
    let accented = || lower.chars().filter(|it| !it.is_ascii());
    let mut pairs = word.chars().zip(word.chars().skip(1));
    let has_inner_capital =
        pairs.any(|(a, b)| a.is_lowercase() && a != 'ß' && b.is_uppercase() && !b.is_ascii());
    // Polish `ń`, Hungarian `ő` and Croatian `ć` read as these, but stand in other places.
    let is_misplaced = lower.ends_with("iæ")
        || lower
            .split('ñ')
            .skip(1)
            .any(|it| lower != "ñ" && !it.starts_with(|it| VOWELS.contains(it)))
        || lower.split('õ').skip(1).any(|after| !after.starts_with('e'));
    let fits = |alphabet: &str| accented().all(|it| alphabet.contains(it));
    let is_icelandic = fits(ICELANDIC) && ICELANDIC.chars().take(3).any(|it| lower.contains(it));
    !has_inner_capital
        && !is_misplaced
        && (accented().count() <= 1 || lower.chars().any(|it| it.is_ascii()))
        && (is_icelandic || ALPHABETS.into_iter().any(fits))
}
