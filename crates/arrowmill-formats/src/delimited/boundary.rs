//! Where the last whole row of some text ends. This is the only sequential work.

use super::Dialect;
use super::blocks::{BLOCK, Block, Scanner, Visitor};
use crate::text::{Boundary, Cut, LineEnds};

/// Rows that end at each line end outside quotes.
#[derive(Debug, Clone, Copy)]
pub(super) struct RowEnds {
    pub dialect: Dialect,
    pub scanner: Scanner,
}

#[derive(Default)]
struct LastEnd {
    offset: usize,
    row_ends: u64,
    lines: u64,
}

impl Visitor for LastEnd {
    #[inline(always)]
    fn visit(&mut self, block: Block) {
        let has_end = block.row_ends != 0;
        self.offset = std::hint::select_unpredictable(has_end, block.offset, self.offset);
        self.row_ends = std::hint::select_unpredictable(has_end, block.row_ends, self.row_ends);
        self.lines += u64::from(block.breaks.count_ones());
    }
}

impl Boundary for RowEnds {
    fn last_end(&mut self, text: &[u8]) -> Option<Cut> {
        // A CR at the very end may be half of a CRLF.
        let text = text.strip_suffix(b"\r").unwrap_or(text);
        let mut last = LastEnd::default();
        self.scanner.scan(text, self.dialect, &mut last);
        (last.row_ends != 0).then(|| {
            let end = last.offset + BLOCK - last.row_ends.leading_zeros() as usize;
            Cut { end, lines: last.lines - LineEnds::count(&text[end..]) }
        })
    }

    fn overlong_hint(&self) -> &'static str {
        "Look for a quote that is never closed, or set `quote=none` if quotes are plain text."
    }
}
