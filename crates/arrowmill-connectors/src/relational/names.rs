//! Names of tables, as users write them.

use arrowmill_formats::{Error, Result};

use super::Dialect;

/// One part of a table's name.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Name {
    pub(crate) text: String,
    /// A name in double quotes matches only in its own letter case.
    pub(crate) is_quoted: bool,
}

/// What the `table` option says.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct TableName {
    pub(crate) schema: Option<Name>,
    pub(crate) table: Name,
}

impl TableName {
    /// Reads `name` or `schema.name`.
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let malformed = || {
            Error::invalid(format!("{text:?} is not the name of a table")).with_help(
                "Write `name` or `schema.name`, with double quotes around a name that holds a dot.",
            )
        };
        let (first, rest) = Name::take(text).ok_or_else(malformed)?;
        match rest.strip_prefix('.').and_then(Name::take) {
            None if rest.is_empty() => Ok(Self { schema: None, table: first }),
            Some((table, "")) => Ok(Self { schema: Some(first), table }),
            _ => Err(malformed()),
        }
    }

    /// The name as `dialect` must spell it.
    pub(crate) fn quoted(&self, dialect: Dialect) -> String {
        let parts = self.schema.iter().chain([&self.table]);
        parts.map(|part| dialect.quote(&part.text)).collect::<Vec<_>>().join(".")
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

/// Names or expressions with commas between them.
pub(crate) fn list(items: impl IntoIterator<Item = String>) -> String {
    items.into_iter().collect::<Vec<_>>().join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_part_is_quoted_for_its_system() {
        let name = TableName::parse(r#""a.b".c]`"d"#).unwrap();
        assert_eq!(name.quoted(Dialect::Postgres), r#""a.b"."c]`""d""#);
        assert_eq!(name.quoted(Dialect::MySql), r#"`a.b`.`c]``"d`"#);
        assert_eq!(name.quoted(Dialect::SqlServer), r#"[a.b].[c]]`"d]"#);
    }
}
