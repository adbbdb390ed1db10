//! The first rows of a file as one grammar splits them, and how well that goes.

use std::ops::Range;

use super::grammar::Grammar;
use super::irregular::unreadable;
use super::layout::{Layout, Repeats};
use super::options::Given;
use super::plain::{Flaw, Record, Tokenizer};
use crate::header::{Cell, Heading, Kind, Row};
use crate::text::readable;
use crate::values::Rules;
use crate::{Error, Place, Result};

/// How many of the rows above the data are looked for again below.
const REPEATED_ROWS: usize = 8;

/// The text that detection looks at, and what it goes by.
pub(super) struct Start<'a> {
    /// It starts with a line that is not blank.
    pub text: Vec<u8>,
    /// How many bytes and lines come before it.
    pub skipped: (usize, u64),
    /// Whether the file ends with it.
    pub is_all: bool,
    pub most_rows: usize,
    pub given: &'a Given,
    pub rules: &'a Rules,
    /// The layout of an earlier file.
    pub model: Option<&'a Layout>,
}

/// How a row was written.
struct Written {
    span: Range<usize>,
    /// The bytes and lines up to the next row.
    end: (usize, u64),
    flaw: Option<Flaw>,
    /// Whether each of its delimiters has a space beside it.
    is_padded: bool,
    /// Why it cannot be a header.
    damage: Option<Error>,
}

pub(super) struct Head {
    pub grammar: Grammar,
    /// None is empty.
    pub rows: Vec<Row>,
    written: Vec<Written>,
    pub heading: Heading,
    /// Whether the text has more rows.
    pub is_cut: bool,
}

impl Head {
    /// There is none if every row is empty.
    pub fn new(start: &Start, grammar: Grammar) -> Result<Option<Self>> {
        let Start { text, given, rules, .. } = start;
        let (mut rows, mut written) = (Vec::new(), Vec::new());
        let mut tokenizer = Tokenizer::new(text, &grammar, given.request.max_columns());
        let mut record = Record::default();
        while rows.len() < start.most_rows && tokenizer.read(&mut record) {
            let flaw = record.flaw.map(|(flaw, _)| flaw);
            // The last row may merely be cut short.
            if flaw == Some(Flaw::Unclosed) && !rows.is_empty() && !start.is_all {
                break;
            }
            let row = record.to_row(start.skipped.1 + 1, rules);
            if row.reach() > 0 {
                rows.push(row);
                written.push(Written {
                    span: record.span.clone(),
                    end: (tokenizer.position, tokenizer.lines),
                    flaw,
                    is_padded: record.unpadded == 0,
                    damage: unreadable(&record, &text[record.span.clone()], false).map(|it| it.0),
                });
            }
        }
        let is_cut = tokenizer.position < text.len() || !start.is_all;
        if grammar.delimiter.is_run() && given.request.may_have_titles() {
            join_titles(&mut rows, &written, text);
        }
        let usually_has_header = start.model.is_none_or(|model| model.has_header);
        let is_named_as_model = |row: &Row| {
            start.model.is_some_and(|model| {
                model.has_header && row.cells.iter().map(|cell| &cell.text).eq(&model.names)
            })
        };
        let heading = match rows.first().filter(|first| is_named_as_model(first)) {
            Some(_) => Heading::find(&rows, &given.request.expecting_header(), true)?,
            None => Heading::find(&rows, &given.request, usually_has_header)?,
        };
        Ok(heading.map(|heading| Self { grammar, rows, written, heading, is_cut }))
    }

    /// The rows from the table's first on.
    pub fn table(&self) -> &[Row] {
        &self.rows[self.heading.header.start..]
    }

    pub fn body(&self) -> &[Row] {
        &self.rows[self.heading.data..]
    }

    pub fn width(&self) -> usize {
        match self.heading.has_header() {
            true => self.table()[0].cells.len(),
            false => self.table().iter().take(2).map(|row| row.cells.len()).max().unwrap_or(0),
        }
    }

    /// How many of the table's rows are sound and as wide as it is, empty fields aside.
    pub fn evenness(&self) -> usize {
        let (width, reach) = (self.width(), self.table()[0].reach());
        let rows = self.table().iter().zip(&self.written[self.heading.header.start..]);
        let is_even = |(row, written): &(&Row, &Written)| {
            written.flaw.is_none()
                && row.reach() <= width
                && row.cells.len() >= reach.max(2).min(width)
        };
        rows.filter(is_even).count()
    }

    /// The percentage of all rows that are even.
    pub fn share(&self) -> usize {
        self.evenness() * 100 / self.rows.len()
    }

    /// The percentage of columns that hold numbers or dates.
    pub fn typed_share(&self) -> usize {
        self.heading.typed.len() * 100 / self.width().max(1)
    }

    /// Whether more rows could hardly show another table.
    pub fn is_settled(&self) -> bool {
        !self.is_cut
            || self.share() == 100 && self.rows.len() > 1 && self.rows[0].values().count() > 2
    }

    pub fn has_open_quote(&self) -> bool {
        self.written[0].flaw == Some(Flaw::Unclosed)
    }

    pub fn has_flawed_header(&self) -> bool {
        self.written[self.heading.header.start].flaw.is_some()
    }

    /// Whether spaces pad the delimiters of the table's first row and of most others.
    pub fn is_padded(&self) -> bool {
        let table = &self.written[self.heading.header.start..];
        self.table()[0].values().count() > 1
            && table[0].is_padded
            && table.iter().filter(|it| it.is_padded).count() * 2 > table.len()
    }

    /// Whether rows that are all alike split under a first one that does not.
    pub fn splits_below_first_row(&self) -> bool {
        let width = self.rows.last().map_or(0, |row| row.cells.len());
        let alike = self.rows.iter().filter(|row| row.cells.len() == width).count();
        width > 1 && alike >= 2 && alike * 4 >= (self.rows.len() - 1) * 3
    }

    pub fn into_layout(mut self, start: &Start) -> Result<Layout> {
        let has_header = self.heading.has_header();
        let Heading { header, data, names, mut named, typed, guesses } = self.heading;
        for at in header.clone() {
            if let Some(error) = self.written[at].damage.take() {
                return Err(error.at(Place::default().line(self.rows[at].line)));
            }
        }
        let (bytes, lines) = match has_header {
            true => self.written[data - 1].end,
            false => (self.written[data].span.start, self.rows[data].line - start.skipped.1 - 1),
        };
        let mut repeats = Repeats::default();
        if has_header && names.len() > 1 {
            let above = self.written[..data].iter().rev().take(REPEATED_ROWS);
            above.for_each(|it| repeats.add(&start.text[it.span.clone()]));
        }
        let required = if has_header { named.end } else { names.len() };
        if start.given.keeps_margins {
            named = 0..named.end.max(required);
        } else if !has_header {
            named.end = named.end.max(names.len() - 1);
        }
        Ok(Layout {
            grammar: self.grammar,
            has_header,
            names,
            named,
            required,
            typed,
            preamble: (start.skipped.0 + bytes, start.skipped.1 + lines),
            repeats,
            guesses,
            doubts: Vec::new(),
            has_sep_line: false,
        })
    }
}

/// Where blanks split fields they split titles too. This makes one cell of each line above the
/// first run of rows that are as wide as most.
fn join_titles(rows: &mut [Row], written: &[Written], text: &[u8]) {
    let mut widths: Vec<_> = rows[rows.len() / 2..].iter().map(|row| row.cells.len()).collect();
    widths.sort_unstable();
    let Some(&width) = widths.get(widths.len() / 2) else { return };
    let is_even = |row: &Row| row.cells.len() == width;
    let starts_run = |&at: &usize| rows[at..].iter().take(3).all(is_even);
    let run = (0..rows.len()).find(starts_run).unwrap_or(0);
    // A short row among the first is no reason to take the header for a title.
    let is_header = |row: &Row| is_even(row) && row.is_wordy();
    let first = match rows.get(run).is_some_and(is_header) {
        true => run,
        false => rows[..run].iter().rposition(is_header).unwrap_or(run),
    };
    for (row, written) in rows[..first].iter_mut().zip(written) {
        row.cells = vec![Cell::new(&readable(&text[written.span.clone()]), Kind::Text)];
    }
}
