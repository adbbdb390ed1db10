//! What cells become.

use serde_json::json;

use super::*;

#[test]
fn cells_keep_their_own_types() {
    sheet(&[
        "n|x|ok|s|zip",
        "1|2|true|'007|42@00000",
        "-3|0.1|false|'12|12345@00000",
        "1e18|1e300",
    ])
    .gives(&[
        "n bigint|x double|ok boolean|s text|zip text",
        "1|2.0|true|007|00042",
        "-3|0.1|false|12|12345",
        "1000000000000000000|1e300|∅|∅|∅",
    ])
    .warns(&[]);
}

#[test]
fn formats_tell_dates_from_times_and_durations() {
    sheet(&[
        "day|at|hidden|time|span",
        "45000@d/m/yy|45000@d/m/yy h:mm|45000@d/m/yy|0.4999999999@h:mm|1.5@[h]:mm",
        "59@d/m/yy|45000.49999999999@d/m/yy h:mm|45000.25@d/m/yy|0@h:mm|0.25@h:mm",
        "61@d/m/yy|45000.999999999@d/m/yy h:mm",
    ])
    .gives(&[
        "day date|at timestamp|hidden timestamp|time time|span duration(µs)",
        "2023-03-15|2023-03-15T00:00:00|2023-03-15T00:00:00|12:00:00|PT129600S",
        "1900-02-28|2023-03-15T12:00:00|2023-03-15T06:00:00|00:00:00|PT21600S",
        "1900-03-01|2023-03-16T00:00:00|∅|∅|∅",
    ]);
}

#[test]
fn both_date_systems_and_the_day_that_never_was() {
    let xml = column_xml(&[r#"<c s="1"><v>1</v></c>"#, r#"<c s="1"><v>60</v></c>"#]);
    file(by_hand(&xml, "", ""))
        .gives(&["a date", "1900-01-01", "∅"])
        .warns(&["line 3, column \"a\": \"1900-02-29\" is read as NULL"]);
    file(by_hand(&xml, "", r#"<workbookPr date1904="1"/>"#)).gives(&[
        "a date",
        "1904-01-02",
        "1904-03-01",
    ]);
    cells(&[r#"<c s="1" t="d"><v>2024-02-29T00:00:00</v></c>"#]).gives(&["a date", "2024-02-29"]);
}

#[test]
fn mixed_columns_are_text_and_marks_are_null() {
    let case = sheet(&[
        "a|b|c",
        "1.5|1|2024-01-31",
        "true|N/A|N/A",
        "45000.5@d/m/y|3",
        "1.5@[h]|4",
        "x|5",
    ]);
    case.with(json!({"footer": 0})).gives(&[
        "a text|b bigint|c date",
        "1.5|1|2024-01-31",
        "true|∅|∅",
        "2023-03-15 12:00:00|3|∅",
        "36:00:00|4|∅",
        "x|5|∅",
    ]);
    sheet(&["a", "-999", "5"]).with(json!({"nulls": ["-999"]})).gives(&["a bigint", "∅", "5"]);
}

#[test]
fn text_that_hides_among_numbers_draws_a_warning() {
    let case = sheet(&["a|b|c", "'1|2.5|x", "'2|(7.25)|y", "'3|4|5"]);
    case.gives(&["a text|b text|c text", "1|2.5|x", "2|(7.25)|y", "3|4|5"]).warns(&[
        "line 2, column \"a\": kept as text, since numbers such as \"1\" are stored as text",
        "line 3, column \"b\": kept as text, since \"(7.25)\" is text, unlike most of the cells. \
         Set `types.b` to `text` or `double`.",
    ]);
    case.with(json!({"types": {"a": "bigint", "b": "text"}})).run().unwrap().warns(&[]);
    let case = sheet(&["a|b", "'1,234.5|$5", "2.5|$7.50"]);
    case.run().unwrap().warns(&["\"1,234.5\" are stored as text", "its numbers have a currency"]);
}

#[test]
fn long_integers_lose_no_digit() {
    let long = "<c><v>9007199254740993</v></c>";
    cells(&[long]).gives(&["a bigint", "9007199254740993"]);
    cells(&[long, "<c><v>0.5</v></c>"]).gives(&["a text", "9007199254740993", "0.5"]);
    cells(&["<c><v>123456789012345678901</v></c>"]).gives(&["a text", "123456789012345678901"]);
}

#[test]
fn strings_are_joined_and_unescaped() {
    let strings = r#"<si><r><rPr><b/></rPr><t>a</t></r><r><t xml:space="preserve"> &amp; b</t></r><rPh><t>x</t></rPh></si>
        <si/><si><t>c_x000D__x005F_x0041__xD83D__xDE00__xD83D_</t></si>"#;
    let xml = column_xml(&[
        r#"<c t="s"><v>0</v></c>"#,
        r#"<c t="s"><v>2</v></c>"#,
        r#"<c t="s"><v>1</v></c>"#,
        "<c t=\"inlineStr\"><is><t>d\r\n&#233;</t></is></c>",
    ]);
    file(by_hand(&xml, strings, "")).gives(&["a text", "a & b", "c\r_x0041_😀_xD83D_", "d\né"]);
}

#[test]
fn errors_are_null_unless_the_column_is_text() {
    let error = r#"<c t="e"><f>1/0</f><v>#DIV/0!</v></c>"#;
    let case = cells(&["<c><f>1+1</f><v>2</v></c>", error, error]);
    case.gives(&["a bigint", "2", "∅", "∅"])
        .warns(&["2 cells, first at a.xlsx, line 3, column \"a\": \"#DIV/0!\" is read as NULL"]);
    case.with(json!({"nulls": ["#DIV/0!"]})).gives(&["a bigint", "2", "∅", "∅"]).warns(&[]);
    case.with(json!({"types": "text"})).gives(&["a text", "2", "#DIV/0!", "#DIV/0!"]).warns(&[]);
}

#[test]
fn formulas_without_values_draw_a_warning() {
    cells(&["<c><v>1</v></c>", "<c><f>A2</f><v/></c>", r#"<c t="str"><f>""</f><v></v></c>"#])
        .gives(&["a bigint", "1", "∅"])
        .warns(&["line 3, column \"a\": a formula was saved without its value"]);
    let xml = column_xml(&["<c><f>1+1</f><v>0</v></c>"]);
    file(by_hand(&xml, "", "")).gives(&["a bigint", "0"]).warns(&[]);
    file(by_hand(&xml, "", r#"<calcPr fullCalcOnLoad="1"/>"#))
        .gives(&["a bigint", "0"])
        .warns(&["has yet to be calculated"]);
}

#[test]
fn declared_types_read_cells_and_text() {
    let options = json!({
        "types": {"x": "decimal(5,2)", "n": "integer", "day": "date"},
        "decimal": ",",
        "date_format": "%d/%m/%Y",
    });
    let rows =
        ["x|n|day", "0.30000000000000004|42@000-00|45000@d/m/y", "1,5|'007|01/02/2024", "1.234|1|"];
    let outcome = sheet(&rows).with(options).gives(&[
        "x decimal(5,2)|n integer|day date",
        "0.30|42|2023-03-15",
        "1.50|7|2024-02-01",
    ]);
    let [bad] = &outcome.bad_rows[..] else { panic!("{outcome:?}") };
    assert!(
        bad.error.to_string().starts_with("a.xlsx, line 4, column \"x\": \"1.234\" does not fit")
    );
    assert_eq!(bad.raw.as_deref(), Some("1.234,1,"));
}

#[test]
fn a_target_declares_types() {
    use arrow::datatypes::{DataType, Field, Schema};

    let mut case = sheet(&["ID|n", "1|2"]);
    case.survey.target = Some(Arc::new(Schema::new(vec![Field::new("id", DataType::Utf8, true)])));
    case.gives(&["ID text|n bigint", "1|2"]);
}

#[test]
fn late_surprises_are_contradictions() {
    for (usual, late, header) in [
        ("1|2", "1|2.5", "a bigint|b double"),
        ("1|2", "1|x", "a bigint|b text"),
        ("1|", "1|2", "a bigint|b bigint"),
        ("1|", "1|2024-01-31", "a bigint|b date"),
        ("1|2024-01-31", "1|2", "a bigint|b text"),
        ("1|45000@d/m/y", "1|45000.5@d/m/y", "a bigint|b timestamp"),
        ("1|2", "1|2||x", "a bigint|b bigint|column_4 text"),
    ] {
        let case = sheet(&[&["a|b"][..], &[usual; 20], &[late]].concat()).sized(200, 200);
        let error = case.once().unwrap_err();
        assert_eq!(
            (error.kind(), error.place().line),
            (ErrorKind::Contradicted, Some(22)),
            "{error}"
        );
        assert_eq!(case.run().unwrap().table()[0], header);
    }
}

#[test]
fn ods_has_dates_times_repeats_and_merges() {
    let row = |cells: &[&str]| {
        let cells: String = cells.iter().map(|it| format!("<t:table-cell {it}/>")).collect();
        format!("<t:table-row>{cells}</t:table-row>")
    };
    let rows = [
        row(&[r#"o:string-value="n""#, r#"o:string-value="day""#, r#"o:string-value="at""#]),
        row(&[
            r#"o:value="1" t:number-rows-spanned="2""#,
            r#"o:date-value="2024-02-29""#,
            r#"o:time-value="PT13H05M00S""#,
        ]),
        row(&["", r#"o:date-value="1850-01-01""#, r#"t:number-columns-repeated="16000""#]),
        r#"<t:table-row t:number-rows-repeated="1048000"><t:table-cell/></t:table-row>"#.to_owned(),
    ];
    let case = ods(&rows.concat()).with(json!({"fill_merged": true}));
    case.gives(&["n bigint|day date|at time", "1|2024-02-29|13:05:00", "1|1850-01-01|∅"]);
}

#[test]
fn xlsb_is_read() {
    fn record(kind: u16, data: &[&[u8]]) -> Vec<u8> {
        let data = data.concat();
        let kind =
            if kind < 128 { vec![kind as u8] } else { vec![kind as u8 | 128, (kind >> 7) as u8] };
        [kind, vec![data.len() as u8], data].concat()
    }
    let wide = |text: &str| -> Vec<u8> {
        let units = text.encode_utf16().flat_map(u16::to_le_bytes);
        (text.len() as u32).to_le_bytes().into_iter().chain(units).collect()
    };
    let book = [
        record(0x9c, &[&[0; 8], &wide("worksheet"), &wide("S")]),
        record(0x90, &[]),
        record(0x84, &[]),
    ];
    let rows = [
        record(0x94, &[&[0; 16]]),
        record(0x91, &[]),
        record(0, &[&[0; 4]]),
        record(6, &[&[0; 8], &wide("x")]),
        record(0, &[&[2, 0, 0, 0]]),
        record(5, &[&[0; 8], &2.5_f64.to_le_bytes()]),
        record(0x92, &[]),
        record(0x82, &[]),
    ];
    let bytes = zipped(&[
        ("_rels/.rels", links(&[("officeDocument", "xl/workbook.bin")]).as_bytes()),
        ("xl/_rels/workbook.bin.rels", links(&[("worksheet", "worksheets/s.bin")]).as_bytes()),
        ("xl/workbook.bin", &book.concat()),
        ("xl/worksheets/s.bin", &rows.concat()),
    ]);
    assert_eq!(Case::default().and("a.xlsb", bytes).gives(&["x double", "2.5"]).lines, [3]);
}
