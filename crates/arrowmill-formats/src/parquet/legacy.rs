//! The two Parquet types that hold more than the Arrow type that the crate gives them.
//!
//! An INT96 timestamp outside the years 1677 to 2262 wraps around in nanoseconds, and an interval
//! loses its months. Neither has statistics to go by, so their values are looked at.

use std::sync::Arc;

use arrow::datatypes::{DataType, IntervalUnit, TimeUnit};
use parquet::basic::Type as Physical;
use parquet::column::reader::ColumnReaderImpl;
use parquet::data_type::{DataType as ParquetType, FixedLenByteArrayType, Int96Type};
use parquet::errors::ParquetError;
use parquet::file::metadata::ParquetMetaData;
use parquet::file::serialized_reader::SerializedPageReader;

use super::Access;
use crate::{Error, Result};

/// The type that holds every value of a leaf column, which the crate would read as `usual`.
pub(super) fn exact_type(
    access: &Access,
    metadata: &ParquetMetaData,
    leaf: usize,
    usual: &DataType,
) -> Result<DataType> {
    let column = metadata.file_metadata().schema_descr().columns().get(leaf);
    match (column.map(|column| column.physical_type()), usual) {
        (Some(Physical::INT96), DataType::Timestamp(_, zone)) => {
            Ok(DataType::Timestamp(timestamp_unit(access, metadata, leaf)?, zone.clone()))
        }
        (Some(Physical::FIXED_LEN_BYTE_ARRAY), DataType::Interval(_)) => {
            Ok(DataType::Interval(interval_unit(access, metadata, leaf)?))
        }
        _ => Ok(usual.clone()),
    }
}

fn timestamp_unit(access: &Access, metadata: &ParquetMetaData, leaf: usize) -> Result<TimeUnit> {
    const JULIAN_1970: i128 = 2_440_588;
    const DAY_NANOS: i128 = 86_400_000_000_000;

    let (mut micros_do, mut nanos_do) = (true, true);
    each_value::<Int96Type>(access, metadata, leaf, |value| {
        if let &[low, high, day] = value.data() {
            let of_day = (u64::from(high) << 32 | u64::from(low)) as i64;
            let nanos = (i128::from(day as i32) - JULIAN_1970) * DAY_NANOS + i128::from(of_day);
            micros_do &= of_day % 1000 == 0 && nanos.abs() <= i128::from(i64::MAX) * 1000;
            nanos_do &= i64::try_from(nanos).is_ok();
        }
    })
    .map_err(|error| access.explain(error))?;
    match (micros_do, nanos_do) {
        (true, _) => Ok(TimeUnit::Microsecond),
        (_, true) => Ok(TimeUnit::Nanosecond),
        _ => {
            Err(no_type("its INT96 timestamps have both nanoseconds and years beyond 1677 to 2262"))
        }
    }
}

fn interval_unit(access: &Access, metadata: &ParquetMetaData, leaf: usize) -> Result<IntervalUnit> {
    let (mut has_months, mut has_rest) = (false, false);
    each_value::<FixedLenByteArrayType>(access, metadata, leaf, |value| {
        let (months, rest) = value.data().split_at_checked(4).unwrap_or_default();
        has_months |= months.iter().any(|&byte| byte != 0);
        has_rest |= rest.iter().any(|&byte| byte != 0);
    })
    .map_err(|error| access.explain(error))?;
    match (has_months, has_rest) {
        (false, _) => Ok(IntervalUnit::DayTime),
        (true, false) => Ok(IntervalUnit::YearMonth),
        (true, true) => Err(no_type("its intervals have both months and shorter parts")),
    }
}

fn no_type(why: &str) -> Error {
    Error::failed(format!("the column cannot be read exactly: {why}"))
        .with_help("Select the other columns in SQL, or have it written as text.")
}

fn each_value<T: ParquetType>(
    access: &Access,
    metadata: &ParquetMetaData,
    leaf: usize,
    mut look: impl FnMut(&T::T),
) -> Result<(), ParquetError> {
    const STEP: usize = 8192;

    let access = Arc::new(access.clone());
    let (mut definitions, mut repetitions, mut values) = (Vec::new(), Vec::new(), Vec::new());
    for group in metadata.row_groups() {
        let Some(chunk) = group.columns().get(leaf) else { continue };
        let pages =
            SerializedPageReader::new(access.clone(), chunk, group.num_rows() as usize, None)?;
        let mut reader = ColumnReaderImpl::<T>::new(chunk.column_descr_ptr(), Box::new(pages));
        loop {
            let (_, _, levels) = reader.read_records(
                STEP,
                Some(&mut definitions),
                Some(&mut repetitions),
                &mut values,
            )?;
            if levels == 0 {
                break;
            }
            values.drain(..).for_each(|value| look(&value));
            definitions.clear();
            repetitions.clear();
        }
    }
    Ok(())
}
