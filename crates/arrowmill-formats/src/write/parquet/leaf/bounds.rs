//! The least and greatest value of a leaf, as Parquet's statistics hold them.

use parquet::basic::Type as Physical;
use parquet::data_type::{ByteArray, FixedLenByteArray};
use parquet::file::statistics::{Statistics, ValueStatistics};
use parquet::schema::types::ColumnDescriptor;

/// A longer bound is cut, so that long values do not fill the footer.
const LONGEST: usize = 64;

#[derive(Debug, Default)]
pub(super) enum Bounds {
    /// There are no values.
    #[default]
    Empty,
    /// There is a NaN. Readers disagree on where it sorts, so any bounds would make one of them
    /// skip rows that it wants.
    Unordered,
    Integers(i128, i128),
    Floats(f64, f64),
    Bytes(Vec<u8>, Vec<u8>),
}

impl Bounds {
    /// Keeps one byte more than will be written, which shows that a value was longer.
    pub fn of_bytes(min: &[u8], max: &[u8]) -> Self {
        let start = |value: &[u8]| value[..value.len().min(LONGEST + 1)].to_vec();
        Self::Bytes(start(min), start(max))
    }

    pub fn union(self, other: Self) -> Self {
        match (self, other) {
            (Self::Empty, only) | (only, Self::Empty) => only,
            (Self::Integers(a, b), Self::Integers(c, d)) => Self::Integers(a.min(c), b.max(d)),
            (Self::Floats(a, b), Self::Floats(c, d)) => Self::Floats(a.min(c), b.max(d)),
            (Self::Bytes(a, b), Self::Bytes(c, d)) => Self::Bytes(a.min(c), b.max(d)),
            _ => Self::Unordered,
        }
    }

    pub fn statistics(self, leaf: &ColumnDescriptor, is_text: bool, nulls: u64) -> Statistics {
        let (mut integers, mut floats, mut bytes) = (None, None, None);
        let mut exact = (true, true);
        match self {
            Self::Empty | Self::Unordered => {}
            Self::Integers(min, max) => integers = Some((min, max)),
            // The format asks for the zero that is on the safe side.
            Self::Floats(min, max) => {
                floats =
                    Some((if min == 0.0 { -0.0 } else { min }, if max == 0.0 { 0.0 } else { max }));
            }
            Self::Bytes(min, max) => {
                exact = (min.len() <= LONGEST, max.len() <= LONGEST);
                let max = if exact.1 { Some(max) } else { above(cut(&max, is_text), is_text) };
                bytes = max.map(|max| (cut(&min, is_text).to_vec(), max));
            }
        }
        let physical = leaf.physical_type();
        // Readers from before 2018 look only at a pair of fields that they compare as signed.
        let is_signed = leaf.sort_order().is_signed() && physical != Physical::FIXED_LEN_BYTE_ARRAY;
        macro_rules! typed {
            ($variant:ident, $bounds:expr, $convert:expr) => {{
                let (min, max) = $bounds.unzip();
                let is_known = min.is_some();
                Statistics::$variant(
                    ValueStatistics::new(
                        min.map($convert),
                        max.map($convert),
                        None,
                        Some(nulls),
                        false,
                    )
                    .with_min_is_exact(is_known && exact.0)
                    .with_max_is_exact(is_known && exact.1)
                    .with_backwards_compatible_min_max(is_signed),
                )
            }};
        }
        match physical {
            Physical::BOOLEAN => typed!(Boolean, integers, |flag| flag != 0),
            Physical::INT32 => typed!(Int32, integers, |value| value as i32),
            Physical::INT64 | Physical::INT96 => typed!(Int64, integers, |value| value as i64),
            Physical::FLOAT => typed!(Float, floats, |value| value as f32),
            Physical::DOUBLE => typed!(Double, floats, |value| value),
            Physical::BYTE_ARRAY => typed!(ByteArray, bytes, ByteArray::from),
            Physical::FIXED_LEN_BYTE_ARRAY => typed!(FixedLenByteArray, integers, |value: i128| {
                FixedLenByteArray::from(
                    value.to_be_bytes()[16 - leaf.type_length() as usize..].to_vec(),
                )
            }),
        }
    }
}

/// The start of a value, in whole characters if it is text.
fn cut(value: &[u8], is_text: bool) -> &[u8] {
    let start = &value[..value.len().min(LONGEST)];
    match str::from_utf8(start) {
        Err(error) if is_text => &start[..error.valid_up_to()],
        _ => start,
    }
}

/// A short value that is greater than all that begin with `start`, if there is one.
fn above(start: &[u8], is_text: bool) -> Option<Vec<u8>> {
    if is_text {
        let text = str::from_utf8(start).ok()?;
        let raised = |(at, last): (usize, char)| Some((at, (last..=char::MAX).nth(1)?));
        let (at, next) = text.char_indices().rev().find_map(raised)?;
        return Some(format!("{}{next}", &text[..at]).into_bytes());
    }
    let at = start.iter().rposition(|&byte| byte < u8::MAX)?;
    Some([&start[..at], &[start[at] + 1]].concat())
}
