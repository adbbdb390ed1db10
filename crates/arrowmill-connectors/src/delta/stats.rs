//! A data file's statistics for the log, from its Parquet footer.
//!
//! Readers skip files by these, so a bound is exact or safely wide, or else it is left out. The
//! deltalake crate's own conversion passes decimals through a float and overlooks NaN.

use std::collections::BTreeSet;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::{
    DataType, Decimal128Type, DecimalType, Fields, Float32Type, Float64Type, Schema,
};
use chrono::{DateTime, Datelike};
use indexmap::IndexMap;
use parquet::file::metadata::ParquetMetaData;
use parquet::file::statistics::Statistics;
use serde::Serialize;
use serde_json::value::RawValue;

/// The Parquet columns of a file that hold a NaN. Parquet's bounds leave NaN out, and to Delta it
/// is the greatest number.
#[derive(Debug, Default)]
pub(super) struct NanColumns(BTreeSet<usize>);

impl NanColumns {
    pub(super) fn look_at(&mut self, batch: &RecordBatch) {
        self.look_into(batch.columns(), 0);
    }

    fn look_into(&mut self, columns: &[ArrayRef], mut leaf: usize) {
        for column in columns {
            let has_nan = match column.data_type() {
                DataType::Float32 => {
                    column.as_primitive::<Float32Type>().iter().flatten().any(f32::is_nan)
                }
                DataType::Float64 => {
                    column.as_primitive::<Float64Type>().iter().flatten().any(f64::is_nan)
                }
                DataType::Struct(_) => {
                    self.look_into(column.as_struct().columns(), leaf);
                    false
                }
                _ => false,
            };
            if has_nan {
                self.0.insert(leaf);
            }
            leaf += leaves(column.data_type());
        }
    }
}

/// How many Parquet columns a type takes.
fn leaves(data_type: &DataType) -> usize {
    match data_type {
        DataType::Struct(fields) => fields.iter().map(|field| leaves(field.data_type())).sum(),
        DataType::List(inner) | DataType::Map(inner, _) => leaves(inner.data_type()),
        _ => 1,
    }
}

/// The `stats` of an add action, for the first `most_columns` columns and struct fields.
pub(super) fn json(
    schema: &Schema,
    footer: &ParquetMetaData,
    nans: &NanColumns,
    most_columns: usize,
) -> Option<String> {
    #[derive(Serialize)]
    #[serde(rename_all = "camelCase")]
    struct Stats {
        num_records: i64,
        min_values: Object,
        max_values: Object,
        null_count: Object,
    }

    let mut gatherer = Gatherer { footer, nans, columns_left: most_columns };
    let [min_values, max_values, null_count] = gatherer.gather(schema.fields(), 0);
    let num_records = footer.file_metadata().num_rows();
    serde_json::to_string(&Stats { num_records, min_values, max_values, null_count }).ok()
}

/// Raw values, since a decimal must keep all its digits.
type Object = IndexMap<String, Box<RawValue>>;

struct Gatherer<'a> {
    footer: &'a ParquetMetaData,
    nans: &'a NanColumns,
    columns_left: usize,
}

impl Gatherer<'_> {
    /// The least values, the greatest values and the counts of NULL.
    fn gather(&mut self, fields: &Fields, mut leaf: usize) -> [Object; 3] {
        let mut objects = <[Object; 3]>::default();
        for field in fields {
            let values = match field.data_type() {
                DataType::Struct(inner) => self.gather(inner, leaf).map(|object| {
                    serde_json::to_string(&object).ok().filter(|_| !object.is_empty())
                }),
                _ if self.columns_left == 0 => break,
                data_type => {
                    self.columns_left -= 1;
                    if data_type.is_nested() {
                        Default::default()
                    } else {
                        self.column(data_type, leaf)
                    }
                }
            };
            for (object, value) in objects.iter_mut().zip(values) {
                let value = value.and_then(|json| RawValue::from_string(json).ok());
                object.extend(value.map(|value| (field.name().clone(), value)));
            }
            leaf += leaves(field.data_type());
        }
        objects
    }

    fn column(&self, data_type: &DataType, leaf: usize) -> [Option<String>; 3] {
        let groups = self.footer.row_groups().iter().map(|group| {
            let statistics = group.columns().get(leaf)?.statistics()?;
            Some((statistics, statistics.null_count_opt()?, group.num_rows()))
        });
        let Some(groups) = groups.collect::<Option<Vec<_>>>() else { return Default::default() };
        let nulls: u64 = groups.iter().map(|(_, nulls, _)| nulls).sum();
        let filled = groups.iter().filter(|(_, nulls, rows)| i64::try_from(*nulls) != Ok(*rows));
        let ranges: Option<Vec<_>> = filled.map(|(statistics, ..)| range(statistics)).collect();
        let whole = ranges.filter(|_| !self.nans.0.contains(&leaf)).and_then(|ranges| {
            let (min, max) = ranges.into_iter().reduce(|(min, max), (low, high)| {
                (if low < min { low } else { min }, if high > max { high } else { max })
            })?;
            min.json(data_type).zip(max.json(data_type))
        });
        let (min, max) = whole.unzip();
        [min, max, Some(nulls.to_string())]
    }
}

#[derive(Debug, PartialEq, PartialOrd)]
enum Bound<'a> {
    Flag(bool),
    Whole(i128),
    Float(f64),
    Bytes(&'a [u8]),
}

fn range(statistics: &Statistics) -> Option<(Bound<'_>, Bound<'_>)> {
    macro_rules! both {
        ($values:ident, $bound:expr) => {
            $values.min_opt().map($bound).zip($values.max_opt().map($bound))
        };
    }
    match statistics {
        Statistics::Boolean(values) => both!(values, |flag| Bound::Flag(*flag)),
        Statistics::Int32(values) => both!(values, |n| Bound::Whole(i128::from(*n))),
        Statistics::Int64(values) => both!(values, |n| Bound::Whole(i128::from(*n))),
        Statistics::Float(values) => both!(values, |n| Bound::Float(f64::from(*n))),
        Statistics::Double(values) => both!(values, |n| Bound::Float(*n)),
        Statistics::ByteArray(values) => both!(values, |bytes| Bound::Bytes(bytes.data())),
        // Of Delta's types, only a decimal is stored so: big-endian, in two's complement.
        Statistics::FixedLenByteArray(values) => both!(values, |bytes| {
            let sign = -i128::from(bytes.data().first().is_some_and(|first| *first >= 0x80));
            Bound::Whole(bytes.data().iter().fold(sign, |n, byte| n << 8 | i128::from(*byte)))
        }),
        Statistics::Int96(_) => None,
    }
}

impl Bound<'_> {
    fn json(&self, data_type: &DataType) -> Option<String> {
        let moment = |micros: i128, pattern: &str| {
            let moment = DateTime::from_timestamp_micros(i64::try_from(micros).ok()?)?;
            (1..=9999).contains(&moment.year()).then(|| format!("\"{}\"", moment.format(pattern)))
        };
        match (self, data_type) {
            (Self::Flag(flag), _) => Some(flag.to_string()),
            (Self::Whole(days), DataType::Date32) => moment(days * 86_400_000_000, "%F"),
            (Self::Whole(micros), DataType::Timestamp(_, None)) => moment(*micros, "%FT%T%.f"),
            (Self::Whole(micros), DataType::Timestamp(..)) => moment(*micros, "%FT%T%.fZ"),
            (Self::Whole(digits), DataType::Decimal128(precision, scale)) => {
                Some(Decimal128Type::format_decimal(*digits, *precision, *scale))
            }
            (Self::Whole(number), _) => data_type.is_integer().then(|| number.to_string()),
            (Self::Float(number), _) => Some(serde_json::Number::from_f64(*number)?.to_string()),
            (Self::Bytes(bytes), DataType::Utf8) => {
                serde_json::to_string(str::from_utf8(bytes).ok()?).ok()
            }
            (Self::Bytes(_), _) => None,
        }
    }
}
