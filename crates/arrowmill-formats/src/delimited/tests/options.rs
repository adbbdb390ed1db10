//! Each option, and what first shows after the sample.

use super::*;

fn options(json: serde_json::Value) -> ReadOptions {
    serde_json::from_value(json).unwrap()
}

macro_rules! options {
    ($($json:tt)*) => { options(serde_json::json!({ $($json)* })) };
}

#[test]
fn each_option_does_what_it_says() {
    for (text, options, columns, rows) in [
        ("a||b\nx|y||\"p||q\"\n", options!("delimiter": "||"), "a|b", "x|y|p||q"),
        ("a§b\nx¢§y\n", options!("delimiter": "§"), "a|b", "x¢|y"),
        ("a,b~x,\"p~q\"~y,z\nw~\n", options!("row_separator": "~"), "a|b", "x|p~q / y|z\nw"),
        ("a|b|\nx|y|\n", options!("row_separator": "|\\n"), "a|b", "x|y"),
        ("a,b\x1ex,y", options!("row_separator": "\\x1e"), "a|b", "x|y"),
        ("a,b\nx^,y,\"^\"\"\n", options!("escape": "^"), "a|b", "x,y|\""),
        ("//\"\na,b\n// x,y,z\nx,\"\n//\"\n", options!("comment": "//"), "a|b", "x|\n//"),
        ("a,b\n x , \" y \" \n", options!("trim": true), "a|b", "x| y "),
        ("p,q\n\na,b\nx,y\n", options!("header": 3), "a|b", "x|y"),
        (
            ",Q1,,Q2\nk,in,out,in\nx,y,z,w\n",
            options!("header": [1, 2]),
            "k|Q1 in|Q1 out|Q2 in",
            "x|y|z|w",
        ),
        ("a,b\n1,x\n", options!("names": ["n", "s"]), "n bigint|s", "1|x"),
        ("N,S\nx,y\n", options!("names": ["n", "s"]), "n|s", "x|y"),
        ("1,\n", options!("names": ["n", "s"]), "n bigint|s", "1|-"),
        (
            " Unit Price (€),orderID,HTTPCode,Größe,%,unit price\n",
            options!("sanitize": true),
            "unit_price|order_id|http_code|größe|column_5|unit_price_2",
            "",
        ),
        (
            "a,b\nx,y\nx,y,,z\n",
            options!("keep_extra": true),
            "a|b|column_3|column_4",
            "x|y|-|- / x|y|-|z",
        ),
        ("a\nx,y\n", options!("extra_prefix": "_", "delimiter": ","), "a|_2", "x|y"),
        ("a,b\n1,2\n\nTotal,2\nend\n,\n\n", options!("footer": 2), "a bigint|b bigint", "1|2"),
        ("a,b\nx,2\nTotal,2\n", options!("footer": 0), "a|b bigint", "x|2 / Total|2"),
        ("a,b\n,\nx,y\n", options!("skip_empty_rows": false), "a|b", "-|- / x|y"),
        ("a\nx\n\ny\n", options!("skip_empty_rows": true), "a", "x / y"),
        ("a,b\np,q\nx,y\n", options!("units": true), "a|b", "x|y"),
        ("Staff list,\na,b\n", options!("skip": 0), "Staff list|column_2", "a|b"),
    ] {
        for chunk_bytes in [1, 1 << 20] {
            let survey = Survey { chunk_bytes, ..Survey::default() };
            let table = read_all(&[text.as_bytes()], &options, &survey).unwrap();
            assert_eq!((&*table.columns, &*table.rows.join(" / ")), (columns, rows), "{text:?}");
            assert!(table.notices.is_empty() && table.bad_rows.is_empty(), "{text:?}: {table:?}");
        }
    }
}

#[test]
fn mistakes_name_their_option() {
    let wide = ",x".repeat(20_000);
    for (text, options, kind, part) in [
        ("a\n", options!("header": 0), ErrorKind::Invalid, "count from 1"),
        ("a\n", options!("header": 1, "skip": 1), ErrorKind::Invalid, "`skip` passes over"),
        ("a\n", options!("names": ["a", "a"]), ErrorKind::Invalid, "distinct"),
        (
            "a\n",
            options!("delimiter": ";;", "row_separator": ";"),
            ErrorKind::Invalid,
            "holds the row",
        ),
        (
            "a\n",
            options!("keep_extra": false, "extra_prefix": "x"),
            ErrorKind::Invalid,
            "does nothing",
        ),
        ("a\n\nb\n", options!("header": 2), ErrorKind::Failed, "line 2: `header` names this line"),
        ("a,b\n1,2\n", options!("names": ["x"]), ErrorKind::Failed, "`names` has 1"),
        ("a,b,c\n", options!("max_columns": 2), ErrorKind::Failed, "limit of 2"),
        (&wide, options!(), ErrorKind::Failed, "raise `max_columns`"),
        (
            "a,b\n1,2,3\n",
            options!("max_columns": 2, "keep_extra": true),
            ErrorKind::Failed,
            "line 2: there",
        ),
    ] {
        let error = read_all(&[text.as_bytes()], &options, &Survey::default()).unwrap_err();
        assert!(error.kind() == kind && error.to_string().contains(part), "{error:?}");
    }
}

#[test]
fn raw_holds_each_good_row_as_it_was_written() {
    let options = || ReadOptions::default().raw(true).column_type("a", "int");
    assert_eq!(read_with("a,b\r\n1,\"x\ny\"\r\nq,z\r\n2,", options()).raw, ["1,\"x\ny\"", "2,"]);
    assert_eq!(read_with("a, b\n1, x,\n\n2\n", options()).raw, ["1, x,", "2"]);
}

fn small_sample() -> Survey {
    Survey { sample_bytes: 64, chunk_bytes: 64, ..Survey::default() }
}

#[test]
fn a_late_surprise_gives_what_a_full_scan_gives() {
    for (header, late, options, help, expected) in [
        ("a,b", "x,\"a \\\"b\\\"\"", options!(), "`escape=\\`", "x|a \"b\""),
        ("a,b", "x,'y,z'", options!(), "`quote='`", "x|y,z"),
        ("a,b,", "x,y,z", options!(), "`types.column_3=text`", "x|y|z"),
        ("a,b", "x,y,z", options!("keep_extra": true), "3 `names`", "x|y|z"),
    ] {
        let text = format!("{header}\n{}{late}\n", "p,q\n".repeat(1100));
        let files = [text.as_bytes()];
        let error = read_all(&files, &options, &small_sample()).unwrap_err();
        assert_eq!((error.kind(), error.place().line), (ErrorKind::Contradicted, Some(1102)));
        assert!(error.to_string().contains(help), "{error}");
        let full = Survey { depth: Depth::Full, ..small_sample() };
        let table = read_all(&files, &options, &full).unwrap();
        assert_eq!(table.rows[1100], expected);
        assert_eq!(table, read_with(&text, options));
    }
}

#[test]
fn a_late_word_takes_back_the_warning_about_doubtful_values() {
    for doubtful in ["04/05/2025", "04/05/25", "1e5", "$5"] {
        let text = format!("a\n{}", format!("{doubtful}\n").repeat(50));
        let notices = |text: &str| {
            read_all(&[text.as_bytes()], &ReadOptions::default(), &small_sample()).unwrap().notices
        };
        assert!(notices(&text)[0].contains("kept as text"));
        assert_eq!(notices(&format!("{text}soon\n{doubtful}\n")), [""; 0]);
    }
}

#[test]
fn titles_are_reported_in_files_that_the_sample_left_out() {
    let files = vec![&b"Stock list\nid,\n1,\n"[..]; 300];
    let table = read_all(&files, &options!("delimiter": ","), &Survey::default()).unwrap();
    assert_eq!((&*table.columns, table.rows.len()), ("id bigint", 300));
    assert!(table.notices[0].starts_with("300 files, first at 0.csv, line 1: skipped 1 line"));
}
