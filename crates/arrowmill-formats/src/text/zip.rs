//! A zip archive, read as the one file that it holds.
//!
//! The zip crate reads the directory. Its readers borrow the archive and so cannot be handed on,
//! which is why a member's bytes are unpacked and checked here.

use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::sync::Arc;

use bytes::Bytes;
use flate2::Crc;
use parking_lot::Mutex;
use zip::{CompressionMethod, ZipArchive};

use super::codec;
use super::unpacked::Unpacked;
use crate::spool::Spool;
use crate::{Compression, Error, Format, Input, Journal, Place, ReadOptions, Result, quoted};

const BLOCK_BYTES: usize = 256 << 10;
/// A member's header, and the end of an archive that has no member.
const SIGNATURES: [&[u8]; 2] = [b"PK\x03\x04", b"PK\x05\x06"];
/// Where the first member's name starts.
const NAME_OFFSET: usize = 30;
/// How the names in a workbook or another office document start.
const DOCUMENT_PARTS: [&str; 8] = [
    "[Content_Types].xml",
    "_rels/",
    "docProps/",
    "xl/",
    "customXml/",
    "mimetype",
    "META-INF/",
    "Configurations2/",
];

/// Puts its member in the place of each zip among `inputs`, under a name such as `a.zip/a.csv`.
///
/// So that opening many files reads few, a later file whose name gives a format is not looked at.
pub(crate) fn unzip(
    inputs: Vec<Arc<dyn Input>>,
    options: &ReadOptions,
    journal: &Journal,
) -> Result<Vec<Arc<dyn Input>>> {
    let is_declared = options.compression == Some(Compression::Zip);
    let wanted = options.text.member.as_deref();
    let mut has_zip = false;
    let is_named = |at: usize| Compression::from_name(inputs[at].name()) == Some(Compression::Zip);
    let is_open = |at: usize| is_named(at) || Format::from_name(inputs[at].name()).is_none();
    let place = |at: usize| Place::file(Arc::clone(inputs[at].name()));
    let look = |at: usize| is_zip(&inputs[at], is_named(at)).map_err(|it| it.at(place(at)));
    let is_detected = options.compression.is_none();
    let mut known = journal.ahead(inputs.len(), |at| is_detected && is_open(at), look)?;
    let mut unzip_one = |index: usize, input: &Arc<dyn Input>| {
        let may_be = is_detected && (has_zip || index == 0 || is_open(index));
        if is_declared || (may_be && known(index).map_or_else(|| look(index), Ok)?) {
            has_zip = true;
            return Ok(Arc::new(Member::of(input, wanted)?) as Arc<dyn Input>);
        }
        Ok(Arc::clone(input))
    };
    let members = inputs
        .iter()
        .enumerate()
        .map(|(index, input)| unzip_one(index, input).map_err(|it: Error| it.at(place(index))));
    let members = members.collect::<Result<_>>()?;
    if wanted.is_some() && !has_zip {
        let error = Error::invalid("`member` applies only to a zip archive");
        return Err(error.with_help("Remove it.").under("member"));
    }
    Ok(members)
}

fn is_zip(input: &Arc<dyn Input>, is_named: bool) -> Result<bool> {
    const LOOK_BYTES: usize = 64;

    let mut bytes = Unpacked::new(input.name(), input.peek(), None, Some(Compression::None))?;
    let mut start = Vec::new();
    let is_cut = |start: &[u8]| SIGNATURES.iter().any(|it| it.starts_with(start));
    let is_signed = |start: &[u8]| SIGNATURES.iter().any(|it| start.starts_with(it));
    while bytes.fill(&mut start, LOOK_BYTES)? == super::Fill::Paused
        && (is_cut(&start) || is_signed(&start))
    {}
    let first = start.get(NAME_OFFSET..).unwrap_or_default();
    let is_document = DOCUMENT_PARTS.iter().any(|part| first.starts_with(part.as_bytes()));
    // A workbook under its own name is for that format to read, however it starts.
    let ending = input.name().rsplit_once('.').map(|(_, it)| it.to_ascii_lowercase());
    let is_workbook = matches!(ending.as_deref(), Some("xlsx" | "xlsm" | "xlsb" | "xls" | "ods"));
    Ok((is_signed(&start) || (is_named && is_cut(&start))) && !is_document && !is_workbook)
}

/// The bytes of a store from `at` to `end`.
#[derive(Debug, Clone)]
struct Window {
    store: Arc<dyn Input>,
    at: u64,
    end: u64,
}

impl Read for Window {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.end.saturating_sub(self.at).min(buffer.len() as u64) as usize;
        if len == 0 {
            return Ok(0);
        }
        // As one of our errors, a fault of the storage is not taken for damage.
        let bytes = self.store.read_at(self.at, len).map_err(Error::from)?;
        let count = (&bytes[..]).read(buffer)?;
        self.at += count as u64;
        Ok(count)
    }
}

impl Seek for Window {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let at = match to {
            SeekFrom::Start(at) => Some(at),
            SeekFrom::End(by) => self.end.checked_add_signed(by),
            SeekFrom::Current(by) => self.at.checked_add_signed(by),
        };
        self.at = at.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.at)
    }
}

/// One file of an archive.
#[derive(Debug)]
struct Member {
    name: Arc<str>,
    packed: Window,
    is_stored: bool,
    is_deflate64: bool,
    size: u64,
    checksum: u32,
    /// A run cannot start over on a pipe, so its readers must still see one.
    is_piped: bool,
    /// Made when a format reads out of order.
    unpacked: Mutex<Option<Spool>>,
}

impl Member {
    fn of(input: &Arc<dyn Input>, wanted: Option<&str>) -> Result<Self> {
        // The directory is at the end, so a pipe has to be kept.
        let store: Arc<dyn Input> = match input.size() {
            Some(_) => Arc::clone(input),
            None => Arc::new(Spool::of(input.as_ref())?),
        };
        let end = store.size().unwrap_or(0);
        let whole = BufReader::new(Window { store: store.clone(), at: 0, end });
        let mut archive = ZipArchive::new(whole).map_err(unreadable)?;
        let names = archive.file_names().map(|name| Ok(name?.replace('\\', "/")));
        let names: Vec<_> = names.collect::<Result<_, _>>().map_err(unreadable)?;
        let (index, name) = choose(&names, wanted)?;
        if archive.has_duplicate_names() {
            return Err(Error::failed("the zip archive holds several files of the same name")
                .with_help("Unpack it first."));
        }
        let entry = archive.by_index_raw(index).map_err(unreadable)?;
        let method = entry.compression();
        let known =
            [CompressionMethod::STORE, CompressionMethod::DEFLATE, CompressionMethod::DEFLATE64];
        if entry.encrypted() || !known.contains(&method) {
            let how = if entry.encrypted() { "encrypted" } else { "packed by an unusual method" };
            return Err(Error::failed(format!("{} in the zip archive is {how}", quoted(name)))
                .with_help("Unpack it first, or zip it again with deflate and no password."));
        }
        let at = entry.data_start().unwrap_or(end);
        Ok(Self {
            name: format!("{}/{name}", input.name()).into(),
            packed: Window { store, at, end: at.saturating_add(entry.compressed_size()).min(end) },
            is_stored: method == CompressionMethod::STORE,
            is_deflate64: method == CompressionMethod::DEFLATE64,
            size: entry.size(),
            checksum: entry.crc32(),
            is_piped: input.size().is_none(),
            unpacked: Mutex::default(),
        })
    }
}

fn unreadable(error: zip::result::ZipError) -> Error {
    let cause = match error {
        zip::result::ZipError::Io(error) => match error.downcast::<Error>() {
            Ok(ours) => return ours,
            Err(error) => error.to_string(),
        },
        other => other.to_string(),
    };
    Error::failed(format!("the zip archive is truncated or damaged ({cause})"))
        .with_help("Fetch the file again, or wait until it is fully written.")
}

/// The member that is `wanted`, by its path or its name alone, or else the only real one.
fn choose<'a>(names: &'a [String], wanted: Option<&str>) -> Result<(usize, &'a str)> {
    const SHOWN: usize = 10;

    let base = |name: &'a str| name.rsplit('/').next().unwrap_or(name);
    let is_litter = |name: &'a str| {
        matches!(base(name), "" | "Thumbs.db" | "desktop.ini")
            || (name.split('/'))
                .any(|it| it == "__MACOSX" || (it.starts_with('.') && it != "." && it != ".."))
    };
    let all = || names.iter().map(String::as_str).enumerate();
    if let Some(exact) = all().find(|(_, name)| Some(*name) == wanted) {
        return Ok(exact);
    }
    let real: Vec<_> = all().filter(|(_, name)| !is_litter(name)).collect();
    let mut fitting = real.iter().filter(|(_, name)| wanted.is_none_or(|it| it == base(name)));
    let mut list: Vec<_> = real.iter().take(SHOWN).map(|(_, name)| quoted(name)).collect();
    list.extend((real.len() > SHOWN).then(|| format!("and {} more", real.len() - SHOWN)));
    let list = list.join(", ");
    let message = match (fitting.next(), fitting.next(), wanted) {
        (Some(only), None, _) => return Ok(*only),
        _ if real.is_empty() => return Err(Error::failed("the zip archive holds no file")),
        (None, _, Some(wanted)) => format!("the zip archive has no {}, but {list}", quoted(wanted)),
        _ => format!("the zip archive holds {} files: {list}", real.len()),
    };
    Err(Error::failed(message).with_help("Set `member` to the one to read."))
}

impl Input for Member {
    fn name(&self) -> &Arc<str> {
        &self.name
    }

    fn size(&self) -> Option<u64> {
        (!self.is_piped).then_some(self.size)
    }

    fn open(&self) -> io::Result<Box<dyn Read + Send>> {
        let packed = BufReader::with_capacity(BLOCK_BYTES, self.packed.clone());
        let reader: Box<dyn Read + Send> = if self.is_stored {
            Box::new(packed)
        } else if self.is_deflate64 {
            Box::new(deflate64::Deflate64Decoder::with_buffer(packed))
        } else {
            Box::new(flate2::bufread::DeflateDecoder::new(packed))
        };
        Ok(Box::new(Checked { reader, left: self.size, crc: Crc::new(), checksum: self.checksum }))
    }

    fn read_at(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        let mut unpacked = self.unpacked.lock();
        match &*unpacked {
            Some(store) => store.read_at(offset, len),
            None => unpacked.insert(Spool::of(self)?).read_at(offset, len),
        }
    }
}

/// Holds a member to the size and the checksum that the directory gives.
struct Checked {
    reader: Box<dyn Read + Send>,
    left: u64,
    crc: Crc,
    checksum: u32,
}

impl Checked {
    fn checked_read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.reader.read(buffer)?;
        self.crc.update(&buffer[..count]);
        self.left = (self.left.checked_sub(count as u64))
            .ok_or_else(|| io::Error::other("the file is longer than its entry says"))?;
        match self.left {
            0 if self.crc.sum() != self.checksum => Err(io::Error::other("the checksum is wrong")),
            1.. if count == 0 && !buffer.is_empty() => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(count),
        }
    }
}

impl Read for Checked {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.checked_read(buffer).map_err(|error| codec::explain(Compression::Zip, error).into())
    }
}
