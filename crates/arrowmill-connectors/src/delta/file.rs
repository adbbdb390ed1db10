//! A data file, as the log describes it.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryArray, RecordBatch, StringArray, new_null_array};
use arrow::datatypes::DataType;
use arrow::json::WriterBuilder;
use arrow::json::writer::JsonArray;
use arrowmill_formats::{Error, Result, cast, quoted};
use deltalake::kernel::engine::arrow_conversion::TryIntoArrow;
use deltalake::kernel::{Add, DeletionVectorDescriptor, StructField};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::folder::Folder;
use super::mapping::stored_name;
use super::outline::Outline;

/// The text of each partition column's value. To Delta, empty text is NULL too.
pub(super) type Partition = BTreeMap<String, Option<String>>;

/// A data file of a version, or one that a commit is to add. It is stored as in an add action.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct LiveFile {
    /// The path as the log spells it, which is what identifies the file. Writers escape different
    /// characters, so it does not survive being decoded and encoded again.
    #[serde(rename = "path")]
    pub(super) logged_path: String,
    #[serde(rename = "partitionValues", default)]
    pub(super) partition: Partition,
    pub(super) size: u64,
    /// In milliseconds since 1970.
    #[serde(rename = "modificationTime")]
    pub(super) written: i64,
    /// JSON, with `numRecords`, `minValues`, `maxValues` and `nullCount`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) stats: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) deletion_vector: Option<DeletionVectorDescriptor>,
}

impl LiveFile {
    /// A file that has just been written at `path`.
    pub(super) fn new(
        path: String,
        partition: Partition,
        size: u64,
        stats: Option<String>,
    ) -> Self {
        // The deltalake package removes a file under its own spelling, so ours must be the same.
        let action = json!(Add { path, ..Add::default() });
        let logged_path = action["path"].as_str().unwrap_or_default().to_owned();
        let written = chrono::Utc::now().timestamp_millis();
        Self { logged_path, partition, size, written, stats, deletion_vector: None }
    }

    /// The files in a batch of the deltalake crate's replay. Its own views hide the logged paths.
    pub(super) fn of_replay(batch: &RecordBatch) -> Result<Vec<Self>> {
        const WANTED: [&str; 6] =
            ["path", "size", "modificationTime", "stats", "deletionVector", "fileConstantValues"];

        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Row {
            #[serde(flatten)]
            file: LiveFile,
            deletion_vector: Option<Value>,
            file_constant_values: Option<Constants>,
        }
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Constants {
            partition_values: Option<Partition>,
        }

        let columns = WANTED.iter().map(|name| batch.schema_ref().index_of(name));
        let mut writer =
            WriterBuilder::new().with_explicit_nulls(true).build::<_, JsonArray>(Vec::new());
        writer.write(&batch.project(&columns.collect::<Result<Vec<_>, _>>()?)?)?;
        writer.finish()?;
        let malformed = |error| Error::failed(format!("an add action is malformed: {error}"));
        let rows: Vec<Row> = serde_json::from_slice(&writer.into_inner()).map_err(malformed)?;
        let file = |Row { file, deletion_vector, file_constant_values }| {
            let vector = deletion_vector.filter(|vector| !vector["storageType"].is_null());
            let partition = file_constant_values.and_then(|it| it.partition_values);
            Ok(Self {
                partition: partition.unwrap_or_default(),
                deletion_vector: vector
                    .map(serde_json::from_value)
                    .transpose()
                    .map_err(malformed)?,
                ..file
            })
        };
        rows.into_iter().map(file).collect()
    }

    /// The path without the log's escapes. Another writer's may be a URL.
    pub(super) fn path(&self) -> Cow<'_, str> {
        percent_encoding::percent_decode_str(&self.logged_path).decode_utf8_lossy()
    }

    /// How many rows the file stores, deleted ones included, if the log says.
    pub(super) fn stored_rows(&self) -> Option<u64> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Counted {
            num_records: u64,
        }
        Some(serde_json::from_str::<Counted>(self.stats.as_ref()?).ok()?.num_records)
    }

    /// How many rows the table has from this file, if the log says.
    pub(super) fn rows(&self) -> Option<u64> {
        let deleted = self.deletion_vector.as_ref().map_or(0, |vector| vector.cardinality);
        self.stored_rows()?.checked_sub(deleted.try_into().ok()?)
    }

    /// The order in which files are read: as they were written.
    pub(super) fn order(&self) -> (i64, &str) {
        (self.written, &self.logged_path)
    }

    /// The value that a partition column has in all the file's rows, as an array of one.
    pub(super) fn partition_value(
        &self,
        folder: &Folder,
        table: &Outline,
        column: &StructField,
    ) -> Result<ArrayRef> {
        let text = self.partition.get(stored_name(table, column));
        let data_type: DataType = column.data_type().try_into_arrow()?;
        // Empty text is NULL for the other types. For these, the deltalake crate keeps it.
        let text = match (text.and_then(Option::as_deref), &data_type) {
            (None, _) => return Ok(new_null_array(&data_type, 1)),
            (Some(text), DataType::Utf8) => return Ok(Arc::new(StringArray::from(vec![text]))),
            (Some(text), DataType::Binary) => {
                let bytes = unescaped(text).unwrap_or_else(|| text.into());
                return Ok(Arc::new(BinaryArray::from_iter_values([bytes])));
            }
            (Some(text), _) => text,
        };
        let primitive = column.data_type().as_primitive_opt();
        let strict = primitive.and_then(|it| it.parse_scalar(text).ok()?.to_array(1).ok());
        // Writers also spell a decimal with fewer digits than its scale, or a time with a `T`.
        let lenient = || {
            let text: ArrayRef = Arc::new(StringArray::from(vec![text]));
            cast::exact(&text, &data_type).ok()?.or_first_misfit().ok()
        };
        let value = strict.or_else(lenient).ok_or_else(|| {
            let text = quoted(text);
            Error::failed(format!("the partition value {text} is not of its column's type"))
                .at(folder.place().column(column.name()))
        })?;
        cast::exact(&value, &data_type)?.or_first_misfit()
    }
}

/// The bytes of a binary partition value, if each is spelled `\u00XX` as the deltalake crate does.
fn unescaped(text: &str) -> Option<Vec<u8>> {
    let bytes = text.strip_prefix("\\u00")?.split("\\u00");
    bytes.map(|hex| u8::from_str_radix(hex, 16).ok().filter(|_| hex.len() == 2)).collect()
}
