//! One job over a list of values.

use std::sync::Arc;

use arrowmill::arrow::datatypes::SchemaRef;
use arrowmill::connector::{Guarantee, Load, Sink, SinkContext};
use arrowmill::{
    Each, Error, ErrorKind, FileSink, Job, Mode, Result, Sharing, Status, Task, TaskStatus,
    async_trait,
};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::support::{Numbers, Recorder, finishes, until};

fn job(source: Numbers, sink: &Recorder) -> Job {
    Job::new().source("input", source).sink("output", "input", sink.clone())
}

fn begun(sink: &Recorder) -> usize {
    sink.steps().matches("begin").count()
}

#[tokio::test]
async fn a_failure_hides_no_other_result() {
    let sink = Recorder::default();
    let each = Each::new("least", [1, 2]).and("state", ["sound", "broken", "unmade"]);
    let run = each.run(|task| match &task["state"] {
        "unmade" => Err(Error::failed("no job today")),
        "broken" => Ok(job(Numbers { fails: true, ..Numbers::new(3) }, &Recorder::default())),
        _ => Ok(Job::new()
            .source("input", Numbers::new(3))
            .sql("some", "SELECT n FROM input WHERE n >= $least")
            .sink("output", "some", sink.clone())),
    });
    let report = finishes(run).await.unwrap();
    let statuses: Vec<_> = report.tasks.iter().map(|task| task.status).collect();
    assert_eq!(statuses, [TaskStatus::Ok, TaskStatus::Failed, TaskStatus::Failed].repeat(2));
    assert_eq!(report.tasks[5].task.to_string(), "least=2, state=unmade");
    assert_eq!(report.tasks[5].error.as_ref().unwrap().message(), "no job today");
    assert_eq!((report.totals.sinks["output"].rows, sink.numbers().len()), (3, 3));
    assert_eq!(report.check().unwrap_err().message(), "4 of 6 tasks failed");
}

#[tokio::test]
async fn no_more_run_at_once_than_asked() {
    let gate = Arc::new(Semaphore::new(0));
    let sink = Recorder { gate: Some(Arc::clone(&gate)), ..Recorder::default() };
    let each = Each::new("n", 0..5).concurrency(2);
    let (monitor, held) = (each.monitor(), sink.clone());
    let make = move |_: &Task| Ok(job(Numbers::new(1), &held));
    let run = tokio::spawn(each.run(make));
    until(|| begun(&sink) >= 2).await;
    assert_eq!((begun(&sink), monitor.ended(), monitor.tasks()), (2, 0, 5));
    gate.add_permits(1);
    until(|| begun(&sink) >= 3).await;
    monitor.stop();
    let report = finishes(run).await.unwrap().unwrap();
    let counts = [TaskStatus::Ok, TaskStatus::Stopped, TaskStatus::NotStarted];
    assert_eq!(counts.map(|status| report.count(status)), [1, 2, 2]);
    assert_eq!(monitor.totals().status, Status::Stopped);
}

#[tokio::test]
async fn failing_fast_stops_the_others() {
    let run = Each::new("n", 0..3).concurrency(2).fail_fast(true).run(|task| {
        let source = Numbers { fails: task.position() == 1, never_ends: true, ..Numbers::new(1) };
        Ok(job(source, &Recorder::default()))
    });
    let error = finishes(run).await.unwrap().check().unwrap_err();
    assert_eq!(error.message(), "1 of 3 tasks failed, 1 stopped, 1 not started");
}

#[tokio::test]
async fn one_file_is_shared_only_when_asked() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("out.csv");
    let make = |task: &Task| {
        let sink = FileSink::new(&path).mode(Mode::Append);
        let source = Numbers::new(task.position() + 1);
        Ok(Job::new().source("input", source).sink("output", "input", sink))
    };
    let error = Each::new("n", 0..3).run(make).await.unwrap_err();
    assert_eq!((error.kind(), path.exists()), (ErrorKind::Invalid, false));

    let each = Each::new("n", 0..3).concurrency(3).share("output", Sharing::InTurn);
    finishes(each.run(make)).await.unwrap().check().unwrap();
    assert_eq!(std::fs::read_to_string(&path).unwrap(), "n,pad\n0,x\n0,x\n1,x\n0,x\n1,x\n2,x\n");
}

/// One table for all tasks, which notes each load's threads and memory.
#[derive(Debug, Clone, Default)]
struct Table {
    rows: Recorder,
    budgets: Arc<Mutex<Vec<(usize, usize)>>>,
}

#[async_trait]
impl Sink for Table {
    fn guarantee(&self) -> Guarantee {
        Guarantee::Atomic
    }

    fn destination(&self) -> Option<String> {
        Some("the table".to_owned())
    }

    fn accumulates(&self) -> bool {
        true
    }

    async fn begin(&self, schema: SchemaRef, context: &SinkContext) -> Result<Box<dyn Load>> {
        self.budgets.lock().push((context.workers().threads(), context.memory()));
        self.rows.begin(schema, context).await
    }
}

impl Table {
    fn job(&self) -> Job {
        let job = Job::new().source("input", Numbers::new(1)).sink("output", "input", self.clone());
        job.threads(4).memory(64 << 20)
    }
}

#[tokio::test]
async fn tasks_that_take_turns_get_the_whole_budget_and_others_a_share() {
    let table = Table::default();
    let report = finishes(Each::new("n", 0..2).concurrency(2).run(|_| Ok(table.job()))).await;
    report.unwrap().check().unwrap();
    assert_eq!(table.rows.steps(), ["begin finish prepare commit"; 2].join(" "));
    let (threads, memory) = table.budgets.lock()[0];
    assert_eq!(threads, 4);

    let gate = Arc::new(Semaphore::new(1));
    let rows = Recorder { gate: Some(Arc::clone(&gate)), ..Recorder::default() };
    let table = Table { rows, ..Table::default() };
    let each = Each::new("n", 0..3).concurrency(2).share("output", Sharing::AtOnce);
    let held = table.clone();
    let run = tokio::spawn(each.run(move |_| Ok(held.job())));
    until(|| begun(&table.rows) == 3).await;
    assert_eq!(table.rows.steps(), "begin finish prepare commit begin begin");
    assert_eq!(*table.budgets.lock(), [(2, memory / 2); 3]);
    gate.add_permits(2);
    finishes(run).await.unwrap().unwrap().check().unwrap();
}
