//! Names of tables and columns: reading the user's, and writing them into SQL.

use arrowmill_formats::{Error, Result};

pub(super) use crate::relational::list;
use crate::relational::{Dialect, TableName};

/// The server cuts a longer name without an error.
pub(super) const NAME_BYTES: usize = 63;

/// A name as SQL must spell it.
pub(super) fn quote(name: &str) -> String {
    Dialect::Postgres.quote(name)
}

/// As much of a name as the server keeps.
pub(super) fn shorten(name: &str) -> &str {
    &name[..name.floor_char_boundary(NAME_BYTES)]
}

/// Reads what the `table` option says.
pub(super) fn table_name(text: &str) -> Result<TableName> {
    let name = TableName::parse(text)?;
    let long = name.schema.iter().chain([&name.table]).find(|part| part.text.len() > NAME_BYTES);
    match long {
        None => Ok(name),
        Some(long) => Err(Error::invalid(format!(
            "the name {:?} is longer than the {NAME_BYTES} bytes that PostgreSQL keeps",
            long.text
        ))
        .with_help("Choose a shorter one.")),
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
            assert_eq!(table_name(given).unwrap().quoted(Dialect::Postgres), sql);
        }
        for given in ["", ".", "a.", ".a", "a.b.c", "\"a", "\"a\"b", "\"\"", &"é".repeat(32)] {
            assert!(table_name(given).is_err(), "{given}");
        }
    }

    #[test]
    fn a_name_is_shortened_between_characters() {
        assert_eq!(shorten(&"é".repeat(40)), "é".repeat(31));
    }
}
