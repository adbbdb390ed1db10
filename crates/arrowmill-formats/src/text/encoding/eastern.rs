//! A second look at a few Chinese, Japanese or Korean words that were taken for an alphabet.
//!
//! With so little to go by, chardetng may settle on a code page in which they read as `СѕЮА` or
//! `ŽR“c`, which nobody writes.

use encoding_rs::{
    BIG5, EUC_KR, Encoding, GBK, SHIFT_JIS, WINDOWS_874, WINDOWS_1255, WINDOWS_1256, WINDOWS_1258,
};

use super::western::{JOINERS, QUOTES, words};

/// The multi-byte encoding that `sample` fits, if most of it is nonsense in the single-byte `guess`.
pub(super) fn instead_of(guess: &'static Encoding, sample: &[u8]) -> Option<&'static Encoding> {
    // The words of these have marks that are not letters.
    let has_marks = [WINDOWS_874, WINDOWS_1255, WINDOWS_1256, WINDOWS_1258].contains(&guess);
    if has_marks || !guess.is_single_byte() {
        return None;
    }
    let words = words(guess, sample);
    if words.iter().filter(|word| is_nonsense(word)).count() * 3 < words.len().max(1) {
        return None;
    }
    let high = || sample.iter().copied().filter(|byte| !byte.is_ascii());
    let is_paired = (sample.split(u8::is_ascii)).all(|run| run.len() % 2 == 0);
    let candidate = if high().any(|byte| byte < 0xa0) {
        SHIFT_JIS
    } else if !is_paired {
        BIG5
    } else if high().step_by(2).all(|lead| (0xb0..=0xc8).contains(&lead)) {
        // Hangul takes these rows, and Chinese takes more.
        EUC_KR
    } else {
        GBK
    };
    // The sample may end inside a character.
    let whole = sample.iter().rposition(|byte| *byte < b'0').map_or(sample, |end| &sample[..end]);
    candidate.decode_without_bom_handling_and_without_replacement(whole).map(|_| candidate)
}

fn is_nonsense(word: &str) -> bool {
    let word = word.trim_matches(|it| QUOTES.contains(it));
    let mut pairs = word.chars().zip(word.chars().skip(1));
    let is_sign = |it: char| !it.is_alphabetic() && !JOINERS.contains(it);
    let beyond_ascii = word.chars().filter(|it| !it.is_ascii()).count();
    beyond_ascii >= 2
        && beyond_ascii * 2 >= word.chars().count()
        && pairs.any(|(a, b)| (a.is_lowercase() && b.is_uppercase()) || is_sign(a) || is_sign(b))
}
