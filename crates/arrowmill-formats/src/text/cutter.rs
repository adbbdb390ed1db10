//! Cutting a text into runs of whole records.

use std::sync::Arc;

use super::{Fill, TextStream};
use crate::{ByteSize, Error, Place, Result};

/// A format's knowledge of where its records end.
pub(crate) trait Boundary: Send {
    /// Where the last whole record of `text` ends, if any does. `text` starts where a record
    /// starts, and more may follow it.
    ///
    /// After a cut, the next `text` starts there. After `None`, it is the same text made longer:
    /// twice as long unless a pipe pauses, so scanning it afresh takes linear time in all.
    fn last_end(&mut self, text: &[u8]) -> Option<Cut>;

    /// Where to cut `text`, which runs to the end of the file, if it is too much for one piece.
    fn cut_rest(&mut self, _text: &[u8]) -> Option<Cut> {
        None
    }

    /// What usually makes a record seem endless, as a sentence for the user.
    fn overlong_hint(&self) -> &str {
        "Check that `format` is right."
    }
}

/// The end of a run of whole records.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Cut {
    /// The run's length in bytes, with the last record's line end.
    pub(crate) end: usize,
    /// How many line ends the run holds.
    pub(crate) lines: u64,
}

/// Records that end at each LF, CRLF or CR.
#[derive(Debug, Clone, Copy)]
pub(crate) struct LineEnds;

impl LineEnds {
    /// How many line ends `text` holds.
    pub(crate) fn count(text: &[u8]) -> u64 {
        let lone_returns =
            memchr::memchr_iter(b'\r', text).filter(|at| text.get(at + 1) != Some(&b'\n'));
        (memchr::memchr_iter(b'\n', text).count() + lone_returns.count()) as u64
    }
}

impl Boundary for LineEnds {
    fn last_end(&mut self, text: &[u8]) -> Option<Cut> {
        // A CR at the very end may be half of a CRLF.
        let settled = text.strip_suffix(b"\r").unwrap_or(text);
        let end = memchr::memrchr2(b'\n', b'\r', settled)? + 1;
        Some(Cut { end, lines: Self::count(&text[..end]) })
    }
}

/// A run of whole records. It is never empty.
#[derive(Debug, Clone)]
pub(crate) struct Piece {
    /// The file it was cut from.
    pub(crate) file: Arc<str>,
    /// The records. Only the last of a file can lack its line end.
    pub(crate) text: Vec<u8>,
    /// How many bytes of the file's text come before it.
    pub(crate) offset: u64,
    /// The line on which it starts, counted from 1.
    pub(crate) first_line: u64,
    /// Whether it runs into the end of the file, and so was not cut at a boundary.
    pub(crate) is_rest: bool,
}

/// What a survey asks of the pieces of a text, each of which is a `P`.
pub(crate) trait Pieces<P>: Iterator<Item = Result<P>> {
    /// How many bytes of the text `piece` stands for.
    fn bytes(piece: &P) -> usize;

    /// Whether the text is known to have no more pieces.
    fn is_done(&self) -> bool;

    /// About how many bytes of text each stored byte has given so far.
    fn expansion(&self) -> f64;
}

/// The pieces of a text, in order. It ends after an error.
pub(crate) struct Cutter<B> {
    stream: TextStream,
    boundary: B,
    piece_bytes: usize,
    /// The start of a record, left over from the last piece.
    tail: Vec<u8>,
    offset: u64,
    line: u64,
    is_done: bool,
}

impl<B: Boundary> Cutter<B> {
    /// Cuts pieces of up to `piece_bytes`, or longer where a record is.
    pub(crate) fn new(stream: TextStream, boundary: B, piece_bytes: usize) -> Self {
        Self { stream, boundary, piece_bytes, tail: Vec::new(), offset: 0, line: 1, is_done: false }
    }

    /// Passes over the start of the text, such as a header. Call it before taking a piece.
    pub(crate) fn skipping(mut self, start: Cut) -> Result<Self> {
        let mut skipped = Vec::new();
        while self.stream.fill(&mut skipped, start.end)? == Fill::Paused {}
        self.offset += skipped.len() as u64;
        self.line += start.lines;
        Ok(self)
    }

    /// Whether the text is known to have no more pieces.
    pub(crate) fn is_done(&self) -> bool {
        self.is_done
    }

    /// The boundary, for one that has more to tell than where it cut.
    pub(crate) fn boundary(&mut self) -> &mut B {
        &mut self.boundary
    }

    /// The line after the last cut.
    pub(crate) fn line(&self) -> u64 {
        self.line
    }

    fn cut(&mut self) -> Result<Option<Piece>> {
        // No piece is longer than a record and its line end may be, so the limit holds exactly,
        // whatever the size of a piece.
        let longest = self.stream.record_limit().saturating_add(1);
        let mut text = std::mem::take(&mut self.tail);
        let mut len = self.piece_bytes.max(1);
        let mut scanned = 0;
        loop {
            if len <= text.len() {
                len = text.len().saturating_mul(2);
            }
            let fill = self.stream.fill(&mut text, len.min(longest))?;
            if fill == Fill::End {
                if let Some(cut) = self.boundary.cut_rest(&text) {
                    self.tail = text.split_off(cut.end.min(text.len()));
                    return Ok(Some(self.piece(text, cut.lines)));
                }
                self.is_done = true;
                return Ok((!text.is_empty()).then(|| self.piece(text, 0)));
            }
            if text.len() > scanned
                && let Some(cut) = self.boundary.last_end(&text).filter(|cut| cut.end > 0)
            {
                self.tail = text.split_off(cut.end.min(text.len()));
                return Ok(Some(self.piece(text, cut.lines)));
            }
            if text.len() >= longest {
                return Err(self.overlong(&text));
            }
            scanned = text.len();
        }
    }

    fn piece(&mut self, mut text: Vec<u8>, lines: u64) -> Piece {
        // Read-ahead is bounded by lengths, so a short piece must not keep a long buffer.
        if text.len() < text.capacity() / 2 {
            text.shrink_to_fit();
        }
        let (offset, first_line) = (self.offset, self.line);
        self.offset += text.len() as u64;
        self.line += lines;
        Piece {
            file: Arc::clone(self.stream.name()),
            text,
            offset,
            first_line,
            is_rest: self.is_done,
        }
    }

    fn overlong(&self, text: &[u8]) -> Error {
        // In a JSON array, line ends can stand between the last cut and the record.
        let gap = text.iter().take_while(|byte| byte.is_ascii_whitespace() || **byte == b',');
        let line = self.line + gap.filter(|byte| **byte == b'\n').count() as u64;
        let limit = ByteSize::from(self.stream.record_limit() as u64);
        let hint = self.boundary.overlong_hint();
        Error::failed(format!("the record is longer than the limit of {limit}"))
            .at(Place::file(Arc::clone(self.stream.name())).line(line))
            .with_help(format!("{hint} If it really is that long, raise `max_record_size`."))
    }
}

impl<B: Boundary> Pieces<Piece> for Cutter<B> {
    fn bytes(piece: &Piece) -> usize {
        piece.text.len()
    }

    fn is_done(&self) -> bool {
        self.is_done
    }

    fn expansion(&self) -> f64 {
        self.stream.expansion()
    }
}

impl<B: Boundary> Iterator for Cutter<B> {
    type Item = Result<Piece>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.is_done {
            return None;
        }
        self.cut().inspect_err(|_| self.is_done = true).transpose()
    }
}
