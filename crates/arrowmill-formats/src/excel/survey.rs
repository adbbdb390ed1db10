//! From some workbooks to one schema.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};

use super::book::Book;
use super::column::Column;
use super::grid::Piece;
use super::seen::{CellRules, Seen};
use super::table::Table;
use super::{ExcelReader, Placed, Settings, Surveyed, tail};
use crate::header::Request;
use crate::typed::Stored;
use crate::values::Coverage;
use crate::{
    Certainty, Depth, Detected, Findings, Input, Notice, Ordered, Place, ReadOptions, Reader,
    Result, Survey, names,
};

/// A sample looks into this many files, and only these stay open until they are read.
const SAMPLED_FILES: usize = 16;
/// The most memory for open workbooks, besides the first.
const KEPT_BYTES: u64 = 32 << 20;

/// Surveys workbooks, whose chosen sheets become one table.
pub(crate) fn open(
    inputs: Vec<Arc<dyn Input>>,
    options: &ReadOptions,
    survey: &Survey,
) -> Result<Box<dyn Reader>> {
    let settings = Arc::new(Settings {
        options: options.clone(),
        request: Request::new(&options.delimited)?,
        rules: CellRules::new(options)?,
        chunk_bytes: survey.chunk_bytes,
    });
    // A run cannot start over on a pipe, but its copy can be surveyed whole beforehand.
    let is_full = survey.depth == Depth::Full || inputs.iter().any(|input| input.size().is_none());
    let store = |(index, input): (usize, Arc<dyn Input>)| {
        let keeps_copy = index < SAMPLED_FILES || input.size().is_none();
        Stored::new(input, options, keeps_copy)
    };
    let files: Vec<_> = inputs.into_iter().enumerate().map(store).collect::<Result<_>>()?;
    let mut surveyor = Surveyor::new(&settings, survey, is_full);
    for stored in &files {
        // Otherwise a later file may have the first columns, or the one that `types` names.
        let is_enough = !surveyor.names.is_empty() && surveyor.declared().is_ok();
        if !is_full && surveyor.surveyed.len() >= SAMPLED_FILES && is_enough {
            break;
        }
        surveyor.add(Book::open(stored, options)?)?;
    }
    let columns = surveyor.settle(files.len())?;
    let findings = surveyor.describe(&files, &columns);
    let field = |column: &Column| Field::new(column.name(), column.data_type().clone(), true);
    let schema = Arc::new(Schema::new(columns.iter().map(field).collect::<Vec<_>>()));
    let surveyed = surveyor.surveyed;
    Ok(Box::new(ExcelReader { files, surveyed, settings, columns, schema, findings }))
}

/// What some rows of a sheet have shown.
#[derive(Default)]
struct Observed {
    /// One for each of the sheet's columns.
    columns: Vec<Seen>,
    rows: u64,
    second_header: Option<u32>,
}

impl Observed {
    fn of(piece: Piece, table: &Table, settings: &Settings) -> Result<Self> {
        let grid = piece.into_grid(&table.lines).map_err(|error| error.at(table.place()))?;
        Ok(Self {
            columns: Seen::columns(&grid, &settings.rules, &table.place()),
            rows: grid.lines.len() as u64,
            second_header: tail::second_header(&grid, table, settings),
        })
    }

    fn merge(&mut self, later: Self) {
        self.columns.resize(self.columns.len().max(later.columns.len()), Seen::default());
        self.columns.iter_mut().zip(&later.columns).for_each(|(seen, later)| seen.merge(later));
        self.rows += later.rows;
        self.second_header = self.second_header.or(later.second_header);
    }
}

struct Surveyor<'a> {
    settings: &'a Arc<Settings>,
    survey: &'a Survey,
    is_full: bool,
    /// The columns in the order they were met, and what each has shown.
    names: Vec<String>,
    seen: Vec<Seen>,
    surveyed: Vec<Surveyed>,
    notices: Vec<Notice>,
    /// Whether every row so far has been seen.
    is_whole: bool,
    /// About how many rows the files so far hold.
    rows: Option<u64>,
    kept_bytes: u64,
}

impl<'a> Surveyor<'a> {
    fn new(settings: &'a Arc<Settings>, survey: &'a Survey, is_full: bool) -> Self {
        let (names, seen, surveyed, notices) = Default::default();
        let (is_whole, rows, kept_bytes) = (true, Some(0), 0);
        Self {
            settings,
            survey,
            is_full,
            names,
            seen,
            surveyed,
            notices,
            is_whole,
            rows,
            kept_bytes,
        }
    }

    fn add(&mut self, book: Arc<Book>) -> Result<()> {
        let (tables, notices) = Table::all(&book, self.settings)?;
        self.notices.extend(notices);
        let tables = tables.into_iter().map(|table| self.place(&book, Arc::new(table)));
        let tables = tables.collect::<Result<_>>()?;
        let count = self.surveyed.len();
        if count > 0 {
            self.kept_bytes = self.kept_bytes.saturating_add(book.bytes);
        }
        let is_kept = count < SAMPLED_FILES && self.kept_bytes <= KEPT_BYTES;
        self.surveyed.push(Surveyed { book: is_kept.then_some(book), tables });
        Ok(())
    }

    /// Looks at a table, and adds its columns to those of the earlier ones.
    fn place(&mut self, book: &Book, table: Arc<Table>) -> Result<Placed> {
        let observed = self.examine(book, &table)?;
        let used = (0..observed.columns.len()).filter(|&at| observed.columns[at].is_used).collect();
        let own = table.columns(&used, self.settings)?;
        let known: Vec<_> = self.names.iter().map(String::as_str).collect();
        let pairs = names::pair(&own.iter().map(|it| it.1.as_str()).collect::<Vec<_>>(), &known);
        let mut columns = Vec::new();
        for ((position, name), found) in own.into_iter().zip(pairs) {
            let column = found.unwrap_or_else(|| {
                self.names.push(name);
                self.seen.push(Seen::default());
                self.names.len() - 1
            });
            self.seen[column].merge(&observed.columns.get(position).cloned().unwrap_or_default());
            columns.push((position, column));
        }
        let width = self.settings.request.check_width(self.names.len());
        width.map_err(|error| error.at(table.place()))?;
        Ok(Placed { table, columns, second_header: observed.second_header })
    }

    fn examine(&mut self, book: &Book, table: &Arc<Table>) -> Result<Observed> {
        let budget =
            if self.is_full || book.is_held() { usize::MAX } else { self.survey.sample_bytes };
        let (mut observed, mut pending) = (Observed::default(), Ordered::new(&self.survey.workers));
        let (mut bytes, mut is_whole) = (0, true);
        for piece in table.pieces(book, self.settings, 0)? {
            let piece = piece?;
            if bytes >= budget && piece.after().is_some() {
                is_whole = false;
                break;
            }
            bytes += piece.bytes();
            if pending.len() > self.survey.workers.threads() {
                observed.merge(pending.pop().transpose()?.unwrap_or_default());
            }
            let (table, settings) = (Arc::clone(table), Arc::clone(self.settings));
            pending.push(move || Observed::of(piece, &table, &settings));
        }
        while let Some(later) = pending.pop() {
            observed.merge(later?);
        }
        let share = |total: u64| (total as f64 / bytes as f64 * observed.rows as f64) as u64;
        let rows =
            if is_whole { Some(observed.rows) } else { book.sheet_bytes(table.sheet).map(share) };
        self.rows = self.rows.zip(rows).map(|(before, more)| before.saturating_add(more));
        self.is_whole &= is_whole;
        Ok(observed)
    }

    fn declared(&self) -> Result<Vec<Option<DataType>>> {
        let names: Vec<_> = self.names.iter().map(String::as_str).collect();
        self.settings.rules.text.declared(&names, self.survey.target.as_deref())
    }

    fn settle(&mut self, files: usize) -> Result<Arc<[Column]>> {
        self.is_whole &= self.surveyed.len() == files;
        let coverage = if self.is_whole { Coverage::Whole } else { Coverage::Sample };
        let declared = if self.names.is_empty() { Vec::new() } else { self.declared()? };
        (self.names.iter().zip(&self.seen).zip(declared))
            .map(|((name, seen), declared)| {
                Column::settle(
                    name,
                    seen.clone(),
                    declared.as_ref(),
                    &self.settings.rules,
                    coverage,
                )
            })
            .collect()
    }

    fn describe(&mut self, files: &[Stored], columns: &[Column]) -> Findings {
        let tables = || self.surveyed.iter().flat_map(|it| &it.tables).map(|it| &it.table);
        let of_table = |table: &Arc<Table>| {
            let sheet = Detected::new("sheet", &*table.sheet_name, "the first sheet that has data");
            let sheet = self.settings.options.excel.sheet.is_none().then_some(sheet);
            sheet.into_iter().chain(table.heading.guesses.detected()).collect::<Vec<_>>()
        };
        // One option would misread sheets that differ.
        let mut common = tables().next().map(of_table).unwrap_or_default();
        for own in tables().map(of_table) {
            common.retain(|it| {
                own.iter().any(|own| (&own.option, &own.value) == (&it.option, &it.value))
            });
        }
        let mut detected = files.first().map(|stored| stored.text().detected()).unwrap_or_default();
        detected.extend(common.into_iter().chain(columns.iter().filter_map(Column::detected)));

        let whole =
            if let [only] = files { Place::file(only.name().clone()) } else { Place::default() };
        let mut notices = std::mem::take(&mut self.notices);
        notices.extend(columns.iter().filter_map(|column| column.notice(whole.clone())));
        // Any later row may have a value outside the columns so far.
        let certainty = if self.is_whole { Certainty::Exact } else { Certainty::ColumnsGuessed };
        let share =
            |rows: u64| rows.saturating_mul(files.len() as u64) / self.surveyed.len().max(1) as u64;
        Findings { certainty, detected, notices, rows: self.rows.map(share), bytes: None }
    }
}
