//! Names of tables and columns: reading the user's, and writing them into SQL.

use std::fmt;

use arrowmill_formats::{Error, Result};

/// The server cuts a longer name without an error.
pub(super) const NAME_BYTES: usize = 63;

/// A name as SQL must spell it.
pub(super) fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// As much of a name as the server keeps.
pub(super) fn shorten(name: &str) -> &str {
    &name[..name.floor_char_boundary(NAME_BYTES)]
}

/// Joins pieces of SQL with commas.
pub(super) fn list(items: impl IntoIterator<Item = String>) -> String {
    items.into_iter().collect::<Vec<_>>().join(", ")
}

/// One part of a table's name.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Name {
    pub(super) text: String,
    /// A name in double quotes matches only in its own letter case.
    pub(super) is_quoted: bool,
}

/// What the `table` option says.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct TableName {
    pub(super) schema: Option<Name>,
    pub(super) table: Name,
}

impl TableName {
    pub(super) fn parse(text: &str) -> Result<Self> {
        let malformed = || {
            Error::invalid(format!("{text:?} is not the name of a table")).with_help(
                "Write `name` or `schema.name`, with double quotes around a name that holds a dot.",
            )
        };
        let (first, rest) = Name::take(text).ok_or_else(malformed)?;
        let name = match rest.strip_prefix('.').and_then(Name::take) {
            None if rest.is_empty() => Self { schema: None, table: first },
            Some((table, "")) => Self { schema: Some(first), table },
            _ => return Err(malformed()),
        };
        let is_long = |part: &&Name| part.text.len() > NAME_BYTES;
        let long = name.schema.iter().chain([&name.table]).find(is_long);
        match long {
            None => Ok(name),
            Some(long) => Err(Error::invalid(format!(
                "the name {:?} is longer than the {NAME_BYTES} bytes that PostgreSQL keeps",
                long.text
            ))
            .with_help("Choose a shorter one.")),
        }
    }
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(schema) = &self.schema {
            write!(f, "{}.", quote(&schema.text))?;
        }
        f.write_str(&quote(&self.table.text))
    }
}

impl Name {
    /// The name that `text` starts with, and what follows it.
    fn take(text: &str) -> Option<(Self, &str)> {
        let (name, rest) = match text.strip_prefix('"') {
            None => {
                let (name, rest) = text.split_at(text.find('.').unwrap_or(text.len()));
                (Self { text: name.to_owned(), is_quoted: false }, rest)
            }
            Some(mut rest) => {
                let mut text = String::new();
                loop {
                    let (piece, after) = rest.split_once('"')?;
                    text.push_str(piece);
                    match after.strip_prefix('"') {
                        Some(after) => rest = after,
                        None => break (Self { text, is_quoted: true }, after),
                    }
                    text.push('"');
                }
            }
        };
        (!name.text.is_empty() && !name.text.contains('\0')).then_some((name, rest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn table_names_are_split_at_a_dot_outside_quotes() {
        for (given, sql) in [
            ("orders", r#""orders""#),
            ("Sales.Big Orders", r#""Sales"."Big Orders""#),
            (r#""a.b"."c""d""#, r#""a.b"."c""d""#),
            (r#"x"; --"#, r#""x""; --""#),
        ] {
            assert_eq!(TableName::parse(given).unwrap().to_string(), sql);
        }
        for given in ["", ".", "a.", ".a", "a.b.c", "\"a", "\"a\"b", "\"\"", &"é".repeat(32)] {
            assert!(TableName::parse(given).is_err(), "{given}");
        }
    }

    #[test]
    fn a_name_is_shortened_between_characters() {
        assert_eq!(shorten(&"é".repeat(40)), "é".repeat(31));
    }
}
