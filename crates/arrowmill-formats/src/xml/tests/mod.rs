mod faults;
mod properties;
mod values;

use serde_json::{Value, json};

use crate::json::tests::Case;

fn file(text: impl Into<Vec<u8>>) -> Case {
    Case::default().and("a.xml", text)
}

/// A document with `records` at the path `r.o`.
fn records(records: &str) -> Case {
    file(format!("<r>{records}</r>")).with(json!({"path": "r.o"}))
}

/// Asserts that `case` gives `rows`, however it is cut.
#[track_caller]
fn assert_rows(case: Case, rows: Value) {
    for case in case.cut_up() {
        let read = case.read();
        assert_eq!((read.rows(), read.complaints()), (rows.clone(), Vec::new()));
    }
}
