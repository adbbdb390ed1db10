//! Binds `$name` to a value.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, StringArray};
use arrow::datatypes::DataType;
use arrowmill_formats::{Error, Result, cast, names};
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::DataFusionError;
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::errors::Mistakes;

/// Each placeholder, with the type that its place needs if that is known.
pub(super) fn placeholders(
    plan: &LogicalPlan,
) -> Result<HashMap<String, Option<DataType>>, DataFusionError> {
    let mut types = plan.get_parameter_types()?;
    plan.apply_with_subqueries(|node| {
        if let LogicalPlan::Limit(limit) = node {
            for count in limit.skip.iter().chain(&limit.fetch) {
                if let Expr::Placeholder(placeholder) = &**count {
                    types.insert(placeholder.id.clone(), Some(DataType::Int64));
                }
            }
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(types)
}

/// A value for each placeholder, of the type that its place needs, or else text.
pub(super) fn values(
    placeholders: HashMap<String, Option<DataType>>,
    variables: &HashMap<String, String>,
    mistakes: &Mistakes<'_>,
) -> Result<HashMap<String, ScalarValue>> {
    let mut placeholders: Vec<_> = placeholders.into_iter().collect();
    placeholders.sort();
    let bind = |(placeholder, data_type): (String, Option<DataType>)| {
        let name = placeholder.trim_start_matches('$');
        let value = match variables.get(name) {
            Some(text) => typed(text, data_type.unwrap_or(DataType::Utf8), &placeholder),
            None => {
                let mut help = format!("Give it one with --var {name}=VALUE.");
                if !variables.is_empty() {
                    help = format!(
                        "{} {help}",
                        names::suggest(name, variables.keys().map(String::as_str))
                    );
                }
                Err(Error::invalid(format!("{placeholder} has no value")).with_help(help))
            }
        };
        Ok((name.to_owned(), value.map_err(|error| mistakes.at_word(error, &placeholder))?))
    };
    placeholders.into_iter().map(bind).collect()
}

fn typed(text: &str, wanted: DataType, placeholder: &str) -> Result<ScalarValue> {
    let array: ArrayRef = Arc::new(StringArray::from(vec![text]));
    let parse = |data_type: &DataType| {
        let parsed =
            cast::exact(&array, data_type).ok().filter(|parsed| parsed.misfits.is_empty())?;
        ScalarValue::try_from_array(&parsed.array, 0).ok()
    };
    // `quantity > $least` makes sense with 2.5 even though the quantities are whole.
    let wider = wanted.is_numeric().then_some(DataType::Float64);
    parse(&wanted).or_else(|| parse(&wider?)).ok_or_else(|| {
        // The value is not shown: a variable may hold a secret.
        Error::invalid(format!(
            "the value of {placeholder} is not the {wanted} that its place needs"
        ))
        .with_help("Correct the value, or cast the other side to text.")
    })
}
