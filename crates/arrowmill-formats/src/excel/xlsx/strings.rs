//! The strings that a workbook's cells share.

use memchr::memmem;

use super::markup::{Form, Markup, is_odd, unescape, utf8};
use crate::Result;
use crate::excel::limits::{Limits, damaged};
use crate::excel::package::Part;

const STEP: usize = 256 << 10;

/// All the strings in one buffer.
#[derive(Debug, Default)]
pub(in crate::excel) struct Strings {
    text: String,
    ends: Vec<usize>,
    longest: usize,
}

impl Strings {
    /// There are none if the XML is too unusual.
    pub(super) fn load(mut part: Part, limits: &Limits) -> Result<Option<Self>> {
        let (mut strings, mut xml) = (Self::default(), Vec::new());
        loop {
            let step = STEP.max(xml.len());
            let has_more = part.fill(&mut xml, step)?;
            if is_odd(&xml) {
                return Ok(None);
            }
            let end = if has_more { last_end(&xml) } else { xml.len() };
            strings.scan(utf8(&xml[..end])?)?;
            xml.drain(..end);
            limits.check_memory("the shared strings", strings.bytes() as u64)?;
            limits.check_record("a shared string", xml.len().max(strings.longest))?;
            if !has_more {
                return Ok(Some(strings));
            }
        }
    }

    fn scan(&mut self, xml: &str) -> Result<()> {
        let mut markup = Markup { rest: xml };
        loop {
            while let Some(rest) = markup.rest.strip_prefix("<si><t>") {
                let mut ahead = Markup { rest };
                let text = ahead.text();
                let Some(rest) = ahead.rest.strip_prefix("</t></si>") else { break };
                self.push(&unescape(text)?);
                markup.rest = rest;
            }
            match markup.tag()?.map(|tag| (tag.name, tag.form)) {
                None => return Ok(()),
                Some(("si", Form::Start)) => self.push(&markup.string("si")?),
                Some(("si", Form::Empty)) => self.push(""),
                Some(("si", Form::End)) => return Err(damaged("a shared string has no start")),
                Some(_) => {}
            }
        }
    }

    fn push(&mut self, string: &str) {
        self.text.push_str(string);
        self.ends.push(self.text.len());
        self.longest = self.longest.max(string.len());
    }

    #[inline]
    pub fn get(&self, index: u32) -> Option<&str> {
        self.text.get(self.range(index)?)
    }

    /// Where a string lies. Finding that does not touch the text, which is seldom in the cache.
    #[inline]
    pub(super) fn range(&self, index: u32) -> Option<std::ops::Range<usize>> {
        let end = *self.ends.get(index as usize)?;
        Some(index.checked_sub(1).map_or(0, |before| self.ends[before as usize])..end)
    }

    /// The length of the longest one.
    pub(super) fn longest(&self) -> usize {
        self.longest
    }

    pub(super) fn bytes(&self) -> usize {
        self.text.len() + size_of_val(self.ends.as_slice())
    }
}

/// Where the last whole string of `xml` ends.
fn last_end(xml: &[u8]) -> usize {
    let is_end_tag = |at: &usize| {
        let start = memchr::memrchr2(b'<', b'>', &xml[..*at]).unwrap_or(0);
        matches!(&xml[start..*at], b"</" | [b'<', b'/', .., b':'])
    };
    memmem::rfind_iter(xml, b"si>").find(is_end_tag).map_or(0, |at| at + b"si>".len())
}
