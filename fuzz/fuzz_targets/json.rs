//! JSON documents and JSON Lines.

#![no_main]

use arrowmill_fuzz::Case;

const CHOICES: &[&str] = &[
    r#""format": "json""#,
    r#""format": "jsonl""#,
    r#""path": "a""#,
    r#""path": "a.b""#,
    r#""path": "*.b""#,
    r#""path": "/b$/""#,
    r#""max_depth": 3"#,
    r#""max_keys": 2"#,
    r#""encoding": "utf-8""#,
];

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Some((case, file)) = Case::take(data, "", CHOICES) {
        case.check("a.json", file.to_vec());
    }
});
