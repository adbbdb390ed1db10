//! Parsers for the usual spelling of each type, eight bytes at a time.
//!
//! Each takes only values that cannot change a guess of its type, and leaves all others to the
//! general parsers, which a property test holds them to.

use super::Cell;
use super::temporal::{SECONDS_PER_DAY, epoch_day};

const ONES: u64 = 0x0101_0101_0101_0101;
const ZEROS: u64 = ONES * b'0' as u64;
const POWERS: [u64; 19] = {
    let mut powers = [1; 19];
    let mut index = 1;
    while index < powers.len() {
        powers[index] = powers[index - 1] * 10;
        index += 1;
    }
    powers
};

/// The top bit of each byte that is above 9. Bytes after such a one may be marked too.
#[inline(always)]
fn above_nine(values: u64) -> u64 {
    (values.wrapping_add(ONES * 0x76) | values) & (ONES * 0x80)
}

/// The number that the first `len` (1 to 8) bytes of `word` spell, if all are digits.
#[inline(always)]
fn eight_digits(word: u64, len: usize) -> Option<u64> {
    let values = (word ^ ZEROS) << (64 - 8 * len);
    if above_nine(values) != 0 {
        return None;
    }
    let pairs = (values.wrapping_mul(1 + (10 << 8)) >> 8) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs.wrapping_mul(1 + (100 << 16)) >> 16) & 0x0000_ffff_0000_ffff;
    Some(fours.wrapping_mul(1 + (10_000 << 32)) >> 32)
}

/// The number that up to 19 digits spell.
#[inline]
fn many_digits(mut bytes: &[u8]) -> Option<u64> {
    let mut number = 0;
    while let Some((word, rest)) = bytes.split_first_chunk() {
        number = number * POWERS[8] + eight_digits(u64::from_le_bytes(*word), 8)?;
        bytes = rest;
    }
    bytes.iter().try_fold(number, |number, byte| {
        byte.is_ascii_digit().then(|| number * 10 + u64::from(byte - b'0'))
    })
}

/// A short cell without its minus sign: its bytes, how many they are, and whether it had one.
#[inline(always)]
fn short_unsigned<'a>(cell: impl Cell<'a>) -> Option<(u64, usize, bool)> {
    let len = cell.byte_len();
    if len.wrapping_sub(1) >= 8 {
        return None;
    }
    let head = cell.head();
    let negative = head as u8 == b'-';
    let len = len - usize::from(negative);
    (len > 0).then_some((head >> (8 * u32::from(negative)), len, negative))
}

#[inline(always)]
fn signed(size: u64, negative: bool) -> i64 {
    if negative { -(size as i64) } else { size as i64 }
}

/// Up to 18 digits with no leading zero.
#[inline(always)]
pub(super) fn integer<'a>(cell: impl Cell<'a>) -> Option<i64> {
    let Some((word, len, negative)) = short_unsigned(cell) else {
        return long_integer(cell.text());
    };
    if (word as u8 == b'0') & (len > 1) {
        return None;
    }
    Some(signed(eight_digits(word, len)?, negative))
}

fn long_integer(text: &str) -> Option<i64> {
    let digits = text.strip_prefix('-').unwrap_or(text).as_bytes();
    if digits.len() > 18 || matches!(digits, [] | [b'0', ..]) {
        return None;
    }
    Some(signed(many_digits(digits)?, digits.len() < text.len()))
}

/// A number as its digits, how many of them follow the mark, and its sign.
struct Fixed {
    digits: u64,
    scale: usize,
    negative: bool,
}

/// Up to 18 digits, at most 15 of them before the mark, with no leading zero.
#[inline(always)]
fn fixed<'a>(cell: impl Cell<'a>, mark: u8) -> Option<Fixed> {
    let Some((word, len, negative)) = short_unsigned(cell) else {
        return long_fixed(cell.text(), mark);
    };
    let whole = (above_nine(word ^ ZEROS).trailing_zeros() as usize / 8).min(len);
    if (whole == 0) | ((word as u8 == b'0') & (whole > 1)) {
        return None;
    }
    if whole == len {
        return Some(Fixed { digits: eight_digits(word, len)?, scale: 0, negative });
    }
    let scale = len - whole - 1;
    if ((word >> (8 * whole)) as u8 != mark) | (scale == 0) {
        return None;
    }
    let before = (1 << (8 * whole)) - 1;
    let joined = (word & before) | ((word >> 8) & !before);
    Some(Fixed { digits: eight_digits(joined, len - 1)?, scale, negative })
}

fn long_fixed(text: &str, mark: u8) -> Option<Fixed> {
    let bytes = text.strip_prefix('-').unwrap_or(text).as_bytes();
    let (whole, fraction) = match bytes.iter().position(|&byte| byte == mark) {
        Some(at) if at + 1 < bytes.len() => (&bytes[..at], &bytes[at + 1..]),
        _ => (bytes, &[][..]),
    };
    let (scale, negative) = (fraction.len(), bytes.len() < text.len());
    if whole.len() > 15 || whole.len() + scale > 18 || matches!(whole, [] | [b'0', _, ..]) {
        return None;
    }
    let digits = many_digits(whole)? * POWERS[scale] + many_digits(fraction)?;
    Some(Fixed { digits, scale, negative })
}

/// A number of up to 17 significant digits, or one with a small exponent.
#[inline(always)]
pub(super) fn float<'a>(cell: impl Cell<'a>, mark: u8) -> Option<f64> {
    match fixed(cell, mark) {
        // Both are exact as floats, so the quotient is rounded correctly.
        Some(Fixed { digits, scale, negative }) if digits < 1 << 53 => {
            let size = digits as i64 as f64 / *POWERS.get(scale)? as i64 as f64;
            Some(f64::from_bits(size.to_bits() | u64::from(negative) << 63))
        }
        _ if mark == b'.' => long_float(cell.text()),
        _ => None,
    }
}

fn long_float(text: &str) -> Option<f64> {
    let bytes = text.strip_prefix('-').unwrap_or(text).as_bytes();
    let whole = bytes.iter().take(16).position(|&byte| byte == b'.')?;
    let is_plain = matches!(bytes, [b'1'..=b'9', ..] | [b'0', b'.', ..])
        && bytes.get(whole + 1).is_some_and(u8::is_ascii_digit)
        && bytes.len() <= 32;
    let is_within_float = match bytes {
        [.., b'e' | b'E', b'-' | b'+', _, _] | [.., b'e' | b'E', _, _] => true,
        _ if bytes.iter().fold(false, |found, byte| found | (*byte > b'9')) => false,
        [b'0', b'.', fraction @ ..] => fraction.iter().skip_while(|&&b| b == b'0').count() <= 17,
        _ => bytes.len() <= 18,
    };
    let value = fast_float2::parse(text).ok().filter(|value: &f64| value.is_normal())?;
    (is_plain && is_within_float).then_some(value)
}

/// A number with at most `scale` digits after the mark, times ten to the `scale`.
#[inline(always)]
pub(super) fn decimal<'a>(cell: impl Cell<'a>, mark: u8, scale: usize) -> Option<i128> {
    let number = fixed(cell, mark)?;
    let factor = *POWERS.get(scale.checked_sub(number.scale)?)?;
    Some(i128::from(signed(number.digits, number.negative)) * i128::from(factor))
}

/// Eight bytes that match `pattern`, where `0` stands for any digit. Each byte of the result is the
/// two-digit number that starts there.
#[inline(always)]
fn matching(bytes: &[u8], pattern: &[u8; 8]) -> Option<[u8; 8]> {
    let values = u64::from_le_bytes(*bytes.first_chunk()?) ^ u64::from_le_bytes(*pattern);
    let literal = u64::from_le_bytes(pattern.map(|byte| if byte == b'0' { 0 } else { 0xff }));
    (above_nine(values) | (values & literal) == 0)
        .then(|| (values.wrapping_mul(10).wrapping_add(values >> 8)).to_le_bytes())
}

/// The date that `bytes` start with, as `2025-01-31`.
#[inline(always)]
fn leading_date(bytes: &[u8]) -> Option<i32> {
    let [century, ..] = matching(bytes, b"0000-00-")?;
    let [year, _, _, month, _, _, day, _] = matching(bytes.get(2..)?, b"00-00-00")?;
    epoch_day(u32::from(century) * 100 + u32::from(year), month.into(), day.into())
}

/// `2025-01-31`.
#[inline(always)]
pub(super) fn date(text: &str) -> Option<i32> {
    leading_date(<&[u8; 10]>::try_from(text.as_bytes()).ok()?)
}

/// `17:40:00` and a fraction that the unit holds, which has `digits` digits a second. Gives the
/// rest too.
#[inline(always)]
fn leading_time(bytes: &[u8], digits: usize) -> Option<(i64, &[u8])> {
    let [hour, _, _, minute, _, _, second, _] = matching(bytes, b"00:00:00")?;
    if (hour > 23) | (minute > 59) | (second > 59) {
        return None;
    }
    let seconds = u64::from(hour) * 3600 + u64::from(minute) * 60 + u64::from(second);
    let whole = seconds * POWERS.get(digits)?;
    let [b'.', rest @ ..] = bytes.get(8..)? else { return Some((whole as i64, bytes.get(8..)?)) };
    let (mut fraction, mut count) = (0, 0);
    for byte in rest.iter().take(digits).take_while(|byte| byte.is_ascii_digit()) {
        fraction = fraction * 10 + u64::from(byte - b'0');
        count += 1;
    }
    (count > 0).then(|| ((whole + fraction * POWERS[digits - count]) as i64, &rest[count..]))
}

/// `17:40:00.25`, in a unit that has `digits` digits a second.
#[inline(always)]
pub(super) fn time(text: &str, digits: usize) -> Option<i64> {
    leading_time(text.as_bytes(), digits).and_then(|(time, rest)| rest.is_empty().then_some(time))
}

/// `2025-01-31T17:40:00.25`, with `Z` or an offset such as `+05:30` exactly if it is `zoned`.
#[inline(always)]
pub(super) fn timestamp(text: &str, digits: usize, zoned: bool) -> Option<i64> {
    let (date, [b'T' | b' ', time @ ..]) = text.as_bytes().split_first_chunk::<10>()? else {
        return None;
    };
    let (time, zone) = leading_time(time, digits)?;
    let offset = match (zone, zoned) {
        ([], false) | ([b'Z'], true) => 0,
        (&[sign @ (b'+' | b'-'), h1, h2, b':', m1, m2], true) => {
            let (hours, minutes) = (many_digits(&[h1, h2])?, many_digits(&[m1, m2])?);
            let size = (hours <= 12 && minutes < 60).then_some(hours * 3600 + minutes * 60)?;
            signed(size, sign == b'-')
        }
        _ => return None,
    };
    let seconds = i64::from(leading_date(date)?) * SECONDS_PER_DAY - offset;
    seconds.checked_mul(*POWERS.get(digits)? as i64)?.checked_add(time)
}

/// How many shapes there are.
pub(super) const SHAPES: usize = 1024;

/// Sorts the usual spellings so that all of one shape give the same evidence. A survey then has to
/// study only the first of each.
#[inline(always)]
pub(super) fn shape<'a>(cell: impl Cell<'a>) -> Option<usize> {
    // Well within the years that nanoseconds reach.
    const NEAR_DAYS: i32 = 90_000;
    const NEAR_MICROS: i64 = NEAR_DAYS as i64 * SECONDS_PER_DAY * 1_000_000;

    let text = cell.text();
    if text.as_bytes().get(4) == Some(&b'-') {
        let is_near = |zoned| timestamp(text, 6, zoned).is_some_and(|at| at.abs() < NEAR_MICROS);
        return match date(text) {
            Some(day) => (day.abs() < NEAR_DAYS).then_some(0),
            None if is_near(false) => Some(1),
            None => is_near(true).then_some(2),
        };
    }
    let scale = match fixed(cell, b'.') {
        Some(number) if number.digits < POWERS[17] => number.scale,
        _ => {
            long_float(text)?;
            let fraction = text.bytes().rev().take_while(u8::is_ascii_digit).count();
            text[..text.len() - fraction].ends_with('.').then_some(fraction)?
        }
    };
    let unsigned = text.strip_prefix('-').unwrap_or(text);
    let whole = unsigned.len() - scale - usize::from(scale > 0);
    Some(whole * 64 + scale * 2 + usize::from(unsigned.starts_with('0')))
}
