//! Text as lines, and as fields of fixed width.

#![no_main]

use arrowmill_fuzz::Case;

const CHOICES: &[&str] = &[
    r#""format": "fixed", "layout": "a:3, b:4, c:*""#,
    r#""format": "fixed", "layout": "a:2, _:1, b:10""#,
    r#""format": "fixed", "layout": "a:3, b:4", "layout_unit": "bytes""#,
    r#""format": "fixed", "layout": "a:3, b:4", "record_length": 7"#,
    r#""format": "fixed", "layout": "a:3, b:*", "header": true"#,
    r#""max_length": 5"#,
    r#""row_separator": "~~""#,
    r##""comment": "#""##,
    r#""skip": 1"#,
    r#""encoding": "utf-8""#,
    r#""encoding": "utf-16be""#,
    r#""encoding": "windows-1252""#,
    r#""encoding": "shift_jis""#,
];

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Some((case, file)) = Case::take(data, r#""format": "lines""#, CHOICES) {
        case.check("a.txt", file.to_vec());
    }
});
