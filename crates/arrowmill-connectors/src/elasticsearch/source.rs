//! Reading an index.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use arrowmill_core::{Appetite, Profile, Scan, Secret, Source, SourceContext, Table, Token};
use arrowmill_formats::{
    BytesInput, Certainty, Chunk, Depth, Error, ErrorKind, FileSet, Format, Member, Place,
    ReadOptions, Reader, Result,
};
use async_trait::async_trait;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use parking_lot::Mutex;

use super::connect::Cluster;
use super::lease::Lease;
use super::search::{Ask, Search};
use super::{ElasticsearchSourceOptions, HitField};
use crate::builders::shortcuts;
use crate::http::spooled::Spooled;

/// The documents of an Elasticsearch or OpenSearch index, as they were at one moment.
#[derive(Clone)]
#[must_use]
pub struct ElasticsearchSource {
    url: Secret,
    options: ElasticsearchSourceOptions,
}

/// What lasts when the run starts over, or takes another step.
#[derive(Default)]
struct Kept {
    /// The search that leaves no field out.
    whole: Mutex<Option<Spooled>>,
    leases: Mutex<Vec<Arc<Lease>>>,
}

impl Kept {
    fn search(&self, ask: Ask, context: &SourceContext) -> Result<Spooled> {
        let (name, lease) = (ask.name(), Arc::new(Lease::new(Arc::clone(&ask.cluster))));
        self.leases.lock().push(Arc::clone(&lease));
        let leaves = stream::try_unfold(Search::new(ask, lease), |mut search| async move {
            Ok(Some((search.next().await?, search)))
        });
        Spooled::new(name, leaves.boxed(), context.temp_dir())
    }

    fn whole(&self, ask: &Ask, context: &SourceContext) -> Result<Spooled> {
        let mut whole = self.whole.lock();
        match &*whole {
            Some(pages) => Ok(pages.clone()),
            None => Ok(whole.insert(self.search(ask.clone(), context)?).clone()),
        }
    }
}

impl ElasticsearchSource {
    /// Reads a URL such as `elasticsearch://host:9200/index`. The scheme may also be `opensearch`,
    /// and either may end in `+http` to do without TLS.
    pub fn new(url: impl Into<Secret>) -> Self {
        Self { url: url.into(), options: ElasticsearchSourceOptions::default() }
    }

    /// Sets all options at once.
    pub fn options(mut self, options: ElasticsearchSourceOptions) -> Self {
        self.options = options;
        self
    }

    fn read_options(&self) -> ReadOptions {
        let options = &self.options;
        // An id that looks like a timestamp must keep its spelling.
        let meta = options.meta.iter().map(|field| match field {
            HitField::Index | HitField::Routing => (field.name(), "text"),
            _ => (field.name(), "bigint"),
        });
        let own = [("_id", "text")].into_iter().chain(meta);
        let own = own.chain(options.raw.then_some(("_source", "text")));
        let own = own.map(|(name, of)| (name.to_owned(), of.to_owned()));
        let mut read = ReadOptions::default().format(Format::Jsonl);
        for (name, of) in own.chain(options.declared_types()) {
            read = read.column_type(name, of);
        }
        options.max_keys.into_iter().fold(read, ReadOptions::max_keys)
    }
}

shortcuts!(ElasticsearchSource: query, relative_to_access);

#[async_trait]
impl Source for ElasticsearchSource {
    async fn open(&self, context: &SourceContext) -> Result<Arc<dyn Table>> {
        let cluster = Cluster::kept(&self.url, "from", &self.options.access, context).await?;
        let (mut ask, read) = (Ask::new(cluster, &self.options)?, self.read_options());
        let kept = context.kept::<Kept>();
        let is_first = context.survey().depth == Depth::Sample;
        let appetite = match context.appetite() {
            Appetite::Rows(rows) => {
                ask.wanted = usize::try_from(rows).unwrap_or(usize::MAX);
                Appetite::Rows(rows)
            }
            Appetite::Start if is_first => Appetite::Start,
            _ => Appetite::All,
        };
        let pages = kept.whole(&ask, context)?;
        if pages.starts_empty(context).await? {
            let (name, survey) = (ask.name(), context.survey().clone());
            let nothing = Member { input: Arc::new(BytesInput::new(name, "")), depth: 0 };
            let set = context.blocking(move || FileSet::open(vec![nothing], &read, &survey));
            return Ok(Arc::new(NoHits(set.await?.schema())));
        }
        let may_narrow = is_first && appetite == Appetite::All && context.is_transformed();
        if !may_narrow || ask.layout.is_raw || ask.layout.is_filtered || context.has_steps() {
            return pages.table(appetite, &read, context).await;
        }
        let start = pages.table(Appetite::Start, &read, context).await?;
        if pages.is_complete().await {
            return Ok(start);
        }
        let declared = self.options.declared_types().into_keys().collect();
        let (schema, context) = (start.schema(), context.clone());
        Ok(Arc::new(Sampled { schema, ask, read, declared, kept, context }))
    }

    async fn close(&self, context: &SourceContext) {
        let leases = std::mem::take(&mut *context.kept::<Kept>().leases.lock());
        for lease in leases {
            lease.release().await;
        }
    }
}

impl fmt::Debug for ElasticsearchSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ElasticsearchSource")
            .field("options", &self.options)
            .finish_non_exhaustive()
    }
}

/// The declared columns of a search that found nothing, which is no reason to warn of them.
struct NoHits(SchemaRef);

impl Table for NoHits {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.0)
    }

    fn profile(&self) -> Profile {
        let mut profile = Profile::default();
        profile.rereadable = true;
        profile
    }

    fn read(&self, _split: &Token, _scan: &Scan) -> BoxStream<'static, Result<Chunk>> {
        stream::empty().boxed()
    }
}

/// An index known by its first page, whose search waits to hear which columns a query needs.
#[derive(Clone)]
struct Sampled {
    schema: SchemaRef,
    ask: Ask,
    read: ReadOptions,
    declared: Vec<String>,
    kept: Arc<Kept>,
    context: SourceContext,
}

impl Sampled {
    /// Naming the fields to leave out, rather than those to send, lets a late one show.
    fn unneeded(&self, columns: &[usize]) -> Vec<String> {
        let names = || self.schema.fields().iter().map(|field| field.name());
        let is_alone = |name: &String| {
            let (dotted, lower) = (format!("{name}."), name.to_lowercase());
            !name.is_empty()
                && !name.starts_with('_')
                && !name.contains(['*', '.'])
                && !names().any(|other| other.starts_with(&dotted))
                && !self.declared.iter().any(|it| it.to_lowercase().starts_with(&lower))
        };
        let unneeded = names().enumerate().filter(|(at, _)| !columns.contains(at));
        unneeded.map(|(_, name)| name.clone()).filter(is_alone).collect()
    }

    async fn fetch(&self, excludes: Vec<String>) -> Result<Arc<dyn Table>> {
        let (read, context) = (&self.read, &self.context);
        if !excludes.is_empty() {
            let mut ask = self.ask.clone();
            ask.excludes = excludes;
            // The first search would expire meanwhile.
            self.kept.whole.lock().take();
            let first = self.kept.leases.lock().first().cloned();
            if let Some(first) = first {
                first.release().await;
            }
            match self.kept.search(ask, context)?.table(Appetite::All, read, context).await {
                Err(error) if error.kind() == ErrorKind::Contradicted => {}
                table => return table,
            }
        }
        self.kept.whole(&self.ask, context)?.table(Appetite::All, read, context).await
    }

    /// No row is given before all are surveyed, so the run can still start over.
    async fn chunks(self, mut scan: Scan) -> Result<BoxStream<'static, Result<Chunk>>> {
        let table = self.fetch(self.unneeded(&scan.columns)).await?;
        let found = table.schema();
        let changed = |name: &str| {
            Error::new(ErrorKind::Contradicted, "the first page lacks this field, or its type")
                .at(Place::file(self.ask.name()).column(name))
                .with_help(format!("Declare it, as in `types.{name}=text`."))
        };
        if let Some(late) =
            found.fields().iter().find(|it| self.schema.index_of(it.name()).is_err())
        {
            return Err(changed(late.name()));
        }
        let mut least = 0;
        for column in &mut scan.columns {
            let field = self.schema.field(*column);
            let at = found.fields().iter().position(|it| **it == *field).filter(|at| *at >= least);
            *column = at.ok_or_else(|| changed(field.name()))?;
            least = *column;
        }
        Ok(table.read(&Token::default(), &scan))
    }
}

#[async_trait]
impl Table for Sampled {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn profile(&self) -> Profile {
        let mut profile = Profile::default();
        (profile.rereadable, profile.certainty) = (true, Certainty::ColumnsGuessed);
        profile
    }

    fn read(&self, _split: &Token, scan: &Scan) -> BoxStream<'static, Result<Chunk>> {
        stream::once(self.clone().chunks(scan.clone())).try_flatten().boxed()
    }
}
