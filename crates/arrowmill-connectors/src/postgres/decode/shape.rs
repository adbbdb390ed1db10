//! The type mapping of the source. docs/postgres.md shows the same table.

use std::sync::Arc;

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, Field, TimeUnit};
use serde::{Deserialize, Serialize};
use tokio_postgres::types::{Kind, Type};

/// The digits of the 64-bit count that `money` is.
const MONEY_DIGITS: u8 = 19;

/// The form in which a column's values are asked for and decoded.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::postgres) enum Shape {
    Bool,
    Int2,
    Int4,
    Int8,
    Float4,
    Float8,
    /// With a precision and a scale that every sink can hold.
    Numeric(u8, u8),
    /// With the decimal places of the server's currency.
    Money(u8),
    /// A type whose binary form is its text.
    Text,
    /// Any other type, which the server is asked to spell.
    Spelled,
    Bytea,
    Date,
    Time,
    Timestamp,
    Timestamptz,
    Array(Box<Shape>),
}

impl Shape {
    /// The shape of a type. `modifier` is -1 where there is none.
    pub(in crate::postgres) fn of(of: &Type, modifier: i32, money_scale: u8) -> Self {
        match *of {
            Type::BOOL => Self::Bool,
            Type::INT2 => Self::Int2,
            Type::INT4 => Self::Int4,
            Type::INT8 => Self::Int8,
            Type::FLOAT4 => Self::Float4,
            Type::FLOAT8 => Self::Float8,
            Type::NUMERIC => Self::numeric(modifier).unwrap_or(Self::Spelled),
            Type::MONEY => Self::Money(money_scale),
            Type::TEXT | Type::VARCHAR | Type::BPCHAR | Type::NAME | Type::JSON => Self::Text,
            Type::BYTEA => Self::Bytea,
            Type::DATE => Self::Date,
            Type::TIME => Self::Time,
            Type::TIMESTAMP => Self::Timestamp,
            Type::TIMESTAMPTZ => Self::Timestamptz,
            // These count from 0, and are not spelled as arrays are.
            Type::INT2_VECTOR | Type::OID_VECTOR => Self::Spelled,
            _ => match of.kind() {
                Kind::Enum(_) => Self::Text,
                Kind::Domain(base) => Self::of(base, modifier, money_scale),
                Kind::Array(item) => Self::Array(Box::new(Self::of(item, modifier, money_scale))),
                _ => Self::Spelled,
            },
        }
        .with_plain_items()
    }

    /// The items of an array of domains over arrays are text, so that only one level has bounds.
    fn with_plain_items(self) -> Self {
        match &self {
            Self::Array(item) if matches!(**item, Self::Array(_)) => {
                Self::Array(Box::new(Self::Spelled))
            }
            _ => self,
        }
    }

    fn numeric(modifier: i32) -> Option<Self> {
        let declared = modifier.checked_sub(4).filter(|declared| *declared >= 0)?;
        let (precision, scale) = (declared >> 16, (declared << 21) >> 21);
        // Parquet and Delta want the scale between zero and the precision.
        let precision = u8::try_from((precision - scale.min(0)).max(scale)).ok()?;
        let scale = u8::try_from(scale.max(0)).ok()?;
        (1..=DECIMAL128_MAX_PRECISION)
            .contains(&precision)
            .then_some(Self::Numeric(precision, scale))
    }

    pub(in crate::postgres) fn arrow(&self) -> DataType {
        match self {
            Self::Bool => DataType::Boolean,
            Self::Int2 => DataType::Int16,
            Self::Int4 => DataType::Int32,
            Self::Int8 => DataType::Int64,
            Self::Float4 => DataType::Float32,
            Self::Float8 => DataType::Float64,
            Self::Numeric(precision, scale) => DataType::Decimal128(*precision, *scale as i8),
            Self::Money(scale) => DataType::Decimal128(MONEY_DIGITS, *scale as i8),
            Self::Text | Self::Spelled => DataType::Utf8,
            Self::Bytea => DataType::Binary,
            Self::Date => DataType::Date32,
            Self::Time => DataType::Time64(TimeUnit::Microsecond),
            Self::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, None),
            Self::Timestamptz => DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())),
            Self::Array(item) => {
                DataType::List(Arc::new(Field::new_list_field(item.arrow(), true)))
            }
        }
    }

    /// What to select in order to get `column` in this shape.
    pub(in crate::postgres) fn expression(&self, column: &str) -> String {
        match self {
            // A cast may differ from the type's own text, and IS NULL holds for `(NULL, NULL)`.
            Self::Spelled => format!("CASE WHEN num_nulls({column}) = 0 THEN concat({column}) END"),
            Self::Array(item) if **item == Self::Spelled => format!("CAST({column} AS text[])"),
            _ => column.to_owned(),
        }
    }

    /// A condition that holds for each value of `column` that this shape has no room for.
    pub(in crate::postgres) fn misfit(&self, column: &str) -> Option<String> {
        Some(match self {
            Self::Numeric(..) => format!("{column} = 'NaN'"),
            Self::Date => format!("NOT isfinite({column})"),
            Self::Time => format!("{column} = '24:00'"),
            Self::Timestamp | Self::Timestamptz => {
                format!("{column} = '-infinity' OR {column} > '294247-01-10 04:00:54.775807'")
            }
            Self::Array(item) => {
                let bounds = format!("array_ndims({column}) > 1 OR array_lower({column}, 1) <> 1");
                match item.misfit("items.item") {
                    None => bounds,
                    Some(misfit) => format!(
                        "{bounds} OR EXISTS (SELECT FROM (SELECT unnest({column})) items (item) \
                         WHERE {misfit})"
                    ),
                }
            }
            _ => return None,
        })
    }
}
