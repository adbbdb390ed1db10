//! The `layout` option, parsed.

use std::collections::HashSet;

use crate::{Error, Result, quoted};

/// The length of a field that takes the rest of the record.
pub(super) const REST: usize = usize::MAX;
/// The name of a field that is left out.
const FILLER: &str = "_";

/// The stretches of a record, from its start and with nothing between them.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Layout {
    pub spans: Vec<Span>,
    /// The columns, in the order that the option gives them.
    pub names: Vec<String>,
    /// Where the last stretch ends, unless that is the end of the record.
    pub length: Option<usize>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Span {
    pub length: usize,
    pub role: Role,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// The column at this position.
    Column(usize),
    /// What the option says to leave out.
    Filler,
    /// What lies between two fields.
    Gap,
}

impl Layout {
    pub fn parse(text: &str) -> Result<Self> {
        let (mut fields, mut names, mut next) = (Vec::new(), Vec::new(), 0);
        let mut seen = HashSet::new();
        for entry in text.split(',').map(str::trim) {
            let (name, start, length) = field(entry, next)
                .ok_or_else(|| mistake(format!("{} is not a field", quoted(entry))))?;
            let role = match name {
                "" | FILLER => Role::Filler,
                _ if !seen.insert(name) => {
                    return Err(mistake(format!("two fields are named {}", quoted(name))));
                }
                _ => {
                    names.push(name.to_owned());
                    Role::Column(names.len() - 1)
                }
            };
            next = start.saturating_add(length);
            fields.push((start, Span { length, role }, entry));
        }
        if names.is_empty() {
            return Err(mistake("the layout has no field with a name".to_owned()));
        }

        fields.sort_by_key(|(start, ..)| *start);
        let (mut spans, mut end, mut before) = (Vec::new(), 0, "");
        for (start, span, entry) in fields {
            if start < end || end == REST {
                return Err(mistake(format!("{} overlaps {}", quoted(entry), quoted(before))));
            }
            spans.extend((start > end).then(|| Span { length: start - end, role: Role::Gap }));
            spans.push(span);
            (end, before) = (start.saturating_add(span.length), entry);
        }
        Ok(Self { spans, names, length: Some(end).filter(|end| *end != REST) })
    }
}

/// The name, the offset and the length of a field, which starts at `next` unless it says otherwise.
fn field(entry: &str, next: usize) -> Option<(&str, usize, usize)> {
    let number = |text: &str| text.trim().parse::<u32>().ok().filter(|it| *it > 0);
    let count = |text: &str| match text.trim() {
        "*" => Some(REST),
        text => number(text).map(|it| it as usize),
    };
    let offset = |text: &str| Some(number(text)? as usize - 1);
    let (name, place) = entry.rsplit_once(':')?;
    let (start, length) = if let Some((first, last)) = place.split_once('-') {
        let (start, end) = (offset(first)?, count(last)?);
        (start, if end == REST { REST } else { end.checked_sub(start).filter(|it| *it > 0)? })
    } else if let Some((first, length)) = place.split_once('+') {
        (offset(first)?, count(length)?)
    } else {
        (next, count(place)?)
    };
    Some((name.trim(), start, length))
}

/// An error in the option, with how to write it.
pub(super) fn mistake(message: String) -> Error {
    Error::invalid(message)
        .with_help(
            "Give lengths, as in `layout=name:5,code:3`, or first and last positions counted from \
             1, as in `layout=name:1-5,code:6-8`.",
        )
        .under("layout")
}
