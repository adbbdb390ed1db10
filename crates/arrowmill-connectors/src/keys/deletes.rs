//! The two ways in which an upsert deletes: by a flag column, and by absence from a full load.

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Schema};
use arrowmill_core::SinkContext;
use arrowmill_formats::{Error, Place, Result, names, quoted};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::columns::Misfits;

/// Which rows an upsert deletes.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct DeleteOptions {
    /// In an upsert, a column of the input that is not stored. Where it is true, `1`, `yes` or the
    /// like, the row with that key is deleted.
    pub(crate) delete_flag: Option<String>,
    /// In an upsert, whether to delete every row whose key is not in the input, which must then be
    /// a full load.
    pub(crate) delete_missing: bool,
}

impl DeleteOptions {
    /// Refuses these options in any other mode.
    pub(crate) fn check(&self, is_upsert: bool) -> Result<()> {
        self.check_with_key(&[], is_upsert)
    }

    /// Refuses these options, and a `key`, in any other mode.
    pub(crate) fn check_with_key(&self, key: &[String], is_upsert: bool) -> Result<()> {
        let given = [
            ("key", !key.is_empty()),
            ("delete_flag", self.delete_flag.is_some()),
            ("delete_missing", self.delete_missing),
        ];
        match given.into_iter().find(|(_, is_given)| *is_given && !is_upsert) {
            Some((name, _)) => Err(Error::invalid(format!("`{name}` applies only to an upsert"))
                .with_help(format!("Set mode=upsert, or leave `{name}` out."))
                .under(name)),
            None => Ok(()),
        }
    }

    /// Before a load: refuses `delete_missing` in a job that reads only a part of its input.
    pub(crate) fn check_job(&self, context: &SinkContext) -> Result<()> {
        match context.why_partial().filter(|_| self.delete_missing) {
            Some(cause) => Err(Error::invalid(format!(
                "delete_missing needs a full load, and with {cause} it would delete good rows"
            ))
            .with_help("Read the whole input, or mark deleted rows and use `delete_flag`.")
            .under("delete_missing")),
            None => Ok(()),
        }
    }

    /// After a load: refuses `delete_missing` if absence may not mean deletion.
    pub(crate) fn check_input(&self, empties_table: bool, context: &SinkContext) -> Result<()> {
        self.check_job(context)?;
        let (cause, help) = match context.rejected_on_the_way() {
            _ if !self.delete_missing => return Ok(()),
            0 if !empties_table => return Ok(()),
            0 => (
                "the input has no rows, so delete_missing would delete every row".to_owned(),
                "To empty the table, use mode=replace.",
            ),
            rejected => (
                format!("delete_missing would delete the keys of rejected rows, {rejected} in all"),
                "Mend the rows in the rejects file, or leave `delete_missing` out.",
            ),
        };
        Err(Error::failed(cause).with_help(help).under("delete_missing"))
    }

    /// Finds the flag among the input's columns.
    pub(crate) fn flag(&self, input: &Schema, key: &[String]) -> Result<Option<DeleteFlag>> {
        // An input without columns has no rows to mark.
        let name = self.delete_flag.as_ref().filter(|_| !input.fields().is_empty());
        let Some(name) = name else { return Ok(None) };
        let columns = || input.fields().iter().map(|field| field.name().as_str());
        let invalid = |why: &str| {
            Error::invalid(format!("the delete flag {name:?} {why}")).under("delete_flag")
        };
        let column = names::find(name, columns()).ok_or_else(|| {
            invalid("is not a column of the input").with_help(names::suggest(name, columns()))
        })?;
        if key.iter().any(|key| names::find(key, columns()) == Some(column)) {
            return Err(invalid("is also a part of the key").with_help("Use another column."));
        }
        let field = input.field(column);
        if field.data_type().is_nested() || field.data_type().is_temporal() {
            return Err(invalid(&format!("has the type {}", field.data_type()))
                .with_help("Make a flag from it in SQL, as in `deleted_at IS NOT NULL AS gone`."));
        }
        Ok(Some(DeleteFlag { column, name: field.name().clone() }))
    }
}

/// The column of the input that marks rows as deleted.
#[derive(Debug)]
pub(crate) struct DeleteFlag {
    pub(crate) column: usize,
    pub(crate) name: String,
}

impl DeleteFlag {
    /// Which rows are marked. NULL is no mark, and a value that is neither yes nor no is a misfit.
    pub(crate) fn read(&self, rows: &RecordBatch, misfits: &mut Misfits) -> Result<BooleanBuffer> {
        let values = rows.column(self.column);
        if let Some(flags) = values.as_boolean_opt() {
            let set = flags.values();
            return Ok(flags.nulls().map_or_else(|| set.clone(), |valid| set & valid.inner()));
        }
        let texts = cast(values, &DataType::Utf8)
            .map_err(|error| Error::from(error).at(Place::default().column(&self.name)))?;
        let marks = texts.as_string::<i32>().iter().enumerate().map(|(row, text)| {
            let text = text.unwrap_or_default();
            meaning(text.trim()).unwrap_or_else(|| {
                let error = Error::failed(format!("{} is not a delete flag", quoted(text)))
                    .with_help("Use true or false, yes or no, 1 or 0, or make a flag in SQL.");
                misfits.add(&self.name, [(row, error)]);
                false
            })
        });
        Ok(marks.collect())
    }
}

fn meaning(text: &str) -> Option<bool> {
    // A float or a decimal has a fraction of zeros.
    let whole = text.split_once('.').filter(|(_, fraction)| fraction.bytes().all(|it| it == b'0'));
    let text = whole.map_or(text, |(whole, _)| whole);
    let is_among = |words: &[&str]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
    match is_among(&["0", "", "false", "f", "no", "n", "off"]) {
        true => Some(false),
        false => is_among(&["1", "true", "t", "yes", "y", "on"]).then_some(true),
    }
}
