//! Columns whose type the user has declared.

use arrow::array::{ArrayRef, new_null_array};
use arrow::compute::is_not_null;
use arrow::compute::kernels::zip::zip;
use arrow::datatypes::DataType;
use arrowmill_formats::values::parse_sql_type;
use arrowmill_formats::{Result, Types, cast};
use indexmap::IndexMap;
use mongodb::bson::RawBsonRef;

use super::decode::{Builder, Cell, Origin};
use super::shape::Shape;
use crate::mongodb::types::Mark;

/// The name that stands for all other columns.
pub(super) const OTHERS: &str = "*";

/// The option `types`, parsed.
#[derive(Debug, Clone, Default)]
pub(in crate::mongodb) struct Declared(pub(super) IndexMap<String, (DataType, Mark)>);

impl Declared {
    pub(in crate::mongodb) fn new(types: Option<&Types>) -> Result<Self> {
        let given: Vec<(&str, &String)> = match types {
            Some(Types::All(all)) => vec![(OTHERS, all)],
            Some(Types::ByColumn(types)) => types.iter().map(|(name, it)| (&**name, it)).collect(),
            _ => Vec::new(),
        };
        let parsed = given.into_iter().map(|(name, sql)| {
            let declared = match sql.eq_ignore_ascii_case("json") {
                true => Ok((DataType::Utf8, Mark::Json)),
                false => parse_sql_type(sql).map(|data_type| (data_type, Mark::Plain)),
            };
            Ok((name.to_owned(), declared.map_err(|error| error.under(name).under("types"))?))
        });
        parsed.collect::<Result<_>>().map(Self)
    }
}

/// Converts each cell by its own type, so that the outcome does not depend on its neighbours.
pub(super) fn array(
    builder: &mut Builder,
    (to, mark): &(DataType, Mark),
    cells: &[Cell<'_>],
    origin: Origin<'_>,
) -> Result<ArrayRef> {
    if *to == DataType::Utf8 {
        return Ok(builder.text(cells, *mark, origin));
    }
    // All else is converted by way of its text.
    let shapes = [Shape::Date, Shape::Bytes, Shape::Mixed];
    let group = |value: &RawBsonRef<'_>| match Shape::of(*value, 0) {
        None => None,
        Some(Shape::Date) => Some(0),
        Some(Shape::Bytes) => Some(1),
        Some(_) => Some(2),
    };
    let mut all = new_null_array(to, cells.len());
    for (index, shape) in shapes.iter().enumerate() {
        let own = cells.iter().map(|cell| cell.filter(|value| group(value) == Some(index)));
        let own: Vec<_> = own.collect();
        if own.iter().all(Option::is_none) {
            continue;
        }
        let misfits = match cast::exact(&builder.array(shape, &own, origin)?, to) {
            Ok(cast) => {
                all = zip(&is_not_null(&cast.array)?, &cast.array, &all)?;
                cast.misfits
            }
            Err(never) => {
                let given = (0..own.len()).filter(|&at| own[at].is_some());
                given.map(|at| (at, never.clone())).collect()
            }
        };
        for (at, error) in misfits {
            let error = error.with_help("Declare a wider type in `types`, such as text.");
            builder.reject(origin.rows[at], origin.column, error);
        }
    }
    Ok(all)
}
