//! How records are laid out in a file, and where a run of them ends.

use std::sync::OnceLock;

use super::cursor::Cursor;
use super::scan;
use crate::text::{Boundary, Cut, LineEnds, TextInput};
use crate::{Format, Result};

/// How records follow one another.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Framing {
    /// One on each line. A bad line spoils no other.
    Lines,
    /// The elements of one array.
    Array,
    /// One after another, with or without white space.
    Values,
}

/// The framing of each input, worked out when it is first needed. A pipe might answer otherwise
/// when asked again.
#[derive(Debug)]
pub(super) struct Framings {
    format: Option<Format>,
    known: Vec<OnceLock<Framing>>,
}

impl Framings {
    pub(super) fn new(inputs: usize, format: Option<Format>) -> Self {
        Self { format, known: vec![OnceLock::new(); inputs] }
    }

    /// The framing of `input`, which is the one at `index`.
    pub(super) fn find(&self, index: usize, input: &TextInput) -> Result<Framing> {
        let framing = self.known(index).map_or_else(|| Framing::of(input, self.format), Ok)?;
        Ok(self.known.get(index).map_or(framing, |known| *known.get_or_init(|| framing)))
    }

    /// What [`find`](Self::find) has found.
    pub(super) fn known(&self, index: usize) -> Option<Framing> {
        self.known.get(index)?.get().copied()
    }
}

impl Framing {
    /// The framing of one input. Unless it is said to be JSON Lines, its start tells.
    fn of(input: &TextInput, format: Option<Format>) -> Result<Self> {
        const HEAD_BYTES: usize = 64 << 10;
        if format.or_else(|| Format::from_name(input.name())) == Some(Format::Jsonl) {
            return Ok(Self::Lines);
        }
        let (head, _) = input.head(HEAD_BYTES)?;
        let head = String::from_utf8_lossy(&head);
        let head = head.trim_ascii_start();
        let (line, rest) = head.split_once(['\n', '\r']).unwrap_or_default();
        let line_is_value = Cursor::new(line, 0, usize::MAX).holds_one_value();
        Ok(match head.starts_with('[') {
            true if line_is_value && !rest.trim_ascii().is_empty() => Self::Lines,
            true => Self::Array,
            false if line_is_value => Self::Lines,
            false => Self::Values,
        })
    }

    /// The boundary for one reading from the start.
    pub(super) fn boundary(self) -> RecordEnds {
        RecordEnds { framing: self, depth: 0 }
    }
}

/// Where JSON records end.
#[derive(Debug)]
pub(super) struct RecordEnds {
    framing: Framing,
    /// How many brackets are open at the last cut.
    depth: isize,
}

impl Boundary for RecordEnds {
    /// An array is cut before a comma, so that the rest of a file is never empty, and shows
    /// whether the array is closed.
    fn last_end(&mut self, text: &[u8]) -> Option<Cut> {
        if self.framing == Framing::Lines {
            return LineEnds.last_end(text);
        }
        let is_array = self.framing == Framing::Array;
        let (mut at, mut depth, mut end) = (0, self.depth, 0);
        while let Some(byte) = text.get(at) {
            at += 1;
            match byte {
                b'"' => at = string_end(text, at),
                b'{' | b'[' => depth += 1,
                b'}' | b']' => {
                    depth -= 1;
                    match (depth, is_array) {
                        (..=0, true) => break,
                        (..=0, false) => end = at,
                        _ => {}
                    }
                }
                b',' if is_array && depth == 1 => end = at - 1,
                b' ' | b'\n' if !is_array && depth == 0 => end = at,
                _ => {}
            }
        }
        let run = text.get(..end).filter(|run| !run.is_empty())?;
        self.depth = is_array.into();
        Some(Cut { end, lines: LineEnds::count(run) })
    }

    fn overlong_hint(&self) -> &'static str {
        match self.framing {
            Framing::Lines => "If the file is one JSON array, set `format=json`.",
            _ => "Look for a bracket or a quote that is not closed.",
        }
    }
}

/// The position after the closing quote of the string that `at` is in. It checks nothing.
fn string_end(text: &[u8], mut at: usize) -> usize {
    loop {
        at = scan::plain_end(text, at);
        match text.get(at) {
            Some(b'"') | None => return at + 1,
            Some(b'\\') => at += 2,
            Some(_) => at += 1,
        }
    }
}
