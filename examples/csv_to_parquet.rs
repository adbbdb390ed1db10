//! CSV, through SQL, into Parquet.
//!
//! From the top of the checkout: `cargo run --example csv_to_parquet`

use arrowmill::{FileSink, FileSource, Pipeline};

#[tokio::main]
async fn main() -> arrowmill::Result<()> {
    let report = Pipeline::from(FileSource::new("examples/data/orders.csv"))
        .sql("SELECT * FROM input WHERE status = 'paid'")
        .to(FileSink::new("examples/out/paid.parquet"))
        .run()
        .await?;
    println!("{} paid orders", report.sinks["output"].rows);
    Ok(())
}
