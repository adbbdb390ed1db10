//! A look at the end of each file, for totals, notes and second tables.

use std::sync::Arc;

use memchr::memmem;

use super::layout::Layout;
use super::plain::{Record, Tokenizer};
use crate::header::Footer;
use crate::text::Piece;
use crate::values::Rules;
use crate::{Notice, Place};

/// How much of the end is looked at.
pub(super) const TAIL_BYTES: usize = 32 << 10;

/// The last text of the pieces so far.
#[derive(Default)]
pub(super) struct Tail {
    text: Vec<u8>,
    /// Whether some text came before it.
    is_part: bool,
    /// The line ends of a last piece that the cutter has not counted.
    uncounted: u64,
}

impl Tail {
    pub fn push(&mut self, piece: &Piece, layout: &Layout) {
        let excess = (self.text.len() + piece.text.len()).saturating_sub(TAIL_BYTES);
        let old = excess.min(self.text.len());
        self.text.drain(..old);
        self.text.extend_from_slice(&piece.text[excess - old..]);
        self.is_part |= excess > 0;
        if piece.is_rest {
            self.uncounted = layout.grammar.count_lines(&piece.text);
        }
    }

    /// The warning about `file`, all of which was pushed. `line` is where the cutter stopped.
    pub fn notice(
        &self,
        file: &Arc<str>,
        line: u64,
        layout: &Layout,
        rules: &Rules,
    ) -> Option<Notice> {
        let grammar = &layout.grammar;
        if !self.is_suspect(layout, rules) {
            return None;
        }
        let text = &self.text[self.first_row(layout)?..];
        let first_line = (line + self.uncounted).saturating_sub(grammar.count_lines(text));
        let mut tokenizer = Tokenizer::new(text, grammar, 2 * layout.width());
        let (mut record, mut rows) = (Record::default(), Vec::new());
        while tokenizer.read(&mut record) {
            if !record.is_comment && !layout.repeats.hold(text, record.span.clone()) {
                rows.push(record.to_row(first_line, rules));
            }
        }
        let last_line = first_line + grammar.count_lines(grammar.trim_end(text));
        Some(Footer::find(&rows, !self.is_part)?.notice(Place::file(Arc::clone(file)), last_line))
    }

    /// A quick test that spares most files the close look.
    fn is_suspect(&self, layout: &Layout, rules: &Rules) -> bool {
        let grammar = &layout.grammar;
        let text = grammar.trim_end(&self.text);
        let empty_row = [&b"\n"[..], &grammar.delimiter.bytes().repeat(2)].concat();
        let gaps = [&b"\n\n"[..], b"\n\r\n", b"\r\r", &empty_row];
        let mut last = Record::default();
        let last_line = &text[grammar.start_of_last(1, text)..];
        Tokenizer::new(last_line, grammar, layout.width()).read(&mut last);
        let count = layout.named.len();
        Footer::may_end_with(&last.to_row(1, rules), layout.named.start, count, &layout.typed)
            || count > 1 && gaps.iter().any(|gap| memmem::find(text, gap).is_some())
    }

    /// Where the first whole row starts. A line may start inside quotes, so sound rows must follow.
    fn first_row(&self, layout: &Layout) -> Option<usize> {
        const MOST_TRIES: usize = 100;
        const SOUND_ROWS: usize = 3;

        if !self.is_part {
            return Some(0);
        }
        let grammar = &layout.grammar;
        let mut start = 0;
        for _ in 0..MOST_TRIES {
            start += grammar.line_len(&self.text[start..]);
            start += grammar.row_end_len(&self.text[start..]);
            let mut rows = Tokenizer::new(&self.text[start..], grammar, layout.width());
            let (mut record, mut sound) = (Record::default(), 0);
            while rows.read(&mut record)
                && record.flaw.is_none()
                && (record.count >= layout.required || record.is_blank() && sound > 0)
            {
                sound += usize::from(!record.is_blank());
                if sound == SOUND_ROWS {
                    return Some(start);
                }
            }
        }
        None
    }
}
