mod faults;
mod paths;
mod properties;
mod types;

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use arrow::json::WriterBuilder;
use arrow::json::writer::JsonArray;
use serde_json::Value;

use crate::{
    BadRow, BytesInput, Depth, Detected, ErrorKind, Findings, Input, Notice, ReadOptions, Result,
    Survey,
};

/// Some files, and how to read them.
#[derive(Clone, Default)]
pub(crate) struct Case {
    pub(crate) files: Vec<BytesInput>,
    pub(crate) options: ReadOptions,
    pub(crate) survey: Survey,
    pub(crate) columns: Option<Vec<usize>>,
}

/// All that a reading gave.
#[derive(Debug)]
pub(crate) struct Outcome {
    pub(crate) batch: RecordBatch,
    pub(crate) lines: Vec<u64>,
    pub(crate) bad_rows: Vec<BadRow>,
    pub(crate) notices: Vec<Notice>,
    pub(crate) raw: Vec<String>,
    pub(crate) detected: Vec<Detected>,
}

fn lines(text: impl Into<Vec<u8>>) -> Case {
    Case::default().and("a.jsonl", text)
}

fn document(text: impl Into<Vec<u8>>) -> Case {
    Case::default().and("a.json", text)
}

impl Case {
    pub(crate) fn and(mut self, name: &str, text: impl Into<Vec<u8>>) -> Self {
        self.files.push(BytesInput::new(name, text.into()));
        self
    }

    pub(crate) fn with(self, options: Value) -> Self {
        Self { options: serde_json::from_value(options).unwrap(), ..self }
    }

    pub(crate) fn sized(mut self, sample_bytes: usize, chunk_bytes: usize) -> Self {
        self.survey = Survey { sample_bytes, chunk_bytes, ..self.survey };
        self
    }

    pub(crate) fn fully_surveyed(mut self) -> Self {
        self.survey.depth = Depth::Full;
        self
    }

    pub(crate) fn once(&self) -> Result<Outcome> {
        let inputs = self.files.iter().map(|file| Arc::new(file.clone()) as Arc<dyn Input>);
        let is_xml = self.files.iter().any(|file| file.name().ends_with(".xml"));
        let open = if is_xml { crate::xml::open } else { super::open };
        let reader = open(inputs.collect(), &self.options, &self.survey)?;
        let schema = reader.schema();
        let columns = self.columns.clone().unwrap_or_else(|| (0..schema.fields().len()).collect());
        let (mut batches, mut lines, mut bad_rows) = (Vec::new(), Vec::new(), Vec::new());
        let Findings { mut notices, detected, .. } = reader.findings().clone();
        let mut raw = Vec::new();
        for index in 0..self.files.len() {
            for chunk in reader.read(index, &columns)? {
                let decoded = chunk?.decode()?;
                lines.extend((0..decoded.batch.num_rows()).filter_map(|row| decoded.lines.of(row)));
                for array in decoded.batch.columns() {
                    array.to_data().validate_full()?;
                }
                raw.extend(decoded.raw.iter().flatten().flatten().map(str::to_owned));
                batches.push(decoded.batch);
                bad_rows.extend(decoded.bad_rows);
                notices.extend(decoded.notices);
            }
        }
        let batch = concat_batches(&Arc::new(schema.project(&columns)?), &batches)?;
        Ok(Outcome { batch, lines, bad_rows, notices, raw, detected })
    }

    /// Reads as the engine does: after a contradiction, once more with a full survey.
    pub(crate) fn try_read(&self) -> Result<Outcome> {
        match self.once() {
            Err(error) if error.kind() == ErrorKind::Contradicted => {
                self.clone().fully_surveyed().once()
            }
            result => result,
        }
    }

    /// The same case, read whole and in pieces of several sizes.
    pub(crate) fn cut_up(self) -> impl Iterator<Item = Self> {
        [1 << 20, 1, 2, 3, 7, 16, 41].into_iter().map(move |bytes| self.clone().sized(bytes, bytes))
    }

    pub(crate) fn refusal(&self) -> String {
        self.try_read().unwrap_err().to_string()
    }

    pub(crate) fn read(&self) -> Outcome {
        self.try_read().unwrap()
    }
}

impl Outcome {
    /// The rows, without NULL members.
    pub(crate) fn rows(&self) -> Value {
        let mut writer = WriterBuilder::new().build::<_, JsonArray>(Vec::new());
        writer.write(&self.batch).unwrap();
        writer.finish().unwrap();
        serde_json::from_slice(&writer.into_inner()).unwrap()
    }

    pub(crate) fn types(&self) -> String {
        let fields = self.batch.schema_ref().fields().iter();
        let types: Vec<_> = fields.map(|it| format!("{} {}", it.name(), it.data_type())).collect();
        types.join(", ")
    }

    pub(crate) fn warnings(&self) -> String {
        self.notices.iter().map(|notice| format!("{notice}\n")).collect()
    }

    /// The `path` that was detected.
    pub(crate) fn path(&self) -> Option<&str> {
        self.detected.iter().find(|it| it.option == "path")?.value.as_str()
    }

    pub(crate) fn complaints(&self) -> Vec<String> {
        self.bad_rows.iter().map(|bad_row| bad_row.error.to_string()).collect()
    }
}
