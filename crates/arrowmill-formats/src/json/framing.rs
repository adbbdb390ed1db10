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
        let (first, rest) = head.split_once(['\n', '\r']).unwrap_or_default();
        let is_value = |line| Cursor::new(line, 0, usize::MAX).holds_one_value();
        if head.starts_with('[') {
            let is_one_of_many = is_value(first) && !rest.trim_ascii().is_empty();
            return Ok(if is_one_of_many { Self::Lines } else { Self::Array });
        }
        // A log may start with half a line.
        let starts_with_bad_line = || {
            let mut cursor = Cursor::new(head, 0, usize::MAX);
            let second = rest.trim_start_matches('\n').lines().next().unwrap_or_default();
            let is_record = second.starts_with('{') && is_value(second);
            is_record && (cursor.skip().is_err() && !cursor.is_at_end() || !head.starts_with('{'))
        };
        let is_lines = format.is_none() && (is_value(first) || starts_with_bad_line());
        Ok(if is_lines { Self::Lines } else { Self::Values })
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
