//! Finding the structure of delimited text, 64 bytes at a time.
//!
//! Vector instructions turn each block into bit masks. Which bytes are inside quotes then follows
//! from a running parity of the quote bits, corrected for quotes that do not start a field.

use super::grammar::Dialect;
use crate::vector::Scan;
pub(super) use crate::vector::{BLOCK, Cpu, Scanner};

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
    fn visit(&mut self, block: Block, cpu: impl Cpu);
}

impl Scanner {
    /// Visits each block of `text`, which starts where a row starts. Says whether it ends inside
    /// quotes.
    pub(super) fn scan(self, text: &[u8], dialect: Dialect, visitor: &mut impl Visitor) -> bool {
        self.run(Structure { text, dialect, visitor })
    }
}

struct Structure<'a, V> {
    text: &'a [u8],
    dialect: Dialect,
    visitor: &'a mut V,
}

impl<V: Visitor> Scan for Structure<'_, V> {
    type Output = bool;

    #[inline(always)]
    fn run(self, cpu: impl Cpu) -> bool {
        scan(self.text, self.dialect, self.visitor, cpu)
    }
}

#[inline(always)]
fn scan(text: &[u8], dialect: Dialect, visitor: &mut impl Visitor, cpu: impl Cpu) -> bool {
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
        let (returns, feeds) = (cpu.equal(block, b'\r'), cpu.equal(block, b'\n'));
        let delimiters = cpu.equal(block, dialect.delimiter) & valid;
        let separators = delimiters | returns | feeds;
        let mut quotes = cpu.equal(block, quote) & quoting & valid;
        let mut field_starts = separators << 1 | was_separator;
        was_separator = separators >> 63;
        if dialect.trims {
            // The carry runs through the spaces that a field starts with, to the byte after them.
            let spaces = cpu.equal(block, b' ');
            let (sum, runs_on) = spaces.overflowing_add(field_starts & spaces);
            field_starts |= sum ^ spaces;
            was_separator |= u64::from(runs_on);
        }
        let (inside, closing) = loop {
            let inside = cpu.parity(quotes) ^ was_inside;
            let closing = quotes & !inside;
            let may_open = field_starts | closing << 1 | was_closing;
            let stray = quotes & inside & !may_open;
            if stray == 0 {
                break (inside, closing);
            }
            // The first is text, as in `27" screen`. That changes what the later ones are.
            quotes ^= stray & stray.wrapping_neg();
        };
        let after_closing = closing << 1 | was_closing;
        visitor.visit(
            Block {
                offset: index * BLOCK,
                delimiters: delimiters & !inside,
                row_ends: (returns | feeds) & !inside,
                breaks: returns | (feeds & !(returns << 1 | was_return)),
                doubled: after_closing & quotes,
                after_quote: after_closing & !(separators | quotes) & valid,
            },
            cpu,
        );
        was_inside = (inside as i64 >> 63) as u64;
        (was_closing, was_return) = (closing >> 63, returns >> 63);
    }
    was_inside != 0
}
