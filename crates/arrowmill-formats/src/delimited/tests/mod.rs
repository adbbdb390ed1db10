mod messy;
mod options;
mod properties;

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use arrow::util::display::{ArrayFormatter, FormatOptions};

use super::open;
use crate::header::distinct_names;
use crate::values::sql_type_name;
use crate::{
    BytesInput, Certainty, Depth, ErrorKind, Input, Notice, ReadOptions, Reader, Result, Survey,
    Workers,
};

/// All that a reading gave. Cells are joined by `|`, and NULL is `-`.
#[derive(Debug, Default, PartialEq)]
struct Table {
    columns: String,
    rows: Vec<String>,
    lines: Vec<u64>,
    bad_rows: Vec<(String, String)>,
    notices: Vec<String>,
    raw: Vec<String>,
}

fn reader(files: &[&[u8]], options: &ReadOptions, survey: &Survey) -> Result<Box<dyn Reader>> {
    let input = |(index, text): (usize, &&[u8])| -> Arc<dyn Input> {
        Arc::new(BytesInput::new(format!("{index}.csv"), text.to_vec()))
    };
    open(files.iter().enumerate().map(input).collect(), options, survey)
}

fn read_all(files: &[&[u8]], options: &ReadOptions, survey: &Survey) -> Result<Table> {
    let reader = reader(files, options, survey)?;
    let schema = reader.schema();
    let names = schema.fields().iter().map(|field| match field.data_type() {
        DataType::Utf8 => field.name().clone(),
        other => format!("{} {}", field.name(), sql_type_name(other)),
    });
    let mut table = Table { columns: names.collect::<Vec<_>>().join("|"), ..Table::default() };
    let mut notices: Vec<Notice> = reader.findings().notices.clone();
    let (all, format) =
        (Vec::from_iter(0..schema.fields().len()), FormatOptions::new().with_null("-"));
    for index in 0..files.len() {
        for chunk in reader.read(index, &all)? {
            let decoded = chunk?.decode()?;
            for row in 0..decoded.batch.num_rows() {
                let cells = decoded.batch.columns().iter().map(|column| {
                    column.to_data().validate_full().unwrap();
                    ArrayFormatter::try_new(column, &format).unwrap().value(row).to_string()
                });
                table.rows.push(cells.collect::<Vec<_>>().join("|"));
                table.lines.push(decoded.lines.of(row).unwrap());
            }
            let bad_rows = decoded.bad_rows.into_iter();
            table.bad_rows.extend(bad_rows.map(|bad| (bad.error.to_string(), bad.raw.unwrap())));
            table.raw.extend(decoded.raw.iter().flatten().flatten().map(str::to_owned));
            for notice in decoded.notices {
                match notices.iter().position(|known| known.is_like(&notice)) {
                    Some(at) if notice.is_withdrawal => drop(notices.remove(at)),
                    Some(at) => notices[at].count += notice.count,
                    None => notices.extend((!notice.is_withdrawal).then_some(notice)),
                }
            }
        }
    }
    table.notices = notices.iter().map(ToString::to_string).collect();
    Ok(table)
}

fn read_with(text: impl AsRef<[u8]>, options: ReadOptions) -> Table {
    read_all(&[text.as_ref()], &options, &Survey::default()).unwrap()
}

fn read(text: impl AsRef<[u8]>) -> Table {
    read_with(text, ReadOptions::default())
}

#[test]
fn any_line_end_and_delimiter_gives_the_same_rows() {
    let clean = "id,name,total\n1,Zoë,12.5\n2,\"a \"\"b\"\"\",7\n";
    for text in [
        clean.to_owned(),
        clean.trim_end().to_owned(),
        clean.replace('\n', "\r"),
        clean.replace('\n', "\r\n"),
        clean.replace('\n', "\r\n\r\n"),
        clean.replacen('\n', "\r", 2),
        clean.replace(',', "\t"),
        clean.replace(',', "|"),
        clean.replace(',', ";").replace('.', ","),
        format!("\u{feff}\n\n{clean}"),
    ] {
        let table = read(&text);
        assert_eq!(table.columns, "id bigint|name|total double", "{text:?}");
        assert_eq!(table.rows, ["1|Zoë|12.5", "2|a \"b\"|7.0"], "{text:?}");
        assert!(table.notices.is_empty() && table.bad_rows.is_empty());
    }
}

#[test]
fn empty_and_quoted_empty_differ() {
    assert_eq!(read("a,b\n1,\n\"\",\"\"\n3,NA\n").rows, ["1|-", "-|", "3|NA"]);
    assert_eq!(read("a\nx\n\n\"\"\n").rows, ["x", "-", ""]);
}

#[test]
fn lines_count_breaks_inside_quotes() {
    assert_eq!(read("a,b\n1,\"x\ny\r\nz\"\n2,27\" screen\n3,w\n").lines, [2, 5, 6]);
    assert_eq!(read("\n\"a\nb\",c\n\n1,\"x\ry\"\r\n2,w").lines, [5, 7]);
}

#[test]
fn short_rows_are_padded_and_counted() {
    let table = read("a,b,c\n1,2,3\n4\n5,6\n7,8,9,,\n");
    assert_eq!(table.rows, ["1|2|3", "4|-|-", "5|6|-", "7|8|9"]);
    assert!(table.notices[0].starts_with("2 rows, first at 0.csv, line 3: fewer fields"));
}

#[test]
fn damaged_rows_are_bad_rows() {
    for (row, raw, message) in [
        (
            &b"2,x,y\n3,z"[..],
            "2,x,y",
            "line 3: the row has 3 fields where the header has 2, so \"y\"",
        ),
        (
            b"2,Ren\xe9\n3,z",
            "2,Ren\\xe9",
            "line 3, column \"b\": \"Ren\\\\xe9\" is not valid UTF-8",
        ),
        (
            b"2,\"x\n2,\"y\"\n3,z",
            "2,\"x\n2,\"y\"",
            "closes in mid-field, and takes in the next line",
        ),
        (
            b"3,z\n2,\"x\n4,y\n5,y\n",
            "2,\"x\n4,y\n5,y",
            "never closed, and takes in the next 2 lines",
        ),
    ] {
        let table =
            read_with([b"a,b\n1,w\n", row].concat(), ReadOptions::default().encoding("utf-8"));
        assert_eq!(table.rows, ["1|w", "3|z"]);
        let [(error, kept)] = &table.bad_rows[..] else { panic!("{table:?}") };
        assert!(error.contains(message), "{error}");
        assert_eq!(kept, raw);
    }
}

#[test]
fn text_after_a_closing_quote_is_kept_and_reported() {
    let table = read("a,b\n1,\"Big\" Al\n2,\"x\" \n");
    assert_eq!(table.rows, ["1|\"Big\" Al", "2|x"]);
    assert!(table.notices[0].starts_with("1 row, at 0.csv, line 2: text follows a closing quote"));
}

#[test]
fn a_misfit_takes_its_row_out_once() {
    let options = ReadOptions::default().column_type("a", "int").column_type("b", "date");
    let table = read_with("a,b\r\n1,\r\nx,\"y\"\r\n3,\r\n", options);
    assert_eq!((table.rows, table.lines), (vec!["1|-".to_owned(), "3|-".to_owned()], vec![2, 4]));
    let [(error, raw)] = &table.bad_rows[..] else { panic!("{:?}", table.bad_rows) };
    assert!(error.starts_with("0.csv, line 3, column \"a\": \"x\" is not"), "{error}");
    assert_eq!(raw, "x,\"y\"");
}

#[test]
fn detects_the_header_and_the_delimiter() {
    for (text, columns) in [
        ("", ""),
        ("\n\n", ""),
        ("a,b", "a|b"),
        ("a,b\nx,y\n", "a|b"),
        ("1,x\n2,y\n", "column_1 bigint|column_2"),
        ("1,5;2,5\n3,5;4,5\n", "column_1 double|column_2 double"),
        ("007,x\n008,y\n", "column_1|column_2"),
        (",0,1\n0,5,6\n", "column_1 bigint|0 bigint|1 bigint"),
        ("id,2\n1,3\n", "id bigint|2 bigint"),
        ("land,2019,2020\nLV,1,2\n", "land|2019 bigint|2020 bigint"),
        ("a,1990,2001\nb,1985,1999\n", "column_1|column_2 bigint|column_3 bigint"),
        ("note\nfine\nlate\nred;blue\n", "note"),
        ("name;price, net\nx;1,5\n", "name|price, net double"),
        ("\"a;b\",c\n\"x;y\",z\n", "a;b|c"),
    ] {
        assert_eq!(read(text).columns, columns, "{text:?}");
    }
    assert!(read("1,x\n").notices[0].contains("`header`"));
}

#[test]
fn a_table_under_a_title_does_not_pass_as_one_column() {
    assert!(read("Staff\na;b\nc;d\ne;f\n").bad_rows[0].0.contains("`skip`"));
    let text = "Sales\na;b\n1;2\n3;4\n";
    let table = read_with(text, ReadOptions::default().skip(1));
    assert_eq!((table.rows.len(), table.lines), (2, vec![3, 4]));
}

#[test]
fn options_override_detection() {
    let options = ReadOptions::default;
    assert_eq!(read_with("a:b\n'x:y':\"\n", options().delimiter(":").quote("'")).rows, ["x:y|\""]);
    assert_eq!(read_with("a,b\n\"x,y\"\n", options().quote("none")).rows, ["\"x|y\""]);
    assert_eq!(read_with("a,b\n", options().header(false)).rows, ["a|b"]);
    assert_eq!(read_with("1,2\n3,4\n", options().header(true)).rows, ["3|4"]);
    assert_eq!(read_with("a\n1.50\n", options().types("text")).rows, ["1.50"]);
    for wrong in [options().delimiter(""), options().delimiter("\""), options().quote("\n")] {
        let error = read_all(&[b"a\n"], &wrong, &Survey::default()).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Invalid);
    }
}

#[test]
fn a_damaged_header_is_an_error() {
    let error = read_all(&[b"\n\"a,b\n1,2\n"], &ReadOptions::default(), &Survey::default());
    assert!(error.unwrap_err().to_string().starts_with("0.csv, line 2: the quote that opens"));
}

#[test]
fn names_become_distinct() {
    let names = ["a", "a", "", "a_2", "column_3", "a"].map(str::to_owned).to_vec();
    assert_eq!(distinct_names(names), ["a", "a_3", "column_3_2", "a_2", "column_3", "a_4"]);
}

#[test]
fn files_are_matched_by_name() {
    let files: [&[u8]; 4] = [b"", b"a,b\n1,2\n", b"B;c;a\n2.5;x;3\n", b"a,b\n"];
    let table = read_all(&files, &ReadOptions::default(), &Survey::default()).unwrap();
    assert_eq!(table.columns, "a bigint|b double|c");
    assert_eq!(table.rows, ["1|2.0|-", "3|2.5|x"]);
}

#[test]
fn a_late_file_with_a_new_column_contradicts_the_sample() {
    let mut files = vec![&b"a\n1\n"[..]; 300];
    files.push(b"a,fee\n2,3\n");
    let (options, sample) = (ReadOptions::default(), Survey::default());
    let certainty = reader(&files, &options, &sample).unwrap().findings().certainty;
    assert_eq!(certainty, Certainty::ColumnsGuessed);
    let error = read_all(&files, &options, &sample).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Contradicted);
    let full = Survey { depth: Depth::Full, ..Survey::default() };
    assert_eq!(read_all(&files, &options, &full).unwrap().rows[300], "2|3");
    let declared = options.column_type("fee", "int");
    assert_eq!(read_all(&files, &declared, &sample).unwrap().rows[300], "2|3");
}

#[test]
fn a_late_value_contradicts_the_sample_at_its_line() {
    let text = format!("id,qty\n{}2,3.75\n", "1,3\n".repeat(100));
    let (files, options) = ([text.as_bytes()], ReadOptions::default());
    let sample = Survey { sample_bytes: 64, chunk_bytes: 64, ..Survey::default() };
    assert_eq!(
        read_all(&files, &options, &sample).unwrap_err().to_string(),
        "0.csv, line 102, column \"qty\": \"3.75\" does not fit bigint, the type that was guessed \
         from earlier rows. Set `types.qty=double`."
    );
    let full = Survey { depth: Depth::Full, workers: Workers::unpooled(3), ..sample };
    assert_eq!(read_all(&files, &options, &full).unwrap().rows[100], "2|3.75");
}

#[test]
fn a_target_declares_types_and_unselected_columns_are_not_read() {
    let target = Schema::new(vec![Field::new("A", DataType::Int8, true)]);
    let survey = Survey { target: Some(Arc::new(target)), ..Survey::default() };
    let reader = reader(&[b"a,b\n1,2\n300,4\n"], &ReadOptions::default(), &survey).unwrap();
    let shape = |columns: &[usize]| {
        let decoded = reader.read(0, columns).unwrap().next().unwrap().unwrap().decode().unwrap();
        (decoded.batch.num_columns(), decoded.batch.num_rows(), decoded.bad_rows.len())
    };
    assert_eq!([shape(&[0]), shape(&[1]), shape(&[])], [(1, 1, 1), (1, 2, 0), (0, 2, 0)]);
}

#[test]
fn short_rows_of_a_wide_table_come_in_small_batches() {
    let header = (0..4000).map(|column| format!("c{column}")).collect::<Vec<_>>().join(",");
    let text = format!("{header}\r\n{}", "1\r\n".repeat(1200));
    let survey = Survey { sample_bytes: 1, ..Survey::default() };
    let reader = reader(&[text.as_bytes()], &ReadOptions::default(), &survey).unwrap();
    let chunks: Vec<_> = reader.read(0, &[0]).unwrap().map(Result::unwrap).collect();
    assert_eq!(chunks.len(), 3);
    let last = chunks.into_iter().next_back().unwrap().decode().unwrap();
    assert_eq!(last.lines.of(last.batch.num_rows() - 1), Some(1201));
}
