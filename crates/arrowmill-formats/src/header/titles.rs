//! Telling titles and export details from the table under them.

use super::columns::Columns;
use super::row::{Filled, Kind};
use super::words;

/// The position of the table's first row, which is its header if it has one.
pub(super) fn table_start(rows: &[Filled]) -> usize {
    let mut start = 0;
    for at in 1..rows.len() {
        let (above, below) = (&rows[start..at], &rows[at..]);
        if could_start(&rows[at - 1], &rows[at], at - start)
            && Candidate::new(below).is_some_and(|table| table.is_under(above, start > 0))
            && !is_table(above, below.len() - 1)
        {
            start = at;
        }
    }
    start
}

/// A quick test that spares most rows of data the others.
fn could_start(previous: &Filled, row: &Filled, rows_above: usize) -> bool {
    let has_typed = |it: &Filled| it.row.values().any(|cell| cell.kind.is_typed());
    row.follows_gap
        || previous.count < row.count
        || previous.len() != row.len()
        || !has_typed(row) && (rows_above < 20 || has_typed(previous))
}

/// A row that might be the first of the table.
struct Candidate<'a> {
    first: &'a Filled<'a>,
    body: Columns<'a>,
    /// Whether the rows below show that it is a header.
    is_header: bool,
    /// Whether an empty row comes before it, where its rows have none between them.
    is_apart: bool,
}

impl<'a> Candidate<'a> {
    fn new(rows: &'a [Filled<'a>]) -> Option<Self> {
        let (first, below) = rows.split_first()?;
        let body = Columns::of(below);
        let fits = |it: &&Filled| {
            it.reach == first.reach || it.reach <= first.len() && it.len() >= first.reach
        };
        if body.rows.iter().filter(fits).count() * 2 < body.rows.len() {
            return None;
        }
        let is_double_spaced = !body.rows.is_empty() && body.rows.iter().all(|it| it.follows_gap);
        let is_apart = first.follows_gap && !is_double_spaced && first.count > 1;
        // A section's heading or a subtotal stands out too, but names few of the columns.
        let fullest = body.rows.iter().map(|it| it.count).max().unwrap_or(0);
        let is_header = first.count * 2 > fullest
            && body.stand_out_from(first)
            && (first.row.is_wordy() || first.count > 2 || body.is_run_of_years(first))
            && !body.has_units(first);
        Some(Self { first, body, is_header, is_apart })
    }

    /// Whether all the rows `above` are titles to it. There may be more titles above those.
    fn is_under(&self, above: &[Filled], has_more: bool) -> bool {
        if self.is_header {
            above.iter().all(|row| self.is_plainly_under(row))
        } else if self.first.row.is_wordy() {
            let is_in_section = above.last().is_some_and(is_section);
            let is_title = |row: &Filled| {
                is_in_section && row.count < self.first.count || self.is_probably_under(row)
            };
            self.first.count > 1 && above.iter().all(is_title)
        } else {
            self.is_headless_under(above, has_more)
        }
    }

    fn is_plainly_under(&self, row: &Filled) -> bool {
        let has_typed = row.row.values().any(|cell| cell.kind.is_typed());
        let is_data = self.body.include(row) && row.count >= self.first.count;
        let is_worse_header = self.body.are_named_by(self.first) && !self.body.are_named_by(row);
        if self.first.count == 1 {
            return row.count == 1 && is_worse_header && is_prose(row);
        }
        // `Job Title` heads many a column, so a word alone must have more to back it.
        let is_backed = |text: &str| {
            has_typed || text.contains(':') || text.contains(' ') && self.body.figures().count() > 1
        };
        let is_detail =
            row.row.values().any(|it| words::is_detail(&it.text) && is_backed(&it.text));
        // An unnamed index leaves a header one name short.
        let is_sparse = row.count < self.first.count
            && !(row.count + 1 == self.first.count
                && row.count > 1
                && row.row.kind(0) == Kind::Empty);
        if is_sparse || is_detail && (has_typed || !self.body.are_named_by(row)) {
            return true;
        }
        !is_data
            && !self.body.is_run_of_years(row)
            && (self.is_apart
                || is_worse_header
                || has_typed && !self.body.stand_out_from(row)
                || words::is_comment(row.label()) && row.label().contains(' '))
    }

    /// For a table of text, where only the shape of `row` can show that it is not the header.
    fn is_probably_under(&self, row: &Filled) -> bool {
        let is_marked = words::is_comment(row.label()) || words::is_detail(row.label());
        let is_narrow = row.count < self.first.count;
        if self.body.rows.is_empty() {
            return row.count == 1 && self.first.count > 2 && self.is_apart;
        }
        is_narrow && (self.is_apart || is_marked)
            || is_marked && (self.is_apart || row.label().ends_with(':'))
            || row.label().starts_with("# ") && row.len() != self.first.len()
            || row.count == 1 && (self.first.count > 2 || is_prose(row))
            || self.body.have_wide_title(row, self.first)
            || row.count == 2
                && self.first.count > 3
                && row.row.values().any(|it| it.kind.is_typed())
    }

    /// For data with no header. One short row above it is more likely a header that lacks names.
    fn is_headless_under(&self, above: &[Filled], has_more: bool) -> bool {
        let is_marked = |row: &Filled| {
            words::is_comment(row.label()) && (row.len() != self.first.len() || row.count == 1)
                || row.count == 1 && words::is_detail(row.label())
        };
        let is_title = |row: &Filled| {
            let starts_with_text = row.row.kind(0) == Kind::Text;
            starts_with_text && (is_marked(row) || row.len() < self.first.reach && row.count <= 2)
        };
        let is_lone_name = match above {
            [only] => !is_marked(only) && (only.count > 1 || !has_more && !self.is_apart),
            _ => above.iter().all(|row| row.count > 1) && !self.is_apart,
        };
        self.first.count > 1
            && !self.body.rows.is_empty()
            && self.body.include(self.first)
            && above.iter().all(is_title)
            && !is_lone_name
            && (above.iter().any(|row| is_marked(row) || is_prose(row)) || has_more)
    }
}

/// A line such as `[Data]`, with which instruments divide their files.
fn is_section(row: &Filled) -> bool {
    row.count == 1 && row.label().starts_with('[') && row.label().ends_with(']')
}

fn is_prose(row: &Filled) -> bool {
    row.label().contains(' ') || !row.label().is_ascii()
}

/// Whether `rows` are a table in their own right, and not details above one of `rows_below`.
fn is_table(rows: &[Filled], rows_below: usize) -> bool {
    let [first, body @ ..] = rows else { return false };
    let is_alike = |it: &&Filled| it.len() == first.len() && it.reach <= first.len();
    let body = &body[..body.iter().take_while(is_alike).count()];
    let is_key = |it: &Filled| it.label().ends_with([':', '=']) || words::is_comment(it.label());
    if body.len() < 2 || is_key(first) {
        return false;
    }
    let columns = Columns::of(body);
    let are_pairs = first.count <= 2 && body.iter().all(|it| it.row.kind(0) == Kind::Text);
    let is_text = body.iter().all(|it| !it.row.values().any(|cell| cell.kind.is_typed()));
    match (are_pairs, columns.are_headed_by(first).is_some()) {
        (false, true) => true,
        (true, true) => {
            first.count == 2
                && !words::is_detail(first.label())
                && (columns.are_named_by(first) || body.len() > 2 && body.len() * 2 > rows_below)
        }
        (_, false) => {
            is_text
                && body.len() > rows_below.max(2)
                && (first.count > 1 || !rows.iter().any(is_prose))
        }
    }
}
