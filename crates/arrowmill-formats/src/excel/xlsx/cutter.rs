//! Cutting a sheet's XML into runs of whole rows.

use std::sync::Arc;

use memchr::{memmem, memrchr};

use super::Context;
use super::markup::{Form, Markup, is_odd, reference, tag_end, utf8};
use super::scan::Rows;
use crate::excel::grid::{Cut, Merge, Piece};
use crate::excel::limits::{Limits, damaged};
use crate::excel::package::Part;
use crate::{Place, Result};

/// How much to read at a time before and after the rows.
const STEP: usize = 4 << 10;
/// The most text that the shared strings of one piece may add up to.
const MOST_TEXT: usize = 64 << 20;
const SHORTEST_SHARED_CELL: usize = r#"<c t="s"><v>0</v></c>"#.len();

/// What comes next in a sheet.
pub(in crate::excel) enum Step {
    Piece(Piece),
    /// The rows after this one must be read by a full XML parser.
    Odd(u32),
    End,
}

enum Stage {
    BeforeRows,
    /// Among the rows, with how their start tags and the end of the last begin.
    Rows {
        start: Vec<u8>,
        end: Vec<u8>,
    },
    AfterRows,
    Done,
}

pub(in crate::excel) struct Cutter {
    part: Part,
    context: Arc<Context>,
    cut: Cut,
    limits: Limits,
    stage: Stage,
    /// What has been read and not yet handed on.
    xml: Vec<u8>,
    /// The number of the last row that was handed on.
    line: u32,
}

impl Cutter {
    pub(super) fn new(part: Part, context: Arc<Context>, mut cut: Cut, limits: Limits) -> Self {
        let cells = MOST_TEXT / context.strings.longest().max(1);
        cut.bytes = cut.bytes.min(cells.max(1) * SHORTEST_SHARED_CELL);
        Self { part, context, cut, limits, stage: Stage::BeforeRows, xml: Vec::new(), line: 0 }
    }

    pub fn step(&mut self) -> Result<Step> {
        // After an error it stays done.
        match std::mem::replace(&mut self.stage, Stage::Done) {
            Stage::BeforeRows => self.find_rows(),
            Stage::Rows { start, end } => self.rows(start, end),
            Stage::AfterRows => self.merges().map(|merges| Step::Piece(Piece::Merges(merges))),
            Stage::Done => Ok(Step::End),
        }
    }

    /// Reads on, by at least as much as is waiting, so that searching it again takes linear time.
    fn grow(&mut self, what: &str, least: usize) -> Result<bool> {
        let place = Place::default().line(u64::from(self.line) + 1);
        self.limits.check_record(what, self.xml.len()).map_err(|error| error.at(place))?;
        let before = self.xml.len();
        self.part.fill(&mut self.xml, least.max(before))?;
        Ok(self.xml.len() > before)
    }

    fn find_rows(&mut self) -> Result<Step> {
        while self.grow("the start of the sheet", STEP)? {
            let Some((tag, name)) = memmem::find_iter(&self.xml, b"sheetData").find_map(|name| {
                let tag = memrchr(b'<', &self.xml[..name])?;
                let prefix = &self.xml[tag + 1..name];
                let is_prefix = prefix.ends_with(b":") && !prefix.contains(&b' ');
                (prefix.is_empty() || is_prefix).then_some((tag, name))
            }) else {
                continue;
            };
            let Some(end) = tag_end(&self.xml[tag..]).map(|end| tag + end) else { continue };
            if is_odd(&self.xml[..tag + 2]) {
                break;
            }
            let prefix = &self.xml[tag + 1..name];
            self.stage = match self.xml[end - 1] {
                b'/' => Stage::AfterRows,
                _ => Stage::Rows {
                    start: [b"<", prefix, b"row"].concat(),
                    end: [b"</", prefix, b"sheetData"].concat(),
                },
            };
            self.xml.drain(..=end);
            return self.step();
        }
        Ok(Step::Odd(0))
    }

    fn rows(&mut self, start: Vec<u8>, end: Vec<u8>) -> Result<Step> {
        let missing = self.cut.bytes.saturating_sub(self.xml.len());
        self.part.fill(&mut self.xml, missing)?;
        let (cut, is_last) = loop {
            let last = memmem::find(&self.xml, &end);
            let rows = &self.xml[..last.unwrap_or(self.xml.len())];
            if is_odd(rows) {
                return Ok(Step::Odd(self.line));
            }
            match (self.find_cut(rows, &start, last.is_some()), last) {
                (Some(cut), _) => break (cut, false),
                (None, Some(last)) => break (last, true),
                (None, None) if self.grow("the row", 1)? => {}
                (None, None) => return Err(damaged("a sheet ends among its rows")),
            }
        };
        let mut rest = Vec::with_capacity(if is_last { 0 } else { self.cut.bytes });
        rest.extend_from_slice(&self.xml[cut..]);
        let mut xml = std::mem::replace(&mut self.xml, rest);
        xml.truncate(cut);
        let last_line = last_row(&xml, &start).and_then(|at| row_number(&xml[at..]));
        let rows = Rows { xml: xml.into(), after: self.line, context: Arc::clone(&self.context) };
        let piece = match last_line {
            Some(line) => {
                self.line = line;
                Piece::Xml(rows)
            }
            // Rows without numbers must be counted before the next ones can be scanned.
            None => {
                let (grid, line) = rows.scan_and_count()?;
                self.line = line;
                Piece::Grid(grid)
            }
        };
        self.stage = if is_last { Stage::AfterRows } else { Stage::Rows { start, end } };
        Ok(Step::Piece(piece))
    }

    /// The start of the first row that is left for the next piece, if it is not the first of all.
    fn find_cut(&self, xml: &[u8], start: &[u8], is_whole: bool) -> Option<usize> {
        let starts = || memmem::find_iter(xml, start).filter(|at| is_row(xml, *at, start));
        if let Some(cut) = self.cut.rows.and_then(|rows| starts().nth(rows)) {
            return Some(cut);
        }
        if is_whole && xml.len() <= self.cut.bytes {
            return None;
        }
        let second = starts().nth(1)?;
        Some(last_row(&xml[..xml.len().min(self.cut.bytes)], start).unwrap_or(0).max(second))
    }

    /// Reads to the end, which also checks the part's checksum.
    fn merges(&mut self) -> Result<Vec<Merge>> {
        let mut merges = Vec::new();
        loop {
            let has_more = self.grow("the end of the sheet", 16 * STEP)?;
            let end = if has_more { memrchr(b'<', &self.xml).unwrap_or(0) } else { self.xml.len() };
            for name in memmem::find_iter(&self.xml[..end], b"mergeCell") {
                merges
                    .extend(memrchr(b'<', &self.xml[..name]).and_then(|at| merge(&self.xml[at..])));
            }
            self.xml.drain(..end);
            self.limits.check_memory("the merged ranges", size_of_val(&merges[..]) as u64)?;
            if !has_more {
                return Ok(merges);
            }
        }
    }
}

fn is_row(xml: &[u8], at: usize, start: &[u8]) -> bool {
    matches!(xml.get(at + start.len()..), Some([..=b' ' | b'>', ..] | [b'/', b'>', ..]))
}

fn last_row(xml: &[u8], start: &[u8]) -> Option<usize> {
    memmem::rfind_iter(xml, start).find(|at| is_row(xml, *at, start))
}

/// An attribute of the tag that `xml` starts with, if that is called `name`.
fn attribute<'a>(xml: &'a [u8], name: &str, attribute: &str) -> Option<&'a str> {
    let tag = Markup { rest: utf8(&xml[..=tag_end(xml)?]).ok()? }.tag().ok()??;
    tag.attribute(attribute).filter(|_| tag.name == name)
}

/// The stated number of the row that `xml` starts with, unless one with another prefix follows.
fn row_number(xml: &[u8]) -> Option<u32> {
    let mut markup = Markup { rest: utf8(xml).ok()? };
    markup.tag().ok()?;
    while let Some(tag) = markup.tag().ok()? {
        if tag.name == "row" && tag.form != Form::End {
            return None;
        }
    }
    attribute(xml, "row", "r")?.parse().ok()
}

fn merge(xml: &[u8]) -> Option<Merge> {
    let (first, last) = attribute(xml, "mergeCell", "ref")?.split_once(':')?;
    let ((left, top), (right, bottom)) = (reference(first)?, reference(last)?);
    Some(Merge { top, bottom, left, right })
}
