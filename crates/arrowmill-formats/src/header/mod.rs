//! Where the table starts in a file or a sheet, what its columns are called, and where it ends.
//!
//! A format turns its first rows into [`Row`]s and has [`Heading::find`] look at them. It turns its
//! last rows into `Row`s for [`Footer::find`]. Rows are taken for titles only on good evidence, and
//! rows below the data are never dropped on a guess.

mod columns;
mod footer;
mod naming;
mod request;
mod row;
mod titles;
mod words;

use std::ops::Range;

use serde::{Deserialize, Serialize};

pub(crate) use self::footer::Footer;
pub(crate) use self::naming::distinct_names;
pub use self::request::Header;
pub(crate) use self::request::Request;
pub(crate) use self::row::{Cell, Kind, Row};
use self::{columns::Columns, row::Filled};
use crate::{Detected, Error, Notice, Place, Result, quoted};

/// How many rows [`Heading::find`] can make use of.
pub(crate) const HEAD_ROWS: usize = 1000;

/// What stands above the data. Its positions are those of the rows that it was found in.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Heading {
    /// The header's rows. Without a header it is empty, and starts at the table's first row.
    pub header: Range<usize>,
    /// The first row after the header and its units. It may be one past the last.
    pub data: usize,
    /// Distinct, and never empty. There is one for each cell of the header, even an empty one.
    pub names: Vec<String>,
    /// The columns from the first that has a name to the last. The others are mere margins unless
    /// they hold values.
    pub named: Range<usize>,
    /// The columns that hold numbers or dates in the first rows.
    pub typed: Vec<usize>,
    /// What was guessed.
    pub guesses: Guesses,
}

/// What the options left open about a heading, and the user should hear of.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Guesses {
    /// The line on which the table starts.
    line: u64,
    /// The line and the text of the first title, if there are titles.
    title: Option<(u64, String)>,
    /// Whether there is a header, if the options do not say.
    has_header: Option<bool>,
    /// Whether the lack of a header is worth a warning.
    is_headless: bool,
    /// The line of a row of units.
    units: Option<u64>,
    /// The line of a first data row that could be the header.
    rival: Option<u64>,
}

impl Heading {
    /// Looks at the first `rows`, which lack those that `skip` passes over. Empty rows may be among
    /// them or left out. Where they give no sign, there is a header if `usually_has_header`.
    ///
    /// It is `None` if every row is empty. An error has no file in its place.
    pub fn find(rows: &[Row], request: &Request, usually_has_header: bool) -> Result<Option<Self>> {
        let filled = Filled::all(rows);
        if filled.is_empty() {
            return Ok(None);
        }
        let mut guesses = Guesses::default();
        let header = match request.header_lines() {
            Some(lines) => given_rows(&filled, lines)?,
            None => guess_rows(&filled, request, usually_has_header, &mut guesses),
        };
        let first = &filled[header.start];
        guesses.line = first.row.line;

        let mut body = &filled[header.end..];
        if let (false, [second, rest @ ..]) = (header.is_empty(), body)
            && request.units.unwrap_or_else(|| Columns::of(rest).has_units(second))
        {
            guesses.units = request.units.is_none().then_some(second.row.line);
            body = rest;
        }
        if let (false, [next, rest @ ..]) = (header.is_empty(), body)
            && request.is_open()
            && let columns = Columns::of(rest)
            && (columns.has_rival_header(first, next)
                || guesses.units.is_some() && columns.are_labelled_by(next))
        {
            guesses.rival = Some(next.row.line);
        }

        let is_listed =
            |it: &&Filled| request.header_lines().is_none_or(|lines| lines.contains(&it.row.line));
        let written: Vec<_> = filled[header.clone()].iter().filter(is_listed).collect();
        let width = written.iter().map(|it| it.len()).max().unwrap_or_else(|| usual_width(body));
        let written: Vec<_> = written.iter().map(|it| it.row).collect();
        let (names, named) = naming::columns(&written, width, request)
            .map_err(|error| error.at(Place::default().line(guesses.line)))?;
        let after = |count: usize| filled[count - 1].index + 1;
        let (end, data) = match header.is_empty() {
            true => (first.index, first.index),
            false => (after(header.end), after(filled.len() - body.len())),
        };
        let typed = Columns::of(body).figures().filter(|&column| column < names.len()).collect();
        Ok(Some(Self { header: first.index..end, data, names, named, typed, guesses }))
    }

    /// Whether some row names the columns.
    pub fn has_header(&self) -> bool {
        !self.header.is_empty()
    }
}

fn given_rows(filled: &[Filled], lines: &[u64]) -> Result<Range<usize>> {
    let mut rows = 0..0;
    for (count, &line) in lines.iter().enumerate() {
        let at = filled.iter().position(|it| it.row.line == line).ok_or_else(|| {
            Error::failed("`header` names this line, but no row with text starts on it")
                .at(Place::default().line(line))
                .with_help("Count lines from 1, with the blank ones and those that `skip` covers.")
        })?;
        rows = if count == 0 { at } else { rows.start }..at + 1;
    }
    Ok(rows)
}

fn guess_rows(
    filled: &[Filled],
    request: &Request,
    usually_has_header: bool,
    guesses: &mut Guesses,
) -> Range<usize> {
    let start = if request.may_have_titles() { titles::table_start(filled) } else { 0 };
    guesses.title = (start > 0).then(|| (filled[0].row.line, filled[0].text()));
    let has_header = request.has_header().unwrap_or_else(|| {
        let (first, body) = (&filled[start], &filled[start + 1..]);
        let shown = match request.is_spelled_by(first.row) {
            true => Some(true),
            false => Columns::of(body).are_headed_by(first),
        };
        // With names given, a row that may be data is not thrown away.
        let has_header = shown.unwrap_or(usually_has_header && request.names.is_none());
        guesses.has_header = Some(has_header);
        guesses.is_headless = !has_header && (request.names.is_none() || shown.is_none());
        has_header
    });
    start..start + usize::from(has_header)
}

/// The width of a table without a header: that of its first row, unless most rows are wider.
fn usual_width(rows: &[Filled]) -> usize {
    let mut widths: Vec<_> = rows.iter().take(columns::BODY_ROWS).map(Filled::len).collect();
    let first = widths.first().copied().unwrap_or(0);
    widths.sort_unstable();
    first.max(widths.get(widths.len().saturating_sub(1) / 2).copied().unwrap_or(0))
}

impl Guesses {
    /// The warnings for the file or sheet at `place`.
    pub fn notices(&self, place: &Place) -> Vec<Notice> {
        let at = |line: u64, message: String| Notice::new(message, place.clone().line(line));
        let mut notices = Vec::new();
        if let Some((line, _)) = &self.title {
            let (skip, start) = (self.line - 1, self.line);
            let lines = if skip == 1 { "1 line".to_owned() } else { format!("{skip} lines") };
            let message = format!(
                "skipped {lines} above the table, which starts on line {start}. Set `skip={skip}` \
                 if every file that is read starts so, or `skip=0` if that is part of the table."
            );
            notices.push(at(*line, message));
        }
        if self.is_headless {
            let message = "the first row is read as data, since it does not look like a header. \
                           Set `header` to `true` or `false` to settle it.";
            notices.push(Notice::new(message, place.clone()));
        }
        notices.extend(self.units.map(|line| {
            let message = "skipped a row of units under the header. Set `units=true` if that is \
                           right, or `units=false` if it is data.";
            at(line, message.to_owned())
        }));
        notices.extend(self.rival.map(|line| {
            let message = "the row is read as data, but looks like a header, and can make columns \
                           text. Set `header` to the line or lines of the header.";
            at(line, message.to_owned())
        }));
        notices
    }

    /// The options that say the same.
    pub fn detected(&self) -> Vec<Detected> {
        let mut detected = Vec::new();
        if let Some((_, text)) = &self.title {
            let reason = format!("{} is no part of the table", quoted(text));
            detected.push(Detected::new("skip", self.line - 1, reason));
        } else if self.rival.is_some() {
            detected.push(Detected::new("skip", self.line - 1, "no row is plainly a title"));
        }
        detected.extend(self.has_header.map(|has_header| {
            let reason = match has_header {
                true => "the first row does not look like data",
                false => "the first row looks like data",
            };
            Detected::new("header", has_header, reason)
        }));
        detected
            .extend(self.units.map(|_| Detected::new("units", true, "units follow the header")));
        detected
    }
}
