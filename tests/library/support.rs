//! A source and a sink that tests can script and watch.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use arrowmill::arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch, StringArray};
use arrowmill::arrow::datatypes::{Int64Type, SchemaRef};
use arrowmill::arrow::util::display::{ArrayFormatter, FormatOptions};
use arrowmill::connector::{
    Chunk, Commit, Guarantee, Load, Profile, Rows, Scan, Sink, SinkContext, Source, SourceContext,
    Table, Token,
};
use arrowmill::{Error, Result, async_trait};
use futures::stream::{self, BoxStream, StreamExt};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

/// Fails a test that hangs. It is far too long to measure speed.
pub async fn finishes<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(40), work).await.expect("the job hangs")
}

/// Waits until `is_done`, which must come true.
pub async fn until(is_done: impl Fn() -> bool) {
    finishes(async {
        while !is_done() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    })
    .await;
}

/// Rows of `n`, counting from 0, and `pad`, some text.
#[derive(Debug, Clone, Default)]
pub struct Numbers {
    pub rows: usize,
    pub batch_rows: usize,
    pub pad_bytes: usize,
    /// What it tells the engine of its size.
    pub claimed_bytes: Option<u64>,
    /// After the rows, fail, or else wait for ever.
    pub fails: bool,
    pub never_ends: bool,
    pub opened: Arc<AtomicUsize>,
    pub batches_read: Arc<AtomicUsize>,
    pub scans: Arc<Mutex<Vec<Scan>>>,
}

impl Numbers {
    pub fn new(rows: usize) -> Self {
        Self { rows, batch_rows: 1000, pad_bytes: 1, ..Self::default() }
    }

    /// So many mebibytes, in rows of a kibibyte.
    pub fn mib(size: usize) -> Self {
        Self { batch_rows: 128, pad_bytes: 1024, ..Self::new(size * 1024) }
    }

    fn batch(&self, start: usize, end: usize) -> RecordBatch {
        let n: ArrayRef = Arc::new(Int64Array::from_iter_values(start as i64..end as i64));
        let pad = "x".repeat(self.pad_bytes);
        let pad: ArrayRef = Arc::new(StringArray::from_iter_values((start..end).map(|_| &pad)));
        RecordBatch::try_from_iter([("n", n), ("pad", pad)]).unwrap()
    }
}

#[async_trait]
impl Source for Numbers {
    async fn open(&self, _: &SourceContext) -> Result<Arc<dyn Table>> {
        self.opened.fetch_add(1, SeqCst);
        Ok(Arc::new(self.clone()))
    }
}

impl Table for Numbers {
    fn schema(&self) -> SchemaRef {
        self.batch(0, 0).schema()
    }

    fn profile(&self) -> Profile {
        let mut profile = Profile::default();
        profile.rereadable = true;
        profile.rows = Some(self.claimed_bytes.map_or(self.rows as u64, |bytes| bytes / 1024));
        profile.bytes = self.claimed_bytes.or(Some((self.rows * (8 + self.pad_bytes)) as u64));
        profile
    }

    fn read(&self, _: &Token, scan: &Scan) -> BoxStream<'static, Result<Chunk>> {
        self.scans.lock().push(scan.clone());
        let (this, columns) = (self.clone(), scan.columns.clone());
        let batches = stream::iter((0..self.rows).step_by(self.batch_rows)).map(move |start| {
            this.batches_read.fetch_add(1, SeqCst);
            Ok(this
                .batch(start, (start + this.batch_rows).min(this.rows))
                .project(&columns)?
                .into())
        });
        match (self.fails, self.never_ends) {
            (true, _) => {
                batches.chain(stream::iter([Err(Error::failed("the source broke"))])).boxed()
            }
            (_, true) => batches.chain(stream::pending()).boxed(),
            _ => batches.boxed(),
        }
    }
}

/// Keeps what it is given, and notes each step of the commit protocol in a shared log.
#[derive(Debug, Clone, Default)]
pub struct Recorder {
    pub name: &'static str,
    pub log: Arc<Mutex<Vec<String>>>,
    pub batches: Arc<Mutex<Vec<RecordBatch>>>,
    pub fails_at: Option<&'static str>,
    pub panics: bool,
    pub is_immediate: bool,
    /// Each write takes a permit.
    pub gate: Option<Arc<Semaphore>>,
}

impl Recorder {
    pub fn numbers(&self) -> Vec<i64> {
        let batches = self.batches.lock();
        batches
            .iter()
            .flat_map(|batch| batch.column(0).as_primitive::<Int64Type>().values().to_vec())
            .collect()
    }

    pub fn sizes(&self) -> Vec<usize> {
        self.batches.lock().iter().map(RecordBatch::num_rows).collect()
    }

    pub fn lines(&self) -> Vec<String> {
        lines(&self.batches.lock())
    }

    pub fn steps(&self) -> String {
        self.log.lock().join(" ")
    }

    fn step(&self, step: &str) -> Result<()> {
        if step != "write" {
            self.log.lock().push(format!("{}{step}", self.name));
        }
        assert!(!(self.panics && self.fails_at == Some(step)), "a bug in the sink");
        match self.fails_at == Some(step) {
            true => Err(Error::failed(format!("cannot {step}"))),
            false => Ok(()),
        }
    }
}

#[async_trait]
impl Sink for Recorder {
    fn guarantee(&self) -> Guarantee {
        if self.is_immediate { Guarantee::Immediate } else { Guarantee::Atomic }
    }

    async fn check(&self, _: SchemaRef, _: &SinkContext) -> Result<()> {
        self.step("check")
    }

    async fn begin(&self, _: SchemaRef, _: &SinkContext) -> Result<Box<dyn Load>> {
        self.step("begin")?;
        Ok(Box::new(self.clone()))
    }
}

#[async_trait]
impl Load for Recorder {
    async fn write(&mut self, rows: Rows) -> Result<()> {
        if let Some(gate) = &self.gate {
            gate.acquire().await.unwrap().forget();
        }
        self.batches.lock().push(rows.batch().clone());
        self.step("write")
    }

    async fn finish(&mut self) -> Result<Token> {
        self.step("finish")?;
        Token::new(&self.name)
    }

    async fn prepare(&mut self, commit: &Commit) -> Result<()> {
        assert_eq!(commit.receipts, [Token::new(&self.name)?]);
        self.step("prepare")
    }

    async fn commit(&mut self, _: &Commit) -> Result<()> {
        self.step("commit")
    }

    async fn abort(&mut self) -> Result<()> {
        self.batches.lock().clear();
        self.step("abort")
    }
}

/// Each row as its values with `|` between them.
pub fn lines(batches: &[RecordBatch]) -> Vec<String> {
    let options = FormatOptions::default().with_null("NULL");
    let mut lines = Vec::new();
    for batch in batches {
        let columns =
            batch.columns().iter().map(|column| ArrayFormatter::try_new(column, &options).unwrap());
        let columns: Vec<_> = columns.collect();
        for row in 0..batch.num_rows() {
            lines.push(
                columns
                    .iter()
                    .map(|column| column.value(row).to_string())
                    .collect::<Vec<_>>()
                    .join("|"),
            );
        }
    }
    lines
}
