//! A column's settled type, and its cells as an array of that type.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, AsArray, BooleanArray, BooleanBufferBuilder, PrimitiveArray, StringArray,
    StringBuilder,
};
use arrow::buffer::NullBuffer;
use arrow::compute::kernels::zip::zip;
use arrow::datatypes::*;

use super::cell::{Cell, MICROS_PER_DAY, survives_as_float};
use super::grid::{Entry, Grid};
use super::seen::{CellRules, Seen, is_typed};
use crate::values::{Converted, Coverage, Evidence, Fault, Rules, Syntax, Typing, sql_type_name};
use crate::{Detected, Error, ErrorKind, Notice, Place, Result, ValueOptions, quoted};

/// Arrow's text offsets have 31 bits.
const MOST_TEXT: usize = 1 << 30;

enum Plan {
    /// The cells have types of their own, which this one holds. Text takes any cell.
    Cells(DataType),
    /// The cells are text, which may spell dates.
    Text,
    /// The type is declared. This reads the spelling of the cells that are not text.
    Declared(Typing),
}

pub(super) struct Column {
    name: String,
    plan: Plan,
    /// How the cells that hold text are read.
    typing: Typing,
    seen: Seen,
    rules: CellRules,
    coverage: Coverage,
}

impl Column {
    pub fn settle(
        name: &str,
        seen: Seen,
        declared: Option<&DataType>,
        rules: &CellRules,
        coverage: Coverage,
    ) -> Result<Self> {
        let plan = match declared {
            None => seen.data_type().map_or(Plan::Text, Plan::Cells),
            Some(_) => {
                let ours = Rules::new(&ValueOptions::default())?.with_syntax(Syntax::Numbers);
                let none = Evidence::default();
                Plan::Declared(Typing::settle(name, &none, declared, &ours, Coverage::Whole))
            }
        };
        let typing = Typing::settle(name, &seen.text, declared, &rules.text, coverage);
        Ok(Self { name: name.to_owned(), plan, typing, seen, rules: rules.clone(), coverage })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn data_type(&self) -> &DataType {
        match &self.plan {
            Plan::Cells(data_type) => data_type,
            Plan::Text | Plan::Declared(_) => self.typing.data_type(),
        }
    }

    /// The type as a `types.` option. A duration has no SQL name that could be set.
    pub fn detected(&self) -> Option<Detected> {
        let cells = if self.coverage == Coverage::Whole { "cell" } else { "sampled cell" };
        let reason = match &self.plan {
            Plan::Cells(DataType::Duration(_)) => return None,
            Plan::Cells(DataType::Utf8) => format!("no other type holds every {cells}"),
            Plan::Cells(_) => format!("holds every {cells}"),
            Plan::Text | Plan::Declared(_) => return Some(self.typing.detected()),
        };
        let option = format!("types.{}", self.name);
        Some(Detected::new(option, sql_type_name(self.data_type()), reason))
    }

    /// The warning for a column that is text but might have been something else.
    pub fn notice(&self, place: Place) -> Option<Notice> {
        let surprise = || self.seen.surprise(&self.name, &self.rules);
        match self.plan {
            _ if *self.data_type() != DataType::Utf8 => None,
            Plan::Text => self.typing.notice(place).or_else(surprise),
            Plan::Cells(_) => surprise(),
            Plan::Declared(_) => None,
        }
    }

    /// Takes back the warning about the spelling of its text, if `converted` cells are plain text.
    pub fn withdrawal(&self, converted: &ArrayRef) -> Option<Notice> {
        self.typing.withdrawal(converted.as_string_opt::<i32>()?)
    }

    /// It fails, as contradicted, at a cell with which a full survey might have decided otherwise.
    pub fn convert(&self, grid: &Grid, entries: &[Entry]) -> Result<Converted, Fault> {
        let whole = |array| Converted { array, misfits: Vec::new() };
        let all_text = || strings(grid, entries, |cell| cell != Cell::Uncalculated, None);
        let is_text = *self.data_type() == DataType::Utf8;
        match &self.plan {
            Plan::Cells(_) | Plan::Declared(_) if is_text => Ok(whole(Arc::new(all_text()?))),
            Plan::Cells(_) => {
                self.typed(grid, entries).map(whole).map_err(|it| self.contradiction(grid, it))
            }
            Plan::Declared(own) => match self.typed(grid, entries) {
                Ok(array) => Ok(whole(array)),
                Err(_) => self.parsed(grid, entries, own),
            },
            Plan::Text if self.typing.is_plain_text() => Ok(whole(Arc::new(all_text()?))),
            Plan::Text => {
                let stays_text = is_text && self.seen.text.has_values();
                if !stays_text && let Some(entry) = entries.iter().find(|it| is_typed(it.cell)) {
                    return Err(self.contradiction(grid, *entry));
                }
                let texts = strings(grid, entries, Cell::is_text, None)?;
                let converted = self.typing.convert(texts.iter())?;
                Ok(if is_text { whole(Arc::new(all_text()?)) } else { converted })
            }
        }
    }

    /// The cells in the column's type, or the first one that is not of that type as it stands.
    fn typed(&self, grid: &Grid, entries: &[Entry]) -> Result<ArrayRef, Entry> {
        use TimeUnit::Microsecond;
        match self.data_type() {
            DataType::Int64 => self.primitive::<Int64Type>(grid, entries, |cell| match cell {
                Cell::Integer(number) => Some(number),
                _ => None,
            }),
            DataType::Float64 => self.primitive::<Float64Type>(grid, entries, |cell| match cell {
                Cell::Float(number) => Some(number),
                Cell::Integer(number) if survives_as_float(number) => Some(number as f64),
                _ => None,
            }),
            DataType::Date32 => self.primitive::<Date32Type>(grid, entries, |cell| match cell {
                Cell::Date(day) => Some(day),
                _ => None,
            }),
            DataType::Timestamp(Microsecond, None) => {
                self.primitive::<TimestampMicrosecondType>(grid, entries, |cell| match cell {
                    Cell::Timestamp(micros) => Some(micros),
                    Cell::Date(day) => Some(i64::from(day) * MICROS_PER_DAY),
                    _ => None,
                })
            }
            DataType::Time64(Microsecond) => {
                self.primitive::<Time64MicrosecondType>(grid, entries, |cell| match cell {
                    Cell::Time(micros) => Some(micros),
                    _ => None,
                })
            }
            DataType::Duration(Microsecond) => {
                self.primitive::<DurationMicrosecondType>(grid, entries, |cell| match cell {
                    Cell::Time(micros) | Cell::Duration(micros) => Some(micros),
                    _ => None,
                })
            }
            DataType::Boolean => {
                let (values, nulls) = self.values(grid, entries, |cell| match cell {
                    Cell::Flag(flag) => Some(flag),
                    _ => None,
                })?;
                Ok(Arc::new(BooleanArray::new(values.into(), nulls)))
            }
            other => match entries.first() {
                Some(entry) => Err(*entry),
                None => Ok(arrow::array::new_null_array(other, grid.lines.len())),
            },
        }
    }

    fn primitive<T: ArrowPrimitiveType>(
        &self,
        grid: &Grid,
        entries: &[Entry],
        take: impl Fn(Cell) -> Option<T::Native>,
    ) -> Result<ArrayRef, Entry> {
        let (values, nulls) = self.values(grid, entries, take)?;
        Ok(Arc::new(PrimitiveArray::<T>::new(values.into(), nulls)))
    }

    fn values<V: Copy + Default>(
        &self,
        grid: &Grid,
        entries: &[Entry],
        take: impl Fn(Cell) -> Option<V>,
    ) -> Result<(Vec<V>, Option<NullBuffer>), Entry> {
        let rows = grid.lines.len();
        let (mut values, mut valid) = (vec![V::default(); rows], BooleanBufferBuilder::new(rows));
        valid.append_n(rows, false);
        for entry in entries {
            match take(entry.cell) {
                Some(value) => {
                    values[entry.row as usize] = value;
                    valid.set_bit(entry.row as usize, true);
                }
                None if self.is_null(grid, entry.cell) => {}
                None => return Err(*entry),
            }
        }
        Ok((values, Some(NullBuffer::new(valid.finish())).filter(|it| it.null_count() > 0)))
    }

    #[cold]
    fn is_null(&self, grid: &Grid, cell: Cell) -> bool {
        match grid.text(cell) {
            Some(text) if cell.is_text() => self.rules.is_missing(text),
            _ => !is_typed(cell),
        }
    }

    /// Reads cells into a declared type by way of their spelling. The options for decimal marks and
    /// dates speak only of cells that hold text, so the two sorts are read apart.
    fn parsed(&self, grid: &Grid, entries: &[Entry], own: &Typing) -> Result<Converted, Fault> {
        let spelled = strings(grid, entries, is_typed, Some(self.data_type()))?;
        let mut converted = own.convert(spelled.iter())?;
        if entries.iter().any(|entry| entry.cell.is_text()) {
            let texts = strings(grid, entries, Cell::is_text, None)?;
            let read = self.typing.convert(texts.iter())?;
            let is_text = BooleanArray::from_iter(texts.iter().map(|text| Some(text.is_some())));
            converted.array = zip(&is_text, &read.array, &converted.array)
                .map_err(|error| Fault { row: 0, error: error.into() })?;
            converted.misfits.extend(read.misfits);
        }
        Ok(converted)
    }

    fn contradiction(&self, grid: &Grid, entry: Entry) -> Fault {
        let mut wider = self.seen.clone();
        wider.observe(grid, &[entry], &self.rules);
        let new = match wider.data_type() {
            None | Some(DataType::Duration(_)) => DataType::Utf8,
            Some(data_type) => data_type,
        };
        let (name, value) = (&self.name, quoted(grid.spelled(entry.cell, &mut String::new())));
        let message = format!("{value} changes the type that was guessed from earlier rows");
        let error = Error::new(ErrorKind::Contradicted, message)
            .with_help(format!("Set `types.{name}={}`.", sql_type_name(&new)))
            .at(Place::default().column(name));
        Fault { row: entry.row as usize, error }
    }
}

/// The cells that are `wanted` as text, which may be on its way to a `declared` type.
fn strings(
    grid: &Grid,
    entries: &[Entry],
    wanted: impl Fn(Cell) -> bool,
    declared: Option<&DataType>,
) -> Result<StringArray, Fault> {
    let (rows, mut scratch) = (grid.lines.len(), String::new());
    let bytes: usize = entries.iter().map(|entry| grid.text(entry.cell).map_or(8, str::len)).sum();
    if bytes > MOST_TEXT {
        let error =
            Error::failed("a few rows hold over 1GiB of text, which is more than can be read");
        return Err(Fault { row: 0, error });
    }
    let (mut builder, mut done) = (StringBuilder::with_capacity(rows, bytes), 0);
    for &Entry { row, cell } in entries.iter().filter(|entry| wanted(entry.cell)) {
        if row > done {
            builder.append_nulls((row - done) as usize);
        }
        let cell = declared.map_or(cell, |declared| as_number(grid, cell, declared));
        builder.append_value(grid.spelled(cell, &mut scratch));
        done = row + 1;
    }
    if rows > done as usize {
        builder.append_nulls(rows - done as usize);
    }
    Ok(builder.finish())
}

/// The number that a cell stands for in a column of a `declared` numeric type.
fn as_number(grid: &Grid, cell: Cell, declared: &DataType) -> Cell {
    let scale = match declared {
        DataType::Decimal128(_, scale) | DataType::Decimal256(_, scale) => Some(*scale),
        _ => declared.is_integer().then_some(0),
    };
    match (cell, scale) {
        (Cell::Code(_), _) if declared.is_numeric() => {
            let digits =
                grid.text(cell).unwrap_or_default().matches(|it: char| it.is_ascii_digit());
            digits.collect::<String>().parse().map_or(cell, Cell::Integer)
        }
        // A spreadsheet has 15 digits: to it, 0.1 + 0.2 is 0.3. Later ones are kept if they fit.
        (Cell::Float(number), Some(scale)) => {
            let fraction = number.to_string().split_once('.').map_or(0, |(_, digits)| digits.len());
            match fraction > usize::try_from(scale).unwrap_or(0) && number.abs() < 1e14 {
                true => format!("{number:.14e}").parse().map_or(cell, Cell::number),
                false => cell,
            }
        }
        _ => cell,
    }
}
