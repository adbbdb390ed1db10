//! The grammar of JSON: a cursor that checks each token as it passes over it.

use super::scan;
use super::string::{self, Quoted};

/// Why a text is not JSON. The cursor stands where it goes wrong.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Flaw {
    NoValue,
    NoKey,
    NoColon,
    NoCommaOrBrace,
    NoCommaOrBracket,
    NoDigit,
    LeadingZero,
    NoClosingQuote,
    BadEscape,
    LoneSurrogate,
    TooDeep,
    TextAfterValue,
}

/// The result of a step of the cursor.
pub(crate) type Step<T = ()> = Result<T, Flaw>;

/// An object or an array, by the byte that closes it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Nest {
    Object = b'}',
    Array = b']',
}

/// A place in a text of JSON.
#[derive(Debug, Clone)]
pub(crate) struct Cursor<'a> {
    text: &'a str,
    at: usize,
    /// How many more levels may be entered.
    levels_left: usize,
    /// The levels that [`skip`](Self::skip) is inside of; it does not recurse.
    skipping: Vec<Nest>,
}

impl<'a> Cursor<'a> {
    /// Stands at `at`, and will go no more than `max_depth` levels down from there.
    #[inline]
    pub(super) fn new(text: &'a str, at: usize, max_depth: usize) -> Self {
        Self { text, at, levels_left: max_depth, skipping: Vec::new() }
    }

    /// The position in the text.
    #[inline]
    pub(super) fn at(&self) -> usize {
        self.at
    }

    /// The text from `start` to the cursor.
    #[inline]
    pub(super) fn since(&self, start: usize) -> &'a str {
        self.text.get(start..self.at).unwrap_or_default()
    }

    /// The bytes from the cursor on.
    #[inline]
    pub(super) fn rest(&self) -> &'a [u8] {
        self.text.as_bytes().get(self.at..).unwrap_or_default()
    }

    /// Passes over bytes that the caller has recognised in [`rest`](Self::rest).
    #[inline]
    pub(super) fn pass(&mut self, bytes: usize) {
        self.at += bytes;
    }

    #[inline]
    fn byte(&self) -> u8 {
        self.text.as_bytes().get(self.at).copied().unwrap_or(0)
    }

    /// Passes over white space and gives the next byte. At the end that is 0, which starts no token.
    #[inline]
    pub(super) fn peek(&mut self) -> u8 {
        loop {
            let byte = self.byte();
            if byte > b' ' || !matches!(byte, b' ' | b'\t' | b'\n' | b'\r') {
                return byte;
            }
            self.at += 1;
        }
    }

    /// Whether only white space is left.
    #[inline]
    pub(super) fn is_at_end(&mut self) -> bool {
        self.peek() == 0 && self.rest().is_empty()
    }

    /// Passes over `byte` if it comes next.
    #[inline]
    pub(super) fn take(&mut self, byte: u8) -> bool {
        let is_next = self.peek() == byte;
        self.at += usize::from(is_next);
        is_next
    }

    /// Passes over the `{` or `[` at the cursor, and tells whether a member follows.
    #[inline]
    pub(super) fn enter(&mut self, nest: Nest) -> Step<bool> {
        let below = self.levels_left.checked_sub(1).ok_or(Flaw::TooDeep)?;
        self.at += 1;
        if self.take(nest as u8) {
            return Ok(false);
        }
        self.levels_left = below;
        Ok(true)
    }

    /// After a member, tells whether another follows, and else leaves the object or array.
    #[inline]
    pub(super) fn has_more(&mut self, nest: Nest) -> Step<bool> {
        match self.peek() {
            b',' => {
                self.at += 1;
                Ok(true)
            }
            byte if byte == nest as u8 => {
                self.at += 1;
                self.levels_left += 1;
                Ok(false)
            }
            _ if nest == Nest::Object => Err(Flaw::NoCommaOrBrace),
            _ => Err(Flaw::NoCommaOrBracket),
        }
    }

    /// Reads a key and its colon.
    #[inline]
    pub(super) fn key(&mut self) -> Step<Quoted<'a>> {
        if self.peek() != b'"' {
            return Err(Flaw::NoKey);
        }
        let key = self.string()?;
        if self.take(b':') { Ok(key) } else { Err(Flaw::NoColon) }
    }

    /// Reads the string whose opening quote is at the cursor.
    #[inline(always)]
    pub(super) fn string(&mut self) -> Step<Quoted<'a>> {
        let start = self.at + 1;
        self.at = scan::plain_end(self.text.as_bytes(), start);
        let has_escapes = self.byte() != b'"';
        if has_escapes {
            string::pass_escapes(self.text.as_bytes(), &mut self.at)?;
        }
        let spelling = self.since(start);
        self.at += 1;
        Ok(Quoted { spelling, has_escapes })
    }

    /// Reads `word`, such as `null`, at the cursor.
    #[inline]
    pub(super) fn word<const N: usize>(&mut self, word: &[u8; N]) -> Step {
        if self.rest().first_chunk() != Some(word) {
            return Err(Flaw::NoValue);
        }
        self.at += N;
        Ok(())
    }

    /// Passes over the number that starts at the cursor.
    #[inline(always)]
    pub(super) fn number(&mut self) -> Step {
        self.at += usize::from(self.byte() == b'-');
        if let [b'0', b'0'..=b'9', ..] = self.rest() {
            return Err(Flaw::LeadingZero);
        }
        self.digits()?;
        if self.byte() == b'.' {
            self.at += 1;
            self.digits()?;
        }
        if matches!(self.byte(), b'e' | b'E') {
            self.at += 1;
            self.at += usize::from(matches!(self.byte(), b'+' | b'-'));
            self.digits()?;
        }
        Ok(())
    }

    #[inline(always)]
    fn digits(&mut self) -> Step {
        let start = self.at;
        self.at = scan::digits_end(self.text.as_bytes(), start);
        if self.at == start { Err(Flaw::NoDigit) } else { Ok(()) }
    }

    /// Passes over the scalar at the cursor if its text is one of `texts`.
    #[cold]
    pub(super) fn take_listed(&mut self, texts: &[String]) -> bool {
        let start = self.at;
        let text = match self.byte() {
            b'{' | b'[' => return false,
            b'"' => self.string().map(Quoted::text),
            _ => self.skip().map(Into::into),
        };
        let is_listed = text.is_ok_and(|text| texts.iter().any(|listed| *listed == text));
        if !is_listed {
            self.at = start;
        }
        is_listed
    }

    /// Checks the next value, and gives its spelling.
    pub(super) fn skip(&mut self) -> Step<&'a str> {
        self.peek();
        let start = self.at;
        self.skipping.clear();
        loop {
            if let Some(nest) = self.skip_scalar_or_enter()? {
                self.skipping.push(nest);
            } else {
                while let Some(&nest) = self.skipping.last()
                    && !self.has_more(nest)?
                {
                    self.skipping.pop();
                }
            }
            match self.skipping.last() {
                None => return Ok(self.since(start)),
                Some(Nest::Object) => drop(self.key()?),
                Some(Nest::Array) => {}
            }
        }
    }

    /// Passes over the next value if it is whole, sound and no more than `max_depth` levels deep.
    pub(super) fn try_skip(&mut self, max_depth: usize) -> bool {
        let (start, levels_left) = (self.at, std::mem::replace(&mut self.levels_left, max_depth));
        let is_sound = self.skip().is_ok();
        self.levels_left = levels_left;
        if !is_sound {
            self.at = start;
        }
        is_sound
    }

    /// Whether the rest of the text is one value.
    pub(super) fn holds_one_value(mut self) -> bool {
        self.skip().is_ok() && self.is_at_end()
    }

    /// Gives the object or array that was entered, unless it was empty.
    #[inline(always)]
    fn skip_scalar_or_enter(&mut self) -> Step<Option<Nest>> {
        match self.peek() {
            b'"' => drop(self.string()?),
            b'-' | b'0'..=b'9' => self.number()?,
            b'{' => return Ok(self.enter(Nest::Object)?.then_some(Nest::Object)),
            b'[' => return Ok(self.enter(Nest::Array)?.then_some(Nest::Array)),
            b't' => self.word(b"true")?,
            b'f' => self.word(b"false")?,
            _ => self.word(b"null")?,
        }
        Ok(None)
    }
}
