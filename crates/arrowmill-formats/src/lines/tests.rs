use std::sync::Arc;

use arrow::array::AsArray;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use proptest::prelude::*;
use serde_json::{Value, json};

use crate::text::tests::Pipe;
use crate::values::sql_type_name;
use crate::{BytesInput, Dataset, Depth, ErrorKind, Input, ReadOptions, Reader, Result, Survey};

/// All that reading gave, as text.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Outcome {
    pub columns: Vec<String>,
    /// Cells are joined by `|`, and NULL is `-`.
    pub rows: Vec<String>,
    pub lines: Vec<u64>,
    pub raw: Vec<String>,
    pub bad_rows: Vec<String>,
    pub notices: Vec<String>,
}

/// Reads as the engine does, with a full survey after a contradiction.
pub(crate) fn read_input(input: Arc<dyn Input>, options: &Value, bytes: usize) -> Result<Outcome> {
    let options: ReadOptions = serde_json::from_value(options.clone()).unwrap();
    let survey = Survey { sample_bytes: bytes, chunk_bytes: bytes, ..Survey::default() };
    let attempt = |survey: &Survey| gather(&Dataset::open(vec![input.clone()], &options, survey)?);
    match attempt(&survey) {
        Err(error) if error.kind() == ErrorKind::Contradicted => {
            attempt(&Survey { depth: Depth::Full, ..survey })
        }
        result => result,
    }
}

pub(crate) fn read_sized(text: impl AsRef<[u8]>, options: &Value, bytes: usize) -> Result<Outcome> {
    read_input(Arc::new(BytesInput::new("a.txt", text.as_ref().to_vec())), options, bytes)
}

fn gather(dataset: &Dataset) -> Result<Outcome> {
    let (schema, mut outcome) = (dataset.schema(), Outcome::default());
    let fields = schema.fields().iter().filter(|field| field.name() != "_raw");
    outcome.columns =
        fields.map(|it| format!("{} {}", it.name(), sql_type_name(it.data_type()))).collect();
    let mut notices = dataset.findings().notices.clone();
    let format = FormatOptions::new().with_null("-");
    for chunk in dataset.read(0, &Vec::from_iter(0..schema.fields().len()))? {
        let decoded = chunk?.decode()?;
        let raw = decoded.batch.column_by_name("_raw").map(|raw| raw.as_string::<i32>());
        let raw = raw.or(decoded.raw.as_ref()).into_iter().flatten().flatten();
        outcome.raw.extend(raw.map(str::to_owned));
        for row in 0..decoded.batch.num_rows() {
            let cells = decoded.batch.columns()[..outcome.columns.len()].iter().map(|column| {
                ArrayFormatter::try_new(column, &format).unwrap().value(row).to_string()
            });
            outcome.rows.push(cells.collect::<Vec<_>>().join("|"));
            outcome.lines.extend(decoded.lines.of(row));
        }
        outcome.bad_rows.extend(decoded.bad_rows.iter().map(|it| it.error.to_string()));
        for notice in decoded.notices {
            match notices.iter_mut().find(|known| known.is_like(&notice)) {
                Some(known) => known.count += notice.count,
                None => notices.push(notice),
            }
        }
    }
    outcome.notices = notices.iter().map(ToString::to_string).collect();
    outcome.notices.sort();
    Ok(outcome)
}

fn read(text: impl AsRef<[u8]>, mut options: Value) -> Result<Outcome> {
    options["format"] = "lines".into();
    read_sized(text, &options, 1 << 20)
}

#[test]
fn every_line_is_a_row_of_text_as_it_stands() {
    let outcome = read("1\r\n\n a,\"b \rNA", json!({})).unwrap();
    assert_eq!(outcome.columns, ["line text"]);
    assert_eq!(outcome.rows, ["1", "", " a,\"b ", "NA"]);
    assert_eq!(outcome.lines, [1, 2, 3, 4]);
    assert_eq!(read("", json!({})).unwrap().rows, [""; 0]);
}

#[test]
fn a_separator_may_be_any_text() {
    let outcome = read("a\nb\n--\nc\n--\n", json!({"row_separator": "\\n--\\n"})).unwrap();
    assert_eq!((outcome.rows, outcome.lines), (vec!["a\nb".to_owned(), "c".into()], vec![1, 4]));
}

#[test]
fn long_lines_are_cut_between_characters_even_past_the_record_limit() {
    let outcome = read("é😀cde\nfg\nh", json!({"max_length": 2})).unwrap();
    assert_eq!(outcome.rows, ["é😀", "cd", "e", "fg", "h"]);
    assert_eq!(outcome.lines, [1, 1, 1, 2, 3]);
    let options = json!({"max_length": 3, "row_separator": "none", "max_record_size": 20});
    assert_eq!(read("ab\n".repeat(50), options).unwrap().rows, ["ab\n"; 50]);
}

#[test]
fn lines_can_be_skipped_named_and_typed() {
    let options = json!({"skip": 1, "comment": "#", "names": ["n"], "types": {"n": "bigint"}});
    let outcome = read("title\n1\n#2\nx\n3\n", options).unwrap();
    assert_eq!((outcome.rows, outcome.lines), (vec!["1".to_owned(), "3".into()], vec![2, 5]));
    assert!(outcome.bad_rows[0].starts_with("a.txt, line 4, column \"n\""));
}

#[test]
fn a_damaged_line_is_a_bad_row() {
    let outcome = read(b"Zo\xc3\xab\nRen\xe9\nBo\n", json!({})).unwrap();
    assert_eq!(outcome.rows, ["Zoë", "Bo"]);
    assert!(outcome.bad_rows[0].starts_with(r#"a.txt, line 2: "Ren\\xe9" is not valid"#));
    let outcome = read(b"\x93\x8c\n\x93\n", json!({"encoding": "sjis"})).unwrap();
    assert!(outcome.bad_rows[0].starts_with(r#"a.txt, line 2: "\\x93" is not valid Shift_JIS"#));
}

#[test]
fn options_that_make_no_sense_are_refused() {
    for (key, options) in [
        ("max_length", json!({"max_length": 0})),
        ("names", json!({"names": ["a", "b"]})),
        ("comment", json!({"comment": "#", "max_length": 9})),
        ("layout", json!({"layout": "a:1"})),
    ] {
        assert_eq!(read("a", options).unwrap_err().keys(), [key]);
    }
}

#[test]
fn very_many_short_lines_make_several_chunks() {
    let options = ReadOptions::default().format(crate::Format::Lines);
    let input = Arc::new(BytesInput::new("a", "\n".repeat(200_000)));
    let survey = Survey { sample_bytes: 10, ..Survey::default() };
    let dataset = Dataset::open(vec![input], &options, &survey).unwrap();
    assert_eq!(dataset.read(0, &[0]).unwrap().count(), 2);
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(4),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn rows_agree_with_a_plain_split_however_the_text_is_cut(
        text in "[aé😀|\r\n]{0,60}",
        separator in proptest::option::of(proptest::sample::select(&["|", "||", "é|", "\r\n"][..])),
        longest in proptest::option::of(1..5usize),
        bytes in 1..30usize,
    ) {
        let unified = text.replace("\r\n", "\n").replace('\r', "\n");
        let records = match separator {
            Some(separator) => text.split_terminator(separator),
            None => unified.split_terminator("\n"),
        };
        let mut expected = Vec::new();
        for record in records {
            let characters: Vec<_> = record.chars().collect();
            expected.extend(characters.chunks(longest.unwrap_or(99)).map(String::from_iter));
            expected.extend(record.is_empty().then(String::new));
        }
        let options = json!({"format": "lines", "row_separator": separator, "max_length": longest});
        let whole = read_sized(&text, &options, 1 << 20).unwrap();
        prop_assert_eq!(&whole.rows, &expected);
        prop_assert_eq!(&read_sized(&text, &options, bytes).unwrap(), &whole);
        let pipe = Pipe::input(text.as_bytes().chunks(bytes));
        prop_assert_eq!(read_input(pipe, &options, 1 << 20).unwrap(), whole);
    }
}
