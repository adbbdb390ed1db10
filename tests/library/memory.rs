//! SQL over more rows than the budget holds.

use std::sync::atomic::Ordering::SeqCst;

use arrowmill::{ByteSize, Job, Result};

use crate::support::{Numbers, Recorder, finishes};

/// Runs `sql` over `a` and `b` in 32 MiB, and checks that nothing is left in the spill folder.
async fn run(sql: &str, source: &Numbers, threads: usize) -> Result<Vec<i64>> {
    let (sink, folder) = (Recorder::default(), tempfile::tempdir().unwrap());
    let job = Job::new().source("a", source.clone()).source("b", source.clone()).sql("q", sql);
    let job = job.sink("out", "q", sink.clone()).memory(ByteSize::mib(32)).threads(threads);
    let result = finishes(job.temp_dir(folder.path()).run()).await;
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0);
    result.map(|_| sink.numbers())
}

const JOIN: &str = "SELECT count(*) FROM a JOIN b USING (n) WHERE a.pad || a.n >= b.pad";

#[tokio::test]
async fn sorts_groups_and_joins_spill() {
    let source = Numbers::mib(48);
    let rows = source.rows as i64;
    for threads in [1, 3] {
        let sorted = run("SELECT n, pad FROM a ORDER BY n DESC", &source, threads).await.unwrap();
        assert!(sorted.into_iter().eq((0..rows).rev()));
        let groups =
            "SELECT count(*) FROM (SELECT pad || n, count(*) AS c FROM a GROUP BY 1) WHERE c = 1";
        assert_eq!(run(groups, &source, threads).await.unwrap(), [rows]);
        assert_eq!(run(JOIN, &source, threads).await.unwrap(), [rows]);
    }
}

#[tokio::test]
async fn a_hash_join_that_was_misjudged_starts_over_and_spills() {
    let source = Numbers { claimed_bytes: Some(100_000), ..Numbers::mib(48) };
    assert_eq!(run(JOIN, &source, 2).await.unwrap(), [source.rows as i64]);
    assert_eq!(source.opened.load(SeqCst), 4);
}

#[tokio::test]
async fn what_cannot_spill_fails_with_the_operator_and_the_remedy() {
    for (sql, operator) in [
        ("SELECT count(a.pad || b.pad) FROM a CROSS JOIN b", "a cross join"),
        ("SELECT cardinality(array_agg(pad || n)) FROM a", "a GROUP BY or an aggregate"),
    ] {
        let error = run(sql, &Numbers::mib(48), 2).await.unwrap_err().to_string();
        assert!(error.starts_with(operator) && error.contains("Raise --memory, or "), "{error}");
    }
}

#[tokio::test]
async fn a_spill_folder_that_is_missing_matters_only_when_spilling() {
    let job = |source| {
        let job = Job::new().source("a", source).sql("q", "SELECT * FROM a ORDER BY n DESC");
        job.sink("out", "q", Recorder::default())
            .memory(ByteSize::mib(16))
            .temp_dir("no/such/folder")
    };
    job(Numbers::new(10)).run().await.unwrap();
    let error = job(Numbers::mib(24)).run().await.unwrap_err().to_string();
    assert!(error.contains("--temp-dir"), "{error}");
}
