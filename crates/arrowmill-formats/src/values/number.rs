//! The spelling of numbers.

use std::str::FromStr;

use arrow::datatypes::i256;

use super::DecimalMark;

/// The most significant digits that a Float64 is trusted with.
const FLOAT_DIGITS: usize = 17;
/// Up to here, a Float64 holds every integer.
const FLOAT_INTEGERS: u64 = 1 << 53;
/// What may group thousands, besides the mark that is not the decimal one.
const GROUP_MARKS: [&str; 5] = [" ", "'", "\u{a0}", "\u{202f}", "\u{2019}"];

/// A finite number, taken apart but not yet evaluated.
#[derive(Debug, Clone, Copy)]
pub(super) struct Number<'a> {
    pub negative: bool,
    /// It has a leading `+` or a needless leading zero, as codes do.
    pub code_like: bool,
    /// The whole part, with its thousands marks.
    whole: &'a [u8],
    pub whole_digits: usize,
    /// The first byte of the thousands mark.
    pub group: Option<u8>,
    /// The digits after the decimal mark, if there is such a mark.
    pub fraction: Option<&'a [u8]>,
    pub exponent: Option<i32>,
    pub signed_exponent: bool,
}

/// Splits off the leading digits.
pub(super) fn digits(bytes: &[u8]) -> (&[u8], &[u8]) {
    bytes.split_at(bytes.iter().take_while(|byte| byte.is_ascii_digit()).count())
}

fn sign(bytes: &[u8]) -> (Option<u8>, &[u8]) {
    match bytes {
        [sign @ (b'-' | b'+'), rest @ ..] => (Some(*sign), rest),
        _ => (None, bytes),
    }
}

/// NaN or an infinity, as programs print them.
pub(super) fn non_finite(text: &str) -> Option<f64> {
    match text {
        "NaN" | "nan" => Some(f64::NAN),
        "inf" | "Inf" | "Infinity" => Some(f64::INFINITY),
        "-inf" | "-Inf" | "-Infinity" => Some(f64::NEG_INFINITY),
        _ => None,
    }
}

impl<'a> Number<'a> {
    pub fn parse(text: &'a str, mark: DecimalMark) -> Option<Self> {
        let (leading_sign, unsigned) = sign(text.as_bytes());
        let (first, mut rest) = digits(unsigned);
        let (mut whole_digits, mut group) = (first.len(), None);
        if matches!(first, [b'1'..=b'9', more @ ..] if more.len() < 3) && rest.len() > 3 {
            let other = if mark == DecimalMark::Point { "," } else { "." };
            let mut marks = [other].into_iter().chain(GROUP_MARKS).map(str::as_bytes);
            if let Some(separator) = marks.find(|separator| rest.starts_with(separator)) {
                group = Some(separator[0]);
                while let Some(after) = rest.strip_prefix(separator) {
                    let ([_, _, _], after) = digits(after) else { return None };
                    whole_digits += 3;
                    rest = after;
                }
            }
        }
        let whole = &unsigned[..unsigned.len() - rest.len()];
        let fraction = rest.strip_prefix(&[mark.byte()]).map(|after| {
            let (fraction, after) = digits(after);
            rest = after;
            fraction
        });
        if whole.is_empty() && fraction.is_none_or(<[u8]>::is_empty) {
            return None;
        }
        let (exponent, signed_exponent) = match rest {
            [] => (None, false),
            [b'e' | b'E', rest @ ..] if group.is_none() => {
                let (exponent_sign, rest) = sign(rest);
                let (size, []) = digits(rest) else { return None };
                if !(1..=4).contains(&size.len()) {
                    return None;
                }
                let size = size.iter().fold(0, |size, digit| size * 10 + i32::from(digit - b'0'));
                let exponent = if exponent_sign == Some(b'-') { -size } else { size };
                (Some(exponent), exponent_sign.is_some())
            }
            _ => return None,
        };
        Some(Self {
            negative: leading_sign == Some(b'-'),
            code_like: leading_sign == Some(b'+') || matches!(first, [b'0', _, ..]),
            whole,
            whole_digits,
            group,
            fraction,
            exponent,
            signed_exponent,
        })
    }

    /// How many digits follow the decimal mark.
    pub fn scale(&self) -> usize {
        self.fraction.map_or(0, <[u8]>::len)
    }

    fn all_digits(&self) -> impl DoubleEndedIterator<Item = u8> + Clone + use<'a> {
        let fraction = self.fraction.unwrap_or_default();
        self.whole.iter().chain(fraction).copied().filter(u8::is_ascii_digit)
    }

    /// The digits without the zeros on either side, how many they are, and the power of ten that
    /// they are multiplied by.
    fn significand(&self) -> (impl Iterator<Item = u8> + use<'a>, usize, i64) {
        let is_zero = |digit: &u8| *digit == b'0';
        let leading = self.all_digits().take_while(is_zero).count();
        let trailing = self.all_digits().rev().take_while(is_zero).count();
        let count = (self.whole_digits + self.scale()).saturating_sub(leading + trailing);
        let power = i64::from(self.exponent.unwrap_or(0)) + trailing as i64 - self.scale() as i64;
        (self.all_digits().skip(leading).take(count), count, power)
    }

    /// The size of the whole part, if it is within 64 bits.
    fn whole_size(&self) -> Option<u64> {
        self.all_digits().take(self.whole_digits).try_fold(0_u64, |size, digit| {
            size.checked_mul(10)?.checked_add(u64::from(digit - b'0'))
        })
    }

    /// Whether the whole part is too large for an Int64.
    pub fn exceeds_int64(&self) -> bool {
        let most = i64::MAX.unsigned_abs() + u64::from(self.negative);
        self.whole_digits > 18 && self.whole_size().is_none_or(|size| size > most)
    }

    /// Whether a Float64 would drop digits. One who writes an exponent expects that.
    pub fn exceeds_float64(&self) -> bool {
        self.exponent.is_none()
            && self.whole_digits + self.scale() > 15
            && (self.significand().1 > FLOAT_DIGITS
                || self.whole_size().is_none_or(|size| size > FLOAT_INTEGERS))
    }

    /// The value times ten to the `scale`, if that is whole and has at most `precision` digits,
    /// which is at most 76.
    pub fn scaled(&self, precision: u8, scale: i8) -> Option<i256> {
        let (digits, count, power) = self.significand();
        if count == 0 {
            return Some(i256::ZERO);
        }
        let zeros = usize::try_from(power + i64::from(scale)).ok()?;
        if count + zeros > usize::from(precision) {
            return None;
        }
        let mut digits = digits.chain(std::iter::repeat_n(b'0', zeros)).map(|digit| digit - b'0');
        let size = if count + zeros <= 38 {
            i256::from_i128(digits.fold(0, |size, digit| size * 10 + i128::from(digit)))
        } else {
            digits.try_fold(i256::ZERO, |size, digit| {
                size.checked_mul(i256::from(10))?.checked_add(i256::from(i32::from(digit)))
            })?
        };
        Some(if self.negative { size.wrapping_neg() } else { size })
    }

    /// The nearest float, unless the value overflows or vanishes. `text` is what was parsed.
    pub fn float<F: FromStr + Copy + Into<f64>>(&self, text: &str) -> Option<F> {
        let value: F = text.parse().ok().filter(|_| self.group.is_none()).or_else(|| {
            let digits: String = self.all_digits().map(char::from).collect();
            let power = i64::from(self.exponent.unwrap_or(0)) - self.scale() as i64;
            format!("{}{digits}e{power}", if self.negative { "-" } else { "" }).parse().ok()
        })?;
        let wide: f64 = value.into();
        (wide.is_finite() && (wide != 0.0 || self.significand().1 == 0)).then_some(value)
    }

    /// Whether the float `value`, printed to as many digits as this number has, gives it back.
    pub fn survives_as(&self, value: f64) -> bool {
        // No float has more significant digits than this.
        const MOST_DIGITS: usize = 767;

        let (digits, count, _) = self.significand();
        count == 0
            || count <= MOST_DIGITS && {
                let printed = format!("{:.*e}", count - 1, value.abs());
                let mantissa = printed.bytes().take_while(|&byte| byte != b'e');
                digits.eq(mantissa.filter(u8::is_ascii_digit))
            }
    }

    /// How many significant digits it has.
    pub fn significant_digits(&self) -> usize {
        self.significand().1
    }
}
