//! The zip archive that holds a workbook's parts.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use flate2::CrcReader;
use flate2::bufread::DeflateDecoder;
use quick_xml::XmlVersion;
use quick_xml::events::{BytesStart, Event};
use zip::result::ZipError;
use zip::{CompressionMethod, ZipArchive};

use super::limits::{Limits, damaged, encrypted, unreadable};
use crate::{Error, Input, Result};

/// An input that has a size, as a buffered file.
#[derive(Debug, Clone)]
pub(super) struct Cursor {
    input: Arc<dyn Input>,
    at: u64,
    /// The bytes from `at` on.
    ahead: Bytes,
    /// How much to fetch next. It grows while the reading goes straight on.
    step: u64,
}

impl Cursor {
    const FIRST_STEP: u64 = 8 << 10;
    const LONGEST_STEP: u64 = 1 << 20;

    pub fn new(input: Arc<dyn Input>) -> Self {
        Self { input, at: 0, ahead: Bytes::new(), step: Self::FIRST_STEP }
    }

    pub fn size(&self) -> u64 {
        self.input.size().unwrap_or(0)
    }
}

impl BufRead for Cursor {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        let count = self.size().saturating_sub(self.at).min(self.step);
        if self.ahead.is_empty() && count > 0 {
            self.ahead = self.input.read_at(self.at, count as usize).map_err(Error::from)?;
            self.step = (self.step * 2).min(Self::LONGEST_STEP);
        }
        Ok(&self.ahead)
    }

    fn consume(&mut self, count: usize) {
        self.ahead.advance(count);
        self.at += count as u64;
    }
}

impl Read for Cursor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}

impl Seek for Cursor {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let to = match to {
            SeekFrom::Start(to) => Some(to),
            SeekFrom::End(by) => self.size().checked_add_signed(by),
            SeekFrom::Current(by) => self.at.checked_add_signed(by),
        };
        let to = to.ok_or(io::ErrorKind::InvalidInput)?;
        match to.checked_sub(self.at).filter(|by| *by <= self.ahead.len() as u64) {
            Some(by) => self.consume(by as usize),
            None => (self.at, self.ahead, self.step) = (to, Bytes::new(), Self::FIRST_STEP),
        }
        Ok(to)
    }
}

/// An archive whose stated sizes are within the limits.
#[derive(Debug, Clone)]
pub(super) struct Package {
    archive: ZipArchive<Cursor>,
    /// Each part's position and unpacked size, by its name as [`key`] spells it.
    parts: Arc<HashMap<String, (usize, u64)>>,
}

/// Writers disagree on letter case and on slashes.
fn key(name: &str) -> String {
    name.replace('\\', "/").trim_start_matches('/').to_ascii_lowercase()
}

fn refused(error: ZipError) -> Error {
    match error {
        ZipError::Io(error) => unreadable(error),
        other => damaged(other),
    }
}

impl Package {
    pub fn open(cursor: Cursor, limits: &Limits) -> Result<Self> {
        let archive = ZipArchive::new(cursor).map_err(refused)?;
        let (mut parts, mut total) = (HashMap::new(), 0_u64);
        for index in 0..archive.len() {
            let entry = archive.by_index_data(index).map_err(refused)?;
            if entry.encrypted() {
                return Err(encrypted());
            }
            total = total.saturating_add(entry.size());
            parts.insert(key(&String::from_utf8_lossy(entry.name_raw())), (index, entry.size()));
        }
        limits.check_expansion("the workbook", total)?;
        Ok(Self { archive, parts: Arc::new(parts) })
    }

    /// The unpacked size of a part, if it is there.
    pub fn size(&self, name: &str) -> Option<u64> {
        self.parts.get(&key(name)).map(|(_, size)| *size)
    }

    /// The names and unpacked sizes of all parts.
    pub fn parts(&self) -> impl Iterator<Item = (&str, u64)> {
        self.parts.iter().map(|(name, (_, size))| (name.as_str(), *size))
    }

    /// A part's bytes. Unlike the zip crate's readers, it does not borrow the archive.
    pub fn read(&self, name: &str) -> Result<Part> {
        let (index, _) =
            self.parts.get(&key(name)).ok_or_else(|| damaged(format!("it lacks {name}")))?;
        let mut archive = self.archive.clone();
        let entry = archive.by_index_raw(*index).map_err(refused)?;
        let (method, start) = (entry.compression(), entry.data_start().unwrap_or(0));
        let (stored, left, checksum) = (entry.compressed_size(), entry.size(), entry.crc32());
        drop(entry);
        let mut cursor = archive.into_inner();
        cursor.seek(SeekFrom::Start(start))?;
        let bytes: Box<dyn Read + Send> = match method {
            CompressionMethod::Stored => Box::new(cursor.take(stored)),
            CompressionMethod::Deflated => Box::new(DeflateDecoder::new(cursor.take(stored))),
            other => {
                return Err(Error::failed(format!("the workbook is packed with {other}"))
                    .with_help("Save it again from a spreadsheet program."));
            }
        };
        Ok(Part { bytes: CrcReader::new(bytes), left, checksum })
    }

    /// Shows `visit` each element of an XML part as it starts, with the name of its parent.
    pub fn elements(&self, name: &str, mut visit: impl FnMut(&str, &Element)) -> Result<()> {
        let mut open: Vec<String> = Vec::new();
        self.events(name, |event, _| {
            match event {
                Event::Start(start) => {
                    let element = Element(start);
                    visit(open.last().map_or("", String::as_str), &element);
                    open.push(element.name().to_owned());
                }
                Event::End(_) => _ = open.pop(),
                _ => {}
            }
            Ok(())
        })
    }

    /// Shows `visit` each event of an XML part, with the position of its end.
    pub fn events(
        &self,
        name: &str,
        mut visit: impl FnMut(Event, u64) -> Result<()>,
    ) -> Result<()> {
        let mut xml = quick_xml::Reader::from_reader(BufReader::new(self.read(name)?));
        xml.config_mut().expand_empty_elements = true;
        let mut buffer = Vec::new();
        loop {
            buffer.clear();
            match xml.read_event_into(&mut buffer) {
                Ok(Event::Eof) => return Ok(()),
                Ok(event) => visit(event, xml.buffer_position())?,
                Err(error) => return Err(damaged(format!("{name}: {error}"))),
            }
        }
    }
}

/// The start of an XML element. Prefixes of names are ignored.
pub(super) struct Element<'a>(pub BytesStart<'a>);

impl Element<'_> {
    pub fn name(&self) -> &str {
        self.0.local_name().into_inner()
    }

    pub fn attribute(&self, name: &str) -> Option<String> {
        let mut attributes = self.0.attributes();
        let mut attributes = attributes.with_checks(false).map_while(Result::ok);
        let found = attributes.find(|it| it.key.local_name().into_inner() == name)?;
        found.normalized_value(XmlVersion::Implicit1_0).ok().map(Into::into)
    }

    pub fn number<T: std::str::FromStr>(&self, name: &str) -> Option<T> {
        self.attribute(name)?.parse().ok()
    }

    pub fn is_set(&self, name: &str) -> bool {
        matches!(self.attribute(name).as_deref(), Some("1" | "true"))
    }
}

/// One part, held to its stated size and checksum.
pub(super) struct Part {
    bytes: CrcReader<Box<dyn Read + Send>>,
    left: u64,
    checksum: u32,
}

impl Part {
    /// Appends `count` bytes, and says whether there were that many.
    pub fn fill(&mut self, buffer: &mut Vec<u8>, count: usize) -> Result<bool> {
        buffer.reserve(count.min(usize::try_from(self.left).unwrap_or(usize::MAX)));
        Ok(self.take(count as u64).read_to_end(buffer).map_err(unreadable)? == count)
    }
}

impl Read for Part {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.bytes.read(buffer)?;
        self.left = (self.left.checked_sub(count as u64))
            .ok_or_else(|| io::Error::other("a part is longer than the archive says"))?;
        let has_ended = count == 0 && !buffer.is_empty();
        if has_ended && (self.left > 0 || self.bytes.crc().sum() != self.checksum) {
            return Err(io::Error::other("a part does not match its checksum"));
        }
        Ok(count)
    }
}
