use std::sync::Arc;

use arrow::array::*;
use arrow::datatypes::DataType::{self, *};
use arrow::datatypes::TimeUnit::*;
use arrow::datatypes::{Field, Schema};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::{check, common_type, exact, text};

/// A column of `data_type`, from JSON values.
fn column(data_type: &DataType, values: &[&str]) -> ArrayRef {
    let schema = Schema::new(vec![Field::new("v", data_type.clone(), true)]);
    let lines: String = values.iter().map(|value| format!("{{\"v\":{value}}}\n")).collect();
    let reader = arrow::json::ReaderBuilder::new(Arc::new(schema));
    reader.build(lines.as_bytes()).unwrap().next().unwrap().unwrap().column(0).clone()
}

/// Each result's spelling, with `!` for a misfit and `-` for NULL.
fn outcome(array: &ArrayRef, to: &DataType) -> String {
    let cast = exact(array, to).unwrap();
    assert_eq!(cast.array.data_type(), to);
    cast.array.to_data().validate_full().unwrap();
    let spelled = (0..array.len()).map(|row| match text::spell_one(&cast.array, row) {
        None if cast.misfits.iter().any(|(misfit, _)| *misfit == row) => "!".to_owned(),
        None => "-".to_owned(),
        Some(text) => text,
    });
    spelled.collect::<Vec<_>>().join(" ")
}

#[track_caller]
fn converts(from: DataType, values: &str, to: DataType, expected: &str) {
    let values: Vec<_> = ["null"].into_iter().chain(values.split(' ')).collect();
    // A slice, so that offsets are honoured too.
    assert_eq!(outcome(&column(&from, &values).slice(1, values.len() - 1), &to), expected);
}

fn record(fields: &[(&str, DataType)]) -> DataType {
    Struct(fields.iter().map(|(name, kind)| Field::new(*name, kind.clone(), true)).collect())
}

fn map_of(entries: &str, value: DataType) -> DataType {
    let (key, value) = (Field::new("key", Utf8, false), Field::new("value", value, true));
    Field::new_map("m", entries, key, value, false, true).data_type().clone()
}

#[test]
fn numbers_arrive_exactly_or_not_at_all() {
    converts(Int64, "127 128 -128 null", Int8, "127 ! -128 -");
    converts(Int8, "-1 1", UInt64, "! 1");
    converts(UInt64, "18446744073709551615", Decimal128(20, 0), "18446744073709551615");
    converts(Int64, "999 1000", Decimal128(5, 2), "999.00 !");
    converts(Int64, "9007199254740992 9007199254740993", Float64, "9007199254740992.0 !");
    converts(Int64, "9223372036854775807", Float64, "!");
    converts(Int32, "16777216 16777217", Float32, "16777216.0 !");
    converts(Float64, "2.0 2.5 9223372036854775808 \"NaN\" \"inf\"", Int64, "2 ! ! ! !");
    converts(Float64, "0.1 0.123456789 1e39 1e-60 \"NaN\"", Float32, "0.1 ! ! ! NaN");
    converts(Float64, "0.1 -0.125 1e3 1e-300 \"inf\" 0", Decimal128(5, 2), "0.10 ! ! ! ! 0.00");
    converts(Float32, "-0.1", Decimal64(18, 12), "-0.100000000000");
    converts(Decimal128(10, 3), "1.230 1.235 -100", Decimal32(4, 2), "1.23 ! !");
    converts(Decimal256(50, 1), "7.0 7.5 300", UInt8, "7 ! !");
    converts(Decimal128(38, 20), "0.1 0.12345678901234567891", Float64, "0.1 !");
    converts(Int64, "0 1 2", Boolean, "false true !");
    converts(Boolean, "true null", Float64, "1.0 -");
}

#[test]
fn times_keep_every_digit() {
    let stamp = |unit| Timestamp(unit, None);
    converts(stamp(Nanosecond), "-1000 -1", stamp(Microsecond), "1969-12-31T23:59:59.999999 !");
    converts(stamp(Second), "\"3000-01-01T00:00:00\"", stamp(Nanosecond), "!");
    converts(stamp(Second), "86400 86401 -1", Date32, "1970-01-02 ! !");
    converts(stamp(Millisecond), "86400000 1", Date64, "1970-01-02T00:00:00 !");
    converts(Date32, "1", stamp(Microsecond), "1970-01-02T00:00:00");
    converts(Time64(Microsecond), "1000000 1", Time32(Second), "00:00:01 !");
    let riga = Timestamp(Second, Some("Europe/Riga".into()));
    converts(riga, "0", Timestamp(Microsecond, Some("UTC".into())), "1970-01-01T00:00:00Z");
}

#[test]
fn a_missing_zone_is_utc() {
    let (zoned, plain) = (Timestamp(Second, Some("UTC".into())), Timestamp(Second, None));
    let riga = Timestamp(Second, Some("Europe/Riga".into()));
    converts(plain.clone(), "0", zoned.clone(), "1970-01-01T00:00:00Z");
    converts(riga.clone(), "0", plain.clone(), "1970-01-01T00:00:00");
    converts(zoned.clone(), "0 1", Date32, "1970-01-01 !");
    assert!(check(&plain, &riga).unwrap_err().to_string().contains("AT TIME ZONE"));
    assert!(check(&Int64, &plain).is_err());
    assert_eq!(common_type(&zoned, &plain), None);
}

#[test]
fn struct_fields_go_by_name() {
    converts(
        record(&[("b", Int64), ("A", Float64), ("c", Int64)]),
        r#"{"b":1,"A":2} {"A":2.5} {"c":3} null"#,
        record(&[("a", Int8), ("b", Utf8), ("d", Int8)]),
        r#"{"a":2,"b":"1","d":null} ! ! -"#,
    );
}

#[test]
fn a_list_with_a_misfit_is_one() {
    let list = |item| DataType::new_list(item, true);
    let values = "[1,2] [3,300] null [] [null,4]";
    converts(list(Int64), values, list(Int8), "[1,2] ! - [] [null,4]");
    converts(list(Int64), values, DataType::new_large_list(Int8, false), "[1,2] ! - [] !");
    converts(list(Int64), values, DataType::new_fixed_size_list(Int8, 2, false), "[1,2] ! - ! !");
    converts(list(list(Int64)), "[[1],[]] [[],[300]]", list(list(Int8)), "[[1],[]] !");
}

#[test]
fn maps_come_from_maps_and_structs() {
    let (values, to) = (r#"{"a":1} {"b":300} null {}"#, map_of("key_value", Int8));
    converts(map_of("entries", Int64), values, to.clone(), r#"{"a":1} ! - {}"#);
    converts(record(&[("a", Int64), ("b", Int64)]), values, to, r#"{"a":1} ! - {}"#);
}

#[test]
fn anything_becomes_text() {
    converts(DataType::new_list(Float64, true), r#"[0.1,"NaN"]"#, Utf8, r#"[0.1,"NaN"]"#);
    converts(Timestamp(Second, None), "9223372036854775807", Utf8View, "!");
    converts(Binary, r#""6869" "ff""#, Utf8, "hi !");
    converts(Utf8, r#""hi" "h""#, FixedSizeBinary(2), "6869 !");
    let words: DictionaryArray<arrow::datatypes::Int8Type> =
        [Some("a"), None].into_iter().collect();
    assert_eq!(outcome(&(Arc::new(words) as _), &Utf8), "a -");
}

#[test]
fn text_is_parsed_strictly() {
    converts(Utf8, r#""7" "7.5" "x" "" "NA" null"#, Int32, "7 ! ! ! ! -");
    converts(Utf8, r#""1.25" "1.255" "1,25""#, Decimal32(5, 2), "1.25 ! !");
    converts(Utf8, r#""2025-01-31" "01/02/2025" "2025-02-30""#, Date32, "2025-01-31 ! !");
    let stamps = r#""2025-01-31T12:00:00+02:00" "2025-01-31T12:00:00""#;
    converts(Utf8, stamps, Timestamp(Second, Some("UTC".into())), "2025-01-31T10:00:00Z !");
    converts(Utf8, stamps, Timestamp(Second, None), "! 2025-01-31T12:00:00");
    assert!(check(&Utf8, &record(&[("a", Int8)])).is_err());
}

#[test]
fn a_misfit_names_the_value_and_the_field() {
    let array = column(&record(&[("qty", Float64)]), &[r#"{"qty":2.5}"#]);
    let error = exact(&array, &record(&[("qty", Int64)])).unwrap().or_first_misfit().unwrap_err();
    assert_eq!(error.message(), r#"field "qty": "2.5" does not fit bigint"#);
}

#[test]
fn the_same_type_is_not_copied() {
    let array = column(&Int64, &["1"]);
    assert!(Arc::ptr_eq(&exact(&array, &Int64).unwrap().array, &array));
}

#[test]
fn common_types_hold_both_sides() {
    for (a, b, common) in [
        (Int8, UInt8, Some(Int16)),
        (Int64, UInt32, Some(Int64)),
        (Int8, UInt64, Some(Decimal128(20, 0))),
        (Int32, Float32, Some(Float64)),
        (Int64, Decimal128(5, 2), Some(Decimal128(21, 2))),
        (Decimal128(38, 0), Decimal128(38, 38), Some(Decimal256(76, 38))),
        (Decimal128(30, 2), Float64, None),
        (Date32, Timestamp(Second, None), Some(Timestamp(Second, None))),
        (Utf8View, Utf8, Some(Utf8)),
        (Utf8, Int64, None),
        (Null, Boolean, Some(Boolean)),
    ] {
        assert_eq!((common_type(&a, &b), common_type(&b, &a)), (common.clone(), common));
    }
    assert_eq!(
        common_type(&record(&[("a", Int8)]), &record(&[("b", Utf8), ("a", Int64)])),
        Some(record(&[("a", Int64), ("b", Utf8)]))
    );
}

fn number_type() -> impl Strategy<Value = DataType> {
    prop_oneof![
        proptest::sample::select(vec![Int8, Int64, UInt16, UInt64, Float64, Boolean]),
        (1..=9_u8, -3..=9_i8)
            .prop_map(|(digits, scale)| Decimal32(digits, scale.min(digits as i8))),
        (20..=38_u8, -5..=20_i8).prop_map(|(digits, scale)| Decimal128(digits, scale)),
        (60..=76_u8, 0..=60_i8).prop_map(|(digits, scale)| Decimal256(digits, scale)),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 1000, ..Default::default() })]

    #[test]
    fn a_number_that_fits_comes_back(
        digits in any::<i32>(), cut in 0..31_u32, places in 0..6_i8,
        a in number_type(), b in number_type(),
    ) {
        let start = Decimal128Array::from(vec![i128::from(digits >> cut)]);
        let start: ArrayRef = Arc::new(start.with_precision_and_scale(20, places).unwrap());
        let fit = |array: &ArrayRef, to: &DataType| exact(array, to).unwrap().or_first_misfit();
        if let Ok(end) = fit(&start, &a).and_then(|array| fit(&array, &b)) {
            prop_assert_eq!(&fit(&end, start.data_type()).unwrap(), &start);
        }
    }
}
