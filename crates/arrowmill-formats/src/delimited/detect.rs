//! Working out a file's layout from its first rows.

use std::sync::Arc;

use arrow::datatypes::DataType;

use super::irregular::{readable, unreadable};
use super::layout::{Dialect, Layout};
use super::options::Given;
use super::plain::{Flaw, Record, Tokenizer, line_end_len};
use crate::header::distinct_names;
use crate::text::{Cutter, LineEnds, TextInput};
use crate::values::{Coverage, Evidence, Rules, Typing};
use crate::{Compression, Place, Result};

/// Of those that do equally well, the last wins: commas turn up in values most often.
const DELIMITERS: [u8; 4] = [b',', b'|', b';', b'\t'];
const HEAD_BYTES: usize = 16 << 10;
/// A first row whose quote is still open after this much is taken as never closed.
const LONGEST_FIRST_ROW: usize = 16 << 20;
const HEAD_ROWS: usize = 50;

/// Detects what the options leave open. Where the file gives no sign, it is taken to be like
/// `model`. A file with no row at all has no layout.
pub(super) fn layout(
    input: &TextInput,
    given: Given,
    rules: &Rules,
    model: Option<&Layout>,
) -> Result<Option<Layout>> {
    let mut pieces = Cutter::new(input.peek()?, LineEnds, HEAD_BYTES);
    let (mut text, mut skipped, mut wanted) = (Vec::new(), (0, 0), 1);
    loop {
        while text.len() < wanted
            && let Some(piece) = pieces.next().transpose()?
        {
            text.extend_from_slice(&piece.text);
            skip_lines(&mut text, &mut skipped, given.skip);
        }
        if text.is_empty() {
            return Ok(None);
        }
        let is_all = pieces.is_done() || text.len() > LONGEST_FIRST_ROW;
        let head = choose_dialect(&text, input.name(), given, rules, model);
        if is_all || !matches!(head.rows[0].flaw, Some((Flaw::Unclosed, _))) {
            let place = Place::file(Arc::clone(input.name())).line(skipped.1 + 1);
            let layout = head.layout(skipped, given, rules, model);
            return layout.map(Some).map_err(|error| error.at(place));
        }
        // A pipe may have little more to give.
        wanted = text.len() + if text.len() < HEAD_BYTES { 1 } else { text.len() };
    }
}

/// Drops the lines up to line `skip`, and then blank ones. `skipped` counts bytes and lines.
fn skip_lines(text: &mut Vec<u8>, skipped: &mut (usize, u64), skip: u64) {
    let mut rest = &text[..];
    while !rest.is_empty() && (skipped.1 < skip || line_end_len(rest) > 0) {
        rest = &rest[memchr::memchr2(b'\r', b'\n', rest).unwrap_or(rest.len())..];
        rest = &rest[line_end_len(rest)..];
        skipped.1 += 1;
    }
    let dropped = text.len() - rest.len();
    skipped.0 += dropped;
    text.drain(..dropped);
}

/// The first rows of a file, as one dialect splits them.
struct Head<'a> {
    text: &'a [u8],
    dialect: Dialect,
    /// At least one, and none is blank.
    rows: Vec<Record<'a>>,
    /// The bytes and lines of the first row.
    first_size: (usize, u64),
}

fn choose_dialect<'a>(
    text: &'a [u8],
    file: &str,
    given: Given,
    rules: &Rules,
    model: Option<&Layout>,
) -> Head<'a> {
    let split = |delimiter| Head::new(text, Dialect { delimiter, quote: given.quote });
    if let Some(delimiter) = given.delimiter {
        return split(delimiter);
    }
    let named = match Compression::strip(file).rsplit('.').next().map(str::to_ascii_lowercase) {
        Some(ending) if ending == "tsv" || ending == "tab" => Some(b'\t'),
        Some(ending) if ending == "psv" => Some(b'|'),
        _ => None,
    };
    let mut heads: Vec<_> = (DELIMITERS.into_iter())
        .filter(|&delimiter| Some(delimiter) != given.quote)
        .filter(|&delimiter| memchr::memchr(delimiter, text).is_some())
        .map(split)
        .collect();
    // A name such as `.tsv` is believed, unless another delimiter alone splits every row evenly.
    let fits = |head: &Head| head.width() > 1 && head.evenness() == head.rows.len();
    if let Some(named) = named.filter(|&named| Some(named) != given.quote)
        && (heads.iter().any(|head| head.dialect.delimiter == named) || !heads.iter().any(fits))
    {
        return split(named);
    }
    if heads.iter().all(|head| head.width() == 1) {
        // Rows that all split alike under a first one that does not are a table under a title. With
        // their delimiter they are refused, where with another they would pass as one column.
        let table = heads.into_iter().rfind(Head::splits_below_first_row);
        let usual = model.map(|model| model.dialect.delimiter);
        let fallback = if given.quote == Some(b',') { b';' } else { b',' };
        return table.unwrap_or_else(|| split(usual.unwrap_or(fallback)));
    }
    heads.retain(|head| head.width() > 1);
    let share = |head: &Head| head.evenness() * 100 / head.rows.len();
    let best = heads.iter().map(share).max();
    heads.retain(|head| Some(share(head)) == best);
    if heads.len() > 1 {
        heads.sort_by_cached_key(|head| (head.typed_share(rules), head.width()));
    }
    heads.pop().unwrap_or_else(|| split(b','))
}

impl<'a> Head<'a> {
    /// `text` does not start with a blank line.
    fn new(text: &'a [u8], dialect: Dialect) -> Self {
        let mut tokenizer = Tokenizer::new(text, dialect);
        let mut record = Record::default();
        tokenizer.read(&mut record);
        let first_size = (tokenizer.position, tokenizer.lines);
        let mut rows = vec![record.clone()];
        while rows.len() < HEAD_ROWS && tokenizer.read(&mut record) {
            // The last row may merely be cut short.
            if !record.is_blank() && !matches!(record.flaw, Some((Flaw::Unclosed, _))) {
                rows.push(record.clone());
            }
        }
        Self { text, dialect, rows, first_size }
    }

    fn width(&self) -> usize {
        self.rows[0].fields.len()
    }

    /// How many rows are sound and as wide as the first.
    fn evenness(&self) -> usize {
        let is_even = |row: &&Record| row.flaw.is_none() && row.fields.len() == self.width();
        self.rows.iter().filter(is_even).count()
    }

    fn splits_below_first_row(&self) -> bool {
        let width = self.rows.last().map_or(0, |row| row.fields.len());
        let alike = self.rows.iter().filter(|row| row.fields.len() == width).count();
        width > 1 && alike >= 2 && alike * 4 >= (self.rows.len() - 1) * 3
    }

    /// Whether a column holds numbers, dates, flags or codes of digits in all of `rows`.
    fn is_typed(rows: &[Record], column: usize, rules: &Rules) -> bool {
        let mut evidence = Evidence::default();
        evidence.observe(rows.iter().map(|row| Self::cell(row, column)), rules);
        let typing = Typing::settle("", &evidence, None, rules, Coverage::Whole);
        let mut cells = rows.iter().filter_map(|row| Self::cell(row, column));
        let is_code = |cell: &str| cell.trim_start_matches('+').bytes().all(|b| b.is_ascii_digit());
        *typing.data_type() != DataType::Utf8
            || typing.notice(Place::default()).is_some()
            || evidence.has_values() && cells.all(is_code)
    }

    fn cell<'r>(row: &'r Record, column: usize) -> Option<&'r str> {
        str::from_utf8(row.fields.get(column)?.as_deref()?).ok()
    }

    /// The percentage of columns that are not text.
    fn typed_share(&self, rules: &Rules) -> usize {
        let body = &self.rows[usize::from(self.rows.len() > 1)..];
        let typed = (0..self.width()).filter(|&column| Self::is_typed(body, column, rules));
        typed.count() * 100 / self.width()
    }

    /// Whether the first row is a header, if anything shows it.
    fn has_header(&self, rules: &Rules) -> Option<bool> {
        let (first, body) = self.rows.split_at(1);
        // A data frame's unnamed index, and then its numbered columns.
        let is_numbered = |column: usize| {
            Self::cell(&first[0], column) == column.checked_sub(1).map(|n| n.to_string()).as_deref()
        };
        if self.width() > 2 && (0..self.width()).all(is_numbered) {
            return Some(true);
        }
        let mut like_data = Vec::new();
        for column in 0..self.width() {
            let mut own = Evidence::default();
            own.observe([Self::cell(&first[0], column)], rules);
            if !own.has_values() {
                continue;
            }
            if Self::is_typed(&self.rows, column, rules) {
                like_data.extend(Self::cell(&first[0], column));
            } else if Self::is_typed(body, column, rules) {
                return Some(true);
            }
        }
        // A wide table is often headed by years.
        let year = |cell: &str| cell.parse().ok().filter(|year: &u16| (1900..2100).contains(year));
        let years: Vec<_> = like_data.iter().filter_map(|cell| year(cell)).collect();
        let is_run = years.len() == like_data.len()
            && years.len() > 1
            && (years.is_sorted_by(|a, b| a < b) || years.is_sorted_by(|a, b| a > b));
        let has_years = |row: &Record| {
            (0..self.width()).filter_map(|column| year(Self::cell(row, column)?)).count()
                >= years.len()
        };
        (!like_data.is_empty()).then(|| is_run && (body.is_empty() || !body.iter().all(has_years)))
    }

    fn layout(
        &self,
        skipped: (usize, u64),
        given: Given,
        rules: &Rules,
        model: Option<&Layout>,
    ) -> Result<Layout> {
        let first = &self.rows[0];
        let written =
            || first.fields.iter().map(|name| readable(name.as_deref().unwrap_or_default()));
        let repeats_model = |model: &Layout| {
            model.has_header && written().eq(model.names.iter().map(String::as_str))
        };
        let has_header = (given.header)
            .or_else(|| model.is_some_and(repeats_model).then_some(true))
            .or_else(|| self.has_header(rules))
            .unwrap_or(model.is_none_or(|model| model.has_header));
        let (names, preamble) = if has_header {
            if let Some((error, _)) = unreadable(first, &self.text[first.span.clone()], false) {
                return Err(error);
            }
            (written().collect(), (skipped.0 + self.first_size.0, skipped.1 + self.first_size.1))
        } else {
            (vec![String::new(); self.width()], skipped)
        };
        Ok(Layout { dialect: self.dialect, has_header, names: distinct_names(names), preamble })
    }
}
