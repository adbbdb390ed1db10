//! Finding the structure of delimited text, 64 bytes at a time.
//!
//! Vector instructions turn each block into bit masks. Which bytes are inside quotes then follows
//! from a running parity of the quote bits, corrected for quotes that do not start a field.

use super::Dialect;

pub(super) const BLOCK: usize = 64;

/// The structure of one block. Bit `n` stands for byte `n`.
#[derive(Debug, Clone, Copy)]
pub(super) struct Block {
    /// Where the block starts.
    pub offset: usize,
    /// Delimiters outside quotes.
    pub delimiters: u64,
    /// Each CR and LF outside quotes.
    pub row_ends: u64,
    /// The first byte of each line end, inside quotes or not.
    pub breaks: u64,
    /// The second quote of each doubled one.
    pub doubled: u64,
    /// Each byte that follows a closing quote but does not end the field.
    pub after_quote: u64,
}

/// What is done with each block. An implementation marks `visit` as `#[inline(always)]`, so that
/// it is compiled for each instruction set.
pub(super) trait Visitor {
    fn visit(&mut self, block: Block);
}

/// A way of comparing bytes that this processor has.
#[derive(Debug, Clone, Copy)]
pub(super) struct Scanner(Instructions);

#[derive(Debug, Clone, Copy)]
enum Instructions {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
}

impl Scanner {
    /// Those that can run here, slowest first.
    pub fn available() -> impl Iterator<Item = Self> {
        #[cfg(target_arch = "x86_64")]
        let vector = {
            let bits = is_x86_feature_detected!("bmi1") && is_x86_feature_detected!("popcnt");
            [
                (bits && is_x86_feature_detected!("avx2")).then_some(Instructions::Avx2),
                (bits && is_x86_feature_detected!("avx512bw")).then_some(Instructions::Avx512),
            ]
        };
        #[cfg(not(target_arch = "x86_64"))]
        let vector = [None];
        [Instructions::Portable].into_iter().chain(vector.into_iter().flatten()).map(Self)
    }

    pub fn fastest() -> Self {
        Self::available().last().unwrap_or(Self(Instructions::Portable))
    }

    /// Visits each block of `text`, which starts where a row starts. Says whether it ends inside
    /// quotes.
    pub fn scan(self, text: &[u8], dialect: Dialect, visitor: &mut impl Visitor) -> bool {
        match self.0 {
            Instructions::Portable => scan(text, dialect, visitor, portable_equal),
            // SAFETY: `available` makes this variant only where its features were detected.
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx2 => unsafe { x86::scan_avx2(text, dialect, visitor) },
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx512 => unsafe { x86::scan_avx512(text, dialect, visitor) },
        }
    }
}

/// The bytes of `block` that equal `byte`, found eight at a time in ordinary registers.
#[inline(always)]
fn portable_equal(block: &[u8; BLOCK], byte: u8) -> u64 {
    const LOW: u64 = 0x7f7f_7f7f_7f7f_7f7f;
    const GATHER: u64 = 0x0002_0408_1020_4081;

    block.as_chunks::<8>().0.iter().rev().fold(0, |mask, word| {
        let difference = u64::from_le_bytes(*word) ^ u64::from_le_bytes([byte; 8]);
        let is_zero = !(((difference & LOW) + LOW) | difference | LOW);
        mask << 8 | is_zero.wrapping_mul(GATHER) >> 56
    })
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    use super::{Dialect, Visitor, scan};

    #[target_feature(enable = "avx2,bmi1,popcnt")]
    pub fn scan_avx2(text: &[u8], dialect: Dialect, visitor: &mut impl Visitor) -> bool {
        scan(text, dialect, visitor, |block, byte| {
            let half = |start: usize| {
                // SAFETY: 32 bytes from 0 or from 32 lie within the 64 of the block.
                let bytes = unsafe { _mm256_loadu_si256(block.as_ptr().add(start).cast()) };
                let equal = _mm256_cmpeq_epi8(bytes, _mm256_set1_epi8(byte as i8));
                u64::from(_mm256_movemask_epi8(equal) as u32) << start
            };
            half(0) | half(32)
        })
    }

    #[target_feature(enable = "avx512bw,bmi1,popcnt")]
    pub fn scan_avx512(text: &[u8], dialect: Dialect, visitor: &mut impl Visitor) -> bool {
        scan(text, dialect, visitor, |block, byte| {
            // SAFETY: the block is 64 bytes long, and the load needs no alignment.
            let bytes = unsafe { _mm512_loadu_si512(block.as_ptr().cast()) };
            _mm512_cmpeq_epi8_mask(bytes, _mm512_set1_epi8(byte as i8))
        })
    }
}

/// Each bit, combined by exclusive or with all those below it.
#[inline(always)]
fn parity(mut bits: u64) -> u64 {
    for shift in [1, 2, 4, 8, 16, 32] {
        bits ^= bits << shift;
    }
    bits
}

#[inline(always)]
fn scan(
    text: &[u8],
    dialect: Dialect,
    visitor: &mut impl Visitor,
    equal: impl Fn(&[u8; BLOCK], u8) -> u64,
) -> bool {
    let (blocks, rest) = text.as_chunks::<BLOCK>();
    let mut last = [0; BLOCK];
    last[..rest.len()].copy_from_slice(rest);
    let (quote, quoting) = dialect.quote.map_or((0, 0), |quote| (quote, u64::MAX));

    // What the last byte of the previous block was. `was_inside` is all ones or all zeros.
    let (mut was_inside, mut was_separator, mut was_closing, mut was_return) = (0, 1, 0, 0);
    for index in 0..=blocks.len() {
        let (block, valid) = match blocks.get(index) {
            Some(block) => (block, u64::MAX),
            None => (&last, (1 << rest.len()) - 1),
        };
        let (returns, feeds) = (equal(block, b'\r'), equal(block, b'\n'));
        let delimiters = equal(block, dialect.delimiter) & valid;
        let separators = delimiters | returns | feeds;
        let mut quotes = equal(block, quote) & quoting & valid;
        let (inside, closing) = loop {
            let inside = parity(quotes) ^ was_inside;
            let closing = quotes & !inside;
            let may_open = (separators | closing) << 1 | was_separator | was_closing;
            let stray = quotes & inside & !may_open;
            if stray == 0 {
                break (inside, closing);
            }
            // The first is text, as in `27" screen`. That changes what the later ones are.
            quotes ^= stray & stray.wrapping_neg();
        };
        let after_closing = closing << 1 | was_closing;
        visitor.visit(Block {
            offset: index * BLOCK,
            delimiters: delimiters & !inside,
            row_ends: (returns | feeds) & !inside,
            breaks: returns | (feeds & !(returns << 1 | was_return)),
            doubled: after_closing & quotes,
            after_quote: after_closing & !(separators | quotes) & valid,
        });
        was_inside = (inside as i64 >> 63) as u64;
        (was_separator, was_closing, was_return) = (separators >> 63, closing >> 63, returns >> 63);
    }
    was_inside != 0
}
