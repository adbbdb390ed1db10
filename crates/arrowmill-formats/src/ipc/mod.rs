//! Reading Arrow IPC, as a file or a stream.
//!
//! The arrow crate decodes each message. They are found here, because its readers decode on the
//! thread that reads, allocate whatever length a damaged file states, and take a stream that was
//! cut between messages for a whole one.

mod framing;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::SchemaRef;
use arrow::ipc::reader::{read_dictionary, read_record_batch};
use arrow::record_batch::RecordBatch;
use serde::{Deserialize, Serialize};

use self::framing::{Message, Messages};
use crate::typed::{self, Part, Parts, Stored, TypedFile};
use crate::{Error, Input, Notice, Ordered, Place, Portion, ReadOptions, Reader, Result, Survey};

/// Surveys Arrow files and streams as one table.
pub(crate) fn open(
    inputs: Vec<Arc<dyn Input>>,
    options: &ReadOptions,
    survey: &Survey,
) -> Result<Box<dyn Reader>> {
    typed::open::<IpcFile>(inputs, options, survey)
}

#[derive(Clone, Serialize, Deserialize)]
struct IpcFile {
    #[serde(with = "crate::journal::schema")]
    schema: SchemaRef,
    has_footer: bool,
}

impl TypedFile for IpcFile {
    fn survey(stored: &Stored) -> Result<Self> {
        let has_footer = framing::has_footer(stored)?;
        let (schema, _) = match has_footer {
            true => Messages::of_file(stored)?,
            false => Messages::of_stream(stored.text().peek()?)?,
        };
        Ok(Self { schema, has_footer })
    }

    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn extent(&self) -> Option<(u64, u64)> {
        None
    }

    fn read(
        &self,
        stored: &Stored,
        portion: Portion,
        columns: Vec<usize>,
        survey: &Survey,
    ) -> Result<Parts> {
        if !portion.is_first() {
            return Ok(Box::new(std::iter::empty()));
        }
        let (schema, messages) = match self.has_footer {
            true => Messages::of_file(stored)?,
            false => Messages::of_stream(stored.text().open()?)?,
        };
        if schema != self.schema {
            return Err(Error::failed("its columns are not those it had when it was opened"));
        }
        // Reading ahead in a pipe would hold rows back until more come.
        let is_live = !self.has_footer && stored.text().size().is_none();
        let most_ahead = if is_live { 1 } else { 2 * survey.workers.threads() };
        Ok(Box::new(Batches {
            name: stored.name().clone(),
            schema,
            columns: columns.into(),
            messages: Some(messages),
            dictionaries: Arc::default(),
            decoding: Ordered::new(&survey.workers),
            sizes: VecDeque::new(),
            most_ahead,
            most_bytes: survey.chunk_bytes.saturating_mul(2 * most_ahead),
            unended: false,
        }))
    }
}

/// A file's batches, of which a few are being decoded on the workers.
struct Batches {
    name: Arc<str>,
    schema: SchemaRef,
    columns: Arc<[usize]>,
    /// There are none once the end is reached.
    messages: Option<Messages>,
    dictionaries: Arc<HashMap<i64, ArrayRef>>,
    decoding: Ordered<RecordBatch>,
    /// The decoded size of each of those.
    sizes: VecDeque<usize>,
    most_ahead: usize,
    most_bytes: usize,
    unended: bool,
}

impl Batches {
    fn read_ahead(&mut self) -> Result<()> {
        while self.sizes.len() < self.most_ahead
            && self.sizes.iter().sum::<usize>() <= self.most_bytes
            && let Some(messages) = &mut self.messages
        {
            match messages.next()? {
                Some(message) => self.start(message)?,
                None => self.unended = self.messages.take().is_some_and(|it| it.is_unended()),
            }
        }
        Ok(())
    }

    fn start(&mut self, message: Message) -> Result<()> {
        let header = message.header()?;
        if let Some(batch) = header.header_as_dictionary_batch() {
            message.check(batch.data())?;
            let known = Arc::make_mut(&mut self.dictionaries);
            return read_dictionary(&message.body, batch, &self.schema, known, &header.version())
                .map_err(damaged);
        }
        self.sizes.push_back(message.check(header.header_as_record_batch())?);
        let (schema, columns) = (self.schema.clone(), self.columns.clone());
        let dictionaries = self.dictionaries.clone();
        self.decoding.push(move || {
            let header = message.header()?;
            let batch = header.header_as_record_batch().ok_or_else(|| damaged("no rows"))?;
            let version = header.version();
            read_record_batch(&message.body, batch, schema, &dictionaries, Some(&columns), &version)
                .map_err(damaged)
        });
        Ok(())
    }
}

impl Iterator for Batches {
    type Item = Result<Part>;

    fn next(&mut self) -> Option<Self::Item> {
        if let Err(error) = self.read_ahead() {
            return Some(Err(error));
        }
        self.sizes.pop_front();
        let batch = self.decoding.pop().map(|batch| batch.map(Part::Rows));
        batch.or_else(|| {
            let message = "the Arrow stream has no end marker, so it may have been cut short.";
            let notice = Notice::new(message, Place::file(self.name.clone()));
            std::mem::take(&mut self.unended).then_some(Ok(Part::Notice(notice)))
        })
    }
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    typed::damaged("Arrow", cause)
}
