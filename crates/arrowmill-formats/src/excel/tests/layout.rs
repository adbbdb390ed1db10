//! Which sheets, rows and columns make the table.

use serde_json::json;

use super::*;

fn quarters() -> Case {
    file(built(|book| {
        put(book.add_worksheet().set_name("Codes").unwrap().set_hidden(true), 1, &["code", "9"]);
        book.add_worksheet().set_name("Blank").unwrap().set_active(true);
        put(book.add_worksheet().set_name("Q1").unwrap(), 1, &["id|n", "1|2"]);
        put(book.add_worksheet().set_name("Q2, late").unwrap(), 3, &["N|id|note", "2.5|3|x"]);
    }))
}

#[test]
fn the_first_visible_sheet_with_data_is_read() {
    quarters().gives(&["id bigint|n bigint", "1|2"]).warns(&[
        r#"only the sheet "Q1" is read, but there is also data in "Q2, late", "Codes" (hidden)"#,
    ]);
}

#[test]
fn sheets_are_chosen_by_name_number_pattern_and_callback() {
    let both = ["id bigint|n double|note text", "1|2.0|∅", "3|2.5|x"];
    for sheet in [json!("q*"), json!("/^Q\\d/"), json!("Q1, 4"), json!(["Q1", "Q?, *", "3"])] {
        let outcome = quarters().with(json!({"sheet": sheet})).gives(&both);
        outcome.warns(&[]);
        assert_eq!(outcome.sheets, ["Q1", "Q2, late"]);
        assert_eq!(outcome.lines, [2, 4]);
    }
    assert_eq!(quarters().with(json!({"sheet": "Q2, late"})).run().unwrap().sheets, ["Q2, late"]);
    let mut case = quarters();
    case.options = case.options.choose_sheets(|names| vec![names[0].to_owned()]);
    case.gives(&["code bigint", "9"]);
}

#[test]
fn a_wrong_sheet_is_named_with_the_choices() {
    let asked = |sheet| quarters().with(json!({"sheet": sheet}));
    asked("Code").fails(&["a.xlsx: there is no sheet \"Code\"", "Did you mean `Codes`?"]);
    asked("0").fails(&["no sheet number 0", "counted from 1 to 4"]);
    asked("Z*").fails(&["no sheet matches", "Codes, Blank"]);
    asked("/(/").fails(&["not a regular expression"]);
}

#[test]
fn a_bad_row_names_its_sheet_when_there_are_several() {
    let outcome = quarters().with(json!({"sheet": "Q*", "types": {"n": "integer"}})).run().unwrap();
    assert_eq!(outcome.bad_rows[0].place().to_string(), "a.xlsx [Q2, late], line 4, column \"n\"");
}

#[test]
fn the_table_is_found_below_titles_and_beside_margins() {
    let case = sheet(&["Returns", "", "||id||name|spare", "||1||a", "", "||2||b"]);
    let table = ["id bigint|name text|spare text", "1|a|∅", "2|b|∅"];
    let outcome = case.gives(&table);
    outcome.warns(&["skipped 2 lines"]);
    assert_eq!(outcome.lines, [4, 6]);
    case.with(json!({"header": 3})).gives(&table).warns(&[]);

    let detected = case.open().unwrap().findings().detected.clone();
    let (types, others): (Vec<_>, _) = detected.into_iter().partition(|it| it.option.contains('.'));
    let mut options: Value = others.into_iter().map(|it| (it.option, it.value)).collect();
    options["types"] = types.into_iter().map(|it| (it.option[6..].to_owned(), it.value)).collect();
    case.with(options).gives(&table).warns(&[]);
}

#[test]
fn a_sheet_without_a_header_or_without_data() {
    let case = sheet(&["|1|2", "|3|4"]);
    case.gives(&["column_1 bigint|column_2 bigint", "1|2", "3|4"]).warns(&["read as data"]);
    case.with(json!({"names": ["a", "b"]})).gives(&["a bigint|b bigint", "1|2", "3|4"]);
    sheet(&["a|a"]).gives(&["a text|a_2 text"]);
    assert!(sheet(&[]).open().unwrap().schema().fields().is_empty());
}

#[test]
fn values_outside_the_header_are_kept_or_refused() {
    let case = sheet(&["a|b", "1|2", "3|4|x", "5|6"]);
    case.gives(&["a bigint|b bigint|column_3 text", "1|2|∅", "3|4|x", "5|6|∅"]);
    let outcome =
        case.with(json!({"keep_extra": false})).gives(&["a bigint|b bigint", "1|2", "5|6"]);
    assert!(outcome.bad_rows[0].error.to_string().contains("line 3: \"x\" is in column C"));
}

#[test]
fn empty_rows_are_kept_on_request() {
    let case =
        sheet(&["a", "", "1", "", "", "2"]).with(json!({"skip_empty_rows": false})).sized(9, 9);
    assert_eq!(case.gives(&["a bigint", "∅", "1", "∅", "∅", "2"]).lines, [2, 3, 4, 5, 6]);
}

#[test]
fn merged_cells_are_filled_on_request() {
    let case = file(built(|book| {
        let sheet = book.add_worksheet();
        sheet.merge_range(0, 0, 0, 2, "Report", &Format::new()).unwrap();
        sheet.merge_range(3, 0, 5, 0, "North", &Format::new()).unwrap();
        put(sheet, 3, &["area|n|m", "|1|2", "|3|4", "|5|6", "South|7|8"]);
    }));
    let header = "area text|n bigint|m bigint";
    case.gives(&[header, "North|1|2", "∅|3|4", "∅|5|6", "South|7|8"])
        .warns(&["skipped 2 lines", "1 range, at a.xlsx, line 4"]);
    (case.with(json!({"fill_merged": true})).sized(50, 50))
        .gives(&[header, "North|1|2", "North|3|4", "North|5|6", "South|7|8"])
        .warns(&["skipped 2 lines"]);
}

#[test]
fn totals_draw_a_warning_and_can_be_left_out() {
    let case = sheet(&["id|n", "1|2", "2|3", "3|4", "", "Total|9"]);
    case.clone()
        .sized(50, 50)
        .run()
        .unwrap()
        .warns(&["kept as text", "line 6: the row with \"Total\" looks like a totals row"]);
    case.with(json!({"footer": 1})).gives(&["id bigint|n bigint", "1|2", "2|3", "3|4"]).warns(&[]);
    cells(&["<c><v>1</v></c>", "<c><v>2</v></c>", "<c><f>SUM(A2:A3)</f><v>3</v></c>"])
        .gives(&["a bigint", "1", "2", "3"])
        .warns(&["line 4: the row holds totals"]);
}

#[test]
fn a_long_second_table_draws_a_warning() {
    let rows = [&["a|b"][..], &["1|2"; 300], &["", "c|d"], &["3|4"; 1100]].concat();
    sheet(&rows).run().unwrap().warns(&[
        "kept as text",
        "kept as text",
        "line 303: the row looks like the header of a second table",
    ]);
}

#[test]
fn files_beyond_the_sample_are_matched_by_name() {
    let first = workbook(&["a|b", "1|2"]);
    let many =
        (0..17).fold(Case::default(), |case, at| case.and(&format!("{at}.xlsx"), first.clone()));
    let swapped = many.clone().and("z.xlsx", workbook(&["b|a", "3|4"])).once().unwrap();
    assert_eq!(swapped.table().last().unwrap(), "4|3");
    let wider = many.and("z.xlsx", workbook(&["c|a", "3|4"]));
    assert_eq!(wider.once().unwrap_err().kind(), ErrorKind::Contradicted);
    assert_eq!(wider.run().unwrap().table().last().unwrap(), "4|∅|3");
}

#[test]
fn a_workbook_is_known_by_its_content() {
    let bytes = workbook(&["a", "1"]);
    Case::default().and("download", bytes.clone()).gives(&["a bigint", "1"]);
    Case::default().and("a.xls", bytes.clone()).gives(&["a bigint", "1"]);
    Case::default().and("a.csv", bytes).fails(&["the file holds xlsx", "format=xlsx"]);
    Case::default().and("a.xls", b"a\tb\n1\t2\n".into()).fails(&["holds text", "format=csv"]);
}
