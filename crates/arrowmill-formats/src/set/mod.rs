//! A dataset with the columns that come from around its files: partition folders, constants, and
//! where each row comes from.

mod fill;
mod options;
mod partitions;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions, StringArray};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};

use self::fill::{Added, Fill};
pub use self::options::{Origin, Partitions, SetOptions};
use self::partitions::Key;
use crate::names::equal_ignoring_case;
use crate::read::input_at;
use crate::values::{Coverage, Evidence, Rules, Typing};
use crate::{
    Chunk, Chunks, Compression, Dataset, Detected, Error, Findings, Format, Input, Notice, Place,
    Portion, ReadOptions, Reader, Result, Survey, Types, ValueOptions, names,
};

/// One file of a set.
#[derive(Debug, Clone)]
pub struct Member {
    /// Its bytes. Its name is its path.
    pub input: Arc<dyn Input>,
    /// How many of its folders lie beneath the location that the user gave.
    pub depth: usize,
}

impl Member {
    fn place(&self) -> Place {
        Place::file(Arc::clone(self.input.name()))
    }
}

/// A [`Dataset`] whose own columns are followed by the added ones.
pub struct FileSet {
    dataset: Dataset,
    members: Vec<Member>,
    /// The dataset's fields, and then one for each of `added`.
    fields: Vec<Field>,
    added: Vec<Added>,
    /// Partition keys that the files hold as well, each with that column's position.
    repeated: Vec<(usize, Key)>,
    schema: SchemaRef,
    findings: Findings,
}

impl FileSet {
    /// Surveys the files, and types what their folders and the options add to them.
    pub fn open(members: Vec<Member>, options: &ReadOptions, survey: &Survey) -> Result<Self> {
        let SetOptions { partitions, add_columns, constants } = &options.set;
        let keys = partitions::keys(&members, partitions.as_ref())?;
        let are_named = matches!(partitions, Some(Partitions::Named(_)));
        let typed = keys.iter().map(|key| &key.name).chain(constants.keys());
        let dataset = open_dataset(&members, typed.map(String::as_str).collect(), options, survey)?;
        let (schema, findings) = (dataset.schema(), dataset.findings().clone());
        let fields = schema.fields().iter().map(|field| Field::clone(field)).collect();
        let (added, repeated) = Default::default();
        let mut set = Self { dataset, members, fields, added, repeated, schema, findings };

        if !keys.is_empty() && !are_named {
            let found: Vec<_> = keys.iter().map(|key| key.name.as_str()).collect();
            let reason = "folders beneath the location are named key=value";
            let detected = &mut set.findings.detected;
            let types = detected.iter().position(|it| it.option.starts_with("types"));
            let at = types.unwrap_or(detected.len());
            detected.insert(at, Detected::new("partitions", found, reason));
        }
        for key in keys {
            if let Some(own) = position(&set.schema, &key.name) {
                set.repeated.push((own, key));
                continue;
            }
            set.findings.notices.extend(key.gaps(&set.members).filter(|_| !are_named));
            set.add_typed("partitions", &key.name, &key.cells(), options, survey)?;
        }
        for (name, value) in constants {
            let cells = vec![Some(value.as_str()); set.members.len()];
            set.add_typed("constants", name, &cells, options, survey)?;
        }
        add_columns.iter().try_for_each(|origin| set.add_origin(*origin))?;
        if !set.added.is_empty() {
            set.schema = Arc::new(Schema::new(set.fields.clone()));
        }
        Ok(set)
    }

    /// The columns that have one value for a whole file, with a row for each file.
    pub fn per_file(&self) -> Result<RecordBatch> {
        let added = self.fields[self.own_columns()..].iter().zip(&self.added);
        let (fields, columns): (Vec<_>, Vec<_>) = added
            .filter_map(|(field, added)| match added {
                Added::PerFile(values) => Some((field.clone(), Arc::clone(values))),
                _ => None,
            })
            .unzip();
        let rows = RecordBatchOptions::new().with_row_count(Some(self.members.len()));
        Ok(RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), columns, &rows)?)
    }

    /// Whether the file at `index` can be read in portions, each for its part of the cost.
    pub fn is_divisible(&self, index: usize) -> bool {
        let is_bare = |it: &Member| Compression::from_name(it.input.name()).is_none();
        self.dataset.format() == Format::Parquet && self.members.get(index).is_some_and(is_bare)
    }

    fn own_columns(&self) -> usize {
        self.fields.len() - self.added.len()
    }

    fn add(&mut self, option: &str, field: Field, added: Added) -> Result<()> {
        let name = field.name();
        let taken = self.fields.iter().position(|it| equal_ignoring_case(it.name(), name));
        if let Some(taken) = taken {
            let holder = if taken < self.own_columns() { "the files have" } else { "there is" };
            let (theirs, message) =
                (self.fields[taken].name(), format!("`{option}` adds {name:?}"));
            return Err(Error::invalid(format!(
                "{message}, but {holder} a column {theirs:?} already"
            ))
            .with_help(format!("Leave it out of `{option}`, or give one of them another name."))
            .under(option));
        }
        self.fields.push(field);
        self.added.push(added);
        Ok(())
    }

    /// Adds a column that has one of `cells` for each file, typed as a column of text would be.
    fn add_typed(
        &mut self,
        option: &str,
        name: &str,
        cells: &[Option<&str>],
        options: &ReadOptions,
        survey: &Survey,
    ) -> Result<()> {
        // A decimal mark is a habit of the files' content: `rate=1.500` must not become 1500.
        let values = ValueOptions { decimal: None, ..options.values.clone() };
        let rules = Rules::new(&keep_types(values, |column| equal_ignoring_case(column, name)))?;
        let declared = rules.declared(&[name], survey.target.as_deref())?.pop().flatten();
        let mut evidence = Evidence::default();
        evidence.observe(cells.iter().copied(), &rules);
        let settle = |to| Typing::settle(name, &evidence, to, &rules, Coverage::Whole);
        let fits = |typing: &Typing| {
            typing.convert(cells.iter().copied()).is_ok_and(|it| it.misfits.is_empty())
        };
        let written = (survey.partition_types.iter())
            .find(|(key, _)| key == name && option == "partitions" && declared.is_none())
            .map(|(_, data_type)| settle(Some(data_type)));
        let typing = written.filter(fits).unwrap_or_else(|| settle(declared.as_ref()));
        let converted = typing.convert(cells.iter().copied());
        let array = converted
            .and_then(|it| it.misfits.into_iter().next().map_or(Ok(it.array), Err))
            .map_err(|fault| match self.members.get(fault.row) {
                Some(member) if option == "partitions" => fault.error.at(member.place()),
                _ => fault.error,
            })?;
        self.findings.detected.push(typing.detected());
        self.findings.notices.extend(typing.notice(Place::default()));
        self.warn_of_garbled(name, cells);
        self.add(option, typing.field(), Added::PerFile(array))
    }

    fn add_origin(&mut self, origin: Origin) -> Result<()> {
        let name = origin.to_string();
        let (data_type, added) = match origin {
            Origin::Line => (DataType::Int64, Added::Line),
            Origin::Sheet => (DataType::Utf8, Added::Sheet),
            Origin::Raw => (DataType::Utf8, Added::Raw),
            Origin::File | Origin::Path => {
                let paths: Vec<_> = self.members.iter().map(|it| it.input.name().clone()).collect();
                let cells: Vec<_> = (paths.iter())
                    .map(|path| {
                        Some(if origin == Origin::File { file_name(path) } else { &**path })
                    })
                    .collect();
                self.warn_of_garbled(&name, &cells);
                (DataType::Utf8, Added::PerFile(Arc::new(StringArray::from(cells)) as ArrayRef))
            }
        };
        self.add("add_columns", Field::new(name, data_type, true), added)
    }

    fn warn_of_garbled(&mut self, column: &str, cells: &[Option<&str>]) {
        let is_garbled = |cell: &str| cell.contains(char::REPLACEMENT_CHARACTER);
        let garbled =
            self.members.iter().zip(cells).filter(|(_, cell)| cell.is_some_and(is_garbled));
        self.findings.notices.extend(garbled.map(|(member, _)| {
            let message = "the name is not UTF-8, so \u{fffd} stands for some of its bytes.";
            Notice::new(message, member.place().column(column))
        }));
    }
}

impl Reader for FileSet {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn findings(&self) -> &Findings {
        &self.findings
    }

    fn read(&self, index: usize, columns: &[usize]) -> Result<Chunks> {
        self.read_portion(index, Portion::WHOLE, columns)
    }

    fn read_portion(&self, index: usize, portion: Portion, columns: &[usize]) -> Result<Chunks> {
        let member = input_at(&self.members, index)?;
        let width = self.own_columns();
        let (own, added) = columns.split_at(columns.partition_point(|column| *column < width));
        let chunks = self.dataset.read_portion(index, portion, own)?;
        let repeated: Vec<_> = (self.repeated.iter())
            .filter_map(|(column, key)| {
                Some((own.binary_search(column).ok()?, key.values[index].clone()?))
            })
            .collect();
        if added.is_empty() && repeated.is_empty() {
            return Ok(chunks);
        }
        let fill = Arc::new(Fill {
            file: Arc::clone(member.input.name()),
            index,
            schema: Arc::new(self.schema.project(columns)?),
            added: added.iter().map(|column| self.added[column - width].clone()).collect(),
            repeated,
        });
        Ok(Box::new(chunks.map(move |chunk| {
            let (chunk, fill) = (chunk?, Arc::clone(&fill));
            Ok(Chunk::new(fill.weight(chunk.bytes()), move || fill.apply(chunk.decode()?)))
        })))
    }
}

/// Opens the files without the `types` of the `added` columns, which a reader would not find. Where
/// it turns out that the files hold such a column, they are opened again with its type.
fn open_dataset(
    members: &[Member],
    mut added: Vec<&str>,
    options: &ReadOptions,
    survey: &Survey,
) -> Result<Dataset> {
    let without = |added: &[&str]| {
        let is_own = |column: &str| !added.iter().any(|name| equal_ignoring_case(column, name));
        ReadOptions { values: keep_types(options.values.clone(), is_own), ..options.clone() }
    };
    let inputs: Vec<_> = members.iter().map(|member| Arc::clone(&member.input)).collect();
    let first = without(&added);
    let dataset = Dataset::open(inputs.clone(), &first, survey)?;
    added.retain(|name| position(&dataset.schema(), name).is_none());
    match without(&added) {
        again if again != first => Dataset::open(inputs, &again, survey),
        _ => Ok(dataset),
    }
}

/// `values` with the declared types of only some columns, and still with that of all others.
fn keep_types(mut values: ValueOptions, keeps: impl Fn(&str) -> bool) -> ValueOptions {
    if let Some(Types::ByColumn(types)) = &mut values.types {
        types.retain(|column, _| column == Types::OTHERS || keeps(column));
    }
    values
}

fn position(schema: &Schema, name: &str) -> Option<usize> {
    names::find(name, schema.fields().iter().map(|field| field.name().as_str()))
}

fn file_name(path: &str) -> &str {
    Path::new(path).file_name().and_then(|name| name.to_str()).unwrap_or(path)
}
