//! The staging table, and the statements that move its rows into the target.
//!
//! It takes what the driver cannot send straight to a table. Its columns have only types that the
//! driver declares and encodes correctly. It refuses more than 65,535 bytes for a `max` type, so
//! such a column has an `ntext` twin for its long values. It cannot send `image`, so long bytes go
//! there in hexadecimal.

use std::ops::Range;

use arrowmill_core::Mode;

use super::connect::quote;
use super::plan::{Filled, Plan};
use super::types::{Kind, SqlType};
use crate::relational::list;

pub(super) const STAGE: &str = "#arrowmill_stage";
/// The keys that the input has had, for `delete_missing`.
const SEEN: &str = "#arrowmill_seen";
/// One that `ntext` allows, whatever the server's own is.
const PLAIN: &str = "COLLATE Latin1_General_BIN2";

/// Whether the kind can have long values, and so has a twin column.
pub(super) fn has_twin(kind: Kind) -> bool {
    matches!(kind, Kind::VarBinary(None) | Kind::Unicode(None) | Kind::Narrow(None, _))
        || matches!(kind, Kind::Xml | Kind::Spatial(_) | Kind::Other)
}

/// Whether the driver's `INSERT BULK` describes a column of this type as its rows then are.
pub(super) fn is_direct(sql_type: &SqlType) -> bool {
    match sql_type.kind {
        // It declares twice the length, and `max` beyond 4000.
        Kind::Unicode(units) => units.is_none_or(|units| units <= 2000),
        // It leaves the scale out, or says `datetime`.
        Kind::Time(digits) | Kind::DateTimeOffset(digits) => digits == 7,
        Kind::SmallDateTime => false,
        // It sizes a value as if it had a digit before the point.
        Kind::Decimal(precision, scale) => precision > scale,
        Kind::Narrow(_, code_page) => code_page == 1252,
        Kind::Xml | Kind::Variant | Kind::Spatial(_) | Kind::Other => false,
        _ => sql_type.name != "image",
    }
}

fn staged_type(sql_type: &SqlType) -> String {
    match sql_type.kind {
        Kind::Decimal(_, scale) => format!("decimal(38,{scale})"),
        Kind::Money | Kind::SmallMoney => "decimal(38,4)".to_owned(),
        Kind::Time(_) => "time(7)".to_owned(),
        Kind::DateTimeOffset(_) => "datetimeoffset(7)".to_owned(),
        Kind::SmallDateTime => "datetime".to_owned(),
        Kind::VarBinary(_) | Kind::Binary(_) => "varbinary(max)".to_owned(),
        Kind::Unicode(_) | Kind::Narrow(..) | Kind::Variant => format!("nvarchar(max) {PLAIN}"),
        Kind::Xml | Kind::Spatial(_) | Kind::Other => format!("nvarchar(max) {PLAIN}"),
        _ => sql_type.name.clone(),
    }
}

/// Its columns are the row's number, whether it is a delete, and then the values.
pub(super) fn create(plan: &Plan) -> String {
    let columns = plan.filled.iter().enumerate().map(|(at, filled)| {
        let sql_type = &filled.column.sql_type;
        let twin = match has_twin(sql_type.kind) {
            true => format!(", long{at} ntext {PLAIN} NULL"),
            false => String::new(),
        };
        format!("c{at} {} NULL{twin}", staged_type(sql_type))
    });
    format!(
        "CREATE TABLE {STAGE} (n int NOT NULL PRIMARY KEY, gone bit NOT NULL, {})",
        list(columns)
    )
}

/// The staged value, as it was sent.
fn sent(at: usize, kind: Kind) -> String {
    let long = format!("CAST(long{at} AS nvarchar(max))");
    match kind {
        Kind::VarBinary(None) => format!("COALESCE(c{at}, CONVERT(varbinary(max), {long}, 2))"),
        _ if has_twin(kind) => format!("COALESCE(c{at}, {long})"),
        _ => format!("c{at}"),
    }
}

/// The staged value in its column's type and collation, so that keys compare as the table's do.
fn value(at: usize, sql_type: &SqlType) -> String {
    let (sent, name) = (sent(at, sql_type.kind), &sql_type.name);
    match sql_type.kind {
        // Style 1 keeps white space.
        Kind::Xml => format!("CONVERT(xml, {sent}, 1)"),
        Kind::Variant => format!("CAST(CAST({sent} AS nvarchar(4000)) AS sql_variant)"),
        Kind::Spatial(plain) => {
            let (shape, srid) = spatial_parts(&sent);
            let srid = format!("CASE WHEN {sent} LIKE N'SRID=%;%' THEN {srid} ELSE {plain} END");
            format!("{name}::STGeomFromText({shape}, {srid})")
        }
        _ => format!("CAST({sent}{} AS {name})", sql_type.collate()),
    }
}

/// The two parts of `SRID=4269;POINT (1 2)`.
fn spatial_parts(text: &str) -> (String, String) {
    let end = format!("CHARINDEX(N';', {text})");
    (
        format!("SUBSTRING({text}, {end} + 1, 2147483647)"),
        format!("TRY_CAST(SUBSTRING({text}, 6, ABS({end} - 6)) AS int)"),
    )
}

/// Finds the rows whose text the server cannot parse, since that error would end the transaction.
pub(super) fn unparsed(at: usize, sql_type: &SqlType) -> Option<String> {
    let (sent, name) = (sent(at, sql_type.kind), &sql_type.name);
    let parsed = match sql_type.kind {
        Kind::Xml => format!("TRY_CONVERT(xml, {sent}, 1)"),
        Kind::Spatial(_) => format!("TRY_CAST({} AS {name})", spatial_parts(&sent).0),
        Kind::Other => format!("TRY_CAST({sent} AS {name})"),
        _ => return None,
    };
    Some(format!("SELECT n FROM {STAGE} WHERE {sent} IS NOT NULL AND {parsed} IS NULL ORDER BY n"))
}

/// Writes the staged rows whose numbers are in `rows`.
pub(super) fn apply(plan: &Plan, rows: &Range<usize>) -> String {
    let table = plan.table.sql();
    let names = list(plan.filled.iter().map(|filled| quote(&filled.column.name)));
    let among = format!("FROM {STAGE} WHERE n >= {} AND n < {}", rows.start, rows.end);
    if plan.mode != Mode::Upsert {
        let values = all(plan).map(|(at, filled)| value(at, &filled.column.sql_type));
        return format!(
            "INSERT INTO {table} ({names}) SELECT {} {among} ORDER BY n;",
            list(values)
        );
    }
    let same = same_key(plan);
    // Deletes go first, so that a key that comes back keeps nothing of its old row.
    let delete = match plan.delete_flag {
        Some(_) => format!(
            "DELETE t FROM {table} AS t JOIN (SELECT {} {among} AND gone = 1) AS s ON {same}; ",
            named(key(plan))
        ),
        None => String::new(),
    };
    let partition = list(key(plan).map(|(at, filled)| value(at, &filled.column.sql_type)));
    let changes = all(plan).filter(|(_, filled)| !filled.is_key);
    let changes = list(changes.map(|(at, it)| format!("{} = s.v{at}", quote(&it.column.name))));
    let update = match changes.is_empty() {
        true => String::new(),
        false => format!(" WHEN MATCHED THEN UPDATE SET {changes}"),
    };
    format!(
        "{delete}MERGE INTO {table} WITH (HOLDLOCK) AS t USING (SELECT {} FROM {STAGE} \
         WHERE gone = 0 AND n IN (SELECT MAX(n) {among} GROUP BY {partition})) AS s ON {same}\
         {update} WHEN NOT MATCHED THEN INSERT ({names}) VALUES ({});",
        named(all(plan)),
        list(all(plan).map(|(at, _)| format!("s.v{at}")))
    )
}

pub(super) fn create_seen(plan: &Plan) -> String {
    let columns = key(plan).map(|(at, it)| format!("v{at} {}", it.column.sql_type.declaration()));
    format!("CREATE TABLE {SEEN} ({})", list(columns))
}

pub(super) fn note_seen(plan: &Plan) -> String {
    format!("INSERT INTO {SEEN} SELECT {} FROM {STAGE}", named(key(plan)))
}

pub(super) fn delete_missing(plan: &Plan) -> String {
    format!(
        "DELETE t FROM {} AS t WHERE NOT EXISTS (SELECT 1 FROM {SEEN} AS s WHERE {})",
        plan.table.sql(),
        same_key(plan)
    )
}

fn all(plan: &Plan) -> impl Iterator<Item = (usize, &Filled)> {
    plan.filled.iter().enumerate()
}

fn key(plan: &Plan) -> impl Iterator<Item = (usize, &Filled)> {
    all(plan).filter(|(_, filled)| filled.is_key)
}

fn named<'a>(columns: impl Iterator<Item = (usize, &'a Filled)>) -> String {
    list(columns.map(|(at, filled)| format!("{} AS v{at}", value(at, &filled.column.sql_type))))
}

fn same_key(plan: &Plan) -> String {
    let pairs = key(plan).map(|(at, filled)| format!("t.{} = s.v{at}", quote(&filled.column.name)));
    pairs.collect::<Vec<_>>().join(" AND ")
}
