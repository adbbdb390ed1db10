//! How records are laid out in a file, going by its start.

use super::cursor::Cursor;
use crate::text::{Fill, TextInput};
use crate::{Format, Result};

/// How records follow one another.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Framing {
    /// One on each line. A bad line spoils no other.
    Lines,
    /// The elements of an array, or of several in a row.
    Array,
    /// One after another, with or without white space.
    Values,
}

/// What the start of a file shows.
#[derive(Debug, Clone, Copy)]
pub(super) struct Opening {
    pub(super) framing: Framing,
    /// Whether the file may be one object, and so may have its records inside.
    pub(super) may_wrap: bool,
}

/// Whether `format`, or else the name of `input`, says JSON Lines.
pub(super) fn is_called_lines(input: &TextInput, format: Option<Format>) -> bool {
    format.or_else(|| Format::from_name(input.name())) == Some(Format::Jsonl)
}

impl Opening {
    pub(super) fn of(input: &TextInput, format: Option<Format>) -> Result<Self> {
        const HEAD_BYTES: usize = 64 << 10;
        if is_called_lines(input, format) {
            return Ok(Self { framing: Framing::Lines, may_wrap: false });
        }
        let (head, fill) = input.head(HEAD_BYTES)?;
        let head = String::from_utf8_lossy(&head);
        let head = head.trim_ascii_start();
        let (first, rest) = head.split_once(['\n', '\r']).unwrap_or_default();
        let is_value = |line| Cursor::new(line, 0, usize::MAX).holds_one_value();
        if head.starts_with('[') {
            let is_one_of_many = is_value(first) && !rest.trim_ascii().is_empty();
            let framing = if is_one_of_many { Framing::Lines } else { Framing::Array };
            return Ok(Self { framing, may_wrap: false });
        }
        // A log may start with half a line.
        let starts_with_bad_line = || {
            let mut cursor = Cursor::new(head, 0, usize::MAX);
            let second = rest.trim_start_matches('\n').lines().next().unwrap_or_default();
            let is_record = second.starts_with('{') && is_value(second);
            is_record && (cursor.skip().is_err() && !cursor.is_at_end() || !head.starts_with('{'))
        };
        let is_lines = format.is_none() && (is_value(first) || starts_with_bad_line());
        // A pipe that goes quiet after a whole line is not waited for.
        let may_go_on = fill == Fill::Paused || !rest.trim_ascii().is_empty();
        Ok(Self {
            framing: if is_lines { Framing::Lines } else { Framing::Values },
            may_wrap: head.starts_with('{') && !((is_lines || is_value(first)) && may_go_on),
        })
    }
}
