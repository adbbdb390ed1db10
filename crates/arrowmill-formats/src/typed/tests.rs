use arrow::array::{ArrayRef, Int64Array, StringArray};
use arrow::compute::concat_batches;
use bytes::Bytes;

use super::*;
use crate::write::tests::written;
use crate::{BytesInput, Workers, WriteOptions};

const NAMES: [&str; 3] = ["a.parquet", "a.arrow", "a.arrows"];

fn sample(rows: i64, width: usize) -> RecordBatch {
    let ids: ArrayRef = Arc::new(Int64Array::from_iter_values(0..rows));
    let texts = (0..rows).map(|row| (row % 7 > 0).then(|| format!("{:width$}", row % 3)));
    RecordBatch::try_from_iter([("id", ids), ("text", Arc::new(StringArray::from_iter(texts)))])
        .unwrap()
}

fn file(name: &str, batch: &RecordBatch) -> Bytes {
    written(std::slice::from_ref(batch), name, &WriteOptions::default(), 64 << 20).unwrap()
}

fn read(name: &str, bytes: Bytes, columns: &[usize]) -> Result<Vec<Decoded>> {
    let open = if name.ends_with("parquet") { crate::parquet::open } else { crate::ipc::open };
    let survey =
        Survey { workers: Workers::unpooled(2), chunk_bytes: 64 << 10, ..Survey::default() };
    let reader =
        open(vec![Arc::new(BytesInput::new(name, bytes))], &ReadOptions::default(), &survey)?;
    let columns: Vec<_> =
        columns.iter().copied().filter(|&at| at < reader.schema().fields().len()).collect();
    reader.read(0, &columns)?.map(|chunk| chunk?.decode()).collect()
}

#[test]
fn chunks_are_bounded_in_bytes_and_hold_the_columns_asked_for() {
    let batch = sample(2000, 2000);
    for name in NAMES {
        for columns in [&[0, 1][..], &[1], &[]] {
            let chunks = read(name, file(name, &batch), columns).unwrap();
            let batches: Vec<_> = chunks.into_iter().map(|decoded| decoded.batch).collect();
            assert!(batches.iter().all(|batch| size::batch_bytes(batch) <= 256 << 10), "{name}");
            let expected = batch.project(columns).unwrap();
            assert_eq!(concat_batches(&expected.schema(), &batches).unwrap(), expected, "{name}");
        }
    }
}

#[test]
fn a_file_that_is_cut_anywhere_is_an_error_or_a_warning() {
    for name in NAMES {
        let whole = file(name, &sample(20, 1));
        for length in 0..whole.len() {
            match read(name, whole.slice(..length), &[0, 1]) {
                Err(error) => {
                    let message = error.to_string();
                    assert!(
                        message.starts_with(name) && message.contains("truncated"),
                        "{message}"
                    );
                }
                Ok(chunks) => {
                    assert!(chunks.iter().any(|it| !it.notices.is_empty()), "{name} {length}")
                }
            }
        }
    }
}

#[test]
fn damage_never_escapes_as_a_panic() {
    for name in NAMES {
        let whole = file(name, &sample(20, 1));
        let damaged = |at: usize| {
            let mut bytes = whole.to_vec();
            bytes[at] ^= [0xff, 0x40, 0x01][at % 3];
            read(name, bytes.into(), &[0, 1]).err()
        };
        let errors: Vec<_> = (0..whole.len()).filter_map(damaged).collect();
        assert!(errors.len() > 50, "{name}");
        assert!(errors.iter().all(|error| error.to_string().starts_with(name)), "{errors:?}");
    }
}
