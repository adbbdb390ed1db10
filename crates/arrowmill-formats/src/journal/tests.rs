use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::compute::concat_batches;
use bytes::Bytes;
use parquet::arrow::ArrowWriter;
use parquet::file::properties::WriterProperties;
use serde_json::{Value, json};

use super::*;
use crate::{BytesInput, Depth, FileSet, Member, Portion, ReadOptions, Reader, Survey};

/// Counts how often it is opened.
#[derive(Debug)]
struct Watched(BytesInput, Arc<AtomicUsize>);

impl Input for Watched {
    fn name(&self) -> &Arc<str> {
        self.0.name()
    }

    fn size(&self) -> Option<u64> {
        self.0.size()
    }

    fn open(&self) -> io::Result<Box<dyn Read + Send>> {
        self.1.fetch_add(1, Relaxed);
        self.0.open()
    }

    fn read_at(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        self.1.fetch_add(1, Relaxed);
        self.0.read_at(offset, len)
    }
}

#[derive(Clone)]
struct Case {
    files: Vec<BytesInput>,
    options: ReadOptions,
    survey: Survey,
}

impl Case {
    /// Many files of the `usual` content, with the `odd` ones far apart among them.
    fn new(ending: &str, usual: &[u8], odd: &[&[u8]], options: Value) -> Self {
        let file = |at: usize| {
            let content = odd.get(at / 70).filter(|_| at % 70 == 69).unwrap_or(&usual);
            BytesInput::new(format!("{at}.{ending}"), content.to_vec())
        };
        let options = serde_json::from_value(options).unwrap();
        let survey = Survey { depth: Depth::Full, ..Survey::default() };
        Self { files: (0..FEW_FILES + 40).map(file).collect(), options, survey }
    }

    /// Those after the first count in `openings`.
    fn members(&self, openings: &Arc<AtomicUsize>) -> Vec<Member> {
        let member = |(at, file): (usize, &BytesInput)| {
            let openings = if at == 0 { Arc::default() } else { Arc::clone(openings) };
            Member { input: Arc::new(Watched(file.clone(), openings)), depth: 0 }
        };
        self.files.iter().enumerate().map(member).collect()
    }

    fn alone(&self) -> Result<FileSet> {
        FileSet::open(self.members(&Arc::default()), &self.options, &self.survey)
    }

    fn lead(&self, openings: &Arc<AtomicUsize>) -> Result<(FileSet, SurveyRecord)> {
        let case = self.clone();
        let helpers = Helpers::new(3, move |record, shares| {
            let assist = |share: &Range<usize>| {
                let (record, members) = (sent(record), case.members(&Arc::default()));
                record.assist(share.clone(), members, &case.options, &Survey::default())
            };
            shares.iter().map(assist).collect()
        });
        SurveyRecord::lead(self.members(openings), &self.options, &self.survey, helpers)
    }

    /// Holds a shared survey and its replay to one that was made alone. Gives the schema.
    fn check(&self) -> String {
        let (alone, openings) = (self.alone().unwrap(), Arc::default());
        let (led, record) = self.lead(&openings).unwrap();
        if self.survey.depth == Depth::Full {
            assert_eq!(openings.load(Relaxed), 0, "the leader read files");
        }
        assert!(pack(&record).unwrap().len() < 16 << 10, "the record grows with the files");
        let (members, before) = (self.members(&openings), openings.load(Relaxed));
        let replayed = sent(&record).replay(members, &self.options, &Survey::default()).unwrap();
        assert_eq!(openings.load(Relaxed), before, "the replay read files");

        let facts = |set: &FileSet| {
            let found = set.findings();
            (set.schema(), found.certainty, found.notices.clone(), found.rows, found.bytes)
        };
        assert_eq!(facts(&led), facts(&alone));
        let expected = self.read(&alone);
        // A task may run twice in one process.
        assert_eq!([self.read(&replayed), self.read(&replayed)], [expected.clone(), expected]);
        let schema = alone.schema();
        let fields = schema.fields().iter().map(|it| format!("{} {}", it.name(), it.data_type()));
        fields.collect::<Vec<_>>().join(", ")
    }

    /// The rows, and the text of each warning and bad row.
    fn read(&self, set: &FileSet) -> (RecordBatch, Vec<String>) {
        let columns: Vec<_> = (0..set.schema().fields().len()).collect();
        let (mut batches, mut remarks) = (Vec::new(), Vec::new());
        for chunk in (0..self.files.len()).flat_map(|index| set.read(index, &columns).unwrap()) {
            let decoded = chunk.unwrap().decode().unwrap();
            remarks.extend(decoded.notices.iter().map(ToString::to_string));
            remarks.extend(decoded.bad_rows.iter().map(|row| row.error.to_string()));
            batches.push(decoded.batch);
        }
        (concat_batches(&set.schema(), &batches).unwrap(), remarks)
    }
}

fn sent(record: &SurveyRecord) -> SurveyRecord {
    unpack(&pack(record).unwrap()).unwrap()
}

/// A file with a row group for each value.
fn parquet(column: &str, values: Range<i64>) -> Vec<u8> {
    let values: ArrayRef = Arc::new(Int64Array::from_iter_values(values));
    let batch = RecordBatch::try_from_iter([(column, values)]).unwrap();
    let properties = WriterProperties::builder().set_max_row_group_row_count(Some(1)).build();
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties)).unwrap();
    writer.write(&batch).unwrap();
    writer.into_inner().unwrap()
}

#[test]
fn delimited_files_agree_on_types_columns_quoting_and_encodings() {
    let odd: [&[u8]; 4] = [
        b"id,day\n2.5,13/01/2024\n",
        b"day,id,city\n01/01/2024,3,M\xfcnchen\n",
        b"id,day,city\n4,01/01/2024,\"a \\\"b\\\", c\"\n",
        b"",
    ];
    let case = Case::new("csv", b"id,day\n1,01/02/2024\n", &odd, json!({}));
    assert_eq!(case.check(), "id Float64, day Date32, city Utf8");
}

#[test]
fn a_warning_beyond_the_sample_comes_with_every_reading() {
    let plain: &[u8] = b"id,city\n1,Oslo\n";
    let odd: [&[u8]; 4] = [b"id,city\n2,K\xf6ln\n", plain, plain, b"id,city\n3,M\xfcnchen\n"];
    let mut case = Case::new("csv", plain, &odd, json!({}));
    case.survey.depth = Depth::Sample;
    case.check();
    let (_, remarks) = case.read(&case.alone().unwrap());
    assert!(matches!(&remarks[..], [only] if only.starts_with("279.csv")), "{remarks:?}");
}

#[test]
fn names_that_give_no_format_are_looked_into_once() {
    let case = Case::new("part", b"a\n1\n", &[b"", b"a\n0.5\n"], json!({}));
    assert_eq!(case.check(), "a Float64");
}

#[test]
fn fixed_width_files_agree() {
    let case = Case::new(
        "txt",
        b" 1 2\n",
        &[b" 1 2\n", b".507\n"],
        json!({"format": "fixed", "layout": "a:2,b:2"}),
    );
    assert_eq!(case.check(), "a Float64, b Utf8");
}

#[test]
fn json_documents_agree_on_the_path_and_on_deep_records() {
    let deep = format!(r#"{{"rows": [{}1{}]}}"#, r#"{"z": "#.repeat(40), "}".repeat(40));
    let odd: [&[u8]; 2] = [br#"{"rows": [{"b": true, "a": 0.5}]}"#, deep.as_bytes()];
    let schema = Case::new("json", br#"{"rows": [{"a": 1}]}"#, &odd, json!({})).check();
    assert!(schema.starts_with("a Float64, b Boolean, z Struct"), "{schema}");

    let second: &[u8] = br#"{"rows": [{"a": 1}], "more": [{"a": 2}]}"#;
    let schema = Case::new("json", br#"{"rows": [{"a": 1}]}"#, &[second], json!({})).check();
    assert!(schema.starts_with("rows List"), "{schema}");
}

#[test]
fn xml_documents_agree_on_the_path_and_on_lists() {
    let usual = b"<all><row><a>1</a></row><row><a>2</a></row></all>";
    let odd: &[u8] = b"<all><row id='x'><b><c>1</c><d/></b><a>1</a><a>0.5</a></row></all>";
    let schema = Case::new("xml", usual, &[usual, odd], json!({})).check();
    assert!(schema.starts_with("a List(Float64") && schema.contains("b Struct"), "{schema}");

    let rival: &[u8] = b"<all><x a='1'/><x a='2'/></all>";
    let schema = Case::new("xml", usual, &[usual, rival], json!({})).check();
    assert!(schema.starts_with("row List"), "{schema}");
}

#[test]
fn parquet_footers_are_read_once() {
    let case = Case::new("parquet", &parquet("a", 0..2), &[&parquet("b", 0..1)], json!({}));
    assert_eq!(case.check(), "a Int64, b Int64");
}

#[test]
fn of_several_failures_the_first_is_given() {
    let (sound, broken): (&[u8], &[u8]) = (br#"[{"a": 1}]"#, br#"[{"a": 1} {"#);
    let case = Case::new("json", sound, &[sound, broken, sound, broken], json!({}));
    let (alone, led) = (case.alone().err().unwrap(), case.lead(&Arc::default()).err().unwrap());
    assert_eq!(format!("{led:?}"), format!("{alone:?}"));
    assert_eq!(led.place().file.as_deref(), Some("139.json"));
}

#[test]
fn portions_have_each_row_once_and_count_rows_from_the_start_of_the_file() {
    let mut case =
        Case::new("parquet", &parquet("a", 123..130), &[], json!({"types": {"a": "tinyint"}}));
    case.files.truncate(1);
    let set = case.alone().unwrap();
    let (whole, remarks) = case.read(&set);
    assert!(whole.num_rows() == 5 && remarks[1].contains("row 7:"), "{remarks:?}");
    for count in [2, 3, 7, 20] {
        let chunks = Portion::all(count).flat_map(|it| set.read_portion(0, it, &[0]).unwrap());
        let decoded: Vec<_> = chunks.map(|chunk| chunk.unwrap().decode().unwrap()).collect();
        let bad_rows = decoded.iter().flat_map(|it| &it.bad_rows).map(|it| it.error.to_string());
        assert_eq!(bad_rows.collect::<Vec<_>>(), remarks);
        assert_eq!(
            concat_batches(&set.schema(), decoded.iter().map(|it| &it.batch)).unwrap(),
            whole
        );
    }
}
