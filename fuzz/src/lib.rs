//! What the fuzz targets share: how an input chooses its options, and what must hold of a reading.
//!
//! An input starts with six bytes. The first chooses the size of a chunk and the second that of a
//! sample. Each of the other four picks some options from the target's list: `A` the first, `B` the
//! second, `@` none. The rest is the file.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use arrowmill_formats::{
    BytesInput, Dataset, Depth, Error, ErrorKind, ReadOptions, Reader, Result, Survey,
};
use serde_json::{Map, Value};

/// A few bytes of a worksheet can stand for millions of empty cells, which teach nothing.
const MOST_CELLS: usize = 200_000;

/// Options of every format, which follow a target's own in its list.
const COMMON: &[&str] = &[
    r#""types": "text""#,
    r#""types": {"*": "bigint"}"#,
    r#""types": {"*": "double"}"#,
    r#""types": {"*": "decimal(20,4)"}"#,
    r#""types": {"*": "timestamptz(9)"}"#,
    r#""types": {"a": "date", "b": "time"}"#,
    r#""types": {"a": "utinyint", "b": "boolean"}"#,
    r#""types": {"a": "decimal(76,30)", "b": "real"}"#,
    r#""date_format": "%d/%m/%y""#,
    r#""decimal": ",""#,
    r#""nulls": ["NA", "0"]"#,
    r#""add_columns": ["_line", "_raw"]"#,
];

/// One way to read a file.
pub struct Case {
    options: ReadOptions,
    survey: Survey,
}

impl Case {
    /// The case that the leading bytes of `data` choose, and the other bytes. `always` and each of
    /// `choices` are the members of a JSON object of options.
    pub fn take<'a>(data: &'a [u8], always: &str, choices: &[&str]) -> Option<(Self, &'a [u8])> {
        let (&[chunk, sample, ref picks @ ..], rest) = data.split_first_chunk::<6>()?;
        let pick = |byte: &u8| {
            choices.iter().chain(COMMON).nth(usize::from(byte.wrapping_sub(b'A') % 64)).copied()
        };
        let options = [always].into_iter().chain(picks.iter().filter_map(pick)).flat_map(|text| {
            serde_json::from_str::<Map<_, _>>(&format!("{{{text}}}")).expect("JSON members")
        });
        let options = serde_json::from_value(Value::Object(options.collect())).expect("options");
        let survey = Survey {
            chunk_bytes: usize::from(chunk) + 1,
            sample_bytes: usize::from(sample).pow(2) / 16 + 1,
            ..Survey::default()
        };
        Some((Self { options, survey }, rest))
    }

    /// Reads `file` in three ways, and panics unless they agree. A file may be refused.
    pub fn check(&self, name: &str, file: Vec<u8>) {
        let input = BytesInput::new(name, file);
        let read = |depth, chunk_bytes| {
            let survey = Survey { depth, chunk_bytes, ..self.survey.clone() };
            let table = Dataset::open(vec![Arc::new(input.clone())], &self.options, &survey)
                .and_then(|dataset| Table::read(&dataset));
            table.inspect_err(|error| {
                refuse_panic(error);
                let is_contradicted = error.kind() == ErrorKind::Contradicted;
                assert!(!is_contradicted || depth == Depth::Sample, "a full survey: {error:?}");
            })
        };
        let whole = read(Depth::Full, Survey::default().chunk_bytes);
        if matches!(whole, Ok(None)) {
            return;
        }
        assert_agree("the size of a chunk", &whole, &read(Depth::Full, self.survey.chunk_bytes));
        match read(Depth::Sample, self.survey.chunk_bytes) {
            Err(error) if error.kind() == ErrorKind::Contradicted => {}
            sampled => assert_agree("the depth of the survey", &whole, &sampled),
        }
    }
}

/// All that a reading gave.
#[derive(Debug, PartialEq)]
struct Table {
    rows: RecordBatch,
    lines: Vec<Option<u64>>,
    bad_lines: Vec<Option<u64>>,
}

impl Table {
    /// `None` if the table is too large to be worth the time.
    fn read(dataset: &Dataset) -> Result<Option<Self>> {
        let schema = dataset.schema();
        let columns = Vec::from_iter(0..schema.fields().len());
        let (mut batches, mut lines, mut bad_lines) = (Vec::new(), Vec::new(), Vec::new());
        for chunk in dataset.read(0, &columns)? {
            let decoded = chunk?.decode()?;
            for column in decoded.batch.columns() {
                column.to_data().validate_full().expect("a valid array");
            }
            lines.extend((0..decoded.batch.num_rows()).map(|row| decoded.lines.of(row)));
            for bad in &decoded.bad_rows {
                refuse_panic(&bad.error);
                bad_lines.push(bad.place().line);
            }
            batches.push(decoded.batch);
            if (lines.len() + bad_lines.len()) * columns.len().max(1) > MOST_CELLS {
                return Ok(None);
            }
        }
        let rows = concat_batches(&schema, &batches).expect("batches of the dataset's schema");
        Ok(Some(Self { rows, lines, bad_lines }))
    }
}

/// Readers catch panics and turn them into errors.
fn refuse_panic(error: &Error) {
    assert!(!error.message().starts_with("internal error"), "{error}");
}

/// Where a file has several faults, either reading may meet another one first.
fn assert_agree(cause: &str, left: &Result<Option<Table>>, right: &Result<Option<Table>>) {
    let agree = match (left, right) {
        (Ok(Some(left)), Ok(Some(right))) => left == right,
        (Err(_), Err(_)) | (Ok(None), _) | (_, Ok(None)) => true,
        _ => false,
    };
    assert!(agree, "the result depends on {cause}:\n{left:?}\n{right:?}");
}
