//! Telling UTF-8 from the code pages, by the text around the bytes that are not ASCII.

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, WINDOWS_1252};

use super::{Basis, Charset, Verdict, eastern, western};

/// More than this hardly ever changes a guess.
const SAMPLE_BYTES: usize = 16 << 10;
/// How much ASCII is kept after another byte.
const TRAIL_BYTES: usize = 16;
/// Text is damaged UTF-8 while it has a sound run of bytes for this many unsound ones.
const MOST_DAMAGE: usize = 8;

/// The stretches of a file that are not ASCII, with a little of what stands around them.
#[derive(Debug, Default)]
pub(in crate::text) struct Evidence {
    sample: Vec<u8>,
    /// How much more ASCII to keep.
    trail: usize,
    /// The last two bytes that were passed over since the last that was kept.
    lead: Vec<u8>,
}

impl Evidence {
    /// Takes the next bytes of the file.
    pub fn feed(&mut self, mut bytes: &[u8]) {
        while !self.is_full() {
            if self.trail == 0 {
                let (passed, rest) = bytes.split_at(Encoding::ascii_valid_up_to(bytes));
                self.lead.extend_from_slice(&passed[passed.len().saturating_sub(2)..]);
                self.lead.drain(..self.lead.len().saturating_sub(2));
                bytes = rest;
            }
            let Some((&byte, rest)) = bytes.split_first() else { return };
            if self.trail == 0 {
                self.sample.push(b' ');
                self.sample.append(&mut self.lead);
            }
            self.sample.push(byte);
            self.trail = if byte.is_ascii() { self.trail.saturating_sub(1) } else { TRAIL_BYTES };
            bytes = rest;
        }
    }

    /// Whether it has seen enough.
    pub fn is_full(&self) -> bool {
        self.sample.len() >= SAMPLE_BYTES
    }

    /// Whether it is all valid UTF-8, and not by chance.
    pub fn is_plainly_utf8(&self) -> bool {
        let Runs { sound, unsound } = Runs::of(self.whole_characters(false));
        sound > 0 && unsound == 0
    }

    /// The likeliest encoding. `is_all` says that the file was fed to its end.
    pub fn verdict(&self, is_all: bool) -> Verdict {
        let is_all = is_all && !self.is_full();
        let Runs { sound, unsound } = Runs::of(self.whole_characters(is_all));
        let charset = match unsound <= sound * MOST_DAMAGE {
            true => Charset::UTF_8,
            false => Charset::Standard(code_page(&self.sample)),
        };
        Verdict { charset, basis: Basis::Content }
    }

    /// The sample, less a UTF-8 character that its end may have cut.
    fn whole_characters(&self, is_all: bool) -> &[u8] {
        match str::from_utf8(&self.sample) {
            Err(error) if !is_all && error.error_len().is_none() => {
                &self.sample[..error.valid_up_to()]
            }
            _ => &self.sample,
        }
    }
}

/// How many runs of bytes beyond ASCII speak for UTF-8, and how many cannot be UTF-8.
struct Runs {
    sound: usize,
    unsound: usize,
}

impl Runs {
    fn of(sample: &[u8]) -> Self {
        let mut runs = Self { sound: 0, unsound: 0 };
        let mut at = 0;
        for run in sample.chunk_by(|a, b| a.is_ascii() == b.is_ascii()) {
            let around = [sample[..at].last(), sample.get(at + run.len())];
            at += run.len();
            if run.is_ascii() {
                continue;
            }
            let is_in_word = around.into_iter().flatten().any(u8::is_ascii_alphabetic);
            let valid: String = run.utf8_chunks().map(|chunk| chunk.valid()).collect();
            let is_whole = valid.len() == run.len();
            let is_mostly_valid = valid.len() >= 6 && valid.len() * 4 >= run.len() * 3;
            runs.unsound += usize::from(!is_whole);
            runs.sound +=
                usize::from((is_whole || is_mostly_valid) && is_likely(&valid, is_in_word));
        }
        runs
    }
}

/// One Chinese or Korean character in five is valid UTF-8 by chance, but then it reads as a stray
/// letter of some other alphabet.
fn is_likely(text: &str, is_in_word: bool) -> bool {
    let alphabet = |character: char| match character {
        '\u{370}'..='\u{3ff}' => Some("Greek"),
        '\u{400}'..='\u{45f}' => Some("Cyrillic"),
        '\u{5d0}'..='\u{5ea}' => Some("Hebrew"),
        '\u{600}'..='\u{6ff}' => Some("Arabic"),
        _ => None,
    };
    let first = text.chars().next().and_then(alphabet);
    let is_word = first.is_some() && text.len() > 4 && text.chars().all(|it| alphabet(it) == first);
    is_word
        || text.chars().all(|character| match character {
            ..='\u{ff}' | '\u{800}'.. => true,
            '\u{100}'..='\u{36f}' => is_in_word,
            _ => false,
        })
}

fn code_page(sample: &[u8]) -> &'static Encoding {
    let guessed = guess(sample, None);
    let reading = western::Reading::of(sample);
    let rival = reading.rival();
    if let Some(eastern) = rival.and_then(|_| eastern::instead_of(guessed, sample)) {
        return despite_damage(sample).unwrap_or(eastern);
    }
    if reading.is_preferred_to(guessed) {
        return WINDOWS_1252;
    }
    if !guessed.is_single_byte() {
        return guessed;
    }
    despite_damage(sample).unwrap_or_else(|| match rival {
        // That is also the detector's answer when it has none.
        Some((country, usual)) if guessed == WINDOWS_1252 => {
            Some(guess(sample, Some(country))).filter(|it| *it != WINDOWS_1252).unwrap_or(usual)
        }
        _ => guessed,
    })
}

/// One damaged character makes the detector rule a multi-byte encoding out, so parts get a vote.
fn despite_damage(sample: &[u8]) -> Option<&'static Encoding> {
    const PARTS: usize = 5;
    const LEAST_PART_BYTES: usize = 24;

    let part_bytes = (sample.len() / PARTS).max(LEAST_PART_BYTES);
    let mut votes = Vec::new();
    let mut part = Vec::new();
    // No encoding has a byte below `0` inside a character.
    for word in sample.split_inclusive(|byte| *byte < b'0') {
        part.extend_from_slice(word);
        if part.len() >= part_bytes && !part.is_ascii() {
            votes.push(guess(&std::mem::take(&mut part), None));
        }
    }
    let wins = |it: &&'static Encoding| {
        let count = votes.iter().filter(|vote| *vote == it).count();
        !it.is_single_byte() && count > 1 && count * 2 > votes.len()
    };
    votes.iter().copied().find(wins)
}

/// `country` is a top-level domain, whose encodings the detector then favours.
fn guess(sample: &[u8], country: Option<&'static str>) -> &'static Encoding {
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(sample, false);
    detector.guess(country.map(str::as_bytes), Utf8Detection::Deny)
}
