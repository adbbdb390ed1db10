//! The cells of a piece, by row and column.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{NullBufferBuilder, StringArray};
use arrow::buffer::OffsetBuffer;

use super::plain::undouble;
use crate::values::Cell;
use crate::{Lines, Result};

/// Rows of equal width. A cell runs from one past its bound to the next bound. It is NULL if it is
/// empty, and if it starts with the quote it also ends with it.
pub(super) struct Grid<'a> {
    pub text: Cow<'a, str>,
    /// The first is one before the start of the text, which wraps.
    pub bounds: Vec<u32>,
    /// How many bounds lie between the starts of two rows.
    pub stride: usize,
    pub rows: usize,
    pub quote: Option<u8>,
    /// Whether some quoted cell holds doubled quotes.
    pub has_doubled: bool,
    pub lines: Lines,
    /// Where each row stands in the piece, if `text` is not the piece's own.
    pub spans: Option<Vec<Range<usize>>>,
}

/// One cell, without its enclosing quotes.
#[derive(Clone, Copy)]
pub(super) struct GridCell<'a> {
    /// The grid's text. A short number needs only `head`, and is never sliced from it.
    all: &'a str,
    start: usize,
    end: usize,
    head: u64,
    is_quoted: bool,
}

impl<'a> GridCell<'a> {
    #[inline(always)]
    fn new(all: &'a str, start: usize, end: usize, is_quoted: bool) -> Self {
        let head = match all.as_bytes().get(start..start + 8).and_then(<[u8]>::first_chunk) {
            Some(head) => u64::from_le_bytes(*head),
            None => last_head(all, start),
        };
        Self { all, start, end, head, is_quoted }
    }

    #[inline(always)]
    fn bytes(self) -> &'a [u8] {
        self.all.as_bytes().get(self.start..self.end).unwrap_or_default()
    }
}

#[cold]
fn last_head(all: &str, start: usize) -> u64 {
    all.get(start..).unwrap_or_default().head()
}

impl<'a> Cell<'a> for GridCell<'a> {
    #[inline(always)]
    fn text(self) -> &'a str {
        self.all.get(self.start..self.end).unwrap_or_default()
    }

    #[inline(always)]
    fn byte_len(self) -> usize {
        self.end.saturating_sub(self.start)
    }

    #[inline(always)]
    fn head(self) -> u64 {
        self.head
    }
}

impl Grid<'_> {
    /// The cells of a column. Their quotes are still doubled, which only text can have.
    #[inline(always)]
    pub fn column(&self, column: usize) -> impl ExactSizeIterator<Item = Option<GridCell<'_>>> {
        let text = &*self.text;
        // No UTF-8 text holds this byte.
        let quote = self.quote.unwrap_or(u8::MAX);
        self.spans_of(column).map(move |Range { start, end }| {
            if start >= end {
                return None;
            }
            // A branch, which a column makes foreseeable, so that parsing need not wait for it.
            let cell = GridCell::new(text, start, end, false);
            Some(if cell.head as u8 == quote {
                GridCell::new(text, start + 1, end - 1, true)
            } else {
                cell
            })
        })
    }

    #[inline(always)]
    fn spans_of(&self, column: usize) -> impl ExactSizeIterator<Item = Range<usize>> {
        let (bounds, stride) = (&self.bounds[..], self.stride);
        (0..self.rows).map(move |row| {
            let at = row * stride + column;
            bounds[at].wrapping_add(1) as usize..bounds[at + 1] as usize
        })
    }

    /// Where a row stands in the piece, without its line end.
    pub fn span(&self, row: usize, width: usize) -> Range<usize> {
        match &self.spans {
            Some(spans) => spans[row].clone(),
            None => {
                let at = row * self.stride;
                self.bounds[at].wrapping_add(1) as usize..self.bounds[at + width] as usize
            }
        }
    }

    /// One cell as it is written.
    pub fn cell(&self, row: usize, column: usize) -> &str {
        let at = row * self.stride + column;
        let span = self.bounds[at].wrapping_add(1) as usize..self.bounds[at + 1] as usize;
        self.text.get(span).unwrap_or_default()
    }

    /// Whether a row is so short that its cells could all be empty.
    #[inline]
    pub fn may_be_empty(&self, row: usize, width: usize) -> bool {
        let at = row * self.stride;
        self.bounds[at + width].wrapping_sub(self.bounds[at]) as usize <= width
    }

    /// A copy without the spaces around each cell.
    pub fn trimmed(self, width: usize) -> Self {
        let mut text = String::with_capacity(self.text.len());
        let mut bounds = Vec::with_capacity(self.rows * width + 1);
        bounds.push(u32::MAX);
        for row in 0..self.rows {
            for column in 0..width {
                text.push_str(self.cell(row, column).trim_matches(' '));
                bounds.push(text.len() as u32);
                text.push(',');
            }
        }
        let spans = Some((0..self.rows).map(|row| self.span(row, width)).collect());
        Self { text: text.into(), bounds, stride: width, spans, ..self }
    }

    /// A column as text.
    pub fn strings(&self, column: usize) -> Result<Arc<StringArray>> {
        // Copying this much, whatever the length, is quicker than copying an exact length.
        const STEP: usize = 48;

        let most: usize = self.spans_of(column).map(|span| span.len()).sum();
        let mut bytes = Vec::with_capacity(most + STEP);
        let mut offsets = vec![0_i32; self.rows + 1];
        let mut nulls = NullBufferBuilder::new(self.rows);
        let doubled = self.quote.filter(|_| self.has_doubled);
        for (row, (offset, cell)) in offsets[1..].iter_mut().zip(self.column(column)).enumerate() {
            match cell {
                None => {
                    nulls.append_n_non_nulls(row - nulls.len());
                    nulls.append_null();
                }
                Some(cell) => {
                    match (doubled, self.text.as_bytes().get(cell.start..cell.start + STEP)) {
                        (Some(quote), _) if cell.is_quoted => {
                            undouble(cell.bytes(), quote, |part| bytes.extend_from_slice(part));
                        }
                        (_, Some(step)) if cell.byte_len() <= STEP => {
                            let end = bytes.len() + cell.byte_len();
                            bytes.extend_from_slice(step);
                            bytes.truncate(end);
                        }
                        _ => bytes.extend_from_slice(cell.bytes()),
                    }
                }
            }
            *offset = bytes.len() as i32;
        }
        nulls.append_n_non_nulls(self.rows - nulls.len());
        let offsets = OffsetBuffer::new(offsets.into());
        Ok(Arc::new(StringArray::try_new(offsets, bytes.into(), nulls.finish())?))
    }
}
