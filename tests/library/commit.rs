//! The two-phase commit, and what a failure or a stop at each step leaves.

use arrowmill::{ErrorKind, Job, Pipeline, Status};

use crate::support::{Numbers, Recorder, finishes, until};

fn two_sinks(second_fails_at: Option<&'static str>) -> (Job, Recorder) {
    let a = Recorder { name: "a.", ..Recorder::default() };
    let b = Recorder {
        name: "b.",
        log: a.log.clone(),
        fails_at: second_fails_at,
        ..Recorder::default()
    };
    (Job::new().source("n", Numbers::new(10)).sink("a", "n", a.clone()).sink("b", "n", b), a)
}

#[tokio::test]
async fn every_sink_prepares_before_any_commits() {
    let (job, sink) = two_sinks(None);
    let report = job.run().await.unwrap();
    assert!(
        sink.steps().ends_with("finish a.prepare b.prepare a.commit b.commit"),
        "{}",
        sink.steps()
    );
    assert_eq!(report.status, Status::Ok);
    assert!(report.sinks.values().all(|sink| sink.committed && sink.rows == 10));
}

#[tokio::test]
async fn a_failure_before_the_commit_aborts_every_sink() {
    for step in ["begin", "write", "finish", "prepare"] {
        let (job, sink) = two_sinks(Some(step));
        let monitor = job.monitor();
        let error = job.run().await.unwrap_err();
        assert_eq!(
            (error.message(), error.keys()),
            (&*format!("cannot {step}"), &["sinks", "b"].map(String::from)[..])
        );
        let steps = sink.steps();
        assert!(steps.contains("a.abort") && !steps.contains("commit"), "{steps}");
        assert_eq!(steps.contains("b.abort"), step != "begin", "{steps}");
        assert_eq!(monitor.report().status, Status::Failed);
    }
}

#[tokio::test]
async fn a_failed_commit_says_which_sinks_had_committed() {
    let (job, sink) = two_sinks(Some("commit"));
    let monitor = job.monitor();
    let error = job.run().await.unwrap_err();
    assert!(error.to_string().ends_with("already committed: `a`."), "{error}");
    assert!(sink.steps().ends_with("a.commit b.commit b.abort"));
    assert_eq!(
        monitor.report().sinks.values().map(|sink| sink.committed).collect::<Vec<_>>(),
        [true, false]
    );
}

#[tokio::test]
async fn a_source_that_breaks_is_not_the_end_of_the_data() {
    for sql in
        ["SELECT * FROM input", "SELECT count(*) FROM input", "SELECT n FROM input ORDER BY n"]
    {
        let sink = Recorder::default();
        let source = Numbers { fails: true, ..Numbers::new(5000) };
        let error = Pipeline::from(source).sql(sql).to(sink.clone()).run().await.unwrap_err();
        assert_eq!(
            (error.message(), &*error.keys().join(".")),
            ("the source broke", "sources.input")
        );
        assert_eq!(sink.steps(), "begin abort");
    }
}

#[tokio::test]
async fn a_panic_in_a_sink_is_a_failure_that_aborts() {
    let sink = Recorder { fails_at: Some("write"), panics: true, ..Recorder::default() };
    let error = Pipeline::from(Numbers::new(1)).to(sink.clone()).run().await.unwrap_err();
    assert!(error.message().contains("a bug in the sink"), "{error}");
    assert_eq!(sink.steps(), "begin abort");
}

#[tokio::test]
async fn stopping_aborts() {
    let sink = Recorder::default();
    let job = Pipeline::from(Numbers { never_ends: true, ..Numbers::new(10) }).to(sink.clone());
    let monitor = job.monitor();
    let running = tokio::spawn(job.run());
    until(|| !sink.sizes().is_empty()).await;
    monitor.stop();
    assert_eq!(finishes(running).await.unwrap().unwrap_err().kind(), ErrorKind::Stopped);
    assert_eq!(
        (sink.steps(), monitor.report().status),
        ("begin abort".to_owned(), Status::Stopped)
    );
}

#[tokio::test]
async fn stopping_ends_a_query_that_needs_no_input() {
    let sink = Recorder::default();
    let job = Job::new().sql("n", "SELECT sum(value % 7) FROM range(9000000000000000)").sink(
        "out",
        "n",
        sink.clone(),
    );
    let monitor = job.monitor();
    let running = tokio::spawn(job.threads(1).run());
    until(|| sink.steps() == "begin").await;
    monitor.stop();
    assert_eq!(finishes(running).await.unwrap().unwrap_err().kind(), ErrorKind::Stopped);
}

#[tokio::test]
async fn dropping_the_run_aborts() {
    let sink = Recorder::default();
    let job = Pipeline::from(Numbers { never_ends: true, ..Numbers::new(10) }).to(sink.clone());
    let running = tokio::spawn(job.run());
    until(|| !sink.sizes().is_empty()).await;
    running.abort();
    until(|| sink.steps() == "begin abort").await;
}

#[tokio::test]
async fn a_dry_run_counts_and_writes_nothing() {
    let sink = Recorder::default();
    let report =
        Pipeline::from(Numbers::new(10)).to(sink.clone()).dry_run(true).run().await.unwrap();
    assert_eq!((report.sinks["output"].rows, report.sinks["output"].committed), (10, false));
    assert_eq!(sink.steps(), "check");
}

#[tokio::test]
async fn a_check_reads_nothing() {
    let (source, sink) = (Numbers::new(10), Recorder::default());
    Pipeline::from(source.clone())
        .sql("SELECT n FROM input")
        .to(sink.clone())
        .check()
        .await
        .unwrap();
    assert_eq!((source.scans.lock().len(), sink.steps()), (0, "check".to_owned()));
}

#[tokio::test]
async fn a_warning_fails_a_strict_run_before_the_commit() {
    let (job, sink) = two_sinks(None);
    let error = job.source("spare", Numbers::new(1)).strict(true).run().await.unwrap_err();
    assert!(error.message().contains("`spare` feeds no sink"), "{error}");
    assert!(!sink.steps().contains("commit"));
}
