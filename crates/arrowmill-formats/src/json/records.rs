//! Finding the records of a piece, whatever is then done with each.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use super::cursor::{Cursor, Flaw, Step};
use super::finder::Run;
use super::flaws::{self, Flawed};
use super::framing::Framing;
use super::walker::Walker;
use crate::document::{Part, Path};
use crate::text::{LineEnds, Piece};
use crate::{BadRow, Error, Notice, Place, Result};

/// Where a record stands in its text.
#[derive(Debug, Clone)]
pub(crate) struct Record {
    pub(crate) bytes: Range<usize>,
    pub(crate) line: u64,
}

/// What is done with each record.
pub(crate) trait Visitor {
    /// Reads the key at the cursor, under which the next record stands.
    fn key(&mut self, cursor: &mut Cursor<'_>) -> Step;

    /// Reads the one value at the cursor. `keep` follows, or else the piece fails.
    fn read(&mut self, cursor: &mut Cursor<'_>) -> Step;

    /// The same for a line, which may be bad. Either `keep` or `discard` follows.
    #[inline]
    fn read_line(&mut self, cursor: &mut Cursor<'_>) -> Step {
        self.read(cursor)
    }

    /// The record is JSON.
    fn keep(&mut self, record: Record);

    /// The record is not JSON: whatever was read of it does not count.
    fn discard(&mut self, bad_row: impl FnOnce() -> BadRow);
}

/// Some records of one file, spelled as JSON.
pub(crate) trait RecordText {
    /// The text in which they stand. It is under 2 GiB, as Arrow's offsets are 32 bits wide.
    fn text(&self) -> &str;

    /// Shows each record to `visitor`, and gives what there is to say about them.
    fn visit(&self, visitor: &mut impl Visitor) -> Result<Vec<Notice>>;

    /// The file, or a line of it.
    fn place(&self, line: Option<u64>) -> Place;

    /// `record` as it stands in the file.
    fn raw(&self, record: &Record) -> Cow<'_, str>;

    /// `record` as a bad row.
    fn bad_row(&self, record: &Record, error: Error) -> BadRow {
        BadRow::new(error.at(self.place(Some(record.line))), Some(self.raw(record).into_owned()))
    }
}

/// Shows `visitor` some `records` of `text`, which is JSON of our own making.
pub(crate) fn visit_sound(
    text: &str,
    records: impl Iterator<Item = Record>,
    visitor: &mut impl Visitor,
) -> Result<()> {
    for record in records {
        (visitor.read(&mut Cursor::new(text, record.bytes.start, usize::MAX)))
            .map_err(|flaw| Error::failed(format!("internal error: {flaw:?} in a record")))?;
        visitor.keep(record);
    }
    Ok(())
}

/// The records of one part of a JSON file.
#[derive(Debug)]
pub(super) struct Records<'a> {
    piece: &'a Piece,
    runs: &'a [Run],
    text: Cow<'a, str>,
    path: Option<&'a Path>,
    max_depth: usize,
}

impl RecordText for Records<'_> {
    fn text(&self) -> &str {
        &self.text
    }

    fn visit(&self, visitor: &mut impl Visitor) -> Result<Vec<Notice>> {
        let unmatched = self
            .walk(visitor)?
            .and_then(|mut walker| walker.take_unmatched(|at| self.place(Some(self.line_at(at)))));
        Ok(unmatched.into_iter().collect())
    }

    fn place(&self, line: Option<u64>) -> Place {
        Place { line, ..Place::file(Arc::clone(&self.piece.file)) }
    }

    /// A byte that is not UTF-8 reads as `\xE9`.
    fn raw(&self, record: &Record) -> Cow<'_, str> {
        let raw = self.piece.text.get(record.bytes.clone()).unwrap_or_default();
        flaws::readable(raw, |byte, out| out.push_str(&format!("\\x{byte:02X}")))
    }
}

impl<'a> Records<'a> {
    pub(super) fn new(
        part: &'a Part<Run>,
        path: Option<&'a Path>,
        max_depth: usize,
    ) -> Result<Self> {
        let piece = &part.piece;
        if i32::try_from(piece.text.len()).is_err() {
            return Err(Error::failed("a JSON record cannot be longer than 2GiB")
                .at(Place::file(Arc::clone(&piece.file)).line(piece.first_line)));
        }
        let text = flaws::parsable(&piece.text);
        Ok(Self { piece, runs: &part.records, text, path, max_depth })
    }

    /// Shows each record to `visitor`. Only lines can be picked up again after a flaw; elsewhere
    /// it is an error. Gives the walker that looked for `path` in each line, if one did.
    pub(super) fn walk(&self, visitor: &mut impl Visitor) -> Result<Option<Walker>> {
        if let [Run::Lines] = self.runs {
            let mut walker = self.path.map(|path| Walker::new(Some(path.clone()), self.max_depth));
            self.visit_lines(walker.as_mut(), visitor)?;
            return Ok(walker);
        }
        self.visit_runs(self.runs, (0, self.piece.first_line), visitor)?;
        Ok(None)
    }

    fn cursor(&self, at: usize) -> Cursor<'_> {
        Cursor::new(&self.text, at, self.max_depth)
    }

    fn line_at(&self, at: usize) -> u64 {
        self.piece.first_line + LineEnds::count(self.piece.text.get(..at).unwrap_or_default())
    }

    fn visit_lines(
        &self,
        mut walker: Option<&mut Walker>,
        visitor: &mut impl Visitor,
    ) -> Result<()> {
        let bytes = self.text.as_bytes();
        let (mut start, mut line) = (0, self.piece.first_line);
        let mut runs = Vec::new();
        for end in memchr::memchr2_iter(b'\n', b'\r', bytes).chain([bytes.len()]) {
            if end < start {
                continue;
            }
            let text = &self.text[..end];
            let mut cursor = Cursor::new(text, start, self.max_depth);
            if let Some(walker) = &mut walker
                && cursor.clone().holds_one_value()
            {
                runs.clear();
                (walker.walk(text, start, true, &mut runs))
                    .map_err(|(flaw, at)| self.error(flaw, at..end, Framing::Lines))?;
                self.visit_runs(&runs, (start, line), visitor)?;
            } else if !cursor.is_at_end() {
                let record = Record { bytes: start..end, line };
                match visitor.read_line(&mut cursor) {
                    Ok(()) if cursor.is_at_end() => visitor.keep(record),
                    result => visitor.discard(|| {
                        let flaw = result.err().unwrap_or(Flaw::TextAfterValue);
                        self.bad_row(&record, self.explain(flaw, cursor.at()..end, Framing::Lines))
                    }),
                }
            }
            start = end + if bytes[end..].starts_with(b"\r\n") { 2 } else { 1 };
            line += 1;
        }
        Ok(())
    }

    /// The position `counted`, which comes before all `runs`, is on `line`.
    fn visit_runs(
        &self,
        runs: &[Run],
        (mut counted, mut line): (usize, u64),
        visitor: &mut impl Visitor,
    ) -> Result<()> {
        for run in runs {
            let (bytes, framing) = match run {
                Run::List { bytes, .. } => (bytes.clone(), Framing::Array),
                Run::Lines | Run::Values => (0..self.text.len(), Framing::Values),
            };
            let mut cursor = self.cursor(bytes.start);
            let mut read_all = || {
                if let Run::List { key: Some(key), .. } = run {
                    visitor.key(&mut self.cursor(*key))?;
                }
                while framing == Framing::Array || !cursor.is_at_end() {
                    cursor.peek();
                    let start = cursor.at();
                    line +=
                        LineEnds::count(self.piece.text.get(counted..start).unwrap_or_default());
                    counted = start;
                    visitor.read(&mut cursor)?;
                    visitor.keep(Record { bytes: start..cursor.at(), line });
                    cursor.peek();
                    if cursor.at() >= bytes.end {
                        break;
                    }
                    if framing == Framing::Array && !cursor.take(b',') {
                        return Err(Flaw::NoCommaOrBracket);
                    }
                }
                Ok(())
            };
            read_all().map_err(|flaw| self.error(flaw, cursor.at()..self.text.len(), framing))?;
        }
        Ok(())
    }

    fn error(&self, flaw: Flaw, rest: Range<usize>, framing: Framing) -> Error {
        let place = self.place(Some(self.line_at(rest.start)));
        self.explain(flaw, rest, framing).at(place)
    }

    /// The error for `flaw`, which is at the start of `rest`.
    fn explain(&self, flaw: Flaw, rest: Range<usize>, framing: Framing) -> Error {
        let rest = self.piece.text.get(rest).unwrap_or_default();
        Flawed { flaw, rest, framing, max_depth: self.max_depth }.explain()
    }
}
