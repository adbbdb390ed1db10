//! Fixed-width text: records whose fields are told apart by position.

mod layout;
mod options;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use arrow::datatypes::DataType;

use self::layout::{Layout, REST, Role, Span};
pub use self::options::{FixedOptions, LayoutUnit};
use crate::header::Request;
use crate::lines::reader::{self, Plan, RowFormat};
use crate::lines::split::{End, Split, without_line_ends};
use crate::lines::{Measure, comment};
use crate::text::{Fill, TextInput};
use crate::{Detected, Error, Input, Place, ReadOptions, Reader, Result, Survey, names, quoted};

/// A file that has no line end in this much, or in a few records, has none.
const HEAD_BYTES: usize = 64 << 10;

const SHORT: &str = "the record is shorter than the layout, so it was padded with spaces. Check \
                     `layout` and `layout_unit` if that is not expected.";
const IN_GAP: &str = "text between the fields of the layout was left out. Give it a field in \
                      `layout`, named `_` if it is not wanted.";

/// Surveys `inputs` as fixed-width text.
pub(crate) fn open(
    inputs: Vec<Arc<dyn Input>>,
    options: &ReadOptions,
    survey: &Survey,
) -> Result<Box<dyn Reader>> {
    reader::open(Fixed::new(options)?, inputs, options, survey)
}

struct Fixed {
    layout: Layout,
    in_bytes: bool,
    /// What the options say ends a record.
    end: Option<End>,
    /// How many records are known to come before the header or the rows.
    above: u64,
    /// How many rows the header has, if the options say.
    header_rows: Option<u64>,
    comment: Option<String>,
}

impl Fixed {
    fn new(options: &ReadOptions) -> Result<Self> {
        let FixedOptions { layout, layout_unit, record_length } = &options.fixed;
        let layout = Layout::parse(
            (layout.as_deref())
                .ok_or_else(|| layout::mistake("fixed-width text needs a `layout`".to_owned()))?,
        )?;
        let in_bytes = *layout_unit == Some(LayoutUnit::Bytes);
        let refuse = |why: String| Err(Error::invalid(why).under("record_length"));
        let least = layout.spans.iter().map(|it| if it.length == REST { 1 } else { it.length });
        let least: usize = least.sum();
        let end = match (End::given(&options.delimited)?, *record_length, layout.length) {
            (_, Some(length), _) if length < least => {
                return refuse(format!(
                    "`record_length` is {length}, but the layout takes {least}"
                ));
            }
            (None | Some(End::Nothing), Some(length), _)
            | (Some(End::Nothing), None, Some(length)) => Some(End::Length { length, in_bytes }),
            (Some(End::Nothing), None, None) => {
                return refuse("records with no separator need a `record_length`".to_owned());
            }
            (Some(_), Some(_), _) => {
                return refuse("records end by `record_length` or by `row_separator`".to_owned());
            }
            (end, None, _) => end,
        };
        let request = Request::new(&options.delimited)?;
        request.check_width(layout.names.len())?;
        let (above, header_rows) = match request.header_lines().and_then(<[u64]>::last) {
            Some(last) => (*last, Some(0)),
            None => (request.lines_above(), request.has_header().map(u64::from)),
        };
        Ok(Self { layout, in_bytes, end, above, header_rows, comment: comment(options)? })
    }

    /// The layout's length, if `input` is several records of that length with no line ends.
    fn unbroken_length(&self, input: &TextInput) -> Result<Option<usize>> {
        let Some(length) = self.layout.length else { return Ok(None) };
        let has_line_end = |text: &[u8]| memchr::memchr2(b'\n', b'\r', text).is_some();
        let enough = length.saturating_mul(16).max(HEAD_BYTES).min(input.record_limit());
        let (head, fill) = input.head(enough)?;
        let text = if fill == Fill::End { without_line_ends(&head) } else { &head };
        if has_line_end(text) {
            return Ok(None);
        }
        let seen = Split::new(input, End::Line, 1).measure(self.in_bytes).length(text);
        Ok((seen >= 2 * length && (fill == Fill::Full || seen.is_multiple_of(length)))
            .then_some(length))
    }

    /// Whether `record` has the names of the columns, as far as they fit their fields.
    fn is_header(&self, record: &[u8], split: &Split) -> bool {
        let mut cells = Vec::new();
        let is_row = str::from_utf8(record)
            .is_ok_and(|record| self.cells(record, split, &mut cells, &mut |_| {}).is_ok());
        let is_named = |span: &Span| {
            let Role::Column(column) = span.role else { return true };
            let fitting: String = self.layout.names[column].chars().take(span.length).collect();
            cells[column].is_some_and(|cell| names::equal_ignoring_case(cell, &fitting))
        };
        is_row && self.layout.spans.iter().all(is_named)
    }

    fn beyond(&self, record: &str, extra: &str, measure: Measure) -> Error {
        let (length, units) = (measure.length(record.as_bytes()), measure.units());
        let layout = self.layout.length.unwrap_or(length);
        Error::failed(format!(
            "the record has {length} {units} where the layout has {layout}, so {} has no column",
            quoted(extra)
        ))
        .with_help(
            "Check `layout`, or end it with `_:*` to leave the rest out. If nothing separates the \
             records, set `record_length`.",
        )
    }
}

impl RowFormat for Fixed {
    fn names(&self) -> &[String] {
        &self.layout.names
    }

    fn usual_type(&self) -> Option<DataType> {
        None
    }

    fn plan(&self, input: &TextInput) -> Result<Plan> {
        let mut detected = Vec::new();
        let end = match &self.end {
            Some(end) => end.clone(),
            None => self.unbroken_length(input)?.map_or(End::Line, |length| {
                detected.push(Detected::new("record_length", length, "there are no line ends"));
                input.warn(format!(
                    "there are no line ends, so each record was taken to be as long as the layout. \
                     Set `record_length={length}` if that is right."
                ));
                End::Length { length, in_bytes: self.in_bytes }
            }),
        };
        let split = Split::new(input, end, self.layout.names.len());
        let mut header_rows = self.header_rows;
        let preamble = split.preamble(|number, record| {
            if number <= self.above || (header_rows != Some(0) && self.passes_over(record)) {
                return true;
            }
            let is_found = header_rows.is_none() && self.is_header(record, &split);
            if is_found {
                detected.push(Detected::new("header", true, "it has the names of the layout"));
                input.warn(
                    "the first row has the names of the layout, and was skipped as a header. Set \
                     `header` to `true` or `false` to settle it.",
                );
            }
            header_rows.replace(0) == Some(1) || is_found
        })?;
        if self.in_bytes && input.charset().has_shifts() {
            return Err(Error::failed(format!("{} cannot be measured in bytes", input.charset()))
                .at(Place::file(Arc::clone(input.name())))
                .with_help("Set `layout_unit=characters`."));
        }
        Ok(Plan { split, preamble, detected })
    }

    fn passes_over(&self, record: &[u8]) -> bool {
        // A blank record that fills the layout is a row of NULLs, as is any in a single column.
        let is_blank_line = record.iter().all(u8::is_ascii_whitespace)
            && record.len() < self.layout.length.unwrap_or(REST);
        (is_blank_line && self.layout.names.len() > 1)
            || self.comment.as_ref().is_some_and(|it| record.starts_with(it.as_bytes()))
    }

    fn cells<'a>(
        &self,
        record: &'a str,
        split: &Split,
        cells: &mut Vec<Option<&'a str>>,
        warn: &mut impl FnMut(&'static str),
    ) -> Result<()> {
        let measure = split.measure(self.in_bytes);
        let body = match split.is_by_length() {
            true => by_length(record)?,
            false => record,
        };
        let is_plain = body.is_ascii() && measure.length(b" ") == 1;
        let first = cells.len();
        cells.resize(first + self.layout.names.len(), None);
        let (mut rest, mut is_short, mut has_text_in_gap) = (body, false, false);
        for &Span { length, role } in &self.layout.spans {
            let (end, covered) = match is_plain {
                true => (length.min(rest.len()), length.min(rest.len())),
                false => measure.advance(rest.as_bytes(), length),
            };
            let (text, after) = rest.split_at_checked(end).unwrap_or((rest, ""));
            if covered > length {
                let mut place = Place::default();
                if let Role::Column(column) = role {
                    place = place.column(&self.layout.names[column]);
                }
                let message =
                    format!("the field ends inside the last character of {}", quoted(text));
                let help = "Check `layout` and `encoding`, or set `layout_unit=characters`.";
                return Err(Error::failed(message).at(place).with_help(help));
            }
            let value = Some(text.trim_matches(' ')).filter(|value| !value.is_empty());
            match role {
                Role::Column(column) => {
                    cells[first + column] = value;
                    is_short |= covered < length && length != REST;
                }
                Role::Gap => has_text_in_gap |= value.is_some(),
                Role::Filler => {}
            }
            rest = after;
        }
        let extra = rest.trim_ascii();
        if !extra.is_empty() {
            return Err(self.beyond(body, extra, measure));
        }
        for (_, message) in [(is_short, SHORT), (has_text_in_gap, IN_GAP)].iter().filter(|it| it.0)
        {
            warn(message);
        }
        Ok(())
    }
}

/// A record that was cut by its length, less a line end that the length takes in. One anywhere
/// else shows that the length is wrong.
fn by_length(record: &str) -> Result<&str> {
    let body = record.trim_end_matches(['\r', '\n']);
    match memchr::memchr2(b'\n', b'\r', body.as_bytes()) {
        None => Ok(body),
        Some(_) => {
            Err(Error::failed(format!("the record {} has a line end in it", quoted(record)))
                .with_help("Check `record_length`, or leave it out if the file has lines."))
        }
    }
}
