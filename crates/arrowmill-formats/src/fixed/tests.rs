use proptest::prelude::*;
use serde_json::{Value, json};

use crate::Result;
use crate::lines::tests::{Outcome, read_sized};

fn read_with(text: impl AsRef<[u8]>, layout: &str, mut options: Value) -> Result<Outcome> {
    (options["format"], options["layout"]) = ("fixed".into(), layout.into());
    read_sized(text, &options, 16)
}

fn read(text: impl AsRef<[u8]>, layout: &str) -> Outcome {
    read_with(text, layout, json!({})).unwrap()
}

#[test]
fn each_way_to_write_a_layout_gives_the_same_rows() {
    for layout in
        ["name:5,_:1,n:3", "name:1-5, n:7-9", "name:5,n:7+3", "name:1-5,:1,n:*", "name:5,n:7-*"]
    {
        let outcome = read("Jānis  42\r\n\r\n  Bo  7  \r\n  ", layout);
        assert_eq!(outcome.columns, ["name text", "n bigint"]);
        assert_eq!(outcome.rows, ["Jānis|42", "Bo|7"]);
        assert_eq!((outcome.lines, outcome.notices), (vec![1, 3], vec![]));
    }
    assert_eq!(read("ab1\n", "n:3-3,s:1-2").rows, ["1|ab"]);
    assert_eq!(read("ab1\n   \n", "s:2,n:1").rows, ["ab|1", "-|-"]);
}

#[test]
fn a_layout_that_makes_no_sense_is_refused() {
    for (layout, cause) in [
        ("a", "\"a\" is not a field"),
        ("a:0", "is not a field"),
        ("a:0-4", "is not a field"),
        ("a:5-4", "is not a field"),
        ("a:99999999999999999999", "is not a field"),
        ("a:1-5,b:5-8", "\"b:5-8\" overlaps \"a:1-5\""),
        ("a:*,b:1", "overlaps"),
        ("a:1,a:1", "two fields are named \"a\""),
        ("_:3", "no field with a name"),
    ] {
        let error = read_with("abc\n", layout, json!({})).unwrap_err();
        assert!(error.message().contains(cause) && error.keys() == ["layout"], "{error}");
    }
    let error = read_with("abc", "a:3", json!({"record_length": 2})).unwrap_err();
    assert_eq!(error.keys(), ["record_length"]);
}

#[test]
fn no_text_is_dropped_or_made_up_in_silence() {
    let outcome = read("ab 12\nab\ncd 3\nefx45\ngh 678\nij 90  \n", "s:2,n:4-5");
    assert_eq!(outcome.rows, ["ab|12", "ab|-", "cd|3", "ef|45", "ij|90"]);
    assert!(outcome.notices[0].starts_with("1 row, at a.txt, line 4: text between the fields"));
    assert!(outcome.notices[1].starts_with("2 rows, first at a.txt, line 2: the record is short"));
    let long = "a.txt, line 5: the record has 6 characters where the layout has 5, so \"8\" has no";
    assert!(outcome.bad_rows[0].starts_with(long), "{:?}", outcome.bad_rows);
}

#[test]
fn a_late_value_widens_and_a_declared_type_rejects() {
    let text = format!("{}a3.5\n", "a  1\n".repeat(30));
    assert_eq!(read(&text, "s:1,n:3").columns[1], "n double");
    let options = json!({"types": {"n": "bigint"}, "add_columns": ["_raw"]});
    let outcome = read_with(&text, "s:1,n:3", options).unwrap();
    assert_eq!(outcome.raw, ["a  1"; 30]);
    assert!(outcome.bad_rows[0].starts_with("a.txt, line 31, column \"n\""));
}

#[test]
fn a_file_without_line_ends_has_records_of_the_layouts_length() {
    for text in ["Jānis007Bo   042", "Jānis007Bo   042\r\n", "Jānis007Bo   042\x1a"] {
        let outcome = read(text, "name:5,code:3");
        assert_eq!(outcome.rows, ["Jānis|007", "Bo|042"]);
        assert_eq!(outcome.lines, [1, 2]);
        assert!(outcome.notices[0].contains("`record_length=8`"));
        let told = read_with(text, "name:5,code:3", json!({"record_length": 8})).unwrap();
        assert_eq!((told.rows, told.notices), (outcome.rows, vec![]));
    }
    assert_eq!(read("Jānis007 and a remark", "name:5,code:3").bad_rows.len(), 1);
}

#[test]
fn a_record_length_that_is_wrong_shows() {
    let cut = |text: &[u8], length: u32, unit: &str| {
        read_with(text, "s:2", json!({"record_length": length, "layout_unit": unit}))
    };
    assert_eq!(cut(b"ab\ncd\n", 3, "bytes").unwrap().rows, ["ab", "cd"]);
    assert!(cut(b"ab\ncd\n", 2, "bytes").unwrap().bad_rows[0].contains("has a line end in it"));
    let error = cut("abcéde".as_bytes(), 2, "bytes").unwrap_err().to_string();
    assert!(error.starts_with("a.txt, line 2: the record ends inside a character"), "{error}");
    let error = cut(b"\xc3\xa9ab\xe5\x8ccd", 2, "characters").unwrap_err().to_string();
    assert!(error.starts_with("a.txt, line 2: the record has bytes that cannot"), "{error}");
}

#[test]
fn a_field_must_not_end_inside_a_character() {
    let outcome = read_with("aé1\nééé\n", "s:3,n:*", json!({"layout_unit": "bytes"})).unwrap();
    assert_eq!(outcome.rows, ["aé|1"]);
    assert!(outcome.bad_rows[0].starts_with("a.txt, line 2, column \"s\": the field ends inside"));
}

#[test]
fn what_stands_above_the_rows_is_skipped_when_told_or_when_it_has_the_names() {
    let outcome = read("NAME COD\nBo   042\n", "name:5,code:3");
    assert_eq!(outcome.rows, ["Bo|042"]);
    assert!(outcome.notices[0].contains("skipped as a header"));
    for options in [json!({"skip": 1, "header": true}), json!({"header": 3}), json!({"skip": 3})] {
        let outcome = read_with("A long title\n\nWho  No\nBo   042\n", "name:5,code:3", options);
        let outcome = outcome.unwrap();
        assert_eq!((outcome.lines, outcome.notices, outcome.bad_rows), (vec![4], vec![], vec![]));
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(5),
        failure_persistence: None,
        cases: 128,
        ..ProptestConfig::default()
    })]

    #[test]
    fn padded_values_round_trip_in_any_encoding_and_unit(
        rows in proptest::collection::vec(("[xy山田]{1,3}", 0..999u32), 1..12),
        label in proptest::sample::select(&["utf-8", "shift_jis", "euc-jp", "gbk", "utf-16be"][..]),
        (in_bytes, has_lines, bytes) in (any::<bool>(), any::<bool>(), 1..60usize),
    ) {
        let encode = |text: &str| match label {
            "utf-16be" => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            _ => encoding_rs::Encoding::for_label(label.as_bytes()).unwrap().encode(text).0.to_vec(),
        };
        let width = |text: &str| if in_bytes { encode(text).len() } else { text.chars().count() };
        let (unit, end) = (width(" "), if has_lines { "\r\n" } else { "" });
        let text: String = (rows.iter())
            .map(|(name, n)| format!("{name}{}{n:>3}{end}", " ".repeat(10 - width(name) / unit)))
            .collect();
        let options = json!({
            "format": "fixed",
            "layout": format!("name:{},n:{}", 10 * unit, 3 * unit),
            "layout_unit": if in_bytes { "bytes" } else { "characters" },
            "encoding": label,
        });
        let outcome = read_sized(encode(&text), &options, bytes).unwrap();
        let expected: Vec<_> = rows.iter().map(|(name, n)| format!("{name}|{n}")).collect();
        prop_assert_eq!(outcome.rows, expected);
        prop_assert_eq!(outcome.lines, Vec::from_iter(1..=rows.len() as u64));
    }

    #[test]
    fn no_result_depends_on_the_sample_or_the_chunks(
        text in proptest::collection::vec(
            proptest::sample::select(&b"a12.  \r\n\xc3\xa9"[..]),
            0..60,
        ),
        length in proptest::option::of(4..7usize),
        unit in proptest::sample::select(&["bytes", "characters"][..]),
        bytes in 1..30usize,
    ) {
        let options = json!({
            "format": "fixed", "layout": "a:2,b:4-4", "layout_unit": unit, "record_length": length,
        });
        let read = |bytes| read_sized(&text, &options, bytes).map_err(|error| error.to_string());
        prop_assert_eq!(read(bytes), read(1 << 20));
    }
}
