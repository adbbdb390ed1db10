//! What Parquet and Arrow files have in common: each states its own types, and several are read
//! as one table.

mod conform;
mod stored;
#[cfg(test)]
mod tests;
mod unify;

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use arrow::record_batch::RecordBatch;
use serde::Serialize;
use serde::de::DeserializeOwned;

use self::conform::Conform;
pub(crate) use self::stored::Stored;
pub(crate) use self::unify::{map_leaves, plain_leaf};
use crate::journal::{FEW_FILES, Runs};
use crate::read::input_at;
use crate::values::Rules;
use crate::{
    Chunk, Chunks, Decoded, Error, Findings, Input, Notice, Ordered, Place, Portion, ReadOptions,
    Reader, Result, Survey, size,
};

/// With more files than this, none keeps an unpacked copy open between the survey and its reading.
const KEPT_COPIES: usize = 16;
/// The survey of larger files is shared out, since for some types it reads the values.
const FEW_BYTES: u64 = 256 << 20;

/// Some rows, and their bytes once decompressed.
type Extent = Option<(u64, u64)>;

/// What a file gives as it is read.
pub(crate) enum Part {
    /// The columns that were asked for, in the file's own order and types.
    Rows(RecordBatch),
    Notice(Notice),
    /// So many rows belong to earlier portions.
    Skipped(u64),
}

pub(crate) type Parts = Box<dyn Iterator<Item = Result<Part>> + Send>;

/// One surveyed file of a format that states its types.
pub(crate) trait TypedFile:
    Clone + Serialize + DeserializeOwned + Send + Sync + 'static
{
    /// Reads what the file says of itself. It may run on a worker.
    fn survey(stored: &Stored) -> Result<Self>;

    fn schema(&self) -> &SchemaRef;

    /// Its rows and their bytes once decompressed, if it says.
    fn extent(&self) -> Extent;

    /// Decodes `columns`, which are ascending, on `survey.workers`.
    fn read(
        &self,
        stored: &Stored,
        portion: Portion,
        columns: Vec<usize>,
        survey: &Survey,
    ) -> Result<Parts>;
}

struct TypedReader<F> {
    files: Vec<(Arc<Stored>, F)>,
    schema: SchemaRef,
    findings: Findings,
    survey: Survey,
}

/// Surveys every input, so the schema is exact at any depth.
pub(crate) fn open<F: TypedFile>(
    inputs: Vec<Arc<dyn Input>>,
    options: &ReadOptions,
    survey: &Survey,
) -> Result<Box<dyn Reader>> {
    let rules = Rules::new(&options.values)?;
    let keep = inputs.len() <= KEPT_COPIES;
    let bytes = inputs.iter().filter_map(|input| input.size()).fold(0, u64::saturating_add);
    let is_costly = inputs.len() > FEW_FILES || bytes > FEW_BYTES;
    let store = |input: Arc<dyn Input>| {
        let is_pipe = input.size().is_none();
        Stored::new(input, options, keep || is_pipe).map(Arc::new)
    };
    let stored: Vec<_> = inputs.into_iter().map(store).collect::<Result<_>>()?;
    let observe = |range: Range<usize>| {
        let files = survey_each::<F>(&stored[range], survey)?;
        let extent = files.iter().try_fold((0, 0), |all, it| add_extents(Some(all), it.extent()));
        Ok((Runs(files), extent))
    };
    let (files, extent) =
        survey.journal.pass(0..stored.len(), is_costly, observe, |all, _, (files, extent)| {
            all.0.0.extend(files.0);
            all.1 = add_extents(all.1, extent);
            Ok(())
        })?;
    let files: Vec<_> = stored.into_iter().zip(files.0).collect();
    let schemas: Vec<_> =
        files.iter().map(|(stored, file)| (stored.name(), file.schema())).collect();
    let (schema, notices) = unify::unify(&schemas, &rules)?;
    let (rows, bytes) = extent.unzip();
    let detected = files.first().map(|(stored, _)| stored.text().detected()).unwrap_or_default();
    let findings = Findings { notices, rows, bytes, detected, ..Findings::default() };
    Ok(Box::new(TypedReader { files, schema, findings, survey: survey.clone() }))
}

fn survey_each<F: TypedFile>(all: &[Arc<Stored>], survey: &Survey) -> Result<Vec<F>> {
    let (mut files, mut pending) = (Vec::new(), Ordered::new(&survey.workers));
    for stored in all {
        let (is_pipe, stored) = (stored.text().size().is_none(), Arc::clone(stored));
        let look = move || guarded(stored.name(), || F::survey(&stored));
        // A pipe can keep its reader waiting for ever, which a worker must not.
        let left = if is_pipe { 0 } else { 2 * survey.workers.threads() };
        while pending.len() > left {
            files.extend(pending.pop().transpose()?);
        }
        if is_pipe { files.push(look()?) } else { pending.push(look) }
    }
    while let Some(file) = pending.pop() {
        files.push(file?);
    }
    Ok(files)
}

fn add_extents(a: Extent, b: Extent) -> Extent {
    a.zip(b).map(|(a, b)| (a.0.saturating_add(b.0), a.1.saturating_add(b.1)))
}

impl<F: TypedFile> Reader for TypedReader<F> {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn findings(&self) -> &Findings {
        &self.findings
    }

    fn read(&self, index: usize, columns: &[usize]) -> Result<Chunks> {
        self.read_portion(index, Portion::WHOLE, columns)
    }

    fn read_portion(&self, index: usize, portion: Portion, columns: &[usize]) -> Result<Chunks> {
        let (stored, file) = input_at(&self.files, index)?;
        let name = stored.name().clone();
        let (conform, wanted) = Conform::new(&name, file.schema(), &self.schema, columns)?;
        let mut parts = guarded(&name, || file.read(stored, portion, wanted, &self.survey))?;
        let (conform, limit) = (Arc::new(conform), self.survey.chunk_bytes.saturating_mul(4));
        let (mut rows, mut failed) = (0, false);
        let next = move || {
            if failed {
                return None;
            }
            let part = guarded(&name, || parts.next().transpose()).transpose()?;
            failed = part.is_err();
            Some(match part {
                Ok(Part::Rows(batch)) => chunks(&batch, &conform, limit, &mut rows),
                Ok(Part::Notice(notice)) => {
                    let mut decoded = Decoded::new(RecordBatch::new_empty(conform.schema()));
                    decoded.notices.push(notice);
                    vec![Ok(decoded.into())]
                }
                Ok(Part::Skipped(count)) => {
                    rows += count;
                    Vec::new()
                }
                Err(error) => vec![Err(error)],
            })
        };
        Ok(Box::new(std::iter::from_fn(next).flatten()))
    }
}

/// Cuts a batch so that no piece has more than `limit` bytes once its values are spelled out.
fn chunks(
    batch: &RecordBatch,
    conform: &Arc<Conform>,
    limit: usize,
    rows: &mut u64,
) -> Vec<Result<Chunk>> {
    let mut chunks = Vec::new();
    let Ok(()) = size::split(batch, limit, &mut |piece, bytes| {
        let (conform, before) = (conform.clone(), *rows);
        *rows += piece.num_rows() as u64;
        chunks.push(Ok(Chunk::new(bytes, move || conform.apply(&piece, before))));
        Ok::<_, std::convert::Infallible>(())
    });
    chunks
}

/// Runs a decoder of another crate, which may meet a damaged file with a panic.
fn guarded<T>(name: &Arc<str>, work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|panic| Err(crate::panicked(&*panic)))
        .map_err(|error| error.at(Place::file(name.clone())))
}

/// The error for a file whose bytes make no sense.
pub(crate) fn damaged(format: &str, cause: impl std::fmt::Display) -> Error {
    Error::failed(format!("the {format} file is damaged or truncated: {cause}"))
        .with_help("Fetch the file again, or wait until it is fully written.")
}
