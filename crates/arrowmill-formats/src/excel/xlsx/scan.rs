//! The XML of some rows to a grid.

use std::sync::Arc;

use bytes::Bytes;
use memchr::memmem;

use super::Context;
use super::markup::{Form, Markup, Tag, reference, unescape, utf8};
use crate::excel::cell::{Cell, letters};
use crate::excel::dates::{iso_duration, iso_moment};
use crate::excel::grid::{Grid, misplaced};
use crate::excel::limits::damaged;
use crate::excel::shown::Shown;
use crate::{Error, Place, Result, quoted};

/// A float holds every number of this many digits.
const SAFE_DIGITS: usize = 15;

/// The XML of whole rows.
#[derive(Clone)]
pub(in crate::excel) struct Rows {
    pub(super) xml: Bytes,
    /// The number of the row before them.
    pub(super) after: u32,
    pub(super) context: Arc<Context>,
}

impl Rows {
    pub fn bytes(&self) -> usize {
        self.xml.len()
    }

    /// The number of the row before them, unless they plainly hold no value and no formula.
    pub fn after_if_used(&self) -> Option<u32> {
        let has = |end: &str| memmem::find(&self.xml, end.as_bytes()).is_some();
        (has("v>") || has("is>") || has("f>")).then_some(self.after)
    }

    pub fn scan(&self) -> Result<Grid> {
        self.scan_and_count().map(|(grid, _)| grid)
    }

    /// Also gives the number of the last row, which may be empty.
    pub(super) fn scan_and_count(&self) -> Result<(Grid, u32)> {
        let mut scanner = Scanner {
            markup: Markup { rest: utf8(&self.xml)? },
            context: &self.context,
            grid: Grid::new(self.after, Arc::clone(&self.context.strings)),
            line: self.after,
            is_numbered: true,
            column: 0,
        };
        match scanner.rows() {
            Ok(()) => Ok((scanner.grid, scanner.line)),
            Err(error) => Err(error.at(Place::default().line(scanner.line.into()))),
        }
    }
}

struct Scanner<'a> {
    markup: Markup<'a>,
    context: &'a Context,
    grid: Grid,
    line: u32,
    /// Whether the row's number was stated. If not, its first cell may state it.
    is_numbered: bool,
    /// The column of a cell that does not state its own.
    column: usize,
}

/// A cell as nearly all writers spell it.
struct Usual<'a> {
    column: usize,
    style: usize,
    kind: &'static str,
    value: &'a str,
    rest: &'a str,
}

/// The number that `bytes` start with, if it has 1 to [`SAFE_DIGITS`] digits, and what follows.
#[inline]
fn digits(bytes: &[u8]) -> Option<(u64, &[u8])> {
    let (mut number, mut count) = (0_u64, 0);
    while let Some(digit @ 0..10) = bytes.get(count).map(|byte| byte.wrapping_sub(b'0')) {
        number = number.wrapping_mul(10).wrapping_add(digit.into());
        count += 1;
    }
    (1..=SAFE_DIGITS).contains(&count).then(|| (number, &bytes[count..]))
}

#[inline]
fn usual(xml: &str) -> Option<Usual<'_>> {
    let mut bytes = xml.as_bytes().strip_prefix(b"<c r=\"")?;
    let mut column = 0_usize;
    for _ in 0..3 {
        let [letter @ b'A'..=b'Z', rest @ ..] = bytes else { break };
        (column, bytes) = (column * 26 + usize::from(letter - b'A') + 1, rest);
    }
    let (column, mut style) = (column.checked_sub(1)?, 0);
    bytes = digits(bytes)?.1;
    if let Some(rest) = bytes.strip_prefix(b"\" s=\"") {
        (style, bytes) = digits(rest)?;
    }
    let tail = |bytes: &[u8]| xml.get(xml.len() - bytes.len()..);
    let style = style as usize;
    let (kind, bytes) = if let Some(rest) = bytes.strip_prefix(b"\"><v>") {
        ("n", rest)
    } else if let Some(rest) = bytes.strip_prefix(b"\" t=\"s\"><v>") {
        ("s", rest)
    } else if let Some(rest) = bytes.strip_prefix(b"\" t=\"n\"><v>") {
        ("n", rest)
    } else if let Some(rest) = bytes.strip_prefix(b"\" t=\"inlineStr\"><is><t>") {
        let mut markup = Markup { rest: tail(rest)? };
        let value = markup.text();
        let rest = markup.rest.strip_prefix("</t></is></c>")?;
        return Some(Usual { column, style, kind: "str", value, rest });
    } else {
        let rest = tail(bytes.strip_prefix(b"\"/>")?)?;
        return Some(Usual { column, style, kind: "n", value: "", rest });
    };
    let (value, rest) = tail(bytes)?.split_at_checked(bytes.iter().position(|it| *it == b'<')?)?;
    Some(Usual { column, style, kind, value, rest: rest.strip_prefix("</v></c>")? })
}

impl<'a> Scanner<'a> {
    fn rows(&mut self) -> Result<()> {
        loop {
            while self.is_numbered
                && let Some(Usual { column, style, kind, value, rest }) = usual(self.markup.rest)
            {
                (self.markup.rest, self.column) = (rest, column);
                let cell = self.value(kind, style, value)?;
                self.place(cell)?;
            }
            let Some(tag) = self.markup.tag()? else { return Ok(()) };
            match (tag.name, tag.form) {
                ("row", Form::Start | Form::Empty) => self.row(tag)?,
                ("c", Form::Start | Form::Empty) => self.cell(tag)?,
                _ => {}
            }
        }
    }

    fn row(&mut self, tag: Tag) -> Result<()> {
        let stated = tag.attribute("r");
        let line = stated.map_or(self.line.checked_add(1), |line| line.parse().ok());
        self.line = (line.filter(|line| *line > self.line))
            .ok_or_else(|| misplaced(line.unwrap_or(self.line), "a row is out of order"))?;
        (self.is_numbered, self.column) = (stated.is_some(), 0);
        Ok(())
    }

    /// Any cell, however it is spelled.
    fn cell(&mut self, tag: Tag<'a>) -> Result<()> {
        if let Some(stated) = tag.attribute("r") {
            let (column, line) = reference(stated)
                .ok_or_else(|| damaged(format!("{} names no cell", quoted(stated))))?;
            if !self.is_numbered {
                self.line = self.line.max(line);
            }
            self.column = column;
        }
        self.is_numbered |= tag.attribute("r").is_some();
        let style = tag.attribute("s").and_then(|style| style.parse().ok()).unwrap_or(0);
        let kind = tag.attribute("t").unwrap_or("n");
        let (mut value, mut inline, mut formula) = (None, None, None);
        while tag.form == Form::Start
            && let Some(child) = self.markup.child("c")?
        {
            match (child.name, child.form) {
                ("v", Form::Start) => value = Some(self.markup.text()),
                ("v", Form::Empty) => value = Some(""),
                ("f", Form::Start) => formula = Some(self.markup.text()),
                ("f", Form::Empty) => formula = Some(""),
                ("is", Form::Start) => inline = Some(self.markup.string("is")?),
                ("c" | "row", _) => return Err(damaged("<c> does not end")),
                _ => {}
            }
        }
        let is_text = inline.is_some() || kind == "str" && value.is_some();
        let mut cell = match inline {
            Some(text) => self.text(&text),
            None => self.value(kind, style, value.unwrap_or_default())?,
        };
        if let Some(formula) = formula {
            cell = cell.or((!is_text).then_some(Cell::Uncalculated));
            self.note_formula(formula, value == Some("0") && kind == "n");
        }
        self.place(cell)
    }

    fn note_formula(&mut self, formula: &str, is_zero: bool) {
        if is_zero && self.context.is_uncalculated {
            self.grid.placeholders.push((self.line, self.column));
        }
        let is_above = |(column, line)| column == self.column && line < self.line;
        let is_sum = formula.starts_with("SUBTOTAL(10") && formula.contains('[')
            || (["SUM(", "SUBTOTAL(9,", "SUBTOTAL(109,"].iter())
                .find_map(|start| formula.strip_prefix(start)?.strip_suffix(')')?.split_once(':'))
                .is_some_and(|(a, b)| {
                    [a, b].iter().all(|end| reference(end).is_some_and(is_above))
                });
        if is_sum && self.grid.sums.last() != Some(&self.line) {
            self.grid.sums.push(self.line);
        }
    }

    #[inline]
    fn place(&mut self, cell: Option<Cell>) -> Result<()> {
        self.column += 1;
        cell.map_or(Ok(()), |cell| self.grid.push(self.line, self.column - 1, cell))
    }

    fn shown(&self, style: usize) -> &'a Shown {
        self.context.formats.get(style).unwrap_or(&Shown::Number)
    }

    /// What the text of a `<v>` means in a cell whose `t` is `kind`.
    #[inline]
    fn value(&mut self, kind: &str, style: usize, value: &str) -> Result<Option<Cell>> {
        let whole = match digits(value.as_bytes()) {
            Some((whole, [])) => Some(whole),
            _ => None,
        };
        let number = match (kind, whole) {
            ("n", Some(whole)) => Cell::Integer(whole as i64),
            ("s", Some(index)) => return self.shared(index.try_into().ok(), value),
            ("n", None) => match number(value) {
                Some(number) => number,
                None => return self.rare_value(kind, style, value),
            },
            ("str" | "inlineStr", _) => return Ok(self.text(&unescape(value)?)),
            _ => return self.rare_value(kind, style, value),
        };
        let shown = self.shown(style);
        Ok(Some(self.grid.interpret(number, shown, self.context.epoch)))
    }

    fn rare_value(&mut self, kind: &str, style: usize, written: &str) -> Result<Option<Cell>> {
        let text = unescape(written)?;
        let (value, shown) = (text.trim_ascii(), self.shown(style));
        let is = |digit, word: &str| value == digit || value.eq_ignore_ascii_case(word);
        Ok(match kind {
            _ if value.is_empty() => None,
            "s" => return self.shared(value.parse().ok(), value),
            "b" if is("1", "true") => Some(Cell::Flag(true)),
            "b" if is("0", "false") => Some(Cell::Flag(false)),
            "e" => Some(Cell::Error(self.grid.keep(value))),
            "d" => (iso_moment(value, shown).or_else(|| iso_duration(value)))
                .or_else(|| self.text(value)),
            "n" => match number(value) {
                Some(number) => Some(self.grid.interpret(number, shown, self.context.epoch)),
                None => self.text(&text),
            },
            _ => {
                return Err(self.bad_value(value, &format!("a value of the type {}", quoted(kind))));
            }
        })
    }

    #[inline]
    fn shared(&self, index: Option<u32>, value: &str) -> Result<Option<Cell>> {
        match index.and_then(|index| Some((index, self.context.strings.range(index)?))) {
            Some((index, range)) => Ok((!range.is_empty()).then_some(Cell::Shared(index))),
            None => Err(self.bad_value(value, "the number of a shared string")),
        }
    }

    #[inline]
    fn text(&mut self, text: &str) -> Option<Cell> {
        (!text.is_empty()).then(|| Cell::Text(self.grid.keep(text)))
    }

    #[cold]
    fn bad_value(&self, value: &str, expected: &str) -> Error {
        let (value, column) = (quoted(value), letters(self.column));
        damaged(format!("{value} in cell {column}{} is not {expected}", self.line))
    }
}

/// A number in any spelling. Libraries write longer integers than a float holds: those that fit
/// 64 bits are kept, and the others are no numbers, so that they become text.
#[inline]
fn number(text: &str) -> Option<Cell> {
    let float: f64 = fast_float2::parse(text).ok()?;
    if float.abs() < 1e15 || text.contains(['.', 'e', 'E']) || !text.ends_with(char::is_numeric) {
        return Some(Cell::number(float));
    }
    let exact = text.parse().ok().map(Cell::Integer);
    exact.or_else(|| (float.to_string() == text).then_some(Cell::Float(float)))
}
