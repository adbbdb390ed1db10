use std::io::Read;

use arrow::array::*;
use arrow::datatypes::{IntervalMonthDayNano, IntervalUnit};
use bytes::Bytes;
use parking_lot::Mutex;

use super::*;
use crate::Compression;

/// An output that can be looked at while a writer owns it.
#[derive(Clone, Default)]
struct Shared(Arc<Mutex<Vec<u8>>>);

impl Write for Shared {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The file that a writer makes of some batches, of which there is at least one.
pub(crate) fn written(
    batches: &[RecordBatch],
    name: &str,
    options: &WriteOptions,
    memory: usize,
) -> Result<Bytes> {
    let (out, workers) = (Shared::default(), Workers::unpooled(3));
    let mut writer = FileWriter::new(
        Box::new(out.clone()),
        batches[0].schema(),
        name,
        options,
        &workers,
        memory,
    )?;
    batches.iter().try_for_each(|batch| writer.write(batch))?;
    let done = writer.finish()?;
    let file = std::mem::take(&mut *out.0.lock());
    assert_eq!(done.bytes, file.len() as u64);
    assert_eq!(done.rows, batches.iter().map(|batch| batch.num_rows() as u64).sum::<u64>());
    Ok(file.into())
}

fn column(array: impl Array + 'static) -> RecordBatch {
    RecordBatch::try_from_iter([("x", Arc::new(array) as ArrayRef)]).unwrap()
}

fn text(batch: RecordBatch, name: &str) -> String {
    let file = written(&[batch], name, &WriteOptions::default(), 1 << 20).unwrap();
    String::from_utf8(file.into()).unwrap()
}

#[test]
fn csv_tells_null_from_empty_text_and_quotes_only_where_it_must() {
    let values = vec![None, Some(""), Some("a b"), Some("a;b"), Some("\"q\""), Some("1\n2")];
    let expected = "x\n\n\"\"\na b\n\"a;b\"\n\"\"\"q\"\"\"\n\"1\n2\"\n";
    assert_eq!(text(column(StringArray::from(values)), "a.csv"), expected);
}

#[test]
fn a_file_with_no_rows_is_still_whole() {
    let empty = || column(Int64Array::from(Vec::<i64>::new()));
    assert_eq!(["a.csv", "a.json", "a.jsonl"].map(|name| text(empty(), name)), ["x\n", "[]\n", ""]);
}

#[test]
fn values_are_spelled_exactly() {
    let spelled = |batch| text(batch, "a.jsonl").replace("{\"x\":", "").replace("}\n", " ");
    let floats = Float64Array::from(vec![f64::NAN, f64::NEG_INFINITY, -0.0, 0.1]);
    assert_eq!(spelled(column(floats)), r#""NaN" "-Infinity" -0.0 0.1 "#);
    let decimals = Decimal128Array::from(vec![Some(-5), None, Some(10_i128.pow(37) + 1)]);
    assert_eq!(
        spelled(column(decimals.with_precision_and_scale(38, 3).unwrap())),
        "-0.005 null 10000000000000000000000000000000000.001 "
    );
    let days = Date32Array::from(vec![-719_529, 19_782, i32::MAX]);
    assert_eq!(spelled(column(days)), r#""-0001-12-31" "2024-02-29" "+5881580-07-11" "#);
    let instants =
        TimestampNanosecondArray::from(vec![0, -1, 1_500_000_000]).with_timezone("+02:00");
    assert_eq!(
        spelled(column(instants.slice(1, 2))),
        r#""1969-12-31T23:59:59.999999999Z" "1970-01-01T00:00:01.500Z" "#
    );
    let spans = vec![IntervalMonthDayNano::new(1, -2, -500_000_000), IntervalMonthDayNano::ZERO];
    assert_eq!(
        spelled(column(IntervalMonthDayNanoArray::from(spans))),
        r#""P1M-2DT-0.500S" "PT0S" "#
    );
}

#[test]
fn compressed_text_keeps_its_order_and_is_one_gzip_member() {
    let batch = column(Int64Array::from_iter_values(0..50_000));
    let plain = text(batch.clone(), "a.json");
    let rows: Vec<serde_json::Value> = serde_json::from_str(&plain).unwrap();
    assert!(rows.iter().map(|row| row["x"].as_i64().unwrap()).eq(0..50_000));
    let packed =
        |name| written(std::slice::from_ref(&batch), name, &WriteOptions::default(), 0).unwrap();
    let mut unpacked = String::new();
    flate2::read::GzDecoder::new(&packed("a.json.gz")[..]).read_to_string(&mut unpacked).unwrap();
    assert_eq!(unpacked, plain);
    assert_eq!(zstd::decode_all(&packed("a.json.zst")[..]).unwrap(), plain.as_bytes());
}

#[test]
fn text_waits_for_its_first_rows_and_a_flush_pushes_them_through() {
    let (out, batch) = (Shared::default(), column(Int64Array::from(vec![7])));
    let (options, workers) = (WriteOptions::default(), Workers::unpooled(2));
    let mut writer = FileWriter::new(
        Box::new(out.clone()),
        batch.schema(),
        "a.csv",
        &options,
        &workers,
        1 << 20,
    )
    .unwrap();
    writer.flush().unwrap();
    assert!(out.0.lock().is_empty());
    writer.write(&batch).unwrap();
    writer.flush().unwrap();
    assert_eq!(*out.0.lock(), b"x\n7\n");
}

#[test]
fn a_table_escapes_control_characters_and_counts_what_it_leaves_out() {
    let batch = column(StringArray::from(vec![Some("\x1b[2J\n"), None, Some("c"), Some("d")]));
    let options = WriteOptions::default().format(Format::Table).shown_rows(2);
    let table = String::from_utf8(written(&[batch], "-", &options, 0).unwrap().into()).unwrap();
    assert!(table.contains(r"| \u{1b}[2J\n |") && table.contains("| NULL"), "{table}");
    assert!(table.contains("2 more rows not shown") && !table.contains("| c"), "{table}");
}

#[test]
fn what_cannot_be_written_is_refused_by_name() {
    use arrow::datatypes::{DataType, Field};

    let refusal = |fields: &[Field], name, options: WriteOptions| {
        FileWriter::check(&Schema::new(fields.to_vec()), name, &options).unwrap_err().to_string()
    };
    let plain = WriteOptions::default;
    let span = Field::new("wait", DataType::Interval(IntervalUnit::MonthDayNano), true);
    let (one, twice) = ([span.clone()], [span.clone(), span]);
    for (message, words) in [
        (
            refusal(&one, "a.parquet", plain()),
            "column \"wait\": parquet cannot hold the type Interval",
        ),
        (refusal(&twice, "a.csv", plain()), "two columns are named \"wait\""),
        (refusal(&one, "a.dat", plain()), "Set `format`"),
        (refusal(&one, "a.json", plain().header(false)), "`header` applies to csv, not to json"),
        (refusal(&one, "a.csv", plain().compression(Compression::Lz4)), "none, gzip, zstd"),
        (refusal(&one, "a.csv", plain().delimiter("\"")), "cannot stand between fields"),
        (refusal(&one, "a.arrow.gz", plain()), "Write to \"a.arrow\""),
    ] {
        assert!(message.contains(words), "{message}");
    }
}

#[test]
fn a_value_that_parquet_would_cut_fails_the_file() {
    let decimals = Decimal128Array::from(vec![1 << 40]).with_precision_and_scale(5, 0).unwrap();
    let seconds = TimestampSecondArray::from(vec![i64::MAX]);
    for batch in [column(decimals), column(Date64Array::from(vec![1])), column(seconds)] {
        let error = written(&[batch], "a.parquet", &WriteOptions::default(), 0).unwrap_err();
        assert!(error.to_string().starts_with("a.parquet, column \"x\": "), "{error}");
    }
}

#[test]
fn csv_guards_formulas_on_request_and_leaves_numbers_alone() {
    let texts = ["=1+2", "+x", "-2+3", "@a,b", " =x", "\tx", "-1.5", "a=b"];
    let columns: [(&str, ArrayRef); 2] = [
        ("=name", Arc::new(StringArray::from(texts.to_vec()))),
        ("n", Arc::new(Int64Array::from(vec![-1; texts.len()]))),
    ];
    let batch = RecordBatch::try_from_iter(columns).unwrap();
    assert!(text(batch.clone(), "a.csv").starts_with("=name,n\n=1+2,-1\n"));
    let options = WriteOptions::default().guard_formulas(true);
    let file = written(std::slice::from_ref(&batch), "a.csv", &options, 1 << 20).unwrap();
    assert_eq!(
        file,
        "\"'=name\",n\n\"'=1+2\",-1\n\"'+x\",-1\n\"'-2+3\",-1\n\"'@a,b\",-1\n\"' =x\",-1\n\
         \"'\tx\",-1\n-1.5,-1\na=b,-1\n"
    );
    let refusal = written(&[batch], "a.jsonl", &options, 1 << 20).unwrap_err();
    assert!(refusal.to_string().contains("`guard_formulas` applies to csv"));
}
