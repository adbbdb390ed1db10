//! The SQL names of Arrow types.

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DECIMAL256_MAX_PRECISION, DataType, TimeUnit};

use crate::{Error, Result, names};

/// The types that take no arguments. The first name of each is the one that is shown.
const SIMPLE: &[(DataType, &[&str])] = &[
    (DataType::Utf8, &["text", "varchar", "string", "character varying", "utf8"]),
    (DataType::Boolean, &["boolean", "bool"]),
    (DataType::Int8, &["tinyint"]),
    (DataType::Int16, &["smallint", "int2", "int16"]),
    (DataType::Int32, &["integer", "int", "int4", "int32"]),
    (DataType::Int64, &["bigint", "int8", "int64", "long"]),
    (DataType::UInt8, &["tinyint unsigned", "utinyint", "uint8"]),
    (DataType::UInt16, &["smallint unsigned", "usmallint", "uint16"]),
    (DataType::UInt32, &["integer unsigned", "int unsigned", "uinteger", "uint32"]),
    (DataType::UInt64, &["bigint unsigned", "ubigint", "uint64"]),
    (DataType::Float32, &["real", "float4", "float32"]),
    (DataType::Float64, &["double", "double precision", "float", "float8", "float64"]),
    (DataType::Date32, &["date"]),
    (DataType::Binary, &["binary", "bytea", "blob", "varbinary"]),
];

/// The Arrow type that a SQL type's name stands for, in any letter case.
pub fn parse_sql_type(sql: &str) -> Result<DataType> {
    let wrong = |cause: &str| Error::invalid(format!("{sql:?} {cause}"));
    let (name, arguments) = split(sql).ok_or_else(|| {
        wrong("is not a SQL type").with_help("Arguments are whole numbers, as in `decimal(10,2)`.")
    })?;
    let unit = || match arguments[..] {
        [0] => Ok(TimeUnit::Second),
        [3] => Ok(TimeUnit::Millisecond),
        [] | [6] => Ok(TimeUnit::Microsecond),
        [9] => Ok(TimeUnit::Nanosecond),
        _ => Err(wrong("has a precision that Arrow lacks").with_help("Choose from: 0, 3, 6, 9.")),
    };
    match name.as_str() {
        "decimal" | "numeric" => match arguments[..] {
            [] => Some(DataType::Decimal128(DECIMAL128_MAX_PRECISION, 10)),
            [precision] => decimal(precision, 0),
            [precision, scale] => decimal(precision, scale),
            _ => None,
        }
        .ok_or_else(|| {
            wrong("is not a decimal type")
                .with_help("Give 1 to 76 digits and a scale up to that, as in `decimal(10,2)`.")
        }),
        "time" | "time without time zone" => Ok(match unit()? {
            unit @ (TimeUnit::Second | TimeUnit::Millisecond) => DataType::Time32(unit),
            unit => DataType::Time64(unit),
        }),
        "timestamp" | "datetime" | "timestamp without time zone" => {
            Ok(DataType::Timestamp(unit()?, None))
        }
        "timestamptz" | "timestamp with time zone" => {
            Ok(DataType::Timestamp(unit()?, Some("UTC".into())))
        }
        name => match SIMPLE.iter().find(|(_, names)| names.contains(&name)) {
            Some((data_type, _)) if arguments.is_empty() => Ok(data_type.clone()),
            Some((_, names)) => Err(wrong("has a size, which would not be checked")
                .with_help(format!("Write `{}`.", names[0]))),
            None => {
                let simple = SIMPLE.iter().map(|(_, names)| names[0]);
                let all = simple.chain(["decimal", "time", "timestamp", "timestamptz"]);
                Err(wrong("is not a SQL type").with_help(names::suggest(name, all)))
            }
        },
    }
}

/// A type's words in lower case, and the numbers in its brackets.
fn split(sql: &str) -> Option<(String, Vec<u8>)> {
    let (words, arguments) = match sql.split_once('(') {
        None => (sql.to_owned(), Vec::new()),
        Some((before, rest)) => {
            let (inside, after) = rest.split_once(')')?;
            let numbers = inside.split(',').map(|number| {
                number.trim().parse::<u32>().ok().map(|number| number.try_into().unwrap_or(u8::MAX))
            });
            (format!("{before} {after}"), numbers.collect::<Option<_>>()?)
        }
    };
    Some((words.to_lowercase().split_whitespace().collect::<Vec<_>>().join(" "), arguments))
}

fn decimal(precision: u8, scale: u8) -> Option<DataType> {
    let scale = i8::try_from(scale).ok().filter(|_| scale <= precision)?;
    match precision {
        1..=DECIMAL128_MAX_PRECISION => Some(DataType::Decimal128(precision, scale)),
        39..=DECIMAL256_MAX_PRECISION => Some(DataType::Decimal256(precision, scale)),
        _ => None,
    }
}

/// What SQL calls a type. For a scalar type, [`parse_sql_type`] takes the name back.
pub fn sql_type_name(data_type: &DataType) -> String {
    let precision = |unit: &TimeUnit| match unit {
        TimeUnit::Second => "(0)",
        TimeUnit::Millisecond => "(3)",
        TimeUnit::Microsecond => "",
        TimeUnit::Nanosecond => "(9)",
    };
    match data_type {
        DataType::LargeUtf8 | DataType::Utf8View => sql_type_name(&DataType::Utf8),
        DataType::LargeBinary | DataType::BinaryView | DataType::FixedSizeBinary(_) => {
            sql_type_name(&DataType::Binary)
        }
        DataType::Date64 => sql_type_name(&DataType::Date32),
        DataType::Dictionary(_, values) => sql_type_name(values),
        DataType::Decimal32(digits, scale)
        | DataType::Decimal64(digits, scale)
        | DataType::Decimal128(digits, scale)
        | DataType::Decimal256(digits, scale) => format!("decimal({digits},{scale})"),
        DataType::Time32(unit) | DataType::Time64(unit) => format!("time{}", precision(unit)),
        DataType::Timestamp(unit, None) => format!("timestamp{}", precision(unit)),
        DataType::Timestamp(unit, Some(_)) => format!("timestamptz{}", precision(unit)),
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            format!("{}[]", sql_type_name(item.data_type()))
        }
        DataType::Struct(fields) => {
            let fields = fields
                .iter()
                .map(|field| format!("{} {}", field.name(), sql_type_name(field.data_type())));
            format!("struct({})", fields.collect::<Vec<_>>().join(", "))
        }
        other => match SIMPLE.iter().find(|(simple, _)| simple == other) {
            Some((_, names)) => names[0].to_owned(),
            None => other.to_string().to_lowercase(),
        },
    }
}
