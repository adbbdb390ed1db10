//! Dropping what marks a file's start or end, and is no part of its text.

use memchr::memmem;

const MARK: &[u8] = "\u{feff}".as_bytes();
/// DOS ends a file with it, and some programs fill the last block with it.
const END_BYTE: u8 = 0x1a;
/// A longer run of end bytes than this is data.
const LONGEST_FILL: usize = 4096;

/// Takes UTF-8 in steps. Drops a byte order mark that starts a line, as where files were joined,
/// and the DOS end-of-file bytes at the very end.
#[derive(Debug)]
pub(in crate::text) struct Tidy {
    /// The end of the last step, whose meaning depends on what follows.
    held: Vec<u8>,
    last_bytes: [u8; 2],
    pub had_end_byte: bool,
}

impl Default for Tidy {
    fn default() -> Self {
        Self { held: Vec::new(), last_bytes: *b"\n\n", had_end_byte: false }
    }
}

impl Tidy {
    /// Whether the next step must go through [`copy`](Self::copy).
    pub fn is_holding(&self) -> bool {
        !self.held.is_empty()
    }

    /// The last two bytes that have passed.
    pub fn last_bytes(&self) -> [u8; 2] {
        self.last_bytes
    }

    /// Takes `step` as it is, if there is nothing to do to it.
    pub fn passes(&mut self, step: &[u8]) -> bool {
        memmem::find(step, MARK).is_none() && self.passes_ascii(step)
    }

    /// The same, for a step that is known to hold no whole mark.
    pub fn passes_ascii(&mut self, step: &[u8]) -> bool {
        let passes = open_end(step) == 0;
        if passes {
            self.note(step);
        }
        passes
    }

    /// Appends what is left of `step` to `out`, and says whether it dropped a mark.
    pub fn copy(&mut self, step: &[u8], is_last: bool, out: &mut Vec<u8>) -> bool {
        let mut text = std::mem::take(&mut self.held);
        text.extend_from_slice(step);
        let open = text.split_off(text.len() - open_end(&text));
        match open.first() {
            Some(&END_BYTE) if is_last => self.had_end_byte = true,
            _ if is_last => text.extend(open),
            _ => self.held = open,
        }
        let (mut done, mut has_dropped) = (0, false);
        for at in memmem::find_iter(&text, MARK) {
            self.pass(&text[done..at], out);
            let starts_line = matches!(self.last_bytes, [_, b'\n' | b'\r']);
            done = if starts_line { at + MARK.len() } else { at };
            has_dropped |= starts_line;
        }
        self.pass(&text[done..], out);
        has_dropped
    }

    fn pass(&mut self, text: &[u8], out: &mut Vec<u8>) {
        out.extend_from_slice(text);
        self.note(text);
    }

    fn note(&mut self, text: &[u8]) {
        match *text {
            [] => {}
            [last] => self.last_bytes = [self.last_bytes[1], last],
            [.., before, last] => self.last_bytes = [before, last],
        }
    }
}

/// How many bytes at the end of `text` may be the start of a mark, or the end of the file.
fn open_end(text: &[u8]) -> usize {
    match text {
        [.., 0xef] => 1,
        [.., 0xef, 0xbb] => 2,
        _ => text.iter().rev().take(LONGEST_FILL).take_while(|byte| **byte == END_BYTE).count(),
    }
}
