//! What the cells of a column have shown, and the type that follows from it.

use std::borrow::Cow;

use arrow::datatypes::{DataType, TimeUnit};

use super::cell::{Cell, survives_as_float};
use super::grid::{Entry, Grid};
use crate::values::{Coverage, Evidence, Rules, Syntax, Typing, sql_type_name};
use crate::{Notice, Place, ReadOptions, Result, quoted};

const WHOLE: u16 = 1;
/// An integer that has more digits than a float.
const LONG: u16 = 1 << 1;
const FRACTION: u16 = 1 << 2;
const FLAG: u16 = 1 << 3;
const DATE: u16 = 1 << 4;
const TIMESTAMP: u16 = 1 << 5;
const TIME: u16 = 1 << 6;
const DURATION: u16 = 1 << 7;
const CODE: u16 = 1 << 8;

/// Each type, narrower ones first, with the kinds of cell that it holds.
const TYPES: [(u16, DataType); 7] = [
    (WHOLE | LONG, DataType::Int64),
    (WHOLE | FRACTION, DataType::Float64),
    (FLAG, DataType::Boolean),
    (DATE, DataType::Date32),
    (DATE | TIMESTAMP, DataType::Timestamp(TimeUnit::Microsecond, None)),
    (TIME, DataType::Time64(TimeUnit::Microsecond)),
    (TIME | DURATION, DataType::Duration(TimeUnit::Microsecond)),
];

/// What the options say about the values of cells.
#[derive(Debug, Clone)]
pub(super) struct CellRules {
    /// The rules for cells that hold text.
    pub text: Rules,
    nulls: Vec<String>,
}

impl CellRules {
    pub fn new(options: &ReadOptions) -> Result<Self> {
        // Text that looks like a number was made text on purpose, unless the user says how to read it.
        let syntax = if options.values.decimal.is_some() { Syntax::Plain } else { Syntax::Strings };
        let text = Rules::new(&options.values)?.with_syntax(syntax);
        Ok(Self { text, nulls: options.values.nulls.clone().unwrap_or_default() })
    }

    /// The entries of a column, without those that `nulls` lists.
    pub fn entries<'a>(&self, grid: &'a Grid, column: usize) -> Cow<'a, [Entry]> {
        if self.nulls.is_empty() {
            return grid.column(column).into();
        }
        let mut scratch = String::new();
        let is_kept = |entry: &Entry| {
            let text = grid.spelled(entry.cell, &mut scratch);
            !self.nulls.iter().any(|null| null == text)
        };
        grid.column(column).iter().copied().filter(is_kept).collect()
    }

    /// Whether some text is a mark such as `N/A`, which is NULL in a column that is not text.
    pub fn is_missing(&self, text: &str) -> bool {
        let mut evidence = Evidence::default();
        evidence.observe_one(text, &self.text);
        !evidence.has_values()
    }
}

/// What some cells of a column have shown. It does not matter where a survey was cut.
#[derive(Debug, Clone, Default)]
pub(super) struct Seen {
    /// The kinds of cell that have a type of their own.
    kinds: u16,
    pub text: Evidence,
    /// Whether any cell holds more than white space.
    pub is_used: bool,
    /// What the text would show in a CSV file, where it could be numbers.
    as_csv: Evidence,
    /// How many more cells have a type of their own than hold text.
    lead: i64,
    /// The first text that is no mark for a missing value.
    first_text: Option<(Place, String)>,
}

#[inline]
fn kind(cell: Cell) -> u16 {
    match cell {
        Cell::Integer(number) if survives_as_float(number) => WHOLE,
        Cell::Integer(_) => LONG,
        Cell::Float(_) => FRACTION,
        Cell::Flag(_) => FLAG,
        Cell::Date(_) => DATE,
        Cell::Timestamp(_) => TIMESTAMP,
        Cell::Time(_) => TIME,
        Cell::Duration(_) => DURATION,
        Cell::Code(_) => CODE,
        Cell::Shared(_) | Cell::Text(_) | Cell::Error(_) | Cell::Uncalculated => 0,
    }
}

/// Whether a cell has a type of its own, which text and errors have not.
#[inline]
pub(super) fn is_typed(cell: Cell) -> bool {
    kind(cell) != 0
}

impl Seen {
    /// What each column of `grid` shows. `place` is its sheet's.
    pub fn columns(grid: &Grid, rules: &CellRules, place: &Place) -> Vec<Self> {
        let of = |column| {
            let is_used = grid.column(column).iter().any(|entry| !grid.is_blank(entry.cell));
            let mut seen = Self { is_used, ..Self::default() };
            let entries = rules.entries(grid, column);
            seen.observe(grid, &entries, rules);
            let mut texts = (entries.iter().filter(|entry| entry.cell.is_text()))
                .filter_map(|entry| Some((entry.row, grid.text(entry.cell)?)));
            seen.first_text = (texts.find(|(_, text)| !rules.is_missing(text)))
                .map(|(row, text)| (place.clone().line(grid.line(row)), quoted(text)));
            seen
        };
        (0..grid.columns.len()).map(of).collect()
    }

    pub fn observe(&mut self, grid: &Grid, entries: &[Entry], rules: &CellRules) {
        let cells = entries.iter().map(|entry| entry.cell);
        self.kinds = cells.clone().fold(self.kinds, |kinds, cell| kinds | kind(cell));
        let vote = |cell: Cell| i64::from(is_typed(cell)) - i64::from(cell.is_text());
        self.lead += cells.clone().map(vote).sum::<i64>();
        let texts = cells.filter(|cell| cell.is_text()).map(|cell| grid.text(cell));
        self.text.observe(texts.clone(), &rules.text);
        self.as_csv.observe(texts, &rules.text.with_syntax(Syntax::Plain));
    }

    pub fn merge(&mut self, later: &Self) {
        self.kinds |= later.kinds;
        self.text.merge(&later.text);
        self.is_used |= later.is_used;
        self.as_csv.merge(&later.as_csv);
        self.lead += later.lead;
        self.first_text = self.first_text.take().or_else(|| later.first_text.clone());
    }

    /// The warning for a column that is text, though in a spreadsheet it does not look it.
    pub fn surprise(&self, column: &str, rules: &CellRules) -> Option<Notice> {
        let (place, text) = self.first_text.as_ref().filter(|_| self.kinds & CODE == 0)?;
        let plain = rules.text.with_syntax(Syntax::Plain);
        let as_csv = Typing::settle(column, &self.as_csv, None, &plain, Coverage::Whole);
        let own = Self { kinds: self.kinds, ..Self::default() }.data_type();
        let (cause, other) = match (as_csv.data_type(), &own) {
            (numbers, None | Some(DataType::Int64)) if numbers.is_numeric() => {
                (format!("numbers such as {text} are stored as text"), numbers)
            }
            (numbers, Some(own @ DataType::Float64)) if numbers.is_numeric() && self.lead <= 0 => {
                (format!("numbers such as {text} are stored as text"), own)
            }
            (_, Some(own)) if self.lead > 0 && *own != DataType::Utf8 => {
                (format!("{text} is text, unlike most of the cells"), own)
            }
            (_, None) => return as_csv.notice(place.clone()),
            _ => return None,
        };
        let choice = match other {
            DataType::Duration(_) => String::new(),
            other => format!(" or `{}`", sql_type_name(other)),
        };
        let message =
            format!("kept as text, since {cause}. Set `types.{column}` to `text`{choice}.");
        Some(Notice::new(message, place.clone().column(column)))
    }

    /// The type that holds every cell. There is none if no cell has a type of its own.
    pub fn data_type(&self) -> Option<DataType> {
        let mut types = TYPES.into_iter().filter(|_| !self.text.has_values());
        let holder = types.find(|(held, _)| self.kinds & !held == 0);
        (self.kinds != 0).then(|| holder.map_or(DataType::Utf8, |(_, data_type)| data_type))
    }
}
