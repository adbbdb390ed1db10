//! The tokens of some XML, as slices of it, with the checks that quick-xml leaves out.

use std::borrow::Cow;
use std::fmt::Display;

use quick_xml::Reader;
use quick_xml::errors::{Error as XmlError, SyntaxError};
use quick_xml::events::Event;
use quick_xml::events::attributes::{AttrError, Attributes};

use crate::{Error, Result, quoted};

/// The characters that XML takes for white space.
pub(super) const SPACE: [char; 4] = [' ', '\t', '\r', '\n'];

/// Whether `text` is all white space.
pub(super) fn is_blank(text: &str) -> bool {
    text.trim_start_matches(SPACE).is_empty()
}

/// The error for XML that is not well-formed.
pub(super) fn malformed(cause: impl Display) -> Error {
    Error::failed(format!("invalid XML: {cause}"))
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Token<'a> {
    Start(Tag<'a>),
    End(&'a str),
    Text(&'a str),
    CData(&'a str),
    /// What stands between `&` and `;`.
    Reference(&'a str),
    DocType(&'a str),
    /// A comment, a processing instruction or the declaration.
    Other,
    /// The end of the text.
    Finish,
    /// The end of the text, inside markup.
    Cut(&'static str),
}

/// A start tag.
#[derive(Debug, Clone, Copy)]
pub(super) struct Tag<'a> {
    pub(super) name: &'a str,
    /// The name and the attributes.
    content: &'a str,
    /// Whether it ends its element too.
    pub(super) is_empty: bool,
}

pub(super) struct Tokens<'a> {
    text: &'a str,
    reader: Reader<&'a [u8]>,
    /// Where the reader's text starts.
    offset: usize,
    /// Where the last token starts and ends.
    pub(super) start: usize,
    pub(super) end: usize,
}

impl<'a> Tokens<'a> {
    /// The tokens of `text` from `start` on. The caller pairs start and end tags.
    pub(super) fn new(text: &'a str, start: usize) -> Self {
        // The reader would drop a byte order mark without counting it.
        let rest = text.get(start..).unwrap_or_default().trim_start_matches('\u{feff}');
        let mut reader = Reader::from_str(rest);
        reader.config_mut().check_end_names = false;
        reader.config_mut().allow_unmatched_ends = true;
        let offset = text.len() - rest.len();
        Self { text, reader, offset, start: offset, end: offset }
    }

    pub(super) fn read(&mut self) -> Result<Token<'a>> {
        self.start = self.end;
        let event = self.reader.read_event();
        self.end = self.offset + self.reader.buffer_position() as usize;
        let spelling = self.text.get(self.start..self.end).unwrap_or_default();
        let inside = |opening: &str, closing: &str| {
            spelling.get(opening.len()..spelling.len().saturating_sub(closing.len())).unwrap_or("")
        };
        Ok(match event {
            Ok(Event::Start(_)) => Token::Start(Tag::new(inside("<", ">"), false)?),
            Ok(Event::Empty(_)) => Token::Start(Tag::new(inside("<", "/>"), true)?),
            Ok(Event::End(_)) => Token::End(inside("</", ">").trim_end_matches(SPACE)),
            Ok(Event::Text(_)) => Token::Text(spelling),
            Ok(Event::CData(_)) => Token::CData(inside("<![CDATA[", "]]>")),
            Ok(Event::GeneralRef(_)) => Token::Reference(inside("&", ";")),
            Ok(Event::DocType(_)) => Token::DocType(inside("<!DOCTYPE", ">")),
            Ok(Event::Comment(_) | Event::PI(_) | Event::Decl(_)) => Token::Other,
            Ok(Event::Eof) => Token::Finish,
            Err(XmlError::Syntax(SyntaxError::InvalidBangMarkup)) => {
                return Err(malformed("`<!` starts no comment, CDATA section or DOCTYPE"));
            }
            Err(XmlError::Syntax(error)) => Token::Cut(match error {
                SyntaxError::UnclosedComment => "a comment",
                SyntaxError::UnclosedCData => "a CDATA section",
                SyntaxError::UnclosedDoctype => "the DOCTYPE",
                _ => "a tag",
            }),
            Err(_) if self.text.as_bytes().get(self.start) == Some(&b'&') => {
                return Err(lone_ampersand());
            }
            Err(error) => return Err(malformed(error)),
        })
    }
}

/// The error for an `&` that starts no reference.
pub(super) fn lone_ampersand() -> Error {
    malformed("an `&` starts no reference").with_help("In text, write it as `&amp;`.")
}

impl<'a> Tag<'a> {
    fn new(content: &'a str, is_empty: bool) -> Result<Self> {
        let name = content.split(SPACE).next().unwrap_or_default();
        if !is_name(name) {
            let found = quoted(&format!("<{content}"));
            return Err(malformed(format!("expected the name of an element, found {found}"))
                .with_help("In text, write `<` as `&lt;`."));
        }
        Ok(Self { name, content, is_empty })
    }

    /// Whether anything follows the name.
    pub(super) fn has_attributes(self) -> bool {
        !is_blank(&self.content[self.name.len()..])
    }

    /// Each attribute's name, and its value as it is spelled.
    pub(super) fn attributes(self) -> impl Iterator<Item = Result<(&'a str, &'a str)>> {
        let refuse = move |cause| malformed(format!("in `<{}>`, {cause}", self.name));
        Attributes::new(self.content, self.name.len()).map(move |attribute| {
            let attribute = attribute.map_err(|error| match error {
                AttrError::Duplicated(..) => refuse("an attribute stands twice"),
                AttrError::UnquotedValue(_) => refuse("an attribute's value has no quotes"),
                _ => refuse("an attribute has no value"),
            })?;
            match (attribute.key.0, attribute.value) {
                (name, _) if !is_name(name) => Err(refuse("an attribute has no proper name")),
                (name, Cow::Borrowed(value)) if !value.contains('<') => Ok((name, value)),
                _ => Err(refuse("an attribute's value holds `<`")),
            }
        })
    }
}

/// Only the ASCII characters of a name are checked. Leading digits pass, as programs write them.
pub(super) fn is_name(name: &str) -> bool {
    let is_allowed = |byte: u8| {
        byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b':' | b'-' | b'.' | 0x80..)
    };
    !name.is_empty() && name.bytes().all(is_allowed)
}

/// The prefix of a name, which may be empty, and its local part.
pub(super) fn split_name(name: &str) -> (&str, &str) {
    name.split_once(':').unwrap_or(("", name))
}
