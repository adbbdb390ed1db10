//! Which type each value gets.

use std::collections::HashMap;

use arrow::array::AsArray;
use arrow::datatypes::{DataType, Decimal128Type, Field, Schema};
use serde_json::json;

use super::*;

/// A file with one key, which has each of `values` in turn.
fn column(values: &[&str]) -> Case {
    lines(values.iter().map(|value| format!("{{\"a\":{value}}}\n")).collect::<String>())
}

fn into(mut case: Case, fields: Vec<Field>) -> Case {
    case.survey.target = Some(Arc::new(Schema::new(fields)));
    case
}

#[test]
fn nested_values_become_structs_and_lists_in_first_seen_order() {
    let read =
        lines("{\"z\":1,\"o\":{\"l\":[{\"x\":true},null]}}\n{\"b\":\"é\\n\",\"o\":null,\"z\":2}")
            .read();
    assert_eq!(read.types(), "z Int64, o Struct(\"l\": List(Struct(\"x\": Boolean))), b Utf8");
    assert_eq!(
        read.rows(),
        json!([{"z": 1, "o": {"l": [{"x": true}, null]}}, {"z": 2, "b": "é\n"}])
    );
}

#[test]
fn the_whole_column_settles_the_type_however_late_it_shows() {
    let cases: &[(&[&str], &str)] = &[
        (&["1", "-9223372036854775808"], "Int64"),
        (&["1", "2.5"], "Float64"),
        (&["1", "1e3"], "Float64"),
        (&["1", "9223372036854775808"], "Decimal128(38, 0)"),
        (&["0.5", "9007199254740995"], "Decimal128(38, 1)"),
        (&["0.5", "0.1234567890123456789"], "Decimal128(38, 19)"),
        (&["1", "1e999"], "Utf8"),
        (&["1", "123456789012345678901234567890123456789"], "Utf8"),
        (&["\"77\"", "\"78\""], "Utf8"),
        (&["\"true\"", "\"false\""], "Utf8"),
        (&["null", "\"10:30\""], "Utf8"),
        (&["null", "false"], "Boolean"),
        (&["null", "null"], "Utf8"),
        (&["null", "\"2025-01-31\""], "Date32"),
        (&["\"2025-01-31\"", "\"2025-01-31T10:00:00\""], "Timestamp(µs)"),
        (&["null", "\"2025-01-31T10:00:00\\u002b02:00\""], "Timestamp(µs, \"UTC\")"),
        (&["\"2025-01-31\"", "\"\""], "Utf8"),
        (&["\"2025-01-31\"", "\"NA\""], "Utf8"),
        (&["[]", "[]"], "List(Utf8)"),
        (&["[]", "[[1],[]]"], "List(List(Int64))"),
        (&["[1]", "[\"x\"]"], "List(Utf8)"),
        (&["{}", "{ }"], "Utf8"),
        (&["{}", "{\"b\":{}}"], "Struct(\"b\": Utf8)"),
        (&["{\"b\":1}", "[1]"], "Utf8"),
    ];
    for (values, expected) in cases {
        for case in [column(values), column(values).sized(1, 1)] {
            let read = case.read();
            assert_eq!(read.types(), format!("a {expected}"), "{values:?}");
            assert_eq!((read.batch.num_rows(), read.bad_rows.len()), (2, 0), "{values:?}");
        }
    }
}

#[test]
fn numbers_keep_every_digit() {
    let read = column(&["9007199254740995", "0.5"]).read();
    let decimals = read.batch.column(0).as_primitive::<Decimal128Type>();
    assert_eq!(decimals.values(), &[90_071_992_547_409_950, 5]);
}

#[test]
fn mixed_kinds_become_text_in_their_own_spelling() {
    let read = column(&["1.50", "\"\\u0055p\"", "true", "[1, \"x\"]", "null"]).read();
    assert_eq!(
        read.rows(),
        json!([{"a": "1.50"}, {"a": "Up"}, {"a": "true"}, {"a": "[1, \"x\"]"}, {}])
    );
}

#[test]
fn records_that_are_not_objects_are_one_column() {
    assert_eq!(lines("1\nnull\n3\n").read().rows(), json!([{"value": 1}, {}, {"value": 3}]));
    assert_eq!(document("[1,2]\n[3]\n").read().rows(), json!([{"value": [1, 2]}, {"value": [3]}]));
    assert_eq!(lines("{}\n").read().rows(), json!([{"value": "{}"}]));
    assert_eq!(lines("\n").read().batch.num_rows(), 0);
}

#[test]
fn a_document_is_an_array_or_a_run_of_values() {
    for text in [
        "[{\"a\":\"],\\\"\"},\n{\"a\":\"x\"}]",
        " [ {\"a\" : \"],\\\"\"} ,\r\n{\"a\":\"x\"}\n]\n",
        "{\"a\":\"],\\\"\"\n}{\"a\":\"x\"}",
        "{\"a\":\"],\\\"\"}\r{\"a\":\"x\"}",
    ] {
        for bytes in 1..40 {
            let read = document(text).sized(bytes, bytes).read();
            assert_eq!(read.rows(), json!([{"a": "],\""}, {"a": "x"}]), "{text} by {bytes}");
            assert_eq!(read.lines, [1, 2]);
        }
    }
    assert_eq!(document("[ ]").read().batch.num_rows(), 0);
}

#[test]
fn files_are_matched_by_key() {
    let read = lines("{\"a\":1}").and("b.json", "[{\"b\":true,\"a\":0.5}]").sized(1, 9).read();
    assert_eq!(read.rows(), json!([{"a": 1.0}, {"a": 0.5, "b": true}]));
}

#[test]
fn an_object_with_many_keys_is_a_map() {
    let nested: String =
        (0..600).map(|n| format!("{{\"m\":{{\"k{n}\":{{\"n\":{n}}}}}}}\n")).collect();
    let records: String = (0..600).map(|n| format!("{{\"k{n}\":{n}}}\n")).collect();
    for bytes in [100, 1 << 20] {
        let read = lines(&*nested).sized(bytes, bytes).read();
        assert!(read.types().starts_with("m Map("), "{}", read.types());
        assert_eq!(read.rows()[599], json!({"m": {"k599": {"n": 599}}}));
        let read = lines(&*records).sized(bytes, bytes).read();
        assert_eq!(read.rows()[599], json!({"value": {"k599": 599}}));
    }
    assert_eq!(lines(records).with(json!({"max_keys": 600})).read().batch.num_columns(), 600);
}

#[test]
fn wide_records_stay_columns() {
    let record = Value::Object((0..2000).map(|n| (format!("c{n}"), json!(n))).collect());
    let case = lines(format!("{record}\n").repeat(3));
    assert_eq!(case.read().batch.num_columns(), 2000);
    assert_eq!(case.sized(1, 1).read().batch.num_columns(), 2000);
}

#[test]
fn the_deepest_levels_are_json_text() {
    let read = column(&[&format!("{}7{}", "[".repeat(999), "]".repeat(999))]).read();
    assert_eq!(read.types(), format!("a {}Utf8{}", "List(".repeat(24), ")".repeat(24)));
    assert_eq!(read.rows().to_string().matches('[').count(), 1000);
}

#[test]
fn declared_types_parse_numbers_and_strings_alike() {
    let options = json!({"types": {"A": "decimal(6,3)"}, "decimal": ","});
    let read = column(&["1.234", "\"1,5\"", "\"NA\""]).with(options).read();
    assert_eq!(read.rows(), json!([{"a": 1.234}, {"a": 1.5}, {}]));
    let read = column(&["1.50", "{\"b\": 1}"]).with(json!({"types": "text"})).read();
    assert_eq!(read.rows(), json!([{"a": "1.50"}, {"a": "{\"b\": 1}"}]));
}

#[test]
fn a_nested_field_is_declared_by_its_path() {
    let options = json!({"types": {"a[].b": "text", "a[].c": "bigint"}});
    let read =
        column(&["[{\"b\":1}]", "[{\"c\":\"2\"}]"]).with(options).sized(1, 1).once().unwrap();
    assert_eq!(read.rows(), json!([{"a": [{"b": "1"}]}, {"a": [{"c": 2}]}]));
    assert_eq!(read.notices, []);
}

#[test]
fn a_declared_column_that_no_record_has_is_reported() {
    let read = lines("{\"total\":1}").with(json!({"types": {"totl": "bigint"}})).read();
    assert_eq!(read.types(), "total Int64, totl Int64");
    assert!(read.notices[0].to_string().contains("Did you mean `total`?"), "{:?}", read.notices);
}

#[test]
fn listed_nulls_do_not_spoil_a_type() {
    let read = column(&["1", "\"-\"", "-999"]).with(json!({"nulls": ["-", "-999"]})).read();
    assert_eq!(read.rows(), json!([{"a": 1}, {}, {}]));
}

#[test]
fn a_target_gives_the_types_at_every_level() {
    let item = Field::new_list_field(DataType::Int16, true);
    let members =
        vec![Field::new("Absent", DataType::Date32, true), Field::new_list("L", item, true)];
    let json = HashMap::from([("ARROW:extension:name".to_owned(), "arrow.json".to_owned())]);
    let target = vec![
        Field::new_struct("O", members, true),
        Field::new("text", DataType::Utf8, true),
        Field::new("json", DataType::Utf8, true).with_metadata(json),
        Field::new("unused", DataType::Int32, true),
    ];
    let read = into(lines(r#"{"o":{"l":[1],"new":2},"text":{"k":1},"json":"7"}"#), target).read();
    assert_eq!(
        read.types(),
        "o Struct(\"Absent\": Date32, \"L\": List(Int16), \"new\": Int64), text Utf8, json Utf8"
    );
    assert_eq!(
        read.rows(),
        json!([{"o": {"L": [1], "new": 2}, "text": "{\"k\":1}", "json": "\"7\""}])
    );
}

#[test]
fn a_late_key_of_a_target_struct_is_a_contradiction() {
    let target = vec![Field::new_struct("a", vec![Field::new("b", DataType::Int8, true)], true)];
    let read = into(column(&["{\"b\":1}", "{\"c\":2}", "5"]), target).sized(1, 1).read();
    assert_eq!(read.rows(), json!([{"a": {"b": 1}}, {"a": {"c": 2}}]));
    assert!(read.complaints()[0].contains("the number 5 does not fit a column of objects"));
}

#[test]
fn sparse_records_make_batches_near_the_size_of_a_chunk() {
    let text: String = (0..8000).map(|n| format!("{{\"k{}\":1}}\n", n % 200)).collect();
    let input = Arc::new(BytesInput::new("a.jsonl", text));
    let survey = Survey { chunk_bytes: 200_000, ..Survey::default() };
    let reader = crate::json::open(vec![input], &ReadOptions::default(), &survey).unwrap();
    let chunks = reader.read(0, &(0..200).collect::<Vec<_>>()).unwrap();
    let sizes = chunks.map(|chunk| chunk.unwrap().decode().unwrap().batch.get_array_memory_size());
    assert!(sizes.max().unwrap() < 4 * survey.chunk_bytes);
}

#[test]
fn dates_in_doubt_stay_text_with_a_warning() {
    for dates in [["\"04/05/2025\"", "\"06/07/2025\""], ["\"31/05/2025\"", "\"05/31/2025\""]] {
        let read = column(&dates).read();
        assert_eq!(read.types(), "a Utf8");
        assert!(read.notices[0].message.contains("date_format"), "{:?}", read.notices);
    }
}
