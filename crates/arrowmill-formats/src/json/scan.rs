//! Finding the end of a run of bytes, many at a time.

const ONES: u64 = u64::MAX / 0xff;
const TOP_BITS: u64 = ONES * 0x80;

/// Whether `byte` cannot stand for itself in a string.
#[inline]
pub(super) fn is_special(byte: u8) -> bool {
    matches!(byte, b'"' | b'\\' | ..b' ')
}

/// The position of the first special byte from `at` on, or else the end of `text`.
#[inline(always)]
pub(super) fn plain_end(text: &[u8], at: usize) -> usize {
    // A borrow can only mark bytes after one that is truly below the limit.
    let below = |word: u64, limit: u8| word.wrapping_sub(ONES * u64::from(limit)) & !word;
    run_end(text, at, is_special, |word| {
        // Flipping this bit puts the quote next to the control characters, and nothing else.
        below(word ^ (ONES * 0x02), 0x21) | below(word ^ (ONES * u64::from(b'\\')), 1)
    })
}

/// The position of the first byte from `at` on that is no digit, or else the end of `text`.
#[inline(always)]
pub(super) fn digits_end(text: &[u8], at: usize) -> usize {
    run_end(
        text,
        at,
        |byte| !byte.is_ascii_digit(),
        |word| {
            let values = word ^ (ONES * u64::from(b'0'));
            values.wrapping_add(ONES * (0x80 - 10)) | values
        },
    )
}

/// `mark` sets the top bit of the first byte of a word for which `stops` holds, and of none before.
#[inline(always)]
fn run_end(text: &[u8], mut at: usize, stops: fn(u8) -> bool, mark: impl Fn(u64) -> u64) -> usize {
    while let Some(bytes) = text.get(at..).and_then(<[u8]>::first_chunk) {
        let marked = mark(u64::from_le_bytes(*bytes)) & TOP_BITS;
        if marked != 0 {
            return at + marked.trailing_zeros() as usize / 8;
        }
        at += bytes.len();
    }
    at + text.get(at..).unwrap_or_default().iter().take_while(|byte| !stops(**byte)).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scanning_by_blocks_agrees_with_scanning_by_bytes() {
        const LEN: usize = 45;
        for (byte, at) in (0..=u8::MAX).flat_map(|byte| (0..LEN).map(move |at| (byte, at))) {
            let among = |filler| {
                let mut text = [filler; LEN];
                text[at] = byte;
                text
            };
            for filler in [b' ', b'#', b']', 0xff] {
                assert_eq!(plain_end(&among(filler), 0), if is_special(byte) { at } else { LEN });
            }
            for filler in [b'0', b'9'] {
                assert_eq!(
                    digits_end(&among(filler), 0),
                    if byte.is_ascii_digit() { LEN } else { at }
                );
            }
        }
    }
}
