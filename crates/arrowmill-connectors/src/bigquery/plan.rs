//! What a load will do to its table, and how incoming rows become the rows of its file.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanArray, Int64Array, RecordBatch, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{filter, nullif};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrowmill_core::{Mode, NewColumns, Rows, SinkContext};
use arrowmill_formats::{Error, Notice, Place, Result, cast, names};

use super::catalog::Table;
use super::connect::TableId;
use super::types::{Chooser, Column, check_distinct};
use super::{BigQuerySinkOptions, values};
use crate::columns::{Misfits, match_columns};
use crate::keys::{DeleteFlag, DeleteOptions};

const MOST_COLUMNS: usize = 10_000;
/// The columns that an upsert adds to its staging table: a row's number, and whether it deletes.
pub(super) const ORDINAL: &str = "ordinal";
pub(super) const DELETES: &str = "deletes";

/// A column of the table that the file has.
pub(super) struct Written {
    pub(super) column: Column,
    /// Its name in the file. A staging table has plain names, which every load job accepts.
    pub(super) name: String,
    pub(super) is_key: bool,
    source: Option<usize>,
    data_type: DataType,
}

pub(super) struct Plan {
    pub(super) table: TableId,
    pub(super) mode: Mode,
    pub(super) is_missing: bool,
    /// The columns that the table is to get.
    pub(super) added: Vec<Column>,
    pub(super) written: Vec<Written>,
    /// Whether the rows go by way of a staging table, and not straight into the table.
    pub(super) is_staged: bool,
    pub(super) deletes: DeleteOptions,
    flag: Option<DeleteFlag>,
    /// That of the file.
    pub(super) schema: SchemaRef,
}

impl Plan {
    pub(super) fn new(
        id: TableId,
        table: Option<&Table>,
        input: &Schema,
        options: &BigQuerySinkOptions,
        context: &SinkContext,
    ) -> Result<Self> {
        let mode = options.chosen_mode();
        options.deletes.check_job(context)?;
        if mode != Mode::Append && table.is_some_and(Table::requires_partition_filter) {
            return Err(Error::failed(format!(
                "{id} requires a partition filter, which a replace or an upsert does not have"
            ))
            .with_help("Append, or turn the table's require_partition_filter off."));
        }
        let key = match table {
            Some(table) if options.key.is_empty() && mode == Mode::Upsert => table.primary_key(),
            _ => options.key.clone(),
        };
        let flag = options.deletes.flag(input, &key)?;
        let is_stored = |at: &usize| flag.as_ref().is_none_or(|flag| flag.column != *at);
        let stored: Vec<_> = (0..input.fields().len()).filter(is_stored).collect();

        let mut columns = table.map(|table| table.columns.clone()).unwrap_or_default();
        let known = columns.len();
        let new_columns = if known == 0 { NewColumns::Add } else { options.new_columns };
        let names: Vec<_> = columns.iter().map(|column| column.name.as_str()).collect();
        let mut matched =
            match_columns(&input.project(&stored)?, &names, &format!("table {id}"), new_columns)?;
        let mut chooser = Chooser::default();
        for at in matched.added {
            columns.push(chooser.column(input.field(stored[at]))?);
            matched.sources.push(Some(at));
        }
        chooser.notices.into_iter().for_each(|notice| context.warn(notice));
        check_distinct(&columns)?;
        if columns.len() > MOST_COLUMNS {
            return Err(Error::failed(format!(
                "a BigQuery table has at most {MOST_COLUMNS} columns"
            )));
        }
        let added = columns[known..].to_vec();

        // A table takes only so many load jobs a day, so each step loads into a table of its own.
        let is_staged = mode != Mode::Append
            || context.has_steps()
            || context.is_endless()
            || (table.is_some() && !added.is_empty())
            || columns.iter().zip(&matched.sources).any(|(column, source)| {
                column.needs_conversion()
                    || column.arrow().is_err()
                    || !is_plain(&column.name)
                    || (source.is_none() && column.has_default())
            });
        let mut written = Vec::new();
        // An input without columns has no rows either, and so lacks nothing.
        for (column, source) in
            columns.into_iter().zip(matched.sources).filter(|_| !stored.is_empty())
        {
            let (source, place) =
                (source.map(|at| stored[at]), Place::default().column(&column.name));
            match source {
                Some(at) => cast::check(input.field(at).data_type(), &column.arrow()?)
                    .map_err(|error| error.at(place))?,
                None if column.is_required() && !column.has_default() && mode != Mode::Upsert => {
                    let why = format!("the input lacks this column of {id}, which is REQUIRED");
                    return Err(Error::failed(why).at(place).with_help("Supply it in SQL."));
                }
                None if is_staged => continue,
                None => {}
            }
            let name = if is_staged { format!("c{}", written.len()) } else { column.name.clone() };
            written.push(Written {
                name,
                is_key: false,
                source,
                data_type: column.arrow()?,
                column,
            });
        }
        let field = |it: &Written| {
            Field::new(&it.name, it.data_type.clone(), is_staged || !it.column.is_required())
        };
        let mut fields: Vec<_> = written.iter().map(field).collect();
        if mode == Mode::Upsert && !input.fields().is_empty() {
            mark_key(&key, &mut written)?;
            fields.push(Field::new(ORDINAL, DataType::Int64, true));
            fields.push(Field::new(DELETES, DataType::Boolean, true));
        }
        let (schema, deletes) = (Arc::new(Schema::new(fields)), options.deletes.clone());
        let is_missing = table.is_none();
        Ok(Self { table: id, mode, is_missing, added, written, is_staged, deletes, flag, schema })
    }

    /// The columns of the table that the file is loaded into.
    pub(super) fn loaded_columns(&self) -> Vec<Column> {
        let loaded = |it: &Written| match self.is_staged {
            true => it.column.staged(&it.name),
            false => it.column.clone(),
        };
        let extra = [Column::new(ORDINAL, "INTEGER"), Column::new(DELETES, "BOOLEAN")];
        let extra = extra.into_iter().filter(|_| self.mode == Mode::Upsert);
        self.written.iter().map(loaded).chain(extra).collect()
    }

    /// Rejects the rows that do not fit, and gives the others, numbered from `first`.
    pub(super) fn conform(
        &self,
        rows: &Rows,
        first: i64,
        context: &SinkContext,
    ) -> Result<RecordBatch> {
        let mut misfits = Misfits::default();
        let deletes = match &self.flag {
            Some(flag) => flag.read(rows.batch(), &mut misfits)?,
            None => BooleanBuffer::new_unset(rows.len()),
        };
        let deletes = BooleanArray::from(deletes);
        let mut columns = Vec::new();
        for written in &self.written {
            let place = || Place::default().column(&written.column.name);
            let values = written.convert(rows, &deletes, &mut misfits);
            let values = values.map_err(|error| error.at(place()))?;
            if written.column.is_repeated() && written.source.is_some() {
                let is_lost = |row: &usize| values.is_null(*row) && !deletes.value(*row);
                let lost = &misfits.others(rows.len());
                let lost = lost.set_indices().filter(is_lost).count() as u64;
                if lost > 0 {
                    let message = "BigQuery stores a NULL list as an empty one";
                    context.warn(Notice::new(message, place()).counting(lost, "row"));
                }
            }
            columns.push(values);
        }
        if self.mode == Mode::Upsert {
            columns.push(Arc::new(Int64Array::from_iter_values((first..).take(rows.len()))));
            columns.push(Arc::new(deletes));
        }
        if let Some(good) = misfits.reject(rows, context)? {
            columns = columns.iter().map(|it| filter(it, &good)).collect::<Result<_, _>>()?;
        }
        Ok(RecordBatch::try_new(Arc::clone(&self.schema), columns)?)
    }
}

impl Written {
    /// Its values. Of a row that deletes, only the key counts.
    fn convert(
        &self,
        rows: &Rows,
        deletes: &BooleanArray,
        misfits: &mut Misfits,
    ) -> Result<ArrayRef> {
        let Some(source) = self.source else {
            return Ok(new_null_array(&self.data_type, rows.len()));
        };
        let cast = cast::exact(rows.batch().column(source), &self.data_type)?;
        let (array, mut faults) = (cast.array, cast.misfits);
        faults.extend(values::faults(&self.column, &array));
        if let Some(valid) = array.nulls().filter(|_| self.is_key || self.column.is_required()) {
            let why = match self.is_key {
                true => "the key of an upsert cannot be NULL",
                false => "NULL is not allowed in a REQUIRED column",
            };
            faults.extend((!valid.inner()).set_indices().map(|row| (row, Error::failed(why))));
        }
        faults.retain(|(row, _)| self.is_key || !deletes.value(*row));
        misfits.add(&self.column.name, faults);
        Ok(if self.is_key || deletes.true_count() == 0 { array } else { nullif(&array, deletes)? })
    }
}

fn is_plain(name: &str) -> bool {
    name.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'_')
        && !name.starts_with(|c: char| c.is_ascii_digit())
}

fn mark_key(key: &[String], written: &mut [Written]) -> Result<()> {
    if key.is_empty() {
        return Err(Error::invalid("an upsert needs `key`, since the table has no primary key")
            .with_help("Name the columns that identify a row, as in key=id.")
            .under("mode"));
    }
    for name in key {
        let known = || written.iter().map(|it| it.column.name.as_str());
        let invalid = |why: &str| Error::invalid(format!("the key {name:?} {why}")).under("key");
        let at = names::find(name, known()).ok_or_else(|| {
            invalid("is not among the columns written").with_help(names::suggest(name, known()))
        })?;
        let Written { column, data_type, is_key, .. } = &mut written[at];
        if data_type.is_nested() || data_type.is_floating() || column.needs_conversion() {
            let kind = if column.is_repeated() { "ARRAY" } else { column.kind() };
            return Err(invalid(&format!("has the type {kind}, by which rows cannot be matched"))
                .with_help("Use integers, decimals, text, bytes, flags, dates or times."));
        }
        *is_key = true;
    }
    Ok(())
}
