//! The lists of `--each` and `--each-from`.

use std::io;

use arrowmill::{Error, Place, Result};
use chrono::{Months, NaiveDate};

use crate::args::EachFlags;

/// A longer range is refused before it fills the memory.
const LONGEST_RANGE: usize = 1_000_000;

/// A name and its values.
pub type List = (String, Vec<String>);

/// The lists, those of `--each` first. Lists with one name are joined.
pub fn lists(flags: &EachFlags) -> Result<Vec<List>> {
    if flags.each_from.iter().filter(|(_, path)| path == "-").count() > 1 {
        return Err(Error::invalid("standard input can hold only one list of values"));
    }
    let written = flags.each.iter().map(|(name, text)| (name, split(name, text)));
    let read = flags.each_from.iter().map(|(name, path)| (name, read(path)));
    let mut lists: Vec<List> = Vec::new();
    for (name, values) in written.chain(read) {
        match lists.iter_mut().find(|(known, _)| known == name) {
            Some((_, known)) => known.extend(values?),
            None => lists.push((name.clone(), values?)),
        }
    }
    Ok(lists)
}

/// Whether `--each` takes this text as one value.
pub fn is_plain(value: &str) -> bool {
    !value.is_empty() && !value.contains(',') && range(value).is_none()
}

fn split(name: &str, text: &str) -> Result<Vec<String>> {
    let mut values = Vec::new();
    for item in text.split(',') {
        match range(item) {
            Some(range) => values.extend(range?),
            None if item.is_empty() => {
                return Err(Error::invalid(format!("--each {name} has an empty value"))
                    .with_help(format!("Write it like --each {name}=a,b,c.")));
            }
            None => values.push(item.to_owned()),
        }
    }
    Ok(values)
}

fn read(path: &str) -> Result<Vec<String>> {
    let (name, text) = match path {
        "-" => ("standard input", io::read_to_string(io::stdin())),
        path => (path, std::fs::read_to_string(path)),
    };
    let text = text.map_err(|error| {
        Error::invalid(format!("the values cannot be read: {error}")).at(Place::file(name))
    })?;
    let lines = text.trim_start_matches('\u{feff}').lines();
    Ok(lines.filter(|line| !line.trim().is_empty()).map(str::to_owned).collect())
}

/// The values from one end to the other, if `item` is two runs of digits and dashes around `..`.
fn range(item: &str) -> Option<Result<Vec<String>>> {
    let is_end = |end: &str| {
        end.ends_with(|c: char| c.is_ascii_digit())
            && end.chars().all(|c| c.is_ascii_digit() || c == '-')
    };
    let (first, last) = item.split_once("..").filter(|(a, b)| is_end(a) && is_end(b))?;
    let values = numbers(first, last).or_else(|| days(first, last)).or_else(|| months(first, last));
    let fault = match values {
        None => "is not one of whole numbers, of days or of months",
        Some(values) if values.is_empty() => "ends before it starts",
        Some(values) if values.len() > LONGEST_RANGE => "has more than a million values",
        Some(values) => return Some(Ok(values)),
    };
    Some(Err(Error::invalid(format!("the range {item} {fault}")).with_help(
        "Write it like 1..12, 2025-01-30..2025-02-02 or 2025-01..2025-06. --each-from takes any \
         value as it is.",
    )))
}

/// A leading zero pads them all, as in `01..12`.
fn numbers(first: &str, last: &str) -> Option<Vec<String>> {
    let width = if first.starts_with('0') { first.len() } else { 0 };
    let all = first.parse::<i64>().ok()?..=last.parse().ok()?;
    Some(all.take(LONGEST_RANGE + 1).map(|number| format!("{number:0width$}")).collect())
}

fn days(first: &str, last: &str) -> Option<Vec<String>> {
    let (first, last) = (date(first)?, date(last)?);
    let all = first.iter_days().take_while(|day| *day <= last);
    Some(all.take(LONGEST_RANGE + 1).map(|day| day.to_string()).collect())
}

fn months(first: &str, last: &str) -> Option<Vec<String>> {
    let (first, last) = (date(&format!("{first}-01"))?, date(&format!("{last}-01"))?);
    let all = std::iter::successors(Some(first), |day| day.checked_add_months(Months::new(1)));
    Some(all.take_while(|day| *day <= last).map(|day| day.format("%Y-%m").to_string()).collect())
}

/// Only `YYYY-MM-DD`, so that the values are spelled as the ends are.
fn date(text: &str) -> Option<NaiveDate> {
    text.parse::<NaiveDate>().ok().filter(|date| text.len() == 10 && date.to_string() == text)
}
