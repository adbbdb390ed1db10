//! Finding where records end without parsing them, 64 bytes at a time.
//!
//! It only pairs quotes and counts brackets. The records are checked when they are decoded, and
//! up to their first flaw the two agree.

use crate::vector::{BLOCK, Cpu, Scan, Scanner};

/// What separates the values of a text.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Gap {
    /// A comma.
    Comma,
    /// A space, a line feed or a value's own closing bracket.
    Space,
}

/// How far the values at the start of a text reach.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Extent {
    /// Up to a closing bracket, at this position, that was not opened in the text.
    Closed(usize),
    /// To the end of the text. This is the position of the last gap between them.
    Open(Option<usize>),
}

/// The extent of the values in `text`, which starts outside strings.
pub(super) fn extent(scanner: Scanner, text: &[u8], gap: Gap) -> Extent {
    scanner.run(Search { text, gap })
}

struct Search<'a> {
    text: &'a [u8],
    gap: Gap,
}

impl Scan for Search<'_> {
    type Output = Extent;

    #[inline(always)]
    fn run(self, cpu: impl Cpu) -> Extent {
        let (blocks, rest) = self.text.as_chunks::<BLOCK>();
        let mut last = [0; BLOCK];
        // `was_inside` is all ones or all zeros.
        let (mut depth, mut was_inside, mut was_escape) = (0_usize, 0, 0);
        let (mut gap_block, mut gap_bits) = (0, 0);
        for index in 0..=blocks.len() {
            let block = match blocks.get(index) {
                Some(block) => block,
                None => {
                    last[..rest.len()].copy_from_slice(rest);
                    &last
                }
            };
            let quotes =
                cpu.equal(block, b'"') & !escaped(cpu.equal(block, b'\\'), &mut was_escape);
            let inside = cpu.parity(quotes) ^ was_inside;
            was_inside = (inside as i64 >> 63) as u64;
            let opening = (cpu.equal(block, b'{') | cpu.equal(block, b'[')) & !inside;
            let closing = (cpu.equal(block, b'}') | cpu.equal(block, b']')) & !inside;
            if depth > closing.count_ones() as usize {
                depth = depth + opening.count_ones() as usize - closing.count_ones() as usize;
                continue;
            }
            // The bytes after which no bracket is open.
            let mut level = if depth == 0 { u64::MAX } else { 0 };
            let mut brackets = opening | closing;
            while brackets != 0 {
                let bit = brackets & brackets.wrapping_neg();
                let opens = usize::from(opening & bit != 0);
                let Some(next) = (depth + 2 * opens).checked_sub(1) else {
                    return Extent::Closed(index * BLOCK + bit.trailing_zeros() as usize);
                };
                level ^= if depth + next == 1 { bit.wrapping_neg() } else { 0 };
                (depth, brackets) = (next, brackets ^ bit);
            }
            let gaps = match self.gap {
                Gap::Comma => cpu.equal(block, b','),
                Gap::Space => closing | cpu.equal(block, b' ') | cpu.equal(block, b'\n'),
            } & (level & !inside);
            if gaps != 0 {
                (gap_block, gap_bits) = (index, gaps);
            }
        }
        Extent::Open(gap_bits.checked_ilog2().map(|bit| gap_block * BLOCK + bit as usize))
    }
}

/// The bytes that a backslash escapes. `carry` is 1 if the block before ended in an escaping one.
#[inline(always)]
fn escaped(backslashes: u64, carry: &mut u64) -> u64 {
    let mut escaped = std::mem::take(carry);
    let mut pending = backslashes & !escaped;
    while pending != 0 {
        let bit = pending & pending.wrapping_neg();
        escaped |= bit << 1;
        *carry = bit >> 63;
        pending &= !(bit | bit << 1);
    }
    escaped
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn by_bytes(text: &[u8], gap: Gap) -> Extent {
        let (mut depth, mut is_inside, mut is_escaped, mut last) = (0, false, false, None);
        for (at, byte) in text.iter().enumerate() {
            is_inside ^= *byte == b'"' && !is_escaped;
            is_escaped = *byte == b'\\' && !is_escaped;
            match byte {
                _ if is_inside => continue,
                b'{' | b'[' => depth += 1,
                b'}' | b']' if depth == 0 => return Extent::Closed(at),
                b'}' | b']' => depth -= 1,
                _ => {}
            }
            let gaps: &[u8] = if gap == Gap::Comma { b"," } else { b"}] \n" };
            if depth == 0 && gaps.contains(byte) {
                last = Some(at);
            }
        }
        Extent::Open(last)
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(3),
            failure_persistence: None,
            cases: 1000,
            ..ProptestConfig::default()
        })]

        #[test]
        fn every_scanner_agrees_with_a_plain_loop(
            tokens in prop::collection::vec(prop::sample::select(&[
                "{", "[", "[{", "}", "]", ",", " ", "\n", "\"", "\\", "\\\\", "\"a\"", "[1,2]",
                "{\"a long key, with ] and } in it\":[0]},", "0123456789012345678901234567890",
            ][..]), 0..80),
        ) {
            let text = tokens.concat().into_bytes();
            for scanner in Scanner::available() {
                for gap in [Gap::Comma, Gap::Space] {
                    prop_assert_eq!(extent(scanner, &text, gap), by_bytes(&text, gap));
                }
            }
        }
    }
}
