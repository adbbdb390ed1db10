//! How rows move: one read for many readers, backpressure, order and pushdown.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use arrowmill::{ByteSize, Job, Pipeline};
use futures::{StreamExt, TryStreamExt};
use tokio::sync::Semaphore;

use crate::support::{Numbers, Recorder, finishes, until};

const SMALL: ByteSize = ByteSize::mib(16);

#[tokio::test]
async fn one_read_feeds_every_sink_with_the_columns_that_some_sink_needs() {
    let (source, odd, total) = (Numbers::new(10_000), Recorder::default(), Recorder::default());
    Job::new()
        .source("all", source.clone())
        .sql("both", "SELECT n, upper(pad) AS pad FROM \"all\"")
        .sql("odd", "SELECT n FROM \"both\" WHERE n % 2 = 1")
        .sql("total", "SELECT sum(n) FROM \"both\"")
        .sink("odd", "odd", odd.clone())
        .sink("total", "total", total.clone())
        .run()
        .await
        .unwrap();
    assert_eq!(odd.numbers(), (1..10_000).step_by(2).collect::<Vec<_>>());
    assert_eq!(total.numbers(), [49_995_000]);
    assert_eq!(
        source.scans.lock().iter().map(|scan| scan.columns.clone()).collect::<Vec<_>>(),
        [[0]]
    );
}

#[tokio::test]
async fn the_slowest_sink_sets_the_pace() {
    let source = Numbers::mib(64);
    let gate = Arc::new(Semaphore::new(0));
    let (fast, slow) =
        (Recorder::default(), Recorder { gate: Some(gate.clone()), ..Recorder::default() });
    let job = Job::new().source("n", source.clone()).sql("same", "SELECT * FROM n WHERE n >= 0");
    let job = job.sink("fast", "n", fast.clone()).sink("slow", "same", slow.clone());
    let running = tokio::spawn(job.memory(SMALL).threads(2).run());

    until(|| !fast.sizes().is_empty()).await;
    // Time for a job without backpressure to run ahead. A slower machine only weakens the test.
    tokio::time::sleep(Duration::from_millis(700)).await;
    let mib_read = source.batches_read.load(SeqCst) / 8;
    assert!(mib_read < 8, "{mib_read} MiB were read ahead of a stalled sink");

    gate.add_permits(usize::from(u16::MAX));
    finishes(running).await.unwrap().unwrap();
    assert_eq!((fast.numbers().len(), slow.numbers().len()), (source.rows, source.rows));
}

#[tokio::test]
async fn row_order_survives_at_any_thread_count() {
    for threads in [1, 2, 7] {
        let sink = Recorder::default();
        let pipeline = Pipeline::from(Numbers { batch_rows: 97, ..Numbers::new(30_000) })
            .sql("SELECT n * 2 AS n, md5(pad) AS pad FROM input WHERE n % 3 <> 0")
            .sql("SELECT n + 1 FROM input WHERE pad <> ''");
        pipeline.to(sink.clone()).threads(threads).run().await.unwrap();
        let wanted: Vec<_> = (0..30_000).filter(|n| n % 3 != 0).map(|n| n * 2 + 1).collect();
        assert_eq!(sink.numbers(), wanted, "{threads} threads");
    }
}

#[tokio::test]
async fn a_source_used_twice_in_one_query_does_not_deadlock() {
    for (sql, wanted) in [
        (
            "SELECT count(*) FROM n WHERE n > (SELECT avg(n) + min(length(pad)) * 0 FROM n) AND pad <> ''",
            6144,
        ),
        ("SELECT count(a.pad) FROM n a JOIN (SELECT max(n) AS n FROM n) b USING (n)", 1),
        ("SELECT count(pad) FROM (SELECT * FROM n UNION ALL SELECT * FROM n LIMIT 100000)", 24_576),
    ] {
        let (source, sink) = (Numbers::mib(12), Recorder::default());
        let job =
            Job::new().source("n", source.clone()).sql("q", sql).sink("out", "q", sink.clone());
        finishes(job.memory(SMALL).run()).await.unwrap();
        assert_eq!((sink.numbers(), source.scans.lock().len()), (vec![wanted], 1), "{sql}");
    }
}

#[tokio::test]
async fn two_queries_may_take_two_sources_in_opposite_orders() {
    let (ab, ba) = (Recorder::default(), Recorder::default());
    let job = Job::new()
        .source("a", Numbers::mib(6))
        .source("b", Numbers::mib(6))
        .sql("ab", "SELECT * FROM a UNION ALL SELECT * FROM b")
        .sql("ba", "SELECT * FROM b UNION ALL SELECT * FROM a")
        .sink("ab", "ab", ab.clone())
        .sink("ba", "ba", ba.clone());
    finishes(job.memory(SMALL).run()).await.unwrap();
    let wanted: Vec<_> = (0..6144).chain(0..6144).collect();
    assert!(ab.numbers() == wanted && ba.numbers() == wanted);
}

#[tokio::test]
async fn a_sql_limit_stops_the_source_unless_another_sink_reads_on() {
    let (first, all) = (Recorder::default(), Recorder::default());
    let endless = Numbers { never_ends: true, ..Numbers::new(usize::MAX >> 16) };
    let job =
        Pipeline::from(endless).sql("SELECT n FROM input WHERE n > 4 LIMIT 2").to(first.clone());
    finishes(job.run()).await.unwrap();
    assert_eq!(first.numbers(), [5, 6]);

    let job = Job::new().source("n", Numbers::mib(8)).sql("few", "SELECT * FROM n LIMIT 2");
    let job = job.sink("few", "few", Recorder::default()).sink("all", "n", all.clone());
    finishes(job.memory(SMALL).run()).await.unwrap();
    assert_eq!(all.numbers().len(), 8192);
}

#[tokio::test]
async fn the_jobs_limit_counts_source_rows() {
    let sink = Recorder::default();
    let job = Pipeline::from(Numbers::new(9000)).sql("SELECT max(n) FROM input").to(sink.clone());
    let report = job.limit(1500).run().await.unwrap();
    assert_eq!((sink.numbers(), report.sources["input"].rows), (vec![1499], 1500));
}

#[tokio::test]
async fn a_lone_reader_offers_its_filter_to_the_source() {
    let source = Numbers::new(10);
    Pipeline::from(source.clone())
        .sql("SELECT n FROM input WHERE n > 4")
        .to(Recorder::default())
        .run()
        .await
        .unwrap();
    assert_eq!(source.scans.lock()[0].filters()[0].to_string(), "n > Int64(4)");
}

#[tokio::test]
async fn a_stream_has_its_schema_when_empty_and_ends_in_the_failure() {
    let empty = Pipeline::from(Numbers::new(10))
        .sql("SELECT n AS m FROM input WHERE n < 0")
        .stream()
        .await
        .unwrap();
    assert_eq!(empty.schema().field(0).name(), "m");
    assert_eq!(empty.count().await, 0);

    let broken =
        Pipeline::from(Numbers { fails: true, ..Numbers::new(10) }).stream().await.unwrap();
    assert!(
        broken.try_collect::<Vec<_>>().await.unwrap_err().to_string().contains("the source broke")
    );
}

#[tokio::test]
async fn dropping_a_stream_stops_the_job() {
    let sink = Recorder::default();
    let job = Job::new().source("n", Numbers::mib(64)).sink("copy", "n", sink.clone());
    drop(job.stream().await.unwrap());
    until(|| sink.steps() == "begin abort").await;
}
