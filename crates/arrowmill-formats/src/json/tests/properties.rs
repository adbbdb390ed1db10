//! Agreement with serde_json, and independence from how the input is cut.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::json;

use super::*;
use crate::write::tests::written;
use crate::{Workers, WriteOptions};

fn scalar() -> impl Strategy<Value = Value> {
    prop_oneof![
        3 => Just(Value::Null),
        1 => any::<bool>().prop_map(Value::from),
        3 => (-9..9).prop_map(Value::from),
        1 => any::<i64>().prop_map(Value::from),
        1 => (-999..999).prop_map(|n| Value::from(f64::from(n) / 8.0)),
        1 => any::<f64>().prop_map(Value::from),
        1 => "[x\"\\\\\n\u{1}é😀/]{0,20}".prop_map(Value::from),
        1 => "2025-01-1[0-9]".prop_map(Value::from),
    ]
}

fn object(values: impl Strategy<Value = Value>) -> impl Strategy<Value = Value> {
    let key = "[a-d]|é\"|a key of over sixteen bytes";
    prop::collection::vec((key, values), 0..4).prop_map(Value::from_iter)
}

fn records() -> impl Strategy<Value = Vec<Value>> {
    let value = scalar().prop_recursive(3, 12, 3, |inner| {
        prop_oneof![prop::collection::vec(inner.clone(), 0..3).prop_map(Value::from), object(inner)]
    });
    let with_id = |mut record: Value| {
        record["id"] = json!(1);
        record
    };
    prop::collection::vec(object(value).prop_map(with_id), 1..7)
}

fn joined(records: &[Value]) -> String {
    records.iter().map(|record| format!("{record}\n")).collect()
}

/// Lines of `records`, with some bytes overwritten.
fn damaged() -> impl Strategy<Value = Vec<u8>> {
    let byte = prop::sample::select(&b"{}[]\",:\\0-.e u\n\xff"[..]);
    let edits = prop::collection::vec((any::<prop::sample::Index>(), byte), 0..3);
    (records(), edits).prop_map(|(records, edits)| {
        let mut text = joined(&records).into_bytes();
        edits.into_iter().for_each(|(at, byte)| *at.get_mut(&mut text) = byte);
        text
    })
}

/// Whether `ours` holds `theirs`, perhaps as its spelling.
fn holds(ours: &Value, theirs: &Value) -> bool {
    match (ours, theirs) {
        (Value::Object(mine), Value::Object(other)) => {
            mine.keys().chain(other.keys()).all(|key| holds(&ours[key], &theirs[key]))
        }
        (Value::Array(ours), Value::Array(theirs)) => {
            ours.len() == theirs.len() && ours.iter().zip(theirs).all(|(a, b)| holds(a, b))
        }
        (Value::Number(ours), Value::Number(theirs)) => match (ours.as_i64(), theirs.as_i64()) {
            (Some(ours), Some(theirs)) => ours == theirs,
            _ => ours.as_f64() == theirs.as_f64(),
        },
        (Value::String(ours), Value::String(theirs)) => ours == theirs,
        (Value::String(spelling), theirs) => !theirs.is_null() && theirs.to_string().eq(spelling),
        _ => ours == theirs,
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(2),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn valid_input_reads_as_serde_json_reads_it(records in records(), bytes in 1..200usize) {
        let all = Value::from(records.clone());
        let read = lines(joined(&records)).sized(bytes, bytes).read();
        prop_assert!(holds(&read.rows(), &all), "{} from {all}", read.rows());
        let array = document(all.to_string()).sized(bytes, bytes).read();
        prop_assert_eq!(array.batch, read.batch);
    }

    #[test]
    fn maps_hold_what_structs_would(records in records(), bytes in 1..200usize) {
        let nested: Vec<_> = records.into_iter().map(|record| json!({"m": record})).collect();
        let case = lines(joined(&nested)).with(json!({"max_keys": 2}));
        let read = case.clone().sized(bytes, bytes).read();
        prop_assert!(holds(&read.rows(), &nested.into()), "{}", read.rows());
        prop_assert_eq!(read.batch, case.read().batch);
    }

    #[test]
    fn a_line_is_bad_when_serde_json_refuses_it(text in damaged()) {
        let read = lines(&*text).with(json!({"encoding": "utf-8"})).read();
        let ours = read.bad_rows.iter().filter(|it| !it.error.message().contains("not an object"));
        let ours: Vec<_> = ours.filter_map(|it| it.place().line).collect();
        let is_refused = |line: &[u8]| match serde_json::from_slice::<Value>(line) {
            // We keep such a number as text.
            Err(error) if error.to_string().contains("out of range") => {
                serde_json::from_slice::<serde::de::IgnoredAny>(line).is_err()
            }
            result => result.is_err() && !line.trim_ascii().is_empty(),
        };
        let numbered = text.split(|byte| *byte == b'\n').zip(1..);
        let theirs: Vec<u64> = numbered.filter(|it| is_refused(it.0)).map(|it| it.1).collect();
        prop_assert_eq!(ours, theirs);
    }

    #[test]
    fn no_result_depends_on_the_sample_or_the_chunks(
        text in damaged(),
        sample_bytes in 1..200usize,
        chunk_bytes in 1..200usize,
    ) {
        let (whole, cut) = (lines(&*text).read(), lines(text).sized(sample_bytes, chunk_bytes).read());
        prop_assert_eq!(cut.complaints(), whole.complaints());
        prop_assert_eq!((cut.batch, cut.lines), (whole.batch, whole.lines));
    }

    #[test]
    fn records_inside_a_document_read_as_they_do_alone(
        records in records(),
        aside in records(),
        is_pretty: bool,
        (sample_bytes, chunk_bytes, threads) in (1..200usize, 1..200usize, 1..4usize),
    ) {
        let alone = lines(joined(&records)).read().batch;
        let all = json!({"a": {"x": [0, aside]}, "b": {"rows": records, "z": "]"}, "c": [aside]});
        // Values of mixed kinds keep their spelling, so only the wrapping is indented.
        let text = match is_pretty {
            true => all.to_string().replace("\"rows\":[", "\r\n \"rows\" : [\n"),
            false => all.to_string(),
        };
        for path in [Value::Null, "b.rows".into(), "*.rows.*".into(), r"/^b\.rows\.\d+$/".into()] {
            let mut case = document(&*text).with(json!({"path": path}));
            case.survey.workers = Workers::unpooled(threads);
            prop_assert_eq!(&case.sized(sample_bytes, chunk_bytes).read().batch, &alone);
        }
    }

    #[test]
    fn a_document_is_refused_when_serde_json_refuses_it(
        (skipped, read) in (damaged(), damaged()),
        bytes in 1..200usize,
    ) {
        let commas = |lines: &[u8]| -> Vec<u8> {
            lines.iter().map(|byte| if *byte == b'\n' { b',' } else { *byte }).collect()
        };
        let (skipped, read) = (commas(&skipped), commas(&read));
        let text = [&b"{\"rows\":[],\"skipped\":["[..], &skipped, b"0],\n\"rows\":[", &read, b"{}]}"];
        let case = document(text.concat()).with(json!({"path": "rows", "encoding": "utf-8"}));
        let values = serde_json::Deserializer::from_slice(&text.concat()).into_iter().collect();
        let theirs: serde_json::Result<Vec<Value>> = values;
        prop_assume!(!theirs.as_ref().is_err_and(|it| it.to_string().contains("out of range")));
        let line = |case: Case| case.try_read().map(|it| it.batch).map_err(|it| it.place().line);
        let whole = line(case.clone());
        prop_assert_eq!(whole.is_ok(), theirs.is_ok());
        prop_assert_eq!(line(case.sized(bytes, bytes)), whole);
    }

    #[test]
    fn what_we_write_reads_back(records in records(), bytes in 1..200usize) {
        let first = lines(joined(&records)).read();
        for name in ["b.json", "b.jsonl"] {
            let batches = [first.batch.clone()];
            let text = written(&batches, name, &WriteOptions::default(), 1 << 20).unwrap();
            let mut case = Case::default().and(name, text.to_vec()).sized(bytes, bytes);
            case.survey.target = Some(first.batch.schema());
            prop_assert_eq!(case.read().rows(), first.rows());
        }
    }
}
