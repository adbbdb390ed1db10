//! Batches cut by rows, bytes and time.

use std::time::Duration;

use arrowmill::{Batch, ErrorKind, Pipeline};
use futures::TryStreamExt;

use crate::support::{Numbers, Recorder, until};

async fn sizes(source: Numbers, batch: Batch) -> Vec<usize> {
    let (sink, rows) = (Recorder::default(), source.rows as i64);
    Pipeline::from(source).batch(batch).to(sink.clone()).run().await.unwrap();
    assert_eq!(sink.numbers(), (0..rows).collect::<Vec<_>>());
    sink.sizes()
}

#[tokio::test]
async fn rows_are_gathered_and_split_to_the_count() {
    for batch_rows in [1, 7, 300, 5000] {
        let source = Numbers { batch_rows, ..Numbers::new(1000) };
        assert_eq!(sizes(source, Batch::default().rows(300)).await, [300, 300, 300, 100]);
    }
}

#[tokio::test]
async fn bytes_cut_a_batch_before_rows_do() {
    let source = Numbers { pad_bytes: 1000, batch_rows: 7, ..Numbers::new(25) };
    assert_eq!(sizes(source, Batch::default().rows(20).bytes(10_500)).await, [10, 10, 5]);
}

#[tokio::test]
async fn a_row_over_the_byte_limit_goes_alone() {
    let source = Numbers { pad_bytes: 1000, ..Numbers::new(3) };
    assert_eq!(sizes(source, Batch::default().bytes(10)).await, [1, 1, 1]);
}

#[tokio::test]
async fn time_flushes_rows_that_a_filter_left_while_the_source_is_quiet() {
    let sink = Recorder::default();
    let job = Pipeline::from(Numbers { never_ends: true, ..Numbers::new(10) })
        .sql("SELECT n FROM input WHERE n > 6")
        .batch(Batch::default().rows(1000).every(Duration::from_millis(20)))
        .to(sink.clone());
    let _running = tokio::spawn(job.run());
    until(|| sink.numbers() == [7, 8, 9]).await;
}

#[tokio::test]
async fn a_stream_is_cut_too() {
    let stream =
        Pipeline::from(Numbers::new(5)).batch(Batch::default().rows(2)).stream().await.unwrap();
    let sizes: Vec<_> = stream.map_ok(|batch| batch.num_rows()).try_collect().await.unwrap();
    assert_eq!(sizes, [2, 2, 1]);
}

#[tokio::test]
async fn a_limit_of_zero_is_refused() {
    let job =
        Pipeline::from(Numbers::new(1)).batch(Batch::default().rows(0)).to(Recorder::default());
    let error = job.run().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Invalid);
    assert_eq!(error.keys(), ["sinks", "output", "batch", "rows"]);
}
