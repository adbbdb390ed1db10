//! The quick way to a grid, for a piece with no row that needs a remark.

use super::blocks::{BLOCK, Block, Cpu, Scanner, Visitor};
use super::grammar::Dialect;
use super::grid::Grid;
use super::layout::Layout;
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
    fn visit(&mut self, block: Block, cpu: impl Cpu) {
        let offset = block.offset as u32;
        let separators = block.delimiters | block.row_ends;
        if self.bounds.len() < self.len + BLOCK {
            // Zeroed a little at a time, so that it is still in the nearest cache when it is filled.
            self.bounds.resize(self.len + 32 * BLOCK, 0);
        }
        if let Some(slots) = self.bounds[self.len..].first_chunk_mut() {
            cpu.positions(separators, offset, slots);
        }
        self.len += separators.count_ones() as usize;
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

/// The grid of `text`, if it is valid UTF-8, its quotes are sound, and each line is blank or an
/// ordinary row of the table. The text is shorter than 2 GiB.
pub(super) fn grid<'a>(
    text: &'a [u8],
    layout: &Layout,
    first_line: u64,
    scanner: Scanner,
) -> Option<Grid<'a>> {
    let (dialect, width) = (layout.grammar.dialect()?, layout.width());
    let mut index = Index {
        bounds: Vec::with_capacity(text.len() / 4 + 32 * BLOCK),
        len: 1,
        row_ends: 0,
        inner_breaks: Vec::new(),
        doubled: 0,
        after_quote: 0,
    };
    index.bounds.push(u32::MAX);
    if scanner.scan(text, dialect, &mut index)
        || index.after_quote != 0
        || !matches!(text.last(), Some(b'\r' | b'\n'))
    {
        return None;
    }
    index.bounds.truncate(index.len);
    let mut grid = Grid {
        text: simdutf8::basic::from_utf8(text).ok()?.into(),
        bounds: Vec::new(),
        stride: 0,
        rows: 0,
        quote: dialect.quote,
        has_doubled: index.doubled != 0,
        lines: Lines::From(first_line),
        spans: None,
    };
    match index.rectangle(text, width) {
        Some((stride, rows)) => {
            if !index.inner_breaks.is_empty() {
                let starts = index.bounds.iter().step_by(stride).take(rows);
                let mut lines = index.line_counter(first_line);
                grid.lines =
                    Lines::Each(starts.zip(0..).map(|(&at, row)| lines(at, row)).collect());
            }
            (grid.bounds, grid.stride, grid.rows) = (index.bounds, stride, rows);
        }
        None => index.sift(&mut grid, layout, dialect, first_line)?,
    }
    if dialect.trims {
        grid = grid.trimmed(width);
    }
    let needs_remark = |row: usize| {
        grid.may_be_empty(row, width) || layout.repeats.hold(text, grid.span(row, width))
    };
    (width == 1 || !(0..grid.rows).any(needs_remark)).then_some(grid)
}

impl Index {
    /// The bounds a row and the rows, if each has `width` fields and a line end of the same length.
    fn rectangle(&self, text: &[u8], width: usize) -> Option<(usize, usize)> {
        // Both bytes of a CRLF are bounds.
        let end_len = if text.ends_with(b"\r\n") { 2 } else { 1 };
        let (stride, rows) = (width + end_len - 1, self.row_ends / end_len);
        if self.len - 1 != rows * stride || self.row_ends != rows * end_len {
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
        self.bounds[1..].chunks_exact(stride).all(ends_well).then_some((stride, rows))
    }

    /// Gives the line of each row, in order, from its first bound and the row ends before it.
    fn line_counter(&self, first_line: u64) -> impl FnMut(u32, u64) -> u64 {
        let mut passed = 0;
        move |bound, row_ends| {
            let start = bound.wrapping_add(1);
            passed += self.inner_breaks[passed..].iter().take_while(|&&at| at < start).count();
            first_line + row_ends + passed as u64
        }
    }

    /// Fills `grid` with rows between which there are blank lines, or which differ in their line
    /// ends or in their empty last fields.
    fn sift(
        &self,
        grid: &mut Grid,
        layout: &Layout,
        dialect: Dialect,
        first_line: u64,
    ) -> Option<()> {
        let (text, width) = (grid.text.as_bytes(), layout.width());
        let (mut lines, mut spans) = (Vec::new(), Vec::new());
        let mut line_of = self.line_counter(first_line);
        let (mut rest, mut row_ends) = (&self.bounds[..], 0);
        grid.bounds.reserve(self.len);
        while let [first, ends @ ..] = rest
            && let Some(last) = ends.iter().position(|&at| text[at as usize] != dialect.delimiter)
        {
            let (count, span) = (last + 1, first.wrapping_add(1) as usize..ends[last] as usize);
            rest = &ends[last + usize::from(text[span.end..].starts_with(b"\r\n"))..];
            if !span.is_empty() || width == 1 {
                let kept = count.min(width);
                if count < layout.required || (ends[last] - ends[kept - 1]) as usize != count - kept
                {
                    return None;
                }
                grid.bounds.push(*first);
                grid.bounds.extend_from_slice(&ends[..kept]);
                grid.bounds.extend(std::iter::repeat_n(ends[kept - 1], width - kept));
                lines.push(line_of(*first, row_ends));
                spans.push(span);
            }
            row_ends += 1;
        }
        (grid.stride, grid.rows) = (width + 1, lines.len());
        (grid.lines, grid.spans) = (Lines::Each(lines.into()), Some(spans));
        Some(())
    }
}
