//! Totals, notes and second tables below the data.

use super::columns::Columns;
use super::row::{Filled, Kind, Row};
use super::words;
use crate::{Notice, Place, quoted};

/// Notes and totals take up no more rows than this.
const MOST_ROWS: usize = 30;

/// The first of the rows at the end that do not look like data.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Footer {
    /// Its line.
    pub line: u64,
    /// What it looks like.
    pub what: &'static str,
    /// Its first cell that is not empty.
    label: String,
}

impl Footer {
    const TOTALS: &str = "a totals row";
    const NOTES: &str = "a note below the table";
    /// What a row of names below the data looks like.
    pub const TABLE: &str = "the start of a second table";

    /// Looks at the last `rows` below the header. If they `are_all` the rows, sums are checked.
    pub fn find(rows: &[Row], are_all: bool) -> Option<Self> {
        let rows = Filled::all(rows);
        let data = Columns::of(&rows);
        let width = data.rows.iter().map(|it| it.count).max()?;
        let at = |index: usize, what| Self {
            line: rows[index].row.line,
            what,
            label: rows[index].label().to_owned(),
        };
        let mut footer = None;
        let mut end = rows.len();
        if let Some(index) = (1..rows.len()).find(|&index| starts_table(&rows, index, &data)) {
            (footer, end) = (Some(at(index, Self::TABLE)), index);
        }
        for index in (end.saturating_sub(MOST_ROWS).max(1)..end).rev() {
            let (row, above) = (&rows[index], &rows[..index]);
            if is_totals(row, above, are_all) {
                footer = Some(at(index, Self::TOTALS));
            } else if width > 1 && is_note(row, above, &data) {
                let is_caption = footer.as_ref().is_some_and(|it| it.what == Self::TABLE);
                footer = Some(at(index, if is_caption { Self::TABLE } else { Self::NOTES }));
            } else if row.count > 1 || row.row.values().any(|cell| cell.kind.is_typed()) {
                break;
            }
        }
        footer
    }

    /// A quick test of the `last` row of a table that has `width` columns from the `first` on, of
    /// which some are `typed`. If it fails, only an empty row higher up can start a footer.
    pub fn may_end_with(last: &Row, first: usize, width: usize, typed: &[usize]) -> bool {
        last.kind(first) == Kind::Empty
            || last.values().count() < width.min(3)
            || typed.iter().any(|&column| last.kind(column) == Kind::Text)
            || last.values().any(|cell| cell.kind == Kind::Text && words::is_total(&cell.text))
    }

    /// The warning for the file or sheet at `place`, whose last text is on `last_line`.
    pub fn notice(&self, place: Place, last_line: u64) -> Notice {
        let (what, label) = (self.what, quoted(&self.label));
        let lines = (last_line + 1).saturating_sub(self.line);
        let message = format!(
            "the row with {label} looks like {what}, but is read as data, so it counts in sums and \
             can make columns text. Set `footer={lines}` to leave out the lines from there on, or \
             `footer=0` if they are data."
        );
        Notice::new(message, place.line(self.line))
    }
}

/// Whether the row at `index` is a header over rows of its own.
fn starts_table(rows: &[Filled], index: usize, data: &Columns) -> bool {
    let (previous, row) = (&rows[index - 1], &rows[index]);
    let is_apart = (row.follows_gap || previous.count == 1 && previous.follows_gap)
        && !(index > 1 && rows[..index].iter().skip(1).all(|it| it.follows_gap));
    if row.count < 2 || !(is_apart || data.figures().count() > 1) || !row.row.is_wordy() {
        return false;
    }
    let own = Columns::of(&rows[index + 1..]);
    let is_other_shape =
        row.len() != rows[0].len() && own.rows.iter().all(|it| it.len() == row.len());
    !own.rows.is_empty()
        && (own.stand_out_from(row) && (is_apart || data.stand_out_from(row))
            || is_apart
                && (is_other_shape || data.stand_out_from(row) || row.row.has_common_names()))
}

fn is_totals(row: &Filled, above: &[Filled], are_all: bool) -> bool {
    let numbers = || (0..row.len()).filter(|&column| row.row.kind(column) == Kind::Number);
    let labels: Vec<_> = row.row.values().filter(|cell| cell.kind == Kind::Text).collect();
    if numbers().next().is_none() || row.row.values().any(|cell| cell.kind == Kind::Moment) {
        return false;
    }
    let is_sum = || numbers().any(|column| is_sum(row, above, column));
    let is_usually = |column: usize, holds: fn(Kind) -> bool| {
        above.iter().filter(|it| holds(it.row.kind(column))).count() * 10 >= above.len() * 9
    };
    // It lacks what the other rows have, or has a word where they have a number or a date.
    let is_odd = (0..above[0].len()).any(|column| match row.row.kind(column) {
        Kind::Empty => is_usually(column, |kind| kind != Kind::Empty),
        Kind::Text => is_usually(column, Kind::is_typed),
        _ => false,
    });
    match labels[..] {
        [] => {
            let lacks_key = row.row.kind(0) == Kind::Empty
                && above.iter().all(|it| it.row.kind(0) != Kind::Empty);
            lacks_key && above.len() > 1 && (!are_all || is_sum())
        }
        [label, ..] if words::is_total(&label.text) => {
            let has_subtotals = above.iter().any(|it| words::is_total(it.label()));
            is_odd && labels.len() <= 2
                || labels.len() == 1 && (!are_all || has_subtotals)
                || is_sum()
        }
        [_] => are_all && is_odd && above.len() > 2 && is_sum(),
        _ => false,
    }
}

/// Whether a cell is the sum of those above it, with either decimal mark.
fn is_sum(row: &Filled, above: &[Filled], column: usize) -> bool {
    ['.', ','].into_iter().any(|mark| {
        let value = |it: &Filled| {
            let text = Some(it.row.text(column)).filter(|_| it.row.kind(column) == Kind::Number)?;
            let kept = text.chars().filter(|&c| c.is_ascii_digit() || c == mark);
            let size: f64 = kept.collect::<String>().replace(mark, ".").parse().ok()?;
            Some(if text.contains(['-', '−', '(']) { -size } else { size })
        };
        let sum: f64 = above.iter().filter_map(value).sum();
        value(row)
            .is_some_and(|total| total != 0.0 && (total - sum).abs() <= 0.011 + sum.abs() * 1e-9)
    })
}

/// Whether `row` is a line of text where the rows `above` are more than that.
fn is_note(row: &Filled, above: &[Filled], data: &Columns) -> bool {
    let Some(column) = row.row.cells.iter().position(|cell| cell.kind != Kind::Empty) else {
        return false;
    };
    let label = row.label();
    let is_misplaced = data.figures().any(|figure| figure == column);
    let is_apart = row.follows_gap && !above.iter().skip(1).all(|it| it.follows_gap);
    let is_marked = words::is_comment(label) || words::is_detail(label);
    let is_sentence = label.split(' ').count() > 3 || label.eq_ignore_ascii_case("end of report");
    let is_first_such =
        above.iter().take(data.rows.len()).filter(|it| it.count == 1).count() * 2 < above.len();
    row.row.kind(column) == Kind::Text
        && is_first_such
        && match row.count {
            1 => is_misplaced || is_apart || is_marked || is_sentence && column == 0,
            2 => (is_misplaced || is_apart) && is_marked || is_misplaced && is_apart,
            _ => false,
        }
}
