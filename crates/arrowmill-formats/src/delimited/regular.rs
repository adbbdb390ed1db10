//! The quick way to a grid, for a piece that is a clean rectangle.

use super::Dialect;
use super::blocks::{BLOCK, Block, Scanner, Visitor};
use super::grid::Grid;
use crate::Lines;

/// The positions of all separators.
struct Index {
    /// Only the first `len` count. There is room for a block more.
    bounds: Vec<u32>,
    len: usize,
    row_ends: usize,
    /// The line ends inside quotes.
    inner_breaks: Vec<u32>,
    doubled: u64,
    after_quote: u64,
}

impl Visitor for Index {
    #[inline(always)]
    fn visit(&mut self, block: Block) {
        let offset = block.offset as u32;
        let mut separators = block.delimiters | block.row_ends;
        let count = separators.count_ones() as usize;
        if self.bounds.len() < self.len + BLOCK {
            self.bounds.resize(2 * self.len + BLOCK, 0);
        }
        // Writing some positions too many is quicker than a loop that ends unforeseeably.
        let slots = &mut self.bounds[self.len..self.len + BLOCK];
        for (group, slots) in slots.as_chunks_mut::<16>().0.iter_mut().enumerate() {
            if group * 16 >= count {
                break;
            }
            for slot in slots {
                *slot = offset + separators.trailing_zeros();
                separators &= separators.wrapping_sub(1);
            }
        }
        self.len += count;
        self.row_ends += block.row_ends.count_ones() as usize;
        self.doubled |= block.doubled;
        self.after_quote |= block.after_quote;
        let mut inner = block.breaks & !block.row_ends;
        while inner != 0 {
            self.inner_breaks.push(offset + inner.trailing_zeros());
            inner &= inner - 1;
        }
    }
}

/// The grid of `text`, if it is valid UTF-8, its quotes are sound, and every row has `width` fields
/// and a line end of the same length. The text is shorter than 2 GiB.
pub(super) fn grid(
    text: &[u8],
    dialect: Dialect,
    width: usize,
    first_line: u64,
    scanner: Scanner,
) -> Option<Grid<'_>> {
    let mut index = Index {
        bounds: vec![0; text.len() / 6 + 2 * BLOCK],
        len: 1,
        row_ends: 0,
        inner_breaks: Vec::new(),
        doubled: 0,
        after_quote: 0,
    };
    index.bounds[0] = u32::MAX;
    if scanner.scan(text, dialect, &mut index) || index.after_quote != 0 {
        return None;
    }
    let Index { mut bounds, len, row_ends, inner_breaks, doubled, .. } = index;
    bounds.truncate(len);

    // Both bytes of a CRLF are bounds.
    let end_len = if text.ends_with(b"\r\n") { 2 } else { 1 };
    let (stride, rows) = (width + end_len - 1, row_ends / end_len);
    if len - 1 != rows * stride || row_ends != rows * end_len {
        return None;
    }
    // With the counts right, and a line end wherever one belongs, none can be anywhere else.
    let line_end = text.get(text.len().checked_sub(end_len)?..)?;
    let ends_well = |row: &[u32]| {
        text[row[width - 1] as usize..].first_chunk::<2>().map_or_else(
            || end_len == 1 && text.last() == line_end.first(),
            |bytes| bytes[0] == line_end[0] && bytes[end_len - 1] == line_end[end_len - 1],
        )
    };
    if !matches!(text.last(), Some(b'\r' | b'\n'))
        || !bounds[1..].chunks_exact(stride).all(ends_well)
    {
        return None;
    }

    let lines = if inner_breaks.is_empty() {
        Lines::From(first_line)
    } else {
        let mut passed = 0;
        let starts = bounds.iter().step_by(stride).take(rows).map(|bound| bound.wrapping_add(1));
        let lines = starts.enumerate().map(|(row, start)| {
            passed += inner_breaks[passed..].iter().take_while(|&&at| at < start).count();
            first_line + (row + passed) as u64
        });
        Lines::Each(lines.collect())
    };
    Some(Grid {
        text: simdutf8::basic::from_utf8(text).ok()?.into(),
        bounds,
        stride,
        rows,
        quote: dialect.quote,
        has_doubled: doubled != 0,
        lines,
        spans: None,
    })
}
