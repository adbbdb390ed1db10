//! Arrow's types as Delta's, and back.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType as Arrow, Field, Fields, Schema, SchemaRef};
use arrowmill_formats::{Error, Notice, Place, Result, names};
use deltalake::kernel::engine::arrow_conversion::TryIntoArrow;
use deltalake::kernel::{ArrayType, DataType as Delta, MapType, StructField, StructType};

/// A column, or something inside one.
pub(super) struct Part<'a> {
    /// The names that lead to it, joined by dots.
    pub(super) path: String,
    pub(super) data_type: &'a Delta,
    /// The items of a list and the keys and values of a map have none.
    pub(super) field: Option<&'a StructField>,
}

/// The columns and all that is inside them.
pub(super) fn walk<'a>(columns: &'a [StructField]) -> Vec<Part<'a>> {
    let named = |path, field: &'a StructField| Part {
        path,
        data_type: field.data_type(),
        field: Some(field),
    };
    let mut parts: Vec<_> =
        columns.iter().map(|field| named(field.name().clone(), field)).collect();
    let mut next = 0;
    while let Some(part) = parts.get(next) {
        let path = part.path.clone();
        let inner = |data_type| Part { path: path.clone(), data_type, field: None };
        match part.data_type {
            Delta::Struct(fields) => parts.extend(
                fields.fields().map(|field| named(format!("{path}.{}", field.name()), field)),
            ),
            Delta::Array(list) => parts.push(inner(list.element_type())),
            Delta::Map(map) => parts.extend([inner(map.key_type()), inner(map.value_type())]),
            _ => {}
        }
        next += 1;
    }
    parts
}

/// The Arrow schema of a table's columns, without their metadata.
pub(super) fn arrow_schema<'a>(
    columns: impl Iterator<Item = &'a StructField>,
) -> Result<SchemaRef> {
    let fields = columns.map(|column| {
        Ok(Field::new(column.name(), column.data_type().try_into_arrow()?, column.is_nullable()))
    });
    Ok(Arc::new(Schema::new(fields.collect::<Result<Fields>>()?)))
}

/// Chooses Delta types for columns that a table does not have yet.
#[derive(Debug, Default)]
pub(super) struct Chooser {
    /// What the user should know about the choices.
    pub(super) notices: Vec<Notice>,
}

impl Chooser {
    /// A new column, or a new field of the column at `parent`. It may hold NULL, so that a later
    /// load can leave it out.
    pub(super) fn field(&mut self, parent: Option<&str>, field: &Field) -> Result<StructField> {
        let name = field.name();
        let path = parent.map_or_else(|| name.clone(), |parent| format!("{parent}.{name}"));
        Ok(StructField::nullable(name, self.delta_type(&path, field.data_type())?))
    }

    fn delta_type(&mut self, path: &str, arrow: &Arrow) -> Result<Delta> {
        use Arrow::*;

        let place = Place::default().column(path);
        let lacking = || {
            Error::failed(format!("Delta has no type that holds {arrow}"))
                .at(place.clone())
                .with_help("Convert the column in SQL, for example to text, or leave it out.")
        };
        let decimal = |precision: u8, scale: i8| {
            let digits = i16::from(precision) - i16::from(scale.min(0));
            let digits = u8::try_from(digits).map_err(|_| lacking())?;
            Delta::decimal(digits, scale.max(0).unsigned_abs()).map_err(|_| lacking())
        };
        Ok(match arrow {
            Boolean => Delta::BOOLEAN,
            Int8 => Delta::BYTE,
            Int16 | UInt8 => Delta::SHORT,
            Int32 | UInt16 => Delta::INTEGER,
            Int64 | UInt32 => Delta::LONG,
            UInt64 => decimal(20, 0)?,
            Float16 | Float32 => Delta::FLOAT,
            Float64 => Delta::DOUBLE,
            Decimal32(p, s) | Decimal64(p, s) | Decimal128(p, s) | Decimal256(p, s) => {
                decimal(*p, *s)?
            }
            Null | Utf8 | LargeUtf8 | Utf8View => Delta::STRING,
            Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => Delta::BINARY,
            Date32 | Date64 => Delta::DATE,
            Timestamp(_, Some(_)) => Delta::TIMESTAMP,
            Timestamp(_, None) => Delta::TIMESTAMP_NTZ,
            Time32(_) | Time64(_) | Duration(_) => {
                let what = if matches!(arrow, Duration(_)) { "duration" } else { "time of day" };
                let message = format!("Delta has no type for a {what}, so it is stored as text");
                self.notices.push(Notice::new(message, place));
                Delta::STRING
            }
            Dictionary(_, values) => self.delta_type(path, values)?,
            RunEndEncoded(_, values) => self.delta_type(path, values.data_type())?,
            Struct(fields) if !fields.is_empty() => {
                let fields = fields.iter().map(|field| self.field(Some(path), field));
                struct_type(fields.collect::<Result<_>>()?).map_err(|error| error.at(place))?.into()
            }
            _ => match (list_item(arrow), map_entry(arrow)) {
                (Some(item), _) => ArrayType::new(self.delta_type(path, item)?, true).into(),
                (_, Some((key, value))) => {
                    MapType::new(self.delta_type(path, key)?, self.delta_type(path, value)?, true)
                        .into()
                }
                _ => return Err(lacking()),
            },
        })
    }

    /// The type `known`, with the struct fields added that only `incoming` has.
    pub(super) fn extended(
        &mut self,
        path: &str,
        known: &Delta,
        incoming: &Arrow,
    ) -> Result<Delta> {
        Ok(match (known, incoming, list_item(incoming), map_entry(incoming)) {
            (Delta::Struct(known), Arrow::Struct(incoming), ..) => {
                let mut fields: Vec<_> = known.fields().cloned().collect();
                let given: Vec<_> = incoming.iter().map(|field| field.name().as_str()).collect();
                let targets: Vec<_> = known.fields().map(|field| field.name().as_str()).collect();
                for (field, target) in incoming.iter().zip(names::pair(&given, &targets)) {
                    match target {
                        Some(target) => {
                            let (old, path) =
                                (&mut fields[target], format!("{path}.{}", field.name()));
                            old.data_type =
                                self.extended(&path, &old.data_type, field.data_type())?;
                        }
                        None => fields.push(self.field(Some(path), field)?),
                    }
                }
                struct_type(fields).map_err(|error| error.at(Place::default().column(path)))?.into()
            }
            (Delta::Array(list), _, Some(item), _) => {
                let item = self.extended(path, list.element_type(), item)?;
                ArrayType::new(item, list.contains_null()).into()
            }
            (Delta::Map(map), _, _, Some((_, value))) => {
                let value = self.extended(path, map.value_type(), value)?;
                MapType::new(map.key_type().clone(), value, map.value_contains_null()).into()
            }
            _ => known.clone(),
        })
    }
}

/// Joins columns or fields, whose names Delta compares without regard to case.
pub(super) fn struct_type(fields: Vec<StructField>) -> Result<StructType> {
    let mut seen = HashMap::new();
    for field in &fields {
        if let Some(other) = seen.insert(field.name().to_lowercase(), field.name()) {
            let name = field.name();
            return Err(Error::failed(format!(
                "Delta ignores case in names, so it cannot tell {other:?} from {name:?}"
            ))
            .with_help("Rename one of them in SQL."));
        }
    }
    StructType::try_new(fields).map_err(|error| Error::failed(error.to_string()))
}

fn list_item(list: &Arrow) -> Option<&Arrow> {
    use Arrow::*;
    match list {
        List(item) | LargeList(item) | ListView(item) | LargeListView(item) => {
            Some(item.data_type())
        }
        FixedSizeList(item, _) => Some(item.data_type()),
        _ => None,
    }
}

fn map_entry(map: &Arrow) -> Option<(&Arrow, &Arrow)> {
    let Arrow::Map(entries, _) = map else { return None };
    let Arrow::Struct(pair) = entries.data_type() else { return None };
    Some((pair.first()?.data_type(), pair.get(1)?.data_type()))
}
