//! Delimited text, with its encodings, headers and values.

#![no_main]

use arrowmill_fuzz::Case;

const CHOICES: &[&str] = &[
    r#""delimiter": ",""#,
    r#""delimiter": "||""#,
    r#""delimiter": "whitespace""#,
    r#""delimiter": "aligned""#,
    r#""quote": "'""#,
    r#""quote": "none""#,
    r#""escape": "\\""#,
    r#""row_separator": "~~""#,
    r##""comment": "#""##,
    r#""trim": true"#,
    r#""unwrap_formulas": true"#,
    r#""header": true"#,
    r#""header": false"#,
    r#""header": [1, 2]"#,
    r#""skip": 1"#,
    r#""units": true"#,
    r#""footer": 1"#,
    r#""skip_empty_rows": false"#,
    r#""names": ["a", "b"]"#,
    r#""sanitize": true"#,
    r#""keep_extra": true"#,
    r#""encoding": "utf-8""#,
    r#""encoding": "utf-16le""#,
    r#""encoding": "windows-1252""#,
    r#""encoding": "shift_jis""#,
];

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Some((case, file)) = Case::take(data, "", CHOICES) {
        case.check("a.csv", file.to_vec());
    }
});
