//! Where the last whole row of some text ends. This is the only sequential work.

use std::hint::select_unpredictable;

use super::blocks::{BLOCK, Block, Cpu, Scanner, Visitor};
use super::grammar::{Dialect, Grammar};
use super::plain::{Flaw, Record, Tokenizer};
use crate::text::{Boundary, Cut, LineEnds};

/// Short rows in a wide table take far more memory than text, so cells bound a piece too.
const MOST_CELLS: usize = 1 << 21;

/// Rows that end at each line end outside quotes.
#[derive(Debug, Clone)]
pub(super) struct RowEnds {
    grammar: Grammar,
    pub scanner: Scanner,
    most_lines: u64,
    footer: u64,
}

impl RowEnds {
    /// For rows that are padded to `width` cells. The last `footer` lines stay for the last piece.
    pub fn new(grammar: &Grammar, width: usize, footer: u64) -> Self {
        let most_lines = (MOST_CELLS / width.max(1)) as u64;
        Self { grammar: grammar.clone(), scanner: Scanner::fastest(), most_lines, footer }
    }

    fn scan(&self, text: &[u8], dialect: Dialect) -> Option<Cut> {
        let most_lines = self.most_lines;
        let mut last = LastEnd { offset: 0, row_ends: 0, lines_through: 0, lines: 0, most_lines };
        self.scanner.scan(text, dialect, &mut last);
        (last.row_ends != 0).then(|| {
            let end = last.offset + BLOCK - last.row_ends.leading_zeros() as usize;
            let beyond = LineEnds::count(&text[end..text.len().min(last.offset + BLOCK)]);
            // A CR at the end of the block may be half of a CRLF.
            let feed = usize::from(text[end - 1..].starts_with(b"\r\n"));
            Cut { end: end + feed, lines: last.lines_through - beyond }
        })
    }

    fn tokenize(&self, text: &[u8]) -> Option<Cut> {
        let (mut rows, mut record) = (Tokenizer::new(text, &self.grammar, 1), Record::default());
        let mut cut = None;
        while (cut.is_none() || rows.lines <= self.most_lines)
            && rows.read(&mut record)
            && record.span.end < rows.position
            && !matches!(record.flaw, Some((Flaw::Unclosed, _)))
        {
            cut = Some(Cut { end: rows.position, lines: rows.lines });
        }
        cut
    }
}

/// The last block so far that has a row end, short of `most_lines` unless it is the first.
struct LastEnd {
    offset: usize,
    row_ends: u64,
    /// The line ends up to the end of that block.
    lines_through: u64,
    lines: u64,
    most_lines: u64,
}

impl Visitor for LastEnd {
    #[inline(always)]
    fn visit(&mut self, block: Block, _: impl Cpu) {
        if self.lines > self.most_lines && self.row_ends != 0 {
            return;
        }
        let has_end = block.row_ends != 0;
        self.offset = select_unpredictable(has_end, block.offset, self.offset);
        self.row_ends = select_unpredictable(has_end, block.row_ends, self.row_ends);
        self.lines += u64::from(block.breaks.count_ones());
        self.lines_through = select_unpredictable(has_end, self.lines, self.lines_through);
    }
}

impl Boundary for RowEnds {
    fn last_end(&mut self, text: &[u8]) -> Option<Cut> {
        let text = match (self.footer, &self.grammar.row_end) {
            // A CR at the very end may be half of a CRLF.
            (0, None) => text.strip_suffix(b"\r").unwrap_or(text),
            (0, Some(_)) => text,
            (footer, _) => &text[..self.grammar.start_of_last(footer, text)],
        };
        match self.grammar.dialect() {
            Some(dialect) => self.scan(text, dialect),
            None => self.tokenize(text),
        }
    }

    fn cut_rest(&mut self, text: &[u8]) -> Option<Cut> {
        let is_too_much = self.grammar.count_lines(text) > self.most_lines;
        is_too_much.then(|| self.last_end(text)).flatten()
    }

    fn overlong_hint(&self) -> &'static str {
        "Look for a quote that is never closed, or check `quote`, `escape` and `row_separator`."
    }
}
