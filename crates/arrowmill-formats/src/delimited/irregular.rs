//! The careful way to a grid, for a piece with ragged, blank or damaged rows.

use std::sync::Arc;

use super::decode::Signs;
use super::grid::Grid;
use super::layout::Layout;
use super::options::Given;
use super::plain::{Flaw, Record, Tokenizer};
use super::quoting;
use crate::text::{LineEnds, Piece, readable};
use crate::{BadRow, Error, Lines, Notice, Place, quoted};

const QUOTE: u8 = b'"';
const QUOTE_HELP: &str = "Close it, double the quotes inside it, or set `quote=none` if quotes are \
                          plain text or `escape` if they are escaped.";
const SHORT: &str = "fewer fields than there are columns, so the rest are NULL. Check `delimiter` \
                     if that is not expected, or set `footer` if the table has ended.";
const STRAY_QUOTE: &str = "text follows a closing quote, so the quotes inside the field are kept \
                           as text. Set `quote=none` if all quotes are plain text.";
const EMPTY: &str = "nothing but delimiters, so it is skipped. Set `skip_empty_rows` to `true`, or \
                     to `false` for a row of NULLs.";
const REPEAT: &str = "the header or a title comes again, as where files were joined, and is \
                      skipped. Read the files one by one, or set `header=false` to keep every row.";

/// What was wrong with the rows of a piece.
#[derive(Debug, Default)]
pub(super) struct Remarks {
    pub bad_rows: Vec<BadRow>,
    pub notices: Vec<Notice>,
    pub signs: Signs,
}

impl Remarks {
    fn count(&mut self, message: &str, place: impl FnOnce() -> Place) {
        match self.notices.iter_mut().find(|notice| notice.message == message) {
            Some(notice) => notice.count += 1,
            None => self.notices.push(Notice::new(message, place()).counting(1, "row")),
        }
    }
}

/// Copies the good rows of `piece` into a grid, with short ones padded.
pub(super) fn grid(piece: &Piece, layout: &Layout, given: &Given) -> (Grid<'static>, Remarks) {
    let width = layout.width();
    let is_utf8 = simdutf8::basic::from_utf8(&piece.text).is_ok();
    let (mut text, mut bounds) = (Vec::with_capacity(piece.text.len()), vec![u32::MAX]);
    let (mut lines, mut spans, mut remarks) = (Vec::new(), Vec::new(), Remarks::default());
    let mut tokenizer = Tokenizer::new(&piece.text, &layout.grammar, width);
    let mut record = Record::default();
    while tokenizer.read(&mut record) {
        let line = piece.first_line + record.lines_before;
        let place = || Place::file(Arc::clone(&piece.file)).line(line);
        let raw = &piece.text[record.span.clone()];
        // In a file of one column, a blank line is how a NULL is written.
        let is_blank = width > 1 && record.count == 1 && raw.trim_ascii().is_empty();
        if is_blank || record.is_comment {
            continue;
        }
        let is_empty = record.fields.iter().all(Option::is_none);
        if is_empty && given.skip_empty_rows.unwrap_or(width > 1) {
            if given.skip_empty_rows.is_none() {
                remarks.signs.has_empty_rows = true;
                remarks.count(EMPTY, place);
            }
            continue;
        }
        if layout.repeats.hold(&piece.text, record.span.clone()) {
            remarks.count(REPEAT, place);
            continue;
        }
        if remarks.signs.other_quoting.is_none() {
            let cure = quoting::cure(&record, raw, layout, given)
                .or_else(|| quoting::doubt(&record, layout, given));
            remarks.signs.other_quoting = cure.map(|options| (options, line));
        }
        if let Some(error) = fault(&record, raw, is_utf8, layout) {
            let is_readable = || unreadable(&record, raw, is_utf8).is_none();
            if given.request.extra_prefix.is_some() && record.reach > width && is_readable() {
                remarks
                    .signs
                    .merge(Signs { widest: Some((record.reach, line)), ..Signs::default() });
            }
            remarks.bad_rows.push(BadRow::new(error.at(place()), Some(readable(raw))));
            continue;
        }
        if record.count < layout.required {
            remarks.count(SHORT, place);
        }
        if record.flaw.is_some() {
            remarks.count(STRAY_QUOTE, place);
        }
        for column in 0..width {
            match record.fields.get(column).and_then(Option::as_deref) {
                None => {}
                Some(field @ ([] | [QUOTE, ..])) => {
                    text.push(QUOTE);
                    text.extend_from_slice(field);
                    text.push(QUOTE);
                }
                Some(field) => text.extend_from_slice(field),
            }
            bounds.push(text.len() as u32);
            text.push(b',');
        }
        lines.push(line);
        spans.push(record.span.clone());
    }
    let grid = Grid {
        // Each row that was copied is valid.
        text: String::from_utf8(text).unwrap_or_default().into(),
        bounds,
        stride: width,
        rows: lines.len(),
        quote: Some(QUOTE),
        has_doubled: false,
        lines: Lines::Each(lines.into()),
        spans: Some(spans),
    };
    (grid, remarks)
}

/// Why a record cannot be a row, whatever its values.
fn fault(record: &Record, raw: &[u8], is_utf8: bool, layout: &Layout) -> Option<Error> {
    let width = layout.width();
    let column = |index: usize| match layout.names.get(index) {
        Some(name) => Place::default().column(name),
        None => Place::default(),
    };
    if let Some((error, index)) = unreadable(record, raw, is_utf8) {
        return Some(error.at(column(index)));
    }
    let (count, model) = (record.count, if layout.has_header { "header" } else { "first row" });
    let unlike = || format!("the row has {count} fields where the {model} has {width}");
    if layout.grammar.delimiter.is_run() && (2..layout.required).contains(&count) {
        let error = Error::failed(unlike() + ", and blanks do not show which are missing");
        return Some(error.with_help("Set `format=fixed` and `layout` to read by position."));
    }
    let extra = record.fields.get(width..)?.iter().flatten().find(|field| !field.is_empty())?;
    let error =
        Error::failed(format!("{}, so {} has no column", unlike(), quoted(&readable(extra))));
    Some(error.with_help(
        "Put quotes around a field that holds the delimiter, check `delimiter` and `skip`, set \
         `keep_extra=true` to keep such fields, or set `footer` if a second table starts here.",
    ))
}

/// What keeps a record from being read as text, and in which field. `is_utf8` spares the check.
pub(super) fn unreadable(record: &Record, raw: &[u8], is_utf8: bool) -> Option<(Error, usize)> {
    let field = |index: usize| record.field(index);
    if let Some((flaw @ (Flaw::Runaway | Flaw::Unclosed), index)) = record.flaw {
        let mut message = format!("the quote that opens {} ", quoted(&readable(field(index))));
        message += if flaw == Flaw::Unclosed { "is never closed" } else { "closes in mid-field" };
        match LineEnds::count(raw) {
            0 => {}
            1 => message += ", and takes in the next line",
            more => message += &format!(", and takes in the next {more} lines"),
        }
        return Some((Error::failed(message).with_help(QUOTE_HELP), index));
    }
    if is_utf8 || str::from_utf8(raw).is_ok() {
        return None;
    }
    let index = (0..record.fields.len()).find(|&index| str::from_utf8(field(index)).is_err())?;
    let error = Error::failed(format!("{} is not valid UTF-8", quoted(&readable(field(index)))));
    Some((error.with_help("Set `encoding` to the file's code page."), index))
}
