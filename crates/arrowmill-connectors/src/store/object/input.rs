//! An object, held to the state in which it was listed.

use std::io::{self, Read};
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use arrowmill_formats::{Error, Input, Place, Result};
use bytes::{Buf, Bytes};
use futures::FutureExt;
use object_store::{GetOptions, ObjectMeta};

use super::bucket::{BRIEFLY, Bucket, Call};
use super::cache::Found;
use super::lane::{Lane, Planned};
use super::refusal::{if_there, status};

/// The most that one request asks for.
pub(super) const RANGE_BYTES: u64 = 4 << 20;
/// How many ranges a reader of a whole object has in hand or under way.
const RANGES_AHEAD: usize = 4;
/// An object up to this size is read in one request, and so is the start of a larger one.
const SMALL_BYTES: u64 = 1 << 20;
/// Fewer bytes would come no sooner.
pub(super) const LEAST_BYTES: u64 = 64 << 10;

/// An [`Input`] that is read in ranges, and fails if the object is replaced.
#[derive(Debug, Clone)]
pub(crate) struct Object {
    bucket: Arc<Bucket>,
    key: Arc<str>,
    name: Arc<str>,
    size: u64,
    /// From the listing, or else from the first answer.
    e_tag: Arc<OnceLock<String>>,
    /// The hash of the ETag that another process has listed.
    tag: Option<u64>,
}

/// A range on its way. It comes as `None` if the object has changed.
pub(super) type Fetch = Call<Option<Bytes>>;

impl Object {
    pub(crate) fn listed(bucket: &Arc<Bucket>, meta: &ObjectMeta) -> Self {
        let object = Self::sized(bucket, meta.location.as_ref(), meta.size);
        if let Some(e_tag) = &meta.e_tag {
            object.e_tag.get_or_init(|| bare(e_tag).to_owned());
        }
        object
    }

    pub(super) fn sized(bucket: &Arc<Bucket>, key: &str, size: u64) -> Self {
        let name = bucket.name_of(key).into();
        let (bucket, key) = (Arc::clone(bucket), key.into());
        Self { bucket, key, name, size, e_tag: Arc::default(), tag: None }
    }

    /// An object that is known by the [`tag_of`](Self::tag_of) its ETag.
    pub(crate) fn tagged(bucket: &Arc<Bucket>, key: &str, size: u64, tag: Option<u64>) -> Self {
        Self { tag, ..Self::sized(bucket, key, size) }
    }

    /// The hash that stands for an ETag. Positions store it.
    pub(crate) fn tag_of(e_tag: &str) -> u64 {
        twox_hash::XxHash64::oneshot(0, e_tag.as_bytes())
    }

    /// The ETag, spelled the same whether it came in a listing or in a header.
    pub(crate) fn e_tag(&self) -> Option<&str> {
        self.e_tag.get().map(String::as_str)
    }

    /// Each answer's own ETag is checked, since not every store heeds `If-Match`.
    pub(super) fn fetch(&self, range: Range<u64>) -> Fetch {
        let (size, tag, pinned) = (self.size, self.tag, Arc::clone(&self.e_tag));
        self.bucket.start(&self.key, |store, path| {
            Box::pin(async move {
                let len = range.end - range.start;
                let options = GetOptions::new().with_range((len < size).then_some(range));
                let answer = match if_there(store.get_opts(&path, options).await) {
                    Err(error) if matches!(status(&error), Some((416, _))) => None,
                    answer => answer?,
                };
                let is_same = |meta: &ObjectMeta| {
                    let e_tag = meta.e_tag.as_deref().map(bare);
                    meta.size == size
                        && e_tag.zip(tag).is_none_or(|(it, tag)| Self::tag_of(it) == tag)
                        && e_tag.is_none_or(|it| pinned.get_or_init(|| it.into()) == it)
                };
                let Some(answer) = answer.filter(|it| is_same(&it.meta)) else { return Ok(None) };
                let bytes = answer.bytes().boxed().await?;
                Ok(Some(bytes).filter(|bytes| bytes.len() as u64 == len))
            })
        })
    }

    pub(super) fn receive(&self, fetch: &Fetch) -> Result<Bytes> {
        self.bucket.wait(fetch, BRIEFLY)?.ok_or_else(|| {
            Error::failed("the object changed or was removed while it was being read")
                .at(Place::file(Arc::clone(&self.name)))
                .with_help("Run the job again when nothing writes to it.")
        })
    }

    /// A range, by way of the cache. Reads that follow each other ask for more each time.
    fn cached(&self, offset: u64, len: u64) -> Result<Bytes> {
        let window = match self.bucket.cache.find(&self.name, offset, len) {
            Found::All(bytes) => return Ok(bytes),
            _ if self.size <= SMALL_BYTES => self.size,
            Found::Sequel(before) => (2 * before).min(RANGE_BYTES).max(len),
            Found::Nothing => LEAST_BYTES.max(len),
        };
        // A footer is read from its end backwards.
        let start = match window {
            LEAST_BYTES => offset.min(self.size.saturating_sub(window)),
            _ if window == self.size && self.size <= SMALL_BYTES => 0,
            _ => offset,
        };
        let bytes = self.receive(&self.fetch(start..self.size.min(start + window)))?;
        self.bucket.cache.keep(&self.name, start, bytes.clone());
        Ok(bytes.slice((offset - start) as usize..(offset - start + len) as usize))
    }

    fn reader(&self, is_sample: bool) -> io::Result<Box<dyn Read + Send>> {
        let (object, in_hand) = (self.clone(), Bytes::new());
        Ok(Box::new(Reading { object, is_sample, at: 0, in_hand, lane: None }))
    }
}

fn bare(e_tag: &str) -> &str {
    e_tag.trim_start_matches("W/").trim_matches('"')
}

impl Input for Object {
    fn name(&self) -> &Arc<str> {
        &self.name
    }

    fn size(&self) -> Option<u64> {
        Some(self.size)
    }

    fn peek(&self) -> io::Result<Box<dyn Read + Send>> {
        self.reader(true)
    }

    fn open(&self) -> io::Result<Box<dyn Read + Send>> {
        self.reader(false)
    }

    fn read_at(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        let end = offset.checked_add(len as u64).filter(|end| *end <= self.size);
        let range = offset..end.ok_or(io::ErrorKind::UnexpectedEof)?;
        Ok(match len as u64 {
            0 => Bytes::new(),
            len @ ..=RANGE_BYTES => self.cached(offset, len)?,
            _ => Lane::new(range.clone(), RANGE_BYTES, RANGES_AHEAD).take(self, range)?,
        })
    }

    fn reading_ahead(&self, ranges: &[Range<u64>]) -> Option<Arc<dyn Input>> {
        (self.size > SMALL_BYTES).then(|| Arc::new(Planned::new(self.clone(), ranges)) as _)
    }
}

struct Reading {
    object: Object,
    /// Nothing is read ahead for a sample.
    is_sample: bool,
    /// Where the bytes in hand end.
    at: u64,
    in_hand: Bytes,
    lane: Option<Lane>,
}

impl Reading {
    fn next(&mut self) -> Result<Bytes> {
        let (at, size) = (self.at, self.object.size);
        if at == 0 || self.is_sample {
            // A look at a signature should not cost a megabyte.
            let step = if at == 0 && size > SMALL_BYTES { LEAST_BYTES } else { SMALL_BYTES };
            return self.object.cached(at, step.min(size - at));
        }
        let lane = self.lane.get_or_insert_with(|| Lane::new(at..size, RANGE_BYTES, RANGES_AHEAD));
        lane.take(&self.object, at..size.min(at + RANGE_BYTES))
    }
}

impl Read for Reading {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.in_hand.is_empty() && self.at < self.object.size {
            self.in_hand = self.next()?;
            self.at += self.in_hand.len() as u64;
        }
        let count = buffer.len().min(self.in_hand.len());
        self.in_hand.copy_to_slice(&mut buffer[..count]);
        Ok(count)
    }
}
