//! Runs the queries in `sql.txt`, under several thread counts.

use arrowmill::{FileSource, Job};
use futures::TryStreamExt;

use crate::support::{Numbers, lines};

const ORDERS: &str = "\
OrderId,Customer_ID,City,total,day
1,10,Oslo,2.5,2025-01-31
2,20,Lima,4,2025-02-01
3,10,Oslo,1,
";
const CUSTOMERS: &str = r#"{"customer_id":10,"city":"Bergen","Home":{"Zip":"5003"},"doc":"{\"k\":[7]}"}
{"customer_id":20,"city":"Cusco","Home":{"Zip":"0800"},"doc":"{}"}
"#;

/// The column names and the rows, or the error and the text that it points at.
async fn answer(job: Job) -> String {
    let stream = match job.stream().await {
        Ok(stream) => stream,
        Err(error) => {
            let place =
                error.excerpt().map(|sql| format!("\nat: {}", &sql.text[sql.range.clone()]));
            return format!("{error:?}{}", place.unwrap_or_default());
        }
    };
    let names: Vec<_> = stream.schema().fields().iter().map(|field| field.name().clone()).collect();
    match stream.try_collect::<Vec<_>>().await {
        Ok(batches) => [vec![names.join("|")], lines(&batches)].concat().join("\n"),
        Err(error) => error.to_string(),
    }
}

#[tokio::test]
async fn queries_give_their_answers() {
    let folder = tempfile::tempdir().unwrap();
    let file = |name: &str, text: &str| {
        std::fs::write(folder.path().join(name), text).unwrap();
        FileSource::new(folder.path().join(name).to_str().unwrap())
    };
    let cases = include_str!("sql.txt").split("\n\n").filter(|case| !case.starts_with('#'));
    let mut wrong = Vec::new();
    for case in cases {
        let (sql, wanted) =
            case.split_once("\n----\n").expect("a case is SQL, ----, and its answer");
        for (threads, batch_rows) in [(1, 10_000), (4, 13)] {
            let job = Job::new()
                .source("orders", file("orders.csv", ORDERS))
                .source("Customers", file("customers.jsonl", CUSTOMERS))
                .source("numbers", Numbers { batch_rows, ..Numbers::new(1000) })
                .var("least", "2")
                .var("half", "1.5")
                .var("since", "2025-02-01")
                .var("quote", "' OR 1=1 --")
                .sql("answer", sql);
            let found = answer(job.threads(threads)).await;
            if found.trim_end() != wanted.trim_end() {
                wrong.push(format!("{sql}\n---- on {threads} threads, found\n{found}\n"));
                break;
            }
        }
    }
    assert!(wrong.is_empty(), "\n{}", wrong.join("\n"));
}
