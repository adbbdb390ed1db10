//! Reading one version of a table: its data files, each brought to the table's columns.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions, UInt32Array, new_null_array};
use arrow::compute::take;
use arrow::datatypes::{Field, Schema, SchemaRef};
use arrowmill_core::{Profile, Scan, Source, SourceContext, Table, Token};
use arrowmill_formats::{
    Chunk, Chunks, Dataset, Decoded, Detected, Error, Format, Input, Place, ReadOptions, Reader,
    Result, Survey, cast, names, quoted,
};
use async_trait::async_trait;
use futures::stream::BoxStream;
use serde::{Deserialize, Serialize};
use url::Url;

use super::DeltaSourceOptions;
use super::features::check_readable;
use super::folder::Folder;
use super::log::{LiveFile, Version};
use super::reshape::{self, Change};
use super::types::arrow_schema;
use crate::files::{Given, LocalFile, Supply, chunk_stream, lazily};

/// The rows of a Delta table in a local folder.
#[derive(Debug, Clone)]
#[must_use]
pub struct DeltaSource {
    location: Given,
    pub(super) options: DeltaSourceOptions,
}

impl DeltaSource {
    /// Reads the newest version of the table in the folder `location`.
    pub fn new(location: impl AsRef<Path>) -> Self {
        Self { location: Given::new(location.as_ref()), options: DeltaSourceOptions::default() }
    }

    /// Sets all the options at once.
    pub fn options(self, options: DeltaSourceOptions) -> Self {
        Self { options, ..self }
    }
}

#[async_trait]
impl Source for DeltaSource {
    async fn open(&self, context: &SourceContext) -> Result<Arc<dyn Table>> {
        let folder = Folder::new(&self.location)?;
        let Some(mut table) = Version::newest(&folder, context).await? else {
            return Err(folder.error("there is no Delta table here: _delta_log holds no commit"));
        };
        if let Some(number) = self.options.version {
            table = table.at(number).await?;
        }
        check_readable(&table)?;
        let mut files = table.files(|file| DataFile::new(&folder, file)).await?;
        files.sort_by(|a, b| (a.written, &a.path).cmp(&(b.written, &b.path)));
        let schema = arrow_schema(table.snapshot.schema().fields())?;
        Ok(Arc::new(Opened { table, schema, files, context: context.clone() }))
    }
}

/// A split: all that the log says about one data file.
#[derive(Debug, Serialize, Deserialize)]
struct DataFile {
    path: PathBuf,
    bytes: u64,
    rows: Option<u64>,
    written: i64,
    partition: HashMap<String, Option<String>>,
}

impl DataFile {
    fn new(folder: &Folder, LiveFile { logged_path, view }: LiveFile) -> Result<Self> {
        if view.deletion_vector_descriptor().is_some() {
            return Err(folder
                .error("Arrowmill cannot read a Delta table that has deletion vectors (deletionVectors)")
                .with_help("Rewrite the files that have them, as REORG TABLE ... APPLY (PURGE) does."));
        }
        // A relative path may hold a colon, so only a slash after it makes a URL.
        let path = match Url::parse(&logged_path).ok().filter(|url| !url.cannot_be_a_base()) {
            None => folder.path().join(view.path().as_ref()),
            Some(url) => (url.to_file_path().ok().filter(|_| url.scheme() == "file"))
                .ok_or_else(|| folder.unreadable(format!("it has files in {}://", url.scheme())))?,
        };
        Ok(Self {
            path,
            bytes: view.size().try_into().unwrap_or(0),
            rows: view.num_records().map(|rows| rows as u64),
            written: view.modification_time(),
            partition: view.partition_values_map(),
        })
    }
}

struct Opened {
    table: Version,
    schema: SchemaRef,
    files: Vec<DataFile>,
    context: SourceContext,
}

#[async_trait]
impl Table for Opened {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn profile(&self) -> Profile {
        let mut profile = Profile::default();
        profile.rereadable = true;
        let total = |part: fn(&DataFile) -> Option<u64>| {
            self.files.iter().try_fold(0_u64, |sum, file| sum.checked_add(part(file)?))
        };
        profile.rows = total(|file| file.rows);
        profile.stored_bytes = total(|file| Some(file.bytes));
        profile.detected = vec![
            Detected::new("format", "delta", "the folder has a _delta_log"),
            Detected::new("version", self.table.number(), "the version that is read"),
        ];
        profile
    }

    async fn splits(&self, _scan: &Scan) -> Result<Vec<Token>> {
        self.files.iter().map(Token::new).collect()
    }

    fn read(&self, split: &Token, scan: &Scan) -> BoxStream<'static, Result<Chunk>> {
        let (file, wanted) = (split.get(), self.schema.project(&scan.columns));
        let (table, context) = (self.table.clone(), self.context.clone());
        let open = move || read_file(&table, file?, wanted?, context);
        chunk_stream(&self.context, Supply::Stored, lazily(open))
    }
}

/// Where one of the table's columns comes from, for one data file.
enum Origin {
    /// A column of the file, by its position there.
    Stored(usize),
    /// One value for all rows: the partition's, or NULL for a column that was added later.
    Constant(ArrayRef),
}

fn read_file(
    table: &Version,
    file: DataFile,
    wanted: Schema,
    context: SourceContext,
) -> Result<Chunks> {
    let input: Arc<dyn Input> = Arc::new(LocalFile::at(&file.path).map_err(|error| {
        error.with_help(format!(
            "Version {} of the Delta table needs this file; a vacuum may have deleted it.",
            table.number()
        ))
    })?);
    let place = Place::file(Arc::clone(input.name()));
    let survey = Survey { target: None, ..context.survey().clone() };
    let dataset =
        Dataset::open(vec![input], &ReadOptions::default().format(Format::Parquet), &survey)?;
    dataset.findings().notices.iter().for_each(|notice| context.warn(notice.clone()));

    let stored = dataset.schema();
    let origin = |field: &Field| {
        if table.partition_columns().contains(field.name()) {
            return partition_value(table, &file, field.name()).map(Origin::Constant);
        }
        let found = names::find(field.name(), stored.fields().iter().map(|it| it.name().as_str()));
        Ok(found
            .map_or_else(|| Origin::Constant(new_null_array(field.data_type(), 1)), Origin::Stored))
    };
    let origins = wanted.fields().iter().map(|field| origin(field));
    let origins = origins.collect::<Result<Vec<_>>>().map_err(|error| error.at(place.clone()))?;
    let is_wanted =
        |at: &usize| origins.iter().any(|it| matches!(it, Origin::Stored(n) if n == at));
    let read: Vec<_> = (0..stored.fields().len()).filter(is_wanted).collect();

    let chunks = dataset.read(0, &read)?;
    let assembly = Arc::new(Assembly { schema: Arc::new(wanted), origins, read, place });
    let assembled = chunks.map(move |chunk| {
        let (chunk, assembly) = (chunk?, Arc::clone(&assembly));
        Ok(Chunk::new(chunk.bytes(), move || assembly.apply(chunk.decode()?)))
    });
    let mut uncounted = file.bytes;
    let count = std::iter::from_fn(move || {
        context.count_bytes(std::mem::take(&mut uncounted));
        None
    });
    Ok(Box::new(assembled.chain(count)))
}

fn partition_value(table: &Version, file: &DataFile, name: &str) -> Result<ArrayRef> {
    let text = file.partition.get(name).and_then(Option::as_deref).unwrap_or_default();
    let columns = table.snapshot.schema();
    let data_type = columns.field(name).and_then(|column| column.data_type().as_primitive_opt());
    let value = data_type.and_then(|data_type| data_type.parse_scalar(text).ok()?.to_array(1).ok());
    value.ok_or_else(|| {
        Error::failed(format!("the partition value {} is not of its column's type", quoted(text)))
            .at(Place::default().column(name))
    })
}

/// Makes rows of the table out of rows of one data file.
struct Assembly {
    schema: SchemaRef,
    origins: Vec<Origin>,
    /// The file's columns that are read, ascending.
    read: Vec<usize>,
    place: Place,
}

impl Assembly {
    fn apply(&self, mut decoded: Decoded) -> Result<Decoded> {
        let rows = decoded.batch.num_rows();
        let column = |field: &Field, origin: &Origin| {
            let values = match origin {
                Origin::Stored(at) => {
                    Arc::clone(decoded.batch.column(self.read.partition_point(|n| n < at)))
                }
                Origin::Constant(value) => take(value, &UInt32Array::from(vec![0; rows]), None)?,
            };
            let values = reshape::toward(&values, field.data_type(), Change::AdoptZones)?;
            cast::exact(&values, field.data_type())?.or_first_misfit()
        };
        let columns = self.schema.fields().iter().zip(&self.origins).map(|(field, origin)| {
            column(field, origin).map_err(|error| error.at(self.place.clone().column(field.name())))
        });
        let columns = columns.collect::<Result<_>>()?;
        let count = RecordBatchOptions::new().with_row_count(Some(rows));
        decoded.batch =
            RecordBatch::try_new_with_options(Arc::clone(&self.schema), columns, &count)
                .map_err(|error| Error::from(error).at(self.place.clone()))?;
        Ok(decoded)
    }
}
