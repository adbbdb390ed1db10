//! Chooses the form in which each column is read.

use arrowmill_core::SourceContext;
use arrowmill_formats::{Depth, Notice, Place, Result, names};
use tokio_postgres::Statement;
use tokio_postgres::types::Type;

use crate::postgres::connect::{Session, get};
use crate::postgres::decode::Shape;
use crate::relational::read::{self, Column, Compare, SelectOptions};

/// The columns that `statement` gives, which `references` name in a `SELECT` on `from`.
pub(super) async fn choose(
    session: &Session,
    statement: &Statement,
    (references, from): (&[String], &str),
    options: &SelectOptions,
    context: &SourceContext,
) -> Result<Vec<Column<Shape>>> {
    let given = statement.columns();
    let currency = session.query("SELECT scale(0::money::numeric)", &[]).await?;
    let money_scale = currency.first().map_or(Ok(2), |row| get::<i32>(row, 0))? as u8;
    let mut shapes: Vec<_> =
        given.iter().map(|it| Shape::of(it.type_(), it.type_modifier(), money_scale)).collect();

    let names: Vec<_> = given.iter().map(|column| column.name()).collect();
    let rules = read::Shape::rules(options.types.as_ref())?;
    // A name that is no column's is refused later, when repeated names have been told apart.
    let declared = rules.declared(&names, None).unwrap_or_default();
    let mut doubtful = Vec::new();
    for (index, (shape, name)) in shapes.iter_mut().zip(&names).enumerate() {
        let Some(misfit) = shape.misfit(&references[index]) else { continue };
        let is_it = |other: &str| names::equal_ignoring_case(other, name);
        // As text, a cursor would lose its order.
        if options.cursor.cursor.as_deref().is_some_and(is_it)
            && !rules.named_types().iter().any(|(named, _)| is_it(named))
        {
            continue;
        }
        match declared.get(index) {
            Some(Some(declared)) if declared.is_string() => *shape = Shape::Spelled,
            _ => doubtful.push((index, format!("coalesce(bool_or({misfit}), false)"))),
        }
    }

    // The run has started over, or could not do so later.
    if context.survey().depth == Depth::Full && !doubtful.is_empty() {
        let tests: Vec<_> = doubtful.iter().map(|(_, test)| test.as_str()).collect();
        let rows = session.query(&format!("SELECT {} FROM {from}", tests.join(", ")), &[]).await?;
        for (place, &(index, _)) in doubtful.iter().enumerate() {
            if rows.first().map_or(Ok(false), |row| get(row, place))? {
                shapes[index] = Shape::Spelled;
                warn_of_text(names[index], context);
            }
        }
    }

    let columns = given.iter().zip(shapes).zip(references).map(|((given, shape), reference)| {
        let compare = match (&shape, given.type_()) {
            (Shape::Bool | Shape::Int2 | Shape::Int4 | Shape::Int8 | Shape::Numeric(..), _)
            | (Shape::Date | Shape::Timestamp | Shape::Timestamptz, _) => Compare::Exact,
            (_, &Type::TEXT | &Type::VARCHAR | &Type::BPCHAR) => Compare::Text,
            _ => Compare::Never,
        };
        column(given.name(), shape, compare, reference.clone())
    });
    Ok(columns.collect())
}

/// A column that `reference` names in SQL, and that is read in `shape`.
pub(super) fn column(
    name: &str,
    shape: Shape,
    compare: Compare,
    reference: String,
) -> Column<Shape> {
    Column {
        expression: Some(shape.expression(&reference)),
        reference: Some(reference),
        ..Column::new(name, shape.arrow(), shape, compare)
    }
}

/// A table that has the column already converts the text back, or refuses the row.
fn warn_of_text(name: &str, context: &SourceContext) {
    let mut known = context.survey().target.iter().flat_map(|target| target.fields());
    if !known.any(|field| names::equal_ignoring_case(field.name(), name)) {
        let message = format!(
            "is read as text, since it holds a value that has no Arrow form, such as infinity, NaN, \
             24:00 or an array of several dimensions. Set `types.{name}=text` to spare a second pass."
        );
        context.warn(Notice::new(message, Place::default().column(name)));
    }
}
