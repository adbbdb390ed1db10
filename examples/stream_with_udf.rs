//! SQL that calls a function from your own session, with the result as a stream of batches.
//!
//! From the top of the checkout: `cargo run --example stream_with_udf`

use std::sync::Arc;

use arrowmill::arrow::array::AsArray;
use arrowmill::arrow::datatypes::{DataType, Float64Type};
use arrowmill::arrow::util::pretty::print_batches;
use arrowmill::datafusion::logical_expr::{ColumnarValue, ScalarUDF, Volatility, create_udf};
use arrowmill::datafusion::prelude::SessionContext;
use arrowmill::{FileSource, Pipeline};
use futures::TryStreamExt;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let session = SessionContext::new();
    session.register_udf(with_tax(0.25));

    let mut batches = Pipeline::from(FileSource::new("examples/data/orders.csv"))
        .session(&session)
        .sql("SELECT item, unit_price, with_tax(unit_price) AS gross FROM input")
        .stream()
        .await?;

    // The file is read only as fast as this loop takes the batches.
    while let Some(batch) = batches.try_next().await? {
        print_batches(&[batch])?;
    }
    Ok(())
}

/// The SQL function `with_tax(price)`, which works on a whole column at a time.
fn with_tax(rate: f64) -> ScalarUDF {
    let apply = move |arguments: &[ColumnarValue]| {
        let columns = ColumnarValue::values_to_arrays(arguments)?;
        let prices = columns[0].as_primitive::<Float64Type>();
        let gross = prices.unary::<_, Float64Type>(|price| price * (1.0 + rate));
        Ok(ColumnarValue::Array(Arc::new(gross)))
    };
    let (takes, gives) = (vec![DataType::Float64], DataType::Float64);
    create_udf("with_tax", takes, gives, Volatility::Immutable, Arc::new(apply))
}
