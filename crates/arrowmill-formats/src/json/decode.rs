//! A piece of JSON to a batch, its bad rows and its notices.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, BooleanArray, ListArray, MapArray, RecordBatch, RecordBatchOptions, StringArray,
    StructArray,
};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::compute::filter_record_batch;
use arrow::datatypes::DataType;
use indexmap::IndexMap;

use super::column::{Column, Context, Data, Offsets, Strings};
use super::cursor::{Cursor, Step};
use super::faults::Faults;
use super::records::{Record, RecordText, Visitor};
use super::table::Table;
use crate::{BadRow, Decoded, Error, Lines, Notice, Result};

/// Decodes the pieces of one input.
#[derive(Debug)]
pub(crate) struct Decoder {
    pub(super) table: Arc<Table>,
    /// The columns to decode, ascending.
    pub(super) columns: Vec<usize>,
}

impl Decoder {
    pub(crate) fn decode(&self, records: &impl RecordText) -> Result<Decoded> {
        let Table { settings, key, .. } = &*self.table;
        // A piece that is longer than usual is one long record, unlike those of the survey.
        let bytes = records.text().len().min(self.table.piece_bytes);
        let mut rows = Rows {
            root: self.root_column(bytes),
            key: key.as_ref().map(|key| Column::new(key, bytes)),
            context: Context {
                nulls: &settings.nulls,
                blank_is_text: settings.blank_is_text,
                faults: Faults::new(self.table.is_surveyed()),
            },
            start: 0,
            kept: Vec::new(),
            bad_rows: Vec::new(),
        };
        let found = records.visit(&mut rows)?;
        let Rows { root, key, context, mut kept, mut bad_rows, .. } = rows;
        let mut faults = context.faults;
        let mut batch = self.batch(key, root, records.text(), &mut faults)?;

        let row_of = |at: usize| kept.partition_point(|record| record.bytes.end <= at);
        let place_of = |at| records.place(kept.get(row_of(at)).map(|it| it.line));
        if let Some((at, error)) = faults.contradiction {
            return Err(error.at(place_of(at)));
        }
        let mut notices = IndexMap::new();
        for (at, path) in &faults.repeats {
            let first = || repeated_key_notice(path, place_of(*at));
            notices.entry(path).or_insert_with(first).count += 1;
        }
        if !faults.misfits.is_empty() {
            let mut is_good = vec![true; kept.len()];
            faults.misfits.sort_by_key(|(at, _)| *at);
            for (at, error) in faults.misfits {
                let row = row_of(at);
                if is_good.get_mut(row).is_some_and(std::mem::take) {
                    bad_rows.push(records.bad_row(&kept[row], error));
                }
            }
            bad_rows.sort_by_key(|bad_row| bad_row.place().line);
            let mut verdicts = is_good.iter();
            kept.retain(|_| verdicts.next() == Some(&true));
            batch = filter_record_batch(&batch, &BooleanArray::from(is_good))?;
        }
        let raw = (settings.keeps_raw)
            .then(|| StringArray::from_iter_values(kept.iter().map(|it| records.raw(it))));
        Ok(Decoded {
            file: records.place(None).file,
            lines: lines(&kept),
            bad_rows,
            notices: found
                .into_iter()
                .chain(notices.into_values())
                .chain(faults.withdrawals)
                .collect(),
            raw,
            ..Decoded::new(batch)
        })
    }

    /// A column that is not asked for is still decoded if it has a declared type, so that which
    /// rows are bad does not depend on the query.
    fn root_column(&self, bytes: usize) -> Column<'_> {
        let (root, first) = (&self.table.root, usize::from(self.table.key.is_some()));
        let is_selected = |index| self.columns.binary_search(&(first + index)).is_ok();
        match root.columns() {
            Some(keys) => Column::with_members(root, bytes, |index| {
                is_selected(index) || keys.members[index].node.has_declared
            }),
            None => Column::new(root, bytes),
        }
    }

    fn batch(
        &self,
        key: Option<Column<'_>>,
        root: Column<'_>,
        text: &str,
        faults: &mut Faults,
    ) -> Result<RecordBatch> {
        let rows = root.len();
        let columns = match root.data {
            Data::Struct(members) if self.table.root.columns().is_some() => members.columns,
            _ => vec![root],
        };
        let mut arrays = Vec::with_capacity(self.columns.len());
        let fields = self.table.schema.fields();
        for (index, (column, field)) in key.into_iter().chain(columns).zip(fields).enumerate() {
            if !matches!(column.data, Data::Skipped) {
                let array = finish(column, rows, field.data_type(), text, faults)?;
                arrays.extend(self.columns.binary_search(&index).is_ok().then_some(array));
            }
        }
        let schema = Arc::new(self.table.schema.project(&self.columns)?);
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(RecordBatch::try_new_with_options(schema, arrays, &options)?)
    }
}

/// The records of a piece, as they are read.
struct Rows<'a> {
    root: Column<'a>,
    key: Option<Column<'a>>,
    context: Context<'a>,
    /// Where the record that is being read starts.
    start: usize,
    kept: Vec<Record>,
    bad_rows: Vec<BadRow>,
}

impl Visitor for Rows<'_> {
    fn key(&mut self, cursor: &mut Cursor<'_>) -> Step {
        let Some(column) = &mut self.key else {
            self.context.faults.unexpected_record_key(cursor.at());
            return Ok(());
        };
        column.pad(self.kept.len());
        column.read(cursor, &mut self.context)
    }

    fn read(&mut self, cursor: &mut Cursor<'_>) -> Step {
        self.start = cursor.at();
        // Among objects, a `null` is no row of NULLs but a record of another kind.
        if self.root.node.columns().is_some() && cursor.peek() != b'{' {
            cursor.skip()?;
            return self.root.refuse(cursor, self.start, &mut self.context);
        }
        self.root.read(cursor, &mut self.context)
    }

    fn keep(&mut self, record: Record) {
        self.kept.push(record);
    }

    fn discard(&mut self, bad_row: impl FnOnce() -> BadRow) {
        self.root.truncate(self.kept.len());
        self.context.faults.forget_from(self.start);
        self.bad_rows.push(bad_row());
    }
}

fn repeated_key_notice(path: &str, place: crate::Place) -> Notice {
    let message = "dropped, since its key stands again in the same object and the last value wins";
    Notice::new(message, place.column(path)).counting(0, "value")
}

fn lines(records: &[Record]) -> Lines {
    let first = records.first().map_or(1, |record| record.line);
    match records.iter().zip(first..).all(|(record, line)| record.line == line) {
        true => Lines::From(first),
        false => Lines::Each(records.iter().map(|record| record.line).collect()),
    }
}

/// `column` as an array of `len` slots. Its values stand in `text`.
fn finish(
    mut column: Column<'_>,
    len: usize,
    data_type: &DataType,
    text: &str,
    faults: &mut Faults,
) -> Result<ArrayRef> {
    column.pad(len);
    let nulls = column.nulls.finish();
    let mut inner =
        |column: Column<'_>, len, data_type| finish(column, len, data_type, text, faults);
    Ok(match (column.data, data_type) {
        (Data::Text(_, strings), _) => string_array(strings, nulls)?,
        (Data::Scalars(scalars), _) => scalars.finish(data_type, text, faults)?,
        (Data::Struct(members), DataType::Struct(fields)) => {
            let arrays = (members.columns.into_iter().zip(fields))
                .map(|(member, field)| inner(member, len, field.data_type()))
                .collect::<Result<_>>()?;
            Arc::new(StructArray::try_new_with_length(fields.clone(), arrays, nulls, len)?)
        }
        (Data::List(offsets, items), DataType::List(field)) => {
            let count = items.len();
            let items = inner(*items, count, field.data_type())?;
            Arc::new(ListArray::try_new(Arc::clone(field), offset_buffer(offsets), items, nulls)?)
        }
        (Data::Map(offsets, keys, values), DataType::Map(field, _))
            if let DataType::Struct(fields) = field.data_type()
                && let [_, value_field] = &fields[..] =>
        {
            let count = values.len();
            let arrays =
                vec![string_array(keys, None)?, inner(*values, count, value_field.data_type())?];
            let entries = StructArray::try_new(fields.clone(), arrays, None)?;
            let offsets = offset_buffer(offsets);
            Arc::new(MapArray::try_new(Arc::clone(field), offsets, entries, nulls, false)?)
        }
        _ => return Err(Error::failed(format!("internal error: no decoder for {data_type}"))),
    })
}

fn offset_buffer(offsets: Offsets) -> OffsetBuffer<i32> {
    OffsetBuffer::new(offsets.0.into())
}

fn string_array(strings: Strings, nulls: Option<NullBuffer>) -> Result<ArrayRef> {
    let bytes = strings.text.into_bytes().into();
    Ok(Arc::new(StringArray::try_new(offset_buffer(strings.offsets), bytes, nulls)?))
}
