//! Where the records of a text end, when nothing in them is quoted.

use std::sync::Arc;

use memchr::memmem::Finder;

use super::Measure;
use crate::text::{Boundary, Cut, Cutter, LineEnds, Piece, TextInput};
use crate::{DelimitedOptions, Error, Place, Result};

/// The longest character of UTF-8. A cut this far from the end cannot depend on what follows.
const MARGIN_BYTES: usize = 4;
/// Short rows in a wide table take far more memory than text, so cells bound a piece too.
const MOST_CELLS: usize = 1 << 19;

/// What ends a record.
#[derive(Debug, Clone)]
pub(crate) enum End {
    /// LF, CRLF or CR.
    Line,
    /// This text.
    Text(Arc<Finder<'static>>),
    /// Only the end of the file.
    Nothing,
    /// Its length, in bytes or else in characters. Each record counts as a line.
    Length { length: usize, in_bytes: bool },
}

impl End {
    /// What `row_separator` says, if it is set.
    pub(crate) fn given(options: &DelimitedOptions) -> Result<Option<Self>> {
        Ok(options.row_end()?.map(|text| match &text[..] {
            b"none" => Self::Nothing,
            text => Self::Text(Arc::new(Finder::new(text).into_owned())),
        }))
    }
}

/// How one file falls into records.
#[derive(Debug, Clone)]
pub(crate) struct Split {
    input: TextInput,
    end: End,
    /// A record of more characters is cut into several.
    longest: Option<usize>,
    most_records: usize,
}

/// One record of a piece.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Record<'a> {
    /// Its text, without what ends it.
    pub text: &'a [u8],
    /// Where that starts in the piece.
    pub start: usize,
    /// The line on which it starts.
    pub line: u64,
    /// The bytes and the lines up to the next record.
    pub span: Cut,
}

impl Split {
    /// For records that become `columns` cells each.
    pub(crate) fn new(input: &TextInput, end: End, columns: usize) -> Self {
        let most_records = (MOST_CELLS / (columns + 2)).max(1);
        Self { input: input.clone(), end, longest: None, most_records }
    }

    /// Cuts each record of more than `longest` characters into several.
    pub(crate) fn cutting_at(self, longest: Option<usize>) -> Self {
        Self { longest, ..self }
    }

    /// Whether nothing but their length ends the records.
    pub(crate) fn is_by_length(&self) -> bool {
        matches!(self.end, End::Length { .. })
    }

    /// The records of `piece`, in order.
    pub(crate) fn records<'a>(&self, piece: &'a Piece) -> Result<Vec<Record<'a>>> {
        let mut text = &piece.text[..];
        if piece.is_rest && self.is_by_length() {
            text = without_line_ends(text);
        }
        let (mut records, mut start, mut line) = (Vec::new(), 0, piece.first_line);
        while let Some((len, span)) = self.step(&text[start..], true) {
            let record = Record { text: &text[start..start + len], start, line, span };
            let place = || Place::file(Arc::clone(&piece.file)).line(line);
            self.check_alignment(record.text).map_err(|error| error.at(place()))?;
            records.push(record);
            (start, line) = (start + span.end, line + span.lines);
        }
        Ok(records)
    }

    /// The start of the file, up to the first record of which `is_above` says no. It is given each
    /// record's number too, counted from 1.
    pub(crate) fn preamble(&self, mut is_above: impl FnMut(u64, &[u8]) -> bool) -> Result<Cut> {
        const STEP_BYTES: usize = 4 << 10;

        let (mut above, mut number) = (Cut { end: 0, lines: 0 }, 0);
        for piece in Cutter::new(self.input.peek()?, self.clone(), STEP_BYTES) {
            for record in self.records(&piece?)? {
                number += 1;
                if !is_above(number, record.text) {
                    return Ok(above);
                }
                above.end += record.span.end;
                above.lines += record.span.lines;
            }
        }
        Ok(above)
    }

    /// How the file's text is measured, as far as it has been read.
    pub(crate) fn measure(&self, in_bytes: bool) -> Measure {
        if in_bytes { Measure::Bytes(self.input.charset()) } else { Measure::Characters }
    }

    /// The length of the first record of `text`, and its span. Unless `is_all`, there is none while
    /// more text could change it.
    fn step(&self, text: &[u8], is_all: bool) -> Option<(usize, Cut)> {
        if text.is_empty() {
            return None;
        }
        let separator = match &self.end {
            End::Length { length, in_bytes } => {
                let (end, _) = self.measure(*in_bytes).advance(text, *length);
                let is_settled = is_all || end + MARGIN_BYTES <= text.len();
                return is_settled.then_some((end, Cut { end, lines: 1 }));
            }
            End::Text(finder) => finder.needle(),
            End::Line | End::Nothing => b"\n",
        };
        let longest = self.longest.unwrap_or(usize::MAX);
        let reach = longest.saturating_mul(MARGIN_BYTES).saturating_add(separator.len());
        let near = &text[..reach.min(text.len())];
        let found = match &self.end {
            End::Line => memchr::memchr2(b'\n', b'\r', near),
            End::Text(finder) => finder.find(near),
            _ => None,
        };
        let whole = found.unwrap_or(text.len());
        let len = match whole > longest {
            true => Measure::Characters.advance(&text[..whole], longest).0,
            false => whole,
        };
        let end = match (found == Some(len), &self.end, &text[len..]) {
            (true, End::Line, [b'\r', b'\n', ..]) => len + 2,
            (true, End::Line, [b'\r']) if !is_all => return None,
            (true, ..) => len + separator.len(),
            (false, _, rest) if is_all || rest.len() >= MARGIN_BYTES + separator.len() => len,
            (false, ..) => return None,
        };
        let lines = match self.end {
            End::Line => usize::from(end > len),
            _ if separator == b"\r" => memchr::memchr_iter(b'\r', &text[..end]).count(),
            _ => memchr::memchr_iter(b'\n', &text[..end]).count(),
        };
        Some((len, Cut { end, lines: lines as u64 }))
    }

    /// With nothing between records, one that is mismeasured shifts all the later ones.
    fn check_alignment(&self, record: &[u8]) -> Result<()> {
        let End::Length { length, in_bytes } = self.end else { return Ok(()) };
        if record.is_ascii() && !in_bytes {
            return Ok(());
        }
        let cause = if in_bytes && self.measure(true).length(record) > length {
            "the record ends inside a character"
        } else if !in_bytes
            && str::from_utf8(record).is_err()
            && !self.input.charset().is_single_byte()
        {
            "the record has bytes that cannot be decoded"
        } else {
            return Ok(());
        };
        Err(Error::failed(format!("{cause}, so it is not known where the next one starts"))
            .with_help("Check `record_length`, `layout_unit` and `encoding`."))
    }

    /// The span of the first records of `text`, and whether it stops short because they are many.
    fn walk(&self, text: &[u8]) -> (Cut, bool) {
        let mut cut = Cut { end: 0, lines: 0 };
        for _ in 0..self.most_records {
            let Some((_, span)) = self.step(&text[cut.end..], false) else { return (cut, false) };
            cut = Cut { end: cut.end + span.end, lines: cut.lines + span.lines };
        }
        (cut, true)
    }
}

impl Boundary for Split {
    fn last_end(&mut self, text: &[u8]) -> Option<Cut> {
        if matches!((&self.end, self.longest), (End::Line, None)) {
            let cut = LineEnds.last_end(text)?;
            if cut.lines <= self.most_records as u64 {
                return Some(cut);
            }
        }
        Some(self.walk(text).0).filter(|cut| cut.end > 0)
    }

    fn cut_rest(&mut self, text: &[u8]) -> Option<Cut> {
        let (cut, is_too_much) = self.walk(text);
        is_too_much.then_some(cut)
    }

    fn overlong_hint(&self) -> &'static str {
        "Check `row_separator`, or set `max_length` for lines or `record_length` for fixed width."
    }
}

/// `text` less the line ends at its end.
pub(crate) fn without_line_ends(mut text: &[u8]) -> &[u8] {
    while let [rest @ .., b'\r' | b'\n'] = text {
        text = rest;
    }
    text
}
