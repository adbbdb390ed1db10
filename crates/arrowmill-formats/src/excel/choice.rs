//! Which sheets of a workbook to read.

use regex::{Regex, RegexBuilder};

use super::book::{Book, Sheet};
use super::options::Sheets;
use crate::{Error, Result, names, quoted};

/// A warning names this many sheets at most.
const MOST_NAMED: usize = 10;

/// The positions of the sheets to read, and a warning if data is left out unasked.
pub(super) fn choose(book: &Book, wanted: Option<&Sheets>) -> Result<(Vec<usize>, Option<String>)> {
    let sheets = book.sheets();
    let all: Vec<&str> = sheets.iter().map(|sheet| &*sheet.name).collect();
    let found = match wanted {
        None => return first_with_data(book),
        // The command line has no lists, and a name may hold a comma.
        Some(Sheets::One(one)) => match matching(one, sheets, &all) {
            Err(_) if one.contains(',') && !is_regex(one) => {
                each(one.split(',').map(str::trim), |one| matching(one, sheets, &all))?
            }
            found => found?,
        },
        Some(Sheets::List(list)) => each(list, |one| matching(one, sheets, &all))?,
        Some(Sheets::Chosen(chooser)) => each((chooser.0)(&all), |name| {
            let found = names::find(&name, all.iter().copied());
            found.map(|at| vec![at]).ok_or_else(|| missing(&name, &all))
        })?,
    };
    match found.iter().map(|&at| &sheets[at]).find(|sheet| !sheet.has_cells) {
        Some(sheet) => {
            Err(Error::failed(format!("the sheet {} has no cells", quoted(&sheet.name)))
                .with_help("It is a chart or a macro. Set `sheet` to a worksheet."))
        }
        None => Ok((found, None)),
    }
}

/// What all of `items` find, with no sheet twice.
fn each<T>(
    items: impl IntoIterator<Item = T>,
    find: impl Fn(T) -> Result<Vec<usize>>,
) -> Result<Vec<usize>> {
    let mut found = indexmap::IndexSet::new();
    for item in items {
        found.extend(find(item)?);
    }
    Ok(found.into_iter().collect())
}

fn first_with_data(book: &Book) -> Result<(Vec<usize>, Option<String>)> {
    let sheets = book.sheets();
    let mut order: Vec<_> = (0..sheets.len()).filter(|&at| sheets[at].has_cells).collect();
    order.sort_by_key(|&at| !sheets[at].is_visible);
    let (mut chosen, mut others) = (None, Vec::new());
    for at in order {
        let has_data = book.has_data(at);
        match chosen {
            None => chosen = has_data?.then_some(at),
            // Damage to a sheet that is not read is no reason to fail.
            Some(_) if has_data.unwrap_or(true) => others.push(at),
            Some(_) => {}
        }
        if others.len() > MOST_NAMED {
            break;
        }
    }
    let describe = |&at: &usize| {
        let Sheet { name, is_visible, .. } = &sheets[at];
        format!("{}{}", quoted(name), if *is_visible { "" } else { " (hidden)" })
    };
    let notice = chosen.filter(|_| !others.is_empty()).map(|chosen| {
        let named: Vec<_> = others.iter().take(MOST_NAMED).map(describe).collect();
        let more = if others.len() > MOST_NAMED { " and more" } else { "" };
        format!(
            "only the sheet {} is read, but there is also data in {}{more}. Set `sheet` to a \
             name, or to `*` for all.",
            describe(&chosen),
            named.join(", ")
        )
    });
    Ok((chosen.into_iter().collect(), notice))
}

/// The sheets that one name, number or pattern stands for. A name comes first.
fn matching(wanted: &str, sheets: &[Sheet], all: &[&str]) -> Result<Vec<usize>> {
    let trimmed = || names::find(wanted.trim(), all.iter().map(|name| name.trim()));
    if let Some(at) = names::find(wanted, all.iter().copied()).or_else(trimmed) {
        return Ok(vec![at]);
    }
    if let Ok(number) = wanted.parse::<usize>() {
        return (1..=all.len()).contains(&number).then(|| vec![number - 1]).ok_or_else(|| {
            Error::failed(format!("there is no sheet number {number}")).with_help(format!(
                "Sheets are counted from 1 to {}. {}",
                all.len(),
                names::suggest("", all.iter().copied())
            ))
        });
    }
    let pattern = pattern(wanted)?.ok_or_else(|| missing(wanted, all))?;
    let is_match = |&at: &usize| sheets[at].has_cells && pattern.is_match(all[at]);
    let found: Vec<_> = (0..all.len()).filter(is_match).collect();
    if found.is_empty() {
        return Err(Error::failed(format!("no sheet matches {}", quoted(wanted)))
            .with_help(names::suggest("", all.iter().copied())));
    }
    Ok(found)
}

fn is_regex(text: &str) -> bool {
    text.len() > 1 && text.starts_with('/') && text.ends_with('/')
}

/// No sheet's name holds `*`, `?` or `/`, so these can mark a pattern.
fn pattern(text: &str) -> Result<Option<Regex>> {
    let built = if is_regex(text) {
        Regex::new(&text[1..text.len() - 1])
    } else if text.contains(['*', '?']) {
        let regex = regex::escape(text).replace("\\*", ".*").replace("\\?", ".");
        RegexBuilder::new(&format!("^{regex}$")).case_insensitive(true).build()
    } else {
        return Ok(None);
    };
    built.map(Some).map_err(|error| {
        Error::invalid(format!("{} is not a regular expression: {error}", quoted(text)))
            .under("sheet")
    })
}

fn missing(name: &str, all: &[&str]) -> Error {
    Error::failed(format!("there is no sheet {}", quoted(name)))
        .with_help(names::suggest(name, all.iter().copied()))
}
