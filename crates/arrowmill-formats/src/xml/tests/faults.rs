//! What is said about bad input.

use super::*;
use crate::ErrorKind;

#[test]
fn malformed_xml_fails_at_its_line_inside_records_and_outside() {
    for (bad, cause) in [
        ("<a></b>", "expected `</a>`, found \"</b>\""),
        ("<a>1 < 2</a>", "write `<` as `&lt;`"),
        ("<a>R & D</a>", "write it as `&amp;`"),
        ("<a k='R & D; E'/>", "write it as `&amp;`"),
        ("<a k=1/>", "has no quotes"),
        ("<a k/>", "has no value"),
        ("<a k='1' k='2'/>", "stands twice"),
        ("<a k='<'/>", "holds `<`"),
        ("<a>&#xD800;</a>", "is no character"),
        ("<a>&nbsp;</a>", "`&nbsp;` is not declared"),
        ("<!-- a", "ends inside a comment"),
        ("<!DOCTYPE a>", "a DOCTYPE follows"),
    ] {
        for parent in ["o", "skipped"] {
            for case in records(&format!("<o/>\r\n<{parent}>\r{bad}</{parent}>")).cut_up() {
                let error = case.refusal();
                assert!(error.starts_with("a.xml, line 3: ") && error.contains(cause), "{error}");
            }
        }
    }
    for (rest, cause) in
        [("<r/>", "follows the end"), ("x", "outside the root"), ("</r>", "ends no element")]
    {
        let error = file(format!("<r><o a='1'/></r>\n{rest}")).refusal();
        assert!(error.starts_with("a.xml, line 2: ") && error.contains(cause), "{error}");
    }
}

#[test]
fn a_cut_document_fails() {
    let text = "<r k='1'><o a='1'>x&amp;<![CDATA[y]]></o><!-- c --><o><b/></o></r>";
    for len in 1..text.len() {
        for case in
            [file(&text[..len]), file(&text[..len]).with(json!({"path": "r.o"})).sized(5, 5)]
        {
            assert!(case.refusal().starts_with("a.xml, line 1: invalid XML"), "{len}");
        }
    }
}

#[test]
fn an_entity_that_cannot_be_expanded_is_refused_wherever_it_stands() {
    let tenfold = |n: usize| format!("<!ENTITY e{} \"{}\">", n + 1, format!("&e{n};").repeat(10));
    let growing: String = (0..9).map(tenfold).collect();
    for (declarations, cause) in [
        ("<!ENTITY e9 SYSTEM \"other.txt\">".to_owned(), "`&e9;` is external"),
        (
            "<!ENTITY e9 \"&x;\"><!ENTITY x PUBLIC \"p\" \"other.txt\">".to_owned(),
            "`&x;` is external",
        ),
        ("<!ENTITY % p SYSTEM \"other.dtd\">%p;".to_owned(), "is not declared"),
        ("<!ENTITY e9 \"<o/>\">".to_owned(), "holds markup"),
        ("<!ENTITY e9 \"&x;\"><!ENTITY x \"&e9;\">".to_owned(), "refers to itself"),
        (format!("<!ENTITY e0 \"ha\">{growing}"), "over the limit of 16MiB"),
    ] {
        for body in ["<o>&e9;</o>", "<o a='&e9;'/>", "<o/>&e9;"] {
            let case = file(format!("<!DOCTYPE r [{declarations}]><r>{body}</r>"));
            let error = case.with(json!({"path": "r.o"})).refusal();
            assert!(error.contains(cause), "{error}");
        }
    }
    let wide = format!(
        "<!DOCTYPE r [<!ENTITY e \"{}\">]><r>{}</r>",
        "x".repeat(1 << 15),
        "&e;".repeat(600)
    );
    assert!(file(wide).refusal().contains("over the limit"));
}

#[test]
fn depth_and_size_are_limited() {
    let deep = format!("<o>{}{}</o>", "<a>".repeat(5000), "</a>".repeat(5000));
    assert!(records(&deep).refusal().contains("raise `max_depth`"));
    assert!(records(&deep.replace('o', "x")).refusal().contains("raise `max_depth`"));
    assert_eq!(records(&deep).with(json!({"path": "r.o", "max_depth": 5001})).read().lines, [1]);
    let long = records(&format!("<o/>\n<o>{}</o>", "x".repeat(999)));
    let error = long.with(json!({"path": "r.o", "max_record_size": "500B"})).refusal();
    assert!(error.contains("line 2") && error.contains("max_record_size"), "{error}");
}

#[test]
fn a_contradiction_names_its_line_and_the_option() {
    for (late, option) in [
        ("<o k='1'/>", "`types.k=text`"),
        ("<o><n k='1'/></o>", "`types.n.k=text`"),
        ("<o><n/><n/></o>", "`types.n[]=text`"),
        ("<o>x</o>", "`types.value=text`"),
        ("<o><n>2.5</n></o>", "`types.n=double`"),
    ] {
        let error = records(&format!("<o><n>1</n></o>\n{late}")).sized(1, 1).once().unwrap_err();
        assert_eq!((error.kind(), error.place().line), (ErrorKind::Contradicted, Some(2)));
        assert!(error.to_string().contains(option), "{error}");
    }
}
