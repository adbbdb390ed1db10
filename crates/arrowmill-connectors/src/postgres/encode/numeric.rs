//! `numeric`, whose wire form is a weight, a sign, a scale and digits in base 10,000.

use super::cells::Why;
use super::scalar::{OUT_OF_RANGE, put};

/// A column's precision and scale, if it has them.
type Shape = Option<(i32, i32)>;

const POSITIVE: u16 = 0;
const NEGATIVE: u16 = 0x4000;
const NAN: u16 = 0xC000;
const INFINITY: u16 = 0xD000;
const NEGATIVE_INFINITY: u16 = 0xF000;
const MOST_WHOLE_DIGITS: i64 = 131_072;
const MOST_DECIMALS: i64 = 16_383;

/// Writes `value` times ten to the power of minus `scale`.
#[inline]
pub(super) fn scaled(value: i128, scale: i8, shape: Shape, out: &mut Vec<u8>) -> Result<(), Why> {
    const POWERS: [u64; 4] = [1, 10, 100, 1000];

    // Nearly every value is small and has its column's scale, so arithmetic on one word does.
    let fits = |small: u64| {
        shape.is_none_or(|(precision, places)| {
            let digits = small.checked_ilog10().map_or(0, |log| log as i32 + 1);
            i32::from(scale) <= places && digits - i32::from(scale) <= precision - places
        })
    };
    let small = u64::try_from(value.unsigned_abs()).ok().filter(|&small| scale >= 0 && fits(small));
    let padding = (-i32::from(scale)).rem_euclid(4);
    let Some(mut rest) = small.and_then(|small| small.checked_mul(POWERS[padding as usize])) else {
        let digits = value.unsigned_abs().to_string();
        return write(value < 0, digits.as_bytes(), -i64::from(scale), shape, out);
    };
    let mut groups = [0_u16; 5];
    let mut first = groups.len();
    while rest > 0 {
        first -= 1;
        groups[first] = (rest % 10_000) as u16;
        rest /= 10_000;
    }
    let count = groups.len() - first;
    let weight = count as i32 - 1 - (i32::from(scale) + padding) / 4;
    header(
        count as u16,
        weight as i16,
        if value < 0 { NEGATIVE } else { POSITIVE },
        scale as u16,
        out,
    );
    groups[first..].iter().for_each(|group| out.extend_from_slice(&group.to_be_bytes()));
    Ok(())
}

/// Writes the number that `text` spells. `digits` is room to work in.
pub(super) fn spelled(
    text: &str,
    shape: Shape,
    digits: &mut Vec<u8>,
    out: &mut Vec<u8>,
) -> Result<(), Why> {
    const NOT_A_NUMBER: Why = Why::Borrowed("it is not a number");

    let text = text.trim();
    let is_negative = text.starts_with('-');
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    let is_endless = ["inf", "infinity"].iter().any(|word| unsigned.eq_ignore_ascii_case(word));
    if is_endless || text.eq_ignore_ascii_case("nan") {
        let sign = match (is_endless, is_negative) {
            (true, _) if shape.is_some() => return Err(OUT_OF_RANGE),
            (true, true) => NEGATIVE_INFINITY,
            (true, false) => INFINITY,
            (false, _) => NAN,
        };
        header(0, 0, sign, 0, out);
        return Ok(());
    }
    let (number, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let exponent: i32 = exponent.parse().map_err(|_| NOT_A_NUMBER)?;
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    digits.clear();
    digits.extend(whole.bytes().chain(fraction.bytes()));
    if digits.is_empty() || !digits.iter().all(u8::is_ascii_digit) {
        return Err(NOT_A_NUMBER);
    }
    write(is_negative, digits, i64::from(exponent) - fraction.len() as i64, shape, out)
}

/// Writes the ASCII `digits` times ten to the power of `exponent`.
fn write(
    is_negative: bool,
    digits: &[u8],
    exponent: i64,
    shape: Shape,
    out: &mut Vec<u8>,
) -> Result<(), Why> {
    let shown_decimals = (-exponent).clamp(0, MOST_DECIMALS) as u16;
    let is_significant = |digit: &u8| *digit != b'0';
    let (Some(first), Some(last)) =
        (digits.iter().position(is_significant), digits.iter().rposition(is_significant))
    else {
        header(0, 0, POSITIVE, shown_decimals, out);
        return Ok(());
    };
    // The powers of ten of the first and the last digit that is not zero.
    let power = |index: usize| exponent + (digits.len() - 1 - index) as i64;
    let (highest, lowest) = (power(first), power(last));
    let (whole_digits, decimals) = match shape {
        Some((precision, scale)) => (i64::from(precision - scale), i64::from(scale)),
        None => (MOST_WHOLE_DIGITS, MOST_DECIMALS),
    };
    if highest >= whole_digits {
        return Err(OUT_OF_RANGE);
    }
    if -lowest > decimals {
        return Err(format!("it would be rounded to {decimals} decimal places").into());
    }
    let (weight, last_weight) = (highest.div_euclid(4), lowest.div_euclid(4));
    let sign = if is_negative { NEGATIVE } else { POSITIVE };
    header((weight - last_weight + 1) as u16, weight as i16, sign, shown_decimals, out);
    let digit = |power: i64| match power {
        _ if power > highest || power < lowest => 0,
        _ => u16::from(digits[first + (highest - power) as usize] - b'0'),
    };
    (last_weight..=weight).rev().try_for_each(|weight| {
        let group = (0..4).rev().fold(0, |group, place| group * 10 + digit(weight * 4 + place));
        put(out, &group.to_be_bytes())
    })
}

#[inline]
fn header(groups: u16, weight: i16, sign: u16, decimals: u16, out: &mut Vec<u8>) {
    let words = [groups, weight as u16, sign, decimals].map(u16::to_be_bytes);
    out.extend_from_slice(words.as_flattened());
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The sign, the scale, and each group that is not zero with its weight.
    fn meaning(bytes: &[u8]) -> (u16, u16, Vec<(i16, u16)>) {
        let words: Vec<_> = bytes.chunks(2).map(|w| u16::from_be_bytes([w[0], w[1]])).collect();
        assert_eq!(usize::from(words[0]), words.len() - 4);
        let groups = (0..).map(|n| words[1] as i16 - n).zip(words[4..].iter().copied());
        (words[2], words[3], groups.filter(|(_, group)| *group != 0).collect())
    }

    fn of_text(text: &str, shape: Shape) -> Result<Vec<u8>, Why> {
        let mut out = Vec::new();
        spelled(text, shape, &mut Vec::new(), &mut out).map(|()| out)
    }

    #[test]
    fn digits_are_grouped_around_the_point() {
        let bytes = of_text("-12345.67800", None).unwrap();
        assert_eq!(meaning(&bytes), (NEGATIVE, 5, vec![(1, 1), (0, 2345), (-1, 6780)]));
        assert_eq!(meaning(&of_text("1e-30", None).unwrap()), (POSITIVE, 30, vec![(-8, 100)]));
    }

    #[test]
    fn nothing_is_left_for_the_server_to_round() {
        assert!(of_text("99.990", Some((4, 2))).is_ok() && of_text("1200", Some((2, -2))).is_ok());
        for (text, shape) in
            [("1.005", (4, 2)), ("100", (4, 2)), ("1250", (2, -2)), ("inf", (4, 2))]
        {
            assert!(of_text(text, Some(shape)).is_err(), "{text}");
        }
        for text in ["", ".", "1e", "--1", "1,5", "1e2147483647", "1e-2147483648"] {
            assert!(of_text(text, None).is_err(), "{text}");
        }
    }

    #[test]
    fn the_quick_path_agrees_with_the_spelled_one() {
        let powers = (0..38).map(|power| 10_i128.pow(power));
        for value in powers.flat_map(|n| [n - 1, n, -n * 7, n + 12_345, n / 7]) {
            for scale in -3..=20 {
                for shape in [None, Some((15, 2)), Some((4, 4)), Some((3, 6)), Some((5, -2))] {
                    let mut out = Vec::new();
                    let quick = scaled(value, scale, shape, &mut out).map(|()| meaning(&out));
                    let plain = of_text(&format!("{value}e{}", -scale), shape).map(|b| meaning(&b));
                    assert_eq!(quick, plain, "{value} {scale} {shape:?}");
                }
            }
        }
    }
}
