//! What is said about bad input, and that nothing else is lost with it.

use serde_json::json;

use super::*;

#[test]
fn a_bad_line_is_a_bad_row_and_spoils_no_other() {
    let cases: &[(&str, &str)] = &[
        ("{oops", "expected a key in double quotes, found \"oops\""),
        (r#"{"s":"x","l":[1,2],"new":1.5"#, "expected `,` or `}`, found the end of the line"),
        (r#"{"l":[1,"x",]}"#, "expected a value"),
        (r#"{"l":[1 2]}"#, "expected `,` or `]`"),
        (r#"{"s" "x"}"#, "expected `:`"),
        (r#"{"l":[01]}"#, "leading zeros"),
        (r#"{"l":[1.]}"#, "expected a digit"),
        (r#"{"l":[NaN]}"#, "expected a value, found \"NaN"),
        (r#"{"s":"a\qb"}"#, "expected an escape"),
        (r#"{"s":"\ud83d!"}"#, "half of a surrogate pair"),
        (r#"{"s":"\ude00\ud83d"}"#, "half of a surrogate pair"),
        ("{\"s\":\"a\tb\"}", "expected a closing quote"),
        (r#"{"s":"x","new":1}{"s":"y"}"#, "expected nothing after the value"),
        ("42", "the record is the number 42, not an object"),
        ("null", "the record is the value null, not an object"),
    ];
    for (bad, cause) in cases {
        let case = lines(format!("{{\"s\":\"a\",\"l\":[1]}}\r\n\r\n{bad}\r\n{{\"l\":[3]}}"));
        for case in [case.clone(), case.clone().sized(1, 1)] {
            let read = case.once().unwrap();
            assert_eq!(read.rows(), json!([{"s": "a", "l": [1]}, {"l": [3]}]), "{bad}");
            assert_eq!(read.lines, [1, 4]);
            let [complaint] = &read.complaints()[..] else { panic!("{bad}: {read:?}") };
            assert!(complaint.starts_with("a.jsonl, line 3: "), "{complaint}");
            assert!(complaint.contains(cause), "{complaint}");
            assert_eq!(read.bad_rows[0].raw.as_deref(), Some(*bad));
        }
        let unselected = Case { columns: Some(Vec::new()), ..case }.read();
        assert_eq!((unselected.batch.num_rows(), unselected.bad_rows.len()), (2, 1), "{bad}");
    }
}

#[test]
fn a_byte_that_is_not_utf8_is_named_and_kept() {
    let read = lines(b"{\"s\":\"caf\xe9\"}\n{\"s\":\"caf\xc3\xa9\"}\n").read();
    assert_eq!(read.rows(), json!([{"s": "café"}]));
    assert!(read.complaints()[0].contains("line 1: the byte 0xE9 is not valid UTF-8"));
    assert_eq!(read.bad_rows[0].raw.as_deref(), Some(r#"{"s":"caf\xE9"}"#));
}

#[test]
fn a_contradiction_names_the_place_the_value_and_the_option() {
    for (late, expected) in [
        (r#"{"o":{"n":2.5}}"#, ["column \"o.n\"", "2.5", "`types.o.n="]),
        (r#"{"o":{"n":"x"}}"#, ["column \"o.n\"", "the string \"x\"", "`types.o.n=text`"]),
        (r#"{"o":{"m":1}}"#, ["column \"o.m\"", "the key \"m\"", "`types.o.m=text`"]),
    ] {
        let error =
            lines(format!("{{\"o\":{{\"n\":1}}}}\n{late}\n")).sized(1, 99).once().unwrap_err();
        assert_eq!((error.kind(), error.place().line), (ErrorKind::Contradicted, Some(2)));
        assert!(expected.iter().all(|part| error.to_string().contains(part)), "{error}");
    }
}

#[test]
fn a_misfit_is_a_bad_row_even_in_a_column_that_is_not_selected() {
    let text = "{\"id\":1,\"n\":5}\n{\"id\":2,\"n\":2.5}\n{\n{\"id\":4,\"n\":[]}\n{\"id\":5}";
    let case = lines(text).with(json!({"types": {"n": "bigint"}}));
    let read = Case { columns: Some(vec![0]), ..case }.read();
    assert_eq!((read.rows(), &read.lines[..]), (json!([{"id": 1}, {"id": 5}]), &[1, 5][..]));
    let places: Vec<_> = read.bad_rows.iter().map(|it| it.place().to_string()).collect();
    assert_eq!(
        places,
        ["a.jsonl, line 2, column \"n\"", "a.jsonl, line 3", "a.jsonl, line 4, column \"n\""]
    );
    assert_eq!(read.bad_rows[0].raw.as_deref(), Some("{\"id\":2,\"n\":2.5}"));
}

#[test]
fn a_repeated_key_is_reported() {
    let read = lines("{\"a\":[1]}\n{\"a\":[2,3],\"b\":0,\"\\u0061\":[4]}\n").read();
    assert_eq!(read.rows(), json!([{"a": [1]}, {"a": [4], "b": 0}]));
    let notice = read.notices[0].to_string();
    assert!(notice.starts_with("1 value, at a.jsonl, line 2, column \"a\": dropped"), "{notice}");

    let map = lines(r#"{"m":{"a":1,"b":2,"a":3}}"#).with(json!({"max_keys": 1})).read();
    assert!(map.complaints()[0].contains("the key \"a\" is repeated"), "{map:?}");
}

#[test]
fn the_depth_limit_can_be_set_and_needs_no_stack() {
    let deep = lines(format!("{{\"a\":{}{}}}", "[".repeat(100_000), "]".repeat(100_000)));
    assert!(deep.read().complaints()[0].contains("depth is over 1000"));
    assert_eq!(deep.with(json!({"max_depth": 100_001})).read().batch.num_rows(), 1);
    let read = lines("{\"a\":[]}\n{\"a\":[[]]}").with(json!({"max_depth": 2})).read();
    assert_eq!((read.lines, read.bad_rows.len()), (vec![1], 1));
}

#[test]
fn a_flaw_in_a_document_fails_it_at_its_line() {
    for (text, cause) in [
        ("[{\"a\":1},\n{\"a\":2},", "expected a value, found the end of the file"),
        ("[{\"a\":1},\n{\"a\":2}", "expected `,` or `]`, found the end of the file"),
        ("[{\"a\":1}\n{\"a\":2}]", "expected `,` or `]`"),
        ("[{\"a\":1},\n]", "expected a value"),
        ("[{\"a\":1}\n], 5, 6", "expected nothing after the value"),
        ("{\"a\":\n1}}", "expected a value"),
        ("[1,\n2] [3]", "expected nothing after the value"),
    ] {
        for bytes in 1..30 {
            let error = document(text).sized(bytes, bytes).try_read().unwrap_err().to_string();
            assert!(error.starts_with("a.json, line 2: ") && error.contains(cause), "{error}");
        }
    }
}

#[test]
fn lines_are_recognised_after_a_bad_first_one() {
    for first in ["{oops", "x\":1}", "{\"a\":0"] {
        let read = document(format!("{first}\r\n{{\"a\":1}}\r\n{{\"a\":2}}")).read();
        assert_eq!((read.lines, read.bad_rows.len()), (vec![2, 3], 1), "{first}");
    }
}

#[test]
fn the_format_that_a_message_suggests_reads_the_file() {
    let case = document("{\"a\":1}\n{\"a\":2}{\"a\":\n3}");
    assert!(case.read().complaints()[0].ends_with("set `format=json`."));
    assert_eq!(case.with(json!({"format": "json"})).read().lines, [1, 2, 2]);
}

#[test]
fn what_json_lacks_is_named() {
    for (text, help) in [
        ("// made by hand\n[1]", "no comments"),
        ("```json\n[1]\n```", "Markdown fence"),
        ("[-Infinity]", "no NaN or Infinity"),
        ("[{'a':1}]", "double quotes"),
        ("[{\"a\":1,}]", "Remove the comma"),
    ] {
        assert!(document(text).refusal().contains(help), "{}", document(text).refusal());
    }
}

#[test]
fn an_object_after_a_sample_of_strings_makes_columns() {
    for case in lines("\"x\"\n\"y\"\n{\"a\":1}\n").cut_up() {
        let outcome = case.read();
        assert_eq!(outcome.batch.schema().field(0).name(), "a");
        assert_eq!((outcome.lines, outcome.bad_rows.len()), (vec![3], 2));
    }
}
