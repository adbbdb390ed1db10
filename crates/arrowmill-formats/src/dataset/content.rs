//! What the first bytes of a file say about its format.

use std::io::{self, Read};
use std::sync::Arc;

use serde::de::IgnoredAny;

use crate::text::{TextInput, may_be_packed};
use crate::{Error, Format, Input, Place, ReadOptions, Result};

/// Enough for the longest signature.
const SIGNATURE_BYTES: u64 = 16;
/// Enough to tell JSON, delimited text and binary data apart.
const HEAD_BYTES: usize = 1024;

/// Files that people mistake for data we can read, by how they start.
const FOREIGN: &[(&[u8], &str)] = &[
    (b"%PDF-", "a PDF document"),
    (b"\x89PNG", "a PNG image"),
    (b"\xff\xd8\xff", "a JPEG image"),
    (b"SQLite format 3\0", "an SQLite database"),
    (b"Obj\x01\x02", "Avro data"),
    (b"Obj\x01\x04", "Avro data"),
    (b"Obj\x01\x06", "Avro data"),
    (b"<!doctype html", "a web page"),
    (b"<html>", "a web page"),
    (b"<html ", "a web page"),
    (b"version https://git-lfs.", "a Git LFS pointer"),
];

/// What a file holds, going by its first bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Content {
    /// Nothing but white space, which suits any text format.
    Blank,
    /// A format that has a signature.
    Signed(Format),
    /// The same inside a whole-file codec.
    Packed(Format),
    /// JSON. `plainly` means objects that parse, which no delimited file starts with.
    Json { format: Format, plainly: bool },
    /// XML.
    Xml,
    /// Any other text.
    Text,
    /// Something that we do not read, in a few words.
    Foreign(&'static str),
}

impl Content {
    pub(super) fn of(input: &Arc<dyn Input>, options: &ReadOptions) -> Result<Self> {
        let start = stored_start(input.as_ref())
            .map_err(|error| Error::from(error).at(Place::file(Arc::clone(input.name()))))?;
        if let Some(format) = signed(&start) {
            return Ok(Self::Signed(format));
        }
        let text = TextInput::new(Arc::clone(input), options)?;
        // A binary signature would not survive being decoded as text.
        let start = match may_be_packed(&start) {
            true => text.binary().head(SIGNATURE_BYTES as usize)?.0,
            false => start,
        };
        if signed(&start).is_some() || FOREIGN.iter().any(|(it, _)| start.starts_with(it)) {
            return Ok(Self::of_text(&start));
        }
        Ok(Self::of_text(&text.head(HEAD_BYTES)?.0))
    }

    fn of_text(head: &[u8]) -> Self {
        let text = head.trim_ascii_start();
        let starts_with = |start: &[u8]| {
            text.get(..start.len()).is_some_and(|ours| ours.eq_ignore_ascii_case(start))
        };
        if let Some(format) = signed(head) {
            Self::Packed(format)
        } else if let Some((_, what)) = FOREIGN.iter().find(|(start, _)| starts_with(start)) {
            Self::Foreign(what)
        } else if is_binary(head) {
            Self::Foreign("binary data")
        } else if text.is_empty() {
            Self::Blank
        } else if is_xml(text) {
            Self::Xml
        } else {
            json(text).unwrap_or(Self::Text)
        }
    }
}

/// The first stored bytes. A quiet pipe is waited for only while it has given nothing.
fn stored_start(input: &dyn Input) -> io::Result<Vec<u8>> {
    let mut start = Vec::new();
    let mut reader = input.peek()?.take(SIGNATURE_BYTES);
    loop {
        match reader.read_to_end(&mut start) {
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
            Err(_) if start.is_empty() => {}
            _ => return Ok(start),
        }
    }
}

/// The byte after the letters tells a signature from a first column that is called `PAR1`.
fn signed(start: &[u8]) -> Option<Format> {
    match start {
        [b'P', b'A', b'R', b'1' | b'E', next, ..] if is_control(*next) => Some(Format::Parquet),
        [b'A', b'R', b'R', b'O', b'W', b'1', 0, ..] | [0xff, 0xff, 0xff, 0xff, ..] => {
            Some(Format::Arrow)
        }
        _ if crate::excel::is_workbook(start) => Some(Format::Xlsx),
        _ => None,
    }
}

fn is_control(byte: u8) -> bool {
    byte < b' ' && !byte.is_ascii_whitespace()
}

/// Text may hold a stray control character, or use one or two as separators. It does not hold
/// many kinds of them, or mostly NULs.
fn is_binary(head: &[u8]) -> bool {
    const MOST_KINDS: u32 = 5;
    let controls = head.iter().filter(|byte| is_control(**byte));
    let kinds = controls.fold(0_u32, |kinds, byte| kinds | 1 << byte).count_ones();
    let nuls = head.iter().filter(|byte| **byte == 0).count();
    kinds > MOST_KINDS || nuls * 3 > head.len()
}

/// A tag alone is not enough: `<TICKER>,<DATE>` starts a delimited file.
fn is_xml(text: &[u8]) -> bool {
    let has = |sign: &str| memchr::memmem::find(text, sign.as_bytes()).is_some();
    text.starts_with(b"<")
        && ["<?xml", "<!--", "<!DOCTYPE", " xmlns", "</", "/>"].into_iter().any(has)
}

/// A bracket alone is not enough: `[id],[name]` and `{0A1B-..},7` start delimited files.
fn json(text: &[u8]) -> Option<Content> {
    let (format, inside) = match text.split_first()? {
        (b'{', inside) => (Format::Jsonl, inside),
        (b'[', inside) => (Format::Json, inside),
        _ => return None,
    };
    let holds_object = matches!(
        (format, inside.trim_ascii_start().first()),
        (Format::Jsonl, Some(b'"')) | (Format::Json, Some(b'{'))
    );
    let mut values = serde_json::Deserializer::from_slice(text).into_iter::<IgnoredAny>();
    let parses = match values.next()? {
        Ok(_) => {
            let rest = text.get(values.byte_offset()..).unwrap_or_default();
            let line = rest.split(|byte| *byte == b'\n').next().unwrap_or_default();
            matches!(line.trim_ascii_start().first(), None | Some(b'{' | b'['))
        }
        Err(error) => error.is_eof(),
    };
    // A first value that goes on past its line is a document.
    let first_line = text.split(|byte| *byte == b'\n').next().unwrap_or_default();
    let runs_on = first_line.len() < text.len()
        && serde_json::from_slice::<IgnoredAny>(first_line).is_err_and(|error| error.is_eof());
    let format = if parses && runs_on { Format::Json } else { format };
    (parses || holds_object).then_some(Content::Json { format, plainly: parses && holds_object })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_told_apart_by_its_start() {
        let json = |format, plainly| Content::Json { format, plainly };
        let cases: &[(&[u8], Content)] = &[
            (b" \r\n", Content::Blank),
            (b"id,name\n1,a\n", Content::Text),
            (b"PAR1,PAR2\n1,2\n", Content::Text),
            (b"[id],[name]\n", Content::Text),
            (b"[1],[2]\n", Content::Text),
            (b"[2025-01-31 10:00] started\n", Content::Text),
            (b"{0A1B-77},7\n", Content::Text),
            (b"a\x01b\x01c\n1\x012\x013\n", Content::Text),
            (b"id,s\n1,a\0b\n", Content::Text),
            (b"{\"a\":1}\n{\"a\":2}\n", json(Format::Jsonl, true)),
            (b"\n{\"a\":\"cut he", json(Format::Jsonl, true)),
            (b"{\"a\":oops}\n", json(Format::Jsonl, false)),
            (b"{\"a\":1}\t7\n", json(Format::Jsonl, false)),
            (b"[\n {\"a\":1},", json(Format::Json, true)),
            (b"{\n \"rows\":[{\"a\":1}]\n}", json(Format::Json, true)),
            (b"[1,2]", json(Format::Json, false)),
            (b"<TICKER>,<DATE>\nA,1\n", Content::Text),
            (b"<?xml version", Content::Xml),
            (b"\n<r><o id='1'/>", Content::Xml),
            (b"<!DOCTYPE html><p>", Content::Foreign("a web page")),
            (b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0", Content::Foreign("binary data")),
            (b"PAR1\x15\x04", Content::Packed(Format::Parquet)),
        ];
        for (head, expected) in cases {
            assert_eq!(Content::of_text(head), *expected, "{}", head.escape_ascii());
        }
    }
}
