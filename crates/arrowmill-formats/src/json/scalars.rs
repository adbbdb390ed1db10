//! Numbers, flags and dates: noted where they stand, and converted a column at a time.

use std::ops::Range;

use arrow::array::{ArrayRef, AsArray, new_null_array};
use arrow::compute::is_not_null;
use arrow::compute::kernels::zip::zip;
use arrow::datatypes::DataType;

use super::faults::Faults;
use super::plan::Token;
use super::string::Quoted;
use crate::Result;
use crate::values::{Cell, Converted, Fault, Typing};

type Typings = [Option<Typing>; Token::ALL.len()];

/// The places of a column's values in their piece.
pub(super) struct Scalars<'p> {
    typings: &'p Typings,
    /// A bit for each [`Token`] that has a typing.
    taken: u8,
    /// A bit for each [`Token`] that was met, and [`ESCAPES`].
    met: u8,
    /// An empty span is NULL. That of a string has its quotes.
    spans: Vec<Range<u32>>,
}

const ESCAPES: u8 = 1 << Token::ALL.len();

fn bit(token: Token) -> u8 {
    1 << token as u8
}

impl<'p> Scalars<'p> {
    pub(super) fn new(typings: &'p Typings, slots: usize) -> Self {
        let taken = Token::ALL.into_iter().filter(|it| typings[*it as usize].is_some()).map(bit);
        Self { typings, taken: taken.sum(), met: 0, spans: Vec::with_capacity(slots) }
    }

    #[inline]
    pub(super) fn takes(&self, token: Token) -> bool {
        self.taken & bit(token) != 0
    }

    pub(super) fn is_text(&self) -> bool {
        self.typings.iter().flatten().any(|typing| *typing.data_type() == DataType::Utf8)
    }

    #[inline]
    pub(super) fn push(&mut self, token: Token, span: Range<usize>, has_escapes: bool) {
        self.met |= bit(token) | if has_escapes { ESCAPES } else { 0 };
        self.spans.push(span.start as u32..span.end as u32);
    }

    /// Cuts the column, or fills it with NULLs.
    pub(super) fn resize(&mut self, len: usize) {
        self.spans.resize(len, 0..0);
    }

    /// Converts the values, which stand in `text`.
    pub(super) fn finish(
        self,
        data_type: &DataType,
        text: &str,
        faults: &mut Faults,
    ) -> Result<ArrayRef> {
        let mut whole: Option<ArrayRef> = None;
        for (token, typing) in Token::ALL.into_iter().zip(self.typings) {
            let Some(typing) = typing.as_ref().filter(|_| self.met & bit(token) != 0) else {
                continue;
            };
            let mut note = |Fault { row, error }| {
                faults.add(self.spans.get(row).map_or(0, |span| span.start as usize), error);
            };
            match self.convert(token, typing, text) {
                Err(contradiction) => note(contradiction),
                Ok(Converted { array, misfits }) => {
                    misfits.into_iter().for_each(note);
                    let texts = array.as_string_opt::<i32>();
                    faults.withdrawals.extend(texts.and_then(|texts| typing.withdrawal(texts)));
                    whole = Some(match whole {
                        Some(others) => zip(&is_not_null(&array)?, &array, &others)?,
                        None => array,
                    });
                }
            }
        }
        Ok(whole.unwrap_or_else(|| new_null_array(data_type, self.spans.len())))
    }

    /// The values of one kind, with NULL for the others.
    fn convert(&self, token: Token, typing: &Typing, text: &str) -> Result<Converted, Fault> {
        let quotes = usize::from(token == Token::String);
        let spans = self.spans.iter().map(|span| span.start as usize..span.end as usize);
        if self.met == bit(token) {
            return typing.convert(spans.map(|span| {
                let span = (!span.is_empty()).then(|| span.start + quotes..span.end - quotes)?;
                Some(Span { onward: text.get(span.start..)?, len: span.len() })
            }));
        }
        let texts: Vec<_> = spans
            .map(|span| {
                let spelling = text.get(span)?;
                Token::of(spelling.bytes().next()?).filter(|found| *found == token)?;
                let spelling = spelling.get(quotes..spelling.len() - quotes)?;
                Some(Quoted { spelling, has_escapes: token == Token::String }.text())
            })
            .collect();
        typing.convert(texts.iter().map(Option::as_deref))
    }
}

/// A value at the start of the rest of its piece.
#[derive(Clone, Copy)]
struct Span<'a> {
    onward: &'a str,
    len: usize,
}

impl<'a> Cell<'a> for Span<'a> {
    #[inline]
    fn text(self) -> &'a str {
        self.onward.get(..self.len).unwrap_or_default()
    }

    #[inline]
    fn head(self) -> u64 {
        self.onward.head()
    }
}
