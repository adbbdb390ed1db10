//! Jobs that are put together wrongly.

use arrowmill::{ByteSize, ErrorKind, FileSink, Job};

use crate::support::{Numbers, Recorder};

fn job() -> Job {
    Job::new().source("orders", Numbers::new(1))
}

#[tokio::test]
async fn each_mistake_is_named_with_its_key() {
    let sink = Recorder::default;
    let circle = job().sql("a", "SELECT * FROM b").sql("b", "SELECT * FROM a");
    let one_file = job().sink("a", "orders", FileSink::new("x.csv")).sink(
        "b",
        "orders",
        FileSink::new("./x.csv"),
    );
    for (job, keys, words) in [
        (job(), "", "the job has no sink"),
        (job().sink("out", "order", sink()), "sinks.out.input", "Did you mean `orders`?"),
        (
            job().sql("orders", "SELECT 1").sink("out", "orders", sink()),
            "transforms.orders.sql",
            "two tables",
        ),
        (
            job().sink("out", "orders", sink()).sink("out", "orders", sink()),
            "sinks.out",
            "two sinks",
        ),
        (circle.sink("out", "a", sink()), "transforms.a.sql", "a reads b reads a"),
        (one_file, "sinks.b", "`a` and `b` both write to"),
        (job().sink("out", "orders", sink()).threads(0), "", "--threads"),
        (job().sink("out", "orders", sink()).memory(ByteSize::mib(1)), "", "16MiB or more"),
        (job().sink("out", "orders", sink()).max_rejects(5), "", "--rejects FILE"),
    ] {
        let error = job.run().await.unwrap_err();
        assert_eq!((error.kind(), &*error.keys().join(".")), (ErrorKind::Invalid, keys), "{error}");
        assert!(error.to_string().contains(words), "{error}");
    }
}
