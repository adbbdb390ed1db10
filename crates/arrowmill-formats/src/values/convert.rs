//! A column of cells to an array.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, BinaryBuilder, BooleanArray, NullBufferBuilder, PrimitiveArray, StringBuilder,
};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::datatypes::*;

use super::evidence::flag;
use super::exact::{Misfit, read_binary};
use super::temporal::SECONDS_PER_DAY;
use super::{Cell, Coverage, DecimalMark, Evidence, Syntax, Typing, fast, unpadded};
use crate::{Error, ErrorKind};

/// What is wrong with one cell.
#[derive(Debug, Clone)]
pub struct Fault {
    /// Its position among the cells.
    pub row: usize,
    /// The cause, with the value and the column. The reader adds the file and the line.
    pub error: Error,
}

/// The cells of a column as an array.
#[derive(Debug)]
pub struct Converted {
    /// One element for each cell.
    pub array: ArrayRef,
    /// The cells that do not fit, in order. They are NULL in `array`, and their rows are bad rows.
    pub misfits: Vec<Fault>,
}

impl Typing {
    /// Converts cells, of which `None` is NULL. Their text adds up to less than 2 GiB.
    ///
    /// It fails, with [`ErrorKind::Contradicted`], at a value with which a full survey might have
    /// come to another typing.
    pub fn convert<'a, C: Cell<'a>>(
        &self,
        cells: impl ExactSizeIterator<Item = Option<C>>,
    ) -> Result<Converted, Fault> {
        let mut column = Column { typing: self, evidence: self.evidence, misfits: Vec::new() };
        let array = column.array(cells)?;
        Ok(Converted { array, misfits: column.misfits })
    }
}

/// One conversion under way.
struct Column<'t> {
    typing: &'t Typing,
    /// The survey's evidence, and that of the unusual values met here.
    evidence: Evidence,
    misfits: Vec<Fault>,
}

fn digits_of(unit: TimeUnit) -> usize {
    match unit {
        TimeUnit::Second => 0,
        TimeUnit::Millisecond => 3,
        TimeUnit::Microsecond => 6,
        TimeUnit::Nanosecond => 9,
    }
}

impl Column<'_> {
    fn array<'a, C: Cell<'a>>(
        &mut self,
        cells: impl ExactSizeIterator<Item = Option<C>>,
    ) -> Result<ArrayRef, Fault> {
        let typing = self.typing;
        let mark = match (typing.guess.mark, typing.rules.syntax) {
            (Some(mark), _) => mark.byte(),
            // No UTF-8 text holds this byte, so fractions take the general path.
            (None, Syntax::CommaLikely) => u8::MAX,
            (None, _) => DecimalMark::Point.byte(),
        };
        let iso = typing.rules.date_format().is_none();
        macro_rules! integers {
            ($arrow:ty) => {
                self.primitive::<$arrow, C>(
                    cells,
                    |cell| fast::integer(cell)?.try_into().ok(),
                    &|value| typing.read_integer(value),
                )
            };
        }
        match typing.data_type() {
            DataType::Int8 => integers!(Int8Type),
            DataType::Int16 => integers!(Int16Type),
            DataType::Int32 => integers!(Int32Type),
            DataType::Int64 => self.primitive::<Int64Type, C>(cells, fast::integer, &|value| {
                typing.read_integer(value)
            }),
            DataType::UInt8 => integers!(UInt8Type),
            DataType::UInt16 => integers!(UInt16Type),
            DataType::UInt32 => integers!(UInt32Type),
            DataType::UInt64 => integers!(UInt64Type),
            DataType::Float32 => self
                .primitive::<Float32Type, C>(cells, |_| None, &|value| typing.read_float32(value)),
            DataType::Float64 => {
                self.primitive::<Float64Type, C>(cells, |cell| fast::float(cell, mark), &|value| {
                    typing.read_float64(value)
                })
            }
            &DataType::Decimal128(precision, scale) => {
                let limit = 10_u128.saturating_pow(precision.into());
                let digits = usize::try_from(scale).ok();
                self.primitive::<Decimal128Type, C>(
                    cells,
                    |cell| fast::decimal(cell, mark, digits?).filter(|n| n.unsigned_abs() < limit),
                    &|value| Ok(typing.read_decimal(value, precision, scale)?.as_i128()),
                )
            }
            &DataType::Decimal256(precision, scale) => {
                self.primitive::<Decimal256Type, C>(cells, |_| None, &|value| {
                    typing.read_decimal(value, precision, scale)
                })
            }
            DataType::Date32 => self.primitive::<Date32Type, C>(
                cells,
                |cell| fast::date(cell.text()).filter(|_| iso),
                &|value| typing.read_date(value),
            ),
            DataType::Date64 => self.primitive::<Date64Type, C>(cells, |_| None, &|value| {
                Ok(i64::from(typing.read_date(value)?) * SECONDS_PER_DAY * 1000)
            }),
            &DataType::Time32(unit) => {
                let per_second = 10_i64.pow(digits_of(unit) as u32);
                self.primitive::<Int32Type, C>(cells, |_| None, &|value| {
                    Ok(Typing::read_time(value, per_second)? as i32)
                })
            }
            &DataType::Time64(unit) => {
                let digits = digits_of(unit);
                self.primitive::<Int64Type, C>(
                    cells,
                    |cell| fast::time(cell.text(), digits),
                    &|value| Typing::read_time(value, 10_i64.pow(digits as u32)),
                )
            }
            DataType::Timestamp(unit, zone) => {
                let (digits, zoned) = (digits_of(*unit), zone.is_some());
                let utc = zone.as_deref().is_none_or(super::is_utc);
                self.primitive::<Int64Type, C>(
                    cells,
                    |cell| fast::timestamp(cell.text(), digits, zoned).filter(|_| iso),
                    &|value| typing.read_timestamp(value, 10_i64.pow(digits as u32), utc),
                )
            }
            DataType::Boolean => {
                let (values, nulls) =
                    self.values(cells, |cell| flag(cell.text()), &Typing::read_flag)?;
                Ok(Arc::new(BooleanArray::new(BooleanBuffer::from(values), nulls)))
            }
            DataType::Binary => Ok(self.binary(cells)),
            _ => self.text(cells),
        }
    }

    /// An array of the typing's type, which is stored as `T` is.
    fn primitive<'a, T: ArrowPrimitiveType, C: Cell<'a>>(
        &mut self,
        cells: impl ExactSizeIterator<Item = Option<C>>,
        usual: impl Fn(C) -> Option<T::Native>,
        general: &dyn Fn(&str) -> Result<T::Native, Misfit>,
    ) -> Result<ArrayRef, Fault> {
        let (values, nulls) = self.values(cells, usual, general)?;
        let array = PrimitiveArray::<T>::new(values.into(), nulls);
        let data_type = self.typing.data_type();
        if *data_type == T::DATA_TYPE {
            return Ok(Arc::new(array));
        }
        let retyped = arrow::array::Array::into_data(array).into_builder();
        let data = retyped.data_type(data_type.clone()).build();
        data.map(arrow::array::make_array).map_err(|error| Fault { row: 0, error: error.into() })
    }

    /// The hot loop: one small function for each type and each way of storing cells.
    #[inline(never)]
    fn values<'a, V: Copy + Default, C: Cell<'a>>(
        &mut self,
        cells: impl ExactSizeIterator<Item = Option<C>>,
        usual: impl Fn(C) -> Option<V>,
        general: &dyn Fn(&str) -> Result<V, Misfit>,
    ) -> Result<(Vec<V>, Option<NullBuffer>), Fault> {
        let rows = cells.len();
        let mut values = vec![V::default(); rows];
        let mut nulls = NullBufferBuilder::new(rows);
        let has_own_nulls = !self.typing.rules.nulls().is_empty();
        for (row, (slot, cell)) in values.iter_mut().zip(cells).enumerate() {
            if let Some(cell) = cell
                && !(has_own_nulls && self.is_listed_null(cell.text()))
            {
                if let Some(value) = usual(cell) {
                    *slot = value;
                    continue;
                }
                if let Some(value) = self.unusual(row, cell.text(), general)? {
                    *slot = value;
                    continue;
                }
            }
            nulls.append_n_non_nulls(row - nulls.len());
            nulls.append_null();
        }
        nulls.append_n_non_nulls(rows - nulls.len());
        Ok((values, nulls.finish()))
    }

    fn is_listed_null(&self, text: &str) -> bool {
        self.typing.rules.nulls().iter().any(|null| null == text)
    }

    #[cold]
    fn unusual<V>(
        &mut self,
        row: usize,
        text: &str,
        general: &dyn Fn(&str) -> Result<V, Misfit>,
    ) -> Result<Option<V>, Fault> {
        let (typing, value) = (self.typing, unpadded(text));
        if typing.rules.is_missing(value) {
            return Ok(None);
        }
        if !typing.declared && typing.coverage != Coverage::Whole && self.learns_from(text) {
            let wider = self.evidence.guess(&typing.rules);
            if wider != typing.guess {
                return Err(Fault { row, error: typing.contradiction(text, &wider) });
            }
        }
        match general(value) {
            Ok(value) => Ok(Some(value)),
            Err(misfit @ (Misfit::UnsettledMark | Misfit::UnsettledOrder))
                if typing.coverage == Coverage::Sample =>
            {
                Err(Fault { row, error: typing.misfit(ErrorKind::Contradicted, text, misfit) })
            }
            Err(misfit) => {
                let error = typing.misfit(ErrorKind::Failed, text, misfit);
                self.misfits.push(Fault { row, error });
                Ok(None)
            }
        }
    }

    /// Adds a value to the evidence, and says whether it showed anything new.
    fn learns_from(&mut self, text: &str) -> bool {
        let before = self.evidence;
        self.evidence.observe_one(text, &self.typing.rules);
        self.evidence != before
    }

    fn text<'a, C: Cell<'a>>(
        &mut self,
        cells: impl ExactSizeIterator<Item = Option<C>>,
    ) -> Result<ArrayRef, Fault> {
        let typing = self.typing;
        let mut builder = StringBuilder::with_capacity(cells.len(), cells.len() * 8);
        let mut is_open = typing.is_provisional();
        let mut suspect = None;
        for (row, cell) in cells.enumerate() {
            let text = cell.map(Cell::text).filter(|text| !self.is_listed_null(text));
            builder.append_option(text);
            if let Some(text) = text
                && is_open
                && self.learns_from(text)
            {
                let readings = self.evidence.readings();
                is_open = readings.contains(&true);
                if readings != typing.evidence.readings()
                    || self.evidence.guess(&typing.rules) != typing.guess
                {
                    suspect = suspect.or(Some((row, text)));
                }
            }
        }
        match suspect {
            // One value that can only be text clears the others.
            Some((row, text)) if is_open => {
                let error = typing.contradiction(text, &self.evidence.guess(&typing.rules));
                Err(Fault { row, error })
            }
            _ => Ok(Arc::new(builder.finish())),
        }
    }

    fn binary<'a, C: Cell<'a>>(&self, cells: impl Iterator<Item = Option<C>>) -> ArrayRef {
        let (mut builder, mut bytes) = (BinaryBuilder::new(), Vec::new());
        for cell in cells {
            let text = cell.map(Cell::text).filter(|text| !self.is_listed_null(text));
            bytes.clear();
            builder.append_option(text.map(|text| {
                read_binary(text, &mut bytes);
                &bytes
            }));
        }
        Arc::new(builder.finish())
    }
}
