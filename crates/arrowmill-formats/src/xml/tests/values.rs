//! Which rows and columns a document gives.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};

use super::*;

#[test]
fn attributes_and_children_are_typed_columns() {
    let case = records(
        r#"<o id="1" code='007'><on>2025-01-31</on><box><w>2</w></box><ok>true</ok></o>
           <o id="2"><box><w>2.5</w><h>NA</h></box><on/></o><o id="3"><box><h>4</h></box></o>"#,
    );
    assert_eq!(
        case.read().types(),
        "id Int64, code Utf8, on Date32, box Struct(\"w\": Float64, \"h\": Int64), ok Boolean"
    );
    assert_rows(
        case,
        json!([
            {"id": 1, "code": "007", "on": "2025-01-31", "box": {"w": 2.0}, "ok": true},
            {"id": 2, "box": {"w": 2.5}},
            {"id": 3, "box": {"h": 4}},
        ]),
    );
}

#[test]
fn what_one_record_shows_holds_for_all() {
    assert_rows(
        records("<o><t>a</t></o><o/><o><t>b</t><n>1</n><t>c</t></o>"),
        json!([{"t": ["a"]}, {}, {"t": ["b", "c"], "n": 1}]),
    );
    assert_rows(
        records(r#"<o><p>1</p></o><o><p in="EUR">2</p></o>"#),
        json!([{"p": {"value": 1}}, {"p": {"in": "EUR", "value": 2}}]),
    );
    assert_rows(records(r#"<o a="1"/><o>x</o>"#), json!([{"a": 1}, {"value": "x"}]));
    assert_rows(records("<o/><o>5</o>"), json!([{}, {"value": 5}]));
}

#[test]
fn names_that_clash_lose_no_value() {
    assert_rows(
        records(r#"<o id="1" value="v">t</o><o><id>2</id></o>"#),
        json!([{"@id": 1, "value": "v", "#text": "t"}, {"id": 2}]),
    );
    let text = r#"<r xmlns="u:0" xmlns:a="u:a"><o a:k="0"><n>1</n><a:n>2</a:n><n xmlns="u:c">3</n>
        <n_2>4</n_2></o><o xmlns:b="u:a"><b:n>5</b:n></o></r>"#;
    assert_rows(
        file(text).with(json!({"path": "r.o"})),
        json!([{"k": 0, "n": 1, "a:n": 2, "n_3": 3, "n_2": 4}, {"a:n": 5}]),
    );
}

#[test]
fn text_arrives_as_it_is_meant() {
    for (spelled, text) in [
        (" a  b ", " a  b "),
        ("\r\n  a\r\n  b\r\n", "a\n  b"),
        ("a\n", "a\n"),
        ("\n <![CDATA[\n<a> & \"b\"\\ ]]>\n", "\n<a> & \"b\"\\ "),
        ("a<!-- > -->b<?pi c?>", "ab"),
        ("&lt;&amp;&#233;&#x1F600;&#13;>", "<&é😀\r>"),
        ("", ""),
        ("\n ", ""),
    ] {
        assert_rows(records(&format!("<o><s>{spelled}</s></o>")), json!([{"s": text}]));
    }
    assert_rows(
        records("<o a='x>\r\n&quot;&#10;' xml:space='preserve'><s>\n b\n</s></o>"),
        json!([{"a": "x> \"\n", "s": "\n b\n"}]),
    );
}

#[test]
fn nil_is_null_and_empty_is_empty() {
    let text = r#"<r xmlns:i="http://www.w3.org/2001/XMLSchema-instance">
        <o><s i:nil="true"/><n/></o><o><s i:nil="false"/><n>
          1
        </n></o></r>"#;
    assert_rows(file(text), json!([{}, {"s": "", "n": 1}]));
}

#[test]
fn mixed_content_keeps_its_words_in_order() {
    let read = records("<o><p>Take <b>two</b> a day</p></o>").read();
    assert_eq!(read.rows(), json!([{"p": {"b": "two", "value": "Take two a day"}}]));
    assert!(read.warnings().contains("column \"p.value\": text is mixed"), "{}", read.warnings());
}

#[test]
fn internal_entities_are_expanded() {
    let text = r#"<?xml version="1.0"?><!DOCTYPE r SYSTEM "r[.dtd" [ <!-- <!ENTITY co "no"> -->
        <!ENTITY co "&name; &amp; Co >"> <!ENTITY name 'Bo'> <!ENTITY name "Al">
        <!ENTITY unused SYSTEM "unused.txt"> <!ATTLIST o k CDATA "1">]>
        <r><o a="&name;">&co;</o></r>"#;
    assert_rows(file(text), json!([{"a": "Bo", "value": "Bo & Co >"}]));
    assert!(file(text).read().warnings().contains("default values"));
}

#[test]
fn the_deepest_levels_are_text() {
    let read = records(&format!("<o>{}7{}</o>", "<a>".repeat(900), "</a>".repeat(900))).read();
    assert_eq!(read.types().matches("Struct").count(), 23);
    assert_eq!(read.rows().to_string().matches("<a>").count(), 900 - 24);
}

#[test]
fn types_and_targets_name_nested_fields_and_make_lists() {
    let text = r#"<r><o><t>1</t><p>2</p></o><o><t>3</t><t>x</t><p in="EUR">4</p><z>5</z></o></r>"#;
    let types = json!({"t[]": "text", "p.in": "text", "z": "double"});
    assert_rows(
        file(text).with(json!({"path": "r.o", "types": types})),
        json!([{"t": ["1"], "p": {"value": 2}}, {"t": ["3", "x"], "p": {"value": 4, "in": "EUR"}, "z": 5.0}]),
    );
    let mut case = records("<o><t>1</t></o>\n<o><t>x</t></o>");
    let list = Field::new_list("T", Field::new_list_field(DataType::Int8, true), true);
    case.survey.target = Some(Arc::new(Schema::new(vec![list])));
    let read = case.read();
    assert_eq!((read.rows(), read.bad_rows[0].place().line), (json!([{"t": [1]}]), Some(2)));
    assert_eq!(read.bad_rows[0].raw.as_deref(), Some("<o><t>x</t></o>"));
}

const FEED: &str = "<rss v='2' xmlns:x='u'>\r\n<ch><title>T</title><cat>a</cat><cat>b</cat>\r
<x:it><n>1</n><k a='1'/><k a='2'/></x:it>\r<x:it\n><n>2</n></x:it>\n<end/></ch></rss>\n";

#[test]
fn a_path_takes_names_prefixes_wildcards_and_patterns() {
    for path in ["rss.ch.it", "rss.ch.x:it", "*.*.it", "/rss/ch/it", "/it$/"] {
        for case in file(FEED).with(json!({"path": path, "add_columns": ["_raw"]})).cut_up() {
            let read = Case { columns: Some(vec![0]), ..case }.read();
            assert_eq!((read.rows(), &read.lines[..]), (json!([{"n": 1}, {"n": 2}]), &[3, 4][..]));
            assert_eq!(
                (&*read.raw[1], read.warnings()),
                ("<x:it\n><n>2</n></x:it>", String::new())
            );
        }
    }
    assert_rows(
        file("<r><cat n='1'/><dog n='2'/></r>").with(json!({"path": "r.*"})),
        json!([{"element": "cat", "n": 1}, {"element": "dog", "n": 2}]),
    );
    for path in ["r.a.x", "r.*.x"] {
        let case = file("<r><a>text</a><b/><c><y/></c></r>").with(json!({"path": path}));
        assert!(case.refusal().contains("matches nothing"), "{path}");
    }
    assert_eq!(records("").read().batch.num_rows(), 0);
    let error = file(FEED).with(json!({"path": "it"})).refusal();
    assert!(error.ends_with("repeated elements at `rss.ch.cat`, `rss.ch.x:it`."), "{error}");
}

#[test]
fn the_one_repeated_element_is_found_and_the_rest_is_named() {
    for case in file(FEED).cut_up() {
        let read = case.read();
        assert_eq!((read.batch.num_rows(), read.path()), (2, Some("rss.ch.x:it")));
        for name in ["`rss.@v`", "`rss.ch.title`", "`rss.ch.end`"] {
            assert!(read.warnings().contains(name), "{}", read.warnings());
        }
    }
    for (text, path) in [
        ("<r><o id='1'><t>a</t><t>b</t></o></r>", Some("r.o")),
        ("<r><vs><v>1</v><v>2</v></vs></r>", Some("r.vs.v")),
        ("<r><a k='1'/><a k='2'/><a k='3'/><a k='4'/><b k='1'/><b k='2'/></r>", Some("$")),
        ("<r><a>1</a><b>2</b></r>", None),
    ] {
        file(text).cut_up().for_each(|case| assert_eq!(case.read().path(), path, "{text}"));
    }
    let one = "<r><o><i n='1'/><i n='2'/></o></r>";
    let both = file(one).and("b.xml", "<r><o><i n='3'/></o><o/></r>").and("c.xml", "");
    assert_rows(both, json!([{"i": [{"n": 1}, {"n": 2}]}, {"i": [{"n": 3}]}, {}]));
}

#[test]
fn a_document_may_be_far_longer_than_a_record() {
    let text = format!("<r><x>{}</x>{}</r>", "<y>1</y>".repeat(99), "<o a='1'/>".repeat(99));
    assert_eq!(file(text).with(json!({"max_record_size": "100B"})).read().batch.num_rows(), 99);
}
