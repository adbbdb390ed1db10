//! Where the records of a document are.

use serde_json::json;

use super::*;

const PAGE: &str = r#"{"meta": {"n": 2, "tags": ["é]"]},
"data": {"a.b": [7], "none": null, "empty": [], "rows": [
  {"a": 1},

  {"a": 2}
]}, "next": 12.5e1}"#;

fn at(path: &str, case: Case) -> Case {
    case.with(json!({"path": path}))
}

#[test]
fn a_path_names_an_array_an_object_or_a_scalar() {
    let both = json!([{"a": 1}, {"a": 2}]);
    for (path, rows) in [
        ("data.rows", both.clone()),
        ("*.rows", both.clone()),
        ("$.data.rows[*]", both.clone()),
        (r"/rows.(\d+)/", both),
        ("data.rows.1", json!([{"a": 2}])),
        ("data.rows.*.a", json!([{"value": 1}, {"value": 2}])),
        ("data.\"a.b\"", json!([{"value": 7}])),
        ("meta", json!([{"n": 2, "tags": ["é]"]}])),
        ("next", json!([{"value": 125.0}])),
    ] {
        for case in at(path, document(PAGE)).cut_up() {
            let read = case.read();
            assert_eq!((read.rows(), read.warnings()), (rows.clone(), String::new()), "{path}");
        }
    }
    for path in ["data.none", "data.empty", "data.empty.*.x", r"/empty\.\d/"] {
        assert_eq!(at(path, document(PAGE)).read().batch.num_rows(), 0, "{path}");
    }
}

#[test]
fn rows_know_their_line_and_their_text() {
    for line_end in ["\n", "\r\n", "\r"] {
        let case = document(PAGE.replace('\n', line_end));
        for case in case.with(json!({"path": "data.rows", "add_columns": ["_raw"]})).cut_up() {
            let read = case.read();
            assert_eq!(read.lines, [3, 5]);
            assert_eq!(read.raw, [r#"{"a": 1}"#, r#"{"a": 2}"#]);
        }
    }
}

#[test]
fn the_members_of_an_object_keep_their_keys() {
    let text = r#"{"users": {"7": {"n": 1}, "u\u0038": {"n": 2}}}"#;
    let rows = json!([{"key": "7", "n": 1}, {"key": "u8", "n": 2}]);
    for case in at("users.*", document(text)).cut_up() {
        assert_eq!((case.read().rows(), case.read().notices), (rows.clone(), Vec::new()));
    }
    let implied = at("users", document(text)).read();
    assert_eq!((implied.rows(), implied.path()), (rows, Some("users.*")));
    assert!(implied.warnings().contains("`path=/^users$/`"));
    assert_eq!(at("/^users$/", document(text)).read().batch.num_rows(), 1);

    let clash = at("*", document(r#"{"a": {"key": 1}}"#)).read();
    assert_eq!(clash.rows(), json!([{"_key": "a", "key": 1}]));
    let typed = document(text).with(json!({"path": "users.*", "types": {"key": "bigint"}}));
    let typed = Case { columns: Some(vec![1]), ..typed }.read();
    assert_eq!((typed.rows(), typed.bad_rows.len()), (json!([{"n": 1}]), 1));
    for case in at("*", document(r#"{"a": [1, 2], "b": 3}"#)).cut_up() {
        assert_eq!(
            case.read().rows(),
            json!([{"value": 1}, {"value": 2}, {"key": "b", "value": 3}])
        );
    }
}

#[test]
fn a_path_applies_to_each_line_or_document() {
    let text = "{\"r\":[{\"a\":1},{\"a\":2}]}\n{\"x\":1}\n{\"r\":[{\"a\":3}]}\n";
    for case in at("r", lines(text))
        .cut_up()
        .chain(at("r", document(text.replace("]}", "] }").replacen('[', "\n[", 1))).cut_up())
    {
        let read = case.read();
        assert_eq!(read.rows(), json!([{"a": 1}, {"a": 2}, {"a": 3}]));
        assert!(read.warnings().starts_with("1 document, at a.json"), "{}", read.warnings());
    }
    let read = at("r", lines("{\"r\":[{\"a\":1},{\"a\":2}],oops\n{\"r\":[{\"a\":3}]}")).read();
    assert_eq!(
        (read.rows(), &read.lines[..], read.bad_rows.len()),
        (json!([{"a": 3}]), &[2][..], 1)
    );
    let arrays = document("[\n{\"a\":1}]\n[{\"a\":2}][]").read();
    assert_eq!(arrays.rows(), json!([{"a": 1}, {"a": 2}]));
}

#[test]
fn a_path_that_matches_nothing_is_told_what_there_is() {
    for case in [document(PAGE), lines(PAGE.replace('\n', ""))] {
        for case in at("data.row", case).cut_up() {
            let arrays = "`meta.tags`, `data.\"a.b\"`, `data.empty`, `data.rows`.";
            let error = case.refusal();
            assert!(
                error.contains("`path=data.row` matches nothing") && error.ends_with(arrays),
                "{error}"
            );
        }
    }
    let beside_empty = document(r#"{"a":[],"b":[{"k":1}]}"#);
    assert!(at("*.*.x", beside_empty).refusal().contains("matches nothing"));
    assert!(at("x", document("{\"a\":1}")).refusal().ends_with("the root has the keys `a`."));
    assert_eq!(at("/(/", document(PAGE)).try_read().unwrap_err().kind(), ErrorKind::Invalid);
}

#[test]
fn what_is_skipped_is_checked_and_a_cut_document_fails() {
    for (old, new, line) in [("\"n\": 2", "\"n\": 02", 1), ("[7]", "[7,]", 2), ("12.5e1", "tru", 6)]
    {
        for case in at("data.rows", document(PAGE.replace(old, new))).cut_up() {
            assert!(case.refusal().starts_with(&format!("a.json, line {line}: invalid JSON")));
        }
    }
    for len in 1..PAGE.len() {
        for case in
            [document(&PAGE.as_bytes()[..len]), document(&PAGE.as_bytes()[..len]).sized(9, 9)]
        {
            assert!(case.try_read().is_err() && at("data.rows", case).try_read().is_err(), "{len}");
        }
    }
    let deep = format!("{{\"x\":{}{},\"r\":[1]}}", "[".repeat(5000), "]".repeat(5000));
    assert!(at("r", document(deep)).refusal().contains("max_depth"));
}

#[test]
fn a_document_may_be_far_longer_than_a_record() {
    let many = |item: &str| vec![item; 200].join(",");
    let text = format!("{{\"x\":[[{}]],\"r\":[{}]}}", many("[1]"), many("{\"a\":1}"));
    for path in [Value::Null, "r".into()] {
        let case = document(&*text).with(json!({"path": path, "max_record_size": "100B"}));
        assert_eq!(case.read().batch.num_rows(), 200);
    }
}

#[test]
fn the_one_array_of_records_is_found_and_the_rest_is_named() {
    for text in [PAGE.to_owned(), PAGE.replace('\n', "") + "\n"] {
        for case in document(text).cut_up() {
            let read = case.read();
            assert_eq!(
                (read.rows(), read.path()),
                (json!([{"a": 1}, {"a": 2}]), Some("data.rows"))
            );
            for name in ["`data.rows`", "`meta`", "`data.none`", "`next`"] {
                assert!(read.warnings().contains(name), "{}", read.warnings());
            }
        }
    }
    let pages = document(r#"{"r":[]}"#).and("b.json", "").and("c.json", r#"{"r":[{"a":1}]}"#);
    assert_eq!(pages.read().rows(), json!([{"a": 1}]));
}

#[test]
fn nothing_is_unwrapped_where_there_is_doubt() {
    let rows = vec!["{\"a\":1}"; 30].join(",");
    let two = format!("{{\"x\":[{rows}],\"y\":[{{\"b\":1}}]}}");
    for case in document(&*two).cut_up() {
        let read = case.read();
        assert_eq!((read.batch.num_rows(), read.path()), (1, Some("$")));
        assert!(read.warnings().contains("records at `x`, `y`: set `path`"), "{}", read.warnings());
    }
    let error = document(&*two).with(json!({"max_record_size": "100B"})).refusal();
    assert!(error.contains("longer than") && error.contains("records at `x`, `y`"), "{error}");
    let one = format!("{{\"x\":[{rows}]}}");
    for case in [
        document(format!("{one}\n{one}\n")),
        document(format!("{one}{one}")),
        lines(&*one).and("b.json", &*one),
        document(&*one).and("b.json", "{\"y\":1}"),
    ] {
        for case in case.cut_up() {
            assert_eq!(case.read().batch.num_rows(), 2);
        }
    }
    assert!(document("{\"x\":[1]}").read().warnings().contains("arrays at `x`"));
    assert!(lines(format!("[{rows}]")).read().warnings().contains("set `path=$`"));
    assert_eq!(document("{\"x\":1}").read().notices, []);
    assert_eq!(at("$", document(one)).read().notices, []);
}

#[test]
fn a_root_that_is_a_large_map_of_records_gives_a_row_of_each() {
    let map = |len| Value::from_iter((0..len).map(|n| (format!("u{n:03}"), json!({"n": n}))));
    let read = document(map(100).to_string()).sized(99, 99).read();
    assert_eq!((&read.rows()[99], read.path()), (&json!({"key": "u099", "n": 99}), Some("*")));
    assert!(document(map(3).to_string()).read().warnings().contains("Set `path=*`"));
}
