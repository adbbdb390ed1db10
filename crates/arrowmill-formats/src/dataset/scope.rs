//! Which option applies to which format.

use crate::{Error, Format, Origin, ReadOptions, Result};

type Formats = &'static [&'static str];

const EVERY: Formats =
    &["csv", "json", "jsonl", "xml", "xlsx", "fixed", "lines", "parquet", "arrow"];
const TEXT: Formats = &["csv", "json", "jsonl", "xml", "fixed", "lines"];
/// Formats whose values are text that has to be typed.
const SPELLED: Formats = &["csv", "json", "jsonl", "xml", "xlsx", "fixed", "lines"];
/// Formats whose columns are named by a row above the data.
const HEADED: Formats = &["csv", "xlsx", "fixed"];
/// Those of them that take their columns from that row alone.
const TABULAR: Formats = &["csv", "xlsx"];
const NESTED: Formats = &["json", "jsonl", "xml"];

/// Every key of [`ReadOptions`], with the formats that heed it. A test holds it to the options.
const TABLE: &[(&str, Formats)] = &[
    ("format", EVERY),
    ("compression", EVERY),
    ("types", EVERY),
    ("partitions", EVERY),
    ("add_columns", EVERY),
    ("constants", EVERY),
    ("max_columns", EVERY),
    // Values
    ("date_format", SPELLED),
    ("decimal", SPELLED),
    ("nulls", SPELLED),
    // Text
    ("encoding", TEXT),
    ("member", EVERY),
    ("max_record_size", SPELLED),
    // Headers
    ("header", HEADED),
    ("skip", &["csv", "xlsx", "fixed", "lines"]),
    ("units", TABULAR),
    ("footer", TABULAR),
    ("skip_empty_rows", TABULAR),
    ("names", &["csv", "xlsx", "lines"]),
    ("sanitize", TABULAR),
    ("keep_extra", TABULAR),
    ("extra_prefix", TABULAR),
    // Delimited text
    ("row_separator", &["csv", "fixed", "lines"]),
    ("comment", &["csv", "fixed", "lines"]),
    ("escape", &["csv"]),
    ("trim", &["csv"]),
    ("unwrap_formulas", &["csv"]),
    ("delimiter", &["csv"]),
    ("quote", &["csv"]),
    // Fixed width and lines
    ("layout", &["fixed"]),
    ("layout_unit", &["fixed"]),
    ("record_length", &["fixed"]),
    ("max_length", &["lines"]),
    // JSON and XML
    ("path", NESTED),
    ("max_depth", NESTED),
    ("max_keys", NESTED),
    // Workbooks
    ("sheet", &["xlsx"]),
    ("fill_merged", &["xlsx"]),
    ("max_expansion", &["xlsx"]),
    ("max_workbook_memory", &["xlsx"]),
];

/// Refuses an option that belongs to other formats than `format`, since it would do nothing.
pub(super) fn check(format: Format, options: &ReadOptions) -> Result<()> {
    let [given, defaults] =
        [options, &ReadOptions::default()].map(|it| serde_json::to_value(it).unwrap_or_default());
    let mut set = TABLE.iter().filter(|(key, _)| given[key] != defaults[key]);
    set.try_for_each(|(key, owners)| require(format, key, owners).map_err(|it| it.under(*key)))?;
    options.set.add_columns.iter().try_for_each(|origin| {
        let owners = match origin {
            Origin::File | Origin::Path => EVERY,
            Origin::Line | Origin::Raw => SPELLED,
            Origin::Sheet => &["xlsx"],
        };
        require(format, &origin.to_string(), owners).map_err(|it| it.under("add_columns"))
    })
}

fn require(format: Format, what: &str, owners: Formats) -> Result<()> {
    if owners.contains(&format.to_string().as_str()) {
        return Ok(());
    }
    Err(Error::invalid(format!("`{what}` does not apply to {format}")).with_help(format!(
        "Remove it, or set `format` if that is wrong. It applies to: {}.",
        owners.join(", ")
    )))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn the_table_has_every_option_and_no_other() {
        let schema = schemars::schema_for!(ReadOptions);
        let options = schema.as_value()["properties"].as_object().unwrap();
        let options: BTreeSet<_> = options.keys().map(String::as_str).collect();
        let listed: BTreeSet<_> = TABLE.iter().map(|(key, _)| *key).collect();
        assert_eq!(listed, options);
        assert_eq!(listed.len(), TABLE.len(), "a key is listed twice");
    }
}
