//! From the header's cells to the columns' final names.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use super::{Request, Row};
use crate::{Error, Result};

/// The names of a table of `width` columns under the `header` rows, and which of them were written.
pub(super) fn columns(
    header: &[&Row],
    width: usize,
    request: &Request,
) -> Result<(Vec<String>, Range<usize>)> {
    request.check_width(width)?;
    let mut names = joined(header, width);
    if let Some(given) = &request.names {
        let reach = header.iter().map(|row| row.reach()).max().unwrap_or(0);
        if reach > given.len() && request.extra_prefix.is_none() {
            let count = given.len();
            return Err(Error::failed(format!(
                "the header has {reach} columns, but `names` has {count}"
            ))
            .with_help("Give a name for each column, or set `keep_extra=true`."));
        }
        names.clone_from(given);
    }
    if request.sanitize {
        names.iter_mut().for_each(|name| *name = snake_case(name));
    }
    let is_named = |name: &String| !name.is_empty();
    let named = match (names.iter().position(is_named), names.iter().rposition(is_named)) {
        _ if request.names.is_some() => 0..names.len(),
        (Some(first), Some(last)) => first..last + 1,
        _ => 0..1,
    };
    Ok((distinct_names(names), named))
}

/// Joins the rows of a header. A name in an upper row spans the empty cells after it, as a merged
/// cell does, while the last row has names for them.
fn joined(header: &[&Row], width: usize) -> Vec<String> {
    let mut names = vec![String::new(); width];
    let mut starts_group = vec![false; width];
    for (level, row) in header.iter().enumerate() {
        let lower = &header[level + 1..];
        let mut spanning = "";
        for (column, name) in names.iter_mut().enumerate() {
            let own = row.text(column);
            if !own.is_empty()
                || starts_group[column]
                || lower.iter().all(|row| row.text(column).is_empty())
            {
                spanning = own;
            }
            starts_group[column] |= !own.is_empty();
            if !spanning.is_empty() && name != spanning {
                name.extend((!name.is_empty()).then_some(' '));
                name.push_str(spanning);
            }
        }
    }
    names
}

/// `Unit Price (€)` and `unitPrice` become `unit_price`. Letters of any script stay.
fn snake_case(name: &str) -> String {
    let chars: Vec<_> = name.chars().filter(|c| !matches!(c, '\'' | '’')).collect();
    let mut snake = String::new();
    let mut is_break = false;
    for (at, &c) in chars.iter().enumerate() {
        // Vowel signs and accents that follow a letter belong to it.
        if !c.is_alphanumeric() && !matches!(c, '\u{300}'..='\u{36f}' | '\u{900}'..='\u{eff}') {
            is_break = true;
            continue;
        }
        let previous = at.checked_sub(1).map(|at| chars[at]);
        let starts_word =
            chars.get(at + 1..at + 3).is_some_and(|it| it.iter().all(|c| c.is_lowercase()));
        is_break |= c.is_uppercase()
            && previous.is_some_and(|it| it.is_lowercase() || it.is_alphanumeric() && starts_word);
        if std::mem::take(&mut is_break) && !snake.is_empty() {
            snake.push('_');
        }
        snake.extend(c.to_lowercase());
    }
    snake
}

/// Names an empty one after its position and numbers a repeated one, without taking a name that
/// another column has.
pub(crate) fn distinct_names(written: Vec<String>) -> Vec<String> {
    let mut taken: HashSet<String> = written.iter().cloned().collect();
    let mut uses: HashMap<String, usize> = HashMap::new();
    let distinct = |(index, name): (usize, String)| {
        let is_empty = name.trim().is_empty();
        let stem = if is_empty { format!("column_{}", index + 1) } else { name };
        let is_first = match is_empty {
            true => taken.insert(stem.clone()),
            false => !uses.contains_key(&stem),
        };
        if is_first {
            uses.insert(stem.clone(), 1);
            return stem;
        }
        let mut number = uses.get(&stem).copied().unwrap_or(1);
        loop {
            number += 1;
            let numbered = format!("{stem}_{number}");
            if taken.insert(numbered.clone()) {
                if !is_empty {
                    uses.insert(stem, number);
                }
                return numbered;
            }
        }
    };
    written.into_iter().enumerate().map(distinct).collect()
}
