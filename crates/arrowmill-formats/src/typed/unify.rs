//! One schema for files that each have their own.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use parquet::arrow::PARQUET_FIELD_ID_META_KEY;

use crate::values::Rules;
use crate::{Error, Notice, Place, Result, cast, names};

/// A column of the table, and the file that last changed its type.
struct Column<'a> {
    field: Field,
    file: &'a Arc<str>,
    files: usize,
}

pub(super) fn unify(
    files: &[(&Arc<str>, &SchemaRef)],
    rules: &Rules,
) -> Result<(SchemaRef, Vec<Notice>)> {
    let mut notices = Vec::new();
    let mut all_names: Vec<String> = Vec::new();
    let mut positions = Vec::new();
    for (file, schema) in files {
        let own = distinct_names(schema);
        for (name, field) in own.iter().zip(schema.fields()).filter(|(a, b)| *a != b.name()) {
            let message = format!("two columns have this name, so one is read as {name:?}.");
            notices.push(Notice::new(message, Place::file((*file).clone()).column(field.name())));
        }
        let paired = pair(&own, all_names.iter().map(String::as_str));
        let place = |(name, known): (String, Option<usize>)| {
            known.unwrap_or_else(|| {
                all_names.push(name);
                all_names.len() - 1
            })
        };
        positions.push(own.into_iter().zip(paired).map(place).collect::<Vec<_>>());
    }
    let declared =
        rules.declared(&all_names.iter().map(String::as_str).collect::<Vec<_>>(), None)?;
    let mut columns: Vec<Column> = Vec::new();
    for ((file, schema), positions) in files.iter().zip(positions) {
        for (field, position) in schema.fields().iter().zip(positions) {
            let name = &all_names[position];
            let own = own_field(name, field, declared[position].as_ref())
                .map_err(|error| error.at(Place::file((*file).clone()).column(name)))?;
            match columns.get_mut(position) {
                Some(column) => column.widen(own, file)?,
                None => columns.push(Column { field: own, file, files: 1 }),
            }
        }
    }
    let fields = columns.into_iter().map(|column| {
        let nullable = column.field.is_nullable() || column.files < files.len();
        column.field.with_nullable(nullable)
    });
    Ok((Arc::new(Schema::new(fields.collect::<Vec<_>>())), notices))
}

/// One file's column as the table would have it, were there no other file.
fn own_field(name: &str, field: &Field, declared: Option<&DataType>) -> Result<Field> {
    let plain = map_leaves(field.data_type(), &mut plain_leaf);
    let nullable = field.is_nullable()
        || matches!(
            field.data_type(),
            DataType::Null | DataType::Dictionary(..) | DataType::RunEndEncoded(..)
        );
    match declared {
        Some(declared) => {
            cast::check(&plain, declared)?;
            Ok(Field::new(name, declared.clone(), true))
        }
        None => {
            let mut metadata = field.metadata().clone();
            metadata.remove(PARQUET_FIELD_ID_META_KEY);
            Ok(Field::new(name, plain, nullable).with_metadata(metadata))
        }
    }
}

impl<'a> Column<'a> {
    fn widen(&mut self, other: Field, file: &'a Arc<str>) -> Result<()> {
        let (name, known) = (self.field.name(), self.field.data_type());
        let common = cast::common_type(known, other.data_type()).ok_or_else(|| {
            let (first, found) = (self.file, other.data_type());
            Error::failed(format!("it is {known} in {first} but {found} in {file}"))
                .at(Place::default().column(name))
                .with_help(format!("Say what to read it as, such as `types.{name}=text`."))
        })?;
        let nullable = self.field.is_nullable() || other.is_nullable();
        if common != *known {
            self.file = file;
            self.field = Field::new(name, common, nullable);
        }
        self.field.set_nullable(nullable);
        self.files += 1;
        Ok(())
    }
}

/// A file's column names, with a number after each that repeats an earlier one.
pub(super) fn distinct_names(schema: &Schema) -> Vec<String> {
    let stated: HashSet<&str> = schema.fields().iter().map(|field| field.name().as_str()).collect();
    let mut taken = HashSet::new();
    let distinct = |field: &FieldRef| {
        let (mut name, mut count) = (field.name().clone(), 1);
        while taken.contains(&name) || count > 1 && stated.contains(name.as_str()) {
            count += 1;
            name = format!("{}_{count}", field.name());
        }
        taken.insert(name.clone());
        name
    };
    schema.fields().iter().map(distinct).collect()
}

/// Where each of a file's columns stands in the table.
pub(super) fn pair<'a>(own: &[String], table: impl Iterator<Item = &'a str>) -> Vec<Option<usize>> {
    names::pair(&own.iter().map(String::as_str).collect::<Vec<_>>(), &table.collect::<Vec<_>>())
}

/// A type with each of its leaves replaced, in the order in which Parquet stores them.
pub(crate) fn map_leaves(
    data_type: &DataType,
    leaf: &mut dyn FnMut(&DataType) -> DataType,
) -> DataType {
    use DataType::*;

    let mut field = |field: &FieldRef| {
        Arc::new(field.as_ref().clone().with_data_type(map_leaves(field.data_type(), leaf)))
    };
    match data_type {
        List(item) | ListView(item) => List(field(item)),
        LargeList(item) | LargeListView(item) => LargeList(field(item)),
        FixedSizeList(item, size) => FixedSizeList(field(item), *size),
        Map(entries, sorted) => Map(field(entries), *sorted),
        Struct(fields) => Struct(fields.iter().map(field).collect()),
        Dictionary(_, values) => map_leaves(values, leaf),
        RunEndEncoded(_, values) => map_leaves(values.data_type(), leaf),
        other => leaf(other),
    }
}

/// Text and binary values in the layout that every other source gives.
pub(crate) fn plain_leaf(leaf: &DataType) -> DataType {
    match leaf {
        DataType::Utf8View | DataType::LargeUtf8 => DataType::Utf8,
        DataType::BinaryView | DataType::LargeBinary => DataType::Binary,
        other => other.clone(),
    }
}
