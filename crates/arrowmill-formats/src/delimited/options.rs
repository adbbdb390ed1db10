//! The options of delimited text.

use derive_setters::Setters;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::grammar::{Delimiter, Grammar};
use crate::header::Request;
use crate::{Error, Header, Result};

/// How to read delimited text. Whatever is not set is detected for each file.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema, Setters)]
#[serde(default)]
#[setters(strip_option, generate_private = true)]
#[setters(generate_delegates(ty = "crate::ReadOptions", field = "delimited"))]
#[non_exhaustive]
pub struct DelimitedOptions {
    /// What stands between the fields of a CSV file: any text, `tab`, `whitespace` for any run of
    /// spaces and tabs, or `aligned` for a run of two or more. By default it is whichever splits
    /// the first rows most evenly.
    #[setters(into)]
    pub(crate) delimiter: Option<String>,
    /// The character that encloses a CSV field, or `none`. By default `"`, unless the file shows
    /// that it uses `'` or none.
    #[setters(into)]
    pub(crate) quote: Option<String>,
    /// The character that makes the quote, delimiter or line end after it plain text in a CSV file,
    /// or `none`. By default quotes are doubled, unless the file shows that it uses `\`.
    #[setters(into)]
    pub(crate) escape: Option<String>,
    /// What ends a row: any text, in which `\n`, `\r`, `\t` and `\xNN` stand for those characters.
    /// By default LF, CRLF or CR.
    #[setters(into)]
    pub(crate) row_separator: Option<String>,
    /// Lines that start with this text are passed over, wherever they are.
    #[setters(into)]
    pub(crate) comment: Option<String>,
    /// Whether spaces around a CSV field are dropped, outside its quotes. By default they are if
    /// the header and the first rows have them at every delimiter.
    pub(crate) trim: Option<bool>,
    /// Whether a CSV field such as `="007"` is read as `007`. By default it is if the first rows
    /// have such fields.
    pub(crate) unwrap_formulas: Option<bool>,
    /// Whether a row names the columns, or its line, or the lines of several rows whose names are
    /// joined. By default the table's first row does, unless it looks like the rows below it.
    /// Without a header, the names are `column_1`, `column_2` and so on.
    #[setters(into)]
    pub(crate) header: Option<Header>,
    /// How many lines to pass over at the start of each file. By default titles and export details
    /// are detected, and skipped with a warning.
    pub(crate) skip: Option<u64>,
    /// Whether a row of units follows the header and is passed over. By default it is detected,
    /// and skipped with a warning.
    pub(crate) units: Option<bool>,
    /// How many lines to leave out at the end of each file, up to its last text. By default none
    /// are, and totals, notes or a second table draw a warning.
    pub(crate) footer: Option<u64>,
    /// Whether a row whose cells are all empty is skipped, or is a row of NULLs. By default it is
    /// skipped; in a CSV file, with a warning.
    pub(crate) skip_empty_rows: Option<bool>,
    /// The names of the columns, in order. They replace those of a header.
    #[setters(skip)]
    pub(crate) names: Option<Vec<String>>,
    /// Makes column names snake_case: `Unit Price (€)` becomes `unit_price`.
    pub(crate) sanitize: Option<bool>,
    /// Keeps fields that the header has no name for, in columns that are named after their
    /// position. By default a row with such a field is a bad row.
    pub(crate) keep_extra: Option<bool>,
    /// What starts the names of those columns, by default `column_`. It implies `keep_extra`.
    #[setters(into)]
    pub(crate) extra_prefix: Option<String>,
    /// The most columns that a table may have. By default 20000.
    pub(crate) max_columns: Option<usize>,
    /// Set when rows are added to the file, which must fill its empty margins too.
    #[serde(skip)]
    #[setters(skip)]
    pub(crate) keeps_margins: bool,
}

impl crate::ReadOptions {
    /// Sets the names of the columns, in order. They replace those of a header.
    pub fn names(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.delimited.names = Some(names.into_iter().map(Into::into).collect());
        self
    }
}

impl DelimitedOptions {
    /// The bytes of `row_separator`.
    pub(crate) fn row_end(&self) -> Result<Option<Vec<u8>>> {
        self.row_separator.as_deref().map(|text| unescaped("row_separator", text)).transpose()
    }

    pub(super) fn check(&self) -> Result<Given> {
        let delimiter = self.delimiter.as_deref().map(|text| match text {
            "tab" => Ok(Delimiter::byte(b'\t')),
            "space" => Ok(Delimiter::byte(b' ')),
            "whitespace" => Ok(Delimiter::Whitespace),
            "aligned" => Ok(Delimiter::Aligned),
            _ => unescaped("delimiter", text).map(Delimiter::Text),
        });
        let quote = character("quote", self.quote.as_deref())?;
        let escape = character("escape", self.escape.as_deref())?;
        let given = Given {
            delimiter: delimiter.transpose()?,
            quote,
            // A quote that escapes itself is one that is doubled.
            escape: escape.map(|it| it.filter(|it| Some(*it) != quote.unwrap_or(Some(b'"')))),
            trim: self.trim,
            unwrap_formulas: self.unwrap_formulas,
            row_end: self.row_end()?,
            comment: self.comment.as_deref().map(|text| unescaped("comment", text)).transpose()?,
            footer: self.footer,
            skip_empty_rows: self.skip_empty_rows,
            keeps_margins: self.keeps_margins,
            request: Request::new(self)?,
        };
        given.refuse_clashes()?;
        Ok(given)
    }
}

/// [`DelimitedOptions`] that were checked. What is `None` is left to detection.
#[derive(Debug, Clone)]
pub(super) struct Given {
    pub delimiter: Option<Delimiter>,
    pub quote: Option<Option<u8>>,
    pub escape: Option<Option<u8>>,
    pub trim: Option<bool>,
    pub unwrap_formulas: Option<bool>,
    pub row_end: Option<Vec<u8>>,
    pub comment: Option<Vec<u8>>,
    pub footer: Option<u64>,
    pub skip_empty_rows: Option<bool>,
    pub keeps_margins: bool,
    pub request: Request,
}

impl Given {
    /// The grammar with `delimiter`, and the usual choice for all that is left open.
    pub fn grammar(&self, delimiter: Delimiter) -> Grammar {
        Grammar {
            quote: self.quote.unwrap_or(Some(b'"')),
            escape: self.escape.flatten(),
            trims: delimiter.is_run()
                || self.trim == Some(true) && !delimiter.bytes().starts_with(b" "),
            unwraps: self.unwrap_formulas == Some(true),
            row_end: self.row_end.clone(),
            comment: self.comment.clone(),
            delimiter,
        }
    }

    /// The same options, with the delimiter and the quoting of `grammar`.
    pub fn settled_as(&self, grammar: &Grammar) -> Self {
        let (quote, escape) = (Some(grammar.quote), Some(grammar.escape));
        Self { delimiter: Some(grammar.delimiter.clone()), quote, escape, ..self.clone() }
    }

    /// Whether an `option` about the grammar is set.
    pub fn has(&self, option: &str) -> bool {
        match option {
            "delimiter" => self.delimiter.is_some(),
            "quote" => self.quote.is_some(),
            "escape" => self.escape.is_some(),
            "trim" => self.trim.is_some(),
            _ => self.unwrap_formulas.is_some(),
        }
    }

    /// Whether `byte` cannot be the delimiter.
    pub fn has_other_use_for(&self, byte: u8) -> bool {
        [self.quote.unwrap_or(Some(b'"')), self.escape.flatten()].contains(&Some(byte))
            || self.row_end.as_deref() == Some(&[byte])
    }

    fn refuse_clashes(&self) -> Result<()> {
        let clash = |key: &str, other: &str| {
            Err(Error::invalid(format!("`{key}` holds the {other}"))
                .with_help("Change one of them. A quote or an escape can be `none`.")
                .under(key))
        };
        let delimiter = self.delimiter.as_ref().map_or(&[][..], Delimiter::bytes);
        let grammar = self.grammar(Delimiter::Whitespace);
        let row_end = self.row_end.as_deref().unwrap_or_default();
        for (key, bytes) in [("delimiter", delimiter), ("row_separator", row_end)] {
            for (other, byte) in [("quote", grammar.quote), ("escape", grammar.escape)] {
                if byte.is_some_and(|byte| bytes.contains(&byte)) {
                    return clash(key, other);
                }
            }
        }
        let comment = self.comment.as_deref().unwrap_or_default();
        for (key, bytes) in [("delimiter", delimiter), ("comment", comment)] {
            if grammar.line_len(bytes) < bytes.len() {
                return clash(key, "row separator");
            }
        }
        Ok(())
    }
}

/// The character that an option names, or none, if it is set.
fn character(option: &str, text: Option<&str>) -> Result<Option<Option<u8>>> {
    match text.map(str::as_bytes) {
        None => Ok(None),
        Some(b"" | b"none") => Ok(Some(None)),
        Some(br"\\") => Ok(Some(Some(b'\\'))),
        Some(&[byte]) if !byte.is_ascii_whitespace() => Ok(Some(Some(byte))),
        Some(_) => Err(Error::invalid(format!("{:?} cannot be the {option}", text.unwrap_or("")))
            .with_help("Give one ASCII character that is not white space, or `none`.")
            .under(option)),
    }
}

/// The bytes of an option in which `\n`, `\r`, `\t`, `\0` and `\xNN` stand for characters.
fn unescaped(option: &str, text: &str) -> Result<Vec<u8>> {
    let (mut bytes, mut rest) = (Vec::new(), text.as_bytes());
    while let Some(&first) = rest.first() {
        let code = rest.get(2..4).and_then(|hex| str::from_utf8(hex).ok());
        let code = code.and_then(|hex| u8::from_str_radix(hex, 16).ok()).filter(u8::is_ascii);
        let (byte, len) = match (rest, code) {
            ([b'\\', b'n', ..], _) => (b'\n', 2),
            ([b'\\', b'r', ..], _) => (b'\r', 2),
            ([b'\\', b't', ..], _) => (b'\t', 2),
            ([b'\\', b'0', ..], _) => (0, 2),
            ([b'\\', b'\\', ..], _) => (b'\\', 2),
            ([b'\\', b'x', ..], Some(code)) => (code, 4),
            _ => (first, 1),
        };
        bytes.push(byte);
        rest = &rest[len..];
    }
    match bytes.is_empty() {
        true => Err(Error::invalid(format!("`{option}` cannot be empty")).under(option)),
        false => Ok(bytes),
    }
}
