//! Arrays from the values of one field, which still lie in the server's reply.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, ArrowPrimitiveType, BinaryArray, BooleanArray, ListArray, PrimitiveArray,
    StringBuilder, StructArray,
};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::{
    DataType, Decimal128Type, Decimal256Type, Float64Type, Int64Type, TimestampMicrosecondType,
};
use arrowmill_formats::values::sql_type_name;
use arrowmill_formats::{Error, Place, Result, quoted};
use mongodb::bson::spec::BinarySubtype;
use mongodb::bson::{RawBsonRef, RawDocument};

use super::shape::{EXACT_IN_DOUBLE, FURTHEST_MILLIS, Fields, Shape};
use crate::mongodb::decimal::Decimal;
use crate::mongodb::json::{self, Style, malformed, uuid_of};
use crate::mongodb::types::Mark;

/// A field's value, or `None` where the document lacks it.
pub(super) type Cell<'a> = Option<RawBsonRef<'a>>;

/// Builds the columns of one chunk.
#[derive(Default)]
pub(super) struct Builder {
    /// The rows that cannot be read, each with its first fault.
    pub(super) bad: BTreeMap<usize, Error>,
    /// The first thing that the shapes did not foresee, with its row.
    pub(super) surprise: Option<(usize, Error)>,
}

/// Where some cells stand.
#[derive(Clone, Copy)]
pub(super) struct Origin<'a> {
    /// The column that they are, or are inside. It is `None` for whole documents.
    pub(super) column: Option<&'a str>,
    /// The row of each.
    pub(super) rows: &'a [usize],
}

impl Builder {
    /// Sorts the values of `documents` by field. Fields that are not `wanted` get no cells.
    pub(super) fn split<'a>(
        &mut self,
        fields: &Fields,
        wanted: &[bool],
        documents: &[Option<&'a RawDocument>],
        origin: Origin<'_>,
    ) -> Vec<Vec<Cell<'a>>> {
        let cells = |is_wanted: &bool| vec![None; if *is_wanted { documents.len() } else { 0 }];
        let mut columns: Vec<Vec<Cell<'a>>> = wanted.iter().map(cells).collect();
        for (at, document) in documents.iter().enumerate() {
            let (row, mut likely) = (origin.rows[at], 0);
            for element in document.iter().flat_map(|document| document.iter_elements()) {
                let element = match element {
                    Ok(element) => element,
                    Err(error) => {
                        self.reject(row, origin.column, malformed(error));
                        break;
                    }
                };
                let name = element.key().as_str();
                let column = origin.column.or(Some(name));
                let Some(index) = fields.find(name, likely) else {
                    self.notice(row, column, || format!("the field {} is new", quoted(name)));
                    continue;
                };
                likely = index + 1;
                let Some(cell) = columns[index].get_mut(at) else { continue };
                match element.value() {
                    Ok(value) if cell.is_none() => *cell = Some(value),
                    Ok(_) => {
                        let twice = format!("the document has two fields called {}", quoted(name));
                        self.reject(row, column, Error::failed(twice));
                    }
                    Err(error) => self.reject(row, column, malformed(error)),
                }
            }
        }
        columns
    }

    pub(super) fn array(
        &mut self,
        shape: &Shape,
        cells: &[Cell<'_>],
        origin: Origin<'_>,
    ) -> Result<ArrayRef> {
        let (data_type, mark) = shape.to_arrow();
        let mut column = Column { builder: self, cells, origin, data_type: &data_type };
        Ok(match (&data_type, shape) {
            (DataType::Boolean, _) => Arc::new(column.each::<_, BooleanArray>(|it| it.as_bool())),
            (DataType::Int64, _) => column.primitive::<Int64Type>(integer),
            (DataType::Float64, _) => column.primitive::<Float64Type>(|it| {
                let exact = || integer(it).filter(|it| it.unsigned_abs() <= EXACT_IN_DOUBLE);
                it.as_f64().or_else(|| exact().map(|it| it as f64))
            }),
            (&DataType::Decimal128(precision, scale), _) => {
                column.primitive::<Decimal128Type>(|it| {
                    decimal(it)?.to_arrow(precision, scale)?.to_i128()
                })
            }
            (&DataType::Decimal256(precision, scale), _) => {
                column.primitive::<Decimal256Type>(|it| decimal(it)?.to_arrow(precision, scale))
            }
            (DataType::Timestamp(..), _) => column.primitive::<TimestampMicrosecondType>(|it| {
                let millis = it.as_datetime()?.timestamp_millis();
                (millis.unsigned_abs() <= FURTHEST_MILLIS).then(|| millis * 1000)
            }),
            (DataType::Binary, _) => Arc::new(column.each::<_, BinaryArray>(|it| {
                it.as_binary().filter(|it| it.subtype == BinarySubtype::Generic).map(|it| it.bytes)
            })),
            (DataType::Struct(arrow_fields), Shape::Document(fields)) => {
                let documents: Vec<_> = column.each(|it| it.as_document());
                let cells = self.split(fields, &vec![true; fields.len()], &documents, origin);
                let arrays = fields.0.values().zip(cells);
                let arrays = arrays.map(|(shape, cells)| self.array(shape, &cells, origin));
                let nulls = NullBuffer::from_iter(documents.iter().map(Option::is_some));
                let arrays = arrays.collect::<Result<_>>()?;
                Arc::new(StructArray::try_new(arrow_fields.clone(), arrays, Some(nulls))?)
            }
            (DataType::List(field), Shape::List(shape)) => {
                let lists: Vec<_> = column.each(|it| it.as_array());
                let (mut items, mut rows, mut lengths) = (Vec::new(), Vec::new(), Vec::new());
                for (list, &row) in lists.iter().zip(origin.rows) {
                    for item in list.iter().flat_map(|list| list.into_iter()) {
                        match item {
                            Ok(item) => items.push(Some(item)),
                            Err(error) => self.reject(row, origin.column, malformed(error)),
                        }
                    }
                    lengths.push(items.len() - rows.len());
                    rows.resize(items.len(), row);
                }
                let items = self.array(shape, &items, Origin { rows: &rows, ..origin })?;
                let nulls = NullBuffer::from_iter(lists.iter().map(Option::is_some));
                let offsets = OffsetBuffer::from_lengths(lengths);
                Arc::new(ListArray::try_new(Arc::clone(field), offsets, items, Some(nulls))?)
            }
            _ => {
                let values: Vec<_> = column.each(|it| is_text_of(shape, mark, it).then_some(it));
                self.text(&values, mark, origin)
            }
        })
    }

    /// Spells every cell that has a value.
    pub(super) fn text(&mut self, cells: &[Cell<'_>], mark: Mark, origin: Origin<'_>) -> ArrayRef {
        let (mut texts, mut text) = (StringBuilder::with_capacity(cells.len(), 0), String::new());
        for (cell, &row) in cells.iter().zip(origin.rows) {
            text.clear();
            let spelled = match *cell {
                None => Ok(None),
                Some(it) if mark == Mark::Json => {
                    json::write(it, Style::Canonical, &mut text).map(|()| Some(&*text))
                }
                Some(RawBsonRef::Null) => Ok(None),
                Some(RawBsonRef::String(it)) => Ok(Some(it)),
                Some(it) => json::spell(it, &mut text).map(|()| Some(&*text)),
            };
            texts.append_option(spelled.unwrap_or_else(|error| {
                self.reject(row, origin.column, error);
                None
            }));
        }
        Arc::new(texts.finish())
    }

    pub(super) fn reject(&mut self, row: usize, column: Option<&str>, error: Error) {
        self.bad.entry(row).or_insert_with(|| error.at(place(column)));
    }

    fn notice(&mut self, row: usize, column: Option<&str>, what: impl FnOnce() -> String) {
        if self.surprise.as_ref().is_none_or(|(first, _)| row < *first) {
            self.surprise = Some((row, Error::failed(what()).at(place(column))));
        }
    }
}

struct Column<'a, 'b> {
    builder: &'b mut Builder,
    cells: &'b [Cell<'a>],
    origin: Origin<'b>,
    data_type: &'b DataType,
}

impl<'a> Column<'a, '_> {
    /// Converts each value. One that `convert` refuses is a surprise.
    fn each<T, C: FromIterator<Option<T>>>(
        &mut self,
        convert: impl Fn(RawBsonRef<'a>) -> Option<T>,
    ) -> C {
        let converted = self.cells.iter().zip(self.origin.rows).map(|(cell, &row)| {
            let value = cell.filter(|value| !matches!(value, RawBsonRef::Null))?;
            convert(value).or_else(|| {
                self.builder.notice(row, self.origin.column, || {
                    let (mut text, kind) = (String::new(), value.element_type());
                    drop(json::spell(value, &mut text));
                    let holds = sql_type_name(self.data_type);
                    format!("the {kind:?} {} is unlike the other values, of {holds}", quoted(&text))
                });
                None
            })
        });
        converted.collect()
    }

    fn primitive<T: ArrowPrimitiveType>(
        &mut self,
        convert: impl Fn(RawBsonRef<'a>) -> Option<T::Native>,
    ) -> ArrayRef {
        let values: PrimitiveArray<T> = self.each::<_, Vec<_>>(convert).iter().collect();
        Arc::new(values.with_data_type(self.data_type.clone()))
    }
}

/// Whether a survey that had seen `value` too would have made the same column of text.
fn is_text_of(shape: &Shape, mark: Mark, value: RawBsonRef<'_>) -> bool {
    use RawBsonRef as Raw;
    match (shape, value) {
        _ if mark == Mark::Mixed => true,
        (Shape::Blank | Shape::Text, Raw::String(_)) | (Shape::ObjectId, Raw::ObjectId(_)) => true,
        (Shape::Number(_), Raw::Decimal128(_) | Raw::Int32(_) | Raw::Int64(_)) => true,
        (Shape::Uuid, Raw::Binary(binary)) => uuid_of(binary).is_some(),
        (Shape::Document(_), Raw::Document(document)) => document.is_empty(),
        (Shape::Json, value) => Shape::of(value, 0).is_none_or(|it| it.is_shown_as_json()),
        _ => false,
    }
}

fn integer(value: RawBsonRef<'_>) -> Option<i64> {
    value.as_i32().map(i64::from).or(value.as_i64())
}

fn decimal(value: RawBsonRef<'_>) -> Option<Decimal> {
    match value {
        RawBsonRef::Decimal128(number) => Decimal::from_bson(number.bytes()),
        _ => integer(value).map(Decimal::whole),
    }
}

fn place(column: Option<&str>) -> Place {
    column.map_or_else(Place::default, |name| Place::default().column(name))
}
