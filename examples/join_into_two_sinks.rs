//! A job as a graph: two sources are joined, and the one result feeds Delta Lake and CSV.
//!
//! From the top of the checkout: `cargo run --example join_into_two_sinks`

use arrowmill::{ByteSize, DeltaSink, FileSink, FileSource, Job, Mode};

const SALES: &str = "
    SELECT order_id, city, quantity * unit_price AS amount
    FROM orders JOIN shops USING (shop_id)
    WHERE country = $country";

#[tokio::main]
async fn main() -> arrowmill::Result<()> {
    let report = Job::new()
        .source("orders", FileSource::new("examples/data/orders.csv"))
        .source("shops", FileSource::new("examples/data/shops.csv"))
        .sql("sales", SALES)
        .var("country", "NO")
        .sink("lake", "sales", DeltaSink::new("examples/out/norway").mode(Mode::Replace))
        .sink("export", "sales", FileSink::new("examples/out/norway.csv"))
        .memory(ByteSize::mib(256))
        .run()
        .await?;

    for (name, source) in &report.sources {
        println!("read {} rows from {name}", source.rows);
    }
    for (name, sink) in &report.sinks {
        println!("wrote {} rows to {name}", sink.rows);
    }
    Ok(())
}
