mod faults;
mod properties;
mod types;

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use arrow::json::WriterBuilder;
use arrow::json::writer::JsonArray;
use serde_json::Value;

use crate::{BadRow, BytesInput, Depth, ErrorKind, Input, Notice, ReadOptions, Result, Survey};

/// Some files, and how to read them.
#[derive(Clone, Default)]
struct Case {
    files: Vec<BytesInput>,
    options: ReadOptions,
    survey: Survey,
    columns: Option<Vec<usize>>,
}

/// All that a reading gave.
#[derive(Debug)]
struct Outcome {
    batch: RecordBatch,
    lines: Vec<u64>,
    bad_rows: Vec<BadRow>,
    notices: Vec<Notice>,
}

fn lines(text: impl Into<Vec<u8>>) -> Case {
    Case::default().and("a.jsonl", text)
}

fn document(text: impl Into<Vec<u8>>) -> Case {
    Case::default().and("a.json", text)
}

impl Case {
    fn and(mut self, name: &str, text: impl Into<Vec<u8>>) -> Self {
        self.files.push(BytesInput::new(name, text.into()));
        self
    }

    fn with(self, options: Value) -> Self {
        Self { options: serde_json::from_value(options).unwrap(), ..self }
    }

    fn sized(mut self, sample_bytes: usize, chunk_bytes: usize) -> Self {
        self.survey = Survey { sample_bytes, chunk_bytes, ..self.survey };
        self
    }

    fn fully_surveyed(mut self) -> Self {
        self.survey.depth = Depth::Full;
        self
    }

    fn once(&self) -> Result<Outcome> {
        let inputs = self.files.iter().map(|file| Arc::new(file.clone()) as Arc<dyn Input>);
        let reader = super::open(inputs.collect(), &self.options, &self.survey)?;
        let schema = reader.schema();
        let columns = self.columns.clone().unwrap_or_else(|| (0..schema.fields().len()).collect());
        let (mut batches, mut lines, mut bad_rows) = (Vec::new(), Vec::new(), Vec::new());
        let mut notices = reader.findings().notices.clone();
        for index in 0..self.files.len() {
            for chunk in reader.read(index, &columns)? {
                let decoded = chunk?.decode()?;
                lines.extend((0..decoded.batch.num_rows()).filter_map(|row| decoded.lines.of(row)));
                for array in decoded.batch.columns() {
                    array.to_data().validate_full()?;
                }
                batches.push(decoded.batch);
                bad_rows.extend(decoded.bad_rows);
                notices.extend(decoded.notices);
            }
        }
        let batch = concat_batches(&Arc::new(schema.project(&columns)?), &batches)?;
        Ok(Outcome { batch, lines, bad_rows, notices })
    }

    /// Reads as the engine does: after a contradiction, once more with a full survey.
    fn try_read(&self) -> Result<Outcome> {
        match self.once() {
            Err(error) if error.kind() == ErrorKind::Contradicted => {
                self.clone().fully_surveyed().once()
            }
            result => result,
        }
    }

    fn read(&self) -> Outcome {
        self.try_read().unwrap()
    }
}

impl Outcome {
    /// The rows, without NULL members.
    fn rows(&self) -> Value {
        let mut writer = WriterBuilder::new().build::<_, JsonArray>(Vec::new());
        writer.write(&self.batch).unwrap();
        writer.finish().unwrap();
        serde_json::from_slice(&writer.into_inner()).unwrap()
    }

    fn types(&self) -> String {
        let fields = self.batch.schema_ref().fields().iter();
        let types: Vec<_> = fields.map(|it| format!("{} {}", it.name(), it.data_type())).collect();
        types.join(", ")
    }

    fn complaints(&self) -> Vec<String> {
        self.bad_rows.iter().map(|bad_row| bad_row.error.to_string()).collect()
    }
}
