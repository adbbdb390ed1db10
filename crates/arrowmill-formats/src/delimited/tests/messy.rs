//! Files as spreadsheets, banks, councils and instruments write them.

use super::*;

/// A file, its columns, its rows joined by ` / `, and a part of each warning that it must draw.
type Case<'a> = (&'a str, &'a str, &'a str, &'a [&'a str]);

fn check(cases: &[Case]) {
    let mut failures = Vec::new();
    for (text, columns, rows, warnings) in cases {
        let table = read(text);
        let is_warned = table.notices.len() == warnings.len()
            && table.notices.iter().zip(*warnings).all(|(notice, part)| notice.contains(part));
        let is_right = table.columns == *columns && table.rows.join(" / ") == *rows;
        if !(is_right && is_warned && table.bad_rows.is_empty()) {
            failures.push(format!("{text:?}\n  gave {table:?}"));
            continue;
        }
        let found =
            reader(&[text.as_bytes()], &ReadOptions::default(), &Survey::default()).unwrap();
        let detected =
            found.findings().detected.iter().filter(|it| !it.option.starts_with("types."));
        let pasted = detected.map(|it| (it.option.clone(), it.value.clone())).collect();
        let again =
            read_with(text, serde_json::from_value(serde_json::Value::Object(pasted)).unwrap());
        let is_about_rows = |notice: &String| {
            ["`footer", "comes again", "closing quote", "kept as text"]
                .iter()
                .any(|it| notice.contains(it))
        };
        if (&again.columns, &again.rows) != (&table.columns, &table.rows)
            || !again.notices.iter().all(is_about_rows)
        {
            failures.push(format!("{text:?}\n  with what was detected gave {again:?}"));
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

const TABLE: &str = "id,item,cost\n1,nail,0.5\n2,glue,3.25\n";
const COLUMNS: &str = "id bigint|item|cost double";
const ROWS: &str = "1|nail|0.5 / 2|glue|3.25";

#[test]
fn what_stands_above_the_header_is_skipped_and_reported() {
    let many: String =
        (0..120).map(|n| format!("Setting {n},{}\n", ["on", "4.5"][n % 2])).collect();
    for (above, lines) in [
        ("Stock\n", 1),
        ("Stock list,,\n,,\n", 2),
        (",Stock list,\n", 1),
        ("\"Stock, by item\"\n\"Printed 3 May 2024\"\n\n", 3),
        ("Account,4471\nFrom,2024-01-01\nTo,2024-01-31\n\n", 4),
        ("Depot:,North,\nYear:,2024,\n", 2),
        ("Exported by,Ann,2024-05-03\n", 1),
        ("Acme Ltd,Stores,North\n", 1),
        ("Stock report, May 2024, all depots, draft\n", 1),
        ("# made by a script, do not edit\n# version 2\n", 2),
        ("Holder,Number,Balance\nAnn,4471,12.50\n\n", 3),
        (&many, 120),
    ] {
        let warning = format!("`skip={lines}`");
        check(&[(&format!("{above}{TABLE}"), COLUMNS, ROWS, &[&warning])]);
    }
    check(&[
        ("Staff list\nname,town\nAnn,Riga\n", "name|town", "Ann|Riga", &["`skip=1`"]),
        (
            "Output\n\nland,2019,2020\nLV,1,2\n",
            "land|2019 bigint|2020 bigint",
            "LV|1|2",
            &["`skip=2`"],
        ),
        ("Weekly sales\namount\n1\n2\n", "amount bigint", "1 / 2", &["`skip=1`"]),
        (
            "Device: K2\n[Data]\n400,0.5\n401,0.75\n",
            "column_1 bigint|column_2 double",
            "400|0.5 / 401|0.75",
            &["`skip=2`", "`header`"],
        ),
        ("x,y\np,q\n1,2\n3,4\n", "x|y", "p|q / 1|2 / 3|4", &["line 2: the row is read as data"]),
    ]);
}

#[test]
fn a_title_as_wide_as_a_table_of_text_is_skipped_or_reported() {
    let under = |above: &str| format!("{above}\nname,city,team\nAnn,Riga,red\n");
    for above in ["Report,Q1,2025", "Staff,HR,2025-01-03", "Exported by,Ann,Finance"] {
        check(&[(&under(above), "name|city|team", "Ann|Riga|red", &["`skip=1`"])]);
    }
    let rival: &[&str] = &["line 2: the row is read as data, but looks like a header"];
    check(&[
        (&under("Staff,North,Final"), "Staff|North|Final", "name|city|team / Ann|Riga|red", rival),
        ("Crop,2025\nfruit,soil\nfig,dry\n", "Crop|2025", "fruit|soil / fig|dry", rival),
        (&under("[Header]\nRun,7\n\n[Data]"), "name|city|team", "Ann|Riga|red", &["`skip=4`"]),
        (
            "Period,2024,2025\nMay,wet,dry\nJune,dry,wet\n",
            "Period|2024|2025",
            "May|wet|dry / June|dry|wet",
            &[],
        ),
        ("Source,Target\nname,title\ncity,town\n", "Source|Target", "name|title / city|town", &[]),
    ]);
}

#[test]
fn names_among_the_rows_are_reported() {
    check(&[
        (
            "name,city\nAnn,Riga\nBo,Oslo\n\nproduct,colour\nhat,red\n",
            "name|city",
            "Ann|Riga / Bo|Oslo / product|colour / hat|red",
            &["line 5: the row with \"product\" looks like the start of a second table"],
        ),
        (
            "u,i\n(V),(A)\n,Avg\n1,2\n3,4\n",
            "u bigint|i",
            "-|Avg / 1|2 / 3|4",
            &["line 2: skipped a row of units", "line 3: the row is read as data"],
        ),
    ]);
}

#[test]
fn padding_and_margins_leave_no_trace() {
    for text in [
        format!("sep=;\n{}", TABLE.replace(',', ";")),
        format!("\"sep=,\"\r\n{TABLE}"),
        TABLE.replace('\n', ",\n"),
        TABLE.replace('\n', ",,,\r\n"),
        TABLE.replacen('\n', ",\n", 1),
        TABLE.replace("5\n", "5,\n"),
        format!(",{}", TABLE.trim_end().replace('\n', "\n,")),
        format!("|{}|", TABLE.trim_end().replace(',', "|").replace('\n', "|\n|")),
        TABLE.replace(',', ", "),
        TABLE.replace(',', " ; "),
        TABLE.replace(',', ", ").replace("nail", "\"nail\""),
        TABLE.replace("item", " item\u{a0}"),
        TABLE.replace('\n', "\n  \n"),
    ] {
        check(&[(&text, COLUMNS, ROWS, &[])]);
    }
}

#[test]
fn rows_that_are_no_data_are_skipped_and_reported() {
    check(&[
        (
            &TABLE.replace("5\n", "5\n,,\n"),
            COLUMNS,
            ROWS,
            &["2 rows, first at 0.csv, line 3: nothing"],
        ),
        (
            &TABLE.replace("\n2", "\n\u{feff}id,item,cost\n2"),
            COLUMNS,
            ROWS,
            &["line 3: the header"],
        ),
        (&TABLE.replace("\n1", "\n,,(EUR)\n1"), COLUMNS, ROWS, &["line 2: skipped a row of units"]),
        (&TABLE.replace("\n1", "\n--,----,----\n1"), COLUMNS, ROWS, &["`units=true`"]),
        ("t,temp\ns,°C\n1,20.5\n", "t bigint|temp double", "1|20.5", &["`units=true`"]),
    ]);
}

#[test]
fn quotes_in_other_styles() {
    check(&[
        ("a,b\n1,\"say \\\"hi\\\", Bo\"\n", "a bigint|b", "1|say \"hi\", Bo", &["`escape=\\`"]),
        ("\"a \\\"x\\\"\",b\n1,2\n", "a \"x\" bigint|b bigint", "1|2", &["`escape=\\`"]),
        ("\"a,b\"\n\"1,x\"\n", "a,b", "1,x", &["inside one pair of quotes"]),
        ("a,b\n1,x\\,y\n", "a bigint|b", "1|x,y", &["`escape=\\`"]),
        ("'a','b'\n'1','it''s, ok'\n", "a bigint|b", "1|it's, ok", &["`quote='`"]),
        ("a,b\n1,x\n2,'y,z'\n", "a bigint|b", "1|x / 2|y,z", &["`quote='`"]),
        ("a\tb\n1\t\"Ode\n2\tx\n", "a bigint|b", "1|\"Ode / 2|x", &["`quote=none`"]),
        ("a,b\n1,\"a \"big\" one\"\n", "a bigint|b", "1|a \"big\" one", &["closing quote"]),
        ("a,b\n1,\"5\" nail\"\n", "a bigint|b", "1|5\" nail", &["closing quote"]),
        ("a,b\n1,\"x\" or \"y\"\n", "a bigint|b", "1|\"x\" or \"y\"", &["closing quote"]),
        ("a,b\n1, \"x, y\"\n2, \"z\"\n", "a bigint|b", "1|x, y / 2|z", &[]),
        ("a,b\n=\"007\",=\"x,y\"\n=\"12\",z\n", "a|b", "007|x,y / 12|z", &["`unwrap_formulas`"]),
        (
            "a,b\n\"=\"\"007\"\"\",1\n\"=\"\"08\"\"\",2\n",
            "a|b bigint",
            "007|1 / 08|2",
            &["=\"007\""],
        ),
    ]);
}

#[test]
fn what_stands_below_the_data_is_kept_and_reported() {
    let with = |below: &str| format!("{TABLE}{below}");
    let more = |rows: &str| format!("{ROWS} / {rows}");
    check(&[
        (
            &with("Total,,3.75\n"),
            "id|item|cost double",
            &more("Total|-|3.75"),
            &["line 4: the row with \"Total\" looks like a totals row"],
        ),
        (&with(",,3.75\n"), COLUMNS, &more("-|-|3.75"), &["`footer=1`"]),
        (
            &with("\n,Grand total,3.75\n\nChecked by Ann,,\n"),
            "id|item|cost double",
            &more("-|Grand total|3.75 / Checked by Ann|-|-"),
            &["`footer=3`"],
        ),
        (&with("* net of tax,,\n"), "id|item|cost double", &more("* net of tax|-|-"), &["a note"]),
        (
            &with("\ndepot,town,staff\nN,Riga,4\n"),
            "id|item|cost",
            &more("depot|town|staff / N|Riga|4"),
            &["line 5: the row with \"depot\" looks like the start of a second table"],
        ),
        (
            "item,qty\nnail,2\nglue,3\nTotal,5\n",
            "item|qty bigint",
            "nail|2 / glue|3 / Total|5",
            &["totals row"],
        ),
    ]);
}

#[test]
fn reports_and_exports() {
    check(&[
        (
            "Payments over £500,,,,\r\nApril 2024,,,,\r\n,,,,\r\nDate,Supplier, Amount ,Share,\r\n\
             15/04/2024,\"Hill, Dale & Co\",\"£1,234.56\",12%,\r\n16/04/2024,Mill Ltd,(12.00),3.5%,\r\n\
             17/04/2024,Mill Ltd,12.00-,0%,\r\n",
            "Date date|Supplier|Amount|Share",
            "2024-04-15|Hill, Dale & Co|£1,234.56|12% / 2024-04-16|Mill Ltd|(12.00)|3.5% / \
             2024-04-17|Mill Ltd|12.00-|0%",
            &["`skip=3`", "\"Amount\": kept as text", "\"Share\": kept as text"],
        ),
        (
            "\"Konto:\";\"DE00 1234\";\n\"Saldo:\";\"1.200,50 EUR\";\n\n\"Tag\";\"Text\";\"Betrag\";\n\
             \"30.01.2024\";\"Miete; Januar\";\"-1.000,00\";\n\"31.01.2024\";\"Lohn\";\"2.200,50\";\n",
            "Tag date|Text|Betrag double",
            "2024-01-30|Miete; Januar|-1000.0 / 2024-01-31|Lohn|2200.5",
            &["`skip=3`"],
        ),
        (
            "Logger K2 run of the day\n\n  t   volt  amp\n  1   0.50   12\n 10  -1.25    7\n",
            "t bigint|volt double|amp bigint",
            "1|0.5|12 / 10|-1.25|7",
            &["`skip=2`", "`delimiter=whitespace`"],
        ),
        (
            "Site name    Flow rate\nUpper mill   1.5\nWeir         2.25\n",
            "Site name|Flow rate double",
            "Upper mill|1.5 / Weir|2.25",
            &["`delimiter=aligned`"],
        ),
        ("a~b\n1~x\n", "a bigint|b", "1|x", &["`delimiter=~`"]),
    ]);
}

#[test]
fn numbers_that_are_dressed_for_reading_stay_text_under_a_warning() {
    for odd in ["$5", "5 €", "(5.00)", "5.00-", "−5", "5%", "５", "-", "#DIV/0!"] {
        let rows = format!("x|1.50 / y|{odd}");
        check(&[(&format!("k,v\nx,1.50\ny,{odd}\n"), "k|v", &rows, &["`types.v=text`"])]);
    }
    for plain in ["(020) 7946", "-007", "A-5", "$"] {
        check(&[(&format!("k,v\nx,1\ny,{plain}\n"), "k|v", &format!("x|1 / y|{plain}"), &[])]);
    }
}

#[test]
fn clean_files_are_left_alone() {
    check(&[
        ("name,town\nAnn,Riga\nBo,Oslo\n", "name|town", "Ann|Riga / Bo|Oslo", &[]),
        ("Title,Source\nEmma,shelf\nDune,loan\n", "Title|Source", "Emma|shelf / Dune|loan", &[]),
        ("a,b,c\nAnn,,\nBo,Oslo,x\nCy,Bern,y\n", "a|b|c", "Ann|-|- / Bo|Oslo|x / Cy|Bern|y", &[]),
        ("a,b,c\n1,,\n2,x,3\n", "a bigint|b|c bigint", "1|-|- / 2|x|3", &[]),
        (
            "land,2024-01-01,2024-01-02\nLV,1,2\n",
            "land|2024-01-01 bigint|2024-01-02 bigint",
            "LV|1|2",
            &[],
        ),
        ("name,score\nAnn,absent\nBo,5\nCy,6\n", "name|score", "Ann|absent / Bo|5 / Cy|6", &[]),
        (
            "Job Title,Pay\nCook,open\nVet,5\n",
            "Job Title|Pay",
            "Cook|open / Vet|5",
            &["looks like a header"],
        ),
        ("name,size\nAnn,M\nBo,38\n", "name|size", "Ann|M / Bo|38", &[]),
        (
            "brand,qty\nShell,2\nEsso,4\nTotal,3\n",
            "brand|qty bigint",
            "Shell|2 / Esso|4 / Total|3",
            &[],
        ),
        ("brand,qty\nTotal,2\nEsso,4\n", "brand|qty bigint", "Total|2 / Esso|4", &[]),
        ("#,name\n1,x\n", "# bigint|name", "1|x", &[]),
        ("full name\nAnn Lee\nBo Li\n", "full name", "Ann Lee / Bo Li", &[]),
        ("home address\n12 Mill St\n14 Oak St\n", "home address", "12 Mill St / 14 Oak St", &[]),
        (
            "seen at\n2024-01-02 10:00:00\n2024-01-03 11:00:00\n",
            "seen at timestamp",
            "2024-01-02T10:00:00 / 2024-01-03T11:00:00",
            &[],
        ),
        ("a,b\n1, x\n2,y \n", "a bigint|b", "1| x / 2|y ", &[]),
        ("a,b\n1,\"C:\\dir\\\"\n2,'t Hoekje\n", "a bigint|b", "1|C:\\dir\\ / 2|'t Hoekje", &[]),
        ("a,,b\n1,,2\n", "a bigint|column_2|b bigint", "1|-|2", &[]),
        (",a,\n0,x,NA\n", "column_1 bigint|a|column_3", "0|x|NA", &[]),
        ("a,b,c\n1,2\n3,4\n", "a bigint|b bigint|c", "1|2|- / 3|4|-", &["fewer fields"]),
    ]);
}

#[test]
fn a_header_is_not_dropped_for_being_shorter_than_the_rows() {
    for text in ["a,b\n1,2,3\n4,5,6\n", "name,town\nAnn,Riga,x\nBo,Oslo,y\n", "id\n1,2\n3,4\n"] {
        let table = read(text);
        assert_eq!((table.rows.len(), table.bad_rows.len()), (0, 2), "{text:?}");
        assert!(table.bad_rows[0].0.contains("`keep_extra=true`"));
    }
    let table = read("a,b\n1,2\n3,4\n\nx,y,z\n5,6,7\n8,9,0\n");
    assert_eq!((table.rows.len(), table.bad_rows.len()), (2, 3));
}

#[test]
fn a_gap_in_aligned_columns_is_a_bad_row() {
    let table = read("t  volt  amp\n1  0.5   12\n2        7\n3  0.5   1\n4  0.5   1\n5  0.5   1\n");
    assert!(table.bad_rows[0].0.contains("line 3: the row has 2 fields"), "{table:?}");
}

#[test]
fn the_end_of_a_long_file_is_looked_at() {
    let rows = "1,\"a\n\nb\",0.5\n".repeat(4000);
    assert_eq!(read(format!("id,item,cost\n{rows}")).notices, [""; 0]);
    let table = read(format!("id,item,cost\n{rows},Total,2000\n"));
    assert!(table.notices[0].contains("line 12002: the row with \"Total\""), "{:?}", table.notices);
    let table = read(format!("id,item,cost\n{}no,town,staff\n{rows}", "1,a,2\n".repeat(50)));
    assert!(table.notices[0].contains("line 52: looks like the start of a second table"));
}

#[test]
fn quoting_that_suits_the_rows_but_ruins_the_header_is_not_taken() {
    let table = read(b"a,',c\n1,2,3\n4,'x,y',6\n7,8,9\n");
    assert_eq!(table.columns, "a bigint|' bigint|c bigint");
    assert_eq!((table.rows.len(), table.bad_rows.len()), (2, 1));
}

#[test]
fn a_broken_row_contradicts_the_unusual_quoting_of_a_sample() {
    let text = format!("a|b\n1|\"x\n{}3\n", "2|y\n".repeat(20));
    let survey = Survey { sample_bytes: 16, ..Survey::default() };
    let read = |options| read_all(&[text.as_bytes()], &options, &survey);
    let error = read(ReadOptions::default()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Contradicted);
    assert_eq!(error.help(), Some("Set `quote=none` and `escape=none`."));
    assert_eq!(read(ReadOptions::default().quote("none").escape("none")).unwrap().rows.len(), 22);
}

#[test]
fn an_open_quote_that_ends_a_sample_does_not_choose_the_quoting() {
    let text = format!("a   {}   b   2.5\n22    z  ' {}\r\nc", "x".repeat(70), "y".repeat(14));
    let options = ReadOptions::default().delimiter("aligned");
    let read = |depth, sample_bytes| {
        read_all(&[text.as_bytes()], &options, &Survey { depth, sample_bytes, ..Survey::default() })
    };
    for sample_bytes in 1..text.len() {
        match read(Depth::Sample, sample_bytes) {
            Ok(table) => assert_eq!(table, read(Depth::Full, sample_bytes).unwrap()),
            Err(error) => assert_eq!(error.kind(), ErrorKind::Contradicted),
        }
    }
}
