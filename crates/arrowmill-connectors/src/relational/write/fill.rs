//! Which column of the input fills which column of a table, and which of those are the key.

use arrow::datatypes::{Field, Schema};
use arrowmill_core::NewColumns;
use arrowmill_formats::{Error, Result, names};

use crate::columns::{leave_generated, match_columns};
use crate::keys::DeleteFlag;

/// A column as one system's catalog describes it.
pub(crate) trait TableColumn: Clone {
    /// The column to add for `field`, unless the system refuses its name.
    fn for_field(field: &Field) -> Result<Self>;

    fn name(&self) -> &str;

    /// Whether the server computes it.
    fn is_generated(&self) -> bool;

    /// Whether a new row needs a value for it.
    fn is_required(&self) -> bool;

    /// What it is, as in `an identity`, if it takes a value in a new row but never an update.
    fn fixed_as(&self) -> Option<&'static str> {
        None
    }

    /// As much of a user's name for a column as the server keeps.
    fn kept_name(name: &str) -> &str {
        name
    }
}

/// A column of the table that the input fills.
#[derive(Debug)]
pub(crate) struct Filled<C> {
    /// Its position in the input.
    pub(crate) source: usize,
    pub(crate) column: C,
    pub(crate) is_key: bool,
    pub(crate) is_new: bool,
}

/// The table that a load is to fill.
pub(crate) struct Target<'a, C> {
    /// As messages name it.
    pub(crate) label: String,
    pub(crate) exists: bool,
    pub(crate) columns: &'a [C],
}

impl<C: TableColumn> Target<'_, C> {
    /// Finds a column, old or new, for each of the input's but the flag. `rename` sees them first.
    pub(crate) fn fill(
        &self,
        input: &Schema,
        flag: Option<&DeleteFlag>,
        new_columns: NewColumns,
        rename: impl FnOnce(Schema) -> Result<Schema>,
    ) -> Result<Vec<Filled<C>>> {
        let flag = flag.map(|flag| flag.column);
        let stored: Vec<_> = (0..input.fields().len()).filter(|at| Some(*at) != flag).collect();
        let schema = rename(input.project(&stored)?)?;
        let new_columns = if self.exists { new_columns } else { NewColumns::Add };
        let existing: Vec<_> = self.columns.iter().map(C::name).collect();
        let matched = match_columns(&schema, &existing, &self.label, new_columns)?;
        let place = |at: usize, column, is_new| Filled {
            source: stored[at],
            column,
            is_key: false,
            is_new,
        };
        let mut filled = Vec::new();
        for (column, source) in self.columns.iter().zip(matched.sources) {
            match source {
                Some(_) if column.is_generated() => {
                    leave_generated(column.name(), &self.label, new_columns)?
                }
                Some(at) => filled.push(place(at, column.clone(), false)),
                None => {}
            }
        }
        for at in matched.added {
            filled.push(place(at, C::for_field(schema.field(at))?, true));
        }
        Ok(filled)
    }

    /// Marks an upsert's key, which is the `given` one or else the `primary`, and gives its length.
    pub(crate) fn mark_key(
        &self,
        filled: &mut [Filled<C>],
        given: &[String],
        primary: &[String],
    ) -> Result<usize> {
        let (label, key) = (&self.label, if given.is_empty() { primary } else { given });
        if key.is_empty() {
            let lack = if self.exists { "has no primary key" } else { "is new" };
            return Err(Error::failed(format!("an upsert needs `key`, since {label} {lack}"))
                .with_help("Name the columns that identify a row, as in key=id."));
        }
        for name in key {
            let written = || filled.iter().map(|filled| filled.column.name());
            let index = if given.is_empty() {
                // The catalog spells it exactly, so a name in another case is another column.
                written().position(|written| written == name).ok_or_else(|| {
                    let why = format!("the input lacks {name:?}, of the primary key of {label}");
                    Error::failed(why).with_help("Supply it, or name other columns with `key`.")
                })?
            } else {
                let find = |name: &str| names::find(name, written());
                find(name).or_else(|| find(C::kept_name(name))).ok_or_else(|| {
                    Error::invalid(format!("the key {name:?} is not among the columns written"))
                        .with_help(names::suggest(name, written()))
                        .under("key")
                })?
            };
            filled[index].is_key = true;
        }
        let mut updated = filled.iter().filter(|filled| !filled.is_key).map(|it| &it.column);
        match updated.find_map(|column| Some((column.name(), column.fixed_as()?))) {
            None => Ok(key.len()),
            Some((name, what)) => Err(Error::failed(format!(
                "the column {name:?} of {label} is {what}, so an upsert cannot update it"
            ))
            .with_help("Leave it out in SQL, or make it the key.")),
        }
    }

    /// Fails if the server would refuse every new row. An input without columns has none.
    pub(crate) fn check_required(&self, filled: &[Filled<C>]) -> Result<()> {
        let is_filled = |name: &str| filled.iter().any(|filled| filled.column.name() == name);
        let mut required = self.columns.iter().filter(|column| column.is_required()).map(C::name);
        match required.find(|name| !is_filled(name)) {
            Some(name) if !filled.is_empty() => Err(Error::failed(format!(
                "the input lacks the column {name:?} of {}, which is NOT NULL and has no default",
                self.label
            ))
            .with_help("Supply it in SQL.")),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use arrow::datatypes::DataType;

    use super::*;

    impl TableColumn for String {
        fn for_field(field: &Field) -> Result<Self> {
            Ok(field.name().clone())
        }

        fn name(&self) -> &str {
            self
        }

        fn is_generated(&self) -> bool {
            false
        }

        fn is_required(&self) -> bool {
            false
        }
    }

    #[test]
    fn a_column_in_another_case_does_not_stand_in_for_the_primary_key() {
        let columns = ["Id".to_owned(), "id".to_owned()];
        let target = Target { label: "table t".into(), exists: true, columns: &columns };
        let input = Schema::new(vec![Field::new("id", DataType::Int64, true)]);
        let mut filled = target.fill(&input, None, NewColumns::Fail, Ok).unwrap();
        let error = target.mark_key(&mut filled, &[], &columns[..1]).unwrap_err();
        assert_eq!(error.message(), "the input lacks \"Id\", of the primary key of table t");
    }
}
