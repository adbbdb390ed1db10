//! Starting over when a guess proves wrong.

use arrowmill::{ErrorKind, FileSource, Job, Pipeline};
use tempfile::TempDir;

use crate::support::Recorder;

/// More than a sample holds.
const USUAL_ROWS: usize = 20_000;

/// A file with one odd record after many usual ones; `@` in each stands for some padding.
fn late(name: &str, header: &str, usual: &str, odd: &str) -> (TempDir, FileSource) {
    let folder = tempfile::tempdir().unwrap();
    let text = format!("{header}{}{odd}", usual.repeat(USUAL_ROWS)).replace('@', &"x".repeat(150));
    std::fs::write(folder.path().join(name), text).unwrap();
    let source = FileSource::new(folder.path().join(name).to_str().unwrap());
    (folder, source)
}

#[tokio::test]
async fn the_run_starts_over_once_for_all_contradictions_and_counts_rows_once() {
    let (folder, source) = late("a.csv", "a,b,pad\n1,2,3,4\n", "1,5,@\n", "2.5,x,@\n");
    let (sink, rejects) = (Recorder::default(), folder.path().join("bad.jsonl"));
    let job = Pipeline::from(source).sql("SELECT a, b FROM input").to(sink.clone());
    let report = job.rejects(&rejects).run().await.unwrap();
    assert_eq!(sink.steps(), "begin abort begin finish prepare commit");
    assert_eq!(sink.lines()[USUAL_ROWS - 1..], ["1.0|5", "2.5|x"]);
    assert_eq!(
        (report.sources["input"].rows, report.sources["input"].rejected),
        (USUAL_ROWS as u64 + 2, 1)
    );
    assert_eq!(std::fs::read_to_string(rejects).unwrap().lines().count(), 1);
}

#[tokio::test]
async fn rows_that_cannot_be_taken_back_turn_a_contradiction_into_an_error() {
    let (_folder, source) = late("a.csv", "a,pad\n", "1,@\n", "2.5,@\n");
    let sink = Recorder { is_immediate: true, ..Recorder::default() };
    let error = Pipeline::from(source).to(sink).run().await.unwrap_err();
    assert_eq!(
        (error.kind(), error.place().line),
        (ErrorKind::Contradicted, Some(USUAL_ROWS as u64 + 2))
    );
    assert!(error.to_string().contains("types.a"), "{error}");
}

#[tokio::test]
async fn a_sink_that_has_shown_nothing_yet_can_start_over() {
    let (_folder, source) = late("a.csv", "a,pad\n", "1,@\n", "2.5,@\n");
    let sink = Recorder { is_immediate: true, ..Recorder::default() };
    Pipeline::from(source).sql("SELECT max(a) FROM input").to(sink.clone()).run().await.unwrap();
    assert_eq!(sink.lines(), ["2.5"]);
}

#[tokio::test]
async fn sql_that_only_a_full_survey_makes_valid_runs() {
    for (name, header, usual, odd, sql, wanted) in [
        ("a.jsonl", "", "{\"pad\":\"@\"}\n", "{\"fee\":7}\n", "SELECT sum(fee) FROM t", "7"),
        ("a.csv", "fee,pad\n", ",@\n", "7,@\n", "SELECT sum(fee) FROM t", "7"),
        ("a.csv", "code,pad\n", "1,@\n", "A7,@\n", "SELECT code FROM t WHERE code = 'A7'", "A7"),
    ] {
        let ((_folder, source), sink) = (late(name, header, usual, odd), Recorder::default());
        Job::new()
            .source("t", source)
            .sql("q", sql)
            .sink("out", "q", sink.clone())
            .run()
            .await
            .unwrap();
        assert_eq!(sink.lines(), [wanted], "{sql}");
    }
}
