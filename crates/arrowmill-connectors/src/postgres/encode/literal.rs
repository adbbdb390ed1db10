//! PostgreSQL's text forms of arrays, records and bytes, and JSON's of the first two.
//!
//! They are read here, and not by the server, so that each item is checked as any other value is.

use std::borrow::Cow;

use indexmap::IndexMap;
use serde_json::value::RawValue;

use super::cells::Why;
use crate::postgres::types::{Kind, PgType};

const MOST_DIMENSIONS: usize = 6;
const NOT_AN_ARRAY: Why = Why::Borrowed("it is not an array like {1,2} or [1,2]");

/// An item's spelling, or NULL.
pub(super) type Item<'a> = Option<Cow<'a, str>>;

/// The lengths of an array's dimensions, learned as its lists are met.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Shape {
    pub(super) lengths: Vec<Option<usize>>,
    /// The first index of each dimension, where it is given.
    pub(super) starts: Vec<i32>,
    /// How many lists enclose an item.
    depth: Option<usize>,
}

impl Shape {
    pub(super) const RAGGED: Why = Why::Borrowed("its inner lists are not all of one length");

    /// Notes a list that `depth` others enclose.
    pub(super) fn list(&mut self, depth: usize, length: usize) -> Result<(), Why> {
        self.lengths.resize(self.lengths.len().max(depth + 1), None);
        match self.lengths[depth].replace(length) {
            _ if length == 0 && depth > 0 => Err("it holds an empty list".into()),
            Some(other) if other != length => Err(Self::RAGGED),
            _ => Ok(()),
        }
    }

    /// Fails before a list that is nested too deeply is entered.
    pub(super) fn enter(depth: usize) -> Result<(), Why> {
        if depth < MOST_DIMENSIONS { Ok(()) } else { Err("it has over 6 dimensions".into()) }
    }

    fn item(&mut self, depth: usize) -> Result<(), Why> {
        if *self.depth.get_or_insert(depth) == depth { Ok(()) } else { Err(Self::RAGGED) }
    }
}

/// Reads an array, adding its items to `items` in order.
pub(super) fn array<'a>(
    text: &'a str,
    item: &PgType,
    separator: char,
    items: &mut Vec<Item<'a>>,
) -> Result<Shape, Why> {
    let mut rest = text.trim();
    let mut shape = Shape::default();
    if rest.starts_with('[') && rest.ends_with(']') {
        json_list(rest, item, 0, &mut shape, items)?;
        return Ok(shape);
    }
    let mut declared = Vec::new();
    while let Some(bounds) = rest.strip_prefix('[') {
        let (bounds, after) = bounds.split_once(']').ok_or(NOT_AN_ARRAY)?;
        let (start, end) = bounds.split_once(':').unwrap_or(("1", bounds));
        let (Ok(start), Ok(end)) = (start.parse::<i32>(), end.parse::<i32>()) else {
            return Err(NOT_AN_ARRAY);
        };
        shape.starts.push(start);
        declared.push(usize::try_from(i64::from(end) - i64::from(start) + 1).ok());
        rest = after.strip_prefix('=').unwrap_or(after);
    }
    braced_list(&mut rest, separator, 0, &mut shape, items)?;
    let is_as_declared = declared.is_empty() || declared == shape.lengths;
    if rest.is_empty() && is_as_declared { Ok(shape) } else { Err(NOT_AN_ARRAY) }
}

fn braced_list<'a>(
    rest: &mut &'a str,
    separator: char,
    depth: usize,
    shape: &mut Shape,
    items: &mut Vec<Item<'a>>,
) -> Result<(), Why> {
    Shape::enter(depth)?;
    *rest = rest.strip_prefix('{').ok_or(NOT_AN_ARRAY)?.trim_ascii_start();
    let mut length = 0;
    while !rest.starts_with('}') {
        if length > 0 {
            *rest = rest.strip_prefix(separator).ok_or(NOT_AN_ARRAY)?.trim_ascii_start();
        }
        if rest.starts_with('{') {
            braced_list(rest, separator, depth + 1, shape, items)?;
        } else {
            shape.item(depth)?;
            let spelling = take_item(rest, &[separator, '{', '}']).ok_or(NOT_AN_ARRAY)?;
            items.push(match spelling.trim_ascii_end() {
                "" => return Err(NOT_AN_ARRAY),
                word if word.eq_ignore_ascii_case("null") => None,
                // The last space is kept if a backslash stands before it.
                word if word.bytes().rev().take_while(|byte| *byte == b'\\').count() % 2 == 1 => {
                    Some(unquote(&spelling[..=word.len()]))
                }
                word => Some(unquote(word)),
            });
        }
        *rest = rest.trim_ascii_start();
        length += 1;
    }
    *rest = &rest[1..];
    shape.list(depth, length)
}

fn json_list<'a>(
    text: &'a str,
    item: &PgType,
    depth: usize,
    shape: &mut Shape,
    items: &mut Vec<Item<'a>>,
) -> Result<(), Why> {
    Shape::enter(depth)?;
    let values: Vec<&RawValue> = serde_json::from_str(text).map_err(|_| NOT_AN_ARRAY)?;
    for value in &values {
        if value.get().starts_with('[') && !takes_lists(item) {
            json_list(value.get(), item, depth + 1, shape, items)?;
        } else {
            shape.item(depth)?;
            items.push(json_item(value, item).ok_or(NOT_AN_ARRAY)?);
        }
    }
    shape.list(depth, values.len())
}

/// Whether a list is one value of this type, and not a further dimension of an array of them.
pub(super) fn takes_lists(item: &PgType) -> bool {
    matches!(item.kind, Kind::Json | Kind::Jsonb | Kind::Array(..))
}

fn json_item<'a>(value: &'a RawValue, to: &PgType) -> Option<Item<'a>> {
    Some(match value.get() {
        "null" => None,
        text if text.starts_with('"') && !matches!(to.kind, Kind::Json | Kind::Jsonb) => {
            Some(serde_json::from_str::<String>(text).ok()?.into())
        }
        text => Some(text.into()),
    })
}

/// Reads `(1,a)` by position, or a JSON object by name.
pub(super) fn record<'a>(text: &'a str, fields: &[(String, PgType)]) -> Result<Vec<Item<'a>>, Why> {
    let malformed = || Why::from(format!("it is not a record of {} fields", fields.len()));
    let text = text.trim();
    let Some(mut rest) = text.strip_prefix('(') else {
        let members: IndexMap<String, &RawValue> =
            serde_json::from_str(text).map_err(|_| malformed())?;
        let keys: Vec<_> = members.keys().map(String::as_str).collect();
        let names: Vec<_> = fields.iter().map(|(name, _)| name.as_str()).collect();
        let mut items = vec![None; fields.len()];
        for ((key, value), field) in
            members.iter().zip(arrowmill_formats::names::pair(&keys, &names))
        {
            let field = field.ok_or_else(|| format!("the type has no field {key:?}"))?;
            items[field] = json_item(value, &fields[field].1).ok_or_else(malformed)?;
        }
        return Ok(items);
    };
    let mut items = Vec::new();
    for index in 1..=fields.len() {
        let spelling = take_item(&mut rest, &[',', ')']).ok_or_else(malformed)?;
        items.push((!spelling.is_empty()).then(|| unquote(spelling)));
        let end = if index == fields.len() { ')' } else { ',' };
        rest = rest.strip_prefix(end).ok_or_else(malformed)?;
    }
    if rest.is_empty() { Ok(items) } else { Err(malformed()) }
}

/// Takes the text before the first of `ends` that is neither quoted nor escaped.
fn take_item<'a>(rest: &mut &'a str, ends: &[char]) -> Option<&'a str> {
    let (mut is_quoted, mut is_escaped) = (false, false);
    let end = rest.find(|next: char| {
        match next {
            _ if is_escaped => is_escaped = false,
            '\\' => is_escaped = true,
            '"' => is_quoted = !is_quoted,
            _ => return !is_quoted && ends.contains(&next),
        }
        false
    })?;
    let item;
    (item, *rest) = rest.split_at(end);
    Some(item)
}

fn unquote(spelling: &str) -> Cow<'_, str> {
    if !spelling.contains(['"', '\\']) {
        return spelling.into();
    }
    let mut text = String::new();
    let mut is_quoted = false;
    let mut chars = spelling.chars().peekable();
    while let Some(next) = chars.next() {
        match next {
            '\\' => text.extend(chars.next()),
            '"' if is_quoted && chars.next_if_eq(&'"').is_some() => text.push('"'),
            '"' => is_quoted = !is_quoted,
            other => text.push(other),
        }
    }
    text.into()
}

/// Reads `\x00ff`, or text in which `\\` and `\377` stand for one byte each.
pub(super) fn bytea(text: &str, out: &mut Vec<u8>) -> Result<(), Why> {
    const MALFORMED: Why = Why::Borrowed("it is not bytes spelled like \\x00ff");

    let byte = |digits: &[u8], radix| {
        let add = |sum, digit: &u8| Some(sum * radix + char::from(*digit).to_digit(radix)?);
        digits.iter().try_fold(0, add).and_then(|sum| u8::try_from(sum).ok()).ok_or(MALFORMED)
    };
    let is_hex = text.starts_with("\\x");
    let mut rest = &text.as_bytes()[if is_hex { 2 } else { 0 }..];
    while !rest.is_empty() {
        let (value, length) = match rest {
            [_, _, ..] if is_hex => (byte(&rest[..2], 16)?, 2),
            _ if is_hex => return Err(MALFORMED),
            [b'\\', b'\\', ..] => (b'\\', 2),
            [b'\\', ..] => (byte(rest.get(1..4).ok_or(MALFORMED)?, 8)?, 4),
            _ => (rest[0], 1),
        };
        out.push(value);
        rest = &rest[length..];
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use arrow::datatypes::{DataType, Field};

    use super::*;

    fn read(text: &str) -> Result<String, Why> {
        let item = PgType::for_new_column(&Field::new("", DataType::Utf8, true));
        let mut items = Vec::new();
        let lengths = array(text, &item, ',', &mut items)?.lengths;
        let items: Vec<_> = items.iter().map(|item| item.as_deref().unwrap_or("∅")).collect();
        Ok(format!("{:?} {}", lengths.iter().flatten().collect::<Vec<_>>(), items.join("|")))
    }

    #[test]
    fn arrays_are_read_in_both_spellings() {
        assert_eq!(
            read(r#"{ a b , "c,\"}" ,NULL,"null",d\ }"#).unwrap(),
            "[5] a b|c,\"}|∅|null|d "
        );
        assert_eq!(read("[0:1][1:1]={{1},{2}}").unwrap(), "[2, 1] 1|2");
        assert_eq!(read(r#"[["a\n", null], [1.50, {}]]"#).unwrap(), "[2, 2] a\n|∅|1.50|{}");
        assert_eq!(read("{}").unwrap(), "[0] ");
        let deep = "{".repeat(100_000);
        for text in ["", "{", "{a", "{a,}", "{a}x", "{{1},2}", "[[1],[2,3]]", "[1:3]={1}", &deep] {
            assert!(read(text).is_err(), "{text}");
        }
    }

    #[test]
    fn bytes_are_hexadecimal_or_escaped() {
        let read = |text| {
            let mut out = Vec::new();
            bytea(text, &mut out).map(|()| out).ok()
        };
        assert_eq!(read(r"\x00fF"), Some(vec![0, 255]));
        assert_eq!(read(r"a\\\001"), Some(vec![b'a', b'\\', 1]));
        assert_eq!([r"\x0", r"\xé", r"\400", r"a\"].map(read), [const { None }; 4]);
    }
}
