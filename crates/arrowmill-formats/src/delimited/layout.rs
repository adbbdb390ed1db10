//! How one file is laid out.

use std::collections::{HashMap, HashSet};

use crate::text::Cut;

/// How fields are written.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Dialect {
    pub delimiter: u8,
    /// It opens a field only as its first byte, and is doubled inside it.
    pub quote: Option<u8>,
}

/// What has to be known of a file to read its rows. Files that are alike share one.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Layout {
    pub dialect: Dialect,
    pub has_header: bool,
    /// Distinct, and never empty.
    pub names: Vec<String>,
    /// How many bytes and lines come before the first row.
    pub preamble: (usize, u64),
}

impl Layout {
    pub fn rows_start(&self) -> Cut {
        Cut { end: self.preamble.0, lines: self.preamble.1 }
    }
}

/// Names an empty one after its position and numbers a repeated one, without taking a name that
/// another column has.
pub(super) fn distinct_names(written: Vec<String>) -> Vec<String> {
    let mut taken: HashSet<String> = written.iter().cloned().collect();
    let mut uses: HashMap<String, usize> = HashMap::new();
    let distinct = |(index, name): (usize, String)| {
        let is_empty = name.trim().is_empty();
        let stem = if is_empty { format!("column_{}", index + 1) } else { name };
        let is_first = match is_empty {
            true => taken.insert(stem.clone()),
            false => !uses.contains_key(&stem),
        };
        if is_first {
            uses.insert(stem.clone(), 1);
            return stem;
        }
        let mut number = uses.get(&stem).copied().unwrap_or(1);
        loop {
            number += 1;
            let numbered = format!("{stem}_{number}");
            if taken.insert(numbered.clone()) {
                if !is_empty {
                    uses.insert(stem, number);
                }
                return numbered;
            }
        }
    };
    written.into_iter().enumerate().map(distinct).collect()
}
