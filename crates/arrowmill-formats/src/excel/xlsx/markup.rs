//! The tags and text of XML that has no comments and no CDATA.

use std::borrow::Cow;

use memchr::{memchr, memchr3, memmem};

use crate::Result;
use crate::excel::limits::damaged;

/// Whether some XML holds a comment, CDATA or a document type, inside which anything may stand.
pub(super) fn is_odd(xml: &[u8]) -> bool {
    memmem::find(xml, b"<!").is_some()
}

pub(super) fn utf8(xml: &[u8]) -> Result<&str> {
    simdutf8::basic::from_utf8(xml).map_err(|_| damaged("its XML is not UTF-8"))
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    Start,
    End,
    /// A start that is its own end.
    Empty,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Tag<'a> {
    /// The name without its prefix.
    pub name: &'a str,
    pub form: Form,
    attributes: &'a str,
}

impl<'a> Tag<'a> {
    /// An attribute's value as it is written.
    pub fn attribute(&self, name: &str) -> Option<&'a str> {
        let mut rest = self.attributes;
        loop {
            let (key, after) = rest.split_once('=')?;
            let after = after.trim_ascii_start();
            let quote = after.chars().next()?;
            let (value, after) = after[quote.len_utf8()..].split_once(quote)?;
            if key.trim_ascii() == name {
                return Some(value);
            }
            rest = after;
        }
    }
}

/// A position in some XML.
pub(super) struct Markup<'a> {
    pub rest: &'a str,
}

impl<'a> Markup<'a> {
    /// Passes over any text, and takes the next tag.
    pub fn tag(&mut self) -> Result<Option<Tag<'a>>> {
        self.text();
        let Some(rest) = self.rest.strip_prefix('<') else { return Ok(None) };
        // A tag that ran on over the next ones would take their cells with it.
        let end = tag_end(rest.as_bytes()).filter(|end| !rest[..*end].contains('<'));
        let end = end.ok_or_else(|| damaged("a tag does not end"))?;
        let inside = &rest[..end];
        self.rest = &rest[end + 1..];
        let (form, inside) = match (inside.strip_prefix('/'), inside.strip_suffix('/')) {
            (Some(inside), _) => (Form::End, inside),
            (_, Some(inside)) => (Form::Empty, inside),
            _ => (Form::Start, inside),
        };
        let name_end = inside.bytes().position(|byte| byte <= b' ').unwrap_or(inside.len());
        let (name, attributes) = inside.split_at(name_end);
        let name = name.bytes().position(|byte| byte == b':').map_or(name, |at| &name[at + 1..]);
        Ok(Some(Tag { name, form, attributes }))
    }

    /// The next tag inside the element called `parent`, or none at its end.
    pub fn child(&mut self, parent: &str) -> Result<Option<Tag<'a>>> {
        let tag = self.tag()?.ok_or_else(|| damaged(format!("<{parent}> does not end")))?;
        Ok(Some(tag).filter(|tag| (tag.name, tag.form) != (parent, Form::End)))
    }

    /// Takes the text up to the next tag, as it is written.
    #[inline]
    pub fn text(&mut self) -> &'a str {
        let end = match self.rest.as_bytes() {
            [b'<', ..] => 0,
            bytes => memchr(b'<', bytes).unwrap_or(bytes.len()),
        };
        let (text, rest) = self.rest.split_at(end);
        self.rest = rest;
        text
    }

    /// Takes a string up to the end of `parent`: its runs joined, without their pronunciation.
    pub fn string(&mut self, parent: &str) -> Result<Cow<'a, str>> {
        let (mut string, mut is_phonetic) = (Cow::Borrowed(""), false);
        while let Some(tag) = self.child(parent)? {
            match (tag.name, tag.form) {
                ("rPh", form) => is_phonetic = form == Form::Start,
                ("t", Form::Start) if !is_phonetic => {
                    let run = unescape(self.text())?;
                    if string.is_empty() { string = run } else { string.to_mut().push_str(&run) }
                }
                ("c" | "row" | "si", _) => return Err(damaged(format!("<{parent}> does not end"))),
                _ => {}
            }
        }
        Ok(string)
    }
}

/// The position of the `>` that ends a tag. One may also stand in an attribute's value.
pub(super) fn tag_end(bytes: &[u8]) -> Option<usize> {
    let mut quote = None;
    bytes.iter().position(|&byte| {
        match (quote, byte) {
            (None, b'>') => return true,
            (None, b'"' | b'\'') => quote = Some(byte),
            _ if quote == Some(byte) => quote = None,
            _ => {}
        }
        false
    })
}

/// Text with XML's line ends and entities resolved, and then the `_x000D_` escapes of spreadsheets.
#[inline]
pub(super) fn unescape(text: &str) -> Result<Cow<'_, str>> {
    match memchr3(b'&', b'_', b'\r', text.as_bytes()) {
        Some(_) if text.contains(['&', '\r']) || text.contains("_x") => {
            resolve(text).map(Cow::Owned)
        }
        _ => Ok(Cow::Borrowed(text)),
    }
}

fn resolve(text: &str) -> Result<String> {
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let text = quick_xml::escape::unescape(&text).map_err(damaged)?;
    let (mut rest, mut resolved) = (&*text, String::with_capacity(text.len()));
    while let Some(at) = rest.find("_x") {
        resolved.push_str(&rest[..at]);
        rest = &rest[at..];
        let units = [0, ESCAPE_BYTES].into_iter().map_while(|at| escaped_unit(rest.get(at..)?));
        // Half a surrogate pair is no character, so it stays as it is written.
        let (char, bytes) = match char::decode_utf16(units).next() {
            Some(Ok(char)) => (char, char.len_utf16() * ESCAPE_BYTES),
            _ => ('_', 1),
        };
        resolved.push(char);
        rest = &rest[bytes..];
    }
    Ok(resolved + rest)
}

const ESCAPE_BYTES: usize = "_x000D_".len();

fn escaped_unit(text: &str) -> Option<u16> {
    let digits = text.get(..ESCAPE_BYTES)?.strip_prefix("_x")?.strip_suffix('_')?;
    u16::from_str_radix(digits, 16).ok().filter(|_| !digits.starts_with('+'))
}

/// The column, counted from 0, and the row of a reference such as `AB12` or `$AB$12`.
pub(super) fn reference(text: &str) -> Option<(usize, u32)> {
    let text = text.trim_start_matches('$');
    let (letters, row) = text.split_at(text.bytes().position(|it| !it.is_ascii_alphabetic())?);
    if letters.len() > 3 {
        return None;
    }
    let add =
        |sum: usize, letter: u8| sum * 26 + usize::from(letter.to_ascii_uppercase() - b'A') + 1;
    let column = letters.bytes().fold(0, add).checked_sub(1)?;
    Some((column, row.trim_start_matches('$').parse().ok()?))
}
