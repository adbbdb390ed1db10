//! Reading a collection.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use arrowmill_core::{Backlog, Extent, Profile, Scan, Secret, Source, SourceContext, Table, Token};
use arrowmill_formats::{Certainty, Chunk, Depth, Error, Notice, Place, Result, names};
use async_trait::async_trait;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};

use super::MongoSourceOptions;
use super::connect::Server;
use super::read::{Declared, Fields, Layout, Narrowing, Query, cursor, documents};
use crate::builders::shortcuts;
use crate::relational::cursor::Increment;

const SAMPLE: u32 = 10_000;
const MOST_COLUMNS: usize = 10_000;
/// About the size of a reply. The server's own limit is 16 MiB.
const REPLY_BYTES: u64 = 2 << 20;
/// The most cells in a chunk, counting the fields that a document lacks.
const CHUNK_CELLS: usize = 1 << 19;

/// Reads the documents of a MongoDB collection or view, by a filter or an aggregation pipeline.
///
/// Columns are guessed from the first documents, and widened by starting over if a later one
/// disagrees. The read is no snapshot: it may or may not see what is written meanwhile.
#[derive(Debug, Clone)]
#[must_use]
pub struct MongoSource {
    url: Secret,
    options: MongoSourceOptions,
}

impl MongoSource {
    /// Reads `collection` from the database that a `mongodb://` or `mongodb+srv://` URL names.
    pub fn new(url: impl Into<Secret>, collection: impl Into<String>) -> Self {
        Self { url: url.into(), options: MongoSourceOptions::default().table(collection.into()) }
    }

    /// Sets all options at once. The collection stays, unless they name one.
    pub fn options(mut self, mut options: MongoSourceOptions) -> Self {
        options.access.table = options.access.table.or(self.options.access.table);
        self.options = options;
        self
    }
}

shortcuts!(MongoSource: query, relative_to_access);

#[async_trait]
impl Source for MongoSource {
    fn extent(&self) -> Extent {
        self.options.cursor.extent()
    }

    async fn open(&self, context: &SourceContext) -> Result<Arc<dyn Table>> {
        self.options.cursor.check()?;
        let query = Query::new(&self.options)?;
        let declared = Declared::new(self.options.types.as_ref())?;
        let server = Server::of(&self.url, "from", &self.options.access, context).await?;
        let is_final = context.survey().depth == Depth::Full;
        let sample = Some(self.options.sample.unwrap_or(SAMPLE)).filter(|&it| it > 0 && !is_final);
        let seen = survey(&query, &server, sample, context).await?;
        if seen.documents == 0 {
            require_collection(&server).await?;
        }
        let is_whole = sample.is_none_or(|most| seen.documents < u64::from(most));
        let layout = Layout::new(seen.fields, &declared, &server.name(), is_final);
        for name in layout.unseen.iter().filter(|_| is_whole && seen.documents > 0) {
            let message = format!("`types` names {name:?}, which no document has.");
            context.warn(Notice::new(message, Place::file(server.name())));
        }
        let mut profile = Profile::default();
        profile.rereadable = true;
        profile.detected = layout.detected();
        match is_whole {
            true => (profile.rows, profile.bytes) = (Some(seen.documents), Some(seen.bytes)),
            false => profile.certainty = Certainty::ColumnsGuessed,
        }
        let mut table = Documents {
            server,
            query,
            layout: Arc::new(layout),
            profile,
            batch_size: (REPLY_BYTES * seen.documents / seen.bytes.max(1)).clamp(16, 100_000)
                as u32,
            increment: None,
            context: context.clone(),
        };
        match &self.options.cursor.cursor {
            Some(_) if seen.documents == 0 => table.profile.backlog = Backlog::Empty,
            Some(name) => {
                let (layout, server) = (&table.layout, &table.server);
                let (cursor, bound) = cursor::open(name, layout, server, &self.options, context)?;
                // Rows are told apart by all their columns, so none is left out.
                let columns = (0..layout.schema.fields().len()).collect();
                let chunks = table.chunks(columns, Narrowing { bound, ..Narrowing::default() });
                let increment = cursor.sift(chunks).await?;
                table.profile.backlog = increment.backlog();
                table.increment = Some(increment);
            }
            None => {}
        }
        Ok(Arc::new(table))
    }

    async fn close(&self, context: &SourceContext) {
        Server::leave(context).await;
    }
}

#[derive(Default)]
struct Seen {
    fields: Fields,
    documents: u64,
    bytes: u64,
}

async fn survey(
    query: &Query,
    server: &Arc<Server>,
    sample: Option<u32>,
    context: &SourceContext,
) -> Result<Seen> {
    let narrowing = Narrowing { limit: sample.map(i64::from), ..Narrowing::default() };
    let (mut replies, mut seen) = (query.run(server, narrowing), Seen::default());
    while let Some(reply) = replies.try_next().await? {
        let observe = move || {
            for document in documents(&reply)? {
                seen.fields.observe(document);
                seen.documents += 1;
                seen.bytes += document.as_bytes().len() as u64;
            }
            Ok(seen)
        };
        seen = context.compute(observe).await?;
        if seen.fields.len() > MOST_COLUMNS {
            return Err(Error::failed(format!(
                "the documents have over {MOST_COLUMNS} field names"
            ))
            .at(Place::file(server.name()))
            .with_help("Choose some with `projection`, or nest them in a pipeline."));
        }
    }
    Ok(seen)
}

/// To the server a collection that does not exist is an empty one, which would hide a misspelling.
async fn require_collection(server: &Server) -> Result<()> {
    let listing = server.database.list_collection_names().authorized_collections(true);
    let (known, name) = (server.ask(listing).await?, server.collection.name());
    match known.iter().any(|known| known == name) {
        true => Ok(()),
        false => Err(server
            .failure(format!("has no collection {}", server.name()))
            .with_help(names::suggest(name, known.iter().map(String::as_str)))),
    }
}

struct Documents {
    server: Arc<Server>,
    query: Query,
    layout: Arc<Layout>,
    profile: Profile,
    batch_size: u32,
    increment: Option<Increment>,
    context: SourceContext,
}

#[async_trait]
impl Table for Documents {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.layout.schema)
    }

    fn profile(&self) -> Profile {
        self.profile.clone()
    }

    fn read(&self, _split: &Token, scan: &Scan) -> BoxStream<'static, Result<Chunk>> {
        let columns: Arc<[usize]> = scan.columns.as_slice().into();
        if let Some(increment) = &self.increment {
            let projected = increment.chunks().map_ok(move |chunk| {
                let columns = Arc::clone(&columns);
                Chunk::new(chunk.bytes(), move || {
                    let mut decoded = chunk.decode()?;
                    decoded.batch = decoded.batch.project(&columns)?;
                    Ok(decoded)
                })
            });
            return projected.boxed();
        }
        // What has come since the survey found nothing belongs to the next run.
        if self.profile.backlog == Backlog::Empty {
            return stream::empty().boxed();
        }
        let fields = self.layout.schema.fields().iter().enumerate();
        let unwanted = fields.filter(|(index, _)| scan.columns.binary_search(index).is_err());
        // Rejected documents would count towards the server's limit.
        let limit = scan.limit.filter(|_| !self.context.takes_rejects());
        let narrowing = Narrowing {
            unwanted: unwanted.map(|(_, field)| field.name().clone()).collect(),
            limit: limit.and_then(|limit| i64::try_from(limit.max(1)).ok()),
            ..Narrowing::default()
        };
        self.chunks(columns, narrowing)
    }

    fn position(&self) -> Result<Option<Token>> {
        self.increment.as_ref().map_or(Ok(None), Increment::position)
    }
}

impl Documents {
    fn chunks(
        &self,
        columns: Arc<[usize]>,
        narrowing: Narrowing,
    ) -> BoxStream<'static, Result<Chunk>> {
        let narrowing = Narrowing { batch_size: Some(self.batch_size), ..narrowing };
        let width = self.layout.schema.flattened_fields().len().max(1);
        let most = (CHUNK_CELLS / width).max(1);
        let (layout, context) = (Arc::clone(&self.layout), self.context.clone());
        let chunks = self.query.run(&self.server, narrowing).map(move |reply| {
            let reply = Arc::new(reply?);
            let (count, bytes) =
                (documents(&reply)?.len(), reply.as_raw_document().as_bytes().len());
            context.count_bytes(bytes as u64);
            let chunks = (0..count).step_by(most).map(|start| {
                let part = start..count.min(start + most);
                let size = (bytes / count).max(width * 8) * part.len();
                let (reply, layout, columns) = (reply.clone(), layout.clone(), columns.clone());
                Ok(Chunk::new(size, move || layout.decode(&documents(&reply)?[part], &columns)))
            });
            Ok::<_, Error>(stream::iter(chunks.collect::<Vec<_>>()))
        });
        chunks.try_flatten().boxed()
    }
}
