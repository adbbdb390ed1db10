use arrow::array::{Array, AsArray};
use arrow::datatypes::{DataType, Field, Float64Type, Schema};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::{ErrorKind, Place, ReadOptions};

fn rules(options: ReadOptions) -> Rules {
    Rules::new(&options.values).unwrap()
}

fn plain() -> Rules {
    rules(ReadOptions::default())
}

fn cells<'a>(values: &'a [&str]) -> impl ExactSizeIterator<Item = Option<&'a str>> {
    values.iter().map(|value| Some(*value))
}

fn evidence(values: &[&str], rules: &Rules) -> Evidence {
    let mut evidence = Evidence::default();
    evidence.observe(cells(values), rules);
    evidence
}

fn settle(values: &[&str], declared: Option<&str>, rules: &Rules, coverage: Coverage) -> Typing {
    let declared = declared.map(|sql| parse_sql_type(sql).unwrap());
    Typing::settle("c", &evidence(values, rules), declared.as_ref(), rules, coverage)
}

/// Each value as Arrow shows it, `-` for NULL and `!` for a misfit.
fn shown(converted: &Converted) -> String {
    let options = FormatOptions::new().with_null("-");
    let formatter = ArrayFormatter::try_new(&converted.array, &options).unwrap();
    let mut values: Vec<_> =
        (0..converted.array.len()).map(|row| formatter.value(row).to_string()).collect();
    for misfit in &converted.misfits {
        assert!(converted.array.is_null(misfit.row));
        values[misfit.row] = "!".to_owned();
    }
    values.join("|")
}

/// Reads a column whose values are joined by `|`.
fn read(column: &str, declared: Option<&str>, rules: &Rules) -> String {
    let values: Vec<_> = column.split('|').collect();
    let typing = settle(&values, declared, rules, Coverage::Whole);
    let converted = typing.convert(cells(&values)).unwrap();
    assert_eq!(converted.array.data_type(), typing.data_type());
    format!("{} {}", sql_type_name(typing.data_type()), shown(&converted))
}

fn warning(column: &str, rules: &Rules) -> Option<String> {
    let values: Vec<_> = column.split('|').collect();
    let notice = settle(&values, None, rules, Coverage::Whole).notice(Place::default());
    notice.map(|notice| notice.message)
}

#[test]
fn guesses_types() {
    for (column, expected) in [
        ("true|FALSE|NA", "boolean true|false|-"),
        ("1|-20| 3 |N/A|", "bigint 1|-20|3|-|-"),
        ("-9223372036854775808", "bigint -9223372036854775808"),
        ("1|9223372036854775808", "decimal(38,0) 1|9223372036854775808"),
        ("1|2.5|.5|1e3|-inf|#N/A", "double 1.0|2.5|0.5|1000.0|-inf|-"),
        ("0.30000000000000004|1e-7", "double 0.30000000000000004|1e-7"),
        ("9007199254740993|0.5", "decimal(38,1) 9007199254740993.0|0.5"),
        ("0.123456789012345678", "decimal(38,18) 0.123456789012345678"),
        ("1.234|2.345", "double 1.234|2.345"),
        ("1.234|2,5", "double 1234.0|2.5"),
        ("1,234|2.5", "double 1234.0|2.5"),
        ("1,234|1,234,567", "bigint 1234|1234567"),
        ("1 234,5|1\u{a0}000", "double 1234.5|1000.0"),
        ("1'234.50", "double 1234.5"),
        ("2024-02-29|0001-01-01|2025/1/3", "date 2024-02-29|0001-01-01|2025-01-03"),
        ("04/05/2025|31.05.2025", "date 2025-05-04|2025-05-31"),
        ("4/5/2025 1:05 PM|5/31/2025", "timestamp 2025-04-05T13:05:00|2025-05-31T00:00:00"),
        ("3-Sep-2025|May 4, 2025|1 june 2025", "date 2025-09-03|2025-05-04|2025-06-01"),
        ("9999-12-31 23:59:59", "timestamp 9999-12-31T23:59:59"),
        ("2025-06-01T08:00:00+05:30", "timestamptz 2025-06-01T02:30:00Z"),
        ("1969-12-31 23:59:59.0000001", "timestamp(9) 1969-12-31T23:59:59.000000100"),
        ("09:30|17:40:00.25|12:00 am", "time 09:30:00|17:40:00.250|00:00:00"),
    ] {
        assert_eq!(read(column, None, &plain()), expected);
    }
}

#[test]
fn keeps_as_text_what_another_type_would_change() {
    for column in [
        "0042|42",
        "+5|6",
        "1.10|1.2.3",
        "1.5|1e999",
        "1.5|1e-999",
        "1e-5|9007199254740993",
        "123456789012345678901234567890123456789",
        "NA|NULL",
        "NaN",
        "1.|2.",
        "555 123 456",
        "1.5|1,5",
        "true|1",
        "2025-02-29",
        "2024.1.3",
        "2025-01-01 09:00-17:00",
        "2025-01-01 00:00:00.0000000001",
        "9999-01-01|2025-01-01 00:00:00.000000001",
        "23:59:60",
        "3:16",
    ] {
        assert_eq!(read(column, None, &plain()), format!("text {column}"));
        assert_eq!(warning(column, &plain()), None, "{column}");
    }
}

#[test]
fn a_column_named_as_a_version_keeps_its_spelling() {
    let guess = |name, values: &[&str]| {
        let typing =
            Typing::settle(name, &evidence(values, &plain()), None, &plain(), Coverage::Sample);
        sql_type_name(typing.data_type())
    };
    for name in ["version", "appVersion", "os_ver", "Release"] {
        assert_eq!(guess(name, &["1.9", "1.10"]), "text", "{name}");
    }
    assert_eq!(guess("version", &["1", "2"]), "bigint");
    for name in ["price", "turnover", "conversion"] {
        assert_eq!(guess(name, &["1.9", "1.10"]), "double", "{name}");
    }
}

#[test]
fn warns_of_a_column_with_several_readings() {
    let semicolons = plain().with_syntax(Syntax::CommaLikely);
    for (column, rules, option) in [
        ("04/05/2025|06/07/2025", &plain(), "`date_format`"),
        ("31/05/2025|05/31/2025", &plain(), "`date_format`"),
        ("31/05/25", &plain(), "`date_format`"),
        ("1,234|5", &plain(), "`decimal`"),
        ("1.234.567", &plain(), "`decimal`"),
        ("1.234|5", &semicolons, "`decimal`"),
        ("1e5|12E3", &plain(), "`types.c`"),
        ("2025-01-01 10:00Z|2025-01-01 10:00", &plain(), "`types.c=timestamptz`"),
    ] {
        assert_eq!(read(column, None, rules), format!("text {column}"));
        assert!(warning(column, rules).unwrap().contains(option), "{column}");
    }
}

#[test]
fn options_settle_what_the_column_cannot() {
    let options = ReadOptions::default;
    for (options, column, expected) in [
        (options().decimal(DecimalMark::Comma), "1,234|1.234", "double 1.234|1234.0"),
        (options().decimal(DecimalMark::Point), "1,234|1 000", "bigint 1234|1000"),
        (options().date_format("%m/%d/%y"), "04/05/25", "date 2025-04-05"),
        (options().date_format("%d/%m/%Y"), "04/05/2025 10:00", "timestamp 2025-05-04T10:00:00"),
        (options().date_format("%d/%m/%Y"), "04/05/25", "text 04/05/25"),
        (options().date_format("%Y%m%d"), "20250131", "date 2025-01-31"),
        (options().date_format("%Y%m%d"), "202511", "bigint 202511"),
        (options().date_format("%Y-%d-%m"), "2025-01-02", "date 2025-02-01"),
        (options().nulls(["-999"]), "1|-999", "bigint 1|-"),
        (options().nulls(["?"]), "1|NA|?", "text 1|NA|-"),
    ] {
        assert_eq!(read(column, None, &rules(options)), expected);
    }
    let error = Rules::new(&options().date_format("dd/mm/yyyy").values).unwrap_err();
    assert_eq!((error.kind(), error.keys()), (ErrorKind::Invalid, &["date_format".to_owned()][..]));
}

#[test]
fn a_format_with_its_own_numbers_narrows_the_guess() {
    let strings = plain().with_syntax(Syntax::Strings);
    assert_eq!(read("77|78", None, &strings), "text 77|78");
    assert_eq!(read("true", None, &strings), "text true");
    assert_eq!(read("2025-01-31", None, &strings), "date 2025-01-31");
    assert_eq!(read("77", Some("int"), &strings), "integer 77");
    assert_eq!(read("1e5", None, &plain().with_syntax(Syntax::Numbers)), "double 100000.0");
}

#[test]
fn a_declared_type_is_never_widened_rounded_or_cut() {
    for (sql, column, expected) in [
        ("tinyint", "127|128|007|+1|2.0|2.5|1e2|x|NA", "127|!|7|1|2|!|100|!|-"),
        ("bigint unsigned", "18446744073709551615|-1", "18446744073709551615|!"),
        ("decimal(4,2)", "12.5|1.230|1.234|100|-0.01", "12.50|1.23|!|!|-0.01"),
        ("decimal(50,1)", "1e45", "1000000000000000000000000000000000000000000000.0"),
        ("real", "0.1|16777216|16777217|1e39|3.1415927", "0.1|16777216.0|!|!|3.1415927"),
        ("double", "9007199254740993|1e999|1.5|1,5", "!|!|1.5|!"),
        ("double", "1,5|1.234|2.5", "1.5|1234.0|!"),
        ("double", "1,234|7", "!|7.0"),
        ("boolean", "yes|0|T|2", "true|false|true|!"),
        ("date", "2025-01-31 00:00|2025-01-31 00:01|04/05/2025", "2025-01-31|!|!"),
        ("date", "04/05/2025|x|31/05/2025|05/31/2025", "2025-05-04|!|2025-05-31|!"),
        ("time(0)", "10:00|10:00:00.5", "10:00:00|!"),
        ("timestamp(3)", "2025-01-31|2025-01-31 10:00:00.0001", "2025-01-31T00:00:00|!"),
        ("timestamp(9)", "9999-01-01 00:00:00", "!"),
        ("timestamptz", "2025-01-31 10:00:00", "2025-01-31T10:00:00Z"),
        ("binary", "\\x00ff|ab", "00ff|6162"),
        ("text", "1|NA", "1|NA"),
    ] {
        assert_eq!(read(column, Some(sql), &plain()), format!("{sql} {expected}"));
    }
}

#[test]
fn a_misfit_names_the_value_the_column_and_the_way_out() {
    let typing = settle(&[], Some("int"), &plain(), Coverage::Whole);
    assert_eq!(
        typing.convert(cells(&["many"])).unwrap().misfits[0].error.to_string(),
        "column \"c\": \"many\" is not a valid integer. \
         Correct it, list it in `nulls`, or set `types.c=text`."
    );
}

#[test]
fn late_values_contradict_a_sample() {
    for (sample, late, option) in [
        ("1", "3.75", "types.c=double"),
        ("1", "007", "types.c=text"),
        ("1.5", "9007199254740993", "types.c=decimal(38,1)"),
        ("1.5", "0.123456789012345678", "types.c=decimal(38,18)"),
        ("1.234", "1,5", "decimal=,"),
        ("2025-01-31", "2025-01-31 10:00:00", "types.c=timestamp`"),
        ("2025-01-31 10:00:00", "2025-01-31 10:00:00.0000001", "types.c=timestamp(9)"),
        ("2025-01-31 10:00:00", "2025-01-31 10:00:00Z", "types.c=text"),
        ("04/05/2025", "31/05/2025", "date_format"),
        ("NA", "5", "types.c=bigint"),
    ] {
        let typing = settle(&[sample], None, &plain(), Coverage::Sample);
        let fault = typing.convert(cells(&[sample, late])).unwrap_err();
        assert_eq!((fault.row, fault.error.kind()), (1, ErrorKind::Contradicted));
        let message = fault.error.to_string();
        assert!(message.contains(late) && message.contains(option), "{message}");
    }
}

#[test]
fn an_undecided_column_takes_text_and_on_a_pipe_anything() {
    let sampled = settle(&["NA"], None, &plain(), Coverage::Sample);
    assert_eq!(shown(&sampled.convert(cells(&["5", "five"])).unwrap()), "5|five");
    let piped = settle(&["NA"], None, &plain(), Coverage::Pipe);
    assert_eq!(shown(&piped.convert(cells(&["5"])).unwrap()), "5");
}

#[test]
fn types_come_from_the_options_and_then_the_target() {
    let list = DataType::new_list(DataType::Int32, true);
    let target = Schema::new(vec![
        Field::new("A", DataType::Int16, true),
        Field::new("b", DataType::Int16, true),
        Field::new("c", list.clone(), true),
    ]);
    let rules = rules(ReadOptions::default().column_type("B", "Double  Precision"));
    let declared = rules.declared(&["a", "b", "c", "d"], Some(&target)).unwrap();
    assert_eq!(
        declared,
        [Some(DataType::Int16), Some(DataType::Float64), Some(list.clone()), None]
    );
    let typing = Typing::settle("c", &Evidence::default(), Some(&list), &rules, Coverage::Whole);
    assert_eq!(typing.data_type(), &DataType::Utf8);
}

#[test]
fn an_unknown_column_or_type_names_the_nearest() {
    let rules = rules(ReadOptions::default().column_type("totl", "int"));
    let error = rules.declared(&["id", "total"], None).unwrap_err();
    assert_eq!(error.help(), Some("Did you mean `total`?"));
    assert_eq!(error.keys(), ["types", "totl"]);
    assert_eq!(parse_sql_type("bigitn").unwrap_err().help(), Some("Did you mean `bigint`?"));
    for wrong in ["decimal(2,3)", "decimal(0)", "decimal(300)", "timestamp(2)", "varchar(3)", "("] {
        assert_eq!(parse_sql_type(wrong).unwrap_err().kind(), ErrorKind::Invalid);
    }
}

#[test]
fn days_agree_with_chrono() {
    for year in [1, 4, 100, 400, 1600, 1900, 1969, 1970, 2000, 2023, 2024, 9999] {
        for (month, day) in (0..14).flat_map(|month| (0..33).map(move |day| (month, day))) {
            let date = chrono::NaiveDate::from_ymd_opt(year, month, day);
            let days = date.map(|date| (date - chrono::NaiveDate::default()).num_days() as i32);
            assert_eq!(fast::date(&format!("{year:04}-{month:02}-{day:02}")), days);
        }
    }
}

/// Values of one family, so that a column often keeps a type for a while.
fn column() -> impl Strategy<Value = Vec<String>> {
    let families = [
        "-?[1-9][0-9]{0,19}|NA|0|-0|0[0-9]",
        "-?[0-9]{1,3}(\\.[0-9]{1,4})?|[1-9][0-9]{14,16}|NaN|[1-9]e[0-9]|[1-9]\\.",
        "-?[0-9]\\.[0-9]{14,19}(e-?[0-9]{1,3})?|0\\.000[0-9]{15,18}",
        "[1-9]([., ][0-9]{3}){0,2}|[1-9][.,][0-9]|",
        "[01][1-4]/[01][1-4]/20(25)?|2025-01-31",
        "(2025|9999)-0[12]-[0-2]9([T ][0-2]3:59:[56]0(\\.[01]{1,10})?(Z|[+-][01]3:30)?)?",
        "[0-2]3:59(:[56]0(\\.[01]{1,10})?)?|true|NULL",
        "[-0-9.,e: é]{0,9}",
    ];
    prop::sample::select(families.to_vec())
        .prop_flat_map(|family| prop::collection::vec(family, 1..5))
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 3000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_sample_that_is_not_contradicted_gives_what_a_full_survey_does(
        values in column(),
        sampled in 0..3_usize,
        syntax in prop::sample::select(&[Syntax::Plain, Syntax::CommaLikely][..]),
        declared in prop::sample::select(&[None, None, Some("double"), Some("timestamp")][..]),
    ) {
        let values: Vec<_> = values.iter().map(String::as_str).collect();
        let rules = plain().with_syntax(syntax);
        let (start, rest) = values.split_at(sampled.min(values.len()));
        let mut merged = evidence(start, &rules);
        merged.merge(&evidence(rest, &rules));
        prop_assert_eq!(merged, evidence(&values, &rules));
        let mut studied = Evidence::default();
        values.iter().for_each(|value| studied.observe_one(value, &rules));
        prop_assert_eq!(merged, studied);

        let full = settle(&values, declared, &rules, Coverage::Whole);
        let sample = settle(start, declared, &rules, Coverage::Sample);
        let one_by_one = |typing: &Typing| -> Result<Vec<_>, Fault> {
            values.chunks(1).map(|value| Ok(shown(&typing.convert(cells(value))?))).collect()
        };
        let expected = one_by_one(&full).unwrap();
        prop_assert!(declared.is_some() || !expected.contains(&"!".to_owned()));
        if let Ok(got) = one_by_one(&sample) {
            prop_assert_eq!((sample.data_type(), got), (full.data_type(), expected));
        }
    }

    #[test]
    fn the_usual_spellings_read_as_the_general_parsers_do(values in column()) {
        let typing = settle(&["0.5"], None, &plain(), Coverage::Whole);
        for value in values.iter().map(String::as_str) {
            if let Some(integer) = fast::integer(value) {
                prop_assert_eq!(typing.read_integer(value), Ok(integer));
            }
            if let Some(float) = fast::float(value, b'.') {
                prop_assert_eq!(value.parse().map(f64::to_bits), Ok(float.to_bits()));
                prop_assert_eq!(typing.read_float64(value), Ok(float));
            }
            if let Some(decimal) = fast::decimal(value, b'.', 4) {
                prop_assert_eq!(typing.read_decimal(value, 38, 4).map(|n| n.as_i128()), Ok(decimal));
            }
            if let Some(time) = fast::time(value, 6) {
                prop_assert_eq!(Typing::read_time(value, 1_000_000), Ok(time));
            }
            if let Some(at) = fast::timestamp(value, 6, true).or(fast::timestamp(value, 6, false)) {
                prop_assert_eq!(typing.read_timestamp(value, 1_000_000, true), Ok(at));
            }
        }
    }

    #[test]
    fn printed_floats_come_back(float in prop::num::f64::NORMAL) {
        let printed = ryu::Buffer::new().format(float).to_owned();
        let typing = settle(&[], Some("double"), &plain(), Coverage::Whole);
        let converted = typing.convert(cells(&[&printed])).unwrap();
        prop_assert_eq!(converted.array.as_primitive::<Float64Type>().value(0), float);
    }
}
