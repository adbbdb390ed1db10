//! Text as one column, with a row for each line.
//!
//! Fixed-width text is the same with fields in each line, so it shares [`split`] and [`reader`].

mod measure;
mod options;
pub(crate) mod reader;
pub(crate) mod split;
#[cfg(test)]
pub(crate) mod tests;

use std::sync::Arc;

use arrow::datatypes::DataType;

pub(crate) use self::measure::Measure;
pub use self::options::LinesOptions;
use self::reader::{Plan, RowFormat};
use self::split::{End, Split};
use crate::text::{Cut, TextInput};
use crate::{Error, Input, ReadOptions, Reader, Result, Survey};

const COLUMN: &str = "line";

/// Surveys `inputs` as lines.
pub(crate) fn open(
    inputs: Vec<Arc<dyn Input>>,
    options: &ReadOptions,
    survey: &Survey,
) -> Result<Box<dyn Reader>> {
    reader::open(PlainLines::new(options)?, inputs, options, survey)
}

/// The text that starts a comment, if the options give any.
pub(crate) fn comment(options: &ReadOptions) -> Result<Option<String>> {
    match options.delimited.comment.clone() {
        Some(text) if text.is_empty() => {
            Err(Error::invalid("`comment` cannot be empty").under("comment"))
        }
        comment => Ok(comment),
    }
}

struct PlainLines {
    names: Vec<String>,
    end: End,
    longest: Option<usize>,
    skip: u64,
    comment: Option<String>,
}

impl PlainLines {
    fn new(options: &ReadOptions) -> Result<Self> {
        let refuse = |key: &str, why: &str| Err(Error::invalid(why).under(key));
        let (shared, longest) = (&options.delimited, options.lines.max_length);
        let (names, comment) = (shared.names.clone(), comment(options)?);
        let names = names.unwrap_or_else(|| vec![COLUMN.to_owned()]);
        if !matches!(&names[..], [name] if !name.is_empty()) {
            return refuse("names", "lines make one column, so `names` takes one name");
        }
        if longest == Some(0) {
            return refuse("max_length", "`max_length` cannot be 0");
        }
        if longest.is_some() && comment.is_some() {
            return refuse("comment", "`comment` cannot be used with `max_length`");
        }
        let end = End::given(shared)?.unwrap_or(End::Line);
        Ok(Self { names, end, longest, skip: shared.skip.unwrap_or(0), comment })
    }
}

impl RowFormat for PlainLines {
    fn names(&self) -> &[String] {
        &self.names
    }

    fn usual_type(&self) -> Option<DataType> {
        Some(DataType::Utf8)
    }

    fn plan(&self, input: &TextInput) -> Result<Plan> {
        let split = Split::new(input, self.end.clone(), 1);
        let preamble = match self.skip {
            0 => Cut { end: 0, lines: 0 },
            skip => split.preamble(|number, _| number <= skip)?,
        };
        Ok(Plan { split: split.cutting_at(self.longest), preamble, detected: Vec::new() })
    }

    fn passes_over(&self, record: &[u8]) -> bool {
        self.comment.as_ref().is_some_and(|comment| record.starts_with(comment.as_bytes()))
    }

    fn cells<'a>(
        &self,
        record: &'a str,
        _: &Split,
        cells: &mut Vec<Option<&'a str>>,
        _: &mut impl FnMut(&'static str),
    ) -> Result<()> {
        cells.push(Some(record));
        Ok(())
    }
}
