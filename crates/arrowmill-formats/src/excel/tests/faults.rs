//! Workbooks that are damaged, or larger than they look.

use serde_json::json;

use super::*;

#[test]
fn damage_is_named() {
    let whole = workbook(&["a", "1"]);
    file(whole[..whole.len() / 2].to_vec())
        .fails(&["a.xlsx: the workbook is damaged or truncated"]);
    file(Vec::new()).fails(&["the file is empty"]);
    file(zipped(&[("a.txt", b"x")])).fails(&["not a workbook"]);
    file(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1 and no more".into()).fails(&["damaged"]);
    file(by_hand("<worksheet><sheetData><row><c><v>1</v></c></row>", "", ""))
        .fails(&["ends among its rows"]);
    cells(&[r#"<c t="s"><v>7</v></c>"#]).fails(&["line 2", "\"7\" in cell A2", "shared string"]);
    cells(&["<c><v>1</v>"]).fails(&["<c> does not end"]);
    cells(&[r#"<c r="A2"><v>1</v></c><c r="A2"><v>2</v></c>"#]).fails(&["a cell has two values"]);
    cells(&[r#"<c r="ZZZ2"><v>1</v></c>"#]).fails(&["beyond the last column"]);
    cells(&[r#"</row><row r="1">"#]).fails(&["out of order"]);
    cells(&[r#"<c t="str"><v>&bomb;</v></c>"#]).fails(&["damaged", "bomb"]);
}

#[test]
fn a_broken_tag_does_not_swallow_the_rows_after_it() {
    let next = r#"<c t="inlineStr"><is><t>y</t></is></c>"#;
    cells(&["<c><v>1</v></c><x ", next]).fails(&["a tag does not end"]);
    cells(&[r#"<c t="inlineStr"><is><t>x</t></c>"#, next]).fails(&["<is> does not end"]);
    file(by_hand(&column_xml(&[]), "<si><t>x</t><si><t>y</t></si>", ""))
        .fails(&["<si> does not end"]);
}

#[test]
fn rows_of_another_prefix_are_counted_wherever_the_sheet_is_cut() {
    let rows = r#"</row><row r="3"><c><v>1</v></c></row><x:row><c><v>2</v></c></x:row><row>"#;
    let case = cells(&[&format!("{rows}<c><v>3</v></c>")]);
    for chunk_bytes in [1, 1 << 20] {
        assert_eq!(case.clone().sized(1 << 20, chunk_bytes).run().unwrap().lines, [3, 4, 5]);
    }
}

#[test]
fn no_changed_byte_is_misread() {
    let whole = by_hand(
        &column_xml(&[r#"<c t="s"><v>0</v></c>"#, "<c><v>12</v></c>"]),
        "<si><t>x</t></si>",
        "",
    );
    let clean = file(whole.clone()).run().unwrap().table();
    for at in 0..whole.len() {
        let mut bytes = whole.clone();
        bytes[at] ^= 1 << (at % 8);
        match file(bytes).run() {
            Ok(outcome) => assert_eq!(outcome.table(), clean, "byte {at}"),
            Err(error) => {
                assert!(!error.message().contains("internal error"), "byte {at}: {error}")
            }
        }
    }
}

#[test]
fn expansion_is_limited() {
    let strings = format!("<si><t>{}</t></si>", "x".repeat(300_000));
    let case = file(by_hand(&column_xml(&[]), &strings, ""));
    case.gives(&["a text"]);
    case.with(json!({"max_expansion": 10})).fails(&["would expand to", "`max_expansion`"]);
    case.with(json!({"max_workbook_memory": "100KiB"}))
        .fails(&["shared strings", "`max_workbook_memory`"]);
    case.with(json!({"max_record_size": "100KiB"}))
        .fails(&["a shared string", "`max_record_size`"]);
    cells(&[&format!(r#"<c t="str"><v>{}</v></c>"#, "x".repeat(300_000))])
        .with(json!({"max_record_size": "100KiB"}))
        .fails(&["line 2: the row is longer than 100KiB"]);
}

#[test]
fn a_few_bytes_cannot_make_billions_of_cells() {
    let cell = r#"<t:table-cell t:number-columns-repeated="16000" o:value="1"/>"#;
    ods(&format!(r#"<t:table-row t:number-rows-repeated="1000000">{cell}</t:table-row>"#))
        .fails(&["the cells of the workbook", "`max_expansion`"]);
    let merged = r#"</sheetData><mergeCells><mergeCell ref="A2:XFD1048576"/></mergeCells>"#;
    file(by_hand(&column_xml(&["<c><v>1</v></c>"]).replace("</sheetData>", merged), "", ""))
        .with(json!({"fill_merged": true}))
        .fails(&["the merged cells", "`max_expansion`"]);
}

#[test]
fn an_encrypted_ods_says_so() {
    let manifest = b"<manifest:file-entry><manifest:encryption-data/></manifest:file-entry>";
    let kind = b"application/vnd.oasis.opendocument.spreadsheet";
    file(zipped(&[("mimetype", kind), ("META-INF/manifest.xml", manifest)]))
        .fails(&["is encrypted"]);
}

#[test]
fn options_of_other_formats_are_refused() {
    sheet(&["a", "1"]).with(json!({"delimiter": ";"})).fails(&["does not apply to xlsx"]);
    let csv = Case::default().and("a.csv", b"a\n1\n".into());
    csv.with(json!({"sheet": "1"})).fails(&["does not apply to csv"]);
}
