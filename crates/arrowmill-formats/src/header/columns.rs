//! What some rows hold in each column, and how another row compares.

use super::row::{Filled, Kind};
use super::words;

/// How many rows show what the columns hold.
pub(super) const BODY_ROWS: usize = 40;

/// The first rows of a table's data.
pub(super) struct Columns<'a> {
    pub rows: &'a [Filled<'a>],
    /// For each column, the kind of most of its values if they are not text, and whether all are so.
    kinds: Vec<Option<(Kind, bool)>>,
}

impl<'a> Columns<'a> {
    /// Goes by the first of `rows`, short of anything that is set apart below them.
    pub fn of(rows: &'a [Filled<'a>]) -> Self {
        let mut rows = &rows[..rows.len().min(BODY_ROWS)];
        let is_apart = |it: &Filled| it.follows_gap && it.row.is_wordy();
        if let Some(at) = rows.iter().skip(1).position(is_apart) {
            rows = &rows[..=at];
        }
        let width = rows.iter().map(|it| it.reach).max().unwrap_or(0);
        let kind = |column: usize| {
            let count = |kind| rows.iter().filter(|it| it.row.kind(column) == kind).count();
            let typed = [Kind::Number, Kind::Moment, Kind::Flag].map(|kind| (count(kind), kind));
            let all = typed.iter().map(|(count, _)| count).sum::<usize>() + count(Kind::Text);
            let (most, kind) = typed.into_iter().max_by_key(|(count, _)| *count)?;
            (most > 0 && most * 3 >= all * 2).then_some((kind, most == all))
        };
        Self { rows, kinds: (0..width).map(kind).collect() }
    }

    fn typed(&self) -> impl Iterator<Item = (usize, Kind)> {
        self.kinds.iter().enumerate().filter_map(|(column, kind)| Some((column, kind.as_ref()?.0)))
    }

    /// The columns of numbers or dates.
    pub fn figures(&self) -> impl Iterator<Item = usize> {
        self.typed().filter(|(_, kind)| *kind != Kind::Flag).map(|(column, _)| column)
    }

    /// Whether `row` has values of the same kinds, in most of the typed columns.
    pub fn include(&self, row: &Filled) -> bool {
        let alike = self.typed().filter(|&(column, kind)| row.row.kind(column) == kind).count();
        alike * 2 > self.typed().count()
    }

    /// Whether `row` has something else above the typed columns, and nothing like them.
    pub fn stand_out_from(&self, row: &Filled) -> bool {
        let differs = |&(column, kind): &(usize, Kind)| {
            let own = row.row.kind(column);
            own != kind && !matches!(own, Kind::Empty | Kind::Missing)
        };
        let is_alike = self.typed().any(|(column, kind)| row.row.kind(column) == kind);
        !is_alike && self.typed().filter(differs).count() * 2 > self.typed().count()
            || self.is_run_of_years(row)
    }

    /// Whether `first` is a header, if anything shows it.
    pub fn are_headed_by(&self, first: &Filled) -> Option<bool> {
        // A data frame's unnamed index, and then its numbered columns.
        let is_numbered = |column: usize| match column.checked_sub(1) {
            None => first.row.kind(0) == Kind::Empty,
            Some(number) => first.row.text(column) == number.to_string(),
        };
        if first.len() > 2 && (0..first.len()).all(is_numbered) {
            return Some(true);
        }
        let (mut is_like_data, mut is_unlike) = (false, false);
        for (column, cell) in first.row.cells.iter().enumerate() {
            match (cell.kind, self.kinds.get(column).copied().flatten()) {
                (Kind::Empty | Kind::Missing, _) => {}
                (own, Some((kind, _))) if own == kind => is_like_data = true,
                (_, Some((_, true))) => return Some(true),
                (_, Some(_)) => is_unlike = true,
                (own, None) => {
                    let is_void = |it: &Filled| matches!(it.row.kind(column), Kind::Empty);
                    is_like_data |= own.is_typed() && self.rows.iter().all(is_void);
                }
            }
        }
        if is_like_data { Some(self.is_run_of_years(first)) } else { is_unlike.then_some(true) }
    }

    /// A wide table is often headed by years.
    pub fn is_run_of_years(&self, row: &Filled) -> bool {
        let years = |it: &Filled| -> Vec<u16> {
            let numbers = it.row.values().filter_map(|cell| cell.text.parse().ok());
            numbers.filter(|year| (1900..2100).contains(year)).collect()
        };
        let own = years(row);
        own.len() > 1
            && own.len() == row.row.values().filter(|cell| cell.kind.is_typed()).count()
            && (own.is_sorted_by(|a, b| a < b) || own.is_sorted_by(|a, b| a > b))
            && (self.rows.is_empty() || self.rows.iter().any(|it| years(it).len() < own.len()))
    }

    /// Whether `row`, which follows the header, gives these columns' units or underlines names.
    pub fn has_units(&self, row: &Filled) -> bool {
        let texts = || row.row.values().map(|cell| cell.text.as_str());
        if row.count > 1 && texts().all(words::is_rule) && texts().any(|text| text.len() > 3) {
            return true;
        }
        let is_unit = |column: usize| {
            row.row.kind(column) == Kind::Text && words::is_unit(row.row.text(column))
        };
        let units = self.figures().filter(|&column| is_unit(column)).count();
        let stated = self.figures().filter(|&column| row.row.kind(column) == Kind::Text).count();
        // One letter beside a name is more likely a grade than a unit.
        let is_plain = |text: &str| text.bytes().all(|byte| byte.is_ascii_alphabetic());
        let is_lone_word = units == 1
            && (row.count > 1 || row.len() == 1)
            && texts().filter(|text| words::is_unit(text)).all(is_plain);
        !row.row.values().any(|cell| cell.kind.is_typed())
            && units > 0
            && units * 2 >= stated
            && !is_lone_word
    }

    /// Whether `row` calls a column of numbers or dates what such columns are often called.
    pub fn are_named_by(&self, row: &Filled) -> bool {
        self.figures().any(|column| row.row.names_figure(column))
    }

    /// Whether `row` has only words, some of them above numbers or dates, such as a logger's `Avg`.
    pub fn are_labelled_by(&self, row: &Filled) -> bool {
        !row.row.values().any(|cell| cell.kind.is_typed())
            && self.figures().any(|column| row.row.kind(column) == Kind::Text)
    }

    /// Whether these columns are text, and `row` has one number or date, as titles often do.
    fn lack_figure_of(&self, row: &Filled) -> bool {
        let typed = row.row.values().filter(|cell| cell.kind.is_typed()).count();
        typed == 1 && self.typed().next().is_none()
    }

    /// Whether two signs show that `row` is a title, though it is as wide as the `header`.
    pub fn have_wide_title(&self, row: &Filled, header: &Filled) -> bool {
        let signs = [
            self.lack_figure_of(row),
            words::is_detail(row.label()),
            header.row.has_common_names(),
        ];
        signs.into_iter().filter(|&sign| sign).count() > 1 && row.row.common_names() == 0
    }

    /// Whether the `second` row would make as good a header as the `first`.
    pub fn has_rival_header(&self, first: &Filled, second: &Filled) -> bool {
        let is_repeat = first.row.cells == second.row.cells;
        let heads_figures = self.stand_out_from(second)
            && (self.figures().count() > 1
                || self.are_named_by(second)
                || words::is_detail(first.label()) && !self.are_named_by(first));
        let heads_text = || {
            second.row.has_common_names() && first.row.common_names() == 0
                || first.count > 1 && !self.rows.is_empty() && self.lack_figure_of(first)
        };
        second.row.is_wordy() && !is_repeat && (heads_figures || heads_text())
    }
}
